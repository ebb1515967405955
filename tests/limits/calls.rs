//! Sessions, their dialogs and their media.

use base64::prelude::*;
use muster::internal::base::Counter;
use rtc_srtp::context::Context;
use rtc_srtp::protection_profile::ProtectionProfile;

use crate::memory::expect_flat;
use muster::internal::sip::{Flow, Transport};

use crate::support::*;
use crate::{status, unit, with_units};

fn pair() -> Group {
    Group::of(&[ENGINE, DISPATCH])
}

/// A member of a chat group, at an address of its own.
fn join_chat(world: &mut World, index: usize) -> Call {
    let who = Radio { port: 7000 + 10 * index as u16, ..ENGINE };
    let invite = who.invite().replace("prearranged", "chat").replace(&ENGINE.id(), &unit(index));
    world.join(who, &invite)
}

fn chat(members: usize) -> World {
    World::of(with_units(Group::of(&[]).set("invite-members", false), members))
}

#[test]
fn sessions_and_legs() {
    for (key, value, room) in [("mcptt.max_sessions", "3", 3), ("media.legs_per_port", "1", usize::from(PAIRS) / 2)] {
        let setup = Setup::new(pair()).set("sip.shards", "1").set(key, value);
        let mut world = (0..4).fold(setup, |setup, index| setup.group(pair().named(&format!("g{index}")))).start();
        for index in 0..4 {
            let invite = ENGINE.invite().replace("sip:fire", &format!("sip:g{index}"));
            assert_eq!(status(&mut world, ENGINE, &invite), if index < room { "100" } else { "500" });
        }
        assert_eq!(status(&mut world, ENGINE, &ENGINE.invite().emergency()), "100");
    }
}

#[test]
fn a_session_interval() {
    let mut world = World::of(pair());
    world.ask(ENGINE, &ENGINE.invite().with("Supported: timer\nSession-Expires: 89"), "422");
    let [engine, _] =
        world.establish_with([ENGINE, DISPATCH], ENGINE.invite().with("Session-Expires: 999999\nMin-SE: 999999"));
    assert_eq!(engine.server.header("Session-Expires"), "86400;refresher=uas");
}

#[test]
fn reliable_provisional_responses() {
    for (tags, pracks) in [(1, 64), (1000, 16)] {
        let mut world = World::of(pair());
        world.dial(ENGINE, ENGINE.invite());
        let invitation = world.expect(DISPATCH, "INVITE");
        for index in 0..300 {
            let progress = invitation.response(183, &(index % tags).to_string());
            world.send(DISPATCH, &progress.with(&format!("Require: 100rel\nRSeq: {}", index + 1)));
        }
        assert_eq!(world.take(DISPATCH).len(), pracks);
    }
}

#[test]
fn subscriptions_to_a_group() {
    for (event, most) in [("conference", 2 * 8), ("presence", 4)] {
        let mut world = World::of(pair());
        for index in 0..100 {
            let subscribe = ENGINE.about_group("SUBSCRIBE").with(&format!("Event: {event}"));
            assert_eq!(status(&mut world, ENGINE, &subscribe), if index < most { "200" } else { "500" });
        }
        assert_eq!(world.gauges().subscriptions, most);
    }
}

#[test]
fn fan_outs_that_wait() {
    // The route's name is never resolved, so the fan-outs have nothing to write.
    let route = "[[route]]\ndomain = 'far.example'\nnext_hop = 'udp:far.example:5060'";
    let group = (0..40).fold(pair(), |group, index| group.listing(&format!("sip:{index}@far.example")));
    let mut world = Setup::new(group).table(route).set("sip.shards", "1").start();
    for who in [ENGINE, DISPATCH].into_iter().cycle().take(1100) {
        let alert = who.about_group("MESSAGE").param("alert-ind", "true");
        world.enqueue(Flow::new(who.addr(), Transport::Udp, 0), alert.text.as_bytes());
    }
    world.collect();
    let sent = world.take_all();
    let [accepted, refused] = ["200", "500"].map(|status| sent.iter().filter(|it| it.kind() == status).count());
    // One fan-out ends for every 128 alerts that are read meanwhile.
    assert_eq!((accepted, refused), (1024 + 1100 / 128, 76 - 1100 / 128));
}

#[test]
fn the_size_of_a_packet() {
    let (mut world, [engine, _]) = call_of([ENGINE, DISPATCH]);
    world.take_floor(&engine, 0);
    for (length, heard) in [(7, 0), (1500, 1), (1501, 0), (65_535, 0)] {
        let mut packet = rtp(ENGINE, 97, 1);
        packet.resize(length, 0);
        world.send_speech(&engine, &packet);
        assert_eq!(world.heard_by(DISPATCH).len(), heard);
    }
    assert_eq!(world.count(Counter::PacketsMalformed), 3);
}

#[test]
fn the_floor_queue() {
    let mut world = chat(34);
    let calls: Vec<_> = (0..34).map(|index| join_chat(&mut world, index)).collect();
    world.take_floor(&calls[0], 0);
    calls[1..].iter().for_each(|call| world.press(call, 0));
    assert_eq!(world.expect_floor(calls[32].who, POSITION).field(3), [32, 0]);
    assert_eq!(world.expect_floor(calls[33].who, DENY).cause(), 7);
}

#[test]
fn buffered_speech() {
    let mut world = World::of(pair());
    world.dial(ENGINE, ENGINE.invite().floor_params("mc_implicit_request"));
    let invitation = world.expect(DISPATCH, "INVITE");
    world.send(DISPATCH, &DISPATCH.response(&invitation, 183).with("P-Answer-State: Unconfirmed"));
    let (engine, packet) = (world.connected(ENGINE), [rtp(ENGINE, 97, 1), vec![0; 972]].concat());
    expect_flat(1000, |_| world.send_speech(&engine, &packet));
    assert_eq!(world.floor_messages(ENGINE).last().unwrap().cause(), 6);
    assert_eq!(world.count(Counter::PacketsOutOfState), 2000 - (256 << 10) / packet.len() as u64);
}

#[test]
fn the_sources_and_the_replay_window_of_an_srtp_key() {
    let key = format!("/16000\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{}\n", BASE64_STANDARD.encode([9; 30]));
    let mut world = World::of(pair());
    let [engine, _] = world.establish_with([ENGINE, DISPATCH], ENGINE.invite().replace("/16000\n", &key));
    world.take_floor(&engine, 0);
    let (provider, profile) = (rtc_srtp::crypto::default_provider().unwrap(), ProtectionProfile::Aes128CmHmacSha1_80);
    let mut is_heard = |source: u16, sequence| {
        let mut cipher = Context::new(&[9; 16], &[9; 14], profile, None, None, provider.crypto()).unwrap();
        world.send_speech(&engine, &cipher.encrypt_rtp(&rtp(Radio { port: source, ..ENGINE }, 97, sequence)).unwrap());
        !world.heard_by(DISPATCH).is_empty()
    };
    assert_eq!((0..100).filter(|&source| is_heard(source, 1000)).count(), 64);
    assert_eq!([1000 - 127, 1000 - 128].map(|sequence| is_heard(0, sequence)), [true, false]);
}
