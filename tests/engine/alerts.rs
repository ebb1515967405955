//! Emergency alerts by MESSAGE (TS 24.379 12.1.3).

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];

fn alert(who: Radio, value: &str) -> Sip {
    who.about_group("MESSAGE").param("alert-ind", value)
}

#[test]
fn an_alert_reaches_the_other_members_and_is_confirmed_to_its_sender() {
    let mut world = World::of(Group::of(&TRIO));
    let bare = alert(ENGINE, "true").param("mc-org", "Fire &amp; Rescue");
    let location = ("application/vnd.3gpp.mcptt-location-info+xml", "<location-info>here</location-info>");
    world.ask(ENGINE, &bare.with_parts(&[(INFO_TYPE, bare.body()), location]), "200");
    for who in [DISPATCH, LADDER] {
        let message = world.reply_ok(who, "MESSAGE");
        let told = ["alert-ind", "mcptt-calling-user-id", "mcptt-calling-group-id", "mc-org", "location-info"]
            .map(|name| message.xml(name).unwrap());
        assert_eq!(told, ["true", &ENGINE.id(), GROUP, "Fire &amp; Rescue", "here"]);
    }
    assert_eq!(world.reply_ok(ENGINE, "MESSAGE").xml("alert-ind-rcvd"), Some("true"));
    world.expect_all_clear();
}

#[test]
fn an_alert_and_its_cancellation_each_need_their_right() {
    let mut world = Setup::new(Group::of(&TRIO))
        .profile(profile(LADDER, "", &[]))
        .profile(profile(DISPATCH, "", &["cancel-emergency-alert"]))
        .start();
    assert_eq!(world.ask(LADDER, &alert(LADDER, "true"), "403").xml("alert-ind"), Some("false"));
    assert_eq!(world.ask(LADDER, &alert(LADDER, "false"), "403").xml("alert-ind"), Some("true"));
    assert_eq!(world.ask(MEDIC, &alert(MEDIC, "true"), "403").warning_codes(), ["116"]);
    world.ask(ENGINE, &ENGINE.about_group("MESSAGE"), "400");
    world.expect_silence();
    world.ask(DISPATCH, &alert(DISPATCH, "false").param("originated-by", &ENGINE.id()), "200");
    let message = world.reply_ok(ENGINE, "MESSAGE");
    assert_eq!((message.xml("alert-ind"), message.xml("originated-by")), (Some("false"), Some(&*ENGINE.id())));
}

#[test]
fn a_message_can_cancel_the_groups_emergency() {
    let mut world = World::of(Group::of(&TRIO));
    world.establish_with(TRIO, ENGINE.invite().emergency());
    world.ask(DISPATCH, &DISPATCH.about_group("MESSAGE").param("emergency-ind", "false"), "200");
    for who in TRIO {
        assert_eq!(world.reply_ok(who, "INVITE").xml("emergency-ind"), Some("false"));
    }
}

#[test]
fn a_second_alert_soon_after_is_confirmed_but_not_passed_on() {
    let mut world = World::of(Group::of(&TRIO));
    for (wait, passed_on) in [(0, 1), (400, 0), (2000, 1)] {
        world.pass(wait);
        world.ask(ENGINE, &alert(ENGINE, "true"), "200");
        world.reply_ok(ENGINE, "MESSAGE");
        let messages = world.take(LADDER);
        messages.iter().for_each(|message| world.reply(LADDER, message, 200));
        assert_eq!(messages.len(), passed_on);
    }
}
