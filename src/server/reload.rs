//! Reading the configuration again, and taking all of it or none.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::admin::{Reloaded, log};
use crate::config::Config;
use crate::store::snapshots::Snapshots;

/// Holds the configuration in force, and replaces it.
pub struct Reloader {
    config: Mutex<Arc<Config>>,
    snapshots: Arc<Snapshots>,
}

impl Reloader {
    pub fn new(config: Config, snapshots: Arc<Snapshots>) -> Reloader {
        Reloader { config: Mutex::new(Arc::new(config)), snapshots }
    }

    fn lock(&self) -> MutexGuard<'_, Arc<Config>> {
        self.config.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn config(&self) -> Arc<Config> {
        self.lock().clone()
    }

    /// Reads the files and gives the result to the shards. The error has one cause a line.
    /// [`crate::admin::Admin`] is the only caller, and runs one reload at a time.
    pub fn reload(&self) -> Result<Reloaded, String> {
        let config = self.read_again()?;
        self.snapshots.set_configured(config.engine.clone(), config.runtime.tls.clone());
        log::set_level(config.log.level);
        // The old configuration may be large, so it is freed outside the lock.
        let _old = std::mem::replace(&mut *self.lock(), config.clone());
        Ok(Reloaded {
            settings: Arc::new(config.admin_settings()),
            summary: config.summary(),
            warnings: config.warnings.iter().map(ToString::to_string).collect(),
        })
    }

    fn read_again(&self) -> Result<Arc<Config>, String> {
        let old = self.config();
        let Some(path) = &old.path else { return Ok(old) };
        let new = Config::load(path).map_err(|faults| faults.to_string())?;
        match old.needs_restart_for(&new).as_slice() {
            [] => Ok(Arc::new(new)),
            keys => Err(format!("a change to {} needs a restart", keys.join(", "))),
        }
    }
}
