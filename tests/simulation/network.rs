//! The virtual clock, the queue of events, and a network that loses, duplicates, delays and reorders datagrams.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use muster::internal::base::{Addr, Time};
use muster::internal::journal::Commit;
use muster::internal::sip::Transport;

use crate::message::Message;
use crate::plan::{Party, Plan};
use crate::radio;
use crate::rng::Rng;
use crate::trace::{Entry, Tally};

const LATENCY: Duration = Duration::from_millis(5);

#[derive(Clone)]
pub enum Payload {
    Sip(Rc<Message>, Transport),
    Media(Rc<[u8]>),
}

#[derive(Clone)]
pub struct Packet {
    pub from: Addr,
    pub to: Addr,
    pub payload: Payload,
}

/// `generation` counts a party's restarts, so that an event from before a restart is ignored after it.
pub enum Event {
    Arrival(Packet),
    Turn { system: usize, shard: usize },
    Written { system: usize, generation: u32, shard: usize, commit: Commit },
    Radio { user: usize, generation: u32, action: radio::Action },
    Start(Party),
    Incident,
}

pub struct Network {
    pub now: Time,
    pub rng: Rng,
    pub plan: Plan,
    pub trace: Vec<Entry>,
    pub tally: Tally,
    /// How many more calls the radios may place.
    pub calls_left: u64,
    pub last_media_port: u16,
    /// Until then, nothing passes between the systems.
    pub partition_ends: Time,
    events: BTreeMap<(Time, u64), Event>,
    scheduled: u64,
}

impl Network {
    pub fn new(seed: u64, calls: u64) -> Network {
        let mut rng = Rng::new(seed);
        Network {
            now: Time::ZERO,
            plan: Plan::draw(&mut rng),
            rng,
            trace: Vec::new(),
            tally: Tally::default(),
            calls_left: calls,
            last_media_port: 10_000,
            partition_ends: Time::ZERO,
            events: BTreeMap::new(),
            scheduled: 0,
        }
    }

    /// Events for one moment keep their order.
    pub fn schedule(&mut self, at: Time, event: Event) {
        self.scheduled += 1;
        self.events.insert((at.max(self.now), self.scheduled), event);
    }

    pub fn schedule_within(&mut self, millis: std::ops::Range<u64>, event: Event) {
        let at = self.now + self.rng.millis(millis);
        self.schedule(at, event);
    }

    pub fn next_event(&mut self) -> Option<Event> {
        let ((at, _), event) = self.events.pop_first()?;
        self.now = at;
        Some(event)
    }

    pub fn is_partitioned(&self) -> bool {
        self.now < self.partition_ends
    }

    pub fn send(&mut self, packet: Packet) {
        if matches!(packet.payload, Payload::Sip(_, Transport::Tcp)) {
            return self.schedule(self.now + LATENCY, Event::Arrival(packet));
        }
        let is_cut = self.is_partitioned()
            && [packet.from, packet.to].map(Party::at).iter().all(|end| matches!(end, Party::System(_)));
        if is_cut || self.rng.percent(self.plan.faults.loss) {
            self.tally.count("datagrams lost");
            return self.trace.push(Entry::Lost(self.now, packet));
        }
        if self.rng.percent(self.plan.faults.duplication) {
            self.tally.count("datagrams duplicated");
            self.schedule_within(5..700, Event::Arrival(packet.clone()));
        }
        if self.rng.percent(self.plan.faults.delay) {
            self.tally.count("datagrams delayed");
            let longest = self.rng.pick(&[20, 200, 2000]);
            self.schedule_within(5..longest, Event::Arrival(packet));
        } else {
            self.schedule(self.now + LATENCY, Event::Arrival(packet));
        }
    }

    pub fn note(&mut self, party: Party, what: &'static str) {
        self.tally.count(what);
        self.trace.push(Entry::Note(self.now, party, what));
    }
}
