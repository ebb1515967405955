//! Private calls (11.1.1.4). Each is a session of a group of two that exists only for it.

use std::sync::Arc;

use super::Controlling;
use super::admission::{Admitted, check_feature_tags};
use super::peer::calling_user;
use crate::base::{Hex, Sink, put};
use crate::directory::{Group, Id, Member, Right, Rights};
use crate::mcptt::info::{self, Info};
use crate::mcptt::{Refusal, Warning, may_call_privately, presence};
use crate::role::Env;
use crate::sdp::{self, Description};
use crate::sip::{Canonical, Parts, Request};

/// With no group document to name a codec, the first of these that the caller offers.
const ENCODINGS: [&str; 7] = [Group::DEFAULT_ENCODING, "EVS", "AMR", "opus", "G722", "PCMA", "PCMU"];

/// Each right in a profile, and what it allows in a private call. There is no imminent peril in one.
const RIGHTS: [(Right, Right); 4] = [
    (Right::EmergencyPrivateCall, Right::EmergencyCall),
    (Right::CancelEmergencyPrivateCall, Right::CancelEmergency),
    (Right::EmergencyAlert, Right::EmergencyAlert),
    (Right::CancelEmergencyAlert, Right::CancelEmergencyAlert),
];

impl Controlling {
    /// 6.3.3.1.13.2. With no group document to do so, only a profile can allow an emergency.
    pub(super) fn party(&self, user: Id) -> Member {
        let profile = self.directory.profile(user.as_bytes()).filter(|profile| profile.enabled);
        let granted = RIGHTS.into_iter().filter(|&(right, _)| profile.is_some_and(|profile| profile.rights.has(right)));
        let rights = granted.fold(Rights::default().with(Right::PrivateCall), |rights, (_, right)| rights.with(right));
        Member { rights, ..Member::new(user) }
    }

    pub(super) fn receive_private_call(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        parts: &Parts<'_>,
        info: &Info<'_>,
    ) -> Result<(), Refusal> {
        let offer = Description::parse(parts.find(sdp::MEDIA_TYPE))?;
        let (remote, codec) = offer.choose(ENCODINGS)?;
        self.media.check(&remote)?;
        check_feature_tags(request)?;
        info.indications.validate()?;
        let caller = Id::from_canonical(&calling_user(cx, request, info)?);
        let by_request_uri = || info::owned_id_in(&info.request_uri);
        let callee = presence::listed_user(parts)?.unwrap_or_else(by_request_uri).filter(|callee| *callee != caller);
        let callee = callee.ok_or(Refusal::forbidden(Warning::NoCalledParty))?;
        for (user, warning) in [(&caller, Warning::NoPrivateCalls), (&callee, Warning::MayNotBeCalled)] {
            may_call_privately(&self.directory, user.as_bytes()).then_some(()).ok_or(Refusal::forbidden(warning))?;
        }
        let mut id = Vec::new();
        put!(id, "sip:private-", Hex::<16>(cx.random.u64()), "@", self.settings.domain);
        // 11.1.1.4.1 step 6: the private call timer runs in TNG3's place.
        let limit = self
            .directory
            .profile(caller.as_bytes())
            .and_then(|profile| profile.max_private_call)
            .or(self.settings.private_call_timeout);
        let (group, seat) = Group::private_call(
            Id::from_canonical(&Canonical::from(id)),
            [caller, callee].map(|user| self.party(user)),
            limit,
        );
        let call = Admitted::new(request, info, (offer, remote), (Arc::new(group), seat));
        self.authorise(call.member(), info.indications)?;
        self.check_resource_priority(request, &call.group.id, info.indications)?;
        self.start_session(cx, call, codec);
        Ok(())
    }
}
