//! One server: real engines, with the runtime's queues and the store played on the virtual clock.

use std::collections::VecDeque;
use std::rc::Rc;

use muster::internal::base::{Counter, Gauges, Time};
use muster::internal::engine::{Arrival, Engine, Placement, ShardIo};
use muster::internal::journal::{Commit, PendingResponse, StoreRecord};
use muster::internal::media::{Packets, Socket};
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
    engines: Vec<Engine>,
    /// The seed and the stored records survive a crash.
    seed: Option<[u8; 32]>,
    stored: Vec<StoreRecord>,
    pub disk_failure_ends: Time,
}

impl System {
    pub fn new(index: usize) -> System {
        let (shards, stored) = (Vec::new(), Vec::new());
        System { index, generation: 0, shards, seed: None, stored, disk_failure_ends: Time::ZERO, engines: Vec::new() }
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
            self.engines.push(Engine::new(settings.clone(), placement).with_entropy(entropy));
            self.shards.push(Shard {
                queue: VecDeque::new(),
                next_turn: None,
                stall_ends: Time::ZERO,
                last_write_ends: Time::ZERO,
            });
        }
        self.stored.sort_by_key(|record| matches!(record, StoreRecord::Call(_)));
        for record in self.stored.iter().filter(|record| record.is_live_at(net.now)) {
            record.shards(count).for_each(|shard| self.engines[shard].apply(net.now, record, false));
            oracle.applied(net, self.index, record);
        }
        (0..count).for_each(|shard| self.wake(net, shard, net.now));
    }

    /// Loses all but what is stored.
    pub fn crash(&mut self, net: &mut Network, oracle: &mut Oracle) {
        self.add_counters(net);
        self.shards.clear();
        self.engines.clear();
        self.generation += 1;
        oracle.crashed(self.index);
    }

    pub fn reload(&mut self, net: &mut Network) {
        let settings = net.plan.settings(self.index, self.shards.len());
        self.engines.iter_mut().for_each(|engine| engine.reconfigure(net.now, settings.clone()));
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

    /// Lets the shard's scheduler take a turn, unless the shard has stalled.
    pub fn turn(&mut self, net: &mut Network, oracle: &mut Oracle, shard: usize) {
        let now = net.now;
        if self.shards.get(shard).is_none_or(|shard| shard.next_turn != Some(now)) {
            return;
        }
        let mut deadline = Some(now);
        if self.shards[shard].stall_ends <= now {
            let mut engines = std::mem::take(&mut self.engines);
            deadline = engines[shard].turn(&mut SimulatedIo { system: self, net, oracle, shard });
            self.engines = engines;
        }
        self.shards[shard].next_turn = None;
        if let Some(at) = if self.shards[shard].queue.is_empty() { deadline } else { Some(now) } {
            self.wake(net, shard, at);
        }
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
        self.engines.iter().for_each(|engine| total += engine.gauges());
        total
    }

    pub fn add_counters(&mut self, net: &mut Network) {
        for counters in self.engines.iter_mut().map(Engine::counters) {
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

/// One shard's input and output during its turn. The oracle sees all of both.
struct SimulatedIo<'a> {
    system: &'a mut System,
    net: &'a mut Network,
    oracle: &'a mut Oracle,
    shard: usize,
}

impl SimulatedIo<'_> {
    fn take(&mut self, engine: &mut Engine, input: Input) {
        let SimulatedIo { system, net, oracle, shard } = self;
        let now = net.now;
        match input {
            Input::Sip(message, arrival) => match engine.receive(now, message.text.as_bytes(), arrival) {
                Some(over) => system.enqueue(net, over.shard, Input::Sip(message, over.arrival)),
                None => oracle.received(net, system.index, &message),
            },
            Input::Media(packet, bytes) => {
                let socket = Socket((packet.to.port() - FIRST_MEDIA_PORT) % MEDIA_PORTS_A_SHARD);
                engine.receive_media(now, socket, packet.from, &bytes);
                oracle.received_media(net, system.index, &packet, &bytes);
            }
            Input::Undeliverable(message) => match engine.undeliverable(now, message.text.as_bytes()) {
                Some(owner) => system.enqueue(net, owner, Input::Undeliverable(message)),
                None => oracle.bounced(system.index, &message),
            },
            Input::StoreRecord(record) => {
                engine.apply(now, &record, true);
                if record.shards(system.shards.len()).next() == Some(*shard) {
                    oracle.applied(net, system.index, &record);
                }
            }
            Input::PendingResponse(response, stored) => engine.committed(now, &response, stored),
        }
    }
}

impl ShardIo for SimulatedIo<'_> {
    fn now(&self) -> Time {
        self.net.now
    }

    /// One input a turn, so that the oracle can tell what each has caused.
    fn read(&mut self, engine: &mut Engine) -> bool {
        self.oracle.step_ended();
        if let Some(input) = self.system.shards[self.shard].queue.pop_front() {
            self.take(engine, input);
        }
        !self.system.shards[self.shard].queue.is_empty()
    }

    fn deliver(&mut self, engine: &mut Engine, bytes: &[u8], arrival: Arrival) {
        self.take(engine, Input::Sip(Message::read(String::from_utf8(bytes.to_vec()).unwrap()), arrival));
    }

    fn send(&mut self, engine: &mut Engine, messages: &Outbox) {
        let SimulatedIo { system, net, oracle, shard } = self;
        let own = system_addr(system.index);
        for (flow, bytes) in messages.iter() {
            let message = Message::read(String::from_utf8(bytes.to_vec()).unwrap());
            let to = if flow.transport == Transport::Internal { own } else { flow.remote };
            let packet = Packet { from: own, to, payload: Payload::Sip(message.clone(), flow.transport) };
            checked(net, &packet, |net| oracle.sent(net, system.index, to, &message));
            match (flow.transport, Party::at(to)) {
                (Transport::Internal, _) => net.trace.push(Entry::Arrived(net.now, packet)),
                // A TCP send fails across a partition, and always to a radio, since radios listen only on UDP.
                (Transport::Tcp, party) if net.is_partitioned() || matches!(party, Party::User(_)) => {
                    net.trace.push(Entry::Lost(net.now, packet));
                    system.enqueue(net, *shard, Input::Undeliverable(message));
                }
                _ => net.send(packet),
            }
        }
        let last_write_ends = &mut system.shards[*shard].last_write_ends;
        for commit in engine.take_commits() {
            *last_write_ends = (net.now + net.rng.millis(1..30)).max(*last_write_ends);
            let written = Event::Written { system: system.index, generation: system.generation, shard: *shard, commit };
            net.schedule(*last_write_ends, written);
        }
    }

    fn send_media(&mut self, packets: &mut Packets) -> u64 {
        let SimulatedIo { system, net, oracle, shard } = self;
        let first_port = FIRST_MEDIA_PORT + *shard as u16 * MEDIA_PORTS_A_SHARD;
        for (socket, to, bytes) in packets.iter() {
            let (from, bytes) = (system_addr(system.index).with_port(first_port + socket.0), Rc::<[u8]>::from(bytes));
            let packet = Packet { from, to, payload: Payload::Media(bytes.clone()) };
            checked(net, &packet, |net| oracle.sent_media(net, system.index, &packet, &bytes));
            net.send(packet);
        }
        0
    }
}
