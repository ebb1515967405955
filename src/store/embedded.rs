//! The backend of a server that is not in a cluster: a database in a folder.

use std::io::{self, BufRead, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::backup::{self, Backup};
use super::{Backend, Database, DocumentChange, DocumentKind, Edit, RecordScan, StoreError, Version};
use crate::directory::Id;
use crate::journal::StoreRecord;
use crate::runtime::{Clock, Shard, Shards};
use crate::store::snapshots::Snapshots;

/// How many records a shard is given at a time during start.
const RESTORE_BATCH: usize = 8192;
const PURGE_INTERVAL: Duration = Duration::from_secs(3600);

pub struct Embedded {
    database: Database,
    shards: Shards,
    snapshots: Arc<Snapshots>,
    purged: Option<Instant>,
}

impl Embedded {
    /// Loads every stored document and record into the shards.
    pub fn load(mut database: Database, shards: Shards, snapshots: Arc<Snapshots>) -> io::Result<Embedded> {
        let mut documents = Vec::new();
        database.read_documents(|key, xml| documents.extend(DocumentChange::from_record(key, Some(xml))))?;
        snapshots.change_stored(documents);
        let mut batches: Vec<Vec<StoreRecord>> = vec![Vec::new(); shards.count()];
        let hand_over =
            |shard, records: Vec<StoreRecord>| _ = shards.send_to(shard, move |shard| shard.restore(&records)).recv();
        database.read(|record| {
            for shard in record.shards(shards.count()) {
                batches[shard].push(record.clone());
                if batches[shard].len() == RESTORE_BATCH {
                    hand_over(shard, std::mem::take(&mut batches[shard]));
                }
            }
        })?;
        batches.into_iter().enumerate().for_each(|(shard, records)| hand_over(shard, records));
        Ok(Embedded { database, shards, snapshots, purged: None })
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
        if self.purged.is_none_or(|purged| purged.elapsed() > PURGE_INTERVAL) {
            self.purged = Some(Instant::now());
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
