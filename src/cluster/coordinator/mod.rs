//! The thread that watches etcd and acts on it: it joins, evicts, and takes and releases slots.
//!
//! Each step starts from the current node table, and each change to the table is conditional on nobody else having
//! changed it. So a step that fails, or whose outcome is unknown, needs nothing undone.

mod membership;
mod slots;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender, select};
use tracing::{info, warn};

use self::slots::SlotRelease;
use super::etcd::{Compare, Revision, TxnOp, Watched};
use super::keyspace::NODES;
use super::mirror::Mirror;
use super::nodes::{self, NodeRecord, Tenure};
use super::watch::Watch;
use super::{ClusterSettings, ClusterShared, lock};
use crate::base::Slot;
use crate::engine::SlotSet;
use crate::runtime::node_link::ClusterMap;
use crate::store::Store;

/// The longest time between two steps.
const TICK: Duration = Duration::from_millis(50);
/// The interval between rounds of housekeeping, each of which purges one slot.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);
/// A failure is logged only if there has been no other for this long.
const QUIET: Duration = Duration::from_secs(10);

pub enum CoordinatorCommand {
    /// etcd no longer knows this incarnation.
    Lost(u64),
    /// Hand each slot to another node when it has no transaction under way.
    Leave,
    /// Save and release all slots now, whether or not anybody takes them.
    ReleaseNow,
    Stop,
}

/// How the join is going, as reported to the thread that waits for it.
pub enum JoinStatus {
    /// No progress was made, for this reason.
    Stuck(String),
    Progress,
    Ready,
}

pub struct Coordinator {
    shared: Arc<ClusterShared>,
    store: Store,
    mirror: Mirror,
    /// `None` when the next step must start a new watch.
    watch: Option<Watch>,
    must_read_all: bool,
    /// What this node's record should say, apart from its number, slots and guarantors.
    own: (NodeRecord, Tenure),
    /// The revision of our record from which the fencing state last took its guarantors.
    own_revision: Revision,
    /// Wakes the lease's thread, and stops it when dropped.
    lease: Sender<()>,
    /// The slots that each eligible node should have.
    shares: BTreeMap<String, SlotSet>,
    release: SlotRelease,
    /// The number of held slots that was last logged.
    announced: usize,
    housekeeping_at: Instant,
    purged: Slot,
    /// When the key `live/mark` was last written, and at which revision. The next compaction goes up to that revision.
    mark: (Instant, Option<Revision>),
    /// The last lapsed node that we logged as impossible to evict, so that the error is not logged every second.
    warned_about: Option<String>,
}

impl Coordinator {
    pub fn new(
        shared: Arc<ClusterShared>,
        store: Store,
        mirror: Mirror,
        own: (NodeRecord, Tenure),
        lease: Sender<()>,
    ) -> Coordinator {
        Coordinator {
            shared,
            store,
            mirror,
            watch: None,
            must_read_all: true,
            own,
            own_revision: 0,
            lease,
            shares: BTreeMap::new(),
            release: SlotRelease::default(),
            announced: 0,
            housekeeping_at: Instant::now(),
            purged: Slot::default(),
            mark: (Instant::now(), None),
            warned_about: None,
        }
    }

    pub fn run(mut self, commands: &Receiver<CoordinatorCommand>, start: &Sender<JoinStatus>) {
        let (mut pause, mut failed_at) = (Duration::ZERO, None);
        loop {
            let changes = self.watch.as_ref().map_or_else(channel::never, |watch| watch.changes.clone());
            let followed = select! {
                recv(commands) -> command => match command {
                    Ok(CoordinatorCommand::Stop) | Err(_) => return self.leave(),
                    Ok(command) => {
                        self.handle_command(&command);
                        Ok(())
                    }
                },
                recv(changes) -> first => self.follow(first.ok(), &changes),
                recv(self.release.flushed()) -> is_stored => {
                    self.release.take_flush(is_stored.unwrap_or(false));
                    Ok(())
                }
                default(pause) => Ok(()),
            };
            let stepped = followed.and_then(|()| self.step());
            pause = if matches!(stepped, Ok(true)) { Duration::ZERO } else { TICK };
            let report = match stepped {
                Ok(has_more) if self.tenure().is_some() && self.shared.fencing.has_lease() => {
                    if has_more || !self.is_settled() { JoinStatus::Progress } else { JoinStatus::Ready }
                }
                Ok(_) => JoinStatus::Stuck(self.obstacle()),
                Err(cause) => {
                    if failed_at.replace(Instant::now()).is_none_or(|last| last.elapsed() > QUIET) {
                        warn!("cluster: {cause}; trying again");
                    }
                    JoinStatus::Stuck(cause.to_string())
                }
            };
            let _ = start.send(report);
        }
    }

    fn handle_command(&mut self, command: &CoordinatorCommand) {
        match *command {
            CoordinatorCommand::Lost(incarnation) if self.shared.fencing.incarnation() == Some(incarnation) => {
                self.handle_eviction()
            }
            CoordinatorCommand::Leave => self.own.1.is_leaving = true,
            CoordinatorCommand::ReleaseNow => (self.own.1.is_leaving, self.release.is_forced) = (true, true),
            _ => {}
        }
    }

    fn follow(&mut self, first: Option<Watched>, changes: &Receiver<Watched>) -> io::Result<()> {
        self.watch.take_if(|_| first.is_none());
        let mut events = Vec::new();
        for watched in first.into_iter().chain(changes.try_iter().take(64)) {
            match watched {
                Watched::Events(more) => events.extend(more),
                Watched::Compacted => {
                    info!(
                        "cluster: etcd's history has been compacted past what this node has seen; reading it all again"
                    );
                    self.must_read_all = true;
                }
            }
        }
        let has_changed = self.mirror.apply(events).inspect_err(|_| self.must_read_all = true)?;
        if has_changed { self.nodes_changed() } else { Ok(()) }
    }

    /// Returns whether there is more to do at once.
    fn step(&mut self) -> io::Result<bool> {
        if self.must_read_all {
            self.watch = None;
            self.mirror.read_all()?;
            self.must_read_all = false;
            self.nodes_changed()?;
        }
        if self.watch.as_ref().is_none_or(|watch| watch.is_suspect(&self.shared)) {
            self.watch = Some(Watch::start(&self.shared)?);
        }
        let is_housekeeping_due = self.housekeeping_at.elapsed() >= HOUSEKEEPING_INTERVAL;
        if is_housekeeping_due {
            self.housekeeping_at = Instant::now();
        }
        if self.tenure().is_none() {
            self.evict_lapsed(is_housekeeping_due)?;
            return self.join().map(|()| false);
        }
        if !self.shared.fencing.has_lease() {
            return Ok(false);
        }
        self.evict_lapsed(is_housekeeping_due)?;
        self.update_record()?;
        if self.load_slots()? {
            return Ok(true);
        }
        self.give_up_slots();
        self.log_holding();
        if is_housekeeping_due {
            self.do_housekeeping()?;
        }
        Ok(false)
    }

    fn name(&self) -> &str {
        &self.shared.settings.node
    }

    /// This node's tenure in the node table, if it belongs to the current incarnation.
    fn tenure(&self) -> Option<&Tenure> {
        self.mirror.nodes.tenure(self.name()).filter(|tenure| tenure.incarnation == self.own.1.incarnation)
    }

    /// The condition on every change to the node table: no record has changed since the revision that we have applied.
    fn nodes_unchanged(&self) -> Compare {
        Compare::none_put_since(&self.shared.keys.key(NODES, ""), self.shared.progress.get())
    }

    fn put_record(&self, name: &str, record: &NodeRecord) -> io::Result<TxnOp> {
        Ok(TxnOp::put(&self.shared.keys.key(NODES, name), serde_json::to_vec(record)?))
    }

    fn nodes_changed(&mut self) -> io::Result<()> {
        self.track_membership();
        let eligible = self.mirror.nodes.eligible();
        if !self.shares.keys().eq(eligible.iter().copied()) {
            self.shares = nodes::shares(&eligible);
        }
        let owned = self.tenure().map(|tenure| tenure.slots.clone()).unwrap_or_default();
        self.release.keep_only(&owned);
        lock(&self.shared.nodes).clone_from(&self.mirror.nodes);
        let map = self.map()?;
        self.shared.shards.ask(move |shard| shard.adopt(&map, &[]));
        Ok(())
    }

    fn map(&self) -> io::Result<Arc<ClusterMap>> {
        let nodes = &self.mirror.nodes;
        Ok(Arc::new(ClusterMap {
            node: self.tenure().map_or(0, |_| nodes.records[self.name()].0.number),
            owners: nodes.owners(),
            held: self.mirror.held.clone(),
            links: self.shared.links.follow(nodes)?,
            aliases: nodes.records.values().flat_map(|(record, _)| &record.addresses).map(|&it| it.into()).collect(),
            fence: self.shared.fencing.fence.clone(),
        }))
    }

    fn do_housekeeping(&mut self) -> io::Result<()> {
        let next = self.mirror.held.iter().find(|&slot| slot > self.purged);
        if let Some(slot) = next.or_else(|| self.mirror.held.iter().next()) {
            self.purged = slot;
            self.mirror.purge(slot)?;
        }
        let (keys, is_first) = (&self.shared.keys, self.shares.keys().next().is_some_and(|first| first == self.name()));
        let history = self.shared.settings.history;
        if is_first && self.mark.0.elapsed() >= history.unwrap_or(ClusterSettings::HISTORY) {
            // Writing the mark advances every watch, so none that is keeping up falls behind the next compaction,
            // whoever makes it.
            let revision = keys.etcd.transact(Vec::new(), vec![TxnOp::put(&keys.key("live/mark", ""), "")])?.revision();
            let (_, last) = std::mem::replace(&mut self.mark, (Instant::now(), Some(revision)));
            if let Some(last) = last.filter(|_| history.is_some()) {
                // Compaction fails, harmlessly, if somebody else has already compacted further.
                let _ = keys.etcd.compact(last);
            }
        }
        Ok(())
    }
}
