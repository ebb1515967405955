//! Who is in the cluster, which slots each has, and which each should have. No I/O and no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hasher;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::etcd::Revision;
use crate::base::Slot;
use crate::engine::SlotSet;
use crate::sip::Flow;

/// What etcd holds of a node, as JSON. It stays when the node goes, since flows and URIs still name it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub number: u8,
    pub version: String,
    /// Its listeners, as in `udp:192.0.2.1:5060`.
    pub sip: Vec<String>,
    /// All that its Via, Contact and Record-Route may name.
    pub addresses: Vec<SocketAddr>,
    pub tenure: Option<Tenure>,
}

/// One stay in the cluster, from joining until leaving or eviction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenure {
    pub incarnation: u64,
    pub link: SocketAddr,
    /// Of the certificate that it shows on links.
    pub fingerprint: String,
    pub lease_seconds: u64,
    /// The nodes that may evict it, and whose promises it therefore needs when it has no lease.
    pub guarantors: BTreeSet<String>,
    pub is_leaving: bool,
    pub slots: SlotSet,
}

#[derive(Clone, Default)]
pub struct NodeTable {
    /// By name, each with the revision of its last change.
    pub records: BTreeMap<String, (NodeRecord, Revision)>,
    /// The names that have a lease.
    pub leased: BTreeSet<String>,
}

impl NodeTable {
    pub fn tenure(&self, name: &str) -> Option<&Tenure> {
        self.records.get(name)?.0.tenure.as_ref()
    }

    pub fn members(&self) -> impl Iterator<Item = (&String, &NodeRecord, &Tenure)> {
        self.records.iter().filter_map(|(name, (record, _))| Some((name, record, record.tenure.as_ref()?)))
    }

    /// The members that slots may go to.
    pub fn eligible(&self) -> Vec<&String> {
        let members = self.members().filter(|(name, _, tenure)| self.leased.contains(*name) && !tenure.is_leaving);
        members.map(|(name, ..)| name).collect()
    }

    /// For each slot, the number of its owner, or 0.
    pub fn owners(&self) -> Vec<u8> {
        let mut owners = vec![0; Slot::COUNT];
        for (_, record, tenure) in self.members() {
            tenure.slots.iter().for_each(|slot| owners[slot.index()] = record.number);
        }
        owners
    }

    pub fn vacant(&self) -> SlotSet {
        self.members().fold(SlotSet::all(), |vacant, (.., tenure)| vacant.without(&tenure.slots))
    }

    /// A name keeps its number. A new one gets a free number, or else that of the node that has been gone longest.
    pub fn number_for(&self, name: &str) -> Option<(u8, Option<&String>)> {
        let is_free = |&number: &u8| self.records.values().all(|(record, _)| record.number != number);
        let unused = self.records.get(name).map(|(record, _)| record.number).or((1..=Flow::MAX_NODE).find(is_free));
        let gone = self.records.iter().filter(|(_, (record, _))| record.tenure.is_none());
        let oldest =
            gone.min_by_key(|(_, (_, revision))| *revision).map(|(name, (record, _))| (record.number, Some(name)));
        unused.map(|number| (number, None)).or(oldest)
    }
}

/// Rendezvous hashing: each slot goes to the taker that scores highest for it, so a node that comes or goes
/// moves only its own share. Nodes of different releases must agree on it.
pub fn shares(eligible: &[&String]) -> BTreeMap<String, SlotSet> {
    let mut shares: BTreeMap<String, SlotSet> =
        eligible.iter().map(|&name| (name.clone(), SlotSet::default())).collect();
    for slot in Slot::all() {
        let score = |name: &str| {
            let mut hasher = SipHasher13::new_with_keys(slot.index() as u64, 0);
            hasher.write(name.as_bytes());
            hasher.finish()
        };
        shares.iter_mut().max_by_key(|(name, _)| score(name)).into_iter().for_each(|(_, share)| share.insert(slot));
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_joins_takes_an_even_share_and_nothing_else_moves() {
        let names = ["a", "b", "c", "d"].map(String::from);
        let names: Vec<_> = names.iter().collect();
        let (three, four) = (shares(&names[..3]), shares(&names));
        assert_eq!(four.values().map(SlotSet::len).sum::<usize>(), Slot::COUNT);
        assert!(four.values().all(|share| share.len().abs_diff(Slot::COUNT / 4) < Slot::COUNT / 40));
        for (name, before) in &three {
            assert!(four[name].without(before).is_empty());
            assert!(before.without(&four[name]).without(&four["d"]).is_empty());
        }
    }
}
