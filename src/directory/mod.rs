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
mod table;
mod talkgroup;
mod temporary;
mod urgency;

use std::sync::Arc;

pub use account::{Account, Algorithm, HexDigest};
pub use checkpoint::SavedMember;
pub use document::Parsed;
pub use group::{Group, Member, MemberIndex, OnExpiry, Party};
pub use id::Id;
pub use partners::Trust;
pub use profile::Profile;
pub use rights::{Right, Rights};
pub use routes::{Host, Locator, NextHop, Route, Routes};
use table::SharedTable;
pub use talkgroup::{Keying, Talkgroup};
pub use temporary::NestingError;
pub use urgency::Urgency;

/// A copy shares its tables with the original, so making one and changing a few entries is cheap at any size.
#[derive(Clone, Debug, Default)]
pub struct Directory {
    groups: SharedTable<Arc<Group>>,
    /// For each group ID, the temporary groups that name it as a constituent.
    containers: SharedTable<Vec<Id>>,
    profiles: SharedTable<Profile>,
    accounts: SharedTable<Account>,
    /// For each MCPTT ID, the addresses-of-record other than itself that sign on as it.
    other_addresses: SharedTable<Vec<Id>>,
}

fn add_to_list(lists: &mut SharedTable<Vec<Id>>, key: &Id, item: &Id) {
    let mut list = lists.remove(key.as_bytes()).unwrap_or_default();
    list.push(item.clone());
    lists.insert(key.clone(), list);
}

fn remove_from_list(lists: &mut SharedTable<Vec<Id>>, key: &Id, item: &Id) {
    let mut list = lists.remove(key.as_bytes()).unwrap_or_default();
    list.retain(|listed| listed != item);
    if !list.is_empty() {
        lists.insert(key.clone(), list);
    }
}

impl Directory {
    /// Adds a group, and returns the one with the same ID that it replaces.
    pub fn insert_group(&mut self, group: Arc<Group>) -> Option<Arc<Group>> {
        let old = self.remove_group(&group.id);
        group.constituents.iter().for_each(|constituent| add_to_list(&mut self.containers, constituent, &group.id));
        self.groups.insert(group.id.clone(), group);
        old
    }

    pub fn remove_group(&mut self, id: &Id) -> Option<Arc<Group>> {
        let old = self.groups.remove(id.as_bytes())?;
        old.constituents.iter().for_each(|constituent| remove_from_list(&mut self.containers, constituent, id));
        Some(old)
    }

    pub fn insert_profile(&mut self, profile: Profile) -> Option<Profile> {
        self.profiles.insert(profile.user.clone(), profile)
    }

    pub fn remove_profile(&mut self, user: &Id) -> Option<Profile> {
        self.profiles.remove(user.as_bytes())
    }

    pub fn insert_account(&mut self, account: Account) -> Option<Account> {
        let (address, user) = (account.address.clone(), account.user.clone());
        let old = self.accounts.insert(address.clone(), account);
        if let Some(old) = &old {
            remove_from_list(&mut self.other_addresses, &old.user, &address);
        }
        if user != address {
            add_to_list(&mut self.other_addresses, &user, &address);
        }
        old
    }

    /// The groups that were added, replaced or removed since `old`, at a cost that grows only with their number.
    /// `None` if the two come from different readings of the configuration, so that any group may differ.
    pub fn groups_changed_since(&self, old: &Directory) -> Option<Vec<Id>> {
        self.groups.changed_since(&old.groups, Arc::ptr_eq)
    }

    pub fn account(&self, address: &[u8]) -> Option<&Account> {
        self.accounts.get(address)
    }

    /// The addresses-of-record of the accounts that sign on as a user.
    pub fn addresses_of(&self, user: &Id) -> impl Iterator<Item = &Id> {
        let own = self.account(user.as_bytes()).filter(|account| account.user == *user).map(|account| &account.address);
        own.into_iter().chain(self.other_addresses.get(user.as_bytes()).into_iter().flatten())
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
