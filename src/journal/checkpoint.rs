//! Checkpoints of established calls, and when each is due.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use crate::base::{Sink, Slot, Time, put, text};
use crate::sip::{Context, Issuer, Token};
use crate::timer::{TimerId, Wheel};

/// The first byte of every state. A change to any type that a state holds needs a new one, and a reader for the old.
const FORMAT: u8 = 1;
/// A call is resumed no later than this after its last checkpoint.
const LIFETIME: Duration = Duration::from_secs(15 * 60);
/// A call that does not change is saved again after this long.
const REFRESH: Duration = Duration::from_secs(5 * 60);

/// Part of a call, as the store sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    pub slot: Slot,
    pub key: Box<str>,
    /// Empty to remove it.
    pub state: Box<[u8]>,
    pub expires: Time,
}

/// What a checkpoint is of. The token says which role and which call; a large call has several pages.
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

    /// `None` if another server's seed made it.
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

    /// More than any CSeq or SDP version can have grown since it was saved. It grows with time, so a call
    /// that is resumed twice from one checkpoint is still ahead of what the first resumption sent.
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

/// The calls of one shard that are, or are about to be, in the store.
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

    /// All changes within one interval fall due together, so that they share a write.
    #[inline]
    pub fn changed(&mut self, now: Time, subject: CheckpointKey) {
        if self.interval.is_none() && !self.entries.contains_key(&subject) {
            return;
        }
        let entry = self.entries.entry(subject).or_default();
        if !std::mem::replace(&mut entry.has_changed, true) {
            let step = self.interval.map_or(1, |interval| interval.as_millis().max(1) as u64);
            self.timers.restart(&mut entry.timer, Time::from_millis((now.as_millis() / step + 1) * step), subject);
        }
    }

    /// A call that ends before its first checkpoint costs no write.
    pub fn ended(&mut self, now: Time, subject: CheckpointKey) {
        match self.entries.get(&subject) {
            Some(entry) if entry.is_stored => self.changed(now, subject),
            _ => _ = self.remove(subject),
        }
    }

    /// It has been read from the store, and must be replaced or removed.
    pub fn loaded(&mut self, now: Time, subject: CheckpointKey) {
        self.entries.entry(subject).or_default().is_stored = true;
        self.changed(now, subject);
    }

    fn remove(&mut self, subject: CheckpointKey) -> Option<CheckpointEntry> {
        let mut entry = self.entries.remove(&subject)?;
        self.timers.clear(&mut entry.timer);
        Some(entry)
    }

    /// Leaves these slots' checkpoints in the store, for another node.
    pub fn relinquish(&mut self, leaves: &dyn Fn(Slot) -> bool) {
        self.entries.retain(|subject, _| !leaves(subject.token.slot));
        self.timers.retain(|subject| !leaves(subject.token.slot));
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    /// Each of these two must be followed by [`Checkpoints::save`].
    pub fn pop_due(&mut self, now: Time) -> Option<CheckpointKey> {
        self.timers.pop(now)
    }

    pub fn all_changed(&self) -> Vec<CheckpointKey> {
        self.entries.iter().filter(|(_, entry)| entry.has_changed).map(|(&subject, _)| subject).collect()
    }

    /// What to write for a subject's present state, which is `None` once it has ended.
    pub fn save(&mut self, cx: &Context, subject: CheckpointKey, state: Option<Vec<u8>>) -> Option<Checkpoint> {
        let was_stored = self.remove(subject).is_some_and(|entry| entry.is_stored);
        let state = state.filter(|_| self.interval.is_some());
        if state.is_some() {
            let timer = Some(self.timers.start(cx.now + REFRESH, subject));
            self.entries.insert(subject, CheckpointEntry { timer, has_changed: false, is_stored: true });
        } else if !was_stored {
            return None;
        }
        let mut key = Vec::new();
        put!(key, cx.issuer.stamp(subject.token), ".", subject.page);
        let (key, state) = (text::lossy(&key).into(), state.unwrap_or_default().into());
        Some(Checkpoint { slot: subject.token.slot, key, state, expires: cx.now + LIFETIME })
    }
}
