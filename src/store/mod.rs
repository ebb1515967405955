//! The durable store: one thread that writes the shards' commits in batches, and a handle to that thread.
//!
//! The data lives in a [`Backend`]: a database in a folder, or a cluster's etcd.

mod backend;
mod backup;
mod database;
mod document;
mod embedded;
pub mod format;
mod origins;
mod overlay;
pub mod snapshots;
mod sources;
mod writer;

use std::io::{self, BufRead, Write};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender};

pub use self::backend::{Backend, RecordScan, StoreError};
use self::backup::Backup;
pub use self::database::Database;
pub use self::document::{DocumentChange, DocumentContent, DocumentKind, Edit, Precondition, StoredDocument, Version};
pub use self::embedded::{Embedded, back_up, restore};
pub use self::origins::{MAX_DOCUMENT_FILE, Origin, Origins};
use self::snapshots::Snapshots;
pub use self::sources::DocumentSources;
pub use self::writer::{CommitQueue, StoreThread};
use self::writer::{Lag, StoreJob, StoreWriter};
use crate::directory::Id;
use crate::journal::StoreRecord;

/// The handle through which control threads use the store. Calls block until done, so shards must not use it.
#[derive(Clone)]
pub struct Store {
    jobs: Sender<StoreJob>,
    snapshots: Arc<Snapshots>,
    lag: Arc<Lag>,
}

impl Store {
    /// Queues `job` for the store's thread, which runs it after all commits submitted so far.
    fn begin<T: Send + 'static>(&self, job: impl FnOnce(&mut StoreWriter) -> T + Send + 'static) -> Receiver<T> {
        let (reply, answer) = channel::bounded(1);
        let _ = self.jobs.send(StoreJob::Run(Box::new(move |writer| _ = reply.send(job(writer)))));
        answer
    }

    fn run<T: Send + 'static, E: Into<StoreError> + Send + 'static>(
        &self,
        job: impl FnOnce(&mut dyn Backend) -> Result<T, E> + Send + 'static,
    ) -> Result<T, StoreError> {
        let answer = self.begin(|writer| job(writer.backend())).recv();
        answer.map_err(|_| io::Error::other("the server is stopping"))?.map_err(Into::into)
    }

    /// The documents in force, and where each comes from.
    pub fn snapshots(&self) -> &Snapshots {
        &self.snapshots
    }

    /// A stored document's XML.
    pub fn get(&self, kind: DocumentKind, id: &Id) -> Result<Option<(Version, String)>, StoreError> {
        let id = id.clone();
        Ok(self.run(move |backend| backend.document(kind, &id))?.map(|xml| (Version::of(&xml), xml)))
    }

    /// Applies the edits if every precondition holds, and otherwise none. Returns the version that each edit replaced,
    /// once the shards have the new documents.
    pub fn edit(&self, edits: Vec<Edit>) -> Result<Vec<Option<Version>>, StoreError> {
        let mut seen = hashbrown::HashSet::new();
        if let Some(twice) = edits.iter().find(|edit| !seen.insert((edit.kind(), edit.id().clone()))) {
            return Err(StoreError::Invalid(format!("{} is named twice", twice.id())));
        }
        self.run(|backend| backend.edit(edits))
    }

    /// Stores records that the operator made, and returns once the shards have them.
    pub fn commit(&self, records: Vec<StoreRecord>) -> Result<(), StoreError> {
        self.run(move |backend| backend.import(&records))
    }

    /// Writes a consistent backup without holding up other writes. Returns the number of records.
    pub fn dump(&self, out: impl Write) -> Result<u64, StoreError> {
        Ok(backup::write(self.run(|backend| backend.records())?, out)?)
    }

    /// Checks a whole backup, and puts it into this store, which must be empty. Returns the number of records.
    pub fn load(&self, from: impl BufRead) -> Result<u64, StoreError> {
        let backup = Backup::read(from)?;
        let (count, now) = (backup.len(), self.snapshots.clock().now());
        self.run(move |backend| {
            backup::ensure_empty(backend.records()?, now)?;
            backend.edit(backup.edits)?;
            Ok::<_, StoreError>(backend.import(&backup.records).map(|()| count)?)
        })
    }

    /// Returns at once. The channel then tells whether all that the shards have committed so far is stored.
    pub fn flush(&self) -> Receiver<bool> {
        self.begin(|writer| writer.is_caught_up())
    }

    /// Discards the records that wait for a retry. A node calls it once evicted, since their slots are no longer its
    /// own.
    pub(super) fn abandon(&self) {
        let _ = self.begin(StoreWriter::drop_unwritten).recv();
    }

    /// How long the last commits took from their shard to the disk, or how long the oldest unwritten one has waited, if
    /// that is longer. It does not block.
    pub fn lag(&self) -> Duration {
        self.lag.at(self.snapshots.clock().now())
    }
}
