//! Crossing messages and retransmissions, which SIP servers often get wrong.

use std::time::Duration;

use crate::support::*;

const ROUTES: &str = "Record-Route: <sip:far.example;lr>, <sip:127.0.0.1:6090;lr>";

fn pair() -> World {
    World::of(Group::of(&[ENGINE, DISPATCH]))
}

fn cancel(world: &mut World, invite: &Sip) {
    let ok = world.ask(ENGINE, &invite.cancel(), "200");
    assert_eq!(world.failed(ENGINE, invite, "487").header("To"), ok.header("To"));
}

#[test]
fn a_200_that_crosses_our_cancel_gets_ack_and_bye_along_the_route_set() {
    let mut world = pair();
    let invite = world.dial(ENGINE, ENGINE.invite());
    let invitation = world.ring(DISPATCH);
    cancel(&mut world, &invite);
    world.reply_ok(DISPATCH, "CANCEL");
    world.send(DISPATCH, &DISPATCH.response(&invitation, 200).with(ROUTES));
    for request in [world.expect(ROUTER, "ACK"), world.reply_ok(ROUTER, "BYE")] {
        assert_eq!(
            (request.uri(), request.header("Route")),
            (&*DISPATCH.contact(), "<sip:127.0.0.1:6090;lr>, <sip:far.example;lr>")
        );
    }
    world.expect_all_clear();
}

#[test]
fn a_487_gets_its_ack_after_the_session_is_gone_and_so_does_its_retransmission() {
    let mut world = pair();
    let invite = world.dial(ENGINE, ENGINE.invite());
    let invitation = world.ring(DISPATCH);
    cancel(&mut world, &invite);
    assert_eq!(world.reply_ok(DISPATCH, "CANCEL").header("Via"), invitation.header("Via"));
    assert_eq!(world.gauges().sessions, 0);
    for _ in 0..2 {
        world.pass(10_000);
        world.reply(DISPATCH, &invitation, 487);
        let ack = world.expect(DISPATCH, "ACK");
        assert_eq!(
            (ack.uri(), ack.header("Via"), ack.header("CSeq")),
            (invitation.uri(), invitation.header("Via"), "1 ACK")
        );
    }
    world.expect_all_clear();
}

#[test]
fn our_cancel_waits_for_a_provisional_response() {
    let mut world = pair();
    let invite = world.dial(ENGINE, ENGINE.invite());
    let invitation = world.expect(DISPATCH, "INVITE");
    cancel(&mut world, &invite);
    world.pass(500);
    world.expect(DISPATCH, "INVITE");
    world.expect_silence();
    world.reply(DISPATCH, &invitation, 100);
    world.stop_ringing(DISPATCH, &invitation);
    world.expect_all_clear();
}

#[test]
fn the_caller_cancels_in_mid_set_up_on_any_shard() {
    for skipped in 0..5 {
        let mut world =
            Setup::new(Group::of(&[ENGINE, DISPATCH, LADDER]).requiring(DISPATCH)).set("sip.shards", "5").start();
        let invite = world.dial(ENGINE, ENGINE.invite());
        let (invitation, _) = (world.ring(DISPATCH), world.answer(LADDER));
        (0..skipped).for_each(|_| _ = world.ask(ENGINE, &ENGINE.invite().cancel(), "481"));
        cancel(&mut world, &invite);
        world.reply_ok(LADDER, "BYE");
        world.stop_ringing(DISPATCH, &invitation);
        world.expect_all_clear();
    }
}

#[test]
fn a_cancel_after_the_200_changes_nothing() {
    let mut world = pair();
    let invite = ENGINE.invite();
    world.establish_with([ENGINE, DISPATCH], invite.clone());
    world.ask(ENGINE, &invite.cancel(), "200");
    world.expect_silence();
    assert_eq!(world.gauges().legs, 2);
}

#[test]
fn a_bye_may_come_before_the_ack() {
    let mut world = pair();
    world.dial(ENGINE, ENGINE.invite());
    world.answer(DISPATCH);
    let mut engine = Call::placed(ENGINE, &world.expect(ENGINE, "200"));
    let ack = engine.request("ACK");
    world.hang_up(&mut engine);
    world.reply_ok(DISPATCH, "BYE");
    world.pass(1000);
    world.send(ENGINE, &ack);
    world.expect_all_clear();
}

#[test]
fn our_bye_waits_for_the_ack() {
    let mut world = pair();
    world.dial(ENGINE, ENGINE.invite());
    let mut dispatch = world.answer(DISPATCH);
    let mut engine = Call::placed(ENGINE, &world.expect(ENGINE, "200"));
    world.hang_up(&mut dispatch);
    world.expect_silence();
    world.send(ENGINE, &engine.request("ACK"));
    world.reply_ok(ENGINE, "BYE");
    world.expect_all_clear();
}

#[test]
fn when_the_ack_never_comes_the_200_is_retransmitted_and_the_leg_ended() {
    let mut world = pair();
    world.dial(ENGINE, ENGINE.invite());
    world.answer(DISPATCH);
    world.pass(31_999);
    let times: Vec<_> = world.take(ENGINE).iter().map(|ok| ok.at).collect();
    assert_eq!(times, [0, 500, 1500, 3500, 7500, 11_500, 15_500, 19_500, 23_500, 27_500, 31_500]);
    world.pass(1);
    world.reply_ok(ENGINE, "BYE");
    world.reply_ok(DISPATCH, "BYE");
    world.expect_all_clear();
}

#[test]
fn a_second_fork_gets_ack_and_one_bye() {
    let (mut world, [_, dispatch]) = call_of([ENGINE, DISPATCH]);
    world.reply(MEDIC, &dispatch.server, 200);
    world.expect(MEDIC, "ACK");
    assert!(world.reply_ok(MEDIC, "BYE").header("To").ends_with("tag=medic"));
    world.accept(MEDIC, &dispatch.server);
    world.expect_silence();
    assert_eq!(world.gauges().legs, 2);
}

#[test]
fn a_200_after_a_refusal_gets_ack_and_bye() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH, LADDER]));
    world.dial(ENGINE, ENGINE.invite());
    let (invitation, _) = (world.expect(DISPATCH, "INVITE"), world.ring(LADDER));
    world.decline(DISPATCH, &invitation, 486);
    world.accept(DISPATCH, &invitation);
    world.reply_ok(DISPATCH, "BYE");
    world.expect_silence();
}

#[test]
fn a_retransmitted_200_is_counted_once_and_acknowledged_each_time() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH, LADDER]).set("minimum-number-to-start", 2));
    world.dial(ENGINE, ENGINE.invite());
    let (dispatch, ladder) = (world.ring(DISPATCH), world.ring(LADDER));
    (0..3).for_each(|_| _ = world.accept(DISPATCH, &dispatch));
    world.expect_silence();
    world.accept(LADDER, &ladder);
    world.connected(ENGINE);
}

#[test]
fn a_retransmitted_invite_starts_no_second_call() {
    let mut world = pair();
    let invite = world.dial(ENGINE, ENGINE.invite());
    world.dial(ENGINE, invite.clone());
    // The same request by another path.
    world.ask(ENGINE, &invite.replace("z9hG4bK", "z9hG4bKother"), "482");
    let mut dispatch = world.answer(DISPATCH);
    world.connected(ENGINE);
    world.send(ENGINE, &invite);
    world.hang_up(&mut dispatch);
    world.reply_ok(ENGINE, "BYE");
    world.pass(30_000);
    world.send(ENGINE, &invite);
    world.expect_all_clear();
}

#[test]
fn a_200_and_tng1_in_one_tick_give_one_final_response() {
    for timer_first in [false, true] {
        let mut world = World::of(Group::of(&[ENGINE, DISPATCH, LADDER]).requiring(DISPATCH).on_expiry("abandon"));
        let invite = world.dial(ENGINE, ENGINE.invite());
        let (invitation, _) = (world.ring(DISPATCH), world.answer(LADDER));
        world.pass(1999);
        world.now += Duration::from_millis(1);
        if timer_first {
            world.pass(0);
            world.failed(ENGINE, &invite, "480");
            world.reply_ok(LADDER, "BYE");
            world.reply_ok(DISPATCH, "CANCEL");
            world.accept(DISPATCH, &invitation);
            world.reply_ok(DISPATCH, "BYE");
        } else {
            world.accept(DISPATCH, &invitation);
            assert!(world.connected(ENGINE).server.warnings().is_empty());
        }
        world.pass(5000);
        world.expect_silence();
    }
}

#[test]
fn byes_may_cross() {
    let (mut world, [mut engine, mut dispatch]) = call_of([ENGINE, DISPATCH]);
    world.hang_up(&mut engine);
    let ours = world.expect(DISPATCH, "BYE");
    world.hang_up(&mut dispatch);
    world.reply(DISPATCH, &ours, 200);
    world.expect_all_clear();
}

#[test]
fn only_sixteen_forks_of_an_invitation_are_answered() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
    world.dial(ENGINE, ENGINE.invite());
    let invitation = world.reply_ok(DISPATCH, "INVITE");
    world.connected(ENGINE);
    let ok = DISPATCH.response(&invitation, 200);
    let fork = |n: u32| ok.replace(";tag=dispatch", &format!(";tag=fork{n}"));
    for n in 1..16 {
        world.send(DISPATCH, &fork(n));
        world.expect(DISPATCH, "ACK");
        world.reply_ok(DISPATCH, "BYE");
    }
    let before = world.gauges();
    (16..100).for_each(|n| world.send(DISPATCH, &fork(n)));
    world.expect_silence();
    assert_eq!((world.gauges(), world.count(muster::internal::base::Counter::ForksIgnored)), (before, 84));
    for retransmission in [&ok, &fork(15)] {
        world.send(DISPATCH, retransmission);
        world.expect(DISPATCH, "ACK");
    }
    world.expect_silence();
}
