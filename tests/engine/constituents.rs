//! The controlling function of a temporary group, with a constituent that another server owns
//! (TS 24.379 10.1.1.4.1.2, 10.1.1.4.2; TS 29.379 110.1.1.4.2).

use crate::support::*;

const AUTHORISED: &str = "147 user is authorized to initiate a temporary group call";

fn incident() -> Group {
    Group::of(&[ENGINE, DISPATCH]).made_of(&[PATROL])
}

fn world_of(group: Group) -> World {
    Setup::new(group).partner("trust = 'partner'").start()
}

fn linked(group: Group) -> (World, [Call; 3]) {
    let mut world = world_of(group);
    let calls = world.establish([ENGINE, DISPATCH, PARTNER]);
    (world, calls)
}

fn report_required(world: &mut World) -> Sip {
    let invitation = world.expect(PARTNER, "INVITE");
    world.send(PARTNER, &PARTNER.response(&invitation, 183).with_info("<required>true</required>"));
    invitation
}

fn answer_with_a_talker(world: &mut World) -> Call {
    let invitation = world.expect(PARTNER, "INVITE");
    let taken =
        PARTNER.response(&invitation, 200).with_sdp_and_info(&PARTNER.sdp(), "<floor-state>floor-taken</floor-state>");
    world.send(PARTNER, &taken);
    world.expect(PARTNER, "ACK");
    Call::received(PARTNER, &invitation)
}

fn floor_request(link: &mut Call, priority: &str) -> Sip {
    let body = format!(
        "<mcptt-floor-request xmlns='urn:3gpp:ns:mcpttFloorRequest:1.0'><floor-priority>{priority}</floor-priority>\
         <user-id>{OFFICER}</user-id><track-info><queueing-capability>1</queueing-capability>\
         <floor-participant-reference>7</floor-participant-reference></track-info></mcptt-floor-request>"
    );
    link.request("INFO").with("Info-Package: g.3gpp.mcptt-floor-request").with_body(FLOOR_REQUEST_TYPE, &body)
}

/// The officer's own call to the temporary group, from the partner's participating function.
fn officer_calls() -> Sip {
    PARTNER.invite().replace(&PARTNER.id(), OFFICER).asserted(OFFICER)
}

#[test]
fn the_owner_of_a_constituent_is_invited_once_and_one_stream_crosses() {
    for trust in ["own", "partner"] {
        let mut world = Setup::new(incident()).partner(&format!("trust = '{trust}'")).start();
        let [mut engine, mut dispatch, mut link] = world.establish([ENGINE, DISPATCH, PARTNER]);
        let invitation = &link.server;
        assert_eq!((invitation.uri(), invitation.header("P-Asserted-Identity")), (PARTNER_PSI, &*format!("<{PSI}>")));
        assert_eq!(
            ["mcptt-request-uri", "mcptt-calling-group-id", "mcptt-calling-user-id", "required"]
                .map(|name| invitation.xml(name)),
            [Some(PATROL), Some(GROUP), Some(&*ENGINE.id()), None]
        );
        assert!(invitation.header("Contact").contains("isfocus") && invitation.media_port("application").is_some());
        assert!(invitation.headers("Recv-Info").contains(&"g.3gpp.mcptt-floor-request"));
        world.take_floor(&engine, 0);
        assert_eq!([world.speak(&engine, 1)], *world.heard_by(PARTNER));
        // The users behind the link may still be talking to each other.
        world.hang_up(&mut engine);
        world.hang_up(&mut dispatch);
        world.expect_silence();
        world.hang_up(&mut link);
        world.expect_all_clear();
    }
}

#[test]
fn the_caller_waits_for_a_function_that_has_required_members() {
    let mut world = world_of(incident().requiring(DISPATCH));
    world.dial(ENGINE, ENGINE.invite());
    let invitation = report_required(&mut world);
    world.answer(DISPATCH);
    world.pass(1999);
    world.expect_silence();
    world.accept(PARTNER, &invitation);
    assert!(world.connected(ENGINE).server.warnings().is_empty());
    // With no such report, the last required member here is enough.
    let mut world = world_of(incident().requiring(DISPATCH));
    world.dial(ENGINE, ENGINE.invite());
    world.ring(PARTNER);
    world.answer(DISPATCH);
    world.connected(ENGINE);
}

#[test]
fn a_report_of_required_members_starts_tng1_and_the_groups_policy_ends_the_wait() {
    for (action, status, warning) in [("proceed", "200", "111"), ("abandon", "480", "112")] {
        let mut world = world_of(incident().on_expiry(action));
        world.dial(ENGINE, ENGINE.invite());
        report_required(&mut world);
        world.answer(DISPATCH);
        world.pass(2000);
        let answer = world.expect(ENGINE, status);
        assert_eq!((answer.at, answer.warning_codes()), (2000, vec![warning]));
    }
}

#[test]
fn the_caller_learns_that_a_constituent_went_on_or_gave_up_without_its_own() {
    let mut world = world_of(incident());
    world.dial(ENGINE, ENGINE.invite());
    let invitation = report_required(&mut world);
    world.send(PARTNER, &PARTNER.response(&invitation, 200).warning("111 group call proceeded"));
    assert_eq!(world.connected(ENGINE).server.warning_codes(), ["111"]);
    let mut world = world_of(incident().on_expiry("abandon"));
    let invite = world.dial(ENGINE, ENGINE.invite());
    let invitation = report_required(&mut world);
    world.decline(PARTNER, &invitation, 480);
    assert_eq!(world.failed(ENGINE, &invite, "480").warning_codes(), ["112"]);
}

#[test]
fn warning_112_tells_of_required_members_even_if_the_183_was_lost() {
    let mut world = world_of(incident().on_expiry("proceed"));
    world.dial(ENGINE, ENGINE.invite());
    let invitation = world.expect(PARTNER, "INVITE");
    world.send(PARTNER, &PARTNER.response(&invitation, 480).warning("112 group call abandoned"));
    world.answer(DISPATCH);
    assert_eq!(world.connected(ENGINE).server.warning_codes(), ["111"]);
}

#[test]
fn an_unconfirmed_183_of_a_constituent_answers_the_caller_whose_speech_is_kept_for_it() {
    let mut world = world_of(incident());
    world.dial(ENGINE, ENGINE.invite().floor_params("mc_implicit_request"));
    let (invitation, _) = (world.expect(PARTNER, "INVITE"), world.ring(DISPATCH));
    world.send(PARTNER, &PARTNER.response(&invitation, 183).with("P-Answer-State: Unconfirmed"));
    let engine = world.connected(ENGINE);
    assert_eq!(engine.server.header("P-Answer-State"), "Unconfirmed");
    world.pass(300);
    let spoken = world.speak(&engine, 1);
    world.accept(PARTNER, &invitation);
    world.pass(100);
    assert_eq!(world.heard_by(PARTNER), [spoken]);
}

#[test]
fn a_partner_that_is_down_or_slow_costs_only_its_own_members() {
    let failures: [fn(&mut World, &Sip); 4] = [
        |world, invitation| world.bounce(invitation),
        |world, invitation| world.decline(PARTNER, invitation, 503),
        |world, invitation| world.reply(PARTNER, invitation, 100),
        |_, _| {},
    ];
    for fail in failures {
        let mut world = world_of(incident().on_expiry("abandon"));
        world.dial(ENGINE, ENGINE.invite().floor_params("mc_implicit_request"));
        let invitation = world.expect(PARTNER, "INVITE");
        fail(&mut world, &invitation);
        world.answer(DISPATCH);
        let engine = world.connected(ENGINE);
        assert!(engine.server.warnings().is_empty());
        world.pass(300);
        assert_eq!([world.speak(&engine, 1)], *world.heard_by(DISPATCH));
        world.pass(70_000);
        assert_eq!(world.gauges().legs, 2);
        // The call does fail if the partner's group is required and the policy is to abandon.
        let mut world = world_of(incident().on_expiry("abandon").entry(PATROL, REQUIRED));
        world.dial(ENGINE, ENGINE.invite());
        let invitation = world.expect(PARTNER, "INVITE");
        assert_eq!(invitation.xml("required"), Some("true"));
        world.answer(DISPATCH);
        fail(&mut world, &invitation);
        world.pass(2000);
        assert_eq!(world.take(ENGINE)[0].warning_codes(), ["112"]);
        world.expect(DISPATCH, "BYE");
    }
}

#[test]
fn the_floor_opens_when_all_final_responses_and_floor_requests_are_in() {
    let start = || {
        let mut world = world_of(incident());
        world.dial(ENGINE, ENGINE.invite().floor_params("mc_implicit_request"));
        world.answer(DISPATCH);
        world.connected(ENGINE);
        assert_eq!((world.floor_kinds(ENGINE), world.floor_kinds(DISPATCH)), (vec![POSITION], vec![]));
        world
    };
    let mut world = start();
    world.answer(PARTNER);
    world.expect_floor(ENGINE, GRANTED);
    // A constituent's user who is talking already gets the floor before the caller.
    let mut world = start();
    let mut link = answer_with_a_talker(&mut world);
    assert!(world.packets.is_empty());
    world.ask(PARTNER, &floor_request(&mut link, "0"), "200");
    assert_eq!(world.expect_floor(PARTNER, GRANTED).field(TRACK), track(7));
    assert_eq!(world.expect_floor(DISPATCH, TAKEN).talker(), OFFICER);
    world.send_floor(&link, RELEASE, &field(TRACK, &track(7)));
    assert_eq!(world.floor_kinds(ENGINE), [TAKEN, GRANTED]);
    // A request that cannot be read, or that never comes, holds nobody up.
    let mut world = start();
    let mut link = answer_with_a_talker(&mut world);
    assert!(world.ask(PARTNER, &floor_request(&mut link, "256"), "400").warnings()[0].contains("<floor-priority>"));
    world.expect_floor(ENGINE, GRANTED);
    let mut world = start();
    let mut link = answer_with_a_talker(&mut world);
    world.pass(300);
    assert_eq!(world.expect_floor(ENGINE, GRANTED).at, 300);
    // A floor request that comes after the floor has opened is treated like any other.
    world.packets.clear();
    world.ask(PARTNER, &floor_request(&mut link, "9"), "200");
    assert_eq!(world.expect_floor(ENGINE, REVOKE).cause(), 4);
}

#[test]
fn only_a_constituent_may_send_a_floor_request_by_info() {
    let (mut world, [mut engine, ..]) = linked(incident());
    world.ask(ENGINE, &floor_request(&mut engine, "9"), "403");
    assert!(world.packets.is_empty());
}

#[test]
fn track_info_tells_the_users_behind_one_link_apart() {
    let (mut world, [engine, _, link]) = linked(incident().entry(PATROL, "<gi:user-priority>5</gi:user-priority>"));
    world.press_for(&link, OFFICER, 1, 99);
    let granted = world.expect_floor(PARTNER, GRANTED);
    assert_eq!((granted.field(TRACK), granted.field(0)[0]), (&*track(1), 5));
    assert_eq!(world.expect_floor(ENGINE, TAKEN).talker(), OFFICER);
    assert_eq!([world.speak(&link, 1)], *world.heard_by(ENGINE));
    assert!(world.heard_by(PARTNER).is_empty());
    // A partner cannot take the floor under the ID of one of our users.
    world.press_for(&link, &DISPATCH.id(), 2, 0);
    assert_eq!(world.expect_floor(PARTNER, POSITION).field(TRACK), track(2));
    world.send_floor(&link, RELEASE, &field(TRACK, &track(1)));
    assert_eq!(world.expect_floor(PARTNER, GRANTED).field(TRACK), track(2));
    assert_eq!(world.expect_floor(ENGINE, TAKEN).talker(), PATROL);
    world.send_floor(&link, RELEASE, &field(TRACK, &track(2)));
    world.packets.clear();
    world.send_floor(&link, REQUEST, &field(TRACK, &[1, 200, 0, 0]));
    assert!(world.packets.is_empty());
    world.press(&engine, 0);
    assert_eq!(world.expect_floor(PARTNER, TAKEN).talker(), ENGINE.id());
}

#[test]
fn an_emergency_crosses_the_link_both_ways() {
    let (mut world, [mut engine, _, mut link]) = linked(incident());
    world.ask(ENGINE, &engine.reinvite().emergency(), "200");
    assert_eq!(world.told_of_emergency(PARTNER, true).xml("mcptt-request-uri"), Some(PATROL));
    world.told_of_emergency(DISPATCH, true);
    world.ask(ENGINE, &engine.reinvite().param("emergency-ind", "false"), "200");
    [PARTNER, DISPATCH].into_iter().for_each(|who| _ = world.told_of_emergency(who, false));
    world.ask(PARTNER, &link.reinvite().param("mcptt-calling-user-id", OFFICER).emergency(), "200");
    for who in [ENGINE, DISPATCH] {
        assert_eq!(world.told_of_emergency(who, true).xml("mcptt-calling-user-id"), Some(OFFICER));
    }
    // The partner's user who is in the emergency then takes the floor from anyone.
    world.take_floor(&engine, 0);
    world.send_floor(&link, REQUEST, &[field(TRACK, &track(1)), field(13, &[0x10, 0])].concat());
    assert_eq!(world.expect_floor(ENGINE, REVOKE).cause(), 4);
    let (mut world, [.., mut link]) = linked(incident().denying("allow-MCPTT-emergency-call"));
    world.ask(PARTNER, &link.reinvite().emergency(), "403");
    world.expect_silence();
}

#[test]
fn an_alert_goes_once_to_the_owner_of_each_constituent() {
    let mut world = world_of(incident());
    world.ask(ENGINE, &ENGINE.about_group("MESSAGE").param("alert-ind", "true"), "200");
    let alert = world.reply_ok(PARTNER, "MESSAGE");
    assert_eq!(
        (alert.uri(), alert.xml("mcptt-request-uri"), alert.xml("alert-ind")),
        (PARTNER_PSI, Some(PATROL), Some("true"))
    );
}

#[test]
fn a_user_whom_only_the_owner_knows_is_authorised_there_and_redirected() {
    let mut world = world_of(incident());
    let invite = world.dial(PARTNER, officer_calls().emergency());
    let question = world.expect(PARTNER, "OPTIONS");
    assert_eq!(
        ["mcptt-request-uri", "mcptt-calling-user-id", "mcptt-calling-group-id", "emergency-ind"]
            .map(|name| question.xml(name)),
        [PATROL, OFFICER, GROUP, "true"].map(Some)
    );
    world.send(PARTNER, &PARTNER.response(&question, 200).warning(AUTHORISED));
    let redirect = world.failed(PARTNER, &invite, "302");
    assert_eq!((redirect.contact(), redirect.xml("mcptt-request-uri")), (PARTNER_PSI, Some(PATROL)));
    world.expect_all_clear();
}

#[test]
fn a_user_for_whom_no_owner_vouches_is_refused() {
    for (answer, warning, status, text) in [
        (403, "116 user is not part of the MCPTT group", "403", "116"),
        (403, "120 user is not affiliated to this group", "403", "120"),
        (200, "any server answers OPTIONS", "403", "116"),
        (503, "busy", "500", "bus"),
    ] {
        let mut world = world_of(incident());
        let invite = world.dial(PARTNER, officer_calls());
        let question = world.expect(PARTNER, "OPTIONS");
        world.send(PARTNER, &PARTNER.response(&question, answer).warning(warning));
        assert_eq!(world.failed(PARTNER, &invite, status).warning_codes(), [text]);
        world.expect_all_clear();
    }
}

#[test]
fn an_inquiry_ends_when_the_owner_is_silent_or_the_caller_gives_up() {
    let mut world = world_of(incident());
    let invite = world.dial(CHIEF, CHIEF.invite());
    world.pass(5000);
    assert_eq!(world.failed(CHIEF, &invite, "480").at, 5000);
    let invite = world.dial(CHIEF, CHIEF.invite());
    let question = world.take(PARTNER).pop().unwrap();
    world.ask(CHIEF, &invite.cancel(), "200");
    world.failed(CHIEF, &invite, "487");
    world.send(PARTNER, &PARTNER.response(&question, 200).warning(AUTHORISED));
    world.pass(32_000);
    world.take(PARTNER);
    world.expect_all_clear();
}

#[test]
fn only_the_constituent_that_the_caller_names_is_asked() {
    let traffic = "sip:traffic@police.example";
    let mut world = world_of(incident().made_of(&[PATROL, traffic]));
    let asked = |world: &mut World, invite: Sip| {
        world.dial(PARTNER, invite);
        world
            .take(PARTNER)
            .iter()
            .map(|question| question.xml("mcptt-request-uri").unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(asked(&mut world, officer_calls()), [PATROL, traffic]);
    assert_eq!(asked(&mut world, officer_calls().param("associated-group-id", traffic)), [traffic]);
}

#[test]
fn a_constituent_starts_or_joins_the_call_with_no_affiliation() {
    let setup = Setup::new(incident()).partner("trust = 'partner'").set("mcptt.affiliation", "'explicit'");
    let mut world = setup.profile(affiliated(ENGINE)).profile(affiliated(DISPATCH)).start();
    let [mut link, engine, _] =
        world.establish_with([PARTNER, ENGINE, DISPATCH], from_partner("INVITE", PATROL, OFFICER));
    assert_eq!(engine.server.xml("mcptt-calling-user-id"), Some(OFFICER));
    world.hang_up(&mut link);
    let link = world.join(PARTNER, &from_partner("INVITE", PATROL, SERGEANT));
    assert_eq!(link.server.warning_codes(), ["123"]);
    assert_eq!(world.floor_kinds(PARTNER).last(), Some(&IDLE));
    // A group that is no constituent is not let in.
    world.ask(PARTNER, &from_partner("INVITE", "sip:traffic@police.example", OFFICER), "403");
}

#[test]
fn when_both_invite_at_once_the_controlling_functions_invitation_stands() {
    let mut world = world_of(incident());
    world.dial(ENGINE, ENGINE.invite());
    let invitation = world.ring(PARTNER);
    world.ask(PARTNER, &from_partner("INVITE", PATROL, OFFICER), "482");
    world.accept(PARTNER, &invitation);
    world.connected(ENGINE);
}

#[test]
fn our_client_follows_a_redirect_once_and_only_by_our_own_routes() {
    let redirect = |world: &mut World, to: &str| {
        let onward = world.expect(PARTNER, "INVITE");
        let moved = onward.response(302, "p").with(&format!("Contact: <{}>", ROUTER.contact()));
        world.send(PARTNER, &moved.with_info(&uri_param("mcptt-request-uri", to)));
        world.expect(PARTNER, "ACK");
        onward.xml("mcptt-request-uri").unwrap().to_owned()
    };
    let mut world =
        Setup::direct(Group::of(&[ENGINE, DISPATCH])).partner("trust = 'partner'").serving(&[ENGINE, DISPATCH]);
    let call = || ENGINE.call().replace(GROUP, TASK_FORCE);
    let invite = world.dial_as(ENGINE, &call());
    assert_eq!([redirect(&mut world, PATROL), redirect(&mut world, PATROL)], [TASK_FORCE, PATROL]);
    world.failed(ENGINE, &invite, "480");
    // A redirect to a group of ours that is not shared with the partner is not followed either.
    let invite = world.dial_as(ENGINE, &call());
    redirect(&mut world, GROUP);
    world.failed(ENGINE, &invite, "480");
    world.expect_silence();
}
