//! The checks on a request that depend on its group's emergency state.

use super::Emergencies;
use crate::directory::{Id, Member, Right, Urgency};
use crate::mcptt::controlling::policy::Policy;
use crate::mcptt::info::Indications;
use crate::mcptt::{Refusal, headers};
use crate::sip::{Request, Status};

impl Emergencies {
    /// Whether `asked` would end the state that the group is in.
    pub fn cancels(&self, group: &Id, asked: Indications) -> bool {
        match self.urgency(group) {
            Urgency::Emergency => asked.emergency == Some(false),
            Urgency::ImminentPeril => asked.imminent_peril == Some(false) && asked.emergency != Some(true),
            Urgency::Normal => false,
        }
    }

    /// Checks the right to cancel the group's state, if `asked` would (6.3.3.1.13.4, 6.3.3.1.13.6).
    pub fn authorise_cancellation(
        &self,
        policy: &Policy,
        group: &Id,
        member: &Member,
        asked: Indications,
    ) -> Result<(), Refusal> {
        let urgency = self.urgency(group);
        let right = if urgency == Urgency::Emergency { Right::CancelEmergency } else { Right::CancelImminentPeril };
        if self.cancels(group, asked) && !policy.may(member, right) {
            return Err(Refusal::unauthorised(
                "the user may not cancel the group's state",
                Indications::of_change(Urgency::Normal, urgency),
            ));
        }
        Ok(())
    }

    /// A Resource-Priority value needs the matching indication in the body, or the group to be in that state
    /// (TS 29.379 110.1.1.4.2 step 12).
    pub fn check_resource_priority(
        &self,
        policy: &Policy,
        request: &Request<'_>,
        group: &Id,
        asked: Indications,
    ) -> Result<(), Refusal> {
        if headers::requires_unknown_priority(request.message) {
            return Err(Refusal::because(
                Status::UNKNOWN_RESOURCE_PRIORITY,
                "no Resource-Priority value is known here",
            ));
        }
        if policy.settings.priorities.claimed_by(request.message) > asked.urgency().max(self.urgency(group)) {
            return Err(Refusal::because(Status::FORBIDDEN, "the Resource-Priority is higher than the call's"));
        }
        Ok(())
    }
}
