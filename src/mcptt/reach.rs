//! How another MCPTT function is reached: by a route, or within this server.

use std::time::Duration;

use smallvec::smallvec;

use super::Settings;
use crate::directory::{Directory, Id, Member, Route};
use crate::role::Env;
use crate::routing::Targets;
use crate::sip::agent::Invitation;
use crate::sip::{Flow, Token};

pub struct Reach {
    pub uri: Id,
    /// Never empty.
    pub hops: Targets,
    pub patience: Duration,
}

impl Reach {
    pub fn internal(uri: Id) -> Reach {
        Reach { uri, hops: smallvec![Flow::internal().into()], patience: Duration::ZERO }
    }

    fn by(cx: &Env, route: &Route, uri: &Id, seed: u64) -> Option<Reach> {
        let hops = cx.router.by_route(cx, route, || seed);
        (!hops.is_empty()).then(|| Reach { uri: uri.clone(), hops, patience: route.failover_after })
    }

    /// A user's terminating participating function.
    pub fn user(cx: &mut Env, settings: &Settings, user: &Id) -> Option<Reach> {
        let seed = cx.random.u64();
        match route_for(cx, settings, user) {
            Some(route) => Reach::by(cx, route, route.psi.as_ref().unwrap_or(user), seed),
            None => Some(Reach::internal(settings.participating_psi.clone())),
        }
    }

    /// The controlling function of a group that has no document here.
    pub fn remote_group(cx: &mut Env, settings: &Settings, group: &Id) -> Option<Reach> {
        let seed = cx.random.u64();
        let route = route_for(cx, settings, group)?;
        Reach::by(cx, route, route.controlling_psi.as_ref().unwrap_or(group), seed)
    }

    /// The function that owns a group: ours if its document is here.
    pub fn group(cx: &mut Env, settings: &Settings, directory: &Directory, group: &Id) -> Option<Reach> {
        match directory.group(group.as_bytes()) {
            Some(_) => Some(Reach::internal(settings.controlling_psi.clone())),
            None => Reach::remote_group(cx, settings, group),
        }
    }

    pub fn member(cx: &mut Env, settings: &Settings, directory: &Directory, member: &Member) -> Option<Reach> {
        if member.is_group() {
            Reach::group(cx, settings, directory, &member.id)
        } else {
            Reach::user(cx, settings, &member.id)
        }
    }

    /// A request to the first hop, from the function at `psi`.
    pub fn invitation<'a>(&'a self, psi: &'a Id, identity: Token) -> Invitation<'a> {
        let uri = self.uri.as_str();
        Invitation {
            target: self.hops[0],
            uri,
            from: psi.as_str(),
            to: uri,
            identity,
            min_session: 0,
            patience: (self.hops.len() > 1).then_some(self.patience),
        }
    }
}

/// A wildcard route does not take our own domain's users and groups away.
pub fn route_for<'a>(cx: &'a Env, settings: &Settings, id: &Id) -> Option<&'a Route> {
    let uri = id.uri()?;
    let is_own_domain = uri.host == settings.domain.as_bytes();
    cx.router
        .routes()
        .find(&uri)
        .filter(|route| !(route.next_hops.is_empty() || (is_own_domain && route.domain.starts_with('*'))))
}
