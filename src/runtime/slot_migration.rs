//! How a shard takes slots and gives them up.

use std::sync::Arc;

use super::Shard;
use super::node_link::ClusterMap;
use crate::base::Slot;
use crate::engine::SlotSet;
use crate::journal::StoreRecord;

impl Shard {
    /// Takes a new map, with the stored records of the slots that it adds. No message or timer comes between the two.
    pub fn adopt(&mut self, map: &Arc<ClusterMap>, records: &[StoreRecord]) {
        self.engine.learn_aliases(&map.aliases);
        self.engine.hold(map.held.clone());
        self.io.dispatcher.set_map(map.clone());
        self.restore(records);
    }

    /// The slots that would lose a transaction or a call in set-up if they moved now.
    pub fn busy_slots(&self) -> SlotSet {
        let mut busy = SlotSet::default();
        self.engine.busy_slots(&mut |slot| busy.insert(slot));
        busy
    }

    /// Saves and forgets up to `most` of this shard's slots among `offered`, and returns them. The caller must flush the
    /// store before another node takes them.
    pub fn give_up(&mut self, offered: &SlotSet, most: usize) -> SlotSet {
        let slots: SlotSet = offered.iter().filter(|&slot| self.engine.serves(slot)).take(most).collect();
        if !slots.is_empty() {
            self.relinquish(&slots);
            let now = self.now();
            self.io.submit_commits(&mut self.engine, now);
        }
        slots
    }

    /// Drops all state, and all that was about to be sent or stored, after other nodes have taken this one's slots.
    pub fn abandon_slots(&mut self) {
        self.engine.discard_output();
        self.relinquish(&SlotSet::all());
        self.engine.discard_media();
        self.engine.take_commits();
    }

    fn relinquish(&mut self, slots: &SlotSet) {
        self.engine.relinquish(self.now(), &|slot| slots.contains(slot));
        let kept = Slot::all().filter(|&slot| self.engine.node_holds(slot) && !slots.contains(slot)).collect();
        self.engine.hold(kept);
    }
}
