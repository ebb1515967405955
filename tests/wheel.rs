//! The timer wheel, held against a sorted map.

use std::collections::BTreeMap;

use muster::internal::base::Time;
use muster::internal::timer::{TimerId, Wheel};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

/// Times are in microseconds.
#[derive(Clone, Debug)]
enum Step {
    Start(u64),
    StartOverdue(u64),
    /// Stops any timer ever started, which has often fired or been stopped already.
    Stop(Index),
    /// Lets time pass, and takes at most this many of the timers that are due.
    Advance(u64, usize),
    /// Sleeps as a shard does.
    WakeAtNextDeadline,
}

/// From a microsecond to two thousand years, and often at the edge of a level.
fn span() -> impl Strategy<Value = u64> {
    let up_to = |bits: u32| (0..bits, any::<u64>()).prop_map(|(bits, random): (u32, u64)| random % (2 << bits));
    let edge = (0..5u32, 0..3u64).prop_map(|(level, offset)| (64u64.pow(level) + offset - 1) * 1000);
    prop_oneof![12 => up_to(24), 1 => up_to(56), 4 => edge]
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        8 => span().prop_map(Step::Start),
        1 => span().prop_map(Step::StartOverdue),
        3 => any::<Index>().prop_map(Step::Stop),
        2 => span().prop_map(|span| Step::Advance(span, usize::MAX)),
        1 => (span(), 0..3usize).prop_map(|(span, most)| Step::Advance(span, most)),
        2 => Just(Step::WakeAtNextDeadline),
    ]
}

#[derive(Default)]
struct Pair {
    wheel: Wheel<usize>,
    /// The running timers, by the millisecond in which each is due and then by age, with their deadlines.
    model: BTreeMap<(u64, usize), u64>,
    started: Vec<(TimerId, u64)>,
    now: u64,
    /// The millisecond up to which timers have been taken. An overdue timer queues there.
    served: u64,
}

impl Pair {
    fn start(&mut self, deadline: u64) {
        let (number, due) = (self.started.len(), deadline.div_ceil(1000).max(self.served));
        self.started.push((self.wheel.start(Time::from_micros(deadline), number), due));
        self.model.insert((due, number), deadline);
    }

    fn stop(&mut self, number: usize) {
        let (id, due) = self.started[number];
        let was_running = self.model.remove(&(due, number)).is_some();
        assert_eq!(self.wheel.deadline(id), was_running.then_some(Time::from_millis(due)));
        assert_eq!(self.wheel.stop(id), was_running.then_some(number));
    }

    fn take_due(&mut self, most: usize) {
        for _ in 0..most {
            let expected = self.model.first_entry().filter(|first| first.key().0 <= self.now / 1000);
            let expected = expected.map(|first| first.remove_entry());
            assert_eq!(self.wheel.pop(Time::from_micros(self.now)), expected.map(|((_, number), _)| number));
            let Some(((due, _), deadline)) = expected else {
                self.served = self.now / 1000;
                assert!(
                    self.wheel.next_deadline().is_none_or(|next| next.as_micros() > self.now),
                    "a shard would spin"
                );
                return;
            };
            assert!(deadline <= self.now, "early");
            self.served = due;
        }
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Start(span) => self.start(self.now + span),
            Step::StartOverdue(span) => self.start(self.now.saturating_sub(span)),
            Step::Stop(_) if self.started.is_empty() => {}
            Step::Stop(index) => self.stop(index.index(self.started.len())),
            Step::Advance(span, most) => {
                self.now += span;
                self.take_due(most);
            }
            Step::WakeAtNextDeadline => {
                self.now = self.now.max(self.wheel.next_deadline().map_or(0, Time::as_micros));
                self.take_due(usize::MAX);
            }
        }
        assert_eq!(self.wheel.len(), self.model.len());
        match (self.wheel.next_deadline(), self.model.keys().next()) {
            (Some(next), Some(&(due, _))) => assert!(next <= Time::from_millis(due), "the next deadline is late"),
            (next, first) => assert_eq!((next, first), (None, None)),
        }
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(64), failure_persistence: None, ..Config::default() })]

    #[test]
    fn timers_fire_once_in_order_and_never_early(origin in span(), steps in prop::collection::vec(step(), 1..400)) {
        let mut pair = Pair { now: origin, ..Pair::default() };
        steps.into_iter().for_each(|step| pair.apply(step));
        // A timer costs at most one wake-up for each of the ten levels.
        (0..10 * pair.model.len()).for_each(|_| pair.apply(Step::WakeAtNextDeadline));
        prop_assert!(pair.wheel.is_empty());
    }
}

#[test]
fn the_farthest_deadline_is_held_and_does_not_fire() {
    let mut wheel = Wheel::default();
    let id = wheel.start(Time::from_micros(u64::MAX), ());
    assert_eq!(wheel.pop(Time::from_micros(u64::MAX - 1000)), None);
    assert_eq!(wheel.stop(id), Some(()));
}

#[test]
fn restarting_replaces_the_timer_that_was_held() {
    let (mut wheel, mut held) = (Wheel::default(), None);
    wheel.restart(&mut held, Time::from_millis(5), "first");
    wheel.restart(&mut held, Time::from_millis(9), "second");
    assert_eq!([8, 9, 10].map(|now| wheel.pop(Time::from_millis(now))), [None, Some("second"), None]);
}
