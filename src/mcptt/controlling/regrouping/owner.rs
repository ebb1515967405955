//! The owner of a constituent group answers a temporary group's inquiry about a caller (10.1.1.5.4).

use super::Referral;
use crate::base::{Sink, put};
use crate::directory::{Group, Member, Urgency};
use crate::mcptt::controlling::ControllingAgent;
use crate::mcptt::controlling::addressee::group_named;
use crate::mcptt::controlling::affiliation::Affiliations;
use crate::mcptt::controlling::call::{Calls, check_right, check_service};
use crate::mcptt::controlling::peer::named_user;
use crate::mcptt::controlling::policy::Policy;
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::refusal::write_warning;
use crate::mcptt::{Refusal, Warning, headers, initial_processing};
use crate::role::Env;
use crate::sip::{Parts, Request, Status};

/// Answers OPTIONS that has a body, with the checks that the user's own INVITE would meet here. If another server
/// asked, it will redirect the user to us, and the referral to expect is returned.
pub fn answer_inquiry(
    cx: &mut Env,
    policy: &Policy,
    agent: &mut ControllingAgent,
    affiliations: &Affiliations,
    calls: &Calls,
    request: &Request<'_>,
    parts: &Parts<'_>,
) -> Result<Option<Referral>, Refusal> {
    let info = Info::of(parts)?;
    let group = group_named(cx, policy, calls, request, &info).cloned();
    let Some(function) = policy.sending_function(cx, request, &info, group.as_deref()) else {
        agent.answer_options(cx, request);
        return Ok(None);
    };
    function.check_shared()?;
    check_service(request)?;
    let (group, index) = initial_processing(group, &named_user(&info)?)?;
    let member = group.member(index);
    if info.indications.urgency() == Urgency::Normal && !affiliations.is_affiliated(policy, &group, &member.id) {
        return Err(Refusal::forbidden(Warning::NotAffiliated));
    }
    if !function.is_own() {
        authorise_for_partner(policy, calls, &group, member, &info)?;
    }
    agent.reply(cx, request, Status::OK, |w| {
        put!(w, "P-Asserted-Identity: <", policy.settings.controlling_psi, ">\r\n");
        write_warning(w, &policy.settings.domain, Warning::MayCallTemporaryGroup.text());
        headers::write_bodies(w, &[(info::MEDIA_TYPE, &Info { request_uri: text_of(&group.id), ..Info::default() })]);
    });
    let is_redirected = !function.is_own();
    Ok(is_redirected.then(|| Referral { group: group.id.clone(), user: member.id.clone(), temporary: function.group }))
}

/// The checks that our own temporary group makes itself when the INVITE resumes, but a partner's cannot.
fn authorise_for_partner(
    policy: &Policy,
    calls: &Calls,
    group: &Group,
    member: &Member,
    info: &Info<'_>,
) -> Result<(), Refusal> {
    if !policy.directory.is_enabled(member.id.as_bytes()) {
        return Err(Refusal::forbidden(Warning::NoGroupCalls));
    }
    if group.is_temporary() {
        return Err(Refusal::because(Status::FORBIDDEN, "the user's group is itself a temporary group"));
    }
    policy.authorise(member, info.indications)?;
    check_right(group, member, calls.ongoing(&group.id).is_some())
}
