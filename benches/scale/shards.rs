//! Two shards against one, with all traffic from one peer. As with one TCP connection, the first shard reads
//! everything, and hands over what is not its own through the server's queues.
//!
//! A third series is the most that this machine allows: two threads, each given only its own messages. That is what the
//! kernel's steering does for a trusted peer's proxied calls by UDP.
//!
//! An engine is deterministic. So the peers' messages are recorded once, and then played to new engines at full speed.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use mio::{Events, Poll};
use muster::internal::base::{Counter, Time};
use muster::internal::engine::{Arrival, Engine, EngineSettings, RECEIVE_BATCH, ShardIo};
use muster::internal::media::Packets;
use muster::internal::runtime::{Inbox, ShardMessage, ShardSender};
use muster::internal::sip::Outbox;

use crate::common::sample;
use crate::rig::{self, Rig};

struct Recording {
    settings: Arc<EngineSettings>,
    inputs: Vec<(String, Arrival)>,
    sent: u64,
}

pub fn run() {
    let group_call: fn(&mut Rig) = |rig| {
        let answer = rig.start_group_call();
        rig.end_group_call(&answer);
    };
    for (kind, call, full) in [("proxied", Rig::proxied_call as fn(&mut Rig), 40_000), ("group", group_call, 10_000)] {
        let calls = if sample::is_full() { full } else { 200 };
        let [one, two] = [1, 2].map(|shards| Recording::of(shards, calls, call));
        let series = [("one shard", &one, false), ("two shards", &two, false), ("two shards, steered", &two, true)];
        for _ in 0..sample::rounds().unwrap_or(5) {
            for (name, recording, is_steered) in series {
                let microseconds = recording.play(is_steered).as_secs_f64() * 1e6 / f64::from(calls);
                sample::print(&format!("us a {kind} call"), name, microseconds);
            }
        }
    }
}

fn sent_by<'a>(engines: impl IntoIterator<Item = &'a mut Engine>) -> u64 {
    engines.into_iter().map(|engine| engine.counters()[Counter::MessagesSent]).sum()
}

impl Recording {
    fn of(shards: usize, calls: u32, call: fn(&mut Rig)) -> Recording {
        let mut rig = Rig::new(shards);
        rig.inputs = Some(Vec::new());
        (0..calls).for_each(|_| call(&mut rig));
        let sent = sent_by(rig.engines());
        Recording { settings: rig.engine.settings().clone(), inputs: rig.inputs.unwrap(), sent }
    }

    /// What each shard reads. A steered message gets a visit, so that its owner does not peek at it first.
    fn inputs_by_shard(&self, is_steered: bool) -> Vec<Vec<(&[u8], Arrival)>> {
        let mut inputs = vec![Vec::new(); self.settings.shards];
        let mut probe = rig::engine(&self.settings, 0);
        for (message, arrival) in &self.inputs {
            let (bytes, arrival) = (message.as_bytes(), *arrival);
            let parsed = Arrival { visits: 1, ..arrival };
            let mut owner = || probe.receive(arrival.at, bytes, parsed).map_or(0, |to| to.shard);
            inputs[if is_steered { owner() } else { 0 }].push((bytes, if is_steered { parsed } else { arrival }));
        }
        inputs
    }

    fn play(&self, is_steered: bool) -> Duration {
        let mut polls: Vec<_> = (0..self.settings.shards).map(|_| Poll::new().unwrap()).collect();
        let inboxes: Arc<[Inbox]> = polls.iter().map(|poll| Inbox::new(poll).unwrap()).collect();
        let (inputs, all_ready) = (self.inputs_by_shard(is_steered), Barrier::new(polls.len()));
        let unhandled = AtomicUsize::new(self.inputs.len());
        let run = |shard: usize, poll: &mut Poll| {
            let (mut engine, mut events) = (rig::engine(&self.settings, shard), Events::with_capacity(1));
            let (inbox, sender) = (&inboxes[shard], ShardSender::new(inboxes.clone()));
            let mut io = Player { now: Time::ZERO, input: &inputs[shard], inbox, sender, handled: 0 };
            all_ready.wait();
            let start = Instant::now();
            while unhandled.load(Ordering::SeqCst) > 0 {
                let is_due = engine.turn(&mut io).is_some_and(|deadline| deadline <= io.now);
                drop((engine.take_commits(), engine.take_reports()));
                if is_due || io.sender.is_backed_up() {
                    continue;
                }
                let handled = std::mem::take(&mut io.handled);
                if unhandled.fetch_sub(handled, Ordering::SeqCst) == handled {
                    // An empty task wakes each shard, so that it sees that the input has ended.
                    inboxes.iter().for_each(|inbox| inbox.post(Box::new(|_| ())));
                } else if inbox.may_sleep() {
                    poll.poll(&mut events, None).unwrap();
                }
                inbox.awake();
            }
            (start.elapsed(), sent_by([&mut engine]))
        };
        let (times, sent): (Vec<_>, Vec<_>) = std::thread::scope(|scope| {
            let spawn = |(shard, poll)| scope.spawn(move || run(shard, poll));
            let threads: Vec<_> = polls.iter_mut().enumerate().map(spawn).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).unzip()
        });
        assert_eq!(sent.iter().sum::<u64>(), self.sent, "the calls went another way than when they were recorded");
        times.into_iter().max().unwrap()
    }
}

/// Plays a shard's part of a recording, and drops its output.
struct Player<'a> {
    now: Time,
    input: &'a [(&'a [u8], Arrival)],
    inbox: &'a Inbox,
    sender: ShardSender,
    /// Messages that have reached their owner here.
    handled: usize,
}

impl ShardIo for Player<'_> {
    fn now(&self) -> Time {
        self.now
    }

    fn read(&mut self, engine: &mut Engine) -> bool {
        // As a connection is, the input is left unread while the other shard's inbox is full.
        let count = if self.sender.is_backed_up() { 0 } else { self.input.len().min(RECEIVE_BATCH) };
        for &(bytes, arrival) in self.input.split_off(..count).unwrap() {
            self.deliver(engine, bytes, arrival);
        }
        for (message, bytes) in self.inbox.pop().iter().flat_map(|batch| batch.iter()) {
            let ShardMessage::Received(arrival) = message else { unreachable!("nothing else is sent") };
            self.deliver(engine, bytes, arrival);
        }
        self.sender.flush();
        !self.input.is_empty() || self.inbox.has_messages()
    }

    fn deliver(&mut self, engine: &mut Engine, bytes: &[u8], arrival: Arrival) {
        self.now = self.now.max(arrival.at);
        match engine.receive(self.now, bytes, Arrival { at: self.now, ..arrival }) {
            Some(to) => assert!(self.sender.send(to.shard, ShardMessage::Received(to.arrival), bytes)),
            None => self.handled += usize::from(!arrival.was_deferred),
        }
    }

    fn send(&mut self, _: &mut Engine, _: &Outbox) {}

    fn send_media(&mut self, _: &mut Packets) -> u64 {
        0
    }
}
