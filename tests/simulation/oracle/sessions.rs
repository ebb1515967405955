//! A controlling function's sessions and legs, as its messages show them. A group has one session, for members only.

use std::collections::{HashMap, HashSet};

use muster::internal::base::{Addr, Time};

use super::floor::Floor;
use super::setup::Setup;
use super::{CONTROLLING, has_role};
use crate::message::{Message, between};
use crate::network::Network;
use crate::plan::{Party, Plan};

/// Who is at the far end of a leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Who {
    User(usize),
    /// A constituent of the session's group, or the temporary group that it is part of.
    Group(usize),
}

pub struct Session {
    /// The group's ID, or a private call's session identity. Reports of failures name it.
    pub subject: String,
    /// `None` for a private call.
    pub group: Option<usize>,
    began: Time,
    /// The state of the set-up, until the caller has been answered.
    pub setup: Option<Setup>,
    /// The session's legs, each as the hash of its Call-ID.
    pub legs: Vec<u64>,
    /// The step in which its group's next session began.
    pub replaced: Option<u64>,
    /// The session was lost in a crash, and may come back from a checkpoint.
    is_suspended: bool,
    pub floor: Floor,
}

/// A dialog of a controlling function.
pub struct Leg {
    pub session: usize,
    pub who: Who,
    /// A 200 has come for its invitation.
    is_accepted: bool,
    has_joined: bool,
    /// The step in which it ended.
    pub ended: Option<u64>,
    is_suspended: bool,
    /// The CSeq of a 200 of the system's that awaits its ACK. Until that comes, the leg can end with no BYE to show it.
    unacknowledged: Option<u32>,
    /// Every address that each end has named for speech.
    pub remote: Vec<Addr>,
    pub local: Vec<Addr>,
}

#[derive(Default)]
pub struct Sessions {
    pub step: u64,
    pub sessions: Vec<Session>,
    pub legs: HashMap<u64, Leg>,
    /// The latest leg to have joined from each radio's speech address.
    pub by_address: HashMap<Addr, u64>,
    /// The legs to other systems' groups.
    pub links: Vec<u64>,
    by_identity: HashMap<String, usize>,
    by_group: HashMap<usize, usize>,
    /// Each affiliation's group, user and client ID.
    pub affiliations: HashSet<(usize, usize, Box<str>)>,
}

impl Who {
    pub fn named(plan: &Plan, id: &str) -> Option<Who> {
        plan.user_named(id).map(Who::User).or_else(|| plan.group_named(id).map(Who::Group))
    }
}

impl Leg {
    pub fn is_present(&self) -> bool {
        self.has_joined && self.ended.is_none()
    }

    /// Whether the leg is in the call for certain: one that awaits an ACK may have timed out with no BYE.
    pub fn is_surely_present(&self) -> bool {
        self.is_present() && self.unacknowledged.is_none()
    }
}

impl Sessions {
    pub fn received(&mut self, net: &Network, message: &Message) {
        let is_ours = || has_role(message.tag(if message.is_request() { "To" } else { "From" }), CONTROLLING);
        let Some(leg) = self.legs.get_mut(&message.call).filter(|_| is_ours()) else { return };
        match (message.method(), message.status) {
            ("ACK", 0) => _ = leg.unacknowledged.take_if(|cseq| *cseq == message.cseq),
            ("INVITE", 0 | 200) => {
                leg.is_accepted |= message.status == 200;
                leg.remote.extend(message.media());
            }
            _ => {}
        }
        if let Some(setup) = self.sessions[leg.session].setup.as_mut().filter(|_| message.method() == "INVITE") {
            setup.received(&net.plan, leg.who, message);
        }
    }

    /// Notes a message that the system sent, retransmissions aside. `request` is the INVITE that it answers.
    pub fn sent(&mut self, net: &mut Network, to: Addr, message: &Message, request: Option<&Message>) {
        if message.method() == "NOTIFY" && message.is_request() {
            return check_roster(net, to, message);
        }
        if !has_role(message.tag(if message.is_request() { "From" } else { "To" }), CONTROLLING) {
            return;
        }
        let first_invite = request.filter(|request| request.tag("To").is_none());
        match (message.method(), message.status, first_invite, self.legs.get_mut(&message.call)) {
            ("INVITE", 0, _, None) => self.invited(net, message),
            ("INVITE", 200, Some(invite), _) => self.admitted(net, invite, message),
            ("INVITE", 0 | 200, _, Some(_)) => self.renegotiated(net, message),
            ("ACK", 0, _, Some(leg)) if !leg.has_joined && leg.is_accepted && !leg.remote.is_empty() => {
                self.joined(net, message.call)
            }
            ("BYE", 0 | 200, _, Some(leg)) => _ = leg.ended.get_or_insert(self.step),
            _ => {}
        }
    }

    /// After a crash any session or leg may come back from a checkpoint, even one that had ended.
    pub fn crashed(&mut self) {
        for session in &mut self.sessions {
            (session.is_suspended, session.replaced, session.setup) = (true, None, None);
            session.floor = Floor::default();
        }
        self.legs
            .values_mut()
            .for_each(|leg| (leg.is_suspended, leg.ended, leg.unacknowledged) = (true, Some(0), None));
        self.by_group.clear();
        self.affiliations.clear();
    }

    fn invited(&mut self, net: &Network, invite: &Message) {
        let who = invite.param("<mcptt-request-uri").and_then(|id| Who::named(&net.plan, id)).unwrap();
        let session = self.session_of(net, invite);
        self.add_leg(net, session, who, invite, false);
    }

    fn admitted(&mut self, net: &mut Network, invite: &Message, ok: &Message) {
        let named = |element| invite.param(element).and_then(|id| Who::named(&net.plan, id));
        let (user, session) = (named("<mcptt-calling-user-id").unwrap(), self.session_of(net, ok));
        let is_joiner = ok.warns("123") || has_role(between(invite.uri(), "sip:", b'@'), CONTROLLING);
        let setup = self.sessions[session].setup.take_if(|_| !is_joiner);
        let leg = self.add_leg(net, session, named("<mcptt-calling-group-id").unwrap_or(user), ok, setup.is_none());
        (leg.remote, leg.unacknowledged) = (Vec::from_iter(invite.media()), Some(ok.cseq));
        self.joined(net, ok.call);
        if let Some(setup) = setup {
            setup.check_answer(net, self, &self.sessions[session], user, ok);
        }
        if ok.body().contains("mc_granted") {
            self.granted(net, ok.call, 0);
        }
    }

    fn renegotiated(&mut self, net: &mut Network, message: &Message) {
        if self.legs[&message.call].is_suspended {
            self.session_of(net, message);
            net.tally.count("legs resumed");
        }
        let leg = self.legs.get_mut(&message.call).unwrap();
        if std::mem::take(&mut leg.is_suspended) {
            leg.ended = None;
            self.by_address.extend(leg.remote.first().map(|&remote| (remote, message.call)));
        }
        leg.local.extend(message.media());
        if message.status == 200 {
            leg.unacknowledged = Some(message.cseq);
        }
    }

    /// The session that a Contact names, which may be a new or a resumed one.
    fn session_of(&mut self, net: &Network, message: &Message) -> usize {
        let identity = between(message.contact().unwrap(), "sip:", b'@').unwrap();
        let index = self.by_identity.get(identity).copied().unwrap_or_else(|| self.add_session(net, identity));
        let Session { subject, replaced, group, is_suspended, .. } = &mut self.sessions[index];
        assert!(replaced.is_none(), "[{subject}] the group has two sessions: the earlier has gained a leg");
        let earlier =
            group.filter(|_| std::mem::take(is_suspended)).and_then(|group| self.by_group.insert(group, index));
        if let Some(Session { subject, legs, replaced, .. }) = earlier.map(|earlier| &mut self.sessions[earlier]) {
            *replaced = Some(self.step);
            assert!(
                !legs.iter().any(|leg| self.legs[leg].is_surely_present()),
                "[{subject}] the group has two sessions"
            );
        }
        index
    }

    /// A session identity holds the slot of its group.
    fn add_session(&mut self, net: &Network, identity: &str) -> usize {
        let slot = usize::from_str_radix(&identity[6..9], 16).unwrap();
        let group = net.plan.groups.iter().position(|group| group.slot == slot);
        self.sessions.push(Session {
            subject: group.map_or(identity, |group| &net.plan.groups[group].id).into(),
            group,
            began: net.now,
            setup: Some(Setup::new(&net.plan, self, group)),
            legs: Vec::new(),
            replaced: None,
            is_suspended: true,
            floor: Floor::default(),
        });
        self.by_identity.insert(identity.into(), self.sessions.len() - 1);
        self.sessions.len() - 1
    }

    /// Checks membership: as of the call's start for invitees and in temporary groups, and as of now for other joiners.
    fn add_leg(&mut self, net: &Network, index: usize, who: Who, message: &Message, is_joiner: bool) -> &mut Leg {
        let Session { subject, group, began, legs, .. } = &mut self.sessions[index];
        let belongs = group.is_none_or(|group| match who {
            Who::User(user) if is_joiner && !net.plan.groups[group].is_temporary() => net.plan.groups[group].has(user),
            Who::User(user) => net.plan.has_had(group, user, *began),
            Who::Group(other) => net.plan.is_part_of(group, other) || net.plan.is_part_of(other, group),
        });
        assert!(belongs, "[{subject}] {who:?} is no member");
        legs.push(message.call);
        let (remote, local) = (Vec::new(), Vec::from_iter(message.media()));
        let [is_accepted, has_joined, is_suspended] = [false; 3];
        let leg = Leg {
            session: index,
            who,
            is_accepted,
            has_joined,
            ended: None,
            is_suspended,
            unacknowledged: None,
            remote,
            local,
        };
        self.legs.entry(message.call).insert_entry(leg).into_mut()
    }

    fn joined(&mut self, net: &mut Network, call: u64) {
        let leg = self.legs.get_mut(&call).unwrap();
        leg.has_joined = true;
        let party = match leg.who {
            Who::User(user) => Party::User(user),
            Who::Group(group) => Party::System(net.plan.groups[group].home),
        };
        let (remote, subject) = (leg.remote[0], &self.sessions[leg.session].subject);
        assert_eq!(Party::at(remote), party, "[{subject}] somebody else has joined as {:?}", leg.who);
        if let Who::Group(_) = leg.who {
            net.tally.count("legs between systems' groups");
            self.links.push(call);
        } else {
            self.by_address.insert(remote, call);
        }
    }
}

fn check_roster(net: &mut Network, to: Addr, notify: &Message) {
    let Some(id) = between(notify.body(), "conference-info\" entity=\"", b'"') else { return };
    let group = net.plan.group_named(id).unwrap();
    let is_member = matches!(Party::at(to), Party::User(user) if net.plan.has(group, user));
    assert!(is_member, "[{id}] a roster for {to}, who is no member");
    net.tally.count("rosters checked");
}
