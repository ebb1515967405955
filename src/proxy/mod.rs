//! The stateful proxy of RFC 3261 section 16, and the registrar of section 10.

mod bindings;
mod destination;
mod digest;
mod forward;
mod record;
mod register;
mod responses;
mod route_set;
mod slot_migration;

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use slotmap::{SlotMap, new_key_type};
use smallvec::SmallVec;

pub use self::bindings::Bindings;
use self::destination::{Destination, Rejection};
pub use self::digest::{Authenticator, Challenge, Challenger};
use self::record::ProxiedCall;
use self::responses::BestResponse;
use self::route_set::RouteSet;
use crate::base::{Counter, Gauges, Slot, Time};
use crate::directory::{Account, Algorithm, Directory, Id, Locator};
use crate::journal::{Binding, Pending};
use crate::role::{self, Env};
use crate::sip::overload::takes_part;
use crate::sip::transaction::{
    ClientKey, ClientTransactions, RequestMatch, ServerKey, ServerTransactions, StoredRequest, TransactionUser,
};
use crate::sip::{Context, Flow, Method, Name, Request, Scheme, Status, Token, Uri, no_more, refuse_malformed};

new_key_type! { struct ContextKey; }

#[derive(Clone, Debug)]
pub struct ProxySettings {
    pub record_route: bool,
    /// How long a forwarded INVITE may ring.
    pub timer_c: Duration,
    /// The most requests being proxied at once on one shard. Requests within dialogs may go up to twice this.
    pub max_requests: usize,
    /// Host names that mean this server, in lower case.
    pub aliases: Vec<String>,
    pub registrar: Option<RegistrarSettings>,
}

impl Default for ProxySettings {
    fn default() -> ProxySettings {
        // Timer C must be over three minutes (16.6 step 11).
        ProxySettings {
            record_route: true,
            timer_c: Duration::from_secs(181),
            max_requests: 200_000,
            aliases: Vec::new(),
            registrar: None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct RegistrarSettings {
    /// The domain of local users, which is also the digest realm.
    pub domain: String,
    /// The digest algorithms, in the order that challenges offer them.
    pub algorithms: Vec<Algorithm>,
    /// This and `max_expires` bound a registration's lifetime, in seconds.
    pub min_expires: u32,
    pub max_expires: u32,
    pub max_contacts: usize,
    pub nonce_lifetime: Duration,
}

impl RegistrarSettings {
    pub fn new(domain: String) -> RegistrarSettings {
        RegistrarSettings {
            domain,

            // Common phones give up on a challenge that offers an algorithm they do not know.
            algorithms: vec![Algorithm::Md5],
            min_expires: 60,
            max_expires: 3600,
            max_contacts: 10,
            nonce_lifetime: Duration::from_secs(300),
        }
    }

    /// The account that a URI names, by our domain or by one of our addresses.
    pub fn account<'d>(&self, cx: &Context, directory: &'d Directory, uri: &Uri<'_>) -> Option<&'d Account> {
        let mut local = *uri;
        (local.scheme, local.host, local.port) = (Scheme::Sip, self.domain.as_bytes(), None);
        self.is_local(cx, uri).then(|| directory.account(&local.address_of_record()))?
    }

    pub fn is_local(&self, cx: &Context, uri: &Uri<'_>) -> bool {
        uri.host.eq_ignore_ascii_case(self.domain.as_bytes()) || cx.listeners.are_named_by(uri)
    }
}

/// A response context (16.7): one request, and the branches that it was forwarded on.
struct ResponseContext {
    server: ServerKey,
    is_invite: bool,
    /// Whether the request had no To tag.
    is_initial: bool,
    /// Whether no more branches may start: the request was cancelled, or has had a 2xx or 6xx.
    closed: bool,
    /// Whether a branch was not sent because its next hops are overloaded.
    is_held_back: bool,
    branches: SmallVec<[Branch; 1]>,
    best: Option<Box<BestResponse>>,
    call: Option<Box<ProxiedCall>>,
}

#[derive(Default)]
struct Branch {
    /// `None` while the branch waits for DNS.
    client: Option<ClientKey>,
    pending: bool,
    /// Whether we failed over from this branch to another address, so that its own failure is ignored.
    superseded: bool,
    /// Kept only while there is another address to try.
    destination: Option<Box<Destination>>,
}

#[derive(Clone, Copy)]
struct BranchId {
    context: ContextKey,
    index: usize,
    upstream: Upstream,
}

/// What is needed to relay a response with no server transaction.
#[derive(Clone, Copy, PartialEq)]
struct Upstream {
    flow: Flow,
    /// Whether the sender takes part in overload control.
    takes_part: bool,
}

impl TransactionUser for BranchId {
    type Retained = Upstream;

    fn retained(&self, _: Flow) -> Upstream {
        self.upstream
    }
}

/// What waits for a name to resolve.
enum WaitingForDns {
    Branch(BranchId),
    Ack(StoredRequest, Destination),
}

pub struct Proxy {
    settings: Arc<ProxySettings>,
    directory: Arc<Directory>,
    servers: ServerTransactions<ContextKey>,
    clients: ClientTransactions<BranchId>,
    contexts: SlotMap<ContextKey, ResponseContext>,
    waiting_for_dns: HashMap<Locator, Vec<WaitingForDns>>,
    pub bindings: Bindings,
    authenticator: Authenticator,
    registering: Pending<Id>,
}

impl Proxy {
    pub fn new(settings: Arc<ProxySettings>, directory: Arc<Directory>) -> Proxy {
        Proxy {
            servers: ServerTransactions::new(role::PROXY),
            clients: ClientTransactions::new(role::PROXY, Some(settings.timer_c)),
            contexts: SlotMap::with_key(),
            waiting_for_dns: HashMap::new(),
            bindings: Bindings::default(),
            authenticator: Authenticator::default(),
            registering: Pending::default(),
            settings,
            directory,
        }
    }

    pub fn reconfigure(&mut self, settings: Arc<ProxySettings>, directory: Arc<Directory>) {
        (self.settings, self.directory) = (settings, directory);
    }

    /// The slot of the local user that a request registers, or is for.
    #[inline]
    pub fn slot_of_user(&self, cx: &Context, request: &Request<'_>) -> Option<Slot> {
        let uri = if request.method == Method::Register { &request.to.uri } else { &request.uri };
        self.account(cx, uri).map(|account| account.user.slot())
    }

    #[inline]
    pub fn account(&self, cx: &Context, uri: &Uri<'_>) -> Option<&Account> {
        self.settings.registrar.as_ref()?.account(cx, &self.directory, uri)
    }

    /// Authenticates a request as from the account that `uri` names. `None` if `uri` is not in the registrar's domain.
    pub fn authenticate(
        &mut self,
        cx: &mut Context,
        request: &Request<'_>,
        uri: &Uri<'_>,
    ) -> Option<Result<(), Challenge>> {
        let registrar = self.settings.registrar.as_ref().filter(|registrar| registrar.is_local(cx, uri))?;
        let account = registrar.account(cx, &self.directory, uri);
        // A notifier never challenges as a proxy (RFC 6665 4.2.1.3).
        let is_recipient = matches!(request.method, Method::Register | Method::Subscribe);
        let challenger = if is_recipient { Challenger::Recipient } else { Challenger::Proxy };
        Some(self.authenticator.verify(cx, registrar, request, account, challenger))
    }

    /// Whether a URI's host is this server.
    fn is_own(&self, cx: &Context, uri: &Uri<'_>) -> bool {
        cx.listeners.are_named_by(uri)
            || self.settings.aliases.iter().any(|alias| uri.host.eq_ignore_ascii_case(alias.as_bytes()))
    }

    /// Handles a request. While `overloaded`, requests outside dialogs are refused.
    pub fn receive_request(&mut self, cx: &mut Env, request: &Request<'_>, overloaded: bool) {
        if let RequestMatch::Absorbed = self.servers.receive(cx, request) {
            return;
        }
        if request.method == Method::Cancel {
            return self.cancel(cx, request);
        }
        // Requests within dialogs have twice the limit, so that established calls can still be ended.
        let (is_new_work, most) = (request.to.tag.is_none(), self.settings.max_requests);
        if (overloaded && is_new_work) || self.contexts.len() >= if is_new_work { most } else { most * 2 } {
            cx.counters.count(Counter::Overloaded);
            ProxiedCall::refused(cx, request, Status::SERVICE_UNAVAILABLE);
            return request.reply_unavailable(cx);
        }
        if let Err(rejection) = self.process(cx, request) {
            self.reject(cx, request, rejection);
        }
    }

    fn process(&mut self, cx: &mut Env, request: &Request<'_>) -> Result<(), Rejection> {
        // Check the URI scheme (16.3 step 2), and remove our own Route values (16.4).
        if request.uri.scheme == Scheme::Other {
            return Err(Status::UNSUPPORTED_URI_SCHEME.into());
        }
        let routes = self.route_set(cx, request)?;
        if routes.next.is_none() && self.is_own(cx, &routes.uri) {
            match request.method {
                Method::Register if self.settings.registrar.is_some() => return self.register(cx, request),
                Method::Options if routes.uri.user.is_empty() => return Err(Status::OK.into()),
                _ => {}
            }
        }
        // Check Max-Forwards, loops and Proxy-Require (16.3 steps 3 to 5).
        if request.max_forwards == Some(0) {
            return Err(Status::TOO_MANY_HOPS.into());
        }
        if forward::has_looped(cx, request) {
            return Err(Status::LOOP_DETECTED.into());
        }
        if let Some(unsupported) =
            request.unsupported(Name::ProxyRequire, &[]).filter(|_| request.method != Method::Ack)
        {
            return Err(Rejection::Unsupported(unsupported));
        }
        // Authorise the sender (16.3 step 6), and determine the targets (16.5).
        let destinations = self.destinations(cx, request, &routes)?;
        cx.counters.count(Counter::Proxied);
        if request.method == Method::Ack {
            destinations.into_iter().for_each(|destination| self.forward_ack(cx, request, &routes, destination));
        } else {
            self.fork(cx, request, &routes, destinations);
        }
        Ok(())
    }

    fn fork(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        routes: &RouteSet<'_>,
        destinations: SmallVec<[Destination; 1]>,
    ) {
        let upstream = Upstream { flow: request.reply_flow(), takes_part: takes_part(&request.via) };
        let is_invite = request.method == Method::Invite;
        if is_invite {
            self.servers.trying(cx, request);
        }
        let context = self.contexts.insert_with_key(|key| ResponseContext {
            server: self.servers.open(cx, request, key),
            is_invite,
            is_initial: request.to.tag.is_none(),
            closed: false,
            is_held_back: false,
            branches: destinations.iter().map(|_| Branch { pending: true, ..Branch::default() }).collect(),
            best: None,
            call: ProxiedCall::of(cx, request),
        });
        for (index, destination) in destinations.into_iter().enumerate() {
            self.start_branch(cx, BranchId { context, index, upstream }, request, routes, destination);
        }
    }

    /// Answers a request that is not forwarded. Only a trusted peer's gets a transaction, so that a flood from an
    /// untrusted peer costs no memory.
    fn reject(&mut self, cx: &mut Env, request: &Request<'_>, rejection: Rejection) {
        match rejection {
            Rejection::Status(status) => ProxiedCall::refused(cx, request, status),
            Rejection::Unsupported(_) => ProxiedCall::refused(cx, request, Status::BAD_EXTENSION),
            Rejection::Malformed(_) | Rejection::Challenge(_) => {}
        }
        match rejection {
            Rejection::Malformed(fault) => refuse_malformed(cx, request.message, request.source.flow, fault),
            Rejection::Challenge(challenge) => request.reply_statelessly(cx, challenge.status, |w| challenge.write(w)),
            Rejection::Unsupported(tags) => {
                request.reply_statelessly(cx, Status::BAD_EXTENSION, |w| w.header("Unsupported", tags))
            }
            Rejection::Status(status) if request.source.trusted && !status.is_success() => {
                self.servers.reply(cx, request, status, no_more)
            }
            Rejection::Status(status) => request.reply_statelessly(cx, status, no_more),
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        Time::earliest([
            self.servers.next_deadline(),
            self.clients.next_deadline(),
            self.bindings.next_deadline(),
            self.authenticator.next_deadline(),
        ])
    }

    pub fn handle_timeout(&mut self, cx: &mut Env) {
        while self.servers.poll_timeout(cx).is_some() {}
        while let Some((branch, failure)) = self.clients.poll_timeout(cx) {
            self.branch_failed(cx, branch, failure);
        }
        self.bindings.expire(cx.now);
        self.authenticator.expire(cx.now);
    }

    pub fn send_held(&mut self, cx: &mut Context, branch: Token) {
        self.clients.send_held(cx, branch);
    }

    pub fn add_gauges(&self, gauges: &mut Gauges) {
        gauges.proxied_requests += self.contexts.len();
        self.servers.add_gauges(gauges);
        self.clients.add_gauges(gauges);
        self.bindings.add_gauges(gauges);
    }
}
