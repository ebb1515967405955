//! Transactions and dialogs by RFC 3261, 3262, 3311, 3581 and 6026.

use muster::internal::base::Counter;
use muster::internal::sip::{ConnectionId, Flow, Transport};

use crate::support::*;

fn pair() -> World {
    World::of(Group::of(&[ENGINE, DISPATCH]))
}

fn times(messages: Vec<Sip>) -> Vec<u64> {
    messages.iter().map(|message| message.at).collect()
}

#[test]
fn an_invite_is_retransmitted_by_timer_a_until_timer_b() {
    let mut world = Setup::new(Group::of(&[ENGINE, DISPATCH])).set("mcptt.invitation_timeout", "'5m'").start();
    let invite = world.dial(ENGINE, ENGINE.invite());
    world.pass(32_000);
    assert_eq!(times(world.take(DISPATCH)), [0, 500, 1500, 3500, 7500, 15_500, 31_500]);
    assert_eq!(world.failed(ENGINE, &invite, "480").at, 32_000);
    world.expect_all_clear();
}

#[test]
fn a_bye_is_retransmitted_by_timer_e_until_timer_f() {
    let (mut world, [mut engine, _]) = call_of([ENGINE, DISPATCH]);
    world.hang_up(&mut engine);
    world.pass(33_000);
    assert_eq!(times(world.take(DISPATCH)), [0, 500, 1500, 3500, 7500, 11_500, 15_500, 19_500, 23_500, 27_500, 31_500]);
    world.expect_all_clear();
}

#[test]
fn a_failure_is_retransmitted_by_timer_g_until_timer_h_but_not_on_a_connection() {
    let mut world = pair();
    world.send(LADDER, &LADDER.invite());
    world.pass(33_000);
    assert_eq!(times(world.take(LADDER)), [0, 500, 1500, 3500, 7500, 11_500, 15_500, 19_500, 23_500, 27_500, 31_500]);
    let flow = Flow { connection: Some(ConnectionId::new(1, 9)), ..Flow::new(LADDER.addr(), Transport::Tcp, 1) };
    world.send_bytes(flow, LADDER.invite().text.as_bytes());
    assert_eq!(world.expect(LADDER, "403").flow, Some(flow));
    world.expect_all_clear();
}

#[test]
fn a_retransmitted_bye_gets_the_same_response_until_timer_j() {
    let (mut world, [mut engine, ..]) = call_of([ENGINE, DISPATCH, LADDER]);
    let bye = engine.request("BYE");
    let first = world.ask(ENGINE, &bye, "200");
    world.pass(31_000);
    assert_eq!(world.ask(ENGINE, &bye, "200").text, first.text);
    world.pass(2000);
    world.ask(ENGINE, &bye, "481");
}

#[test]
fn responses_follow_rport_and_received() {
    let mut world = pair();
    let options = |via: &str| {
        ENGINE.request("OPTIONS", PSI).without("Via").with(&format!("Via: SIP/2.0/UDP {via};branch=z9hG4bKx"))
    };
    assert_eq!(
        world.ask(ENGINE, &options("10.0.0.1:7777;rport"), "200").header("Via"),
        "SIP/2.0/UDP 10.0.0.1:7777;rport=6010;branch=z9hG4bKx;received=127.0.0.1"
    );
    world.send(ENGINE, &options("host.example:6020;received=203.0.113.1;maddr=203.0.113.2"));
    assert!(
        world
            .expect(DISPATCH, "200")
            .header("Via")
            .ends_with("6020;maddr=203.0.113.2;branch=z9hG4bKx;received=127.0.0.1")
    );
}

#[test]
fn our_requests_follow_loose_and_strict_route_sets() {
    for (routes, uri, route) in [
        (
            "<sip:127.0.0.1:6090;lr>, <sip:b.example;lr>",
            ENGINE.contact(),
            vec!["<sip:127.0.0.1:6090;lr>, <sip:b.example;lr>"],
        ),
        (
            "<sip:127.0.0.1:6090>, <sip:b.example>",
            "sip:127.0.0.1:6090".into(),
            vec!["<sip:b.example>", "<sip:engine@127.0.0.1:6010>"],
        ),
    ] {
        let mut world = pair();
        let [engine, mut dispatch] =
            world.establish_with([ENGINE, DISPATCH], ENGINE.invite().with(&format!("Record-Route: {routes}")));
        assert_eq!(engine.server.header("Record-Route"), routes);
        world.hang_up(&mut dispatch);
        let bye = world.expect(ROUTER, "BYE");
        assert_eq!((bye.uri(), bye.headers("Route")), (&*uri, route));
    }
}

#[test]
fn a_peer_may_ignore_our_contact() {
    for uri in [PSI, "sip:service@127.0.0.1:5060"] {
        let (mut world, [mut engine, _]) = call_of([ENGINE, DISPATCH]);
        engine.dialog.target = uri.into();
        world.hang_up(&mut engine);
        world.reply_ok(DISPATCH, "BYE");
    }
}

#[test]
fn a_re_invite_or_update_moves_the_remote_target() {
    for method in ["INVITE", "UPDATE"] {
        let (mut world, [mut engine, mut dispatch]) = call_of([ENGINE, DISPATCH]);
        let ok = world.ask(
            ENGINE,
            &engine.request(method).with_sdp(&ENGINE.sdp()).replace(&ENGINE.contact(), &MEDIC.contact()),
            "200",
        );
        assert_eq!(ok.body(), engine.server.body());
        world.hang_up(&mut dispatch);
        assert_eq!(world.expect(MEDIC, "BYE").uri(), MEDIC.contact());
    }
}

#[test]
fn a_re_invite_with_no_offer_gets_ours_and_answers_in_the_ack() {
    let (mut world, [engine, mut dispatch]) = call_of([ENGINE, DISPATCH]);
    world.send(DISPATCH, &dispatch.request("INVITE"));
    assert_eq!(world.expect(DISPATCH, "200").media_port("audio"), dispatch.server.media_port("audio"));
    world.send(DISPATCH, &dispatch.request("ACK").with_sdp(&MEDIC.sdp()));
    world.take_floor(&engine, 0);
    assert_eq!([world.speak(&engine, 1)], *world.heard_by(MEDIC));
}

#[test]
fn a_refused_re_invite_leaves_the_call_as_it_was() {
    let (mut world, [engine, mut dispatch]) = call_of([ENGINE, DISPATCH]);
    world.ask(DISPATCH, &dispatch.reinvite().replace("AMR-WB", "EVS").replace("6022", "7000"), "488");
    dispatch.dialog.cseq = 0;
    world.ask(DISPATCH, &dispatch.request("BYE"), "500");
    world.take_floor(&engine, 0);
    assert_eq!([world.speak(&engine, 1)], *world.heard_by(DISPATCH));
}

#[test]
fn reliable_provisional_responses_get_one_prack_each_and_may_hold_the_answer() {
    let mut world = World::of(Group::of(&[ENGINE, DISPATCH]));
    world.dial(ENGINE, ENGINE.invite());
    let invitation = world.expect(DISPATCH, "INVITE");
    let reliable = |rseq: u32| {
        DISPATCH.response(&invitation, 183).with(&format!("Require: 100rel\nRSeq: {rseq}")).with_sdp(&DISPATCH.sdp())
    };
    for (rseq, is_next) in [(7, true), (7, false), (9, false), (8, true)] {
        world.send(DISPATCH, &reliable(rseq));
        if is_next {
            let prack = world.reply_ok(DISPATCH, "PRACK");
            assert_eq!(
                (prack.header("RAck"), prack.cseq(), prack.uri()),
                (&*format!("{rseq} 1 INVITE"), rseq - 5, &*DISPATCH.contact())
            );
        }
        world.expect_silence();
    }
    world.ask(DISPATCH, &Call::received(DISPATCH, &invitation).request("UPDATE").with_sdp(&DISPATCH.sdp()), "200");
    world.send(DISPATCH, &invitation.response(200, DISPATCH.name).with(&format!("Contact: <{}>", DISPATCH.contact())));
    assert_eq!(world.expect(DISPATCH, "ACK").cseq(), 1);
    let mut engine = world.connected(ENGINE);
    world.hang_up(&mut engine);
    assert_eq!(world.expect(DISPATCH, "BYE").cseq(), 4);
}

#[test]
fn each_fault_gets_its_own_status() {
    let (mut world, [mut engine, _]) = call_of([ENGINE, DISPATCH]);
    let options = world.ask(UNTRUSTED, &UNTRUSTED.request("OPTIONS", PSI), "200");
    assert!(options.header("Allow").contains("PRACK") && options.header("Accept").contains(INFO_TYPE));
    for (method, status) in [("REFER", "405"), ("FOO", "501")] {
        assert_eq!(world.ask(ENGINE, &ENGINE.request(method, PSI), status).header("Allow"), options.header("Allow"));
    }
    assert_eq!(
        world.ask(ENGINE, &ENGINE.invite().with("Require: timer, precondition"), "420").header("Unsupported"),
        "precondition"
    );
    assert_eq!(
        world.ask(ENGINE, &ENGINE.invite().with_body("text/html", "<p>"), "415").header("Accept"),
        options.header("Accept")
    );
    assert_eq!(
        world.ask(ENGINE, &ENGINE.invite().with("Content-Encoding: gzip"), "415").header("Accept-Encoding"),
        "identity"
    );
    let required_part = "--part\nContent-Type: a/b\nContent-Disposition: render;handling=required\n\nx\n--part--";
    world.ask(ENGINE, &ENGINE.invite().replace("--part--", required_part), "415");
    world.ask(ENGINE, &ENGINE.invite().with("Accept: text/plain"), "406");
    assert_eq!(
        world.ask(ENGINE, &ENGINE.invite().without("Contact"), "400").start_line(),
        "SIP/2.0 400 Missing Contact Header"
    );
    world.ask(ENGINE, &ENGINE.request("BYE", PSI), "481");
    world.ask(ENGINE, &engine.request("PRACK").with("RAck: 1 1 INVITE"), "481");
    world.ask(ENGINE, &engine.request("OPTIONS"), "200");
    assert_eq!(world.gauges().legs, 2);
}

#[test]
fn a_message_past_a_limit_gets_513() {
    let mut world = Setup::new(Group::of(&[ENGINE, DISPATCH])).set("sip.max_message_size", "4096").start();
    world.ask(ENGINE, &ENGINE.invite().with(&format!("Subject: {}", "x".repeat(4096))), "513");
    assert_eq!(
        world.ask(ENGINE, &ENGINE.invite().with("X: y\n".repeat(130).trim_end()), "513").start_line(),
        "SIP/2.0 513 Too Many Headers"
    );
    world.expect_all_clear();
}

#[test]
fn what_cannot_be_answered_is_dropped_and_counted() {
    let mut world = pair();
    for text in ["hello", "INVITE sip:a@b SIP/2.0\r\nTo: x\r\n\r\n", "SIP/2.0 200 OK\r\n\r\n", "\r\n\r\n"] {
        world.send(ENGINE, &Sip { text: text.into(), flow: None, at: 0 });
    }
    world.reply(ENGINE, &ENGINE.invite(), 200);
    assert_eq!((world.count(Counter::Malformed), world.count(Counter::StrayResponses)), (3, 1));
    world.expect_all_clear();
}

#[test]
fn info_packages_are_announced_and_an_unknown_one_gets_469() {
    let trio = [ENGINE, DISPATCH, LADDER];
    let asking = |invite: Sip| invite.with("Recv-Info: g.3gpp.mcptt-info");
    let (mut direct, mut served) = (World::of(Group::of(&trio)), Setup::direct(Group::of(&trio)).serving(&trio));
    let calls =
        [direct.establish_with(trio, asking(ENGINE.invite())), served.establish_as(trio, &asking(ENGINE.call()))];
    for (mut world, [mut engine, dispatch, _]) in [direct, served].into_iter().zip(calls) {
        let refusal = world.ask(ENGINE, &engine.request("INFO").with("Info-Package: other"), "469");
        assert_eq!(
            [&engine.server, &dispatch.server, &refusal].map(|message| message.header("Recv-Info")),
            ["g.3gpp.mcptt-info"; 3]
        );
        world.ask(ENGINE, &engine.request("INFO").with("Info-Package: g.3gpp.mcptt-info"), "200");
        world.ask(ENGINE, &engine.request("INFO"), "200");
        world.expect_silence();
    }
}
