//! Private calls (11.1.1.4). Each is a session of a group of two that exists only for it.

use std::sync::Arc;

use super::admission::{Admitted, check_feature_tags};
use super::{CallEnv, Calls};
use crate::base::{Hex, Sink, put};
use crate::directory::{Group, Id};
use crate::mcptt::controlling::peer::calling_user;
use crate::mcptt::info::{self, Info};
use crate::mcptt::{Refusal, Warning, may_call_privately, presence};
use crate::sdp::{self, Description};
use crate::sip::{Canonical, Parts, Request};

/// With no group document to name a codec, the first of these that the caller offers.
const ENCODINGS: [&str; 7] = [Group::DEFAULT_ENCODING, "EVS", "AMR", "opus", "G722", "PCMA", "PCMU"];

impl Calls {
    pub fn receive_private_call(
        &mut self,
        cx: &mut CallEnv<'_>,
        request: &Request<'_>,
        parts: &Parts<'_>,
        info: &Info<'_>,
    ) -> Result<(), Refusal> {
        let offer = Description::parse(parts.find(sdp::MEDIA_TYPE))?;
        let (remote, codec) = offer.choose(ENCODINGS)?;
        cx.media.check(&remote)?;
        check_feature_tags(request)?;
        info.indications.validate()?;
        let caller = Id::from_canonical(&calling_user(cx, request, info)?);
        let by_request_uri = || info::owned_id_in(&info.request_uri);
        let callee = presence::listed_user(parts)?.unwrap_or_else(by_request_uri).filter(|callee| *callee != caller);
        let callee = callee.ok_or(Refusal::forbidden(Warning::NoCalledParty))?;
        for (user, warning) in [(&caller, Warning::NoPrivateCalls), (&callee, Warning::MayNotBeCalled)] {
            may_call_privately(&cx.policy.directory, user.as_bytes())
                .then_some(())
                .ok_or(Refusal::forbidden(warning))?;
        }
        let mut id = Vec::new();
        put!(id, "sip:private-", Hex::<16>(cx.random.u64()), "@", cx.policy.settings.domain);
        // 11.1.1.4.1 step 6: the private call timer runs in TNG3's place.
        let limit = cx
            .policy
            .directory
            .profile(caller.as_bytes())
            .and_then(|profile| profile.max_private_call)
            .or(cx.policy.settings.private_call_timeout);
        let (group, index) = Group::private_call(
            Id::from_canonical(&Canonical::from(id)),
            [caller, callee].map(|user| cx.policy.private_call_party(user)),
            limit,
        );
        let call = Admitted::new(request, info, (offer, remote), (Arc::new(group), index));
        cx.policy.authorise(call.member(), info.indications)?;
        cx.emergencies.check_resource_priority(cx.policy, request, &call.group.id, info.indications)?;
        self.start_session(cx, call, codec);
        Ok(())
    }
}
