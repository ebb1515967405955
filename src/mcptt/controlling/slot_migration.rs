//! Giving up groups whose slots move to another node.

use super::Controlling;
use crate::base::Slot;
use crate::media::MediaPlane;
use crate::report::EndReason;
use crate::role::Env;

impl Controlling {
    pub fn busy_slots(&self, visit: &mut dyn FnMut(Slot)) {
        self.agent.busy_slots(visit);
    }

    /// Makes a checkpoint due for every session in these slots.
    pub fn mark_changed(&self, cx: &mut Env, slots: &dyn Fn(Slot) -> bool) {
        let sessions = self.calls.sessions.values().filter(|session| slots(session.identity.slot));
        sessions.for_each(|session| session.all_changed(cx));
    }

    /// Forgets all that is in the slots that `leaves` names. Participants are told nothing, since the next owner sends
    /// each a re-INVITE. A call that is not yet established fails.
    pub fn relinquish(&mut self, cx: &mut Env, media: &mut MediaPlane, leaves: &dyn Fn(Slot) -> bool) {
        let (calls, mut cx) = self.call_control(cx, media);
        // The groups' state goes before their sessions, so that ending those changes nothing that is stored.
        cx.conferences.relinquish(cx.env, cx.agent, leaves);
        cx.affiliations.relinquish(cx.env, cx.agent, leaves);
        // A private call is in its caller's slot, not in that of the group ID made up for it.
        let slot_of =
            |group: &_| calls.session_of_group(group).map_or_else(|| group.slot(), |session| session.identity.slot);
        cx.emergencies.retain(|group| !leaves(slot_of(group)));

        let leaving = calls.sessions.iter().filter(|(_, session)| leaves(session.identity.slot));
        for key in leaving.map(|(key, _)| key).collect::<Vec<_>>() {
            let session = &calls.sessions[key];
            let legs = session.states.iter().filter_map(|state| Some(&calls.legs[state.leg?]));
            for leg in legs.filter(|leg| leg.has_joined() && session.setup.is_none()) {
                cx.agent.relinquish(cx.env, leg.dialog);
            }
            calls.release(&mut cx, key, EndReason::Moved);
        }
        cx.regrouping.give_up_inquiries(cx.env, cx.policy, cx.agent, leaves);
    }
}
