//! Taking slots and releasing them.
//!
//! A slot is taken by naming it in our record and then loading it. It is released in the opposite order: its shard
//! saves and forgets it, the store is flushed, and only then is it removed from our record.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver};
use tracing::info;

use super::{Coordinator, TICK};
use crate::base::Slot;
use crate::cluster::nodes::{NodeRecord, Tenure};
use crate::engine::SlotSet;

/// Slots given up at a time, so that few calls are on the move at once.
const BATCH: usize = 512;
/// How long a slot's release is put off because it has a call in set-up or a transaction under way.
const BUSY_SLOT_TIMEOUT: Duration = Duration::from_secs(10);

/// The progress of releasing one batch of slots.
#[derive(Default)]
pub struct SlotRelease {
    /// The slots that the shards have forgotten, and that our record still names.
    slots: SlotSet,
    flush: Option<Receiver<bool>>,
    is_stored: bool,
    /// Since when there have been slots to give up.
    since: Option<Instant>,
    /// When an attempt last found every slot busy, or the flush failed. The next attempt waits for one tick.
    deferred_at: Option<Instant>,
    /// Release every slot now, even if it is busy or no node takes it.
    pub is_forced: bool,
}

impl SlotRelease {
    pub fn flushed(&self) -> Receiver<bool> {
        self.flush.clone().unwrap_or_else(channel::never)
    }

    pub fn take_flush(&mut self, is_stored: bool) {
        (self.flush, self.is_stored, self.deferred_at) = (None, is_stored, (!is_stored).then(Instant::now));
    }

    pub fn keep_only(&mut self, owned: &SlotSet) {
        self.slots = self.slots.common(owned);
    }
}

impl Coordinator {
    fn vacant_share(&self) -> SlotSet {
        self.shares.get(self.name()).map(|share| share.common(&self.mirror.nodes.vacant())).unwrap_or_default()
    }

    fn unloaded(&self) -> SlotSet {
        self.tenure()
            .map(|tenure| tenure.slots.without(&self.mirror.held).without(&self.release.slots))
            .unwrap_or_default()
    }

    /// Whether this node has claimed and loaded every slot of its share that is vacant.
    pub(super) fn is_settled(&self) -> bool {
        self.shares.contains_key(self.name()) && self.vacant_share().is_empty() && self.unloaded().is_empty()
    }

    pub(super) fn update_record(&mut self) -> io::Result<()> {
        let Some(current) = self.tenure() else { return Ok(()) };
        let releases = self.release.is_stored && !self.release.slots.is_empty();
        let mut slots = if releases { current.slots.without(&self.release.slots) } else { current.slots.clone() };
        if !self.own.1.is_leaving {
            slots.add(&self.vacant_share());
        }
        let wanted = Tenure { slots, guarantors: self.others(), ..self.own.1.clone() };
        if wanted == *current {
            return Ok(());
        }
        self.shared.fencing.with(|state, _| state.add_guarantors(&wanted.guarantors));
        let record = NodeRecord { tenure: Some(wanted), ..self.mirror.nodes.records[self.name()].0.clone() };
        let ops = vec![self.put_record(self.name(), &record)?];
        self.shared.keys.fenced(current.incarnation, vec![self.nodes_unchanged()], ops).map(drop)
    }

    /// Loads a batch of the slots that our record names and the shards lack. Returns whether there were any.
    pub(super) fn load_slots(&mut self) -> io::Result<bool> {
        let wanted = self.unloaded();
        if wanted.is_empty() {
            return Ok(false);
        }
        let (shares, map) = (self.mirror.load(&wanted)?, self.map()?);
        let adopt = |(shard, records): (usize, Vec<_>)| {
            let map = Arc::clone(&map);
            self.shared.shards.send_to(shard, move |shard| shard.adopt(&map, &records))
        };
        let done: Vec<_> = shares.into_iter().enumerate().map(adopt).collect();
        done.into_iter().for_each(|done| _ = done.recv());
        Ok(true)
    }

    pub(super) fn log_holding(&mut self) {
        let held = self.mirror.held.len();
        if self.release.since.is_none() && std::mem::replace(&mut self.announced, held) != held {
            info!("cluster: serving {held} of {} slots", Slot::COUNT);
        }
    }

    /// The held slots that belong to another node's share. A slot stays here until there is a link to that node.
    fn surplus(&self) -> SlotSet {
        if self.release.is_forced {
            return self.mirror.held.clone();
        }
        let mut surplus = SlotSet::default();
        // The watch may not yet show a lease that has just been replaced.
        let is_sure = self.own.1.is_leaving || self.shares.contains_key(self.name());
        let linked = self.shares.iter().filter(|(name, _)| is_sure && self.shared.links.is_linked(name));
        linked.for_each(|(_, share)| surplus.add(&share.common(&self.mirror.held)));
        surplus
    }

    pub(super) fn give_up_slots(&mut self) {
        if self.release.flush.is_some() || self.release.deferred_at.is_some_and(|at| at.elapsed() < TICK) {
            return;
        }
        if self.release.slots.is_empty() {
            let surplus = self.surplus();
            if surplus.is_empty() {
                self.release.since = None;
                return;
            }
            let is_forced = self.release.is_forced;
            let includes_busy =
                is_forced || self.release.since.get_or_insert_with(Instant::now).elapsed() > BUSY_SLOT_TIMEOUT;
            let most = if is_forced { Slot::COUNT } else { BATCH.div_ceil(self.shared.shards.count()) };
            let given_up = self.shared.shards.ask(move |shard| {
                let busy = if includes_busy { SlotSet::default() } else { shard.busy_slots() };
                shard.give_up(&surplus.without(&busy), most)
            });
            given_up.iter().for_each(|slots| self.release.slots.add(slots));
            self.mirror.held = self.mirror.held.without(&self.release.slots);
            self.release.is_stored = false;
            self.release.deferred_at = self.release.slots.is_empty().then(Instant::now);
        }
        if !self.release.slots.is_empty() && !self.release.is_stored {
            self.release.flush = Some(self.store.flush());
        }
    }
}
