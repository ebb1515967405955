//! Live views of sessions, emergencies and affiliations, for the API and the console.

use serde::{Deserialize, Serialize};

use super::{CallKind, LadderStep, Timestamp};
use crate::directory::{Group, Id, MemberIndex, Urgency};

/// The results from one slice of a shard's state. A query runs slice by slice, so that calls never wait long for it.
pub struct Page<T> {
    pub items: Vec<T>,
    /// How many in this slice matched, listed or not.
    pub matched: usize,
    /// Where the next slice starts, if there is more.
    pub next: Option<usize>,
}

/// A session's sort key: the most urgent first, then the newest. It also serves as the cursor for paging.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank(pub u8, pub u64, pub u64);

impl Rank {
    pub fn new(urgency: Urgency, started: Timestamp, identity: u64) -> Rank {
        Rank(Urgency::Emergency as u8 - urgency as u8, !started.0.as_micros(), identity)
    }
}

#[derive(Clone, Debug, Default)]
pub struct SessionQuery {
    /// Text to find in the ID or name of the group or of a participant, in lower case.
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
    /// The group or, in a private call, the called user.
    pub group: String,
    pub name: Option<String>,
    pub caller: String,
    pub started: Timestamp,
    /// `None` while the call is being set up.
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
    /// The participant's own INVITE awaits our answer.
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
    /// The member index at which the next page of participants starts.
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
    /// Each client's ID and expiry. Empty if the user is affiliated by the configuration or by their profile.
    pub clients: Vec<(String, Timestamp)>,
}
