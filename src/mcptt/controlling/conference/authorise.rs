//! Who may subscribe to a group's conference state (6.3.3.4, 10.1.3.4).

use std::sync::Arc;

use super::document::MEDIA_TYPE;
use crate::directory::{Group, Id, MemberIndex, Right};
use crate::mcptt::controlling::addressee::{Addressee, group_named};
use crate::mcptt::controlling::call::Calls;
use crate::mcptt::controlling::policy::Policy;
use crate::mcptt::info::{self, Info};
use crate::mcptt::{Refusal, Warning, check_accept, check_assertion, headers};
use crate::role::Env;
use crate::sip::{Parts, Request, Status};

/// Returns the group and the member who subscribes. `client` is the user that our participating function has
/// identified, and takes the place of any that the request names.
pub fn authorise(
    cx: &Env,
    policy: &Policy,
    calls: &Calls,
    request: &Request<'_>,
    parts: &Parts<'_>,
    client: Option<&Id>,
) -> Result<(Arc<Group>, MemberIndex), Refusal> {
    check_accept(request, MEDIA_TYPE)?;
    let info = Info::of(parts)?;
    if let Some(Addressee::Session(identity)) = policy.addressee_of_client(cx, &request.uri) {
        calls.session_named(identity).ok_or_else(Refusal::no_such_session)?;
    }
    let not_allowed = || Refusal::forbidden(Warning::NoConferenceEvents);
    let user = client
        .map(|user| user.as_bytes().into())
        .or_else(|| info::id_in(&info.calling_user))
        .or_else(|| headers::asserted_identity(request.message))
        .ok_or_else(not_allowed)?;
    client.map_or_else(|| check_assertion(cx, request, &user), |_| Ok(()))?;
    let found = policy.check_member(group_named(cx, policy, calls, request, &info).cloned(), &user);
    let (group, index) =
        found.map_err(|refusal| if refusal.status == Status::FORBIDDEN { not_allowed() } else { refusal })?;
    if !may_subscribe(policy, &group.id, &group.member(index).id) {
        return Err(not_allowed());
    }
    Ok((group, index))
}

/// Asked again for every notification, so that a user who loses the right in a reload learns no more.
pub fn may_subscribe(policy: &Policy, group: &Id, user: &Id) -> bool {
    let directory = &policy.directory;
    let member = directory.group(group.as_bytes()).and_then(|group| directory.member_of(group, user.as_bytes()));
    member.is_some_and(|member| member.rights.has(Right::ConferenceState)) && directory.is_enabled(user.as_bytes())
}
