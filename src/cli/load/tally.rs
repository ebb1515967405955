//! What a load run counts and measures, in all and for each slice of its time.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;

use super::Offer;
use crate::base::Time;

/// The most causes of failure that are counted apart. Any further ones share one count.
const MAX_CAUSES: usize = 32;
/// About this many slices cover a run, and none is shorter than a second.
const SLICES: u64 = 120;

#[derive(Clone, Copy)]
pub enum Measure {
    SetUp,
    AllJoined,
    FloorGrant,
    Speech,
    Release,
    Lateness,
}

impl Measure {
    pub const ALL: [Measure; 6] =
        [Measure::SetUp, Measure::AllJoined, Measure::FloorGrant, Measure::Speech, Measure::Release, Measure::Lateness];

    /// The measure's JSON key, its title, and the two events between which it is timed.
    pub fn words(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Measure::SetUp => ("set_up", "Call set-up", "From the caller's INVITE to its 200"),
            Measure::AllJoined => ("all_joined", "All joined", "From the caller's INVITE to the last member's ACK"),
            Measure::FloorGrant => ("floor_grant", "Floor grant", "From Floor Request to Floor Granted"),
            Measure::Speech => ("speech", "Speech", "From the talker to each listener"),
            Measure::Release => ("release", "Release", "From the members' BYEs until all have left"),
            Measure::Lateness => ("lateness", "Radios' lateness", "How long after its time a call was placed"),
        }
    }
}

/// A histogram of durations, accurate to 1%.
#[derive(Clone)]
pub struct Distribution(Histogram<u64>);

impl Default for Distribution {
    fn default() -> Distribution {
        Distribution(Histogram::new(2).expect("two digits are within the five allowed"))
    }
}

impl Distribution {
    fn add(&mut self, duration: Duration) {
        // The histogram grows to fit, so this cannot fail.
        let _ = self.0.record(duration.as_micros() as u64);
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    pub fn milliseconds_at(&self, quantile: f64) -> Option<f64> {
        (!self.0.is_empty()).then(|| self.0.value_at_quantile(quantile) as f64 / 1000.0)
    }
}

#[derive(Clone, Default)]
pub struct Slice {
    pub offered: u64,
    pub completed: u64,
    pub failed: u64,
    pub most_at_once: u64,
    pub set_up: Distribution,
    pub floor_grant: Distribution,
    pub speech: Distribution,
}

#[derive(Default)]
pub struct Tally {
    pub offered: u64,
    pub completed: u64,
    /// Calls that were due but not placed, because the server had asked for fewer. They count as offered.
    pub throttled: u64,
    pub failures: BTreeMap<String, u64>,
    /// The speech packets that should arrive: one for each listener of each packet sent.
    pub speech_due: u64,
    /// Talk spurts that the server cut short.
    pub revoked: u64,
    /// Messages that the radios retransmitted.
    pub retransmissions: u64,
    distributions: [Distribution; Measure::ALL.len()],
    pub slice_seconds: u64,
    pub slices: Vec<Slice>,
}

impl Tally {
    pub fn new(offer: &Offer) -> Tally {
        let seconds = (offer.duration + offer.script.length()).as_secs();
        Tally { slice_seconds: seconds.div_ceil(SLICES).max(1), ..Tally::default() }
    }

    pub fn failed(&self) -> u64 {
        self.failures.values().sum()
    }

    pub fn under_way(&self) -> u64 {
        self.offered - self.completed - self.throttled - self.failed()
    }

    pub fn most_at_once(&self) -> u64 {
        self.slices.iter().map(|slice| slice.most_at_once).max().unwrap_or(0)
    }

    pub fn distribution(&self, measure: Measure) -> &Distribution {
        &self.distributions[measure as usize]
    }

    pub fn speech_lost(&self) -> u64 {
        self.speech_due.saturating_sub(self.distribution(Measure::Speech).count())
    }

    fn slice(&mut self, now: Time) -> &mut Slice {
        let index = (now.as_secs() / self.slice_seconds) as usize;
        if index >= self.slices.len() {
            self.slices.resize(index + 1, Slice { most_at_once: self.under_way(), ..Slice::default() });
        }
        &mut self.slices[index]
    }

    pub fn call_placed(&mut self, now: Time) {
        let at_once = self.under_way() + 1;
        let slice = self.slice(now);
        slice.offered += 1;
        slice.most_at_once = slice.most_at_once.max(at_once);
        self.offered += 1;
    }

    pub fn call_throttled(&mut self, now: Time) {
        self.slice(now).offered += 1;
        self.offered += 1;
        self.throttled += 1;
    }

    pub fn call_ended(&mut self, now: Time, failure: Option<&str>) {
        let Some(cause) = failure else {
            self.slice(now).completed += 1;
            return self.completed += 1;
        };
        self.slice(now).failed += 1;
        let has_room = self.failures.len() < MAX_CAUSES || self.failures.contains_key(cause);
        *self.failures.entry(if has_room { cause } else { "other causes" }.into()).or_default() += 1;
    }

    pub fn measure(&mut self, measure: Measure, start: Time, now: Time) {
        self.distributions[measure as usize].add(now - start);
        match measure {
            Measure::SetUp => self.slice(now).set_up.add(now - start),
            Measure::FloorGrant => self.slice(now).floor_grant.add(now - start),
            Measure::Speech => self.slice(now).speech.add(now - start),
            _ => {}
        }
    }
}
