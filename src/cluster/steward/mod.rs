//! The thread that follows etcd and acts on it: it joins, evicts, and takes and gives up slots.
//!
//! Each step looks at the roster afresh, and each change to the roster is made only if nobody has changed it
//! since. So a step that fails, or whose outcome is unknown, needs nothing undone.

mod membership;
mod slots;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender, select};
use tracing::{info, warn};

use self::slots::Parting;
use super::etcd::{If, Op, Revision, Watched};
use super::keyspace::NODES;
use super::mirror::Mirror;
use super::roster::{self, Record, Tenure};
use super::watch::Watch;
use super::{Settings, Shared, lock};
use crate::base::Slot;
use crate::engine::SlotSet;
use crate::runtime::relay::ClusterMap;
use crate::store::Store;

/// The longest time between two steps.
const TICK: Duration = Duration::from_millis(50);
/// Between two rounds of housekeeping, each of which purges one slot.
const CHORES: Duration = Duration::from_secs(1);
/// A failure is logged only after this long with none.
const QUIET: Duration = Duration::from_secs(10);

pub enum Order {
    /// etcd no longer knows this incarnation.
    Lost(u64),
    /// Give the slots to the other nodes, each at a quiet moment.
    Leave,
    /// Save and release all slots now, whether or not anybody takes them.
    Surrender,
    Stop,
}

/// How the start is going.
pub enum Report {
    /// With the cause, which is new or the same as before.
    Stuck(String),
    Progress,
    Ready,
}

pub struct Steward {
    shared: Arc<Shared>,
    store: Store,
    mirror: Mirror,
    /// `None` until it is made anew.
    watch: Option<Watch>,
    must_read_all: bool,
    /// What we would have our record say, but for its number, slots and guarantors.
    own: (Record, Tenure),
    /// The revision of our record when the guard last took its guarantors from it.
    own_revision: Revision,
    /// Wakes the lease's thread, and stops it when dropped.
    lease: Sender<()>,
    /// The slots that each taker should have.
    shares: BTreeMap<String, SlotSet>,
    parting: Parting,
    /// How many slots it held when it last said so.
    announced: usize,
    chores_at: Instant,
    purged: Slot,
    /// When the last mark for compaction was made, and its revision.
    mark: (Instant, Option<Revision>),
    /// The lapsed node that we have said we cannot evict.
    stranger: Option<String>,
}

impl Steward {
    pub fn new(shared: Arc<Shared>, store: Store, mirror: Mirror, own: (Record, Tenure), lease: Sender<()>) -> Steward {
        Steward {
            shared,
            store,
            mirror,
            watch: None,
            must_read_all: true,
            own,
            own_revision: 0,
            lease,
            shares: BTreeMap::new(),
            parting: Parting::default(),
            announced: 0,
            chores_at: Instant::now(),
            purged: Slot::default(),
            mark: (Instant::now(), None),
            stranger: None,
        }
    }

    pub fn run(mut self, orders: &Receiver<Order>, start: &Sender<Report>) {
        let (mut pause, mut failed_at) = (Duration::ZERO, None);
        loop {
            let changes = self.watch.as_ref().map_or_else(channel::never, |watch| watch.changes.clone());
            let followed = select! {
                recv(orders) -> order => match order {
                    Ok(Order::Stop) | Err(_) => return self.resign(),
                    Ok(order) => {
                        self.obey(&order);
                        Ok(())
                    }
                },
                recv(changes) -> first => self.follow(first.ok(), &changes),
                recv(self.parting.flushed()) -> is_stored => {
                    self.parting.take_flush(is_stored.unwrap_or(false));
                    Ok(())
                }
                default(pause) => Ok(()),
            };
            let stepped = followed.and_then(|()| self.step());
            pause = if matches!(stepped, Ok(true)) { Duration::ZERO } else { TICK };
            let report = match stepped {
                Ok(has_more) if self.tenure().is_some() && self.shared.warden.has_lease() => {
                    if has_more || !self.is_settled() { Report::Progress } else { Report::Ready }
                }
                Ok(_) => Report::Stuck(self.obstacle()),
                Err(cause) => {
                    if failed_at.replace(Instant::now()).is_none_or(|last| last.elapsed() > QUIET) {
                        warn!("cluster: {cause}; trying again");
                    }
                    Report::Stuck(cause.to_string())
                }
            };
            let _ = start.send(report);
        }
    }

    fn obey(&mut self, order: &Order) {
        match *order {
            Order::Lost(incarnation) if self.shared.warden.incarnation() == Some(incarnation) => self.forfeit(),
            Order::Leave => self.own.1.is_leaving = true,
            Order::Surrender => (self.own.1.is_leaving, self.parting.surrenders) = (true, true),
            _ => {}
        }
    }

    fn follow(&mut self, first: Option<Watched>, changes: &Receiver<Watched>) -> io::Result<()> {
        self.watch.take_if(|_| first.is_none());
        let mut events = Vec::new();
        for watched in first.into_iter().chain(changes.try_iter().take(64)) {
            match watched {
                Watched::Events(more) => events.extend(more),
                Watched::Compacted => {
                    info!(
                        "cluster: etcd's history has been compacted past what this node has seen; reading it all again"
                    );
                    self.must_read_all = true;
                }
            }
        }
        let has_changed = self.mirror.apply(events).inspect_err(|_| self.must_read_all = true)?;
        if has_changed { self.roster_changed() } else { Ok(()) }
    }

    /// Returns whether there is more to do at once.
    fn step(&mut self) -> io::Result<bool> {
        if self.must_read_all {
            self.watch = None;
            self.mirror.read_all()?;
            self.must_read_all = false;
            self.roster_changed()?;
        }
        if self.watch.as_ref().is_none_or(|watch| watch.is_suspect(&self.shared)) {
            self.watch = Some(Watch::start(&self.shared)?);
        }
        let is_time_for_chores = self.chores_at.elapsed() >= CHORES;
        if is_time_for_chores {
            self.chores_at = Instant::now();
        }
        if self.tenure().is_none() {
            self.evict_lapsed(is_time_for_chores)?;
            return self.join().map(|()| false);
        }
        if !self.shared.warden.has_lease() {
            return Ok(false);
        }
        self.evict_lapsed(is_time_for_chores)?;
        self.update_record()?;
        if self.load_slots()? {
            return Ok(true);
        }
        self.give_up_slots();
        self.log_holding();
        if is_time_for_chores {
            self.do_chores()?;
        }
        Ok(false)
    }

    fn name(&self) -> &str {
        &self.shared.settings.node
    }

    /// As the roster has it, if it is this incarnation's.
    fn tenure(&self) -> Option<&Tenure> {
        self.mirror.roster.tenure(self.name()).filter(|tenure| tenure.incarnation == self.own.1.incarnation)
    }

    /// The condition of every change to the roster.
    fn roster_stands(&self) -> If {
        If::none_put_since(&self.shared.keys.key(NODES, ""), self.shared.progress.get())
    }

    fn put_record(&self, name: &str, record: &Record) -> io::Result<Op> {
        Ok(Op::put(&self.shared.keys.key(NODES, name), serde_json::to_vec(record)?))
    }

    fn roster_changed(&mut self) -> io::Result<()> {
        self.track_membership();
        let takers = self.mirror.roster.takers();
        if !self.shares.keys().eq(takers.iter().copied()) {
            self.shares = roster::shares(&takers);
        }
        let owned = self.tenure().map(|tenure| tenure.slots.clone()).unwrap_or_default();
        self.parting.keep_only(&owned);
        lock(&self.shared.roster).clone_from(&self.mirror.roster);
        let map = self.map()?;
        self.shared.shards.ask(move |shard| shard.adopt(&map, &[]));
        Ok(())
    }

    fn map(&self) -> io::Result<Arc<ClusterMap>> {
        let roster = &self.mirror.roster;
        Ok(Arc::new(ClusterMap {
            node: self.tenure().map_or(0, |_| roster.records[self.name()].0.number),
            owners: roster.owners(),
            held: self.mirror.held.clone(),
            links: self.shared.hub.follow(roster)?,
            aliases: roster.records.values().flat_map(|(record, _)| &record.addresses).map(|&it| it.into()).collect(),
            fence: self.shared.warden.fence.clone(),
        }))
    }

    fn do_chores(&mut self) -> io::Result<()> {
        let next = self.mirror.held.iter().find(|&slot| slot > self.purged);
        if let Some(slot) = next.or_else(|| self.mirror.held.iter().next()) {
            self.purged = slot;
            self.mirror.purge(slot)?;
        }
        let (keys, is_first) = (&self.shared.keys, self.shares.keys().next().is_some_and(|first| first == self.name()));
        let history = self.shared.settings.history;
        if is_first && self.mark.0.elapsed() >= history.unwrap_or(Settings::HISTORY) {
            // Every watch sees the mark, so none that is keeping up falls behind the next compaction, whoever makes it.
            let revision = keys.etcd.transact(Vec::new(), vec![Op::put(&keys.key("live/mark", ""), "")])?.revision();
            let (_, last) = std::mem::replace(&mut self.mark, (Instant::now(), Some(revision)));
            if let Some(last) = last.filter(|_| history.is_some()) {
                // It fails where somebody else has compacted further.
                let _ = keys.etcd.compact(last);
            }
        }
        Ok(())
    }
}
