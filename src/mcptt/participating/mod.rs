//! The participating MCPTT function: it serves clients, and stands between them and controlling functions.
//!
//! A user's state lives in the slot of their MCPTT ID. Even our own controlling
//! function is reached by SIP, over the internal transport, and shares no memory
//! with this one. Media is not anchored here: SDP passes through.

mod affiliation;
mod bridge;
mod checkpoint;
mod identity;
mod onward_invite;
mod originating;
mod record;
mod relay;
mod sign_on;
mod slot_migration;
mod terminating;
mod users;

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::HashMap;
use slotmap::{SlotMap, new_key_type};

use self::affiliation::RemotePublish;
use self::bridge::{Bridge, RemoteSession, Side};
pub use self::identity::Requester;
use self::users::User;
use super::info::{self, Info};
use super::record::report_refusal;
use super::{McpttSettings, Refusal, headers, presence};
use crate::base::{Counter, Gauges, Slot, Time};
use crate::directory::{Directory, Id, Urgency};
use crate::journal::{Affiliation, Pending, PendingResponse, SignOn};
use crate::proxy::{Challenge, Proxy};
use crate::role::{self, Env};
use crate::sdp;
use crate::sip::agent::{Agent, Capabilities, Cause, DialogEvent, DialogKey, Received};
use crate::sip::transaction::ServerKey;
use crate::sip::{Context, Method, Parts, Request, Response, Status, Token};
use crate::timer::{TimerId, Wheel};

new_key_type! {
    pub struct BridgeKey;
    struct PendingKey;
}

static CAPABILITIES: Capabilities = Capabilities {
    role: role::PARTICIPATING,
    allow: &[
        Method::Invite,
        Method::Ack,
        Method::Cancel,
        Method::Bye,
        Method::Options,
        Method::Update,
        Method::Prack,
        Method::Info,
        Method::Message,
        Method::Subscribe,
        Method::Publish,
        Method::Register,
    ],
    supported: &["timer", "100rel", "resource-priority", "recipient-list-invite"],
    accept: &[
        sdp::MEDIA_TYPE,
        info::MEDIA_TYPE,
        info::DRAFT_MEDIA_TYPE,
        presence::MEDIA_TYPE,
        presence::RESOURCE_LISTS_MEDIA_TYPE,
        presence::SETTINGS_MEDIA_TYPE,
        "text/plain",
        "message/sip",
        "application/3gpp-ims+xml",
        "multipart/mixed",
    ],
    events: &["conference", "presence"],
    info_packages: [&[info::PACKAGE], &[]],
    contact_params: headers::FOCUS_FEATURES,
};

/// What a dialog, or a request of ours outside one, is for.
#[derive(Clone, Copy)]
enum ParticipatingUsage {
    Call(BridgeKey, Side),
    PendingWork(PendingKey),
}

enum PendingWork {
    /// A client's subscription to its user's affiliations.
    Subscription(Id, DialogKey),
    /// A MESSAGE that we relayed. Its server transaction waits for the next hop's response.
    Relay(ServerKey),
    Publish(RemotePublish),
}

enum ParticipatingTimer {
    SignOn(Id),
    /// The earliest of a user's affiliations expires.
    Affiliations(Id),
    /// A failed PUBLISH to a remote group is due for a retry.
    Publish(Box<RemotePublish>),
    /// A call has had no final response for too long.
    Setup(BridgeKey),
    /// The user's remote session with this `secret` is due to be forgotten.
    RemoteSession(Id, u64),
}

/// Why a request is not served.
enum Denied {
    Refusal(Refusal),
    /// A refusal that keeps no transaction, because the sender is not authenticated.
    Stateless(Refusal),
    Challenge(Challenge),
}

impl From<Refusal> for Denied {
    fn from(refusal: Refusal) -> Denied {
        Denied::Refusal(refusal)
    }
}

pub struct Participating {
    settings: Arc<McpttSettings>,
    directory: Arc<Directory>,
    agent: Agent<ParticipatingUsage>,
    /// Sign-ons by public user identity. Each is kept on the identity's shard and on its user's.
    sign_ons: HashMap<Id, (SignOn, TimerId)>,
    /// By MCPTT ID. A user with no sign-on, affiliation, subscription or call has no entry.
    users: HashMap<Id, User>,
    bridges: SlotMap<BridgeKey, Bridge>,
    pending: SlotMap<PendingKey, PendingWork>,
    /// Sessions on other servers, by the `secret` of the session identity that we gave the client.
    remote_sessions: HashMap<u64, (RemoteSession, TimerId)>,
    publishing: Pending<Id>,
    /// The public user identities whose sign-on is being stored.
    signing_on: Pending<Id>,
    timers: Wheel<ParticipatingTimer>,
    /// Calls restored from checkpoints, whose peers have yet to be sent our new Contact.
    resuming: VecDeque<BridgeKey>,
    /// The call being worked on, which is ended if that work panics.
    pub current_call: Option<BridgeKey>,
}

impl Participating {
    pub fn new(settings: Arc<McpttSettings>, directory: Arc<Directory>) -> Participating {
        Participating {
            agent: Agent::new(&CAPABILITIES, settings.session_timer),
            settings,
            directory,
            sign_ons: HashMap::new(),
            users: HashMap::new(),
            bridges: SlotMap::with_key(),
            pending: SlotMap::with_key(),
            remote_sessions: HashMap::new(),
            publishing: Pending::default(),
            signing_on: Pending::default(),
            timers: Wheel::default(),
            resuming: VecDeque::new(),
            current_call: None,
        }
    }

    pub fn reconfigure(&mut self, settings: Arc<McpttSettings>, directory: Arc<Directory>) {
        (self.settings, self.directory) = (settings, directory);
    }

    /// Whether a request outside any dialog is for this function.
    pub fn is_addressed(&self, cx: &Context, request: &Request<'_>) -> bool {
        super::is_psi(cx, &self.settings.participating_psi, &request.uri)
            || cx.issuer.read(request.uri.user).is_some_and(|token| token.role == role::PARTICIPATING)
            || (request.method == Method::Invite && self.dialled_group(cx, request).is_some())
    }

    /// The slot of the user that a request is from or for, as far as this shard knows.
    pub fn slot_of(&self, cx: &Context, proxy: &Proxy, request: &Request<'_>) -> Slot {
        let slot = match Parts::of(request.message) {
            Ok(parts) if terminating::is_terminating(request, &parts) => {
                Info::peek_request_uri(&parts).map(|user| Slot::of(&user))
            }
            _ => Some(self.claimed_user(cx, proxy, request).slot()),
        };
        slot.unwrap_or_else(|| Slot::of(request.call_id))
    }

    pub fn has_invite_for(&self, cx: &Context, cancel: &Request<'_>) -> bool {
        self.agent.has_invite_for(cx, cancel)
    }

    /// Handles a request. While `overloaded`, new work is refused unless it is urgent.
    pub fn receive_request(&mut self, cx: &mut Env, proxy: &mut Proxy, request: &Request<'_>, overloaded: bool) {
        if self.agent.absorb(cx, request) {
            return;
        }
        let parts = match self.agent.receive_request(cx, request) {
            Received::Handled => return,
            Received::Dialog(usage, event, parts) => {
                return self.handle(cx, usage, event, Cause::Request(request, &parts));
            }
            Received::Outside(_) if request.method == Method::Options => {
                return self.answer_options(cx, proxy, request);
            }
            Received::Outside(parts) => parts,
        };

        if let Err(denied) = self.serve(cx, proxy, request, &parts, overloaded) {
            // A controlling function records its own refused invitations, so only a client's call is reported here.
            if let Denied::Refusal(refusal) | Denied::Stateless(refusal) = &denied
                && !terminating::is_terminating(request, &parts)
            {
                report_refusal(cx, request, refusal, true);
            }
            self.deny(cx, request, denied);
        }
    }

    fn deny(&mut self, cx: &mut Env, request: &Request<'_>, denied: Denied) {
        match denied {
            Denied::Refusal(refusal) => {
                cx.counters.add(Counter::CallsRefused, (request.method == Method::Invite).into());
                self.agent.reply(cx, request, refusal.status, |w| refusal.write(w, &self.settings.domain));
            }
            Denied::Stateless(refusal) => {
                request.reply_statelessly(cx, refusal.status, |w| refusal.write(w, &self.settings.domain))
            }
            Denied::Challenge(challenge) => request.reply_statelessly(cx, challenge.status, |w| challenge.write(w)),
        }
    }

    fn serve(
        &mut self,
        cx: &mut Env,
        proxy: &mut Proxy,
        request: &Request<'_>,
        parts: &Parts<'_>,
        overloaded: bool,
    ) -> Result<(), Denied> {
        let info = Info::of(parts).map_err(Denied::Stateless)?;
        // Emergencies and alerts skip the resource check (10.1.1.3.1.1 step 1). The controlling function authorises
        // them.
        let is_urgent = request.method == Method::Message
            || (request.method == Method::Invite && info.indications.urgency() > Urgency::Normal);
        if overloaded && !is_urgent {
            cx.counters.count(Counter::Overloaded);
            return Err(Denied::Stateless(Refusal::lack_of_resources(cx, request)));
        }
        if terminating::is_terminating(request, parts) {
            return Ok(self.terminate(cx, proxy, request, parts, &info)?);
        }
        if request.method == Method::Register
            || (request.method == Method::Publish && presence::is_event(request.message, "poc-settings"))
        {
            return self.sign_on(cx, proxy, request, parts, &info);
        }
        // Step 2: find the sender's MCPTT ID.
        let user = self.identify(cx, proxy, request, &info)?;
        Ok(match request.method {
            Method::Invite => self.originate(cx, user, request, parts, info),
            Method::Message => self.relay_message(cx, user, request, parts, info),
            _ if !presence::is_event(request.message, "presence") => Err(Refusal::bad_event("presence, poc-settings")),
            Method::Publish => self.publish(cx, user, request, parts),
            _ => self.subscribe(cx, user, request, &info),
        }?)
    }

    pub fn receive_response(&mut self, cx: &mut Env, branch: Token, response: &Response<'_>) {
        if let Some((usage, event)) = self.agent.receive_response(cx, branch, response) {
            self.handle(cx, usage, event, Cause::Response(response));
        }
    }

    pub fn send_held(&mut self, cx: &mut Context, branch: Token) {
        self.agent.send_held(cx, branch);
    }

    pub fn undeliverable(&mut self, cx: &mut Env, branch: Token, method: Method) {
        if let Some((usage, event)) = self.agent.undeliverable(cx, branch, method) {
            self.handle(cx, usage, event, Cause::Timer);
        }
    }

    fn handle(&mut self, cx: &mut Env, usage: ParticipatingUsage, event: DialogEvent, cause: Cause<'_, '_>) {
        let key = match usage {
            ParticipatingUsage::Call(bridge, side) => {
                self.current_call = Some(bridge);
                self.handle_call(cx, bridge, side, event, cause);
                return self.bridge_changed(cx, bridge);
            }
            ParticipatingUsage::PendingWork(key) if event == DialogEvent::StateDue => return self.notify(cx, key),
            ParticipatingUsage::PendingWork(key) => key,
        };
        let response = cause.response();
        match self.pending.remove(key) {
            Some(PendingWork::Subscription(user, _)) => self.unsubscribed(&user, key),
            Some(PendingWork::Relay(transaction)) => {
                let status = response.map_or(Status::SERVER_TIMEOUT, |response| response.status);
                let relayed =
                    response.map(|response| relay::Relayed::toward_client(response.message)).unwrap_or_default();
                self.agent.respond(cx, transaction, status, |w| relayed.write(w));
            }
            Some(PendingWork::Publish(publish)) if !response.is_some_and(|response| response.status.is_success()) => {
                self.publish_failed(cx, publish, response.map(|response| response.status))
            }
            _ => {}
        }
    }

    /// Applies a stored affiliation, if its user is served here. `is_new_change` is false for one loaded at start.
    pub fn apply_affiliation(&mut self, cx: &mut Env, affiliation: &Affiliation, is_new_change: bool) {
        if super::route::route_for(cx, &self.settings, &affiliation.user).is_none() {
            self.update_affiliation(cx, affiliation, is_new_change);
        }
    }

    pub fn committed(&mut self, cx: &mut Env, response: &PendingResponse, stored: bool) {
        self.publishing.settle(response);
        self.signing_on.settle(response);
        self.agent.respond(cx, response.transaction, response.status(stored), |w| response.write(w, stored));
    }

    pub fn release_all(&mut self, cx: &mut Env) {
        for key in self.bridges.keys().collect::<Vec<_>>() {
            self.end_bridge(cx, key);
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        if !self.resuming.is_empty() {
            return Some(Time::ZERO);
        }
        Time::earliest([self.timers.next_deadline(), self.agent.next_deadline()])
    }

    pub fn handle_timeout(&mut self, cx: &mut Env) {
        while let Some(timer) = self.timers.pop(cx.now) {
            match timer {
                ParticipatingTimer::Publish(publish) => self.publish_remotely(cx, *publish),
                ParticipatingTimer::Setup(bridge) => self.time_out(cx, bridge),
                ParticipatingTimer::RemoteSession(user, secret) => self.expire_session(cx, &user, secret),
                ParticipatingTimer::SignOn(identity) => self.sign_off(&identity),
                ParticipatingTimer::Affiliations(user) => self.expire_affiliations(cx, &user),
            }
        }
        while let Some((usage, event)) = self.agent.poll_timeout(cx) {
            self.handle(cx, usage, event, Cause::Timer);
        }
        self.resume_some(cx);
        self.current_call = None;
    }

    pub fn end_current_call(&mut self, cx: &mut Env) {
        self.current_call.take().into_iter().for_each(|bridge| self.end_bridge(cx, bridge));
    }

    pub fn add_gauges(&self, gauges: &mut Gauges) {
        gauges.client_calls += self.bridges.len();
        gauges.timers += self.timers.len();
        self.agent.add_gauges(gauges);
    }
}
