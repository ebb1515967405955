//! Partner MCPTT systems: which identities each may assert, and what it may learn of our groups.

use std::net::IpAddr;

use super::{Group, Host, Id, Route, Routes};

/// Whose server a route leads to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Trust {
    /// A server of this MCPTT system. It may assert any user.
    #[default]
    Own,
    /// A server of another system. It may assert only its own users, and is not given our member lists.
    Partner,
    /// A partner that is given the member list of a group that it calls.
    TrustedPartner,
}

impl Route {
    pub fn is_partner(&self) -> bool {
        self.trust != Trust::Own
    }

    pub fn comes_from(&self, source: IpAddr) -> bool {
        self.sources.iter().any(|network| network.contains(&source))
    }
}

impl Routes {
    fn systems(&self) -> impl Iterator<Item = &Route> {
        self.systems.iter().map(|&index| &self.all()[index])
    }

    pub(super) fn home_of(&self, id: &[u8]) -> Option<&Route> {
        self.find(&crate::sip::Uri::parse(id)?)
    }

    pub fn has_systems(&self) -> bool {
        !self.systems.is_empty()
    }

    pub fn is_partner(&self, source: IpAddr) -> bool {
        self.systems().any(|route| route.is_partner() && route.comes_from(source))
    }

    /// Whether an address belongs to another MCPTT server. A radio gateway does not count.
    pub fn has_server_at(&self, source: IpAddr) -> bool {
        let is_hop = |route: &Route| route.next_hops.iter().any(|hop| hop.locator.host == Host::Ip(source));
        self.systems().any(|route| route.talkgroups.is_empty() && (route.comes_from(source) || is_hop(route)))
    }

    /// Whether a trusted peer at `source` may assert this user. A partner may assert only its own.
    pub fn may_assert(&self, source: IpAddr, user: &[u8]) -> bool {
        !self.is_partner(source) || self.home_of(user).is_some_and(|home| home.is_partner() && home.comes_from(source))
    }

    /// Whether the server that owns `group` may assert `user`. A partner may assert only its own.
    pub fn speaks_for(&self, group: &Id, user: &Id) -> bool {
        let partner_of = |id: &Id| self.home_of(id.as_bytes()).filter(|route| route.is_partner());
        partner_of(group).is_none_or(|owner| partner_of(user).is_some_and(|home| home.sources == owner.sources))
    }

    /// Whether the server at a route may make a group of ours part of a temporary group.
    pub fn may_regroup(&self, route: &Route, group: &Group, temporary: &Id) -> bool {
        let is_its_own = || self.home_of(temporary.as_bytes()).is_some_and(|home| home.sources == route.sources);
        !route.is_partner()
            || route.shared_groups.contains(&group.id)
            || (group.regrouped.as_ref() == Some(temporary) && is_its_own())
    }

    /// The route whose controlling function has this `psi`, if a trusted peer at `source` may assert it.
    pub fn function_at(&self, source: IpAddr, psi: &[u8]) -> Option<&Route> {
        let mut named =
            self.systems().filter(|route| route.controlling_psi.as_ref().is_some_and(|own| own.as_bytes() == psi));
        named.find(|route| if route.is_partner() { route.comes_from(source) } else { !self.is_partner(source) })
    }
}
