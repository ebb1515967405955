//! Merges the configuration with fetched and stored documents into the settings in force.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::{DocumentChange, DocumentContent, DocumentKind, Version};
use crate::directory::{Directory, Group, Id, Profile};
use crate::engine::EngineSettings;

/// A group from the group management server, with its XML.
pub type FetchedGroup = (Arc<Group>, Arc<str>);

/// The inputs of a snapshot. Where two define the same ID, a stored document wins over a fetched one, and that over a
/// file. Only a new configuration makes it merge them all: any other change touches just the IDs that it names.
pub struct DocumentSources {
    /// The directory of the configuration's files.
    configured: Arc<Directory>,
    fetched: HashMap<Id, FetchedGroup>,
    /// One map for each [`DocumentKind`].
    stored: [BTreeMap<Id, (Version, DocumentContent)>; 2],
    in_force: Arc<EngineSettings>,
}

impl DocumentSources {
    pub fn new(configured: EngineSettings) -> DocumentSources {
        DocumentSources {
            configured: configured.directory.clone(),
            fetched: HashMap::new(),
            stored: Default::default(),
            in_force: Arc::new(configured),
        }
    }

    pub fn in_force(&self) -> &Arc<EngineSettings> {
        &self.in_force
    }

    pub fn fetched(&self, group: &Id) -> Option<&FetchedGroup> {
        self.fetched.get(group)
    }

    pub fn stored(&self, kind: DocumentKind) -> &BTreeMap<Id, (Version, DocumentContent)> {
        &self.stored[kind as usize]
    }

    pub fn set_configured(&mut self, configured: EngineSettings) {
        (self.configured, self.in_force) = (configured.directory.clone(), Arc::new(configured));
        let groups = self.fetched.keys().chain(self.stored(DocumentKind::Group).keys());
        let groups = groups.map(|id| (DocumentKind::Group, id.clone()));
        let profiles = self.stored(DocumentKind::Profile).keys().map(|id| (DocumentKind::Profile, id.clone()));
        for (kind, id) in groups.chain(profiles).collect::<Vec<_>>() {
            self.merge(kind, &id);
        }
    }

    /// `None` removes a group.
    pub fn change_fetched(&mut self, changes: Vec<(Id, Option<FetchedGroup>)>) {
        for (id, fetched) in changes {
            match fetched {
                Some(fetched) => self.fetched.insert(id.clone(), fetched),
                None => self.fetched.remove(&id),
            };
            self.merge(DocumentKind::Group, &id);
        }
    }

    pub fn change_stored(&mut self, changes: Vec<DocumentChange>) {
        for DocumentChange { kind, id, stored } in changes {
            match stored {
                Some(stored) => self.stored[kind as usize].insert(id.clone(), stored),
                None => self.stored[kind as usize].remove(&id),
            };
            self.merge(kind, &id);
        }
    }

    /// Puts in force the document that wins for an ID, or none. A snapshot that was given out is not changed.
    fn merge(&mut self, kind: DocumentKind, id: &Id) {
        let directory = Arc::make_mut(&mut Arc::make_mut(&mut self.in_force).directory);
        match (self.stored[kind as usize].get(id).map(|(_, content)| content), kind) {
            (Some(DocumentContent::Group(group)), _) => _ = directory.insert_group(group.clone()),
            (Some(DocumentContent::Profile(profile)), _) => _ = directory.insert_profile(Profile::clone(profile)),
            (None, DocumentKind::Group) => {
                match self.fetched.get(id).map(|(group, _)| group).or(self.configured.group(id.as_bytes())) {
                    Some(group) => directory.insert_group(group.clone()),
                    None => directory.remove_group(id),
                };
            }
            (None, DocumentKind::Profile) => {
                match self.configured.profile(id.as_bytes()) {
                    Some(profile) => directory.insert_profile(profile.clone()),
                    None => directory.remove_profile(id),
                };
            }
        }
    }
}
