//! A panic on a shard ends at most the call that caused it.

use muster::internal::base::Counter;
use muster::internal::engine::{Arrival, Engine};
use muster::internal::media::Socket;
use muster::internal::sip::{Flow, Transport};

use crate::support::*;

/// Two calls on one shard.
fn two_calls() -> (World, [Call; 2], [Call; 2]) {
    let other = Group::of(&[LADDER, MEDIC]).named("other");
    let mut world = Setup::new(Group::of(&[ENGINE, DISPATCH])).group(other.clone()).set("sip.shards", "1").start();
    let first = world.establish([ENGINE, DISPATCH]);
    let second = world.establish_with([LADDER, MEDIC], LADDER.invite().replace(GROUP, &other.id));
    (world, first, second)
}

fn panic_after(world: &mut World, work: impl FnOnce(&mut Engine)) {
    let outcome = world.engines[0].contain(|engine| {
        work(engine);
        panic!("planted");
    });
    assert_eq!((outcome, world.count(Counter::Panics)), (None::<()>, 1));
    world.collect();
}

fn panic_in(world: &mut World, who: Radio, message: &Sip) {
    let (now, flow) = (world.now, Flow::new(who.addr(), Transport::Udp, 0));
    panic_after(world, |engine| _ = engine.receive(now, message.text.as_bytes(), Arrival::new(flow, now)));
}

#[track_caller]
fn expect_voice(world: &mut World, [talker, listener]: &[Call; 2]) {
    world.take_floor(talker, 0);
    assert_eq!(vec![world.speak(talker, 1)], world.heard_by(listener.who));
}

#[test]
fn a_panic_over_a_request_ends_its_call_and_no_other() {
    let (mut world, [mut engine, _], others) = two_calls();
    panic_in(&mut world, ENGINE, &engine.request("INFO"));
    world.expect(ENGINE, "200");
    world.reply_ok(ENGINE, "BYE");
    world.reply_ok(DISPATCH, "BYE");
    world.expect_silence();
    expect_voice(&mut world, &others);
    let again = world.establish([ENGINE, DISPATCH]);
    expect_voice(&mut world, &again);
}

#[test]
fn a_panic_over_a_packet_ends_its_senders_call() {
    let (mut world, [engine, _], others) = two_calls();
    let (now, socket) = (world.now, Socket(engine.server.media_port("audio").unwrap() - FIRST_MEDIA_PORT));
    panic_after(&mut world, |shard| shard.receive_media(now, socket, ENGINE.speech(), &rtp(ENGINE, 97, 1)));
    world.reply_ok(ENGINE, "BYE");
    world.reply_ok(DISPATCH, "BYE");
    world.expect_silence();
    expect_voice(&mut world, &others);
}

#[test]
fn a_panic_outside_any_call_ends_none() {
    let (mut world, first, second) = two_calls();
    panic_in(&mut world, CHIEF, &CHIEF.request("OPTIONS", PSI));
    world.expect(CHIEF, "200");
    world.expect_silence();
    expect_voice(&mut world, &first);
    expect_voice(&mut world, &second);
}
