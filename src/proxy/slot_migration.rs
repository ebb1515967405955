//! Giving users up to another node.

use super::Proxy;
use crate::base::Slot;

impl Proxy {
    pub fn busy_slots(&self, visit: &mut dyn FnMut(Slot)) {
        self.servers.busy_slots(visit);
    }

    /// Digest counts stay, so that credentials seen here cannot be replayed when a slot comes back.
    pub fn relinquish(&mut self, leaves: &dyn Fn(Slot) -> bool) {
        self.bindings.retain(|address| {
            self.directory.account(address.as_bytes()).is_some_and(|account| !leaves(account.user.slot()))
        });
    }
}
