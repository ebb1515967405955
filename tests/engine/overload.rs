//! Shedding by queueing delay, draining, and rate limits.

use std::collections::BTreeSet;

use muster::internal::base::Counter;
use muster::internal::sip::{Flow, Transport};

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];

/// Makes every message wait 100 ms, for long enough that overload control starts to shed.
pub fn congest(world: &mut World) {
    world.delay = 100;
    for _ in 0..10 {
        world.pass(100);
        world.send(ROUTER, &ROUTER.request("OPTIONS", PSI));
    }
    world.take(ROUTER);
}

#[test]
fn a_short_stall_refuses_nothing() {
    let mut world = World::of(Group::of(&TRIO));
    world.pass(1000);
    world.delay = 150;
    world.establish(TRIO);
}

#[test]
fn new_work_is_refused_without_state_while_calls_go_on() {
    let (mut world, [mut engine, ..]) = call_of(TRIO);
    congest(&mut world);
    let before = world.gauges();
    assert!(world.ask(LADDER, &LADDER.invite(), "500").has("Retry-After"));
    assert!(world.ask(LADDER, &LADDER.request("INVITE", &MEDIC.id()), "503").has("Retry-After"));
    assert_eq!(world.gauges(), before);
    world.ask(ENGINE, &engine.reinvite(), "200");
    world.hang_up(&mut engine);
    world.delay = 0;
    world.join(ENGINE, &ENGINE.invite());
}

#[test]
fn only_an_authorised_emergency_is_still_admitted() {
    for raise in [Sip::emergency, Sip::imminent_peril] {
        let mut world = Setup::new(Group::of(&TRIO)).profile(profile(LADDER, "", &[])).start();
        congest(&mut world);
        for claim in [
            raise(&LADDER.invite()),
            raise(&MEDIC.invite()),
            ENGINE.invite().with("Resource-Priority: mcpttp.15"),
            ENGINE.invite().param("emergency-ind", "false"),
        ] {
            world.send(ROUTER, &claim.replace("branch=", "rport;branch="));
            world.expect(ROUTER, "500");
        }
        world.establish_with(TRIO, raise(&ENGINE.invite()));
    }
}

#[test]
fn the_limit_on_sessions_yields_to_an_emergency() {
    let mut world = Setup::new(Group::of(&TRIO))
        .group(Group::of(&TRIO).named("second"))
        .set("sip.shards", "1")
        .set("mcptt.max_sessions", "1")
        .start();
    world.establish(TRIO);
    let second = || ENGINE.invite().replace("sip:fire", "sip:second");
    world.ask(ENGINE, &second(), "500");
    world.establish_with(TRIO, second().emergency());
}

#[test]
fn a_draining_server_takes_no_new_call_and_at_last_ends_the_rest() {
    let (mut world, _) = call_of(TRIO);
    world.engines.iter_mut().for_each(|engine| engine.drain());
    world.ask(LADDER, &LADDER.invite(), "500");
    world.ask(LADDER, &LADDER.request("OPTIONS", PSI), "503");
    world.engines.iter_mut().for_each(|engine| engine.release_all(world.now));
    world.collect();
    for who in TRIO {
        world.reply_ok(who, "BYE");
    }
    world.expect_all_clear();
}

#[test]
fn each_untrusted_source_has_a_rate_limit() {
    let mut world = Setup::new(Group::of(&TRIO))
        .set("sip.shards", "1")
        .set("overload.untrusted_rate", "10")
        .set("overload.untrusted_burst", "5")
        .start();
    let flood = |world: &mut World, who: Radio| {
        (0..20).for_each(|_| world.send(who, &who.request("OPTIONS", PSI)));
        let responses = world.take(who);
        ["200", "503"].map(|status| responses.iter().filter(|response| response.kind() == status).count())
    };
    assert_eq!(
        [flood(&mut world, UNTRUSTED), flood(&mut world, UNTRUSTED.at("203.0.113.10")), flood(&mut world, ENGINE)],
        [[5, 5], [5, 5], [20, 0]]
    );
    world.pass(200);
    assert_eq!(flood(&mut world, UNTRUSTED), [2, 2]);
    assert_eq!(world.count(Counter::RateLimited), 15 + 15 + 18);
}

#[test]
fn a_retransmission_of_a_refused_request_is_refused_too() {
    let mut world = World::of(Group::of(&TRIO));
    congest(&mut world);
    let invite = ENGINE.invite();
    world.ask(ENGINE, &invite, "500");
    world.delay = 0;
    world.ask(ENGINE, &invite, "500");
    world.establish(TRIO);
}

#[test]
fn a_re_join_is_refused_like_a_call() {
    let (mut world, [engine, ..]) = call_of(TRIO);
    let rejoin = || LADDER.invite().replace(PSI, &engine.dialog.target);
    world.ask(LADDER, &rejoin().with("Resource-Priority: mcpttp.15"), "403");
    congest(&mut world);
    world.ask(LADDER, &rejoin(), "500");
}

#[test]
fn the_participating_function_refuses_all_but_emergencies() {
    let mut world = Setup::direct(Group::of(&TRIO)).serving(&TRIO);
    congest(&mut world);
    let before = world.gauges();
    assert!(world.ask(ENGINE, &ENGINE.call(), "500").has("Retry-After"));
    assert_eq!(world.gauges(), before);
    world.establish_as(TRIO, &ENGINE.call().emergency());
}

#[test]
fn an_authorised_emergency_re_joins_or_calls_one_user_all_the_same() {
    let mut world =
        Setup::new(Group::of(&TRIO)).profile(profile(MEDIC, "", &["private-call", "emergency-private-call"])).start();
    let [engine, ..] = world.establish(TRIO);
    congest(&mut world);
    let private = |who: Radio| who.invite().replace("prearranged", "private").replace(GROUP, &CHIEF.id()).emergency();
    world.ask(LADDER, &private(LADDER), "500");
    world.establish_with([MEDIC, CHIEF], private(MEDIC));
    world.send(LADDER, &LADDER.invite().replace(PSI, &engine.dialog.target).emergency());
    world.reply_ok(LADDER, "BYE");
    world.connected(LADDER);
}

fn one_shard() -> World {
    Setup::new(Group::of(&TRIO)).set("sip.shards", "1").start()
}

/// For half a second, messages on the `late` flows wait 100 ms, and those on the `prompt` ones not at all.
fn mix_waits(world: &mut World, late: &[Flow], prompt: &[Flow]) {
    for _ in 0..25 {
        world.pass(20);
        for (flows, delay) in [(late, 100), (prompt, 0)] {
            world.delay = delay;
            flows.iter().for_each(|&flow| world.send_bytes(flow, ROUTER.request("OPTIONS", PSI).text.as_bytes()));
        }
    }
    world.take_all();
    world.delay = 100;
}

fn flow(from: Radio, transport: Transport) -> Flow {
    Flow::new(from.addr(), transport, (transport == Transport::Tcp).into())
}

#[test]
fn one_standing_queue_starts_shedding_whatever_the_others_show() {
    let (socket, connection) = (flow(ROUTER, Transport::Udp), flow(CORE, Transport::Tcp));
    let others = [Flow::internal(), flow(MEDIC, Transport::Tcp), flow(UNTRUSTED, Transport::Tcp)];
    for (late, prompt) in [(socket, connection), (connection, socket)] {
        let mut world = one_shard();
        mix_waits(&mut world, &[late], &[&others[..], &[prompt]].concat());
        world.ask(ENGINE, &ENGINE.invite(), "500");
    }
}

#[test]
fn a_queue_that_keeps_emptying_does_not_stand() {
    let (mut world, socket) = (one_shard(), flow(ROUTER, Transport::Udp));
    mix_waits(&mut world, &[socket], &[socket]);
    world.establish(TRIO);
}

#[test]
fn two_stalls_far_apart_are_not_a_standing_queue() {
    let mut world = one_shard();
    world.delay = 100;
    world.pass(1000);
    world.ask(ROUTER, &ROUTER.request("OPTIONS", PSI), "200");
    world.pass(1000);
    world.establish(TRIO);
}

#[test]
fn slow_untrusted_connections_start_shedding_only_when_many_hosts_have_them() {
    let mut world = one_shard();
    let one_host = [1, 2, 3, 4].map(|port| flow(Radio { port, ..UNTRUSTED }, Transport::Tcp));
    mix_waits(&mut world, &one_host, &[]);
    world.establish(TRIO);

    let mut world = one_shard();
    let hosts = ["203.0.113.1", "203.0.113.2", "203.0.113.3", "203.0.113.4"];
    mix_waits(&mut world, &hosts.map(|host| flow(UNTRUSTED.at(host), Transport::Tcp)), &[]);
    world.ask(ENGINE, &ENGINE.invite(), "500");
}

#[test]
fn refused_senders_are_told_to_return_at_different_times() {
    let mut world = Setup::new(Group::of(&TRIO)).start();
    congest(&mut world);
    let requests: [fn() -> Sip; 3] = [|| ENGINE.invite(), || ENGINE.call(), || ENGINE.request("INVITE", &MEDIC.id())];
    for (request, status) in requests.into_iter().zip(["500", "500", "503"]) {
        let seconds: BTreeSet<String> =
            (0..150).map(|_| world.ask(ENGINE, &request(), status).header("Retry-After").into()).collect();
        assert_eq!(Vec::from_iter(seconds), ["1", "2", "3", "4", "5"]);
    }
}
