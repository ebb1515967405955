//! Changes to a leg that is up: re-INVITE and UPDATE, in both directions (10.1.1.4.7, 6.3.3.1.6).

use super::join::{floor_answer, implicit_request, with_outcome};
use super::session::LegState;
use super::{CallEnv, Calls};
use crate::base::{Addr, Emit};
use crate::directory::{Party, Urgency};
use crate::mcptt::controlling::interworking::write_priority;
use crate::mcptt::controlling::peer::originator;
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::refusal::write_warning;
use crate::mcptt::{Refusal, Warning, headers};
use crate::media::floor::FloorOutcome;
use crate::media::{LegKey, Signalling};
use crate::report::Signal;
use crate::sdp::{self, Description, Unacceptable};
use crate::sip::agent::DialogEnd;
use crate::sip::{Method, Parts, Request, Response, Status, no_more};

impl Calls {
    pub fn receive_offer(&mut self, cx: &mut CallEnv<'_>, key: LegKey, request: &Request<'_>, parts: &Parts<'_>) {
        match self.accept_offer(cx, key, request, parts) {
            Ok(()) => self.note_leg(cx, key, Signal::ResponseOut(Status::OK), None),
            Err(refusal) => {
                cx.agent.refuse(cx.env, self.legs[key].dialog, refusal.status, |w| {
                    refusal.write(w, &cx.policy.settings.domain)
                });
                self.note_leg(cx, key, Signal::ResponseOut(refusal.status), Some(&refusal.text));
            }
        }
        self.reinvite_if_due(cx, key);
    }

    /// Nothing changes unless every check passes.
    fn accept_offer(
        &mut self,
        cx: &mut CallEnv<'_>,
        key: LegKey,
        request: &Request<'_>,
        parts: &Parts<'_>,
    ) -> Result<(), Refusal> {
        let (session, index) = (self.legs[key].session, self.legs[key].member_index);
        let group = self.sessions[session].group.clone();
        let member = group.member(index);
        let offer = parts.find(sdp::MEDIA_TYPE).map(|body| Description::parse(Some(body))).transpose()?;
        let remote = offer.as_ref().map(|offer| offer.with_codec(self.legs[key].local.codec())).transpose()?;
        remote.iter().try_for_each(|remote| cx.media.check(remote))?;
        let info = Info::of(parts)?;
        let asked = if member.party == Party::Talkgroup {
            cx.policy.indications_of_gateway(request.message)
        } else {
            info.indications
        };
        let asked = Some(asked).filter(|_| self.legs[key].has_joined()).unwrap_or_default();
        asked.validate()?;
        cx.policy.authorise(member, asked)?;
        cx.emergencies.authorise_cancellation(cx.policy, &group.id, member, asked)?;
        // Another system may use other Resource-Priority values than ours.
        if !member.is_group() {
            cx.emergencies.check_resource_priority(cx.policy, request, &group.id, asked)?;
        }

        self.cancel_as_asked(cx, key, asked);
        self.raise(cx, key, asked, originator(cx, member, &info));
        let takes_events = self.takes_events(cx, &self.sessions[session], index);
        let leg = &mut self.legs[key];
        let (mut implicit, mut outcome) = (None, FloorOutcome::Ignored);
        if let Some((offer, remote)) = offer.zip(remote) {
            leg.local.revise(|local| {
                local.events = remote.events.filter(|_| takes_events);
                local.answer(&offer, &remote, floor_answer(&remote, member), &mut cx.random);
            });
            // A refresh may repeat the first offer word for word, so only an upgrade asks for the floor.
            implicit = implicit_request(&remote).filter(|_| asked.urgency() > Urgency::Normal);
            let signalling = headers::signalling_of(cx, request.message, request.source.flow);
            match &mut leg.state {
                LegState::Ringing(ringing) => ringing.early_answer = Some(remote),
                _ => cx.media.negotiated(cx.env, key, &remote, &leg.local, signalling),
            }
            if implicit.is_some() {
                outcome = cx.media.send_floor_state(cx.env, key, implicit);
            }
        } else if request.method == Method::Invite {
            leg.awaits_answer = true;
        } else {
            cx.agent.accept(cx.env, leg.dialog, no_more);
            return Ok(());
        }
        let has_outcome = outcome != FloorOutcome::Ignored;
        if has_outcome {
            leg.local.raise_version();
        }
        cx.agent.accept(cx.env, leg.dialog, |w| {
            if leg.pending_info.is_some() {
                write_warning(w, &cx.policy.settings.domain, Warning::InfoPending.text());
            }
            headers::write_bodies(w, &[(sdp::MEDIA_TYPE, &with_outcome(&leg.local, implicit, outcome))]);
        });
        if has_outcome {
            leg.local.raise_version();
        }
        Ok(())
    }

    pub fn acknowledged(&mut self, cx: &mut CallEnv<'_>, key: LegKey, ack: &Request<'_>, parts: &Parts<'_>) {
        if std::mem::take(&mut self.legs[key].awaits_answer)
            && !self.take_answer(cx, key, parts, headers::signalling_of(cx, ack.message, ack.source.flow))
        {
            return;
        }
        let leg = &mut self.legs[key];
        if let Some(indications) = leg.pending_info.take() {
            cx.agent.request(cx.env, leg.dialog, Method::Info, |w| {
                headers::write_package(w, info::PACKAGE);
                headers::write_bodies(w, &[(info::MEDIA_TYPE, &Info { indications, ..Info::default() })]);
            });
        }
        match self.party_of(key) {
            Party::Controller => self.controller_acknowledged(cx, key),
            // Floor messages that it got before our 200 came from an address that it did not know yet, so repeat them.
            Party::Constituent => _ = cx.media.send_floor_state(cx.env, key, None),
            Party::User | Party::Talkgroup => {}
        }
        self.reinvite_if_due(cx, key);
    }

    /// An answer cannot be refused, so an unusable one ends the leg (RFC 3261 13.2.2.4). A missing one changes nothing.
    fn take_answer(&mut self, cx: &mut CallEnv<'_>, key: LegKey, parts: &Parts<'_>, signalling: Signalling) -> bool {
        match self.read_answer(cx.media, key, parts) {
            Ok(remote) => cx.media.negotiated(cx.env, key, &remote, &self.legs[key].local, signalling),
            Err(Unacceptable::Missing) => {}
            Err(_) => self.participant_left(cx, key, DialogEnd::Lost),
        }
        self.session_of(key).is_some()
    }

    /// The final response to our re-INVITE. A participant who refuses it has learnt the new urgency all the same.
    pub fn renegotiated(&mut self, cx: &mut CallEnv<'_>, key: LegKey, response: &Response<'_>) {
        self.legs[key].signalled_urgency = self.legs[key].pending_urgency;
        let parts = Parts::of(response.message).unwrap_or_default();
        if response.status == Status::FORBIDDEN && self.party_of(key) == Party::Controller {
            self.controller_refused(cx, key, &parts);
        }
        if !response.status.is_success()
            || self.take_answer(cx, key, &parts, headers::signalling_of(cx, response.message, response.source.flow))
        {
            self.reinvite_if_due(cx, key);
        }
    }

    pub fn move_leg(&mut self, cx: &mut CallEnv<'_>, key: LegKey, addr: Addr) {
        if self.session_of(key).is_some() {
            self.legs[key].local.revise(|local| local.addr = addr);
            self.reinvite(cx, key);
        }
    }

    pub fn reinvite(&mut self, cx: &mut CallEnv<'_>, key: LegKey) {
        self.legs[key].reinvite_due = true;
        self.reinvite_if_due(cx, key);
    }

    /// Sends a re-INVITE if the participant knows an outdated urgency, or one is due for another reason, and its dialog
    /// is free. Every event that frees a dialog comes here, so no race leaves anyone at the wrong priority.
    pub fn reinvite_if_due(&mut self, cx: &mut CallEnv<'_>, key: LegKey) {
        let Some((session, index)) = self.session_of(key) else { return };
        let (leg, group) = (&self.legs[key], &self.sessions[session].group);
        let urgency = cx.emergencies.urgency(&group.id);
        if !leg.has_joined() || (leg.signalled_urgency == urgency && !leg.reinvite_due) {
            return;
        }
        let raised_by = cx.emergencies.raised(&group.id).map(|raised| &raised.by);
        let info = Info {
            calling_user: raised_by.and_then(text_of),
            indications: cx.emergencies.indications_of_change(&group.id, leg.signalled_urgency),
            ..self.sessions[session].addressing(index)
        };
        let is_gateway = group.member(index).party == Party::Talkgroup;
        let sent = cx.agent.reinvite(cx.env, leg.dialog, |w| {
            if urgency.max(leg.signalled_urgency) > Urgency::Normal {
                w.header("Resource-Priority", cx.policy.settings.priorities.of(urgency));
            }
            if is_gateway {
                write_priority(w, urgency);
            }
            let bodies: [(&str, &dyn Emit); 2] = [(sdp::MEDIA_TYPE, &leg.local), (info::MEDIA_TYPE, &info)];
            headers::write_bodies(w, &bodies[..if leg.signalled_urgency == urgency || is_gateway { 1 } else { 2 }]);
        });
        if sent {
            let leg = &mut self.legs[key];
            (leg.pending_urgency, leg.reinvite_due) = (urgency, false);
            self.note_leg(cx, key, Signal::RequestOut(Method::Invite), None);
        }
    }
}
