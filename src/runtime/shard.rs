//! One thread's loop: wait, read in batches, run the engine, write in batches.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use mio::{Events, Poll, Token};

use super::bind::{SipSocket, Sockets};
use super::connections::{Connections, Input};
use super::dispatcher::Dispatcher;
use super::dns::Lookups;
use super::gather::Gather;
use super::inbox::{ShardMessage, ShardSender};
use super::udp::{self, RECEIVE_BATCH, Receiver, Sender};
use super::wake_timer::WakeTimer;
use super::{Journal, RuntimeSettings, Seeds, Shards, Tls};
use crate::base::{Addr, Counter, Gauges, Random, Time};
use crate::engine::{self, Arrival, Engine, Placement};
use crate::journal::{PendingResponse, StoreRecord};
use crate::media;
use crate::routing::Resolution;
use crate::sip::{ConnectionId, Flow, Outbox, Transport};

/// Hand-overs taken in one turn of the loop.
const INBOX_BATCH: usize = 4 * RECEIVE_BATCH;
const FENCE_POLL: Duration = Duration::from_millis(2);

/// What an event is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PollSource {
    Waker,
    Sip(u8),
    Media(u16),
    Connection(ConnectionId),
}

impl PollSource {
    pub fn token(self) -> Token {
        let (kind, value) = match self {
            PollSource::Waker => (0, 0),
            PollSource::Sip(index) => (1, index.into()),
            PollSource::Media(index) => (2, index.into()),
            PollSource::Connection(id) => (3, id.bits() as usize),
        };
        Token(value << 2 | kind)
    }

    pub fn of(Token(token): Token) -> PollSource {
        match (token & 3, token >> 2) {
            (1, index) => PollSource::Sip(index as u8),
            (2, index) => PollSource::Media(index as u16),
            (3, bits) => ConnectionId::from_bits(bits as u32).map_or(PollSource::Waker, PollSource::Connection),
            _ => PollSource::Waker,
        }
    }
}

/// What a shard is built from, on its own thread.
pub struct ShardParts {
    pub index: usize,
    pub seeds: Seeds,
    pub poll: Poll,
    pub wake_timer: WakeTimer,
    pub sockets: Sockets,
    pub engine: Arc<engine::EngineSettings>,
    pub settings: RuntimeSettings,
    pub shards: Shards,
    pub lookups: Lookups,
    pub journal: Journal,
}

pub struct Shard {
    pub engine: Engine,
    index: usize,
    shards: Shards,
    poll: Poll,
    wake_timer: WakeTimer,
    sockets: Sockets,
    /// The kernel's drop count for each SIP socket, as last seen.
    drops: Vec<u32>,
    /// Sockets that may hold more. Each gets one batch a turn.
    ready: Vec<PollSource>,
    gather: Gather,
    connections: Connections,
    pub(super) dispatcher: Dispatcher,
    lookups: Lookups,
    journal: Journal,
    is_open: bool,
    receiver: Receiver,
    udp_sender: Sender,
    outbox: Outbox,
    undeliverable: Vec<Box<[u8]>>,
    stopping: bool,
}

impl Shard {
    pub(super) fn new(parts: ShardParts) -> Shard {
        let ShardParts { index, seeds, poll, wake_timer, sockets, engine, settings, shards, lookups, journal } = parts;
        let placement = Placement {
            shard: index,
            seed: seeds.lasting,
            listeners: sockets.listeners.clone(),
            media_pairs: sockets.media_pairs.clone(),
        };
        Shard {
            connections: Connections::new(
                index,
                Random::new(seeds.fresh, u64::MAX).u32(),
                settings.connections,
                settings.tls,
                engine.max_message_size,
                &engine.routes,
            ),
            engine: Engine::new(engine, placement).with_entropy(seeds.fresh),
            index,
            dispatcher: Dispatcher::new(index, ShardSender::new(shards.inboxes.clone())),
            shards,
            poll,
            wake_timer,
            drops: vec![0; sockets.sip.len()],
            sockets,
            ready: Vec::new(),
            gather: Gather::new(settings.gather),
            lookups,
            journal,
            is_open: false,
            receiver: Receiver::new(),
            udp_sender: Sender::default(),
            outbox: Outbox::default(),
            undeliverable: Vec::new(),
            stopping: false,
        }
    }

    pub fn now(&self) -> Time {
        self.shards.clock.now()
    }

    pub fn gauges(&self) -> Gauges {
        Gauges { connections: self.connections.len(), ..self.engine.gauges() }
    }

    /// All that it may name in Via, Contact and Record-Route.
    pub fn addresses(&self) -> Vec<Addr> {
        self.sockets.listeners.iter().map(|listener| listener.addr).collect()
    }

    pub fn reconfigure(&mut self, settings: Arc<engine::EngineSettings>, tls: Tls) {
        self.connections.reconfigure(tls, &settings);
        self.engine.reconfigure(self.now(), settings);
    }

    pub(super) fn resolved(&mut self, resolution: Resolution) {
        self.connections.learn_names(&resolution, &self.engine.settings().routes);
        self.engine.resolved(self.now(), resolution);
    }

    /// Starts serving. What came before has waited in the sockets.
    pub fn open(&mut self) {
        self.is_open = true;
    }

    pub fn apply(&mut self, records: &[StoreRecord]) {
        let now = self.now();
        records.iter().for_each(|record| _ = self.engine.contain(|engine| engine.apply(now, record, true)));
    }

    /// Takes records that were stored before this shard had their slots.
    pub fn restore(&mut self, records: &[StoreRecord]) {
        let now = self.now();
        records.iter().for_each(|record| _ = self.engine.contain(|engine| engine.apply(now, record, false)));
    }

    pub fn committed(&mut self, responses: &[PendingResponse], stored: bool) {
        let now = self.now();
        responses.iter().for_each(|response| self.engine.committed(now, response, stored));
    }

    pub(super) fn stop(&mut self) {
        self.stopping = true;
    }

    pub(super) fn run(mut self) {
        let mut events = Events::with_capacity(256);
        let mut deadline = None;
        while !self.stopping {
            self.pause_to_gather();
            self.wait(&mut events, deadline);
            if !self.pass_fence() {
                return;
            }
            self.gather.begin_turn(self.now(), self.engine.counters()[Counter::Proxied]);
            self.udp_sender.coalesces = self.gather.is_gathering();
            // Messages come before timers, so a 200 in TNG1's last tick still counts.
            if self.is_open {
                self.read_sockets();
            }
            self.read_inbox();
            let now = self.now();
            self.dispatcher.retry(&mut self.engine, now);
            if deadline.is_some_and(|deadline| deadline <= now) {
                self.engine.contain(|engine| engine.handle_timeout(now));
                self.connections.handle_timeout(now, &mut self.ready);
            }
            self.flush(now);
            // A restored timer must not act before all stored records are loaded.
            deadline = Time::earliest([
                self.engine.next_deadline(),
                self.connections.next_deadline(),
                self.dispatcher.next_deadline(),
            ])
            .filter(|_| self.is_open);
        }
    }

    fn pause_to_gather(&self) {
        if let Some(until) = self.gather.next_turn()
            && self.ready.is_empty()
            && self.shards.inboxes[self.index].is_empty()
        {
            std::thread::sleep(until - self.now());
        }
    }

    fn wait(&mut self, events: &mut Events, deadline: Option<Time>) {
        let inbox = &self.shards.inboxes[self.index];
        let now = self.now();
        let mut timeout = self.dispatcher.sender.is_backed_up().then_some(Duration::from_millis(1));
        let can_read = |source: &PollSource| {
            self.is_open && (!self.dispatcher.sender.is_backed_up() || !matches!(source, PollSource::Connection(_)))
        };
        if deadline.is_some_and(|deadline| deadline <= now) || self.ready.iter().any(can_read) || !inbox.may_sleep() {
            timeout = Some(Duration::ZERO);
        } else if let Some(deadline) = deadline {
            self.wake_timer.wake_by(now, deadline);
        }
        // An interrupted wait has no events, and the loop comes round again.
        let _ = self.poll.poll(events, timeout);
        inbox.awake();
        let carried_over = self.ready.len();
        for event in events.iter() {
            let source = PollSource::of(event.token());
            let is_readable = match source {
                PollSource::Connection(id) => self.connections.note_event(id, event),
                _ => source != PollSource::Waker && !self.ready[..carried_over].contains(&source),
            };
            self.ready.extend(is_readable.then_some(source));
        }
    }

    fn read_sockets(&mut self) {
        let mut ready = std::mem::take(&mut self.ready);
        // Speech first, since it suffers most from waiting.
        ready.retain(|&source| match source {
            PollSource::Media(index) => self.read_media(index),
            _ => true,
        });
        ready.retain(|&source| match source {
            PollSource::Sip(index) => self.read_sip(index),
            PollSource::Connection(id) => self.dispatcher.sender.is_backed_up() || self.read_connection(id),
            _ => true,
        });
        self.ready = ready;
    }

    /// Reads one batch. Like the next two functions, it returns whether there may be more.
    fn read_media(&mut self, index: u16) -> bool {
        let count = self.receiver.receive(&self.sockets.media[usize::from(index)]);
        let now = self.now();
        self.gather.note_media();
        for datagram in self.receiver.datagrams() {
            self.engine
                .contain(|engine| engine.receive_media(now, media::Socket(index), datagram.from, datagram.bytes));
        }
        if !self.engine.has_messages() {
            self.flush_media();
        }
        count == RECEIVE_BATCH
    }

    fn read_sip(&mut self, listener: u8) -> bool {
        let socket = match &self.sockets.sip[usize::from(listener)] {
            SipSocket::Udp(socket) => socket,
            SipSocket::Stream(socket) => {
                let (now, transport) = (self.now(), self.sockets.listeners.get(listener).transport);
                return self
                    .connections
                    .accept(self.poll.registry(), socket, (transport, listener), now, |addr| self.engine.trusts(addr));
            }
        };
        let count = self.receiver.receive(socket);
        let (now, wall_clock) = (self.now(), udp::wall_clock());
        for datagram in self.receiver.datagrams() {
            let waited = datagram.stamp.map_or(Duration::ZERO, |stamp| wall_clock.saturating_sub(stamp));
            if std::mem::replace(&mut self.drops[usize::from(listener)], datagram.drops) != datagram.drops {
                self.engine.note_drops(now, waited);
            }
            let flow = Flow::new(datagram.from, Transport::Udp, listener);
            let at = Time::from_micros(now.as_micros().saturating_sub(waited.as_micros() as u64));
            self.dispatcher.admit(&mut self.engine, now, datagram.bytes, Arrival::new(flow, at));
        }
        count == RECEIVE_BATCH
    }

    fn read_connection(&mut self, id: ConnectionId) -> bool {
        let now = self.now();
        self.connections.read(id, now, |input| match input {
            // It may have come after `now`, and its timers must not start before it came.
            Input::Message(bytes, arrival) => {
                self.dispatcher.admit(&mut self.engine, self.shards.clock.now(), bytes, arrival)
            }
            Input::Broken(head, flow, fault) => self.engine.refuse_unframed(now, head, flow, fault),
        })
    }

    fn read_inbox(&mut self) {
        for _ in 0..INBOX_BATCH {
            let Some(message) = self.shards.inboxes[self.index].pop() else { break };
            // Messages may come during this loop. With an older time, its timers would fire early.
            let now = self.now();
            match message {
                ShardMessage::Received(bytes, arrival) => {
                    self.dispatcher.deliver(&mut self.engine, now, bytes, arrival)
                }
                ShardMessage::Send(bytes, flow) => {
                    self.connections.send(self.poll.registry(), &self.sockets.listeners, now, flow, &bytes)
                }
                ShardMessage::Undeliverable(bytes) => self.undeliverable.push(bytes),
                ShardMessage::Relayed(node_message) => self.dispatcher.route(&mut self.engine, now, node_message),
            }
        }
        self.run_tasks();
    }

    fn run_tasks(&mut self) {
        while let Some(task) = self.shards.inboxes[self.index].pop_task() {
            task(self);
        }
    }

    /// Blocks while another node may have taken this one's slots. It comes before all input and all output,
    /// since the process may have been paused at any point. Returns false if the shard is to stop instead.
    #[inline]
    fn pass_fence(&mut self) -> bool {
        while self.dispatcher.map().is_some_and(|map| !map.fence.allows(self.now())) {
            if self.stopping {
                return false;
            }
            self.run_tasks();
            std::thread::sleep(FENCE_POLL);
        }
        true
    }

    /// Sends all output. A message that is undeliverable, or is for another role, may produce more, hence the loop.
    fn flush(&mut self, now: Time) {
        loop {
            if !self.pass_fence() {
                return;
            }
            if self.engine.has_messages() {
                self.flush_messages(now);
            }
            self.connections.flush(now, self.engine.counters(), &mut self.undeliverable);
            self.submit_commits(now);
            if self.undeliverable.is_empty() && !self.engine.has_messages() {
                break;
            }
            for bytes in std::mem::take(&mut self.undeliverable) {
                self.dispatcher.return_undeliverable(&mut self.engine, now, bytes);
            }
        }
        self.flush_media();
        self.dispatcher.flush(&mut self.engine);
        for locator in self.engine.take_lookups() {
            self.lookups.request(self.index, locator);
        }
    }

    pub(super) fn submit_commits(&mut self, now: Time) {
        for commit in self.engine.take_commits() {
            if let Some(response) = self.journal.submit(self.index, now, commit).and_then(|refused| refused.response) {
                self.engine.committed(now, &response, false);
            }
        }
    }

    fn flush_messages(&mut self, now: Time) {
        self.engine.take_messages(&mut self.outbox);
        let (mut dropped, sockets) = (0, &self.sockets);
        let external = self.outbox.iter().filter(|(flow, _)| flow.transport != Transport::Internal);
        let datagrams = external.filter_map(|(flow, bytes)| {
            let flow = self.dispatcher.send_through_owner_node(&mut self.engine, now, flow, bytes)?;
            match (sockets.sip.get(usize::from(flow.listener)), flow.connection) {
                (Some(SipSocket::Udp(socket)), _) if flow.transport == Transport::Udp => {
                    Some((socket.as_raw_fd(), flow.remote, bytes))
                }
                (_, Some(id)) if id.shard() != self.index && id.shard() < self.shards.count() => {
                    dropped +=
                        u64::from(!self.dispatcher.sender.send(id.shard(), ShardMessage::Send(bytes.into(), flow)));
                    None
                }
                _ => {
                    self.connections.send(self.poll.registry(), &sockets.listeners, now, flow, bytes);
                    None
                }
            }
        });
        let mut lost = 0;
        self.udp_sender.send(datagrams, |bytes, error| {
            if is_permanent(&error) { self.undeliverable.push(bytes.into()) } else { lost += 1 }
        });
        self.engine.counters().add(Counter::HandOverDropped, dropped);
        self.engine.counters().add(Counter::SendFailed, lost);
        for (flow, bytes) in self.outbox.iter().filter(|(flow, _)| flow.transport == Transport::Internal) {
            self.dispatcher.admit(&mut self.engine, now, bytes, Arrival::new(flow, now));
        }
        self.outbox.clear();
    }

    fn flush_media(&mut self) {
        if !self.pass_fence() {
            return;
        }
        let Some(packets) = self.engine.packets() else { return };
        let mut lost = 0;
        let datagrams = packets
            .iter()
            .map(|(socket, to, bytes)| (self.sockets.media[usize::from(socket.0)].as_raw_fd(), to, bytes));
        self.udp_sender.send(datagrams, |_, _| lost += 1);
        packets.clear();
        self.engine.counters().add(Counter::SendFailed, lost);
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        self.shards.inboxes[self.index].close();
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
