//! The state of each attempt, which is a call or a registration, and the figures of the run.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use hdrhistogram::Histogram;
use serde_json::{Value, json};

#[derive(Clone, Copy)]
pub enum Outcome {
    Completed,
    /// The server said that it is overloaded.
    Refused,
    /// It was never sent, as the server had asked (RFC 7339).
    Withheld,
    Failed(&'static str),
}

struct Attempt {
    scheduled: Duration,
    /// A bit for each message that has come. The scenario gives them their meaning.
    seen: u8,
    is_open: bool,
}

/// All times count from the start of the run.
pub struct Ledger {
    pub now: Duration,
    /// Attempts that were scheduled before this are not in the figures.
    warm_up: Duration,
    /// From the oldest that is open, whose number is `first`.
    attempts: VecDeque<Attempt>,
    first: u32,
    open: u32,
    offered: u64,
    completed: u64,
    refused: u64,
    withheld: u64,
    failures: BTreeMap<&'static str, u64>,
    oddities: BTreeMap<&'static str, u64>,
    last_completion: Duration,
    delays_us: Histogram<u64>,
    lateness_us: Histogram<u64>,
}

impl Ledger {
    pub fn new(warm_up: Duration) -> Ledger {
        let histogram = || Histogram::new_with_max(1_000_000_000, 3).expect("the bounds are valid");
        Ledger {
            now: Duration::ZERO,
            warm_up,
            attempts: VecDeque::with_capacity(1 << 16),
            first: 0,
            open: 0,
            offered: 0,
            completed: 0,
            refused: 0,
            withheld: 0,
            failures: BTreeMap::new(),
            oddities: BTreeMap::new(),
            last_completion: Duration::ZERO,
            delays_us: histogram(),
            lateness_us: histogram(),
        }
    }

    pub fn begun(&self) -> u32 {
        self.first + self.attempts.len() as u32
    }

    pub fn open(&self) -> u32 {
        self.open
    }

    /// Returns the new attempt's number.
    pub fn begin(&mut self, scheduled: Duration) -> u32 {
        if scheduled >= self.warm_up {
            self.offered += 1;
            self.lateness_us.saturating_record((self.now - scheduled).as_micros() as u64);
        }
        self.attempts.push_back(Attempt { scheduled, seen: 0, is_open: true });
        self.open += 1;
        self.begun() - 1
    }

    fn attempt(&mut self, number: u32) -> Option<&mut Attempt> {
        self.attempts.get_mut(number.checked_sub(self.first)? as usize).filter(|attempt| attempt.is_open)
    }

    /// Notes a message of an open attempt. Returns all that the attempt has seen, unless this one is a repeat.
    pub fn see(&mut self, number: u32, message: u8) -> Option<u8> {
        let attempt = self.attempt(number)?;
        if attempt.seen & message != 0 {
            self.note("repeated messages");
            return None;
        }
        attempt.seen |= message;
        Some(attempt.seen)
    }

    /// The attempt's delay ends now.
    pub fn answer(&mut self, number: u32) {
        if let Some(scheduled) = self.attempt(number).map(|attempt| attempt.scheduled)
            && scheduled >= self.warm_up
        {
            self.delays_us.saturating_record((self.now - scheduled).as_micros() as u64);
        }
    }

    pub fn end(&mut self, number: u32, outcome: Outcome) {
        let Some(attempt) = self.attempt(number) else { return };
        attempt.is_open = false;
        let scheduled = attempt.scheduled;
        self.open -= 1;
        match outcome {
            _ if scheduled < self.warm_up => {}
            Outcome::Completed => (self.completed, self.last_completion) = (self.completed + 1, self.now),
            Outcome::Refused => self.refused += 1,
            Outcome::Withheld => self.withheld += 1,
            Outcome::Failed(cause) => *self.failures.entry(cause).or_default() += 1,
        }
    }

    /// Counts something unusual that fails no attempt.
    pub fn note(&mut self, oddity: &'static str) {
        *self.oddities.entry(oddity).or_default() += 1;
    }

    /// Fails the attempts that are older than `timeout`, and returns when the next one will be.
    pub fn expire(&mut self, timeout: Duration) -> Option<Duration> {
        loop {
            let oldest = self.attempts.front()?;
            if oldest.is_open && self.now < oldest.scheduled + timeout {
                return Some(oldest.scheduled + timeout);
            }
            self.end(self.first, Outcome::Failed("timed out"));
            self.attempts.pop_front();
            self.first += 1;
        }
    }

    /// How long after its scheduled time an attempt was started.
    pub fn median_lateness(&self) -> Duration {
        Duration::from_micros(self.lateness_us.value_at_quantile(0.5))
    }

    /// The rate counts the time until the last completion, so a server gains nothing by letting a queue grow.
    pub fn figures(&self, load_ended: Duration) -> Value {
        let seconds = self.last_completion.max(load_ended).saturating_sub(self.warm_up).as_secs_f64();
        json!({
            "offered": self.offered,
            "completed": self.completed,
            "refused": self.refused,
            "withheld": self.withheld,
            "failed": self.failures.values().sum::<u64>(),
            "failures": self.failures,
            "oddities": self.oddities,
            "seconds": seconds,
            "rate": if self.completed == 0 { 0.0 } else { (self.completed as f64 / seconds * 10.0).round() / 10.0 },
            "p50_us": self.delays_us.value_at_quantile(0.5),
            "p99_us": self.delays_us.value_at_quantile(0.99),
            "max_us": self.delays_us.max(),
            "p99_late_start_us": self.lateness_us.value_at_quantile(0.99),
        })
    }
}

/// What a final response other than a success means for its attempt.
pub fn rejection(status: u16) -> Outcome {
    if matches!(status, 500 | 503) { Outcome::Refused } else { Outcome::Failed("rejected") }
}
