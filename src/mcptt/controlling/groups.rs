//! What is remembered of a group between calls.

use hashbrown::{HashMap, HashSet};

use super::Controlling;
use super::affiliation::Standing;
use super::conference::Conference;
use crate::base::Time;
use crate::directory::{Id, Member, Right, Urgency};
use crate::media::SessionKey;
use crate::timer::TimerId;

#[derive(Default)]
pub struct GroupState {
    pub session: Option<SessionKey>,
    /// The in-progress emergency or imminent peril state.
    pub raised: Option<Box<Raised>>,
    /// Users with an outstanding emergency alert.
    pub alerts: HashSet<Id>,
    /// Who last sent an alert, and when.
    pub last_alert: Option<(Id, Time)>,
    /// Beyond those whom the configuration or a profile affiliates.
    pub affiliated: HashMap<Id, Standing>,
    /// Its document was here when its affiliations were last looked at.
    pub has_document: bool,
    pub conference: Option<Box<Conference>>,
}

pub struct Raised {
    pub urgency: Urgency,
    /// The user who raised it, as others may know them.
    pub by: Id,
    pub with_alert: bool,
    /// Each user who has made such a call since.
    pub users: HashMap<Id, Urgency>,
    pub tng2: Option<TimerId>,
}

impl GroupState {
    pub fn urgency(&self) -> Urgency {
        self.raised.as_ref().map_or(Urgency::Normal, |raised| raised.urgency)
    }

    pub fn urgency_of(&self, user: &Id) -> Urgency {
        self.raised.as_ref().and_then(|raised| raised.users.get(user)).copied().unwrap_or_default()
    }

    fn is_empty(&self) -> bool {
        self.session.is_none()
            && self.raised.is_none()
            && self.alerts.is_empty()
            && self.affiliated.is_empty()
            && self.conference.is_none()
    }
}

impl Controlling {
    pub(super) fn state_of(&mut self, group: &Id) -> &mut GroupState {
        self.groups.entry(group.clone()).or_default()
    }

    pub(super) fn forget_if_empty(&mut self, group: &Id) {
        if self.groups.get(group).is_some_and(GroupState::is_empty) {
            self.groups.remove(group);
        }
    }

    pub(super) fn ongoing(&self, group: &Id) -> Option<SessionKey> {
        self.groups.get(group)?.session
    }

    /// Its state is that of one call: it is not stored, and nobody outside the call is told of it.
    pub(super) fn is_private_call(&self, group: &Id) -> bool {
        self.ongoing(group).is_some_and(|session| self.sessions[session].group.is_private_call)
    }

    pub(super) fn urgency(&self, group: &Id) -> Urgency {
        self.groups.get(group).map_or(Urgency::Normal, GroupState::urgency)
    }

    /// 6.3.3.1.13: raising needs both the group document and the profile. Cancelling
    /// is the profile's to grant; with no profile, those who may raise may cancel.
    pub(super) fn may(&self, member: &Member, right: Right) -> bool {
        if member.rights.has(Right::PrivateCall) {
            // A party to a private call, whose rights have come from the profile.
            return member.rights.has(right);
        }
        let to_raise = match right {
            Right::CancelEmergency => Right::EmergencyCall,
            Right::CancelImminentPeril => Right::ImminentPerilCall,
            Right::CancelEmergencyAlert => Right::EmergencyAlert,
            other => other,
        };
        match self.directory.profile(member.id.as_bytes()) {
            Some(profile) => {
                profile.enabled && profile.rights.has(right) && (to_raise != right || member.rights.has(right))
            }
            None => member.rights.has(to_raise),
        }
    }
}
