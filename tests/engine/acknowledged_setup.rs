//! TS 24.379 6.3.3.3: timer TNG1 and the minimum number to start.

use crate::support::*;

const PROCEEDED: &str = "111 group call proceeded without all required group members";
const ABANDONED: &str = "112 group call abandoned due to required group members not part of the group session";
const REFUSED: &str = "112 group call abandoned due to required group member not part of the group session";

fn group() -> Group {
    Group::of(&[ENGINE, DISPATCH, LADDER]).requiring(DISPATCH)
}

#[test]
fn the_caller_waits_until_all_required_members_answer() {
    let mut world = World::of(group());
    world.dial(ENGINE, ENGINE.invite());
    let mut ladder = world.answer(LADDER);
    let invitation = world.ring(DISPATCH);
    world.pass(1999);
    world.expect_silence();
    world.accept(DISPATCH, &invitation);
    let mut engine = world.connected(ENGINE);
    assert!(engine.server.warnings().is_empty());
    world.pass(5000);
    world.hang_up(&mut engine);
    world.hang_up(&mut ladder);
    world.reply_ok(DISPATCH, "BYE");
    world.expect_all_clear();
}

#[test]
fn others_who_answer_late_join_the_call() {
    let mut world = World::of(group());
    world.dial(ENGINE, ENGINE.invite());
    let invitation = world.ring(LADDER);
    world.answer(DISPATCH);
    let engine = world.connected(ENGINE);
    world.pass(10_000);
    world.accept(LADDER, &invitation);
    world.take_floor(&engine, 0);
    assert_eq!([world.speak(&engine, 1)], *world.heard_by(LADDER));
}

#[test]
fn expiry_with_proceed_answers_with_111() {
    let mut world = World::of(group().tng1("PT1.5S"));
    world.dial(ENGINE, ENGINE.invite());
    world.answer(LADDER);
    let invitation = world.ring(DISPATCH);
    world.pass(1500);
    let ok = world.connected(ENGINE).server;
    assert_eq!((ok.at, ok.header("Warning")), (1500, &*format!("399 {DOMAIN} \"{PROCEEDED}\"")));
    world.accept(DISPATCH, &invitation);
    world.expect_silence();
}

#[test]
fn expiry_with_abandon_gives_480_and_clears_every_leg() {
    for action in ["abandon", "neither"] {
        let mut world = World::of(group().on_expiry(action));
        let invite = world.dial(ENGINE, ENGINE.invite());
        world.answer(LADDER);
        let invitation = world.ring(DISPATCH);
        world.pass(2000);
        assert_eq!(world.failed(ENGINE, &invite, "480").warnings(), [ABANDONED]);
        world.reply_ok(LADDER, "BYE");
        world.stop_ringing(DISPATCH, &invitation);
        world.expect_all_clear();
    }
}

#[test]
fn a_refusal_under_abandon_is_passed_on_with_112() {
    let mut world = World::of(group().on_expiry("abandon"));
    let invite = world.dial(ENGINE, ENGINE.invite());
    let (dispatch, ladder) = (world.ring(DISPATCH), world.ring(LADDER));
    world.decline(DISPATCH, &dispatch, 603);
    assert_eq!(world.failed(ENGINE, &invite, "603").warnings(), [REFUSED]);
    world.stop_ringing(LADDER, &ladder);
    world.expect_all_clear();
}

#[test]
fn a_refusal_under_proceed_waits_for_the_others() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH, LADDER, MEDIC]).requiring(DISPATCH));
    world.dial(ENGINE, ENGINE.invite());
    let (dispatch, medic) = (world.ring(DISPATCH), world.ring(MEDIC));
    world.answer(LADDER);
    world.decline(DISPATCH, &dispatch, 486);
    world.pass(1000);
    world.expect_silence();
    world.accept(MEDIC, &medic);
    assert_eq!(world.connected(ENGINE).server.warnings(), [PROCEEDED]);
}

#[test]
fn a_refusal_under_proceed_leaves_tng1_running() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH, LADDER, MEDIC]).requiring(DISPATCH));
    world.dial(ENGINE, ENGINE.invite());
    let (dispatch, _) = (world.ring(DISPATCH), world.ring(MEDIC));
    world.answer(LADDER);
    world.decline(DISPATCH, &dispatch, 486);
    world.pass(2000);
    let ok = world.connected(ENGINE).server;
    assert_eq!((ok.at, ok.warnings()), (2000, vec![PROCEEDED]));
}

#[test]
fn after_expiry_the_minimum_number_comes_first() {
    for (action, status, warning) in [("proceed", "200", PROCEEDED), ("abandon", "480", ABANDONED)] {
        let mut world = World::of(
            Group::of(&[ENGINE, DISPATCH, LADDER, MEDIC])
                .requiring(DISPATCH)
                .on_expiry(action)
                .set("minimum-number-to-start", 2),
        );
        world.dial(ENGINE, ENGINE.invite());
        let (_, medic) = (world.ring(DISPATCH), world.ring(MEDIC));
        world.answer(LADDER);
        world.pass(5000);
        world.expect_silence();
        world.accept(MEDIC, &medic);
        assert_eq!(world.expect(ENGINE, status).warnings(), [warning]);
    }
}

#[test]
fn a_required_member_who_makes_up_the_minimum_after_expiry_is_not_missing() {
    let mut world = World::of(group().on_expiry("abandon"));
    world.dial(ENGINE, ENGINE.invite());
    let (dispatch, _) = (world.ring(DISPATCH), world.ring(LADDER));
    world.pass(3000);
    world.accept(DISPATCH, &dispatch);
    assert!(world.connected(ENGINE).server.warnings().is_empty());
}

#[test]
fn with_all_required_members_the_minimum_still_holds() {
    let mut world = World::of(group().set("minimum-number-to-start", 2));
    world.dial(ENGINE, ENGINE.invite());
    world.answer(DISPATCH);
    let ladder = world.ring(LADDER);
    world.pass(5000);
    world.expect_silence();
    world.accept(LADDER, &ladder);
    assert!(world.connected(ENGINE).server.warnings().is_empty());
}

#[test]
fn a_minimum_of_zero_answers_without_waiting() {
    let mut world = World::of(Group::of(&[ENGINE, LADDER]).set("minimum-number-to-start", 0));
    world.join(ENGINE, &ENGINE.invite());
    world.answer(LADDER);
}

#[test]
fn the_caller_counts_as_present() {
    let mut world = World::of(group().on_expiry("abandon"));
    world.dial(DISPATCH, DISPATCH.invite());
    world.answer(LADDER);
    assert!(world.connected(DISPATCH).server.warnings().is_empty());
}

#[test]
fn a_required_member_who_is_not_affiliated_is_not_awaited() {
    let mut world = Setup::new(group())
        .set("mcptt.affiliation", "'explicit'")
        .profile(affiliated(ENGINE))
        .profile(affiliated(LADDER))
        .start();
    let [engine, _] = world.establish([ENGINE, LADDER]);
    assert!(engine.server.warnings().is_empty());
    world.expect_silence();
}

#[test]
fn a_required_member_who_leaves_during_set_up_is_missing() {
    let mut world = World::of(group().requiring(LADDER));
    world.dial(ENGINE, ENGINE.invite());
    let (mut dispatch, ladder) = (world.answer(DISPATCH), world.ring(LADDER));
    world.hang_up(&mut dispatch);
    world.accept(LADDER, &ladder);
    assert_eq!(world.connected(ENGINE).server.warnings(), [PROCEEDED]);
}

#[test]
fn when_all_refuse_the_caller_gets_the_best_response() {
    for (first, second, best) in [(486, 603, "603"), (500, 486, "486"), (503, 503, "500"), (302, 407, "480")] {
        let mut world = World::of(Group::of(&[ENGINE, DISPATCH, LADDER]));
        let invite = world.dial(ENGINE, ENGINE.invite());
        let (dispatch, ladder) = (world.ring(DISPATCH), world.ring(LADDER));
        world.decline(DISPATCH, &dispatch, first);
        world.expect_silence();
        world.decline(LADDER, &ladder, second);
        world.failed(ENGINE, &invite, best);
        world.expect_all_clear();
    }
}

#[test]
fn a_minimum_that_cannot_be_met_fails_at_once() {
    let mut world = World::of(group().set("minimum-number-to-start", 3));
    world.ask(ENGINE, &ENGINE.invite(), "480");
    world.expect_all_clear();
}

#[test]
fn no_set_up_waits_for_ever() {
    let mut world = Setup::new(group()).set("mcptt.invitation_timeout", "'10s'").start();
    let invite = world.dial(ENGINE, ENGINE.invite());
    let (dispatch, ladder) = (world.ring(DISPATCH), world.ring(LADDER));
    world.pass(10_000);
    assert_eq!(world.failed(ENGINE, &invite, "480").at, 10_000);
    world.stop_ringing(DISPATCH, &dispatch);
    world.stop_ringing(LADDER, &ladder);
    world.expect_all_clear();
}

#[test]
fn the_optional_message_follows_a_late_answer_and_a_bye() {
    let mut world = Setup::new(group()).set("mcptt.message_on_proceed", "true").start();
    world.dial(ENGINE, ENGINE.invite());
    let (mut ladder, dispatch) = (world.answer(LADDER), world.ring(DISPATCH));
    world.pass(2000);
    let engine = world.connected(ENGINE);
    world.accept(DISPATCH, &dispatch);
    let message = world.reply_ok(ENGINE, "MESSAGE");
    assert_eq!((message.body(), message.header("Call-ID")), (&PROCEEDED[4..], engine.server.header("Call-ID")));
    world.hang_up(&mut ladder);
    world.reply_ok(ENGINE, "MESSAGE");
}
