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

    /// The hash of the parts joined by colons, in hexadecimal.
    pub fn hash(self, parts: &[&[u8]]) -> String {
        let joined = parts.join(&b':');
        match self {
            Algorithm::Md5 => hex::encode(Md5::digest(joined)),
            Algorithm::Sha256 => hex::encode(Sha256::digest(joined)),
        }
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
            self.set_digest(&algorithm.hash(&[name.as_bytes(), realm.as_bytes(), password.as_bytes()]));
        }
    }

    /// Sets H(name:realm:password) from hexadecimal, whose length tells the algorithm. Returns false if it fits none.
    pub fn set_digest(&mut self, digest: &str) -> bool {
        let bytes = hex::decode(digest).unwrap_or_default();
        let (md5, sha256) = (bytes.as_slice().try_into().ok(), bytes.as_slice().try_into().ok());
        (self.md5, self.sha256) = (md5.or(self.md5), sha256.or(self.sha256));
        md5.is_some() || sha256.is_some()
    }

    pub fn digest(&self, algorithm: Algorithm) -> Option<String> {
        match algorithm {
            Algorithm::Md5 => self.md5.map(hex::encode),
            Algorithm::Sha256 => self.sha256.map(hex::encode),
        }
    }
}

impl std::fmt::Debug for Account {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Account").field("address", &self.address).finish_non_exhaustive()
    }
}
