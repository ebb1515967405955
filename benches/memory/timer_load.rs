//! A steady number of live timers, in any structure that can hold them.

use std::hint::black_box;

use muster::internal::base::Time;
use muster::internal::timer::{TimerId, Wheel};

/// The range of the deadlines in microseconds: the 32 s of a SIP transaction.
const SPREAD: u64 = 32_000_000;

pub trait Timers: Default {
    type Id: Copy;
    fn start(&mut self, deadline: Time) -> Self::Id;
    fn stop(&mut self, id: Self::Id);
    /// Fires the earliest timer, and returns when that was.
    fn fire(&mut self) -> Time;
}

impl Timers for Wheel<u32> {
    type Id = TimerId;

    fn start(&mut self, deadline: Time) -> TimerId {
        Wheel::start(self, deadline, 0)
    }

    fn stop(&mut self, id: TimerId) {
        Wheel::stop(self, id).unwrap();
    }

    fn fire(&mut self) -> Time {
        loop {
            let now = self.next_deadline().unwrap();
            if self.pop(now).is_some() {
                return now;
            }
        }
    }
}

pub struct Load<T: Timers> {
    timers: T,
    ids: Vec<T::Id>,
    random: u64,
}

impl<T: Timers> Load<T> {
    pub fn new(live: usize) -> Load<T> {
        let mut load = Load { timers: T::default(), ids: Vec::new(), random: 1 };
        load.ids = (0..live).map(|_| load.start_after(Time::ZERO)).collect();
        load
    }

    fn below(&mut self, limit: u64) -> u64 {
        self.random = self.random.wrapping_mul(0xd134_2543_de82_ef95).wrapping_add(1);
        ((self.random >> 32) * limit) >> 32
    }

    fn start_after(&mut self, now: Time) -> T::Id {
        let deadline = Time::from_micros(now.as_micros() + self.below(SPREAD));
        self.timers.start(deadline)
    }

    /// Stops a timer just after starting it. It is still in the cache, so this shows the algorithm's own cost.
    pub fn start_and_stop(&mut self) {
        let id = self.start_after(Time::ZERO);
        self.timers.stop(black_box(id));
    }

    /// Stops a random timer and starts another. Among a million timers, this is mostly cache misses.
    pub fn stop_any_and_start(&mut self) {
        let index = self.below(self.ids.len() as u64) as usize;
        self.timers.stop(self.ids[index]);
        self.ids[index] = self.start_after(Time::ZERO);
    }

    pub fn fire_and_start(&mut self) {
        let now = self.timers.fire();
        self.start_after(now);
    }
}
