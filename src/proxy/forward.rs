//! Forwarding a request (RFC 3261 16.6).

use super::destination::{Destination, Hops, seed};
use super::route_set::{DialogSide, RouteSet, record_route};
use super::{Branch, BranchId, Proxy, ProxySettings, WaitingForDns, digest};
use crate::base::{Counter, Sink, put, text};
use crate::directory::Locator;
use crate::role::{self, Env};
use crate::routing::Located;
use crate::sip::transaction::{Outgoing, StoredRequest};
use crate::sip::{
    Address, Context, Issuer, MAGIC_COOKIE, Method, Name, Request, Status, Target, Token, Via, Writer, split_list,
};

/// The most ACKs that may wait for one name to resolve.
const MAX_WAITING_ACKS: usize = 256;

/// A hash of everything that decides where a request goes, for loop detection (RFC 5393 4.2.1).
fn loop_hash(cx: &Context, request: &Request<'_>) -> u32 {
    let routes = request
        .message
        .headers(Name::Route)
        .fold(0, |hash: u64, header| cx.secret.hash(&[&hash.to_le_bytes(), header.value()]));
    cx.secret.hash(&[request.uri.text, &routes.to_le_bytes()]) as u32
}

/// Whether we have already forwarded this request with the same Request-URI and Route. If those differ, it is a spiral,
/// which is allowed.
#[inline]
pub fn has_looped(cx: &Context, request: &Request<'_>) -> bool {
    let is_ours_unchanged = |via: Via<'_>| {
        let ours = via.branch.strip_prefix(MAGIC_COOKIE).filter(|rest| cx.issuer.read(rest).is_some());
        ours.is_some_and(|rest| text::hex(&rest[Issuer::TOKEN_LENGTH..]) == Some(loop_hash(cx, request).into()))
    };
    is_ours_unchanged(request.via)
        || (!request.is_direct()
            && request.message.list(Name::Via).skip(1).filter_map(Via::parse).any(is_ours_unchanged))
}

enum NextStep {
    Send(Target),
    Wait(Locator),
    Fail(Status),
    /// Every address left is overloaded, and the request is among those to hold back from it.
    HoldBack,
}

/// Takes the next address to try out of a destination.
fn next_hop(cx: &mut Env, request: &Request<'_>, destination: &mut Destination) -> NextStep {
    let mut status_if_none = Status::SERVICE_UNAVAILABLE;
    if let Hops::Named(locator) = &destination.hops {
        let seed = seed(cx, request);
        match cx.router.locate(&cx.sip, locator, seed) {
            Located::Pending => return NextStep::Wait(locator.clone()),
            Located::At(targets) => destination.hops = Hops::Known(targets),
        }
        status_if_none = Status::NOT_FOUND;
    }
    match &mut destination.hops {
        // If we sent an untrusted peer's request to ourselves, it could come back from a trusted address.
        Hops::Known(targets)
            if !request.source.trusted && targets.iter().any(|target| cx.listeners.is_own(target.flow.remote)) =>
        {
            NextStep::Fail(Status::FORBIDDEN)
        }
        Hops::Known(targets) if !targets.is_empty() => {
            while !targets.is_empty() {
                let target = targets.remove(0);
                if !is_held_back(cx, request, target) {
                    return NextStep::Send(target);
                }
            }
            NextStep::HoldBack
        }
        _ => NextStep::Fail(status_if_none),
    }
}

/// Whether to keep a request from an overloaded next hop (RFC 7339 5.10). Only ordinary new requests are kept.
#[inline]
fn is_held_back(cx: &mut Context, request: &Request<'_>, target: Target) -> bool {
    request.to.tag.is_none()
        && request.method != Method::Ack
        && cx.overload.next_hops.percent(cx.now, target.flow.remote) > 0
        && !cx.overload.is_urgent(request)
        && cx.holds_back(target.flow)
}

impl Proxy {
    pub(super) fn start_branch(
        &mut self,
        cx: &mut Env,
        id: BranchId,
        request: &Request<'_>,
        routes: &RouteSet<'_>,
        mut destination: Destination,
    ) {
        let client = match next_hop(cx, request, &mut destination) {
            NextStep::Fail(status) => return self.finish_branch(cx, id, status, None),
            NextStep::HoldBack => {
                self.contexts[id.context].is_held_back = true;
                return self.finish_branch(cx, id, Status::SERVICE_UNAVAILABLE, None);
            }
            NextStep::Wait(locator) => {
                self.waiting_for_dns.entry(locator).or_default().push(WaitingForDns::Branch(id));
                None
            }
            NextStep::Send(target) => {
                let copy = Forwarded::new(cx, &self.settings, request, routes, &destination, target);
                let failover_timeout = destination.has_more_hops().then_some(destination.failover_timeout);
                Some(self.clients.start(cx, &Outgoing { failover_timeout, ..copy.outgoing }, id, |w| copy.write(w)))
            }
        };
        let branch = &mut self.contexts[id.context].branches[id.index];
        branch.client = client;
        branch.destination = destination.has_more_hops().then(|| Box::new(destination));
    }

    /// Starts a branch from the stored request, after a DNS look-up or a failover.
    fn resume_branch(&mut self, cx: &mut Env, id: BranchId, destination: Destination) {
        let stored = self.servers.request(self.contexts[id.context].server);
        let started = stored.and_then(|stored| {
            stored.read(|request| {
                self.route_set(cx, request).map(|routes| self.start_branch(cx, id, request, &routes, destination)).ok()
            })?
        });
        if started.is_none() {
            self.finish_branch(cx, id, Status::SERVER_INTERNAL_ERROR, None);
        }
    }

    /// Tries the branch's next address in a new branch (RFC 3263 4.3). Returns whether there was one.
    pub(super) fn fail_over(&mut self, cx: &mut Env, id: BranchId) -> bool {
        let Some(context) = self.contexts.get_mut(id.context).filter(|context| !context.closed) else { return false };
        let branch = &mut context.branches[id.index];
        let Some(destination) = branch.destination.take() else { return false };
        branch.superseded = true;
        if let Some(client) = branch.client {
            self.clients.cancel(cx, client);
        }
        context.branches.push(Branch { pending: true, ..Branch::default() });
        cx.counters.count(Counter::Failovers);
        let index = context.branches.len() - 1;
        self.resume_branch(cx, BranchId { index, ..id }, *destination);
        true
    }

    /// Forwards the ACK of a 2xx. It gets no response, so no transaction is kept.
    pub(super) fn forward_ack(
        &mut self,
        cx: &mut Env,
        ack: &Request<'_>,
        routes: &RouteSet<'_>,
        mut destination: Destination,
    ) {
        match next_hop(cx, ack, &mut destination) {
            NextStep::Send(target) => {
                let copy = Forwarded::new(cx, &self.settings, ack, routes, &destination, target);
                let branch = Token { role: role::PROXY, slot: ack.slot, secret: !ack.branch_hash(&cx.secret) };
                copy.outgoing.send(cx, branch, |w| copy.write(w));
            }
            NextStep::Wait(locator) => {
                let waiting = self.waiting_for_dns.entry(locator).or_default();
                waiting.extend(
                    (waiting.len() < MAX_WAITING_ACKS).then(|| WaitingForDns::Ack(StoredRequest::of(ack), destination)),
                );
            }
            NextStep::Fail(_) | NextStep::HoldBack => {}
        }
    }

    /// Resumes the branches and ACKs that waited for this name to resolve.
    pub fn resolved(&mut self, cx: &mut Env, locator: &Locator) {
        for waiter in self.waiting_for_dns.remove(locator).unwrap_or_default() {
            match waiter {
                WaitingForDns::Ack(stored, destination) => {
                    _ = stored.read(|ack| {
                        self.route_set(cx, ack).map(|routes| self.forward_ack(cx, ack, &routes, destination))
                    })
                }
                WaitingForDns::Branch(id) => {
                    let waiting = self
                        .contexts
                        .get_mut(id.context)
                        .and_then(|context| context.branches[id.index].destination.take());
                    waiting.into_iter().for_each(|destination| self.resume_branch(cx, id, *destination));
                }
            }
        }
    }
}

impl Destination {
    fn has_more_hops(&self) -> bool {
        !matches!(&self.hops, Hops::Known(targets) if targets.is_empty())
    }
}

/// The copy of a request for one target. [`Forwarded::write`] is where headers are added, changed or dropped.
struct Forwarded<'a> {
    outgoing: Outgoing<'a>,
    request: &'a Request<'a>,
    record_route: Vec<u8>,
    /// Replaces the Route headers, if they change.
    routes: Option<Vec<u8>>,
    breadth: Option<usize>,
    /// Whether to drop P-Asserted-Identity. Only trusted peers may assert one, or see a private one (RFC 3325
    /// section 5).
    drops_identity: bool,
    /// Our realm. Credentials for it are not forwarded.
    realm: Option<&'a str>,
}

impl<'a> Forwarded<'a> {
    fn new(
        cx: &Context,
        settings: &'a ProxySettings,
        request: &'a Request<'a>,
        routes: &RouteSet<'a>,
        destination: &'a Destination,
        target: Target,
    ) -> Forwarded<'a> {
        let (message, binding) = (request.message, destination.binding.as_deref());
        let mut uri = binding.map_or(routes.uri.without_headers(), |binding| &binding.contact);
        let path = binding.map_or(&[][..], |binding| &binding.path);
        let mut new_routes = None;
        if message.has(Name::Route) || !path.is_empty() {
            let mut values: Vec<&[u8]> = split_list(path)
                .chain(message.list(Name::Route).take(routes.kept.end).skip(routes.kept.start))
                .collect();
            // Step 6: a strict router expects its own URI as the Request-URI.
            let strict =
                values.first().and_then(|first| Address::parse(first)).filter(|first| first.uri.param("lr").is_none());
            let unchanged = strict.is_none() && path.is_empty() && values.len() == message.list(Name::Route).count();
            let mut lines = Vec::new();
            values.drain(usize::from(strict.is_some())..).for_each(|value| put!(lines, "Route: ", value, "\r\n"));
            if let Some(first) = strict {
                put!(lines, "Route: <", uri, ">\r\n");
                uri = first.uri.without_headers();
            }
            new_routes = (!unchanged).then_some(lines);
        }
        let makes_dialog = matches!(
            (request.method, request.to.tag),
            (Method::Invite | Method::Subscribe | Method::Refer, None) | (Method::Notify, _)
        );
        let mut lines = Vec::new();
        let is_untrusted = !cx.trusts(target.flow.remote.ip());
        if makes_dialog && (settings.record_route || destination.pinned || !request.source.trusted) {
            lines.reserve(256);
            record_route(
                cx,
                request,
                DialogSide { flow: target.flow, pinned: destination.pinned },
                is_untrusted,
                &mut lines,
            );
        }
        let loop_hash = Some(loop_hash(cx, request));
        Forwarded {
            outgoing: Outgoing {
                target,
                slot: request.slot,
                session: request.slot,
                method_name: request.method_name,
                uri,
                loop_hash,
                failover_timeout: None,
                in_dialog: false,
            },
            request,
            record_route: lines,
            routes: new_routes,
            breadth: destination.breadth,
            drops_identity: !request.source.trusted || (is_untrusted && message.asks_for_privacy()),
            realm: settings.registrar.as_ref().map(|registrar| registrar.domain.as_str()),
        }
    }

    /// Writes everything after our Via. Headers that the proxy has no rule for are copied byte for byte.
    fn write(&self, w: &mut Writer<'_>) {
        let (request, message) = (self.request, self.request.message);
        let (mut is_top_via, mut added) = (true, false);
        for header in message.all_headers() {
            // Our new headers go after the leading Via headers, which keeps those together.
            if header.name != Name::Via && !std::mem::replace(&mut added, true) {
                put!(
                    w,
                    self.record_route,
                    self.routes,
                    request.max_forwards.is_none().then_some("Max-Forwards: 70\r\n")
                );
                self.breadth.into_iter().for_each(|breadth| w.header("Max-Breadth", breadth));
            }
            match header.name {
                Name::Via if std::mem::take(&mut is_top_via) => request.write_top_via(w.buffer()),
                Name::MaxForwards => w.header("Max-Forwards", request.max_forwards.unwrap_or(1).saturating_sub(1)),
                Name::Route if self.routes.is_some() => {}
                Name::MaxBreadth if self.breadth.is_some() => {}
                Name::PAssertedIdentity if self.drops_identity => {}
                Name::ProxyAuthorization
                    if self.realm.is_some_and(|realm| digest::is_for_realm(header.value(), realm)) => {}
                _ => put!(w, header.line),
            }
        }
        w.end_like(message, message.has(Name::ContentLength));
    }
}
