//! The stream of changes from etcd, each connection on a thread of its own.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, Receiver};

use super::ClusterShared;
use super::etcd::Watched;
use super::keyspace::LIVE;

/// Batches that may wait. etcd holds back the rest.
const BACKLOG: usize = 256;
/// The pause before a failed watch is started again.
const PAUSE: Duration = Duration::from_millis(100);

/// One watch on etcd. After a drop, its thread ends at the next change or with its connection.
pub struct Watch {
    pub changes: Receiver<Watched>,
    failures: usize,
}

impl Watch {
    /// Starts watching. The channel closes when the watch ends.
    ///
    /// The watch starts at the last applied revision instead of the next, because some etcd releases lose a deletion at
    /// the revision of a compaction and still let a watch start there.
    pub fn start(shared: &Arc<ClusterShared>) -> io::Result<Watch> {
        let (sender, changes) = channel::bounded(BACKLOG);
        let (keys, from) = (shared.keys.clone(), shared.progress.get());
        let failures = keys.etcd.failures();
        std::thread::Builder::new().name("cluster-watch".into()).spawn(move || {
            if keys.etcd.watch(&keys.key(LIVE, ""), from, |watched| sender.send(watched).is_ok()).is_err() {
                std::thread::sleep(PAUSE);
            }
        })?;
        Ok(Watch { changes, failures })
    }

    /// Whether to replace this watch: its endpoint has failed a request, and the lease shows that etcd is otherwise
    /// reachable.
    pub fn is_suspect(&self, shared: &ClusterShared) -> bool {
        shared.keys.etcd.failures() != self.failures && shared.fencing.has_lease()
    }
}
