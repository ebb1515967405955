//! TS 24.379 6.3.3.1.2 and 10.1.1.4.1.1: the INVITE to a member, and the 200 to the caller.

use crate::support::*;

#[test]
fn it_has_the_headers_and_bodies_of_the_clauses() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]).priority(DISPATCH, 200));
    world.dial(
        ENGINE,
        ENGINE
            .invite()
            .with("Privacy: id\nAnswer-Mode: Auto;require")
            .replace("AMR-WB/16000", "AMR-WB/16000\na=fmtp:97 max-red=0"),
    );
    let invite = world.reply_ok(DISPATCH, "INVITE");
    assert_eq!(invite.uri(), "sip:terminating@mcptt.example.org");
    let features = ";+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";isfocus";
    assert!(invite.header("Contact").ends_with(&format!("@{SERVER}>{features}")));
    assert_eq!(invite.headers("Accept-Contact"), ENGINE.invite().headers("Accept-Contact"));
    assert_eq!(invite.header("P-Asserted-Service"), "urn:urn-7:3gpp-service.ims.icsi.mcptt");
    assert_eq!(invite.header("P-Asserted-Identity"), format!("<{PSI}>"));
    assert_eq!(invite.header("Referred-By"), format!("<{}>", ENGINE.id()));
    assert_eq!(
        [invite.header("Session-Expires"), invite.header("Privacy"), invite.header("Answer-Mode")],
        ["1800", "id", "Auto;require"]
    );
    assert!(invite.header("Supported").contains("timer") && !invite.has("Resource-Priority"));
    assert!(invite.body().contains(&format!("Content-Type: {INFO_TYPE}\r\n")));
    assert!(
        invite.body().contains(
            &[
                uri_param("mcptt-request-uri", &DISPATCH.id()),
                uri_param("mcptt-calling-user-id", &ENGINE.id()),
                uri_param("mcptt-calling-group-id", GROUP)
            ]
            .concat()
            .replace('\n', "")
        )
    );
    assert_eq!(invite.header("Content-Length"), invite.body().len().to_string());
    assert_eq!(
        [invite.sdp("a=rtpmap:"), invite.sdp("a=fmtp:97 "), invite.sdp("a=fmtp:MCPTT ")],
        [Some("97 AMR-WB/16000"), Some("max-red=0"), Some("mc_queueing;mc_priority=200")]
    );
    let ok = world.connected(ENGINE).server;
    assert_eq!(
        (ok.header("Contact"), ok.header("P-Asserted-Identity")),
        (invite.header("Contact"), invite.header("P-Asserted-Identity"))
    );
    assert!(ok.media_port("audio") >= Some(FIRST_MEDIA_PORT) && ok.media_port("application") > ok.media_port("audio"));
}

#[test]
fn ids_stay_text_in_the_body() {
    let mut world =
        World::of(Group::of(&[ENGINE]).listing("sip:r&amp;d'@mcptt.example.org".replace('\'', "&apos;").as_str()));
    world.dial(ENGINE, ENGINE.invite());
    assert_eq!(world.expect(CORE, "INVITE").xml("mcptt-request-uri"), Some("sip:r&amp;d&apos;@mcptt.example.org"));
}

#[test]
fn a_tel_id_is_routed_by_its_number() {
    let route = format!("[[route]]\ndomain = '*'\nprefix = '+1555'\nnext_hop = 'udp:{}'", MEDIC.addr());
    let mut world = Setup::new(Group::of(&[ENGINE]).listing("tel:+1-555-0100")).table(&route).start();
    world.dial(ENGINE, ENGINE.invite());
    assert_eq!(world.expect(MEDIC, "INVITE").uri(), "tel:+15550100");
}

#[test]
fn the_answer_mirrors_the_offer_line_for_line() {
    let mut world = World::of(
        Group::of(&[ENGINE, DISPATCH])
            .element("gi:preferred-voice-encodings", "<gi:encoding name='PCMA'/><gi:encoding name='PCMU'/>"),
    );
    world.dial(
        ENGINE,
        ENGINE.invite().replace("m=audio 6012 RTP/AVP 97", "m=video 7000 RTP/AVP 31\nm=audio 6012 RTP/AVP 97 0 8"),
    );
    let invite = world.expect(DISPATCH, "INVITE");
    world.send(DISPATCH, &DISPATCH.response(&invite, 200).replace("RTP/AVP 97", "RTP/AVP 8"));
    let ok = world.connected(ENGINE).server;
    let lines: Vec<_> = ok.body().lines().filter(|line| line.starts_with("m=")).collect();
    let port = ok.media_port("audio").unwrap();
    assert_eq!(
        lines,
        [
            "m=video 0 RTP/AVP 31".into(),
            format!("m=audio {port} RTP/AVP 8"),
            format!("m=application {} udp MCPTT", port + 1)
        ]
    );
}

#[test]
fn a_200_that_names_another_user_or_codec_does_not_count() {
    let naming = |invite: &Sip, user: Radio| {
        DISPATCH
            .response(invite, 200)
            .with_sdp_and_info(&DISPATCH.sdp(), &uri_param("mcptt-called-party-id", &user.id()))
    };
    type Answer<'a> = &'a dyn Fn(&Sip) -> Sip;
    let faults: [(Answer<'_>, _); 2] = [
        (&|invite| naming(invite, LADDER), "480"),
        (&|invite| naming(invite, DISPATCH).replace("/16000", "/16000\na=fmtp:97 octet-align=1"), "488"),
    ];
    for (faulty, status) in faults {
        let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
        let invite = world.dial(ENGINE, ENGINE.invite());
        let invitation = world.expect(DISPATCH, "INVITE");
        world.send(DISPATCH, &faulty(&invitation));
        world.expect(DISPATCH, "ACK");
        world.reply_ok(DISPATCH, "BYE");
        world.failed(ENGINE, &invite, status);
        world.expect_all_clear();
    }
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
    world.dial(ENGINE, ENGINE.invite());
    let invitation = world.expect(DISPATCH, "INVITE");
    world.send(DISPATCH, &naming(&invitation, DISPATCH));
    world.connected(ENGINE);
}

#[test]
fn past_the_maximum_count_required_members_go_first_and_a_refusal_brings_the_next() {
    let group =
        Group::of(&RADIOS).requiring(CHIEF).priority(MEDIC, 9).priority(LADDER, 5).set("max-participant-count", 3);
    let mut world = World::of(group);
    world.dial(ENGINE, ENGINE.invite());
    let (chief, medic) = (world.ring(CHIEF), world.ring(MEDIC));
    world.expect_silence();
    world.decline(MEDIC, &medic, 486);
    world.answer(LADDER);
    world.accept(CHIEF, &chief);
    assert_eq!(world.connected(ENGINE).server.warnings(), ["122 too many participants"]);
    world.expect_silence();
}

#[test]
fn a_failing_or_silent_hop_gives_way_to_the_next() {
    let hops = format!(
        "[{{address = 'udp:{}'}}, {{address = 'udp:{}', priority = 1}}, {{address = 'udp:{}', priority = 2}}]",
        LADDER.addr(),
        MEDIC.addr(),
        CHIEF.addr()
    );
    let route = format!("[[route]]\ndomain = 'far.example'\nnext_hop = {hops}\ncheck_interval = 'off'");
    let mut world = Setup::new(Group::of(&[ENGINE]).listing("sip:unit@far.example")).table(&route).start();
    world.dial(ENGINE, ENGINE.invite());
    let first = world.expect(LADDER, "INVITE");
    world.decline(LADDER, &first, 503);
    world.pass(2000);
    assert_eq!(world.take(MEDIC).len(), 3);
    world.answer(CHIEF);
    world.connected(ENGINE);
}

#[test]
fn a_member_with_no_route_cannot_be_reached() {
    let mut world = World::of(Group::of(&[ENGINE]).listing("sip:unit@far.example"));
    let invite = world.dial(ENGINE, ENGINE.invite());
    world.failed(ENGINE, &invite, "480");
    world.expect_all_clear();
}

#[test]
fn the_answer_at_the_minimum_number_says_that_not_all_were_invited() {
    let mut world = World::of(Group::of(&RADIOS).set("max-participant-count", 3).set("minimum-number-to-start", 2));
    let [engine, ..] = world.establish([ENGINE, DISPATCH, LADDER]);
    assert_eq!(engine.server.warnings(), ["122 too many participants"]);
    world.expect_silence();
}
