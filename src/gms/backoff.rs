//! Waits that double from one failure to the next.

use std::time::Duration;

const FIRST: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    /// Counts a failure, and returns how long to wait.
    pub fn fail(&mut self, longest: Duration) -> Duration {
        let wait = FIRST * (1 << self.failures.min(24));
        self.failures = self.failures.saturating_add(1);
        wait.min(longest)
    }

    pub fn failures(self) -> u32 {
        self.failures
    }
}
