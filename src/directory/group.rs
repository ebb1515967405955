//! A group, as its document (TS 24.481) defines it.

use std::time::Duration;

use super::{Id, Rights};

/// What to do when TNG1 expires, or a required member refuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnExpiry {
    Proceed,
    Abandon,
}

/// A member's place in its group. Lower seats are invited first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberIndex(u32);

impl MemberIndex {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// What a member's ID stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Party {
    #[default]
    User,
    /// A constituent of this temporary group. Its priority and rights are the most that its users have here.
    Constituent,
    /// The temporary group that a call of this group is part of. No document has one.
    Controller,
    /// The radios behind one leg to a gateway. No document has one.
    Talkgroup,
}

#[derive(Clone, Debug)]
pub struct Member {
    pub id: Id,
    pub party: Party,
    pub display_name: Option<Box<str>>,
    pub required: bool,
    pub receive_only: bool,
    /// Higher is more important.
    pub priority: u8,
    pub participant_type: Option<Box<str>>,
    pub rights: Rights,
}

impl Member {
    /// A user of the lowest priority, with no rights.
    pub fn new(id: Id) -> Member {
        Member {
            id,
            party: Party::User,
            display_name: None,
            required: false,
            receive_only: false,
            priority: 0,
            participant_type: None,
            rights: Rights::default(),
        }
    }

    /// Whether it stands for another group, whose users are behind one leg.
    pub fn is_group(&self) -> bool {
        matches!(self.party, Party::Constituent | Party::Controller)
    }
}

#[derive(Clone, Debug)]
pub struct Group {
    pub id: Id,
    pub display_name: Option<Box<str>>,
    pub disabled: bool,
    /// False for a chat group.
    pub invites_members: bool,
    /// Members may use ordinary SIP phones.
    pub plain_phones: bool,
    /// It has no document, and stands for the two parties of one call.
    pub is_private_call: bool,
    /// The caller included.
    pub max_participants: Option<u32>,
    pub minimum_to_start: u32,
    pub tng1: Option<Duration>,
    pub on_expiry: OnExpiry,
    /// TNG3.
    pub maximum_duration: Option<Duration>,
    /// Floor timer T4.
    pub hang_timer: Option<Duration>,
    /// The most preferred first.
    pub encodings: Box<[Box<str>]>,
    /// Empty unless it is a temporary group. Each is among the members too, as a [`Party::Constituent`].
    pub constituents: Box<[Id]>,
    /// The temporary group of another server that every call of this group is part of.
    pub regrouped: Option<Id>,
    /// Required members first, then by priority, then as listed.
    pub(super) members: Vec<Member>,
    /// Seats in the order of their IDs.
    pub(super) by_id: Vec<MemberIndex>,
}

impl Group {
    pub const MAX_MEMBERS: usize = 50_000;
    /// Of one temporary group, those of the temporary groups within it included.
    pub const MAX_CONSTITUENTS: usize = 64;
    /// The codec that every MCPTT client has (TS 26.179).
    pub const DEFAULT_ENCODING: &str = "AMR-WB";

    /// The caller is the first of the parties, and its seat is returned too.
    pub fn private_call(id: Id, parties: [Member; 2], maximum_duration: Option<Duration>) -> (Group, MemberIndex) {
        let mut group = Group { is_private_call: true, maximum_duration, ..Group::empty(id) };
        group.set_members(parties.into());
        (group, MemberIndex(0))
    }

    /// With every default of a group document.
    pub(super) fn empty(id: Id) -> Group {
        Group {
            id,
            display_name: None,
            disabled: false,
            invites_members: true,
            plain_phones: false,
            is_private_call: false,
            max_participants: None,
            minimum_to_start: 1,
            tng1: None,
            on_expiry: OnExpiry::Abandon,
            maximum_duration: None,
            hang_timer: None,
            encodings: Box::default(),
            constituents: Box::default(),
            regrouped: None,
            members: Vec::new(),
            by_id: Vec::new(),
        }
    }

    pub(super) fn set_members(&mut self, mut members: Vec<Member>) {
        members.sort_by_key(|member| (!member.required, std::cmp::Reverse(member.priority)));
        self.by_id = (0..members.len() as u32).map(MemberIndex).collect();
        self.by_id.sort_unstable_by_key(|index| &members[index.index()].id);
        members.shrink_to_fit();
        self.members = members;
    }

    /// Seats one more member, last. A running call uses this for someone its copy of the group lacks.
    pub fn add_member(&mut self, member: Member) -> MemberIndex {
        let index = MemberIndex(self.members.len() as u32);
        let place = self.by_id.partition_point(|&other| self.member(other).id < member.id);
        self.by_id.insert(place, index);
        self.members.push(member);
        index
    }

    pub fn is_temporary(&self) -> bool {
        !self.constituents.is_empty()
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub fn members(&self) -> impl Iterator<Item = (MemberIndex, &Member)> {
        self.members_from(0)
    }

    pub fn members_from(&self, index: usize) -> impl Iterator<Item = (MemberIndex, &Member)> {
        (index as u32..).map(MemberIndex).zip(self.members.get(index..).unwrap_or_default())
    }

    /// `seat` must be one of this group's.
    pub fn member(&self, index: MemberIndex) -> &Member {
        &self.members[index.index()]
    }

    pub fn index_of(&self, user: &[u8]) -> Option<MemberIndex> {
        let found = self.by_id.binary_search_by(|&index| self.member(index).id.as_bytes().cmp(user));
        found.ok().map(|index| self.by_id[index])
    }

    pub fn find(&self, user: &[u8]) -> Option<&Member> {
        self.index_of(user).map(|index| self.member(index))
    }

    /// The most members that can be in a call at once.
    pub fn capacity(&self) -> usize {
        self.len().min(self.max_participants.map_or(usize::MAX, |most| most as usize))
    }

    pub fn encodings(&self) -> impl Iterator<Item = &str> {
        self.encodings.iter().map(Box::as_ref).chain(self.encodings.is_empty().then_some(Group::DEFAULT_ENCODING))
    }
}
