//! A group's in-progress emergency and imminent peril states, and TNG2
//! (TS 29.379 110.1.1.4.2; 6.3.3.1.13 to 6.3.3.1.18).

use std::sync::Arc;

use super::alert::{Audience, Notice};
use super::chores::Chore;
use super::groups::Raised;
use super::{Controlling, Timer};
use crate::base::Counter;
use crate::directory::{Group, Id, Member, Party, Right, Urgency};
use crate::journal::{Emergency, RaisedState, StoreRecord};
use crate::mcptt::info::Indications;
use crate::mcptt::{Refusal, headers};
use crate::media::LegKey;
use crate::report::Signal;
use crate::role::Env;
use crate::sip::{Request, Status};

impl Controlling {
    /// IWF steps 10 and 11.
    pub(super) fn authorise(&self, member: &Member, asked: Indications) -> Result<(), Refusal> {
        match asked.urgency() {
            Urgency::Emergency if !self.may(member, Right::EmergencyCall) => {
                let denied = Indications { emergency: Some(false), alert: Some(false), imminent_peril: None };
                Err(Refusal::unauthorised("the user may not make an emergency call here", denied))
            }
            Urgency::ImminentPeril if !self.may(member, Right::ImminentPerilCall) => {
                let denied = Indications { imminent_peril: Some(false), ..Indications::default() };
                Err(Refusal::unauthorised("the user may not make an imminent peril call here", denied))
            }
            _ => Ok(()),
        }
    }

    /// Whether `asked` would end the state that the group is in.
    pub(super) fn cancels(&self, group: &Id, asked: Indications) -> bool {
        match self.urgency(group) {
            Urgency::Emergency => asked.emergency == Some(false),
            Urgency::ImminentPeril => asked.imminent_peril == Some(false) && asked.emergency != Some(true),
            Urgency::Normal => false,
        }
    }

    /// 6.3.3.1.13.4 and 6.3.3.1.13.6.
    pub(super) fn authorise_cancellation(
        &self,
        group: &Id,
        member: &Member,
        asked: Indications,
    ) -> Result<(), Refusal> {
        let urgency = self.urgency(group);
        let right = if urgency == Urgency::Emergency { Right::CancelEmergency } else { Right::CancelImminentPeril };
        if self.cancels(group, asked) && !self.may(member, right) {
            return Err(Refusal::unauthorised(
                "the user may not cancel the group's state",
                Indications::of_change(Urgency::Normal, urgency),
            ));
        }
        Ok(())
    }

    /// IWF step 12: a priority value needs its indication, or the group to be in that state.
    pub(super) fn check_resource_priority(
        &self,
        request: &Request<'_>,
        group: &Id,
        asked: Indications,
    ) -> Result<(), Refusal> {
        if headers::requires_unknown_priority(request.message) {
            return Err(Refusal::because(
                Status::UNKNOWN_RESOURCE_PRIORITY,
                "no Resource-Priority value is known here",
            ));
        }
        if self.settings.priorities.claimed_by(request.message) > asked.urgency().max(self.urgency(group)) {
            return Err(Refusal::because(Status::FORBIDDEN, "the Resource-Priority is higher than the call's"));
        }
        Ok(())
    }

    /// What tells someone who knows the group at `from` of its present state.
    pub(super) fn indications_of_change(&self, group: &Id, from: Urgency) -> Indications {
        let raised = self.groups.get(group).and_then(|state| state.raised.as_ref());
        let alert = raised.filter(|raised| raised.urgency == Urgency::Emergency).map(|raised| raised.with_alert);
        Indications { alert, ..Indications::of_change(from, self.urgency(group)) }
    }

    /// Acts on a leg's authorised request for an emergency or imminent peril call (IWF steps 13g, 14f and 14g).
    /// `originator` is the user who asked, where the leg is another server's.
    pub(super) fn raise(&mut self, cx: &mut Env, key: LegKey, asked: Indications, originator: Option<Id>) {
        let (urgency, Some((session, seat))) = (asked.urgency(), self.session_of(key)) else { return };
        if urgency == Urgency::Normal {
            return;
        }
        let group = self.sessions[session].group.clone();
        let name = originator.unwrap_or_else(|| self.sessions[session].public_name(&cx.secret, seat));
        let (member, before) = (group.member(seat), self.urgency(&group.id));
        let except = Some(if member.party == Party::Controller { &name } else { &member.id }.clone());
        let with_alert = asked.alert == Some(true) && self.may(member, Right::EmergencyAlert);
        let leg = &mut self.legs[key];
        (leg.told, leg.telling) = (urgency, urgency);
        if urgency < before && member.party != Party::User {
            // It has no client to read an INFO, and learns by re-INVITE.
            return;
        }
        if urgency < before {
            (leg.told, leg.telling) = (before, before);
            // IWF step 14l: the call is granted, at the emergency priority that it has already.
            leg.pending_info = Some(Indications { emergency: Some(true), alert: None, imminent_peril: Some(false) });
            return;
        }
        if asked.alert == Some(true) && !with_alert && member.party == Party::User {
            // IWF step 14k.
            leg.pending_info = Some(Indications { emergency: Some(true), alert: Some(false), imminent_peril: None });
        }
        self.media.set_urgency(key, urgency);
        let state = self.groups.entry(group.id.clone()).or_default();
        state.alerts.extend((with_alert && !member.is_group()).then(|| member.id.clone()));
        let raised = state.raised.get_or_insert_with(|| {
            Box::new(Raised { urgency, by: name.clone(), with_alert, users: Default::default(), tng2: None })
        });
        let is_new_change = raised.users.insert(member.id.clone(), urgency) != Some(urgency);
        let indications = Indications {
            alert: (urgency == Urgency::Emergency).then_some(with_alert),
            ..Indications::of_change(Urgency::Normal, urgency)
        };
        if urgency > before {
            (raised.urgency, raised.by, raised.with_alert) = (urgency, name.clone(), with_alert);
            if urgency == Urgency::Emergency {
                cx.counters.count(Counter::Emergencies);
                raised.tng2 =
                    self.settings.tng2.map(|tng2| self.timers.start(cx.now + tng2, Timer::Tng2(group.id.clone())));
            }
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
            self.record_emergency(cx, &group.id);
        }
    }

    /// Acts on a participant's authorised request to cancel the group's state, or their own alert.
    pub(super) fn cancel_as_asked(&mut self, cx: &mut Env, key: LegKey, asked: Indications) {
        let Some((session, seat)) = self.session_of(key) else { return };
        let (group, name) =
            (self.sessions[session].group.clone(), self.sessions[session].public_name(&cx.secret, seat));
        let member = group.member(seat);
        if !self.cancels(&group.id, asked) {
            return;
        }
        let leg = &mut self.legs[key];
        (leg.told, leg.telling) = (Urgency::Normal, Urgency::Normal);
        let mut alert = None;
        if asked.alert == Some(false) && self.state_of(&group.id).alerts.contains(&member.id) {
            if self.may(member, Right::CancelEmergencyAlert) {
                self.state_of(&group.id).alerts.remove(&member.id);
                alert = Some(false);
            } else {
                self.legs[key].pending_info =
                    Some(Indications { emergency: Some(false), alert: Some(true), imminent_peril: None });
            }
        }
        self.lower(cx, &group, Some((name, member.id.clone())), alert);
    }

    pub(super) fn tng2_expired(&mut self, cx: &mut Env, id: &Id) {
        if self.ongoing(id).is_some_and(|session| self.sessions[session].controller.is_some()) {
            // It is for the controlling function to end the emergency.
            let again = self.settings.tng2.map(|tng2| self.timers.start(cx.now + tng2, Timer::Tng2(id.clone())));
            return self.state_of(id).raised.iter_mut().for_each(|raised| raised.tng2 = again);
        }
        cx.counters.count(Counter::Tng2Expired);
        self.ongoing(id).into_iter().for_each(|session| self.note(cx, session, Signal::Tng2Expired));
        self.return_to_normal(cx, id, None);
    }

    /// As [`Controlling::lower`], on the server's own account.
    pub(super) fn return_to_normal(&mut self, cx: &mut Env, id: &Id, alert: Option<bool>) {
        let in_call = self.ongoing(id).map(|session| &self.sessions[session].group);
        match self.directory.group(id.as_bytes()).or(in_call).cloned() {
            Some(group) => self.lower(cx, &group, None, alert),
            None => {
                self.state_of(id).raised = None;
                self.record_emergency(cx, id);
            }
        }
        self.forget_if_empty(id);
    }

    /// Returns the group to normal. `by` is the public name and the ID of the user who asked.
    pub(super) fn lower(&mut self, cx: &mut Env, group: &Arc<Group>, by: Option<(Id, Id)>, alert: Option<bool>) {
        let Some(mut raised) = self.state_of(&group.id).raised.take() else { return };
        self.timers.clear(&mut raised.tng2);
        if let Some(session) = self.ongoing(&group.id).map(|session| &self.sessions[session]) {
            let legs = raised
                .users
                .keys()
                .filter_map(|user| session.seats[session.group.index_of(user.as_bytes())?.index()].leg);
            legs.for_each(|leg| self.media.set_urgency(leg, Urgency::Normal));
        }
        self.record_emergency(cx, &group.id);
        let (name, user) = by.unzip();
        let indications = Indications { alert, ..Indications::of_change(raised.urgency, Urgency::Normal) };
        self.urgency_changed(cx, group, raised.urgency, Notice::new(name, indications, Audience::OutsideTheCall, user));
    }

    /// The call does not wait for this.
    pub(super) fn record_emergency(&self, cx: &mut Env, group: &Id) {
        let Some(state) = self.groups.get(group).filter(|_| !self.is_private_call(group)) else { return };
        let raised = state.raised.as_ref().map(|raised| RaisedState {
            is_emergency: raised.urgency == Urgency::Emergency,
            by: raised.by.clone(),
            with_alert: raised.with_alert,
            users: raised.users.iter().map(|(user, &urgency)| (user.clone(), urgency == Urgency::Emergency)).collect(),
            tng2: raised.tng2.and_then(|tng2| self.timers.deadline(tng2)),
        });
        cx.record(vec![StoreRecord::Emergency(Emergency {
            group: group.clone(),
            raised,
            alerts: state.alerts.iter().cloned().collect(),
        })]);
    }

    /// TNG2 keeps its deadline, and fires at once if that passed while the server was down.
    pub fn restore_emergency(&mut self, emergency: &Emergency) {
        let urgency = |is_emergency| if is_emergency { Urgency::Emergency } else { Urgency::ImminentPeril };
        let raised = emergency.raised.as_ref().map(|raised| Raised {
            urgency: urgency(raised.is_emergency),
            by: raised.by.clone(),
            with_alert: raised.with_alert,
            users: raised.users.iter().map(|(user, is_emergency)| (user.clone(), urgency(*is_emergency))).collect(),
            tng2: raised.tng2.map(|deadline| self.timers.start(deadline, Timer::Tng2(emergency.group.clone()))),
        });
        let state = self.state_of(&emergency.group);
        (state.raised, state.alerts) = (raised.map(Box::new), emergency.alerts.iter().cloned().collect());
    }

    /// Participants learn by re-INVITE and through the floor, and other affiliated members by MESSAGE.
    fn urgency_changed(&mut self, cx: &mut Env, group: &Arc<Group>, before: Urgency, notice: Notice) {
        let urgency = self.urgency(&group.id);
        if let Some(session) = self.ongoing(&group.id) {
            let log = &mut self.sessions[session].log;
            log.urgency = log.urgency.max(urgency);
            self.note(cx, session, Signal::Priority(urgency));
            self.media.set_call_urgency(cx, session, urgency);
            if before.max(urgency) == Urgency::Emergency {
                self.restart_tng3(cx, session);
            }
            self.begin(cx, Chore::Align { session, next: 0 });
        }
        self.announce(cx, group, notice);
    }
}
