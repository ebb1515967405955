//! Ordinary SIP phones in a group that allows them.

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];
const STAR: u8 = 10;
const HASH: u8 = 11;

fn phone_sdp(who: Radio) -> String {
    who.sdp().split("m=application").next().unwrap().replace("AVP 97", "AVP 97 101")
        + "a=rtpmap:101 telephone-event/16000\n"
}

fn dial(who: Radio, uri: &str) -> Sip {
    who.request("INVITE", uri).with_sdp(&phone_sdp(who))
}

/// One key press: several packets with one timestamp.
fn key(world: &mut World, call: &Call, event: u8, sequence: u16) {
    for flags in [0, 0, 0x80] {
        world.send_speech(call, &[&rtp(call.who, 101, sequence)[..12], &[event, flags, 0, 160]].concat());
    }
}

#[test]
fn a_phone_dials_the_group_and_keys_with_star_and_hash() {
    for uri in [GROUP, "sip:fire@127.0.0.1:5060"] {
        let mut world = Setup::direct(Group::of(&TRIO).element("m:plain-phones", "")).serving(&[DISPATCH]);
        world.register(LADDER);
        world.dial_as(ENGINE, &dial(ENGINE, uri));
        let invitation = world.expect(LADDER, "INVITE");
        assert!(
            invitation.header("Content-Type") == "application/sdp"
                && invitation.header("From").contains(GROUP)
                && !invitation.has("Accept-Contact")
        );
        world.send(LADDER, &LADDER.response(&invitation, 200).with_sdp(&phone_sdp(LADDER)));
        let (ladder, dispatch, engine) =
            (Call::received(LADDER, &invitation), world.answer(DISPATCH), world.connected(ENGINE));
        assert!(dispatch.server.body().contains(INFO_TYPE) && engine.server.body().contains("telephone-event"));
        world.packets.clear();
        world.speak(&engine, 1);
        key(&mut world, &engine, STAR, 2);
        assert_eq!(world.expect_floor(DISPATCH, TAKEN).talker(), ENGINE.id());
        key(&mut world, &ladder, STAR, 1);
        world.speak(&ladder, 2);
        assert_eq!([world.speak(&engine, 3)], *world.heard_by(DISPATCH));
        key(&mut world, &engine, HASH, 4);
        world.take_floor(&dispatch, 0);
        let spoken = world.speak(&dispatch, 9000);
        assert_eq!(world.heard_by(LADDER)[0][12..], spoken[12..]);
        world.let_go(&dispatch);
        key(&mut world, &ladder, STAR, 3);
        world.speak(&ladder, 4);
        // A phone hears one stream, whoever talks.
        let [first, second] = &world.heard_by(ENGINE)[..] else { panic!() };
        assert_eq!((&first[8..12], first[3].wrapping_add(1)), (&second[8..12], second[3]));
    }
}

#[test]
fn only_an_authenticated_member_of_a_group_that_allows_it() {
    let mut world = Setup::direct(Group::of(&TRIO).element("m:plain-phones", ""))
        .group(Group::of(&TRIO).named("closed"))
        .serving(&[DISPATCH]);
    world.ask(UNTRUSTED, &dial(UNTRUSTED, GROUP), "407");
    assert_eq!(world.refused_later(MEDIC, &dial(MEDIC, GROUP), "403").warning_codes(), ["116"]);
    world.ask(ENGINE, &dial(ENGINE, "sip:closed@mcptt.example.org"), "403");
    world.expect_silence();
}
