//! Changes to a leg that is up: re-INVITE and UPDATE, in both directions (10.1.1.4.7, 6.3.3.1.6).

use super::Controlling;
use super::interworking::write_priority;
use super::join::{floor_answer, implicit_request, with_outcome};
use super::peer::originator;
use super::session::LegState;
use crate::base::{Addr, Emit};
use crate::directory::{Party, Urgency};
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::refusal::write_warning;
use crate::mcptt::{Refusal, Warning, headers};
use crate::media::floor::FloorOutcome;
use crate::media::{LegKey, Signalling};
use crate::report::Signal;
use crate::role::Env;
use crate::sdp::{self, Description, Unacceptable};
use crate::sip::agent::DialogEnd;
use crate::sip::{Method, Parts, Request, Response, Status, no_more};

impl Controlling {
    pub(super) fn receive_offer(&mut self, cx: &mut Env, key: LegKey, request: &Request<'_>, parts: &Parts<'_>) {
        match self.accept_offer(cx, key, request, parts) {
            Ok(()) => self.note_leg(cx, key, Signal::ResponseOut(Status::OK), None),
            Err(refusal) => {
                self.agent
                    .refuse(cx, self.legs[key].dialog, refusal.status, |w| refusal.write(w, &self.settings.domain));
                self.note_leg(cx, key, Signal::ResponseOut(refusal.status), Some(&refusal.text));
            }
        }
        self.align(cx, key);
    }

    /// Nothing changes unless every check passes.
    fn accept_offer(
        &mut self,
        cx: &mut Env,
        key: LegKey,
        request: &Request<'_>,
        parts: &Parts<'_>,
    ) -> Result<(), Refusal> {
        let (session, seat) = (self.legs[key].session, self.legs[key].seat);
        let group = self.sessions[session].group.clone();
        let member = group.member(seat);
        let offer = parts.find(sdp::MEDIA_TYPE).map(|body| Description::parse(Some(body))).transpose()?;
        let remote = offer.as_ref().map(|offer| offer.with_codec(self.legs[key].local.codec())).transpose()?;
        remote.iter().try_for_each(|remote| self.media.check(remote))?;
        let info = Info::of(parts)?;
        let asked = if member.party == Party::Talkgroup {
            self.indications_of_gateway(request.message)
        } else {
            info.indications
        };
        let asked = Some(asked).filter(|_| self.legs[key].has_joined()).unwrap_or_default();
        asked.validate()?;
        self.authorise(member, asked)?;
        self.authorise_cancellation(&group.id, member, asked)?;
        // Another system's values need not be ours.
        if !member.is_group() {
            self.check_resource_priority(request, &group.id, asked)?;
        }

        self.cancel_as_asked(cx, key, asked);
        self.raise(cx, key, asked, originator(cx, member, &info));
        let takes_events = self.takes_events(cx, &self.sessions[session], seat);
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
                _ => self.media.negotiated(cx, key, &remote, &leg.local, signalling),
            }
            if implicit.is_some() {
                outcome = self.media.send_floor_state(cx, key, implicit);
            }
        } else if request.method == Method::Invite {
            leg.awaits_answer = true;
        } else {
            self.agent.accept(cx, leg.dialog, no_more);
            return Ok(());
        }
        let has_outcome = outcome != FloorOutcome::Ignored;
        if has_outcome {
            leg.local.raise_version();
        }
        self.agent.accept(cx, leg.dialog, |w| {
            if leg.pending_info.is_some() {
                write_warning(w, &self.settings.domain, Warning::InfoPending.text());
            }
            headers::write_bodies(w, &[(sdp::MEDIA_TYPE, &with_outcome(&leg.local, implicit, outcome))]);
        });
        if has_outcome {
            leg.local.raise_version();
        }
        Ok(())
    }

    pub(super) fn acknowledged(&mut self, cx: &mut Env, key: LegKey, ack: &Request<'_>, parts: &Parts<'_>) {
        if std::mem::take(&mut self.legs[key].awaits_answer)
            && !self.take_answer(cx, key, parts, headers::signalling_of(cx, ack.message, ack.source.flow))
        {
            return;
        }
        let leg = &mut self.legs[key];
        if let Some(indications) = leg.pending_info.take() {
            self.agent.request(cx, leg.dialog, Method::Info, |w| {
                headers::write_package(w, info::PACKAGE);
                headers::write_bodies(w, &[(info::MEDIA_TYPE, &Info { indications, ..Info::default() })]);
            });
        }
        match self.party_of(key) {
            Party::Controller => self.controller_acknowledged(cx, key),
            // What it was told before it had our 200 came from an address that it did not know.
            Party::Constituent => _ = self.media.send_floor_state(cx, key, None),
            Party::User | Party::Talkgroup => {}
        }
        self.align(cx, key);
    }

    /// An answer cannot be refused, so an unusable one ends the leg (RFC 3261 13.2.2.4). A missing one changes nothing.
    fn take_answer(&mut self, cx: &mut Env, key: LegKey, parts: &Parts<'_>, signalling: Signalling) -> bool {
        match self.read_answer(key, parts) {
            Ok(remote) => self.media.negotiated(cx, key, &remote, &self.legs[key].local, signalling),
            Err(Unacceptable::Missing) => {}
            Err(_) => self.participant_left(cx, key, DialogEnd::Lost),
        }
        self.session_of(key).is_some()
    }

    /// The final response to our re-INVITE. A participant who refuses has been told all the same.
    pub(super) fn renegotiated(&mut self, cx: &mut Env, key: LegKey, response: &Response<'_>) {
        self.legs[key].told = self.legs[key].telling;
        let parts = Parts::of(response.message).unwrap_or_default();
        if response.status == Status::FORBIDDEN && self.party_of(key) == Party::Controller {
            self.controller_refused(cx, key, &parts);
        }
        if !response.status.is_success()
            || self.take_answer(cx, key, &parts, headers::signalling_of(cx, response.message, response.source.flow))
        {
            self.align(cx, key);
        }
    }

    pub(super) fn move_leg(&mut self, cx: &mut Env, key: LegKey, addr: Addr) {
        if self.session_of(key).is_some() {
            self.legs[key].local.revise(|local| local.addr = addr);
            self.reinvite(cx, key);
        }
    }

    pub(super) fn reinvite(&mut self, cx: &mut Env, key: LegKey) {
        self.legs[key].reinvite_due = true;
        self.align(cx, key);
    }

    /// Sends a re-INVITE if the participant is behind and its dialog is free. Every event that
    /// frees a dialog comes here, so no race leaves anyone at the wrong priority.
    pub(super) fn align(&mut self, cx: &mut Env, key: LegKey) {
        let Some((session, seat)) = self.session_of(key) else { return };
        let (leg, group) = (&self.legs[key], &self.sessions[session].group);
        let urgency = self.urgency(&group.id);
        if !leg.has_joined() || (leg.told == urgency && !leg.reinvite_due) {
            return;
        }
        let raised_by = self.groups.get(&group.id).and_then(|state| state.raised.as_ref()).map(|raised| &raised.by);
        let info = Info {
            calling_user: raised_by.and_then(text_of),
            indications: self.indications_of_change(&group.id, leg.told),
            ..self.sessions[session].addressing(seat)
        };
        let is_gateway = group.member(seat).party == Party::Talkgroup;
        let sent = self.agent.reinvite(cx, leg.dialog, |w| {
            if urgency.max(leg.told) > Urgency::Normal {
                w.header("Resource-Priority", self.settings.priorities.of(urgency));
            }
            if is_gateway {
                write_priority(w, urgency);
            }
            let bodies: [(&str, &dyn Emit); 2] = [(sdp::MEDIA_TYPE, &leg.local), (info::MEDIA_TYPE, &info)];
            headers::write_bodies(w, &bodies[..if leg.told == urgency || is_gateway { 1 } else { 2 }]);
        });
        if sent {
            let leg = &mut self.legs[key];
            (leg.telling, leg.reinvite_due) = (urgency, false);
            self.note_leg(cx, key, Signal::RequestOut(Method::Invite), None);
        }
    }
}
