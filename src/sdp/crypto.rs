//! SRTP keys in SDP (SDES, RFC 4568).

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

use crate::base::{Emit, Random, Sink, put, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Suite {
    AesCm128HmacSha1_80,
    AesCm128HmacSha1_32,
    /// RFC 7714.
    AeadAes128Gcm,
}

impl Suite {
    const ALL: [Suite; 3] = [Suite::AesCm128HmacSha1_80, Suite::AesCm128HmacSha1_32, Suite::AeadAes128Gcm];
    const KEY_LENGTH: usize = 16;

    fn name(self) -> &'static str {
        match self {
            Suite::AesCm128HmacSha1_80 => "AES_CM_128_HMAC_SHA1_80",
            Suite::AesCm128HmacSha1_32 => "AES_CM_128_HMAC_SHA1_32",
            Suite::AeadAes128Gcm => "AEAD_AES_128_GCM",
        }
    }

    fn key_and_salt_length(self) -> usize {
        Suite::KEY_LENGTH + if self == Suite::AeadAes128Gcm { 12 } else { 14 }
    }
}

/// One `a=crypto` line. Its key protects the packets sent by the side that wrote it.
#[derive(Clone, PartialEq, Eq)]
pub struct Crypto {
    pub tag: u32,
    pub suite: Suite,
    key_and_salt: Box<[u8]>,
}

impl Crypto {
    pub fn generate(tag: u32, suite: Suite, random: &mut Random) -> Crypto {
        let mut key_and_salt = vec![0; suite.key_and_salt_length()].into_boxed_slice();
        random.fill(&mut key_and_salt);
        Crypto { tag, suite, key_and_salt }
    }

    /// Parses a line's value. `None` also for what we do not support: an MKI, several keys, or session parameters that
    /// change the transform.
    pub fn parse(value: &[u8]) -> Option<Crypto> {
        let mut words = text::words(value);
        let (tag, suite) = (text::number(words.next()?)?, words.next()?);
        let suite = Suite::ALL.into_iter().find(|known| text::is(suite, known.name()))?;
        let key_info = text::after(words.next()?, "inline:").filter(|info| !info.contains(&b':'))?;
        let encoded = text::take_while(key_info, |byte| byte != b'|' && byte != b'=').0;
        let key_and_salt =
            STANDARD_NO_PAD.decode(encoded).ok().filter(|key| key.len() == suite.key_and_salt_length())?;
        let harmless = |param: &[u8]| param.starts_with(b"-") || text::after(param, "WSH=").is_some();
        words.all(harmless).then(|| Crypto { tag, suite, key_and_salt: key_and_salt.into() })
    }

    pub fn key_and_salt(&self) -> (&[u8], &[u8]) {
        self.key_and_salt.split_at(Suite::KEY_LENGTH)
    }
}

impl Emit for Crypto {
    fn emit(&self, out: &mut Vec<u8>) {
        put!(
            out,
            "a=crypto:",
            self.tag,
            " ",
            self.suite.name(),
            " inline:",
            STANDARD.encode(&self.key_and_salt),
            "\r\n"
        );
    }
}

impl std::fmt::Debug for Crypto {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Crypto").field("suite", &self.suite).finish_non_exhaustive()
    }
}
