//! The paths that must not allocate, and the budgets of those that must, under an allocator that counts.

#[path = "../benches/common/mod.rs"]
#[allow(dead_code, reason = "the benchmarks use the rest")]
mod common;
#[path = "../benches/memory/heap.rs"]
mod heap;
#[path = "../benches/memory/rig.rs"]
#[allow(dead_code, reason = "the benchmarks use the rest")]
mod rig;

use std::hint::black_box;
use std::net::SocketAddr;
use std::time::Duration;

use muster::internal::base::{CallIdHash, Slot, Time};
use muster::internal::client::media::{floor_kind, server_addresses};
use muster::internal::engine::Arrival;
use muster::internal::mcptt::info::Info;
use muster::internal::media::{Socket, floor::FloorMessageKind};
use muster::internal::sdp::{self, Description};
use muster::internal::sip::{Envelope, Message, Method, Parts, Status};
use muster::internal::timer::Wheel;

use crate::common::{documents, radio};
use crate::rig::Rig;

/// How often this thread allocates during `work`.
fn allocations(work: impl FnOnce()) -> u64 {
    let before = heap::allocations();
    work();
    heap::allocations() - before
}

#[test]
fn the_count_sees_allocation_and_growth() {
    let mut bytes = Vec::new();
    assert_eq!(allocations(|| bytes = black_box(vec![0u8; 8])), 1);
    assert_eq!(allocations(|| black_box(&mut bytes).reserve(100)), 1);
}

#[test]
fn parsing_a_request_or_a_response_allocates_nothing() {
    let invite = rig::member(0).group_invite(1, 1, true);
    let response = rig::respond(invite.as_bytes(), Status::OK);
    for (text, emergency) in [(invite, Some(true)), (response, None)] {
        let count = allocations(|| {
            let message = Message::parse(text.as_bytes()).unwrap();
            assert_eq!(Envelope::read(&message).unwrap().method, Method::Invite);
            let parts = Parts::of(&message).unwrap();
            assert!(Description::parse(parts.find(sdp::MEDIA_TYPE)).is_ok());
            assert_eq!(Info::of(&parts).ok().unwrap().indications.emergency, emergency);
        });
        assert_eq!(count, 0, "{text}");
    }
}

/// Each INVITE comes with its slot. At a first visit the shard only peeks at it, and at a later one parses it.
#[track_caller]
fn assert_steered_without_allocating(invites: impl Iterator<Item = (String, Slot)>, visits: u8) {
    let (mut rig, mut steered) = (Rig::new(4), 0);
    let arrival = Arrival { visits, ..rig.arrival(rig::member(0).sip) };
    for (invite, owner) in invites.map(|(invite, slot)| (invite, slot.shard(4))).filter(|(_, owner)| *owner != 0) {
        let mut hand_over = None;
        assert_eq!(allocations(|| hand_over = rig.engine.receive(rig.now, invite.as_bytes(), arrival)), 0);
        assert_eq!(hand_over.map(|hand_over| hand_over.shard), Some(owner));
        steered += 1;
    }
    assert!(steered > 0);
}

#[test]
fn steering_a_group_call_allocates_nothing() {
    let invite =
        |group| (rig::member(0).group_invite(group, group, false), Slot::of(documents::group_id(group).as_bytes()));
    assert_steered_without_allocating((0..100).map(invite), 1);
}

#[test]
fn steering_a_proxied_call_allocates_nothing() {
    let invites = (0..100).map(rig::proxied_invite).map(|invite| {
        let slot = CallIdHash::slot(Envelope::read(&Message::parse(invite.as_bytes()).unwrap()).unwrap().call_id);
        (invite, slot)
    });
    [0, 1].into_iter().for_each(|visits| assert_steered_without_allocating(invites.clone(), visits));
}

#[test]
fn a_warm_wheel_allocates_nothing() {
    let (mut wheel, mut ids, mut now) = (Wheel::default(), Vec::new(), Time::ZERO);
    let mut round = || {
        ids.clear();
        ids.extend((0..10_000).map(|n| wheel.start(now + Duration::from_millis(n * n), n)));
        assert_eq!(ids.iter().step_by(2).filter_map(|&id| wheel.stop(id)).count(), 5000);
        now += Duration::from_secs(100_000);
        assert_eq!(std::iter::from_fn(|| wheel.pop(now)).count(), 5000);
    };
    round();
    assert_eq!(allocations(|| (0..3).for_each(|_| round())), 0);
}

#[test]
fn forwarding_speech_in_a_warm_call_allocates_nothing() {
    let (mut rig, talker) = (Rig::new(1), rig::member(0));
    let answer = rig.start_group_call();
    let (speech, floor) = server_addresses(&Message::parse(&answer).unwrap()).unwrap();
    let socket = |addr: SocketAddr| Socket(addr.port() - rig::FIRST_MEDIA_PORT);
    rig.engine.receive_media(
        rig.now,
        socket(floor),
        talker.floor.unwrap().into(),
        &radio::floor_message(FloorMessageKind::Request),
    );
    let packets = rig.take_packets();
    assert!(packets.iter().any(|(_, _, bytes)| floor_kind(bytes) == Some(FloorMessageKind::Granted)));

    let mut talk = |sequence| {
        let packet = radio::speech_packet(sequence);
        rig.now += Duration::from_millis(20);
        rig.engine.receive_media(rig.now, socket(speech), talker.speech.into(), &packet);
        let packets = rig.take_packets();
        assert_eq!(packets.iter().filter(|(_, _, bytes)| *bytes == packet).count(), rig::MEMBERS - 1);
    };
    // The call's checkpoint is written in its first second.
    (0..50).for_each(&mut talk);
    assert_eq!(allocations(|| (50..1000).for_each(talk)), 0);
}

/// The allocations of one call, rounded up, in an engine whose tables have grown to fit.
fn allocations_a_call(call: fn(&mut Rig)) -> u64 {
    let mut rig = Rig::with_groups(1, 10);
    rig.meter = heap::allocations;
    (0..100).for_each(|_| call(&mut rig));
    rig.used = 0;
    (0..200).for_each(|_| call(&mut rig));
    rig.used.div_ceil(200)
}

#[test]
fn a_proxied_call_keeps_to_its_budget() {
    let count = allocations_a_call(Rig::proxied_call);
    assert!((1..=8).contains(&count), "{count}");
}

#[test]
fn a_group_call_of_five_keeps_to_its_budget() {
    let count = allocations_a_call(|rig| {
        let answer = rig.start_group_call();
        rig.end_group_call(&answer);
    });
    assert!((1..=64).contains(&count), "{count}");
}

#[test]
fn an_established_leg_keeps_to_its_budget() {
    let mut rig = Rig::with_groups(1, 400);
    let before = heap::bytes();
    (0..400).for_each(|_| _ = rig.start_group_call());
    let bytes = (heap::bytes() - before) as usize / rig.engine.gauges().legs;
    assert!((1..=1350).contains(&bytes), "{bytes}");
}

#[test]
fn an_established_leg_of_a_client_keeps_to_its_budget() {
    let mut rig = Rig::with_clients(400);
    let before = heap::bytes();
    (0..400).for_each(|_| _ = rig.start_group_call());
    let gauges = rig.engine.gauges();
    assert_eq!(gauges.client_calls, gauges.legs);
    let bytes = (heap::bytes() - before) as usize / gauges.legs;
    assert!((1..=3500).contains(&bytes), "{bytes}");
}
