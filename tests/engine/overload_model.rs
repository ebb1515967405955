//! Overload control in a closed loop: shards that take a fixed time for each message, and senders that react.

use std::collections::VecDeque;

use muster::internal::base::Slot;
use muster::internal::engine::Arrival;
use muster::internal::sip::{Flow, Transport};

use crate::overload_control::{BOB, Told};
use crate::support::*;

/// A shard handles this many messages in a millisecond.
const SPEED: usize = 5;
/// The proxied calls that a shard can complete in a second. Each is five messages: INVITE, 200, ACK, BYE and 200.
const CAPACITY: u64 = SPEED as u64 * 1000 / 5;
/// Sends calls through the proxy, and obeys.
const TRUNK: Radio = ROUTER;
/// Sends calls through the proxy, and does not take part.
const LEGACY: Radio = CHIEF;

/// What a period of the run came to.
#[derive(Debug, Default)]
struct Outcome {
    trunk_completed: u64,
    legacy_completed: u64,
    emergencies_placed: u64,
    emergencies_answered: u64,
    client_calls_refused: u64,
    longest_wait: u64,
    /// The value that the trunk obeyed in each millisecond.
    percents: Vec<u64>,
}

struct Model {
    world: World,
    /// Each shard's socket, inbox and connection, which it serves in turn.
    queues: Vec<[VecDeque<(Sip, Arrival)>; 3]>,
    turn: usize,
    /// The feedback that the trunk keeps, and when it lapses.
    kept: (Told, u64),
    /// Percent of a reduction that the trunk applies to new calls. It is above 100 for a sender that counts requests
    /// within dialogs too, but takes the whole reduction from new ones (RFC 7339 7.2).
    severity: u64,
    /// The share of the trunk's calls, in percent, that are given Call-IDs of shard 0. The rest fall where they may.
    skew: u64,
    has_clients: bool,
    random: u64,
    outcome: Outcome,
}

impl Model {
    fn new(shards: usize) -> Model {
        let world = Setup::direct(Group::of(&[ENGINE, DISPATCH]))
            .group(Group::of(&[LADDER, MEDIC]).named("second"))
            .set("sip.shards", &shards.to_string())
            .set("mcptt.affiliation", "'all-members'")
            .table(&format!("[[route]]\ndomain = 'far.example'\nnext_hop = 'udp:{}'", CORE.addr()))
            .serving(&[ENGINE, DISPATCH]);
        let mut model = Model {
            world,
            queues: (0..shards).map(|_| Default::default()).collect(),
            turn: 0,
            kept: Default::default(),
            severity: 100,
            skew: 0,
            has_clients: false,
            random: 1,
            outcome: Outcome::default(),
        };
        [LADDER, MEDIC].into_iter().for_each(|who| _ = model.world.register(who));
        model
    }

    fn chance(&mut self, in_thousand: u64) -> bool {
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.random >> 33) % 1000 < in_thousand
    }

    /// Datagrams all come to shard 0's socket. `LADDER` has a connection, whose queue is always short.
    fn send(&mut self, from: Radio, message: Sip) {
        let (queue, transport, listener) = if from == LADDER { (2, Transport::Tcp, 1) } else { (0, Transport::Udp, 0) };
        let arrival = Arrival::new(Flow::new(from.addr(), transport, listener), self.world.now);
        self.queues[0][queue].push_back((message, arrival));
    }

    fn percent(&self) -> u64 {
        if self.world.millis() < self.kept.1 { self.kept.0.percent } else { 0 }
    }

    /// Its Call-ID, and so its shard, is the same in every run.
    fn invite(&mut self, from: Radio) -> Sip {
        let is_aimed = self.chance(self.skew * 10);
        while is_aimed && Slot::of(self.random.to_string().as_bytes()).shard(self.queues.len()) != 0 {
            self.chance(0);
        }
        let invite = from.request("INVITE", BOB);
        Sip { text: invite.text.replace(invite.header("Call-ID"), &self.random.to_string()), ..invite }
    }

    /// Runs for `millis`, with the trunk and the legacy peer each wanting so many calls a second.
    fn run(&mut self, millis: u64, trunk_rate: u64, legacy_rate: u64) -> Outcome {
        for left in (0..millis).rev() {
            for _ in 0..10 {
                if self.chance(trunk_rate / 10) && !self.chance(self.percent() * self.severity / 10) {
                    let invite = self.invite(TRUNK).offering();
                    self.send(TRUNK, invite);
                }
                if self.chance(legacy_rate / 10) {
                    let invite = self.invite(LEGACY);
                    self.send(LEGACY, invite);
                }
            }
            if self.has_clients && left % 500 == 499 {
                self.outcome.emergencies_placed += 1;
                self.send(ENGINE, ENGINE.call().emergency().asserted(&ENGINE.id()));
            }
            if self.has_clients && left % 100 == 50 {
                self.send(LADDER, LADDER.call().replace("sip:fire", "sip:second").asserted(&LADDER.id()));
            }
            for _ in 0..SPEED {
                self.turn += 1;
                (0..self.queues.len()).for_each(|shard| self.serve(shard));
            }
            self.world.collect();
            self.world.pass(1);
            let mut sent = self.world.take_all();
            sent.sort_by_key(|message| message.flow.unwrap().remote.port());
            sent.iter().for_each(|message| self.react(message));
            self.outcome.percents.push(self.percent());
        }
        std::mem::take(&mut self.outcome)
    }

    /// Has a shard handle one message. Handing one over takes no time.
    fn serve(&mut self, shard: usize) {
        while let Some((message, arrival)) = (0..3).find_map(|n| self.queues[shard][(self.turn + n) % 3].pop_front()) {
            let now = self.world.now;
            self.outcome.longest_wait = self.outcome.longest_wait.max((now - arrival.at).as_millis() as u64);
            let Some(hand_over) = self.world.engines[shard].receive(now, message.text.as_bytes(), arrival) else {
                return;
            };
            self.queues[hand_over.shard][1].push_back((message, hand_over.arrival));
        }
    }

    /// Every party accepts every request, and hangs up as soon as its call is answered.
    fn react(&mut self, message: &Sip) {
        let to = message.flow.unwrap().remote;
        let who = RADIOS.into_iter().chain([TRUNK, CORE]).find(|who| who.addr() == to).unwrap();
        let Ok(status) = message.kind().parse::<u16>() else {
            if message.kind() != "ACK" {
                self.send(who, who.response(message, 200));
            }
            return;
        };
        if who == TRUNK && message.told().sequence > self.kept.0.sequence {
            self.kept = (message.told(), self.world.millis() + message.told().validity);
        }
        match (status, message.header("CSeq").ends_with("INVITE")) {
            (200, true) => {
                self.outcome.emergencies_answered += u64::from(who == ENGINE);
                let mut call = Call::placed(who, message);
                for request in [call.request("ACK"), call.request("BYE")] {
                    self.send(who, if who == TRUNK { request.offering() } else { request });
                }
            }
            (200, false) => {
                self.outcome.trunk_completed += u64::from(who == TRUNK);
                self.outcome.legacy_completed += u64::from(who == LEGACY);
            }
            (300.., true) => {
                self.outcome.client_calls_refused += u64::from(who == LADDER && status == 500);
                let uri = if who == LADDER { PARTICIPATING } else { BOB };
                let ack = message.replace(message.start_line(), &format!("ACK {uri} SIP/2.0"));
                self.send(who, ack.replace(" INVITE", " ACK"));
            }
            _ => {}
        }
    }

    /// Lets the control settle, and asserts that each half second after that completes 90% of `peak` calls a second,
    /// with a short queue and a steady percentage.
    #[track_caller]
    fn expect_steady(&mut self, rate: u64, peak: u64) -> Vec<Outcome> {
        let onset = self.run(2000, rate, 0);
        assert_eq!(onset.emergencies_answered, onset.emergencies_placed);
        let periods: Vec<_> = (0..6).map(|_| self.run(500, rate, 0)).collect();
        let percents = || periods.iter().flat_map(|period| &period.percents);
        let range = (percents().min().unwrap(), percents().max().unwrap());
        let figures: Vec<_> = periods.iter().map(|period| (period.trunk_completed * 2, period.longest_wait)).collect();
        println!("calls a second and longest wait: {figures:?}; percent: {range:?}");
        assert!(figures.iter().all(|&(calls, wait)| calls * 10 >= peak * 9 && wait <= 60));
        assert!(range.1 - range.0 <= 30);
        periods
    }
}

#[test]
fn a_sender_below_capacity_is_asked_for_nothing() {
    let outcome = Model::new(1).run(2000, CAPACITY * 8 / 10, 0);
    assert!(outcome.trunk_completed > CAPACITY * 3 / 2 && outcome.percents.iter().all(|&percent| percent == 0));
}

#[test]
fn an_obeying_sender_at_three_times_capacity_keeps_nine_tenths_and_is_soon_released() {
    for severity in [100, 167] {
        let mut model = Model { severity, ..Model::new(1) };
        model.expect_steady(3 * CAPACITY, CAPACITY);
        let after = model.run(1000, CAPACITY / 2, 0);
        assert!(after.percents[800..].iter().all(|&percent| percent == 0), "{:?}", after.percents);
    }
}

#[test]
fn every_emergency_is_admitted_among_signed_on_clients() {
    let periods = Model { has_clients: true, ..Model::new(1) }.expect_steady(3 * CAPACITY, CAPACITY);
    assert!(periods.iter().all(|period| (period.emergencies_placed, period.emergencies_answered) == (1, 1)));
    assert!(periods.iter().any(|period| period.client_calls_refused > 0));
}

#[test]
fn one_value_serves_shards_with_equal_loads() {
    Model::new(2).expect_steady(6 * CAPACITY, 2 * CAPACITY);
}

#[test]
fn the_most_loaded_shard_sets_the_value() {
    // Shard 0 gets three quarters of the calls, so it is full at four thirds of its own capacity.
    Model { skew: 50, ..Model::new(2) }.expect_steady(4 * CAPACITY, CAPACITY * 4 / 3);
}

#[test]
fn a_sender_that_does_not_take_part_gains_nothing() {
    let mut model = Model::new(1);
    model.run(2000, CAPACITY, CAPACITY);
    let Outcome { trunk_completed: trunk, legacy_completed: legacy, .. } = model.run(4000, CAPACITY, CAPACITY);
    println!("trunk {trunk}, legacy {legacy}");
    assert!(legacy * 100 <= trunk * 115 && trunk * 100 <= legacy * 115 && trunk > CAPACITY);
}
