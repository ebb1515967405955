//! Group documents and user profiles as the store holds them, and edits to them.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use tracing::error;

use super::StoreError;
use crate::base::xml;
use crate::directory::{Group, Id, Parsed, Profile};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DocumentKind {
    Group,
    Profile,
}

impl DocumentKind {
    /// The store's key for a document. The value is the document's XML.
    pub fn key(self, id: &Id) -> String {
        format!("{} {id}", if self == DocumentKind::Group { 'g' } else { 'p' })
    }

    pub fn of_key(key: &str) -> Option<(DocumentKind, Id)> {
        let (kind, id) = match key.split_once(' ')? {
            ("g", id) => (DocumentKind::Group, id),
            ("p", id) => (DocumentKind::Profile, id),
            _ => return None,
        };
        Some((kind, Id::parse(id).ok()?))
    }
}

/// A document's version. It is a hash of the XML, so it is the same on every node and after a restore.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(u64);

impl Version {
    pub fn of(xml: impl AsRef<[u8]>) -> Version {
        Version(Sha256::digest(xml)[..8].iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for Version {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Version, Self::Err> {
        u64::from_str_radix(text, 16).map(Version)
    }
}

#[derive(Clone, Debug)]
pub enum DocumentContent {
    Group(Arc<Group>),
    Profile(Arc<Profile>),
}

/// A group document or user profile that has passed its checks, with its XML.
#[derive(Clone, Debug)]
pub struct StoredDocument {
    xml: String,
    version: Version,
    content: DocumentContent,
}

impl StoredDocument {
    pub fn parse(kind: DocumentKind, xml: String) -> Result<Parsed<StoredDocument>, xml::XmlError> {
        let (content, warnings) = match kind {
            DocumentKind::Group => {
                Group::parse(&xml).map(|group| (DocumentContent::Group(group.value.into()), group.warnings))
            }
            DocumentKind::Profile => {
                Profile::parse(&xml).map(|user| (DocumentContent::Profile(user.value.into()), user.warnings))
            }
        }?;
        Ok(Parsed { value: StoredDocument { version: Version::of(&xml), xml, content }, warnings })
    }

    pub fn from_record(kind: DocumentKind, id: &Id, xml: &[u8]) -> Result<StoredDocument, String> {
        let xml = String::from_utf8(xml.to_vec()).map_err(|_| "it is not UTF-8")?;
        let parsed =
            StoredDocument::parse(kind, xml).map_err(|error| format!("line {}: {}", error.line, error.cause))?;
        Some(parsed.value).filter(|document| document.id() == id).ok_or_else(|| "it defines another ID".into())
    }

    pub fn kind(&self) -> DocumentKind {
        if matches!(self.content, DocumentContent::Group(_)) { DocumentKind::Group } else { DocumentKind::Profile }
    }

    pub fn id(&self) -> &Id {
        match &self.content {
            DocumentContent::Group(group) => &group.id,
            DocumentContent::Profile(profile) => &profile.user,
        }
    }

    pub fn version(&self) -> Version {
        self.version
    }

    pub fn content(&self) -> &DocumentContent {
        &self.content
    }
}

/// What the store must hold under an ID for an edit to go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precondition {
    Any,
    Absent,
    Present,
    Version(Version),
}

#[derive(Clone, Debug)]
pub enum Edit {
    Put(StoredDocument, Precondition),
    Delete(DocumentKind, Id, Precondition),
}

impl Edit {
    pub fn kind(&self) -> DocumentKind {
        match self {
            Edit::Put(document, _) => document.kind(),
            Edit::Delete(kind, ..) => *kind,
        }
    }

    pub fn id(&self) -> &Id {
        match self {
            Edit::Put(document, _) => document.id(),
            Edit::Delete(_, id, _) => id,
        }
    }

    pub fn key(&self) -> String {
        self.kind().key(self.id())
    }

    /// The XML that the edit stores. `None` for a deletion.
    pub fn xml(&self) -> Option<&str> {
        if let Edit::Put(document, _) = self { Some(&document.xml) } else { None }
    }

    /// Checks the edit's precondition against the XML now `stored`, and returns that XML's version.
    pub fn check(&self, stored: Option<impl AsRef<[u8]>>) -> Result<Option<Version>, StoreError> {
        let (Edit::Put(_, expect) | Edit::Delete(.., expect), found) = (self, stored.map(Version::of));
        let is_met = match *expect {
            Precondition::Any => true,
            Precondition::Absent => found.is_none(),
            Precondition::Present => found.is_some(),
            Precondition::Version(version) => found == Some(version),
        };
        if is_met { Ok(found) } else { Err(StoreError::Conflict { id: self.id().clone(), found }) }
    }
}

/// The new state of one stored document, for the next snapshot. `stored` is `None` if it was deleted.
pub struct DocumentChange {
    pub kind: DocumentKind,
    pub id: Id,
    pub stored: Option<(Version, DocumentContent)>,
}

impl DocumentChange {
    /// A stored document that this release cannot read counts as absent, and can still be replaced.
    pub fn from_record(key: &str, xml: Option<&[u8]>) -> Option<DocumentChange> {
        let (kind, id) = DocumentKind::of_key(key)?;
        let ignore = |cause| error!("the stored document of {id} is ignored: {cause}");
        let document = xml.and_then(|xml| StoredDocument::from_record(kind, &id, xml).map_err(ignore).ok());
        Some(DocumentChange { kind, id, stored: document.map(|document| (document.version, document.content)) })
    }
}

impl From<Edit> for DocumentChange {
    fn from(edit: Edit) -> DocumentChange {
        let (kind, id) = (edit.kind(), edit.id().clone());
        let stored = if let Edit::Put(document, _) = edit { Some((document.version, document.content)) } else { None };
        DocumentChange { kind, id, stored }
    }
}
