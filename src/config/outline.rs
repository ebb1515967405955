//! The few keys that commands need to find a server and its files.

use std::mem::ManuallyDrop;
use std::path::{Path, PathBuf};

use super::section::TomlDocument;
use super::{ConfigError, Files, admin, values};
use crate::admin::HttpSettings;

/// A few keys of the configuration. No document is opened, so loading is quick with any number of groups and works
/// while one is broken.
pub struct Outline {
    pub admin: Option<HttpSettings>,
    /// `None` without `[mcptt]`.
    pub domain: Option<String>,
    pub groups: PathBuf,
    /// `None` in a cluster, whose store is etcd.
    pub store: Option<PathBuf>,
}

impl Outline {
    pub fn load(path: &Path) -> Result<Outline, ConfigError> {
        let text = Files::Disk.read(path).map_err(|problem| ConfigError::new(vec![problem]))?;
        let document = TomlDocument::parse(path, &text)?;
        // These sections must not be dropped, since that would report each key that we skip as unknown.
        let mut root = ManuallyDrop::new(document.root());
        let mut mcptt = ManuallyDrop::new(root.section("mcptt"));
        let psi = mcptt.get("controlling_psi", values::id);
        let psi_host = psi.as_ref().and_then(|psi| Some(String::from_utf8_lossy(psi.uri()?.host).into_owned()));
        let store = root.section("store").path("path").unwrap_or_else(|| root.resolve("state"));
        let outline = Outline {
            admin: admin::admin(root.section("admin")),
            domain: mcptt.get("domain", values::host).or(psi_host),
            groups: mcptt.path("groups").unwrap_or_else(|| root.resolve("groups")),
            store: (!root.has("cluster")).then_some(store),
        };
        let errors = document.into_problems().errors;
        if errors.is_empty() { Ok(outline) } else { Err(ConfigError::new(errors)) }
    }
}
