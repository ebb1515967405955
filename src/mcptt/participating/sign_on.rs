//! Binding a public user identity to an MCPTT ID (7.3): by third-party REGISTER, or by PUBLISH of settings.

use std::time::Duration;

use super::identity::ProvedIdentity;
use super::{Denied, Participating, ParticipatingTimer};
use crate::base::{Addr, Sink, Time, put, text};
use crate::directory::Id;
use crate::journal::{SignOn, StoreRecord};
use crate::mcptt::info::Info;
use crate::mcptt::{Refusal, presence};
use crate::proxy::Proxy;
use crate::role::{self, Env};
use crate::sip::{Address, Context, Flow, Message, Method, Name, Parts, Request, Status, Transport};

/// The most public user identities that one user is reached by. A new one displaces the oldest.
const MAX_IDENTITIES: usize = 16;
/// In seconds: a sign-on's default lifetime, and the longest unless a trusted peer asserts the identity.
const DEFAULT_EXPIRES: u32 = 3600;

/// The access token in a third-party REGISTER, where the IMS core embeds the client's own REGISTER as a body (7.3.2).
fn embedded_token(parts: &Parts<'_>) -> Option<String> {
    let mut embedded = parts.all().iter().filter(|part| part.media_type.is("message/sip"));
    embedded.find_map(|part| {
        Some(Info::of(&Parts::of(&Message::parse(part.content).ok()?).ok()?).ok()?.access_token?.into_owned())
    })
}

/// The flow back to an IMS core: to a REGISTER's Contact if that has an IP address, or else to the request's source.
fn flow_to_core(cx: &Context, request: &Request<'_>, contact: Option<Address<'_>>) -> Flow {
    let named = contact.filter(|_| request.method == Method::Register).and_then(|contact| {
        let transport = Transport::of_uri(&contact.uri).ok()?.unwrap_or(Transport::Udp);
        cx.listeners.flow(transport, Addr::new(contact.uri.ip()?, contact.uri.port.unwrap_or(transport.default_port())))
    });
    named.unwrap_or_else(|| request.reply_flow())
}

impl Participating {
    pub(super) fn sign_on(
        &mut self,
        cx: &mut Env,
        proxy: &mut Proxy,
        request: &Request<'_>,
        parts: &Parts<'_>,
        info: &Info<'_>,
    ) -> Result<(), Denied> {
        let token = info.access_token.as_deref().map(String::from).or_else(|| embedded_token(parts));
        let ProvedIdentity { identity, account_user, token_user, is_asserted } =
            self.prove(cx, proxy, request, token.as_deref())?;
        Id::parse(identity.as_str()).map_err(|cause| Refusal::because(Status::BAD_REQUEST, cause))?;
        if self.signing_on.has(&identity) {
            return Err(Refusal::change_under_way().into());
        }
        let (known, is_register) =
            (self.sign_ons.get(&identity).map(|(known, _)| known), request.method == Method::Register);
        // With no token, account or earlier sign-on, a trusted core's REGISTER makes the identity its own MCPTT ID.
        let user = token_user
            .or(account_user.clone())
            .or(known.map(|known| known.user.clone()))
            .or(is_register.then(|| identity.clone()))
            .ok_or_else(Refusal::unknown_user)?;
        let contact = request.message.list(Name::Contact).next().and_then(Address::parse);
        let by_contact =
            contact.and_then(|contact| text::number(contact.params.get("expires")?)).filter(|_| is_register);
        let (seconds, mut expires) = presence::expiry(request.message, cx.now, by_contact.unwrap_or(DEFAULT_EXPIRES));
        // A client that no trusted core asserts must authenticate again from time to time.
        let seconds = if is_asserted { seconds } else { seconds.min(DEFAULT_EXPIRES) };
        expires = expires.min(cx.now + Duration::from_secs(seconds.into()));
        let registered = known
            .filter(|known| !is_register && known.reach.is_some() && is_asserted && known.user == user && seconds > 0);
        let reach = match (registered, contact) {
            // A PUBLISH of settings neither shortens a registration nor changes how its client is reached.
            (Some(registered), _) => {
                expires = expires.max(registered.expires);
                registered.reach.clone()
            }
            _ if account_user.is_some() && !is_register => None,
            _ if is_asserted => Some((identity.as_str().into(), flow_to_core(cx, request, contact))),
            (_, Some(contact)) => Some((text::lossy(contact.uri.without_headers()).into(), request.source.flow)),
            (_, None) => Some((identity.as_str().into(), request.source.flow)),
        };
        let answers_automatically =
            presence::answers_automatically(parts)?.or(known.and_then(|known| known.answers_automatically));
        let sign_on = SignOn { identity, user, reach, answers_automatically, expires };
        // If the identity moves to another user, an expired record makes the former user's shard forget it.
        let former = known
            .filter(|known| known.user != sign_on.user)
            .map(|known| SignOn { expires: Time::ZERO, ..known.clone() });
        let mut headers = Vec::new();
        put!(headers, "Expires: ", seconds, "\r\n");
        match contact {
            Some(contact) if is_register && seconds > 0 => {
                put!(headers, "Contact: <", contact.uri.text, ">;expires=", seconds, "\r\n")
            }
            _ if !is_register => put!(headers, "SIP-ETag: settings\r\n"),
            _ => {}
        }
        let transaction = self.agent.hold(cx, request);
        self.signing_on.add(sign_on.identity.clone(), transaction);
        cx.commit(
            former.into_iter().chain([sign_on]).map(StoreRecord::SignOn).collect(),
            role::PARTICIPATING,
            transaction,
            headers,
        );
        Ok(())
    }

    /// Applies a stored sign-on. `serves_user` is false on a shard that owns the identity's slot but not the user's.
    pub fn apply_sign_on(&mut self, cx: &mut Env, sign_on: &SignOn, serves_user: bool) {
        self.sign_off(&sign_on.identity);
        if sign_on.expires <= cx.now {
            return;
        }
        let (identity, mut sign_on) = (sign_on.identity.clone(), sign_on.clone());
        sign_on.reach = sign_on.reach.and_then(|(uri, flow)| Some((uri, cx.listeners.revive(flow)?)));
        if serves_user {
            let identities = &mut self.user(&sign_on.user).identities;
            identities.push(identity.clone());
            if identities.len() > MAX_IDENTITIES {
                let oldest = identities[0].clone();
                self.displace(cx, &oldest);
            }
        }
        let timer = self.timers.start(sign_on.expires, ParticipatingTimer::SignOn(identity.clone()));
        self.sign_ons.insert(identity, (sign_on, timer));
    }

    /// Signs an identity off here. An expired record makes the store and the identity's own shard forget it too.
    fn displace(&mut self, cx: &mut Env, identity: &Id) {
        let expired = self.sign_ons.get(identity).map(|(known, _)| SignOn { expires: Time::ZERO, ..known.clone() });
        cx.store(expired.into_iter().map(StoreRecord::SignOn).collect());
        self.sign_off(identity);
    }

    pub(super) fn sign_off(&mut self, identity: &Id) {
        let Some((sign_on, timer)) = self.sign_ons.remove(identity) else { return };
        self.timers.stop(timer);
        if let Some(user) = self.users.get_mut(&sign_on.user) {
            user.identities.retain(|known| known != identity);
            self.forget_if_idle(&sign_on.user);
        }
    }
}
