//! Checks that both the controlling and the participating function make.

use std::sync::Arc;

use super::{Refusal, Warning};
use crate::directory::{Directory, Group, Id, MemberIndex, Right};
use crate::role::Env;
use crate::sip::{Context, Request, Status, Transport, Uri};

/// Whether `uri` names the public service identity `psi`: in full, or by its user part at one of our addresses.
pub fn is_psi(cx: &Context, psi: &Id, uri: &Uri<'_>) -> bool {
    uri.address_of_record().as_slice() == psi.as_bytes()
        || (cx.listeners.are_named_by(uri) && psi.uri().is_some_and(|psi| psi.user == uri.user))
}

/// Refuses a request in which a partner system asserts a user or group that is not its own.
pub fn check_assertion(cx: &Env, request: &Request<'_>, user: &[u8]) -> Result<(), Refusal> {
    let flow = request.source.flow;
    if flow.transport == Transport::Internal || cx.router.routes().may_assert(flow.remote.ip(), user) {
        return Ok(());
    }
    Err(Refusal::because(Status::FORBIDDEN, "a partner may assert only its own users and groups"))
}

/// Checks that a group exists and is enabled: the part of 6.3.5.2 that does not depend on the user.
pub fn usable(group: Option<Arc<Group>>) -> Result<Arc<Group>, Refusal> {
    let group = group.ok_or(Refusal::new(Status::NOT_FOUND, Warning::NoSuchGroup))?;
    if group.disabled {
        return Err(Refusal::forbidden(Warning::GroupDisabled));
    }
    Ok(group)
}

/// Refuses a SUBSCRIBE whose Accept excludes the media type of its notifications (RFC 6665 3.2.1).
pub fn check_accept(subscribe: &Request<'_>, media_type: &str) -> Result<(), Refusal> {
    let lacking = || Refusal::because(Status::NOT_ACCEPTABLE, format!("Accept lacks {media_type}"));
    subscribe.accepts(media_type).then_some(()).ok_or_else(lacking)
}

/// Checks that a group exists, is enabled, and has `user` as a member (6.3.5.2).
pub fn initial_processing(group: Option<Arc<Group>>, user: &[u8]) -> Result<(Arc<Group>, MemberIndex), Refusal> {
    let group = usable(group)?;
    let index = group.index_of(user).filter(|&index| !group.member(index).is_group());
    let index = index.ok_or(Refusal::forbidden(Warning::NotAMember))?;
    Ok((group, index))
}

/// Whether a user may make and receive private calls. A user with no profile is allowed to.
pub fn may_call_privately(directory: &Directory, user: &[u8]) -> bool {
    directory.profile(user).is_none_or(|profile| profile.enabled && profile.rights.has(Right::PrivateCall))
}
