//! Finding the user behind a client's SUBSCRIBE (10.1.3.3).
//!
//! The request is addressed to the participating function but served on the group's shard. Only the shards of a public
//! user identity and of its user know that the one has signed on as the other, so this shard asks them by OPTIONS.

use slotmap::new_key_type;

use super::Conferences;
use crate::base::{Sink, put};
use crate::directory::Id;
use crate::mcptt::controlling::policy::Policy;
use crate::mcptt::controlling::{ControllingAgent, ControllingUsage};
use crate::mcptt::info::{self, Info};
use crate::mcptt::route::PeerRoute;
use crate::mcptt::{Refusal, headers, presence};
use crate::role::{self, Env};
use crate::sip::transaction::StoredRequest;
use crate::sip::{Method, Parts, Request, Response};

new_key_type! {
    pub struct IdentityQueryKey;
}

/// SUBSCRIBE requests on one shard that may wait for their user to be named.
const MAX_IDENTITY_QUERIES: usize = 4096;

/// Whether a request to the participating function starts a subscription to conference state.
pub fn is_conference_subscribe(request: &Request<'_>) -> bool {
    request.method == Method::Subscribe && request.to.tag.is_none() && presence::is_event(request.message, "conference")
}

impl Conferences {
    /// Keeps the SUBSCRIBE, and asks the participating function which user `identity` has signed on as.
    pub fn query_identity(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        agent: &mut ControllingAgent,
        request: &Request<'_>,
        identity: &Id,
    ) -> Result<(), Refusal> {
        if self.identity_queries.len() >= MAX_IDENTITY_QUERIES {
            return Err(Refusal::lack_of_resources(cx, request));
        }
        let usage = ControllingUsage::IdentityQuery(self.identity_queries.insert(StoredRequest::of(request)));
        let route = PeerRoute::internal(policy.settings.participating_psi.clone());
        let to = route.addressing(&policy.settings.controlling_psi, cx.mint(role::CONTROLLING, request.slot));
        agent.request_outside_dialog(cx, &to, Method::Options, usage, |w| {
            put!(w, "P-Asserted-Identity: <", identity, ">\r\n");
            headers::write_bodies(w, &[(info::MEDIA_TYPE, &Info::default())]);
        });
        Ok(())
    }

    /// Returns the SUBSCRIBE with its user, or else refuses it.
    pub fn identity_answered(
        &mut self,
        cx: &mut Env,
        policy: &Policy,
        key: IdentityQueryKey,
        response: Option<&Response<'_>>,
    ) -> Option<(StoredRequest, Id)> {
        let subscribe = self.identity_queries.remove(key)?;
        let parts = response.and_then(|response| Parts::of(response.message).ok()).unwrap_or_default();
        if let Some(user) = Info::of(&parts).ok().and_then(|info| info::owned_id_in(&info.calling_user)) {
            return Some((subscribe, user));
        }
        let is_unknown = response.is_some_and(|response| response.status.class() == 4);
        subscribe.read(|request| {
            let refusal = if is_unknown { Refusal::unknown_user() } else { Refusal::lack_of_resources(cx, request) };
            request.reply_statelessly(cx, refusal.status, |w| refusal.write(w, &policy.settings.domain))
        });
        None
    }
}
