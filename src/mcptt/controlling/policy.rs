//! What the configuration and the documents allow. Nothing here depends on the state of a call.

use std::sync::Arc;

use crate::directory::{Directory, Group, Id, Member, MemberIndex, Right, Rights, Urgency};
use crate::mcptt::info::Indications;
use crate::mcptt::{McpttSettings, Refusal, Warning, usable};
use crate::role::Env;

/// Each right in a profile, and what it allows in a private call. There is no imminent peril in one.
const PRIVATE_CALL_RIGHTS: [(Right, Right); 4] = [
    (Right::EmergencyPrivateCall, Right::EmergencyCall),
    (Right::CancelEmergencyPrivateCall, Right::CancelEmergency),
    (Right::EmergencyAlert, Right::EmergencyAlert),
    (Right::CancelEmergencyAlert, Right::CancelEmergencyAlert),
];

pub struct Policy {
    pub settings: Arc<McpttSettings>,
    pub directory: Arc<Directory>,
}

impl Policy {
    /// 6.3.3.1.13: raising needs both the group document and the profile. Cancelling
    /// is the profile's to grant; with no profile, those who may raise may cancel.
    pub fn may(&self, member: &Member, right: Right) -> bool {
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

    /// Checks the right to make an emergency or imminent peril call (TS 29.379 110.1.1.4.2 steps 10 and 11).
    pub fn authorise(&self, member: &Member, asked: Indications) -> Result<(), Refusal> {
        match asked.urgency() {
            Urgency::Emergency if !self.may(member, Right::EmergencyCall) => {
                let denied = Indications { emergency: Some(false), alert: Some(false), imminent_peril: None };
                Err(Refusal::unauthorised("the user may not make an emergency call here", denied))
            }
            Urgency::ImminentPeril if !self.may(member, Right::ImminentPerilCall) => {
                let denied = Indications { imminent_peril: Some(false), ..Indications::default() };
                Err(Refusal::unauthorised("the user may not make an imminent peril call here", denied))
            }
            _ => Ok(()),
        }
    }

    /// A user as a party to a private call. There is no group document, so only the profile can allow an emergency
    /// (6.3.3.1.13.2).
    pub fn private_call_party(&self, user: Id) -> Member {
        let profile = self.directory.profile(user.as_bytes()).filter(|profile| profile.enabled);
        let granted = PRIVATE_CALL_RIGHTS
            .into_iter()
            .filter(|&(right, _)| profile.is_some_and(|profile| profile.rights.has(right)));
        let rights = granted.fold(Rights::default().with(Right::PrivateCall), |rights, (_, right)| rights.with(right));
        Member { rights, ..Member::new(user) }
    }

    /// Whether the set-up must wait for a member from the start. Another server reports its required members itself.
    pub fn is_required(&self, member: &Member) -> bool {
        let own_constituent = || self.directory.group(member.id.as_bytes()).filter(|_| member.is_group());
        member.required
            || own_constituent()
                .and_then(|constituent| constituent.members().next())
                .is_some_and(|(_, first)| first.required)
    }

    /// A group as its calls see it: with one member for each talkgroup, and for each constituent at any depth.
    pub fn as_called(&self, cx: &Env, group: Arc<Group>) -> Result<Arc<Group>, Refusal> {
        let group = if group.is_temporary() { Arc::new(self.directory.expand(&group)?) } else { group };
        Ok(self.interworked(cx, group))
    }

    /// The membership check of 6.3.5.2, for a request that needs no affiliation. A member of one of our own
    /// constituent groups counts as a member of the temporary group.
    pub fn check_member(&self, group: Option<Arc<Group>>, user: &[u8]) -> Result<(Arc<Group>, MemberIndex), Refusal> {
        let group = usable(group)?;
        let member = self.directory.member_of(&group, user).ok_or(Refusal::forbidden(Warning::NotAMember))?;
        Ok(with_member(group.clone(), member))
    }
}

/// The group, copied if `member` must be added to it. A temporary group lists few users or none, so that is cheap.
pub fn with_member(mut group: Arc<Group>, member: &Member) -> (Arc<Group>, MemberIndex) {
    let index = group.index_of(member.id.as_bytes());
    let index = index.unwrap_or_else(|| Arc::make_mut(&mut group).add_member(member.clone()));
    (group, index)
}
