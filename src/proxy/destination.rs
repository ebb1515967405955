//! Authorising a request, and determining its targets (RFC 3261 16.3 step 6, 16.5).

use std::time::Duration;

use smallvec::{SmallVec, smallvec};

use super::route_set::RouteSet;
use super::{Binding, Challenge, Challenger, Proxy};
use crate::base::{Counter, text};
use crate::directory::{Account, Locator, Route};
use crate::role::Env;
use crate::routing::Targets;
use crate::sip::{Address, Fault, Flow, Method, Name, Request, Scheme, Status, Transport, Uri, split_list};

/// The default and the highest Max-Breadth, which limits parallel forking (RFC 5393 5.3.3).
const MAX_BREADTH: usize = 60;

/// Why a request is not forwarded.
pub enum Rejection {
    Status(Status),
    Malformed(Fault),
    Challenge(Challenge),
    /// 420, with the option tags for its Unsupported header.
    Unsupported(Vec<u8>),
}

impl From<Status> for Rejection {
    fn from(status: Status) -> Rejection {
        Rejection::Status(status)
    }
}

#[derive(Clone)]
pub enum Hops {
    Known(Targets),
    /// A host that has yet to be resolved by RFC 3263.
    Named(Locator),
}

/// One member of the target set.
#[derive(Clone)]
pub struct Destination {
    pub hops: Hops,
    /// The registered contact that replaces the Request-URI.
    pub binding: Option<Box<Binding>>,
    /// Whether the target is reachable only by this flow, so that later requests in the dialog must use it too.
    pub pinned: bool,
    /// The Max-Breadth to pass on, where it must change.
    pub breadth: Option<usize>,
    pub failover_timeout: Duration,
}

impl Destination {
    fn new(hops: Hops) -> Destination {
        Destination { hops, binding: None, pinned: false, breadth: None, failover_timeout: Duration::from_secs(4) }
    }

    fn by_flow(flow: Flow) -> Destination {
        Destination { pinned: true, ..Destination::new(Hops::Known(smallvec![flow.into()])) }
    }

    fn by_uri(uri: &Uri<'_>) -> Result<Destination, Rejection> {
        // An unsupported transport is a transport error, which counts as 503 and goes upstream as 500 (16.9).
        let unusable = if uri.is_sip() { Status::SERVER_INTERNAL_ERROR } else { Status::UNSUPPORTED_URI_SCHEME };
        Ok(Destination::new(Hops::Named(Locator::of_uri(uri).ok_or(unusable)?)))
    }
}

type Destinations = SmallVec<[Destination; 1]>;

impl Proxy {
    pub(super) fn destinations(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        routes: &RouteSet<'_>,
    ) -> Result<Destinations, Rejection> {
        let (trusted, next_hop) = (request.source.trusted, routes.next.as_ref().unwrap_or(&routes.uri));
        // The next server trusts us, so never forward an untrusted peer's assertion of an MCPTT ID to it.
        if !trusted && may_assert_mcptt_id(request) {
            cx.counters.count(Counter::Untrusted);
            return Err(Status::FORBIDDEN.into());
        }
        if let Some(side) = routes.side {
            // An untrusted peer's request within a dialog goes only to the other party, whatever its headers say.
            let keeps_connection = side.flow.connection.is_some() && next_hop.ip() == Some(side.flow.remote.ip());
            if !trusted || side.pinned || keeps_connection {
                return Ok(smallvec![Destination::by_flow(side.flow)]);
            }
        }
        let local_user = self.account(cx, &routes.uri).filter(|_| routes.next.is_none()).cloned();
        if !trusted {
            self.check_untrusted(cx, request, local_user.is_some())?;
        }
        let mut destinations = match (local_user, routes.next) {
            (Some(account), _) => self.contacts_of(&account, request)?,
            (None, Some(next)) => smallvec![self.by_route_header(cx, request, &next)?],
            (None, None) => smallvec![self.by_request_uri(cx, request, &routes.uri)?],
        };
        // A SIPS request goes by TLS, even if its Route or Path is a plain SIP URI (16.6 step 7).
        for destination in destinations.iter_mut().filter(|_| routes.uri.scheme == Scheme::Sips) {
            if let Hops::Named(locator) = &mut destination.hops {
                locator.transport = Some(Transport::Tls);
            }
        }
        Ok(destinations)
    }

    /// Authorises an untrusted peer's request. A sender in our domain must authenticate, and may then call anywhere.
    /// Any other sender may call only local users.
    fn check_untrusted(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        calls_local_user: bool,
    ) -> Result<(), Rejection> {
        let registrar = self.settings.registrar.as_ref().filter(|registrar| registrar.is_local(cx, &request.from.uri));
        let Some(registrar) = registrar.filter(|_| !(calls_local_user && request.method == Method::Ack)) else {
            cx.counters.add(Counter::Untrusted, (!calls_local_user).into());
            return if calls_local_user { Ok(()) } else { Err(Status::FORBIDDEN.into()) };
        };
        let account = registrar.account(cx, &self.directory, &request.from.uri);
        self.authenticator.verify(cx, registrar, request, account, Challenger::Proxy).map_err(Rejection::Challenge)
    }

    fn contacts_of(&self, account: &Account, request: &Request<'_>) -> Result<Destinations, Rejection> {
        let bindings = self.bindings.of(&account.address);
        let breadth = request
            .message
            .header(Name::MaxBreadth)
            .and_then(text::number)
            .map_or(MAX_BREADTH, |asked: usize| asked.min(MAX_BREADTH));
        if bindings.len() > breadth {
            return Err(Status::MAX_BREADTH_EXCEEDED.into());
        }
        let is_secure = |binding: &Binding| {
            binding.flow.map_or(binding.contact.starts_with(b"sips:"), |flow| flow.transport == Transport::Tls)
        };
        let usable = bindings.iter().filter(|binding| request.uri.scheme != Scheme::Sips || is_secure(binding));
        let destinations: Destinations = usable
            .filter_map(|binding| {
                let destination = match binding.flow {
                    Some(flow) => Destination::by_flow(flow),
                    None => Destination::by_uri(&binding.next_hop()?).ok()?,
                };
                Some(Destination {
                    binding: Some(Box::new(binding.clone())),
                    breadth: (bindings.len() > 1).then(|| breadth / bindings.len()),
                    ..destination
                })
            })
            .collect();
        if destinations.is_empty() { Err(Status::TEMPORARILY_UNAVAILABLE.into()) } else { Ok(destinations) }
    }

    /// The destination for a Route header: a configured route's next hops if one matches its domain, or else the URI
    /// itself.
    fn by_route_header(&self, cx: &Env, request: &Request<'_>, next: &Uri<'_>) -> Result<Destination, Rejection> {
        let route = cx
            .router
            .routes()
            .find(next)
            .filter(|route| next.ip().is_none() && route.domain != "*" && !route.next_hops.is_empty());
        route.map_or_else(|| Destination::by_uri(next), |route| Ok(by_route(cx, request, route)))
    }

    fn by_request_uri(&self, cx: &Env, request: &Request<'_>, uri: &Uri<'_>) -> Result<Destination, Rejection> {
        let (in_dialog, is_own) = (request.to.tag.is_some(), self.is_own(cx, uri));
        let is_foreign_address = !is_own && uri.ip().is_some();
        match cx.router.routes().find(uri) {
            // A request within a dialog goes straight to its remote target's address, whatever route the dialog began
            // by.
            _ if in_dialog && is_foreign_address => Destination::by_uri(uri),
            Some(route) if !route.next_hops.is_empty() => Ok(by_route(cx, request, route)),
            _ if is_own => Err(if in_dialog { Status::DOES_NOT_EXIST } else { Status::NOT_FOUND }.into()),
            None if !in_dialog && !is_foreign_address => Err(Status::NOT_FOUND.into()),
            _ => Destination::by_uri(uri),
        }
    }
}

/// Whether a request's body might assert an MCPTT ID. The media type or a Content-Encoding is enough, since the next
/// server may decode a body that we cannot read.
fn may_assert_mcptt_id(request: &Request<'_>) -> bool {
    if request.message.body().is_empty() {
        return false;
    }
    let message = request.message.as_bytes().to_ascii_lowercase();
    let has = |word: &str| memchr::memmem::find(&message, word.as_bytes()).is_some();
    has("mcptt-calling-user-id") || has("3gpp.mcptt-info") || request.message.has(Name::ContentEncoding)
}

/// The seed for choosing among equal hops. It comes from the Call-ID, so that all of a call's requests reach one hop
/// even from a peer that ignores Record-Route.
pub fn seed(cx: &Env, request: &Request<'_>) -> u64 {
    cx.secret.hash(&[request.call_id])
}

fn by_route(cx: &Env, request: &Request<'_>, route: &Route) -> Destination {
    let mut hops = cx.router.by_route(cx, route, || seed(cx, request));
    if request.uri.scheme == Scheme::Sips {
        hops.retain(|hop| hop.flow.transport == Transport::Tls);
    } else if hops.is_empty()
        && let Some(locator) = cx.router.unresolved_hop(route)
    {
        return Destination {
            failover_timeout: route.failover_after,
            ..Destination::new(Hops::Named(locator.clone()))
        };
    }
    Destination { failover_timeout: route.failover_after, ..Destination::new(Hops::Known(hops)) }
}

impl Binding {
    /// The first Path value, or else the contact.
    pub fn next_hop(&self) -> Option<Uri<'_>> {
        split_list(&self.path)
            .next()
            .map_or_else(|| Uri::parse(&self.contact), |first| Some(Address::parse(first)?.uri))
    }
}
