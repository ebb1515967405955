//! Passes each event that concerns a call to the procedure that handles it.

use super::{CallEnv, CallTimer, Calls};
use crate::mcptt::controlling::affiliation::AffiliationChange;
use crate::mcptt::controlling::refuse;
use crate::media::{LegKey, MediaEvent};
use crate::report::{EndReason, Signal};
use crate::sip::agent::{Cause, DialogEnd, DialogEvent};
use crate::sip::{Method, Status, no_more};

impl Calls {
    /// Takes an event in a leg's dialog.
    pub fn handle_leg(&mut self, cx: &mut CallEnv<'_>, leg: LegKey, event: DialogEvent, cause: Cause<'_, '_>) {
        let Some((session, member)) = self.session_of(leg) else {
            // Its session has ended, and the job that releases the legs has not reached this one yet.
            self.drop_leg(cx, leg);
            if let (DialogEvent::Request, Cause::Request(request, _)) = (event, cause) {
                cx.agent.reply(cx.env, request, Status::DOES_NOT_EXIST, no_more);
            }
            return;
        };
        self.note_response(cx, leg);
        if event == DialogEvent::Trying {
            return;
        }
        self.sessions[session].member_changed(cx, member);
        self.note_event(cx, leg, event, cause);
        match (event, cause) {
            (DialogEvent::Progress, Cause::Response(response)) => self.member_progressed(cx, leg, response),
            (DialogEvent::Answered, Cause::Response(response)) => self.member_answered(cx, leg, response),
            (DialogEvent::Refused(_), cause) => self.invitation_failed(cx, leg, cause.response()),
            (DialogEvent::NoResponseYet, _) => _ = self.try_next_hop(cx, leg),
            (DialogEvent::Offer, Cause::Request(request, parts)) => self.receive_offer(cx, leg, request, parts),
            (DialogEvent::Acknowledged, Cause::Request(request, parts)) => self.acknowledged(cx, leg, request, parts),
            (DialogEvent::Renegotiated(_), Cause::Response(response)) if self.legs[leg].is_resuming => {
                self.resumed(cx, leg, response)
            }
            (DialogEvent::Renegotiated(_), Cause::Response(response)) => self.renegotiated(cx, leg, response),
            (DialogEvent::ReinviteDue, _) => self.reinvite(cx, leg),
            (DialogEvent::Request, Cause::Request(request, parts))
                if matches!(request.method, Method::Info | Method::Message) =>
            {
                match self.take_floor_request(cx, leg, parts) {
                    Ok(()) => cx.agent.reply(cx.env, request, Status::OK, no_more),
                    Err(refusal) => refuse(cx.env, cx.policy, cx.agent, request, None, &refusal),
                }
            }
            (DialogEvent::Request, Cause::Request(request, _)) => {
                cx.agent.reply(cx.env, request, Status::FORBIDDEN, no_more)
            }
            (DialogEvent::Ended(end), _) => self.participant_left(cx, leg, end),
            _ => {}
        }
    }

    pub fn handle_media_event(&mut self, cx: &mut CallEnv<'_>, event: MediaEvent) {
        match event {
            MediaEvent::Inactive(session) => self.release(cx, session, EndReason::Inactive),
            MediaEvent::Granted(leg) => self.note_leg(cx, leg, Signal::FloorGranted, None),
            MediaEvent::Drained(session) => self.release_if_deserted(cx, session),
            MediaEvent::Moved(leg, addr) => self.move_leg(cx, leg, addr),
        }
    }

    pub fn handle_timeout(&mut self, cx: &mut CallEnv<'_>) {
        while let Some(timer) = self.timers.pop(cx.now) {
            self.clear_current();
            match timer {
                CallTimer::Tng1(session) => self.tng1_expired(cx, session),
                CallTimer::Tng3(session) => self.release(cx, session, EndReason::TooLong),
                CallTimer::Ringing(leg) => {
                    self.note_leg(cx, leg, Signal::RingTimeout, None);
                    self.member_absent(cx, leg, None);
                }
                CallTimer::Pacing(session) => self.pause_expired(cx, session),
                CallTimer::Merging(session) => self.end_merging(cx, session),
            }
        }
    }

    /// A member who affiliates during a call is invited to it, and one who de-affiliates is removed from it.
    pub fn affiliation_changed(&mut self, cx: &mut CallEnv<'_>, change: &AffiliationChange) {
        let Some(key) = self.ongoing(&change.group.id) else { return };
        let session = &mut self.sessions[key];
        let index = session.index_for(change.group.member(change.member));
        match (change.is_affiliated, session.states[index].leg) {
            (true, None) if session.group.invites_members => {
                session.enqueue(index);
                self.continue_inviting(cx, key);
            }
            (false, Some(leg)) => self.participant_left(cx, leg, DialogEnd::Lost),
            (false, None) => {
                session.dequeue(index);
                self.decide(cx, key, None);
                self.release_if_deserted(cx, key);
            }
            _ => {}
        }
    }
}
