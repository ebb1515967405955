//! The store's backend in a cluster. Writes go to etcd, and reach the shards through each node's [`super::mirror`],
//! this node's included.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};

use super::encoding::{self, KeyWrite};
use super::etcd::{Compare, MAX_OPS, Revision, TxnOp};
use super::keyspace::{DOCUMENTS, Keyspace, PART, RECORDS};
use super::link::{APPLY_TIMEOUT, PeerRequest};
use super::{ClusterShared, lock};
use crate::directory::Id;
use crate::engine::SlotSet;
use crate::journal::StoreRecord;
use crate::store::{Backend, DocumentKind, Edit, RecordScan, StoreError, Version};

/// Writes in one transaction. Each may take three operations.
const MAX_WRITES: usize = MAX_OPS / 3;
/// Bytes in one transaction, with room to spare in etcd's limit of 1.5 MiB.
const MAX_BYTES: usize = 1 << 20;
/// Documents read at a time, to check their versions.
const READ_BATCH: usize = 256;
const EDIT_TRIES: usize = 20;
/// How long an answer waits for this node's shards to have the change.
const LOCAL_APPLY_TIMEOUT: Duration = Duration::from_secs(5);

pub struct EtcdBackend(pub(super) Arc<ClusterShared>);

fn size((key, value): &KeyWrite) -> usize {
    key.len() + value.as_ref().map_or(0, Vec::len).min(PART) + 200
}

/// Packs units into as few transactions as etcd allows, in order. Only a unit too large for one is divided.
fn pack(units: impl IntoIterator<Item = Vec<KeyWrite>>) -> Vec<Vec<KeyWrite>> {
    let (mut full, mut open, mut bytes) = (Vec::new(), Vec::new(), 0);
    for unit in units {
        // A unit's first write asks for room for the whole unit, so that the unit starts a new transaction if it does
        // not fit.
        let mut needed = Some((unit.len(), unit.iter().map(size).sum()));
        for write in unit {
            let (count, length) = needed.take().unwrap_or((1, size(&write)));
            if !open.is_empty() && (open.len() + count > MAX_WRITES || bytes + length > MAX_BYTES) {
                full.push(std::mem::take(&mut open));
                bytes = 0;
            }
            bytes += size(&write);
            open.push(write);
        }
    }
    full.extend((!open.is_empty()).then_some(open));
    full
}

/// etcd refuses a transaction that has a key twice, so only the last write to each is kept.
fn operations(keys: &Keyspace, writes: &[KeyWrite]) -> io::Result<Vec<TxnOp>> {
    let mut seen = HashSet::new();
    let last: Vec<_> = writes.iter().rev().filter(|(key, _)| seen.insert(key)).collect();
    let mut ops = Vec::new();
    for (key, value) in last.into_iter().rev() {
        ops.extend(keys.write(key, value.as_deref())?);
    }
    Ok(ops)
}

impl EtcdBackend {
    fn store<'a>(&self, commits: impl Iterator<Item = &'a [StoreRecord]>, is_imported: bool) -> io::Result<()> {
        let ClusterShared { keys, fencing, .. } = &*self.0;
        let incarnation = fencing.incarnation().filter(|_| fencing.has_lease());
        let incarnation = incarnation.ok_or_else(|| io::Error::other("this node has no lease in etcd"))?;
        let (now, mut units, mut concerned) = (fencing.clock.now(), Vec::new(), SlotSet::default());
        for commit in commits {
            let is_awaited = |record: &&StoreRecord| is_imported || record.is_applied_after_storing();
            concerned.extend(commit.iter().filter(is_awaited).flat_map(StoreRecord::slots));
            let writes = commit.iter().map(|record| encoding::writes(keys, record, is_imported, now));
            units.push(writes.collect::<io::Result<Vec<_>>>()?.into_iter().flatten().collect());
        }
        let mut watched = 0;
        for writes in pack(units) {
            let reply = keys.fenced(incarnation, Vec::new(), operations(keys, &writes)?)?;
            if !reply.succeeded {
                return Err(io::Error::other("this node has been evicted from the cluster"));
            }
            if writes.iter().any(|(key, value)| value.is_some() && keys.name_in(RECORDS, key).is_some()) {
                watched = reply.revision();
            }
        }
        if !concerned.is_empty() {
            let nodes = lock(&self.0.nodes).clone();
            let owners = nodes.members().filter(|(.., tenure)| concerned.without(&tenure.slots) != concerned);
            let numbers: Vec<_> = owners.map(|(_, record, _)| record.number).collect();
            self.await_shards(watched, |number| numbers.contains(&number));
        }
        Ok(())
    }

    /// Waits until the shards concerned, on any node, have applied `revision`, so that a call that follows a 200 sees
    /// the change. A node that does not answer in time will still get it from etcd.
    fn await_shards(&self, revision: Revision, is_concerned: impl Fn(u8) -> bool) {
        self.0.links.ask(is_concerned, &PeerRequest::Applied(revision), APPLY_TIMEOUT);
        self.0.progress.wait_for(revision, LOCAL_APPLY_TIMEOUT);
    }

    /// Checks each edit's precondition. Returns the stored versions, and a revision from before they were read.
    fn check(&self, edits: &[Edit]) -> Result<(Vec<Option<Version>>, Revision), StoreError> {
        let (keys, mut found) = (&self.0.keys, Vec::new());
        let (key_of, revision) = (|edit: &Edit| keys.key(DOCUMENTS, &edit.key()), keys.revision()?);
        for batch in edits.chunks(READ_BATCH) {
            let (_, entries) = keys.read(batch.iter().map(|edit| TxnOp::get(&key_of(edit))).collect())?;
            let stored: HashMap<_, _> = entries.into_iter().map(|entry| (entry.key, entry.value)).collect();
            for edit in batch {
                found.push(edit.check(stored.get(&key_of(edit)))?);
            }
        }
        Ok((found, revision))
    }
}

impl Backend for EtcdBackend {
    fn write(&mut self, commits: &[&[StoreRecord]]) -> io::Result<()> {
        self.store(commits.iter().copied(), false)
    }

    fn import(&mut self, records: &[StoreRecord]) -> io::Result<()> {
        records.chunks(16 * MAX_WRITES).try_for_each(|batch| self.store(std::iter::once(batch), true))
    }

    fn document(&mut self, kind: DocumentKind, id: &Id) -> io::Result<Option<String>> {
        let (_, mut found) = self.0.keys.read(vec![TxnOp::get(&self.0.keys.key(DOCUMENTS, &kind.key(id)))])?;
        Ok(found.pop().map(|entry| String::from_utf8_lossy(&entry.value).into_owned()))
    }

    /// Every edit also writes the key `live/edited`, so one condition on that key shows that no other edit came in
    /// between.
    fn edit(&mut self, edits: Vec<Edit>) -> Result<Vec<Option<Version>>, StoreError> {
        let keys = &self.0.keys;
        let (marker, mut found) = (keys.key("live/edited", ""), Vec::new());
        'tries: for _ in 0..EDIT_TRIES {
            let rest = &edits[found.len()..];
            let (versions, mut revision) = self.check(rest)?;
            let mut versions = versions.into_iter();
            let write = |edit: &Edit| (keys.key(DOCUMENTS, &edit.key()), edit.xml().map(Vec::from));
            for writes in pack([rest.iter().map(write).collect()]) {
                let ops = operations(keys, &writes)?.into_iter().chain([TxnOp::put(&marker, "")]).collect();
                let reply = keys.etcd.transact(vec![Compare::not_put_since(&marker, revision)], ops)?;
                if !reply.succeeded {
                    continue 'tries;
                }
                revision = reply.revision();
                found.extend(versions.by_ref().take(writes.len()));
            }
            self.await_shards(if edits.is_empty() { 0 } else { revision }, |_| true);
            return Ok(found);
        }
        Err(io::Error::other("other nodes keep changing documents; try again").into())
    }

    fn records(&mut self) -> io::Result<RecordScan> {
        let (shared, revision) = (self.0.clone(), self.0.keys.revision()?);
        Ok(Box::new(move |visit| {
            let keys = &shared.keys;
            keys.scan(DOCUMENTS, revision, |entry| {
                visit(keys.name_in(DOCUMENTS, &entry.key).unwrap_or_default(), &entry.value)
            })?;
            let now = shared.fencing.clock.now();
            keys.scan(RECORDS, revision, |entry| {
                let is_first_copy = encoding::read(keys, &entry)
                    .is_some_and(|it| it.slot == it.record.slots()[0] && it.record.is_live_at(now));
                encoding::plain(keys, &entry).filter(|_| is_first_copy).map_or(Ok(()), |(key, value)| visit(key, value))
            })
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_is_divided_only_if_no_transaction_could_hold_it() {
        let unit = |count: usize, bytes: usize| vec![(String::new(), Some(vec![0; bytes])); count];
        let lengths = |units: Vec<Vec<KeyWrite>>| pack(units).iter().map(Vec::len).collect::<Vec<_>>();
        assert_eq!(
            lengths(vec![unit(600, 1), unit(300, 1), unit(200, 1), unit(2100, 1), unit(1, 1)]),
            [900, 200, 1000, 1000, 101]
        );
        assert_eq!(lengths(vec![unit(2, PART), unit(2, PART), unit(1, 8 * PART)]), [2, 3]);
    }
}
