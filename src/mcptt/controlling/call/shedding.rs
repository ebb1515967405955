//! Which new calls are admitted even when resources are short (10.1.1.4.2 step 1, note 1).

use super::Calls;
use crate::directory::Urgency;
use crate::mcptt::controlling::addressee::group_named;
use crate::mcptt::controlling::policy::Policy;
use crate::mcptt::info::{self, Info};
use crate::role::Env;
use crate::sip::{Method, Name, Parts, Request};

/// Whether a request is an emergency or imminent peril call by someone who has the right to make it.
pub fn is_authorised_urgent(cx: &Env, policy: &Policy, calls: &Calls, request: &Request<'_>) -> bool {
    // Under overload most requests end here, before their XML is read. A body can ask for priority only with one of
    // the "-ind" elements, and a gateway asks by header.
    let message = request.message;
    let may_be_urgent = memchr::memmem::find(message.body(), b"-ind").is_some()
        || (message.has(Name::ResourcePriority) && !message.has(Name::AcceptContact));
    request.method == Method::Invite && may_be_urgent && check(cx, policy, calls, request) == Some(true)
}

fn check(cx: &Env, policy: &Policy, calls: &Calls, request: &Request<'_>) -> Option<bool> {
    let info = policy.call_of_gateway(cx, request).or_else(|| Info::of(&Parts::of(request.message).ok()?).ok())?;
    if info.indications.urgency() == Urgency::Normal {
        return Some(false);
    }
    if info.session_type.as_deref() == Some("private") {
        let caller = policy.private_call_party(info::owned_id_in(&info.calling_user)?);
        return Some(policy.authorise(&caller, info.indications).is_ok());
    }
    let group = policy.interworked(cx, group_named(cx, policy, calls, request, &info)?.clone());
    // Another server has authorised its own user.
    if policy.sending_function(cx, request, &info, Some(&group)).is_some() {
        return Some(true);
    }
    // A temporary group's caller who is not known here will be authorised by the owner of a constituent.
    let member = policy.directory.member_of(&group, &info::id_in(&info.calling_user)?);
    Some(member.map_or(group.is_temporary(), |member| policy.authorise(member, info.indications).is_ok()))
}
