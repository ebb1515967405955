//! Who a request is from (10.1.1.3.1.1 step 2).
//!
//! Nothing that a client writes in a body counts. A public user identity is
//! proved by a trusted peer's assertion, by digest, or by an access token for that
//! very identity; the MCPTT ID is whatever that identity is bound to.

use super::{Denied, Participating};
use crate::directory::Id;
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::{Refusal, Warning, check_assertion, headers};
use crate::proxy::Proxy;
use crate::role::Env;
use crate::sip::{Address, Context, Method, Name, Parts, Request, Status, Transport, Uri};

/// A public user identity that has been proved.
pub struct ProvedIdentity {
    pub identity: Id,
    /// The MCPTT ID of its account, if it has one.
    pub account_user: Option<Id>,
    /// The MCPTT ID in a good access token.
    pub token_user: Option<Id>,
    /// A trusted peer vouches for it, and knows the way to its client.
    pub is_asserted: bool,
}

/// The identity that a request claims, and whether a trusted peer asserts it.
fn claim<'a>(request: &Request<'a>) -> (Uri<'a>, bool) {
    let asserted = request.message.list(Name::PAssertedIdentity).next().and_then(Address::parse);
    match asserted.filter(|_| request.source.trusted) {
        // In a third-party REGISTER, From is the registrar.
        _ if request.method == Method::Register => (request.to.uri, request.source.trusted),
        Some(asserted) => (asserted.uri, true),
        None => (request.from.uri, false),
    }
}

/// Whom a request that another role will serve is from.
pub enum Requester {
    User(Id),
    /// A trusted peer asserts this public user identity, and another shard may know its user.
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

    /// For steering. A shard that does not know the identity's user sends the request to the identity's own, which does.
    pub(super) fn claimed_user(&self, cx: &Context, proxy: &Proxy, request: &Request<'_>) -> Id {
        let (identity, account_user) = self.resolve(cx, proxy, &claim(request).0);
        account_user.or_else(|| self.bound_user(&identity).cloned()).unwrap_or(identity)
    }

    pub(super) fn prove(
        &self,
        cx: &mut Env,
        proxy: &mut Proxy,
        request: &Request<'_>,
        token: Option<&str>,
    ) -> Result<ProvedIdentity, Denied> {
        let (uri, is_asserted) = claim(request);
        let (identity, account_user) = self.resolve(cx, proxy, &uri);
        if is_asserted {
            check_assertion(cx, request, identity.as_bytes()).map_err(Denied::Unknown)?;
        }
        let bad_token = || Denied::Unknown(Refusal::forbidden(Warning::ServiceAuthorisationFailed));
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
                .ok_or(Denied::Unknown(Refusal::unknown_user()))?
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

    /// `None` if the request has been answered.
    pub fn requester_of(&mut self, cx: &mut Env, proxy: &mut Proxy, request: &Request<'_>) -> Option<Requester> {
        let info = Info::of(&Parts::of(request.message).unwrap_or_default()).unwrap_or_default();
        let requester = self.prove(cx, proxy, request, info.access_token.as_deref()).and_then(|proved| {
            let elsewhere = || proved.is_asserted.then(|| Requester::Identity(proved.identity.clone()));
            self.user_of(&proved)
                .map(Requester::User)
                .or_else(elsewhere)
                .ok_or(Denied::Unknown(Refusal::unknown_user()))
        });
        requester.map_err(|denied| self.deny(cx, request, denied)).ok()
    }

    /// Answers OPTIONS. Our own controlling function is told the user of the identity that it asserts.
    pub(super) fn answer_options(&mut self, cx: &mut Env, proxy: &mut Proxy, request: &Request<'_>) {
        if request.source.flow.transport != Transport::Internal {
            return self.agent.describe(cx, request);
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
