//! Keeping this node in step with etcd: the node table, all documents, and the records of the slots that it holds.

use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use hashbrown::HashSet;
use tracing::error;

use super::encoding::{self, StoredCopy};
use super::etcd::{Compare, KeyValue, MAX_OPS, Revision, TxnOp, WatchEvent};
use super::keyspace::{CALLS, DOCUMENTS, LEASES, NODES, RECORDS};
use super::nodes::NodeTable;
use super::{ClusterShared, lock};
use crate::base::Slot;
use crate::engine::SlotSet;
use crate::journal::StoreRecord;
use crate::runtime::Shard;
use crate::store::snapshots::Snapshots;
use crate::store::{DocumentChange, DocumentKind, Version};

/// About this many records are loaded at a time, which bounds the size of a reply and a shard's pause.
const LOAD_BATCH: usize = 4096;
const MAX_SLOTS_AT_ONCE: usize = 256;

/// The revision up to which the shards have all changes.
#[derive(Default)]
pub struct AppliedRevision(Mutex<Revision>, Condvar);

impl AppliedRevision {
    fn set(&self, revision: Revision) {
        *lock(&self.0) = revision;
        self.1.notify_all();
    }

    pub fn get(&self) -> Revision {
        *lock(&self.0)
    }

    pub fn wait_for(&self, revision: Revision, timeout: Duration) -> bool {
        let waited = self.1.wait_timeout_while(lock(&self.0), timeout, |applied| *applied < revision);
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }
}

pub struct Mirror {
    shared: Arc<ClusterShared>,
    snapshots: Arc<Snapshots>,
    pub nodes: NodeTable,
    /// The slots whose state the shards have.
    pub held: SlotSet,
    /// For each slot, the revision at which it was read. The watch may still bring older changes.
    loaded_at: Vec<Revision>,
    slots_at_once: usize,
}

impl Mirror {
    pub fn new(shared: Arc<ClusterShared>, snapshots: Arc<Snapshots>) -> Mirror {
        let (nodes, held) = Default::default();
        Mirror { shared, snapshots, nodes, held, loaded_at: vec![0; Slot::COUNT], slots_at_once: 8 }
    }

    fn shard_of(&self, slot: Slot) -> usize {
        slot.shard(self.shared.shards.count())
    }

    /// Applies an entry to `nodes` if it is a node's record or lease, and returns whether it was. An unreadable record
    /// is an error, since that node may own slots.
    fn apply_node_entry(&self, nodes: &mut NodeTable, entry: &KeyValue, is_removal: bool) -> io::Result<bool> {
        let keys = &self.shared.keys;
        let unreadable = |error| io::Error::other(format!("{} cannot be read: {error}", entry.key));
        match (keys.name_in(NODES, &entry.key), keys.name_in(LEASES, &entry.key), is_removal) {
            (Some(name), _, true) => _ = nodes.records.remove(name),
            (Some(name), _, false) => {
                let record = serde_json::from_slice(&entry.value).map_err(unreadable)?;
                nodes.records.insert(name.into(), (record, entry.revision));
            }
            (_, Some(name), true) => _ = nodes.leased.remove(name),
            (_, Some(name), false) => _ = nodes.leased.insert(name.into()),
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn decode(&self, entry: &KeyValue) -> Option<StoredCopy> {
        let stored = encoding::read(&self.shared.keys, entry);
        if stored.is_none() {
            error!("cluster: {} cannot be read, and is ignored", entry.key.escape_debug());
        }
        stored
    }

    /// Applies events from the watch. Returns whether the node table has changed.
    pub fn apply(&mut self, events: Vec<WatchEvent>) -> io::Result<bool> {
        let (keys, applied) = (&self.shared.keys, self.shared.progress.get());
        let (mut documents, mut records, mut nodes, mut last) = (Vec::new(), Vec::new(), None, applied);
        for event in events.into_iter().filter(|event| event.entry.revision > applied) {
            let (is_removal, mut entry) = (event.is_removal(), event.entry);
            last = entry.revision;
            if let Some((slot, _)) = keys.slot_in(RECORDS, &entry.key) {
                if !is_removal && self.follows(slot, last) {
                    keys.complete(&mut entry, last)?;
                    records.extend(self.decode(&entry).filter(|stored| self.is_for_shard(stored, last)));
                }
            } else if keys.name_in(DOCUMENTS, &entry.key).is_some() {
                keys.complete(&mut entry, last)?;
                let name = keys.name_in(DOCUMENTS, &entry.key).unwrap_or_default();
                documents.extend(DocumentChange::from_record(name, (!is_removal).then_some(&entry.value)));
            } else {
                let mut changed = nodes.clone().unwrap_or_else(|| self.nodes.clone());
                nodes = self.apply_node_entry(&mut changed, &entry, is_removal)?.then_some(changed).or(nodes);
            }
        }
        self.snapshots.change_stored(documents);
        self.shared.shards.distribute(records.into_iter().map(|it| (self.shard_of(it.slot), it.record)), Shard::apply);
        self.shared.progress.set(last);
        Ok(nodes.map(|nodes| self.nodes = nodes).is_some())
    }

    /// Whether a change at `revision` is to a slot that we hold, and is newer than what was loaded.
    fn follows(&self, slot: Slot, revision: Revision) -> bool {
        self.held.contains(slot) && revision > self.loaded_at[slot.index()]
    }

    /// Whether a watched record must go to its shard. It need not if the shard applied it before committing it, or has
    /// just had its other copy.
    fn is_for_shard(&self, StoredCopy { slot, record, is_imported }: &StoredCopy, revision: Revision) -> bool {
        let [first, _] = record.slots();
        let is_duplicate =
            first != *slot && self.follows(first, revision) && self.shard_of(first) == self.shard_of(*slot);
        (record.is_applied_after_storing() || *is_imported) && !is_duplicate
    }

    /// Reads everything anew: at start, and when the watch has fallen behind etcd's history.
    pub fn read_all(&mut self) -> io::Result<()> {
        let (shared, mut nodes) = (self.shared.clone(), NodeTable::default());
        let (keys, revision) = (&shared.keys, shared.keys.revision()?);
        for area in [NODES, LEASES] {
            keys.scan(area, revision, |entry| self.apply_node_entry(&mut nodes, &entry, false).map(drop))?;
        }
        let known = |kind| self.snapshots.stored(kind).into_iter().map(move |(id, _)| (kind, id));
        let mut gone: HashSet<_> = [DocumentKind::Group, DocumentKind::Profile].into_iter().flat_map(known).collect();
        let mut changes = Vec::new();
        keys.scan(DOCUMENTS, revision, |entry| {
            let name = keys.name_in(DOCUMENTS, &entry.key).unwrap_or_default();
            let Some((kind, id)) = DocumentKind::of_key(name) else { return Ok(()) };
            if self.snapshots.stored_version(kind, &id) != Some(Version::of(&entry.value)) {
                changes.extend(DocumentChange::from_record(name, Some(&entry.value)));
            }
            gone.remove(&(kind, id));
            Ok(())
        })?;
        changes.extend(gone.into_iter().map(|(kind, id)| DocumentChange { kind, id, stored: None }));
        self.snapshots.change_stored(changes);
        let mut stale = self.held.clone();
        while !stale.is_empty() {
            let (slots, mut found) = self.read_slots(&stale, &[RECORDS])?;
            // For calls and emergencies, the shards' own state is newer than etcd's. Removals come first, since a
            // sign-on may have moved.
            found.retain(|stored| stored.record.is_applied_after_storing());
            found.sort_by_key(|stored| stored.record.is_live_at(shared.fencing.clock.now()));
            shared.shards.distribute(found.into_iter().map(|it| (self.shard_of(it.slot), it.record)), Shard::restore);
            stale = stale.without(&slots);
        }
        self.nodes = nodes;
        shared.progress.set(revision);
        Ok(())
    }

    /// Reads a batch of the `wanted` slots. Returns the slots that were read, and their records.
    fn read_slots(&mut self, wanted: &SlotSet, areas: &[&str]) -> io::Result<(SlotSet, Vec<StoredCopy>)> {
        let (keys, slots) = (&self.shared.keys, wanted.iter().take(self.slots_at_once).collect::<SlotSet>());
        let ranges =
            areas.iter().flat_map(|area| slots.iter().map(|slot| TxnOp::get_all(&keys.slot_key(area, slot, ""))));
        let (revision, entries) = keys.read(ranges.collect())?;
        slots.iter().for_each(|slot| self.loaded_at[slot.index()] = revision);
        self.slots_at_once = (slots.len() * LOAD_BATCH / entries.len().max(1)).clamp(1, MAX_SLOTS_AT_ONCE);
        Ok((slots, entries.iter().filter_map(|entry| self.decode(entry)).collect()))
    }

    /// Reads a batch of the `wanted` slots and marks them as held. Returns the records that each shard must restore,
    /// with calls last.
    pub fn load(&mut self, wanted: &SlotSet) -> io::Result<Vec<Vec<StoreRecord>>> {
        let (slots, found) = self.read_slots(wanted, &[RECORDS, CALLS])?;
        self.held.extend(slots.iter());
        let (now, mut shares) = (self.shared.fencing.clock.now(), vec![Vec::new(); self.shared.shards.count()]);
        for StoredCopy { slot, record, .. } in found.into_iter().filter(|stored| stored.record.is_live_at(now)) {
            shares[self.shard_of(slot)].push(record);
        }
        Ok(shares)
    }

    /// Removes from a held slot what has expired, once the shards have seen it.
    pub fn purge(&self, slot: Slot) -> io::Result<()> {
        let (keys, now, applied) = (&self.shared.keys, self.shared.fencing.clock.now(), self.shared.progress.get());
        let (_, entries) =
            keys.read([RECORDS, CALLS].map(|area| TxnOp::get_all(&keys.slot_key(area, slot, ""))).into())?;
        let is_over = |entry: &&KeyValue| {
            entry.revision <= applied && encoding::read(keys, entry).is_some_and(|it| !it.record.is_live_at(now))
        };
        let remove = |entry: &KeyValue| {
            Ok(TxnOp::nested(vec![Compare::not_put_since(&entry.key, entry.revision)], keys.write(&entry.key, None)?))
        };
        let expired: Vec<_> = entries.iter().filter(is_over).collect();
        for batch in expired.chunks(MAX_OPS / 4) {
            keys.etcd.transact(Vec::new(), batch.iter().copied().map(remove).collect::<io::Result<_>>()?)?;
        }
        Ok(())
    }
}
