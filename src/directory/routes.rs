//! Which next hops serve which Request-URIs.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use smallvec::SmallVec;

use super::{Id, Talkgroup, Trust};
use crate::base::text;
use crate::sip::{Transport, Uri, unescape};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    Ip(IpAddr),
    /// In lower case.
    Name(Arc<str>),
}

/// The input of RFC 3263's procedures: a host, and whatever else is already decided.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Locator {
    pub transport: Option<Transport>,
    pub host: Host,
    pub port: Option<u16>,
}

impl Locator {
    /// `None` for a URI that is not SIP, or that names an unsupported transport.
    pub fn of_uri(uri: &Uri<'_>) -> Option<Locator> {
        let host = uri.param("maddr").filter(|maddr| !maddr.is_empty()).unwrap_or(uri.host);
        let host = text::ip(host).map_or_else(|| Host::Name(text::lossy(host).to_ascii_lowercase().into()), Host::Ip);
        uri.is_sip().then_some(Locator { transport: Transport::of_uri(uri).ok()?, host, port: uri.port })
    }

    /// Reads `[transport:]host[:port]`, or a SIP URI.
    pub fn parse(written: &str) -> Result<Locator, String> {
        let prefixed =
            written.split_once(':').and_then(|(name, rest)| Some((Transport::from_name(name.as_bytes())?, rest)));
        let (transport, rest) = prefixed.map_or((None, written), |(transport, rest)| (Some(transport), rest));
        let is_uri = ["sip:", "sips:"].iter().any(|scheme| text::after(rest.as_bytes(), scheme).is_some());
        let uri = if is_uri { rest.to_owned() } else { format!("sip:{rest}") };
        let locator =
            Uri::parse(uri.as_bytes()).filter(|uri| uri.user.is_empty()).and_then(|uri| Locator::of_uri(&uri));
        let locator = locator.ok_or_else(|| {
            format!("\"{written}\" is not of the form udp:192.0.2.1:5060 (also tcp: and tls:, and IPv6 in brackets)")
        })?;
        Ok(Locator { transport: transport.or(locator.transport), ..locator })
    }
}

impl fmt::Display for Locator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(transport) = self.transport {
            write!(f, "{}:", transport.name())?;
        }
        match &self.host {
            Host::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]")?,
            Host::Ip(ip) => write!(f, "{ip}")?,
            Host::Name(name) => f.write_str(name)?,
        }
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

#[derive(Clone, Debug)]
pub struct NextHop {
    pub locator: Locator,
    /// Lower is tried first, as in an SRV record.
    pub priority: u16,
    /// The share of requests among hops of one priority.
    pub weight: u16,
}

#[derive(Clone, Debug)]
pub struct Route {
    /// In lower case: a host, `*.suffix` or `*`.
    pub domain: String,
    /// What the Request-URI's user part must start with.
    pub prefix: String,
    /// If empty, the Request-URI itself is the next hop.
    pub next_hops: Vec<NextHop>,
    /// The PSI of the terminating participating function at the far end.
    pub psi: Option<Id>,
    /// The PSI of the controlling function at the far end, for groups of this domain that have no document here.
    pub controlling_psi: Option<Id>,
    /// How often each hop's health is checked with OPTIONS.
    pub check_interval: Option<Duration>,
    /// How long a hop may stay silent before the next is tried.
    pub failover_after: Duration,
    /// The name that a TLS hop's certificate must have, if not its host.
    pub tls_name: Option<String>,
    pub trust: Trust,
    /// Where the requests of a partner or a gateway come from.
    pub sources: Vec<IpNet>,
    /// Our groups that this partner may include in its temporary groups.
    pub shared_groups: Vec<Id>,
    /// If there are any, the route leads to a radio gateway.
    pub talkgroups: Vec<Arc<Talkgroup>>,
}

#[derive(Clone, Debug, Default)]
pub struct Routes {
    all: Vec<Route>,
    /// Indices into `all`, by domain and then by prefix.
    index: hashbrown::HashMap<Box<[u8]>, Prefixes>,
    /// The indices of the routes that lead to a partner or to a controlling function.
    pub(super) systems: Vec<usize>,
    /// Each talkgroup, under its own ID and under those of its radios.
    pub(super) talkgroups: hashbrown::HashMap<Id, Arc<Talkgroup>>,
}

#[derive(Clone, Debug, Default)]
struct Prefixes {
    routes: hashbrown::HashMap<Box<[u8]>, usize>,
    longest: usize,
}

impl Routes {
    /// Adds a route. Fails if another has the same domain and prefix, or one of the same talkgroups or radios.
    pub fn add(&mut self, route: Route) -> Result<(), String> {
        let prefixes = self.index.entry(route.domain.trim_start_matches('*').as_bytes().into()).or_default();
        if prefixes.routes.try_insert(route.prefix.as_bytes().into(), self.all.len()).is_err() {
            return Err(format!(
                "there is already a route for the domain \"{}\" and the prefix \"{}\"",
                route.domain, route.prefix
            ));
        }
        prefixes.longest = prefixes.longest.max(route.prefix.len());
        self.systems.extend((route.is_partner() || route.controlling_psi.is_some()).then_some(self.all.len()));
        let added = route.talkgroups.iter().try_for_each(|talkgroup| self.add_talkgroup(talkgroup));
        self.all.push(route);
        added
    }

    pub fn all(&self) -> &[Route] {
        &self.all
    }

    /// The route with the most specific domain, and among those the longest prefix.
    pub fn find(&self, uri: &Uri<'_>) -> Option<&Route> {
        let mut host = SmallVec::<[u8; 64]>::from_slice(uri.host);
        host.make_ascii_lowercase();
        let suffixes = memchr::memchr_iter(b'.', &host).map(|dot| &host[dot..]);
        let mut domains = std::iter::once(&host[..]).chain(suffixes).chain([&b""[..]]);
        let index = domains.find_map(|domain| {
            let prefixes = self.index.get(domain)?;
            let user: SmallVec<[u8; 32]> = unescape(uri.user).take(prefixes.longest).collect();
            (0..=user.len()).rev().find_map(|length| prefixes.routes.get(&user[..length]))
        })?;
        Some(&self.all[*index])
    }
}
