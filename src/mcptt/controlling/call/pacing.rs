//! How fast a large group's members are invited.
//!
//! Only so many invitations may be without any response, so the next hop's pace sets ours. Their responses then come
//! back in a steady stream, and not as one burst in front of every other call's messages.

use std::time::Duration;

use super::session::LegState;
use super::{CallEnv, CallTimer, Calls};
use crate::mcptt::controlling::fan_out::{FanOutJob, SLICE};
use crate::media::{LegKey, SessionKey};
use crate::timer::TimerId;

/// Invitations of one session that may be without any response.
const WINDOW: u16 = 64;
/// After this long a full window opens all the same, since members who are out of reach never respond.
const LONGEST_PAUSE: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Pacing {
    unanswered: u16,
    state: PacingState,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum PacingState {
    /// Nobody is due an invitation.
    #[default]
    Idle,
    /// The session's job is running, or is in the shard's queue.
    Inviting,
    /// The window is full.
    Paused(TimerId),
}

impl Calls {
    /// Sends a new session's first invitations at once.
    pub fn start_inviting(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        if self.claim_inviting(key) {
            FanOutJob::Invite(key).start(self, cx);
        }
    }

    /// Invites the members who have become due. Behind a long list they wait for a slice, or each refusal would set
    /// off the next invitation without ever letting other calls in.
    pub fn continue_inviting(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        if self.sessions.get(key).is_some_and(|session| session.uninvited.len() <= SLICE) {
            self.start_inviting(cx, key);
        } else if self.claim_inviting(key) {
            cx.jobs.push_back(FanOutJob::Invite(key));
        }
    }

    /// Whether a job is needed. A session has only one at a time.
    fn claim_inviting(&mut self, key: SessionKey) -> bool {
        let session = self.sessions.get_mut(key).filter(|session| session.quota > 0);
        let idle = session.filter(|session| session.pacing.state == PacingState::Idle);
        idle.map(|session| session.pacing.state = PacingState::Inviting).is_some()
    }

    /// Invites the next member, if there is one and the window has room. Returns whether it did.
    pub fn invite_next(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) -> bool {
        let Some(session) = self.sessions.get_mut(key) else { return false };
        let Some(&index) = session.uninvited.front().filter(|_| session.quota > 0) else {
            session.pacing.state = PacingState::Idle;
            return false;
        };
        if session.pacing.unanswered >= WINDOW {
            session.pacing.state =
                PacingState::Paused(self.timers.start(cx.now + LONGEST_PAUSE, CallTimer::Pacing(key)));
            return false;
        }
        session.uninvited.pop_front();
        session.quota -= 1;
        if session.uninvited.is_empty() {
            session.uninvited.shrink_to_fit();
        }
        self.invite(cx, key, index);
        if let Some(session) = self.sessions.get_mut(key).filter(|session| session.states[index].leg.is_some()) {
            session.pacing.unanswered += 1;
        }
        true
    }

    /// Notes an event in a leg's dialog. The first for an invitation makes room in the window.
    #[inline]
    pub(super) fn note_response(&mut self, cx: &mut CallEnv<'_>, leg: LegKey) {
        let leg = &mut self.legs[leg];
        let LegState::Ringing(ringing) = &mut leg.state else { return };
        if !std::mem::replace(&mut ringing.has_response, true) {
            let (key, pacing) = (leg.session, &mut self.sessions[leg.session].pacing);
            pacing.unanswered = pacing.unanswered.saturating_sub(1);
            if pacing.unanswered <= WINDOW / 2 {
                self.end_pause(cx, key);
            }
        }
    }

    pub(super) fn pause_expired(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        if let Some(session) = self.sessions.get_mut(key) {
            session.pacing.unanswered = 0;
            self.end_pause(cx, key);
        }
    }

    fn end_pause(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        let pacing = &mut self.sessions[key].pacing;
        if let PacingState::Paused(timer) = pacing.state {
            self.timers.stop(timer);
            pacing.state = PacingState::Inviting;
            cx.jobs.push_back(FanOutJob::Invite(key));
        }
    }
}
