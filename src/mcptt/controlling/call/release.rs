//! Leaving a session, and ending one (6.3.3.2.4, 6.3.8).

use super::session::{LegState, MemberState, Session};
use super::{CallEnv, Calls};
use crate::base::{Counter, Sink, put};
use crate::directory::{MemberIndex, Party};
use crate::mcptt::controlling::fan_out::FanOutJob;
use crate::mcptt::controlling::policy::Policy;
use crate::media::{LegKey, SessionKey};
use crate::report::{EndReason, Signal};
use crate::sip::{Method, Status, agent, no_more};

impl Calls {
    pub fn participant_left(&mut self, cx: &mut CallEnv<'_>, leg: LegKey, ending: agent::DialogEnd) {
        let Some((key, index)) = self.session_of(leg) else { return };
        if matches!(self.legs[leg].state, LegState::Ringing(_)) {
            return self.member_absent(cx, leg, None);
        }
        self.drop_leg(cx, leg);
        let session = &self.sessions[key];
        if (index == session.caller && session.setup.is_some()) || self.ends_without(cx.policy, session, index) {
            return self.release(cx, key, EndReason::CallerLeft);
        }
        let split_from = (session.member(index).party == Party::Controller).then(|| session.group.clone());
        self.decide(cx, key, None);
        self.release_if_deserted(cx, key);
        split_from.iter().for_each(|group| self.forget_controller(cx, group));
        if ending == agent::DialogEnd::Bye {
            self.remind_caller(cx, key);
        }
    }

    /// Whether the call cannot go on without this member. In a broadcast nobody else may talk.
    pub fn ends_without(&self, policy: &Policy, session: &Session, index: MemberIndex) -> bool {
        let by_policy = (policy.settings.release_when_caller_leaves && session.group.invites_members)
            || session.member(index).party == Party::Controller;
        index == session.caller
            && (session.is_broadcast || by_policy || (session.group.is_private_call && session.ringing > 0))
    }

    /// Tells the caller that required members are still missing: the optional MESSAGE of 6.3.3.3 steps 1b and 1c.
    pub fn remind_caller(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        let Some(session) =
            self.sessions.get(key).filter(|session| session.proceeded_without && cx.policy.settings.message_on_proceed)
        else {
            return;
        };
        let Some(caller) = session.states[session.caller].leg else { return };
        cx.agent.request(cx.env, self.legs[caller].dialog, Method::Message, |w| {
            w.body("text/plain", |out| put!(out, "group call proceeded without all required group members"));
        });
    }

    /// A call ends when one participant is left and no invitation is pending; a chat, when none is.
    pub fn release_if_deserted(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        let Some(session) = self.sessions.get(key).filter(|session| session.setup.is_none()) else { return };
        let is_deserted =
            session.open_invitations().pending == 0 && session.occupied <= u32::from(session.group.invites_members);
        // The users behind one leg to a constituent can still talk to each other.
        let is_link = |state: &MemberState| state.leg.is_some_and(|leg| self.party_of(leg) == Party::Constituent);
        let has_link = || session.group.is_temporary() && session.states.iter().any(is_link);
        if is_deserted && !has_link() && !cx.media.has_unplayed_speech(key) {
            self.release(cx, key, EndReason::NobodyLeft);
        }
    }

    /// The group is free for a new call at once. BYE and CANCEL follow as the shard has time.
    pub fn release(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, ending: EndReason) {
        let Some(mut session) = self.sessions.remove(key) else { return };
        cx.media.remove_session(key);
        self.by_identity.remove(&session.identity.secret);
        session.discard_checkpoints(cx);
        self.timers.clear(&mut session.tng3);
        session.merging.iter().for_each(|merging| _ = self.timers.stop(merging.timer));
        if let Some(setup) = &mut session.setup {
            cx.counters.count(Counter::CallsAbandoned);
            self.timers.clear(&mut setup.tng1);
            if let Some(caller) = session.states[session.caller].leg {
                cx.agent.refuse(cx.env, self.legs[caller].dialog, Status::TEMPORARILY_UNAVAILABLE, no_more);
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
        let (group, legs) =
            (session.group.clone(), session.states.iter().rev().filter_map(|state| state.leg).collect());
        self.report_end(cx, session, ending);
        self.by_group.remove(&group.id);
        if group.is_private_call {
            cx.emergencies.forget(&group.id);
        }
        FanOutJob::Release(legs).start(self, cx);
        if let Some(job) = cx.conferences.session_ended(&group.id) {
            job.start(self, cx);
        }
        self.forget_controller(cx, &group);
    }
}
