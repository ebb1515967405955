//! A group of ours as a constituent of another server's temporary group (TS 24.379 10.1.1.5, TS 24.380 6.5).

use crate::support::*;

const PAIR: [Radio; 2] = [ENGINE, DISPATCH];

fn world_of(group: Group) -> World {
    Setup::new(group).sharing("partner").start()
}

fn linked() -> (World, [Call; 3]) {
    let mut world = world_of(Group::of(&PAIR));
    let calls = world.establish_with([PARTNER, ENGINE, DISPATCH], regrouping());
    (world, calls)
}

/// Sends Floor Request, and returns the Track Info field that the controlling function must answer with.
fn ask_for_floor(world: &mut World, link: &Call, call: &Call) -> Vec<u8> {
    world.press(call, 0);
    let request = world.expect_floor(link.who, REQUEST);
    assert_eq!(request.field(6), call.who.id().as_bytes());
    field(TRACK, request.field(TRACK))
}

/// An ongoing call in which the engine talks, merged into the partner's.
fn merged() -> (World, [Call; 3], Vec<u8>) {
    let mut world = world_of(Group::of(&PAIR).priority(ENGINE, 9));
    let [engine, dispatch] = world.establish(PAIR);
    world.take_floor(&engine, 9);
    let link = world.join(PARTNER, &regrouping());
    assert_eq!(link.server.xml("floor-state"), Some("floor-taken"));
    let info = world.reply_ok(PARTNER, "INFO");
    assert_eq!(
        (info.header("Info-Package"), info.header("Content-Type")),
        ("g.3gpp.mcptt-floor-request", FLOOR_REQUEST_TYPE)
    );
    assert_eq!((info.xml("user-id"), info.xml("floor-priority")), (Some(&*ENGINE.id()), Some("9")));
    let track = field(TRACK, &track(info.xml("floor-participant-reference").unwrap().parse().unwrap()));
    world.expect_silence();
    (world, [link, engine, dispatch], track)
}

#[test]
fn it_invites_its_own_members_and_answers_with_the_first() {
    let mut world = world_of(Group::of(&PAIR));
    world.dial(PARTNER, regrouping());
    let (invitation, engine) = (world.ring(DISPATCH), world.answer(ENGINE));
    assert_eq!(
        ["mcptt-calling-group-id", "associated-group-id", "mcptt-calling-user-id"].map(|name| engine.server.xml(name)),
        [TASK_FORCE, GROUP, OFFICER].map(Some)
    );
    let mut link = world.connected(PARTNER);
    assert_eq!((link.server.xml("floor-state"), link.server.has("P-Answer-State")), (Some("floor-idle"), false));
    assert!(PAIR.iter().all(|member| !link.server.text.contains(&member.id())));
    // The call was the controlling function's, and ends with it.
    world.hang_up(&mut link);
    world.reply_ok(ENGINE, "BYE");
    world.stop_ringing(DISPATCH, &invitation);
    world.expect_all_clear();
}

#[test]
fn it_leaves_the_temporary_group_with_its_last_member() {
    let (mut world, [_, mut engine, mut dispatch]) = linked();
    world.hang_up(&mut engine);
    world.expect_silence();
    world.hang_up(&mut dispatch);
    world.reply_ok(PARTNER, "BYE");
    world.expect_all_clear();
}

#[test]
fn required_members_are_reported_in_a_183_and_awaited() {
    let by_request = regrouping().param("required", "true");
    for (group, invite) in [(Group::of(&PAIR).requiring(DISPATCH), regrouping()), (Group::of(&PAIR), by_request)] {
        let mut world = world_of(group);
        world.dial(PARTNER, invite);
        assert_eq!(world.expect(PARTNER, "183").xml("required"), Some("true"));
        let (invitation, _) = (world.expect(DISPATCH, "INVITE"), world.answer(ENGINE));
        world.send(DISPATCH, &DISPATCH.response(&invitation, 183).with("P-Answer-State: Unconfirmed"));
        world.expect_silence();
        world.accept(DISPATCH, &invitation);
        assert!(world.connected(PARTNER).server.warnings().is_empty());
    }
    for (action, status, warning) in [("proceed", "200", "111"), ("abandon", "480", "112")] {
        let mut world = world_of(Group::of(&PAIR).requiring(DISPATCH).on_expiry(action));
        world.dial(PARTNER, regrouping());
        world.expect(PARTNER, "183");
        world.ring(DISPATCH);
        world.answer(ENGINE);
        world.pass(2000);
        assert_eq!(world.expect(PARTNER, status).warning_codes(), [warning]);
    }
}

#[test]
fn the_member_who_began_a_call_that_is_replaced_during_its_set_up_is_invited() {
    let by_request = regrouping().param("required", "true");
    for (group, invite) in [(Group::of(&PAIR).requiring(DISPATCH), regrouping()), (Group::of(&PAIR), by_request)] {
        let mut world = world_of(group);
        world.dial(PARTNER, regrouping().replace(OFFICER, &DISPATCH.id()));
        let invitation = world.ring(ENGINE);
        world.expect_silence();
        world.send(PARTNER, &invite);
        world.accept(ENGINE, &invitation);
        assert!(world.take(PARTNER).iter().all(|response| response.kind() != "200"));
        world.answer(DISPATCH);
        assert!(world.connected(PARTNER).server.warnings().is_empty());
    }
}

#[test]
fn a_call_that_replaces_another_is_told_of_required_members_and_waits_for_them() {
    for group in [Group::of(&PAIR).requiring(DISPATCH), Group::of(&PAIR)] {
        let mut world = world_of(group.on_expiry("proceed"));
        world.dial(PARTNER, regrouping());
        let (engine, _) = (world.ring(ENGINE), world.ring(DISPATCH));
        world.take(PARTNER);
        let invite = regrouping().param("required", "true");
        world.send(PARTNER, &invite);
        let responses = world.take(PARTNER);
        let (own, replaced): (Vec<_>, Vec<_>) =
            responses.iter().partition(|response| response.header("Call-ID") == invite.header("Call-ID"));
        assert_eq!(Vec::from_iter(own.iter().map(|response| response.kind())), ["100", "183"]);
        assert_eq!((own[1].xml("required"), replaced.len()), (Some("true"), 1));
        world.accept(ENGINE, &engine);
        world.expect_silence();
        world.pass(2000);
        let answer = world.take(PARTNER).into_iter().find(|response| response.kind() == "200");
        assert_eq!(answer.unwrap().warning_codes(), ["111"]);
    }
}

#[test]
fn an_automatic_answer_is_passed_on_as_one_unconfirmed_183() {
    let mut world = world_of(Group::of(&PAIR));
    world.dial(PARTNER, regrouping());
    let invitations = PAIR.map(|who| world.expect(who, "INVITE"));
    for (who, invitation) in PAIR.into_iter().zip(&invitations) {
        world.send(who, &who.response(invitation, 183).with("P-Answer-State: Unconfirmed"));
    }
    assert_eq!(world.expect(PARTNER, "183").header("P-Answer-State"), "Unconfirmed");
    world.expect_silence();
    world.accept(ENGINE, &invitations[0]);
    assert!(!world.connected(PARTNER).server.has("P-Answer-State"));
}

#[test]
fn floor_requests_go_up_with_track_info_and_decisions_come_down() {
    let (mut world, [link, engine, dispatch]) = linked();
    world.send_floor(&link, IDLE, &[]);
    assert_eq!(PAIR.map(|who| world.expect_floor(who, IDLE).indicator()), [0x8500; 2]);
    let tracks = [&engine, &dispatch].map(|call| ask_for_floor(&mut world, &link, call));
    assert!(tracks[0] != tracks[1] && world.floor_kinds(ENGINE).is_empty());
    world.send_floor(&link, GRANTED, &[tracks[0].clone(), field(1, &[0, 25])].concat());
    assert_eq!(world.expect_floor(ENGINE, GRANTED).number(1), 25);
    assert_eq!(world.expect_floor(DISPATCH, TAKEN).talker(), ENGINE.id());
    world.send_floor(&link, POSITION, &[tracks[1].clone(), field(3, &[2, 0])].concat());
    assert_eq!(world.expect_floor(DISPATCH, POSITION).field(3), [2, 0]);
    world.send_floor(&dispatch, POSITION_REQUEST, &[]);
    assert_eq!(field(TRACK, world.expect_floor(PARTNER, POSITION_REQUEST).field(TRACK)), tracks[1]);
    world.send_floor(&link, DENY, &[tracks[1].clone(), field(2, &[0, 7])].concat());
    assert_eq!(world.expect_floor(DISPATCH, DENY).cause(), 7);
    let spoken = world.speak(&engine, 1);
    assert_eq!([PARTNER, DISPATCH].map(|who| world.heard_by(who)), [[spoken.clone()], [spoken]]);
    world.send_floor(&link, REVOKE, &[tracks[0].clone(), field(2, &[0, 4])].concat());
    assert_eq!(world.expect_floor(ENGINE, REVOKE).cause(), 4);
    world.let_go(&engine);
    assert_eq!(field(TRACK, world.expect_floor(PARTNER, RELEASE).field(TRACK)), tracks[0]);
    world.send_floor(&link, TAKEN | 16, &field(4, OFFICER.as_bytes()));
    assert_eq!(world.expect_floor(PARTNER, ACK).number(10), 3);
    assert_eq!(PAIR.map(|who| world.expect_floor(who, TAKEN).talker()), [OFFICER; 2]);
    let spoken = world.speak(&link, 2);
    world.speak(&engine, 3);
    assert_eq!(PAIR.map(|who| world.heard_by(who)), [[spoken.clone()], [spoken]]);
    assert!(world.heard_by(PARTNER).is_empty());
}

#[test]
fn the_floor_is_given_back_for_one_who_has_left_or_fallen_silent() {
    let (mut world, [link, engine, mut dispatch]) = linked();
    let track = ask_for_floor(&mut world, &link, &dispatch);
    world.hang_up(&mut dispatch);
    world.expect_floor(PARTNER, RELEASE);
    world.send_floor(&link, GRANTED, &track);
    assert_eq!(field(TRACK, world.expect_floor(PARTNER, RELEASE).field(TRACK)), track);
    let track = ask_for_floor(&mut world, &link, &engine);
    world.send_floor(&link, GRANTED, &track);
    world.pass(4000);
    assert_eq!(world.expect_floor(PARTNER, RELEASE).at, 4000);
}

#[test]
fn an_ongoing_call_is_merged_and_its_talker_keeps_the_floor_if_granted() {
    let (mut world, [link, engine, _], track) = merged();
    world.send_floor(&link, GRANTED, &track);
    assert_eq!((world.floor_kinds(ENGINE), world.floor_kinds(DISPATCH)), (vec![GRANTED], vec![]));
    assert_eq!([world.speak(&engine, 1)], *world.heard_by(PARTNER));
    let mut world = world_of(Group::of(&PAIR));
    world.establish(PAIR);
    assert_eq!(world.join(PARTNER, &regrouping()).server.xml("floor-state"), Some("floor-idle"));
    world.expect_silence();
}

#[test]
fn a_merged_talker_who_loses_the_floor_is_told() {
    let (mut world, [link, engine, _], _) = merged();
    world.send_floor(&link, TAKEN, &field(4, OFFICER.as_bytes()));
    assert_eq!((world.floor_kinds(ENGINE), world.floor_kinds(DISPATCH)), (vec![REVOKE, TAKEN], vec![TAKEN]));
    world.speak(&engine, 1);
    assert!(world.heard_by(DISPATCH).is_empty());
    let (mut world, [link, ..], track) = merged();
    world.send_floor(&link, DENY, &track);
    assert_eq!(world.floor_kinds(ENGINE), [REVOKE, IDLE]);
    // Floor Idle shows that the controlling function has not seen the talker's request, so it is sent again.
    let (mut world, [link, ..], _) = merged();
    world.send_floor(&link, IDLE, &[]);
    world.expect_floor(PARTNER, REQUEST);
}

#[test]
fn a_merged_call_goes_on_alone_when_the_controlling_function_leaves() {
    let (mut world, [mut link, engine, dispatch], _) = merged();
    world.ask(PARTNER, &link.reinvite().emergency(), "200");
    PAIR.into_iter().for_each(|who| _ = world.told_of_emergency(who, true));
    world.hang_up(&mut link);
    PAIR.into_iter().for_each(|who| _ = world.told_of_emergency(who, false));
    world.let_go(&engine);
    world.packets.clear();
    world.press(&dispatch, 0);
    assert_eq!(world.expect_floor(DISPATCH, GRANTED).indicator(), 0x8400);
}

#[test]
fn an_emergency_goes_up_and_the_controlling_function_alone_ends_it() {
    let mut world = Setup::new(Group::of(&PAIR)).sharing("partner").set("mcptt.tng2", "'10s'").start();
    let [mut link, mut engine, _] = world.establish_with([PARTNER, ENGINE, DISPATCH], regrouping());
    world.ask(ENGINE, &engine.reinvite().emergency(), "200");
    let upgrade = world.told_of_emergency(PARTNER, true);
    assert_eq!(
        ["mcptt-request-uri", "mcptt-calling-group-id", "mcptt-calling-user-id"].map(|name| upgrade.xml(name)),
        [TASK_FORCE, GROUP, &ENGINE.id()].map(Some)
    );
    assert_eq!(world.told_of_emergency(DISPATCH, true).xml("mcptt-calling-group-id"), Some(TASK_FORCE));
    world.press(&engine, 0);
    assert_eq!(world.expect_floor(PARTNER, REQUEST).indicator() & 0x1000, 0x1000);
    world.pass(25_000);
    world.expect_silence();
    // A cancellation that the controlling function refuses is undone.
    world.ask(ENGINE, &engine.reinvite().param("emergency-ind", "false"), "200");
    world.told_of_emergency(DISPATCH, false);
    let cancellation = world.expect(PARTNER, "INVITE");
    world.send(PARTNER, &PARTNER.response(&cancellation, 403).with_info("<emergency-ind>true</emergency-ind>"));
    world.expect(PARTNER, "ACK");
    PAIR.into_iter().for_each(|who| _ = world.told_of_emergency(who, true));
    world.ask(PARTNER, &link.reinvite().param("emergency-ind", "false"), "200");
    PAIR.into_iter().for_each(|who| _ = world.told_of_emergency(who, false));
    world.expect_silence();
}

#[test]
fn a_temporary_groups_alert_is_passed_to_the_members() {
    let mut world = world_of(Group::of(&PAIR));
    world.ask(PARTNER, &from_partner("MESSAGE", TASK_FORCE, OFFICER).param("alert-ind", "true"), "200");
    for who in PAIR {
        let alert = world.reply_ok(who, "MESSAGE");
        assert_eq!(
            ["alert-ind", "mcptt-calling-group-id", "mcptt-calling-user-id"].map(|name| alert.xml(name)),
            ["true", TASK_FORCE, OFFICER].map(Some)
        );
    }
    world.expect_all_clear();
}

#[test]
fn it_authorises_its_own_users_for_the_controlling_function() {
    let ask = |group: Group, who: Radio, raise: fn(&Sip) -> Sip, status: &str| {
        let setup =
            Setup::new(group).sharing("partner").set("mcptt.affiliation", "'explicit'").profile(affiliated(ENGINE));
        let mut world = setup.profile(profile(LADDER, "<Status>false</Status>", &[])).start();
        let answer = world.ask(PARTNER, &raise(&from_partner("OPTIONS", TASK_FORCE, &who.id())), status);
        world.expect_all_clear();
        answer.warning_codes()[0].to_owned()
    };
    let group = || Group::of(&[ENGINE, DISPATCH, LADDER]);
    assert_eq!(ask(group(), ENGINE, Sip::clone, "200"), "147");
    assert_eq!(ask(group(), CHIEF, Sip::clone, "403"), "116");
    assert_eq!(ask(group(), DISPATCH, Sip::clone, "403"), "120");
    assert_eq!(ask(group(), DISPATCH, Sip::emergency, "200"), "147");
    assert_eq!(ask(group(), LADDER, Sip::emergency, "403"), "109");
    assert_eq!(ask(group(), ENGINE, Sip::emergency, "403"), "the");
    assert_eq!(ask(group().denying("allow-initiate-conference"), ENGINE, Sip::clone, "403"), "119");
    assert_eq!(ask(group().set("disabled", ""), ENGINE, Sip::clone, "403"), "115");
}

#[test]
fn the_call_of_a_user_it_has_vouched_for_goes_on_to_the_temporary_group() {
    let vouched = || {
        let mut world = world_of(Group::of(&PAIR));
        world.ask(PARTNER, &from_partner("OPTIONS", TASK_FORCE, &ENGINE.id()), "200");
        world
    };
    let mut world = vouched();
    world.dial(ENGINE, ENGINE.invite().floor_params("mc_implicit_request"));
    let (upward, _) = (world.ring(PARTNER), world.answer(DISPATCH));
    assert_eq!(
        ["mcptt-request-uri", "mcptt-calling-group-id", "mcptt-calling-user-id"].map(|name| upward.xml(name)),
        [TASK_FORCE, GROUP, &ENGINE.id()].map(Some)
    );
    world.expect_silence();
    world.accept(PARTNER, &upward);
    world.connected(ENGINE);
    assert_eq!(world.expect_floor(PARTNER, REQUEST).field(6), ENGINE.id().as_bytes());
    // A later call is the group's own again.
    let mut world = vouched();
    world.pass(5000);
    world.establish(PAIR);
    world.expect_silence();
}

#[test]
fn a_regrouped_group_calls_its_temporary_group_and_does_without_it_by_policy() {
    for (action, status, warning) in [("proceed", "200", "111"), ("abandon", "500", "112")] {
        let group = Group::of(&PAIR).on_expiry(action).regrouped(TASK_FORCE);
        let mut world = Setup::new(group).partner("trust = 'partner'").start();
        world.dial(ENGINE, ENGINE.invite());
        let (upward, _) = (world.expect(PARTNER, "INVITE"), world.answer(DISPATCH));
        world.decline(PARTNER, &upward, 503);
        assert_eq!(world.expect(ENGINE, status).warning_codes(), [warning]);
    }
    // A group whose document names a temporary group needs no `shared_groups` entry for that one.
    let mut world = Setup::new(Group::of(&PAIR).regrouped(TASK_FORCE)).partner("trust = 'partner'").start();
    world.ask(PARTNER, &regrouping().replace(TASK_FORCE, "sip:other@police.example"), "403");
    world.establish_with([PARTNER, ENGINE, DISPATCH], regrouping());
}

#[test]
fn when_both_invite_at_once_it_withdraws_its_own_invitation() {
    let mut world = world_of(Group::of(&PAIR).regrouped(TASK_FORCE));
    world.dial(ENGINE, ENGINE.invite());
    let (upward, _) = (world.ring(PARTNER), world.answer(DISPATCH));
    world.send(PARTNER, &regrouping());
    world.reply_ok(PARTNER, "CANCEL");
    world.connected(PARTNER);
    world.decline(PARTNER, &upward, 482);
    assert!(world.connected(ENGINE).server.warnings().is_empty());
    assert_eq!(world.gauges().legs, 3);
}

#[test]
fn a_cycle_through_another_server_or_a_second_temporary_group_is_refused() {
    let mut world = world_of(Group::of(&PAIR).made_of(&[TASK_FORCE]));
    assert!(world.ask(PARTNER, &regrouping(), "482").warnings()[0].ends_with("form a cycle"));
    let (mut world, _) = linked();
    world.ask(PARTNER, &regrouping().replace(TASK_FORCE, "sip:other@police.example"), "486");
    world.expect_silence();
}

#[test]
fn a_temporary_group_can_itself_be_a_constituent() {
    let mut world = Setup::new(Group::of(&[]).made_of(&["north"]))
        .group(Group::of(&PAIR).named("north"))
        .sharing("trusted-partner")
        .start();
    let [link, engine, _] = world.establish_with([PARTNER, ENGINE, DISPATCH], regrouping());
    assert_eq!(engine.server.xml("mcptt-calling-group-id"), Some(TASK_FORCE));
    ask_for_floor(&mut world, &link, &engine);
}

#[test]
fn the_earliest_form_of_the_invitation_names_only_the_constituent() {
    let mut world = world_of(Group::of(&PAIR));
    let invite = PARTNER.request("INVITE", GROUP).for_mcptt().asserted(PARTNER_PSI).with_sdp(&PARTNER.sdp());
    let [link, engine, _] = world.establish_with([PARTNER, ENGINE, DISPATCH], invite);
    ask_for_floor(&mut world, &link, &engine);
}
