//! What the embedded store and a cluster's have in common.

use std::io;

use super::{DocumentKind, Edit, Version};
use crate::directory::Id;
use crate::journal::StoreRecord;

/// Gives a visitor the key and value of each document and fact, as they were at one moment.
pub type RecordScan = Box<dyn FnOnce(&mut dyn FnMut(&str, &[u8]) -> io::Result<()>) -> io::Result<()> + Send>;

/// A place to store things. Each change returns once it is durable and the shards that it concerns have it.
pub trait Backend: Send {
    /// Takes the shards' commits, each whole or not at all.
    fn write(&mut self, commits: &[&[StoreRecord]]) -> io::Result<()>;

    /// Takes facts that no shard knows yet, so even an emergency goes to its shard.
    fn import(&mut self, records: &[StoreRecord]) -> io::Result<()>;

    fn document(&mut self, kind: DocumentKind, id: &Id) -> io::Result<Option<String>>;

    /// Returns the version that each edit found.
    fn edit(&mut self, edits: Vec<Edit>) -> Result<Vec<Option<Version>>, StoreError>;

    fn records(&mut self) -> io::Result<RecordScan>;

    /// A moment for housekeeping: a write has succeeded and been answered.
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
