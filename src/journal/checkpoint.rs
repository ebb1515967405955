//! Checkpoints of established calls, and when each is due.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use crate::base::{Sink, Slot, Time, put, text};
use crate::sip::{Context, Issuer, Token};
use crate::timer::{TimerId, Wheel};

/// The first byte of every encoded state. Changing any type that a state holds needs a new value here, and a reader for
/// the old format.
const FORMAT: u8 = 1;
/// A call is resumed no later than this after its last checkpoint.
const LIFETIME: Duration = Duration::from_secs(15 * 60);
/// A call that does not change is saved again after this long.
const REFRESH: Duration = Duration::from_secs(5 * 60);

/// One saved page of a call. Its state is opaque to the store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    pub slot: Slot,
    pub key: Box<str>,
    /// The encoded state. An empty one deletes the checkpoint.
    pub state: Box<[u8]>,
    pub expires: Time,
}

/// Identifies a checkpoint. The token names the role and the call, and a large call has several pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CheckpointKey {
    pub token: Token,
    pub page: u32,
}

impl Hash for CheckpointKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.token.secret, self.page).hash(state);
    }
}

impl Checkpoint {
    pub fn encode(state: &impl Serialize) -> Option<Vec<u8>> {
        let mut bytes = Vec::with_capacity(1024);
        bytes.push(FORMAT);
        postcard::to_extend(state, bytes).ok()
    }

    /// Parses the key. `None` if its token is from another issuer.
    pub fn subject(&self, issuer: Issuer) -> Option<CheckpointKey> {
        let (token, page) = self.key.split_once('.')?;
        Some(CheckpointKey { token: issuer.read(token.as_bytes())?, page: page.parse().ok()? })
    }

    pub fn is_of_this_format(&self) -> bool {
        self.state.first() == Some(&FORMAT)
    }

    pub fn decode<'a, T: Deserialize<'a>>(&'a self) -> Option<T> {
        postcard::from_bytes(self.state.get(1..)?).ok()
    }

    /// How far to advance a resumed call's CSeq and SDP version, to pass any value sent since this checkpoint. It grows
    /// with time, so a call resumed twice from one checkpoint is still ahead of what the first resumption sent.
    pub fn cseq_skip(&self, now: Time) -> u32 {
        let age = LIFETIME.saturating_sub(self.expires - now);
        1000 + age.as_millis() as u32 / 10
    }
}

#[derive(Default)]
struct CheckpointEntry {
    timer: Option<TimerId>,
    has_changed: bool,
    is_stored: bool,
}

/// Schedules the checkpoints of one shard's calls.
#[derive(Default)]
pub struct Checkpoints {
    /// `None` when calls are not saved.
    pub interval: Option<Duration>,
    entries: HashMap<CheckpointKey, CheckpointEntry>,
    timers: Wheel<CheckpointKey>,
}

impl Checkpoints {
    pub fn new(interval: Option<Duration>) -> Checkpoints {
        Checkpoints { interval, ..Checkpoints::default() }
    }

    /// Schedules a write for the end of the current interval, so that all changes within it share one.
    #[inline]
    pub fn changed(&mut self, now: Time, key: CheckpointKey) {
        if self.interval.is_none() && !self.entries.contains_key(&key) {
            return;
        }
        let entry = self.entries.entry(key).or_default();
        if !std::mem::replace(&mut entry.has_changed, true) {
            let step = self.interval.map_or(1, |interval| interval.as_millis().max(1) as u64);
            self.timers.restart(&mut entry.timer, Time::from_millis((now.as_millis() / step + 1) * step), key);
        }
    }

    /// Schedules the deletion of a stored checkpoint. A call that ends before its first one costs no write.
    pub fn ended(&mut self, now: Time, key: CheckpointKey) {
        match self.entries.get(&key) {
            Some(entry) if entry.is_stored => self.changed(now, key),
            _ => _ = self.remove(key),
        }
    }

    /// Notes a checkpoint that was read from the store, and schedules its replacement or deletion.
    pub fn loaded(&mut self, now: Time, key: CheckpointKey) {
        self.entries.entry(key).or_default().is_stored = true;
        self.changed(now, key);
    }

    fn remove(&mut self, key: CheckpointKey) -> Option<CheckpointEntry> {
        let mut entry = self.entries.remove(&key)?;
        self.timers.clear(&mut entry.timer);
        Some(entry)
    }

    /// Forgets these slots' checkpoints without deleting them, so that another node can resume their calls.
    pub fn relinquish(&mut self, leaves: &dyn Fn(Slot) -> bool) {
        self.entries.retain(|key, _| !leaves(key.token.slot));
        self.timers.retain(|key| !leaves(key.token.slot));
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    /// The next checkpoint that is due. Pass each key from here or from `all_changed` to [`Checkpoints::save`].
    pub fn pop_due(&mut self, now: Time) -> Option<CheckpointKey> {
        self.timers.pop(now)
    }

    pub fn all_changed(&self) -> Vec<CheckpointKey> {
        self.entries.iter().filter(|(_, entry)| entry.has_changed).map(|(&key, _)| key).collect()
    }

    /// The checkpoint to write for `state`, which is `None` once the call has ended. Returns `None` if there is nothing
    /// to write or delete.
    pub fn save(&mut self, cx: &Context, key: CheckpointKey, state: Option<Vec<u8>>) -> Option<Checkpoint> {
        let was_stored = self.remove(key).is_some_and(|entry| entry.is_stored);
        let state = state.filter(|_| self.interval.is_some());
        if state.is_some() {
            let timer = Some(self.timers.start(cx.now + REFRESH, key));
            self.entries.insert(key, CheckpointEntry { timer, has_changed: false, is_stored: true });
        } else if !was_stored {
            return None;
        }
        let mut name = Vec::new();
        put!(name, cx.issuer.stamp(key.token), ".", key.page);
        let (name, state) = (text::lossy(&name).into(), state.unwrap_or_default().into());
        Some(Checkpoint { slot: key.token.slot, key: name, state, expires: cx.now + LIFETIME })
    }
}
