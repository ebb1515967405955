//! Saving calls, resuming them, and leaving them to another node.

use std::time::Duration;

use super::{Engine, Mcptt, SlotSet};
use crate::base::{Counter, Slot, Time};
use crate::journal::{Checkpoint, CheckpointKey, StoreRecord};
use crate::role;

/// Checkpoints made before the shard looks at its sockets again.
const SLICE: usize = 128;

impl Engine {
    pub(super) fn save_due(&mut self) {
        let due: Vec<_> = std::iter::from_fn(|| self.cx.checkpoints.pop_due(self.cx.sip.now)).take(SLICE).collect();
        self.save(&due);
    }

    /// Saves every changed call at once, without waiting for the checkpoint interval.
    pub fn checkpoint_now(&mut self, now: Time) {
        self.cx.now = now;
        self.cx.checkpoints.all_changed().chunks(SLICE).for_each(|subjects| self.save(subjects));
    }

    fn save(&mut self, subjects: &[CheckpointKey]) {
        let Some(Mcptt { controlling, participating }) = &self.mcptt else { return };
        let checkpoints = subjects.iter().filter_map(|&subject| {
            let is_session = subject.token.role == role::CONTROLLING;
            let state = if is_session { controlling.save(subject) } else { participating.save(subject) };
            self.cx.checkpoints.save(&self.cx.sip, subject, state)
        });
        let records: Vec<_> = checkpoints.map(StoreRecord::Call).collect();
        self.cx.counters.add(Counter::Checkpoints, records.len() as u64);
        self.cx.store(records);
    }

    /// Resumes a call. A checkpoint that another server or a later release wrote is left in the store to expire.
    pub(super) fn restore(&mut self, checkpoint: &Checkpoint) {
        let is_usable = checkpoint.expires > self.cx.now && checkpoint.is_of_this_format();
        let subject = checkpoint.subject(self.cx.issuer).filter(|_| is_usable);
        let Some((subject, mcptt)) = subject.zip(self.mcptt.as_mut()) else { return };
        self.scheduler.expect_timers();
        self.cx.checkpoints.loaded(self.cx.sip.now, subject);
        match subject.token.role {
            role::CONTROLLING => mcptt.controlling.restore(&mut self.cx, &mut self.media, subject.token, checkpoint),
            _ => mcptt.participating.restore(&mut self.cx, subject, checkpoint),
        }
    }

    /// Names each slot, perhaps more than once, that has a request under way which would fail if the slot moved now.
    pub fn busy_slots(&self, visit: &mut dyn FnMut(Slot)) {
        self.proxy.busy_slots(visit);
        if let Some(mcptt) = &self.mcptt {
            mcptt.controlling.busy_slots(visit);
            mcptt.participating.busy_slots(visit);
        }
    }

    /// Saves the calls of these slots to the store, and then forgets all their state, so that another node can load it.
    pub fn relinquish(&mut self, now: Time, leaves: &dyn Fn(Slot) -> bool) {
        self.cx.now = now;
        // With checkpoints off, this is the one time that calls are saved.
        let interval = self.cx.checkpoints.interval.replace(Duration::ZERO);
        if let Some(mcptt) = self.mcptt.as_mut().filter(|_| interval.is_none()) {
            mcptt.controlling.mark_changed(&mut self.cx, leaves);
            mcptt.participating.mark_changed(&mut self.cx, leaves);
        }
        self.checkpoint_now(now);
        self.cx.checkpoints.interval = interval;
        let kept: SlotSet = Slot::all().filter(|&slot| self.serves(slot) && !leaves(slot)).collect();
        self.proxy.relinquish(leaves);
        if let Some(mcptt) = &mut self.mcptt {
            mcptt.controlling.relinquish(&mut self.cx, &mut self.media, leaves);
            mcptt.participating.relinquish(&mut self.cx, leaves, &|slot| kept.contains(slot));
        }
        self.cx.checkpoints.relinquish(leaves);
    }
}
