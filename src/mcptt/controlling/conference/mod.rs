//! The conference event package (RFC 4575; 6.3.3.4, 10.1.3.4): who is in a group's call.
//!
//! Changes are collected for a short time and written once for all subscribers, so the number of messages grows with
//! subscribers and time, and not with joins.

mod authorise;
mod client;
mod document;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use slotmap::{SlotMap, new_key_type};

pub use self::authorise::authorise;
use self::authorise::may_subscribe;
pub use self::client::{IdentityQueryKey, is_conference_subscribe};
pub use self::document::Update;
use self::document::UpdateKind;
use super::call::{Calls, Session};
use super::fan_out::FanOutJob;
use super::policy::Policy;
use super::{ControllingAgent, ControllingUsage};
use crate::base::{Slot, Time};
use crate::directory::{Group, Id, MemberIndex};
use crate::mcptt::Refusal;
use crate::role::{self, Env};
use crate::sip::agent::{DialogEvent, DialogKey, Notified};
use crate::sip::transaction::StoredRequest;
use crate::sip::{Context, Request, Status, no_more};
use crate::timer::{TimerId, Wheel};

new_key_type! {
    pub struct SubscriberKey;
}

/// The first change after a quiet time waits this long for others.
const COLLECT_CHANGES: Duration = Duration::from_millis(20);
/// A group's subscriptions are limited to this many times the number of its members.
const SUBSCRIPTIONS_A_MEMBER: usize = 8;

struct Subscriber {
    group: Id,
    user: Id,
    dialog: DialogKey,
    /// Of the last document that it was sent.
    version: u32,
    /// The conference's `changes` count when it last got the whole state.
    full_as_of: u64,
}

/// The subscriptions to one group.
#[derive(Default)]
struct Conference {
    subscribers: BTreeSet<SubscriberKey>,
    /// Who has joined or left since the last notification, and under which name.
    changed: Vec<(MemberIndex, Id)>,
    /// How many changes there have ever been.
    changes: u64,
    /// The whole state, kept until it next changes.
    full: Option<Rc<Update>>,
    timer: Option<TimerId>,
    /// No notification goes out before this (`notify_interval`).
    quiet_until: Time,
}

/// Holds no entry for a group without subscribers.
#[derive(Default)]
pub struct Conferences {
    groups: HashMap<Id, Conference>,
    subscribers: SlotMap<SubscriberKey, Subscriber>,
    identity_queries: SlotMap<IdentityQueryKey, StoredRequest>,
    /// Each names a group whose subscribers are due its changes.
    timers: Wheel<Id>,
}

impl Conferences {
    /// Accepts a SUBSCRIBE that has passed [`authorise()`], and sends the first NOTIFY.
    pub fn subscribe(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        calls: &Calls,
        request: &Request<'_>,
        (group, member): (Arc<Group>, MemberIndex),
    ) -> Result<(), Refusal> {
        let members = group.len() + policy.directory.own_constituents_of(&group).map(|own| own.len()).sum::<usize>();
        let conference = self.groups.entry(group.id.clone()).or_default();
        if conference.subscribers.len() >= members * SUBSCRIPTIONS_A_MEMBER {
            return Err(Refusal::because(Status::SERVER_INTERNAL_ERROR, "the group has too many subscriptions"));
        }
        let session = calls.session_of_group(&group.id);
        let identity = session.map_or_else(|| cx.mint(role::CONTROLLING, request.slot), |session| session.identity);
        let key = self.subscribers.insert_with_key(|key| Subscriber {
            group: group.id.clone(),
            user: group.member(member).id.clone(),
            dialog: agent.admit_subscription(cx, request, identity, ControllingUsage::Subscriber(key)),
            version: 0,
            full_as_of: 0,
        });
        conference.subscribers.insert(key);
        self.send_full_state(cx, policy, agent, calls, key);
        Ok(())
    }

    /// Sends the state if that is due. Any other event means that the subscription has ended.
    pub fn handle(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        calls: &Calls,
        key: SubscriberKey,
        event: DialogEvent,
    ) {
        match event {
            DialogEvent::StateDue => self.send_full_state(cx, policy, agent, calls, key),
            _ => self.remove_subscriber(key),
        }
    }

    fn send_full_state(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        calls: &Calls,
        key: SubscriberKey,
    ) {
        let Some(Subscriber { group, .. }) = self.subscribers.get(key) else { return };
        let update = match self.groups.get_mut(group).filter(|conference| conference.subscribers.contains(&key)) {
            Some(Conference { full, changes, .. }) => {
                let write = || Rc::new(Update::full(&cx.secret, calls, calls.session_of_group(group), *changes));
                full.get_or_insert_with(write).clone()
            }
            // The session has ended, and the job that tells the subscribers has not reached this one yet.
            None => Rc::new(Update::last()),
        };
        self.send_update(cx, policy, agent, calls, key, &update);
    }

    pub fn send_update(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        calls: &Calls,
        key: SubscriberKey,
        update: &Update,
    ) {
        let Some(subscriber) = self.subscribers.get_mut(key) else { return };
        if !may_subscribe(policy, &subscriber.group, &subscriber.user) {
            agent.end_subscription(subscriber.dialog, "rejected");
            agent.notify(cx, subscriber.dialog, no_more);
            return self.remove_subscriber(key);
        }
        match update.kind {
            UpdateKind::Partial if subscriber.full_as_of >= update.as_of => return,
            UpdateKind::Partial if agent.needs_full_state(subscriber.dialog) => {
                return self.send_full_state(cx, policy, agent, calls, key);
            }
            UpdateKind::Last => agent.end_subscription(subscriber.dialog, "noresource"),
            _ => {}
        }
        let notified = agent.notify(cx, subscriber.dialog, |w| {
            subscriber.version += 1;
            if update.kind == UpdateKind::Full {
                subscriber.full_as_of = update.as_of;
            }
            update.write(w, &subscriber.group, subscriber.version);
        });
        if notified == Notified::Last {
            self.remove_subscriber(key);
        }
    }

    fn remove_subscriber(&mut self, key: SubscriberKey) {
        let Some(Subscriber { group, .. }) = self.subscribers.remove(key) else { return };
        let Some(conference) = self.groups.get_mut(&group) else { return };
        if conference.subscribers.remove(&key) && conference.subscribers.is_empty() {
            self.timers.clear(&mut conference.timer);
            self.groups.remove(&group);
        }
    }

    /// A member has joined or left.
    #[inline]
    pub fn roster_changed(&mut self, cx: &Context, session: &Session, member: MemberIndex) {
        let Some(conference) = self.groups.get_mut(&session.group.id) else { return };
        conference.changed.push((member, session.public_name(&cx.secret, member)));
        conference.changes += 1;
        conference.full = None;
        let due = conference.quiet_until.max(cx.now + COLLECT_CHANGES);
        conference.timer.get_or_insert_with(|| self.timers.start(due, session.group.id.clone()));
    }

    /// The group's session has ended, and so do its subscriptions (RFC 4575 3.3). Returns the job that says so.
    pub fn session_ended(&mut self, group: &Id) -> Option<FanOutJob> {
        if self.groups.is_empty() {
            return None;
        }
        let mut conference = self.groups.remove(group)?;
        self.timers.clear(&mut conference.timer);
        let subscribers = conference.subscribers.into_iter().collect();
        Some(FanOutJob::Notify { subscribers, update: Rc::new(Update::last()) })
    }

    pub fn timers(&self) -> usize {
        self.timers.len()
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    /// The job that notifies one group's subscribers of its changes, if one is due. Call again until `None`.
    pub fn poll_timeout(&mut self, cx: &Context, policy: &Policy, calls: &Calls) -> Option<FanOutJob> {
        loop {
            let group = self.timers.pop(cx.now)?;
            let Some((conference, session)) = self.groups.get_mut(&group).zip(calls.session_of_group(&group)) else {
                continue;
            };
            (conference.timer, conference.quiet_until) = (None, cx.now + policy.settings.notify_interval);
            let changed = std::mem::take(&mut conference.changed);
            let update = Rc::new(Update::partial(&cx.secret, calls, session, changed, conference.changes));
            return Some(FanOutJob::Notify { subscribers: conference.subscribers.iter().copied().collect(), update });
        }
    }

    /// Forgets the groups in the slots that `leaves` names, and has their subscribers subscribe again.
    pub fn relinquish(&mut self, cx: &mut Env, agent: &mut ControllingAgent, leaves: &dyn Fn(Slot) -> bool) {
        self.subscribers.retain(|_, subscriber| {
            let is_leaving = leaves(subscriber.group.slot());
            if is_leaving {
                agent.deactivate(cx, subscriber.dialog);
            }
            !is_leaving
        });
        self.groups.retain(|group, _| !leaves(group.slot()));
        self.timers.retain(|group| !leaves(group.slot()));
    }
}
