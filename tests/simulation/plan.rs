//! What a seed decides before its run: the systems, users, groups and faults.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use muster::internal::base::{Addr, Slot, Time};
use muster::internal::config::engine_settings;
use muster::internal::engine::EngineSettings;

use crate::rng::Rng;

pub const DOMAINS: [&str; 2] = ["a.example", "b.example"];
pub const USERS: usize = 10;
pub const PASSWORD: &str = "secret";
const GROUPS: usize = 6;
const FIRST_USER_HOST: usize = 10;

/// The floor's timers for the end of media, and for grace after Floor Revoke.
pub const T1: Duration = Duration::from_secs(4);
pub const T3: Duration = Duration::from_secs(1);

/// A host on the simulated network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    System(usize),
    User(usize),
}

impl Party {
    pub fn at(addr: Addr) -> Party {
        match usize::from(addr.encode()[15]) {
            host @ ..FIRST_USER_HOST => Party::System(host - 1),
            host => Party::User(host - FIRST_USER_HOST),
        }
    }
}

pub fn system_addr(system: usize) -> Addr {
    Addr::new([192, 0, 2, 1 + system as u8].into(), 5060)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A client at an untrusted address, which proves its password.
    Digest,
    /// A client whose identity a trusted network asserts.
    Asserted,
    /// The user of a third party's participating function, which talks to controlling functions itself.
    Foreign,
}

pub struct User {
    pub name: String,
    pub id: String,
    pub addr: Addr,
    pub home: usize,
    pub access: Access,
    pub receive_only: bool,
    priority: u8,
}

#[derive(Clone, Copy, Debug)]
pub struct Member {
    pub user: usize,
    pub required: bool,
}

#[derive(Clone, Debug)]
pub struct Group {
    pub id: String,
    pub slot: usize,
    pub home: usize,
    pub members: Vec<Member>,
    /// Former members, and when each was removed.
    former: Vec<(usize, Time)>,
    /// The constituents of a temporary group.
    pub parts: Vec<usize>,
    /// The group's document names a temporary group that it is part of, so calls to it become calls to that group.
    is_regrouped: bool,
    pub is_chat: bool,
    pub proceeds: bool,
    minimum: usize,
    maximum: usize,
}

/// The chances in percent of each fault of the network, and the kinds of incident that may occur.
#[derive(Debug, Default, PartialEq)]
pub struct Faults {
    pub loss: usize,
    pub duplication: usize,
    pub delay: usize,
    pub incidents: Vec<Incident>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Incident {
    Vanish,
    Partition,
    Stall,
    DiskFailure,
    Reload,
    Restart,
}

pub struct Plan {
    pub users: Vec<User>,
    pub groups: Vec<Group>,
    pub faults: Faults,
    pub explicit_affiliation: bool,
    /// The media port pairs of each shard.
    pub media_pairs: u16,
    /// The trust that each system has in the other.
    trust: &'static str,
    saves_calls: bool,
    linked_by_tcp: bool,
    commences_automatically: bool,
}

impl Group {
    pub fn has(&self, user: usize) -> bool {
        self.members.iter().any(|member| member.user == user)
    }

    pub fn is_temporary(&self) -> bool {
        !self.parts.is_empty()
    }

    /// Adds or removes a member, as an administrator might.
    pub fn edit(&mut self, rng: &mut Rng, now: Time) {
        let user = rng.below(USERS);
        if self.is_temporary() {
            return;
        }
        if !self.has(user) {
            self.members.push(Member { user, required: rng.percent(30) });
        } else if self.members.len() > 2 {
            self.members.retain(|member| member.user != user);
            self.former.push((user, now));
        }
    }
}

impl Plan {
    pub fn draw(rng: &mut Rng) -> Plan {
        let users = (0..USERS).map(|index| draw_user(rng, index)).collect();
        let mut groups: Vec<_> = (0..GROUPS).map(|index| draw_group(rng, index)).collect();
        let regroups = rng.percent(50);
        // Each system gets a temporary group with a constituent on each system. The two may share a constituent.
        for parts in [vec![0, 1], vec![rng.pick(&[1, 3, 3]), 2]].into_iter().filter(|_| regroups) {
            let group = draw_group(rng, groups.len());
            groups.push(Group { members: Vec::new(), former: Vec::new(), parts, is_chat: false, ..group });
        }
        let mut faults = Faults::default();
        if rng.percent(85) {
            use Incident::*;
            (faults.loss, faults.duplication) = (rng.pick(&[0, 2, 5, 20]), rng.pick(&[0, 2, 10]));
            faults.delay = rng.pick(&[0, 5, 25]);
            faults.incidents = vec![Vanish, Partition, Stall, DiskFailure, Reload, Restart];
            faults.incidents.retain(|_| rng.percent(60));
        }
        let [explicit_affiliation, linked_by_tcp, commences_automatically] = [40, 30, 25].map(|odds| rng.percent(odds));
        // Few ports make legs and sessions share them. Between systems, the ports alone tell one leg from another.
        let media_pairs = if regroups { 64 } else { 2 };
        let (trust, saves_calls) = (rng.pick(&["own", "partner", "trusted-partner"]), rng.percent(70));
        Plan {
            users,
            groups,
            faults,
            explicit_affiliation,
            media_pairs,
            trust,
            saves_calls,
            linked_by_tcp,
            commences_automatically,
        }
    }

    /// The group itself, and its constituents.
    fn with_parts(&self, group: usize) -> impl Iterator<Item = &Group> {
        self.groups[group].parts.iter().map(|&part| &self.groups[part]).chain([&self.groups[group]])
    }

    pub fn has(&self, group: usize, user: usize) -> bool {
        self.with_parts(group).any(|group| group.has(user))
    }

    pub fn has_had(&self, group: usize, user: usize, since: Time) -> bool {
        let mut former = self.with_parts(group).flat_map(|group| &group.former);
        self.has(group, user) || former.any(|&(former, until)| former == user && until >= since)
    }

    pub fn is_part_of(&self, part: usize, whole: usize) -> bool {
        self.groups[whole].parts.contains(&part)
    }

    /// Whether two groups can be in one call.
    pub fn are_joined(&self, one: usize, other: usize) -> bool {
        (0..self.groups.len())
            .any(|whole| [one, other].iter().all(|&group| group == whole || self.is_part_of(group, whole)))
    }

    pub fn user_named(&self, id: &str) -> Option<usize> {
        self.users.iter().position(|user| user.id == id)
    }

    pub fn group_named(&self, id: &str) -> Option<usize> {
        self.groups.iter().position(|group| group.id == id)
    }

    /// Builds a system's settings from the files that an operator would write.
    pub fn settings(&self, system: usize, shards: usize) -> Arc<EngineSettings> {
        let mut files = vec![("muster.toml".to_owned(), self.configuration(system, shards))];
        let own = self.groups.iter().enumerate().filter(|(_, group)| group.home == system);
        files.extend(own.map(|(index, group)| (format!("groups/{index}.xml"), self.document(index, group))));
        let files: Vec<_> = files.iter().map(|(path, content)| (path.as_str(), content.as_str())).collect();
        Arc::new(engine_settings(&files).unwrap_or_else(|error| panic!("{error}")))
    }

    fn configuration(&self, system: usize, shards: usize) -> String {
        let (domain, partner, hop) = (DOMAINS[system], DOMAINS[1 - system], system_addr(1 - system));
        let affiliation = if self.explicit_affiliation { "explicit" } else { "all-members" };
        let commencement = if self.commences_automatically { "automatic" } else { "manual" };
        let transport = if self.linked_by_tcp { "tcp" } else { "udp" };
        let (trust, checkpoint) = (self.trust, if self.saves_calls { "200ms" } else { "off" });
        let mut toml = format!(
            "[sip]\nshards = {shards}\ntrusted = ['192.0.2.0/24']\n\
             [mcptt]\ndomain = '{domain}'\naffiliation = '{affiliation}'\ncommencement = '{commencement}'\n\
             tng1 = '2s'\ntng2 = '20s'\ninvitation_timeout = '8s'\nsession_expires = '90s'\nmessage_on_proceed = true\n\
             [store]\ncheckpoint = '{checkpoint}'\n\
             [floor]\nt1 = '{T1:?}'\nt2 = '3s'\nt3 = '{T3:?}'\nt4 = '1m'\n\
             [[route]]\ndomain = '{partner}'\nnext_hop = '{transport}:{hop}'\n\
             psi = 'sip:participating@{partner}'\ncontrolling_psi = 'sip:controlling@{partner}'\ntrust = '{trust}'\n"
        );
        if trust != "own" {
            let own: Vec<_> = self.groups.iter().filter(|group| group.home == system).map(|group| &group.id).collect();
            writeln!(toml, "shared_groups = {own:?}").unwrap();
        }
        for User { name, addr, home, access, .. } in &self.users {
            if *access == Access::Foreign {
                writeln!(toml, "[[route]]\ndomain = '{name}.example'\nnext_hop = 'udp:{addr}'").unwrap();
            } else if *home == system {
                writeln!(toml, "[[user]]\nname = '{name}'\npassword = '{PASSWORD}'").unwrap();
            }
        }
        toml
    }

    fn document(&self, index: usize, group: &Group) -> String {
        let Group { id, minimum, maximum, .. } = group;
        let (invites, action) = (!group.is_chat, if group.proceeds { "proceed" } else { "abandon" });
        let entry = |member: &Member| {
            let User { id, priority, receive_only, .. } = &self.users[member.user];
            let required = if member.required { "<g:on-network-required/>" } else { "" };
            let receive_only = if *receive_only { "<g:on-network-recvonly/>" } else { "" };
            format!("<entry uri='{id}'>{required}{receive_only}<g:user-priority>{priority}</g:user-priority></entry>")
        };
        let entries: String = group.members.iter().map(entry).collect();
        let regrouping = self.regrouping(index);
        let on_expiry = "g:on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members";
        format!(
            "<group xmlns='urn:oma:xml:poc:list-service' xmlns:c='urn:ietf:params:xml:ns:common-policy' \
             xmlns:g='urn:3gpp:ns:mcpttGroupInfo:1.0'><list-service uri='{id}'><list>{entries}</list>{regrouping}\
             <g:on-network-invite-members>{invites}</g:on-network-invite-members><{on_expiry}>{action}</{on_expiry}>\
             <g:on-network-minimum-number-to-start>{minimum}</g:on-network-minimum-number-to-start>\
             <g:on-network-max-participant-count>{maximum}</g:on-network-max-participant-count>\
             <c:ruleset><c:rule id='all'><c:conditions><is-list-member/></c:conditions><c:actions>\
             <allow-initiate-conference>true</allow-initiate-conference><join-handling>true</join-handling>\
             <g:allow-MCPTT-emergency-call>true</g:allow-MCPTT-emergency-call>\
             <g:on-network-allow-conference-state>true</g:on-network-allow-conference-state>\
             </c:actions></c:rule></c:ruleset></list-service></group>"
        )
    }

    fn regrouping(&self, index: usize) -> String {
        let (group, name) = (&self.groups[index], "g:constituent-MCPTT-group-ID");
        let parts: String =
            group.parts.iter().map(|&part| format!("<{name}>{}</{name}>", self.groups[part].id)).collect();
        match self.groups.iter().find(|whole| whole.parts.contains(&index) && group.is_regrouped) {
            Some(whole) => format!("<g:on-network-regrouped temporary-MCPTT-group-ID='{}'/>", whole.id),
            None if group.is_temporary() => {
                format!("<g:on-network-temporary><{name}s>{parts}</{name}s></g:on-network-temporary>")
            }
            None => String::new(),
        }
    }
}

fn draw_user(rng: &mut Rng, index: usize) -> User {
    let (name, home) = (format!("u{index}"), index % DOMAINS.len());
    // Each system has at least one client.
    let access =
        if index < 2 { Access::Digest } else { rng.pick(&[Access::Digest, Access::Asserted, Access::Foreign]) };
    let id = match access {
        Access::Foreign => format!("sip:{name}@{name}.example"),
        _ => format!("sip:{name}@{}", DOMAINS[home]),
    };
    let host = (FIRST_USER_HOST + index) as u8;
    let ip = if access == Access::Digest { [198, 51, 100, host] } else { [192, 0, 2, host] };
    let (receive_only, priority) = (rng.percent(10), rng.below(3) as u8);
    User { name, id, addr: Addr::new(ip.into(), 5060), home, access, receive_only, priority }
}

fn draw_group(rng: &mut Rng, index: usize) -> Group {
    let home = index % DOMAINS.len();
    let id = format!("sip:g{index}@{}", DOMAINS[home]);
    let mut group = Group {
        slot: Slot::of(id.as_bytes()).index(),
        id,
        home,
        members: Vec::new(),
        former: Vec::new(),
        parts: Vec::new(),
        is_regrouped: rng.percent(40),
        is_chat: rng.percent(15),
        proceeds: rng.percent(60),
        minimum: rng.pick(&[0, 1, 1, 2]),
        maximum: rng.pick(&[3, USERS, USERS]),
    };
    let size = 3 + rng.below(3);
    while group.members.len() < size {
        group.edit(rng, Time::ZERO);
    }
    group
}
