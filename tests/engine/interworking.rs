//! The interworking function and its link to a radio gateway (TS 29.379 110.1.1.4.2).

use muster::internal::config::engine_settings;

use crate::support::*;

const GATEWAY: Radio = Radio { name: "gateway", host: "127.0.0.3", port: 5060 };
const TALKGROUP: &str = "sip:tg-1@radio.example";
const RADIOS: [&str; 2] = ["sip:1001@radio.example", "sip:1002@radio.example"];
const KEY: u8 = 10;
const UNKEY: u8 = 11;

fn group() -> Group {
    let group = Group::of(&[ENGINE, DISPATCH]).listing(RADIOS[0]).listing(RADIOS[1]);
    group.element(
        "gi:preferred-voice-encodings",
        "<gi:encoding name='PCMU'/><gi:encoding name='PCMA'/><gi:encoding name='AMR-WB'/>",
    )
}

/// `keys` are more lines of the talkgroup's table.
fn setup(group: Group, keys: &str) -> Setup {
    Setup::new(group).table(&format!(
        "[[route]]\ndomain = 'radio.example'\nnext_hop = 'udp:{}'\n[[route.talkgroup]]\nid = '{TALKGROUP}'\nradios = {RADIOS:?}\n{keys}",
        GATEWAY.addr()
    ))
}

fn gateway_sdp() -> String {
    GATEWAY.sdp().split("m=application").next().unwrap().replace("AVP 97", "AVP 97 101")
        + "a=rtpmap:101 telephone-event/16000\n"
}

fn gateway_calls() -> Sip {
    GATEWAY.request("INVITE", GROUP).replace(&GATEWAY.id(), TALKGROUP).with_sdp(&gateway_sdp())
}

/// Everyone has answered, in this codec under payload type 97.
fn linked(setup: Setup, codec: &str) -> (World, [Call; 3]) {
    let mut world = setup.start();
    world.dial(ENGINE, ENGINE.invite().replace("AMR-WB/16000", codec));
    let [dispatch, gateway] = [(DISPATCH, DISPATCH.sdp()), (GATEWAY, gateway_sdp())].map(|(who, sdp)| {
        let invitation = world.expect(who, "INVITE");
        world.send(who, &who.response(&invitation, 200).with_sdp(&sdp.replace("AMR-WB/16000", codec)));
        world.expect(who, "ACK");
        Call::received(who, &invitation)
    });
    let engine = world.connected(ENGINE);
    world.expect_silence();
    world.packets.clear();
    (world, [engine, dispatch, gateway])
}

fn keyed_by_events(keys: &str) -> (World, [Call; 3]) {
    linked(setup(group().priority(DISPATCH, 9), keys), "AMR-WB/16000")
}

fn send_event(world: &mut World, gateway: &Call, event: u8, sequence: u16) {
    for flags in [0, 0x80, 0x80] {
        world.send_speech(gateway, &[&rtp(GATEWAY, 101, sequence)[..12], &[event, flags, 0, 160]].concat());
    }
}

fn send_frame(world: &mut World, gateway: &Call, payload: &[u8]) {
    world.send_speech(gateway, &[&rtp(GATEWAY, 97, 1)[..12], payload].concat());
}

#[test]
fn a_talkgroup_has_one_leg_in_plain_sip_however_many_radios_it_has() {
    let (mut world, [mut engine, mut dispatch, gateway]) = keyed_by_events("");
    let invitation = &gateway.server;
    assert_eq!(
        (invitation.uri(), invitation.header("Content-Type"), invitation.header("Priority")),
        (TALKGROUP, "application/sdp", "normal")
    );
    assert!(invitation.header("From").contains(GROUP) && !invitation.has("Accept-Contact"));
    assert_eq!(
        (invitation.sdp("a=rtpmap:101 "), invitation.media_port("application")),
        (Some("telephone-event/16000"), None)
    );
    // Radios cannot read an alert.
    world.ask(ENGINE, &ENGINE.about_group("MESSAGE").param("alert-ind", "true"), "200");
    [ENGINE, DISPATCH].into_iter().for_each(|who| _ = world.reply_ok(who, "MESSAGE"));
    world.hang_up(&mut engine);
    world.hang_up(&mut dispatch);
    world.reply_ok(GATEWAY, "BYE");
    world.expect_silence();
}

#[test]
fn events_key_the_radios_and_the_floor() {
    for (keys, key, unkey) in [("", KEY, UNKEY), ("key_event = 12\nunkey_event = 15", 12, 15)] {
        let (mut world, [engine, _, gateway]) = keyed_by_events(keys);
        world.press(&engine, 0);
        let spoken = world.speak(&engine, 1);
        world.let_go(&engine);
        let heard = world.heard_by(GATEWAY);
        let events: Vec<_> =
            heard.iter().filter(|packet| packet[1] & 0x7f == 101).map(|packet| (packet[12], packet[13] >> 7)).collect();
        assert_eq!(events, [(key, 0), (key, 1), (key, 1), (key, 1), (unkey, 0), (unkey, 1), (unkey, 1), (unkey, 1)]);
        assert_eq!(heard[4][12..], spoken[12..]);
        assert!(
            heard.windows(2).all(|pair| pair[0][8..12] == pair[1][8..12] && pair[0][3].wrapping_add(1) == pair[1][3])
        );
        world.packets.clear();
        world.speak(&gateway, 1);
        send_event(&mut world, &gateway, key, 2);
        assert_eq!(world.expect_floor(ENGINE, TAKEN).talker(), TALKGROUP);
        assert_eq!([world.speak(&gateway, 3)], *world.heard_by(ENGINE));
        send_event(&mut world, &gateway, unkey, 4);
        world.expect_floor(ENGINE, IDLE);
        assert!(world.heard_by(GATEWAY).is_empty());
    }
}

#[test]
fn voice_keys_the_floor_and_silence_frees_it() {
    let speech: [(_, &[u8], &[u8]); 3] = [
        ("PCMU/8000", &[0xf8; 160], &[0xb8; 160]),
        ("PCMA/8000", &[0xd4; 160], &[0x90; 160]),
        ("AMR-WB/16000", &[1; 7], &[1; 61]),
    ];
    for (codec, quiet, loud) in speech {
        let (mut world, [engine, _, gateway]) = linked(setup(group(), "keying = 'voice'\nvoice_hang = '200ms'"), codec);
        assert!(!gateway.server.body().contains("telephone-event"));
        send_frame(&mut world, &gateway, quiet);
        assert!(world.packets.is_empty());
        for frame in [loud, quiet, loud, quiet] {
            send_frame(&mut world, &gateway, frame);
            world.pass(90);
        }
        world.pass(100);
        assert_eq!(world.heard_by(ENGINE).len(), 4);
        assert_eq!((world.expect_floor(ENGINE, TAKEN).at, world.expect_floor(ENGINE, IDLE).at), (0, 380));
        // What the gateway hears while it transmits is its own echo.
        world.take_floor(&engine, 0);
        send_frame(&mut world, &gateway, loud);
        world.let_go(&engine);
        send_frame(&mut world, &gateway, quiet);
        assert_eq!(world.floor_kinds(DISPATCH), [IDLE]);
    }
}

#[test]
fn a_radio_that_is_keyed_gets_the_floor_when_it_is_free_and_a_stuck_one_loses_it() {
    let (mut world, [engine, _, gateway]) = keyed_by_events("");
    world.take_floor(&engine, 0);
    send_event(&mut world, &gateway, KEY, 1);
    world.let_go(&engine);
    world.packets.clear();
    for sequence in 0..200 {
        world.pass(200);
        world.speak(&gateway, sequence);
    }
    // The stuck radio has the floor once, until T2 expires.
    assert_eq!(world.heard_by(ENGINE).len(), 150);
    assert_eq!(world.floor_kinds(ENGINE).iter().filter(|&&kind| kind == TAKEN).count(), 1);
}

#[test]
fn a_talkgroup_has_the_functions_own_priority() {
    let (mut world, [_, dispatch, gateway]) = keyed_by_events("priority = 10");
    world.take_floor(&dispatch, 9);
    send_event(&mut world, &gateway, KEY, 1);
    assert_eq!(world.expect_floor(DISPATCH, REVOKE).cause(), 4);
    // A radio cannot hear Floor Revoke, so it gets no grace.
    let (mut world, [_, dispatch, gateway]) = keyed_by_events("priority = 8");
    send_event(&mut world, &gateway, KEY, 1);
    world.press(&dispatch, 9);
    world.pass(1);
    assert_eq!(world.floor_kinds(DISPATCH), [TAKEN, POSITION, GRANTED]);
}

#[test]
fn the_functions_own_limits_hold_beside_the_documents() {
    let limited = |keys: &str| {
        setup(group().listing(&LADDER.id()).listing(&MEDIC.id()).priority(MEDIC, 3), keys)
            .set("mcptt.interworking", "{ max_participants = 3, minimum_to_start = 2 }")
            .start()
    };
    let mut world = limited("priority = 5");
    world.dial(ENGINE, ENGINE.invite());
    world.answer(MEDIC);
    let invitation = world.ring(GATEWAY);
    world.expect_silence();
    world.accept(GATEWAY, &invitation);
    assert_eq!(world.connected(ENGINE).server.warning_codes(), ["122"]);
    assert_eq!(world.ask(LADDER, &LADDER.invite(), "486").warning_codes(), ["122"]);
    // The talkgroup's priority counts in pre-emption too.
    let mut world = limited("priority = 0");
    world.establish([ENGINE, MEDIC, DISPATCH]);
    world.ask(GATEWAY, &gateway_calls(), "486");
    let mut world = limited("priority = 1");
    let [_, _, mut gateway] = world.establish([ENGINE, MEDIC, GATEWAY]);
    world.hang_up(&mut gateway);
    world.join(LADDER, &LADDER.invite());
    world.join(GATEWAY, &gateway_calls());
    world.reply_ok(LADDER, "BYE");
}

#[test]
fn a_required_radio_makes_its_talkgroup_required() {
    let mut world = setup(group().entry(RADIOS[1], REQUIRED), "").start();
    world.dial(ENGINE, ENGINE.invite());
    world.answer(DISPATCH);
    world.ring(GATEWAY);
    world.pass(2000);
    assert_eq!(world.connected(ENGINE).server.warning_codes(), ["111"]);
}

#[test]
fn the_gateway_starts_or_joins_a_call_for_its_own_talkgroup_only() {
    let mut world = setup(group(), "").start();
    for (sender, invite) in [
        (ROUTER, gateway_calls().replace("branch=", "rport;branch=")),
        (GATEWAY, gateway_calls().replace(TALKGROUP, &ENGINE.id())),
        (GATEWAY, GATEWAY.invite().replace(&GATEWAY.id(), &ENGINE.id())),
    ] {
        world.ask(sender, &invite, "403");
    }
    let [mut gateway, engine, _] = world.establish_with([GATEWAY, ENGINE, DISPATCH], gateway_calls());
    assert_eq!(engine.server.xml("mcptt-calling-user-id"), Some(TALKGROUP));
    world.hang_up(&mut gateway);
    let gateway = world.join(GATEWAY, &gateway_calls().replace(TALKGROUP, RADIOS[0]));
    world.packets.clear();
    send_event(&mut world, &gateway, KEY, 1);
    assert_eq!(world.expect_floor(ENGINE, TAKEN).talker(), TALKGROUP);
}

#[test]
fn an_emergency_crosses_the_link_in_headers() {
    let (mut world, [mut engine, _, mut gateway]) = keyed_by_events("");
    let priorities =
        |reinvite: Sip| ["Priority", "Resource-Priority", "Content-Type"].map(|name| reinvite.header(name).to_owned());
    world.ask(ENGINE, &engine.reinvite().emergency(), "200");
    assert_eq!(priorities(world.reply_ok(GATEWAY, "INVITE")), ["emergency", "mcpttp.15", "application/sdp"]);
    world.told_of_emergency(DISPATCH, true);
    world.ask(ENGINE, &engine.reinvite().param("emergency-ind", "false"), "200");
    assert_eq!(priorities(world.reply_ok(GATEWAY, "INVITE")), ["normal", "mcpttp.0", "application/sdp"]);
    world.told_of_emergency(DISPATCH, false);
    let raising = gateway.request("INVITE").with("Resource-Priority: mcpttp.15").with_sdp(&gateway_sdp());
    world.ask(GATEWAY, &raising, "200");
    assert_eq!(world.told_of_emergency(ENGINE, true).xml("mcptt-calling-user-id"), Some(TALKGROUP));
    let mut world = setup(group().denying("allow-MCPTT-emergency-call"), "").start();
    world.ask(GATEWAY, &gateway_calls().with("Resource-Priority: mcpttp.15"), "403");
    world.dial(GATEWAY, gateway_calls().with("Resource-Priority: mcpttp.14"));
    assert_eq!(world.expect(ENGINE, "INVITE").xml("imminentperil-ind"), Some("true"));
}

#[test]
fn it_controls_temporary_groups_of_radios_and_partners() {
    let setup = setup(Group::of(&[]).made_of(&["north", "south", PATROL]), "").partner("trust = 'partner'");
    let mut world = setup
        .group(Group::of(&[ENGINE]).listing(RADIOS[0]).named("north"))
        .group(Group::of(&[]).listing(RADIOS[1]).named("south"))
        .start();
    world.dial(ENGINE, ENGINE.invite());
    let (link, invitation) = (world.answer(PARTNER), world.expect(GATEWAY, "INVITE"));
    world.send(GATEWAY, &GATEWAY.response(&invitation, 200).with_sdp(&gateway_sdp()));
    world.expect(GATEWAY, "ACK");
    world.connected(ENGINE);
    world.expect_silence();
    world.press_for(&link, OFFICER, 1, 0);
    let spoken = world.speak(&link, 1);
    assert_eq!(world.heard_by(GATEWAY)[4][12..], spoken[12..]);
    let mut gateway = Call::received(GATEWAY, &invitation);
    world.hang_up(&mut gateway);
    world.join(GATEWAY, &gateway_calls());
}

#[test]
fn faulty_routes_to_partners_and_gateways_are_refused_with_the_cause() {
    let (hop, talkgroup) = ("next_hop = 'udp:192.0.2.1:5060'", "[[route.talkgroup]]\nid = 'sip:1@a.example'");
    for (keys, cause) in [
        ("domain = 'a.example'\ntrust = 'friend'".into(), "trusted-partner"),
        ("domain = 'a.example'\ntrust = 'partner'".into(), "next_hop: is missing"),
        (format!("domain = '*.example'\n{hop}\ntrust = 'partner'"), "must be one host"),
        ("domain = 'a.example'\nnext_hop = 'sip.a.example'\ntrust = 'partner'".into(), "sources: is missing"),
        (format!("domain = 'a.example'\n{hop}\nshared_groups = ['{GROUP}']"), "needs a route with a controlling_psi"),
        (format!("domain = 'b.example'\n{hop}\n{talkgroup}"), "is not in this route's domain"),
        (format!("domain = 'a.example'\n{hop}\n{talkgroup}\n{talkgroup}"), "belongs to the talkgroup"),
        (format!("domain = 'a.example'\n{hop}\n{talkgroup}\nkey_event = 11"), "must differ from key_event"),
        (format!("domain = 'a.example'\n{hop}\n{talkgroup}\nvoice_threshold = 3"), "voice_threshold"),
    ] {
        let error = engine_settings(&[("muster.toml", &format!("[[route]]\n{keys}"))]).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
