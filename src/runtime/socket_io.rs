//! A shard's real input and output: its sockets, its connections, and the queues to other threads.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::{Events, Poll};

use super::bind::{SipSocket, Sockets};
use super::connections::{Connections, Input};
use super::dispatcher::Dispatcher;
use super::dns::Lookups;
use super::inbox::{Inbox, MediaSlice, ShardMessage};
use super::node_link::NodeMessage;
use super::poll_source::PollSource;
use super::udp::{self, Receiver, Sender};
use super::wake_timer::WakeTimer;
use super::{Journal, Shards};
use crate::base::{Counter, Time};
use crate::engine::{Arrival, Engine, RECEIVE_BATCH, ShardIo};
use crate::media::{self, Packets};
use crate::sip::{ConnectionId, ConnectionKey, Flow, Outbox, Transport};

/// Messages from other shards that are taken in one turn, give or take a batch.
const INBOX_BATCH: usize = 2 * RECEIVE_BATCH;
/// How soon to try again when another shard's inbox is full.
const BACKED_UP_RETRY: Duration = Duration::from_millis(1);

pub struct SocketIo {
    pub index: usize,
    pub shards: Shards,
    pub poll: Poll,
    pub wake_timer: WakeTimer,
    pub sockets: Sockets,
    pub connections: Connections,
    pub dispatcher: Dispatcher,
    pub lookups: Lookups,
    pub journal: Journal,
    /// Until this is set, no socket is read.
    pub is_open: bool,
    /// Whether to send runs of SIP datagrams by `UDP_SEGMENT`.
    pub coalesces: bool,
    pub buffers: IoBuffers,
}

#[derive(Default)]
pub struct IoBuffers {
    /// The kernel's drop count for each SIP socket, as last seen.
    drops: Vec<u32>,
    /// Sockets that may hold more. Each gets one batch a turn.
    ready: Vec<PollSource>,
    receiver: Receiver,
    sender: Sender,
    undeliverable: Vec<Box<[u8]>>,
}

impl ShardIo for SocketIo {
    const CONTAINS_PANICS: bool = true;

    #[inline]
    fn now(&self) -> Time {
        self.shards.clock.now()
    }

    fn read(&mut self, engine: &mut Engine) -> bool {
        if self.is_open {
            self.read_sockets(engine);
        }
        self.read_inbox(engine);
        // The other shards can start on their messages while this one writes.
        self.dispatcher.flush(engine);
        self.has_readable() || self.inbox().has_messages()
    }

    #[inline]
    fn deliver(&mut self, engine: &mut Engine, bytes: &[u8], arrival: Arrival) {
        let now = self.now();
        if arrival.was_deferred {
            self.dispatcher.deliver(engine, now, bytes, arrival);
        } else {
            self.dispatcher.admit(engine, now, bytes, arrival);
        }
    }

    /// False while another node may have taken this one's slots. It is asked before every write, since the process may
    /// have been paused at any point.
    #[inline]
    fn may_send(&self) -> bool {
        self.dispatcher.map().is_none_or(|map| map.fence.allows(self.now()))
    }

    fn send(&mut self, engine: &mut Engine, messages: &Outbox) {
        let now = self.now();
        if !messages.is_empty() {
            self.send_messages(engine, now, messages);
        }
        self.flush_connections(engine, now);
        self.submit_commits(engine, now);
        for bytes in std::mem::take(&mut self.buffers.undeliverable) {
            self.dispatcher.return_undeliverable(engine, now, &bytes);
        }
    }

    fn send_media(&mut self, packets: &mut Packets) -> u64 {
        let helper = packets.shared_slice.map_or(self.index, |slice| (self.index + slice) % self.shards.count());
        if helper != self.index {
            let slice = MediaSlice { sockets: self.sockets.media.clone(), packets: std::mem::take(packets) };
            // If that shard has fallen behind, we send them after all.
            let Err(slice) = self.shards.inboxes[helper].push_media(slice) else { return 0 };
            *packets = slice.packets;
        }
        self.buffers.sender.send_media(&self.sockets.media, packets)
    }
}

impl SocketIo {
    pub fn inbox(&self) -> &Inbox {
        &self.shards.inboxes[self.index]
    }

    /// Connections are not read while another shard's inbox is full, so that their peers slow down.
    fn has_readable(&self) -> bool {
        let is_backed_up = self.dispatcher.sender.is_backed_up();
        self.is_open
            && self.buffers.ready.iter().any(|source| !is_backed_up || !matches!(source, PollSource::Connection(_)))
    }

    /// Waits until there is input, or `deadline` has come.
    pub fn wait(&mut self, events: &mut Events, deadline: Option<Time>) {
        let now = self.now();
        let mut timeout = self.dispatcher.sender.is_backed_up().then_some(BACKED_UP_RETRY);
        if deadline.is_some_and(|deadline| deadline <= now) || self.has_readable() || !self.inbox().may_sleep() {
            timeout = Some(Duration::ZERO);
        } else if let Some(deadline) = deadline {
            self.wake_timer.wake_by(now, deadline);
        }
        // An interrupted wait has no events, and the loop comes round again.
        let _ = self.poll.poll(events, timeout);
        self.inbox().awake();
        let ready = &mut self.buffers.ready;
        let carried_over = ready.len();
        for event in events.iter() {
            let source = PollSource::of(event.token());
            let is_readable = match source {
                PollSource::Connection(id) => self.connections.note_event(id, event),
                _ => source != PollSource::Waker && !ready[..carried_over].contains(&source),
            };
            ready.extend(is_readable.then_some(source));
        }
    }

    /// The earliest timer outside the engine.
    pub fn next_deadline(&self) -> Option<Time> {
        Time::earliest([self.connections.next_deadline(), self.dispatcher.next_deadline()])
    }

    pub fn handle_timeout(&mut self, engine: &mut Engine, now: Time) {
        self.dispatcher.retry(engine, now);
        self.connections.handle_timeout(now, &mut self.buffers.ready);
    }

    /// Passes on what the turn has left for other threads.
    pub fn end_turn(&mut self, engine: &mut Engine) {
        self.dispatcher.flush(engine);
        for locator in engine.take_lookups() {
            self.lookups.request(self.index, locator);
        }
        if self.may_send()
            && let Some(MediaSlice { sockets, packets }) = self.inbox().pop_media()
        {
            engine.counters().add(Counter::SendFailed, self.buffers.sender.send_media(&sockets, &packets));
        }
    }

    fn read_sockets(&mut self, engine: &mut Engine) {
        let mut ready = std::mem::take(&mut self.buffers.ready);
        // Speech first, since it suffers most from waiting.
        ready.retain(|&source| match source {
            PollSource::Media(index) => self.read_media(engine, index),
            _ => true,
        });
        ready.retain(|&source| match source {
            PollSource::Sip(index) => self.read_sip(engine, index),
            PollSource::Connection(id) => self.dispatcher.sender.is_backed_up() || self.read_connection(engine, id),
            _ => true,
        });
        self.buffers.ready = ready;
    }

    /// Reads one batch. Like the next two functions, it returns whether there may be more.
    fn read_media(&mut self, engine: &mut Engine, index: u16) -> bool {
        let count = self.buffers.receiver.receive(&self.sockets.media[usize::from(index)]);
        let now = self.now();
        for datagram in self.buffers.receiver.datagrams() {
            engine.contain(|engine| engine.receive_media(now, media::Socket(index), datagram.from, datagram.bytes));
        }
        engine.flush_media(self);
        count == RECEIVE_BATCH
    }

    fn read_sip(&mut self, engine: &mut Engine, listener: u8) -> bool {
        let socket = match &self.sockets.sip[usize::from(listener)] {
            SipSocket::Udp(socket) => socket,
            SipSocket::Stream(socket) => {
                let (now, transport) = (self.now(), self.sockets.listeners.get(listener).transport);
                return self
                    .connections
                    .accept(self.poll.registry(), socket, (transport, listener), now, |addr| engine.trusts(addr));
            }
        };
        let count = self.buffers.receiver.receive(socket);
        let (now, wall_clock) = (self.now(), udp::wall_clock());
        self.buffers.drops.resize(self.sockets.sip.len(), 0);
        for datagram in self.buffers.receiver.datagrams() {
            let waited = datagram.stamp.map_or(Duration::ZERO, |stamp| wall_clock.saturating_sub(stamp));
            if std::mem::replace(&mut self.buffers.drops[usize::from(listener)], datagram.drops) != datagram.drops {
                engine.note_drops(now, waited);
            }
            let flow = Flow::new(datagram.from, Transport::Udp, listener);
            let at = Time::from_micros(now.as_micros().saturating_sub(waited.as_micros() as u64));
            self.dispatcher.admit(engine, now, datagram.bytes, Arrival::new(flow, at));
        }
        count == RECEIVE_BATCH
    }

    fn read_connection(&mut self, engine: &mut Engine, id: ConnectionId) -> bool {
        let (now, mut read_at) = (self.now(), None);
        self.connections.read(id, now, |input| match input {
            // It may have come after `now`, and its timers must not start before it came.
            Input::Message(bytes, arrival) => {
                self.dispatcher.admit(engine, *read_at.get_or_insert_with(|| self.shards.clock.now()), bytes, arrival)
            }
            Input::Broken(head, flow, fault) => engine.refuse_unframed(now, head, flow, fault),
        })
    }

    fn read_inbox(&mut self, engine: &mut Engine) {
        let mut taken = 0;
        while taken < INBOX_BATCH
            && let Some(batch) = self.inbox().pop()
        {
            // Batches may come during this loop. With an older time, their timers would fire early.
            let now = self.now();
            for (message, bytes) in batch.iter() {
                taken += 1;
                match message {
                    ShardMessage::Received(arrival) => self.dispatcher.deliver(engine, now, bytes, arrival),
                    ShardMessage::Send(flow) => {
                        self.connections.send(self.poll.registry(), &self.sockets.listeners, now, flow, bytes)
                    }
                    ShardMessage::Undeliverable => self.buffers.undeliverable.push(bytes.into()),
                    ShardMessage::Relayed { op, hops, arrival } => {
                        self.dispatcher.route(engine, now, NodeMessage { op, hops, arrival, bytes: bytes.into() })
                    }
                    ShardMessage::WriteState(id, state) => engine.set_write_state(ConnectionKey::Id(id), state),
                }
            }
        }
    }

    fn send_messages(&mut self, engine: &mut Engine, now: Time, messages: &Outbox) {
        let (mut dropped, mut lost, sockets) = (0, 0, &self.sockets);
        let external = messages.iter().filter(|(flow, _)| flow.transport != Transport::Internal);
        let datagrams = external.filter_map(|(flow, bytes)| {
            let flow = self.dispatcher.send_through_owner_node(engine, now, flow, bytes)?;
            match (sockets.sip.get(usize::from(flow.listener)), flow.connection) {
                (Some(SipSocket::Udp(socket)), _) if flow.transport == Transport::Udp => {
                    Some((socket.as_raw_fd(), flow.remote, bytes))
                }
                (_, Some(id)) if id.shard() != self.index && id.shard() < self.shards.count() => {
                    dropped += u64::from(!self.dispatcher.sender.send(id.shard(), ShardMessage::Send(flow), bytes));
                    None
                }
                _ => {
                    self.connections.send(self.poll.registry(), &sockets.listeners, now, flow, bytes);
                    None
                }
            }
        });
        self.buffers.sender.coalesces = self.coalesces;
        self.buffers.sender.send(datagrams, |bytes, error| {
            if is_permanent(&error) { self.buffers.undeliverable.push(bytes.into()) } else { lost += 1 }
        });
        engine.counters().add(Counter::HandOverDropped, dropped);
        engine.counters().add(Counter::SendFailed, lost);
    }

    /// Writes to the connections, and tells every shard of each that has become congested or has ceased to be.
    fn flush_connections(&mut self, engine: &mut Engine, now: Time) {
        self.connections.flush(now, engine.counters(), &mut self.buffers.undeliverable);
        while let Some((id, remote, state)) = self.connections.poll_write_state() {
            [ConnectionKey::Id(id), remote].into_iter().for_each(|key| engine.set_write_state(key, state));
            for shard in (0..self.shards.count()).filter(|&shard| shard != self.index) {
                self.dispatcher.sender.send(shard, ShardMessage::WriteState(id, state), &[]);
            }
        }
    }

    pub fn submit_commits(&mut self, engine: &mut Engine, now: Time) {
        for commit in engine.take_commits() {
            if let Some(response) = self.journal.submit(self.index, now, commit).and_then(|refused| refused.response) {
                engine.committed(now, &response, false);
            }
        }
    }
}

/// Whether a send would fail again. Any other error is like loss on the way, and the transaction retransmits.
fn is_permanent(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(
            libc::EMSGSIZE | libc::ENETUNREACH | libc::EHOSTUNREACH | libc::EINVAL | libc::EAFNOSUPPORT | libc::EACCES
        )
    )
}
