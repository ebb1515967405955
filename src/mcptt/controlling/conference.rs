//! The conference event package (RFC 4575; 6.3.3.4, 10.1.3.4).
//!
//! Changes are gathered for a short time and written once for all subscribers,
//! so the messages grow with subscribers and time, and not with joins.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use slotmap::new_key_type;

use super::chores::Chore;
use super::session::Session;
use super::{Addressee, Controlling, Timer, Usage};
use crate::base::xml::Escaped;
use crate::base::{Sink, Time, put};
use crate::directory::{Id, MemberIndex, Right};
use crate::mcptt::info::{self, Info};
use crate::mcptt::{Refusal, Warning, check_accept, check_assertion, headers, presence};
use crate::media::SessionKey;
use crate::role::{self, Env};
use crate::sip::agent::{DialogEvent, DialogKey, Notified};
use crate::sip::{Context, Parts, Request, Status, no_more};
use crate::timer::TimerId;

new_key_type! { pub struct SubscriberKey; }

const MEDIA_TYPE: &str = "application/conference-info+xml";
/// The first change after a quiet time waits this long for others.
const GATHER: Duration = Duration::from_millis(20);
/// A group has at most this many subscriptions for each of its members, counted together.
const SUBSCRIPTIONS_A_MEMBER: usize = 8;

pub struct Subscriber {
    pub group: Id,
    user: Id,
    pub dialog: DialogKey,
    /// Of the last document that it was sent.
    version: u32,
    /// The conference's `changes` count when it last got the whole state.
    full_as_of: u64,
}

/// The subscriptions to one group.
#[derive(Default)]
pub struct Conference {
    subscribers: BTreeSet<SubscriberKey>,
    /// Who has come or gone since the last notification, and under which name.
    changed: Vec<(MemberIndex, Id)>,
    /// How many changes there have ever been.
    changes: u64,
    /// The whole state, until it next changes.
    full: Option<Rc<Update>>,
    timer: Option<TimerId>,
    quiet_until: Time,
}

/// The content of a document, which many subscribers share.
pub struct Update {
    body: Vec<u8>,
    kind: Kind,
    as_of: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Full,
    Partial,
    /// The session has ended, and the subscription with it.
    Last,
}

impl Controlling {
    /// `client` is the user that the participating function has found, in place of any that the request names.
    pub(super) fn receive_subscribe(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        parts: &Parts<'_>,
        client: Option<&Id>,
    ) -> Result<(), Refusal> {
        let message = request.message;
        if presence::is_event(message, "presence") {
            return self.watch(cx, request, &Info::of(parts)?);
        }
        if !presence::is_event(message, "conference") {
            return Err(Refusal::bad_event("conference, presence"));
        }
        check_accept(request, MEDIA_TYPE)?;
        let info = Info::of(parts)?;
        if matches!(self.addressee_of_client(cx, &request.uri), Some(Addressee::Session(identity)) if self.session_named(identity).is_none())
        {
            return Err(Refusal::no_such_session());
        }
        let not_allowed = || Refusal::forbidden(Warning::NoConferenceEvents);
        let user = client
            .map(|user| user.as_bytes().into())
            .or_else(|| info::id_in(&info.calling_user))
            .or_else(|| headers::asserted_identity(message))
            .ok_or_else(not_allowed)?;
        client.map_or_else(|| check_assertion(cx, request, &user), |_| Ok(()))?;
        let found = self.seat_member(self.group_named(cx, request, &info).cloned(), &user);
        let (group, seat) =
            found.map_err(|refusal| if refusal.status == Status::FORBIDDEN { not_allowed() } else { refusal })?;
        if !self.may_follow(&group.id, &group.member(seat).id) {
            return Err(not_allowed());
        }
        let members = group.len() + self.directory.own_constituents_of(&group).map(|part| part.len()).sum::<usize>();
        let conference = self.groups.entry(group.id.clone()).or_default().conference.get_or_insert_default();
        if conference.subscribers.len() >= members * SUBSCRIPTIONS_A_MEMBER {
            return Err(Refusal::because(Status::SERVER_INTERNAL_ERROR, "the group has too many subscriptions"));
        }
        let key = self.subscribers.insert(Subscriber {
            group: group.id.clone(),
            user: group.member(seat).id.clone(),
            dialog: DialogKey::default(),
            version: 0,
            full_as_of: 0,
        });
        conference.subscribers.insert(key);
        let identity = self
            .ongoing(&group.id)
            .map_or_else(|| cx.mint(role::CONTROLLING, request.slot), |session| self.sessions[session].identity);
        self.subscribers[key].dialog = self.agent.admit_subscription(cx, request, identity, Usage::Subscription(key));
        self.handle_subscription(cx, key, DialogEvent::StateDue);
        Ok(())
    }

    /// Asked again for every notification, so that a reload takes the roster from one who has lost the right.
    fn may_follow(&self, group: &Id, user: &Id) -> bool {
        let member =
            self.directory.group(group.as_bytes()).and_then(|group| self.directory.member_of(group, user.as_bytes()));
        member.is_some_and(|member| member.rights.has(Right::ConferenceState))
            && self.directory.is_enabled(user.as_bytes())
    }

    pub(super) fn handle_subscription(&mut self, cx: &mut Env, key: SubscriberKey, event: DialogEvent) {
        match event {
            DialogEvent::StateDue => self.send_full_state(cx, key),
            _ => self.remove_subscriber(key),
        }
    }

    fn send_full_state(&mut self, cx: &mut Env, key: SubscriberKey) {
        let Some(group) = self.subscribers.get(key).map(|subscriber| subscriber.group.clone()) else { return };
        let known = self
            .groups
            .get(&group)
            .and_then(|state| state.conference.as_ref())
            .filter(|conference| conference.subscribers.contains(&key));
        let Some(conference) = known else {
            // Its session has ended, and its turn to be told had not come yet.
            return self.send_update(cx, key, &last_update());
        };
        let update = conference.full.clone().unwrap_or_else(|| {
            let session = self.ongoing(&group).map(|session| &*self.sessions[session]);
            Rc::new(Update { body: self.write_full_state(cx, session), kind: Kind::Full, as_of: conference.changes })
        });
        self.state_of(&group).conference.iter_mut().for_each(|conference| conference.full = Some(update.clone()));
        self.send_update(cx, key, &update);
    }

    pub(super) fn send_update(&mut self, cx: &mut Env, key: SubscriberKey, update: &Update) {
        let Some(subscriber) = self.subscribers.get(key) else { return };
        if !self.may_follow(&subscriber.group, &subscriber.user) {
            self.agent.end_subscription(subscriber.dialog, "rejected");
            self.agent.notify(cx, subscriber.dialog, no_more);
            return self.remove_subscriber(key);
        }
        let subscriber = &mut self.subscribers[key];
        match update.kind {
            Kind::Partial if subscriber.full_as_of >= update.as_of => return,
            Kind::Partial if self.agent.is_behind(subscriber.dialog) => return self.send_full_state(cx, key),
            Kind::Last => self.agent.end_subscription(subscriber.dialog, "noresource"),
            _ => {}
        }
        let notified = self.agent.notify(cx, subscriber.dialog, |w| {
            subscriber.version += 1;
            subscriber.full_as_of = if update.kind == Kind::Full { update.as_of } else { subscriber.full_as_of };
            w.body(MEDIA_TYPE, |out| {
                put!(out, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<conference-info xmlns=\"urn:ietf:params:xml:ns:conference-info\"");
                put!(out, " entity=\"", Escaped(subscriber.group.as_str()), "\" state=\"", if update.kind == Kind::Partial { "partial" } else { "full" });
                put!(out, "\" version=\"", subscriber.version, "\">", update.body, "</conference-info>");
            });
        });
        if notified == Notified::Last {
            self.remove_subscriber(key);
        }
    }

    fn remove_subscriber(&mut self, key: SubscriberKey) {
        let Some(Subscriber { group, .. }) = self.subscribers.remove(key) else { return };
        let Some(state) = self.groups.get_mut(&group) else { return };
        let now_unused = state
            .conference
            .take_if(|conference| conference.subscribers.remove(&key) && conference.subscribers.is_empty());
        if let Some(mut conference) = now_unused {
            self.timers.clear(&mut conference.timer);
            self.forget_if_empty(&group);
        }
    }

    /// A member has joined or left.
    pub(super) fn roster_changed(&mut self, cx: &Context, key: SessionKey, seat: MemberIndex) {
        if self.subscribers.is_empty() {
            return;
        }
        let session = &self.sessions[key];
        let Some(conference) = self.groups.get_mut(&session.group.id).and_then(|state| state.conference.as_mut())
        else {
            return;
        };
        conference.changed.push((seat, session.public_name(&cx.secret, seat)));
        conference.changes += 1;
        conference.full = None;
        if conference.timer.is_none() {
            conference.timer = Some(
                self.timers.start(conference.quiet_until.max(cx.now + GATHER), Timer::Notify(session.group.id.clone())),
            );
        }
    }

    pub(super) fn notify_changes(&mut self, cx: &mut Env, group: &Id) {
        let Some(state) = self.groups.get_mut(group) else { return };
        let Some((conference, session)) = state.conference.as_mut().zip(state.session) else { return };
        (conference.timer, conference.quiet_until) = (None, cx.now + self.settings.notify_interval);
        let (mut changed, as_of) = (std::mem::take(&mut conference.changed), conference.changes);
        let subscribers = conference.subscribers.iter().copied().collect();
        changed.sort_unstable();
        changed.dedup();
        let (session, mut body) = (&self.sessions[session], Vec::new());
        write_head(&mut body, Some(session), "<users state=\"partial\">");
        for (seat, name) in changed {
            if self.is_present(session, seat) && name == session.public_name(&cx.secret, seat) {
                write_user(&mut body, session, seat, &name);
            } else {
                put!(body, "<user entity=\"", Escaped(name.as_str()), "\" state=\"deleted\"/>");
            }
        }
        put!(body, "</users>");
        self.begin(cx, Chore::Notify { subscribers, update: Rc::new(Update { body, kind: Kind::Partial, as_of }) });
    }

    /// RFC 4575 3.3.
    pub(super) fn end_conference(&mut self, cx: &mut Env, group: &Id) {
        if let Some(mut conference) = self.state_of(group).conference.take() {
            self.timers.clear(&mut conference.timer);
            self.begin(
                cx,
                Chore::Notify {
                    subscribers: conference.subscribers.into_iter().collect(),
                    update: Rc::new(last_update()),
                },
            );
        }
    }

    fn is_present(&self, session: &Session, seat: MemberIndex) -> bool {
        session.seats[seat.index()].leg.is_some_and(|leg| self.legs[leg].has_joined())
    }

    fn write_full_state(&self, cx: &Context, session: Option<&Session>) -> Vec<u8> {
        let mut body = Vec::new();
        write_head(&mut body, session, "<users>");
        if let Some(session) = session {
            let present = session.group.members().filter(|&(seat, _)| self.is_present(session, seat));
            let mut named: Vec<_> = present.map(|(seat, _)| (session.public_name(&cx.secret, seat), seat)).collect();
            // By name, since the order of seats would hint at who is behind an alias.
            named.sort_unstable();
            named.iter().for_each(|(name, seat)| write_user(&mut body, session, *seat, name));
        }
        put!(body, "</users>");
        body
    }
}

fn last_update() -> Update {
    let mut body = Vec::new();
    write_head(&mut body, None, "<users/>");
    Update { body, kind: Kind::Last, as_of: 0 }
}

fn write_head(out: &mut Vec<u8>, session: Option<&Session>, users: &str) {
    let count = session.map_or(0, |session| session.occupied - session.ringing - u32::from(session.setup.is_some()));
    let active = if session.is_some() { "true" } else { "false" };
    put!(
        out,
        "<conference-description/><conference-state><user-count>",
        count,
        "</user-count><active>",
        active,
        "</active></conference-state>",
        users
    );
}

fn write_user(out: &mut Vec<u8>, session: &Session, seat: MemberIndex, name: &Id) {
    let (member, name) = (session.member(seat), Escaped(name.as_str()));
    put!(out, "<user entity=\"", name, "\">");
    if let Some(display_name) = member.display_name.as_deref().filter(|_| !session.seats[seat.index()].private) {
        put!(out, "<display-text>", Escaped(display_name), "</display-text>");
    }
    put!(out, "<endpoint entity=\"", name, "\"><status>connected</status></endpoint></user>");
}
