//! What kind of peer a request outside a dialog is from.

use super::policy::Policy;
use crate::directory::{Group, Id, Member, Party, Trust};
use crate::mcptt::info::{self, Info};
use crate::mcptt::{Refusal, check_assertion, headers};
use crate::role::Env;
use crate::sip::{Canonical, Request, Status, Transport};

/// A controlling or non-controlling function, which speaks for a group.
pub struct PeerFunction {
    /// The temporary group, or the constituent of one, that it acts for. Early versions of TS 24.379 have the request
    /// name none, and the function's own identity then stands in.
    pub group: Id,
    /// `None` for this server itself: a constituent on another shard is reached by SIP too.
    pub trust: Option<Trust>,
    /// Whether the group that it addresses may be part of its temporary groups.
    is_shared: bool,
}

impl PeerFunction {
    pub fn is_own(&self) -> bool {
        self.trust.is_none()
    }

    pub fn check_shared(&self) -> Result<(), Refusal> {
        let unshared = || Refusal::because(Status::FORBIDDEN, "the group is not among this partner's shared_groups");
        self.is_shared.then_some(()).ok_or_else(unshared)
    }
}

impl Policy {
    /// The function that sent a request, or `None` if a user did. `addressed` is the group that the request is for.
    pub fn sending_function(
        &self,
        cx: &Env,
        request: &Request<'_>,
        info: &Info<'_>,
        addressed: Option<&Group>,
    ) -> Option<PeerFunction> {
        let (flow, routes) = (request.source.flow, cx.router.routes());
        if flow.transport == Transport::Internal {
            // Only a function can have set <mcptt-calling-group-id>: our participating function strips a client's.
            return Some(PeerFunction { group: info::owned_id_in(&info.calling_group)?, trust: None, is_shared: true });
        }
        let psi = routes.has_systems().then(|| headers::asserted_identity(request.message))??;
        let route = routes.function_at(flow.remote.ip(), &psi)?;
        let group = info::owned_id_in(&info.calling_group).unwrap_or_else(|| Id::from_canonical(&psi));
        let is_posing = self.directory.group(group.as_bytes()).is_some_and(|own| !own.is_temporary());
        let may_regroup = addressed.is_some_and(|own| routes.may_regroup(route, own, &group));
        let is_shared = !route.is_partner() || (may_regroup && !is_posing);
        Some(PeerFunction { is_shared, trust: Some(route.trust), group })
    }
}

/// The user on whose behalf another server's group acts. A constituent is believed only for its own system's users.
pub fn originator(cx: &Env, sender: &Member, info: &Info<'_>) -> Option<Id> {
    let user = sender.is_group().then(|| info::owned_id_in(&info.calling_user))??;
    (sender.party == Party::Controller || cx.router.routes().speaks_for(&sender.id, &user)).then_some(user)
}

pub fn named_user(info: &Info<'_>) -> Result<Canonical, Refusal> {
    info::id_in(&info.calling_user)
        .ok_or(Refusal::because(Status::BAD_REQUEST, "no mcptt-info body gives a valid <mcptt-calling-user-id>"))
}

/// The user that a request is from, if its sender may say so.
pub fn calling_user(cx: &Env, request: &Request<'_>, info: &Info<'_>) -> Result<Canonical, Refusal> {
    let user = named_user(info)?;
    check_assertion(cx, request, &user).map(|()| user)
}
