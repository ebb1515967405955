//! The thread that keeps this node's lease in etcd. It does nothing else, so nothing else can delay it.

use std::io;

use crossbeam::channel::{Receiver, RecvTimeoutError};
use tracing::{info, warn};

use super::ClusterShared;
use super::etcd::TxnOp;
use super::keyspace::{LEASES, NODES};

/// Renews the lease until the sender of `wake_ups` is dropped. `report_loss` is called with an incarnation that etcd no
/// longer knows.
pub fn keep(shared: &ClusterShared, wake_ups: &Receiver<()>, report_loss: impl Fn(u64)) {
    let (mut lease, mut is_failing) = (None, false);
    while wake_ups.recv_timeout(shared.settings.heartbeat()) != Err(RecvTimeoutError::Disconnected) {
        let Some(incarnation) = shared.fencing.incarnation() else { continue };
        let asked = shared.fencing.clock.now();
        match renew(shared, incarnation, &mut lease) {
            Ok(true) => {
                shared.fencing.with(|state, _| state.renewed(incarnation, asked));
                if std::mem::take(&mut is_failing) {
                    info!("cluster: the lease is renewed again");
                }
            }
            Ok(false) => report_loss(incarnation),
            Err(cause) if !std::mem::replace(&mut is_failing, true) => {
                warn!("cluster: cannot renew the lease: {cause}")
            }
            Err(_) => {}
        }
    }
}

/// Renews the lease, or replaces one that has lapsed. Returns false if this node has been evicted meanwhile.
fn renew(shared: &ClusterShared, incarnation: u64, lease: &mut Option<i64>) -> io::Result<bool> {
    let (keys, settings) = (&shared.keys, &shared.settings);
    let (key, applied) = (keys.key(LEASES, &settings.node), shared.progress.get());
    if let Some(held) = *lease
        && let Some(revision) = keys.etcd.renew(held, &key, settings.lease / 2)?
    {
        // An etcd that has gone back to a snapshot may give our slots to their former owners.
        lease.take_if(|_| revision < applied);
        return Ok(lease.is_some());
    }
    let granted = keys.etcd.grant(settings.lease)?;
    // Touching our record makes the condition of any eviction in flight fail.
    let ops = vec![TxnOp::put_leased(&key, granted), TxnOp::touch(&keys.key(NODES, &settings.node))];
    *lease = keys.etcd.transact(keys.is_member(incarnation, u64::MAX), ops)?.succeeded.then_some(granted);
    Ok(lease.is_some())
}
