//! The unconfirmed answer (RFC 4964), and speech held until members are there.

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];

fn unconfirmed(world: &mut World, who: Radio) -> Sip {
    let invitation = world.expect(who, "INVITE");
    world.send(who, &who.response(&invitation, 183).with("P-Answer-State: Unconfirmed\nRequire: 100rel\nRSeq: 1"));
    world.reply_ok(who, "PRACK");
    invitation
}

/// The caller has the floor, and no member has answered.
fn early_call(setup: Setup) -> (World, Call, [Sip; 2]) {
    let mut world = setup.start();
    world.dial(ENGINE, ENGINE.invite().floor_params("mc_granted;mc_implicit_request"));
    let invitations = [unconfirmed(&mut world, DISPATCH), unconfirmed(&mut world, LADDER)];
    let engine = world.connected(ENGINE);
    assert_eq!(engine.server.header("P-Answer-State"), "Unconfirmed");
    (world, engine, invitations)
}

fn talk(world: &mut World, call: &Call, frames: std::ops::Range<u16>) -> Vec<Vec<u8>> {
    let frame = |sequence| {
        world.pass(20);
        world.speak(call, sequence)
    };
    frames.map(frame).collect()
}

#[test]
fn each_member_hears_every_packet_in_order_at_the_pace_it_was_spoken() {
    let (mut world, engine, [dispatch, ladder]) = early_call(Setup::new(Group::of(&TRIO)));
    let mut spoken = talk(&mut world, &engine, 0..50);
    world.accept(DISPATCH, &dispatch);
    spoken.extend(talk(&mut world, &engine, 50..75));
    world.accept(LADDER, &ladder);
    spoken.extend(talk(&mut world, &engine, 75..100));
    world.let_go(&engine);
    world.expect_floor(ENGINE, IDLE);
    world.pass(2000);
    for (who, start) in [(DISPATCH, 1020), (LADDER, 1520)] {
        assert_eq!(
            world.packets[&who.speech()].iter().map(|(at, _)| *at).collect::<Vec<_>>(),
            (0..100).map(|frame| start + frame * 20).collect::<Vec<_>>()
        );
        assert_eq!(world.heard_by(who), spoken);
        // The floor stays taken until the last of them has heard it all.
        assert_eq!((world.expect_floor(who, TAKEN).talker(), world.expect_floor(who, IDLE).at), (ENGINE.id(), 3500));
    }
    world.take_floor(&engine, 0);
    assert_eq!([world.speak(&engine, 100)], *world.heard_by(LADDER));
}

#[test]
fn speech_outlasts_a_caller_who_has_left() {
    let (mut world, mut engine, [dispatch, ladder]) = early_call(Setup::new(Group::of(&TRIO)));
    let spoken = talk(&mut world, &engine, 0..10);
    world.hang_up(&mut engine);
    world.decline(LADDER, &ladder, 486);
    world.accept(DISPATCH, &dispatch);
    world.expect_silence();
    world.pass(200);
    assert_eq!(world.heard_by(DISPATCH), spoken);
    world.reply_ok(DISPATCH, "BYE");
    world.expect_all_clear();
}

#[test]
fn the_talker_is_stopped_before_the_buffer_is_full() {
    let (mut world, engine, [dispatch, _]) = early_call(Setup::new(Group::of(&TRIO)).set("media.buffer", "5200"));
    let spoken = talk(&mut world, &engine, 0..120);
    let revoke = world.expect_floor(ENGINE, REVOKE);
    assert_eq!((revoke.cause(), revoke.at), (6, 88 * 20));
    world.accept(DISPATCH, &dispatch);
    world.pass(2000);
    assert_eq!(world.heard_by(DISPATCH), spoken[..100]);
}

#[test]
fn a_long_burst_needs_no_more_room_than_its_delay() {
    let (mut world, engine, [dispatch, ladder]) = early_call(Setup::new(Group::of(&TRIO)).set("media.buffer", "5200"));
    let mut spoken = talk(&mut world, &engine, 0..10);
    world.decline(LADDER, &ladder, 486);
    world.accept(DISPATCH, &dispatch);
    spoken.extend(talk(&mut world, &engine, 10..1000));
    world.pass(1000);
    assert_eq!(world.heard_by(DISPATCH), spoken);
}

#[test]
fn there_is_no_unconfirmed_answer_while_tng1_runs_or_without_a_buffer() {
    for setup in
        [Setup::new(Group::of(&TRIO).requiring(DISPATCH)), Setup::new(Group::of(&TRIO)).set("media.buffer", "0")]
    {
        let mut world = setup.start();
        world.dial(ENGINE, ENGINE.invite());
        for who in [DISPATCH, LADDER] {
            unconfirmed(&mut world, who);
        }
        world.pass(5000);
        world.expect_silence();
    }
}

#[test]
fn the_caller_is_released_if_nobody_comes() {
    let (mut world, engine, [dispatch, ladder]) = early_call(Setup::new(Group::of(&TRIO)));
    talk(&mut world, &engine, 0..10);
    world.decline(DISPATCH, &dispatch, 480);
    world.decline(LADDER, &ladder, 480);
    world.reply_ok(ENGINE, "BYE");
    world.expect_all_clear();
}

#[test]
fn an_unconfirmed_answer_has_its_warnings_and_a_183_can_ask_for_privacy() {
    let mut world = World::of(Group::of(&TRIO).set("max-participant-count", 2).denying("allow-MCPTT-emergency-alert"));
    world.dial(ENGINE, ENGINE.invite().emergency().param("alert-ind", "true"));
    let invitation = world.expect(DISPATCH, "INVITE");
    world.send(DISPATCH, &DISPATCH.response(&invitation, 183).with("P-Answer-State: Unconfirmed\nPrivacy: id"));
    assert_eq!(world.connected(ENGINE).server.warning_codes(), ["122", "149"]);
    let dispatch = world.accept(DISPATCH, &invitation);
    world.packets.clear();
    world.press(&dispatch, 0);
    assert!(world.expect_floor(ENGINE, TAKEN).talker().starts_with("sip:anonymous-"));
}

#[test]
fn an_unconfirmed_answer_to_imminent_peril_in_an_emergency_has_149() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
    let [mut engine, _] = world.establish_with([ENGINE, DISPATCH], ENGINE.invite().emergency());
    world.hang_up(&mut engine);
    world.reply_ok(DISPATCH, "BYE");
    world.dial(ENGINE, ENGINE.invite().imminent_peril());
    let invitation = world.expect(DISPATCH, "INVITE");
    world.send(DISPATCH, &DISPATCH.response(&invitation, 183).with("P-Answer-State: Unconfirmed"));
    assert_eq!(world.connected(ENGINE).server.warning_codes(), ["149"]);
    assert_eq!(world.reply_ok(ENGINE, "INFO").xml("imminentperil-ind"), Some("false"));
}
