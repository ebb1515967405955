//! Work that grows with the size of a group. It is done a slice at a time, so that one large group cannot stall the
//! others on its shard.

use std::rc::Rc;
use std::sync::Arc;

use super::call::{CallEnv, Calls};
use super::conference::{SubscriberKey, Update};
use super::emergency::Notice;
use crate::directory::{Group, Id, MemberIndex};
use crate::media::{LegKey, SessionKey};

/// Messages written before the shard looks at its sockets again.
pub const SLICE: usize = 32;

pub enum FanOutJob {
    /// Invite the members that the session has queued.
    Invite(SessionKey),
    /// Re-INVITE the legs of a session that has been loaded from its checkpoint.
    Resume(SessionKey),
    /// BYE or CANCEL to the legs of a session that has ended.
    Release(Vec<LegKey>),
    /// Re-INVITE each participant who is due one, from the member at `next` on.
    Reinvite { session: SessionKey, next: usize },
    /// MESSAGE to members, the last in the list first.
    Announce { group: Arc<Group>, members: Vec<MemberIndex>, notice: Box<Notice> },
    /// End the affiliations of those who are no longer members of these groups.
    ReviewAffiliations(Vec<Id>),
    /// NOTIFY to subscribers.
    Notify { subscribers: Vec<SubscriberKey>, update: Rc<Update> },
}

impl FanOutJob {
    /// Does one slice now, which for most groups is the whole job, and queues any rest.
    pub fn start(mut self, calls: &mut Calls, cx: &mut CallEnv<'_>) {
        if (0..SLICE).all(|_| self.step(calls, cx)) {
            cx.jobs.push_back(self);
        }
    }

    /// Returns whether there was anything left to do.
    fn step(&mut self, calls: &mut Calls, cx: &mut CallEnv<'_>) -> bool {
        match self {
            FanOutJob::Invite(session) => calls.invite_next(cx, *session),
            FanOutJob::Resume(session) => {
                calls.resume(cx, *session);
                false
            }
            FanOutJob::Release(legs) => legs.pop().map(|leg| calls.drop_leg(cx, leg)).is_some(),
            FanOutJob::Reinvite { session, next } => {
                let Some(state) = calls.sessions.get(*session).and_then(|session| session.states.get(*next)) else {
                    return false;
                };
                *next += 1;
                state.leg.into_iter().for_each(|leg| calls.reinvite_if_due(cx, leg));
                true
            }
            FanOutJob::Announce { group, members, notice } => members
                .pop()
                .map(|index| notice.send(cx.env, cx.policy, cx.agent, group, group.member(index)))
                .is_some(),
            FanOutJob::ReviewAffiliations(groups) => {
                groups.pop().map(|group| cx.affiliations.withdraw_former_members(cx.env, cx.policy, &group)).is_some()
            }
            FanOutJob::Notify { subscribers, update } => subscribers
                .pop()
                .map(|key| cx.conferences.send_update(cx.env, cx.policy, cx.agent, calls, key, update))
                .is_some(),
        }
    }
}
