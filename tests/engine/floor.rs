//! The floor control server (TS 24.380).

use muster::internal::base::Counter;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];

fn ranked() -> Group {
    Group::of(&[ENGINE, DISPATCH, LADDER, MEDIC])
        .priority(ENGINE, 10)
        .priority(DISPATCH, 200)
        .priority(LADDER, 10)
        .priority(MEDIC, 10)
}

fn kinds_and_times(messages: Vec<Floor>) -> Vec<(u8, u64)> {
    messages.iter().map(|message| (message.kind, message.at)).collect()
}

#[test]
fn a_request_is_granted_announced_and_released() {
    let (mut world, [engine, ..]) = call_of(TRIO);
    world.press(&engine, 0);
    let granted = world.expect_floor(ENGINE, GRANTED);
    assert_eq!((granted.number(1), granted.indicator()), (30, 0x8400));
    let taken = world.expect_floor(DISPATCH, TAKEN);
    assert_eq!((taken.talker(), taken.number(5), &taken.field(14)[..4]), (ENGINE.id(), 1, &6010u32.to_be_bytes()[..]));
    // The holder asks again, as if its Floor Granted had been lost.
    world.press(&engine, 0);
    world.expect_floor(ENGINE, GRANTED);
    world.send_floor(&engine, RELEASE + 16, &[]);
    let ack = world.expect_floor(ENGINE, ACK);
    assert_eq!((ack.number(10), ack.field(12)[0]), (2, RELEASE));
    world.expect_floor(ENGINE, IDLE);
    assert_eq!(world.expect_floor(DISPATCH, IDLE).number(8), taken.number(8) + 1);
}

#[test]
fn the_implicit_request_is_granted_with_the_answer() {
    for (offered, answered, sendings) in [
        ("mc_priority=99;mc_implicit_request", "mc_queueing;mc_priority=10;mc_implicit_request", 3),
        ("mc_granted;mc_implicit_request", "mc_queueing;mc_granted;mc_implicit_request", 0),
    ] {
        let mut world = World::of(ranked().requiring(DISPATCH));
        world.dial(ENGINE, ENGINE.invite().floor_params(offered));
        let ladder = world.answer(LADDER);
        // An early member cannot take the floor from under the caller.
        world.press(&ladder, 10);
        world.expect_floor(LADDER, POSITION);
        world.answer(DISPATCH);
        let engine = world.connected(ENGINE);
        assert_eq!(engine.server.sdp("a=fmtp:MCPTT "), Some(answered));
        assert_eq!(world.expect_floor(LADDER, TAKEN).talker(), ENGINE.id());
        world.pass(3999);
        assert_eq!(
            kinds_and_times(world.floor_messages(ENGINE)),
            [(GRANTED, 0), (GRANTED, 1000), (GRANTED, 2000)][..sendings]
        );
        assert_eq!([world.speak(&engine, 1)], *world.heard_by(DISPATCH));
    }
}

#[test]
fn the_queue_is_ordered_by_priority_then_by_time() {
    let mut world = World::of(ranked());
    let [engine, dispatch, ladder, medic] = world.establish([ENGINE, DISPATCH, LADDER, MEDIC]);
    world.take_floor(&dispatch, 200);
    for (call, priority, expected) in
        [(&engine, 5, [1, 5]), (&ladder, 5, [2, 5]), (&medic, 99, [1, 10]), (&engine, 5, [2, 5])]
    {
        world.press(call, priority);
        assert_eq!(world.expect_floor(call.who, POSITION).field(3), expected);
    }
    world.let_go(&engine);
    world.expect_floor(ENGINE, TAKEN);
    for (call, place) in [(&engine, 254), (&ladder, 2)] {
        world.send_floor(call, POSITION_REQUEST, &[]);
        assert_eq!(world.expect_floor(call.who, POSITION).field(3)[0], place);
    }
    world.let_go(&dispatch);
    assert_eq!(world.expect_floor(MEDIC, GRANTED).field(0), [10, 0]);
    world.let_go(&medic);
    assert_eq!(world.floor_messages(ENGINE).iter().map(Floor::talker).collect::<Vec<_>>(), [MEDIC.id(), LADDER.id()]);
}

#[test]
fn each_denial_has_its_cause() {
    let mut world =
        Setup::new(Group::of(&RADIOS).mark(CHIEF, "<gi:on-network-recvonly/>").set("minimum-number-to-start", 0))
            .set("floor.max_queue", "1")
            .start();
    let engine = world.join(ENGINE, &ENGINE.invite().replace("mc_queueing", ""));
    world.packets.clear();
    world.press(&engine, 0);
    assert_eq!(world.expect_floor(ENGINE, DENY).cause(), 3);
    let [dispatch, ladder, medic, chief] = [DISPATCH, LADDER, MEDIC, CHIEF].map(|who| world.answer(who));
    world.take_floor(&dispatch, 0);
    world.press(&ladder, 0);
    for (call, cause) in [(&engine, 1), (&chief, 5), (&medic, 7)] {
        world.press(call, 0);
        assert_eq!(world.expect_floor(call.who, DENY).cause(), cause);
    }
}

#[test]
fn a_higher_priority_pre_empts_after_the_grace() {
    let mut world = World::of(ranked());
    let [engine, dispatch, ladder, _] = world.establish([ENGINE, DISPATCH, LADDER, MEDIC]);
    world.take_floor(&engine, 10);
    // The group document bounds what is asked for.
    world.press(&ladder, 255);
    assert!(world.floor_messages(ENGINE).is_empty());
    world.press(&dispatch, 11);
    world.pass(2999);
    assert_eq!([world.speak(&engine, 1)], *world.heard_by(MEDIC));
    world.pass(1);
    let told = world.floor_messages(ENGINE);
    assert_eq!(told[0].cause(), 4);
    assert_eq!(kinds_and_times(told), [(REVOKE, 0), (REVOKE, 1000), (REVOKE, 2000), (TAKEN, 3000)]);
    assert_eq!(world.floor_messages(DISPATCH).last().unwrap().kind, GRANTED);
}

#[test]
fn t1_frees_a_silent_floor_t7_repeats_idle_and_t4_ends_the_call() {
    let mut world = World::of(Group::of(&TRIO).set("hang-timer", "PT20S"));
    let [engine, ..] = world.establish(TRIO);
    world.take_floor(&engine, 0);
    world.pass(3000);
    world.speak(&engine, 1);
    world.pass(24_000);
    assert_eq!(
        kinds_and_times(world.floor_messages(LADDER)),
        (7..17).map(|second| (IDLE, second * 1000)).collect::<Vec<_>>()
    );
    assert_eq!(TRIO.map(|who| world.reply_ok(who, "BYE").at), [27_000; 3]);
    world.expect_all_clear();
}

#[test]
fn t2_stops_one_who_talks_too_long() {
    let (mut world, [engine, ..]) = call_of(TRIO);
    world.take_floor(&engine, 0);
    for second in 0..34 {
        world.speak(&engine, second);
        world.pass(1000);
    }
    let told = world.floor_messages(ENGINE);
    assert_eq!(
        (told[0].kind, told[0].at, told[0].cause(), told[3].kind, told[3].at),
        (REVOKE, 30_000, 2, IDLE, 33_000)
    );
    assert_eq!(world.heard_by(LADDER).len(), 33);
}

#[test]
fn a_holder_who_leaves_frees_the_floor_and_a_late_joiner_learns_its_state() {
    let (mut world, [engine, _, mut ladder]) = call_of(TRIO);
    world.take_floor(&ladder, 0);
    world.hang_up(&mut ladder);
    world.expect_floor(ENGINE, IDLE);
    let mut ladder = world.join(LADDER, &LADDER.invite());
    world.expect_floor(LADDER, IDLE);
    world.hang_up(&mut ladder);
    world.take_floor(&engine, 0);
    world.join(LADDER, &LADDER.invite());
    assert_eq!(world.expect_floor(LADDER, TAKEN).talker(), ENGINE.id());
}

#[test]
fn bad_packets_are_counted_and_unknown_fields_skipped() {
    let (mut world, [engine, ..]) = call_of(TRIO);
    let (port, request) = (engine.server.media_port("application").unwrap(), floor_message(ENGINE, REQUEST, &[]));
    let other_name = [&request[..8], b"PoC1"].concat();
    for packet in [
        request[..5].to_vec(),
        request[..10].to_vec(),
        vec![0x80; 1501],
        other_name,
        floor_message(ENGINE, 15, &[]),
        floor_message(ENGINE, REQUEST, &[6, 200, 0, 0]),
    ] {
        world.send_packet(ENGINE.floor(), port, &packet);
    }
    world.send_floor(&engine, GRANTED, &[]);
    world.send_packet(UNTRUSTED.floor(), port, &request);
    assert_eq!(
        [Counter::PacketsMalformed, Counter::PacketsOutOfState, Counter::PacketsUnknownSource]
            .map(|counter| world.count(counter)),
        [6, 1, 1]
    );
    assert!(world.packets.is_empty());
    let report = [0x80, 201, 0, 1, 0, 0, 0, 1];
    world.send_packet(
        ENGINE.floor(),
        port,
        &[&report[..], &floor_message(ENGINE, REQUEST, &[99, 3, 1, 2, 3, 0, 0, 0, 200, 0, 1, 7])].concat(),
    );
    world.expect_floor(ENGINE, GRANTED);
}

#[derive(Clone, Debug)]
enum Step {
    Press(u8),
    LetGo,
    Speak,
    LeaveOrJoin,
    Wait(u64),
}

fn step() -> impl Strategy<Value = (usize, Step, bool)> {
    let action = prop_oneof![3 => any::<u8>().prop_map(Step::Press), 2 => Just(Step::LetGo), 2 => Just(Step::Speak), 1 => Just(Step::LeaveOrJoin), 2 => (0..5000u64).prop_map(Step::Wait)];
    (0..RADIOS.len(), action, prop::bool::weighted(0.2))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, rng_seed: RngSeed::Fixed(24_380), failure_persistence: None, ..ProptestConfig::default() })]

    /// The radios act at random, heed no floor message, and some of their packets are lost.
    #[test]
    fn never_two_holders_and_never_a_stuck_floor(steps in prop::collection::vec(step(), 1..80)) {
        let mut world = World::of(Group::of(&RADIOS).priority(DISPATCH, 200).priority(CHIEF, 100).priority(MEDIC, 50).set("invite-members", false));
        let join = |world: &mut World, who: Radio| world.join(who, &who.invite().replace("prearranged", "chat").floor_params("mc_implicit_request"));
        let mut calls = RADIOS.map(|who| Some(join(&mut world, who)));
        // Whether each radio was last told that it holds the floor.
        let mut holds = [false; RADIOS.len()];
        for (index, step, is_lost) in steps {
            match (step, &mut calls[index]) {
                (Step::Wait(millis), _) => world.pass(millis),
                (Step::LeaveOrJoin, Some(call)) => {
                    world.hang_up(call);
                    (calls[index], holds[index]) = (None, false);
                }
                (Step::LeaveOrJoin, absent) => *absent = Some(join(&mut world, RADIOS[index])),
                (Step::Press(priority), Some(call)) if !is_lost => world.press(call, priority),
                (Step::LetGo, Some(call)) if !is_lost => world.let_go(call),
                (Step::Speak, Some(call)) if !is_lost => _ = world.speak(call, 1),
                _ => {}
            }
            for (index, who) in RADIOS.into_iter().enumerate() {
                let last = world.floor_messages(who).into_iter().rfind(|message| [GRANTED, TAKEN, IDLE].contains(&message.kind));
                holds[index] = calls[index].is_some() && last.map_or(holds[index], |message| message.kind == GRANTED);
                for packet in world.heard_by(who) {
                    prop_assert!(RADIOS.iter().zip(holds).any(|(talker, holds)| holds && packet == rtp(*talker, 97, 1)));
                }
            }
            prop_assert!(holds.iter().filter(|&&holds| holds).count() <= 1);
        }
        // With no more input, each queued radio gets the floor and loses it to T1. Then the floor must be free.
        world.pass(5 * 4000);
        let calls: Vec<Call> = calls.into_iter().zip(RADIOS).map(|(call, who)| call.unwrap_or_else(|| world.join(who, &who.invite().replace("prearranged", "chat")))).collect();
        world.take_floor(&calls[0], 0);
    }
}
