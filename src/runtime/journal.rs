//! The queue from the shards to the store's thread.

use crossbeam::channel::Sender;

use crate::base::Time;
use crate::journal::Commit;

pub struct Submitted {
    pub shard: usize,
    pub at: Time,
    pub commit: Commit,
}

#[derive(Clone)]
pub struct Journal {
    sender: Sender<Submitted>,
    limit: usize,
}

impl Journal {
    pub fn new(sender: Sender<Submitted>, limit: usize) -> Journal {
        Journal { sender, limit }
    }

    /// Never waits. Gives the commit back if the disk has fallen too far behind.
    pub(super) fn submit(&self, shard: usize, now: Time, commit: Commit) -> Option<Commit> {
        // A commit that no response waits for is in force already, as an emergency is, so it may use a reserve.
        if self.sender.len() >= if commit.response.is_some() { self.limit } else { 2 * self.limit } {
            return Some(commit);
        }
        Some(self.sender.send(Submitted { shard, at: now, commit }).err()?.into_inner().commit)
    }
}
