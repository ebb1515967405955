//! Raising a call to emergency or imminent peril, and lowering it again (6.3.3.1.13 to 6.3.3.1.18).
//!
//! Steps marked IWF are those of TS 29.379 110.1.1.4.2.

use std::sync::Arc;

use crate::mcptt::controlling::emergency::{Audience, Notice};
use crate::mcptt::controlling::fan_out::FanOutJob;

use super::{CallEnv, Calls};
use crate::base::Counter;
use crate::directory::{Group, Id, Party, Right, Urgency};
use crate::mcptt::info::Indications;
use crate::media::LegKey;
use crate::report::Signal;

impl Calls {
    /// Acts on a leg's authorised request for an emergency or imminent peril call (IWF steps 13g, 14f and 14g).
    /// `originator` is the user who asked, where the leg is another server's.
    pub fn raise(&mut self, cx: &mut CallEnv<'_>, key: LegKey, asked: Indications, originator: Option<Id>) {
        let (urgency, Some((session, index))) = (asked.urgency(), self.session_of(key)) else { return };
        if urgency == Urgency::Normal {
            return;
        }
        let group = self.sessions[session].group.clone();
        let name = originator.unwrap_or_else(|| self.sessions[session].public_name(&cx.secret, index));
        let (member, before) = (group.member(index), cx.emergencies.urgency(&group.id));
        let except = Some(if member.party == Party::Controller { &name } else { &member.id }.clone());
        let with_alert = asked.alert == Some(true) && cx.policy.may(member, Right::EmergencyAlert);
        let leg = &mut self.legs[key];
        (leg.signalled_urgency, leg.pending_urgency) = (urgency, urgency);
        if urgency < before && member.party != Party::User {
            // A gateway or another server cannot read the INFO below, so a re-INVITE will tell it the higher urgency.
            return;
        }
        if urgency < before {
            (leg.signalled_urgency, leg.pending_urgency) = (before, before);
            // IWF step 14l: the call is granted, at the emergency priority that it has already.
            leg.pending_info = Some(Indications { emergency: Some(true), alert: None, imminent_peril: Some(false) });
            return;
        }
        if asked.alert == Some(true) && !with_alert && member.party == Party::User {
            // IWF step 14k: the call is granted, but not the alert.
            leg.pending_info = Some(Indications { emergency: Some(true), alert: Some(false), imminent_peril: None });
        }
        cx.media.set_urgency(key, urgency);
        if with_alert && !member.is_group() {
            cx.emergencies.add_alert(&group.id, &member.id);
        }
        let is_new_change =
            cx.emergencies.raise(cx.env, cx.policy, &group.id, (&member.id, &name), urgency, with_alert);
        let indications = Indications {
            alert: (urgency == Urgency::Emergency).then_some(with_alert),
            ..Indications::of_change(Urgency::Normal, urgency)
        };
        if urgency > before {
            self.urgency_changed(
                cx,
                &group,
                before,
                Notice::new(Some(name), indications, Audience::OutsideTheCall, except),
            );
        } else if is_new_change {
            self.announce(cx, &group, Notice::new(Some(name), indications, Audience::Everyone, except));
        }
        if is_new_change || with_alert {
            self.store_emergency(cx, &group.id);
        }
    }

    /// Acts on a participant's authorised request to cancel the group's state, or their own alert.
    pub fn cancel_as_asked(&mut self, cx: &mut CallEnv<'_>, key: LegKey, asked: Indications) {
        let Some((session, index)) = self.session_of(key) else { return };
        let (group, name) =
            (self.sessions[session].group.clone(), self.sessions[session].public_name(&cx.secret, index));
        let member = group.member(index);
        if !cx.emergencies.cancels(&group.id, asked) {
            return;
        }
        let leg = &mut self.legs[key];
        (leg.signalled_urgency, leg.pending_urgency) = (Urgency::Normal, Urgency::Normal);
        let mut alert = None;
        if asked.alert == Some(false) && cx.emergencies.has_alert(&group.id, &member.id) {
            if cx.policy.may(member, Right::CancelEmergencyAlert) {
                cx.emergencies.cancel_alert(&group.id, &member.id);
                alert = Some(false);
            } else {
                self.legs[key].pending_info =
                    Some(Indications { emergency: Some(false), alert: Some(true), imminent_peril: None });
            }
        }
        self.lower(cx, &group, Some((name, member.id.clone())), alert);
    }

    pub fn tng2_expired(&mut self, cx: &mut CallEnv<'_>, id: &Id) {
        if self.ongoing(id).is_some_and(|session| self.sessions[session].controller.is_some()) {
            // We are only the non-controlling function, and it is for the controlling one to end the emergency.
            return cx.emergencies.start_tng2(cx.env.now, cx.policy, id);
        }
        cx.counters.count(Counter::Tng2Expired);
        self.ongoing(id).into_iter().for_each(|session| self.note(cx, session, Signal::Tng2Expired));
        self.return_to_normal(cx, id, None);
    }

    /// As [`Calls::lower`], when no user has asked for it.
    pub fn return_to_normal(&mut self, cx: &mut CallEnv<'_>, id: &Id, alert: Option<bool>) {
        let in_call = self.ongoing(id).map(|session| &self.sessions[session].group);
        match cx.policy.directory.group(id.as_bytes()).or(in_call).cloned() {
            Some(group) => self.lower(cx, &group, None, alert),
            None => {
                cx.emergencies.lower(id);
                self.store_emergency(cx, id);
            }
        }
    }

    /// Returns the group to normal. `by` is the public name and the ID of the user who asked.
    pub fn lower(&mut self, cx: &mut CallEnv<'_>, group: &Arc<Group>, by: Option<(Id, Id)>, alert: Option<bool>) {
        let Some(raised) = cx.emergencies.lower(&group.id) else { return };
        if let Some(session) = self.ongoing(&group.id).map(|session| &self.sessions[session]) {
            let legs =
                raised.users.keys().filter_map(|user| session.states[session.group.index_of(user.as_bytes())?].leg);
            legs.for_each(|leg| cx.media.set_urgency(leg, Urgency::Normal));
        }
        self.store_emergency(cx, &group.id);
        let (name, user) = by.unzip();
        let indications = Indications { alert, ..Indications::of_change(raised.urgency, Urgency::Normal) };
        self.urgency_changed(cx, group, raised.urgency, Notice::new(name, indications, Audience::OutsideTheCall, user));
    }

    /// A private call's state ends with the call, and is kept in its checkpoint instead.
    pub fn store_emergency(&self, cx: &mut CallEnv<'_>, group: &Id) {
        if !self.session_of_group(group).is_some_and(|session| session.group.is_private_call) {
            cx.emergencies.store(cx.env, group);
        }
    }

    /// Participants learn by re-INVITE and through the floor, and other affiliated members by MESSAGE.
    fn urgency_changed(&mut self, cx: &mut CallEnv<'_>, group: &Arc<Group>, before: Urgency, notice: Notice) {
        let urgency = cx.emergencies.urgency(&group.id);
        if let Some(session) = self.ongoing(&group.id) {
            let log = &mut self.sessions[session].log;
            log.urgency = log.urgency.max(urgency);
            self.note(cx, session, Signal::Priority(urgency));
            cx.media.set_call_urgency(cx.env, session, urgency);
            if before.max(urgency) == Urgency::Emergency {
                self.restart_tng3(cx, session);
            }
            FanOutJob::Reinvite { session, next: 0 }.start(self, cx);
        }
        self.announce(cx, group, notice);
    }
}
