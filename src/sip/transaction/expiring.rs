//! Compact storage for finished transactions.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use crate::base::{PrehashedMap, Time};

/// Entries expire in batches this far apart, so one may outlive its deadline by this much.
const BATCH: Duration = Duration::from_millis(250);

/// A map whose entries all have the same lifetime, so they expire in insertion order and need no timer each.
pub struct ExpiringMap<V> {
    entries: PrehashedMap<V>,
    order: VecDeque<u64>,
    /// When each run of `order` expires, and its length.
    batches: VecDeque<(Time, u32)>,
}

impl<V> Default for ExpiringMap<V> {
    fn default() -> Self {
        ExpiringMap { entries: PrehashedMap::default(), order: VecDeque::new(), batches: VecDeque::new() }
    }
}

impl<V> ExpiringMap<V> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub fn get(&self, id: u64) -> Option<&V> {
        self.entries.get(&id)
    }

    /// A known key gets the new value, but keeps its deadline.
    #[inline]
    pub fn insert(&mut self, id: u64, value: V, until: Time) {
        if self.entries.insert(id, value).is_some() {
            return;
        }
        self.order.push_back(id);
        match self.batches.back_mut() {
            Some((expires, length)) if *expires >= until => *length += 1,
            _ => self.batches.push_back((until + BATCH, 1)),
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.batches.front().map(|&(expires, _)| expires)
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(&(_, length)) = self.batches.front().filter(|(expires, _)| *expires <= now) {
            self.batches.pop_front();
            for id in self.order.drain(..length as usize) {
                self.entries.remove(&id);
            }
            if self.order.is_empty() {
                *self = ExpiringMap::default();
            }
        }
    }
}

/// Shares one allocation among recent equal values, such as the tombstones of transactions with one peer.
pub struct Interner<T> {
    recent: [Option<Rc<T>>; 8],
    next: usize,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Interner { recent: Default::default(), next: 0 }
    }
}

impl<T> Interner<T> {
    #[inline]
    pub fn find(&self, is_equal: impl Fn(&T) -> bool) -> Option<Rc<T>> {
        self.recent.iter().flatten().find(|known| is_equal(known)).cloned()
    }

    pub fn add(&mut self, value: T) -> Rc<T> {
        self.next = (self.next + 1) % self.recent.len();
        self.recent[self.next].insert(Rc::new(value)).clone()
    }
}
