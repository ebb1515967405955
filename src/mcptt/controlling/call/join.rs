//! Answering a member who calls in (10.1.1.4.2 step 10, 10.1.1.4.5.1 steps 10 to 16, 6.3.3.2.3.2).

use super::admission::Admitted;
use super::session::{Calling, Leg, LegState, Session};
use super::{CallEnv, Calls};
use crate::base::{Counter, Emit, Sink, put};
use crate::directory::{Member, MemberIndex, Party, Urgency};
use crate::mcptt::controlling::ControllingUsage;
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::refusal::write_warning;
use crate::mcptt::{Refusal, Warning, headers};
use crate::media::floor::{FloorOutcome, Implicit};
use crate::media::{LegKey, SessionKey};
use crate::report::Signal;
use crate::sdp::{self, FloorParams, Local, Remote};
use crate::sip::{Method, Status};

/// The floor parameters with which we answer (TS 24.380 14.3), before any implicit request is settled.
pub fn floor_answer(offer: &Remote, member: &Member) -> Option<FloorParams> {
    let (_, offered) = offer.floor.as_ref()?;
    let priority = offered.priority.map(|asked| asked.min(member.priority)).filter(|&priority| priority > 0);
    Some(FloorParams { queueing: offered.queueing, priority, ..FloorParams::default() })
}

pub fn implicit_request(offer: &Remote) -> Option<Implicit> {
    let (_, offered) = offer.floor.as_ref().filter(|(_, offered)| offered.implicit_request)?;
    Some(if offered.granted { Implicit::Sdp } else { Implicit::Message })
}

/// Our SDP answer, with the outcome of the implicit floor request. It is a copy, since later offers leave that out.
pub fn with_outcome(local: &Local, implicit: Option<Implicit>, outcome: FloorOutcome) -> Local {
    let mut answer = local.clone();
    if let Some(floor) = &mut answer.floor {
        floor.implicit_request = outcome != FloorOutcome::Ignored;
        floor.granted = outcome == FloorOutcome::Granted && implicit == Some(Implicit::Sdp);
    }
    answer
}

impl Calls {
    /// `by_group` is false for a re-join by session identity, which gets no warning 123.
    pub fn join(
        &mut self,
        cx: &mut CallEnv<'_>,
        key: SessionKey,
        call: Admitted<'_>,
        by_group: bool,
    ) -> Result<(), Refusal> {
        let session = &mut self.sessions[key];
        let index = session.index_for(call.member());
        let counts_toward_limit = session.counts_toward_limit(index) || call.member().party == Party::Controller;
        // Step 10d: a full call admits only someone who outranks a participant.
        if !counts_toward_limit && session.is_full() {
            let displaced = self
                .displaced_by(cx, &self.sessions[key], &call)
                .ok_or(Refusal::new(Status::BUSY_HERE, Warning::TooManyParticipants))?;
            cx.counters.count(Counter::Preemptions);
            self.note_leg(cx, displaced, Signal::Preempted, None);
            self.drop_leg(cx, displaced);
        }
        let session = &mut self.sessions[key];
        session.dequeue(index);
        let is_waiting_caller = index == session.caller && session.setup.is_some();
        // An invitation to this user is cancelled, and an old leg of theirs replaced.
        let old = session.states[index].leg;
        let was_present = old.is_some_and(|old| self.legs[old].has_joined());
        // The set-up must not see a member who only changes legs as having left.
        let setup = self.sessions[key].setup.take_if(|_| was_present);
        old.into_iter().for_each(|old| self.drop_leg(cx, old));
        if setup.is_some() {
            self.sessions[key].setup = setup;
        }
        let (request, exists) = (call.request, by_group && call.group.invites_members);
        let temporary = cx.regrouping.take_temporary_group(cx.policy, &call.group, &call.member().id);
        let (originator, requires_all) = (call.originator.clone(), call.requires_all());
        let leg = self.add_calling_leg(cx, key, index, call);
        if is_waiting_caller {
            cx.agent.trying(cx.env, request);
            self.continue_setup(cx, key, originator, requires_all);
            return Ok(());
        }
        cx.counters.count(Counter::Joins);
        self.stop_awaiting(cx, key, index);
        self.answer(cx, leg, [exists.then_some(Warning::SessionExists), None], false, false);
        if !was_present {
            self.count_acceptance(cx, key, index);
        }
        temporary.into_iter().for_each(|temporary| self.call_controller(cx, key, temporary));
        Ok(())
    }

    /// The least important leg, if the newcomer outranks it (10.1.1.4.5.1 step 10a).
    fn displaced_by(&self, cx: &CallEnv<'_>, session: &Session, call: &Admitted<'_>) -> Option<LegKey> {
        let rank = |member: &Member, asked: Urgency| {
            let urgency = cx.emergencies.urgency_of(&session.group.id, &member.id).max(asked);
            let types = &cx.policy.settings.participant_types;
            let position = types
                .iter()
                .position(|known| member.participant_type.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(known)));
            (urgency, member.priority, position.map_or(0, |position| types.len() - position))
        };
        let newcomer = rank(call.member(), call.info.indications.urgency());
        let legs = session.states.iter().filter_map(|state| Some((state.leg?, &self.legs[state.leg?])));
        let outranked = legs.filter(|(_, leg)| {
            !matches!(leg.state, LegState::Calling(_))
                && session.controller != Some(leg.member_index)
                && !self.ends_without(cx.policy, session, leg.member_index)
                && rank(session.member(leg.member_index), Urgency::Normal) < newcomer
        });
        // Among equals, a mere invitation goes before a participant, and a listener before the talker.
        let cost = |&(key, leg): &(LegKey, &Leg)| {
            let member = session.member(leg.member_index);
            (
                member.required,
                rank(member, Urgency::Normal),
                leg.has_joined(),
                cx.media.talker(leg.session) == Some(key),
                std::cmp::Reverse(leg.member_index),
            )
        };
        outranked.min_by_key(cost).map(|(key, _)| key)
    }

    /// Adds the leg of a member whose INVITE is yet to be answered, and acts on any priority that it asks for.
    pub fn add_calling_leg(
        &mut self,
        cx: &mut CallEnv<'_>,
        key: SessionKey,
        index: MemberIndex,
        call: Admitted<'_>,
    ) -> LegKey {
        let (request, signalling) =
            (call.request, headers::signalling_of(cx, call.request.message, call.request.source.flow));
        if call.member().party == Party::User {
            cx.affiliations.affiliate_implicitly(cx.env, cx.policy, &call.group, &call.member().id);
        }
        let session = &mut self.sessions[key];
        session.states[index].private |= request.message.asks_for_privacy();
        let constituent =
            call.constituent.as_ref().and_then(|constituent| session.group.index_of(constituent.as_bytes()));
        session.states[index].constituent = session.states[index].constituent.or(constituent);
        let session = &self.sessions[key];
        let (leg, addr) = cx.media.add_leg(key, Some((&call.remote, signalling)));
        let mut local = Local::new(addr, session.invitation.codec.clone(), call.remote.payload_type, &mut cx.random);
        local.events = call.remote.events.filter(|_| self.takes_events(cx, session, index));
        local.answer(&call.offer, &call.remote, floor_answer(&call.remote, call.member()), &mut cx.random);
        let dialog = call
            .waiting
            .unwrap_or_else(|| cx.agent.admit(cx.env, request, session.identity, ControllingUsage::Leg(leg)));
        if call.waiting.is_some() {
            cx.agent.set_identity(dialog, session.identity);
            cx.agent.set_user(dialog, ControllingUsage::Leg(leg));
        }
        let is_rejoin = cx.issuer.read(request.uri.user).is_some();
        let asks_for_group = is_rejoin && call.info.request_uri.is_none() && !call.group.is_private_call;
        let state = LegState::Calling(Box::new(Calling { offer: call.remote, signalling, asks_for_group }));
        self.attach_leg(
            leg,
            Leg::new(key, index, dialog, state, local, cx.policy.settings.priorities.claimed_by(request.message)),
        );
        self.note_leg(cx, leg, Signal::RequestIn(Method::Invite), None);
        self.raise(cx, leg, call.info.indications, call.originator.filter(|_| !request.message.asks_for_privacy()));
        leg
    }

    /// Sends the 200 to a calling leg. The media plane acts first, so that the answer can tell of the floor.
    pub fn answer(
        &mut self,
        cx: &mut CallEnv<'_>,
        key: LegKey,
        warnings: [Option<Warning>; 2],
        opens_floor: bool,
        unconfirmed: bool,
    ) {
        let LegState::Calling(calling) = std::mem::replace(&mut self.legs[key].state, LegState::Joined) else { return };
        self.note_leg(cx, key, Signal::ResponseOut(Status::OK), warnings[0].or(warnings[1]).map(Warning::text));
        self.mark_joined(cx, key, &calling.offer, calling.signalling);
        let implicit = implicit_request(&calling.offer);
        let outcome = if opens_floor {
            cx.media.open_floor(cx.env, key, implicit)
        } else {
            cx.media.send_floor_state(cx.env, key, implicit)
        };
        let floor_state = (self.party_of(key) == Party::Controller).then(|| self.floor_state(cx, key));
        let (leg, settings) = (&self.legs[key], &cx.policy.settings);
        let group = || Info { calling_group: text_of(self.sessions[leg.session].called_group()), ..Info::default() };
        let info = floor_state.or_else(|| calling.asks_for_group.then(group));
        let warnings = warnings.into_iter().chain([leg.pending_info.map(|_| Warning::InfoPending)]).flatten();
        cx.agent.accept(cx.env, leg.dialog, |w| {
            put!(
                w,
                "P-Asserted-Identity: <",
                settings.controlling_psi,
                ">\r\n",
                unconfirmed.then_some("P-Answer-State: Unconfirmed\r\n")
            );
            warnings.for_each(|warning| write_warning(w, &settings.domain, warning.text()));
            let answer = with_outcome(&leg.local, implicit, outcome);
            let bodies: [(&str, &dyn Emit); 2] = [(sdp::MEDIA_TYPE, &answer), (info::MEDIA_TYPE, &info)];
            headers::write_bodies(w, &bodies[..1 + usize::from(info.is_some())]);
        });
        if outcome != FloorOutcome::Ignored {
            self.legs[key].local.raise_version();
        }
    }
}
