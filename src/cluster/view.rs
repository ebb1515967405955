//! The cluster as one node sees it, for the console and the API.

use serde::{Deserialize, Serialize};

use super::{ClusterShared, lock};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClusterView {
    /// The name of the node that gave this view.
    pub node: String,
    pub etcd_reachable: bool,
    /// False while the node is fenced: it may have been evicted, so its shards are paused.
    pub acting: bool,
    pub vacant_slots: usize,
    pub members: Vec<NodeView>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeView {
    pub name: String,
    pub state: NodeState,
    pub slots: usize,
    /// The address of the node's link listener. Empty for a node that is down.
    pub link: String,
    /// Whether the node that gave this view can reach this one.
    pub linked: bool,
    pub sip: Vec<String>,
    pub version: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Up,
    /// It is handing its slots over.
    Leaving,
    /// Its lease has lapsed, and it still has its slots.
    Silent,
    /// It has left or been evicted.
    Down,
}

impl ClusterView {
    pub(super) fn of(shared: &ClusterShared) -> ClusterView {
        let (nodes, own_name) = (lock(&shared.nodes).clone(), &shared.settings.node);
        let members = nodes.records.iter().map(|(name, (record, _))| NodeView {
            name: name.clone(),
            state: match &record.tenure {
                None => NodeState::Down,
                Some(_) if !nodes.leased.contains(name) => NodeState::Silent,
                Some(tenure) if tenure.is_leaving => NodeState::Leaving,
                Some(_) => NodeState::Up,
            },
            slots: record.tenure.as_ref().map_or(0, |tenure| tenure.slots.len()),
            link: record.tenure.as_ref().map(|tenure| tenure.link.to_string()).unwrap_or_default(),
            linked: name == own_name || shared.links.is_linked(name),
            sip: record.sip.clone(),
            version: record.version.clone(),
        });
        ClusterView {
            node: own_name.clone(),
            etcd_reachable: shared.fencing.has_lease(),
            acting: shared.fencing.fence.allows(shared.fencing.clock.now()),
            vacant_slots: nodes.vacant().len(),
            members: members.collect(),
        }
    }
}
