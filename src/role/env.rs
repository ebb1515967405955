//! The context that a shard passes to its roles.

use std::ops::{Deref, DerefMut};

use crate::journal::{Checkpoints, Commit, PendingResponse, StoreRecord};
use crate::report::{Report, Reports};
use crate::routing::Router;
use crate::sip::transaction::ServerKey;
use crate::sip::{Context, Role};

/// All that a role may use besides its own state: the SIP [`Context`] (to which it dereferences), the router, and the
/// queues to the store and to the operator. By convention it is passed as `cx`.
pub struct Env {
    pub sip: Context,
    pub router: Router,
    pub commits: Vec<Commit>,
    pub checkpoints: Checkpoints,
    pub reports: Reports,
}

impl Env {
    /// Stores `records`, and then has `role` answer the request of `transaction`, with `headers` in its 200.
    pub fn commit(&mut self, records: Vec<StoreRecord>, role: Role, transaction: ServerKey, headers: Vec<u8>) {
        self.commits.push(Commit { records, response: Some(PendingResponse { role, transaction, headers }) });
    }

    #[inline]
    pub fn report(&mut self, report: impl FnOnce() -> Report) {
        self.reports.add(&mut self.sip.counters, report);
    }

    /// Stores records that no response waits for.
    pub fn store(&mut self, records: Vec<StoreRecord>) {
        self.commits.extend((!records.is_empty()).then_some(Commit { records, response: None }));
    }
}

impl Deref for Env {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.sip
    }
}

impl DerefMut for Env {
    fn deref_mut(&mut self) -> &mut Context {
        &mut self.sip
    }
}
