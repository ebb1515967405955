//! The accounts that may register. Each keeps digests of its password, never the password itself.

use md5::{Digest, Md5};
use sha2::Sha256;

use super::Id;
use crate::base::text;

/// A digest algorithm (RFC 8760).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Md5,
    Sha256,
}

impl Algorithm {
    pub const ALL: [Algorithm; 2] = [Algorithm::Md5, Algorithm::Sha256];

    pub fn name(self) -> &'static str {
        match self {
            Algorithm::Md5 => "MD5",
            Algorithm::Sha256 => "SHA-256",
        }
    }

    pub fn from_name(name: &[u8]) -> Option<Algorithm> {
        Algorithm::ALL.into_iter().find(|known| text::is(name, known.name()))
    }

    /// The hash of the parts joined by colons.
    pub fn hash(self, parts: &[&[u8]]) -> HexDigest {
        match self {
            Algorithm::Md5 => HexDigest::of_joined::<Md5>(parts),
            Algorithm::Sha256 => HexDigest::of_joined::<Sha256>(parts),
        }
    }
}

/// An MD5 or SHA-256 hash in lower-case hexadecimal, which needs no allocation.
pub struct HexDigest {
    digits: [u8; 64],
    length: usize,
}

impl HexDigest {
    fn new(hash: &[u8]) -> HexDigest {
        let (mut digits, length) = ([0; 64], 2 * hash.len());
        hex::encode_to_slice(hash, &mut digits[..length]).expect("there are two digits for each byte");
        HexDigest { digits, length }
    }

    fn of_joined<D: Digest>(parts: &[&[u8]]) -> HexDigest {
        let mut hasher = D::new();
        for (index, part) in parts.iter().enumerate() {
            if index > 0 {
                hasher.update(b":");
            }
            hasher.update(part);
        }
        HexDigest::new(&hasher.finalize())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.digits[..self.length]
    }
}

impl std::fmt::Display for HexDigest {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&text::lossy(self.as_bytes()))
    }
}

#[derive(Clone)]
pub struct Account {
    /// The address-of-record, which is the public user identity.
    pub address: Id,
    /// The MCPTT ID that the account signs on as.
    pub user: Id,
    md5: Option<[u8; 16]>,
    sha256: Option<[u8; 32]>,
}

impl Account {
    /// An account with no password yet.
    pub fn new(name: &str, realm: &str) -> Result<Account, String> {
        let address =
            Id::parse(&format!("sip:{name}@{realm}")).ok().filter(|_| !name.is_empty() && !name.contains(':'));
        let address =
            address.ok_or_else(|| format!("\"{}\" cannot be the user part of a SIP URI", name.escape_debug()))?;
        Ok(Account { user: address.clone(), address, md5: None, sha256: None })
    }

    pub fn set_password(&mut self, name: &str, realm: &str, password: &str) {
        for algorithm in Algorithm::ALL {
            self.set_digest(&algorithm.hash(&[name.as_bytes(), realm.as_bytes(), password.as_bytes()]).to_string());
        }
    }

    /// Sets H(name:realm:password) from hexadecimal, whose length tells the algorithm. Returns false if it fits none.
    pub fn set_digest(&mut self, digest: &str) -> bool {
        let bytes = hex::decode(digest).unwrap_or_default();
        let (md5, sha256) = (bytes.as_slice().try_into().ok(), bytes.as_slice().try_into().ok());
        (self.md5, self.sha256) = (md5.or(self.md5), sha256.or(self.sha256));
        md5.is_some() || sha256.is_some()
    }

    pub fn digest(&self, algorithm: Algorithm) -> Option<HexDigest> {
        match algorithm {
            Algorithm::Md5 => self.md5.map(|hash| HexDigest::new(&hash)),
            Algorithm::Sha256 => self.sha256.map(|hash| HexDigest::new(&hash)),
        }
    }
}

impl std::fmt::Debug for Account {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Account").field("address", &self.address).finish_non_exhaustive()
    }
}
