//! Who is affiliated to a group (9.2.2.3), and what a change does to its call.

use super::chores::Chore;
use super::conference::SubscriberKey;
use super::groups::GroupState;
use super::peer::calling_user;
use super::{Controlling, Timer, Usage};
use crate::base::{Emit, Sink, Time, put};
use crate::directory::{Group, Id, Member, Party};
use crate::journal::{self, StoreRecord};
use crate::mcptt::info::Info;
use crate::mcptt::presence::{self, MAX_CLIENTS, Presence, Publication};
use crate::mcptt::{AffiliationPolicy, Refusal, check_accept, check_assertion, initial_processing};
use crate::role::{self, Env};
use crate::sip::agent::{DialogEnd, DialogEvent, DialogKey, Notified};
use crate::sip::{Parts, Request, Status};
use crate::timer::TimerId;

/// Subscriptions to one user's affiliation to one group.
const MAX_WATCHERS: usize = 4;

/// One user's standing in one group.
#[derive(Default)]
pub struct Standing {
    /// Each affiliated client, and its expiry.
    pub clients: Vec<(Box<str>, Time)>,
    expiry: Option<TimerId>,
    watchers: Vec<SubscriberKey>,
}

/// Another server's subscription to a user's affiliation.
pub struct Watcher {
    pub group: Id,
    user: Id,
    pub dialog: DialogKey,
}

impl Controlling {
    /// 6.3.6. A plain phone cannot affiliate, so where those are allowed every member counts.
    pub(super) fn is_affiliated(&self, group: &Group, user: &Id) -> bool {
        self.settings.affiliation == AffiliationPolicy::AllMembers
            || group.plain_phones
            || group.is_private_call
            || self.standing(&group.id, user).is_some_and(|standing| !standing.clients.is_empty())
            || self
                .directory
                .profile(user.as_bytes())
                .is_some_and(|profile| profile.implicit_affiliations.contains(&group.id))
    }

    /// Only users affiliate: a constituent or a talkgroup is always called.
    pub(super) fn takes_part(&self, group: &Group, member: &Member) -> bool {
        member.party != Party::User || self.is_affiliated(group, &member.id)
    }

    pub(super) fn standing(&self, group: &Id, user: &Id) -> Option<&Standing> {
        self.groups.get(group)?.affiliated.get(user)
    }

    /// 9.2.2.3.7. It takes effect at once, since an emergency never waits for a disk.
    pub(super) fn affiliate_implicitly(&mut self, cx: &mut Env, group: &Group, user: &Id) {
        // One who is in a temporary group only through a constituent has no standing in it to change.
        let is_listed =
            || self.directory.group(group.id.as_bytes()).is_some_and(|own| own.find(user.as_bytes()).is_some());
        if !self.is_affiliated(group, user) && is_listed() {
            let expires = cx.now + presence::FOR_EVER;
            self.state_of(&group.id)
                .affiliated
                .entry(user.clone())
                .or_default()
                .clients
                .push((Box::default(), expires));
            cx.record(vec![StoreRecord::affiliation(&group.id, user, "", expires)]);
        }
    }

    /// From a participating function: all of one user's clients that are affiliated (9.2.2.3.3).
    pub(super) fn receive_publish(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        parts: &Parts<'_>,
    ) -> Result<(), Refusal> {
        if !presence::is_event(request.message, "presence") {
            return Err(Refusal::bad_event("presence"));
        }
        let publication =
            Publication::of(parts, "client")?.ok_or(Refusal::because(Status::BAD_REQUEST, "there is no PIDF body"))?;
        let user = Id::parse(&publication.tuple).map_err(|cause| Refusal::because(Status::BAD_REQUEST, cause))?;
        check_assertion(cx, request, user.as_bytes())?;
        if publication.entity.slot() != request.slot {
            return Err(Refusal::because(
                Status::BAD_REQUEST,
                "the PIDF entity is not the group that the request is for",
            ));
        }
        let (group, (seconds, expires)) = (publication.entity, presence::expiry(request.message, cx.now, u32::MAX));
        let wanted = publication
            .values
            .iter()
            .filter(|_| seconds > 0)
            .map(|client| presence::client_id(client))
            .collect::<Result<Vec<_>, _>>()?;
        if wanted.len() > MAX_CLIENTS {
            return Err(Refusal::because(Status::FORBIDDEN, "the user has too many clients"));
        }
        let subject = (group.clone(), user.clone());
        if self.publishing.has(&subject) {
            return Err(Refusal::change_under_way());
        }
        // One who is no longer a member may still withdraw.
        if !wanted.is_empty() {
            initial_processing(self.directory.group(group.as_bytes()).cloned(), user.as_bytes())?;
        }
        let withdrawn = self
            .standing(&group, &user)
            .into_iter()
            .flat_map(|standing| &standing.clients)
            .filter(|(client, _)| !wanted.contains(client));
        let changes =
            withdrawn.map(|(client, _)| (client, Time::ZERO)).chain(wanted.iter().map(|client| (client, expires)));
        let records =
            changes.map(|(client, expires)| StoreRecord::affiliation(&group, &user, client, expires)).collect();
        let mut headers = Vec::new();
        put!(headers, "Expires: ", seconds, "\r\nSIP-ETag: affiliation\r\n");
        let transaction = self.agent.hold(cx, request);
        self.publishing.add(subject, transaction);
        cx.commit(records, role::CONTROLLING, transaction, headers);
        Ok(())
    }

    pub fn apply_affiliation(&mut self, cx: &mut Env, affiliation: &journal::Affiliation) {
        let journal::Affiliation { group, user, client, expires } = affiliation;
        self.change_standing(cx, group, user, |clients| {
            clients.retain(|(known, _)| known != client);
            clients.reserve_exact(1);
            clients.push((client.clone(), *expires));
        });
        // It may have been stored before a restart, or a reload, that took the member away.
        if self.directory.group(group.as_bytes()).is_some_and(|own| own.find(user.as_bytes()).is_none())
            && *expires > cx.now
        {
            cx.record(vec![StoreRecord::affiliation(group, user, client, Time::ZERO)]);
        }
    }

    /// After a change of documents. One review is enough for any number of changes.
    pub(super) fn review_affiliations(&mut self) {
        self.chores.retain(|chore| !matches!(chore, Chore::Review(_)));
        let groups = self.groups.iter().filter(|(_, state)| !state.affiliated.is_empty());
        let groups: Vec<Id> = groups.map(|(id, _)| id.clone()).collect();
        self.chores.extend((!groups.is_empty()).then_some(Chore::Review(groups)));
    }

    /// Ends the affiliations of those who are members no more. A group that was never here may be remote, or yet to
    /// be fetched, and keeps them.
    pub(super) fn withdraw_former_members(&mut self, cx: &mut Env, id: &Id) {
        let (group, Some(state)) = (self.directory.group(id.as_bytes()), self.groups.get_mut(id)) else { return };
        let had_document = std::mem::replace(&mut state.has_document, group.is_some());
        let is_former = |user: &Id| group.map_or(had_document, |group| group.find(user.as_bytes()).is_none());
        let former = state.affiliated.iter().filter(|(user, _)| is_former(user));
        let clients =
            former.flat_map(|(user, standing)| standing.clients.iter().map(move |(client, _)| (user, client)));
        cx.record(clients.map(|(user, client)| StoreRecord::affiliation(id, user, client, Time::ZERO)).collect());
    }

    /// Makes a change, drops what has expired, and acts on the outcome.
    pub(super) fn change_standing(
        &mut self,
        cx: &mut Env,
        id: &Id,
        user: &Id,
        change: impl FnOnce(&mut Vec<(Box<str>, Time)>),
    ) {
        let group = self.directory.group(id.as_bytes()).cloned();
        let was_affiliated = group.as_ref().is_some_and(|group| self.is_affiliated(group, user));
        // The directory's copies of the IDs are shared. A group that is not here yet may still be fetched.
        let member = group.as_ref().and_then(|group| group.find(user.as_bytes()));
        let (id, user) = (group.as_ref().map_or(id, |group| &group.id), member.map_or(user, |member| &member.id));
        let GroupState { affiliated, has_document, .. } = self.groups.entry(id.clone()).or_default();
        *has_document |= group.is_some();
        let standing = affiliated.entry(user.clone()).or_default();
        change(&mut standing.clients);
        standing.clients.retain(|&(_, expires)| expires > cx.now);
        self.timers.clear(&mut standing.expiry);
        let first = standing
            .clients
            .iter()
            .map(|&(_, expires)| expires)
            .min()
            .filter(|&first| presence::is_finite(first, cx.now));
        standing.expiry =
            first.map(|first| self.timers.start(first, Timer::Affiliation(Box::new((id.clone(), user.clone())))));
        let watchers = standing.watchers.clone();
        if standing.clients.is_empty() && watchers.is_empty() {
            affiliated.remove(user);
        }
        watchers.into_iter().for_each(|watcher| self.handle_watcher(cx, watcher, DialogEvent::StateDue));
        let is_affiliated = group.as_ref().is_some_and(|group| self.is_affiliated(group, user));
        if let Some((key, member)) = self.ongoing(id).zip(member).filter(|_| is_affiliated != was_affiliated) {
            let session = &mut self.sessions[key];
            let seat = session.seat_for(member);
            match (is_affiliated, session.place(seat).leg) {
                (true, None) if session.group.invites_members => {
                    session.enqueue(seat);
                    self.begin(cx, Chore::Invite(key));
                }
                (false, Some(leg)) => self.participant_left(cx, leg, DialogEnd::Lost),
                (false, None) => {
                    session.dequeue(seat);
                    self.decide(cx, key, None);
                    self.release_if_deserted(cx, key);
                }
                _ => {}
            }
        }
        self.forget_if_empty(id);
    }

    /// 9.2.2.3.4.
    pub(super) fn watch(&mut self, cx: &mut Env, request: &Request<'_>, info: &Info<'_>) -> Result<(), Refusal> {
        check_accept(request, presence::MEDIA_TYPE)?;
        let (group, seat) =
            initial_processing(self.group_named(cx, request, info).cloned(), &calling_user(cx, request, info)?)?;
        let user = &group.member(seat).id;
        let watchers =
            &mut self.groups.entry(group.id.clone()).or_default().affiliated.entry(user.clone()).or_default().watchers;
        if watchers.len() >= MAX_WATCHERS {
            return Err(Refusal::because(Status::SERVER_INTERNAL_ERROR, "the user has too many subscriptions"));
        }
        let identity = cx.mint(role::CONTROLLING, request.slot);
        let key = self.watchers.insert_with_key(|key| Watcher {
            group: group.id.clone(),
            user: user.clone(),
            dialog: self.agent.admit_subscription(cx, request, identity, Usage::Watcher(key)),
        });
        watchers.push(key);
        self.handle_watcher(cx, key, DialogEvent::StateDue);
        Ok(())
    }

    pub(super) fn handle_watcher(&mut self, cx: &mut Env, key: SubscriberKey, event: DialogEvent) {
        let Some(Watcher { group, user, dialog }) = self.watchers.get(key) else { return };
        let clients = self.standing(group, user).into_iter().flat_map(|standing| &standing.clients);
        let clients = clients.map(|(client, _)| if client.is_empty() { "implicit" } else { client }).collect();
        let body = Presence { entity: group, attribute: "client", tuples: vec![(user.as_str(), clients)] }.to_bytes();
        if event == DialogEvent::StateDue
            && self.agent.notify(cx, *dialog, |w| w.body(presence::MEDIA_TYPE, |out| body.emit(out))) != Notified::Last
        {
            return;
        }
        let Some(Watcher { group, user, .. }) = self.watchers.remove(key) else { return };
        let affiliated = &mut self.state_of(&group).affiliated;
        let standing = affiliated.entry(user.clone()).or_default();
        standing.watchers.retain(|&known| known != key);
        if standing.clients.is_empty() && standing.watchers.is_empty() {
            affiliated.remove(&user);
        }
        self.forget_if_empty(&group);
    }
}
