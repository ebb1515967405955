//! How another MCPTT function is reached: by a route, or within this server.

use std::time::Duration;

use smallvec::smallvec;

use super::McpttSettings;
use crate::directory::{Directory, Id, Member, Route};
use crate::role::Env;
use crate::routing::Targets;
use crate::sip::agent::Addressing;
use crate::sip::{Flow, Token};

pub struct PeerRoute {
    pub uri: Id,
    /// The next hops, in the order to try them. Never empty.
    pub hops: Targets,
    pub failover_timeout: Duration,
}

impl PeerRoute {
    pub fn internal(uri: Id) -> PeerRoute {
        PeerRoute { uri, hops: smallvec![Flow::internal().into()], failover_timeout: Duration::ZERO }
    }

    fn by(cx: &Env, route: &Route, uri: &Id, seed: u64) -> Option<PeerRoute> {
        let hops = cx.router.by_route(cx, route, || seed);
        (!hops.is_empty()).then(|| PeerRoute { uri: uri.clone(), hops, failover_timeout: route.failover_after })
    }

    /// The route to a user's terminating participating function.
    pub fn user(cx: &mut Env, settings: &McpttSettings, user: &Id) -> Option<PeerRoute> {
        let seed = cx.random.u64();
        match route_for(cx, settings, user) {
            Some(route) => PeerRoute::by(cx, route, route.psi.as_ref().unwrap_or(user), seed),
            None => Some(PeerRoute::internal(settings.participating_psi.clone())),
        }
    }

    /// The route to the controlling function of a group that has no document here.
    pub fn remote_group(cx: &mut Env, settings: &McpttSettings, group: &Id) -> Option<PeerRoute> {
        let seed = cx.random.u64();
        let route = route_for(cx, settings, group)?;
        PeerRoute::by(cx, route, route.controlling_psi.as_ref().unwrap_or(group), seed)
    }

    /// The route to a group's controlling function, which is our own if the group's document is here.
    pub fn group(cx: &mut Env, settings: &McpttSettings, directory: &Directory, group: &Id) -> Option<PeerRoute> {
        match directory.group(group.as_bytes()) {
            Some(_) => Some(PeerRoute::internal(settings.controlling_psi.clone())),
            None => PeerRoute::remote_group(cx, settings, group),
        }
    }

    pub fn member(cx: &mut Env, settings: &McpttSettings, directory: &Directory, member: &Member) -> Option<PeerRoute> {
        if member.is_group() {
            PeerRoute::group(cx, settings, directory, &member.id)
        } else {
            PeerRoute::user(cx, settings, &member.id)
        }
    }

    /// Addresses a request from our function at `psi` to the first hop.
    pub fn addressing<'a>(&'a self, psi: &'a Id, identity: Token) -> Addressing<'a> {
        let uri = self.uri.as_str();
        Addressing {
            target: self.hops[0],
            uri,
            from: psi.as_str(),
            to: uri,
            identity,
            min_session: 0,
            failover_timeout: (self.hops.len() > 1).then_some(self.failover_timeout),
            may_be_held_back: false,
        }
    }
}

/// The route to the server that is home to a user or group. A wildcard route never matches an ID in our own domain.
pub fn route_for<'a>(cx: &'a Env, settings: &McpttSettings, id: &Id) -> Option<&'a Route> {
    let uri = id.uri()?;
    let is_own_domain = uri.host == settings.domain.as_bytes();
    cx.router
        .routes()
        .find(&uri)
        .filter(|route| !(route.next_hops.is_empty() || (is_own_domain && route.domain.starts_with('*'))))
}
