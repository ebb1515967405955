//! Relaying a client's calls and alerts to a controlling function (10.1.1.3.1.1, 11.1.1.3.1.1). Step numbers are those
//! of 10.1.1.3.1.1.

use std::sync::Arc;

use super::bridge::{Bridge, BridgeEnd, Side};
use super::onward_invite::{OnwardInvite, OnwardTarget};
use super::record::PlacedCall;
use super::relay::Relayed;
use super::{Participating, ParticipatingUsage, PendingWork};
use crate::base::{Sink, put};
use crate::directory::{Group, Id, Urgency};
use crate::mcptt::info::{self, Info};
use crate::mcptt::route::PeerRoute;
use crate::mcptt::{AffiliationPolicy, Refusal, Warning, headers, may_call_privately};
use crate::role::{self, Env};
use crate::sdp::{self, Description};
use crate::sip::{Context, Method, Name, Parts, Request, Scheme, Status, Token};

/// The most calls of any kind that one user may have at once.
const MAX_CALLS: usize = 64;

impl Participating {
    /// The group that an ordinary phone has dialled, by its ID or by its name at our address.
    pub(super) fn dialled_group(&self, cx: &Context, request: &Request<'_>) -> Option<&Arc<Group>> {
        if request.message.has(Name::AcceptContact) {
            return None;
        }
        let mut uri = request.uri;
        if cx.listeners.are_named_by(&uri) {
            (uri.scheme, uri.host, uri.port) = (Scheme::Sip, self.settings.domain.as_bytes(), None);
        }
        self.directory.group(&uri.address_of_record()).filter(|group| group.plain_phones)
    }

    /// Enforces N6, the limit on a user's simultaneous group calls (step 6), for calls both from and to the user. A
    /// second call to the same group replaces the first, so it is not counted. Emergency and imminent peril calls are
    /// exempt from N6.
    pub(super) fn check_call_count(&self, user: &Id, group: Option<&Id>, urgency: Urgency) -> Result<(), Refusal> {
        let n6 = self
            .directory
            .profile(user.as_bytes())
            .and_then(|profile| profile.max_group_calls)
            .filter(|_| group.is_some() && urgency == Urgency::Normal);
        let others = self.calls_of(user).filter(|call| call.group.is_some() && call.group.as_ref() != group);
        let is_full = self.calls_of(user).count() >= MAX_CALLS || n6.is_some_and(|n6| others.count() >= n6 as usize);
        if is_full { Err(Refusal::new(Status::BUSY_HERE, Warning::TooManyGroupCalls)) } else { Ok(()) }
    }

    fn controller_of(&self, cx: &mut Env, group: &Id) -> Result<PeerRoute, Refusal> {
        PeerRoute::group(cx, &self.settings, &self.directory, group)
            .ok_or(Refusal::new(Status::NOT_FOUND, Warning::NoSuchGroup))
    }

    /// The route to the session behind a session identity that we gave a client. The inverse of `map_session`.
    fn mapped_session(&self, cx: &Context, identity: Token) -> Option<PeerRoute> {
        if let Some((remote, _)) = self.remote_sessions.get(&identity.secret) {
            return Some(remote.route());
        }
        let mut uri = Vec::new();
        put!(uri, "sip:", cx.issuer.stamp(Token { role: role::CONTROLLING, ..identity }), "@", self.settings.domain);
        Some(PeerRoute::internal(Id::from_canonical(&Id::canonical(&uri)?)))
    }

    pub(super) fn originate(
        &mut self,
        cx: &mut Env,
        user: Id,
        request: &Request<'_>,
        parts: &Parts<'_>,
        mut info: Info<'_>,
    ) -> Result<(), Refusal> {
        let dialled = self.dialled_group(cx, request).map(|group| group.id.clone());
        let is_plain = dialled.is_some();
        let session = cx.issuer.read(request.uri.user);
        let is_rejoin = session.is_some();
        let is_private = !is_plain && !is_rejoin && info.session_type.as_deref() == Some("private");
        let group = dialled.or_else(|| info::owned_id_in(&info.request_uri)).filter(|_| !is_private);
        let local = group.as_ref().and_then(|group| self.directory.group(group.as_bytes()));
        // Step 3: the user must be authorised for this kind of call.
        if is_private && !may_call_privately(&self.directory, user.as_bytes()) {
            return Err(Refusal::forbidden(Warning::NoPrivateCalls));
        }
        if !self.directory.is_enabled(user.as_bytes()) {
            return Err(Refusal::forbidden(Warning::NoGroupCalls));
        }
        // Step 4: an implicit affiliation to the group must not exceed N2.
        if self.settings.affiliation == AffiliationPolicy::Explicit
            && !is_plain
            && self.exceeds_n2(&user, None, group.as_slice())
        {
            return Err(Refusal::new(Status::BUSY_HERE, Warning::TooManyAffiliations));
        }
        // Step 5: the offer must be acceptable. The codecs of a remote group are for its own server to check.
        let offer = Description::parse(parts.find(sdp::MEDIA_TYPE))?;
        local.map(|local| offer.choose(local.encodings())).transpose()?;
        // Step 6: N6. A re-join need not name its group, which is then taken from the call that it replaces.
        let replaced =
            session.and_then(|session| self.calls_of(&user).find(|call| call.session == Some(session.secret)));
        let known = group.clone().or_else(|| replaced?.group.clone());
        let names_no_group = is_rejoin && known.is_none();
        let identity = || Id::canonical(request.uri.text).filter(|_| is_rejoin).map(|uri| Id::from_canonical(&uri));
        let counted_as = known.or_else(identity);
        self.check_call_count(&user, counted_as.as_ref(), info.indications.urgency())?;
        // Steps 8 to 12: find the controlling function, and send it the INVITE.
        let route = match (session, &group) {
            (Some(identity), _) => self.mapped_session(cx, identity).ok_or_else(Refusal::no_such_session)?,
            (None, Some(group)) => self.controller_of(cx, group)?,
            (None, None) if is_private => PeerRoute::internal(self.settings.controlling_psi.clone()),
            (None, None) => return Err(Refusal::no_request_uri()),
        };
        if let Some(group) = &group {
            info.request_uri = Some(group.as_str().to_owned().into());
        }
        let urgency = info.indications.urgency();
        let placed = Some(PlacedCall { started: cx.now, answered: None, urgency, names_no_group });
        let mut onward = Relayed::request_of(&user, request.message, parts, info);
        put!(onward.headers, headers::SERVICE, "P-Asserted-Identity: <", user, ">\r\n");
        let identity = cx.mint(role::PARTICIPATING, request.slot);
        let key = self.add_bridge(cx, Bridge::new(user, counted_as, Side::Client(0)));
        let dialog = self.agent.admit(cx, request, identity, ParticipatingUsage::Call(key, Side::Client(0)));
        self.agent.trying(cx, request);
        self.bridges[key].clients.push(BridgeEnd {
            is_plain,
            source: Some(request.source.flow.remote),
            ..BridgeEnd::new(dialog)
        });
        (self.bridges[key].placed, self.bridges[key].origin) = (placed, (cx.now, None));
        self.bridges[key].onward_invite = Some(OnwardInvite::new(
            onward,
            identity,
            urgency,
            OnwardTarget::Controller { route, is_redirected: false },
        ));
        self.invite(cx, key, Side::Controller);
        Ok(())
    }

    /// Relays an emergency alert, or its cancellation, to the group's controlling function (12.1.2.1).
    pub(super) fn relay_message(
        &mut self,
        cx: &mut Env,
        user: Id,
        request: &Request<'_>,
        parts: &Parts<'_>,
        info: Info<'_>,
    ) -> Result<(), Refusal> {
        let group =
            info::owned_id_in(&info.request_uri).ok_or(Refusal::new(Status::NOT_FOUND, Warning::NoSuchGroup))?;
        let route = self.controller_of(cx, &group)?;
        let onward = Relayed::request_of(&user, request.message, parts, info);
        let pending = self.pending.insert(PendingWork::Relay(self.agent.hold(cx, request)));
        let identity = cx.mint(role::PARTICIPATING, request.slot);
        self.agent.request_outside_dialog(
            cx,
            &route.addressing(&self.settings.participating_psi, identity),
            Method::Message,
            ParticipatingUsage::PendingWork(pending),
            |w| {
                put!(w, headers::SERVICE, "P-Asserted-Identity: <", user, ">\r\n");
                onward.write(w);
            },
        );
        Ok(())
    }
}
