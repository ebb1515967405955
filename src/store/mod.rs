//! The durable store: one thread that writes the shards' commits, many at a time, and a handle to it.
//!
//! What lies behind it is a [`Backend`]: a database in a folder, or a cluster's etcd.

mod backend;
mod backup;
mod database;
mod document;
mod embedded;
pub mod format;
mod origins;
mod overlay;
pub mod snapshots;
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
pub use self::writer::{CommitQueue, StoreThread};
use self::writer::{Lag, StoreJob, StoreWriter};
use crate::directory::Id;
use crate::journal::StoreRecord;

/// The way to the store from control threads. Every call blocks until it is done.
#[derive(Clone)]
pub struct Store {
    jobs: Sender<StoreJob>,
    snapshots: Arc<Snapshots>,
    lag: Arc<Lag>,
}

impl Store {
    /// Has the store's thread run `job`, after all commits that have been submitted.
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

    /// Makes no edit unless all find what they expect. Returns the version that each found, once the shards have the new ones.
    pub fn edit(&self, edits: Vec<Edit>) -> Result<Vec<Option<Version>>, StoreError> {
        let mut seen = hashbrown::HashSet::new();
        if let Some(twice) = edits.iter().find(|edit| !seen.insert((edit.kind(), edit.id().clone()))) {
            return Err(StoreError::Invalid(format!("{} is named twice", twice.id())));
        }
        self.run(|backend| backend.edit(edits))
    }

    /// Stores facts, and returns once they are in force.
    pub fn commit(&self, records: Vec<StoreRecord>) -> Result<(), StoreError> {
        self.run(move |backend| backend.import(&records))
    }

    /// Writes a backup of one moment, while changes go on. Returns the number of records.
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

    /// Tells, without blocking, whether all that the shards have committed so far is stored.
    pub fn flush(&self) -> Receiver<bool> {
        self.begin(|writer| writer.is_caught_up())
    }

    /// Gives up on all that the shards have committed so far and that cannot be stored now.
    pub(super) fn abandon(&self) {
        let _ = self.begin(StoreWriter::drop_unwritten).recv();
    }

    /// How long the last changes took from their shard to the disk, or how long the oldest has waited if that is more.
    /// It does not block.
    pub fn lag(&self) -> Duration {
        self.lag.at(self.snapshots.clock().now())
    }
}
