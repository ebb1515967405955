//! One shard's whole state: bytes and the time go in; bytes and a deadline come out.
//!
//! Nothing here does I/O or reads a clock, so the same code runs under real
//! sockets, under a virtual clock in tests, and in benchmarks.

mod checkpoint;
mod containment;
mod inspect;
mod overload;
mod rate_limit;
mod records;
mod refused;
mod slots;
mod steer;

use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use self::overload::Overload;
pub use self::overload::OverloadSettings;
pub use self::rate_limit::RateLimit;
use self::rate_limit::{Allowance, RateLimiter};
use self::refused::RecentRefusals;
pub use self::slots::{HandOverTo, SlotSet};
use self::steer::Steered;
use crate::base::{Addr, Counter, Counters, Gauges, Random, Slot, Time};
use crate::directory::{Directory, Locator, Routes};
use crate::journal::Checkpoints;
use crate::mcptt;
use crate::mcptt::controlling::{Controlling, is_conference_subscribe};
use crate::mcptt::participating::Participating;
use crate::media::{self, MediaPlane, Packets};
use crate::proxy::{self, Proxy};
use crate::role::{self, Env};
use crate::routing::{Resolution, Router};
use crate::sip::{
    Context, Envelope, Fault, Flow, Listeners, MAGIC_COOKIE, Message, Method, Name, Outbox, Request, Response, Role,
    Source, StartLine, Timing, Token, Transport, Via, refuse_malformed,
};

/// All that the configuration tells an engine. Shards share one immutable copy.
#[derive(Clone, Debug)]
pub struct EngineSettings {
    pub shards: usize,
    pub trusted: Vec<IpNet>,
    pub timing: Timing,
    pub max_message_size: usize,
    pub overload: OverloadSettings,
    pub rate_limit: RateLimit,
    /// How often calls that have changed are saved. `None` is never.
    pub checkpoint: Option<Duration>,
    pub proxy: Arc<proxy::ProxySettings>,
    pub mcptt: Option<Arc<mcptt::McpttSettings>>,
    pub media: media::MediaSettings,
    pub routes: Arc<Routes>,
    pub directory: Arc<Directory>,
}

/// What makes one shard differ from the others.
pub struct Placement {
    pub shard: usize,
    /// The same on every shard and node, and at every start. The issuer of tokens and the secret come from it.
    pub seed: [u8; 32],
    pub listeners: Listeners,
    /// The even port of each media port pair. MCPTT needs at least one.
    pub media_pairs: Vec<Addr>,
}

/// How and when a message came.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub flow: Flow,
    /// The peer showed a certificate that makes it trusted.
    pub authenticated: bool,
    /// When it reached this machine.
    pub at: Time,
    /// How many shards have seen it before.
    pub visits: u8,
    /// For a CANCEL: how many of this node's shards do not know its INVITE.
    pub searched: u8,
}

impl Arrival {
    /// As `searched`: no node knows it.
    pub const EVERYWHERE: u8 = u8::MAX;

    pub fn new(flow: Flow, at: Time) -> Arrival {
        Arrival { flow, authenticated: flow.transport == Transport::Internal, at, visits: 0, searched: 0 }
    }
}

/// The message belongs to another shard, and must be given to it with this arrival.
#[must_use]
#[derive(Clone, Copy, Debug)]
pub struct HandOver {
    pub shard: usize,
    pub arrival: Arrival,
    /// In a cluster it may lead off this node, and `shard` then means nothing.
    pub target: HandOverTo,
}

struct Mcptt {
    controlling: Controlling,
    participating: Participating,
}

pub struct Engine {
    shard: usize,
    settings: Arc<EngineSettings>,
    cx: Env,
    media: MediaPlane,
    proxy: Proxy,
    mcptt: Option<Mcptt>,
    refused: RecentRefusals,
    overload: Overload,
    rate_limiter: RateLimiter,
    draining: bool,
    /// `None` on a single node, which has all slots.
    held: Option<SlotSet>,
    is_leaving: bool,
}

fn asks_if_ready(request: &Request<'_>, role: Role) -> bool {
    request.method == Method::Options && request.to.tag.is_none() && role != role::PROXY
}

impl Engine {
    pub fn new(settings: Arc<EngineSettings>, placement: Placement) -> Engine {
        let Placement { shard, seed, listeners, media_pairs } = placement;
        let sip = Context::new(seed, shard, listeners, settings.timing, settings.trusted.clone());
        let mcptt = settings.mcptt.as_ref().map(|mcptt| Mcptt {
            controlling: Controlling::new(mcptt.clone(), settings.directory.clone()),
            participating: Participating::new(mcptt.clone(), settings.directory.clone()),
        });
        Engine {
            shard,
            cx: Env {
                router: Router::new(&sip, settings.routes.clone(), role::HEALTH_CHECK, shard),
                sip,
                commits: Vec::new(),
                checkpoints: Checkpoints::new(settings.checkpoint),
                reports: Default::default(),
            },
            media: MediaPlane::new(settings.media.clone(), media_pairs),
            proxy: Proxy::new(settings.proxy.clone(), settings.directory.clone()),
            mcptt,
            refused: RecentRefusals::default(),
            overload: Overload::default(),
            rate_limiter: RateLimiter::default(),
            draining: false,
            held: None,
            is_leaving: false,
            settings,
        }
    }

    /// Gives it random numbers of its own. Without this, two starts with one seed would mint the same tokens.
    pub fn with_entropy(mut self, fresh: [u8; 32]) -> Engine {
        self.cx.random = Random::new(fresh, self.shard as u64);
        self
    }

    /// Takes a new snapshot of policy, routes and documents. Calls under way are untouched.
    pub fn reconfigure(&mut self, now: Time, settings: Arc<EngineSettings>) {
        self.cx.now = now;
        self.cx.trusted.clone_from(&settings.trusted);
        self.cx.checkpoints.interval = settings.checkpoint;
        if !Arc::ptr_eq(&settings.routes, &self.settings.routes) {
            self.cx.router.reconfigure(&self.cx.sip, settings.routes.clone());
        }
        self.proxy.reconfigure(settings.proxy.clone(), settings.directory.clone());
        if let Some((Mcptt { controlling, participating }, mcptt)) = self.mcptt.as_mut().zip(settings.mcptt.as_ref()) {
            controlling.reconfigure(mcptt.clone(), settings.directory.clone());
            participating.reconfigure(mcptt.clone(), settings.directory.clone());
        }
        self.settings = settings;
    }

    pub fn settings(&self) -> &Arc<EngineSettings> {
        &self.settings
    }

    /// Takes one SIP message.
    #[must_use]
    pub fn receive(&mut self, now: Time, bytes: &[u8], arrival: Arrival) -> Option<HandOver> {
        self.cx.now = now;
        let is_first_contact = arrival.visits == 0;
        self.cx.counters.add(Counter::MessagesReceived, is_first_contact.into());
        let trusted = arrival.authenticated || self.cx.trusts(arrival.flow.remote.ip());
        let source = Source { flow: arrival.flow, trusted, waited: now - arrival.at };
        self.overload.observe(&self.settings.overload, now, source.waited);
        if self.overload.is_shedding(now) && overload::acknowledges_refusal(self.cx.issuer, bytes) {
            return None;
        }
        let Ok(message) = Message::parse(bytes) else {
            // A datagram of line ends is a keep-alive.
            self.cx.counters.add(Counter::Malformed, (!bytes.trim_ascii().is_empty()).into());
            return None;
        };
        let owner = match message.start() {
            StartLine::Response { .. } => self.receive_response(&message, source),
            StartLine::Request { .. } => self.receive_request(&message, source, &arrival),
        };
        if owner.is_none() && self.cx.reports.trace.is_some() {
            self.trace_received(bytes, arrival);
        }
        let target = owner?;
        self.cx.counters.count(Counter::HandedOver);
        let (shard, searched) = match target {
            HandOverTo::Shard(slot) | HandOverTo::Node(slot) => (slot.shard(self.settings.shards), 0),
            HandOverTo::SearchShards | HandOverTo::SearchNodes => {
                ((self.shard + 1) % self.settings.shards, arrival.searched.saturating_add(1))
            }
        };
        Some(HandOver {
            shard,
            target,
            arrival: Arrival { visits: arrival.visits.saturating_add(1), searched, ..arrival },
        })
    }

    /// Returns the way on, if it is not this shard's.
    fn receive_request(&mut self, message: &Message<'_>, source: Source, arrival: &Arrival) -> Option<HandOverTo> {
        let allowance = if source.trusted || arrival.visits > 0 {
            Allowance::Within
        } else {
            self.rate_limiter.admit(&self.cx, self.settings.rate_limit, source.flow.remote)
        };
        self.cx.counters.add(Counter::RateLimited, (allowance != Allowance::Within).into());
        if allowance == Allowance::FarBeyond {
            return None;
        }
        let fits = message.as_bytes().len() <= self.settings.max_message_size;
        let mut request = match if fits { Request::read(message, source) } else { Err(Fault::TooLarge) } {
            Ok(request) => request,
            Err(fault) => {
                self.refuse(message, source.flow, fault);
                return None;
            }
        };
        if allowance == Allowance::Beyond {
            request.reply_unavailable(&mut self.cx);
            return None;
        }
        let role = match self.steer(&request, arrival) {
            Steered::Nowhere => return None,
            Steered::Search(target) => return Some(target),
            Steered::Here(role) => role,
            Steered::To(role, slot) => {
                request.slot = slot;
                match self.hand_over_to(slot) {
                    None => role,
                    // Whoever asks whether this node is ready must not get another's answer.
                    Some(HandOverTo::Node(_)) if asks_if_ready(&request, role) => role,
                    target => return target,
                }
            }
        };
        if asks_if_ready(&request, role) && !self.is_ready() {
            request.reply_unavailable(&mut self.cx);
            return None;
        }
        // What one role passes to another was admitted when it came from outside.
        let overloaded = source.flow.transport != Transport::Internal
            && (self.draining || self.overload.refuses(&self.settings.overload, self.cx.now, source.waited));
        let overloaded = self.refused.decide(&self.cx, &request, overloaded);
        // The next server would believe us, so the proxy carries a partner's claims no further than a stranger's.
        request.source.trusted &= role != role::PROXY || !self.settings.routes.is_partner(source.flow.remote.ip());
        match (role, &mut self.mcptt) {
            (role::CONTROLLING, Some(mcptt)) => {
                mcptt.controlling.receive_request(&mut self.cx, &mut self.media, &request, overloaded)
            }
            (role::PARTICIPATING, Some(Mcptt { controlling, participating })) if is_conference_subscribe(&request) => {
                controlling.receive_client_subscribe(&mut self.cx, &request, overloaded, |cx| {
                    participating.requester_of(cx, &mut self.proxy, &request)
                });
            }
            (role::PARTICIPATING, Some(mcptt)) => {
                mcptt.participating.receive_request(&mut self.cx, &mut self.proxy, &request, overloaded)
            }
            _ => self.proxy.receive_request(&mut self.cx, &request, overloaded),
        }
        None
    }

    fn refuse(&mut self, message: &Message<'_>, from: Flow, fault: Fault) {
        self.cx.counters.count(Counter::Malformed);
        refuse_malformed(&mut self.cx, message, from, fault);
    }

    /// A stream has broken its framing, and will be closed. `head` is the start of the message at fault.
    pub fn refuse_unframed(&mut self, now: Time, head: &[u8], from: Flow, fault: Fault) {
        self.cx.now = now;
        match Message::parse(head) {
            Ok(message) => self.refuse(&message, from, fault),
            Err(_) => self.cx.counters.count(Counter::Malformed),
        }
    }

    fn branch_of(&self, message: &Message<'_>) -> Option<Token> {
        self.cx.issuer.read(Via::parse(message.header(Name::Via)?)?.branch.strip_prefix(MAGIC_COOKIE)?)
    }

    fn receive_response(&mut self, message: &Message<'_>, source: Source) -> Option<HandOverTo> {
        // Another shard's response is read no further than its Via.
        let may_leave = self.settings.shards > 1 || self.held.is_some();
        let target =
            may_leave.then(|| self.branch_of(message)).flatten().and_then(|Token { role, slot, .. }| match role {
                // Every node checks the next hops for itself.
                role::HEALTH_CHECK => {
                    (slot.shard(self.settings.shards) != self.shard).then_some(HandOverTo::Shard(slot))
                }
                _ => self.hand_over_to(slot),
            });
        if target.is_some() {
            return target;
        }
        let response =
            Response::read(message, source).ok().filter(|_| message.as_bytes().len() <= self.settings.max_message_size);
        let Some(response) = response else {
            self.cx.counters.count(Counter::Malformed);
            return None;
        };
        let cx = &mut self.cx;
        match (response.branch(cx.issuer).map(|branch| (branch.role, branch)), &mut self.mcptt) {
            (Some((role::PROXY, branch)), _) => self.proxy.receive_response(cx, branch, &response),
            (Some((role::HEALTH_CHECK, branch)), _) => cx.router.receive_response(&mut cx.sip, branch, &response),
            (Some((role::CONTROLLING, branch)), Some(mcptt)) => {
                mcptt.controlling.receive_response(cx, &mut self.media, branch, &response)
            }
            (Some((role::PARTICIPATING, branch)), Some(mcptt)) => {
                mcptt.participating.receive_response(cx, branch, &response)
            }
            _ => cx.counters.count(Counter::StrayResponses),
        }
        None
    }

    /// Takes back a message that could not be sent. Returns the shard to pass it to, if it is not this one's.
    #[must_use]
    pub fn undeliverable(&mut self, now: Time, bytes: &[u8]) -> Option<usize> {
        self.cx.now = now;
        let message = Message::parse(bytes).ok()?;
        let branch = self.branch_of(&message).filter(|_| matches!(message.start(), StartLine::Request { .. }));
        if let Some(shard) =
            branch.map(|branch| branch.slot.shard(self.settings.shards)).filter(|&shard| shard != self.shard)
        {
            return Some(shard);
        }
        let cx = &mut self.cx;
        cx.counters.count(Counter::SendFailed);
        let (branch, method) = (branch?, Envelope::read(&message).ok()?.method);
        match (branch.role, &mut self.mcptt) {
            (role::PROXY, _) => self.proxy.undeliverable(cx, branch, method),
            (role::HEALTH_CHECK, _) => cx.router.undeliverable(&mut cx.sip, branch),
            (role::CONTROLLING, Some(mcptt)) => mcptt.controlling.undeliverable(cx, &mut self.media, branch, method),
            (role::PARTICIPATING, Some(mcptt)) => mcptt.participating.undeliverable(cx, branch, method),
            _ => {}
        }
        None
    }

    /// The slot of a request that this node sent for another.
    pub fn foreign_sender_of(&self, bytes: &[u8]) -> Option<Slot> {
        let message = self.held.as_ref().and_then(|_| Message::parse(bytes).ok())?;
        let is_request = matches!(message.start(), StartLine::Request { .. });
        let branch = self.branch_of(&message).filter(|branch| is_request && branch.role != role::HEALTH_CHECK)?;
        Some(branch.slot).filter(|&slot| !self.node_holds(slot))
    }

    /// Sends a message that another node wrote, from a socket of this one.
    pub fn send_for_another_node(&mut self, flow: Flow, bytes: &[u8]) {
        if let Some(flow) = self.cx.listeners.revive(flow) {
            self.cx.out.send(flow, |out| out.extend_from_slice(bytes));
        }
    }

    /// Takes a datagram from one of this shard's media sockets.
    pub fn receive_media(&mut self, now: Time, socket: media::Socket, from: Addr, packet: &[u8]) {
        self.cx.now = now;
        if self.cx.reports.trace.is_some() {
            self.trace_floor(Some((socket, from, packet)));
        }
        if let Some(mcptt) = &self.mcptt {
            mcptt.controlling.note_media_source(socket, from);
        }
        self.media.receive(&mut self.cx, socket, from, packet);
        self.handle_media_events();
    }

    fn handle_media_events(&mut self) {
        while let Some(event) = self.media.poll_event() {
            if let Some(mcptt) = &mut self.mcptt {
                mcptt.controlling.handle_media_event(&mut self.cx, &mut self.media, event);
            }
        }
    }

    /// The kernel has dropped datagrams, while those that it kept waited this long.
    pub fn note_drops(&mut self, now: Time, waited: Duration) {
        self.overload.note_drops(now, waited);
    }

    /// The names to resolve. Each must come back through [`Engine::resolved`].
    pub fn take_lookups(&mut self) -> Vec<Locator> {
        self.cx.router.take_lookups()
    }

    pub fn resolved(&mut self, now: Time, resolution: Resolution) {
        self.cx.now = now;
        let locator = resolution.locator.clone();
        self.cx.router.resolved(&self.cx.sip, resolution);
        self.proxy.resolved(&mut self.cx, &locator);
    }

    pub fn is_ready(&self) -> bool {
        !self.draining && !self.is_leaving && self.cx.router.is_ready()
    }

    /// When [`Engine::handle_timeout`] is next due. It may be in the past.
    pub fn next_deadline(&self) -> Option<Time> {
        Time::earliest([
            self.proxy.next_deadline(),
            if self.media.has_events() { Some(Time::ZERO) } else { self.media.next_deadline() },
            self.cx.router.next_deadline(),
            self.cx.checkpoints.next_deadline(),
            self.mcptt.as_ref().and_then(|mcptt| mcptt.controlling.next_deadline()),
            self.mcptt.as_ref().and_then(|mcptt| mcptt.participating.next_deadline()),
        ])
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.cx.now = now;
        self.cx.router.handle_timeout(&mut self.cx.sip);
        self.proxy.handle_timeout(&mut self.cx);
        if let Some(mcptt) = &mut self.mcptt {
            mcptt.controlling.handle_timeout(&mut self.cx, &mut self.media);
        }
        self.media.handle_timeout(&mut self.cx);
        self.handle_media_events();
        if let Some(mcptt) = &mut self.mcptt {
            mcptt.controlling.continue_fan_out(&mut self.cx, &mut self.media);
            mcptt.controlling.clear_current_call();
            mcptt.participating.handle_timeout(&mut self.cx);
            self.save_due();
        }
    }

    /// From now on, new work is refused as under overload.
    pub fn drain(&mut self) {
        self.draining = true;
    }

    pub fn release_all(&mut self, now: Time) {
        self.cx.now = now;
        if let Some(mcptt) = &mut self.mcptt {
            mcptt.controlling.release_all(&mut self.cx, &mut self.media);
            mcptt.participating.release_all(&mut self.cx);
        }
        self.checkpoint_now(now);
    }

    /// Moves the SIP messages that wait to be sent into `empty`.
    /// Those for the internal transport must come back through [`Engine::receive`].
    pub fn take_messages(&mut self, empty: &mut Outbox) {
        if self.cx.reports.trace.is_some() {
            self.trace_sent();
        }
        self.cx.sip.counters.add(Counter::MessagesSent, self.cx.sip.out.len() as u64);
        std::mem::swap(&mut self.cx.out, empty);
    }

    pub fn has_messages(&self) -> bool {
        !self.cx.out.is_empty()
    }

    /// The media packets that wait to be sent. They follow the SIP messages, and the caller clears them.
    pub fn packets(&mut self) -> Option<&mut Packets> {
        if self.cx.reports.trace.is_some() {
            self.trace_floor(None);
        }
        Some(&mut self.media.out).filter(|packets| !packets.is_empty())
    }

    pub fn trusts(&self, addr: Addr) -> bool {
        self.cx.trusts(addr.ip())
    }

    pub fn counters(&mut self) -> &mut Counters {
        &mut self.cx.counters
    }

    pub fn gauges(&self) -> Gauges {
        let mut gauges = Gauges::default();
        self.proxy.add_gauges(&mut gauges);
        gauges.timers += self.media.timers();
        if let Some(mcptt) = &self.mcptt {
            mcptt.controlling.add_gauges(&mut gauges);
            mcptt.participating.add_gauges(&mut gauges);
        }
        gauges
    }
}
