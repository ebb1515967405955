//! Joining a cluster at start.

use std::collections::BTreeSet;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver};
use tracing::warn;

use super::backend::EtcdBackend;
use super::coordinator::{Coordinator, CoordinatorCommand, JoinStatus};
use super::fencing::SharedFencing;
use super::keyspace::Keyspace;
use super::link::LinkThread;
use super::mirror::{AppliedRevision, Mirror};
use super::nodes::{NodeRecord, Tenure};
use super::{Cluster, ClusterSettings, ClusterShared, Membership, lease};
use crate::base::Random;
use crate::runtime::{Runtime, StartError};
use crate::store::snapshots::Snapshots;
use crate::store::{CommitQueue, StoreThread};

/// How long a start waits for etcd. A join that makes no progress gets this long plus one lease, which an earlier run
/// may still hold.
const JOIN_TIMEOUT: Duration = Duration::from_secs(10);

/// A node that has reached etcd, and has not yet joined.
pub struct PendingMember {
    settings: Arc<ClusterSettings>,
    keys: Arc<Keyspace>,
    listener: TcpListener,
    /// The seed of the tokens and the secret that all nodes share.
    pub seed: [u8; 32],
}

fn cannot_join() -> impl FnOnce(io::Error) -> StartError {
    StartError::of("cannot join the cluster")
}

impl PendingMember {
    /// Reads the cluster's seed from etcd. The first node of a cluster stores `fresh` as that seed.
    pub fn new(settings: &ClusterSettings, fresh: [u8; 32]) -> Result<PendingMember, StartError> {
        let (settings, start) = (Arc::new(settings.clone()), Instant::now());
        let cannot_listen = StartError::of(format!("cannot listen on {} (cluster.link)", settings.link));
        let listener = TcpListener::bind(settings.link).map_err(cannot_listen)?;
        let keys = Arc::new(Keyspace::new(settings.clone()).map_err(cannot_join())?);
        let mut seed = keys.seed(fresh).inspect_err(|cause| warn!("cluster: {cause}; trying again"));
        while seed.is_err() && start.elapsed() < JOIN_TIMEOUT {
            std::thread::sleep(settings.heartbeat());
            seed = keys.seed(fresh);
        }
        let seed = seed.and_then(|seed| seed.map_err(io::Error::other)).map_err(cannot_join())?;
        Ok(PendingMember { settings, keys, listener, seed })
    }

    /// Returns once this node is a member, with all documents and with its share of the slots that were vacant.
    pub fn join(
        self,
        runtime: &Runtime,
        snapshots: Arc<Snapshots>,
        queue: CommitQueue,
    ) -> Result<(StoreThread, Membership), StartError> {
        let incarnation = Random::new(crate::runtime::random_seed()?, 0).u64();
        let (link, shards) = (self.advertised().map_err(cannot_join())?, runtime.shards.clone());
        let PendingMember { settings, keys, listener, seed } = self;
        let (fencing, progress) =
            (Arc::new(SharedFencing::new(settings.lease, shards.clock)), Arc::<AppliedRevision>::default());
        let link_thread = LinkThread::start(listener, &settings, shards.clone(), fencing.clone(), progress.clone());
        let link_thread = link_thread.map_err(cannot_join())?;
        let tenure = Tenure {
            incarnation,
            link,
            fingerprint: link_thread.links.fingerprint(),
            lease_seconds: settings.lease.as_secs(),
            guarantors: BTreeSet::new(),
            is_leaving: false,
            slots: Default::default(),
        };
        let timeout = JOIN_TIMEOUT + settings.lease;
        let (links, nodes) = (link_thread.links.clone(), Mutex::default());
        let shared =
            Arc::new(ClusterShared { settings, keys, seed, shards: shards.clone(), fencing, progress, links, nodes });
        let running = queue.start(EtcdBackend(shared.clone()), shards, snapshots.clone())?;

        let ((commands, command_queue), (wake_ups, woken)) = (channel::unbounded(), channel::bounded(1));
        let (reports, reported) = channel::unbounded();
        let mirror = Mirror::new(shared.clone(), snapshots);
        let coordinator =
            Coordinator::new(shared.clone(), running.store.clone(), mirror, (record(runtime), tenure), wake_ups);
        let (cluster, losses) = (Cluster(shared.clone()), commands.clone());
        let mut membership = Membership { cluster, commands, threads: Vec::new(), _link_thread: link_thread };
        let keep = move || lease::keep(&shared, &woken, |lost| _ = losses.send(CoordinatorCommand::Lost(lost)));
        membership.spawn("cluster-coord", move || coordinator.run(&command_queue, &reports)).map_err(cannot_join())?;
        membership.spawn("cluster-lease", keep).map_err(cannot_join())?;
        await_ready(&reported, timeout).map_err(cannot_join())?;
        Ok((running, membership))
    }

    /// The address at which other nodes reach the link listener. For a wildcard, it is the first that other hosts can
    /// reach.
    fn advertised(&self) -> io::Result<SocketAddr> {
        let bound = self.listener.local_addr()?;
        let named = self.settings.link_advertise.unwrap_or(crate::runtime::advertised(bound.into(), &[]).into());
        Ok(SocketAddr::new(named.ip(), if named.port() == 0 { bound.port() } else { named.port() }))
    }
}

impl Membership {
    fn spawn(&mut self, name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<()> {
        // A panic ends the process. A node that kept renewing its lease without a coordinator would hold slots that it
        // no longer serves properly.
        let run =
            || std::panic::catch_unwind(std::panic::AssertUnwindSafe(run)).unwrap_or_else(|_| std::process::abort());
        self.threads.push(std::thread::Builder::new().name(name.into()).spawn(run)?);
        Ok(())
    }
}

fn record(runtime: &Runtime) -> NodeRecord {
    let named = runtime.shards.ask(|shard| shard.addresses()).into_iter().flatten();
    let bound = runtime.listening.iter().map(|(_, addr)| *addr).filter(|addr| addr.is_unicast());
    NodeRecord {
        number: 0,
        version: env!("CARGO_PKG_VERSION").into(),
        sip: runtime.listening.iter().map(|(transport, addr)| format!("{}:{addr}", transport.name())).collect(),
        addresses: named.chain(bound).collect::<BTreeSet<_>>().into_iter().map(SocketAddr::from).collect(),
        tenure: None,
    }
}

fn await_ready(reports: &Receiver<JoinStatus>, timeout: Duration) -> io::Result<()> {
    let mut progressed = Instant::now();
    for report in reports {
        match report {
            JoinStatus::Ready => break,
            JoinStatus::Progress => progressed = Instant::now(),
            JoinStatus::Stuck(cause) if progressed.elapsed() > timeout => return Err(io::Error::other(cause)),
            JoinStatus::Stuck(_) => {}
        }
    }
    Ok(())
}
