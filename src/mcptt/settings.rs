//! The operator's policy for MCPTT.

use std::time::Duration;

use super::TokenKeys;
use crate::directory::{Id, Urgency};
use crate::sip::agent::SessionLimits;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AffiliationPolicy {
    /// A member is affiliated only by publishing an affiliation, or implicitly by their profile.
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

impl Default for Priorities {
    fn default() -> Priorities {
        Priorities { normal: "mcpttp.0".into(), imminent_peril: "mcpttp.14".into(), emergency: "mcpttp.15".into() }
    }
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

/// The interworking function's own limits, for groups with a land mobile radio talkgroup as a member (TS 29.379
/// 110.1.1.4.2).
#[derive(Clone, Copy, Debug, Default)]
pub struct Interworking {
    /// Applies in addition to the group document's limit.
    pub max_participants: Option<u32>,
    /// Replaces the group document's minimum.
    pub minimum_to_start: Option<u32>,
}

#[derive(Clone, Debug)]
pub struct McpttSettings {
    pub domain: String,
    pub controlling_psi: Id,
    pub participating_psi: Id,
    pub token_keys: TokenKeys,
    /// The commencement mode when neither the caller nor the called client names one.
    pub automatic_commencement: bool,
    /// The longest that a private call lasts, unless the caller's profile says. `None` is unlimited.
    pub private_call_timeout: Option<Duration>,
    pub affiliation: AffiliationPolicy,
    /// How long to wait for required members (TNG1), unless the group document says.
    pub tng1: Duration,
    /// How long a group's in-progress emergency state lasts (TNG2). `None` is unlimited.
    pub tng2: Option<Duration>,
    /// How long an invitation may go without a final response.
    pub invitation_timeout: Duration,
    pub priorities: Priorities,
    /// Whether a call that proceeds without all required members sends its caller a MESSAGE (6.3.3.3 steps 1b and 1c).
    pub message_on_proceed: bool,
    pub release_when_caller_leaves: bool,
    /// Participant types, most important first. They decide floor pre-emption between users of equal priority.
    pub participant_types: Vec<String>,
    /// The least time between conference notifications for one group.
    pub notify_interval: Duration,
    /// The most sessions on one shard.
    pub max_sessions: usize,
    pub session_timer: SessionLimits,
    /// How long a temporary group's new call holds back the floor, to learn who is talking in its constituent groups.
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
            priorities: Priorities::default(),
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
