//! The subjects that have a change on its way to the disk.

use std::hash::Hash;

use hashbrown::{HashMap, HashSet};

use super::PendingResponse;
use crate::sip::transaction::ServerKey;

/// A change is worked out from what is stored, so a second to one subject must not start before the first is.
pub struct Pending<K> {
    subjects: HashSet<K>,
    by_transaction: HashMap<ServerKey, K>,
}

impl<K> Default for Pending<K> {
    fn default() -> Self {
        Pending { subjects: HashSet::new(), by_transaction: HashMap::new() }
    }
}

impl<K: Clone + Eq + Hash> Pending<K> {
    pub fn has(&self, subject: &K) -> bool {
        self.subjects.contains(subject)
    }

    pub fn add(&mut self, subject: K, transaction: ServerKey) {
        self.subjects.insert(subject.clone());
        self.by_transaction.insert(transaction, subject);
    }

    pub fn settle(&mut self, response: &PendingResponse) {
        if let Some(subject) = self.by_transaction.remove(&response.transaction) {
            self.subjects.remove(&subject);
        }
    }
}
