//! The loop that starts attempts on time, hands messages to the scenario, and ends the run.

use std::io;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::ledger::Ledger;
use crate::message::Message;
use crate::network::{Network, Outbox, Path};
use crate::options::Pace;
use crate::sys;

/// A generator that is behind still reads its input between this many new attempts.
const MOST_STARTS_A_TURN: usize = 64;
/// With a greater share of its time spent working, the generator may have held the server back.
const LIMITING_SHARE: f64 = 0.95;
/// An open loop wakes for every call, so it is busy well before it is the limit. It must also start calls this late.
const LIMITING_LATENESS: Duration = Duration::from_millis(1);

pub trait Scenario {
    fn start(&mut self, number: u32, ledger: &mut Ledger, outbox: &mut Outbox);
    fn receive(&mut self, path: Path, message: &Message, ledger: &mut Ledger, outbox: &mut Outbox);
    /// Sees each message's bytes before `receive` does.
    fn record(&mut self, _: Path, _: &Message, _bytes: &[u8]) {}
}

/// The generator's own use of time up to some moment.
#[derive(Clone, Copy)]
struct Usage {
    at: Duration,
    cpu: Duration,
    /// Outside the wait for input. Unlike CPU time, this also grows while another process has the core.
    working: Duration,
}

impl Pace {
    /// When the next attempt is due. In a closed loop that is now, or unknown until one ends.
    fn next_start(&self, ledger: &Ledger) -> Option<Duration> {
        match self.rate {
            Some(rate) => Some(Duration::from_nanos(u64::from(ledger.begun()) * 1_000_000_000 / u64::from(rate))),
            None => (Some(ledger.open()) < self.in_flight).then_some(ledger.now),
        }
    }
}

pub fn drive(scenario: &mut dyn Scenario, network: &mut dyn Network, pace: &Pace) -> io::Result<Value> {
    sys::make_timeouts_exact();
    let [warm_up, end, timeout] =
        [pace.warm_up, pace.warm_up + pace.seconds, pace.timeout].map(Duration::from_secs_f64);
    let (mut ledger, mut outbox) = (Ledger::new(warm_up), Outbox::default());
    let (mut working, mut woke) = (Duration::ZERO, Duration::ZERO);
    let (mut first, mut last) = (None, None);
    let start = Instant::now();
    loop {
        ledger.now = start.elapsed();
        ledger.expire(timeout);
        let next_start = |ledger: &Ledger| {
            let may_start = ledger.begun() < pace.most && ledger.now < end + timeout;
            pace.next_start(ledger).filter(|&due| may_start && due < end)
        };
        for _ in 0..MOST_STARTS_A_TURN {
            let Some(due) = next_start(&ledger).filter(|&due| due <= ledger.now) else { break };
            scenario.start(ledger.begin(due), &mut ledger, &mut outbox);
        }
        network.send(&outbox)?;
        outbox.clear();

        let now = start.elapsed();
        working += now - woke;
        let usage = || Usage { at: now, cpu: sys::cpu_time(), working };
        if now >= warm_up {
            first.get_or_insert_with(usage);
        }
        let wake = [ledger.expire(timeout), next_start(&ledger)].into_iter().flatten().min();
        if now >= end || wake.is_none() {
            last.get_or_insert_with(usage);
        }
        let Some(wake) = wake else { break };
        network.wait(wake.saturating_sub(now))?;
        woke = if wake <= now { now } else { start.elapsed() };

        network.receive(&mut |path, bytes| {
            ledger.now = start.elapsed();
            let Some(message) = Message::parse(bytes) else { return ledger.note("malformed messages") };
            scenario.record(path, &message, bytes);
            scenario.receive(path, &message, &mut ledger, &mut outbox);
        })?;
    }
    let mut figures = ledger.figures(if ledger.begun() < pace.most { end } else { Duration::ZERO });
    if let (Some(first), Some(last)) = (first, last) {
        let span = (last.at - first.at).as_secs_f64().max(1e-9);
        let share = (last.working - first.working).max(last.cpu - first.cpu).as_secs_f64() / span;
        figures["cpu_seconds"] = (sys::cpu_time() - first.cpu).as_secs_f64().into();
        figures["busy_share"] = ((share * 1e3).round() / 1e3).into();
        let is_behind = pace.rate.is_none() || ledger.median_lateness() > LIMITING_LATENESS;
        figures["generator_was_limit"] = (share > LIMITING_SHARE && is_behind).into();
    }
    Ok(figures)
}
