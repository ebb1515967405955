//! Which file each document came from. Their texts are not kept, since a million profiles would take gigabytes.

use std::path::Path;

use hashbrown::HashMap;

use crate::directory::Id;
use crate::store::Version;

#[derive(Debug, Default)]
pub struct Origins {
    pub groups: HashMap<Id, Origin>,
    pub profiles: HashMap<Id, Origin>,
}

#[derive(Debug)]
pub struct Origin {
    pub path: Box<Path>,
    pub version: Version,
}

impl Origin {
    pub fn new(path: &Path, text: &str) -> Origin {
        Origin { path: path.into(), version: Version::of(text) }
    }
}
