//! Giving groups up to another node.

use super::groups::GroupState;
use super::{Controlling, Timer};
use crate::base::Slot;
use crate::directory::Id;
use crate::report::EndReason;
use crate::role::Env;

impl Controlling {
    pub fn busy_slots(&self, visit: &mut dyn FnMut(Slot)) {
        self.agent.busy_slots(visit);
    }

    pub fn mark_changed(&self, cx: &mut Env, slots: &dyn Fn(Slot) -> bool) {
        self.sessions
            .values()
            .filter(|session| slots(session.identity.slot))
            .for_each(|session| session.all_changed(cx));
    }

    /// Participants are told nothing, since the next owner moves them. What is not yet established fails.
    pub fn relinquish(&mut self, cx: &mut Env, leaves: &dyn Fn(Slot) -> bool) {
        let mut stays = |group: &Id, dialog| {
            if leaves(group.slot()) {
                self.agent.deactivate(cx, dialog);
            }
            !leaves(group.slot())
        };
        self.subscribers.retain(|_, subscriber| stays(&subscriber.group, subscriber.dialog));
        self.watchers.retain(|_, watcher| stays(&watcher.group, watcher.dialog));

        // The groups go before their sessions, so that ending those changes nothing that is stored.
        let slot_of = |group: &Id, state: &GroupState| {
            state.session.map_or_else(|| group.slot(), |session| self.sessions[session].identity.slot)
        };
        let gone: Vec<_> = self.groups.extract_if(|group, state| leaves(slot_of(group, state))).collect();
        for key in gone.into_iter().filter_map(|(_, state)| state.session) {
            let session = &self.sessions[key];
            let legs = session.seats.iter().filter_map(|place| Some(&self.legs[place.leg?]));
            for leg in legs.filter(|leg| leg.has_joined() && session.setup.is_none()) {
                self.agent.relinquish(cx, leg.dialog);
            }
            self.release(cx, key, EndReason::Moved);
        }
        self.timers.retain(|timer| match timer {
            Timer::Tng2(group) | Timer::Notify(group) => self.groups.contains_key(group),
            Timer::Affiliation(pair) => self.groups.contains_key(&pair.0),
            _ => true,
        });

        let goes = |dialog| self.agent.tokens_of(dialog).is_some_and(|(tag, _)| leaves(tag.slot));
        let inquiries: Vec<_> = self.inquiries.iter().filter(|(_, it)| goes(it.dialog)).map(|(key, _)| key).collect();
        inquiries.into_iter().for_each(|inquiry| self.give_up_inquiry(cx, inquiry));
    }
}
