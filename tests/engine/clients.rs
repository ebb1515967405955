//! The originating and terminating participating function (TS 24.379 10.1.1.3).

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];
const FAR_GROUP: &str = "sip:police@far.example";
const FAR_PSI: &str = "sip:controlling@far.example";

fn service() -> Setup {
    Setup::direct(Group::of(&TRIO))
}

fn with_far_controller(setup: Setup) -> Setup {
    setup.table(&format!(
        "[[route]]\ndomain = 'far.example'\nnext_hop = 'udp:{}'\ncontrolling_psi = '{FAR_PSI}'",
        CORE.addr()
    ))
}

#[test]
fn clients_hold_a_group_call_with_no_other_server() {
    let mut world = service().serving(&TRIO);
    let [mut engine, mut dispatch, ladder] =
        world.establish_as(TRIO, &ENGINE.call().with("Supported: timer\nSession-Expires: 600"));
    assert_eq!(
        (ladder.server.uri(), ladder.server.xml("mcptt-calling-user-id")),
        (&*LADDER.contact(), Some(&*ENGINE.id()))
    );
    assert_eq!(
        (engine.server.header("Session-Expires"), &engine.dialog.target),
        ("600;refresher=uac", &ladder.dialog.target)
    );
    assert!(!ladder.server.text.contains("Muster-Source") && !ladder.server.text.contains("INTERNAL"));
    world.take_floor(&engine, 0);
    assert_eq!([world.speak(&engine, 1)], *world.heard_by(LADDER));
    world.hang_up(&mut engine);
    world.hang_up(&mut dispatch);
    world.reply_ok(LADDER, "BYE");
    world.pass(40_000);
    let gauges = world.gauges();
    assert_eq!((gauges.client_calls, gauges.sessions, gauges.dialogs, gauges.transactions), (0, 0, 0, 0));
}

#[test]
fn a_client_can_never_assert_another_users_id() {
    let mut world = Setup::direct(Group::of(&TRIO)).set("sip.trusted", "[]").serving(&TRIO);
    let posing = ENGINE.call().param("mcptt-calling-user-id", &DISPATCH.id()).asserted(&DISPATCH.id());
    let second_body = info(&uri_param("mcptt-calling-user-id", &DISPATCH.id()));
    let [_, _, ladder] = world.establish_as(TRIO, &posing.with_part(INFO_TYPE, &second_body));
    assert!(ladder.server.text.contains(&ENGINE.id()) && !ladder.server.text.contains(&DISPATCH.id()));
    let as_dispatch = ENGINE.call().replace(&format!("From: <{}>", ENGINE.id()), &format!("From: <{}>", DISPATCH.id()));
    world.ask_as(ENGINE, &as_dispatch, "407");
    // A client behind a trusted core cannot pose as a controlling function either.
    let mut world = service().serving(&TRIO);
    let invitation =
        ENGINE.call().replace(GROUP, &LADDER.id()).replace(":6010>", ":6010>;isfocus").asserted(&ENGINE.id());
    world.ask(ENGINE, &invitation, "403");
}

#[test]
fn the_checks_come_in_the_order_of_the_clause() {
    let limits = |n2: u32, n6: u32| {
        format!(
            "<Common><MCPTT-group-call><MaxSimultaneousCallsN6>{n6}</MaxSimultaneousCallsN6></MCPTT-group-call></Common><OnNetwork><MaxAffiliationsN2>{n2}</MaxAffiliationsN2></OnNetwork>"
        )
    };
    let no_codec = || ENGINE.call().replace("AMR-WB", "EVS");
    for (more, invite, status, warning) in [
        (format!("<Status>false</Status>{}", limits(0, 0)), no_codec(), "403", "109"),
        (limits(0, 0), no_codec(), "486", "102"),
        (limits(1, 0), no_codec(), "488", "the"),
        (limits(1, 0), ENGINE.call(), "486", "103"),
    ] {
        assert_eq!(
            service().profile(profile(ENGINE, &more, &[])).start().ask_as(ENGINE, &invite, status).warning_codes(),
            [warning]
        );
    }
    let mut world = service().start();
    assert_eq!(
        world.ask(ENGINE, &ENGINE.call().asserted("sip:nobody@ims.example"), "404").warnings(),
        ["141 user unknown to the participating function"]
    );
    assert_eq!(world.ask_as(ENGINE, &ENGINE.call().replace("sip:fire", "sip:other"), "404").warning_codes(), ["113"]);
    assert_eq!(world.refused_later(ENGINE, &ENGINE.call(), "403").warning_codes(), ["120"]);
}

#[test]
fn warnings_priority_and_answer_mode_pass_through() {
    let mut world = Setup::direct(Group::of(&TRIO).requiring(DISPATCH)).serving(&TRIO);
    world.dial_as(ENGINE, &ENGINE.call().emergency().with("Answer-Mode: Manual\nPrivacy: id"));
    let (invitation, _) = (world.ring(DISPATCH), world.answer(LADDER));
    assert_eq!((invitation.header("Resource-Priority"), invitation.header("Answer-Mode")), ("mcpttp.15", "Manual"));
    assert!(!invitation.text.contains(&ENGINE.id()));
    world.pass(2000);
    assert_eq!(world.connected(ENGINE).server.warning_codes(), ["111"]);
}

#[test]
fn automatic_commencement_answers_the_caller_unconfirmed() {
    for (setup, invite) in [
        (service(), ENGINE.call().with("Answer-Mode: Auto")),
        (service().set("mcptt.commencement", "'automatic'"), ENGINE.call()),
    ] {
        let mut world = setup.serving(&[ENGINE, DISPATCH]);
        world.dial_as(ENGINE, &invite);
        assert_eq!(world.connected(ENGINE).server.header("P-Answer-State"), "Unconfirmed");
        assert_eq!(world.expect(DISPATCH, "INVITE").header("Answer-Mode"), "Auto");
    }
}

#[test]
fn each_of_a_users_clients_is_invited_and_the_first_to_answer_stays() {
    let second = Radio { port: 6070, ..DISPATCH };
    let mut world = service().serving(&[ENGINE, DISPATCH, second]);
    world.dial_as(ENGINE, &ENGINE.call());
    let invitation = world.ring(DISPATCH);
    world.answer(second);
    world.stop_ringing(DISPATCH, &invitation);
    let mut engine = world.connected(ENGINE);
    world.hang_up(&mut engine);
    world.reply_ok(second, "BYE");
    world.expect_silence();
}

#[test]
fn a_refusal_and_a_cancel_cross_both_functions() {
    let mut world = service().serving(&[ENGINE, DISPATCH]);
    let invite = world.dial_as(ENGINE, &ENGINE.call());
    let invitation = world.ring(DISPATCH);
    world.decline(DISPATCH, &invitation, 486);
    world.failed(ENGINE, &invite, "486");
    let invite = world.dial_as(ENGINE, &ENGINE.call());
    let invitation = world.ring(DISPATCH);
    world.ask(ENGINE, &invite.cancel(), "200");
    world.failed(ENGINE, &invite, "487");
    world.stop_ringing(DISPATCH, &invitation);
    assert_eq!(world.gauges().dialogs, 0);
}

#[test]
fn a_client_re_joins_by_the_mapped_session_identity() {
    let mut world = service().serving(&TRIO);
    let [_, _, mut ladder] = world.establish_as(TRIO, &ENGINE.call());
    world.hang_up(&mut ladder);
    world.dial_as(
        LADDER,
        &LADDER
            .call()
            .replace(PARTICIPATING, &ladder.dialog.target)
            .replace(&uri_param("mcptt-request-uri", GROUP), ""),
    );
    assert_eq!(world.connected(LADDER).dialog.target, ladder.dialog.target);
}

#[test]
fn an_upgrade_its_info_and_an_alert_cross_both_functions() {
    let mut world = Setup::direct(Group::of(&TRIO)).serving(&TRIO);
    let [mut engine, mut dispatch, _] = world.establish_as(TRIO, &ENGINE.call());
    world.dial(ENGINE, engine.reinvite().emergency());
    world.connected(ENGINE);
    assert_eq!(world.reply_ok(LADDER, "INVITE").xml("emergency-ind"), Some("true"));
    // Dispatch's own re-INVITE crosses the server's.
    let ours = world.expect(DISPATCH, "INVITE");
    world.ask(DISPATCH, &dispatch.reinvite(), "491");
    world.decline(DISPATCH, &ours, 491);
    world.pass(4000);
    let again = world.take(DISPATCH).remove(0);
    assert_eq!(again.header("Resource-Priority"), "mcpttp.15");
    world.accept(DISPATCH, &again);
    world.dial(DISPATCH, dispatch.reinvite().imminent_peril());
    assert_eq!(world.connected(DISPATCH).server.warning_codes(), ["149"]);
    assert_eq!(world.reply_ok(DISPATCH, "INFO").xml("imminentperil-ind"), Some("false"));
    world.ask_as(LADDER, &LADDER.about_group("MESSAGE").by_client(LADDER).param("alert-ind", "true"), "200");
    assert_eq!(world.reply_ok(ENGINE, "MESSAGE").xml("mcptt-calling-user-id"), Some(&*LADDER.id()));
}

#[test]
fn a_dead_client_is_dropped_by_its_session_timer() {
    let mut world = service().serving(&TRIO);
    world.establish_as(TRIO, &ENGINE.call().with("Supported: timer\nSession-Expires: 90"));
    world.pass(60_000);
    world.reply_ok(ENGINE, "BYE");
    assert_eq!(world.gauges().legs, 2);
}

#[test]
fn a_client_behind_a_nat_is_latched() {
    let far = ENGINE.at("198.51.100.1");
    let mut world = service().serving(&[far, DISPATCH]);
    let [engine, dispatch] =
        world.establish_as([far, DISPATCH], &far.call().replace("IP4 198.51.100.1", "IP4 127.0.0.1"));
    world.take_floor(&dispatch, 0);
    world.speak(&dispatch, 1);
    assert!(world.packets.is_empty());
    world.send_speech(&engine, &rtp(far, 97, 0)[..12]);
    assert_eq!([world.speak(&dispatch, 2)], *world.heard_by(far));
}

#[test]
fn a_call_to_a_remote_group_goes_to_its_controlling_function() {
    let mut world = with_far_controller(service()).serving(&[ENGINE]);
    world.dial_as(ENGINE, &ENGINE.call().replace(GROUP, FAR_GROUP));
    let onward = world.expect(CORE, "INVITE");
    assert_eq!(
        (onward.uri(), onward.xml("mcptt-calling-user-id"), onward.sdp("m=audio")),
        (FAR_PSI, Some(&*ENGINE.id()), Some(" 6012 RTP/AVP 97"))
    );
    world
        .send(CORE, &CORE.response(&onward, 200).with("Warning: 399 far.example \"123 MCPTT session already exists\""));
    world.expect(CORE, "ACK");
    let mut engine = world.connected(ENGINE);
    assert!(engine.server.warning_codes() == ["123"] && engine.dialog.target.ends_with(SERVER));
    world.hang_up(&mut engine);
    world.reply_ok(CORE, "BYE");
    world.dial_as(ENGINE, &ENGINE.call().replace(PARTICIPATING, &engine.dialog.target));
    assert_eq!(world.expect(CORE, "INVITE").uri(), CORE.contact());
}

#[test]
fn a_remote_session_can_be_re_joined_for_four_hours_after_its_last_use() {
    const HOUR: u64 = 3_600_000;
    let mut world = with_far_controller(service()).start();
    let call = |world: &mut World, uri: &str| {
        world.dial(ENGINE, ENGINE.call().replace(GROUP, FAR_GROUP).replace(PARTICIPATING, uri).asserted(&ENGINE.id()));
        world.answer(CORE);
        world.connected(ENGINE)
    };
    let hang_up = |world: &mut World, mut call: Call| {
        world.hang_up(&mut call);
        world.reply_ok(CORE, "BYE");
    };
    let first = call(&mut world, PARTICIPATING);
    let session = first.dialog.target.clone();
    hang_up(&mut world, first);
    for _ in 0..2 {
        world.pass(3 * HOUR);
        let again = call(&mut world, &session);
        hang_up(&mut world, again);
    }
    // One call outlasts the four hours. Both ends accept each session refresh.
    let long = call(&mut world, &session);
    for _ in 0..5 * HOUR / 5000 {
        world.pass(5000);
        for who in [ENGINE, CORE] {
            let refreshes = world.take(who).into_iter().filter(|request| request.kind() != "ACK");
            refreshes.for_each(|refresh| world.reply(who, &refresh, 200));
        }
    }
    world.take_all();
    hang_up(&mut world, long);
    world.pass(4 * HOUR - 1000);
    let last = call(&mut world, &session);
    hang_up(&mut world, last);
    world.pass(4 * HOUR + 1000);
    world.expect_all_clear();
}

#[test]
fn a_remote_controlling_function_reaches_our_users() {
    let mut world = with_far_controller(service()).serving(&[LADDER]);
    let invitation = |user: Radio| {
        CORE.invite()
            .replace(PSI, PARTICIPATING)
            .replace(GROUP, &user.id())
            .replace(":5070>", ":5070>;isfocus")
            .asserted(FAR_PSI)
    };
    world.ask(CORE, &invitation(MEDIC), "480");
    world.dial(CORE, invitation(LADDER));
    let ringing = world.ring(LADDER);
    world.expect(CORE, "180");
    world.accept(LADDER, &ringing);
    assert_eq!(world.connected(CORE).server.xml("mcptt-called-party-id"), Some(&*LADDER.id()));
}

#[test]
fn an_upgrade_needs_no_sdp_and_keeps_the_clients_priority() {
    let mut world = service().serving(&TRIO);
    let [mut engine, ..] = world.establish_as(TRIO, &ENGINE.call());
    world.dial(ENGINE, engine.request("INVITE").with_body(INFO_TYPE, &info("")).emergency());
    world.connected(ENGINE);
    assert_eq!(world.reply_ok(LADDER, "INVITE").xml("emergency-ind"), Some("true"));
    let mut world = with_far_controller(service()).serving(&[ENGINE]);
    world.dial_as(ENGINE, &ENGINE.call().replace(GROUP, FAR_GROUP).emergency());
    let onward = world.expect(CORE, "INVITE");
    assert_eq!((onward.header("Resource-Priority"), onward.has("Muster-Source")), ("mcpttp.15", false));
}

#[test]
fn n6_limits_other_groups_both_ways_but_not_a_return_or_an_emergency() {
    let n6 = "<Common><MCPTT-group-call><MaxSimultaneousCallsN6>1</MaxSimultaneousCallsN6></MCPTT-group-call></Common>";
    let second = Group::of(&[LADDER, MEDIC]).named("second");
    let setup = service().group(second).set("mcptt.affiliation", "'all-members'").profile(profile(
        LADDER,
        n6,
        &["emergency-group-call"],
    ));
    let mut world = setup.serving(&TRIO);
    world.register(MEDIC);
    world.establish_as(TRIO, &ENGINE.call());
    let to_second = |who: Radio| who.call().replace("sip:fire", "sip:second");
    assert_eq!(world.ask_as(LADDER, &to_second(LADDER), "486").warning_codes(), ["103"]);
    world.refused_later(MEDIC, &to_second(MEDIC), "486");
    world.establish_as([LADDER, MEDIC], &to_second(LADDER).emergency());
    let mut world = setup.serving(&TRIO);
    world.establish_as(TRIO, &ENGINE.call());
    world.dial_as(LADDER, &LADDER.call());
    world.reply_ok(LADDER, "BYE");
    world.connected(LADDER);
}

#[test]
fn a_remote_function_that_fails_or_dies_holds_nothing_for_ever() {
    let hops = format!("[{{address = 'udp:{}'}}, {{address = 'udp:{}', priority = 1}}]", ROUTER.addr(), CORE.addr());
    let mut world = service()
        .table(&format!("[[route]]\ndomain = 'far.example'\nnext_hop = {hops}\ncheck_interval = 'off'"))
        .start();
    let invite = world.dial_as(ENGINE, &ENGINE.call().replace(GROUP, FAR_GROUP));
    let first = world.expect(ROUTER, "INVITE");
    world.decline(ROUTER, &first, 503);
    let second = world.expect(CORE, "INVITE");
    world.reply(CORE, &second, 100);
    world.pass(181_000);
    world.failed(ENGINE, &invite, "504");
    world.stop_ringing(CORE, &second);
    world.pass(300_000);
    world.expect_all_clear();
}

#[test]
fn a_client_follows_conference_state_as_itself() {
    let mut world = service().set("sip.trusted", "[]").serving(&TRIO);
    let [engine, ..] = world.establish_as(TRIO, &ENGINE.call());
    for uri in [PARTICIPATING, &engine.dialog.target] {
        let subscribe = |who: Radio| who.about_group("SUBSCRIBE").replace(PSI, uri).with("Event: conference");
        let mut dialog = Call::placed(LADDER, &world.ask_as(LADDER, &subscribe(LADDER), "200"));
        assert_eq!(world.reply_ok(LADDER, "NOTIFY").xml("user-count"), Some("3"));
        world.ask(LADDER, &dialog.request("SUBSCRIBE").with("Event: conference\nExpires: 0"), "200");
        world.reply_ok(LADDER, "NOTIFY");
        let posing = subscribe(MEDIC).replace(
            &uri_param("mcptt-calling-user-id", &MEDIC.id()),
            &uri_param("mcptt-calling-user-id", &LADDER.id()),
        );
        assert_eq!(world.ask_as(MEDIC, &posing, "403").warning_codes(), ["138"]);
    }
}

#[test]
fn with_n6_of_one_a_re_join_need_not_name_its_group() {
    let n6 = "<Common><MCPTT-group-call><MaxSimultaneousCallsN6>1</MaxSimultaneousCallsN6></MCPTT-group-call></Common>";
    for radios in [TRIO, [LADDER, ENGINE, DISPATCH]] {
        let mut world = service().profile(profile(LADDER, n6, &[])).serving(&TRIO);
        let calls = world.establish_as(radios, &radios[0].call());
        let target = &calls.iter().find(|call| call.who == LADDER).unwrap().dialog.target;
        let rejoin =
            || LADDER.call().replace(PARTICIPATING, target).replace(&uri_param("mcptt-request-uri", GROUP), "");
        let replace_leg = |world: &mut World, invite: &Sip| {
            world.dial_as(LADDER, invite);
            world.reply_ok(LADDER, "BYE");
            world.connected(LADDER)
        };
        let mut ladder = replace_leg(&mut world, &rejoin());
        // With no earlier leg to show which group the re-join is for, the 200 names it.
        world.hang_up(&mut ladder);
        world.dial_as(LADDER, &rejoin());
        assert_eq!(world.connected(LADDER).server.xml("mcptt-calling-group-id"), Some(GROUP));
        replace_leg(&mut world, &LADDER.call());
    }
}

#[test]
fn a_user_who_rings_for_ever_gives_the_controlling_function_408() {
    let mut world = with_far_controller(service()).serving(&[LADDER]);
    let invite = CORE.invite().replace(PSI, PARTICIPATING).replace(GROUP, &LADDER.id());
    let invite = world.dial(CORE, invite.replace(":5070>", ":5070>;isfocus").asserted(FAR_PSI));
    let ringing = world.ring(LADDER);
    world.expect(CORE, "180");
    world.pass(181_000);
    world.failed(CORE, &invite, "408");
    world.stop_ringing(LADDER, &ringing);
    assert_eq!(world.gauges().client_calls, 0);
}

#[test]
fn a_422_from_either_side_is_met_once() {
    let demand = |world: &mut World, who: Radio, seconds: u32| {
        let invitation = world.expect(who, "INVITE");
        world.send(who, &who.response(&invitation, 422).with(&format!("Min-SE: {seconds}")));
        world.expect(who, "ACK");
    };
    let mut world = with_far_controller(service()).serving(&[ENGINE, DISPATCH]);
    for (invite, who) in [(ENGINE.call().replace(GROUP, FAR_GROUP), CORE), (ENGINE.call(), DISPATCH)] {
        let first = world.dial_as(ENGINE, &invite);
        demand(&mut world, who, 3600);
        demand(&mut world, who, 7200);
        world.failed(ENGINE, &first, "480");
        world.dial_as(ENGINE, &invite.again().again());
        demand(&mut world, who, 3600);
        let second = world.answer(who).server;
        assert_eq!([second.header("Session-Expires"), second.header("Min-SE")], ["3600"; 2]);
        world.connected(ENGINE);
    }
}

#[test]
fn the_controlling_functions_asserted_identity_reaches_the_client() {
    let mut world = with_far_controller(service()).serving(&[ENGINE]);
    world.dial_as(ENGINE, &ENGINE.call().replace(GROUP, FAR_GROUP));
    let onward = world.expect(CORE, "INVITE");
    world.send(CORE, &CORE.response(&onward, 200).asserted(FAR_GROUP));
    assert_eq!(world.connected(ENGINE).server.header("P-Asserted-Identity"), format!("<{FAR_GROUP}>"));
}

#[test]
fn a_second_invitation_by_another_constituent_is_refused_while_the_first_is_new() {
    let mut world = with_far_controller(service()).serving(&[LADDER]);
    let through = |part: &str| {
        let invite = CORE.invite().replace(PSI, PARTICIPATING).replace(GROUP, &LADDER.id()).asserted(FAR_PSI);
        invite
            .replace(":5070>", ":5070>;isfocus")
            .param("mcptt-calling-group-id", FAR_GROUP)
            .param("associated-group-id", part)
    };
    world.establish_with([CORE, LADDER], through("sip:a@far.example"));
    world.ask(CORE, &through("sip:b@far.example"), "482");
    world.establish_with([CORE, LADDER], through("sip:a@far.example"));
    world.pass(30_000);
    world.establish_with([CORE, LADDER], through("sip:b@far.example"));
}
