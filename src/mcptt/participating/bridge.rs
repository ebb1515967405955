//! One call through this function: a dialog with a controlling function, joined to one with a client.

use std::time::Duration;

use smallvec::{SmallVec, smallvec};

use super::onward_invite::OnwardInvite;
use super::record::PlacedCall;
use super::relay::Relayed;
use super::{BridgeKey, Participating, ParticipatingTimer};
use crate::base::{Addr, Sink, Time, put};
use crate::directory::Id;
use crate::journal::CheckpointKey;
use crate::mcptt::info::{self, Info};
use crate::mcptt::route::PeerRoute;
use crate::mcptt::{Refusal, headers, status_for_caller};
use crate::role::{self, Env};
use crate::sip::agent::{Cause, DialogEvent, DialogKey};
use crate::sip::{
    Address, Context, Flow, Message, Method, Name, Parts, Request, Response, Status, Token, Transport, no_more,
};
use crate::timer::TimerId;

/// Bounds call set-up, in case a peer dies after sending 100 Trying.
const SETUP_LIMIT: Duration = Duration::from_secs(181);
/// How long a client can re-join a remote session by the identity that we gave it, after its last call.
const REMOTE_SESSION_MEMORY: Duration = Duration::from_secs(4 * 3600);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Controller,
    /// A client, by its index in [`Bridge::clients`]. All of a user's clients are invited, and the first to answer
    /// wins.
    Client(u32),
}

#[derive(Default)]
pub struct BridgeEnd {
    /// `None` once the dialog has ended.
    pub dialog: Option<DialogKey>,
    pub is_plain: bool,
    /// The client's signalling address. `None` on the controlling function's side.
    pub source: Option<Addr>,
    /// The SDP that we last sent to this side, kept for session refreshes.
    pub last_sdp: Box<[u8]>,
    /// The SDP of this side's provisional response, which its 200 need not repeat.
    pub early_answer: Option<Box<Relayed>>,
    /// The other side's offer, until this side answers it, and whether our re-INVITE with it has been sent.
    pub offer: Option<(Box<Relayed>, bool)>,
}

impl BridgeEnd {
    pub fn new(dialog: DialogKey) -> BridgeEnd {
        BridgeEnd { dialog: Some(dialog), ..BridgeEnd::default() }
    }

    fn note_source(&mut self, side: Side, flow: Flow) {
        self.source = (side != Side::Controller).then_some(flow.remote);
    }
}

pub struct Bridge {
    pub user: Id,
    /// The group that the call counts under for N6, or `None` for a private call. A re-join that names no group has its
    /// session identity here until the answer names one.
    pub group: Option<Id>,
    /// The `secret` of the token in the session identity that we gave the client.
    pub session: Option<u64>,
    /// When the call began and, in a temporary group's call, the constituent group that the user was invited through.
    pub origin: (Time, Option<Id>),
    pub setup_timer: Option<TimerId>,
    /// The side whose INVITE awaits our answer.
    pub waiting: Option<Side>,
    pub controller: BridgeEnd,
    pub clients: SmallVec<[BridgeEnd; 1]>,
    /// Whether the controlling function is this server's own.
    pub is_local: bool,
    /// The best failure status so far, which the caller gets if nobody answers.
    pub best_failure: Option<Status>,
    /// Data for the call record, if the client placed the call.
    pub placed: Option<PlacedCall>,
    /// Kept for retries until the call is answered.
    pub onward_invite: Option<Box<OnwardInvite>>,
    pub saved_as: Option<CheckpointKey>,
}

pub struct RemoteSession {
    pub uri: Id,
    pub flow: Flow,
}

impl RemoteSession {
    pub fn route(&self) -> PeerRoute {
        PeerRoute { uri: self.uri.clone(), hops: smallvec![self.flow.into()], failover_timeout: Duration::ZERO }
    }
}

impl Bridge {
    pub fn new(user: Id, group: Option<Id>, caller: Side) -> Bridge {
        Bridge {
            user,
            group,
            session: None,
            origin: (Time::ZERO, None),
            setup_timer: None,
            waiting: Some(caller),
            controller: BridgeEnd::default(),
            clients: SmallVec::new(),
            is_local: false,
            best_failure: None,
            placed: None,
            onward_invite: None,
            saved_as: None,
        }
    }

    pub fn end(&mut self, side: Side) -> &mut BridgeEnd {
        match side {
            Side::Controller => &mut self.controller,
            Side::Client(index) => &mut self.clients[index as usize],
        }
    }

    fn opposite(&self, side: Side) -> Side {
        match side {
            Side::Controller => {
                Side::Client(self.clients.iter().position(|client| client.dialog.is_some()).unwrap_or(0) as u32)
            }
            Side::Client(_) => Side::Controller,
        }
    }

    /// Converts a message from one side into the headers and bodies to send to the other.
    fn relay(&mut self, from: Side, message: &Message<'_>, is_first_answer: bool) -> Result<Relayed, Refusal> {
        if from == Side::Controller {
            let (relayed, to) = (Relayed::toward_client(message), self.opposite(from));
            return Ok(if self.end(to).is_plain { relayed.for_plain_phone() } else { relayed });
        }
        let mut relayed = Relayed::toward_controller(&self.user, message, is_first_answer)?;
        self.write_client_source(from, &mut relayed.headers);
        Ok(relayed)
    }

    /// Gives our own controlling function the client's signalling address, the only host that its media may latch to.
    pub fn write_client_source(&mut self, client: Side, out: &mut impl Sink) {
        if let Some(source) = self.end(client).source.filter(|_| self.is_local) {
            put!(out, headers::CLIENT_SOURCE, ": ", source, "\r\n");
        }
    }
}

impl Participating {
    pub(super) fn add_bridge(&mut self, cx: &Context, mut bridge: Bridge) -> BridgeKey {
        // Share the IDs that are held anyway, and let the request's copies go.
        if let Some((user, _)) = self.users.get_key_value(&bridge.user) {
            bridge.user = user.clone();
        }
        if let Some(group) = bridge.group.as_ref().and_then(|group| self.directory.group(group.as_bytes())) {
            bridge.group = Some(group.id.clone());
        }
        let (user, limit) = (bridge.user.clone(), SETUP_LIMIT.max(2 * self.settings.invitation_timeout));
        let key = self.bridges.insert_with_key(|key| Bridge {
            setup_timer: Some(self.timers.start(cx.now + limit, ParticipatingTimer::Setup(key))),
            ..bridge
        });
        self.user(&user).calls.push(key);
        self.current_call = Some(key);
        key
    }

    /// Fails a call whose set-up took too long: 504 if a server did not answer, 408 if the user did not (RFC 3261
    /// 21.5.5, 21.4.9).
    pub(super) fn time_out(&mut self, cx: &mut Env, key: BridgeKey) {
        let Some((bridge, caller)) =
            self.bridges.get_mut(key).and_then(|bridge| bridge.waiting.map(|caller| (bridge, caller)))
        else {
            return;
        };
        let refusal = match caller {
            Side::Controller => Refusal::because(Status::REQUEST_TIMEOUT, "the user did not answer"),
            Side::Client(_) => Refusal::because(Status::SERVER_TIMEOUT, "the controlling function did not answer"),
        };
        bridge.best_failure = Some(refusal.status);
        if let Some(dialog) = bridge.end(caller).dialog {
            self.agent.refuse(cx, dialog, refusal.status, |w| refusal.write(w, &self.settings.domain));
        }
        self.end_bridge(cx, key);
    }

    pub(super) fn end_bridge(&mut self, cx: &mut Env, key: BridgeKey) {
        let Some(mut bridge) = self.bridges.remove(key) else { return };
        self.timers.clear(&mut bridge.setup_timer);
        bridge.report_end(cx);
        if let Some((secret, (session, timer))) = bridge.session.and_then(|it| self.remote_sessions.remove_entry(&it)) {
            self.timers.stop(timer);
            self.remember_session(cx, &bridge.user, secret, session);
        }
        bridge.saved_as.into_iter().for_each(|checkpoint| cx.checkpoints.ended(cx.sip.now, checkpoint));
        bridge
            .clients
            .iter()
            .chain([&bridge.controller])
            .filter_map(|end| end.dialog)
            .for_each(|dialog| self.agent.hang_up(cx, dialog));
        self.user(&bridge.user).calls.retain(|call| *call != key);
        self.forget_if_idle(&bridge.user);
    }

    /// Maps the session identity in a controlling function's Contact to the one that we give the client. For a local
    /// session only the token's role differs, so no mapping is stored.
    pub(super) fn map_session(&mut self, cx: &Context, user: &Id, message: &Message<'_>, flow: Flow) -> Token {
        let contact = message.list(Name::Contact).next().and_then(Address::parse).map(|contact| contact.uri);
        if let Some(own) =
            contact.and_then(|uri| cx.issuer.read(uri.user)).filter(|_| flow.transport == Transport::Internal)
        {
            return Token { role: role::PARTICIPATING, ..own };
        }
        let secret = cx.secret.hash(&[contact.map_or(&[], |uri| uri.text), user.as_bytes()]);
        if let Some(uri) = contact.and_then(|uri| Id::canonical(uri.text)) {
            self.remember_session(cx, user, secret, RemoteSession { uri: Id::from_canonical(&uri), flow });
        }
        Token { role: role::PARTICIPATING, slot: user.slot(), secret }
    }

    pub(super) fn remember_session(&mut self, cx: &Context, user: &Id, secret: u64, session: RemoteSession) {
        let expiry = ParticipatingTimer::RemoteSession(user.clone(), secret);
        let timer = self.timers.start(cx.now + REMOTE_SESSION_MEMORY, expiry);
        if let Some((_, earlier)) = self.remote_sessions.insert(secret, (session, timer)) {
            self.timers.stop(earlier);
        }
    }

    /// Forgets a remote session, unless the user is still in it.
    pub(super) fn expire_session(&mut self, cx: &Context, user: &Id, secret: u64) {
        let Some((session, _)) = self.remote_sessions.remove(&secret) else { return };
        if self.calls_of(user).any(|call| call.session == Some(secret)) {
            self.remember_session(cx, user, secret, session);
        }
    }

    pub(super) fn handle_call(
        &mut self,
        cx: &mut Env,
        key: BridgeKey,
        side: Side,
        event: DialogEvent,
        cause: Cause<'_, '_>,
    ) {
        let has_failed = matches!(event, DialogEvent::NoResponseYet | DialogEvent::Refused(_));
        if !self.bridges.contains_key(key) || (has_failed && self.retry_invite(cx, key, side, event, cause.response()))
        {
            return;
        }
        let bridge = &mut self.bridges[key];
        let (other, caller) = (bridge.opposite(side), bridge.waiting.and_then(|caller| bridge.end(caller).dialog));
        match (event, cause) {
            (DialogEvent::Progress, Cause::Response(response)) => {
                let has_body = !response.message.body().is_empty();
                let relayed = has_body.then(|| bridge.relay(side, response.message, false).ok()).flatten();
                if let Some(sdp) = relayed.as_ref().and_then(Relayed::sdp) {
                    bridge.end(side).early_answer = Some(Box::new(Relayed::of_sdp(sdp)));
                }
                caller
                    .filter(|_| response.status == Status::RINGING)
                    .into_iter()
                    .for_each(|caller| self.agent.progress(cx, caller, Status::RINGING, no_more));
            }
            (DialogEvent::Answered, Cause::Response(response)) => self.answered(cx, key, side, response),
            (DialogEvent::Refused(status), cause) => {
                bridge.end(side).dialog = None;
                bridge.best_failure = bridge.best_failure.into_iter().chain(status).min_by_key(|status| status.rank());
                if side == Side::Controller || bridge.clients.iter().all(|client| client.dialog.is_none()) {
                    let best = cause.response().filter(|_| status == bridge.best_failure);
                    let relayed =
                        best.and_then(|response| bridge.relay(side, response.message, false).ok()).unwrap_or_default();
                    let status = bridge.best_failure.map_or(Status::TEMPORARILY_UNAVAILABLE, status_for_caller);
                    caller.into_iter().for_each(|caller| self.agent.refuse(cx, caller, status, |w| relayed.write(w)));
                    self.end_bridge(cx, key);
                }
            }
            (DialogEvent::Offer, Cause::Request(request, _)) => self.offered(cx, key, side, request),
            (DialogEvent::Renegotiated(status), Cause::Response(response)) => {
                let was_relayed = bridge.end(side).offer.take_if(|(_, is_sent)| *is_sent).is_some();
                bridge.end(side).note_source(side, response.source.flow);
                let relayed = bridge.relay(side, response.message, false).unwrap_or_default();
                match bridge.end(other).dialog.filter(|_| was_relayed) {
                    Some(dialog) if status.is_success() => self.accept(cx, key, other, dialog, &relayed),
                    Some(dialog) => self.agent.refuse(cx, dialog, status_for_caller(status), |w| relayed.write(w)),
                    None => self.send_offer(cx, key, side),
                }
            }
            (DialogEvent::Acknowledged, _) => self.send_offer(cx, key, side),
            (DialogEvent::ReinviteDue, _) => match bridge.end(side) {
                BridgeEnd { offer: Some((_, is_sent)), .. } => {
                    *is_sent = false;
                    self.send_offer(cx, key, side);
                }
                BridgeEnd { dialog: Some(dialog), last_sdp, .. } => {
                    _ = self.agent.reinvite(cx, *dialog, |w| Relayed::of_sdp(last_sdp).write(w))
                }
                _ => {}
            },
            (DialogEvent::Request, Cause::Request(request, _)) => {
                let is_relayed = matches!(request.method, Method::Info | Method::Message);
                self.agent.reply(cx, request, if is_relayed { Status::OK } else { Status::FORBIDDEN }, no_more);
                let relayed = bridge
                    .relay(side, request.message, false)
                    .ok()
                    .filter(|_| is_relayed && !bridge.end(other).is_plain);
                if let Some((relayed, dialog)) = relayed.zip(bridge.end(other).dialog) {
                    self.agent.request(cx, dialog, request.method, |w| relayed.write(w));
                }
            }
            (DialogEvent::Ended(_), _) => self.end_bridge(cx, key),
            _ => {}
        }
    }

    fn answered(&mut self, cx: &mut Env, key: BridgeKey, side: Side, response: &Response<'_>) {
        let user = self.bridges[key].user.clone();
        let identity =
            (side == Side::Controller).then(|| self.map_session(cx, &user, response.message, response.source.flow));
        let bridge = &mut self.bridges[key];
        let Some(caller) = bridge.waiting.take() else { return };
        bridge.onward_invite = None;
        bridge.session = identity.map(|identity| identity.secret).or(bridge.session);
        if side == Side::Controller && bridge.placed.is_some_and(|placed| placed.names_no_group) {
            let named = Parts::of(response.message).ok().and_then(|parts| Info::of(&parts).ok());
            bridge.group = named.and_then(|info| info::owned_id_in(&info.calling_group)).or(bridge.group.take());
        }
        bridge.placed.iter_mut().for_each(|placed| placed.answered = Some(cx.now));
        self.timers.clear(&mut bridge.setup_timer);
        for (_, loser) in bridge
            .clients
            .iter_mut()
            .enumerate()
            .filter(|&(index, _)| caller == Side::Controller && Side::Client(index as u32) != side)
        {
            loser.dialog.take().into_iter().for_each(|dialog| self.agent.hang_up(cx, dialog));
        }
        bridge.end(side).note_source(side, response.source.flow);
        let early = bridge.end(side).early_answer.take();
        let (Ok(mut relayed), Some(dialog)) = (bridge.relay(side, response.message, true), bridge.end(caller).dialog)
        else {
            return self.end_bridge(cx, key);
        };
        if let Some(early) = early.filter(|_| relayed.sdp().is_none()) {
            relayed.add_bodies_of(*early);
        }
        identity.into_iter().for_each(|identity| self.agent.set_identity(dialog, identity));
        self.accept(cx, key, caller, dialog, &relayed);
    }

    fn accept(&mut self, cx: &mut Env, key: BridgeKey, side: Side, dialog: DialogKey, relayed: &Relayed) {
        if let Some(sdp) = relayed.sdp() {
            self.bridges[key].end(side).last_sdp = sdp.into();
        }
        self.agent.accept(cx, dialog, |w| relayed.write(w));
    }

    /// Relays a re-INVITE or UPDATE to the other side as a re-INVITE. It is answered when that side answers.
    fn offered(&mut self, cx: &mut Env, key: BridgeKey, side: Side, request: &Request<'_>) {
        let bridge = &mut self.bridges[key];
        let (other, Some(dialog)) = (bridge.opposite(side), bridge.end(side).dialog) else { return };
        if bridge.waiting.is_some() || bridge.end(side).offer.is_some() {
            return self.agent.refuse(cx, dialog, Status::REQUEST_PENDING, no_more);
        }
        bridge.end(side).note_source(side, request.source.flow);
        match bridge.relay(side, request.message, false) {
            Err(refusal) => self.agent.refuse(cx, dialog, refusal.status, |w| refusal.write(w, &self.settings.domain)),
            // A request with no body is only a session refresh, so it is answered here.
            Ok(_) if request.message.body().is_empty() => {
                self.agent.accept(cx, dialog, |w| Relayed::of_sdp(&bridge.end(side).last_sdp).write(w))
            }
            Ok(mut relayed) => {
                if relayed.sdp().is_none() {
                    relayed.add_bodies_of(Relayed::of_sdp(&bridge.end(other).last_sdp));
                }
                bridge.end(other).offer = Some((Box::new(relayed), false));
                if request.method == Method::Invite {
                    self.agent.trying(cx, request);
                }
                self.send_offer(cx, key, other);
            }
        }
    }

    /// Sends the offer queued for this side, if there is one and the dialog allows a re-INVITE now.
    fn send_offer(&mut self, cx: &mut Env, key: BridgeKey, side: Side) {
        let BridgeEnd { dialog: Some(dialog), offer: Some((offer, is_sent @ false)), last_sdp, .. } =
            self.bridges[key].end(side)
        else {
            return;
        };
        *is_sent = self.agent.reinvite(cx, *dialog, |w| offer.write(w));
        if *is_sent {
            *last_sdp = offer.sdp().unwrap_or_default().into();
        }
    }
}
