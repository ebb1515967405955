//! A group, as its document (TS 24.481) defines it.

use std::num::NonZeroU32;
use std::time::Duration;

use super::{Id, Rights};

/// What to do when TNG1 expires, or a required member refuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnExpiry {
    Proceed,
    Abandon,
}

/// A member's position in its group's list. Members are invited in this order.
/// It is held plus one, so that an optional index takes no more room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberIndex(NonZeroU32);

impl MemberIndex {
    fn new(index: u32) -> MemberIndex {
        MemberIndex(NonZeroU32::MIN.saturating_add(index))
    }

    pub fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// What a member's ID stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Party {
    #[default]
    User,
    /// A constituent group of this temporary group. The member's priority and rights cap those of the group's users.
    Constituent,
    /// The temporary group that this group's call has been merged into. Added at run time, never by a document.
    Controller,
    /// The land mobile radios behind one leg to a gateway. Added at run time, never by a document.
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

    /// Whether the member is another group, whose users are all behind one leg.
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
    /// Whether members may use ordinary SIP phones.
    pub plain_phones: bool,
    /// Whether the group has no document, and exists only to hold the two parties of a private call.
    pub is_private_call: bool,
    /// The most participants in a call, the caller included.
    pub max_participants: Option<u32>,
    pub minimum_to_start: u32,
    pub tng1: Option<Duration>,
    pub on_expiry: OnExpiry,
    /// The longest that a call lasts (TNG3).
    pub maximum_duration: Option<Duration>,
    /// How long the floor may stay idle before the call ends (T4).
    pub hang_timer: Option<Duration>,
    /// The speech codecs, the most preferred first.
    pub encodings: Box<[Box<str>]>,
    /// The constituent groups of a temporary group, and otherwise empty. Each is also a member, as a
    /// [`Party::Constituent`].
    pub constituents: Box<[Id]>,
    /// The temporary group on another server that every call of this group is merged into.
    pub regrouped: Option<Id>,
    /// Required members first, then by priority, then as listed.
    pub(super) members: Vec<Member>,
    /// The member indices sorted by ID, for binary search.
    pub(super) by_id: Vec<MemberIndex>,
}

impl Group {
    pub const MAX_MEMBERS: usize = 50_000;
    /// The most constituent groups in one temporary group, counting those of nested temporary groups.
    pub const MAX_CONSTITUENTS: usize = 64;
    /// The codec that every MCPTT client has (TS 26.179).
    pub const DEFAULT_ENCODING: &str = "AMR-WB";

    /// The group of two for a private call, and the index of the caller, who is `parties[0]`.
    pub fn private_call(id: Id, parties: [Member; 2], maximum_duration: Option<Duration>) -> (Group, MemberIndex) {
        let mut group = Group { is_private_call: true, maximum_duration, ..Group::empty(id) };
        group.set_members(parties.into());
        (group, MemberIndex::new(0))
    }

    /// A group with no members, and every default of a group document.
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
        self.by_id = (0..members.len() as u32).map(MemberIndex::new).collect();
        self.by_id.sort_unstable_by_key(|index| &members[index.index()].id);
        members.shrink_to_fit();
        self.members = members;
    }

    /// Appends a member, so existing indices stay valid. A running call uses it for someone that its copy of the group
    /// lacks.
    pub fn add_member(&mut self, member: Member) -> MemberIndex {
        let index = MemberIndex::new(self.members.len() as u32);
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
        (index as u32..).map(MemberIndex::new).zip(self.members.get(index..).unwrap_or_default())
    }

    /// Panics if `index` is not from this group.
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
