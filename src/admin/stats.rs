//! Samples every shard's figures once a second, for `/healthz`, `/readyz` and the console's plots.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use prometheus_client::metrics::histogram::Histogram;
use serde::{Deserialize, Serialize};

use super::live::ListEmergencies;
use super::query::NodeQuery;
use super::{Admin, lock};
use crate::base::{Counter, Counters, Gauges};
use crate::report::Timestamp;
use crate::runtime::{self, Shards};

pub const INTERVAL: Duration = Duration::from_secs(1);
/// The name of the one gauge that shards do not keep. It is counted on demand.
pub const IN_EMERGENCY: &str = "groups_in_emergency";
const MAX_SAMPLES: usize = 300;
/// A server whose shards have not all answered for this long is not alive.
const LIVENESS_TIMEOUT: Duration = Duration::from_secs(10);
/// The bounds of the histogram of call set-up times, in seconds.
const SET_UP_BUCKETS: [f64; 13] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.3, 0.5, 1.0, 2.5, 5.0, 10.0];

/// One shard's figures.
#[derive(Debug)]
pub struct Reading {
    pub counters: Counters,
    gauges: Gauges,
    pub cpu: Duration,
    is_ready: bool,
}

pub fn read(shards: &Shards) -> Vec<Reading> {
    shards.ask(|shard| Reading {
        counters: shard.engine.counters().clone(),
        gauges: shard.gauges(),
        cpu: runtime::thread_cpu_time(),
        is_ready: shard.engine.is_ready(),
    })
}

pub fn total(readings: &[Reading]) -> (Counters, Gauges) {
    let (mut counters, mut gauges) = (Counters::default(), Gauges::default());
    for reading in readings {
        counters += &reading.counters;
        gauges += reading.gauges;
    }
    (counters, gauges)
}

/// What happened in about one second.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sample {
    time: Timestamp,
    /// `calls`, `failed` and `proxied` are counts per second.
    calls: f32,
    failed: f32,
    proxied: f32,
    #[serde(flatten)]
    set_ups: SetUps,
    /// For each shard, the share of a core that it used.
    load: Vec<f32>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct SetUps {
    answered: u32,
    setup_total_ms: f32,
    setup_slowest_ms: f32,
}

impl SetUps {
    fn add(&mut self, other: SetUps) {
        self.answered += other.answered;
        self.setup_total_ms += other.setup_total_ms;
        self.setup_slowest_ms = self.setup_slowest_ms.max(other.setup_slowest_ms);
    }
}

impl Sample {
    /// Adds another node's sample of about the same second.
    pub fn add(&mut self, other: Sample) {
        self.calls += other.calls;
        self.failed += other.failed;
        self.proxied += other.proxied;
        self.set_ups.add(other.set_ups);
        self.load.extend(other.load);
    }
}

pub struct StatsSampler {
    pub set_up_times: Histogram,
    state: Mutex<SamplerState>,
}

struct SamplerState {
    taken: Instant,
    readings: Vec<Reading>,
    /// The call set-ups seen since `taken`.
    set_ups: SetUps,
    samples: VecDeque<Sample>,
}

impl StatsSampler {
    pub fn new(shards: &Shards) -> StatsSampler {
        let (set_ups, samples) = Default::default();
        let state = Mutex::new(SamplerState { readings: read(shards), taken: Instant::now(), set_ups, samples });
        StatsSampler { set_up_times: Histogram::new(SET_UP_BUCKETS), state }
    }

    pub fn note_set_ups(&self, times: &[Duration]) {
        let mut state = lock(&self.state);
        for time in times {
            self.set_up_times.observe(time.as_secs_f64());
            let ms = time.as_secs_f32() * 1000.0;
            state.set_ups.add(SetUps { answered: 1, setup_total_ms: ms, setup_slowest_ms: ms });
        }
    }

    pub fn take(&self, shards: &Shards) {
        let (readings, taken) = (read(shards), Instant::now());
        let state = &mut *lock(&self.state);
        let seconds = (taken - state.taken).as_secs_f32();
        let ((after, _), (before, _)) = (total(&readings), total(&state.readings));
        let rate = |counters: &[Counter]| {
            counters.iter().map(|&counter| after[counter].saturating_sub(before[counter])).sum::<u64>() as f32 / seconds
        };
        let load = |(after, before): (&Reading, &Reading)| after.cpu.saturating_sub(before.cpu).as_secs_f32() / seconds;
        if state.samples.len() == MAX_SAMPLES {
            state.samples.pop_front();
        }
        state.samples.push_back(Sample {
            time: Timestamp(shards.clock.now()),
            calls: rate(&[Counter::CallsStarted, Counter::CallsRefused]),
            failed: rate(&[Counter::CallsAbandoned, Counter::CallsRefused]),
            proxied: rate(&[Counter::Proxied]),
            set_ups: std::mem::take(&mut state.set_ups),
            load: readings.iter().zip(&state.readings).map(load).collect(),
        });
        (state.readings, state.taken) = (readings, taken);
    }

    pub fn is_alive(&self) -> bool {
        lock(&self.state).taken.elapsed() < LIVENESS_TIMEOUT
    }

    pub fn is_ready(&self) -> bool {
        self.is_alive() && lock(&self.state).readings.iter().all(|reading| reading.is_ready)
    }
}

/// Asks for the recent samples, oldest first.
#[derive(Serialize, Deserialize)]
pub struct History;

impl NodeQuery for History {
    const NAME: &str = "history";
    type Answer = VecDeque<Sample>;

    fn answer(&self, admin: &Admin) -> Self::Answer {
        lock(&admin.stats.state).samples.clone()
    }
}

/// Asks for the current counters and gauges, by name.
#[derive(Serialize, Deserialize)]
pub struct Totals;

impl NodeQuery for Totals {
    const NAME: &str = "totals";
    type Answer = [BTreeMap<String, u64>; 2];

    fn answer(&self, admin: &Admin) -> Self::Answer {
        let (counters, gauges) = total(&read(&admin.node.shards));
        let gauges = gauges.iter().map(|(name, _, value)| (name, value));
        let gauges = gauges.chain([(IN_EMERGENCY, ListEmergencies.answer(admin).len())]);
        [
            counters.iter().map(|(counter, value)| (counter.name().into(), value)).collect(),
            gauges.map(|(name, value)| (name.into(), value as u64)).collect(),
        ]
    }
}
