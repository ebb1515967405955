//! One server: real engines, with the runtime's queues and the store played on the virtual clock.

use std::collections::VecDeque;
use std::rc::Rc;

use muster::internal::base::{Addr, Counter, Gauges, Time};
use muster::internal::engine::{Arrival, Engine, Placement};
use muster::internal::journal::{Commit, PendingResponse, StoreRecord};
use muster::internal::media::Socket;
use muster::internal::sip::{Flow, Listener, Listeners, Outbox, Transport};

use crate::message::{Message, hash};
use crate::network::{Event, Network, Packet, Payload};
use crate::oracle::Oracle;
use crate::plan::{Party, system_addr};
use crate::trace::Entry;

/// Datagrams beyond this many in a shard's queue are dropped.
const QUEUE: usize = 12;
const FIRST_MEDIA_PORT: u16 = 20_000;
const MEDIA_PORTS_A_SHARD: u16 = 128;

enum Input {
    Sip(Rc<Message>, Arrival),
    Media(Packet, Rc<[u8]>),
    Undeliverable(Rc<Message>),
    StoreRecord(StoreRecord),
    PendingResponse(PendingResponse, bool),
}

struct Shard {
    engine: Engine,
    queue: VecDeque<Input>,
    next_turn: Option<Time>,
    stall_ends: Time,
    last_write_ends: Time,
}

pub struct System {
    index: usize,
    generation: u32,
    /// Empty while the system is down.
    shards: Vec<Shard>,
    /// The seed and the stored records survive a crash.
    seed: Option<[u8; 32]>,
    stored: Vec<StoreRecord>,
    pub disk_failure_ends: Time,
    outbox: Outbox,
}

impl System {
    pub fn new(index: usize) -> System {
        let (shards, stored) = (Vec::new(), Vec::new());
        System {
            index,
            generation: 0,
            shards,
            seed: None,
            stored,
            disk_failure_ends: Time::ZERO,
            outbox: Outbox::default(),
        }
    }

    pub fn is_up(&self) -> bool {
        !self.shards.is_empty()
    }

    /// Starts the system with a random number of shards, which may differ from that before a crash.
    pub fn start(&mut self, net: &mut Network, oracle: &mut Oracle) {
        let (count, entropy, addr) = (1 + net.rng.below(4), net.rng.secret(), system_addr(self.index));
        let seed = *self.seed.get_or_insert_with(|| net.rng.secret());
        let settings = net.plan.settings(self.index, count);
        for shard in 0..count {
            let listeners = [Transport::Udp, Transport::Tcp].map(|transport| Listener::new(transport, addr));
            let first = FIRST_MEDIA_PORT + shard as u16 * MEDIA_PORTS_A_SHARD;
            let media_pairs =
                (first..first + 2 * net.plan.media_pairs).step_by(2).map(|port| addr.with_port(port)).collect();
            let placement = Placement { shard, seed, listeners: Listeners::new(listeners.into(), &[]), media_pairs };
            let (engine, queue) = (Engine::new(settings.clone(), placement).with_entropy(entropy), VecDeque::new());
            self.shards.push(Shard {
                engine,
                queue,
                next_turn: None,
                stall_ends: Time::ZERO,
                last_write_ends: Time::ZERO,
            });
        }
        self.stored.sort_by_key(|record| matches!(record, StoreRecord::Call(_)));
        for record in self.stored.iter().filter(|record| record.is_live_at(net.now)) {
            record.shards(count).for_each(|shard| self.shards[shard].engine.apply(net.now, record, false));
            oracle.applied(net, self.index, record);
        }
        (0..count).for_each(|shard| self.wake(net, shard, net.now));
    }

    /// Loses all but what is stored.
    pub fn crash(&mut self, net: &mut Network, oracle: &mut Oracle) {
        self.add_counters(net);
        self.shards.clear();
        self.generation += 1;
        oracle.crashed(self.index);
    }

    pub fn reload(&mut self, net: &mut Network) {
        let settings = net.plan.settings(self.index, self.shards.len());
        self.shards.iter_mut().for_each(|shard| shard.engine.reconfigure(net.now, settings.clone()));
    }

    pub fn stall(&mut self, net: &mut Network) {
        let shard = net.rng.below(self.shards.len());
        self.shards[shard].stall_ends = net.now + net.rng.millis(50..2500);
    }

    /// As with `SO_REUSEPORT`, all of one peer's messages land on one shard.
    pub fn receive(&mut self, net: &mut Network, packet: Packet) {
        let (shard, input) = match packet.payload.clone() {
            _ if !self.is_up() => return,
            Payload::Sip(message, transport) => {
                let flow = Flow::new(packet.from, transport, (transport == Transport::Tcp).into());
                (hash(packet.from) as usize % self.shards.len(), Input::Sip(message, Arrival::new(flow, net.now)))
            }
            Payload::Media(bytes) => {
                (((packet.to.port() - FIRST_MEDIA_PORT) / MEDIA_PORTS_A_SHARD).into(), Input::Media(packet, bytes))
            }
        };
        if shard < self.shards.len() {
            self.enqueue(net, shard, input);
        }
    }

    fn enqueue(&mut self, net: &mut Network, shard: usize, input: Input) {
        let is_datagram = match &input {
            Input::Sip(_, arrival) => !arrival.flow.transport.is_reliable(),
            other => matches!(other, Input::Media(..)),
        };
        let is_stalled = self.shards[shard].stall_ends > net.now;
        if is_datagram && is_stalled && self.shards[shard].queue.len() >= QUEUE {
            return net.tally.count("datagrams dropped by a full queue");
        }
        self.shards[shard].queue.push_back(input);
        self.wake(net, shard, net.now);
    }

    fn wake(&mut self, net: &mut Network, shard: usize, at: Time) {
        let Shard { next_turn, stall_ends, .. } = &mut self.shards[shard];
        let at = at.max(*stall_ends).max(net.now);
        if next_turn.is_none_or(|next| at < next) {
            *next_turn = Some(at);
            net.schedule(at, Event::Turn { system: self.index, shard });
        }
    }

    /// One turn of a shard's loop: its queue, then its timers.
    pub fn turn(&mut self, net: &mut Network, oracle: &mut Oracle, shard: usize) {
        let now = net.now;
        if self.shards.get(shard).is_none_or(|shard| shard.next_turn != Some(now)) {
            return;
        }
        if self.shards[shard].stall_ends <= now {
            while let Some(input) = self.shards[shard].queue.pop_front() {
                self.take(net, oracle, shard, input);
                self.flush(net, oracle, shard);
            }
            if self.shards[shard].engine.next_deadline().is_some_and(|deadline| deadline <= now) {
                self.shards[shard].engine.handle_timeout(now);
                self.flush(net, oracle, shard);
            }
        }
        let Shard { engine, queue, next_turn, .. } = &mut self.shards[shard];
        *next_turn = None;
        if let Some(at) = if queue.is_empty() { engine.next_deadline() } else { Some(now) } {
            self.wake(net, shard, at);
        }
    }

    fn take(&mut self, net: &mut Network, oracle: &mut Oracle, shard: usize, input: Input) {
        let (now, count) = (net.now, self.shards.len());
        let engine = &mut self.shards[shard].engine;
        match input {
            Input::Sip(message, arrival) => match engine.receive(now, message.text.as_bytes(), arrival) {
                Some(over) => self.enqueue(net, over.shard, Input::Sip(message, over.arrival)),
                None => oracle.received(net, self.index, &message),
            },
            Input::Media(packet, bytes) => {
                let socket = Socket((packet.to.port() - FIRST_MEDIA_PORT) % MEDIA_PORTS_A_SHARD);
                engine.receive_media(now, socket, packet.from, &bytes);
                oracle.received_media(net, self.index, &packet, &bytes);
            }
            Input::Undeliverable(message) => match engine.undeliverable(now, message.text.as_bytes()) {
                Some(owner) => self.enqueue(net, owner, Input::Undeliverable(message)),
                None => oracle.bounced(self.index, &message),
            },
            Input::StoreRecord(record) => {
                engine.apply(now, &record, true);
                if record.shards(count).next() == Some(shard) {
                    oracle.applied(net, self.index, &record);
                }
            }
            Input::PendingResponse(response, stored) => engine.committed(now, &response, stored),
        }
    }

    /// Shows the oracle all that one input caused, and sends it on its way.
    fn flush(&mut self, net: &mut Network, oracle: &mut Oracle, shard: usize) {
        let (own, mut outbox) = (system_addr(self.index), std::mem::take(&mut self.outbox));
        self.shards[shard].engine.take_messages(&mut outbox);
        for (flow, bytes) in outbox.iter() {
            let message = Message::read(String::from_utf8(bytes.to_vec()).unwrap());
            let to = if flow.transport == Transport::Internal { own } else { flow.remote };
            let packet = Packet { from: own, to, payload: Payload::Sip(message.clone(), flow.transport) };
            checked(net, &packet, |net| oracle.sent(net, self.index, to, &message));
            match (flow.transport, Party::at(to)) {
                (Transport::Internal, _) => {
                    net.trace.push(Entry::Arrived(net.now, packet));
                    self.enqueue(net, shard, Input::Sip(message, Arrival::new(flow, net.now)));
                }
                // A TCP send fails across a partition, and always to a radio, since radios listen only on UDP.
                (Transport::Tcp, party) if net.is_partitioned() || matches!(party, Party::User(_)) => {
                    net.trace.push(Entry::Lost(net.now, packet));
                    self.enqueue(net, shard, Input::Undeliverable(message));
                }
                _ => net.send(packet),
            }
        }
        outbox.clear();
        self.outbox = outbox;
        for (from, to, bytes) in self.take_packets(shard) {
            let packet = Packet { from, to, payload: Payload::Media(bytes.clone()) };
            checked(net, &packet, |net| oracle.sent_media(net, self.index, &packet, &bytes));
            net.send(packet);
        }
        oracle.step_ended();
        let Shard { engine, last_write_ends, .. } = &mut self.shards[shard];
        for commit in engine.take_commits() {
            *last_write_ends = (net.now + net.rng.millis(1..30)).max(*last_write_ends);
            net.schedule(
                *last_write_ends,
                Event::Written { system: self.index, generation: self.generation, shard, commit },
            );
        }
    }

    fn take_packets(&mut self, shard: usize) -> Vec<(Addr, Addr, Rc<[u8]>)> {
        let Some(packets) = self.shards[shard].engine.packets() else { return Vec::new() };
        let (own, first) = (system_addr(self.index), FIRST_MEDIA_PORT + shard as u16 * MEDIA_PORTS_A_SHARD);
        let taken =
            packets.iter().map(|(socket, to, bytes)| (own.with_port(first + socket.0), to, bytes.into())).collect();
        packets.clear();
        taken
    }

    pub fn written(&mut self, net: &mut Network, generation: u32, origin: usize, commit: Commit) {
        if generation != self.generation {
            return;
        }
        let is_stored = net.now >= self.disk_failure_ends;
        for record in commit.records.into_iter().filter(|_| is_stored) {
            for shard in record.shards(self.shards.len()).filter(|_| record.is_applied_after_storing()) {
                self.enqueue(net, shard, Input::StoreRecord(record.clone()));
            }
            self.stored.retain(|earlier| !replaces(&record, earlier));
            self.stored.extend(record.is_live_at(net.now).then_some(record));
        }
        if let Some(response) = commit.response {
            self.enqueue(net, origin, Input::PendingResponse(response, is_stored));
        }
    }

    pub fn gauges(&self) -> Gauges {
        let mut total = Gauges::default();
        self.shards.iter().for_each(|shard| total += shard.engine.gauges());
        total
    }

    pub fn add_counters(&mut self, net: &mut Network) {
        for counters in self.shards.iter_mut().map(|shard| shard.engine.counters()) {
            assert_eq!(counters[Counter::Malformed], 0, "a system counted a valid message as malformed");
            counters.iter().for_each(|(counter, count)| net.tally.add(counter.name(), count));
        }
    }
}

/// Runs an oracle's check on a packet. If it panics, the packet stays as the last entry of the trace.
fn checked(net: &mut Network, packet: &Packet, check: impl FnOnce(&mut Network)) {
    net.trace.push(Entry::Offending(net.now, packet.clone()));
    check(net);
    net.trace.pop();
}

/// Whether a record overwrites an earlier one in the store, because both have the same key.
fn replaces(record: &StoreRecord, earlier: &StoreRecord) -> bool {
    match (record, earlier) {
        (StoreRecord::Registration(new), StoreRecord::Registration(old)) => new.address == old.address,
        (StoreRecord::Affiliation(new), StoreRecord::Affiliation(old)) => {
            (&new.group, &new.user, &new.client) == (&old.group, &old.user, &old.client)
        }
        (StoreRecord::Emergency(new), StoreRecord::Emergency(old)) => new.group == old.group,
        (StoreRecord::Call(new), StoreRecord::Call(old)) => new.key == old.key,
        _ => false,
    }
}
