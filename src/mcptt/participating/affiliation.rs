//! A client's affiliations (9.2.2.2): PUBLISH to change them, and SUBSCRIBE to follow them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::users::Affiliated;
use super::{Participating, ParticipatingTimer, ParticipatingUsage, PendingKey, PendingWork};
use crate::base::{Emit, Sink, Time, put};
use crate::directory::Id;
use crate::journal::{Affiliation, StoreRecord};
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::presence::{self, MAX_CLIENTS, Presence, Publication};
use crate::mcptt::refusal::write_warning;
use crate::mcptt::route::{PeerRoute, route_for};
use crate::mcptt::{Refusal, Warning, check_accept, headers, initial_processing};
use crate::role::{self, Env};
use crate::sip::agent::Addressing;
use crate::sip::agent::{DialogKey, Notified};
use crate::sip::{Method, Name, Parts, Request, Status};

/// The most groups that a user may be affiliated to (N2), unless their profile says.
const DEFAULT_N2: u32 = 200;
const MAX_SUBSCRIPTIONS: usize = 16;

/// Retries of a PUBLISH to a remote group. The wait starts at 1 s and doubles, so they span about half an hour.
const MAX_RETRIES: u8 = 11;

/// Our PUBLISH of a user's affiliation to a remote group.
#[derive(Clone)]
pub struct RemotePublish {
    pub user: Id,
    group: Id,
    failures: u8,
}

impl Participating {
    /// Whether adding the groups `more` would take the user past N2. They replace the groups of `client`, if it is
    /// given.
    pub(super) fn exceeds_n2(&self, user: &Id, client: Option<&str>, more: &[Id]) -> bool {
        let n2 =
            self.directory.profile(user.as_bytes()).and_then(|profile| profile.max_affiliations).unwrap_or(DEFAULT_N2);
        let present = self
            .affiliations_of(user)
            .iter()
            .map(|update_affiliation| (&update_affiliation.group, Some(&*update_affiliation.client)));
        let present: Vec<_> =
            present.chain(self.implicit_affiliations_of(user).iter().map(|group| (group, None))).collect();
        let kept = present.iter().filter(|(_, owner)| client.is_none() || *owner != client).map(|(group, _)| *group);
        let adds_one = more.iter().any(|group| present.iter().all(|(known, _)| *known != group));
        adds_one && kept.chain(more).collect::<BTreeSet<_>>().len() > n2 as usize
    }

    /// Checks that the user may affiliate to a group. A remote group passes, since its own controlling function
    /// decides.
    fn check_group(&self, cx: &Env, user: &Id, group: &Id) -> Result<(), Refusal> {
        match self.directory.group(group.as_bytes()) {
            None if route_for(cx, &self.settings, group).is_some() => Ok(()),
            local => initial_processing(local.cloned(), user.as_bytes()).map(drop),
        }
    }

    /// Handles a client's PUBLISH, whose body lists every group that the client wants to be affiliated to. The entity
    /// tag (RFC 3903) is the client ID in hexadecimal.
    pub(super) fn publish(
        &mut self,
        cx: &mut Env,
        user: Id,
        request: &Request<'_>,
        parts: &Parts<'_>,
    ) -> Result<(), Refusal> {
        if self.publishing.has(&user) {
            return Err(Refusal::change_under_way());
        }
        let (seconds, expires) = presence::expiry(request.message, cx.now, u32::MAX);
        let of_client = |client: &str| {
            self.affiliations_of(&user)
                .iter()
                .filter(|known| *known.client == *client)
                .map(|known| known.group.clone())
                .collect::<Vec<_>>()
        };
        let (client, mut wanted) = match (Publication::of(parts, "group")?, request.message.header(Name::SipIfMatch)) {
            (Some(publication), _) if publication.entity != user => {
                return Err(Refusal::because(Status::FORBIDDEN, "a user may publish only their own affiliations"));
            }
            (Some(publication), _) => {
                let groups = publication
                    .values
                    .iter()
                    .map(|group| Id::parse(group).map_err(|cause| Refusal::because(Status::BAD_REQUEST, cause)));
                (presence::client_id(&publication.tuple)?, groups.collect::<Result<Vec<_>, _>>()?)
            }
            (None, Some(tag)) => {
                let client = hex::decode(tag)
                    .ok()
                    .and_then(|bytes| String::from_utf8(bytes).ok())
                    .filter(|client| !of_client(client).is_empty());
                let client = client.ok_or(Refusal::because(
                    Status::CONDITIONAL_REQUEST_FAILED,
                    "no affiliation has this entity tag",
                ))?;
                (client.as_str().into(), of_client(&client))
            }
            (None, None) => return Err(Refusal::because(Status::BAD_REQUEST, "there is no PIDF body")),
        };
        // One refused group does not fail the PUBLISH, unless no group is left.
        let mut refusal = None;
        wanted.retain(|group| {
            seconds > 0 && self.check_group(cx, &user, group).map_err(|cause| refusal = Some(cause)).is_ok()
        });
        if let Some(refusal) = refusal.take_if(|_| wanted.is_empty()) {
            return Err(refusal);
        }
        let clients: BTreeSet<&str> =
            self.affiliations_of(&user).iter().map(|known| &*known.client).chain([&*client]).collect();
        if self.exceeds_n2(&user, Some(&client), &wanted) || (clients.len() > MAX_CLIENTS && !wanted.is_empty()) {
            return Err(Refusal::new(Status::BUSY_HERE, Warning::TooManyAffiliations));
        }
        // An implicit affiliation (empty client ID), from an emergency or a chat call, also ends if the list omits it.
        let withdrawn = self
            .affiliations_of(&user)
            .iter()
            .filter(|known| (known.client == client || known.client.is_empty()) && !wanted.contains(&known.group));
        let changes = withdrawn
            .map(|known| (&known.group, &known.client, Time::ZERO))
            .chain(wanted.iter().map(|group| (group, &client, expires)));
        let records =
            changes.map(|(group, client, expires)| StoreRecord::affiliation(group, &user, client, expires)).collect();
        let mut headers = Vec::new();
        put!(headers, "Expires: ", seconds, "\r\nSIP-ETag: ", hex::encode(client.as_bytes()), "\r\n");
        refusal.iter().for_each(|refusal| write_warning(&mut headers, &self.settings.domain, &refusal.text));
        let transaction = self.agent.hold(cx, request);
        self.publishing.add(user, transaction);
        cx.commit(records, role::PARTICIPATING, transaction, headers);
        Ok(())
    }

    pub(super) fn update_affiliation(&mut self, cx: &mut Env, affiliation: &Affiliation, is_new_change: bool) {
        let Affiliation { group, user, client, expires } = affiliation;
        // Share the directory's copies of the IDs, which halves the memory for each user.
        let local = self.directory.group(group.as_bytes());
        let member = local.and_then(|local| Some(&local.find(user.as_bytes())?.id));
        let (is_remote, group, user) =
            (local.is_none(), local.map_or(group, |local| &local.id).clone(), member.unwrap_or(user).clone());
        let known = &mut self.user(&user).affiliations;
        known.retain(|known| known.group != group || known.client != *client);
        if *expires > cx.now {
            known.reserve_exact(1);
            known.push(Affiliated { group: group.clone(), client: client.clone(), expires: *expires });
        }
        if is_remote && is_new_change {
            self.publish_remotely(cx, RemotePublish { user: user.clone(), group, failures: 0 });
        }
        self.affiliations_changed(cx, &user);
    }

    pub(super) fn expire_affiliations(&mut self, cx: &mut Env, user: &Id) {
        self.user(user).affiliations.retain(|known| known.expires > cx.now);
        self.affiliations_changed(cx, user);
    }

    fn affiliations_changed(&mut self, cx: &mut Env, id: &Id) {
        let user = self.users.entry(id.clone()).or_default();
        self.timers.clear(&mut user.expiry);
        let first = user
            .affiliations
            .iter()
            .map(|known| known.expires)
            .min()
            .filter(|&first| presence::is_finite(first, cx.now));
        user.expiry = first.map(|first| self.timers.start(first, ParticipatingTimer::Affiliations(id.clone())));
        for subscription in user.subscriptions.clone() {
            self.notify(cx, subscription);
        }
        self.forget_if_idle(id);
    }

    /// Tells a remote controlling function which of the user's clients are affiliated (9.2.2.2.6).
    pub(super) fn publish_remotely(&mut self, cx: &mut Env, publish: RemotePublish) {
        let RemotePublish { user, group, .. } = &publish;
        let Some(route) = PeerRoute::remote_group(cx, &self.settings, group) else { return };
        let known =
            self.users.get(user).into_iter().flat_map(|user| &user.affiliations).filter(|known| known.group == *group);
        let seconds = known
            .clone()
            .map(|known| {
                if presence::is_finite(known.expires, cx.now) {
                    (known.expires - cx.now).as_secs() + 1
                } else {
                    u32::MAX.into()
                }
            })
            .max();
        let body = Presence {
            entity: group,
            attribute: "client",
            tuples: vec![(user.as_str(), known.map(|known| &*known.client).collect())],
        };
        let info = Info { request_uri: text_of(group), calling_user: text_of(user), ..Info::default() };
        let (psi, identity) = (&self.settings.participating_psi, cx.mint(role::PARTICIPATING, user.slot()));
        let pending = self.pending.insert(PendingWork::Publish(publish.clone()));
        self.agent.request_outside_dialog(
            cx,
            &Addressing { may_be_held_back: true, ..route.addressing(psi, identity) },
            Method::Publish,
            ParticipatingUsage::PendingWork(pending),
            |w| {
                put!(
                    w,
                    headers::SERVICE,
                    "P-Asserted-Identity: <",
                    psi,
                    ">\r\nEvent: presence\r\nExpires: ",
                    seconds.unwrap_or(0),
                    "\r\n"
                );
                headers::write_bodies(w, &[(info::MEDIA_TYPE, &info as &dyn Emit), (presence::MEDIA_TYPE, &body)]);
            },
        );
    }

    /// Handles a failed PUBLISH to a remote group. A timeout or 5xx is retried. After any other failure, or the last
    /// retry, the affiliation ends and the client is told by NOTIFY.
    pub(super) fn publish_failed(&mut self, cx: &mut Env, mut publish: RemotePublish, status: Option<Status>) {
        if publish.failures < MAX_RETRIES
            && status.is_none_or(|status| status.class() == 5 || status == Status::REQUEST_TIMEOUT)
        {
            let wait = Duration::from_secs(1 << publish.failures);
            publish.failures += 1;
            self.timers.start(cx.now + wait, ParticipatingTimer::Publish(Box::new(publish)));
            return;
        }
        let RemotePublish { user, group, .. } = &publish;
        let known = self.affiliations_of(user).iter().filter(|known| known.group == *group);
        cx.store(known.map(|known| StoreRecord::affiliation(group, user, &known.client, Time::ZERO)).collect());
    }

    pub(super) fn subscribe(
        &mut self,
        cx: &mut Env,
        user: Id,
        request: &Request<'_>,
        info: &Info<'_>,
    ) -> Result<(), Refusal> {
        check_accept(request, presence::MEDIA_TYPE)?;
        if info::id_in(&info.request_uri).is_some_and(|target| *target != *user.as_bytes()) {
            return Err(Refusal::because(Status::FORBIDDEN, "a user may follow only their own affiliations"));
        }
        if self.user(&user).subscriptions.len() >= MAX_SUBSCRIPTIONS {
            return Err(Refusal::because(Status::SERVER_INTERNAL_ERROR, "the user has too many subscriptions"));
        }
        let (key, identity) = (
            self.pending.insert(PendingWork::Subscription(user.clone(), DialogKey::default())),
            cx.mint(role::PARTICIPATING, request.slot),
        );
        self.user(&user).subscriptions.push(key);
        self.pending[key] = PendingWork::Subscription(
            user,
            self.agent.admit_subscription(cx, request, identity, ParticipatingUsage::PendingWork(key)),
        );
        self.notify(cx, key);
        Ok(())
    }

    pub(super) fn notify(&mut self, cx: &mut Env, key: PendingKey) {
        let Some(PendingWork::Subscription(user, dialog)) = self.pending.get(key) else { return };
        let implicit = self.implicit_affiliations_of(user).iter().map(|group| ("", group));
        let mut tuples: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        for (client, group) in
            self.affiliations_of(user).iter().map(|known| (&*known.client, &known.group)).chain(implicit)
        {
            tuples.entry(if client.is_empty() { "implicit" } else { client }).or_default().push(group.as_str());
        }
        let (body, user) = (
            Presence { entity: user, attribute: "group", tuples: tuples.into_iter().collect() }.to_bytes(),
            user.clone(),
        );
        if self.agent.notify(cx, *dialog, |w| w.body(presence::MEDIA_TYPE, |out| body.emit(out))) == Notified::Last {
            self.pending.remove(key);
            self.unsubscribed(&user, key);
        }
    }

    pub(super) fn unsubscribed(&mut self, user: &Id, key: PendingKey) {
        self.user(user).subscriptions.retain(|&known| known != key);
        self.forget_if_idle(user);
    }
}
