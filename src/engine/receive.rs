//! The path of a SIP message through a shard: parse, steer, admit, and pass to its role.

use std::time::Duration;

use super::rate_limit::Allowance;
use super::steer::Steered;
use super::{Engine, HandOverTo, Mcptt, overload};
use crate::base::{Counter, Slot, Time};
use crate::mcptt::controlling::is_conference_subscribe;
use crate::role;
use crate::sip::{
    Envelope, Fault, Flow, MAGIC_COOKIE, Message, Method, Name, Request, Response, Role, Source, StartLine, Token,
    Transport, Via, refuse_malformed,
};

/// How and when a message came.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub flow: Flow,
    /// The peer showed a certificate that makes it trusted.
    pub authenticated: bool,
    /// When it reached this machine.
    pub at: Time,
    /// How many shards have handled it before, which bounds how often it is handed over.
    pub visits: u8,
    /// For a CANCEL: how many of this node's shards do not know its INVITE.
    pub searched: u8,
    /// It was set aside for fairness, and its turn has come.
    pub was_deferred: bool,
}

impl Arrival {
    /// The value of `searched` once every node of the cluster has looked in vain.
    pub const EVERYWHERE: u8 = u8::MAX;

    pub fn new(flow: Flow, at: Time) -> Arrival {
        Arrival {
            flow,
            authenticated: flow.transport == Transport::Internal,
            at,
            visits: 0,
            searched: 0,
            was_deferred: false,
        }
    }
}

/// The message belongs to another shard, and must be given to it with this arrival.
#[must_use]
#[derive(Clone, Copy, Debug)]
pub struct HandOver {
    pub shard: usize,
    pub arrival: Arrival,
    /// In a cluster this may be another node, and `shard` then means nothing.
    pub target: HandOverTo,
}

impl Engine {
    /// Takes one SIP message. If another shard or node owns it, nothing is done and the hand-over is returned.
    #[must_use]
    pub fn receive(&mut self, now: Time, bytes: &[u8], arrival: Arrival) -> Option<HandOver> {
        self.cx.now = now;
        let is_first_contact = arrival.visits == 0 && !arrival.was_deferred;
        self.cx.counters.add(Counter::MessagesReceived, is_first_contact.into());
        let trusted = arrival.authenticated || self.cx.trusts(arrival.flow.remote.ip());
        let source = Source { flow: arrival.flow, trusted, waited: now - arrival.at };
        // A wait that we chose is no sign of overload.
        let source = if arrival.was_deferred { Source { waited: Duration::ZERO, ..source } } else { source };
        self.overload.observe(&mut self.cx, &self.settings.overload, &arrival, source);
        if self.overload.is_shedding(now) && overload::acknowledges_refusal(self.cx.issuer, bytes) {
            return None;
        }
        if let Some(target) = (is_first_contact && trusted).then(|| self.peek_at_owner(bytes, &arrival)).flatten() {
            return Some(self.hand_over(target, arrival));
        }
        let Ok(message) = Message::parse(bytes) else {
            // A datagram of line ends is a keep-alive.
            self.cx.counters.add(Counter::Malformed, (!bytes.trim_ascii().is_empty()).into());
            return None;
        };
        let owner = match message.start() {
            StartLine::Response { .. } => self.receive_response(&message, source, &arrival),
            StartLine::Request { .. } => self.receive_request(&message, source, &arrival),
        };
        if self.cx.reports.trace.is_some() && owner.is_none() && !arrival.was_deferred {
            self.trace_received(bytes, arrival);
        }
        owner.map(|target| self.hand_over(target, arrival))
    }

    fn hand_over(&mut self, target: HandOverTo, arrival: Arrival) -> HandOver {
        self.cx.counters.count(Counter::HandedOver);
        let (shard, searched) = match target {
            HandOverTo::Shard(slot) | HandOverTo::Node(slot) => (slot.shard(self.settings.shards), 0),
            HandOverTo::SearchShards | HandOverTo::SearchNodes => {
                ((self.shard + 1) % self.settings.shards, arrival.searched.saturating_add(1))
            }
        };
        let visits = arrival.visits.saturating_add(1);
        HandOver { shard, target, arrival: Arrival { visits, searched, was_deferred: false, ..arrival } }
    }

    /// Returns where the request must go, if it is not this shard's.
    fn receive_request(&mut self, message: &Message<'_>, source: Source, arrival: &Arrival) -> Option<HandOverTo> {
        let allowance = if source.trusted || arrival.visits > 0 || arrival.was_deferred {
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
                    // A readiness check is about this very node, whichever one owns the slot.
                    Some(HandOverTo::Node(_)) if asks_if_ready(&request, role) => role,
                    target => return target,
                }
            }
        };
        let is_in_call = role == role::CONTROLLING && request.to.tag.is_some() && source.trusted;
        if is_in_call && self.deferred.defers(request.slot, message.as_bytes(), arrival) {
            return None;
        }
        if asks_if_ready(&request, role) && !self.is_ready() {
            request.reply_unavailable(&mut self.cx);
            return None;
        }
        // A request from one role to another is never shed: its work was admitted when it came from outside.
        let overloaded = source.flow.transport != Transport::Internal
            && (self.draining || self.overload.refuses(&mut self.cx, &self.settings.overload, &request));
        let overloaded = self.refused.decide(&self.cx, &request, overloaded);
        // The proxy treats a partner as untrusted, since the next server would believe whatever we let it assert.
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

    fn receive_response(&mut self, message: &Message<'_>, source: Source, arrival: &Arrival) -> Option<HandOverTo> {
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
                if !(source.trusted && self.deferred.defers(branch.slot, message.as_bytes(), arrival)) {
                    mcptt.controlling.receive_response(cx, &mut self.media, branch, &response)
                }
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
        match branch.zip(Envelope::read(&message).ok()) {
            Some((branch, envelope)) => self.fail_request(branch, envelope.method),
            None => self.cx.counters.count(Counter::SendFailed),
        }
        None
    }

    /// Tells a client transaction that the transport could not send its request.
    pub(super) fn fail_request(&mut self, branch: Token, method: Method) {
        let cx = &mut self.cx;
        cx.counters.count(Counter::SendFailed);
        match (branch.role, &mut self.mcptt) {
            (role::PROXY, _) => self.proxy.undeliverable(cx, branch, method),
            (role::HEALTH_CHECK, _) => cx.router.undeliverable(&mut cx.sip, branch),
            (role::CONTROLLING, Some(mcptt)) => mcptt.controlling.undeliverable(cx, &mut self.media, branch, method),
            (role::PARTICIPATING, Some(mcptt)) => mcptt.participating.undeliverable(cx, branch, method),
            _ => {}
        }
    }

    /// For a request that this node sent on behalf of another node: the slot of its sender.
    pub fn foreign_sender_of(&self, bytes: &[u8]) -> Option<Slot> {
        let message = self.held.as_ref().and_then(|_| Message::parse(bytes).ok())?;
        let is_request = matches!(message.start(), StartLine::Request { .. });
        let branch = self.branch_of(&message).filter(|branch| is_request && branch.role != role::HEALTH_CHECK)?;
        Some(branch.slot).filter(|&slot| !self.node_holds(slot))
    }
}

/// Whether a request is the OPTIONS by which peers check that the server is ready.
fn asks_if_ready(request: &Request<'_>, role: Role) -> bool {
    request.method == Method::Options && request.to.tag.is_none() && role != role::PROXY
}
