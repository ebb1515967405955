//! The backend of a server that is not in a cluster: a database in a folder.

use std::collections::VecDeque;
use std::io::{self, BufRead, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::Receiver;

use super::backup::{self, Backup};
use super::{Backend, Database, DocumentChange, DocumentKind, Edit, RecordScan, StoreError, Version};
use crate::directory::Id;
use crate::journal::StoreRecord;
use crate::runtime::{Clock, Shard, Shards};
use crate::store::snapshots::Snapshots;

/// How many records a shard is given at a time during start.
const RESTORE_BATCH: usize = 8192;
/// How many of those batches may wait for one shard, while the next is read.
const BATCHES_AHEAD: usize = 2;
const PURGE_INTERVAL: Duration = Duration::from_secs(3600);

pub struct Embedded {
    database: Database,
    shards: Shards,
    snapshots: Arc<Snapshots>,
    purged: Instant,
}

impl Embedded {
    /// Loads every stored document and record into the shards.
    pub fn load(mut database: Database, shards: Shards, snapshots: Arc<Snapshots>) -> io::Result<Embedded> {
        let mut documents = Vec::new();
        database.read_documents(|key, xml| documents.extend(DocumentChange::from_record(key, Some(xml))))?;
        snapshots.change_stored(documents);
        let share = database.counts.share(shards.count());
        shards.ask(move |shard| shard.engine.reserve(share));
        let mut loaders: Vec<_> = (0..shards.count()).map(|shard| ShardLoader::new(&shards, shard)).collect();
        let (now, mut expired) = (shards.clock.now(), Vec::new());
        database.read(|record| {
            if !record.is_live_at(now) {
                expired.push(record.clone());
            }
            record.shards(shards.count()).for_each(|shard| loaders[shard].push(record.clone()));
        })?;
        loaders.iter_mut().for_each(ShardLoader::send);
        // Purging now spares the first request after a start the wait for another reading of the whole store.
        if !expired.is_empty() {
            let _ = database.write(expired.iter(), &[], now);
        }
        loaders.into_iter().for_each(ShardLoader::finish);
        Ok(Embedded { database, shards, snapshots, purged: Instant::now() })
    }

    /// Gives the records to their shards and waits. Requests are answered only afterwards, so a call that follows a 200
    /// sees the change.
    fn apply<'a>(&self, records: impl Iterator<Item = &'a StoreRecord>) {
        let count = self.shards.count();
        self.shards.distribute(
            records.flat_map(|record| record.shards(count).map(|shard| (shard, record.clone()))),
            Shard::apply,
        );
    }
}

/// Gives one shard its records at start. The shard takes in a batch while the next is read.
struct ShardLoader<'a> {
    shards: &'a Shards,
    shard: usize,
    batch: Vec<StoreRecord>,
    /// Each batch comes back, so that its memory is freed by the thread that allocated it.
    sent: VecDeque<Receiver<Vec<StoreRecord>>>,
}

impl ShardLoader<'_> {
    fn new(shards: &Shards, shard: usize) -> ShardLoader<'_> {
        ShardLoader { shards, shard, batch: Vec::new(), sent: VecDeque::new() }
    }

    fn push(&mut self, record: StoreRecord) {
        self.batch.push(record);
        if self.batch.len() == RESTORE_BATCH {
            self.send();
        }
    }

    fn send(&mut self) {
        let records = std::mem::take(&mut self.batch);
        self.sent.push_back(self.shards.send_to(self.shard, move |shard| {
            shard.restore(&records);
            records
        }));
        if self.sent.len() > BATCHES_AHEAD {
            self.batch = self.sent.pop_front().and_then(|done| done.recv().ok()).unwrap_or_default();
            self.batch.clear();
        }
    }

    /// Waits until the shard has all that was sent.
    fn finish(self) {
        self.sent.into_iter().for_each(|done| _ = done.recv());
    }
}

impl Backend for Embedded {
    fn write(&mut self, commits: &[&[StoreRecord]]) -> io::Result<()> {
        let records = commits.iter().copied().flatten();
        self.database.write(records.clone(), &[], self.shards.clock.now())?;
        self.apply(records.filter(|record| record.is_applied_after_storing()));
        Ok(())
    }

    fn import(&mut self, records: &[StoreRecord]) -> io::Result<()> {
        self.database.write(records.iter(), &[], self.shards.clock.now())?;
        records.chunks(RESTORE_BATCH).for_each(|batch| self.apply(batch.iter()));
        Ok(())
    }

    fn document(&mut self, kind: DocumentKind, id: &Id) -> io::Result<Option<String>> {
        self.database.document(&kind.key(id))
    }

    fn edit(&mut self, edits: Vec<Edit>) -> Result<Vec<Option<Version>>, StoreError> {
        let found = edits.iter().map(|edit| edit.check(self.database.document(&edit.key())?));
        let found = found.collect::<Result<_, _>>()?;
        self.database.write(std::iter::empty(), &edits, self.shards.clock.now())?;
        self.snapshots.change_stored(edits.into_iter().map(DocumentChange::from).collect());
        Ok(found)
    }

    fn records(&mut self) -> io::Result<RecordScan> {
        self.database.records()
    }

    fn maintain(&mut self) {
        if self.purged.elapsed() > PURGE_INTERVAL {
            self.purged = Instant::now();
            // Expired records do no harm in the database, so a failed purge can wait for the next one.
            let _ = self.database.purge(self.shards.clock.now());
        }
    }
}

/// As [`super::Store::dump`], from the folder of a server that is not running.
pub fn back_up(folder: &Path, out: impl Write) -> Result<u64, StoreError> {
    if !folder.join("format").exists() {
        return Err(StoreError::Invalid(format!("there is no store in {}", folder.display())));
    }
    let mut database = Database::open(folder)?;
    Ok(backup::write(database.records()?, out)?)
}

/// As [`super::Store::load`], into the folder of a server that is not running. It is all or nothing.
pub fn restore(folder: &Path, from: impl BufRead) -> Result<u64, StoreError> {
    let (backup, now) = (Backup::read(from)?, Clock::start().now());
    let mut database = Database::open(folder)?;
    backup::ensure_empty(database.records()?, now)?;
    database.write(backup.records.iter(), &backup.edits, now)?;
    Ok(backup.len())
}
