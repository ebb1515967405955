//! TS 24.379 10.1.1.4.2: who gets a call, and what the others are told.

use muster::internal::base::Counter;

use crate::support::*;

fn group() -> Group {
    Group::of(&[ENGINE, DISPATCH])
}

#[track_caller]
fn refused(world: &mut World, invite: &Sip, status: &str, warning: &str) {
    let response = world.ask(ENGINE, invite, status);
    assert!(response.warnings()[0].starts_with(warning), "{response:?}");
    world.expect_all_clear();
}

/// A request with several faults is refused for the one that the clause checks first.
#[test]
fn the_checks_come_in_the_order_of_the_clause() {
    let disabled = profile(ENGINE, "<Status>false</Status>", &[]);
    let setup = |group: Group| Setup::new(group).set("mcptt.affiliation", "'explicit'");
    let no_right = || group().denying("allow-initiate-conference");
    let not_a_member = || Group::of(&[DISPATCH]).denying("allow-initiate-conference");
    let unknown = ENGINE.invite().replace(GROUP, "sip:nobody@mcptt.example.org");
    let untagged = unknown.without("Accept-Contact");
    let no_codec = untagged.replace("AMR-WB/16000", "opus/48000/2");

    let mut world = setup(not_a_member()).profile(disabled).start();
    world.pass(1000);
    world.delay = 1000;
    refused(&mut world, &no_codec, "500", "the server lacks resources");
    world.delay = 0;
    refused(&mut world, &no_codec, "488", "the SDP lacks");
    refused(&mut world, &untagged, "403", "Accept-Contact lacks");
    refused(&mut world, &unknown, "403", "109 user not authorised to make prearranged group calls");
    refused(&mut setup(not_a_member()).start(), &unknown, "404", "113 group document does not exist");
    refused(&mut setup(not_a_member().set("disabled", "")).start(), &ENGINE.invite(), "403", "115 group is disabled");
    refused(&mut setup(not_a_member()).start(), &ENGINE.invite(), "403", "116 user is not part of the MCPTT group");
    refused(&mut setup(no_right()).start(), &ENGINE.invite(), "403", "120 user is not affiliated to this group");
    refused(
        &mut setup(no_right()).profile(affiliated(ENGINE)).start(),
        &ENGINE.invite(),
        "403",
        "119 user is not authorised to initiate the group call",
    );
}

#[test]
fn each_feature_tag_is_needed() {
    let mut world = World::of(group());
    refused(
        &mut world,
        &ENGINE.invite().replace("+g.3gpp.mcptt;", "+g.3gpp.mcvideo;"),
        "403",
        "Accept-Contact lacks the g.3gpp.mcptt",
    );
    refused(
        &mut world,
        &ENGINE.invite().replace("icsi.mcptt", "icsi.mmtel"),
        "403",
        "Accept-Contact lacks the MCPTT g.3gpp.icsi-ref",
    );
    let one_line = "a: *;+G.3GPP.MCPTT;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel,urn:urn-7:3gpp-service.ims.icsi.mcptt\"";
    world.dial(ENGINE, ENGINE.invite().without("Accept-Contact").with(one_line));
}

#[test]
fn unusable_media_gets_488() {
    let mut world = World::of(group());
    let invite = || ENGINE.invite();
    for (old, new) in [
        ("c=IN IP4 127.0.0.1", "c=IN IP4 224.0.0.9"),
        ("c=IN IP4 127.0.0.1", "c=IN IP6 ::1"),
        ("c=IN IP4 127.0.0.1", "c=IN IP4 host.example"),
        ("m=audio 6012", "m=audio 20000"),
        ("m=audio 6012", "m=audio 0"),
        ("RTP/AVP", "RTP/SAVP"),
        ("v=0", "v=1"),
    ] {
        refused(&mut world, &invite().replace(old, new), "488", "the ");
    }
    refused(&mut world, &ENGINE.about_group("INVITE"), "488", "there is no SDP");
}

#[test]
fn only_a_trusted_peer_may_assert_an_id() {
    let mut world = World::of(group());
    world.ask(UNTRUSTED, &ENGINE.at(UNTRUSTED.host).invite(), "403");
    assert_eq!(world.count(Counter::Untrusted), 1);
    assert_eq!(world.gauges(), Default::default());
    world.expect_silence();
}

#[test]
fn a_faulty_body_gets_400_with_the_cause() {
    let mut world = World::of(group());
    let bomb = "<?xml version=\"1.0\"?>\n<!DOCTYPE a [<!ENTITY b \"c\">]>";
    refused(
        &mut world,
        &ENGINE.invite().replace("<?xml version=\"1.0\" encoding=\"UTF-8\"?>", bomb),
        "400",
        "line 2 of an XML body: a DOCTYPE",
    );
    refused(
        &mut world,
        &ENGINE.invite().param("anyExt", &"<a>".repeat(40)),
        "400",
        "line 7 of an XML body: elements nest deeper",
    );
    refused(&mut world, &ENGINE.invite().param("mc-org", &"x".repeat(17_000)), "400", "an XML body is larger");
    refused(
        &mut world,
        &ENGINE.invite().param("emergency-ind", "perhaps"),
        "400",
        "the mcptt-info body is malformed: <emergency-ind>",
    );
    refused(
        &mut world,
        &ENGINE.invite().param("mcptt-request-uri", "sip:other@example.org"),
        "400",
        "the mcptt-info body is malformed: <mcptt-request-uri>",
    );
    refused(&mut world, &ENGINE.invite().replace("mcptt-calling-user-id", "other"), "400", "no mcptt-info body gives");
    refused(&mut world, &ENGINE.invite().replace("type=\"Normal\"", "type=\"Encrypted\""), "403", "140");
    assert_eq!(
        world.ask(ENGINE, &ENGINE.invite().replace("--part--", ""), "400").start_line(),
        "SIP/2.0 400 Malformed Multipart Body"
    );
}

#[test]
fn the_drafts_forms_and_other_spellings_are_read() {
    let bare = ENGINE
        .invite()
        .replace(INFO_TYPE, "application/vnd.3gpp.mcptt-info")
        .replace("<mcpttURI>", " ")
        .replace("</mcpttURI>", "\n");
    let by_request_uri = ENGINE.invite().replace(&uri_param("mcptt-request-uri", GROUP), "").replace(PSI, GROUP);
    let prefixed =
        ENGINE.invite().replace("xmlns=", "xmlns:m=").replace("<mcptt", "<m:mcptt").replace("</mcptt", "</m:mcptt");
    let respelled = ENGINE
        .invite()
        .replace(GROUP, "SIP:%66ire@MCPTT.example.org;x=1")
        .replace(PSI, "sip:controlling@127.0.0.1:5060");
    let extra_part = ENGINE.invite().with_part("application/octet-stream", "\u{1}\u{2}");
    for invite in [bare, by_request_uri, prefixed, respelled, extra_part] {
        World::of(group()).establish_with([ENGINE, DISPATCH], invite);
    }
}

#[test]
fn the_sample_invite_starts_a_call() {
    let Some(samples) = shared("samples") else { return };
    let read = |name| std::fs::read_to_string(samples.join(name)).unwrap();
    let mut world = Setup::new(group())
        .file("groups/sample.xml", read("groups/fire-north.xml"))
        .profile(read("profile.xml"))
        .start();
    let caller = Radio { port: 5080, ..ENGINE };
    world.dial(caller, Sip { text: read("invite.sip"), flow: None, at: 0 });
    world.answer(LADDER);
    world.expect(DISPATCH, "INVITE");
    world.pass(2000);
    assert_eq!(world.expect(caller, "200").warning_codes(), ["111"]);
}

#[test]
fn a_running_call_keeps_its_document_but_joiners_are_checked_against_the_new_one() {
    let (mut world, [_, _, mut ladder]) = call_of([ENGINE, DISPATCH, LADDER]);
    world.reconfigure(&Setup::new(Group::of(&[ENGINE, DISPATCH, MEDIC])));
    world.expect_silence();
    world.hang_up(&mut ladder);
    assert_eq!(world.ask(LADDER, &LADDER.invite(), "403").warning_codes(), ["116"]);
    assert_eq!(world.ask(MEDIC, &MEDIC.invite(), "200").warning_codes(), ["123"]);
}
