//! Tracking which users or groups have a change that is still being stored.

use std::hash::Hash;

use hashbrown::{HashMap, HashSet};

use super::PendingResponse;
use crate::sip::transaction::ServerKey;

/// The keys with a commit in progress. A change is computed from stored state, so a second change to the same key must
/// not start until the first is stored.
pub struct Pending<K> {
    keys: HashSet<K>,
    by_transaction: HashMap<ServerKey, K>,
}

impl<K> Default for Pending<K> {
    fn default() -> Self {
        Pending { keys: HashSet::new(), by_transaction: HashMap::new() }
    }
}

impl<K: Clone + Eq + Hash> Pending<K> {
    pub fn has(&self, key: &K) -> bool {
        self.keys.contains(key)
    }

    pub fn add(&mut self, key: K, transaction: ServerKey) {
        self.keys.insert(key.clone());
        self.by_transaction.insert(transaction, key);
    }

    pub fn settle(&mut self, response: &PendingResponse) {
        if let Some(key) = self.by_transaction.remove(&response.transaction) {
            self.keys.remove(&key);
        }
    }
}
