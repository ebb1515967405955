//! Several nodes as one server, with etcd as their store and their only source of agreement.
//!
//! One thread renews the lease. The coordinator watches etcd and moves slots. The link thread talks to the other nodes,
//! and the store's thread writes. Shards wait for none of these threads: they get a map of who owns each slot, and a
//! fence, which is the time until which they may act.

mod backend;
mod coordinator;
mod encoding;
mod etcd;
mod fencing;
mod keyspace;
mod lease;
mod link;
mod mirror;
mod nodes;
mod settings;
mod start;
mod view;
mod watch;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::Sender;
use tracing::{info, warn};

use self::coordinator::CoordinatorCommand;
use self::fencing::SharedFencing;
use self::keyspace::Keyspace;
use self::link::{LinkThread, PeerLinks, PeerRequest};
use self::mirror::AppliedRevision;
use self::nodes::NodeTable;
pub use self::settings::{ClusterSettings, SecretText};
pub use self::start::PendingMember;
pub use self::view::{ClusterView, NodeState, NodeView};
use crate::runtime::{Shards, wait_while};

const LINGER: Duration = Duration::from_secs(2);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(10);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What the cluster's threads share.
struct ClusterShared {
    settings: Arc<ClusterSettings>,
    keys: Arc<Keyspace>,
    seed: [u8; 32],
    shards: Shards,
    fencing: Arc<SharedFencing>,
    progress: Arc<AppliedRevision>,
    links: Arc<PeerLinks>,
    /// A copy of the coordinator's table, for the other threads to read.
    nodes: Mutex<NodeTable>,
}

/// The handle through which control threads use the cluster.
#[derive(Clone)]
pub struct Cluster(Arc<ClusterShared>);

impl Cluster {
    pub fn view(&self) -> ClusterView {
        ClusterView::of(&self.0)
    }

    /// Sets the function that answers other nodes' [`Cluster::ask_others`]. The function may block.
    pub fn answer_with(&self, handler: impl Fn(&[u8]) -> Vec<u8> + Send + Sync + 'static) {
        *lock(&self.0.links.handler) = Some(Arc::new(handler));
    }

    /// Sends a request to every other member and waits. Returns each one's name, with its answer or the reason why
    /// there is none.
    pub fn ask_others(&self, request: &[u8], timeout: Duration) -> Vec<(String, Result<Vec<u8>, String>)> {
        self.0.links.ask(|_| true, &PeerRequest::Other(request.to_vec()), timeout)
    }
}

/// This node's membership. Dropping it stops the shards from acting, and lets other nodes take its slots.
pub struct Membership {
    pub cluster: Cluster,
    commands: Sender<CoordinatorCommand>,
    threads: Vec<JoinHandle<()>>,
    /// Dropped last, since other nodes take a closed link port to mean that this node has stopped.
    _link_thread: LinkThread,
}

impl Membership {
    fn has_slots(&self) -> bool {
        let shared = &self.cluster.0;
        lock(&shared.nodes).tenure(&shared.settings.node).is_some_and(|tenure| !tenure.slots.is_empty())
    }

    /// Whether slots can be handed over: this node holds its lease, and another node may take slots.
    pub fn has_successor(&self) -> bool {
        let shared = &self.cluster.0;
        shared.fencing.has_lease() && lock(&shared.nodes).eligible().iter().any(|name| **name != shared.settings.node)
    }

    /// Hands each slot to another node when it has no transaction under way, for as long as `goes_on` is true. Returns
    /// whether all have gone.
    pub fn hand_over(&self, mut goes_on: impl FnMut() -> bool) -> bool {
        let shared = &self.cluster.0;
        shared.shards.ask(|shard| shard.engine.begin_leaving());
        let _ = self.commands.send(CoordinatorCommand::Leave);
        // Keep waiting for two lease periods after losing the lease, since a brief etcd outage is no reason to end
        // calls.
        let mut successor_seen = Instant::now();
        wait_while(|| {
            successor_seen = if self.has_successor() { Instant::now() } else { successor_seen };
            let may_come = !shared.fencing.has_lease() && successor_seen.elapsed() < 2 * shared.settings.lease;
            self.has_slots() && (self.has_successor() || may_come) && goes_on()
        });
        if !shared.fencing.has_lease() {
            warn!(
                "cluster: no call can be handed over without etcd; other nodes that lack it stop serving once this one stops"
            );
        }
        !self.has_slots()
    }

    /// Saves and releases all remaining slots at once, even busy ones. Returns false if etcd does not take the change.
    pub fn release_now(&self) -> bool {
        let _ = self.commands.send(CoordinatorCommand::ReleaseNow);
        let start = Instant::now();
        wait_while(|| self.has_slots() && self.cluster.0.fencing.has_lease() && start.elapsed() < RELEASE_TIMEOUT);
        !self.has_slots()
    }

    /// Keeps forwarding messages to the slots' new owners for a moment, while peers learn the calls' new addresses.
    pub fn linger(&self, mut goes_on: impl FnMut() -> bool) {
        info!("cluster: all slots are handed over");
        let start = Instant::now();
        wait_while(|| start.elapsed() < LINGER && self.has_successor() && goes_on());
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let _ = self.commands.send(CoordinatorCommand::Stop);
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
