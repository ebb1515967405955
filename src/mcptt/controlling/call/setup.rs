//! From an admitted INVITE to the caller's final response (10.1.1.4.2 step 9, 6.3.3.3).

use std::collections::VecDeque;

use super::acknowledged::{AcknowledgedSetup, Decision};
use super::admission::Admitted;
use super::invitation::template;
use super::session::{Session, Setup};
use super::{CallEnv, CallTimer, Calls};
use crate::base::Counter;
use crate::directory::{MemberIndex, Party, Urgency};
use crate::mcptt::Warning;
use crate::mcptt::refusal::write_warning;
use crate::media::SessionKey;
use crate::report::{CallLog, EndReason, Report, Signal};
use crate::role::{self};
use crate::sdp::Codec;
use crate::sip::Status;

impl Calls {
    pub fn start_session(&mut self, cx: &mut CallEnv<'_>, call: Admitted<'_>, codec: Codec) {
        let group = call.group.clone();
        // Step 9d: the session.
        let is_broadcast = call.info.broadcast == Some(true) && group.invites_members && !group.is_private_call;
        let is_duplex = group.is_private_call && call.remote.floor.is_none();
        let key = self.add_media(cx, &group, is_broadcast, is_duplex);
        // Steps 9e and 9f i: whom to invite (6.3.5.5).
        let (is_controlled, originator) = (call.member().party == Party::Controller, call.originator.clone());
        let invitees = group.members().filter(|&(index, member)| {
            let is_caller = index == call.index || originator.as_ref() == Some(&member.id);
            group.invites_members && !is_caller && cx.affiliations.takes_part(cx.policy, &group, member)
        });
        let uninvited: VecDeque<MemberIndex> = invitees.map(|(index, _)| index).collect();
        let quota = (uninvited.len() as u32)
            .min(group.max_participants.map_or(u32::MAX, |most| most - u32::from(!is_controlled)));
        let log = CallLog::new(cx.now, cx.emergencies.urgency(&group.id), cx.reports.are_wanted);
        let identity = cx.mint(role::CONTROLLING, call.request.slot);
        let mut session = Session::new(identity, group.clone(), call.index, template(&call, codec), log);
        let requires_all = call.requires_all();
        for &index in &uninvited {
            session.states[index].required = requires_all || cx.policy.is_required(group.member(index));
        }
        // Step 9f ii: TNG1 runs if any of them is required.
        let required = session.states.iter().filter(|state| state.required).count() as u32;
        let machine = AcknowledgedSetup::new(
            required,
            if group.invites_members { group.minimum_to_start } else { 0 },
            group.on_expiry,
        );
        let tng1 = machine
            .tng1_is_running()
            .then(|| self.timers.start(cx.now + group.tng1.unwrap_or(cx.policy.settings.tng1), CallTimer::Tng1(key)));
        let over_capacity = uninvited.len() as u32 > quota;
        let setup = Some(Box::new(Setup { machine, tng1, best: None, has_promised: false, over_capacity }));
        self.add_session(key, Session { originator, setup, uninvited, quota, is_broadcast, is_duplex, ..session });
        self.restart_tng3(cx, key);
        cx.counters.count(Counter::CallsStarted);
        let (request, index, has_waited) = (call.request, call.index, call.waiting.is_some());
        let temporary = cx.regrouping.take_temporary_group(cx.policy, &call.group, &call.member().id);
        self.add_calling_leg(cx, key, index, call);
        self.begin_merging(cx, key);
        temporary.into_iter().for_each(|temporary| self.call_controller(cx, key, temporary));
        self.decide(cx, key, None);
        if self.sessions.get(key).is_some_and(|session| session.setup.is_some()) && !has_waited {
            cx.agent.trying(cx.env, request);
            if required > 0 {
                self.report_required(cx, key);
            }
        }
        // Step 9f iii: the invitations.
        self.start_inviting(cx, key);
    }

    /// Makes the set-up, if it is still under way, wait for a member who is not in the session.
    pub fn await_required(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, index: MemberIndex) {
        let session = &mut *self.sessions[key];
        let state = &mut session.states[index];
        let Some(setup) = session.setup.as_mut().filter(|_| !state.required) else { return };
        state.required = true;
        setup.machine.require();
        if setup.machine.tng1_is_running() && setup.tng1.is_none() {
            let deadline = cx.now + session.group.tng1.unwrap_or(cx.policy.settings.tng1);
            setup.tng1 = Some(self.timers.start(deadline, CallTimer::Tng1(key)));
            self.report_required(cx, key);
        }
    }

    /// TNG3 does not run during an emergency, and starts afresh after one (6.3.3.5).
    pub fn restart_tng3(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        let is_emergency = cx.emergencies.urgency(&self.sessions[key].group.id) == Urgency::Emergency;
        let session = &mut self.sessions[key];
        self.timers.clear(&mut session.tng3);
        session.tng3 = session
            .group
            .maximum_duration
            .filter(|_| !is_emergency)
            .map(|limit| self.timers.start(cx.now + limit, CallTimer::Tng3(key)));
        session.all_changed(cx);
    }

    pub fn tng1_expired(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        if let Some(setup) = self.sessions.get_mut(key).and_then(|session| session.setup.as_mut()) {
            cx.counters.count(Counter::Tng1Expired);
            setup.machine.tng1_expired();
            self.note(cx, key, Signal::Tng1Expired);
            self.decide(cx, key, None);
        }
    }

    /// A member is now in the session, by invitation or of their own accord.
    pub fn count_acceptance(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, index: MemberIndex) {
        let session = &mut self.sessions[key];
        let required = session.states[index].required;
        match &mut session.setup {
            Some(setup) => setup.machine.accepted(required),
            None => self.remind_caller(cx, key),
        }
        self.decide(cx, key, None);
    }

    /// Acts on the set-up's state. `refusal` is the response that has just come, if one has.
    pub fn decide(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, refusal: Option<Status>) {
        let Some(session) = self.sessions.get_mut(key) else { return };
        let open_invitations = session.open_invitations();
        let Some(setup) = &mut session.setup else {
            if open_invitations.pending == 0 {
                cx.media.close_buffer(cx.env, key);
            }
            return;
        };
        if !setup.machine.tng1_is_running() {
            self.timers.clear(&mut setup.tng1);
        }
        let (unavailable, best) = (Status::TEMPORARILY_UNAVAILABLE, setup.best);
        match setup.machine.decide(open_invitations) {
            Decision::Wait => {}
            Decision::Answer => self.answer_caller(cx, key, None, false),
            Decision::ProceedWithout => self.answer_caller(cx, key, Some(Warning::ProceededWithout), false),
            Decision::Abandon => self.fail_caller(cx, key, unavailable, Some(Warning::AbandonedOnExpiry)),
            Decision::AbandonOnRefusal => {
                self.fail_caller(cx, key, refusal.unwrap_or(unavailable), Some(Warning::AbandonedOnRefusal))
            }
            Decision::Fail => self.fail_caller(cx, key, best.unwrap_or(unavailable), None),
        }
    }

    /// A member's server expects an automatic answer, so the caller may start to speak (RFC 4964).
    pub fn answer_unconfirmed(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        let session = &mut *self.sessions[key];
        let Some(setup) = session.setup.as_mut().filter(|setup| setup.machine.has_all_required()) else { return };
        // A non-controlling function buffers no speech, and passes the indication on instead.
        if session.controller.is_some() {
            if !std::mem::replace(&mut setup.has_promised, true) {
                self.progress_to_controller(cx, key, |w| w.header("P-Answer-State", "Unconfirmed"));
            }
            return;
        }
        let may_answer = cx.media.settings().buffer > 0 && !session.is_duplex;
        if let Some(caller) = session.states[session.caller].leg.filter(|_| may_answer) {
            cx.media.buffer_speech(key, caller);
            self.answer_caller(cx, key, None, true);
        }
    }

    fn answer_caller(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, warning: Option<Warning>, unconfirmed: bool) {
        let session = &mut self.sessions[key];
        let Some((mut setup, leg)) = session.setup.take().zip(session.states[session.caller].leg) else {
            return;
        };
        self.timers.clear(&mut setup.tng1);
        session.proceeded_without = warning.is_some();
        if session.proceeded_without {
            session.note_missing(|leg| self.legs[leg].has_joined());
        }
        session.log.answered = Some(cx.now);
        session.all_changed(cx);
        let set_up_time = cx.now - session.log.started;
        cx.report(|| Report::SetUp(set_up_time));
        cx.counters.count(Counter::CallsAnswered);
        let over_capacity = setup.over_capacity || session.open_invitations().reserve > 0;
        self.answer(cx, leg, [warning, over_capacity.then_some(Warning::TooManyParticipants)], true, unconfirmed);
    }

    fn fail_caller(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, status: Status, warning: Option<Warning>) {
        let session = &mut self.sessions[key];
        session.note_missing(|leg| self.legs[leg].has_joined());
        if let Some(leg) = session.states[session.caller].leg {
            let text = warning.map_or(
                if session.group.is_private_call {
                    "the called user did not accept"
                } else {
                    "too few members answered"
                },
                Warning::text,
            );
            cx.agent
                .refuse(cx.env, self.legs[leg].dialog, status, |w| write_warning(w, &cx.policy.settings.domain, text));
            self.note_leg(cx, leg, Signal::ResponseOut(status), Some(text));
        }
        self.release(cx, key, if warning.is_some() { EndReason::Abandoned(status) } else { EndReason::TooFew(status) });
    }
}
