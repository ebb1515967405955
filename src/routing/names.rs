//! A shard's cache of resolved names.

use std::time::Duration;

use crate::base::{Addr, Time};
use crate::directory::{Host, Locator};
use crate::sip::Transport;
use crate::timer::Wheel;

/// The most names that are cached. When it is reached, new names are unreachable until others expire.
const MAX_NAMES: usize = 10_000;
const SHORTEST_TTL: Duration = Duration::from_secs(1);
const LONGEST_TTL: Duration = Duration::from_secs(3600);
/// How long a failed look-up is cached.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResolvedAddress {
    pub transport: Transport,
    pub addr: Addr,
    /// From the SRV record.
    pub priority: u16,
    pub weight: u16,
}

/// The outcome of RFC 3263's procedures for one name.
#[derive(Clone, Debug)]
pub struct Resolution {
    pub locator: Locator,
    /// Empty if the look-up failed.
    pub endpoints: Vec<ResolvedAddress>,
    pub ttl: Duration,
}

#[derive(Default)]
struct NameEntry {
    /// `None` until the first answer.
    endpoints: Option<Vec<ResolvedAddress>>,
    /// Whether a route has this name, so that it is refreshed instead of dropped.
    kept: bool,
}

#[derive(Default)]
pub struct NameCache {
    entries: hashbrown::HashMap<Locator, NameEntry>,
    expiry: Wheel<Locator>,
    lookups: Vec<Locator>,
}

impl NameCache {
    pub fn keep_fresh<'a>(&mut self, locators: impl Iterator<Item = &'a Locator>) {
        self.entries.values_mut().for_each(|entry| entry.kept = false);
        for locator in locators.filter(|locator| matches!(locator.host, Host::Name(_))) {
            self.request(locator).kept = true;
        }
    }

    fn request(&mut self, locator: &Locator) -> &mut NameEntry {
        self.entries.entry(locator.clone()).or_insert_with(|| {
            self.lookups.push(locator.clone());
            NameEntry::default()
        })
    }

    /// Whether a name awaits its first answer. Starts a look-up if the name is new.
    pub fn is_pending(&mut self, locator: &Locator) -> bool {
        (self.entries.len() < MAX_NAMES || self.entries.contains_key(locator))
            && self.request(locator).endpoints.is_none()
    }

    pub fn awaits_first_answer(&self, locator: &Locator) -> bool {
        self.entries.get(locator).is_some_and(|entry| entry.endpoints.is_none())
    }

    pub fn endpoints(&self, locator: &Locator) -> &[ResolvedAddress] {
        self.entries.get(locator).and_then(|entry| entry.endpoints.as_deref()).unwrap_or_default()
    }

    pub fn is_ready(&self) -> bool {
        self.entries.values().all(|entry| !entry.kept || entry.endpoints.is_some())
    }

    pub fn take_lookups(&mut self) -> Vec<Locator> {
        std::mem::take(&mut self.lookups)
    }

    /// Stores a look-up's result. A failed refresh keeps the old addresses, so that calls go on while DNS is down.
    pub fn resolved(&mut self, now: Time, resolution: Resolution) {
        let Some(entry) = self.entries.get_mut(&resolution.locator) else { return };
        let failed = resolution.endpoints.is_empty();
        if !failed || entry.endpoints.is_none() {
            entry.endpoints = Some(resolution.endpoints);
        }
        self.expiry.start(
            now + if failed { RETRY } else { resolution.ttl.clamp(SHORTEST_TTL, LONGEST_TTL) },
            resolution.locator,
        );
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.expiry.next_deadline()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        while let Some(locator) = self.expiry.pop(now) {
            if self.entries.get(&locator).is_some_and(|entry| entry.kept) {
                self.lookups.push(locator);
            } else {
                self.entries.remove(&locator);
            }
        }
    }
}
