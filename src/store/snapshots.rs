//! Merges the configuration with fetched and stored documents into an immutable snapshot, and gives it to the shards.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hashbrown::HashMap;

use super::{DocumentChange, DocumentContent, DocumentKind, Version};
use crate::directory::{Directory, Group, Id, Profile};
use crate::engine::EngineSettings;
use crate::runtime::{Clock, Shards, Tls};

/// A group from the group management server, with its XML.
pub type FetchedGroup = (Arc<Group>, Arc<str>);

/// The inputs of a snapshot. Where two define the same ID, a stored document wins over a fetched one, and that over a
/// file.
struct DocumentSources {
    configured: EngineSettings,
    tls: Tls,
    fetched: HashMap<Id, FetchedGroup>,
    /// One map for each [`DocumentKind`].
    stored: [BTreeMap<Id, (Version, DocumentContent)>; 2],
    in_force: Arc<EngineSettings>,
}

impl DocumentSources {
    fn merge(&self) -> EngineSettings {
        let mut settings = self.configured.clone();
        for (group, _) in self.fetched.values() {
            Arc::make_mut(&mut settings.directory).insert_group(group.clone());
        }
        for (_, content) in self.stored.iter().flat_map(BTreeMap::values) {
            insert(&mut settings.directory, content);
        }
        settings
    }
}

fn insert(directory: &mut Arc<Directory>, content: &DocumentContent) {
    match content {
        DocumentContent::Group(group) => _ = Arc::make_mut(directory).insert_group(group.clone()),
        DocumentContent::Profile(profile) => _ = Arc::make_mut(directory).insert_profile(Profile::clone(profile)),
    }
}

/// Publishes snapshots. Only control threads take its lock, never a shard.
pub struct Snapshots {
    shards: Shards,
    sources: Mutex<DocumentSources>,
}

impl Snapshots {
    pub fn new(shards: Shards, configured: EngineSettings, tls: Tls) -> Snapshots {
        let in_force = Arc::new(configured.clone());
        let sources =
            DocumentSources { configured, tls, fetched: HashMap::new(), stored: Default::default(), in_force };
        Snapshots { shards, sources: Mutex::new(sources) }
    }

    fn sources(&self) -> MutexGuard<'_, DocumentSources> {
        self.sources.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn clock(&self) -> Clock {
        self.shards.clock
    }

    /// The snapshot that the shards have now.
    pub fn settings(&self) -> Arc<EngineSettings> {
        self.sources().in_force.clone()
    }

    /// The XML that the group management server gave for a group.
    pub fn fetched(&self, group: &Id) -> Option<Arc<str>> {
        self.sources().fetched.get(group).map(|(_, xml)| xml.clone())
    }

    pub fn stored_version(&self, kind: DocumentKind, id: &Id) -> Option<Version> {
        self.sources().stored[kind as usize].get(id).map(|(version, _)| *version)
    }

    /// The stored documents of one kind, in order of ID.
    pub fn stored(&self, kind: DocumentKind) -> Vec<(Id, Version)> {
        self.sources().stored[kind as usize].iter().map(|(id, (version, _))| (id.clone(), *version)).collect()
    }

    pub fn set_configured(&self, configured: EngineSettings, tls: Tls) {
        self.change(|sources| {
            (sources.configured, sources.tls) = (configured, tls);
            sources.merge()
        });
    }

    /// Replaces all fetched groups.
    pub fn set_fetched(&self, groups: Vec<FetchedGroup>) {
        self.change(|sources| {
            sources.fetched = groups.into_iter().map(|fetched| (fetched.0.id.clone(), fetched)).collect();
            sources.merge()
        });
    }

    /// Applies changes to stored documents, all in one new snapshot.
    pub fn change_stored(&self, changes: Vec<DocumentChange>) {
        if changes.is_empty() {
            return;
        }
        self.change(|sources| {
            // Only a removal can uncover a file's or a fetched document of the same ID, so only then are all merged
            // again.
            let only_adds = changes.iter().all(|change| change.stored.is_some());
            let mut extended = only_adds.then(|| EngineSettings::clone(&sources.in_force));
            for DocumentChange { kind, id, stored } in changes {
                let all = &mut sources.stored[kind as usize];
                let Some(stored) = stored else {
                    all.remove(&id);
                    continue;
                };
                extended.iter_mut().for_each(|settings| insert(&mut settings.directory, &stored.1));
                all.insert(id, stored);
            }
            extended.unwrap_or_else(|| sources.merge())
        });
    }

    /// Returns once every shard has the new snapshot.
    fn change(&self, change: impl FnOnce(&mut DocumentSources) -> EngineSettings) {
        let mut sources = self.sources();
        let (settings, tls) = (Arc::new(change(&mut sources)), sources.tls.clone());
        sources.in_force = settings.clone();
        // The old snapshot is freed here, and not on a shard's thread.
        drop(self.shards.ask(move |shard| {
            let old = shard.engine.settings().clone();
            shard.reconfigure(settings.clone(), tls.clone());
            old
        }));
    }
}
