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
/// Before a watch that has failed is made anew.
const PAUSE: Duration = Duration::from_millis(100);

/// Dropping it leaves its thread to end at the next change, or with its connection.
pub struct Watch {
    pub changes: Receiver<Watched>,
    failures: usize,
}

impl Watch {
    /// It starts with the last revision that has been applied, and not the next: some releases of etcd lose a removal
    /// at the revision of a compaction, and still let a watch start there. The channel closes when it ends.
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

    /// Its endpoint has failed some request, and another one is working.
    pub fn is_suspect(&self, shared: &ClusterShared) -> bool {
        shared.keys.etcd.failures() != self.failures && shared.fencing.has_lease()
    }
}
