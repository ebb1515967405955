//! Leaving a session, and ending one (6.3.3.2.4, 6.3.8).

use super::chores::Chore;
use super::session::{LegState, Place, Session};
use super::{Controlling, LegKey};
use crate::base::{Counter, Sink, put};
use crate::directory::{MemberIndex, Party};
use crate::media::SessionKey;
use crate::report::{EndReason, Signal};
use crate::role::Env;
use crate::sip::{Method, Status, agent, no_more};

impl Controlling {
    pub(super) fn participant_left(&mut self, cx: &mut Env, leg: LegKey, ending: agent::DialogEnd) {
        let Some((key, seat)) = self.session_of(leg) else { return };
        if matches!(self.legs[leg].state, LegState::Ringing(_)) {
            return self.member_absent(cx, leg, None);
        }
        self.drop_leg(cx, leg);
        let session = &self.sessions[key];
        if (seat == session.caller && session.setup.is_some()) || self.ends_without(session, seat) {
            return self.release(cx, key, EndReason::CallerLeft);
        }
        let split_from = (session.member(seat).party == Party::Controller).then(|| session.group.clone());
        self.decide(cx, key, None);
        self.release_if_deserted(cx, key);
        split_from.iter().for_each(|group| self.forget_controller(cx, group));
        if ending == agent::DialogEnd::Bye {
            self.remind_caller(cx, key);
        }
    }

    /// Whether the call cannot go on without this member. In a broadcast nobody else may talk.
    pub(super) fn ends_without(&self, session: &Session, seat: MemberIndex) -> bool {
        let by_policy = (self.settings.release_when_caller_leaves && session.group.invites_members)
            || session.member(seat).party == Party::Controller;
        seat == session.caller
            && (session.is_broadcast || by_policy || (session.group.is_private_call && session.ringing > 0))
    }

    /// The optional MESSAGE of 6.3.3.3 steps 1b and 1c.
    pub(super) fn remind_caller(&mut self, cx: &mut Env, key: SessionKey) {
        let Some(session) =
            self.sessions.get(key).filter(|session| session.proceeded_without && self.settings.message_on_proceed)
        else {
            return;
        };
        let Some(caller) = session.seats[session.caller.index()].leg else { return };
        self.agent.request(cx, self.legs[caller].dialog, Method::Message, |w| {
            w.body("text/plain", |out| put!(out, "group call proceeded without all required group members"));
        });
    }

    /// A call ends when one participant is left and no invitation is pending; a chat, when none is.
    pub(super) fn release_if_deserted(&mut self, cx: &mut Env, key: SessionKey) {
        let Some(session) = self.sessions.get(key).filter(|session| session.setup.is_none()) else { return };
        let is_deserted =
            session.outlook().pending == 0 && session.occupied <= u32::from(session.group.invites_members);
        // The users behind one link can still talk to each other.
        let is_link = |place: &Place| place.leg.is_some_and(|leg| self.party_of(leg) == Party::Constituent);
        let has_link = || session.group.is_temporary() && session.seats.iter().any(is_link);
        if is_deserted && !has_link() && !self.media.has_unplayed_speech(key) {
            self.release(cx, key, EndReason::Deserted);
        }
    }

    /// The group is free for a new call at once. BYE and CANCEL follow as the shard has time.
    pub(super) fn release(&mut self, cx: &mut Env, key: SessionKey, ending: EndReason) {
        let Some(mut session) = self.sessions.remove(key) else { return };
        self.media.remove_session(key);
        self.by_identity.remove(&session.identity.secret);
        session.discard_checkpoints(cx);
        self.timers.clear(&mut session.tng3);
        session.merging.iter().for_each(|merging| _ = self.timers.stop(merging.timer));
        if let Some(setup) = &mut session.setup {
            cx.counters.count(Counter::CallsAbandoned);
            self.timers.clear(&mut setup.tng1);
            if let Some(caller) = session.seats[session.caller.index()].leg {
                self.agent.refuse(cx, self.legs[caller].dialog, Status::TEMPORARILY_UNAVAILABLE, no_more);
                if !matches!(ending, EndReason::Abandoned(_) | EndReason::TooFew(_)) {
                    session.note(
                        cx.now,
                        Some(session.caller),
                        Signal::ResponseOut(Status::TEMPORARILY_UNAVAILABLE),
                        None,
                    );
                }
            }
        }
        let (group, legs) = (session.group.clone(), session.seats.iter().rev().filter_map(|place| place.leg).collect());
        self.report_end(cx, session, ending);
        self.state_of(&group.id).session = None;
        if group.is_private_call
            && let Some(mut raised) = self.groups.remove(&group.id).and_then(|state| state.raised)
        {
            self.timers.clear(&mut raised.tng2);
        }
        self.begin(cx, Chore::Release(legs));
        self.end_conference(cx, &group.id);
        self.forget_controller(cx, &group);
        self.forget_if_empty(&group.id);
    }
}
