//! RTP fan-out, hold, NAT latching, shared ports and SRTP.

use base64::prelude::*;
use muster::internal::base::Counter;
use rtc_srtp::context::Context;
use rtc_srtp::protection_profile::ProtectionProfile;

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];

#[test]
fn the_holders_speech_reaches_each_other_leg_with_its_payload_type() {
    let mut world = World::of(Group::of(&TRIO));
    let [engine, _] = world.establish([ENGINE, DISPATCH]);
    let invitation = world.expect(LADDER, "INVITE");
    world.send(
        LADDER,
        &LADDER.response(&invitation, 200).replace("AVP 97", "AVP 104").replace("rtpmap:97", "rtpmap:104"),
    );
    world.take_floor(&engine, 0);
    world.send_speech(&engine, &rtp(ENGINE, 0x80 | 97, 1));
    world.send_speech(&engine, &rtp(ENGINE, 13, 2));
    assert_eq!(
        [world.heard_by(ENGINE), world.heard_by(DISPATCH), world.heard_by(LADDER)],
        [vec![], vec![rtp(ENGINE, 0x80 | 97, 1)], vec![rtp(ENGINE, 0x80 | 104, 1)]]
    );
}

#[test]
fn speech_from_anyone_else_is_not_forwarded() {
    let (mut world, [engine, dispatch, _]) = call_of(TRIO);
    world.take_floor(&engine, 0);
    (0..50).for_each(|sequence| _ = world.speak(&dispatch, sequence));
    for forger in [UNTRUSTED.speech(), ENGINE.speech().with_port(9999), ENGINE.floor()] {
        world.send_packet(forger, engine.server.media_port("audio").unwrap(), &rtp(ENGINE, 97, 1));
    }
    assert!(world.heard_by(LADDER).is_empty());
    assert_eq!(
        world.floor_messages(DISPATCH).iter().map(|revoke| (revoke.kind, revoke.cause())).collect::<Vec<_>>(),
        [(REVOKE, 3)]
    );
    assert_eq!((world.count(Counter::PacketsOutOfState), world.count(Counter::PacketsUnknownSource)), (50, 3));
}

#[test]
fn an_offer_with_no_floor_line_only_listens() {
    let (mut world, [engine, _, mut ladder]) = call_of(TRIO);
    world.hang_up(&mut ladder);
    let ladder =
        world.join(LADDER, &LADDER.invite().replace("m=application 6034 udp MCPTT\na=fmtp:MCPTT mc_queueing\n", ""));
    assert_eq!(ladder.server.media_port("application"), None);
    world.speak(&ladder, 1);
    world.take_floor(&engine, 0);
    assert_eq!([world.speak(&engine, 2)], *world.heard_by(LADDER));
}

#[test]
fn hold_and_a_new_address_take_effect() {
    let (mut world, [engine, mut dispatch]) = call_of([ENGINE, DISPATCH]);
    world.take_floor(&engine, 0);
    for (old, new, answer) in
        [("t=0 0", "t=0 0\na=sendonly", Some("only")), ("c=IN IP4 127.0.0.1", "c=IN IP4 0.0.0.0", None)]
    {
        assert_eq!(world.ask(DISPATCH, &dispatch.reinvite().replace(old, new), "200").sdp("a=recv"), answer);
        world.speak(&engine, 1);
        assert!(world.packets.is_empty());
    }
    let ok = world.ask(DISPATCH, &dispatch.request("INVITE").with_sdp(&MEDIC.sdp()), "200");
    assert_eq!(ok.sdp("o=").unwrap().split(' ').nth(2), Some("3"));
    assert_eq!([world.speak(&engine, 2)], *world.heard_by(MEDIC));
    world.let_go(&engine);
    world.packets.clear();
    world.press(&dispatch, 0);
    assert!(world.packets.is_empty());
    dispatch.who = MEDIC;
    world.take_floor(&dispatch, 0);
}

#[test]
fn a_leg_behind_a_nat_is_latched_once_and_only_to_its_own_host() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
    let [engine, dispatch] = world.establish_with(
        [ENGINE, DISPATCH],
        ENGINE.invite().replace("IP4 127.0.0.1", "IP4 192.168.1.2").replace("/16000", "/16000\na=ssrc:6010 cname:e"),
    );
    let (port, public) = (engine.server.media_port("audio").unwrap(), ENGINE.addr().with_port(40_000));
    let keep_alive = &rtp(ENGINE, 97, 0)[..12];
    world.send_packet(UNTRUSTED.speech(), port, keep_alive);
    world.send_packet(public.with_port(40_001), port, &rtp(MEDIC, 97, 0));
    world.send_packet(public, port, keep_alive);
    world.send_packet(public.with_port(40_002), port, keep_alive);
    world.take_floor(&dispatch, 0);
    assert_eq!([world.speak(&dispatch, 1)], *world.packets_to(public));
    assert!(world.packets.is_empty());
    world.let_go(&dispatch);
    world.send_packet(public.with_port(40_004), port + 1, &floor_message(ENGINE, REQUEST, &[]));
    assert_eq!(Floor::parse(0, &world.packets_to(public.with_port(40_004))[0]).kind, GRANTED);
    assert_eq!(world.count(Counter::Latched), 2);
}

#[test]
fn legs_share_a_port_unless_their_addresses_clash() {
    let (mut world, [engine, dispatch, mut ladder]) = call_of(TRIO);
    assert!(
        [&dispatch, &ladder].iter().all(|call| call.server.media_port("audio") == engine.server.media_port("audio"))
    );
    world.hang_up(&mut ladder);
    let twin = world.join(LADDER, &LADDER.invite().replace("6032", "6012").replace("6034", "6014"));
    assert_ne!(twin.server.media_port("audio"), engine.server.media_port("audio"));
    world.packets.clear();
    world.press(&engine, 0);
    assert_eq!(world.expect_floor(DISPATCH, TAKEN).talker(), ENGINE.id());
}

#[test]
fn a_member_whose_answer_clashes_is_moved_when_it_matters() {
    let mut world = World::of(Group::of(&TRIO));
    let [engine, _] = world.establish([ENGINE, DISPATCH]);
    let invitation = world.expect(LADDER, "INVITE");
    let twin = |request: &Sip| LADDER.response(request, 200).with_sdp(&ENGINE.sdp());
    world.send(LADDER, &twin(&invitation));
    world.expect(LADDER, "ACK");
    world.expect_silence();
    world.press(&engine, 0);
    let moved = world.expect(LADDER, "INVITE");
    assert_ne!(moved.media_port("audio"), invitation.media_port("audio"));
    world.send(LADDER, &twin(&moved));
    world.press(&engine, 0);
    assert_eq!(world.expect_floor(DISPATCH, TAKEN).talker(), ENGINE.id());
}

#[test]
fn when_ports_run_out_new_calls_are_refused_and_running_ones_go_on() {
    let mut world = Setup::new(Group::of(&TRIO))
        .group(Group::of(&TRIO).named("second"))
        .set("sip.shards", "1")
        .set("media.legs_per_port", "1")
        .start();
    let [engine, ..] = world.establish(TRIO);
    assert!(world.ask(ENGINE, &ENGINE.invite().replace("sip:fire", "sip:second"), "500").has("Retry-After"));
    world.take_floor(&engine, 0);
    assert_eq!([world.speak(&engine, 1)], *world.heard_by(LADDER));
}

fn cipher(key: &[u8]) -> Context {
    let provider = rtc_srtp::crypto::default_provider().unwrap();
    Context::new(&key[..16], &key[16..], ProtectionProfile::Aes128CmHmacSha1_80, None, None, provider.crypto()).unwrap()
}

/// Adds keys for speech and for floor control.
fn keyed(message: &Sip, key: u8) -> Sip {
    let line = |key| format!("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{}|2^31\n", BASE64_STANDARD.encode([key; 30]));
    message
        .replace("/16000\n", &format!("/16000\n{}", line(key)))
        .replace("mc_queueing\n", &format!("mc_queueing\n{}", line(key + 1)))
}

fn server_ciphers(message: &Sip) -> [Context; 2] {
    let keys =
        message.body().lines().filter_map(|line| line.strip_prefix("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:"));
    keys.map(|key| cipher(&BASE64_STANDARD.decode(key).unwrap())).collect::<Vec<_>>().try_into().ok().unwrap()
}

#[test]
fn each_leg_has_its_own_srtp_keys_or_none() {
    let mut world = World::of(Group::of(&TRIO));
    let [engine, _] =
        world.establish_with([ENGINE, LADDER], keyed(&ENGINE.invite(), 10).replace("RTP/AVP", "RTP/SAVP"));
    assert!(engine.server.sdp("m=audio").unwrap().contains("RTP/SAVP"));
    let invitation = world.expect(DISPATCH, "INVITE");
    world.send(DISPATCH, &keyed(&DISPATCH.response(&invitation, 200), 20));
    let ([_, mut engine_floor], [mut dispatch_speech, _]) =
        (server_ciphers(&engine.server), server_ciphers(&invitation));
    let (port, request) = (engine.server.media_port("application").unwrap(), floor_message(ENGINE, REQUEST, &[]));
    world.send_packet(ENGINE.floor(), port, &request);
    assert!(world.packets_to(ENGINE.floor()).is_empty());
    world.send_packet(ENGINE.floor(), port, &cipher(&[11; 30]).encrypt_rtcp(&request).unwrap());
    assert_eq!(
        Floor::parse(0, &engine_floor.decrypt_rtcp(&world.packets_to(ENGINE.floor())[0]).unwrap()).kind,
        GRANTED
    );

    let plain = rtp(ENGINE, 97, 1);
    let sealed = cipher(&[10; 30]).encrypt_rtp(&plain).unwrap();
    // Only the first is authentic and fresh.
    for packet in [&sealed[..], &sealed[..], &plain, &cipher(&[9; 30]).encrypt_rtp(&rtp(ENGINE, 97, 2)).unwrap()] {
        world.send_speech(&engine, packet);
    }
    assert_eq!(world.heard_by(LADDER), [&plain[..]]);
    let [heard] = &world.heard_by(DISPATCH)[..] else { panic!() };
    assert_ne!(heard[12..52], plain[12..]);
    assert_eq!(dispatch_speech.decrypt_rtp(heard).unwrap()[12..], plain[12..]);
}

#[test]
fn talkers_with_one_ssrc_never_share_keystream() {
    let mut world = World::of(Group::of(&TRIO));
    let [_, dispatch, ladder] = world.establish_with(TRIO, keyed(&ENGINE.invite(), 10));
    let mut heard = Vec::new();
    for talker in [&dispatch, &ladder] {
        world.take_floor(talker, 0);
        world.send_speech(talker, &rtp(MEDIC, 97, 1));
        heard.extend(world.heard_by(ENGINE));
        world.let_go(talker);
    }
    assert_ne!(heard[0][12..52], heard[1][12..52]);
}

#[test]
fn where_srtp_is_required_a_plain_leg_is_refused() {
    let mut world = Setup::new(Group::of(&[ENGINE, DISPATCH])).set("media.srtp", "'required'").start();
    world.ask(ENGINE, &ENGINE.invite(), "488");
    world.dial(ENGINE, keyed(&ENGINE.invite(), 10));
    assert!(world.answer(DISPATCH).server.sdp("m=audio").unwrap().contains("RTP/SAVP"));
    world.expect(DISPATCH, "BYE");
    world.expect(ENGINE, "488");
}
