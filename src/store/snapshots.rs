//! Gives the shards an immutable snapshot of the settings and documents in force, whenever those change.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use super::sources::FetchedGroup;
use super::{DocumentChange, DocumentKind, DocumentSources, Version};
use crate::directory::Id;
use crate::engine::EngineSettings;
use crate::runtime::{Clock, Shards, Tls};

struct SnapshotInputs {
    sources: DocumentSources,
    tls: Tls,
}

/// Publishes snapshots. Only control threads take its lock, never a shard.
pub struct Snapshots {
    shards: Shards,
    inputs: Mutex<SnapshotInputs>,
}

impl Snapshots {
    pub fn new(shards: Shards, configured: EngineSettings, tls: Tls) -> Snapshots {
        Snapshots { shards, inputs: Mutex::new(SnapshotInputs { sources: DocumentSources::new(configured), tls }) }
    }

    fn inputs(&self) -> MutexGuard<'_, SnapshotInputs> {
        self.inputs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn clock(&self) -> Clock {
        self.shards.clock
    }

    /// The snapshot that the shards have now.
    pub fn settings(&self) -> Arc<EngineSettings> {
        self.inputs().sources.in_force().clone()
    }

    /// The XML that the group management server gave for a group.
    pub fn fetched(&self, group: &Id) -> Option<Arc<str>> {
        self.inputs().sources.fetched(group).map(|(_, xml)| xml.clone())
    }

    pub fn stored_version(&self, kind: DocumentKind, id: &Id) -> Option<Version> {
        self.inputs().sources.stored(kind).get(id).map(|(version, _)| *version)
    }

    /// The stored documents of one kind, in order of ID.
    pub fn stored(&self, kind: DocumentKind) -> Vec<(Id, Version)> {
        self.inputs().sources.stored(kind).iter().map(|(id, (version, _))| (id.clone(), *version)).collect()
    }

    pub fn set_configured(&self, configured: EngineSettings, tls: Tls) {
        self.change(|inputs| {
            inputs.sources.set_configured(configured);
            inputs.tls = tls;
        });
    }

    /// Applies changes to fetched groups, in order and all in one new snapshot. `None` removes a group.
    pub fn change_fetched(&self, changes: Vec<(Id, Option<FetchedGroup>)>) {
        self.change(|inputs| inputs.sources.change_fetched(changes));
    }

    /// Applies changes to stored documents, in order and all in one new snapshot.
    pub fn change_stored(&self, changes: Vec<DocumentChange>) {
        if !changes.is_empty() {
            self.change(|inputs| inputs.sources.change_stored(changes));
        }
    }

    /// Returns once every shard has the new snapshot.
    fn change(&self, change: impl FnOnce(&mut SnapshotInputs)) {
        let mut inputs = self.inputs();
        change(&mut inputs);
        let (settings, tls) = (inputs.sources.in_force().clone(), inputs.tls.clone());
        // The old snapshot is freed here, and not on a shard's thread.
        drop(self.shards.ask(move |shard| {
            let old = shard.engine.settings().clone();
            shard.reconfigure(settings.clone(), tls.clone());
            old
        }));
    }
}
