//! Chat groups and broadcast calls.

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];

fn chat(who: Radio) -> Sip {
    who.invite().replace("prearranged", "chat")
}

#[test]
fn a_chat_invites_nobody_and_lasts_while_anyone_is_in_it() {
    let mut world = Setup::new(Group::of(&TRIO).set("invite-members", false))
        .set("mcptt.affiliation", "'explicit'")
        .set("floor.t4", "'30s'")
        .start();
    let (mut engine, mut dispatch) = (world.join(ENGINE, &chat(ENGINE)), world.join(DISPATCH, &chat(DISPATCH)));
    assert_eq!((&engine.dialog.target, dispatch.server.has("Warning")), (&dispatch.dialog.target, false));
    world.take_floor(&dispatch, 0);
    assert_eq!([world.speak(&dispatch, 1)], *world.heard_by(ENGINE));
    world.hang_up(&mut dispatch);
    world.pass(120_000);
    world.expect_silence();
    world.hang_up(&mut engine);
    world.expect_all_clear();
}

#[test]
fn the_wrong_kind_of_call_gets_117_or_118() {
    assert_eq!(World::of(Group::of(&TRIO)).ask(ENGINE, &chat(ENGINE), "404").warning_codes(), ["117"]);
    assert_eq!(
        World::of(Group::of(&TRIO).set("invite-members", false)).ask(ENGINE, &ENGINE.invite(), "404").warning_codes(),
        ["118"]
    );
}

#[test]
fn in_a_broadcast_only_the_caller_talks() {
    let mut world = World::of(Group::of(&TRIO).priority(DISPATCH, 255));
    let [mut engine, dispatch, _] = world.establish_with(TRIO, ENGINE.invite().param("broadcast-ind", "true"));
    assert_eq!(dispatch.server.xml("broadcast-ind"), Some("true"));
    world.press(&dispatch, 255);
    assert_eq!(world.expect_floor(DISPATCH, DENY).cause(), 5);
    world.press(&engine, 0);
    let taken = world.expect_floor(DISPATCH, TAKEN);
    assert_eq!((taken.number(5), taken.indicator()), (0, 0x4400));
    world.hang_up(&mut engine);
    for who in [DISPATCH, LADDER] {
        world.reply_ok(who, "BYE");
    }
    world.expect_all_clear();
}
