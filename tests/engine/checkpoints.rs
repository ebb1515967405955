//! Calls that outlive a restart, or pass to another node.

use muster::internal::base::{Counter, Gauges, Time};
use muster::internal::journal::{Checkpoint, StoreRecord};

use crate::support::*;

const PAIR: [Radio; 2] = [ENGINE, DISPATCH];
const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];
/// The interval between checkpoints, in milliseconds.
const INTERVAL: u64 = 200;

fn saving(setup: Setup) -> Setup {
    setup.set("store.checkpoint", &format!("'{INTERVAL}ms'"))
}

fn crash(world: &mut World, setup: &Setup) {
    world.restart(setup);
    world.take_all();
    world.packets.clear();
    world.pass(0);
}

/// Answers every re-INVITE that comes, and updates each call from its last one.
#[track_caller]
fn follow(world: &mut World, calls: &mut [Call]) {
    for call in &mut *calls {
        call.server = world.reply_ok(call.who, "INVITE");
        call.dialog.target = call.server.contact().into();
    }
    for call in calls {
        for message in world.take(call.who) {
            assert_eq!(message.kind(), "INVITE", "{message:?}");
            world.reply(call.who, &message, 200);
            world.expect(call.who, "ACK");
            call.server = message;
        }
    }
}

#[track_caller]
fn expect_voice(world: &mut World, calls: &[Call]) {
    world.take_floor(&calls[0], 0);
    let said = world.speak(&calls[0], 1);
    calls[1..].iter().for_each(|call| assert_eq!(world.heard_by(call.who), std::slice::from_ref(&said)));
    world.let_go(&calls[0]);
}

fn origin(message: &Sip) -> (u64, u64) {
    let mut fields = message.sdp("o=- ").unwrap().split(' ').map(|field| field.parse().unwrap());
    (fields.next().unwrap(), fields.next().unwrap())
}

#[test]
fn a_call_is_resumed_in_its_own_dialogs_and_carries_voice_again() {
    let setup = saving(Setup::new(Group::of(&TRIO)));
    let mut world = setup.start();
    let mut calls = world.establish(TRIO);
    let before = calls.clone();
    world.pass(INTERVAL);
    crash(&mut world, &setup.set("sip.shards", "3"));
    follow(&mut world, &mut calls);
    for (old, new) in before.iter().zip(&calls) {
        let ours = old.server.header(if old.who == ENGINE { "To" } else { "From" });
        assert_eq!((new.server.header("Call-ID"), new.server.header("From")), (old.server.header("Call-ID"), ours));
        assert_eq!((new.server.uri(), &new.dialog.target), (&*old.who.contact(), &old.dialog.target));
        assert!(new.server.cseq() > 1000);
        assert!(origin(&new.server).0 == origin(&old.server).0 && origin(&new.server).1 > origin(&old.server).1);
        world.expect_floor(new.who, IDLE);
    }
    assert_eq!(world.count(Counter::CallsResumed), 1);
    expect_voice(&mut world, &calls);
    let [engine, dispatch, _] = &mut calls;
    world.hang_up(engine);
    world.hang_up(dispatch);
    world.reply_ok(LADDER, "BYE");
    world.expect_all_clear();
}

#[test]
fn a_second_resumption_from_one_checkpoint_is_ahead_of_the_first() {
    let setup = saving(Setup::new(Group::of(&PAIR)));
    let mut world = setup.start();
    let mut calls = world.establish(PAIR);
    world.pass(INTERVAL);
    crash(&mut world, &setup);
    follow(&mut world, &mut calls);
    let first = calls[0].server.clone();
    world.pass(INTERVAL / 2);
    crash(&mut world, &setup);
    follow(&mut world, &mut calls);
    assert!(calls[0].server.cseq() > first.cseq() && origin(&calls[0].server).1 > origin(&first).1);
}

#[test]
fn a_call_that_has_ended_stays_ended_and_a_short_one_costs_no_write() {
    for (length, writes) in [(INTERVAL / 2, 0), (INTERVAL, 2)] {
        let setup = saving(Setup::new(Group::of(&PAIR)));
        let mut world = setup.start();
        let [mut engine, _] = world.establish(PAIR);
        world.pass(length);
        world.hang_up(&mut engine);
        world.reply_ok(DISPATCH, "BYE");
        world.pass(INTERVAL);
        assert_eq!(world.count(Counter::Checkpoints), writes);
        crash(&mut world, &setup);
        world.expect_all_clear();
    }
}

#[test]
fn one_who_has_left_is_not_brought_back_but_can_rejoin_by_the_session_identity() {
    let setup = saving(Setup::new(Group::of(&TRIO)));
    let mut world = setup.start();
    let [engine, dispatch, mut ladder] = world.establish(TRIO);
    world.pass(INTERVAL);
    world.hang_up(&mut ladder);
    world.pass(INTERVAL);
    crash(&mut world, &setup);
    let mut calls = vec![engine, dispatch];
    follow(&mut world, &mut calls);
    world.expect_silence();
    calls.push(world.join(LADDER, &LADDER.invite().replace(PSI, &ladder.dialog.target)));
    expect_voice(&mut world, &calls);
}

#[test]
fn a_member_who_was_still_ringing_is_invited_again_and_a_set_up_is_not_resumed() {
    let setup = saving(Setup::new(Group::of(&TRIO)));
    let mut world = setup.start();
    world.dial(ENGINE, ENGINE.invite());
    world.pass(INTERVAL);
    assert_eq!(world.count(Counter::Checkpoints), 0);
    let first = world.ring(LADDER);
    let mut calls = vec![world.answer(DISPATCH), world.connected(ENGINE)];
    world.pass(INTERVAL);
    crash(&mut world, &setup);
    follow(&mut world, &mut calls);
    calls.push(world.answer(LADDER));
    assert_ne!(calls[2].server.header("Call-ID"), first.header("Call-ID"));
    assert_eq!(calls[2].server.xml("mcptt-calling-user-id"), Some(&*ENGINE.id()));
    expect_voice(&mut world, &calls);
}

#[test]
fn tng3_keeps_its_deadline() {
    let setup = saving(Setup::new(Group::of(&PAIR).set("maximum-duration", "PT60S")));
    let mut world = setup.start();
    let mut calls = world.establish(PAIR);
    world.pass(20_000);
    crash(&mut world, &setup);
    follow(&mut world, &mut calls);
    world.pass(40_000);
    assert_eq!(PAIR.map(|who| world.reply_ok(who, "BYE").at), [60_000; 2]);
}

#[test]
fn an_emergency_call_stays_one_until_tng2_runs_out() {
    let setup = saving(Setup::new(Group::of(&PAIR))).set("mcptt.tng2", "'1m'");
    let mut world = setup.start();
    let mut calls = world.establish_with(PAIR, ENGINE.invite().emergency());
    world.pass(20_000);
    crash(&mut world, &setup);
    follow(&mut world, &mut calls);
    assert!(calls.iter().all(|call| call.server.header("Resource-Priority") == "mcpttp.15"));
    world.take_floor(&calls[1], 0);
    world.press(&calls[0], 0);
    world.expect_floor(DISPATCH, REVOKE);
    world.pass(40_000);
    let lowering = world.reply_ok(DISPATCH, "INVITE");
    assert_eq!((lowering.at, lowering.xml("emergency-ind")), (60_000, Some("false")));
}

#[test]
fn a_leg_that_cannot_be_moved_ends_and_the_rest_go_on() {
    for status in [Some(481), Some(488), None] {
        let setup = saving(Setup::new(Group::of(&TRIO)));
        let mut world = setup.start();
        let mut calls = world.establish(TRIO);
        world.pass(INTERVAL);
        crash(&mut world, &setup);
        follow(&mut world, &mut calls[..2]);
        let invite = world.expect(LADDER, "INVITE");
        match status {
            Some(status) => world.decline(LADDER, &invite, status),
            None => world.pass(32_000),
        }
        assert_eq!(world.take(LADDER).last().map(Sip::kind), Some("BYE"));
        assert_eq!(world.gauges().legs, 2);
        expect_voice(&mut world, &calls[..2]);
        assert!(world.heard_by(LADDER).is_empty());
    }
}

#[test]
fn a_re_invite_that_crosses_ours_only_delays_the_move() {
    let setup = saving(Setup::new(Group::of(&PAIR)));
    let mut world = setup.start();
    let mut calls = world.establish(PAIR);
    world.pass(INTERVAL);
    crash(&mut world, &setup);
    follow(&mut world, &mut calls[1..]);
    let ours = world.expect(ENGINE, "INVITE");
    world.ask(ENGINE, &calls[0].reinvite(), "491");
    world.decline(ENGINE, &ours, 491);
    world.ask(ENGINE, &calls[0].reinvite(), "200");
    world.pass(2000);
    let retransmissions = world.take(ENGINE);
    calls[0].server = retransmissions[0].clone();
    world.accept(ENGINE, &retransmissions[0]);
    expect_voice(&mut world, &calls);
}

#[test]
fn a_constituent_grants_no_floor_while_its_controlling_function_has_yet_to_answer() {
    for status in [200, 481] {
        let setup = saving(Setup::new(Group::of(&PAIR)).sharing("partner"));
        let mut world = setup.start();
        let [_, mut calls @ ..] = world.establish_with([PARTNER, ENGINE, DISPATCH], regrouping());
        world.pass(INTERVAL);
        crash(&mut world, &setup);
        follow(&mut world, &mut calls);
        world.press(&calls[0], 0);
        assert!(!world.floor_kinds(ENGINE).contains(&GRANTED));
        let reinvite = world.expect(PARTNER, "INVITE");
        world.reply(PARTNER, &reinvite, status);
        match status {
            200 => _ = world.expect_floor(PARTNER, REQUEST),
            _ => _ = world.expect(ENGINE, "BYE"),
        }
    }
}

#[test]
fn a_call_whose_group_has_gone_is_ended() {
    let mut world = saving(Setup::new(Group::of(&PAIR))).start();
    world.establish(PAIR);
    world.pass(INTERVAL);
    let without = saving(Setup::new(Group::of(&PAIR).named("other")));
    world.restart(&without);
    world.collect();
    PAIR.into_iter().for_each(|who| _ = world.reply_ok(who, "BYE"));
    world.pass(INTERVAL);
    crash(&mut world, &without);
    world.expect_all_clear();
}

#[test]
fn a_quiet_call_stays_resumable_but_not_after_a_long_outage() {
    for (outage, resumed) in [(9 * 60_000, 1), (16 * 60_000, 0)] {
        let setup = saving(Setup::new(Group::of(&PAIR))).set("mcptt.session_expires", "'4h'");
        let mut world = setup.start();
        world.establish(PAIR);
        world.pass(3_600_000);
        world.now = Time::from_millis(world.millis() + outage);
        crash(&mut world, &setup);
        assert_eq!(world.count(Counter::CallsResumed), resumed);
    }
}

#[test]
fn a_change_in_a_large_call_rewrites_one_page_and_all_pages_are_resumed() {
    let group = (0..100).fold(Group::of(&[ENGINE]), |group, n| group.listing(&format!("sip:radio{n}@{DOMAIN}")));
    let setup = saving(Setup::new(group));
    let mut world = setup.start();
    world.dial(ENGINE, ENGINE.invite());
    world.pass(10);
    let mut members: Vec<_> = world.take(CORE).iter().map(|invite| world.accept(CORE, invite)).collect();
    world.connected(ENGINE);
    world.pass(INTERVAL);
    assert_eq!(world.count(Counter::Checkpoints), 4);
    world.hang_up(&mut members[70]);
    world.pass(INTERVAL);
    assert_eq!(world.count(Counter::Checkpoints), 5);
    crash(&mut world, &setup);
    assert_eq!((world.gauges().sessions, world.take(ENGINE).len(), world.take(CORE).len()), (1, 1, 99));
}

#[test]
fn a_resumed_leg_keeps_its_srtp_suite_and_has_a_new_key() {
    let key = "a=crypto:7 AES_CM_128_HMAC_SHA1_32 inline:MDEyMzQ1Njc4OTAxMjM0NTY3ODkwMTIzNDU2Nzg5";
    let setup = saving(Setup::new(Group::of(&PAIR)));
    let mut world = setup.start();
    let [engine, _] = world.establish_with(PAIR, ENGINE.invite().replace("a=rtpmap", &format!("{key}\na=rtpmap")));
    world.pass(INTERVAL);
    crash(&mut world, &setup);
    let line = "a=crypto:7 AES_CM_128_HMAC_SHA1_32 inline:";
    assert_ne!(world.expect(ENGINE, "INVITE").sdp(line).unwrap(), engine.server.sdp(line).unwrap());
}

#[test]
fn clients_group_and_private_calls_are_resumed() {
    for invite in [ENGINE.call(), ENGINE.private_call(&DISPATCH.id())] {
        let setup = saving(Setup::direct(Group::of(&PAIR)));
        let mut world = setup.serving(&PAIR);
        let mut calls = world.establish_as(PAIR, &invite);
        world.pass(INTERVAL);
        crash(&mut world, &setup.set("sip.shards", "3"));
        follow(&mut world, &mut calls);
        world.expect_silence();
        expect_voice(&mut world, &calls);
        world.hang_up(&mut calls[0]);
        world.reply_ok(DISPATCH, "BYE");
        assert_eq!((world.gauges().sessions, world.gauges().client_calls), (0, 0));
    }
}

/// Takes what a shard has committed, as the store would.
fn checkpoints_of(world: &mut World) -> Vec<Checkpoint> {
    let records = world.engines.iter_mut().flat_map(|engine| engine.take_commits()).flat_map(|commit| commit.records);
    let mut checkpoints: Vec<_> = records
        .filter_map(|record| if let StoreRecord::Call(checkpoint) = record { Some(checkpoint) } else { None })
        .collect();
    checkpoints.sort_by(|a, b| a.key.cmp(&b.key));
    checkpoints
}

fn load(world: &mut World, checkpoints: impl IntoIterator<Item = Checkpoint>) {
    for record in checkpoints.into_iter().map(StoreRecord::Call) {
        record.shards(world.engines.len()).for_each(|shard| world.engines[shard].apply(world.now, &record, false));
    }
    world.pass(0);
}

fn clients_call_and_its_checkpoints(setup: &Setup) -> ([Call; 2], Vec<Checkpoint>) {
    let mut world = setup.serving(&PAIR);
    let calls = world.establish_as(PAIR, &ENGINE.call());
    world.engines.iter_mut().for_each(|engine| engine.checkpoint_now(world.now));
    (calls, checkpoints_of(&mut world))
}

#[test]
fn an_emergency_private_call_stays_one() {
    let rights = ["private-call", "emergency-private-call"];
    let setup = saving(Setup::direct(Group::of(&PAIR))).profile(profile(ENGINE, "", &rights));
    let mut world = setup.serving(&PAIR);
    let mut calls = world.establish_as(PAIR, &ENGINE.private_call(&DISPATCH.id()).emergency());
    world.pass(INTERVAL);
    crash(&mut world, &setup);
    follow(&mut world, &mut calls);
    assert!(calls.iter().all(|call| call.server.header("Resource-Priority") == "mcpttp.15"));
}

#[test]
fn a_client_whose_session_was_lost_is_released() {
    let setup = saving(Setup::direct(Group::of(&PAIR)));
    let (_, mut checkpoints) = clients_call_and_its_checkpoints(&setup);
    checkpoints.remove(0);
    let mut world = setup.start();
    load(&mut world, checkpoints);
    for who in PAIR {
        assert_eq!(world.take(who).iter().map(Sip::kind).collect::<Vec<_>>(), ["INVITE", "BYE"]);
    }
}

#[test]
fn a_damaged_checkpoint_or_one_of_a_later_format_does_no_harm() {
    let setup = saving(Setup::direct(Group::of(&PAIR)));
    let (_, checkpoints) = clients_call_and_its_checkpoints(&setup);
    let mut world = setup.start();
    for checkpoint in &checkpoints {
        let later = [&[2], &checkpoint.state[1..]].concat().into();
        load(&mut world, [Checkpoint { state: later, ..checkpoint.clone() }]);
        world.pass(INTERVAL);
        assert_eq!((world.gauges(), world.count(Counter::Checkpoints)), (Gauges::default(), 0));
    }
    for checkpoint in &checkpoints {
        for at in 1..checkpoint.state.len() {
            let mut state = checkpoint.state.clone();
            state[at] ^= 0x55;
            load(&mut world, [Checkpoint { state, ..checkpoint.clone() }]);
            world.engines.iter_mut().for_each(|engine| engine.release_all(world.now));
            world.pass(33_000);
            world = setup.start();
        }
    }
}

/// A line for each record: its key, and its state in hexadecimal.
const FORMAT_1: &str = include_str!("checkpoints-1.txt");

#[test]
fn checkpoints_of_format_1_are_resumed() {
    let read = |line: &str| {
        let (key, state) = line.split_once(' ').unwrap();
        let slot = muster::internal::base::Slot::from_index(usize::from_str_radix(&key[6..9], 16).unwrap());
        Checkpoint {
            slot,
            key: key.into(),
            state: hex::decode(state).unwrap().into(),
            expires: Time::from_millis(900_000),
        }
    };
    let mut world = saving(Setup::direct(Group::of(&PAIR))).start();
    load(&mut world, FORMAT_1.lines().map(read));
    let mut calls = PAIR.map(|who| Call::received(who, &world.reply_ok(who, "INVITE")));
    follow(&mut world, &mut calls);
    expect_voice(&mut world, &calls);
}

#[test]
fn slots_pass_to_another_node_without_a_word_to_those_in_calls_even_with_checkpoints_off() {
    for interval in ["'200ms'", "'off'"] {
        let setup =
            Setup::direct(Group::of(&PAIR)).set("store.checkpoint", interval).set("registrar.nonce_lifetime", "'30s'");
        let mut world = setup.serving(&PAIR);
        let mut calls = world.establish_as(PAIR, &ENGINE.call().emergency());
        world.engines.iter_mut().for_each(|engine| engine.relinquish(world.now, &|_| true));
        world.collect();
        world.expect_all_clear();
        crash(&mut world, &setup);
        follow(&mut world, &mut calls);
        assert_eq!(calls[1].server.header("Resource-Priority"), "mcpttp.15");
        expect_voice(&mut world, &calls);
    }
}

#[test]
fn a_set_up_keeps_its_slot_busy_and_fails_if_the_slot_goes_all_the_same() {
    let busy = |world: &World| {
        let mut slots = Vec::new();
        world.engines.iter().for_each(|engine| engine.busy_slots(&mut |slot| slots.push(slot)));
        !slots.is_empty()
    };
    let mut world = saving(Setup::new(Group::of(&PAIR))).start();
    let [mut engine, _] = world.establish(PAIR);
    assert!(!busy(&world));
    world.hang_up(&mut engine);
    world.reply_ok(DISPATCH, "BYE");
    let invite = world.dial(ENGINE, ENGINE.invite());
    let ringing = world.ring(DISPATCH);
    assert!(busy(&world));
    world.engines.iter_mut().for_each(|engine| engine.relinquish(world.now, &|_| true));
    world.collect();
    world.failed(ENGINE, &invite, "480");
    world.stop_ringing(DISPATCH, &ringing);
    world.expect_all_clear();
}

#[test]
fn subscribers_are_told_to_subscribe_again_when_their_slot_goes() {
    let mut world = saving(Setup::new(Group::of(&PAIR))).start();
    world.ask(ENGINE, &ENGINE.about_group("SUBSCRIBE").with("Event: conference"), "200");
    world.reply_ok(ENGINE, "NOTIFY");
    world.engines.iter_mut().for_each(|engine| engine.relinquish(world.now, &|_| false));
    world.collect();
    world.expect_silence();
    world.engines.iter_mut().for_each(|engine| engine.relinquish(world.now, &|_| true));
    world.collect();
    assert_eq!(world.reply_ok(ENGINE, "NOTIFY").header("Subscription-State"), "terminated;reason=deactivated");
    world.expect_all_clear();
}
