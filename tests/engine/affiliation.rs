//! Affiliation by PUBLISH and SUBSCRIBE (TS 24.379 9.2).

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];
const SECOND: &str = "sip:second@mcptt.example.org";
const THIRD: &str = "sip:third@mcptt.example.org";

fn service() -> Setup {
    Setup::direct(Group::of(&TRIO)).group(Group::of(&TRIO).named("second")).group(Group::of(&TRIO).named("third"))
}

/// The groups that a fetch shows.
pub fn groups_of(world: &mut World, who: Radio) -> Vec<String> {
    world.ask_as(who, &who.request("SUBSCRIBE", PARTICIPATING).with("Event: presence\nExpires: 0"), "200");
    world.reply_ok(who, "NOTIFY").affiliations().into_iter().map(String::from).collect()
}

#[test]
fn a_publish_replaces_the_clients_list_and_its_subscriber_is_told() {
    let mut world = service().start();
    world.ask_as(ENGINE, &ENGINE.request("SUBSCRIBE", PARTICIPATING).with("Event: presence"), "200");
    assert!(world.reply_ok(ENGINE, "NOTIFY").affiliations().is_empty());
    let mut change = |publish: Sip| {
        let signed = world.authorised(ENGINE, &publish);
        world.send(ENGINE, &signed);
        let mut last = None;
        while let Some(notify) = world.take(ENGINE).into_iter().find(|message| message.kind() == "NOTIFY") {
            world.reply(ENGINE, &notify, 200);
            last = Some(notify.affiliations().join(" "));
        }
        last.unwrap()
    };
    assert_eq!(change(ENGINE.publish(&[GROUP, SECOND])), "fire second");
    assert_eq!(change(ENGINE.publish(&[SECOND, THIRD])), "second third");
    assert_eq!(change(ENGINE.publish(&[SECOND]).replace("4294967295", "0")), "");
}

#[test]
fn only_ones_own_groups_are_accepted() {
    let mut world = service().start();
    assert_eq!(world.ask_as(MEDIC, &MEDIC.publish(&[GROUP]), "403").warning_codes(), ["116"]);
    assert_eq!(
        world.ask_as(ENGINE, &ENGINE.publish(&["sip:none@mcptt.example.org", GROUP]), "200").warning_codes(),
        ["113"]
    );
    world.ask_as(
        LADDER,
        &LADDER.publish(&[GROUP]).replace(&format!("entity='{}'", LADDER.id()), &format!("entity='{}'", ENGINE.id())),
        "403",
    );
    world.ask_as(LADDER, &LADDER.publish(&[GROUP]).replace("</presence>", ""), "400");
    world.ask_as(LADDER, &LADDER.publish(&[GROUP]).replace("Event: presence", "Event: dialog"), "489");
    assert_eq!([groups_of(&mut world, ENGINE), groups_of(&mut world, LADDER)], [vec!["fire"], vec![]]);
}

#[test]
fn n2_counts_every_client_and_the_profiles_own_affiliations() {
    let limit = affiliated(ENGINE).replace("<OnNetwork>", "<OnNetwork><MaxAffiliationsN2>2</MaxAffiliationsN2>");
    let mut world = service().profile(limit).start();
    world.ask_as(ENGINE, &ENGINE.publish(&[SECOND]), "200");
    let other_client = ENGINE.publish(&[THIRD]).replace("id='engine'", "id='spare'");
    assert_eq!(world.ask_as(ENGINE, &other_client, "486").warnings(), ["102 too many simultaneous affiliations"]);
    world.ask_as(ENGINE, &ENGINE.publish(&[THIRD]), "200");
    assert_eq!(groups_of(&mut world, ENGINE), ["third", "fire"]);
}

#[test]
fn an_affiliation_is_refreshed_by_its_entity_tag_and_expires() {
    let mut world = service().start();
    let ok = world.ask_as(ENGINE, &ENGINE.publish(&[GROUP]).replace("4294967295", "60"), "200");
    let refresh = || {
        ENGINE
            .request("PUBLISH", PARTICIPATING)
            .with(&format!("Event: presence\nExpires: 60\nSIP-If-Match: {}", ok.header("SIP-ETag")))
    };
    world.pass(50_000);
    world.ask_as(ENGINE, &refresh(), "200");
    world.pass(59_999);
    assert_eq!(groups_of(&mut world, ENGINE), ["fire"]);
    world.pass(1);
    world.ask_as(ENGINE, &refresh(), "412");
    assert_eq!(world.refused_later(ENGINE, &ENGINE.call(), "403").warning_codes(), ["120"]);
    world.pass(300_000);
    world.expect_all_clear();
}

#[test]
fn one_who_affiliates_during_a_call_is_invited_and_one_who_withdraws_is_released() {
    let mut world = service().serving(&[ENGINE, DISPATCH]);
    world.register(LADDER);
    world.establish_as([ENGINE, DISPATCH], &ENGINE.call());
    world.expect_silence();
    world.ask_as(LADDER, &LADDER.publish(&[GROUP]), "200");
    world.answer(LADDER);
    world.ask_as(DISPATCH, &DISPATCH.publish(&[]), "200");
    world.reply_ok(DISPATCH, "BYE");
    assert_eq!(world.gauges().legs, 2);
}

#[test]
fn an_emergency_affiliation_shows_and_can_be_withdrawn() {
    let mut world = service().serving(&[DISPATCH]);
    world.establish_as([ENGINE, DISPATCH], &ENGINE.call().emergency());
    assert_eq!(groups_of(&mut world, ENGINE), ["fire"]);
    world.ask_as(ENGINE, &ENGINE.publish(&[]), "200");
    world.reply_ok(ENGINE, "BYE");
}

#[test]
fn another_server_publishes_and_follows_its_users() {
    let mut world = Setup::new(Group::of(&TRIO)).set("mcptt.affiliation", "'explicit'").start();
    let publish = |user: Radio, clients: &[&str]| {
        let (group, clients) =
            (info(&uri_param("mcptt-request-uri", GROUP)), pidf(GROUP, &user.id(), "client", clients));
        let publish = CORE.request("PUBLISH", PSI).with("Event: presence\nExpires: 4294967295");
        publish.with_parts(&[(INFO_TYPE, &group), (PIDF, &clients)])
    };
    let pidf_alone = CORE
        .request("PUBLISH", PSI)
        .with("Event: presence")
        .with_body(PIDF, &pidf(GROUP, &ENGINE.id(), "client", &["e"]));
    world.ask(CORE, &pidf_alone, "200");
    world.ask(CORE, &publish(DISPATCH, &["a", "b"]), "200");
    world.ask(CORE, &publish(MEDIC, &["a"]), "403");
    world.establish([ENGINE, DISPATCH]);
    world.ask(DISPATCH, &DISPATCH.about_group("SUBSCRIBE").with("Event: presence"), "200");
    assert_eq!(world.reply_ok(DISPATCH, "NOTIFY").affiliations(), ["a", "b"]);
    world.ask(CORE, &publish(DISPATCH, &["b"]), "200");
    assert_eq!(world.gauges().legs, 2);
    world.take(DISPATCH);
    world.ask(CORE, &publish(DISPATCH, &["b"]).replace("4294967295", "0"), "200");
    world.reply_ok(DISPATCH, "BYE");
}

#[test]
fn an_affiliation_to_a_remote_group_is_published_there_and_ends_if_refused() {
    let mut world = service()
        .table(&format!(
            "[[route]]\ndomain = 'far.example'\nnext_hop = 'udp:{}'\ncontrolling_psi = 'sip:c@far.example'",
            CORE.addr()
        ))
        .start();
    for (status, kept) in [(200, 1), (403, 0)] {
        world.ask_as(ENGINE, &ENGINE.publish(&["sip:police@far.example"]), "200");
        let publish = world.expect(CORE, "PUBLISH");
        assert_eq!(
            (publish.uri(), publish.header("Expires"), publish.affiliations()),
            ("sip:c@far.example", "4294967295", vec!["engine"])
        );
        assert!(publish.body().contains(&format!("entity=\"sip:police@far.example\"><tuple id=\"{}\">", ENGINE.id())));
        world.reply(CORE, &publish, 503);
        world.pass(1000);
        let again = world.expect(CORE, "PUBLISH");
        world.reply(CORE, &again, status);
        assert_eq!(groups_of(&mut world, ENGINE).len(), kept);
    }
}

#[test]
fn an_affiliation_ends_with_the_membership_or_the_group() {
    let without = Setup::direct(Group::of(&[DISPATCH, LADDER])).group(Group::of(&TRIO).named("second"));
    let changes: [fn(&mut World, &Setup); 2] = [World::reconfigure, World::restart];
    for (change, left) in changes.into_iter().zip([&["second"][..], &["second", "third"]]) {
        let mut world = service().start();
        world.ask_as(ENGINE, &ENGINE.publish(&[GROUP, SECOND, THIRD]), "200");
        change(&mut world, &without);
        world.pass(1);
        world.collect();
        assert_eq!(groups_of(&mut world, ENGINE), left);
        // The affiliation stays ended when the membership returns. It outlives a start without its group, which may yet
        // be fetched.
        world.restart(&service());
        assert_eq!(groups_of(&mut world, ENGINE), left);
    }
}
