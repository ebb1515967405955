//! Joining, leaving, and evicting others.

use std::collections::BTreeSet;
use std::io;
use std::net::TcpStream;
use std::time::Duration;

use tracing::{error, info, warn};

use super::Coordinator;
use crate::cluster::etcd::{Compare, TxnOp};
use crate::cluster::keyspace::{LEASES, NODES};
use crate::cluster::nodes::{NodeRecord, Tenure};
use crate::engine::SlotSet;
use crate::runtime::Shard;
use crate::sip::Flow;

const PROBE_TIMEOUT: Duration = Duration::from_millis(200);

impl Coordinator {
    pub(super) fn others(&self) -> BTreeSet<String> {
        self.mirror.nodes.members().map(|(name, ..)| name).filter(|name| *name != self.name()).cloned().collect()
    }

    /// Why this node is not a member yet.
    pub(super) fn obstacle(&self) -> String {
        match (self.mirror.nodes.tenure(self.name()), self.mirror.nodes.number_for(self.name())) {
            _ if self.tenure().is_some() => "etcd grants no lease".into(),
            (Some(other), _) => format!("another node, at {}, is running as \"{}\"", other.link, self.name()),
            (_, None) => format!("it has {} nodes already", Flow::MAX_NODE),
            _ => "etcd's watch does not show the join".into(),
        }
    }

    pub(super) fn join(&mut self) -> io::Result<()> {
        let (keys, nodes) = (&self.shared.keys, &self.mirror.nodes);
        let is_free = nodes.tenure(self.name()).is_none() && !self.own.1.is_leaving;
        let Some((number, displaced)) = nodes.number_for(self.name()).filter(|_| is_free) else { return Ok(()) };
        // etcd may have been emptied since this node started.
        if keys.seed(self.shared.seed)?.map_err(io::Error::other)? != self.shared.seed {
            return Err(io::Error::other("etcd now holds another cluster; restart this node to join that one"));
        }
        let tenure = Tenure { guarantors: self.others(), ..self.own.1.clone() };
        let mut ops = vec![keys.raise_fence(tenure.incarnation)];
        ops.push(self.put_record(self.name(), &NodeRecord { number, tenure: Some(tenure), ..self.own.0.clone() })?);
        ops.extend(displaced.map(|name| TxnOp::delete(&keys.key(NODES, name))));
        keys.etcd.transact(vec![self.nodes_unchanged()], ops).map(drop)
    }

    /// Updates the fencing state from the node table, and notices when this node has joined or been evicted.
    pub(super) fn track_membership(&mut self) {
        let fencing = self.shared.fencing.clone();
        let revision = self.mirror.nodes.records.get(self.name()).map_or(0, |(_, revision)| *revision);
        match (self.tenure(), fencing.incarnation()) {
            (Some(tenure), None) => {
                fencing.with(|state, _| state.begin(tenure.incarnation, &tenure.guarantors));
                let _ = self.lease.try_send(());
                info!("cluster: joined as node {}, with links at {}", self.name(), tenure.link);
            }
            (Some(tenure), Some(_)) if revision != self.own_revision => {
                fencing.with(|state, _| state.set_guarantors(&tenure.guarantors))
            }
            (None, Some(_)) => self.handle_eviction(),
            _ => {}
        }
        self.own_revision = revision;
        fencing.with(|state, now| state.observe(now, &self.mirror.nodes));
    }

    /// Other nodes have taken our slots, so all our state for them is stale. Drops it, and prepares to join as a new
    /// incarnation.
    pub(super) fn handle_eviction(&mut self) {
        error!(
            "cluster: this node has been evicted; it drops its calls, which other nodes have resumed, and joins again"
        );
        self.shared.fencing.with(|state, _| state.end());
        self.shared.shards.ask(Shard::abandon_slots);
        self.store.abandon();
        self.release.keep_only(&SlotSet::default());
        (self.mirror.held, self.must_read_all) = (SlotSet::default(), true);
        self.own.1.incarnation = self.own.1.incarnation.wrapping_add(1);
    }

    /// The etcd operations that end a node's membership and leave its slots vacant.
    fn removal_ops(&self, name: &str) -> io::Result<Vec<TxnOp>> {
        let (keys, (record, _)) = (&self.shared.keys, &self.mirror.nodes.records[name]);
        let record = self.put_record(name, &NodeRecord { tenure: None, ..record.clone() })?;
        Ok(vec![record, keys.remove_fence(name), TxnOp::delete(&keys.key(LEASES, name))])
    }

    /// Leaves the cluster, so that others take our slots without waiting for the lease. The store has finished writing
    /// by now.
    pub(super) fn leave(&mut self) {
        let (keys, had_lease) = (&self.shared.keys, self.shared.fencing.has_lease());
        self.shared.fencing.with(|state, _| state.end());
        // Wait for each shard to answer an empty task. By then it has sent all that it had prepared before the fence
        // closed.
        self.shared.shards.ask(|_| ());
        if let Some(tenure) = self.tenure().filter(|_| had_lease) {
            let leave = |ops| keys.etcd.transact(keys.is_member(tenure.incarnation, u64::MAX), ops);
            match self.removal_ops(self.name()).and_then(leave) {
                Ok(_) => info!("cluster: left"),
                Err(cause) => warn!("cluster: cannot leave, so others must wait for the lease: {cause}"),
            }
        }
    }

    pub(super) fn evict_lapsed(&mut self, may_probe: bool) -> io::Result<()> {
        let shared = self.shared.clone();
        for name in shared.fencing.with(|state, now| state.lapsed(now)) {
            if self.may_evict(&name, may_probe) && shared.fencing.with(|state, now| state.begin_eviction(now, &name)) {
                let (keys, revision) = (&shared.keys, self.mirror.nodes.records[&name].1);
                let conditions = vec![
                    Compare::not_put_since(&keys.key(NODES, &name), revision),
                    Compare::absent(&keys.key(LEASES, &name)),
                ];
                if keys.etcd.transact(conditions, self.removal_ops(&name)?)?.succeeded {
                    warn!("cluster: evicted node {name}, whose lease has lapsed");
                }
            }
        }
        Ok(())
    }

    /// Whether this node may evict `name`, whose lease has lapsed. That node may still be acting on its guarantors'
    /// promises, so only a guarantor knows when it has stopped. Any other node needs evidence that the process is gone.
    fn may_evict(&mut self, name: &str, may_probe: bool) -> bool {
        let nodes = &self.mirror.nodes;
        let Some(tenure) = nodes.tenure(name) else { return false };
        if tenure.guarantors.contains(self.name()) {
            return true;
        }
        if tenure.guarantors.iter().any(|guarantor| nodes.leased.contains(guarantor)) {
            return false;
        }
        if name == self.name() || tenure.link == self.own.1.link {
            return true;
        }
        if !may_probe {
            return false;
        }
        let probe = TcpStream::connect_timeout(&tenure.link, PROBE_TIMEOUT);
        let is_gone = probe.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused);
        if !is_gone && self.warned_about.as_deref().is_none_or(|last| last < name) {
            self.warned_about = Some(name.into());
            let key = self.shared.keys.key(NODES, name);
            error!(
                "cluster: node {name} has no lease but may be running, so its slots stay; if it is gone, delete {key} in etcd"
            );
        }
        is_gone
    }
}
