//! The kinds of value that options take.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use clap::builder::RangedI64ValueParser;

use crate::base::Addr;
use crate::directory::{Host, Locator};
use crate::sip::{Transport, Uri};

/// Parses a duration with its unit, or a bare number of seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let duration = seconds.or_else(|| humantime::parse_duration(text).ok());
    let allowed = Duration::from_millis(1)..=Duration::from_secs(86_400);
    duration.filter(|duration| allowed.contains(duration)).ok_or("expected a time from 1ms to 24h, such as 30s".into())
}

pub fn rate(text: &str) -> Result<f64, String> {
    text.parse().ok().filter(|rate| (0.01..=100_000.0).contains(rate)).ok_or("expected from 0.01 to 100000".into())
}

pub fn members() -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(2..=10_000)
}

/// Parses a UDP address, in the form that a next hop has in the configuration.
pub fn udp_address(text: &str) -> Result<SocketAddr, String> {
    match Locator::parse(text) {
        Ok(Locator { transport: None | Some(Transport::Udp), host: Host::Ip(ip), port }) => {
            let addr = Addr::new(ip, port.unwrap_or(Transport::Udp.default_port()));
            if addr.is_unicast() { Ok(addr.into()) } else { Err("nothing can be sent to it".into()) }
        }
        _ => Err("expected an IP address and a UDP port, such as 127.0.0.1:5060".into()),
    }
}

pub fn domain(text: &str) -> Result<String, String> {
    let is_host = Uri::parse(format!("sip:{text}").as_bytes()).is_some_and(|uri| uri.host.len() == text.len());
    if is_host { Ok(text.to_ascii_lowercase()) } else { Err("expected a host name, such as mcptt.example.org".into()) }
}

/// The address at which to reach a listener on this host: loopback, if it listens on a wildcard.
pub fn reachable(listener: SocketAddr) -> SocketAddr {
    match listener.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, listener.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, listener.port()).into(),
        _ => listener,
    }
}
