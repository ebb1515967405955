//! The radios' sockets: one for all SIP, and a pair for each leg, since the server tells legs apart by address.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token};
use socket2::SockRef;

use crate::base::Time;
use crate::cli::Outcome;

/// The most legs at once. Their 20,000 ports fit in Linux's ephemeral range.
pub const MAX_LEGS: usize = 10_000;
const SIP_BUFFER: usize = 8 << 20;

/// A leg's two sockets.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Pair(usize);

#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    Sip,
    Speech(Pair),
    Floor(Pair),
}

impl Port {
    fn index(self) -> usize {
        match self {
            Port::Sip => 0,
            Port::Speech(Pair(speech)) => speech,
            Port::Floor(Pair(speech)) => speech + 1,
        }
    }

    fn at(index: usize) -> Port {
        match index {
            0 => Port::Sip,
            _ if index % 2 == 1 => Port::Speech(Pair(index)),
            _ => Port::Floor(Pair(index - 1)),
        }
    }
}

pub struct RadioSockets {
    /// The address of the SIP socket.
    pub address: SocketAddr,
    bound: Vec<(UdpSocket, SocketAddr)>,
    free: VecDeque<Pair>,
    poll: Poll,
    events: Events,
    start: Instant,
}

impl RadioSockets {
    pub fn bind(address: SocketAddr) -> Outcome<RadioSockets> {
        crate::runtime::raise_file_limit();
        let (poll, events) = (Poll::new()?, Events::with_capacity(1024));
        let mut sockets =
            RadioSockets { address, bound: Vec::new(), free: VecDeque::new(), poll, events, start: Instant::now() };
        let sip = sockets.open(address, 0).map_err(|cause| {
            format!("the radios cannot listen on {address}, where the server invites them: {cause}")
        })?;
        SockRef::from(&sip.0).set_recv_buffer_size(SIP_BUFFER)?;
        sockets.address = sip.1;
        sockets.bound.push(sip);
        Ok(sockets)
    }

    fn open(&self, address: SocketAddr, index: usize) -> io::Result<(UdpSocket, SocketAddr)> {
        let mut socket = UdpSocket::bind(address)?;
        self.poll.registry().register(&mut socket, Token(index), Interest::READABLE)?;
        socket.local_addr().map(|bound| (socket, bound))
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.start.elapsed()
    }

    pub fn restart_clock(&mut self) {
        self.start = Instant::now();
    }

    /// The pair that has been idle longest, or a new one. `None` past [`MAX_LEGS`] or the host's limits.
    pub fn take_pair(&mut self) -> Option<Pair> {
        self.free.pop_front().or_else(|| {
            let index = Some(self.bound.len()).filter(|index| index / 2 < MAX_LEGS)?;
            let any_port = SocketAddr::new(self.address.ip(), 0);
            let pair = [self.open(any_port, index).ok()?, self.open(any_port, index + 1).ok()?];
            self.bound.extend(pair);
            Some(Pair(index))
        })
    }

    pub fn give_back(&mut self, pair: Pair) {
        self.free.push_back(pair);
    }

    pub fn address_of(&self, port: Port) -> SocketAddr {
        self.bound[port.index()].1
    }

    /// A datagram that the kernel refuses is like one that is lost.
    pub fn send(&self, port: Port, to: SocketAddr, bytes: &[u8]) {
        let _ = self.bound[port.index()].0.send_to(bytes, to);
    }

    pub fn receive<'a>(&self, port: Port, buffer: &'a mut [u8]) -> Option<(&'a [u8], SocketAddr)> {
        let (length, from) = self.bound[port.index()].0.recv_from(buffer).ok()?;
        Some((&buffer[..length], from))
    }

    /// The ports that have something to read. SIP is last, so that a call's speech is counted before its BYE.
    pub fn wait(&mut self, limit: Duration) -> io::Result<Vec<Port>> {
        match self.poll.poll(&mut self.events, Some(limit)) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        let mut ready: Vec<_> = self.events.iter().map(|event| Port::at(event.token().0)).collect();
        ready.sort_by_key(|&port| port == Port::Sip);
        Ok(ready)
    }
}
