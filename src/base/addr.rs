//! A compact socket address, since a server holds millions of them.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use super::{Emit, Sink, put};

/// An IP address and port in 18 bytes, where [`SocketAddr`] takes 32.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Addr {
    /// IPv4 is held in its IPv6-mapped form.
    ip: Ipv6Addr,
    port: u16,
}

impl Addr {
    pub fn new(ip: IpAddr, port: u16) -> Addr {
        let ip = match ip {
            IpAddr::V4(v4) => v4.to_ipv6_mapped(),
            IpAddr::V6(v6) => v6,
        };
        Addr { ip, port }
    }

    pub fn ip(self) -> IpAddr {
        self.ip.to_canonical()
    }

    pub fn port(self) -> u16 {
        self.port
    }

    pub fn with_port(self, port: u16) -> Addr {
        Addr { port, ..self }
    }

    pub fn encode(self) -> [u8; 18] {
        let mut bytes = [0; 18];
        bytes[..16].copy_from_slice(&self.ip.octets());
        bytes[16..].copy_from_slice(&self.port.to_be_bytes());
        bytes
    }

    pub fn decode([ip @ .., high, low]: [u8; 18]) -> Addr {
        Addr { ip: ip.into(), port: u16::from_be_bytes([high, low]) }
    }

    pub fn is_ipv4(self) -> bool {
        self.ip.to_ipv4_mapped().is_some()
    }

    /// What tells one sender from another: an IPv4 address, or an IPv6 /64, since one subscriber has the whole of that.
    #[inline]
    pub fn subscriber_prefix(self) -> [u8; 16] {
        let (mut prefix, length) = ([0; 16], if self.is_ipv4() { 16 } else { 8 });
        prefix[..length].copy_from_slice(&self.encode()[..length]);
        prefix
    }

    /// Whether this is one port of one host, and so safe to send to: not port 0, a wildcard, multicast or broadcast.
    pub fn is_unicast(self) -> bool {
        let ip = self.ip();
        let broadcast = matches!(ip, IpAddr::V4(v4) if v4.is_broadcast());
        self.port != 0 && !ip.is_unspecified() && !ip.is_multicast() && !broadcast
    }
}

impl From<SocketAddr> for Addr {
    fn from(addr: SocketAddr) -> Addr {
        Addr::new(addr.ip(), addr.port())
    }
}

impl From<Addr> for SocketAddr {
    fn from(addr: Addr) -> SocketAddr {
        SocketAddr::new(addr.ip(), addr.port)
    }
}

impl std::str::FromStr for Addr {
    type Err = std::net::AddrParseError;

    fn from_str(text: &str) -> Result<Addr, Self::Err> {
        text.parse::<SocketAddr>().map(Addr::from)
    }
}

impl fmt::Display for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::from(*self).fmt(f)
    }
}

impl fmt::Debug for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Emit for IpAddr {
    fn emit(&self, out: &mut Vec<u8>) {
        match self {
            IpAddr::V4(v4) => {
                let [a, b, c, d] = v4.octets();
                put!(out, a, ".", b, ".", c, ".", d);
            }
            IpAddr::V6(v6) => {
                use std::io::Write;
                // Writing to a vector cannot fail.
                let _ = write!(out, "{v6}");
            }
        }
    }
}

impl Emit for Addr {
    fn emit(&self, out: &mut Vec<u8>) {
        match self.ip() {
            ip @ IpAddr::V4(_) => put!(out, ip, ":", self.port),
            ip @ IpAddr::V6(_) => put!(out, "[", ip, "]:", self.port),
        }
    }
}
