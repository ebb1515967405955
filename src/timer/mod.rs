//! A hierarchical timer wheel with a 1 ms tick.
//!
//! Level `n` has 64 buckets of 64ⁿ ticks. A timer sits at the level of the highest base-64 digit in which its tick
//! differs from the current one, and moves down when the wheel reaches its bucket. Buckets are circular lists threaded
//! through one vector, so start and stop are O(1) and allocate nothing once the vector has grown. Each level has a
//! bitmap of its occupied buckets, so the next one is found without a scan.

use std::num::NonZeroU32;

use crate::base::Time;

const DIGIT_BITS: u32 = 6;
const BUCKETS: usize = 1 << DIGIT_BITS;
/// Enough levels for every tick that a [`Time`] can hold.
const LEVELS: usize = 10;
const NONE: u32 = u32::MAX;

/// A handle to a started timer. Using it after the timer has fired or been stopped does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimerId {
    index: u32,
    generation: NonZeroU32,
}

struct Node<T> {
    tick: u64,
    previous: u32,
    next: u32,
    generation: NonZeroU32,
    bucket: u16,
    /// `None` while the node is on the free list.
    value: Option<T>,
}

pub struct Wheel<T> {
    nodes: Vec<Node<T>>,
    free: u32,
    heads: Box<[u32; LEVELS * BUCKETS]>,
    occupied: [u64; LEVELS],
    occupied_levels: u16,
    /// Every timer before this tick has fired.
    current: u64,
    len: usize,
}

impl<T> Default for Wheel<T> {
    fn default() -> Self {
        Wheel {
            nodes: Vec::new(),
            free: NONE,
            heads: Box::new([NONE; LEVELS * BUCKETS]),
            occupied: [0; LEVELS],
            occupied_levels: 0,
            current: 0,
            len: 0,
        }
    }
}

impl<T> Wheel<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Starts a timer that fires at the first tick at or after `deadline`.
    #[inline]
    pub fn start(&mut self, deadline: Time, value: T) -> TimerId {
        let tick = deadline.as_micros().div_ceil(1000).max(self.current);
        let index = match self.nodes.get_mut(self.free as usize) {
            Some(node) => {
                node.tick = tick;
                node.value = Some(value);
                std::mem::replace(&mut self.free, node.next)
            }
            None => {
                let (generation, value) = (NonZeroU32::MIN, Some(value));
                self.nodes.push(Node { tick, previous: NONE, next: NONE, generation, bucket: 0, value });
                (self.nodes.len() - 1) as u32
            }
        };
        self.link(index, tick);
        self.len += 1;
        TimerId { index, generation: self.nodes[index as usize].generation }
    }

    /// Stops a timer and returns its value, if it was still running.
    #[inline]
    pub fn stop(&mut self, id: TimerId) -> Option<T> {
        let node = self.nodes.get(id.index as usize)?;
        if node.generation != id.generation {
            return None;
        }
        self.remove(id.index)
    }

    /// Stops the timer in `held`, if there is one, and empties it.
    #[inline]
    pub fn clear(&mut self, held: &mut Option<TimerId>) {
        if let Some(id) = held.take() {
            self.stop(id);
        }
    }

    /// Replaces the timer in `held`, if there is one, with a new one.
    #[inline]
    pub fn restart(&mut self, held: &mut Option<TimerId>, deadline: Time, value: T) {
        self.clear(held);
        *held = Some(self.start(deadline, value));
    }

    /// Stops every timer that is not wanted. This is the only operation that visits all timers.
    pub fn retain(&mut self, mut is_wanted: impl FnMut(&T) -> bool) {
        for index in 0..self.nodes.len() {
            if self.nodes[index].value.as_ref().is_some_and(|value| !is_wanted(value)) {
                self.remove(index as u32);
            }
        }
    }

    /// When a running timer will fire.
    pub fn deadline(&self, id: TimerId) -> Option<Time> {
        let node = self.nodes.get(id.index as usize)?;
        (node.generation == id.generation).then(|| Time::from_millis(node.tick))
    }

    /// When [`Wheel::pop`] should next be called. No timer is due earlier, but the call may only move timers down a
    /// level.
    #[inline]
    pub fn next_deadline(&self) -> Option<Time> {
        self.next_bucket().map(|(_, tick)| Time::from_millis(tick))
    }

    /// Takes one timer that is due at `now`, the earliest first.
    #[inline]
    pub fn pop(&mut self, now: Time) -> Option<T> {
        let now = now.as_millis();
        loop {
            let Some((bucket, tick)) = self.next_bucket().filter(|&(_, tick)| tick <= now) else {
                self.current = self.current.max(now);
                return None;
            };
            self.current = tick;
            if bucket < BUCKETS {
                return self.remove(self.heads[bucket]);
            }
            self.cascade(bucket);
        }
    }

    /// The earliest bucket that holds a timer, and the tick at which it begins.
    #[inline]
    fn next_bucket(&self) -> Option<(usize, u64)> {
        let level = self.occupied_levels.trailing_zeros();
        let digit = self.occupied.get(level as usize)?.trailing_zeros();
        let shift = level * DIGIT_BITS;
        let above = self.current >> (shift + DIGIT_BITS) << (shift + DIGIT_BITS);
        Some((level as usize * BUCKETS + digit as usize, above | u64::from(digit) << shift))
    }

    fn cascade(&mut self, bucket: usize) {
        let first = self.heads[bucket];
        self.vacate(bucket);
        let mut index = first;
        loop {
            let Node { next, tick, .. } = self.nodes[index as usize];
            self.link(index, tick);
            if next == first {
                return;
            }
            index = next;
        }
    }

    /// Appends a node to the bucket for `tick`.
    #[inline]
    fn link(&mut self, index: u32, tick: u64) {
        let level = ((tick ^ self.current) | 1).ilog2() / DIGIT_BITS;
        let digit = (tick >> (level * DIGIT_BITS)) as usize % BUCKETS;
        let bucket = level as usize * BUCKETS + digit;
        let head = self.heads[bucket];
        let (previous, next) = match self.nodes.get_mut(head as usize) {
            Some(first) => {
                let last = std::mem::replace(&mut first.previous, index);
                self.nodes[last as usize].next = index;
                (last, head)
            }
            None => {
                self.heads[bucket] = index;
                self.occupied[level as usize] |= 1 << digit;
                self.occupied_levels |= 1 << level;
                (index, index)
            }
        };
        let node = &mut self.nodes[index as usize];
        (node.previous, node.next, node.bucket) = (previous, next, bucket as u16);
    }

    #[inline]
    fn remove(&mut self, index: u32) -> Option<T> {
        let node = &mut self.nodes[index as usize];
        let value = node.value.take()?;
        let (previous, next, bucket) = (node.previous, node.next, usize::from(node.bucket));
        node.generation = node.generation.checked_add(1).unwrap_or(NonZeroU32::MIN);
        node.next = std::mem::replace(&mut self.free, index);
        self.len -= 1;
        if next == index {
            self.vacate(bucket);
        } else {
            self.nodes[previous as usize].next = next;
            self.nodes[next as usize].previous = previous;
            if self.heads[bucket] == index {
                self.heads[bucket] = next;
            }
        }
        Some(value)
    }

    fn vacate(&mut self, bucket: usize) {
        let level = bucket / BUCKETS;
        self.heads[bucket] = NONE;
        self.occupied[level] &= !(1 << (bucket % BUCKETS));
        if self.occupied[level] == 0 {
            self.occupied_levels &= !(1 << level);
        }
    }
}
