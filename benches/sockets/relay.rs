//! The CPU time of forwarding speech, beside a loop of nothing but `recv` and `sendmmsg`, and beside rtpengine if that
//! is installed.
//!
//! One packet is in flight at a time, so each costs its own wake-up and no batching flatters the server.

use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use crate::common::{radio, sample};
use crate::report::{self, percentile};
use crate::rtpengine::Rtpengine;
use crate::testbed::{self, Call, Testbed};
use crate::{Scale, sys};

const GOAL: f64 = 1.15;
/// rtpengine binds two ports for each listener, so it takes part only in the smaller group.
const RTPENGINE_UP_TO: usize = 10;

/// Something that sends each packet on to all the call's listeners.
struct Relay {
    name: &'static str,
    address: SocketAddr,
    process: u32,
    /// The start of its threads' names.
    threads: &'static str,
    /// In each round, the nanoseconds for each packet that reaches a listener.
    costs: Vec<f64>,
}

pub fn run(scale: Scale) {
    let columns = ["Muster ns", "other ns", "ratio", "lowest", "highest"];
    report::heading("CPU time for each forwarded RTP packet: medians of alternating rounds", &columns);
    let mut worst: f64 = 0.0;
    for (size, packets) in scale.pick([(10, 2000), (1000, 40)], [(3, 20), (30, 2)]) {
        let relays = compare(size, packets, scale.pick(25, 2));
        let (muster, others) = relays.split_first().unwrap();
        for other in others {
            let ratios: Vec<_> = muster.costs.iter().zip(&other.costs).map(|(ours, theirs)| ours / theirs).collect();
            let mut cells = [muster, other].map(|relay| format!("{:.0}", percentile(&relay.costs, 50))).to_vec();
            cells.extend([50, 0, 100].map(|percent| format!("{:.2}", percentile(&ratios, percent))));
            report::row(&format!("group of {size}, {}", other.name), &cells);
            worst = worst.max(if other.name == "baseline" { percentile(&ratios, 50) } else { 0.0 });
        }
        for relay in relays.iter().filter(|_| sample::rounds().is_some()) {
            relay.costs.iter().for_each(|&cost| sample::print(&format!("group of {size}"), relay.name, cost));
        }
    }
    report::verdict(&format!("at most {GOAL} times the baseline"), worst <= GOAL);
}

/// Measures each relay in alternating rounds. Muster is the first in the result.
fn compare(size: usize, packets: u16, rounds: usize) -> Vec<Relay> {
    let testbed = Testbed::start(1, 1, size, Duration::from_secs(60));
    let (call, bare) = (testbed.call(0, size), testbed::socket());
    call.take_floor();
    let listeners: Vec<_> = call.listeners.iter().map(|listener| testbed::addr(&listener.speech)).collect();
    let rtpengine = (size <= RTPENGINE_UP_TO).then(|| Rtpengine::start(testbed::addr(&call.caller.speech), &listeners));
    let relay = |name, address, process, threads| Relay { name, address, process, threads, costs: Vec::new() };
    let mut relays = vec![
        relay("Muster", call.speech, std::process::id(), "shard-"),
        relay("baseline", testbed::addr(&bare), std::process::id(), "bare"),
    ];
    relays.extend(rtpengine.iter().flatten().map(|peer| relay("rtpengine", peer.speech, peer.process.id(), "")));
    thread::scope(|scope| {
        let bare_loop = || {
            sys::pin_as_server();
            sys::relay(&bare, &listeners);
        };
        thread::Builder::new().name("bare".into()).spawn_scoped(scope, bare_loop).unwrap();
        let talker = scope.spawn(|| {
            sys::pin_as_client();
            for round in 0..=rounds {
                relays.iter_mut().for_each(|relay| relay.measure(&call, round as u16 * packets, packets));
            }
        });
        let outcome = talker.join();
        call.caller.speech.send_to(&[], testbed::addr(&bare)).unwrap();
        outcome.unwrap();
    });
    // The first round warms them up.
    relays.iter_mut().for_each(|relay| _ = relay.costs.remove(0));
    relays
}

impl Relay {
    fn measure(&mut self, call: &Call, first: u16, packets: u16) {
        let at_rest = || {
            thread::sleep(Duration::from_millis(2));
            sys::cpu_time(self.process, self.threads)
        };
        let before = at_rest();
        for packet in (first..first + packets).map(radio::speech_packet) {
            call.caller.speech.send_to(&packet, self.address).unwrap();
            // Wait on the last listener first, so that the relay wakes this thread only once.
            call.listeners.iter().rev().for_each(|listener| listener.hear(&packet));
        }
        let nanoseconds = (at_rest() - before).as_nanos() as f64;
        self.costs.push(nanoseconds / f64::from(packets) / call.listeners.len() as f64);
    }
}
