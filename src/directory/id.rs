//! MCPTT IDs and group IDs.

use std::borrow::Borrow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::base::{Emit, Slot, text};
use crate::sip::{Canonical, Scheme, Uri};

/// A SIP or tel URI in canonical form, so equal identities are equal strings.
/// It holds only URI characters, and is safe between angle brackets in a header.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(Arc<str>);

impl Id {
    pub const MAX_LENGTH: usize = 255;

    pub fn parse(text: &str) -> Result<Id, String> {
        let canonical = Id::canonical(text.as_bytes());
        canonical.map(|canonical| Id::from_canonical(&canonical)).ok_or_else(|| {
            format!("\"{}\" is not a sip:, sips: or tel: URI of at most {} bytes", text.escape_debug(), Id::MAX_LENGTH)
        })
    }

    /// The canonical form of the ID in `text`, for a look-up that needs no allocation. `None` if it is not a valid ID.
    pub fn canonical(text: &[u8]) -> Option<Canonical> {
        let uri = Uri::parse(text.trim_ascii()).filter(|uri| uri.scheme != Scheme::Other)?;
        Some(uri.canonical()).filter(|canonical| canonical.len() <= Id::MAX_LENGTH)
    }

    pub fn from_canonical(canonical: &Canonical) -> Id {
        Id(text::lossy(canonical).into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn slot(&self) -> Slot {
        Slot::of(self.as_bytes())
    }

    pub fn uri(&self) -> Option<Uri<'_>> {
        Uri::parse(self.as_bytes())
    }
}

impl Borrow<[u8]> for Id {
    fn borrow(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl Hash for Id {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_bytes().hash(state);
    }
}

impl Emit for Id {
    fn emit(&self, out: &mut Vec<u8>) {
        self.0.emit(out);
    }
}

impl serde::Serialize for Id {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

impl<'de> serde::Deserialize<'de> for Id {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Id, D::Error> {
        Id::parse(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
