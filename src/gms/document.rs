//! A group document that has passed its checks, whether it came from the server or the cache.

use std::sync::Arc;

use crate::base::xml;
use crate::directory::{Group, Id, Parsed};
use crate::store::snapshots::FetchedGroup;

/// The largest document, in bytes.
pub const MAX_SIZE: u64 = 8 << 20;

pub struct FetchedDocument {
    pub group: Arc<Group>,
    /// As in the ETag header.
    pub etag: Option<String>,
    pub text: String,
    pub warnings: Vec<xml::XmlError>,
}

impl FetchedDocument {
    pub fn check(id: &Id, text: String, etag: Option<String>) -> Result<FetchedDocument, String> {
        let Parsed { value: group, warnings } =
            Group::parse(&text).map_err(|error| format!("line {}: {}", error.line, error.cause))?;
        if group.id != *id {
            return Err(format!("it defines another group, {}", group.id));
        }
        Ok(FetchedDocument { group: Arc::new(group), etag, text, warnings })
    }

    pub fn for_snapshot(&self) -> FetchedGroup {
        (self.group.clone(), self.text.as_str().into())
    }
}
