//! Which file each configured document came from. The texts are not kept, since a million profiles would take
//! gigabytes.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use hashbrown::HashMap;

use super::Version;
use crate::base::encoding::decode;
use crate::directory::Id;

/// A larger XML file is refused.
pub const MAX_DOCUMENT_FILE: u64 = 32 << 20;

#[derive(Debug, Default)]
pub struct Origins {
    pub groups: HashMap<Id, Origin>,
    pub profiles: HashMap<Id, Origin>,
}

#[derive(Clone, Debug)]
pub struct Origin {
    pub path: Box<Path>,
    pub version: Version,
}

impl Origin {
    pub fn new(path: &Path, text: &str) -> Origin {
        Origin { path: path.into(), version: Version::of(text) }
    }

    /// Reads the document again. `None` if the file has changed or gone since it was loaded.
    pub fn read(&self) -> Option<String> {
        let mut bytes = Vec::new();
        File::open(&self.path).ok()?.take(MAX_DOCUMENT_FILE + 1).read_to_end(&mut bytes).ok()?;
        decode(&bytes).ok().filter(|xml| Version::of(xml) == self.version)
    }
}
