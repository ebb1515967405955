//! Answering a member who calls in (10.1.1.4.2 step 10, 10.1.1.4.5.1 steps 10 to 16, 6.3.3.2.3.2).

use super::admission::Admitted;
use super::session::{Calling, Leg, LegState, Session};
use super::{Controlling, Usage};
use crate::base::{Counter, Emit, Sink, put};
use crate::directory::{Member, MemberIndex, Party, Urgency};
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::refusal::write_warning;
use crate::mcptt::{Refusal, Warning, headers};
use crate::media::floor::{FloorOutcome, Implicit};
use crate::media::{LegKey, SessionKey};
use crate::report::Signal;
use crate::role::Env;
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

/// Our answer, with what became of the implicit floor request. Later offers do not repeat that.
pub fn with_outcome(local: &Local, implicit: Option<Implicit>, outcome: FloorOutcome) -> Local {
    let mut answer = local.clone();
    if let Some(floor) = &mut answer.floor {
        floor.implicit_request = outcome != FloorOutcome::Ignored;
        floor.granted = outcome == FloorOutcome::Granted && implicit == Some(Implicit::Sdp);
    }
    answer
}

impl Controlling {
    /// `by_group` is false for a re-join by session identity, which gets no warning 123.
    pub(super) fn join(
        &mut self,
        cx: &mut Env,
        key: SessionKey,
        call: Admitted<'_>,
        by_group: bool,
    ) -> Result<(), Refusal> {
        let session = &mut self.sessions[key];
        let seat = session.seat_for(call.member());
        let holds_place = session.holds_place(seat) || call.member().party == Party::Controller;
        // Step 10d.
        if !holds_place && session.is_full() {
            let displaced = self
                .displaced_by(&self.sessions[key], &call)
                .ok_or(Refusal::new(Status::BUSY_HERE, Warning::TooManyParticipants))?;
            cx.counters.count(Counter::Preemptions);
            self.note_leg(cx, displaced, Signal::Preempted, None);
            self.drop_leg(cx, displaced);
        }
        let session = &mut self.sessions[key];
        session.dequeue(seat);
        let is_waiting_caller = seat == session.caller && session.setup.is_some();
        // An invitation to this user is cancelled, and an old leg of theirs replaced.
        let old = session.place(seat).leg;
        let was_present = old.is_some_and(|old| self.legs[old].has_joined());
        // The set-up must not see a member who only changes legs as having left.
        let setup = self.sessions[key].setup.take_if(|_| was_present);
        old.into_iter().for_each(|old| self.drop_leg(cx, old));
        if setup.is_some() {
            self.sessions[key].setup = setup;
        }
        let (request, exists) = (call.request, by_group && call.group.invites_members);
        let temporary = self.temporary_group_for(&call);
        let (originator, requires_all) = (call.originator.clone(), call.requires_all());
        let leg = self.add_calling_leg(cx, key, seat, call);
        if is_waiting_caller {
            self.agent.trying(cx, request);
            self.continue_setup(cx, key, originator, requires_all);
            return Ok(());
        }
        cx.counters.count(Counter::Joins);
        self.stop_awaiting(cx, key, seat);
        self.answer(cx, leg, [exists.then_some(Warning::SessionExists), None], false, false);
        if !was_present {
            self.count_acceptance(cx, key, seat);
        }
        temporary.into_iter().for_each(|temporary| self.call_controller(cx, key, temporary));
        Ok(())
    }

    /// The least important leg, if the newcomer outranks it (10.1.1.4.5.1 step 10a).
    fn displaced_by(&self, session: &Session, call: &Admitted<'_>) -> Option<LegKey> {
        let rank = |member: &Member, asked: Urgency| {
            let urgency =
                self.groups.get(&session.group.id).map_or(asked, |state| state.urgency_of(&member.id).max(asked));
            let types = &self.settings.participant_types;
            let place = types
                .iter()
                .position(|known| member.participant_type.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(known)));
            (urgency, member.priority, place.map_or(0, |place| types.len() - place))
        };
        let newcomer = rank(call.member(), call.info.indications.urgency());
        let legs = session.seats.iter().filter_map(|place| Some((place.leg?, &self.legs[place.leg?])));
        let outranked = legs.filter(|(_, leg)| {
            !matches!(leg.state, LegState::Calling(_))
                && session.controller != Some(leg.seat)
                && !self.ends_without(session, leg.seat)
                && rank(session.member(leg.seat), Urgency::Normal) < newcomer
        });
        // Among equals, a mere invitation goes before a participant, and a listener before the talker.
        let cost = |&(key, leg): &(LegKey, &Leg)| {
            let member = session.member(leg.seat);
            (
                member.required,
                rank(member, Urgency::Normal),
                leg.has_joined(),
                self.media.talker(leg.session) == Some(key),
                std::cmp::Reverse(leg.seat),
            )
        };
        outranked.min_by_key(cost).map(|(key, _)| key)
    }

    /// Seats a member whose INVITE is yet to be answered, and acts on any priority that it asks for.
    pub(super) fn add_calling_leg(
        &mut self,
        cx: &mut Env,
        key: SessionKey,
        seat: MemberIndex,
        call: Admitted<'_>,
    ) -> LegKey {
        let (request, signalling) =
            (call.request, headers::signalling_of(cx, call.request.message, call.request.source.flow));
        if call.member().party == Party::User {
            self.affiliate_implicitly(cx, &call.group, &call.member().id);
        }
        let session = &mut self.sessions[key];
        session.place(seat).private |= request.message.asks_for_privacy();
        let part = call.part.as_ref().and_then(|part| session.group.index_of(part.as_bytes()));
        session.place(seat).part = session.place(seat).part.or(part);
        let session = &self.sessions[key];
        let (leg, addr) = self.media.add_leg(key, Some((&call.remote, signalling)));
        let mut local = Local::new(addr, session.invitation.codec.clone(), call.remote.payload_type, &mut cx.random);
        local.events = call.remote.events.filter(|_| self.takes_events(cx, session, seat));
        local.answer(&call.offer, &call.remote, floor_answer(&call.remote, call.member()), &mut cx.random);
        let dialog = call.waiting.unwrap_or_else(|| self.agent.admit(cx, request, session.identity, Usage::Leg(leg)));
        if call.waiting.is_some() {
            self.agent.set_identity(dialog, session.identity);
            self.agent.set_user(dialog, Usage::Leg(leg));
        }
        let is_rejoin = cx.issuer.read(request.uri.user).is_some();
        let asks_for_group = is_rejoin && call.info.request_uri.is_none() && !call.group.is_private_call;
        let state = LegState::Calling(Box::new(Calling { offer: call.remote, signalling, asks_for_group }));
        self.seat_leg(
            leg,
            Leg::new(key, seat, dialog, state, local, self.settings.priorities.claimed_by(request.message)),
        );
        self.note_leg(cx, leg, Signal::RequestIn(Method::Invite), None);
        self.raise(cx, leg, call.info.indications, call.originator.filter(|_| !request.message.asks_for_privacy()));
        leg
    }

    /// Sends the 200 to a calling leg. The media plane acts first, so that the answer can tell of the floor.
    pub(super) fn answer(
        &mut self,
        cx: &mut Env,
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
            self.media.open_floor(cx, key, implicit)
        } else {
            self.media.send_floor_state(cx, key, implicit)
        };
        let floor_state = (self.party_of(key) == Party::Controller).then(|| self.floor_state(cx, key));
        let (leg, settings) = (&self.legs[key], &self.settings);
        let group = || Info { calling_group: text_of(self.sessions[leg.session].called_group()), ..Info::default() };
        let info = floor_state.or_else(|| calling.asks_for_group.then(group));
        let warnings = warnings.into_iter().chain([leg.pending_info.map(|_| Warning::InfoPending)]).flatten();
        self.agent.accept(cx, leg.dialog, |w| {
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
