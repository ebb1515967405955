//! Inviting a member, and what comes of it (10.1.1.4.1.1, 6.3.3.1.2).

use std::rc::Rc;
use std::time::Duration;

use super::admission::Admitted;
use super::constituents::lists_members;
use super::session::{InvitationTemplate, Leg, LegState, Ringing, Session};
use super::{CallEnv, CallTimer, Calls};
use crate::base::{Counter, Emit, Sink, put};
use crate::directory::{MemberIndex, Party, Urgency};
use crate::mcptt::controlling::ControllingUsage;
use crate::mcptt::controlling::interworking::write_priority;
use crate::mcptt::controlling::regrouping::PAGE;
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::route::PeerRoute;
use crate::mcptt::{Warning, floor_request, headers, status_for_caller};
use crate::media::MediaPlane;
use crate::media::{LegKey, SessionKey, SrtpPolicy};
use crate::report::Signal;
use crate::sdp::{self, Codec, Description, FloorParams, Local, Remote, Unacceptable};
use crate::sip::agent::{Addressing, DialogKey, RECV_INFO, interval_demanded_by};
use crate::sip::{Method, Name, Parts, Response, Status, Transport, no_more};

pub fn template(call: &Admitted<'_>, codec: Codec) -> InvitationTemplate {
    let (message, mut headers) = (call.request.message, Vec::new());
    // The headers that pass from the caller's INVITE to every invitation (6.3.3.1.2 steps 5, 8 and 9).
    let caller = call.originator.as_ref().unwrap_or(&call.member().id);
    put!(headers, "Referred-By: <", caller, ">\r\n", message.asks_for_privacy().then_some("Privacy: id\r\n"));
    message.headers(Name::AnswerMode).take(1).for_each(|header| put!(headers, header.line));
    InvitationTemplate {
        headers: headers.into(),
        codec: Rc::new(codec),
        payload_type: call.remote.payload_type,
        offers_keys: call.remote.speech.key.is_some(),
    }
}

impl Session {
    /// How a request to this member names it and its group. A controlling function is told which constituent is calling.
    pub fn addressing(&self, index: MemberIndex) -> Info<'_> {
        let group = if self.controller == Some(index) { &self.group.id } else { self.called_group() };
        Info {
            request_uri: text_of(&self.member(index).id),
            calling_group: text_of(group).filter(|_| !self.group.is_private_call),
            associated_group: self.associated_group(index).and_then(text_of),
            ..Info::default()
        }
    }
}

/// The payload type that we offer for RFC 4733 events, and a second choice in case the speech codec uses the first.
const EVENTS: [u8; 2] = [101, 102];

impl Calls {
    /// 10.1.1.4.1.1 for a user, and 10.1.1.4.1.2 for a group.
    pub fn invite(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, index: MemberIndex) {
        self.sessions[key].states[index].was_invited = true;
        let session = &self.sessions[key];
        let member = session.member(index);
        let Some(mut route) = PeerRoute::member(cx.env, &cx.policy.settings, &cx.policy.directory, member) else {
            self.sessions[key].note(cx.now, Some(index), Signal::Unreachable, None);
            return self.count_absence(cx, key, index, None);
        };
        // 6.3.3.1.1: the caller's codec, at our own ports.
        let (leg, addr) = cx.media.add_leg(key, None);
        let mut local =
            Local::new(addr, session.invitation.codec.clone(), session.invitation.payload_type, &mut cx.random);
        local.floor = Some(FloorParams {
            queueing: true,
            priority: (member.priority > 0).then_some(member.priority),
            ..FloorParams::default()
        });
        local.floor = local.floor.filter(|_| !session.is_duplex && member.party != Party::Talkgroup);
        let takes_events = self.takes_events(cx, session, index);
        local.events = EVENTS.into_iter().find(|&events| takes_events && events != local.payload_type);
        let insists = cx.media.settings().srtp == SrtpPolicy::Required;
        if insists || session.invitation.offers_keys {
            local.offer_keys(insists, &mut cx.random);
        }
        // An invitation to a required member rings at least until TNG1 has expired.
        let tng1 = session.group.tng1.unwrap_or(cx.policy.settings.tng1) + Duration::from_millis(1);
        let may_be_required = member.is_group() || session.states[index].required;
        let limit = cx.policy.settings.invitation_timeout.max(if may_be_required { tng1 } else { Duration::ZERO });
        let timer = Some(self.timers.start(cx.now + limit, CallTimer::Ringing(leg)));
        let target = route.hops.remove(0);
        let ringing = Ringing {
            timer,
            has_response: false,
            uri: route.uri,
            target,
            other_hops: route.hops,
            failover_timeout: route.failover_timeout,
            early_answer: None,
            min_session: 0,
            page: 0,
        };
        self.attach_leg(
            leg,
            Leg::new(key, index, DialogKey::default(), LegState::Ringing(Box::new(ringing)), local, Urgency::Normal),
        );
        self.send_invitation(cx, leg);
    }

    pub fn send_invitation(&mut self, cx: &mut CallEnv<'_>, key: LegKey) {
        let leg = &self.legs[key];
        let (session, LegState::Ringing(ringing)) = (&self.sessions[leg.session], &leg.state) else { return };
        let (group, psi) = (&session.group, &cx.policy.settings.controlling_psi);
        let (urgency, member, addressing) =
            (cx.emergencies.urgency(&group.id), group.member(leg.member_index), session.addressing(leg.member_index));
        let (is_constituent, is_gateway) = (member.party == Party::Constituent, member.party == Party::Talkgroup);
        let info = Info {
            session_type: Some(if group.is_private_call { "private" } else { "prearranged" }.into()),
            calling_user: text_of(session.originator.as_ref().unwrap_or(&group.member(session.caller).id)),
            required: (is_constituent && member.required).then_some(true),
            indications: cx.emergencies.indications_of_change(&group.id, Urgency::Normal),
            broadcast: session.is_broadcast.then_some(true),
            ..addressing
        };
        let invitation = Addressing {
            target: ringing.target,
            uri: ringing.uri.as_str(),
            from: if is_gateway { session.called_group() } else { psi }.as_str(),
            to: ringing.uri.as_str(),
            identity: session.identity,
            min_session: ringing.min_session,
            failover_timeout: (!ringing.other_hops.is_empty()).then_some(ringing.failover_timeout),
            may_be_held_back: urgency == Urgency::Normal && ringing.min_session == 0 && ringing.page == 0,
        };
        let dialog = cx.agent.invite(cx.env, &invitation, session.identity.slot, ControllingUsage::Leg(key), |w| {
            if is_gateway {
                write_priority(w, urgency);
            } else {
                put!(w, headers::SERVICE, "P-Asserted-Identity: <", psi, ">\r\n", session.invitation.headers);
            }
            if is_constituent {
                w.header(RECV_INFO, floor_request::PACKAGE);
            }
            if ringing.page > 0 {
                w.header(PAGE, ringing.page);
            }
            if urgency > Urgency::Normal {
                w.header("Resource-Priority", cx.policy.settings.priorities.of(urgency));
            }
            let bodies: [(&str, &dyn Emit); 2] = [(sdp::MEDIA_TYPE, &leg.local), (info::MEDIA_TYPE, &info)];
            headers::write_bodies(w, &bodies[..if is_gateway { 1 } else { 2 }]);
        });
        let is_own_constituent = is_constituent && ringing.target.flow.transport == Transport::Internal;
        cx.counters.add(Counter::Invitations, (!is_own_constituent).into());
        self.note_leg(cx, key, Signal::RequestOut(Method::Invite), None);
        let leg = &mut self.legs[key];
        (leg.dialog, leg.signalled_urgency, leg.pending_urgency) = (dialog, urgency, urgency);
    }

    /// Withdraws the attempt under way and makes another, if the route has another address.
    pub fn try_next_hop(&mut self, cx: &mut CallEnv<'_>, key: LegKey) -> bool {
        let leg = &mut self.legs[key];
        let LegState::Ringing(ringing) = &mut leg.state else { return false };
        if ringing.other_hops.is_empty() {
            return false;
        }
        (ringing.target, ringing.early_answer) = (ringing.other_hops.remove(0), None);
        cx.agent.hang_up(cx.env, leg.dialog);
        cx.counters.count(Counter::Failovers);
        self.send_invitation(cx, key);
        true
    }

    pub fn member_progressed(&mut self, cx: &mut CallEnv<'_>, key: LegKey, response: &Response<'_>) {
        let parts = Parts::of(response.message).unwrap_or_default();
        let answer = self.read_answer(cx.media, key, &parts).ok();
        let leg = &mut self.legs[key];
        let (session, index) = (leg.session, leg.member_index);
        if let (LegState::Ringing(ringing), Some(answer)) = (&mut leg.state, answer) {
            ringing.early_answer = Some(answer);
        }
        self.sessions[session].states[index].private |= response.message.asks_for_privacy();
        if self.party_of(key) == Party::Constituent && Info::of(&parts).is_ok_and(|info| info.required == Some(true)) {
            self.await_required(cx, session, index);
        }
        if response.status == Status::SESSION_PROGRESS && headers::is_unconfirmed(response.message) {
            self.answer_unconfirmed(cx, session);
        }
        let session = &self.sessions[session];
        if let Some(caller) = session.states[session.caller]
            .leg
            .filter(|_| session.group.is_private_call && response.status == Status::RINGING)
        {
            cx.agent.progress(cx.env, self.legs[caller].dialog, Status::RINGING, no_more);
        }
    }

    pub fn read_answer(&self, media: &MediaPlane, key: LegKey, parts: &Parts<'_>) -> Result<Remote, Unacceptable> {
        let remote = Description::parse(parts.find(sdp::MEDIA_TYPE))?.with_codec(self.legs[key].local.codec())?;
        media.check(&remote).map(|()| remote)
    }

    pub fn member_answered(&mut self, cx: &mut CallEnv<'_>, key: LegKey, response: &Response<'_>) {
        let parts = Parts::of(response.message).unwrap_or_default();
        let (session, index) = (self.legs[key].session, self.legs[key].member_index);
        // A 200 from another user than the one we asked for does not count.
        let (info, party) = (Info::of(&parts).unwrap_or_default(), self.party_of(key));
        let called = (party == Party::User && info.called_party.is_some()).then(|| info::id_in(&info.called_party));
        if called.is_some_and(|called| called.as_deref() != Some(self.sessions[session].member(index).id.as_bytes())) {
            self.note_leg(cx, key, Signal::UnusableAnswer, None);
            return self.member_absent(cx, key, None);
        }
        let answer = match (self.read_answer(cx.media, key, &parts), &mut self.legs[key].state) {
            (Err(Unacceptable::Missing), LegState::Ringing(ringing)) => ringing.early_answer.take(),
            (answer, _) => answer.ok(),
        };
        let Some(remote) = answer else {
            self.note_leg(cx, key, Signal::UnusableAnswer, None);
            return self.member_absent(cx, key, Some(Status::NOT_ACCEPTABLE_HERE));
        };
        self.sessions[session].states[index].private |= response.message.asks_for_privacy();
        self.mark_joined(cx, key, &remote, headers::signalling_of(cx, response.message, response.source.flow));
        match party {
            Party::Constituent => self.constituent_answered(cx, key, response, &info),
            Party::Controller => cx.media.hand_over_requests(cx.env, session, true),
            Party::User | Party::Talkgroup => _ = cx.media.send_floor_state(cx.env, key, None),
        }
        // The call's priority may have changed while it rang.
        self.reinvite_if_due(cx, key);
        self.count_acceptance(cx, session, index);
        self.release_if_deserted(cx, session);
    }

    /// `response` is `None` after a timeout or a transport error.
    pub fn invitation_failed(&mut self, cx: &mut CallEnv<'_>, key: LegKey, response: Option<&Response<'_>>) {
        let status = response.map(|response| response.status);
        if let (Some(minimum), LegState::Ringing(ringing)) =
            (response.and_then(interval_demanded_by), &mut self.legs[key].state)
            && ringing.min_session == 0
        {
            ringing.min_session = cx.policy.settings.session_timer.minimum.max(minimum);
            return self.send_invitation(cx, key);
        }
        if let Some(list) = response.filter(|list| self.party_of(key) == Party::Constituent && lists_members(list)) {
            return self.take_member_list(cx, key, list);
        }
        // The 183 in which it reported its required members may have been lost, or overtaken.
        if self.party_of(key) == Party::Constituent
            && response.is_some_and(|response| Warning::AbandonedOnExpiry.is_in(response.message))
        {
            self.await_required(cx, self.legs[key].session, self.legs[key].member_index);
        }
        let session = &self.sessions[self.legs[key].session];
        if status == Some(Status::LOOP_DETECTED) && (session.group.is_temporary() || session.controller.is_some()) {
            // The call has reached this member through another constituent. If that holds for all members, the
            // controlling function gets the 482 too.
            let status = status.filter(|_| session.controller == Some(session.caller));
            return self.member_excused(cx, key, status);
        }
        // Only silence or 503 makes the next address worth trying (RFC 3263 4.3).
        if !(matches!(status, None | Some(Status::SERVICE_UNAVAILABLE)) && self.try_next_hop(cx, key)) {
            self.member_absent(cx, key, status.map(status_for_caller));
        }
    }

    /// Ends an invitation that has failed, and tells the set-up.
    pub fn member_absent(&mut self, cx: &mut CallEnv<'_>, key: LegKey, status: Option<Status>) {
        let member = self.session_of(key);
        self.drop_leg(cx, key);
        if let Some((session, index)) = member {
            self.count_absence(cx, session, index, status);
            self.continue_inviting(cx, session);
        }
    }

    /// As [`Calls::member_absent`], for a member whom the set-up need no longer wait for.
    pub fn member_excused(&mut self, cx: &mut CallEnv<'_>, key: LegKey, status: Option<Status>) {
        let session = &mut self.sessions[self.legs[key].session];
        let required = std::mem::take(&mut session.states[self.legs[key].member_index].required);
        session.setup.iter_mut().for_each(|setup| setup.machine.excused(required));
        self.member_absent(cx, key, status);
    }

    fn count_absence(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, index: MemberIndex, status: Option<Status>) {
        self.stop_awaiting(cx, key, index);
        let session = &mut self.sessions[key];
        // A member who was left out for the maximum participant count is invited instead.
        session.quota += u32::from(session.open_invitations().reserve > 0 && !session.is_full());
        let required = session.states[index].required;
        if let Some(setup) = &mut session.setup {
            setup.machine.refused(required);
            setup.best = setup.best.into_iter().chain(status).min_by_key(|status| status.rank());
        }
        self.decide(cx, key, status);
        self.release_if_deserted(cx, key);
    }
}
