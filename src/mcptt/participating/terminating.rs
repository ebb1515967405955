//! Relaying a controlling function's INVITEs and MESSAGEs to a user's clients (10.1.1.3.2, 6.3.2.2).

use super::bridge::{Bridge, BridgeEnd, Side};
use super::onward_invite::{OnwardInvite, OnwardTarget};
use super::relay::Relayed;
use super::{Participating, ParticipatingUsage};
use crate::base::{Sink, put, text};
use crate::directory::{Id, Locator};
use crate::mcptt::info::{self, Info};
use crate::mcptt::{Refusal, Warning, check_assertion, headers, may_call_privately};
use crate::proxy::Proxy;
use crate::role::{self, Env};
use crate::routing::Located;
use crate::sdp::{self, Description};
use crate::sip::agent::Addressing;
use crate::sip::{Address, Method, Name, Params, Parts, Request, Status, Target, Token, Transport, no_more};

/// One of a user's clients, known from a registration or a sign-on.
pub struct Client {
    identity: Id,
    uri: String,
    target: Target,
    path: Box<[u8]>,
    /// Whether it is an MCPTT client: it signed on, or registered with the MCPTT feature tag.
    pub is_mcptt: bool,
}

impl Client {
    pub fn addressing<'a>(&'a self, from: &'a Id, identity: Token) -> Addressing<'a> {
        Addressing {
            target: self.target,
            uri: &self.uri,
            from: from.as_str(),
            to: self.identity.as_str(),
            identity,
            min_session: 0,
            failover_timeout: None,
            may_be_held_back: false,
        }
    }

    pub fn write_headers(&self, out: &mut impl Sink, is_plain: bool) {
        if !self.path.is_empty() {
            put!(out, "Route: ", self.path, "\r\n");
        }
        put!(out, (!is_plain).then_some(headers::SERVICE));
    }
}

/// Whether a request has the form of one from a controlling function. `check_sender` verifies that it is.
pub fn is_terminating(request: &Request<'_>, parts: &Parts<'_>) -> bool {
    let is_focus = || {
        request
            .message
            .list(Name::Contact)
            .filter_map(Address::parse)
            .any(|contact| contact.params.get("isfocus").is_some())
    };
    let names_group = || Info::of(parts).is_ok_and(|info| info.calling_group.is_some());
    request.source.trusted
        && request.message.has(Name::PAssertedIdentity)
        && match request.method {
            Method::Invite => is_focus(),
            Method::Message => names_group(),
            _ => false,
        }
}

impl Participating {
    fn clients_of(&self, cx: &mut Env, proxy: &Proxy, user: &Id) -> Vec<Client> {
        let mut clients = Vec::new();
        for address in self.directory.addresses_of(user) {
            for binding in proxy.bindings.of(address) {
                let located = || match cx.router.locate(&cx.sip, &Locator::of_uri(&binding.next_hop()?)?, 0) {
                    Located::At(targets) => targets.first().copied(),
                    Located::Pending => None,
                };
                let Some(target) = binding.flow.map(Target::from).or_else(located) else { continue };
                let is_mcptt = Params::new(&binding.params).get("+g.3gpp.mcptt").is_some();
                clients.push(Client {
                    identity: address.clone(),
                    uri: text::lossy(&binding.contact).into(),
                    target,
                    path: binding.path.clone(),
                    is_mcptt,
                });
            }
        }
        let sign_ons = self
            .users
            .get(user)
            .into_iter()
            .flat_map(|user| &user.identities)
            .filter_map(|identity| self.sign_ons.get(identity));
        for (identity, (uri, flow)) in
            sign_ons.filter_map(|(sign_on, _)| Some((&sign_on.identity, sign_on.reach.as_ref()?)))
        {
            clients.push(Client {
                identity: identity.clone(),
                uri: uri.to_string(),
                target: (*flow).into(),
                path: Box::default(),
                is_mcptt: true,
            });
        }
        clients
    }

    /// The caller's Answer-Mode decides, then the client's settings, then the configuration (RFC 5373).
    fn commences_automatically(&self, user: &Id, request: &Request<'_>) -> bool {
        let asked = request.message.header(Name::AnswerMode).map(|value| text::is(Params::split(value).0, "Auto"));
        let mut identities = self.users.get(user).into_iter().flat_map(|user| &user.identities);
        asked
            .or_else(|| identities.find_map(|identity| self.sign_ons.get(identity)?.0.answers_automatically))
            .unwrap_or(self.settings.automatic_commencement)
    }

    /// Checks that the asserted identity is a controlling function's PSI. A trusted source is not enough, since
    /// clients' requests come through the same IMS core.
    fn check_sender(&self, cx: &Env, request: &Request<'_>) -> Result<(), Refusal> {
        let (routes, flow) = (cx.router.routes(), request.source.flow);
        let asserted = headers::asserted_identity(request.message).unwrap_or_default();
        let is_own = *asserted == *self.settings.controlling_psi.as_bytes()
            && (flow.transport == Transport::Internal || !routes.is_partner(flow.remote.ip()));
        if is_own || routes.function_at(flow.remote.ip(), &asserted).is_some() {
            return Ok(());
        }
        Err(Refusal::because(
            Status::FORBIDDEN,
            "the asserted identity is not the controlling_psi of the sender's route",
        ))
    }

    /// Refuses a second invitation to a user who is in two constituent groups of one temporary group. Only this
    /// function can, since non-controlling functions do not know each other's members. A call older than the invitation
    /// timeout is ignored, as its BYE may have been lost.
    fn check_duplicate(
        &self,
        cx: &Env,
        user: &Id,
        group: Option<&Id>,
        constituent: Option<&Id>,
    ) -> Result<(), Refusal> {
        let is_same_call = |call: &Bridge| {
            let (began, other_constituent) = &call.origin;
            call.group.as_ref() == group
                && other_constituent.as_ref() != constituent
                && cx.now - *began < self.settings.invitation_timeout
        };
        if group.is_some() && self.calls_of(user).any(is_same_call) {
            return Err(Refusal::because(
                Status::LOOP_DETECTED,
                "the call has reached the user by another constituent",
            ));
        }
        Ok(())
    }

    pub(super) fn terminate(
        &mut self,
        cx: &mut Env,
        proxy: &Proxy,
        request: &Request<'_>,
        parts: &Parts<'_>,
        info: &Info<'_>,
    ) -> Result<(), Refusal> {
        self.check_sender(cx, request)?;
        let user = info::owned_id_in(&info.request_uri).ok_or_else(Refusal::no_request_uri)?;
        let is_private = info.session_type.as_deref() == Some("private");
        let group = info::id_in(&info.calling_group).and_then(|group| self.directory.group(&group));
        let for_phones = group.filter(|group| group.plain_phones).map(|group| group.id.clone());
        // A partner may invite on behalf of a group of ours only if that is a temporary group, where it may own a
        // constituent.
        group
            .filter(|own| !own.is_temporary())
            .map_or(Ok(()), |own| check_assertion(cx, request, own.id.as_bytes()))?;
        if let Some(caller) = info::id_in(&info.calling_user).filter(|_| is_private) {
            check_assertion(cx, request, &caller)?;
        }
        if is_private && !may_call_privately(&self.directory, user.as_bytes()) {
            return Err(Refusal::forbidden(Warning::MayNotBeCalled));
        }
        let mut clients = self.clients_of(cx, proxy, &user);
        let is_plain = |client: &Client| for_phones.is_some() && !client.is_mcptt;
        clients.retain(|client| request.method == Method::Invite || !is_plain(client));
        if clients.is_empty() || !self.directory.is_enabled(user.as_bytes()) {
            return Err(Refusal::because(Status::TEMPORARILY_UNAVAILABLE, "the user has no client signed on"));
        }
        let mut onward = Relayed::toward_client_with(request.message, parts);
        if request.method == Method::Message {
            self.agent.reply(cx, request, Status::OK, no_more);
            for client in &clients {
                let identity = cx.mint(role::PARTICIPATING, request.slot);
                self.agent.send(
                    cx,
                    &client.addressing(&self.settings.participating_psi, identity),
                    Method::Message,
                    |w| {
                        client.write_headers(w, false);
                        onward.write(w);
                    },
                );
            }
            return Ok(());
        }
        Description::parse(parts.find(sdp::MEDIA_TYPE))?;
        let counted_as = info::owned_id_in(&info.calling_group);
        let constituent = info::owned_id_in(&info.associated_group);
        self.check_duplicate(cx, &user, counted_as.as_ref(), constituent.as_ref())?;
        self.check_call_count(&user, counted_as.as_ref(), info.indications.urgency())?;
        let is_automatic = self.commences_automatically(&user, request);
        put!(
            onward.headers,
            (is_automatic && !request.message.has(Name::AnswerMode)).then_some("Answer-Mode: Auto\r\n")
        );
        let identity = self.map_session(cx, &user, request.message, request.reply_flow());
        let key = self.add_bridge(cx, Bridge::new(user, counted_as, Side::Controller));
        let dialog = self.agent.admit(cx, request, identity, ParticipatingUsage::Call(key, Side::Controller));
        self.bridges[key].controller = BridgeEnd::new(dialog);
        (self.bridges[key].session, self.bridges[key].origin) = (Some(identity.secret), (cx.now, constituent));
        self.bridges[key].is_local = request.source.flow.transport == Transport::Internal;
        self.agent.trying(cx, request);
        // Answer for a client that commences automatically (6.3.2.2.5.2). A plain phone always rings, so it does not
        // count.
        if is_automatic && !clients.iter().all(is_plain) {
            self.agent.progress(cx, dialog, Status::SESSION_PROGRESS, |w| w.header("P-Answer-State", "Unconfirmed"));
        }
        let count = clients.len();
        self.bridges[key].clients.resize_with(count, BridgeEnd::default);
        self.bridges[key].onward_invite = Some(OnwardInvite::new(
            onward,
            identity,
            info.indications.urgency(),
            OnwardTarget::Clients { clients, for_phones },
        ));
        (0..count as u32).for_each(|index| self.invite(cx, key, Side::Client(index)));
        Ok(())
    }
}
