//! Starting and stopping the shards, together with the store, the cluster membership and the group management client.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::admin::NodeHandles;
use crate::base::{Addr, Counters, Gauges, Slot};
use crate::cluster::{Membership, PendingMember};
use crate::config::Config;
use crate::engine::SlotSet;
use crate::gms::Gms;
use crate::runtime::{Runtime, Seeds, Shard, Shards, StartError, random_seed, wait_while};
use crate::sip::Transport;
use crate::store::snapshots::Snapshots;
use crate::store::{CommitQueue, Database, Embedded, StoreThread};

/// How long BYEs get to be answered once the calls have been ended.
const BYE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a node that stops without ending its calls waits for those in set-up.
const SET_UP_TIMEOUT: Duration = Duration::from_secs(2);

pub struct ServerNode {
    /// Fields drop in order. The first three come before `runtime`, since they wait on the shards as they stop.
    _gms: Option<Gms>,
    store: StoreThread,
    membership: Option<Membership>,
    runtime: Runtime,
    pub snapshots: Arc<Snapshots>,
    has_folder: bool,
}

/// Where the server's seed and its stored records are: in its own database, or in the cluster's etcd.
enum StoreLocation {
    Own(Database),
    Shared(PendingMember),
}

impl ServerNode {
    /// Binds every socket, and loads the store or joins the cluster. No request is read until [`ServerNode::open`].
    pub fn start(config: &Config) -> Result<ServerNode, StartError> {
        let (fresh, proposed, queue) = (random_seed()?, random_seed()?, CommitQueue::default());
        let place = config.store.as_ref().map_or("memory".into(), |folder| folder.display().to_string());
        let unusable = || StartError::of(format!("cannot use the store in {place}"));
        let (lasting, location) = match &config.cluster {
            Some(settings) => PendingMember::new(settings, proposed).map(|it| (it.seed, StoreLocation::Shared(it)))?,
            None => {
                let database = config.store.as_deref().map_or_else(Database::in_memory, Database::open);
                let mut database = database.map_err(unusable())?;
                (database.seed(proposed).map_err(unusable())?, StoreLocation::Own(database))
            }
        };
        let seeds = Seeds { lasting, fresh };
        let runtime = Runtime::start(&config.runtime, config.engine.clone(), seeds, &queue.journal)?;
        let shards = runtime.shards.clone();
        let snapshots = Arc::new(Snapshots::new(shards.clone(), config.engine.clone(), config.runtime.tls.clone()));
        // Restored calls need their groups, so the cached ones come first.
        let _gms = config.gms.as_ref().map(|gms| Gms::start(gms, snapshots.clone(), shards.clock)).transpose()?;
        let (store, membership) = match location {
            StoreLocation::Own(database) => {
                let backend = Embedded::load(database, shards.clone(), snapshots.clone()).map_err(unusable())?;
                (queue.start(backend, shards, snapshots.clone())?, None)
            }
            StoreLocation::Shared(pending) => {
                let (store, membership) = pending.join(&runtime, snapshots.clone(), queue)?;
                (store, Some(membership))
            }
        };
        Ok(ServerNode { _gms, store, membership, runtime, snapshots, has_folder: config.store.is_some() })
    }

    pub fn handles(&self) -> NodeHandles {
        NodeHandles {
            shards: self.shards().clone(),
            store: self.store.store.clone(),
            cluster: self.membership.as_ref().map(|membership| membership.cluster.clone()),
            listening: self.listening().to_vec(),
        }
    }

    pub fn open(&self) {
        self.shards().ask(Shard::open);
    }

    pub fn shards(&self) -> &Shards {
        &self.runtime.shards
    }

    pub fn listening(&self) -> &[(Transport, Addr)] {
        &self.runtime.listening
    }

    /// Hands the calls to other nodes. With none to take them, it refuses new calls, waits up to `timeout` for
    /// those under way, and ends the rest.
    pub fn drain(&self, timeout: Duration, mut hurry: impl FnMut() -> bool) {
        let (start, mut is_hurried) = (Instant::now(), false);
        // `hurry` returns true only once for each signal, so its answer is remembered.
        let mut has_time = |since: Instant, limit| {
            is_hurried |= hurry();
            since.elapsed() < limit && !is_hurried
        };
        if let Some(membership) = &self.membership
            && (membership.hand_over(|| has_time(start, timeout))
                || (membership.has_successor() && membership.release_now()))
        {
            return membership.linger(|| has_time(start, Duration::MAX));
        }
        self.shards().ask(|shard| shard.engine.drain());
        let has_calls = |gauges: Gauges| gauges.sessions + gauges.client_calls + gauges.proxied_requests > 0;
        wait_while(|| has_calls(self.gauges()) && has_time(start, timeout));
        self.shards().ask(|shard| shard.engine.release_all(shard.now()));
        let (released, awaits_answers) = (Instant::now(), |it: Gauges| it.legs + it.dialogs != it.subscriptions);
        wait_while(|| awaits_answers(self.gauges()) && has_time(released, BYE_TIMEOUT));
    }

    /// Stops serving and leaves the established calls in the store, for other nodes or the next start to resume.
    /// With nowhere to store them, it ends them. Returns whether all are saved.
    pub fn suspend(&self) -> bool {
        let start = Instant::now();
        if let Some(membership) = &self.membership {
            let is_saved = membership.hand_over(|| start.elapsed() < SET_UP_TIMEOUT) || membership.release_now();
            if is_saved {
                membership.linger(|| true);
            }
            return is_saved;
        }
        if !self.has_folder {
            self.drain(Duration::ZERO, || false);
            return false;
        }
        self.shards().ask(|shard| shard.engine.drain());
        let is_busy = || self.shards().ask(|shard| !shard.busy_slots().is_empty()).contains(&true);
        wait_while(|| is_busy() && start.elapsed() < SET_UP_TIMEOUT);
        self.shards().ask(|shard| shard.give_up(&SlotSet::all(), Slot::COUNT));
        self.store.store.flush().recv().unwrap_or(false)
    }

    fn gauges(&self) -> Gauges {
        let mut total = Gauges::default();
        self.shards().ask(|shard| shard.gauges()).into_iter().for_each(|gauges| total += gauges);
        total
    }

    /// One set of counters for each shard.
    pub fn counters(&self) -> Vec<Counters> {
        self.shards().ask(|shard| shard.engine.counters().clone())
    }
}
