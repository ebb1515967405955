//! The settings of `[cluster]`.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use rustls::pki_types::CertificateDer;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterSettings {
    pub node: String,
    /// URLs with no path.
    pub etcd: Vec<String>,
    /// The prefix of every key in etcd, without its slash.
    pub prefix: String,
    /// In whole seconds.
    pub lease: Duration,
    /// How much of etcd's history is kept. `None` leaves compaction to its operator.
    pub history: Option<Duration>,
    pub link: SocketAddr,
    /// The link address as other nodes reach it. Port 0 stands for the port of `link`.
    pub link_advertise: Option<SocketAddr>,
    /// The authorities that sign etcd's certificate. `None` for the system's.
    pub authorities: Option<Vec<CertificateDer<'static>>>,
    /// Our certificate chain, and its key in PEM.
    pub identity: Option<(Vec<CertificateDer<'static>>, SecretText)>,
    /// A user and a password.
    pub login: Option<(String, SecretText)>,
}

impl ClusterSettings {
    pub const HISTORY: Duration = Duration::from_secs(60);

    /// The interval between renewals of the lease, and between pings on a link.
    pub(super) fn heartbeat(&self) -> Duration {
        self.lease / 10
    }
}

/// A password or a private key, which `Debug` does not show.
#[derive(Clone, PartialEq, Eq)]
pub struct SecretText(pub String);

impl fmt::Debug for SecretText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
