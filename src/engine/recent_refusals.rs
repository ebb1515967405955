//! A short memory of the requests that overload control has refused.
//!
//! A refusal keeps no transaction. Without this, a retransmission that was already in the
//! queue could be admitted a moment later, for a caller who has gone.

use std::time::Duration;

use crate::base::Time;
use crate::sip::{Context, Request};

const ENTRIES: usize = 1 << 16;
const MEMORY: Duration = Duration::from_secs(4);

#[derive(Default)]
pub struct RecentRefusals {
    hashes: Vec<u64>,
    until: Time,
}

impl RecentRefusals {
    /// Whether to refuse a new request: because the shard `is_overloaded`, or was when it first came.
    #[inline]
    pub fn decide(&mut self, cx: &Context, request: &Request<'_>, is_overloaded: bool) -> bool {
        if request.to.tag.is_some() || (!is_overloaded && cx.now >= self.until) {
            return is_overloaded;
        }
        self.hashes.resize(ENTRIES, 0);
        let hash = request.branch_hash(&cx.secret);
        let entry = &mut self.hashes[hash as usize % ENTRIES];
        if is_overloaded {
            (*entry, self.until) = (hash, cx.now + MEMORY);
        }
        *entry == hash
    }
}
