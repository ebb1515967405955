//! The subscriber's own SIP port, for UDP and TCP.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mio::net::{TcpListener, TcpStream, UdpSocket};
use mio::{Events, Interest, Poll, Token, Waker};
use socket2::{Domain, Socket, Type};

use super::Settings;
use crate::base::Addr;
use crate::sip::{ConnectionId, Flow, Frame, Framer, Transport};

/// Beyond this, the oldest that a peer opened is closed.
const MAX_CONNECTIONS: usize = 16;
const MAX_MESSAGE: usize = 1 << 20;
/// A peer that leaves so many messages unread is cut off.
const MAX_UNSENT: usize = 4096;
/// From each socket in one turn, so that a flood holds up neither the timers nor the end.
const READS_PER_TURN: usize = 64;
/// There are so few sockets that each turn tries them all.
const ANY: Token = Token(0);

pub enum Input {
    Message(Vec<u8>, Flow),
    /// With the cause.
    Undeliverable(Vec<u8>, String),
}

/// Ends the wait of a [`Link`] from another thread.
pub struct Stopper {
    stopped: Arc<AtomicBool>,
    waker: Waker,
}

impl Stopper {
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Release);
        _ = self.waker.wake();
    }
}

pub struct Link {
    poll: Poll,
    events: Events,
    stopped: Arc<AtomicBool>,
    udp: UdpSocket,
    tcp: TcpListener,
    local: IpAddr,
    next_hop: Addr,
    contact: Addr,
    connections: Vec<Connection>,
    serial: u32,
    buffer: Box<[u8]>,
    inputs: Vec<Input>,
    /// There is something to read or write, of which no event will tell.
    has_more: bool,
}

struct Connection {
    stream: TcpStream,
    flow: Flow,
    is_ours: bool,
    framer: Framer,
    unread: Vec<u8>,
    /// Whole messages, the first of which has gone as far as `written`.
    unsent: Vec<Vec<u8>>,
    written: usize,
}

impl Link {
    pub fn open(settings: &Settings) -> io::Result<(Link, Stopper)> {
        let (mut udp, mut tcp) = bind(settings.listen)?;
        let poll = Poll::new()?;
        poll.registry().register(&mut udp, ANY, Interest::READABLE)?;
        poll.registry().register(&mut tcp, ANY, Interest::READABLE)?;
        let stopper = Stopper { stopped: Arc::default(), waker: Waker::new(poll.registry(), ANY)? };
        let local = settings.listen.ip();
        let ip = match settings.advertise {
            Some(advertised) => advertised,
            None if local.is_unspecified() => address_towards(local, settings.next_hop)?,
            None => local,
        };
        let link = Link {
            poll,
            events: Events::with_capacity(MAX_CONNECTIONS),
            stopped: stopper.stopped.clone(),
            contact: Addr::new(ip, udp.local_addr()?.port()),
            udp,
            tcp,
            local,
            next_hop: settings.next_hop,
            connections: Vec::new(),
            serial: 0,
            buffer: vec![0; 1 << 16].into(),
            inputs: Vec::new(),
            has_more: false,
        };
        Ok((link, stopper))
    }

    /// Where peers reach it.
    pub fn contact(&self) -> Addr {
        self.contact
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Acquire)
    }

    /// A failure comes back from [`Link::wait`].
    pub fn send(&mut self, flow: Flow, message: &[u8]) {
        let sent = match flow.transport {
            // A datagram for which there is no room is as good as lost, and is repeated.
            Transport::Udp => unless_blocked(self.udp.send_to(message, flow.remote.into())).map(drop),
            _ => self.connection_for(flow).map(|connection| connection.unsent.push(message.into())),
        };
        self.has_more |= flow.transport.is_reliable();
        if let Err(error) = sent {
            self.inputs.push(Input::Undeliverable(message.into(), error.to_string()));
        }
    }

    /// Only the next hop is ever connected to.
    fn connection_for(&mut self, flow: Flow) -> io::Result<&mut Connection> {
        let fits = |open: &Connection| flow.connection.map_or(open.is_ours, |id| open.flow.connection == Some(id));
        let index = match self.connections.iter().position(fits) {
            Some(index) => index,
            None if flow.connection.is_some() => return Err(ErrorKind::NotConnected.into()),
            None => self.adopt(connect(self.local, self.next_hop)?, self.next_hop, true)?,
        };
        Ok(&mut self.connections[index])
    }

    fn adopt(&mut self, mut stream: TcpStream, remote: Addr, is_ours: bool) -> io::Result<usize> {
        self.poll.registry().register(&mut stream, ANY, Interest::READABLE | Interest::WRITABLE)?;
        stream.set_nodelay(true)?;
        if self.connections.len() >= MAX_CONNECTIONS
            && let Some(oldest) = self.connections.iter().position(|connection| !connection.is_ours)
        {
            self.connections.remove(oldest);
        }
        self.serial = self.serial.wrapping_add(1);
        let connection = Some(ConnectionId::new(0, self.serial));
        let flow = Flow { connection, ..Flow::new(remote, Transport::Tcp, 0) };
        let (framer, unread, unsent) = Default::default();
        self.connections.push(Connection { stream, flow, is_ours, framer, unread, unsent, written: 0 });
        Ok(self.connections.len() - 1)
    }

    /// Waits for input, for at most `limit`.
    pub fn wait(&mut self, limit: Option<Duration>) -> Vec<Input> {
        let is_busy = std::mem::take(&mut self.has_more) || !self.inputs.is_empty();
        // It fails only when a signal interrupts it.
        _ = self.poll.poll(&mut self.events, if is_busy { Some(Duration::ZERO) } else { limit });
        self.has_more |= (0..READS_PER_TURN).all(|_| self.read_datagram());
        self.has_more |= (0..READS_PER_TURN).all(|_| self.accept());
        self.connections.retain_mut(|connection| {
            let outcome = connection.read(&mut self.buffer, &mut self.inputs).and_then(|has_more| {
                self.has_more |= has_more;
                connection.flush()
            });
            let Err(error) = outcome else { return true };
            self.inputs.extend(connection.unsent.drain(..).map(|lost| Input::Undeliverable(lost, error.to_string())));
            false
        });
        std::mem::take(&mut self.inputs)
    }

    fn read_datagram(&mut self) -> bool {
        let Ok((length, from)) = self.udp.recv_from(&mut self.buffer) else { return false };
        let flow = Flow::new(from.into(), Transport::Udp, 0);
        self.inputs.push(Input::Message(self.buffer[..length].into(), flow));
        true
    }

    fn accept(&mut self) -> bool {
        self.tcp.accept().map(|(stream, from)| self.adopt(stream, from.into(), false)).is_ok()
    }

    /// Sends what the connections will take without waiting.
    pub fn close(mut self) {
        self.connections.iter_mut().for_each(|connection| _ = connection.flush());
    }
}

impl Connection {
    /// Returns whether there may be more.
    fn read(&mut self, buffer: &mut [u8], inputs: &mut Vec<Input>) -> io::Result<bool> {
        let Some(length) = unless_blocked(self.stream.read(buffer))? else { return Ok(false) };
        if length == 0 {
            return Err(io::Error::other("the peer closed the connection"));
        }
        self.unread.extend_from_slice(&buffer[..length]);
        let mut used = 0;
        loop {
            used += match self.framer.next_frame(&self.unread[used..], MAX_MESSAGE) {
                Frame::Incomplete => break,
                Frame::LineEnd { .. } => 2,
                Frame::Message(length) => {
                    inputs.push(Input::Message(self.unread[used..used + length].into(), self.flow));
                    length
                }
                Frame::Broken(fault, _) => return Err(io::Error::other(fault.to_string())),
            };
        }
        self.unread.drain(..used);
        Ok(true)
    }

    /// While it is connecting, a write would block.
    fn flush(&mut self) -> io::Result<()> {
        while let Some(message) = self.unsent.first()
            && let Some(length) = unless_blocked(self.stream.write(&message[self.written..]))?
        {
            self.written += length;
            if self.written == message.len() {
                self.unsent.remove(0);
                self.written = 0;
            }
        }
        let is_stalled = self.unsent.len() > MAX_UNSENT;
        if is_stalled { Err(io::Error::other("the peer does not read")) } else { Ok(()) }
    }
}

fn unless_blocked<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(None) } else { Err(error) })
}

/// A port that the kernel chooses for UDP may be taken for TCP.
fn bind(addr: Addr) -> io::Result<(UdpSocket, TcpListener)> {
    let both = || UdpSocket::bind(addr.into()).and_then(|udp| Ok((TcpListener::bind(udp.local_addr()?)?, udp)));
    let spare_tries = if addr.port() == 0 { 20 } else { 0 };
    (0..spare_tries).find_map(|_| both().ok()).map_or_else(both, Ok).map(|(tcp, udp)| (udp, tcp))
}

/// From our own address, by which the peer may know us.
fn connect(local: IpAddr, remote: Addr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(remote.into()), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SocketAddr::new(local, 0).into())?;
    match socket.connect(&SocketAddr::from(remote).into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(TcpStream::from_std(socket.into())),
    }
}

/// Connecting a UDP socket consults the routing table, and sends nothing.
fn address_towards(wildcard: IpAddr, remote: Addr) -> io::Result<IpAddr> {
    let probe = std::net::UdpSocket::bind((wildcard, 0))?;
    probe.connect(SocketAddr::from(remote))?;
    Ok(probe.local_addr()?.ip())
}
