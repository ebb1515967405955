//! What the configuration says of the group management server, and where that puts each document.

use std::fmt::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use rustls::pki_types::CertificateDer;

use crate::base::{Addr, text};
use crate::directory::Id;
use crate::sip::{Timing, Transport, unescape};

/// An access token (RFC 6750), which `Debug` does not show.
#[derive(Clone, PartialEq, Eq)]
pub struct Bearer(pub String);

impl fmt::Debug for Bearer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Bearer(..)")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GmsSettings {
    /// Every SIP request goes here.
    pub next_hop: Addr,
    /// `None` means UDP, or TCP for a large request (RFC 3261 18.1.1).
    pub transport: Option<Transport>,
    /// For both UDP and TCP.
    pub listen: Addr,
    pub advertise: Option<IpAddr>,
    pub timing: Timing,
    /// The Request-URI of a new subscription.
    pub uri: Id,
    /// Our identity in From and P-Asserted-Identity.
    pub identity: Id,
    /// The subscription length to ask for, in seconds.
    pub expires: u32,
    /// With a slash at the end.
    pub xcap_root: String,
    /// The path from `xcap_root` to the documents, with a slash at the end only.
    pub group_path: String,
    /// Sorted, without duplicates. The rest of this folder names a group by its index here.
    pub groups: Vec<Id>,
    pub token: Option<Bearer>,
    /// The authorities that sign the XCAP server's certificate. `None` for the system's.
    pub authorities: Option<Vec<CertificateDer<'static>>>,
    pub fetch_timeout: Duration,
    /// The longest wait before another try.
    pub max_retry_interval: Duration,
    pub cache: PathBuf,
}

impl GmsSettings {
    /// A group's document selector (RFC 4825 6.2). The ID is always one path segment.
    pub(super) fn selector(&self, group: usize) -> String {
        let mut selector = self.group_path.clone();
        for &byte in self.groups[group].as_bytes() {
            if byte.is_ascii_alphanumeric() || b"-._:@".contains(&byte) {
                selector.push(byte.into());
            } else {
                _ = write!(selector, "%{byte:02X}");
            }
        }
        selector
    }

    pub(super) fn url(&self, group: usize) -> String {
        format!("{}{}", self.xcap_root, self.selector(group))
    }

    /// The group that a selector names, however it is escaped.
    pub(super) fn group_selected_by(&self, selector: &str) -> Option<usize> {
        let relative = selector.strip_prefix(&self.xcap_root).unwrap_or(selector).trim_start_matches('/');
        let [path, prefix] = [relative, &self.group_path].map(|text| unescape(text.as_bytes()).collect::<Vec<_>>());
        let id = Id::parse(&text::lossy(path.strip_prefix(&prefix[..])?)).ok()?;
        self.groups.binary_search(&id).ok()
    }
}
