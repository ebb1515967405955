//! Turning a route or a URI into addresses to try, in order.
//!
//! Each shard keeps its own view of which hops are up and what names resolve to. The runtime takes DNS queries from
//! [`Router::take_lookups`] and returns their results to [`Router::resolved`]. The names in routes are refreshed ahead
//! of use.

mod health;
mod names;

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use self::health::Health;
use self::names::NameCache;
pub use self::names::{Resolution, ResolvedAddress};
use crate::base::{Addr, Time};
use crate::directory::{Host, Locator, Route, Routes};

use crate::sip::{Context, Response, Role, Target, Token, Transport};

/// The most addresses that a request is tried at.
const MAX_TARGETS: usize = 8;

/// The addresses to try, the best first.
pub type Targets = SmallVec<[Target; 2]>;

pub enum Located {
    /// Empty if there is no usable address.
    At(Targets),
    /// A look-up is under way. Ask again after [`Router::resolved`].
    Pending,
}

pub struct Router {
    routes: Arc<Routes>,
    names: NameCache,
    health: Health,
}

/// An address, with the keys that [`order`] sorts it by.
struct Candidate {
    target: Target,
    down: bool,
    priority: (u16, u16),
    weight: u32,
}

impl Router {
    /// Health checks go out under `role`, and their responses must come back through [`Router::receive_response`].
    pub fn new(cx: &Context, routes: Arc<Routes>, role: Role, shard: usize) -> Router {
        let mut router =
            Router { routes: Arc::default(), names: NameCache::default(), health: Health::new(role, shard) };
        router.reconfigure(cx, routes);
        router
    }

    pub fn reconfigure(&mut self, cx: &Context, routes: Arc<Routes>) {
        self.names.keep_fresh(routes.all().iter().flat_map(|route| &route.next_hops).map(|hop| &hop.locator));
        self.health.reconfigure(cx, &routes);
        self.routes = routes;
    }

    pub fn routes(&self) -> &Arc<Routes> {
        &self.routes
    }

    /// A route's addresses, in the order to try them. The same `seed` gives the same order until a hop's health
    /// changes.
    pub fn by_route(&self, cx: &Context, route: &Route, seed: impl FnOnce() -> u64) -> Targets {
        let mut candidates = SmallVec::new();
        for hop in &route.next_hops {
            self.add_candidates(cx, &hop.locator, hop.priority, hop.weight, &mut candidates);
        }
        order(candidates, seed)
    }

    /// The most preferred of a route's hops that await their first DNS answer, as just after a start or a reload.
    pub fn unresolved_hop<'r>(&self, route: &'r Route) -> Option<&'r Locator> {
        let waiting = route.next_hops.iter().filter(|hop| self.names.awaits_first_answer(&hop.locator));
        waiting.min_by_key(|hop| hop.priority).map(|hop| &hop.locator)
    }

    /// The addresses of a host, by RFC 3263. A name that is not cached starts a look-up.
    pub fn locate(&mut self, cx: &Context, locator: &Locator, seed: u64) -> Located {
        if matches!(locator.host, Host::Name(_)) && self.names.is_pending(locator) {
            return Located::Pending;
        }
        let mut candidates = SmallVec::new();
        self.add_candidates(cx, locator, 0, 1, &mut candidates);
        Located::At(order(candidates, || seed))
    }

    fn add_candidates(
        &self,
        cx: &Context,
        locator: &Locator,
        priority: u16,
        weight: u16,
        candidates: &mut SmallVec<[Candidate; 4]>,
    ) {
        for_each_endpoint(&self.names, locator, |endpoint| {
            if let Some(mut flow) = cx.listeners.flow(endpoint.transport, endpoint.addr) {
                flow.listener = cx.listeners.own(flow.listener);
                candidates.push(Candidate {
                    target: Target {
                        flow,
                        tcp_if_large: locator.transport.is_none() && endpoint.transport == Transport::Udp,
                    },
                    down: self.health.is_down(flow),
                    priority: (priority, endpoint.priority),
                    weight: u32::from(weight) * u32::from(endpoint.weight.max(1)),
                });
            }
        });
    }

    /// The names that need resolving.
    pub fn take_lookups(&mut self) -> Vec<Locator> {
        self.names.take_lookups()
    }

    pub fn resolved(&mut self, cx: &Context, resolution: Resolution) {
        self.names.resolved(cx.now, resolution);
    }

    /// Whether every name in the routes has had its first look-up.
    pub fn is_ready(&self) -> bool {
        self.names.is_ready()
    }

    /// Handles the response to a health check.
    pub fn receive_response(&mut self, cx: &mut Context, branch: Token, response: &Response<'_>) {
        self.health.receive_response(cx, branch, response);
    }

    pub fn send_held(&mut self, cx: &mut Context, branch: Token) {
        self.health.send_held(cx, branch);
    }

    pub fn undeliverable(&mut self, cx: &mut Context, branch: Token) {
        self.health.undeliverable(cx, branch);
    }

    pub fn next_deadline(&self) -> Option<Time> {
        Time::earliest([self.names.next_deadline(), self.health.next_deadline()])
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) {
        self.names.handle_timeout(cx.now);
        while let Some(route) = self.health.poll_due_route(cx, &self.routes) {
            for hop in &route.next_hops {
                for_each_endpoint(&self.names, &hop.locator, |endpoint| self.health.probe(cx, route, endpoint));
            }
        }
    }
}

fn for_each_endpoint(names: &NameCache, locator: &Locator, mut visit: impl FnMut(&ResolvedAddress)) {
    match locator.host {
        Host::Ip(ip) => {
            let transport = locator.transport.unwrap_or(Transport::Udp);
            visit(&ResolvedAddress {
                transport,
                addr: Addr::new(ip, locator.port.unwrap_or(transport.default_port())),
                priority: 0,
                weight: 1,
            });
        }
        Host::Name(_) => names.endpoints(locator).iter().for_each(visit),
    }
}

/// Orders addresses: those that are up first, then by priority, then by a weighted random draw (RFC 2782).
fn order(mut candidates: SmallVec<[Candidate; 4]>, seed: impl FnOnce() -> u64) -> Targets {
    if let [only] = &candidates[..] {
        return smallvec![only.target];
    }
    let mut seed = seed();
    candidates.sort_by_key(|candidate| (candidate.down, candidate.priority));
    let mut targets = Targets::new();
    while let Some(best) = candidates.first().filter(|_| targets.len() < MAX_TARGETS) {
        let peers = candidates.iter().take_while(|other| (other.down, other.priority) == (best.down, best.priority));
        let total: u64 = peers.map(|candidate| u64::from(candidate.weight)).sum();
        let mut draw = seed % total.max(1);
        seed = seed.rotate_left(17).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let chosen = candidates.iter().position(|candidate| {
            let hit = total == 0 || draw < candidate.weight.into();
            draw = draw.saturating_sub(candidate.weight.into());
            hit
        });
        targets.push(candidates.remove(chosen.unwrap_or(0)).target);
    }
    targets
}
