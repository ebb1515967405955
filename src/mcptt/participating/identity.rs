//! Authenticating the sender of a request, and finding their MCPTT ID (10.1.1.3.1.1 step 2).
//!
//! An ID that a client writes in a body is never trusted. A public user identity is proved by a trusted peer's
//! assertion, by digest authentication, or by an access token for that identity. The sender's MCPTT ID is the one that
//! the identity is bound to.

use super::{Denied, Participating};
use crate::directory::Id;
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::{Refusal, Warning, check_assertion, headers};
use crate::proxy::Proxy;
use crate::role::Env;
use crate::sip::{Address, Context, Method, Name, Parts, Request, Status, Transport, Uri};

/// An authenticated public user identity.
pub struct ProvedIdentity {
    pub identity: Id,
    /// The MCPTT ID of its account, if it has one.
    pub account_user: Option<Id>,
    /// The MCPTT ID in the request's access token, if it had a valid one.
    pub token_user: Option<Id>,
    /// Whether a trusted peer asserted the identity. Requests to its client then go through that peer.
    pub is_asserted: bool,
}

/// The identity that a request claims, and whether a trusted peer asserts it.
fn claimed_identity<'a>(request: &Request<'a>) -> (Uri<'a>, bool) {
    let asserted = request.message.list(Name::PAssertedIdentity).next().and_then(Address::parse);
    match asserted.filter(|_| request.source.trusted) {
        // In a third-party REGISTER, From is the registrar.
        _ if request.method == Method::Register => (request.to.uri, request.source.trusted),
        Some(asserted) => (asserted.uri, true),
        None => (request.from.uri, false),
    }
}

/// The sender of a request, as authenticated here on behalf of another role.
pub enum Requester {
    User(Id),
    /// A public user identity that a trusted peer asserts. This shard does not know its MCPTT ID, but another may.
    Identity(Id),
}

impl Participating {
    /// The identity in a URI, and the MCPTT ID of its account.
    fn resolve(&self, cx: &Context, proxy: &Proxy, uri: &Uri<'_>) -> (Id, Option<Id>) {
        proxy.account(cx, uri).map_or_else(
            || (Id::from_canonical(&uri.address_of_record()), None),
            |account| (account.address.clone(), Some(account.user.clone())),
        )
    }

    fn bound_user(&self, identity: &Id) -> Option<&Id> {
        self.sign_ons.get(identity).map(|(sign_on, _)| &sign_on.user)
    }

    /// The ID to steer a request by, before authentication: the sender's MCPTT ID if this shard knows it, or else their
    /// public user identity, whose own shard does.
    pub(super) fn claimed_user(&self, cx: &Context, proxy: &Proxy, request: &Request<'_>) -> Id {
        let (identity, account_user) = self.resolve(cx, proxy, &claimed_identity(request).0);
        account_user.or_else(|| self.bound_user(&identity).cloned()).unwrap_or(identity)
    }

    pub(super) fn prove(
        &self,
        cx: &mut Env,
        proxy: &mut Proxy,
        request: &Request<'_>,
        token: Option<&str>,
    ) -> Result<ProvedIdentity, Denied> {
        let (uri, is_asserted) = claimed_identity(request);
        let (identity, account_user) = self.resolve(cx, proxy, &uri);
        if is_asserted {
            check_assertion(cx, request, identity.as_bytes()).map_err(Denied::Stateless)?;
        }
        let bad_token = || Denied::Stateless(Refusal::forbidden(Warning::ServiceAuthorisationFailed));
        let token_user =
            token.map(|token| self.settings.token_keys.verify(token, cx.now).ok_or_else(bad_token)).transpose()?;
        if token_user.is_some() && account_user.is_some() && token_user != account_user {
            return Err(bad_token());
        }
        let is_proved_by_token =
            token_user.is_some() && (account_user.is_some() || token_user.as_ref() == Some(&identity));
        if !is_asserted && !is_proved_by_token {
            proxy
                .authenticate(cx, request, &uri)
                .ok_or(Denied::Stateless(Refusal::unknown_user()))?
                .map_err(Denied::Challenge)?;
        }
        Ok(ProvedIdentity { identity, account_user, token_user, is_asserted })
    }

    /// The MCPTT ID of the user who sent a request.
    pub(super) fn identify(
        &self,
        cx: &mut Env,
        proxy: &mut Proxy,
        request: &Request<'_>,
        info: &Info<'_>,
    ) -> Result<Id, Denied> {
        let proved = self.prove(cx, proxy, request, info.access_token.as_deref())?;
        Ok(self.user_of(&proved).ok_or_else(Refusal::unknown_user)?)
    }

    fn user_of(&self, proved: &ProvedIdentity) -> Option<Id> {
        let by_token = proved.token_user.as_ref().filter(|user| **user == proved.identity);
        proved.account_user.as_ref().or(by_token).or_else(|| self.bound_user(&proved.identity)).cloned()
    }

    /// Authenticates a request for another role. On failure it sends the refusal or challenge, and returns `None`.
    pub fn requester_of(&mut self, cx: &mut Env, proxy: &mut Proxy, request: &Request<'_>) -> Option<Requester> {
        let info = Info::of(&Parts::of(request.message).unwrap_or_default()).unwrap_or_default();
        let requester = self.prove(cx, proxy, request, info.access_token.as_deref()).and_then(|proved| {
            let elsewhere = || proved.is_asserted.then(|| Requester::Identity(proved.identity.clone()));
            self.user_of(&proved)
                .map(Requester::User)
                .or_else(elsewhere)
                .ok_or(Denied::Stateless(Refusal::unknown_user()))
        });
        requester.map_err(|denied| self.deny(cx, request, denied)).ok()
    }

    /// Answers OPTIONS. Our own controlling function uses it to look up the MCPTT ID of an asserted identity, which the
    /// 200 then carries.
    pub(super) fn answer_options(&mut self, cx: &mut Env, proxy: &mut Proxy, request: &Request<'_>) {
        if request.source.flow.transport != Transport::Internal {
            return self.agent.answer_options(cx, request);
        }
        match self.identify(cx, proxy, request, &Info::default()) {
            Ok(user) => request.reply_statelessly(cx, Status::OK, |w| {
                headers::write_bodies(
                    w,
                    &[(info::MEDIA_TYPE, &Info { calling_user: text_of(&user), ..Info::default() })],
                )
            }),
            Err(denied) => self.deny(cx, request, denied),
        }
    }
}
