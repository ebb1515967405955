//! Two shards against one, with all traffic from one peer: the first reads everything, and hands over what is not its
//! own through the server's queues.
//!
//! An engine is deterministic. So the peers' messages are recorded once, and then played to new engines at full speed.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use mio::{Events, Poll};
use muster::internal::base::{Counter, Time};
use muster::internal::engine::{Arrival, Engine, EngineSettings};
use muster::internal::runtime::{Inbox, ShardMessage, ShardSender};
use muster::internal::sip::Outbox;

use crate::common::sample;
use crate::rig::{self, Rig};

/// How many datagrams, and messages from other shards, the server's loop takes in one turn.
const RECEIVE_BATCH: usize = 32;
const INBOX_BATCH: usize = 128;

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
        let recordings = [1, 2].map(|shards| Recording::of(shards, calls, call));
        for _ in 0..sample::rounds().unwrap_or(5) {
            for (name, recording) in ["one shard", "two shards"].into_iter().zip(&recordings) {
                let microseconds = recording.play().as_secs_f64() * 1e6 / f64::from(calls);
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

    fn play(&self) -> Duration {
        let mut polls: Vec<_> = (0..self.settings.shards).map(|_| Poll::new().unwrap()).collect();
        let inboxes: Arc<[Inbox]> = polls.iter().map(|poll| Inbox::new(poll, true).unwrap()).collect();
        let (is_read, all_ready) = (AtomicBool::new(false), Barrier::new(polls.len()));
        let run = |shard: usize, poll: &mut Poll| {
            let mut engine = rig::engine(&self.settings, shard);
            all_ready.wait();
            let start = Instant::now();
            if shard == 0 {
                self.read(&mut engine, ShardSender::new(inboxes.clone()));
                is_read.store(true, Ordering::SeqCst);
                // An empty task wakes each shard, so that it sees that the input has ended.
                inboxes.iter().for_each(|inbox| inbox.post(Box::new(|_| ())));
            } else {
                serve_inbox(&mut engine, poll, &inboxes[shard], &is_read);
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

    fn read(&self, engine: &mut Engine, mut sender: ShardSender) {
        let mut outbox = Outbox::default();
        for batch in self.inputs.chunks(RECEIVE_BATCH) {
            for (message, arrival) in batch {
                let Some(to) = engine.receive(arrival.at, message.as_bytes(), *arrival) else { continue };
                // Wait for room in the queue. A real server would drop the message, and the peer would retransmit it.
                while !sender.send(to.shard, ShardMessage::Received(message.as_bytes().into(), to.arrival)) {
                    sender.flush();
                    std::thread::yield_now();
                }
            }
            rig::end_turn(engine, batch[batch.len() - 1].1.at, &mut outbox);
            sender.flush();
        }
    }
}

fn serve_inbox(engine: &mut Engine, poll: &mut Poll, inbox: &Inbox, is_read: &AtomicBool) {
    let (mut outbox, mut events, mut now) = (Outbox::default(), Events::with_capacity(1), Time::ZERO);
    loop {
        if inbox.may_sleep() {
            if is_read.load(Ordering::SeqCst) && inbox.is_empty() {
                return;
            }
            poll.poll(&mut events, None).unwrap();
        }
        inbox.awake();
        for message in std::iter::from_fn(|| inbox.pop()).take(INBOX_BATCH) {
            let ShardMessage::Received(bytes, arrival) = message else { unreachable!("nothing else is posted") };
            now = arrival.at;
            assert!(engine.receive(now, &bytes, arrival).is_none());
        }
        inbox.pop_task();
        rig::end_turn(engine, now, &mut outbox);
    }
}
