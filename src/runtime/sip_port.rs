//! One SIP port, UDP and TCP, for a user agent that runs on a control thread instead of a shard.
//!
//! It is a small event loop around the shards' own datagram and connection code.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mio::net::{TcpListener, UdpSocket};
use mio::{Events, Interest, Poll, Waker};

use super::connections::{Connections, Input};
use super::poll_source::PollSource;
use super::{Clock, ConnectionLimits, Tls, bind, udp};
use crate::base::{Addr, Counters, Time};
use crate::directory::Routes;
use crate::sip::{Flow, Listener, Listeners, Transport};

/// The port is its user agent's only listener, so every flow has this index.
const LISTENER: u8 = 0;
const TCP: PollSource = PollSource::Sip(LISTENER);
const UDP: PollSource = PollSource::Sip(LISTENER + 1);

pub struct PortLimits {
    pub connections: ConnectionLimits,
    /// Beyond this many connections, idle inbound ones are closed, so that dead ones cannot lock a peer out.
    pub evict_beyond: usize,
    pub max_message_size: usize,
}

pub enum PortInput {
    Message(Vec<u8>, Flow),
    /// A message that could not be sent, and the cause.
    Undeliverable(Vec<u8>, String),
}

/// Stops a [`SipPort`] from another thread.
pub struct PortStopper {
    stopped: Arc<AtomicBool>,
    waker: Waker,
}

impl PortStopper {
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Release);
        _ = self.waker.wake();
    }
}

/// A port's sockets. They are bound before its thread starts, so that a fault stops the server's start.
pub struct PortSockets {
    /// With the port that the kernel chose, if it was asked to.
    pub local: Addr,
    poll: Poll,
    udp: UdpSocket,
    tcp: TcpListener,
    stopped: Arc<AtomicBool>,
}

impl PortSockets {
    pub fn bind(addr: Addr) -> io::Result<(PortSockets, PortStopper)> {
        let bind_both = || {
            let udp = bind::open(Transport::Udp, addr, false)?;
            let local = bind::local_addr(&udp)?;
            let tcp = bind::open(Transport::Tcp, local, false)?;
            tcp.listen(1024)?;
            io::Result::Ok((local, UdpSocket::from_std(udp.into()), TcpListener::from_std(tcp.into())))
        };
        // A port that the kernel chooses for UDP may be taken for TCP.
        let retries = if addr.port() == 0 { 20 } else { 0 };
        let (local, mut udp, mut tcp) = (0..retries).fold(bind_both(), |bound, _| bound.or_else(|_| bind_both()))?;
        let poll = Poll::new()?;
        poll.registry().register(&mut udp, UDP.token(), Interest::READABLE)?;
        poll.registry().register(&mut tcp, TCP.token(), Interest::READABLE)?;
        let waker = Waker::new(poll.registry(), PollSource::Waker.token())?;
        let stopped = Arc::<AtomicBool>::default();
        Ok((PortSockets { local, poll, udp, tcp, stopped: stopped.clone() }, PortStopper { stopped, waker }))
    }
}

pub struct SipPort {
    sockets: PortSockets,
    /// Gives outbound connections their source address, by which the peer may know us.
    listeners: Listeners,
    clock: Clock,
    connections: Connections,
    evict_beyond: usize,
    receiver: udp::Receiver,
    sender: udp::Sender,
    events: Events,
    /// Sockets that may hold more. Each is read once a turn, so that a flood cannot hold up timers or a stop.
    ready: Vec<PollSource>,
    inputs: Vec<PortInput>,
}

impl SipPort {
    /// Call it on the thread that will use the port, since the receive buffers cannot move between threads.
    pub fn new(sockets: PortSockets, limits: PortLimits, clock: Clock) -> SipPort {
        let PortLimits { connections, evict_beyond, max_message_size } = limits;
        SipPort {
            listeners: Listeners::new(vec![Listener::new(Transport::Tcp, sockets.local)], &[]),
            sockets,
            clock,
            connections: Connections::new(0, 0, connections, Tls::default(), max_message_size, &Routes::default()),
            evict_beyond,
            receiver: udp::Receiver::default(),
            sender: udp::Sender::default(),
            events: Events::with_capacity(64),
            ready: Vec::new(),
            inputs: Vec::new(),
        }
    }

    pub fn is_stopped(&self) -> bool {
        self.sockets.stopped.load(Ordering::Acquire)
    }

    /// Sends what the sockets take at once, and queues the rest. Failures come back from [`SipPort::wait`].
    pub fn send<'a>(&mut self, messages: impl Iterator<Item = (Flow, &'a [u8])>) {
        let (now, mut datagrams) = (self.clock.now(), Vec::new());
        for (flow, bytes) in messages {
            if flow.transport == Transport::Udp {
                datagrams.push((self.sockets.udp.as_raw_fd(), flow.remote, bytes));
            } else if flow.connection.is_none_or(|id| self.connections.is_usable(id)) {
                self.connections.send(self.sockets.poll.registry(), &self.listeners, now, flow, bytes);
            } else {
                // A new connection would go to the port in the request's Via, which any sender may choose.
                self.inputs.push(PortInput::Undeliverable(bytes.into(), "the connection has closed".into()));
            }
        }
        self.sender.send(datagrams.into_iter(), |bytes, error| {
            // A full socket buffer is like loss on the way, and the transaction retransmits.
            if error.kind() != ErrorKind::WouldBlock {
                self.inputs.push(PortInput::Undeliverable(bytes.into(), error.to_string()));
            }
        });
        self.flush(now);
    }

    /// Waits for input, until `deadline` at the latest. Follow it with [`SipPort::send`], even with nothing to send:
    /// connections are written and closed only there, so that a peer that has half closed still gets its response.
    pub fn wait(&mut self, deadline: Option<Time>) -> Vec<PortInput> {
        let now = self.clock.now();
        let at_once = (!self.ready.is_empty() || !self.inputs.is_empty()).then_some(now);
        let wake_at = Time::earliest([at_once, deadline, self.connections.next_deadline()]);
        // It fails only when a signal interrupts it.
        _ = self.sockets.poll.poll(&mut self.events, wake_at.map(|at| at - now));
        let mut ready = std::mem::take(&mut self.ready);
        for event in &self.events {
            let source = PollSource::of(event.token());
            let is_readable = match source {
                PollSource::Connection(id) => self.connections.note_event(id, event),
                _ => !ready.contains(&source),
            };
            ready.extend(is_readable.then_some(source));
        }
        let now = self.clock.now();
        ready.retain(|&source| self.read(source, now));
        self.ready = ready;
        self.connections.handle_timeout(now, &mut self.ready);
        std::mem::take(&mut self.inputs)
    }

    /// Returns whether there may be more to read.
    fn read(&mut self, source: PollSource, now: Time) -> bool {
        match source {
            UDP => {
                let count = self.receiver.receive(&self.sockets.udp);
                self.inputs.extend(self.receiver.datagrams().map(|datagram| {
                    PortInput::Message(datagram.bytes.into(), Flow::new(datagram.from, Transport::Udp, LISTENER))
                }));
                count == crate::engine::RECEIVE_BATCH
            }
            TCP => {
                // Eviction bounds all peers together, so none needs an untrusted peer's quota.
                let (registry, listener) = (self.sockets.poll.registry(), (Transport::Tcp, LISTENER));
                let has_more = self.connections.accept(registry, &self.sockets.tcp, listener, now, |_| true);
                self.connections.evict_beyond(self.evict_beyond);
                has_more
            }
            PollSource::Connection(id) => self.connections.read(id, now, |input| {
                if let Input::Message(bytes, arrival) = input {
                    self.inputs.push(PortInput::Message(bytes.into(), arrival.flow));
                }
            }),
            _ => false,
        }
    }

    fn flush(&mut self, now: Time) {
        let mut unsent = Vec::new();
        // The connection counters are the shards' metrics, and this port stays out of them.
        self.connections.flush(now, &mut Counters::default(), &mut unsent);
        // Its few requests need no back-pressure.
        while self.connections.poll_write_state().is_some() {}
        let error = self.connections.last_error.take();
        for bytes in unsent {
            let cause = error.as_ref().map_or("the connection timed out or was closed".into(), io::Error::to_string);
            self.inputs.push(PortInput::Undeliverable(bytes.into(), cause));
        }
    }
}
