//! Two real systems and their radios on a virtual clock, under every fault that a seed can draw.
//!
//! `MUSTER_CALLS` lengthens the run, `MUSTER_SEED` names its first seed, and `MUSTER_LADDER` is the number of steps
//! that a failure draws.

#[path = "../../src/cli/demo/ladder.rs"]
#[allow(dead_code, reason = "the demo uses the rest")]
mod ladder;
mod message;
mod network;
mod oracle;
mod plan;
mod radio;
mod rng;
mod run;
mod system;
mod trace;

use self::network::Payload;
use self::run::{CALLS_A_SEED, run};
use self::trace::Tally;

const QUICK_SEEDS: u64 = 24;
const MAX_FAILURES: usize = 10;

/// Each of these must occur in some run, or the simulation has not covered what it is meant to.
const MUST_HAPPEN: &[&str] = &[
    "datagrams lost",
    "datagrams duplicated",
    "datagrams delayed",
    "datagrams dropped by a full queue",
    "radios that vanished",
    "partitions",
    "reloads",
    "restarts",
    "impersonations",
    "callers answered with all required members",
    "callers answered with warning 111",
    "floor grants checked",
    "speech packets checked",
    "rosters checked",
    "floor grants passed down",
    "speech packets from another system",
    "legs resumed",
    "calls_abandoned",
    "calls_refused",
    "changes_refused",
    "emergencies",
    "floor_revocations",
    "handovers",
    "joins",
    "preemptions",
    "requests_overloaded",
    "requests_proxied",
    "transaction_timeouts",
];

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

#[test]
fn no_seed_breaks_an_invariant() {
    let first = setting("MUSTER_SEED");
    let seeds = setting("MUSTER_CALLS").map(|calls| calls.div_ceil(CALLS_A_SEED));
    let seeds = seeds.unwrap_or(if first.is_some() { 1 } else { QUICK_SEEDS });
    let mut total = Tally::default();
    let mut failures = Vec::new();
    for seed in (first.unwrap_or(0)..).take(seeds as usize) {
        match run(seed) {
            Ok(net) => net.tally.0.into_iter().for_each(|(what, count)| total.add(what, count)),
            Err(report) => {
                println!("{report}");
                failures.push(seed);
                assert!(failures.len() < MAX_FAILURES, "these seeds fail, and later ones were not tried: {failures:?}");
            }
        }
    }
    assert!(failures.is_empty(), "these seeds fail: {failures:?}");
    total.0.iter().filter(|(_, count)| **count > 0).for_each(|(what, count)| println!("{count:>12} {what}"));
    assert_eq!(total.of("calls placed"), seeds * CALLS_A_SEED);
    if seeds >= QUICK_SEEDS {
        assert_eq!(MUST_HAPPEN.iter().copied().filter(|what| total.of(what) == 0).collect::<Vec<_>>(), [""; 0]);
    }
}

#[test]
fn a_seed_repeats_byte_for_byte() {
    let [first, second] = [(); 2].map(|()| {
        let trace = run(1).unwrap_or_else(|report| panic!("\n{report}")).trace;
        let digest = |payload: &Payload| match payload {
            Payload::Sip(message, _) => message::hash(&message.text),
            Payload::Media(bytes) => message::hash(bytes),
        };
        trace.iter().filter_map(|entry| entry.packet()).map(|packet| digest(&packet.payload)).collect::<Vec<_>>()
    });
    assert!(first.len() > 1000 && first == second);
}
