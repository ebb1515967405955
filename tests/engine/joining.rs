//! Joining, re-joining, pre-emption and leaving (TS 24.379 10.1.1.4.2 step 10, 10.1.1.4.5.1).

use crate::support::*;

/// A call of the first three of [`RADIOS`], which the other two have declined.
fn call_in(setup: Setup) -> (World, [Call; 3]) {
    let mut world = setup.start();
    let calls = world.establish([ENGINE, DISPATCH, LADDER]);
    for who in [MEDIC, CHIEF] {
        world.take(who).iter().for_each(|invitation| world.decline(who, invitation, 486));
    }
    (world, calls)
}

fn rejoin(who: Radio, call: &Call) -> Sip {
    who.invite().replace(PSI, &call.dialog.target).replace(&uri_param("mcptt-request-uri", GROUP), "")
}

#[test]
fn a_caller_to_an_ongoing_call_joins_with_123() {
    let (mut world, [engine, ..]) = call_in(Setup::new(Group::of(&RADIOS)));
    let medic = world.join(MEDIC, &MEDIC.invite());
    assert_eq!(
        (medic.server.warnings(), &medic.dialog.target),
        (vec!["123 MCPTT session already exists"], &engine.dialog.target)
    );
    world.expect_silence();
}

#[test]
fn joining_needs_affiliation_the_right_and_the_codec() {
    let explicit = |group| {
        [ENGINE, DISPATCH, LADDER, MEDIC]
            .into_iter()
            .fold(Setup::new(group).set("mcptt.affiliation", "'explicit'"), |setup, user| {
                setup.profile(affiliated(user))
            })
    };
    let (mut world, [engine, ..]) = call_in(explicit(Group::of(&RADIOS).denying("join-handling")));
    assert_eq!(world.ask(CHIEF, &CHIEF.invite(), "403").warning_codes(), ["120"]);
    assert_eq!(world.ask(MEDIC, &MEDIC.invite(), "403").warnings(), ["121 user is not allowed to join the group call"]);
    // On a re-join, the right to join is checked before the affiliation.
    assert_eq!(
        world.ask(CHIEF, &rejoin(CHIEF, &engine), "403").warnings(),
        ["121 user is not authorised to join the group call"]
    );
    let (mut world, [engine, ..]) = call_in(explicit(Group::of(&RADIOS)));
    assert_eq!(world.ask(CHIEF, &rejoin(CHIEF, &engine), "403").warning_codes(), ["120"]);
    world.ask(MEDIC, &rejoin(MEDIC, &engine).without("Accept-Contact"), "403");
    world.ask(MEDIC, &rejoin(MEDIC, &engine).replace("AMR-WB/16000", "AMR/8000"), "488");
}

#[test]
fn a_member_re_joins_by_session_identity_until_the_call_ends() {
    let (mut world, [mut engine, mut dispatch, mut ladder]) = call_of([ENGINE, DISPATCH, LADDER]);
    world.hang_up(&mut ladder);
    let mut ladder = world.join(LADDER, &rejoin(LADDER, &ladder));
    assert!(ladder.server.warnings().is_empty());
    world.hang_up(&mut engine);
    world.hang_up(&mut ladder);
    world.reply_ok(DISPATCH, "BYE");
    world.ask(LADDER, &rejoin(LADDER, &ladder), "404");
    world.ask(DISPATCH, &dispatch.request("BYE"), "481");
    world.expect_all_clear();
}

#[test]
fn a_forged_session_identity_or_tag_gets_nothing() {
    let (mut world, [mut engine, _]) = call_of([ENGINE, DISPATCH]);
    let forge = |token: &str| format!("{}{}", &token[..24], if token.ends_with('0') { '1' } else { '0' });
    let identity = between(&engine.dialog.target, "sip:", "@").unwrap().to_owned();
    world.ask(DISPATCH, &rejoin(DISPATCH, &engine).replace(&identity, &forge(&identity)), "404");
    let bye = engine.request("BYE");
    let tag = bye.header("To").split_once("tag=").unwrap().1;
    world.ask(ENGINE, &bye.replace(tag, &forge(tag)), "481");
    world.ask(ENGINE, &bye.replace("tag=t", "tag=other"), "481");
    world.ask(ENGINE, &bye.replace("Call-ID: ", "Call-ID: other"), "481");
    assert_eq!(world.gauges().legs, 2);
}

#[test]
fn joining_again_replaces_the_old_leg() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]).set("max-participant-count", 2));
    let [_, old] = world.establish([ENGINE, DISPATCH]);
    world.send(DISPATCH, &DISPATCH.invite());
    assert_eq!(world.reply_ok(DISPATCH, "BYE").header("Call-ID"), old.server.header("Call-ID"));
    world.connected(DISPATCH);
    assert_eq!(world.gauges().legs, 2);
    world.expect_silence();
}

#[test]
fn two_who_start_at_once_get_one_session() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]).requiring(DISPATCH));
    world.dial(ENGINE, ENGINE.invite());
    let invitation = world.ring(DISPATCH);
    world.send(DISPATCH, &DISPATCH.invite());
    world.reply_ok(DISPATCH, "CANCEL");
    assert_eq!(world.connected(DISPATCH).server.warning_codes(), ["123"]);
    world.decline(DISPATCH, &invitation, 487);
    assert!(world.connected(ENGINE).server.warnings().is_empty());
    assert_eq!(world.gauges().sessions, 1);
}

#[test]
fn a_caller_who_dials_again_during_set_up_still_waits() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]).requiring(DISPATCH));
    let first = world.dial(ENGINE, ENGINE.invite());
    let invitation = world.ring(DISPATCH);
    let second = ENGINE.invite();
    world.send(ENGINE, &second);
    world.failed(ENGINE, &first, "487");
    world.expect(ENGINE, "100");
    world.expect_silence();
    world.accept(DISPATCH, &invitation);
    assert_eq!(world.connected(ENGINE).server.header("Call-ID"), second.header("Call-ID"));
}

fn full(group: Group) -> (World, [Call; 3]) {
    call_in(Setup::new(group.requiring(DISPATCH).requiring(LADDER).set("max-participant-count", 3)))
}

#[test]
fn a_full_call_refuses_an_equal_with_486() {
    let (mut world, [engine, ..]) = full(Group::of(&RADIOS));
    assert_eq!(world.ask(MEDIC, &MEDIC.invite(), "486").warnings(), ["122 too many participants"]);
    assert_eq!(world.ask(MEDIC, &rejoin(MEDIC, &engine), "486").warning_codes(), ["122"]);
    world.expect_silence();
}

#[test]
fn a_higher_priority_or_participant_type_pre_empts() {
    for group in [
        Group::of(&RADIOS).priority(CHIEF, 1),
        Group::of(&RADIOS).mark(CHIEF, "<gi:participant-type>dispatcher</gi:participant-type>"),
    ] {
        for by_identity in [false, true] {
            let (mut world, [engine, ..]) = full(group.clone());
            world.join(CHIEF, &if by_identity { rejoin(CHIEF, &engine) } else { CHIEF.invite() });
            // The required members stay.
            world.reply_ok(ENGINE, "BYE");
            world.expect_silence();
        }
    }
}

#[test]
fn an_emergency_pre_empts_any_priority_and_is_not_itself_pre_empted() {
    let group = Group::of(&[ENGINE, DISPATCH, MEDIC, CHIEF])
        .priority(ENGINE, 250)
        .requiring(DISPATCH)
        .priority(DISPATCH, 200)
        .priority(CHIEF, 100);
    let mut world = World::of(group.set("max-participant-count", 2));
    world.establish([ENGINE, DISPATCH]);
    world.join(MEDIC, &MEDIC.invite().emergency());
    world.reply_ok(ENGINE, "BYE");
    world.reply_ok(DISPATCH, "INVITE");
    world.take_all();
    world.ask(CHIEF, &CHIEF.invite(), "486");
}

#[test]
fn a_call_goes_on_when_its_caller_leaves_unless_configured() {
    let (mut world, [mut engine, ..]) = call_of([ENGINE, DISPATCH, LADDER]);
    world.hang_up(&mut engine);
    world.expect_silence();
    let mut world =
        Setup::new(Group::of(&[ENGINE, DISPATCH, LADDER])).set("mcptt.release_when_caller_leaves", "true").start();
    let [mut engine, ..] = world.establish([ENGINE, DISPATCH, LADDER]);
    world.hang_up(&mut engine);
    world.reply_ok(DISPATCH, "BYE");
    world.reply_ok(LADDER, "BYE");
    world.expect_all_clear();
}

#[test]
fn the_last_participant_waits_for_a_pending_invitation() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH, LADDER]));
    let [_, mut dispatch] = world.establish([ENGINE, DISPATCH]);
    let invitation = world.ring(LADDER);
    world.hang_up(&mut dispatch);
    world.expect_silence();
    world.decline(LADDER, &invitation, 486);
    world.reply_ok(ENGINE, "BYE");
    world.expect_all_clear();
}
