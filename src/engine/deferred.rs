//! Fairness between sessions that share one receive queue.
//!
//! A large group's members answer, or hang up, by the thousand. Once a slot has had its share of a backlog, its
//! further messages are set aside here, so that the messages behind them are read at once. Those set aside are served
//! as background work, in order within a slot and round robin between slots.

use super::Arrival;
use crate::base::{FairQueue, Slot};

/// The messages that one slot may have served at once, within one round.
const SHARE: u8 = 32;
/// A round ends when the input is drained, or else after this many turns.
const TURNS_A_ROUND: u8 = 8;
/// Messages served in one turn: while more input is waiting, and otherwise.
const BUSY_SLICE: usize = 8;
const SLICE: usize = 16;
/// Beyond this many bytes, messages are served as fast as they are set aside.
const MAX_BYTES: usize = 16 << 20;

pub struct Deferred {
    queue: FairQueue<(Box<[u8]>, Arrival)>,
    bytes: usize,
    /// How many were set aside since the last slice.
    added: usize,
    /// For each slot: the round in which it was last served, and how often in that round.
    served: Box<[(u8, u8); Slot::COUNT]>,
    round: u8,
    turns: u8,
}

impl Default for Deferred {
    fn default() -> Deferred {
        let served = Box::new([(0, 0); Slot::COUNT]);
        Deferred { queue: FairQueue::default(), bytes: 0, added: 0, served, round: 0, turns: 0 }
    }
}

impl Deferred {
    /// Sets a message aside if its slot has had its share. Returns whether it did.
    #[inline]
    pub fn defers(&mut self, slot: Slot, bytes: &[u8], arrival: &Arrival) -> bool {
        if arrival.was_deferred {
            return false;
        }
        let (round, count) = &mut self.served[slot.index()];
        *count = if std::mem::replace(round, self.round) == self.round { count.saturating_add(1) } else { 1 };
        let is_deferred = *count > SHARE || self.queue.has(slot);
        if is_deferred {
            self.queue.push(slot, (bytes.into(), *arrival));
            (self.bytes, self.added) = (self.bytes + bytes.len(), self.added + 1);
        }
        is_deferred
    }

    pub fn end_turn(&mut self, is_input_waiting: bool) {
        self.turns += 1;
        if !is_input_waiting || self.turns == TURNS_A_ROUND {
            (self.round, self.turns) = (self.round.wrapping_add(1), 0);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// How many messages to serve in this turn.
    pub fn slice(&mut self, is_input_waiting: bool) -> usize {
        let added = std::mem::take(&mut self.added);
        (if is_input_waiting { BUSY_SLICE } else { SLICE }) + if self.bytes > MAX_BYTES { added } else { 0 }
    }

    pub fn pop(&mut self) -> Option<(Box<[u8]>, Arrival)> {
        self.queue.pop().inspect(|(bytes, _)| self.bytes -= bytes.len())
    }
}
