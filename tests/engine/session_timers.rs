//! RFC 4028 in both refresher roles, and TNG3.

use crate::support::*;

fn world() -> World {
    Setup::new(Group::of(&[ENGINE, DISPATCH, LADDER])).set("mcptt.session_expires", "'1h'").start()
}

fn call_with(world: &mut World, headers: &str) -> Call {
    let [engine, ..] = world.establish_with([ENGINE, DISPATCH, LADDER], ENGINE.invite().with(headers));
    engine
}

#[test]
fn a_peer_that_refreshes_stays_and_one_that_stops_is_dropped() {
    let mut world = world();
    let mut engine = call_with(&mut world, "Supported: timer\nSession-Expires: 120");
    assert_eq!(
        (engine.server.header("Session-Expires"), engine.server.header("Require")),
        ("120;refresher=uac", "timer")
    );
    world.pass(60_000);
    world.ask(ENGINE, &engine.request("UPDATE").with("Supported: timer\nx: 120;refresher=uac"), "200");
    world.pass(88_000);
    assert_eq!(world.reply_ok(ENGINE, "BYE").at, 60_000 + 120_000 - 32_000);
    assert_eq!(world.gauges().legs, 2);
}

#[test]
fn we_refresh_by_update_where_it_is_allowed_and_else_by_re_invite() {
    for (allow, method) in [("INVITE, UPDATE", "UPDATE"), ("INVITE", "INVITE")] {
        let mut world = world();
        let engine =
            call_with(&mut world, &format!("Supported: timer\nSession-Expires: 100;refresher=uas\nAllow: {allow}"));
        assert_eq!(engine.server.header("Session-Expires"), "100;refresher=uas");
        for _ in 0..3 {
            world.pass(50_000);
            let refresh = world.reply_ok(ENGINE, method);
            assert_eq!((refresh.at, refresh.header("Session-Expires")), (world.millis(), "100;refresher=uac"));
            assert_eq!(refresh.body(), if method == "INVITE" { engine.server.body() } else { "" });
        }
    }
}

#[test]
fn a_peer_with_no_timer_is_still_checked_and_dropped_when_dead() {
    let mut world = world();
    let engine = call_with(&mut world, "Session-Expires: 100");
    assert!(!engine.server.has("Require"));
    world.pass(50_000 + 32_000);
    assert_eq!(world.take(ENGINE).last().unwrap().kind(), "BYE");
    assert_eq!(world.gauges().legs, 2);
}

#[test]
fn a_member_chooses_the_refresher_in_its_200() {
    for (refresher, after, method) in [("uas", 60_000, "BYE"), ("uac", 45_000, "INVITE")] {
        let mut world = world();
        world.establish([ENGINE, DISPATCH]);
        let invitation = world.expect(LADDER, "INVITE");
        world.send(
            LADDER,
            &LADDER
                .response(&invitation, 200)
                .with(&format!("Require: timer\nSession-Expires: 90;refresher={refresher}")),
        );
        world.expect(LADDER, "ACK");
        world.pass(after);
        assert_eq!(world.expect(LADDER, method).at, after);
    }
}

#[test]
fn too_short_an_interval_gets_422_and_ours_is_raised_on_one() {
    let mut world = world();
    assert_eq!(
        world.ask(ENGINE, &ENGINE.invite().with("Supported: timer\nSession-Expires: 30"), "422").header("Min-SE"),
        "90"
    );
    world.establish([ENGINE, DISPATCH]);
    let first = world.expect(LADDER, "INVITE");
    world.send(LADDER, &first.response(422, "x").with("Min-SE: 7200"));
    world.expect(LADDER, "ACK");
    let second = world.expect(LADDER, "INVITE");
    assert_eq!((second.header("Session-Expires"), second.header("Min-SE")), ("7200", "7200"));
}

#[test]
fn tng3_ends_the_call() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]).set("maximum-duration", "PT1M"));
    world.establish([ENGINE, DISPATCH]);
    world.pass(60_000);
    assert_eq!([world.reply_ok(ENGINE, "BYE").at, world.reply_ok(DISPATCH, "BYE").at], [60_000; 2]);
    world.expect_all_clear();
}

#[test]
fn tng3_does_not_cut_an_emergency_short() {
    let mut world =
        Setup::new(Group::of(&[ENGINE, DISPATCH]).set("maximum-duration", "PT1M")).set("mcptt.tng2", "'5m'").start();
    world.establish_with([ENGINE, DISPATCH], ENGINE.invite().emergency());
    world.pass(300_000);
    for who in [ENGINE, DISPATCH] {
        world.reply_ok(who, "INVITE");
    }
    world.pass(60_000);
    assert_eq!(world.reply_ok(ENGINE, "BYE").at, 360_000);
}
