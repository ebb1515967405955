//! Keeping a bug from taking more than one call with it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::Engine;
use crate::base::Counter;

impl Engine {
    /// Runs `work`, which is one input. If that panics, the call that it was working on is ended, since its state
    /// can no longer be trusted, and the input is dropped. A second panic while ending the call is not caught.
    #[inline]
    pub fn contain<T>(&mut self, work: impl FnOnce(&mut Engine) -> T) -> Option<T> {
        if let Some(mcptt) = &mut self.mcptt {
            mcptt.controlling.clear_current_call();
            mcptt.participating.current_call = None;
        }
        catch_unwind(AssertUnwindSafe(|| work(self))).map_err(|_| self.recover()).ok()
    }

    #[cold]
    fn recover(&mut self) {
        self.cx.counters.count(Counter::Panics);
        if let Some(mcptt) = &mut self.mcptt {
            mcptt.controlling.end_current_call(&mut self.cx, &mut self.media);
            mcptt.participating.end_current_call(&mut self.cx);
        }
    }
}
