//! The conference event package (RFC 4575, RFC 6665), and privacy.

use muster::internal::sip::Transport;

use crate::support::*;

const TRIO: [Radio; 3] = [ENGINE, DISPATCH, LADDER];
/// Dispatch's console, at an address of its own.
const CONSOLE: Radio = Radio { port: 6070, ..DISPATCH };

fn subscribe() -> Sip {
    CONSOLE.about_group("SUBSCRIBE").with("Event: conference")
}

fn subscribed(world: &mut World, request: &Sip) -> (Call, Sip) {
    (Call::placed(CONSOLE, &world.ask(CONSOLE, request, "200")), world.reply_ok(CONSOLE, "NOTIFY"))
}

/// The document's state and version, and each user, with a minus if deleted.
fn roster(notify: &Sip) -> String {
    let root = between(notify.body(), "<conference-info", ">").unwrap();
    assert_eq!(between(root, "entity=\"", "\""), Some(GROUP));
    let users = notify.body().split("<user ").skip(1).map(|user| {
        let tag = user.split_once('>').unwrap().0;
        format!(" {}{}", if tag.contains("deleted") { "-" } else { "" }, between(tag, "sip:", "@").unwrap())
    });
    format!(
        "{} {}{}",
        between(root, "state=\"", "\"").unwrap(),
        between(root, "version=\"", "\"").unwrap(),
        users.collect::<String>()
    )
}

#[test]
fn a_subscriber_gets_the_full_state_then_changes_then_a_final_notify() {
    let (mut world, [mut engine, _, mut ladder]) = call_of(TRIO);
    let (_, first) = subscribed(
        &mut world,
        &subscribe().replace(PSI, &engine.dialog.target).replace("conference", "conference;id=7").with("Expires: 600"),
    );
    assert_eq!(
        [first.header("Event"), first.header("Subscription-State"), first.header("Content-Type")],
        ["conference;id=7", "active;expires=600", "application/conference-info+xml"]
    );
    assert_eq!((roster(&first), first.xml("user-count")), ("full 1 dispatch engine ladder".into(), Some("3")));
    world.hang_up(&mut ladder);
    world.pass(20);
    assert_eq!(roster(&world.reply_ok(CONSOLE, "NOTIFY")), "partial 2 -ladder");
    world.hang_up(&mut engine);
    world.reply_ok(DISPATCH, "BYE");
    let last = world.reply_ok(CONSOLE, "NOTIFY");
    assert_eq!((roster(&last), last.header("Subscription-State")), ("full 3".into(), "terminated;reason=noresource"));
    world.ask(CONSOLE, &subscribe().replace(PSI, &engine.dialog.target), "404");
    world.expect_all_clear();
}

#[test]
fn a_subscription_to_the_group_waits_for_its_next_call() {
    let mut world = World::of(Group::of(&TRIO));
    let by_group_id =
        CONSOLE.request("SUBSCRIBE", GROUP).with(&format!("o: conference\nP-Asserted-Identity: <{}>", DISPATCH.id()));
    assert_eq!(subscribed(&mut world, &by_group_id).1.xml("active"), Some("false"));
    world.establish(TRIO);
    world.pass(20);
    assert_eq!(roster(&world.reply_ok(CONSOLE, "NOTIFY")), "partial 2 engine dispatch ladder");
}

#[test]
fn only_members_with_the_right_may_subscribe() {
    let mut world = World::of(Group::of(&TRIO).denying("allow-conference-state"));
    assert_eq!(
        world.ask(CONSOLE, &subscribe(), "403").warnings(),
        ["138 subscription of conference events not allowed"]
    );
    let mut world = World::of(Group::of(&[ENGINE, LADDER]));
    assert_eq!(world.ask(CONSOLE, &subscribe(), "403").warning_codes(), ["138"]);
    world.ask(UNTRUSTED, &ENGINE.at(UNTRUSTED.host).about_group("SUBSCRIBE").with("Event: conference"), "403");
    assert!(
        world
            .ask(CONSOLE, &subscribe().replace("conference", "dialog"), "489")
            .header("Allow-Events")
            .contains("conference")
    );
    world.ask(CONSOLE, &subscribe().with("Accept: text/plain"), "406");
    world.expect_all_clear();
}

#[test]
fn a_subscriber_who_loses_the_right_gets_no_more_rosters() {
    let (mut world, [_, _, mut ladder]) = call_of(TRIO);
    subscribed(&mut world, &subscribe());
    world.reconfigure(&Setup::new(Group::of(&[ENGINE, LADDER])));
    world.hang_up(&mut ladder);
    world.pass(20);
    let last = world.reply_ok(CONSOLE, "NOTIFY");
    assert_eq!((last.header("Subscription-State"), last.body()), ("terminated;reason=rejected", ""));
}

#[test]
fn a_join_a_re_join_and_the_callers_answer_are_notified() {
    for early in ["", "P-Answer-State: Unconfirmed"] {
        let group = if early.is_empty() {
            Group::of(&TRIO).requiring(DISPATCH).set("minimum-number-to-start", 0)
        } else {
            Group::of(&TRIO)
        };
        let mut world = World::of(group);
        subscribed(&mut world, &subscribe());
        world.dial(ENGINE, ENGINE.invite());
        let (dispatch, ladder) = (world.ring(DISPATCH), world.ring(LADDER));
        world.send(DISPATCH, &DISPATCH.response(&dispatch, 183).with(early));
        world.decline(LADDER, &ladder, 486);
        world.pass(if early.is_empty() { 2020 } else { 20 });
        let engine = world.connected(ENGINE);
        assert_eq!(roster(&world.reply_ok(CONSOLE, "NOTIFY")), "partial 2 engine");
        for (version, uri) in [(3, PSI), (5, &engine.dialog.target)] {
            let mut ladder = world.join(LADDER, &LADDER.invite().replace(PSI, uri));
            world.pass(500);
            assert_eq!(roster(&world.reply_ok(CONSOLE, "NOTIFY")), format!("partial {version} ladder"));
            world.hang_up(&mut ladder);
            world.pass(500);
            world.reply_ok(CONSOLE, "NOTIFY");
        }
    }
}

#[test]
fn a_subscription_is_refreshed_and_expires() {
    let (mut world, _) = call_of(TRIO);
    let (mut dialog, _) = subscribed(&mut world, &subscribe().with("Expires: 60"));
    world.pass(50_000);
    let (_, refreshed) = subscribed(&mut world, &dialog.request("SUBSCRIBE").with("Event: conference\nExpires: 60"));
    assert_eq!(roster(&refreshed), "full 2 dispatch engine ladder");
    world.pass(60_000);
    let last = world.reply_ok(CONSOLE, "NOTIFY");
    assert_eq!((last.at, last.header("Subscription-State")), (110_000, "terminated;reason=timeout"));
    world.ask(CONSOLE, &dialog.request("SUBSCRIBE").with("Event: conference"), "481");
    assert_eq!(world.gauges().subscriptions, 0);
}

#[test]
fn a_fetch_an_unsubscription_and_a_481_each_end_it() {
    let (mut world, _) = call_of(TRIO);
    assert!(
        subscribed(&mut world, &subscribe().with("Expires: 0"))
            .1
            .header("Subscription-State")
            .starts_with("terminated")
    );
    let (mut dialog, _) = subscribed(&mut world, &subscribe().with("Expires: 999999"));
    assert_eq!(dialog.server.header("Expires"), "3600");
    subscribed(&mut world, &dialog.request("SUBSCRIBE").with("Event: conference\nExpires: 0"));
    world.ask(CONSOLE, &subscribe(), "200");
    let notify = world.expect(CONSOLE, "NOTIFY");
    world.reply(CONSOLE, &notify, 481);
    assert_eq!(world.gauges().subscriptions, 0);
}

#[test]
fn a_slow_subscriber_gets_the_full_state_in_place_of_what_it_missed() {
    let (mut world, [_, _, mut ladder]) = call_of(TRIO);
    world.ask(CONSOLE, &subscribe(), "200");
    let first = world.expect(CONSOLE, "NOTIFY");
    world.hang_up(&mut ladder);
    world.pass(100);
    world.expect_silence();
    world.reply(CONSOLE, &first, 200);
    assert_eq!(roster(&world.reply_ok(CONSOLE, "NOTIFY")), "full 2 dispatch engine");
}

#[test]
fn a_thousand_joins_cost_each_of_a_thousand_subscribers_a_few_messages() {
    let member = |index| format!("sip:unit{index}@{DOMAIN}");
    let mut world = World::of((0..1000).fold(Group::of(&[ENGINE]), |group, index| group.listing(&member(index))));
    let mut notifications = Vec::new();
    let mut answer_notifications = |world: &mut World| {
        for notify in world.take(CONSOLE).into_iter().filter(|message| message.kind() == "NOTIFY") {
            world.reply(CONSOLE, &notify, 200);
            notifications.push((notify.flow.unwrap().transport, notify.body().matches("<user ").count()));
        }
    };
    (0..1000).for_each(|index| world.send(CONSOLE, &subscribe().replace(&DISPATCH.id(), &member(index))));
    answer_notifications(&mut world);
    world.dial(ENGINE, ENGINE.invite());
    world.pass(100);
    for invitation in world.take(CORE) {
        world.reply(CORE, &invitation, 200);
        world.pass(1);
        answer_notifications(&mut world);
    }
    world.pass(500);
    answer_notifications(&mut world);
    assert_eq!(notifications.iter().map(|(_, users)| users).sum::<usize>(), 1001 * 1000);
    assert!(notifications.len() <= 4000, "{}", notifications.len());
    assert!(notifications.iter().all(|&(transport, users)| (transport == Transport::Tcp) == (users > 0)));
}

#[test]
fn a_private_user_has_one_alias_in_notifications_and_floor_taken() {
    let mut world = World::of(Group::of(&TRIO).mark(LADDER, "<display-name>Ladder 2</display-name>"));
    let [engine, _] = world.establish([ENGINE, DISPATCH]);
    let invitation = world.expect(LADDER, "INVITE");
    world.send(LADDER, &LADDER.response(&invitation, 200).with("Privacy: header;id"));
    world.expect(LADDER, "ACK");
    let mut ladder = Call::received(LADDER, &invitation);
    let (_, notify) = subscribed(&mut world, &subscribe());
    world.press(&ladder, 0);
    let alias = world.expect_floor(ENGINE, TAKEN).talker();
    assert!(
        notify.body().contains(&format!("<user entity=\"{alias}\">"))
            && !notify.body().to_lowercase().contains("ladder")
    );
    world.hang_up(&mut ladder);
    let ladder = world.join(LADDER, &LADDER.invite());
    world.packets.clear();
    world.press(&ladder, 0);
    assert_eq!(world.expect_floor(engine.who, TAKEN).talker(), alias);
}

#[test]
fn the_answer_after_the_last_required_member_is_notified() {
    let mut world = World::of(Group::of(&TRIO).requiring(DISPATCH));
    subscribed(&mut world, &subscribe());
    world.dial(ENGINE, ENGINE.invite());
    let (invitation, _) = (world.ring(DISPATCH), world.answer(LADDER));
    world.pass(20);
    assert_eq!(roster(&world.reply_ok(CONSOLE, "NOTIFY")), "partial 2 ladder");
    world.accept(DISPATCH, &invitation);
    world.connected(ENGINE);
    world.pass(500);
    assert_eq!(roster(&world.reply_ok(CONSOLE, "NOTIFY")), "partial 3 dispatch engine");
}
