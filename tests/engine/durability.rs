//! What waits for the store, what does not, and what a restart keeps.

use crate::affiliation::groups_of;
use crate::support::*;

const PAIR: [Radio; 2] = [ENGINE, DISPATCH];

fn service() -> Setup {
    Setup::direct(Group::of(&PAIR)).set("mcptt.tng2", "'1m'")
}

#[test]
fn a_change_is_acknowledged_only_once_it_is_stored() {
    for request in [ENGINE.register(), ENGINE.publish(&[GROUP])] {
        let mut world = service().start();
        let signed = world.authorised(ENGINE, &request);
        world.disk = Disk::Stalled;
        world.send(ENGINE, &signed);
        world.pass(1000);
        world.send(ENGINE, &signed);
        world.expect_silence();
        world.disk = Disk::Healthy;
        world.collect();
        world.expect(ENGINE, "200");
    }
}

#[test]
fn with_a_full_disk_changes_are_refused_and_calls_go_on() {
    let mut world = service().serving(&PAIR);
    world.disk = Disk::Full;
    assert!(world.ask_as(DISPATCH, &DISPATCH.publish(&[]), "500").has("Retry-After"));
    world.ask_as(DISPATCH, &DISPATCH.register().with("Expires: 0"), "500");
    world.establish_as(PAIR, &ENGINE.call());
}

#[test]
fn an_emergency_call_never_waits_for_the_disk() {
    let mut world = service().serving(&[DISPATCH]);
    world.disk = Disk::Stalled;
    world.establish_as(PAIR, &ENGINE.call().emergency());
}

#[test]
fn a_restart_keeps_registrations_affiliations_and_the_emergency_with_its_deadline() {
    let mut world = service().serving(&PAIR);
    world.establish_as(PAIR, &ENGINE.call().emergency());
    world.pass(20_000);
    world.restart(&service().set("sip.shards", "3"));
    assert_eq!(groups_of(&mut world, DISPATCH), ["fire"]);
    let [_, engine] = world.establish_as([DISPATCH, ENGINE], &DISPATCH.call().with("Resource-Priority: mcpttp.15"));
    assert_eq!(engine.server.xml("emergency-ind"), Some("true"));
    world.pass(40_000);
    let lowering = world.reply_ok(ENGINE, "INVITE");
    assert_eq!((lowering.at, lowering.xml("emergency-ind")), (60_000, Some("false")));
}

#[test]
fn a_second_change_is_refused_while_the_first_is_being_stored() {
    for requests in [[ENGINE.register(), ENGINE.register()], [ENGINE.publish(&[GROUP]), ENGINE.publish(&[])]] {
        let mut world = service().start();
        let [first, second] = requests.map(|request| world.authorised(ENGINE, &request));
        world.disk = Disk::Stalled;
        world.send(ENGINE, &first);
        assert!(world.ask(ENGINE, &second, "500").has("Retry-After"));
    }
}
