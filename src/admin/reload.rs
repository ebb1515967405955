//! Reading the configuration again, and taking all of it or none.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::{error, info, warn};

use super::books::Change;
use super::{Admin, lock, log};
use crate::config::Config;

impl Admin {
    /// The error has one cause a line.
    pub(super) fn reload(&self) -> Result<Arc<Config>, String> {
        let _alone = lock(&self.reloading);
        let outcome = self.read_again();
        match &outcome {
            Ok(config) => {
                self.node.snapshots.set_configured(config.engine.clone(), config.runtime.tls.clone());
                log::set_level(config.log.level);
                // The old one may be large, and is freed outside the lock.
                let _old = std::mem::replace(&mut *lock(&self.config), config.clone());
                config.warnings.iter().for_each(|warning| warn!("{warning}"));
            }
            Err(causes) => causes.lines().for_each(|cause| error!("not reloaded: {cause}")),
        }
        self.reload_failed.store(outcome.is_err(), Relaxed);
        outcome.inspect(|config| info!("reloaded: {}", config.summary()))
    }

    /// For a signal, which no HTTP request accounts for. Gives a summary.
    pub fn reload_on(&self, signal: &str) -> Result<String, String> {
        let outcome = self.reload().map(|config| config.summary());
        let (status, detail) = outcome.clone().map_or_else(|causes| (400, causes), |summary| (200, summary));
        let (time, action) = (self.now(), "reload".into());
        self.audit(Change { time, by: signal.into(), from: None, action, status, detail: Some(detail) });
        outcome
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
