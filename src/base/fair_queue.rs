//! A queue that no one slot can monopolise.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::Slot;

/// Items leave in order within a slot, and round robin between slots.
pub struct FairQueue<T> {
    by_slot: HashMap<Slot, VecDeque<T>>,
    /// The slots that have items, the next to be served first.
    order: VecDeque<Slot>,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        FairQueue { by_slot: HashMap::new(), order: VecDeque::new() }
    }
}

impl<T> FairQueue<T> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    #[inline]
    pub fn has(&self, slot: Slot) -> bool {
        !self.is_empty() && self.by_slot.contains_key(&slot)
    }

    pub fn push(&mut self, slot: Slot, item: T) {
        let items = self.by_slot.entry(slot).or_default();
        if items.is_empty() {
            self.order.push_back(slot);
        }
        items.push_back(item);
    }

    pub fn pop(&mut self) -> Option<T> {
        let slot = self.order.pop_front()?;
        let items = self.by_slot.get_mut(&slot)?;
        let item = items.pop_front();
        if items.is_empty() {
            self.by_slot.remove(&slot);
        } else {
            self.order.push_back(slot);
        }
        item
    }
}
