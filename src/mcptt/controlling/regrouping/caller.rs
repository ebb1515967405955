//! Finding a caller among the members of a group, or of its constituents (10.1.1.4.2 steps 5 and 9a).

use std::sync::Arc;

use crate::directory::{Group, Id, Member, MemberIndex, Urgency};
use crate::mcptt::controlling::affiliation::Affiliations;
use crate::mcptt::controlling::call::{Calls, ResumedInvite};
use crate::mcptt::controlling::policy::{Policy, with_member};
use crate::mcptt::info::{self, Info};
use crate::mcptt::{Refusal, initial_processing, usable};
use crate::role::Env;

pub enum Caller {
    /// With the constituent that the member takes part through, if any.
    Member(Arc<Group>, MemberIndex, Option<Id>),
    /// Only the owners of these constituents can tell whether the user may call.
    Unknown(Arc<Group>, Vec<Id>),
}

/// The membership check of 6.3.5.2 for an INVITE. `group` has been through [`Policy::as_called`].
pub fn find_caller(
    cx: &Env,
    policy: &Policy,
    affiliations: &Affiliations,
    calls: &Calls,
    group: Option<Arc<Group>>,
    (user, info): (&[u8], &Info<'_>),
    resumed: Option<&ResumedInvite>,
) -> Result<Caller, Refusal> {
    let group = usable(group)?;
    let listed = initial_processing(Some(group.clone()), user).map(|(group, index)| Caller::Member(group, index, None));
    if !group.is_temporary()
        || (listed.is_ok() && group.find(user).is_some_and(|own| affiliations.takes_part(policy, &group, own)))
    {
        return listed;
    }
    let through = |member: &Member, constituent: &Id| {
        let (group, index) = with_member(group.clone(), member);
        Ok(Caller::Member(group, index, Some(constituent.clone())))
    };
    let is_own = |constituent: &Id| policy.directory.group(constituent.as_bytes()).is_some();
    let enlisted = calls.session_of_group(&group.id).and_then(|session| session.enlisted(user));
    let mut in_doubt = Vec::new();
    for constituent in
        policy.directory.own_constituents_of(&group).map(|constituent| policy.interworked(cx, constituent.clone()))
    {
        let Some(member) = constituent.find(user).filter(|member| !member.is_group()) else { continue };
        let is_authorised = resumed.is_some_and(|resumed| resumed.constituent == constituent.id) || enlisted.is_some();
        if is_authorised
            || info.indications.urgency() > Urgency::Normal
            || affiliations.takes_part(policy, &constituent, member)
        {
            return through(member, &constituent.id);
        }
        in_doubt.push(constituent.id.clone());
    }
    if let Some((member, constituent)) = enlisted.filter(|(_, constituent)| !is_own(constituent)) {
        return through(member, constituent);
    }
    if in_doubt.is_empty() && listed.is_err() {
        let named = info::owned_id_in(&info.associated_group);
        let constituents =
            group.members().filter(|(_, member)| member.is_group()).map(|(_, constituent)| &constituent.id);
        in_doubt.extend(
            constituents
                .filter(|constituent| !is_own(constituent) && named.as_ref().is_none_or(|named| named == *constituent))
                .cloned(),
        );
    }
    if in_doubt.is_empty() || resumed.is_some() { listed } else { Ok(Caller::Unknown(group, in_doubt)) }
}
