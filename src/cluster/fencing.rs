//! Fencing: until when this node may act, and when it may evict another. docs/cluster.md has the argument.
//!
//! A node may act while it holds its etcd lease. Without one, it may act while each of its guarantors, the other
//! members, promises not to evict it. So calls go on when etcd is down for all.
//!
//! [`FencingState`] does no I/O and reads no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::Duration;

use super::etcd::Revision;
use super::lock;
use super::nodes::NodeTable;
use crate::base::Time;
use crate::runtime::Clock;
use crate::runtime::node_link::Fence;

/// What we know of another member's lease, or of an earlier run's under our own name.
struct PeerLease {
    incarnation: u64,
    revision: Revision,
    lease: Duration,
    has_lease: bool,
    /// We have promised not to evict the peer before this time.
    promised_until: Time,
    /// Our eviction may be in flight, so the peer gets no more promises until its record changes.
    is_being_evicted: bool,
}

pub struct FencingState {
    lease: Duration,
    /// `None` while this node is no member.
    incarnation: Option<u64>,
    /// When the first and the last of an unbroken run of renewals were asked for.
    renewals: Option<(Time, Time)>,
    /// For each guarantor, when we asked for the latest promise that it gave.
    guarantors: BTreeMap<String, Option<Time>>,
    peers: BTreeMap<String, PeerLease>,
}

impl FencingState {
    pub fn new(lease: Duration) -> FencingState {
        FencingState { lease, incarnation: None, renewals: None, guarantors: BTreeMap::new(), peers: BTreeMap::new() }
    }

    pub fn incarnation(&self) -> Option<u64> {
        self.incarnation
    }

    /// Until when a renewal or promise that we asked for at `asked` holds. A fifth of the lease is a margin for clocks
    /// that differ in rate, and for packets in flight.
    fn good_until(&self, asked: Option<Time>) -> Time {
        asked.map_or(Time::ZERO, |asked| asked + self.lease * 4 / 5)
    }

    pub fn has_lease(&self, now: Time) -> bool {
        now < self.good_until(self.renewals.map(|(_, last)| last))
    }

    pub fn acts_until(&self) -> Time {
        let by_promises = self.guarantors.values().map(|&asked| self.good_until(asked)).min();
        let by_lease = self.good_until(self.renewals.map(|(_, last)| last));
        self.incarnation.map_or(Time::ZERO, |_| by_lease.max(by_promises.unwrap_or(Time::from_micros(u64::MAX))))
    }

    pub fn begin(&mut self, incarnation: u64, guarantors: &BTreeSet<String>) {
        (self.incarnation, self.renewals, self.guarantors) = (Some(incarnation), None, BTreeMap::new());
        self.add_guarantors(guarantors);
    }

    pub fn end(&mut self) {
        (self.incarnation, self.renewals) = (None, None);
    }

    /// Call it before writing a record that names new guarantors, since they may evict us from then on.
    pub fn add_guarantors(&mut self, names: &BTreeSet<String>) {
        names.iter().for_each(|name| _ = self.guarantors.entry(name.clone()).or_default());
    }

    /// Call it once etcd shows that our record names only these guarantors.
    pub fn set_guarantors(&mut self, names: &BTreeSet<String>) {
        self.guarantors.retain(|name, _| names.contains(name));
        self.add_guarantors(names);
    }

    pub fn renewed(&mut self, incarnation: u64, asked: Time) {
        if self.incarnation == Some(incarnation) {
            let first = self.renewals.filter(|_| self.has_lease(asked)).map_or(asked, |(first, _)| first);
            self.renewals = Some((first, asked));
        }
    }

    pub fn promised(&mut self, by: &str, incarnation: u64, asked: Time) {
        if let Some(latest) = self.guarantors.get_mut(by).filter(|_| self.incarnation == Some(incarnation)) {
            *latest = Some(asked).max(*latest);
        }
    }

    pub fn observe(&mut self, now: Time, nodes: &NodeTable) {
        let mut former = std::mem::take(&mut self.peers);
        for (name, (record, revision)) in &nodes.records {
            let Some(tenure) = record.tenure.as_ref().filter(|it| Some(it.incarnation) != self.incarnation) else {
                continue;
            };
            let known = former.remove(name).filter(|peer| peer.incarnation == tenure.incarnation);
            let lease = Duration::from_secs(tenure.lease_seconds);
            let peer = PeerLease {
                incarnation: tenure.incarnation,
                revision: *revision,
                lease,
                has_lease: nodes.leased.contains(name),
                // An earlier process under our name may have promised just before it died.
                promised_until: known.as_ref().map_or(now + lease, |peer| peer.promised_until),
                is_being_evicted: known.is_some_and(|peer| peer.is_being_evicted && peer.revision == *revision),
            };
            self.peers.insert(name.clone(), peer);
        }
    }

    /// Answers a peer's request for a promise not to evict it. A peer with no lease is refused if etcd has worked for
    /// us for a whole lease period, since the fault is then the peer's.
    pub fn promise(&mut self, now: Time, to: &str, incarnation: u64) -> bool {
        let etcd_works = self.has_lease(now) && self.renewals.is_some_and(|(first, _)| now >= first + self.lease);
        let peer = self.peers.get_mut(to).filter(|peer| peer.incarnation == incarnation && !peer.is_being_evicted);
        let peer = peer.filter(|peer| peer.has_lease || !etcd_works);
        peer.map(|peer| peer.promised_until = peer.promised_until.max(now + peer.lease)).is_some()
    }

    /// The nodes that have neither a lease nor our promise.
    pub fn lapsed(&self, now: Time) -> Vec<String> {
        let lapsed = self.peers.iter().filter(|(_, peer)| !peer.has_lease && now >= peer.promised_until);
        lapsed.map(|(name, _)| name.clone()).collect()
    }

    /// Stops giving promises to a lapsed peer. An eviction may be sent only if this returns true.
    pub fn begin_eviction(&mut self, now: Time, name: &str) -> bool {
        let peer = self.peers.get_mut(name).filter(|peer| !peer.has_lease && now >= peer.promised_until);
        peer.map(|peer| peer.is_being_evicted = true).is_some()
    }
}

/// [`FencingState`] behind a lock, for the control threads. Shards read only the resulting deadline, from `fence`.
pub struct SharedFencing {
    state: Mutex<FencingState>,
    pub fence: Fence,
    pub clock: Clock,
}

impl SharedFencing {
    pub fn new(lease: Duration, clock: Clock) -> SharedFencing {
        SharedFencing { state: Mutex::new(FencingState::new(lease)), fence: Fence::default(), clock }
    }

    pub fn with<T>(&self, act: impl FnOnce(&mut FencingState, Time) -> T) -> T {
        let mut state = lock(&self.state);
        let result = act(&mut state, self.clock.now());
        self.fence.set(state.acts_until());
        result
    }

    pub fn incarnation(&self) -> Option<u64> {
        lock(&self.state).incarnation()
    }

    pub fn has_lease(&self) -> bool {
        lock(&self.state).has_lease(self.clock.now())
    }
}

#[cfg(test)]
mod tests {
    use super::super::nodes::{NodeRecord, Tenure};
    use super::*;
    use crate::base::Random;

    const LEASE: Duration = Duration::from_secs(2);
    const STEP: Duration = Duration::from_millis(100);
    const GUARANTORS: [&str; 2] = ["b", "c"];

    /// A node table that holds only node "a".
    fn nodes(has_lease: bool, revision: Revision) -> NodeTable {
        let tenure = Tenure {
            incarnation: 1,
            link: ([127, 0, 0, 1], 1).into(),
            fingerprint: String::new(),
            lease_seconds: LEASE.as_secs(),
            guarantors: GUARANTORS.map(String::from).into(),
            is_leaving: false,
            slots: Default::default(),
        };
        let record =
            NodeRecord { number: 1, version: String::new(), sip: vec![], addresses: vec![], tenure: Some(tenure) };
        NodeTable {
            records: [("a".into(), (record, revision))].into(),
            leased: has_lease.then(|| "a".into()).into_iter().collect(),
        }
    }

    /// Simulates node "a" and its guarantors. `cut` says which of them cannot reach etcd, and which links to "a" are
    /// down. Returns when "a" was evicted, and when it first stopped acting.
    fn run(mut cut: impl FnMut(Time) -> [bool; 5], mut restarts: impl FnMut() -> bool) -> (Option<Time>, Option<Time>) {
        let other = || {
            let mut state = FencingState::new(LEASE);
            state.begin(2, &BTreeSet::new());
            state
        };
        let (mut a, mut others) = (FencingState::new(LEASE), [other(), other()]);
        a.begin(1, &GUARANTORS.map(String::from).into());
        let (mut lapses, mut revision, mut evicted, mut stopped_acting) = (Time::ZERO, 0, None, None);
        for now in (0..600).map(|step| Time::ZERO + STEP * step) {
            let cut = if now == Time::ZERO { [false; 5] } else { cut(now) };
            if !cut[0] && evicted.is_none() {
                revision += i64::from(now >= lapses);
                lapses = now + LEASE;
                a.renewed(1, now);
            }
            for (index, state) in others.iter_mut().enumerate() {
                if restarts() {
                    *state = other();
                }
                if !cut[1 + index] {
                    state.renewed(2, now);
                    state.observe(
                        now,
                        &if evicted.is_some() { NodeTable::default() } else { nodes(now < lapses, revision) },
                    );
                    evicted = evicted.or(state.begin_eviction(now, "a").then_some(now));
                }
                if !cut[3 + index] && state.promise(now, "a", 1) {
                    a.promised(GUARANTORS[index], 1, now);
                }
            }
            assert!(evicted.is_none_or(|evicted| a.acts_until() + LEASE / 5 <= evicted), "two owners at {now:?}");
            stopped_acting = stopped_acting.or((now >= a.acts_until()).then_some(now));
        }
        (evicted, stopped_acting)
    }

    #[test]
    fn a_node_stops_before_it_is_evicted_whatever_is_cut() {
        let mut evictions = 0;
        for seed in 0..300 {
            let (mut cuts, mut restarts, mut cut) =
                (Random::new([1; 32], seed), Random::new([2; 32], seed), [false; 5]);
            let flip = |_| {
                cut.iter_mut().for_each(|cut| *cut ^= cuts.below(30) == 0);
                cut
            };
            evictions += usize::from(run(flip, || restarts.below(100) == 0).0.is_some());
        }
        assert!(evictions > 100, "{evictions}");
    }

    #[test]
    fn when_etcd_is_down_for_all_and_comes_back_unevenly_nobody_stops() {
        let down_until = |now: Time, millis| now < Time::from_millis(millis);
        let cut = |now| [down_until(now, 31_500), down_until(now, 30_000), down_until(now, 30_500), false, false];
        assert_eq!(run(cut, || false), (None, None));
    }

    #[test]
    fn a_node_that_alone_cannot_reach_etcd_is_evicted() {
        let (evicted, _) = run(|_| [true, false, false, false, false], || false);
        assert!(evicted.is_some_and(|evicted| evicted <= Time::ZERO + 2 * LEASE), "{evicted:?}");
    }
}
