//! The engine's side of the store: commits go out, and stored records come back.

use super::Engine;
use crate::base::{Counter, Time};
use crate::journal::{Commit, PendingResponse, RecordCounts, StoreRecord};
use crate::role;

impl Engine {
    /// The caller must store each commit, give its records to [`Engine::apply`] on the shards that they concern, and
    /// then give its pending response to [`Engine::committed`] on this one.
    pub fn take_commits(&mut self) -> Vec<Commit> {
        std::mem::take(&mut self.cx.commits)
    }

    /// Makes room for records that are about to be loaded. A table that grows reads every key again, and in a large one
    /// each of those reads misses the cache.
    pub fn reserve(&mut self, counts: RecordCounts) {
        self.proxy.bindings.reserve(counts.registrations);
        self.mcptt.iter_mut().for_each(|mcptt| mcptt.participating.reserve(counts.sign_ons));
    }

    /// `is_new_change` is false for a record that is only being loaded, as at start.
    pub fn apply(&mut self, now: Time, record: &StoreRecord, is_new_change: bool) {
        self.cx.now = now;
        let [owns_first, owns_second] = record.slots().map(|slot| self.serves(slot));
        let cx = &mut self.cx;
        match (record, &mut self.mcptt) {
            (StoreRecord::Registration(registration), _) => self.proxy.apply(cx, registration),
            (StoreRecord::SignOn(sign_on), Some(mcptt)) => mcptt.participating.apply_sign_on(cx, sign_on, owns_second),
            (StoreRecord::Affiliation(affiliation), Some(mcptt)) => {
                if owns_first {
                    mcptt.controlling.apply_affiliation(cx, &mut self.media, affiliation);
                }
                if owns_second {
                    mcptt.participating.apply_affiliation(cx, affiliation, is_new_change);
                }
            }
            (StoreRecord::Emergency(emergency), Some(mcptt)) => mcptt.controlling.restore_emergency(emergency),
            (StoreRecord::Call(checkpoint), _) => self.restore(checkpoint),
            (_, None) => {}
        }
    }

    /// Answers the request that waited for a commit.
    pub fn committed(&mut self, now: Time, response: &PendingResponse, stored: bool) {
        self.cx.now = now;
        self.cx.counters.count(if stored { Counter::Commits } else { Counter::CommitsFailed });
        match (response.role, &mut self.mcptt) {
            (role::CONTROLLING, Some(mcptt)) => mcptt.controlling.committed(&mut self.cx, response, stored),
            (role::PARTICIPATING, Some(mcptt)) => mcptt.participating.committed(&mut self.cx, response, stored),
            _ => self.proxy.committed(&mut self.cx, response, stored),
        }
    }
}
