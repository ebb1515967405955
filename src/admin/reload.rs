//! The operator's side of a reload: its log lines, its metric and its audit entry.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::{error, info, warn};

use super::records::AuditEntry;
use super::{Admin, AdminSettings, lock};

/// Makes the server read its configuration again. On an error, which has one cause a line, nothing has changed.
pub type ReloadFn = Box<dyn Fn() -> Result<Reloaded, String> + Send + Sync>;

/// The result of a reload that has taken effect.
pub struct Reloaded {
    pub settings: Arc<AdminSettings>,
    pub summary: String,
    pub warnings: Vec<String>,
}

impl Admin {
    /// The error has one cause a line.
    pub(super) fn reload(&self) -> Result<Reloaded, String> {
        let reload = lock(&self.reload);
        let outcome = reload();
        match &outcome {
            Ok(reloaded) => {
                // The old settings may be large, so they are freed outside the lock.
                let _old = std::mem::replace(&mut *lock(&self.settings), reloaded.settings.clone());
                reloaded.warnings.iter().for_each(|warning| warn!("{warning}"));
            }
            Err(causes) => causes.lines().for_each(|cause| error!("not reloaded: {cause}")),
        }
        self.reload_failed.store(outcome.is_err(), Relaxed);
        outcome.inspect(|reloaded| info!("reloaded: {}", reloaded.summary))
    }

    /// Reloads on a signal, and writes the audit entry that an HTTP request would have had. Returns the summary.
    pub fn reload_on(&self, signal: &str) -> Result<String, String> {
        let outcome = self.reload().map(|reloaded| reloaded.summary);
        let (status, detail) = outcome.clone().map_or_else(|causes| (400, causes), |summary| (200, summary));
        let (time, action) = (self.now(), "reload".into());
        self.audit(AuditEntry { time, by: signal.into(), from: None, action, status, detail: Some(detail) });
        outcome
    }
}
