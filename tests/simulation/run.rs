//! One seed's run, from the first start until nothing more happens.

use std::panic::{AssertUnwindSafe, catch_unwind};

use muster::internal::base::{Gauges, Time};

use crate::network::{Event, Network, Packet};
use crate::oracle::Oracle;
use crate::plan::{DOMAINS, Incident, Party, USERS};
use crate::radio::Radio;
use crate::system::System;
use crate::trace::{self, Entry};

/// The longest timer that may outlast the calls is the four hours for which a remote session can be re-joined.
const QUIET_BY: Time = Time::from_millis(5 * 3600 * 1000);
/// Far more than any run needs. It stops a loop that takes no virtual time.
const MAX_EVENTS: usize = 2_000_000;
pub const CALLS_A_SEED: u64 = 100;

struct Run {
    net: Network,
    oracle: Oracle,
    systems: Vec<System>,
    radios: Vec<Radio>,
}

/// Returns what happened, or else the report of a broken invariant.
pub fn run(seed: u64) -> Result<Network, String> {
    let net = Network::new(seed, CALLS_A_SEED);
    let radios = (0..USERS).map(|user| Radio::new(&net.plan, user, 0)).collect();
    let systems = (0..DOMAINS.len()).map(System::new).collect();
    let mut run = Run { net, oracle: Oracle::default(), systems, radios };
    let Err(panic) = catch_unwind(AssertUnwindSafe(|| run.play())) else { return Ok(run.net) };
    let cause = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    let cause = cause.unwrap_or_default();
    // An invariant's message begins with the Call-ID or group that it is about.
    let subject = cause.strip_prefix('[').and_then(|rest| rest.split_once(']')).map_or("", |(subject, _)| subject);
    let ladder = trace::ladder(&run.net.trace, subject, crate::setting("MUSTER_LADDER").unwrap_or(60) as usize);
    Err(format!("{ladder}\nseed {seed}: {cause}\n{:?}\nMUSTER_SEED={seed} repeats it", run.net.plan.faults))
}

impl Run {
    fn play(&mut self) {
        (0..DOMAINS.len()).for_each(|system| self.net.schedule(Time::ZERO, Event::Start(Party::System(system))));
        (0..USERS).for_each(|user| self.net.schedule_within(0..500, Event::Start(Party::User(user))));
        self.net.schedule_within(1000..5000, Event::Incident);
        for _ in 0..MAX_EVENTS {
            let Some(event) = self.net.next_event() else { return self.check_what_is_left() };
            assert!(self.net.now < QUIET_BY, "it never grows quiet: {:?}", self.gauges());
            self.handle(event);
        }
        panic!("it never ends: {:?}", self.gauges());
    }

    fn handle(&mut self, event: Event) {
        let Run { net, oracle, systems, radios } = self;
        match event {
            Event::Arrival(packet) => self.deliver(packet),
            Event::Turn { system, shard } => systems[system].turn(net, oracle, shard),
            Event::Written { system, generation, shard, commit } => {
                systems[system].written(net, generation, shard, commit)
            }
            Event::Radio { user, generation, action } if generation == radios[user].generation => {
                radios[user].act(net, action)
            }
            Event::Radio { .. } => {}
            Event::Start(Party::System(system)) => systems[system].start(net, oracle),
            Event::Start(Party::User(user)) => radios[user].switch_on(net),
            Event::Incident if net.calls_left == 0 || net.plan.faults.incidents.is_empty() => {}
            Event::Incident => self.cause_incident(),
        }
    }

    fn deliver(&mut self, packet: Packet) {
        self.net.trace.push(Entry::Arrived(self.net.now, packet.clone()));
        match Party::at(packet.to) {
            Party::System(system) => self.systems[system].receive(&mut self.net, packet),
            Party::User(user) => self.radios[user].receive(&mut self.net, packet),
        }
    }

    fn cause_incident(&mut self) {
        let Run { net, oracle, systems, radios } = self;
        net.schedule_within(0..8000, Event::Incident);
        let (index, user) = (net.rng.below(DOMAINS.len()), net.rng.below(USERS));
        let (system, party) = (&mut systems[index], Party::System(index));
        match net.rng.pick(&net.plan.faults.incidents) {
            Incident::Vanish if radios[user].is_on => {
                net.note(Party::User(user), "radios that vanished");
                radios[user] = Radio::new(&net.plan, user, radios[user].generation + 1);
                // One radio always comes back, so that all the calls are placed.
                if user == 0 || net.rng.percent(85) {
                    net.schedule_within(100..40_000, Event::Start(Party::User(user)));
                }
            }
            _ if !system.is_up() => {}
            Incident::Partition => {
                net.note(party, "partitions");
                let longest = net.rng.pick(&[1000, 5000, 40_000]);
                net.partition_ends = net.now + net.rng.millis(100..longest);
            }
            Incident::Stall => {
                net.note(party, "stalls");
                system.stall(net);
            }
            Incident::DiskFailure => {
                net.note(party, "disk failures");
                system.disk_failure_ends = net.now + net.rng.millis(100..5000);
            }
            Incident::Reload => {
                net.note(party, "reloads");
                net.plan
                    .groups
                    .iter_mut()
                    .filter(|group| group.home == index)
                    .for_each(|group| group.edit(&mut net.rng, net.now));
                system.reload(net);
            }
            Incident::Restart if net.rng.percent(50) => {
                net.note(party, "restarts");
                system.crash(net, oracle);
                net.schedule_within(10..3000, Event::Start(party));
            }
            Incident::Vanish | Incident::Restart => {}
        }
    }

    fn gauges(&self) -> Vec<Gauges> {
        self.systems.iter().map(System::gauges).collect()
    }

    fn check_what_is_left(&mut self) {
        self.oracle.finish();
        assert_eq!(self.gauges(), [Gauges::default(); DOMAINS.len()], "something is left once all is quiet");
        self.systems.iter_mut().for_each(|system| system.add_counters(&mut self.net));
    }
}
