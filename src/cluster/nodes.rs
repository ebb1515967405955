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

/// A node's record in etcd, as JSON, so its field names are part of the format. It stays after the node has gone, since
/// flows and URIs still name the node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub number: u8,
    pub version: String,
    /// The node's SIP listeners, as in `udp:192.0.2.1:5060`.
    pub sip: Vec<String>,
    /// Every address that the node may put in Via, Contact and Record-Route.
    pub addresses: Vec<SocketAddr>,
    pub tenure: Option<Tenure>,
}

/// One period of a node's membership, from joining until it leaves or is evicted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenure {
    /// Tells this period from others under the same name. It is random at start, and changes after an eviction.
    pub incarnation: u64,
    pub link: SocketAddr,
    /// The SHA-256 of the certificate that the node shows on links.
    pub fingerprint: String,
    pub lease_seconds: u64,
    /// The nodes that may evict this one. Without a lease, it may act only while all of them promise not to.
    pub guarantors: BTreeSet<String>,
    pub is_leaving: bool,
    pub slots: SlotSet,
}

#[derive(Clone, Default)]
pub struct NodeTable {
    /// Each node's record by name, with the revision of its last change.
    pub records: BTreeMap<String, (NodeRecord, Revision)>,
    /// The names of the nodes that hold a lease.
    pub leased: BTreeSet<String>,
}

impl NodeTable {
    pub fn tenure(&self, name: &str) -> Option<&Tenure> {
        self.records.get(name)?.0.tenure.as_ref()
    }

    pub fn members(&self) -> impl Iterator<Item = (&String, &NodeRecord, &Tenure)> {
        self.records.iter().filter_map(|(name, (record, _))| Some((name, record, record.tenure.as_ref()?)))
    }

    /// The members that may be given slots: those that hold a lease and are not leaving.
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

    /// The node number for `name`. A known name keeps its number. A new one gets a free number, or else that of the
    /// node that has been gone longest, whose name is returned too.
    pub fn number_for(&self, name: &str) -> Option<(u8, Option<&String>)> {
        let is_free = |&number: &u8| self.records.values().all(|(record, _)| record.number != number);
        let unused = self.records.get(name).map(|(record, _)| record.number).or((1..=Flow::MAX_NODE).find(is_free));
        let gone = self.records.iter().filter(|(_, (record, _))| record.tenure.is_none());
        let oldest =
            gone.min_by_key(|(_, (_, revision))| *revision).map(|(name, (record, _))| (record.number, Some(name)));
        unused.map(|number| (number, None)).or(oldest)
    }
}

/// The slots that each eligible node should have. By rendezvous hashing, each slot goes to the node that scores highest
/// for it, so a node that comes or goes moves only its own share. All releases must compute the same result.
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
