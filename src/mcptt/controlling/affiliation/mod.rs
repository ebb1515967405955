//! Which users are affiliated to which groups (9.2.2.3).

mod publish;
mod watcher;

use std::sync::Arc;

use hashbrown::HashMap;
use slotmap::SlotMap;

use self::watcher::Watcher;
pub use self::watcher::WatcherKey;
use super::ControllingAgent;
use super::policy::Policy;
use crate::base::{Slot, Time};
use crate::directory::{Group, Id, Member, MemberIndex, Party};
use crate::journal::{Affiliation, Pending, StoreRecord};
use crate::mcptt::{AffiliationPolicy, presence};
use crate::role::Env;
use crate::sip::agent::DialogEvent;
use crate::timer::{TimerId, Wheel};

/// A client's ID, which is empty for an implicit affiliation, and when its affiliation expires.
type AffiliatedClient = (Box<str>, Time);

/// One user's affiliation to one group.
#[derive(Default)]
struct AffiliationState {
    clients: Vec<AffiliatedClient>,
    /// For the first of the clients to expire.
    expiry: Option<TimerId>,
    watchers: Vec<WatcherKey>,
}

#[derive(Default)]
struct GroupAffiliations {
    users: HashMap<Id, AffiliationState>,
    /// The directory had the group's document when its affiliations last changed or were reviewed.
    had_document: bool,
}

/// A member has become affiliated, or has ceased to be.
pub struct AffiliationChange {
    pub group: Arc<Group>,
    pub member: MemberIndex,
    pub is_affiliated: bool,
}

/// Holds no entry for an affiliation that the configuration or a user profile makes.
#[derive(Default)]
pub struct Affiliations {
    groups: HashMap<Id, GroupAffiliations>,
    watchers: SlotMap<WatcherKey, Watcher>,
    /// The groups and users whose PUBLISH is on its way to the disk.
    publishing: Pending<(Id, Id)>,
    /// Each names a group and a user.
    timers: Wheel<(Id, Id)>,
}

impl Affiliations {
    /// The check of 6.3.6. A plain phone cannot affiliate, so in a group that allows those every member passes.
    pub fn is_affiliated(&self, policy: &Policy, group: &Group, user: &Id) -> bool {
        policy.settings.affiliation == AffiliationPolicy::AllMembers
            || group.plain_phones
            || group.is_private_call
            || !self.clients(&group.id, user).is_empty()
            || policy
                .directory
                .profile(user.as_bytes())
                .is_some_and(|profile| profile.implicit_affiliations.contains(&group.id))
    }

    /// Whether a member is to be called. Only users affiliate, so a constituent group or a talkgroup always is.
    pub fn takes_part(&self, policy: &Policy, group: &Group, member: &Member) -> bool {
        member.party != Party::User || self.is_affiliated(policy, group, &member.id)
    }

    pub fn clients(&self, group: &Id, user: &Id) -> &[AffiliatedClient] {
        self.groups.get(group).and_then(|group| group.users.get(user)).map_or(&[], |state| &state.clients)
    }

    /// The groups that have any affiliation.
    pub fn groups(&self) -> impl Iterator<Item = &Id> {
        self.groups.keys()
    }

    pub fn has_group(&self, group: &Id) -> bool {
        self.groups.contains_key(group)
    }

    /// Affiliates a caller (9.2.2.3.7). It takes effect before it is stored, since an emergency never waits for a disk.
    pub fn affiliate_implicitly(&mut self, cx: &mut Env, policy: &Policy, group: &Group, user: &Id) {
        // A user who is in a temporary group only through a constituent is not affiliated to the temporary group.
        let is_listed =
            || policy.directory.group(group.id.as_bytes()).is_some_and(|own| own.find(user.as_bytes()).is_some());
        if !self.is_affiliated(policy, group, user) && is_listed() {
            let expires = cx.now + presence::FOR_EVER;
            let known = self.groups.entry(group.id.clone()).or_default();
            known.had_document = true;
            known.users.entry(user.clone()).or_default().clients.push((Box::default(), expires));
            cx.store(vec![StoreRecord::affiliation(&group.id, user, "", expires)]);
        }
    }

    /// Takes a record that has been stored.
    pub fn apply(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        Affiliation { group, user, client, expires }: &Affiliation,
    ) -> Option<AffiliationChange> {
        // It may have been stored before a restart, or a reload, that removed the member.
        let is_former = policy.directory.group(group.as_bytes()).is_some_and(|own| own.find(user.as_bytes()).is_none());
        if is_former && *expires > cx.now {
            cx.store(vec![StoreRecord::affiliation(group, user, client, Time::ZERO)]);
        }
        self.change(cx, policy, agent, group, user, |clients| {
            clients.retain(|(known, _)| known != client);
            clients.reserve_exact(1);
            clients.push((client.clone(), *expires));
        })
    }

    /// Ends the affiliations of users who have left the group's document. A group whose document was never here keeps
    /// them all, since it may be remote or yet to be fetched.
    pub fn withdraw_former_members(&mut self, cx: &mut Env, policy: &Policy, id: &Id) {
        let (group, Some(known)) = (policy.directory.group(id.as_bytes()), self.groups.get_mut(id)) else { return };
        let had_document = std::mem::replace(&mut known.had_document, group.is_some());
        let is_former = |user: &Id| group.map_or(had_document, |group| group.find(user.as_bytes()).is_none());
        let former = known.users.iter().filter(|(user, _)| is_former(user));
        let clients = former.flat_map(|(user, state)| state.clients.iter().map(move |(client, _)| (user, client)));
        cx.store(clients.map(|(user, client)| StoreRecord::affiliation(id, user, client, Time::ZERO)).collect());
    }

    /// Edits a user's clients, drops those that have expired, and notifies the watchers.
    fn change(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        id: &Id,
        user: &Id,
        edit: impl FnOnce(&mut Vec<AffiliatedClient>),
    ) -> Option<AffiliationChange> {
        let group = policy.directory.group(id.as_bytes());
        let was_affiliated = group.is_some_and(|group| self.is_affiliated(policy, group, user));
        // Keeping the directory's own copies of the IDs saves memory.
        let member = group.and_then(|group| group.index_of(user.as_bytes()));
        let user = group.zip(member).map_or(user, |(group, member)| &group.member(member).id);
        let id = group.map_or(id, |group| &group.id);
        let known = self.groups.entry(id.clone()).or_default();
        known.had_document |= group.is_some();
        let state = known.users.entry(user.clone()).or_default();
        edit(&mut state.clients);
        state.clients.retain(|&(_, expires)| expires > cx.now);
        self.timers.clear(&mut state.expiry);
        let first = state.clients.iter().map(|&(_, expires)| expires).min();
        let first = first.filter(|&first| presence::is_finite(first, cx.now));
        state.expiry = first.map(|first| self.timers.start(first, (id.clone(), user.clone())));
        for watcher in state.watchers.clone() {
            self.handle_watcher(cx, agent, watcher, DialogEvent::StateDue);
        }
        self.forget_if_unused(id, user);
        let (group, member) = group.zip(member)?;
        let is_affiliated = self.is_affiliated(policy, group, user);
        (is_affiliated != was_affiliated).then(|| AffiliationChange { group: group.clone(), member, is_affiliated })
    }

    fn forget_if_unused(&mut self, group: &Id, user: &Id) {
        let Some(GroupAffiliations { users, .. }) = self.groups.get_mut(group) else { return };
        if users.get(user).is_some_and(|state| state.clients.is_empty() && state.watchers.is_empty()) {
            users.remove(user);
        }
        if users.is_empty() {
            self.groups.remove(group);
        }
    }

    pub fn timers(&self) -> usize {
        self.timers.len()
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    /// Expires the affiliations that are due. Call again until `None`.
    pub fn poll_timeout(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
    ) -> Option<AffiliationChange> {
        loop {
            let (group, user) = self.timers.pop(cx.now)?;
            if let Some(change) = self.change(cx, policy, agent, &group, &user, |_| {}) {
                return Some(change);
            }
        }
    }

    /// Forgets the groups in the slots that `leaves` names, and has their watchers subscribe again.
    pub fn relinquish(&mut self, cx: &mut Env, agent: &mut ControllingAgent, leaves: &dyn Fn(Slot) -> bool) {
        self.watchers.retain(|_, watcher| {
            let is_leaving = leaves(watcher.group.slot());
            if is_leaving {
                agent.deactivate(cx, watcher.dialog);
            }
            !is_leaving
        });
        self.groups.retain(|group, _| !leaves(group.slot()));
        self.timers.retain(|(group, _)| !leaves(group.slot()));
    }
}
