//! What the configuration says of the API, the records, tracing and the log.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::store::Origins;

/// All that [`super::Admin`] takes from the configuration. A reload replaces it whole.
pub struct AdminSettings {
    /// `None` without `[admin]`.
    pub http: Option<HttpSettings>,
    pub records: RecordSettings,
    pub origins: Arc<Origins>,
}

/// A bearer token. It is never printed.
#[derive(Clone)]
pub struct ApiToken(pub(crate) String);

impl ApiToken {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Compares in constant time. It compares digests, so that the time taken does not reveal the length either.
    pub fn is(&self, offered: &[u8]) -> bool {
        Sha256::digest(&self.0)[..].ct_eq(&Sha256::digest(offered)[..]).into()
    }
}

impl fmt::Debug for ApiToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// The settings of `[admin]`.
#[derive(Clone, Debug)]
pub struct HttpSettings {
    pub listen: SocketAddr,
    /// The token that may read and write.
    pub token: Option<ApiToken>,
    pub read_token: Option<ApiToken>,
    /// The file that the chain in `tls` came from.
    pub certificate: Option<PathBuf>,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// Where traces may be sent.
    pub hep: Option<HepCollector>,
}

impl HttpSettings {
    /// How a program on this machine reaches the listener.
    pub fn url(&self) -> String {
        self.url_at(self.listen)
    }

    pub(super) fn url_at(&self, mut addr: SocketAddr) -> String {
        if addr.ip().is_unspecified() {
            addr.set_ip(if addr.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
        }
        format!("{}://{addr}", if self.tls.is_some() { "https" } else { "http" })
    }

    pub fn has_token(&self) -> bool {
        self.token.is_some() || self.read_token.is_some()
    }
}

/// A receiver of HEP, such as Homer or sngrep.
#[derive(Clone, Copy, Debug)]
pub struct HepCollector {
    pub address: SocketAddr,
    /// The capture agent ID, by which the collector tells this server's packets from others'.
    pub agent: u32,
}

/// The settings of `[records]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecordSettings {
    /// Whether calls are recorded. Changes are audited in any case.
    pub calls: bool,
    /// Whether proxied calls are recorded too.
    pub proxied: bool,
    /// `None` if the configuration is held in memory and names no folder. Records then stay in memory.
    pub folder: Option<PathBuf>,
    pub file_size: u64,
    pub files: usize,
}

/// The settings of `[log]`.
#[derive(Clone, Copy, Debug)]
pub struct LogSettings {
    pub json: bool,
    pub level: tracing::Level,
}
