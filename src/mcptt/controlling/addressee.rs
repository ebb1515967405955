//! Which group or session a request to the controlling function is for.

use std::sync::Arc;

use super::call::Calls;
use super::policy::Policy;
use crate::base::Slot;
use crate::directory::Group;
use crate::mcptt::info::{self, Info};
use crate::mcptt::{is_psi, presence};
use crate::role;
use crate::sip::{Context, Method, Parts, Request, Token, Uri};

/// Which of this function's identities a Request-URI is.
#[derive(Clone, Copy, Debug)]
pub enum Addressee {
    /// The public service identity. The body names the group.
    Function,
    /// A group ID, which early versions of TS 24.379 put in the Request-URI.
    Group(Slot),
    Session(Token),
}

impl Policy {
    pub fn addressee(&self, cx: &Context, uri: &Uri<'_>) -> Option<Addressee> {
        if let Some(token) = cx.issuer.read(uri.user).filter(|token| token.role == role::CONTROLLING) {
            return Some(Addressee::Session(token));
        }
        if is_psi(cx, &self.settings.controlling_psi, uri) {
            return Some(Addressee::Function);
        }
        self.directory.group(&uri.address_of_record()).map(|group| Addressee::Group(group.id.slot()))
    }

    /// As [`Policy::addressee`], but also knows the identities that the participating function gives to clients.
    pub fn addressee_of_client(&self, cx: &Context, uri: &Uri<'_>) -> Option<Addressee> {
        let mapped = || cx.issuer.read(uri.user).map(Addressee::Session);
        self.addressee(cx, uri)
            .or_else(mapped)
            .or_else(|| is_psi(cx, &self.settings.participating_psi, uri).then_some(Addressee::Function))
    }
}

/// The slot of the group that the body of a request to the public service identity names.
pub fn slot_named_by(request: &Request<'_>) -> Option<Slot> {
    let parts = Parts::of(request.message).ok()?;
    if request.method == Method::Publish {
        return Some(presence::Publication::of(&parts, "client").ok()??.entity.slot());
    }
    Some(Slot::of(&Info::peek_request_uri(&parts)?))
}

/// The group that a request is for, by its Request-URI or else its body.
pub(super) fn group_named<'p>(
    cx: &Context,
    policy: &'p Policy,
    calls: &Calls,
    request: &Request<'_>,
    info: &Info<'_>,
) -> Option<&'p Arc<Group>> {
    match policy.addressee_of_client(cx, &request.uri)? {
        Addressee::Function => policy.directory.group(&info::id_in(&info.request_uri)?),
        Addressee::Group(_) => policy.directory.group(&request.uri.address_of_record()),
        Addressee::Session(token) => {
            policy.directory.group(calls.sessions[calls.session_named(token)?].group.id.as_bytes())
        }
    }
}
