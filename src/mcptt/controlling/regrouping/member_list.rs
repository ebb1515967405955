//! Answering a temporary group's INVITE with a constituent's members, for it to invite itself (10.1.1.4.1.1).

use crate::base::text;
use crate::directory::{Group, Member, Party, Trust};
use crate::mcptt::Warning;
use crate::mcptt::controlling::ControllingAgent;
use crate::mcptt::controlling::affiliation::Affiliations;
use crate::mcptt::controlling::call::Calls;
use crate::mcptt::controlling::peer::PeerFunction;
use crate::mcptt::controlling::policy::Policy;
use crate::mcptt::member_list::MemberList;
use crate::mcptt::refusal::write_warning;
use crate::mcptt::route::route_for;
use crate::role::Env;
use crate::sip::{Request, Status};

/// Between our own shards a long list goes in pages. This header names the index of the member that a page starts at:
/// in the INVITE the page that is wanted, and in the 403 the next one.
pub const PAGE: &str = "Muster-Page";

/// Answers 403 with the group's affiliated members, if the sender is this server or a trusted partner. Returns whether
/// it did. Otherwise we act as the non-controlling function.
pub fn answer_with_member_list(
    cx: &mut Env,
    policy: &Policy,
    agent: &mut ControllingAgent,
    affiliations: &Affiliations,
    calls: &Calls,
    request: &Request<'_>,
    (group, to): (&Group, &PeerFunction),
) -> bool {
    // A call that is under way is merged instead, or its participants would be in two.
    let is_idle = calls.ongoing(&group.id).is_none();
    let is_trusted = to.trust == Some(Trust::TrustedPartner) && !group.is_temporary() && !group.plain_phones && is_idle;
    if !to.is_own() && !is_trusted {
        return false;
    }
    let first = request.message.header_named(PAGE).and_then(text::number).filter(|_| to.is_own()).unwrap_or(0);
    // A partner takes only our own users from us, and has no way to our radios.
    let can_invite = |member: &Member| {
        to.is_own()
            || (member.party == Party::User
                && !route_for(cx, &policy.settings, &member.id).is_some_and(|route| route.is_partner()))
    };
    let mut list = MemberList::default();
    let mut members = group
        .members_from(first)
        .filter(|(_, member)| !member.is_group() && affiliations.takes_part(policy, group, member));
    let left_out = members.find(|(_, member)| !(can_invite(member) && list.add(member)));
    if left_out.is_some() && !to.is_own() {
        return false;
    }
    agent.reply(cx, request, Status::FORBIDDEN, |w| {
        write_warning(w, &policy.settings.domain, Warning::FocusAssigned.text());
        left_out.iter().for_each(|(index, _)| w.header(PAGE, index.index()));
        list.write(w, &group.id, &policy.settings.domain);
    });
    true
}
