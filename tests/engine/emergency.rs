//! Emergency and imminent peril calls, and TNG2 (TS 29.379 110.1.1.4.2).

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];

/// Resource-Priority, and the emergency and imminent peril indications.
fn priority(message: &Sip) -> (Option<&str>, Option<&str>, Option<&str>) {
    (
        message.headers("Resource-Priority").first().copied(),
        message.xml("emergency-ind"),
        message.xml("imminentperil-ind"),
    )
}

const EMERGENCY: (Option<&str>, Option<&str>, Option<&str>) = (Some("mcpttp.15"), Some("true"), None);
const PERIL: (Option<&str>, Option<&str>, Option<&str>) = (Some("mcpttp.14"), None, Some("true"));
const EMERGENCY_OVER: (Option<&str>, Option<&str>, Option<&str>) = (Some("mcpttp.0"), Some("false"), None);

/// Engine and dispatch are in a call, which the ladder has declined.
fn call_without_ladder(setup: Setup) -> (World, [Call; 2]) {
    let mut world = setup.start();
    let calls = world.establish([ENGINE, DISPATCH]);
    let invitation = world.ring(LADDER);
    world.decline(LADDER, &invitation, 486);
    (world, calls)
}

#[test]
fn invitations_carry_the_priority() {
    for (invite, expected) in [(ENGINE.invite().emergency(), EMERGENCY), (ENGINE.invite().imminent_peril(), PERIL)] {
        let mut world = World::of(Group::of(&TRIO));
        let [engine, dispatch, _] = world.establish_with(TRIO, invite);
        assert_eq!(priority(&dispatch.server), expected);
        assert!(engine.server.warnings().is_empty());
        world.expect_silence();
    }
}

#[test]
fn invalid_combinations_get_150() {
    let mut world = World::of(Group::of(&TRIO));
    let alert = |invite: Sip| invite.param("alert-ind", "true");
    for invite in [
        ENGINE.invite().emergency().imminent_peril(),
        alert(ENGINE.invite().imminent_peril()),
        alert(ENGINE.invite().param("emergency-ind", "false")),
    ] {
        assert_eq!(
            world.ask(ENGINE, &invite, "403").warnings(),
            ["150 invalid combinations of data received in MIME body"]
        );
    }
}

#[test]
fn both_the_group_document_and_the_profile_must_allow_it() {
    let rights = ["emergency-group-call", "imminent-peril-call"];
    let denying = Group::of(&TRIO).denying("allow-MCPTT-emergency-call").denying("allow-imminent-peril-call");
    for setup in [
        Setup::new(denying.clone()),
        Setup::new(denying).profile(profile(ENGINE, "", &rights)),
        Setup::new(Group::of(&TRIO)).profile(profile(ENGINE, "", &[])),
    ] {
        let mut world = setup.start();
        let refusal = world.ask(ENGINE, &ENGINE.invite().emergency(), "403");
        assert_eq!(
            (refusal.header("Content-Type"), refusal.xml("emergency-ind"), refusal.xml("alert-ind")),
            (INFO_TYPE, Some("false"), Some("false"))
        );
        assert_eq!(priority(&world.ask(ENGINE, &ENGINE.invite().imminent_peril(), "403")), (None, None, Some("false")));
        let [mut engine, ..] = world.establish(TRIO);
        assert_eq!(world.ask(ENGINE, &engine.reinvite().emergency(), "403").xml("emergency-ind"), Some("false"));
        world.expect_silence();
    }
    Setup::new(Group::of(&TRIO))
        .profile(profile(ENGINE, "", &rights))
        .start()
        .establish_with(TRIO, ENGINE.invite().emergency());
}

#[test]
fn a_priority_value_needs_its_indication_or_the_state() {
    let (mut world, [mut engine, _]) = call_without_ladder(Setup::new(Group::of(&TRIO)));
    for value in ["mcpttp.15", "ets.0, MCPTTP.14"] {
        world.ask(LADDER, &LADDER.invite().with(&format!("Resource-Priority: {value}")), "403");
    }
    let unknown =
        world.ask(LADDER, &LADDER.invite().with("Resource-Priority: ets.0\nRequire: resource-priority"), "417");
    assert!(unknown.header("Accept-Resource-Priority").starts_with("mcpttp.15, "));
    world.ask(ENGINE, &engine.reinvite().emergency(), "200");
    world.take_all();
    world.join(LADDER, &LADDER.invite().with("Resource-Priority: mcpttp.15"));
    world.expect_silence();
}

#[test]
fn an_emergency_affiliates_its_caller() {
    let mut world =
        Setup::new(Group::of(&TRIO)).set("mcptt.affiliation", "'explicit'").profile(affiliated(DISPATCH)).start();
    world.ask(ENGINE, &ENGINE.invite(), "403");
    let [_, mut dispatch] = world.establish_with([ENGINE, DISPATCH], ENGINE.invite().emergency());
    world.hang_up(&mut dispatch);
    world.reply_ok(ENGINE, "BYE");
    world.dial(DISPATCH, DISPATCH.invite());
    world.expect(ENGINE, "INVITE");
    world.expect_silence();
}

#[test]
fn an_upgrade_raises_participants_by_re_invite_and_tells_the_rest_by_message() {
    let (mut world, [mut engine, dispatch]) = call_without_ladder(Setup::new(Group::of(&TRIO)));
    world.ask(ENGINE, &engine.reinvite().emergency().param("alert-ind", "true"), "200");
    let (reinvite, message) = (world.reply_ok(DISPATCH, "INVITE"), world.reply_ok(LADDER, "MESSAGE"));
    assert_eq!((priority(&reinvite), reinvite.sdp("o=")), (EMERGENCY, dispatch.server.sdp("o=")));
    for told in [&reinvite, &message] {
        assert_eq!(
            [
                told.xml("emergency-ind"),
                told.xml("alert-ind"),
                told.xml("mcptt-calling-user-id"),
                told.xml("mcptt-calling-group-id")
            ],
            ["true", "true", &ENGINE.id(), GROUP].map(Some)
        );
    }
    assert_eq!(
        (message.uri(), message.xml("mcptt-request-uri")),
        ("sip:terminating@mcptt.example.org", Some(&*LADDER.id()))
    );
    // A refresh that has the same indication again is not announced to the others.
    world.ask(ENGINE, &engine.reinvite().emergency(), "200");
    world.expect_silence();
}

#[test]
fn joining_with_an_indication_raises_the_call() {
    for (invite, expected) in [(LADDER.invite().emergency(), EMERGENCY), (LADDER.invite().imminent_peril(), PERIL)] {
        let (mut world, _) = call_without_ladder(Setup::new(Group::of(&TRIO)));
        assert_eq!(world.ask(LADDER, &invite, "200").warning_codes(), ["123"]);
        for who in [ENGINE, DISPATCH] {
            assert_eq!(priority(&world.reply_ok(who, "INVITE")), expected);
        }
        world.expect_silence();
    }
}

#[test]
fn a_second_user_in_the_same_state_is_announced_by_message() {
    for (raise, element) in
        [(Sip::emergency as fn(&Sip) -> Sip, "emergency-ind"), (Sip::imminent_peril, "imminentperil-ind")]
    {
        let mut world = World::of(Group::of(&TRIO));
        let [_, _, mut ladder] = world.establish_with(TRIO, raise(&ENGINE.invite()));
        world.ask(LADDER, &raise(&ladder.reinvite()), "200");
        for who in [ENGINE, DISPATCH] {
            let message = world.reply_ok(who, "MESSAGE");
            assert_eq!(
                (message.xml(element), message.xml("mcptt-calling-user-id")),
                (Some("true"), Some(&*LADDER.id()))
            );
        }
        world.expect_silence();
    }
}

#[test]
fn an_emergency_outranks_imminent_peril() {
    let mut world = World::of(Group::of(&TRIO));
    let [mut engine, mut dispatch, _] = world.establish_with(TRIO, ENGINE.invite().imminent_peril());
    world.ask(DISPATCH, &dispatch.reinvite().emergency(), "200");
    for who in [ENGINE, LADDER] {
        assert_eq!(priority(&world.reply_ok(who, "INVITE")), EMERGENCY);
    }
    world.send(ENGINE, &engine.reinvite().imminent_peril());
    assert_eq!(world.expect(ENGINE, "200").warnings(), ["149 SIP INFO request pending"]);
    world.expect_silence();
    world.send(ENGINE, &engine.request("ACK"));
    let info = world.reply_ok(ENGINE, "INFO");
    assert_eq!(
        (info.header("Info-Package"), priority(&info)),
        ("g.3gpp.mcptt-info", (None, Some("true"), Some("false")))
    );
    world.expect_silence();
}

#[test]
fn an_unauthorised_alert_gets_149_and_an_info() {
    let mut world = World::of(Group::of(&TRIO).denying("allow-MCPTT-emergency-alert"));
    let [engine, dispatch, _] = world.establish_with(TRIO, ENGINE.invite().emergency().param("alert-ind", "true"));
    assert_eq!((engine.server.warning_codes(), dispatch.server.xml("alert-ind")), (vec!["149"], Some("false")));
    let info = world.reply_ok(ENGINE, "INFO");
    assert_eq!((info.xml("emergency-ind"), info.xml("alert-ind")), (Some("true"), Some("false")));
}

#[test]
fn only_those_who_may_can_cancel() {
    let setup = Setup::new(Group::of(&TRIO)).profile(profile(ENGINE, "", &["emergency-group-call"])).profile(profile(
        DISPATCH,
        "",
        &["cancel-group-emergency"],
    ));
    let (mut world, [mut engine, mut dispatch]) = call_without_ladder(setup);
    world.ask(ENGINE, &engine.reinvite().emergency(), "200");
    world.reply_ok(DISPATCH, "INVITE");
    world.reply_ok(LADDER, "MESSAGE");
    assert_eq!(
        world.ask(ENGINE, &engine.reinvite().param("emergency-ind", "false"), "403").xml("emergency-ind"),
        Some("true")
    );
    world.ask(DISPATCH, &dispatch.reinvite().param("emergency-ind", "false"), "200");
    assert_eq!(priority(&world.reply_ok(ENGINE, "INVITE")), EMERGENCY_OVER);
    assert_eq!(world.reply_ok(LADDER, "MESSAGE").xml("emergency-ind"), Some("false"));
    world.pass(700_000);
    world.expect_silence();
}

#[test]
fn imminent_peril_is_cancelled_likewise() {
    let mut world = Setup::new(Group::of(&TRIO)).profile(profile(LADDER, "", &[])).start();
    let [mut engine, _, mut ladder] = world.establish_with(TRIO, ENGINE.invite().imminent_peril());
    assert_eq!(
        world.ask(LADDER, &ladder.reinvite().param("imminentperil-ind", "false"), "403").xml("imminentperil-ind"),
        Some("true")
    );
    world.ask(ENGINE, &engine.reinvite().param("imminentperil-ind", "false"), "200");
    assert_eq!(priority(&world.reply_ok(DISPATCH, "INVITE")), (Some("mcpttp.0"), None, Some("false")));
}

#[test]
fn tng2_returns_the_call_to_normal() {
    let (mut world, [mut engine, _]) = call_without_ladder(Setup::new(Group::of(&TRIO)).set("mcptt.tng2", "'20s'"));
    world.ask(ENGINE, &engine.reinvite().emergency(), "200");
    world.reply_ok(DISPATCH, "INVITE");
    world.reply_ok(LADDER, "MESSAGE");
    world.pass(20_000);
    for who in [ENGINE, DISPATCH] {
        let reinvite = world.reply_ok(who, "INVITE");
        assert_eq!((reinvite.at, priority(&reinvite)), (20_000, EMERGENCY_OVER));
    }
    assert_eq!(world.reply_ok(LADDER, "MESSAGE").xml("emergency-ind"), Some("false"));
    world.hang_up(&mut engine);
    world.reply_ok(DISPATCH, "BYE");
    world.expect_all_clear();
}

#[test]
fn the_emergency_state_outlives_the_call() {
    for (tng2, lasts) in [("'1m'", false), ("'infinite'", true)] {
        let mut world = Setup::new(Group::of(&[ENGINE, DISPATCH])).set("mcptt.tng2", tng2).start();
        let [mut engine, _] = world.establish_with([ENGINE, DISPATCH], ENGINE.invite().emergency());
        world.hang_up(&mut engine);
        world.reply_ok(DISPATCH, "BYE");
        world.pass(30_000);
        let [mut dispatch, engine] = world.establish([DISPATCH, ENGINE]);
        // The caller made a normal call, and learns of the group's emergency.
        assert_eq!([priority(&engine.server), priority(&world.reply_ok(DISPATCH, "INVITE"))], [EMERGENCY; 2]);
        world.hang_up(&mut dispatch);
        world.reply_ok(ENGINE, "BYE");
        world.pass(86_400_000);
        assert_eq!(world.take_all().iter().any(|message| message.kind() == "MESSAGE"), !lasts);
        let [_, dispatch] = world.establish([ENGINE, DISPATCH]);
        assert_eq!(dispatch.server.has("Resource-Priority"), lasts);
    }
}

#[test]
fn an_upgrade_that_meets_a_members_own_re_invite_is_tried_again() {
    let (mut world, [mut engine, mut dispatch]) = call_of([ENGINE, DISPATCH]);
    world.ask(ENGINE, &engine.reinvite().emergency(), "200");
    let ours = world.expect(DISPATCH, "INVITE");
    world.ask(DISPATCH, &dispatch.reinvite(), "491");
    world.decline(DISPATCH, &ours, 491);
    world.ask(DISPATCH, &dispatch.reinvite(), "200");
    world.pass(2099);
    world.expect_silence();
    world.pass(1901);
    let again = world.take(DISPATCH).remove(0);
    assert_eq!((priority(&again), again.cseq()), (EMERGENCY, ours.cseq() + 1));
}

#[test]
fn a_member_who_was_still_ringing_is_brought_to_the_present_priority() {
    for starts_raised in [false, true] {
        let mut world = World::of(Group::of(&TRIO));
        let [mut engine, _] = world.establish_with(
            [ENGINE, DISPATCH],
            if starts_raised { ENGINE.invite().emergency() } else { ENGINE.invite() },
        );
        let invitation = world.ring(LADDER);
        world.ask(
            ENGINE,
            &engine.reinvite().param("emergency-ind", if starts_raised { "false" } else { "true" }),
            "200",
        );
        world.reply_ok(DISPATCH, "INVITE");
        world.expect_silence();
        world.accept(LADDER, &invitation);
        assert_eq!(priority(&world.reply_ok(LADDER, "INVITE")), if starts_raised { EMERGENCY_OVER } else { EMERGENCY });
        world.expect_silence();
    }
}

#[test]
fn a_cancellation_that_overtakes_our_re_invite_follows_it() {
    let (mut world, [mut engine, _]) = call_of([ENGINE, DISPATCH]);
    world.ask(ENGINE, &engine.reinvite().emergency(), "200");
    let raising = world.expect(DISPATCH, "INVITE");
    world.ask(ENGINE, &engine.reinvite().param("emergency-ind", "false"), "200");
    world.expect_silence();
    world.accept(DISPATCH, &raising);
    assert_eq!(priority(&world.reply_ok(DISPATCH, "INVITE")), EMERGENCY_OVER);
}

#[test]
fn the_caller_in_emergency_takes_the_floor_from_any_priority() {
    let mut world = World::of(Group::of(&TRIO).priority(DISPATCH, 255));
    let [mut engine, dispatch, _] = world.establish(TRIO);
    world.take_floor(&dispatch, 255);
    let ok = world.ask(ENGINE, &engine.reinvite().emergency().floor_params("mc_implicit_request"), "200");
    assert_eq!(ok.sdp("a=fmtp:MCPTT "), Some("mc_queueing;mc_implicit_request"));
    assert_eq!(world.expect_floor(DISPATCH, REVOKE).cause(), 4);
    world.let_go(&dispatch);
    assert_eq!(
        world.floor_messages(ENGINE).last().map(|granted| (granted.kind, granted.indicator())),
        Some((GRANTED, 0x1400))
    );
    assert_eq!(world.expect_floor(LADDER, TAKEN).indicator(), 0x1400);
    world.press(&dispatch, 255);
    assert!(world.floor_messages(ENGINE).is_empty());
    world.ask(ENGINE, &engine.reinvite().param("emergency-ind", "false"), "200");
    world.let_go(&engine);
    assert_eq!(world.expect_floor(LADDER, TAKEN).indicator(), 0x8400);
}

#[test]
fn a_joiner_is_affiliated_announced_and_told_what_it_did_not_get() {
    let setup = Setup::new(Group::of(&TRIO).denying("allow-MCPTT-emergency-alert"))
        .set("mcptt.affiliation", "'explicit'")
        .profile(affiliated(DISPATCH));
    for (first, joining, announced, informed) in [
        (
            ENGINE.invite().emergency(),
            LADDER.invite().emergency().param("alert-ind", "true"),
            Some("emergency-ind"),
            Some("alert-ind"),
        ),
        (ENGINE.invite().imminent_peril(), LADDER.invite().imminent_peril(), Some("imminentperil-ind"), None),
        (ENGINE.invite().emergency(), LADDER.invite().imminent_peril(), None, Some("imminentperil-ind")),
    ] {
        let mut world = setup.start();
        world.establish_with([ENGINE, DISPATCH], first);
        assert_eq!(
            world.ask(LADDER, &joining, "200").warning_codes(),
            ["123", "149"][..1 + usize::from(informed.is_some())]
        );
        informed.into_iter().for_each(|element| assert_eq!(world.reply_ok(LADDER, "INFO").xml(element), Some("false")));
        for (element, who) in announced.into_iter().flat_map(|element| [(element, ENGINE), (element, DISPATCH)]) {
            assert_eq!(world.reply_ok(who, "MESSAGE").xml(element), Some("true"));
        }
        world.expect_silence();
        world.send(LADDER, &LADDER.invite());
        world.reply_ok(LADDER, "BYE");
        world.expect(LADDER, "200");
    }
}
