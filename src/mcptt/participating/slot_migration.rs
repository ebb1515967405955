//! Handing users over to another node when their slots move.

use super::affiliation::RemotePublish;
use super::{BridgeKey, Participating, ParticipatingTimer, PendingWork};
use crate::base::Slot;
use crate::role::Env;
use crate::sip::{Status, no_more};

impl Participating {
    pub fn busy_slots(&self, visit: &mut dyn FnMut(Slot)) {
        self.agent.busy_slots(visit);
    }

    pub fn mark_changed(&mut self, cx: &mut Env, slots: &dyn Fn(Slot) -> bool) {
        self.bridges_in(slots).into_iter().for_each(|key| self.bridge_changed(cx, key));
    }

    fn bridges_in(&self, slots: &dyn Fn(Slot) -> bool) -> Vec<BridgeKey> {
        self.bridges.iter().filter(|(_, bridge)| slots(bridge.user.slot())).map(|(key, _)| key).collect()
    }

    /// Drops the state of the slots that `leaves` selects. Established calls get no BYE, since the new owner resumes
    /// them. `stays` selects the slots that this shard goes on serving.
    pub fn relinquish(&mut self, cx: &mut Env, leaves: &dyn Fn(Slot) -> bool, stays: &dyn Fn(Slot) -> bool) {
        for key in self.bridges_in(leaves) {
            let bridge = &mut self.bridges[key];
            if let Some(caller) = bridge.waiting {
                let dialog = bridge.end(caller).dialog;
                dialog.into_iter().for_each(|it| self.agent.refuse(cx, it, Status::TEMPORARILY_UNAVAILABLE, no_more));
            } else {
                // The new owner writes the call record.
                bridge.placed = None;
                let ends = bridge.clients.iter().chain([&bridge.controller]);
                ends.filter_map(|end| end.dialog).for_each(|dialog| self.agent.relinquish(cx, dialog));
            }
            self.end_bridge(cx, key);
        }

        // Stop retrying a PUBLISH for a user who leaves: with their state gone, it would withdraw the affiliation.
        let is_kept = |publish: &RemotePublish| !leaves(publish.user.slot());
        self.pending.retain(|_, pending| match pending {
            PendingWork::Subscription(user, dialog) if leaves(user.slot()) => {
                self.agent.deactivate(cx, *dialog);
                false
            }
            PendingWork::Publish(publish) => is_kept(publish),
            _ => true,
        });
        self.users.retain(|user, _| !leaves(user.slot()));
        self.sign_ons.retain(|identity, (sign_on, _)| stays(identity.slot()) || stays(sign_on.user.slot()));
        self.timers.retain(|timer| match timer {
            ParticipatingTimer::SignOn(identity) => self.sign_ons.contains_key(identity),
            ParticipatingTimer::Affiliations(user) => self.users.contains_key(user),
            ParticipatingTimer::Publish(publish) => is_kept(publish),
            ParticipatingTimer::Setup(_) | ParticipatingTimer::RemoteSession(..) => true,
        });
    }
}
