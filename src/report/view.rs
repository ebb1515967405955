//! What is going on now, as an operator sees it.

use serde::{Deserialize, Serialize};

use super::{CallKind, LadderStep, Timestamp};
use crate::directory::{Group, Id, MemberIndex, Urgency};

/// A shard looks at only a slice of its state at a time, so that its calls never wait for long.
pub struct Page<T> {
    pub items: Vec<T>,
    /// How many in this slice matched, listed or not.
    pub matched: usize,
    /// Where the next slice starts, if there is more.
    pub next: Option<usize>,
}

/// A session's place in a list: the most urgent first, then the newest. It serves as a cursor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank(pub u8, pub u64, pub u64);

impl Rank {
    pub fn new(urgency: Urgency, started: Timestamp, identity: u64) -> Rank {
        Rank(Urgency::Emergency as u8 - urgency as u8, !started.0.as_micros(), identity)
    }
}

#[derive(Clone, Debug, Default)]
pub struct SessionQuery {
    /// In lower case. Part of the group's ID or name, or of a participant's.
    pub search: String,
    pub after: Option<Rank>,
    pub limit: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionView {
    /// The user part of the session identity.
    pub id: String,
    pub rank: Rank,
    pub kind: CallKind,
    /// The group, or the user who was called in private.
    pub group: String,
    pub name: Option<String>,
    pub caller: String,
    pub started: Timestamp,
    /// `None` while it is being set up.
    pub answered: Option<Timestamp>,
    pub urgency: Urgency,
    /// Who has the floor.
    pub talker: Option<String>,
    pub participant_count: u32,
    pub ringing_count: u32,
    /// When each running timer will expire.
    pub tng1: Option<Timestamp>,
    pub tng2: Option<Timestamp>,
    pub tng3: Option<Timestamp>,
}

impl SessionView {
    pub fn called(group: &Group, caller: MemberIndex) -> &Id {
        super::record::called(group, caller)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ParticipantState {
    Joined,
    Ringing,
    /// Its own INVITE awaits our answer.
    Calling,
    /// A required member with no leg.
    Absent,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParticipantView {
    pub user: String,
    pub name: Option<String>,
    pub state: ParticipantState,
    pub required: bool,
    pub priority: u8,
    pub urgency: Urgency,
}

/// One session in full.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionDetail {
    pub session: SessionView,
    pub participants: Vec<ParticipantView>,
    /// The seat at which more participants follow.
    pub next: Option<usize>,
    pub ladder: Vec<LadderStep>,
}

/// A group in emergency or imminent peril, or with an outstanding alert.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EmergencyView {
    pub group: String,
    pub urgency: Urgency,
    pub raised_by: Option<String>,
    pub tng2: Option<Timestamp>,
    pub alerts: Vec<String>,
    pub session: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AffiliationView {
    pub user: String,
    /// Each client's ID and expiry. With none, the configuration or a profile affiliates the user.
    pub clients: Vec<(String, Timestamp)>,
}
