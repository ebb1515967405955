//! What `[cluster]` says.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use rustls::pki_types::CertificateDer;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterSettings {
    pub node: String,
    /// URLs with no path.
    pub etcd: Vec<String>,
    /// Of every key in etcd, without its slash.
    pub prefix: String,
    /// In whole seconds.
    pub lease: Duration,
    /// How much of etcd's history is kept. `None` leaves compaction to its operator.
    pub history: Option<Duration>,
    pub link: SocketAddr,
    /// As other nodes reach it. Port 0 is that of `link`.
    pub link_advertise: Option<SocketAddr>,
    /// `None` for the system's.
    pub authorities: Option<Vec<CertificateDer<'static>>>,
    /// Our certificate chain, and its key in PEM.
    pub identity: Option<(Vec<CertificateDer<'static>>, SecretText)>,
    /// A user and a password.
    pub login: Option<(String, SecretText)>,
}

impl ClusterSettings {
    pub const HISTORY: Duration = Duration::from_secs(60);

    /// Between two renewals of the lease, and two pings on a link.
    pub(super) fn heartbeat(&self) -> Duration {
        self.lease / 10
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct SecretText(pub String);

impl fmt::Debug for SecretText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
