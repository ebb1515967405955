//! The interface that the embedded store and a cluster's etcd both implement.

use std::io;

use super::{DocumentKind, Edit, Version};
use crate::directory::Id;
use crate::journal::StoreRecord;

/// A consistent view of the store. Calling it gives a visitor the key and value of each document and record.
pub type RecordScan = Box<dyn FnOnce(&mut dyn FnMut(&str, &[u8]) -> io::Result<()>) -> io::Result<()> + Send>;

/// Durable storage. Each method that writes returns once the change is durable and the shards concerned have it.
pub trait Backend: Send {
    /// Writes the shards' commits, each whole or not at all.
    fn write(&mut self, commits: &[&[StoreRecord]]) -> io::Result<()>;

    /// Writes records that come from a backup or the operator. No shard has them yet, so each is sent to its shard,
    /// even the kinds that a shard normally applies before committing.
    fn import(&mut self, records: &[StoreRecord]) -> io::Result<()>;

    fn document(&mut self, kind: DocumentKind, id: &Id) -> io::Result<Option<String>>;

    /// Returns the version that each edit replaced.
    fn edit(&mut self, edits: Vec<Edit>) -> Result<Vec<Option<Version>>, StoreError>;

    fn records(&mut self) -> io::Result<RecordScan>;

    /// Housekeeping. It is called after a successful write has been acknowledged, so that it delays no response.
    fn maintain(&mut self) {}
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{id} {}", found.map_or("is not stored".into(), |version| format!("is stored, at version {version}")))]
    Conflict { id: Id, found: Option<Version> },
    #[error("the store is not empty, and has been left as it is")]
    NotEmpty,
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Unavailable(#[from] io::Error),
}
