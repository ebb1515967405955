//! Groups, user profiles, accounts and routes, as immutable snapshots.

mod account;
mod checkpoint;
mod document;
mod group;
mod group_document;
mod id;
mod partners;
mod profile;
mod rights;
mod routes;
mod talkgroup;
mod temporary;
mod urgency;

use std::sync::Arc;

pub use account::{Account, Algorithm};
pub use checkpoint::SavedMember;
pub use document::Parsed;
pub use group::{Group, Member, MemberIndex, OnExpiry, Party};
pub use id::Id;
pub use partners::Trust;
pub use profile::Profile;
pub use rights::{Right, Rights};
pub use routes::{Host, Locator, NextHop, Route, Routes};
pub use talkgroup::{Keying, Talkgroup};
pub use temporary::NestingError;
pub use urgency::Urgency;

#[derive(Clone, Debug, Default)]
pub struct Directory {
    groups: hashbrown::HashMap<Id, Arc<Group>>,
    /// In an `Arc`, so that a new snapshot in which only groups change need not copy them.
    profiles: Arc<hashbrown::HashMap<Id, Profile>>,
    accounts: Arc<hashbrown::HashMap<Id, Account>>,
    /// For each MCPTT ID, the addresses-of-record other than itself that sign on as it.
    other_addresses: Arc<hashbrown::HashMap<Id, Vec<Id>>>,
}

impl Directory {
    /// Adds a group, and returns the one with the same ID that it replaces.
    pub fn insert_group(&mut self, group: Arc<Group>) -> Option<Arc<Group>> {
        self.groups.insert(group.id.clone(), group)
    }

    pub fn insert_profile(&mut self, profile: Profile) -> Option<Profile> {
        Arc::make_mut(&mut self.profiles).insert(profile.user.clone(), profile)
    }

    pub fn insert_account(&mut self, account: Account) -> Option<Account> {
        if account.user != account.address {
            Arc::make_mut(&mut self.other_addresses)
                .entry(account.user.clone())
                .or_default()
                .push(account.address.clone());
        }
        Arc::make_mut(&mut self.accounts).insert(account.address.clone(), account)
    }

    pub fn account(&self, address: &[u8]) -> Option<&Account> {
        self.accounts.get(address)
    }

    /// The addresses-of-record of the accounts that sign on as a user.
    pub fn addresses_of(&self, user: &Id) -> impl Iterator<Item = &Id> {
        let own = self.accounts.get(user).filter(|account| account.user == *user).map(|account| &account.address);
        own.into_iter().chain(self.other_addresses.get(user).into_iter().flatten())
    }

    pub fn accounts(&self) -> impl ExactSizeIterator<Item = &Account> {
        self.accounts.values()
    }

    /// Finds a group. Like every look-up here, it takes an ID in canonical form.
    pub fn group(&self, id: &[u8]) -> Option<&Arc<Group>> {
        self.groups.get(id)
    }

    pub fn profile(&self, user: &[u8]) -> Option<&Profile> {
        self.profiles.get(user)
    }

    /// Whether a user is enabled. A user with no profile is enabled by default.
    pub fn is_enabled(&self, user: &[u8]) -> bool {
        self.profile(user).is_none_or(|profile| profile.enabled)
    }

    pub fn groups(&self) -> impl ExactSizeIterator<Item = &Arc<Group>> {
        self.groups.values()
    }

    pub fn profiles(&self) -> impl ExactSizeIterator<Item = &Profile> {
        self.profiles.values()
    }
}
