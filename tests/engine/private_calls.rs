//! Private calls (TS 24.379 11.1.1).

use crate::support::*;

const PAIR: [Radio; 2] = [ENGINE, DISPATCH];

fn service() -> Setup {
    Setup::direct(Group::of(&PAIR))
}

#[test]
fn with_floor_control_one_talks_at_a_time() {
    let mut world = service().serving(&PAIR);
    world.dial_as(ENGINE, &ENGINE.private_call(&DISPATCH.id()));
    let invitation = world.ring(DISPATCH);
    assert_eq!(
        ["session-type", "mcptt-calling-user-id", "mcptt-calling-group-id"].map(|name| invitation.xml(name)),
        [Some("private"), Some(&*ENGINE.id()), None]
    );
    world.expect(ENGINE, "180");
    let (mut dispatch, engine) = (world.accept(DISPATCH, &invitation), world.connected(ENGINE));
    world.take_floor(&engine, 0);
    world.speak(&dispatch, 1);
    assert_eq!(([world.speak(&engine, 1)].into(), vec![]), (world.heard_by(DISPATCH), world.heard_by(ENGINE)));
    world.hang_up(&mut dispatch);
    world.reply_ok(ENGINE, "BYE");
    assert_eq!(world.gauges().sessions, 0);
}

#[test]
fn without_floor_control_both_talk_at_once() {
    let mut world = service().set("floor.t4", "'5s'").serving(&PAIR);
    let [engine, dispatch] = world.establish_as(
        PAIR,
        &ENGINE.private_call(&DISPATCH.id()).replace("m=application 6014 udp MCPTT\na=fmtp:MCPTT mc_queueing\n", ""),
    );
    assert_eq!(dispatch.server.media_port("application"), None);
    world.pass(60_000);
    assert_eq!(
        [vec![world.speak(&engine, 1)], vec![world.speak(&dispatch, 2)]],
        [world.heard_by(DISPATCH), world.heard_by(ENGINE)]
    );
}

#[test]
fn both_parties_need_the_right_and_the_callee_must_be_named() {
    let mut world =
        service().profile(profile(LADDER, "", &[])).profile(profile(ENGINE, "", &["private-call"])).serving(&PAIR);
    assert_eq!(
        world.ask_as(LADDER, &LADDER.private_call(&ENGINE.id()), "403").warnings(),
        ["107 user not authorised to make private calls"]
    );
    assert_eq!(world.refused_later(ENGINE, &ENGINE.private_call(&LADDER.id()), "403").warning_codes(), ["127"]);
    for callee in ["not a URI", &ENGINE.id()] {
        assert_eq!(world.refused_later(ENGINE, &ENGINE.private_call(callee), "403").warning_codes(), ["145"]);
    }
    world.refused_later(ENGINE, &ENGINE.private_call(&MEDIC.id()), "480");
    // Nobody else can join it.
    let [engine, _] = world.establish_as(PAIR, &ENGINE.private_call(&DISPATCH.id()));
    world.refused_later(CHIEF, &CHIEF.call().replace(PARTICIPATING, &engine.dialog.target), "403");
}

#[test]
fn the_private_call_timer_ends_it() {
    let own_limit = profile(
        ENGINE,
        "<Common><PrivateCall><MaxDuration>PT10S</MaxDuration></PrivateCall></Common>",
        &["private-call"],
    );
    for (setup, after) in
        [(service().set("mcptt.private_call_timeout", "'20s'"), 20_000), (service().profile(own_limit), 10_000)]
    {
        let mut world = setup.serving(&PAIR);
        world.establish_as(PAIR, &ENGINE.private_call(&DISPATCH.id()));
        world.pass(after);
        assert_eq!(PAIR.map(|who| world.reply_ok(who, "BYE").at), [after; 2]);
    }
}

#[test]
fn the_invitation_goes_to_the_callees_participating_function() {
    let mut world = World::of(Group::of(&PAIR));
    let [_, dispatch] =
        world.establish_with(PAIR, ENGINE.invite().replace("prearranged", "private").replace(GROUP, &DISPATCH.id()));
    let invitation = dispatch.server;
    assert_eq!(
        (invitation.uri(), invitation.header("P-Asserted-Identity")),
        ("sip:terminating@mcptt.example.org", &*format!("<{PSI}>"))
    );
    assert_eq!(
        ["mcptt-request-uri", "mcptt-calling-user-id"].map(|name| invitation.xml(name)),
        [Some(&*DISPATCH.id()), Some(&*ENGINE.id())]
    );
}

#[test]
fn an_emergency_needs_the_profiles_right_and_ends_with_the_call() {
    let rights = ["private-call", "emergency-private-call", "cancel-private-emergency-call", "imminent-peril-call"];
    let setup = service().profile(profile(ENGINE, "", &rights));
    let mut world = setup.serving(&PAIR);
    let refusal = world.refused_later(DISPATCH, &DISPATCH.private_call(&ENGINE.id()).emergency(), "403");
    assert_eq!(refusal.xml("emergency-ind"), Some("false"));
    world.refused_later(ENGINE, &ENGINE.private_call(&DISPATCH.id()).imminent_peril(), "403");
    let [mut engine, mut dispatch] = world.establish_as(PAIR, &ENGINE.private_call(&DISPATCH.id()).emergency());
    assert_eq!(
        (dispatch.server.xml("emergency-ind"), dispatch.server.header("Resource-Priority")),
        (Some("true"), "mcpttp.15")
    );
    let refused = world.dial(DISPATCH, dispatch.reinvite().param("emergency-ind", "false"));
    world.failed(DISPATCH, &refused, "403");
    for is_on in [false, true] {
        world.dial(ENGINE, engine.reinvite().param("emergency-ind", &is_on.to_string()));
        world.connected(ENGINE);
        assert_eq!(world.told_of_emergency(DISPATCH, is_on).xml("mcptt-calling-group-id"), None);
    }
    world.hang_up(&mut engine);
    world.reply_ok(DISPATCH, "BYE");
    world.pass(40_000);
    world.expect_silence();
    // Nothing of the emergency is left, in memory or in the store.
    let timers = setup.serving(&PAIR).gauges().timers;
    assert_eq!(world.gauges().timers, timers);
    world.restart(&setup);
    assert_eq!(world.gauges().timers, timers);
}

#[test]
fn a_callee_who_asks_for_privacy_talks_under_an_alias() {
    let mut world = service().serving(&PAIR);
    world.dial_as(ENGINE, &ENGINE.private_call(&DISPATCH.id()));
    let invitation = world.expect(DISPATCH, "INVITE");
    world.send(DISPATCH, &DISPATCH.response(&invitation, 200).with("Privacy: id"));
    world.connected(ENGINE);
    world.packets.clear();
    world.press(&Call::received(DISPATCH, &invitation), 0);
    assert!(world.expect_floor(ENGINE, TAKEN).talker().starts_with("sip:anonymous-"));
}
