//! Work that grows with the size of a group. It is done a slice at a time, so
//! that one large group cannot stall the others on its shard.

use std::rc::Rc;
use std::sync::Arc;

use super::Controlling;
use super::alert::Notice;
use super::conference::{SubscriberKey, Update};
use crate::directory::{Group, Id, MemberIndex};
use crate::media::{LegKey, SessionKey};
use crate::role::Env;

/// Messages written before the shard looks at its sockets again.
const SLICE: usize = 32;

pub enum Chore {
    /// Invite the members whose turn it is.
    Invite(SessionKey),
    /// Move the legs of a session that has been loaded from its checkpoint.
    Resume(SessionKey),
    /// BYE or CANCEL to the legs of a session that has ended.
    Release(Vec<LegKey>),
    /// Bring every participant, from seat `next` on, to the call's priority.
    Align { session: SessionKey, next: usize },
    /// MESSAGE to members.
    Announce { group: Arc<Group>, seats: Vec<MemberIndex>, notice: Box<Notice> },
    /// Look for the affiliations of former members of these groups.
    Review(Vec<Id>),
    /// NOTIFY to subscribers.
    Notify { subscribers: Vec<SubscriberKey>, update: Rc<Update> },
}

impl Controlling {
    /// Does the first slice now, which for most groups is all of it.
    pub(super) fn begin(&mut self, cx: &mut Env, mut chore: Chore) {
        if (0..SLICE).all(|_| self.step(cx, &mut chore)) {
            self.chores.push_back(chore);
        }
    }

    /// One slice of the chore that has waited longest.
    pub(super) fn do_chores(&mut self, cx: &mut Env) {
        if let Some(chore) = self.chores.pop_front() {
            self.begin(cx, chore);
        }
    }

    /// Returns whether there was anything left to do.
    fn step(&mut self, cx: &mut Env, chore: &mut Chore) -> bool {
        match chore {
            Chore::Invite(session) => self.invite_next(cx, *session),
            Chore::Resume(session) => {
                self.resume(cx, *session);
                false
            }
            Chore::Release(legs) => legs.pop().map(|leg| self.drop_leg(cx, leg)).is_some(),
            Chore::Align { session, next } => {
                let Some(place) = self.sessions.get(*session).and_then(|session| session.seats.get(*next)) else {
                    return false;
                };
                *next += 1;
                place.leg.into_iter().for_each(|leg| self.align(cx, leg));
                true
            }
            Chore::Announce { group, seats, notice } => {
                seats.pop().map(|seat| self.send_notice(cx, group, group.member(seat), notice)).is_some()
            }
            Chore::Review(groups) => groups.pop().map(|group| self.withdraw_former_members(cx, &group)).is_some(),
            Chore::Notify { subscribers, update } => {
                subscribers.pop().map(|subscriber| self.send_update(cx, subscriber, update)).is_some()
            }
        }
    }
}
