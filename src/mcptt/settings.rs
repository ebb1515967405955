//! The operator's policy for MCPTT.

use std::time::Duration;

use super::TokenKeys;
use crate::directory::{Id, Urgency};
use crate::sip::agent::SessionLimits;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AffiliationPolicy {
    /// Only users who have affiliated, or whose profile does it for them.
    #[default]
    Explicit,
    AllMembers,
}

/// Resource-Priority values (RFC 8101).
#[derive(Clone, Debug)]
pub struct Priorities {
    pub normal: String,
    pub imminent_peril: String,
    pub emergency: String,
}

impl Priorities {
    pub fn of(&self, urgency: Urgency) -> &str {
        match urgency {
            Urgency::Normal => &self.normal,
            Urgency::ImminentPeril => &self.imminent_peril,
            Urgency::Emergency => &self.emergency,
        }
    }
}

/// The interworking function's own limits, for groups that have radios among their members (TS 29.379 110.1.1.4.2).
#[derive(Clone, Copy, Debug, Default)]
pub struct Interworking {
    /// It holds beside the group document's.
    pub max_participants: Option<u32>,
    /// In place of the group document's.
    pub minimum_to_start: Option<u32>,
}

#[derive(Clone, Debug)]
pub struct McpttSettings {
    pub domain: String,
    pub controlling_psi: Id,
    pub participating_psi: Id,
    pub token_keys: TokenKeys,
    /// For a client that has named no commencement mode, when the caller names none.
    pub automatic_commencement: bool,
    /// For a caller whose profile names none. `None` is infinite.
    pub private_call_timeout: Option<Duration>,
    pub affiliation: AffiliationPolicy,
    /// For a group that has required members and names no timeout.
    pub tng1: Duration,
    /// `None` is infinite.
    pub tng2: Option<Duration>,
    /// How long an invitation may go without a final response.
    pub invitation_timeout: Duration,
    pub priorities: Priorities,
    /// Send the caller the optional MESSAGE of 6.3.3.3 steps 1b and 1c.
    pub message_on_proceed: bool,
    pub release_when_caller_leaves: bool,
    /// For pre-emption between users of one priority: the most important first.
    pub participant_types: Vec<String>,
    /// The least time between conference notifications for one group.
    pub notify_interval: Duration,
    /// On one shard.
    pub max_sessions: usize,
    pub session_timer: SessionLimits,
    /// How long after a temporary group's call begins its floor may wait for those who talk in its constituents.
    pub merge_wait: Duration,
    pub interworking: Interworking,
}

impl McpttSettings {
    pub fn new(domain: String, controlling_psi: Id, participating_psi: Id) -> McpttSettings {
        McpttSettings {
            domain,
            controlling_psi,
            participating_psi,
            token_keys: TokenKeys::default(),
            automatic_commencement: false,
            private_call_timeout: Some(Duration::from_secs(3600)),
            affiliation: AffiliationPolicy::default(),
            tng1: Duration::from_secs(5),
            tng2: Some(Duration::from_secs(600)),
            invitation_timeout: Duration::from_secs(30),
            priorities: Priorities {
                normal: "mcpttp.0".into(),
                imminent_peril: "mcpttp.14".into(),
                emergency: "mcpttp.15".into(),
            },
            message_on_proceed: false,
            release_when_caller_leaves: false,
            participant_types: vec!["dispatcher".into()],
            notify_interval: Duration::from_millis(500),
            max_sessions: 250_000,
            session_timer: SessionLimits::default(),
            merge_wait: Duration::from_millis(300),
            interworking: Interworking::default(),
        }
    }
}
