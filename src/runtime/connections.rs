//! A shard's connections: opening, reuse, limits and closing (RFC 3261 section 18).

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hashbrown::HashMap;
use mio::event::Event;
use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry};
use socket2::{Domain, SockRef, Socket, Type};

use super::Tls;
use super::connection::{Connection, ConnectionState, release_if_empty};
use super::poll_source::PollSource;
use super::tls::ServerNames;
use crate::base::{Addr, Counter, Counters, Time};
use crate::directory::Routes;
use crate::engine::{self, Arrival};
use crate::routing::Resolution;
use crate::sip::{ConnectionId, ConnectionKey, Fault, Flow, Frame, Framer, Listeners, Transport, WriteState};
use crate::timer::Wheel;

/// Bytes read from one connection in one turn.
const READ_SIZE: usize = 32 << 10;
/// With this much output that the kernel has not taken, a connection is congested.
const CONGESTED_FROM: usize = 64 << 10;
/// The kernel takes no more than this beyond what it has sent. The rest waits with us, where calls can take turns.
const KERNEL_UNSENT: u32 = 64 << 10;
const ACCEPT_BATCH: usize = 16;
/// How long to leave a listener alone after running out of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionLimits {
    /// On one shard. Untrusted sources may have nine tenths of them.
    pub max: usize,
    /// On one shard, from one untrusted address.
    pub max_per_source: usize,
    pub write_buffer: usize,
    pub idle_timeout: Duration,
    /// For a TLS handshake, a message that has begun, and output that the peer does not take.
    pub stall_timeout: Duration,
    pub connect_timeout: Duration,
}

impl Default for ConnectionLimits {
    fn default() -> ConnectionLimits {
        let seconds = Duration::from_secs;
        ConnectionLimits {
            max: 50_000,
            max_per_source: 64,
            write_buffer: 16 << 20,
            idle_timeout: seconds(3700),
            stall_timeout: seconds(10),
            connect_timeout: seconds(3),
        }
    }
}

pub enum Input<'a> {
    Message(&'a [u8], Arrival),
    Broken(&'a [u8], Flow, Fault),
}

enum ConnectionTimer {
    Connection(ConnectionId),
    AcceptAgain(u8),
}

pub struct Connections {
    shard: usize,
    limits: ConnectionLimits,
    max_message_size: usize,
    tls: Tls,
    names: ServerNames,
    all: HashMap<ConnectionId, Connection>,
    by_remote: HashMap<(Transport, Addr), ConnectionId>,
    untrusted_per_source: HashMap<IpAddr, usize>,
    serial: u32,
    timers: Wheel<ConnectionTimer>,
    /// Those with something to write, or a change of state to act on.
    dirty: Vec<ConnectionId>,
    unsent: Vec<Box<[u8]>>,
    write_states: VecDeque<(ConnectionId, ConnectionKey, WriteState)>,
    /// Why a connection last failed, for a caller that logs why a message was not sent.
    pub last_error: Option<io::Error>,
    refused: u64,
    buffer: Vec<u8>,
}

impl Connections {
    /// `serial` is random, since a flow from an earlier start must not name a connection of this one.
    pub fn new(
        shard: usize,
        serial: u32,
        limits: ConnectionLimits,
        tls: Tls,
        max_message_size: usize,
        routes: &Routes,
    ) -> Connections {
        Connections {
            shard,
            limits,
            max_message_size,
            tls,
            names: ServerNames::of(routes),
            all: HashMap::new(),
            by_remote: HashMap::new(),
            untrusted_per_source: HashMap::new(),
            serial,
            timers: Wheel::default(),
            dirty: Vec::new(),
            unsent: Vec::new(),
            write_states: VecDeque::new(),
            last_error: None,
            refused: 0,
            buffer: vec![0; READ_SIZE],
        }
    }

    /// Open connections keep the certificates that they began with.
    pub fn reconfigure(&mut self, tls: Tls, engine: &engine::EngineSettings) {
        (self.tls, self.max_message_size) = (tls, engine.max_message_size);
        self.names.add_routes(&engine.routes);
    }

    pub fn learn_names(&mut self, resolution: &Resolution, routes: &Routes) {
        self.names.learn(resolution, routes);
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn is_usable(&self, id: ConnectionId) -> bool {
        self.all.get(&id).is_some_and(|connection| connection.state != ConnectionState::Failed)
    }

    /// Closes the inbound connections that have been idle longest, until there are at most `max` connections.
    pub fn evict_beyond(&mut self, max: usize) {
        while self.all.len() > max {
            let inbound = self.all.iter().filter(|(_, connection)| connection.is_inbound);
            let Some((&id, _)) = inbound.min_by_key(|(_, connection)| connection.last_activity) else { return };
            self.close(id);
        }
    }

    /// Returns whether more may be waiting.
    pub fn accept(
        &mut self,
        registry: &Registry,
        socket: &TcpListener,
        (transport, listener): (Transport, u8),
        now: Time,
        trusts: impl Fn(Addr) -> bool,
    ) -> bool {
        for _ in 0..ACCEPT_BATCH {
            let (stream, remote) = match socket.accept() {
                Ok((stream, remote)) => (stream, Addr::from(remote)),
                Err(error) => {
                    if error.kind() != io::ErrorKind::WouldBlock {
                        self.timers.start(now + ACCEPT_PAUSE, ConnectionTimer::AcceptAgain(listener));
                    }
                    return false;
                }
            };
            let is_untrusted = !trusts(remote);
            let from_source = self.untrusted_per_source.get(&remote.ip()).copied().unwrap_or(0);
            let has_room = if is_untrusted {
                self.all.len() < self.limits.max - self.limits.max / 10 && from_source < self.limits.max_per_source
            } else {
                self.all.len() < self.limits.max
            };
            let tls = (has_room && transport == Transport::Tls).then(|| self.tls.accept()).transpose();
            let added = tls.ok().filter(|_| has_room).and_then(|tls| {
                let connection = Connection::new(stream, tls, Flow::new(remote, transport, listener), true, now);
                self.add(registry, Connection { is_untrusted, trusts_certificate: true, ..connection }).ok()
            });
            self.refused += u64::from(added.is_none());
        }
        true
    }

    fn connect(
        &mut self,
        registry: &Registry,
        listeners: &Listeners,
        now: Time,
        flow: Flow,
    ) -> io::Result<ConnectionId> {
        if self.all.len() >= self.limits.max {
            self.refused += 1;
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        let tls = (flow.transport == Transport::Tls)
            .then(|| self.tls.connect(self.names.of_server(flow.remote)))
            .transpose()?;
        let remote = SocketAddr::from(flow.remote);
        let socket = Socket::new(Domain::for_address(remote), Type::STREAM.nonblocking(), None)?;
        // Peers know us by our listener's address. If that is a public one beyond a NAT, any will do.
        let _ = socket.bind(&SocketAddr::from(listeners.get(flow.listener).addr.with_port(0)).into());
        socket
            .connect(&remote.into())
            .or_else(|error| if error.raw_os_error() == Some(libc::EINPROGRESS) { Ok(()) } else { Err(error) })?;
        let connection = Connection::new(TcpStream::from_std(socket.into()), tls, flow, false, now);
        self.add(registry, Connection { trusts_certificate: self.tls.servers_are_peers(), ..connection })
    }

    fn add(&mut self, registry: &Registry, mut connection: Connection) -> io::Result<ConnectionId> {
        let id = loop {
            self.serial = self.serial.wrapping_add(1);
            let id = ConnectionId::new(self.shard, self.serial);
            if !self.all.contains_key(&id) {
                break id;
            }
        };
        connection.flow.connection = Some(id);
        connection.stream.set_nodelay(true)?;
        SockRef::from(&connection.stream).set_tcp_notsent_lowat(KERNEL_UNSENT)?;
        registry.register(
            &mut connection.stream,
            PollSource::Connection(id).token(),
            Interest::READABLE | Interest::WRITABLE,
        )?;
        if connection.is_untrusted {
            *self.untrusted_per_source.entry(connection.flow.remote.ip()).or_default() += 1;
        }
        self.by_remote.insert((connection.flow.transport, connection.flow.remote), id);
        self.all.insert(id, connection);
        self.mark_dirty(id);
        Ok(id)
    }

    fn mark_dirty(&mut self, id: ConnectionId) {
        if self.all.get_mut(&id).is_some_and(|connection| !std::mem::replace(&mut connection.is_listed_dirty, true)) {
            self.dirty.push(id);
        }
    }

    /// Queues a message on the flow's own connection, or on one to the same address, or on a new one.
    pub fn send(&mut self, registry: &Registry, listeners: &Listeners, now: Time, flow: Flow, bytes: &[u8]) {
        let is_usable = |id: &ConnectionId| {
            self.all
                .get(id)
                .is_some_and(|open| open.state != ConnectionState::Failed && open.flow.remote.ip() == flow.remote.ip())
        };
        let existing = flow
            .connection
            .filter(is_usable)
            .or_else(|| self.by_remote.get(&(flow.transport, flow.remote)).copied().filter(is_usable));
        let id = existing.or_else(|| {
            self.connect(registry, listeners, now, flow).map_err(|error| self.last_error = Some(error)).ok()
        });
        let Some((id, connection)) = id.and_then(|id| Some((id, self.all.get_mut(&id)?))) else {
            return self.unsent.push(bytes.into());
        };

        let limit = output_limit(connection, &self.limits);
        if !connection.output.is_empty() && connection.output.len() + bytes.len() > limit {
            if connection.state != ConnectionState::Failed {
                tracing::warn!(peer = %connection.flow.remote, limit, "closing a connection: its write buffer is full");
            }
            connection.state = ConnectionState::Failed;
        }
        connection.output.extend_from_slice(bytes);
        self.mark_dirty(id);
    }

    /// Returns whether the connection must join the list of those to read.
    pub fn note_event(&mut self, id: ConnectionId, event: &Event) -> bool {
        let Some(connection) = self.all.get_mut(&id) else { return false };
        connection.peer_closed |= event.is_read_closed() || event.is_error();
        let is_new = (event.is_readable() || connection.peer_closed)
            && !std::mem::replace(&mut connection.is_listed_ready, true);
        self.mark_dirty(id);
        is_new
    }

    /// Reads once and passes on each whole message. Returns whether there may be more.
    pub fn read(&mut self, id: ConnectionId, now: Time, mut take: impl FnMut(Input<'_>)) -> bool {
        let Some(connection) = self
            .all
            .get_mut(&id)
            .filter(|connection| matches!(connection.state, ConnectionState::Opening | ConnectionState::Open))
        else {
            return false;
        };
        let (length, more) = connection.read(&mut self.buffer).unwrap_or_else(|error| {
            let is_orderly = error.kind() == io::ErrorKind::UnexpectedEof && connection.state == ConnectionState::Open;
            connection.state = if is_orderly { ConnectionState::Closing } else { ConnectionState::Failed };
            self.last_error = Some(error);
            (0, false)
        });
        let arrival = Arrival {
            authenticated: connection.is_authenticated(),
            ..Arrival::new(connection.flow, *connection.backlog_since.get_or_insert(now))
        };
        // Whole messages are read where they lie. Only a remainder is copied.
        let mut partial = std::mem::take(&mut connection.partial);
        let is_continued = !partial.is_empty();
        if is_continued {
            partial.extend_from_slice(&self.buffer[..length]);
        }
        let all = if is_continued { &partial[..] } else { &self.buffer[..length] };
        let mut unread = all;
        while !unread.is_empty() {
            let used = match connection.framer.next_frame(unread, self.max_message_size) {
                Frame::Incomplete => break,
                Frame::Message(length) => {
                    take(Input::Message(&unread[..length], arrival));
                    length
                }
                Frame::LineEnd { ping } => {
                    let answers = ping && connection.is_inbound && connection.output.is_empty();
                    connection.output.extend_from_slice(if answers { b"\r\n" } else { b"" });
                    2
                }
                Frame::Broken(fault, length) => {
                    take(Input::Broken(&unread[..length], connection.flow, fault));
                    connection.state = ConnectionState::Closing;
                    unread.len()
                }
            };
            unread = &unread[used..];
            connection.incomplete_since = None;
        }
        let used = all.len() - unread.len();
        if is_continued {
            partial.drain(..used);
        } else {
            partial.extend_from_slice(&self.buffer[used..length]);
        }
        release_if_empty(&mut partial);
        if !partial.is_empty() && (!is_continued || connection.incomplete_since.is_none()) {
            connection.incomplete_since = Some(now);
        }
        (connection.partial, connection.last_activity, connection.is_listed_ready) = (partial, now, more);
        connection.backlog_since = connection.backlog_since.filter(|_| more);
        self.mark_dirty(id);
        more
    }

    /// Writes, closes what is finished, and hands back the messages that will never be sent.
    pub fn flush(&mut self, now: Time, counters: &mut Counters, undeliverable: &mut Vec<Box<[u8]>>) {
        while let Some(id) = self.dirty.pop() {
            let Some(connection) = self.all.get_mut(&id) else { continue };
            connection.is_listed_dirty = false;
            let failed = connection.state == ConnectionState::Failed
                || connection.flush(now).map_err(|error| self.last_error = Some(error)).is_err();
            if failed || (connection.state == ConnectionState::Closing && !connection.has_output()) {
                counters.add(Counter::ConnectionsDropped, failed.into());
                self.close(id);
                continue;
            }
            let is_congested = connection.state == ConnectionState::Open
                && connection.output.len()
                    > if connection.is_congested {
                        0
                    } else {
                        CONGESTED_FROM.min(output_limit(connection, &self.limits) / 4)
                    };
            if std::mem::replace(&mut connection.is_congested, is_congested) != is_congested {
                let state = if is_congested { WriteState::Congested } else { WriteState::Clear };
                self.write_states.push_back((id, remote_key(connection), state));
            }
            // The timer is only ever brought nearer. If it fires early, it is set again.
            let deadline = deadline(connection, &self.limits);
            if connection
                .timer
                .and_then(|timer| self.timers.deadline(timer))
                .is_none_or(|set| deadline + Duration::from_millis(1) < set)
            {
                self.timers.restart(&mut connection.timer, deadline, ConnectionTimer::Connection(id));
            }
        }
        counters.add(Counter::ConnectionsRefused, std::mem::take(&mut self.refused));
        undeliverable.append(&mut self.unsent);
    }

    /// A connection that has become congested, or has ceased to be, with the key that names it by its address.
    pub fn poll_write_state(&mut self) -> Option<(ConnectionId, ConnectionKey, WriteState)> {
        self.write_states.pop_front()
    }

    fn close(&mut self, id: ConnectionId) {
        let Some(mut connection) = self.all.remove(&id) else { return };
        if connection.is_congested {
            tracing::warn!(peer = %connection.flow.remote, "a congested connection has closed, and its requests fail");
            self.write_states.push_back((id, remote_key(&connection), WriteState::Closed));
        }
        self.timers.clear(&mut connection.timer);
        let remote = (connection.flow.transport, connection.flow.remote);
        if self.by_remote.get(&remote) == Some(&id) {
            self.by_remote.remove(&remote);
        }
        if let Some(count) = self.untrusted_per_source.get_mut(&remote.1.ip()).filter(|_| connection.is_untrusted) {
            *count -= 1;
            if *count == 0 {
                self.untrusted_per_source.remove(&remote.1.ip());
            }
        }
        if let Some(tls) = &mut connection.tls {
            tls.send_close_notify();
            let _ = tls.write_tls(&mut connection.stream);
        }
        // Unread input would turn the close into a reset, which can destroy our last response on its way.
        let _ = (0..8).try_for_each(|_| {
            io::Read::read(&mut connection.stream, &mut self.buffer).ok().filter(|&length| length > 0).map(drop)
        });
        // If the output begins inside a message nothing can be framed, and the transactions time out.
        let (mut framer, mut unsent) = (Framer::default(), &connection.output[..]);
        while let Frame::Message(length) = framer.next_frame(unsent, usize::MAX) {
            self.unsent.push(unsent[..length].into());
            unsent = &unsent[length..];
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    pub fn handle_timeout(&mut self, now: Time, ready: &mut Vec<PollSource>) {
        while let Some(timer) = self.timers.pop(now) {
            match timer {
                ConnectionTimer::AcceptAgain(listener) => ready.push(PollSource::Sip(listener)),
                ConnectionTimer::Connection(id) => {
                    if let Some(connection) =
                        self.all.get_mut(&id).filter(|connection| deadline(connection, &self.limits) <= now)
                    {
                        connection.state = ConnectionState::Failed;
                    }
                    self.mark_dirty(id);
                }
            }
        }
    }
}

fn remote_key(connection: &Connection) -> ConnectionKey {
    ConnectionKey::Remote(connection.flow.transport, connection.flow.remote)
}

/// An untrusted peer gets a small share of `write_buffer`, or many of them could fill memory.
fn output_limit(connection: &Connection, limits: &ConnectionLimits) -> usize {
    if connection.is_untrusted && !connection.is_authenticated() {
        limits.write_buffer / 32
    } else {
        limits.write_buffer
    }
}

fn deadline(connection: &Connection, limits: &ConnectionLimits) -> Time {
    let is_connecting = connection.state == ConnectionState::Opening && !connection.is_inbound;
    // A trusted peer may open a connection long before it has anything to send.
    let may_be_silent = connection.state == ConnectionState::Open
        && connection.partial.is_empty()
        && (!connection.is_untrusted || connection.is_authenticated());
    let incomplete = connection
        .incomplete_since
        .filter(|_| !may_be_silent)
        .map(|since| since + if is_connecting { limits.connect_timeout } else { limits.stall_timeout });
    let stalled = connection.stalled_since.map(|since| since + limits.stall_timeout);
    [incomplete, stalled].into_iter().flatten().fold(connection.last_activity + limits.idle_timeout, Time::min)
}
