//! Handing users over to another node when their slots move.

use super::Proxy;
use crate::base::Slot;

impl Proxy {
    pub fn busy_slots(&self, visit: &mut dyn FnMut(Slot)) {
        self.servers.busy_slots(visit);
    }

    /// Drops the bindings of the slots that `leaves` selects. Nonce counts are kept, so that credentials seen here
    /// cannot be replayed if a slot comes back.
    pub fn relinquish(&mut self, leaves: &dyn Fn(Slot) -> bool) {
        self.bindings.retain(|address| {
            self.directory.account(address.as_bytes()).is_some_and(|account| !leaves(account.user.slot()))
        });
    }
}
