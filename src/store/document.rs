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
pub enum Kind {
    Group,
    Profile,
}

impl Kind {
    /// The value under it is the XML.
    pub fn key(self, id: &Id) -> String {
        format!("{} {id}", if self == Kind::Group { 'g' } else { 'p' })
    }

    pub fn of_key(key: &str) -> Option<(Kind, Id)> {
        let (kind, id) = match key.split_once(' ')? {
            ("g", id) => (Kind::Group, id),
            ("p", id) => (Kind::Profile, id),
            _ => return None,
        };
        Some((kind, Id::parse(id).ok()?))
    }
}

/// A hash of the XML, so it is the same on every node and after a restore.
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
pub enum Content {
    Group(Arc<Group>),
    Profile(Arc<Profile>),
}

/// XML that has passed its checks.
#[derive(Clone, Debug)]
pub struct Document {
    xml: String,
    version: Version,
    content: Content,
}

impl Document {
    pub fn parse(kind: Kind, xml: String) -> Result<Parsed<Document>, xml::XmlError> {
        let (content, warnings) = match kind {
            Kind::Group => Group::parse(&xml).map(|group| (Content::Group(group.value.into()), group.warnings)),
            Kind::Profile => Profile::parse(&xml).map(|user| (Content::Profile(user.value.into()), user.warnings)),
        }?;
        Ok(Parsed { value: Document { version: Version::of(&xml), xml, content }, warnings })
    }

    pub fn from_record(kind: Kind, id: &Id, xml: &[u8]) -> Result<Document, String> {
        let xml = String::from_utf8(xml.to_vec()).map_err(|_| "it is not UTF-8")?;
        let parsed = Document::parse(kind, xml).map_err(|error| format!("line {}: {}", error.line, error.cause))?;
        Some(parsed.value).filter(|document| document.id() == id).ok_or_else(|| "it defines another ID".into())
    }

    pub fn kind(&self) -> Kind {
        if matches!(self.content, Content::Group(_)) { Kind::Group } else { Kind::Profile }
    }

    pub fn id(&self) -> &Id {
        match &self.content {
            Content::Group(group) => &group.id,
            Content::Profile(profile) => &profile.user,
        }
    }

    pub fn version(&self) -> Version {
        self.version
    }

    pub fn content(&self) -> &Content {
        &self.content
    }
}

/// What must be stored for an edit to be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Any,
    Absent,
    Present,
    Version(Version),
}

#[derive(Clone, Debug)]
pub enum Edit {
    Put(Document, Expect),
    Delete(Kind, Id, Expect),
}

impl Edit {
    pub fn kind(&self) -> Kind {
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

    /// What it leaves in the store.
    pub fn xml(&self) -> Option<&str> {
        if let Edit::Put(document, _) = self { Some(&document.xml) } else { None }
    }

    /// Returns the version of `stored`, if that is what it expects.
    pub fn check(&self, stored: Option<impl AsRef<[u8]>>) -> Result<Option<Version>, StoreError> {
        let (Edit::Put(_, expect) | Edit::Delete(.., expect), found) = (self, stored.map(Version::of));
        let is_met = match *expect {
            Expect::Any => true,
            Expect::Absent => found.is_none(),
            Expect::Present => found.is_some(),
            Expect::Version(version) => found == Some(version),
        };
        if is_met { Ok(found) } else { Err(StoreError::Conflict { id: self.id().clone(), found }) }
    }
}

/// What is now stored under an ID, for the snapshots.
pub struct Change {
    pub kind: Kind,
    pub id: Id,
    pub stored: Option<(Version, Content)>,
}

impl Change {
    /// A stored document that this release cannot read counts as absent, and can still be replaced.
    pub fn from_record(key: &str, xml: Option<&[u8]>) -> Option<Change> {
        let (kind, id) = Kind::of_key(key)?;
        let ignore = |cause| error!("the stored document of {id} is ignored: {cause}");
        let document = xml.and_then(|xml| Document::from_record(kind, &id, xml).map_err(ignore).ok());
        Some(Change { kind, id, stored: document.map(|document| (document.version, document.content)) })
    }
}

impl From<Edit> for Change {
    fn from(edit: Edit) -> Change {
        let (kind, id) = (edit.kind(), edit.id().clone());
        let stored = if let Edit::Put(document, _) = edit { Some((document.version, document.content)) } else { None };
        Change { kind, id, stored }
    }
}
