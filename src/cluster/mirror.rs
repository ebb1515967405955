//! Keeping this node in step with etcd: the roster, all documents, and the facts of the slots that it holds.

use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use hashbrown::HashSet;
use tracing::error;

use super::etcd::{Entry, Event, If, MAX_OPS, Op, Revision};
use super::keyspace::{CALLS, DOCUMENTS, FACTS, LEASES, NODES};
use super::roster::Roster;
use super::stored::{self, Stored};
use super::{Shared, lock};
use crate::base::Slot;
use crate::engine::SlotSet;
use crate::journal::StoreRecord;
use crate::runtime::Shard;
use crate::store::snapshots::Snapshots;
use crate::store::{Change, Kind, Version};

/// About so many facts are loaded at a time, which bounds a reply's size and a shard's pause.
const LOAD_BATCH: usize = 4096;
const MAX_SLOTS_AT_ONCE: usize = 256;

/// The revision up to which the shards have all changes.
#[derive(Default)]
pub struct Progress(Mutex<Revision>, Condvar);

impl Progress {
    fn set(&self, revision: Revision) {
        *lock(&self.0) = revision;
        self.1.notify_all();
    }

    pub fn get(&self) -> Revision {
        *lock(&self.0)
    }

    pub fn wait_for(&self, revision: Revision, patience: Duration) -> bool {
        let waited = self.1.wait_timeout_while(lock(&self.0), patience, |applied| *applied < revision);
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }
}

pub struct Mirror {
    shared: Arc<Shared>,
    snapshots: Arc<Snapshots>,
    pub roster: Roster,
    /// The slots whose state the shards have.
    pub held: SlotSet,
    /// For each slot, the revision at which it was read. The watch may still bring older changes.
    loaded_at: Vec<Revision>,
    slots_at_once: usize,
}

impl Mirror {
    pub fn new(shared: Arc<Shared>, snapshots: Arc<Snapshots>) -> Mirror {
        let (roster, held) = Default::default();
        Mirror { shared, snapshots, roster, held, loaded_at: vec![0; Slot::COUNT], slots_at_once: 8 }
    }

    fn shard_of(&self, slot: Slot) -> usize {
        slot.shard(self.shared.shards.count())
    }

    /// Returns whether the entry belongs to the roster. One that cannot be read stops us, since it may hold slots.
    fn enrol(&self, roster: &mut Roster, entry: &Entry, is_removal: bool) -> io::Result<bool> {
        let keys = &self.shared.keys;
        let unreadable = |error| io::Error::other(format!("{} cannot be read: {error}", entry.key));
        match (keys.name_in(NODES, &entry.key), keys.name_in(LEASES, &entry.key), is_removal) {
            (Some(name), _, true) => _ = roster.records.remove(name),
            (Some(name), _, false) => {
                let record = serde_json::from_slice(&entry.value).map_err(unreadable)?;
                roster.records.insert(name.into(), (record, entry.revision));
            }
            (_, Some(name), true) => _ = roster.leased.remove(name),
            (_, Some(name), false) => _ = roster.leased.insert(name.into()),
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn decode(&self, entry: &Entry) -> Option<Stored> {
        let stored = stored::read(&self.shared.keys, entry);
        if stored.is_none() {
            error!("cluster: {} cannot be read, and is ignored", entry.key.escape_debug());
        }
        stored
    }

    /// Takes what the watch has brought. Returns whether the roster has changed.
    pub fn apply(&mut self, events: Vec<Event>) -> io::Result<bool> {
        let (keys, applied) = (&self.shared.keys, self.shared.progress.get());
        let (mut documents, mut facts, mut roster, mut last) = (Vec::new(), Vec::new(), None, applied);
        for event in events.into_iter().filter(|event| event.entry.revision > applied) {
            let (is_removal, mut entry) = (event.is_removal(), event.entry);
            last = entry.revision;
            if let Some((slot, _)) = keys.slot_in(FACTS, &entry.key) {
                if !is_removal && self.follows(slot, last) {
                    keys.complete(&mut entry, last)?;
                    facts.extend(self.decode(&entry).filter(|stored| self.is_news(stored, last)));
                }
            } else if keys.name_in(DOCUMENTS, &entry.key).is_some() {
                keys.complete(&mut entry, last)?;
                let name = keys.name_in(DOCUMENTS, &entry.key).unwrap_or_default();
                documents.extend(Change::from_record(name, (!is_removal).then_some(&entry.value)));
            } else {
                let mut changed = roster.clone().unwrap_or_else(|| self.roster.clone());
                roster = self.enrol(&mut changed, &entry, is_removal)?.then_some(changed).or(roster);
            }
        }
        self.snapshots.change_stored(documents);
        self.shared.shards.deal(facts.into_iter().map(|it| (self.shard_of(it.slot), it.fact)), Shard::apply);
        self.shared.progress.set(last);
        Ok(roster.map(|roster| self.roster = roster).is_some())
    }

    /// Whether a change to a slot is for the shards.
    fn follows(&self, slot: Slot, revision: Revision) -> bool {
        self.held.contains(slot) && revision > self.loaded_at[slot.index()]
    }

    /// A shard that has both slots of a fact takes it once.
    fn is_news(&self, Stored { slot, fact, is_imported }: &Stored, revision: Revision) -> bool {
        let [first, _] = fact.slots();
        let is_repeat = first != *slot && self.follows(first, revision) && self.shard_of(first) == self.shard_of(*slot);
        (fact.is_applied_after_storing() || *is_imported) && !is_repeat
    }

    /// Reads everything anew: at start, and when the watch has fallen behind etcd's history.
    pub fn read_all(&mut self) -> io::Result<()> {
        let (shared, mut roster) = (self.shared.clone(), Roster::default());
        let (keys, revision) = (&shared.keys, shared.keys.revision()?);
        for area in [NODES, LEASES] {
            keys.scan(area, revision, |entry| self.enrol(&mut roster, &entry, false).map(drop))?;
        }
        let known = |kind| self.snapshots.stored(kind).into_iter().map(move |(id, _)| (kind, id));
        let mut gone: HashSet<_> = [Kind::Group, Kind::Profile].into_iter().flat_map(known).collect();
        let mut changes = Vec::new();
        keys.scan(DOCUMENTS, revision, |entry| {
            let name = keys.name_in(DOCUMENTS, &entry.key).unwrap_or_default();
            let Some((kind, id)) = Kind::of_key(name) else { return Ok(()) };
            if self.snapshots.stored_version(kind, &id) != Some(Version::of(&entry.value)) {
                changes.extend(Change::from_record(name, Some(&entry.value)));
            }
            gone.remove(&(kind, id));
            Ok(())
        })?;
        changes.extend(gone.into_iter().map(|(kind, id)| Change { kind, id, stored: None }));
        self.snapshots.change_stored(changes);
        let mut stale = self.held.clone();
        while !stale.is_empty() {
            let (slots, mut found) = self.read_slots(&stale, &[FACTS])?;
            // The shards know their calls and emergencies best. Removals come first, since a sign-on may have moved.
            found.retain(|stored| stored.fact.is_applied_after_storing());
            found.sort_by_key(|stored| stored.fact.is_live_at(shared.warden.clock.now()));
            shared.shards.deal(found.into_iter().map(|it| (self.shard_of(it.slot), it.fact)), Shard::restore);
            stale = stale.without(&slots);
        }
        self.roster = roster;
        shared.progress.set(revision);
        Ok(())
    }

    /// Reads some of `wanted`, and says which.
    fn read_slots(&mut self, wanted: &SlotSet, areas: &[&str]) -> io::Result<(SlotSet, Vec<Stored>)> {
        let (keys, slots) = (&self.shared.keys, wanted.iter().take(self.slots_at_once).collect::<SlotSet>());
        let ranges = areas.iter().flat_map(|area| slots.iter().map(|slot| Op::get_all(&keys.slot_key(area, slot, ""))));
        let (revision, entries) = keys.read(ranges.collect())?;
        slots.iter().for_each(|slot| self.loaded_at[slot.index()] = revision);
        self.slots_at_once = (slots.len() * LOAD_BATCH / entries.len().max(1)).clamp(1, MAX_SLOTS_AT_ONCE);
        Ok((slots, entries.iter().filter_map(|entry| self.decode(entry)).collect()))
    }

    /// Begins to hold some of `wanted`. Returns what each shard must restore, with calls after all else.
    pub fn load(&mut self, wanted: &SlotSet) -> io::Result<Vec<Vec<StoreRecord>>> {
        let (slots, found) = self.read_slots(wanted, &[FACTS, CALLS])?;
        self.held.extend(slots.iter());
        let (now, mut shares) = (self.shared.warden.clock.now(), vec![Vec::new(); self.shared.shards.count()]);
        for Stored { slot, fact, .. } in found.into_iter().filter(|stored| stored.fact.is_live_at(now)) {
            shares[self.shard_of(slot)].push(fact);
        }
        Ok(shares)
    }

    /// Removes from a held slot what has expired, once the shards have seen it.
    pub fn purge(&self, slot: Slot) -> io::Result<()> {
        let (keys, now, applied) = (&self.shared.keys, self.shared.warden.clock.now(), self.shared.progress.get());
        let (_, entries) = keys.read([FACTS, CALLS].map(|area| Op::get_all(&keys.slot_key(area, slot, ""))).into())?;
        let is_over = |entry: &&Entry| {
            entry.revision <= applied && stored::read(keys, entry).is_some_and(|it| !it.fact.is_live_at(now))
        };
        let remove = |entry: &Entry| {
            Ok(Op::nested(vec![If::not_put_since(&entry.key, entry.revision)], keys.write(&entry.key, None)?))
        };
        let expired: Vec<_> = entries.iter().filter(is_over).collect();
        for batch in expired.chunks(MAX_OPS / 4) {
            keys.etcd.transact(Vec::new(), batch.iter().copied().map(remove).collect::<io::Result<_>>()?)?;
        }
        Ok(())
    }
}
