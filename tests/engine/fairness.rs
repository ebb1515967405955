//! One large group must not hold up the other calls on its shard. These tests watch single turns of the scheduler.

use std::collections::HashSet;

use muster::internal::base::Counter;
use muster::internal::media::Socket;
use muster::internal::sip::{ConnectionKey, Flow, Transport, WriteState};

use crate::support::*;

fn large(members: usize) -> Group {
    (0..members).fold(Group::of(&[CHIEF]).named("large"), |group, n| group.listing(&format!("sip:unit{n}@{DOMAIN}")))
}

fn on_one_shard(setup: Setup, large: Group) -> Setup {
    setup.group(large).set("sip.shards", "1").set("media.legs_per_port", "2000")
}

fn beside(large: Group) -> World {
    on_one_shard(Setup::new(Group::of(&[ENGINE, DISPATCH])), large).start()
}

fn call_large() -> Sip {
    CHIEF.invite().replace("sip:fire", "sip:large")
}

fn enqueue(world: &mut World, from: Radio, message: &Sip) {
    world.enqueue(Flow::new(from.addr(), Transport::Udp, 0), message.text.as_bytes());
}

/// Runs all that is due now, and returns the most that `count` grew by in one turn.
fn most_in_a_turn(world: &mut World, mut count: impl FnMut(&mut World) -> u64) -> u64 {
    let (mut most, mut is_due) = (0, true);
    while is_due {
        let before = count(world);
        is_due = world.turn();
        most = most.max(count(world) - before);
    }
    most
}

/// Every member of the large group answers, each with media ports of its own. The caller's leg comes first.
fn establish_large(world: &mut World, members: usize) -> (Call, Vec<Call>) {
    world.dial(CHIEF, call_large());
    world.pass(1000 * members as u64 / 10_000);
    let invitations = (0..).zip(world.take(CORE));
    let calls: Vec<_> =
        invitations.map(|(n, invite)| world.accept(Radio { port: 30_000 + 10 * n, ..CORE }, &invite)).collect();
    assert_eq!(calls.len(), members);
    let caller = world.connected(CHIEF);
    world.packets.clear();
    (caller, calls)
}

/// Gives the shard a media packet, and runs nothing.
fn receive_speech(world: &mut World, talker: &Call, sequence: u16) -> Vec<u8> {
    let (socket, packet) =
        (Socket(talker.server.media_port("audio").unwrap() - FIRST_MEDIA_PORT), rtp(talker.who, 97, sequence));
    world.engines[0].receive_media(world.now, socket, talker.who.speech(), &packet);
    packet
}

#[test]
fn a_group_of_five_thousand_does_not_stall_its_shard() {
    let (mut world, invite) = (beside(large(5000)), call_large());
    enqueue(&mut world, CHIEF, &invite);
    world.turn();
    let mut invitations = world.take(CORE);
    assert!(invitations.len() <= 64);
    world.establish([ENGINE, DISPATCH]);
    world.pass(450);
    invitations.extend(world.take(CORE));
    assert_eq!(invitations.len(), 5000);
    invitations.iter().for_each(|invitation| world.reply(CORE, invitation, 180));

    enqueue(&mut world, CHIEF, &invite.cancel());
    assert!(most_in_a_turn(&mut world, |world| world.count(Counter::MessagesSent)) <= 64 + 2);
    assert_eq!((world.take(CORE).len(), world.gauges().legs), (5000, 2));
}

#[test]
fn invitations_go_at_the_pace_of_their_responses() {
    let mut world = beside(large(1000));
    world.dial(CHIEF, call_large());
    let first = world.take(CORE);
    assert_eq!(first.len(), 64);
    first[..31].iter().for_each(|invitation| world.reply(CORE, invitation, 100));
    // A second response to one invitation makes no more room.
    world.reply(CORE, &first[0], 180);
    assert_eq!(world.take(CORE).len(), 0);
    world.reply(CORE, &first[31], 100);
    assert_eq!(world.take(CORE).len(), 32);

    world.pass(4);
    assert_eq!(world.take(CORE).len(), 0);
    world.pass(1);
    assert_eq!(world.take(CORE).len(), 64);
}

#[test]
fn members_who_are_offline_do_not_defeat_the_slices() {
    for group in [large(3000), large(3000).set("on-network-max-participant-count", 10)] {
        let setup = Setup::without_routes(Group::of(&[ENGINE])).set("mcptt.affiliation", "'all-members'");
        let mut world = on_one_shard(setup, group).start();
        enqueue(&mut world, CHIEF, &call_large());
        assert!(most_in_a_turn(&mut world, |world| world.count(Counter::Invitations)) <= 64);
        assert_eq!(world.count(Counter::Invitations), 3000);
        assert_eq!(world.take(CHIEF).iter().map(Sip::kind).collect::<Vec<_>>(), ["100", "480"]);
    }
}

#[test]
fn a_small_call_overtakes_a_large_groups_responses() {
    let mut world = beside(large(3000));
    world.dial(CHIEF, call_large());
    world.pass(300);
    for invitation in world.take(CORE) {
        enqueue(&mut world, CORE, &CORE.response(&invitation, 180));
        enqueue(&mut world, CORE, &CORE.response(&invitation, 200));
    }
    enqueue(&mut world, ENGINE, &ENGINE.invite());
    while world.take(DISPATCH).is_empty() {
        assert!(world.turn());
    }
    let acknowledged = world.take(CORE).len();
    assert!(acknowledged < 1000, "{acknowledged}");
    world.collect();
    assert_eq!((acknowledged + world.take(CORE).len(), world.count(Counter::MessagesReceived)), (3000, 6002));
}

#[test]
fn a_members_bye_stays_behind_its_200() {
    let mut world = beside(large(200));
    world.dial(CHIEF, call_large());
    world.pass(20);
    for invitation in world.take(CORE) {
        enqueue(&mut world, CORE, &CORE.response(&invitation, 200));
        enqueue(&mut world, CORE, &Call::received(CORE, &invitation).request("BYE"));
    }
    world.collect();
    assert_eq!(world.take(CORE).iter().filter(|message| message.kind() == "200").count(), 200);
}

#[test]
fn the_floor_and_speech_reach_a_large_group_in_slices_and_in_order() {
    let mut world = beside(large(300));
    let small = world.establish([ENGINE, DISPATCH]);
    let (talker, listeners) = establish_large(&mut world, 300);
    let floor = Socket(talker.server.media_port("application").unwrap() - FIRST_MEDIA_PORT);
    world.engines[0].receive_media(world.now, floor, CHIEF.floor(), &floor_message(CHIEF, REQUEST, &[]));
    let spoken = [1, 2].map(|sequence| receive_speech(&mut world, &talker, sequence));
    world.turn();
    world.expect_floor(CHIEF, GRANTED);
    let told = |world: &World| listeners.iter().filter(|call| world.packets.contains_key(&call.who.floor())).count();
    assert!((1..=64).contains(&told(&world)));

    let floor = Socket(small[0].server.media_port("application").unwrap() - FIRST_MEDIA_PORT);
    world.engines[0].receive_media(world.now, floor, ENGINE.floor(), &floor_message(ENGINE, REQUEST, &[]));
    world.turn();
    world.expect_floor(ENGINE, GRANTED);
    assert!(told(&world) <= 128 && world.count(Counter::PacketsForwarded) == 0);

    assert_eq!(most_in_a_turn(&mut world, |world| world.count(Counter::PacketsForwarded)), 64);
    for listener in &listeners {
        assert_eq!(world.floor_messages(listener.who).iter().map(|message| message.kind).collect::<Vec<_>>(), [TAKEN]);
        assert_eq!(world.heard_by(listener.who), spoken);
    }
    assert!(world.heard_by(CHIEF).is_empty());
}

#[test]
fn listeners_who_leave_during_a_packet_cost_the_others_nothing() {
    for turns in 1..=5 {
        let mut world = beside(large(300));
        let (talker, mut listeners) = establish_large(&mut world, 300);
        world.take_floor(&talker, 0);
        let spoken = [1, 2].map(|sequence| receive_speech(&mut world, &talker, sequence));
        (0..turns).for_each(|_| _ = world.turn());
        for index in [299, 250, 128, 63, 1, 0] {
            let mut leaver = listeners.remove(index);
            enqueue(&mut world, leaver.who, &leaver.request("BYE"));
        }
        world.collect();
        listeners.iter().for_each(|listener| assert_eq!(world.heard_by(listener.who), spoken));
    }
}

#[test]
fn speech_that_has_fallen_behind_loses_its_oldest_packets() {
    let mut world = beside(large(100));
    let (talker, listeners) = establish_large(&mut world, 100);
    world.take_floor(&talker, 0);
    let spoken: Vec<_> = (0..13).map(|sequence| receive_speech(&mut world, &talker, sequence)).collect();
    world.collect();
    assert_eq!(world.count(Counter::PacketsLate), 3);
    listeners.iter().for_each(|listener| assert_eq!(world.heard_by(listener.who), spoken[3..]));
}

/// Both groups' members are behind one TCP connection, which is congested from the start.
fn behind_a_congested_hop(members: usize) -> World {
    let route = format!("[[route]]\ndomain = '{DOMAIN}'\nnext_hop = 'tcp:{}'", CORE.addr());
    let setup = Setup::without_routes(Group::of(&[ENGINE, DISPATCH])).table(&route);
    let mut world = on_one_shard(setup.set("mcptt.affiliation", "'all-members'"), large(members)).start();
    set_hop(&mut world, WriteState::Congested);
    world
}

fn set_hop(world: &mut World, state: WriteState) {
    world.engines[0].set_write_state(ConnectionKey::Remote(Transport::Tcp, CORE.addr()), state);
}

#[test]
fn a_slow_hop_gets_every_invitation_and_a_small_calls_first() {
    let mut world = behind_a_congested_hop(2000);
    world.dial(CHIEF, call_large());
    world.pass(200);
    world.dial(ENGINE, ENGINE.invite());
    assert!(world.take(CORE).is_empty());
    let mut invited = Vec::new();
    while invited.len() < 2001 {
        set_hop(&mut world, WriteState::Clear);
        world.turn();
        set_hop(&mut world, WriteState::Congested);
        world.pass(35);
        let slice = world.take(CORE);
        assert!((1..=32).contains(&slice.len()));
        invited.extend(slice.iter().map(|invitation| invitation.xml("mcptt-request-uri").unwrap().to_owned()));
    }
    assert!(invited[..2].contains(&DISPATCH.id()));
    assert_eq!((invited.iter().collect::<HashSet<_>>().len(), world.count(Counter::RequestsHeld)), (2001, 2001));
}

#[test]
fn a_held_invitation_is_never_sent_once_it_is_cancelled() {
    let mut world = behind_a_congested_hop(1);
    let invite = world.dial(ENGINE, ENGINE.invite());
    world.ask(ENGINE, &invite.cancel(), "200");
    world.failed(ENGINE, &invite, "487");
    set_hop(&mut world, WriteState::Clear);
    world.expect_all_clear();
}

#[test]
fn held_requests_fail_when_their_connection_closes() {
    let mut world = behind_a_congested_hop(1);
    let group_call = world.dial(ENGINE, ENGINE.invite());
    let proxied = world.dial(LADDER, LADDER.request("INVITE", &MEDIC.id()));
    set_hop(&mut world, WriteState::Closed);
    world.collect();
    world.failed(ENGINE, &group_call, "480");
    world.failed(LADDER, &proxied, "500");
    world.expect_all_clear();
}
