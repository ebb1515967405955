//! Who calls a temporary group (10.1.1.4.2 steps 5 and 9a).

use std::sync::Arc;

use super::Controlling;
use super::admission::Waited;
use crate::directory::{Group, Id, Member, MemberIndex, Urgency};
use crate::mcptt::info::{self, Info};
use crate::mcptt::{Refusal, Warning, initial_processing, usable};
use crate::role::Env;

pub enum Caller {
    /// With the constituent that they take part through, if any.
    Seated(Arc<Group>, MemberIndex, Option<Id>),
    /// Only the owners of these constituents can tell whether they may call.
    Unknown(Arc<Group>, Vec<Id>),
}

/// A temporary group's own document lists few users or none, so its copy is cheap.
fn with_seat_for(mut group: Arc<Group>, member: &Member) -> (Arc<Group>, MemberIndex) {
    let seat = group.index_of(member.id.as_bytes());
    let seat = seat.unwrap_or_else(|| Arc::make_mut(&mut group).add_member(member.clone()));
    (group, seat)
}

impl Controlling {
    /// A group as its calls see it: with a seat for each talkgroup, and for each constituent at any depth.
    pub(super) fn as_called(&self, cx: &Env, group: Arc<Group>) -> Result<Arc<Group>, Refusal> {
        let group = if group.is_temporary() { Arc::new(self.directory.expand(&group)?) } else { group };
        Ok(self.interworked(cx, group))
    }

    /// 6.3.5.2 for a request that needs no affiliation. The members of a constituent of our own count.
    pub(super) fn seat_member(
        &self,
        group: Option<Arc<Group>>,
        user: &[u8],
    ) -> Result<(Arc<Group>, MemberIndex), Refusal> {
        let group = usable(group)?;
        let member = self.directory.member_of(&group, user).ok_or(Refusal::forbidden(Warning::NotAMember))?;
        Ok(with_seat_for(group.clone(), member))
    }

    /// 6.3.5.2 for an INVITE. `group` is as it is called.
    pub(super) fn seat_caller(
        &self,
        cx: &Env,
        group: Option<Arc<Group>>,
        user: &[u8],
        info: &Info<'_>,
        waited: Option<&Waited>,
    ) -> Result<Caller, Refusal> {
        let group = usable(group)?;
        let listed =
            initial_processing(Some(group.clone()), user).map(|(group, seat)| Caller::Seated(group, seat, None));
        if !group.is_temporary() || (listed.is_ok() && group.find(user).is_some_and(|own| self.takes_part(&group, own)))
        {
            return listed;
        }
        let through = |member: &Member, part: &Id| {
            let (group, seat) = with_seat_for(group.clone(), member);
            Ok(Caller::Seated(group, seat, Some(part.clone())))
        };
        let is_own = |part: &Id| self.directory.group(part.as_bytes()).is_some();
        let enlisted = self.ongoing(&group.id).and_then(|session| self.sessions[session].enlisted(user));
        let mut in_doubt = Vec::new();
        for part in self.directory.own_constituents_of(&group).map(|part| self.interworked(cx, part.clone())) {
            let Some(member) = part.find(user).filter(|member| !member.is_group()) else { continue };
            let is_vouched = waited.is_some_and(|waited| waited.part == part.id) || enlisted.is_some();
            if is_vouched || info.indications.urgency() > Urgency::Normal || self.takes_part(&part, member) {
                return through(member, &part.id);
            }
            in_doubt.push(part.id.clone());
        }
        if let Some((member, part)) = enlisted.filter(|(_, part)| !is_own(part)) {
            return through(member, part);
        }
        if in_doubt.is_empty() && listed.is_err() {
            let named = info::owned_id_in(&info.associated_group);
            let parts = group.members().filter(|(_, member)| member.is_group()).map(|(_, part)| &part.id);
            in_doubt.extend(
                parts.filter(|part| !is_own(part) && named.as_ref().is_none_or(|named| named == *part)).cloned(),
            );
        }
        if in_doubt.is_empty() || waited.is_some() { listed } else { Ok(Caller::Unknown(group, in_doubt)) }
    }
}
