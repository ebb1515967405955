//! The client's side of digest authentication (RFC 3261 section 22, RFC 7616), with `qop=auth`.

use md5::{Digest, Md5};
use sha2::Sha256;

use crate::base::text;
use crate::sip::{Message, Name, split_list, unquote};

/// The client draws no random numbers, so its nonce is fixed. That suits only accounts made for tests.
const CLIENT_NONCE: &str = "c";

#[derive(Clone, Debug, Default)]
pub struct DigestChallenge {
    /// Whether it came in Proxy-Authenticate, and not WWW-Authenticate.
    pub from_proxy: bool,
    pub realm: String,
    pub nonce: String,
    /// `SHA-256` or `MD5`. `None` means MD5, and leaves the parameter out of the credentials.
    pub algorithm: Option<String>,
}

impl DigestChallenge {
    /// The challenges in a 401 or 407, in the server's order of preference.
    pub fn all_in(response: &Message<'_>) -> Vec<DigestChallenge> {
        let headers = response
            .all_headers()
            .filter(|header| matches!(header.name, Name::WwwAuthenticate | Name::ProxyAuthenticate));
        headers.filter_map(|header| Self::parse(header.value(), header.name == Name::ProxyAuthenticate)).collect()
    }

    fn parse(value: &[u8], from_proxy: bool) -> Option<DigestChallenge> {
        let params = text::after(value, "Digest ")?;
        let get = |wanted| {
            let mut pairs = split_list(params).filter_map(|param| text::split_once(param, b'='));
            let (_, value) = pairs.find(|(name, _)| text::is(name.trim_ascii(), wanted))?;
            Some(text::lossy(&unquote(value.trim_ascii())).into_owned())
        };
        Some(DigestChallenge { from_proxy, realm: get("realm")?, nonce: get("nonce")?, algorithm: get("algorithm") })
    }

    /// The name of the header that carries the credentials.
    pub fn credentials_header(&self) -> &'static str {
        if self.from_proxy { "Proxy-Authorization" } else { "Authorization" }
    }

    /// That header's value for one request. `count` must rise with each use of the nonce.
    pub fn credentials(&self, (name, password): (&str, &str), method: &str, uri: &str, count: u32) -> String {
        let DigestChallenge { realm, nonce, algorithm, .. } = self;
        let hash = |text: String| match algorithm.as_deref() {
            Some("SHA-256") => hex::encode(Sha256::digest(text)),
            _ => hex::encode(Md5::digest(text)),
        };
        let (ha1, ha2) = (hash(format!("{name}:{realm}:{password}")), hash(format!("{method}:{uri}")));
        let response = hash(format!("{ha1}:{nonce}:{count:08x}:{CLIENT_NONCE}:auth:{ha2}"));
        let algorithm = algorithm.as_ref().map(|name| format!("algorithm={name}, ")).unwrap_or_default();
        format!(
            "Digest username=\"{name}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{uri}\", {algorithm}qop=auth, \
             nc={count:08x}, cnonce=\"{CLIENT_NONCE}\", response=\"{response}\""
        )
    }
}
