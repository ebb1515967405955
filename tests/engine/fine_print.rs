//! Rules of RFC 3261, 3262, 3263, 4028 and 6665 that an ordinary call does not meet.

use muster::internal::base::Counter;
use muster::internal::engine::{Engine, Placement};
use muster::internal::sip::{Flow, Listener, Listeners, Transport};

use crate::support::*;

const BOB: &str = "sip:bob@far.example";

/// A proxy with two next hops, of which Dispatch is the first.
fn proxy() -> World {
    let hops = format!("['udp:{}', {{ address = 'udp:{}', priority = 1 }}]", DISPATCH.addr(), LADDER.addr());
    Setup::bare()
        .table(&format!("[[route]]\ndomain = 'far.example'\nnext_hop = {hops}\ncheck_interval = 'off'"))
        .start()
}

#[test]
fn a_100_copies_the_timestamp() {
    let mut world = proxy();
    world.send(ENGINE, &ENGINE.request("INVITE", BOB).with("Timestamp: 54.2"));
    assert_eq!(world.expect(ENGINE, "100").header("Timestamp"), "54.2");
}

#[test]
fn a_retransmitted_request_gets_the_100_again_once_it_has_had_one() {
    let (mut world, message) = (proxy(), ENGINE.request("MESSAGE", BOB));
    (0..2).for_each(|_| world.send(ENGINE, &message));
    world.pass(3500);
    assert_eq!(world.expect(ENGINE, "100").at, 3500);
    world.ask(ENGINE, &message, "100");
}

#[test]
fn a_100_does_not_restart_timer_c() {
    let mut world = proxy();
    world.dial(ENGINE, ENGINE.request("INVITE", BOB));
    let forwarded = world.ring(DISPATCH);
    world.pass(100_000);
    world.reply(DISPATCH, &forwarded, 100);
    world.pass(81_000);
    world.expect(DISPATCH, "CANCEL");
}

#[test]
fn a_hop_that_has_responded_is_not_failed_over_from() {
    let mut world = proxy();
    world.send(ENGINE, &ENGINE.request("MESSAGE", BOB));
    let forwarded = world.expect(DISPATCH, "MESSAGE");
    world.reply(DISPATCH, &forwarded, 100);
    world.pass(40_000);
    assert_eq!((world.take(LADDER), world.count(Counter::Timeouts)), (vec![], 1));
}

#[test]
fn a_sips_request_follows_a_plain_route_only_by_tls() {
    let mut world = proxy();
    world.send(
        ENGINE,
        &ENGINE.request("MESSAGE", "sips:bob@far.example").with(&format!("Route: <{};lr>", ROUTER.contact())),
    );
    assert_eq!(world.expect(ROUTER, "MESSAGE").flow.unwrap().transport, Transport::Tls);
}

#[test]
fn a_registration_is_answered_with_the_date() {
    let mut world = Setup::bare().accounts(&[ENGINE]).start();
    world.pass(1_289_690_940_000);
    assert_eq!(world.register(ENGINE).header("Date"), "Sat, 13 Nov 2010 23:29:00 GMT");
}

#[test]
fn a_sips_dialog_has_a_sips_contact() {
    let setup = Setup::new(Group::of(&[ENGINE]).set("invite-members", false)).set("sip.shards", "1");
    let (mut world, listeners) = (setup.start(), Listeners::new(vec![Listener::new(Transport::Tls, server())], &[]));
    let media_pairs = vec![server().with_port(FIRST_MEDIA_PORT)];
    world.engines = vec![Engine::new(setup.settings(), Placement { shard: 0, seed: [7; 32], listeners, media_pairs })];
    for (scheme, ending) in [("sips", SERVER), ("sip", ";transport=tls")] {
        let invite =
            ENGINE.invite().replace("prearranged", "chat").replace("Contact: <sip", &format!("Contact: <{scheme}"));
        world.send_bytes(Flow::new(ENGINE.addr(), Transport::Tls, 0), invite.text.as_bytes());
        let ok = world.expect(ENGINE, "200");
        assert!(ok.contact().starts_with(&format!("{scheme}:")) && ok.contact().ends_with(ending), "{ok:?}");
    }
}

#[test]
fn an_invitation_that_expires_gets_487_and_one_that_is_answered_stays() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
    let invite = world.dial(ENGINE, ENGINE.invite().with("Expires: 3"));
    let invitation = world.ring(DISPATCH);
    world.pass(3000);
    assert_eq!(world.failed(ENGINE, &invite, "487").at, 3000);
    world.stop_ringing(DISPATCH, &invitation);
    world.establish_with([ENGINE, DISPATCH], ENGINE.invite().with("Expires: 3"));
    world.pass(10_000);
    world.expect_silence();
}

#[test]
fn a_re_invite_that_gets_only_100_is_cancelled_and_its_dialog_ended() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
    world.establish_with([ENGINE, DISPATCH], ENGINE.invite().with("Session-Expires: 600"));
    world.pass(300_000);
    let refresh = world.expect(ENGINE, "INVITE");
    world.reply(ENGINE, &refresh, 100);
    world.pass(64_000);
    world.reply_ok(ENGINE, "CANCEL");
    world.pass(32_000);
    for who in [ENGINE, DISPATCH] {
        assert_eq!(world.reply_ok(who, "BYE").header("Supported"), "timer");
    }
    world.expect_all_clear();
}

#[test]
fn the_200_to_a_notify_moves_the_remote_target() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
    world.ask(ENGINE, &ENGINE.about_group("SUBSCRIBE").with("Event: conference\nExpires: 60"), "200");
    let notify = world.expect(ENGINE, "NOTIFY");
    world.send(ENGINE, &ROUTER.response(&notify, 200));
    world.pass(60_000);
    assert_eq!(world.expect(ROUTER, "NOTIFY").uri(), ROUTER.contact());
}

#[test]
fn a_subscriber_learns_the_packages_and_must_accept_their_bodies() {
    let mut world = Setup::direct(Group::of(&[ENGINE])).start();
    assert_eq!(
        world.ask(ENGINE, &ENGINE.request("OPTIONS", PSI), "200").header("Allow-Events"),
        "conference, presence"
    );
    let subscribe = || ENGINE.about_group("SUBSCRIBE").with("Event: presence\nAccept: text/plain");
    world.ask(ENGINE, &subscribe(), "406");
    world.ask_as(ENGINE, &subscribe().by_client(ENGINE), "406");
}

#[test]
fn a_reliable_response_to_a_re_invite_gets_one_prack() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
    world.establish_with([ENGINE, DISPATCH], ENGINE.invite().with("Session-Expires: 100"));
    world.pass(50_000);
    let refresh = world.expect(ENGINE, "INVITE");
    for rseq in [7, 7, 9, 8] {
        world.send(ENGINE, &ENGINE.response(&refresh, 183).with(&format!("Require: 100rel\nRSeq: {rseq}")));
    }
    for rseq in [7, 8] {
        assert_eq!(world.reply_ok(ENGINE, "PRACK").header("RAck"), format!("{rseq} {} INVITE", refresh.cseq()));
    }
    world.accept(ENGINE, &refresh);
}

#[test]
fn an_interval_below_our_minimum_is_kept_to_where_no_422_can_raise_it() {
    let mut world = Setup::new(Group::of(&[ENGINE, DISPATCH])).set("mcptt.min_session_expires", "'10m'").start();
    world.dial(ENGINE, ENGINE.invite().with("Session-Expires: 120"));
    let invitation = world.expect(DISPATCH, "INVITE");
    world.send(DISPATCH, &DISPATCH.response(&invitation, 200).with("Session-Expires: 120;refresher=uac"));
    world.expect(DISPATCH, "ACK");
    assert_eq!(world.connected(ENGINE).server.header("Session-Expires"), "120;refresher=uas");
    world.pass(60_000);
    assert_eq!([ENGINE, DISPATCH].map(|who| world.expect(who, "INVITE").at), [60_000; 2]);
}
