//! Transports, flows, listeners and the outbox (RFC 3261 section 18). The sockets themselves are in `runtime`.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::ops::Range;

use super::{Scheme, Uri};
use crate::base::{Addr, Emit, Sink, put, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
    /// From one role of this server to another. It never touches a socket.
    Internal,
}

impl Transport {
    const ALL: [Transport; 3] = [Transport::Udp, Transport::Tcp, Transport::Tls];

    pub fn from_name(name: &[u8]) -> Option<Transport> {
        Transport::ALL.into_iter().find(|known| text::is(name, known.name()))
    }

    /// The transport that a URI asks for: `None` if it names none, an error if we lack it.
    pub fn of_uri<'a>(uri: &Uri<'a>) -> Result<Option<Transport>, &'a [u8]> {
        let named = uri.param("transport").map(|name| Transport::from_name(name).ok_or(name)).transpose()?;
        Ok(if uri.scheme == Scheme::Sips { Some(Transport::Tls) } else { named })
    }

    pub fn name(self) -> &'static str {
        match self {
            Transport::Udp => "udp",
            Transport::Tcp => "tcp",
            Transport::Tls => "tls",
            Transport::Internal => "internal",
        }
    }

    pub fn via_name(self) -> &'static str {
        match self {
            Transport::Udp => "UDP",
            Transport::Tcp => "TCP",
            Transport::Tls => "TLS",
            Transport::Internal => "INTERNAL",
        }
    }

    pub fn default_port(self) -> u16 {
        if self == Transport::Tls { 5061 } else { 5060 }
    }

    pub fn is_reliable(self) -> bool {
        self != Transport::Udp
    }
}

/// Names a connection, and the shard that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId(NonZeroU32);

impl ConnectionId {
    /// `serial` is cut to 24 bits.
    pub fn new(shard: usize, serial: u32) -> ConnectionId {
        ConnectionId(NonZeroU32::MIN.saturating_add((serial % 0xff_ffff) << 8 | shard as u8 as u32))
    }

    pub fn from_bits(bits: u32) -> Option<ConnectionId> {
        NonZeroU32::new(bits).map(ConnectionId)
    }

    pub fn bits(self) -> u32 {
        self.0.get()
    }

    pub fn shard(self) -> usize {
        (self.0.get() - 1) as u8 as usize
    }
}

/// A path to a peer: its address, the transport, and the local socket or connection to use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub remote: Addr,
    pub transport: Transport,
    /// Index into [`Listeners`]: the socket to send from, and the address to put in Via and Contact.
    pub listener: u8,
    /// The connection to use while it is open. Otherwise any connection to `remote` is used, or a new one.
    pub connection: Option<ConnectionId>,
    /// In a cluster, the number of the node that has the socket or connection. 0 means that any node may send.
    pub node: u8,
}

impl Flow {
    pub const ENCODED_LENGTH: usize = 24;
    /// The highest node number, since [`Flow::encode`] gives it six bits.
    pub const MAX_NODE: u8 = 63;

    #[inline]
    pub fn new(remote: Addr, transport: Transport, listener: u8) -> Flow {
        Flow { remote, transport, listener, connection: None, node: 0 }
    }

    pub fn internal() -> Flow {
        Flow::new(Addr::new([127, 0, 0, 1].into(), 1), Transport::Internal, 0)
    }

    /// The flow as bytes, for a flow token or a checkpoint that this same server will read back.
    pub fn encode(self) -> [u8; Flow::ENCODED_LENGTH] {
        let mut bytes = [0; Flow::ENCODED_LENGTH];
        bytes[..18].copy_from_slice(&self.remote.encode());
        bytes[18..20].copy_from_slice(&[self.node << 2 | self.transport as u8, self.listener]);
        bytes[20..].copy_from_slice(&self.connection.map_or(0, ConnectionId::bits).to_be_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Flow> {
        let (remote, &[node_and_transport, listener, a, b, c, d]) = bytes.split_first_chunk()? else { return None };
        let transport = Transport::ALL.get(usize::from(node_and_transport & 3)).copied().unwrap_or(Transport::Internal);
        Some(Flow {
            remote: Addr::decode(*remote),
            transport,
            listener,
            connection: ConnectionId::from_bits(u32::from_be_bytes([a, b, c, d])),
            node: node_and_transport >> 2,
        })
    }
}

/// Where a new request goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub flow: Flow,
    /// Whether no transport was named, so that a request too large for UDP goes by TCP (18.1.1).
    pub tcp_if_large: bool,
}

impl From<Flow> for Target {
    fn from(flow: Flow) -> Target {
        Target { flow, tcp_if_large: false }
    }
}

#[derive(Clone, Debug)]
pub struct Listener {
    pub transport: Transport,
    /// The address at which peers reach the listener.
    pub addr: Addr,
    /// `addr` as text.
    pub sent_by: Box<[u8]>,
    /// The index of the companion listener whose port belongs to this shard alone, if there is one.
    pub shard_port: Option<u8>,
}

impl Listener {
    pub fn new(transport: Transport, addr: Addr) -> Listener {
        Listener { transport, addr, sent_by: addr.to_bytes().into(), shard_port: None }
    }
}

/// Writes the host, port and transport parameter of a URI that leads to this listener.
impl Emit for Listener {
    fn emit(&self, out: &mut Vec<u8>) {
        self.sent_by.emit(out);
        if self.transport != Transport::Udp {
            put!(out, ";transport=", self.transport.name());
        }
    }
}

/// One shard's listeners. An index means the same listener on every shard.
#[derive(Clone, Debug)]
pub struct Listeners {
    all: Vec<Listener>,
    own_addresses: hashbrown::HashSet<Addr>,
}

impl Listeners {
    /// `all` must not be empty. `aliases` are the other addresses at which this server is reached.
    pub fn new(all: Vec<Listener>, aliases: &[Addr]) -> Listeners {
        assert!(!all.is_empty(), "a shard needs a listener");
        let own_addresses = all.iter().map(|listener| listener.addr).chain(aliases.iter().copied()).collect();
        Listeners { all, own_addresses }
    }

    pub fn add_aliases(&mut self, aliases: &[Addr]) {
        self.own_addresses.extend(aliases);
    }

    #[inline]
    pub fn get(&self, index: u8) -> &Listener {
        self.all.get(usize::from(index)).unwrap_or(&self.all[0])
    }

    pub fn iter(&self) -> impl Iterator<Item = &Listener> {
        self.all.iter()
    }

    /// Whether a URI's host and port are those of a listener, on this shard or another.
    pub fn are_named_by(&self, uri: &Uri<'_>) -> bool {
        uri.ip().is_some_and(|ip| {
            let is_at = |port| self.is_own(Addr::new(ip, port));
            uri.port.map_or_else(|| is_at(5060) || is_at(5061), is_at)
        })
    }

    /// Adapts a stored flow to the current listeners, which may have changed since. `None` if none can reach its peer.
    pub fn revive(&self, flow: Flow) -> Option<Flow> {
        let fits = |listener: &Listener| {
            listener.transport == flow.transport && listener.addr.is_ipv4() == flow.remote.is_ipv4()
        };
        if self.all.get(usize::from(flow.listener)).is_some_and(fits) {
            Some(flow)
        } else {
            self.flow(flow.transport, flow.remote)
        }
    }

    pub fn is_own(&self, addr: Addr) -> bool {
        // A listener on the wildcard address is also reached at every loopback address.
        let wildcard = if addr.is_ipv4() { IpAddr::from([0u8; 4]) } else { IpAddr::from([0u8; 16]) };
        self.own_addresses.contains(&addr)
            || (addr.ip().is_loopback() && self.own_addresses.contains(&Addr::new(wildcard, addr.port())))
    }

    /// Maps a shard's own listener to its companion that all shards share. Any other index is returned unchanged.
    pub fn shared(&self, index: u8) -> u8 {
        self.all.iter().position(|listener| listener.shard_port == Some(index)).map_or(index, |shared| shared as u8)
    }

    /// Maps a shared listener to its companion on this shard's own port. An index with none is returned unchanged.
    pub fn own(&self, index: u8) -> u8 {
        self.get(index).shard_port.unwrap_or(index)
    }

    /// A flow to `remote`, from the listener whose address shares the longest prefix with it. TCP and TLS need no
    /// listener of their own transport, since a connection can be opened without one.
    pub fn flow(&self, transport: Transport, remote: Addr) -> Option<Flow> {
        let usable = |listener: &Listener| {
            listener.addr.is_ipv4() == remote.is_ipv4() && (listener.transport == transport || transport.is_reliable())
        };
        let candidates = self.all.iter().enumerate().filter(|(_, listener)| usable(listener));
        let (index, _) = candidates
            .min_by_key(|(_, listener)| (listener.transport != transport, distance(listener.addr.ip(), remote.ip())))?;
        remote.is_unicast().then_some(Flow::new(remote, transport, index as u8))
    }
}

/// How many low bits lie below the common prefix of two addresses.
fn distance(a: IpAddr, b: IpAddr) -> u32 {
    let bits = |ip| match ip {
        IpAddr::V4(v4) => u128::from(v4.to_bits()),
        IpAddr::V6(v6) => v6.to_bits(),
    };
    128 - (bits(a) ^ bits(b)).leading_zeros()
}

/// The messages that wait to be sent, end to end in one buffer.
#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    messages: Vec<(Flow, Range<usize>)>,
}

impl Outbox {
    /// Queues what `write` appends, and returns it.
    #[inline]
    pub fn send(&mut self, flow: Flow, write: impl FnOnce(&mut Vec<u8>)) -> &[u8] {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.messages.push((flow, start..self.bytes.len()));
        &self.bytes[start..]
    }

    pub(super) fn remove_last(&mut self) {
        if let Some((_, range)) = self.messages.pop() {
            self.bytes.truncate(range.start);
        }
    }

    pub(super) fn last_mut(&mut self) -> Option<(&mut Flow, &mut [u8])> {
        let (flow, range) = self.messages.last_mut()?;
        Some((flow, &mut self.bytes[range.clone()]))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Flow, &[u8])> {
        self.messages.iter().map(|(flow, range)| (*flow, &self.bytes[range.clone()]))
    }

    pub fn len(&self) -> usize {
        self.messages.len()
    }

    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.messages.clear();
    }
}
