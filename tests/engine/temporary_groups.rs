//! Temporary groups whose constituents are owned here (TS 24.379 10.1.1.4.2 step 9e i B).

use std::collections::HashSet;

use muster::internal::config::engine_settings;

use crate::support::*;

const NORTH: &str = "sip:north@mcptt.example.org";
const SOUTH: &str = "sip:south@mcptt.example.org";
const FOUR: [Radio; 4] = [ENGINE, DISPATCH, LADDER, MEDIC];

fn north() -> Group {
    Group::of(&[ENGINE, DISPATCH, LADDER]).named("north")
}

fn south() -> Group {
    Group::of(&[LADDER, MEDIC]).named("south")
}

fn both() -> Group {
    Group::of(&[]).made_of(&["north", "south"])
}

#[test]
fn a_user_in_two_constituents_is_invited_once() {
    for shards in ["1", "2", "7"] {
        let mut world = Setup::new(both()).group(north()).group(south()).set("sip.shards", shards).start();
        let [mut engine, mut dispatch, mut ladder, medic] = world.establish(FOUR);
        world.expect_silence();
        let groups = ["mcptt-calling-group-id", "associated-group-id"];
        assert_eq!(groups.map(|name| medic.server.xml(name)), [Some(GROUP), Some(SOUTH)]);
        world.press(&medic, 0);
        assert_eq!(world.expect_floor(DISPATCH, TAKEN).indicator(), 0x8500);
        assert_eq!([world.speak(&medic, 1)], *world.heard_by(LADDER));
        [&mut engine, &mut dispatch, &mut ladder].into_iter().for_each(|call| world.hang_up(call));
        world.reply_ok(MEDIC, "BYE");
        world.expect_all_clear();
    }
}

#[test]
fn affiliation_to_a_constituent_counts_on_whatever_shard_it_is() {
    for shards in ["1", "2", "7"] {
        let mut world = Setup::direct(both()).group(north()).group(south()).set("sip.shards", shards).start();
        RADIOS.into_iter().for_each(|who| _ = world.register(who));
        assert_eq!(world.refused_later(CHIEF, &CHIEF.call(), "403").warning_codes(), ["116"]);
        assert_eq!(world.refused_later(LADDER, &LADDER.call(), "403").warning_codes(), ["120"]);
        for (who, group) in [(ENGINE, NORTH), (LADDER, SOUTH)] {
            world.ask_as(who, &who.publish(&[group]), "200");
        }
        let [_, mut engine] = world.establish_as([LADDER, ENGINE], &LADDER.call());
        world.expect_silence();
        world.ask_as(MEDIC, &MEDIC.publish(&[SOUTH]), "200");
        world.dial_as(MEDIC, &MEDIC.call());
        assert_eq!(world.connected(MEDIC).server.warning_codes(), ["123"]);
        world.hang_up(&mut engine);
        world.dial_as(ENGINE, &ENGINE.call().replace(PARTICIPATING, &engine.dialog.target));
        world.connected(ENGINE);
        world.expect_silence();
    }
}

#[test]
fn a_constituents_required_member_is_awaited_by_the_temporary_groups_policy() {
    for (action, status, warning) in [("proceed", "200", "111"), ("abandon", "480", "112")] {
        let mut world = Setup::new(both().on_expiry(action)).group(north()).group(south().requiring(LADDER)).start();
        world.dial(ENGINE, ENGINE.invite());
        world.ring(LADDER);
        [DISPATCH, MEDIC].into_iter().for_each(|who| _ = world.answer(who));
        world.pass(2000);
        let answer = world.expect(ENGINE, status);
        assert_eq!((answer.at, answer.warning_codes()), (2000, vec![warning]));
    }
    let mut world = Setup::new(both()).group(north()).group(south().requiring(MEDIC)).start();
    assert!(world.establish(FOUR)[0].server.warnings().is_empty());
}

#[test]
fn a_required_constituent_requires_all_its_members() {
    let mut world = Setup::new(both().entry(SOUTH, REQUIRED)).group(north()).group(south()).start();
    world.dial(ENGINE, ENGINE.invite());
    let medic = world.ring(MEDIC);
    [DISPATCH, LADDER].into_iter().for_each(|who| _ = world.answer(who));
    world.expect_silence();
    world.accept(MEDIC, &medic);
    assert!(world.connected(ENGINE).server.warnings().is_empty());
}

#[test]
fn the_maximum_count_holds_across_constituents() {
    let mut world = Setup::new(both().set("max-participant-count", 3)).group(north()).group(south()).start();
    world.dial(ENGINE, ENGINE.invite());
    let (dispatch, _) = (world.ring(DISPATCH), world.answer(LADDER));
    assert_eq!(world.connected(ENGINE).server.warning_codes(), ["122"]);
    world.expect_silence();
    world.decline(DISPATCH, &dispatch, 486);
    world.answer(MEDIC);
}

#[test]
fn groups_may_nest_and_a_disabled_one_is_left_out() {
    let inner = Group::of(&[CHIEF]).named("inner").made_of(&["north", "south"]);
    let setup = Setup::new(Group::of(&[]).made_of(&["inner", "north"])).group(inner).group(north());
    let mut world = setup.clone().group(south()).start();
    world.establish(RADIOS);
    world.expect_silence();
    let mut world = setup.group(south().set("disabled", "")).start();
    world.establish([ENGINE, DISPATCH, LADDER, CHIEF]);
    assert_eq!(world.ask(MEDIC, &MEDIC.invite(), "403").warning_codes(), ["116"]);
    world.expect_silence();
}

#[test]
fn a_cycle_or_too_deep_a_nest_is_refused_with_its_path() {
    let refusal = |chain: &[&str]| {
        let document = |pair: &[&str]| {
            (format!("groups/{}.xml", pair[0]), Group::of(&[]).named(pair[0]).made_of(&pair[1..]).xml())
        };
        let documents: Vec<_> = chain.windows(2).map(document).collect();
        let files = documents.iter().map(|(path, xml)| (path.as_str(), xml.as_str()));
        let files: Vec<_> = [("muster.toml", "mcptt.domain = 'mcptt.example.org'")].into_iter().chain(files).collect();
        engine_settings(&files).err().map(|error| error.to_string().replace("@mcptt.example.org", ""))
    };
    assert!(refusal(&["a", "a"]).unwrap().contains("sip:a cannot be a constituent of itself"));
    assert!(refusal(&["a", "b", "c", "a"]).unwrap().contains("form a cycle: sip:a > sip:b > sip:c > sip:a"));
    assert!(refusal(&["a", "b", "c", "d", "e", "f"]).unwrap().contains("nested more than 4 deep"));
    assert_eq!(refusal(&["a", "b", "c", "d", "e"]), None);
}

#[test]
fn a_constituent_of_thousands_is_invited_whole() {
    let large = (0..2500)
        .fold(Group::of(&[ENGINE]).named("north"), |group, n| group.listing(&format!("sip:unit-{n}@{DOMAIN}")));
    let mut world =
        Setup::new(Group::of(&[]).made_of(&["north"])).group(large).set("media.legs_per_port", "1000").start();
    world.dial(ENGINE, ENGINE.invite());
    world.pass(250);
    let invitations = world.take(CORE);
    let invited: HashSet<_> = invitations.iter().map(|invite| invite.xml("mcptt-request-uri")).collect();
    assert_eq!((invitations.len(), invited.len()), (2500, 2500));
}

#[test]
fn an_emergency_and_an_alert_reach_every_constituent() {
    let mut world = Setup::new(both()).group(north()).group(Group::of(&[MEDIC]).named("south")).start();
    world.ask(MEDIC, &MEDIC.about_group("MESSAGE").param("alert-ind", "true"), "200");
    for who in [ENGINE, DISPATCH, LADDER] {
        let alert = world.reply_ok(who, "MESSAGE");
        assert_eq!(
            ["mcptt-calling-group-id", "mcptt-calling-user-id"].map(|name| alert.xml(name)),
            [Some(GROUP), Some(&*MEDIC.id())]
        );
    }
    assert_eq!(world.reply_ok(MEDIC, "MESSAGE").xml("alert-ind-rcvd"), Some("true"));
    let [mut engine, _, _, mut medic] = world.establish(FOUR);
    world.hang_up(&mut medic);
    world.ask(ENGINE, &engine.reinvite().emergency(), "200");
    [DISPATCH, LADDER].into_iter().for_each(|who| _ = world.told_of_emergency(who, true));
    assert_eq!(world.reply_ok(MEDIC, "MESSAGE").xml("emergency-ind"), Some("true"));
    world.expect_silence();
}

#[test]
fn a_user_has_the_rights_that_their_constituent_gives() {
    let south = south().denying("allow-MCPTT-emergency-call").denying("allow-initiate-conference");
    let mut world = Setup::new(both()).group(north()).group(south).start();
    assert_eq!(world.ask(MEDIC, &MEDIC.invite(), "403").warning_codes(), ["119"]);
    assert_eq!(world.ask(MEDIC, &MEDIC.invite().emergency(), "403").xml("emergency-ind"), Some("false"));
    let [_, _, _, mut medic] = world.establish(FOUR);
    world.ask(MEDIC, &medic.reinvite().emergency(), "403");
    world.ask(MEDIC, &MEDIC.about_group("SUBSCRIBE").with("Event: conference"), "200");
    assert_eq!(world.reply_ok(MEDIC, "NOTIFY").xml("user-count"), Some("4"));
}
