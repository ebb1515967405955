//! The participating function's state for each user.

use smallvec::SmallVec;

use super::bridge::Bridge;
use super::{BridgeKey, Participating, PendingKey};
use crate::base::Time;
use crate::directory::Id;
use crate::timer::TimerId;

#[derive(Default)]
pub struct User {
    /// The public user identities that have signed on as this user.
    pub identities: Vec<Id>,
    pub affiliations: Vec<Affiliated>,
    pub expiry: Option<TimerId>,
    pub subscriptions: Vec<PendingKey>,
    pub calls: SmallVec<[BridgeKey; 2]>,
}

pub struct Affiliated {
    pub group: Id,
    pub client: Box<str>,
    pub expires: Time,
}

impl Participating {
    /// Makes room for so many users who are signed on.
    pub fn reserve(&mut self, users: usize) {
        self.users.reserve(users);
        self.sign_ons.reserve(users);
    }

    pub(super) fn user(&mut self, id: &Id) -> &mut User {
        self.users.entry(id.clone()).or_default()
    }

    pub(super) fn forget_if_idle(&mut self, id: &Id) {
        let is_idle = |user: &User| {
            user.identities.is_empty()
                && user.affiliations.is_empty()
                && user.subscriptions.is_empty()
                && user.calls.is_empty()
        };
        if self.users.get(id).is_some_and(is_idle) {
            self.users.remove(id);
        }
    }

    pub(super) fn calls_of(&self, id: &Id) -> impl Iterator<Item = &Bridge> {
        self.users.get(id).into_iter().flat_map(|user| &user.calls).map(|&key| &self.bridges[key])
    }

    pub(super) fn affiliations_of(&self, id: &Id) -> &[Affiliated] {
        self.users.get(id).map_or(&[], |user| &user.affiliations)
    }

    /// The groups that the user's profile affiliates them to implicitly.
    pub(super) fn implicit_affiliations_of(&self, id: &Id) -> &[Id] {
        self.directory.profile(id.as_bytes()).map_or(&[], |profile| &profile.implicit_affiliations)
    }
}
