//! The stateful proxy (RFC 3261 section 16), and its routes.

use muster::internal::sip::{ConnectionId, Flow, Transport};

use crate::support::*;

const BOB: &str = "sip:bob@far.example";

fn route(domain: &str, keys: &str) -> String {
    format!("[[route]]\ndomain = '{domain}'\n{keys}")
}

fn hop(to: Radio) -> String {
    format!("next_hop = 'udp:{}'", to.addr())
}

fn proxy() -> World {
    Setup::bare().table(&route("far.example", &hop(DISPATCH))).start()
}

#[test]
fn a_call_passes_with_only_the_proxys_own_headers_changed() {
    let mut world = proxy();
    let foreign = "X-Odd  :  a ,b\n\tfolded\ns:Ünï\nk: 100rel";
    let invite = world.dial(ENGINE, ENGINE.request("INVITE", BOB).with(foreign).with_body("a/b", "\u{0}\u{1}\n\nbody"));
    let forwarded = world.expect(DISPATCH, "INVITE");
    let ours = format!("Via: {}\r\n", forwarded.header("Via"));
    assert_eq!(
        forwarded.text.replace(&ours, "").replace(&format!("Record-Route: <sip:{SERVER};lr>\r\n"), ""),
        invite.text.replace("Forwards: 70", "Forwards: 69")
    );
    world.reply(DISPATCH, &forwarded, 100);
    for (status, kind) in [(180, "180"), (200, "200"), (200, "200")] {
        let response = DISPATCH.response(&forwarded, status).with(foreign);
        world.send(DISPATCH, &response);
        assert_eq!(world.expect(ENGINE, kind).text, response.text.replace(&ours, ""));
    }
    world.send(ENGINE, &invite);
    world.send(ENGINE, &Call::placed(ENGINE, &DISPATCH.response(&forwarded, 200)).request("ACK"));
    assert!(!world.expect(DISPATCH, "ACK").has("Route"));
    let bye = Call::received(DISPATCH, &forwarded).request("BYE");
    world.send(DISPATCH, &bye);
    assert_eq!(world.reply_ok(ENGINE, "BYE").header("Max-Forwards"), "70");
    let ok = world.expect(DISPATCH, "200");
    assert_eq!(world.ask(DISPATCH, &bye, "200").header("Contact"), ok.header("Contact"));
    world.expect_all_clear();
}

#[test]
fn a_failure_is_acknowledged_hop_by_hop() {
    let mut world = proxy();
    let invite = world.dial(ENGINE, ENGINE.request("INVITE", BOB));
    let forwarded = world.expect(DISPATCH, "INVITE");
    world.decline(DISPATCH, &forwarded, 486);
    world.failed(ENGINE, &invite, "486");
    world.expect_all_clear();
}

#[test]
fn cancel_and_timer_c_stop_the_ringing() {
    for by_caller in [true, false] {
        let mut world = proxy();
        let invite = world.dial(ENGINE, ENGINE.request("INVITE", BOB));
        let forwarded = world.ring(DISPATCH);
        world.expect(ENGINE, "180");
        world.pass(180_999);
        world.expect_silence();
        if by_caller {
            _ = world.ask(ENGINE, &invite.cancel(), "200")
        } else {
            world.pass(1)
        }
        world.stop_ringing(DISPATCH, &forwarded);
        world.failed(ENGINE, &invite, "487");
        world.expect_all_clear();
    }
}

#[test]
fn silence_gives_an_invite_408_and_other_requests_only_100() {
    let mut world = proxy();
    let invite = world.dial(ENGINE, ENGINE.request("INVITE", BOB));
    world.send(LADDER, &LADDER.request("MESSAGE", BOB));
    world.pass(32_000);
    world.take(DISPATCH);
    world.failed(ENGINE, &invite, "408");
    assert_eq!(world.expect(LADDER, "100").at, 3500);
    world.expect_all_clear();
}

#[test]
fn requests_that_cannot_go_on_are_refused() {
    let mut world = proxy();
    let invite = || ENGINE.request("INVITE", BOB);
    world.ask(ENGINE, &invite().replace("Forwards: 70", "Forwards: 0"), "483");
    assert_eq!(world.ask(ENGINE, &invite().with("Proxy-Require: a, b"), "420").header("Unsupported"), "a, b");
    world.ask(ENGINE, &invite().with("Route: <sip:"), "400");
    world.ask(ENGINE, &ENGINE.request("INVITE", "sip:bob@elsewhere.example"), "404");
    world.ask(ENGINE, &ENGINE.request("INVITE", "mailto:bob@far.example"), "416");
    world.ask(ENGINE, &invite().cancel(), "481");
    world.ask(UNTRUSTED, &UNTRUSTED.request("OPTIONS", &format!("sip:{SERVER}")), "200");
    world.expect_all_clear();
}

#[test]
fn a_loop_is_caught_and_a_spiral_is_not() {
    let mut world = proxy();
    world.dial(ENGINE, ENGINE.request("INVITE", BOB));
    let forwarded = world.ring(DISPATCH);
    let returned = || {
        forwarded.replace(
            " SIP/2.0\n",
            &format!(" SIP/2.0\nVia: SIP/2.0/UDP {};branch=z9hG4bK{}\n", ROUTER.addr(), unique()),
        )
    };
    world.ask(ROUTER, &returned(), "482");
    world.dial(ROUTER, returned().replace("INVITE sip:bob", "INVITE sip:carol"));
    assert_eq!(world.expect(DISPATCH, "INVITE").headers("Via").len(), 4);
}

#[test]
fn loose_and_strict_routes_are_followed() {
    let (own, next) = (format!("sip:{SERVER};lr"), format!("sip:{}", ROUTER.addr()));
    for (uri, routes, sent_uri, sent_routes) in [
        (
            BOB,
            format!("<{own}>, <{next};lr>,<sip:c.example;lr>"),
            BOB,
            vec![format!("<{next};lr>"), "<sip:c.example;lr>".into()],
        ),
        (BOB, format!("<{own}>, <{next}>"), &next, vec![format!("<{BOB}>")]),
        (&own, format!("<{next};lr>, <{BOB}>"), BOB, vec![format!("<{next};lr>")]),
    ] {
        let mut world = proxy();
        world.send(ENGINE, &ENGINE.request("MESSAGE", uri).with(&format!("Route: {routes}")));
        let forwarded = world.expect(ROUTER, "MESSAGE");
        assert_eq!((forwarded.uri(), forwarded.headers("Route").join(" ")), (sent_uri, sent_routes.join(" ")));
    }
}

#[test]
fn across_transports_the_route_is_recorded_twice_and_the_connection_reused() {
    let mut world = proxy();
    let flow = Flow { connection: Some(ConnectionId::new(0, 5)), ..Flow::new(ENGINE.addr(), Transport::Tcp, 1) };
    world.send_bytes(flow, ENGINE.request("INVITE", BOB).replace("/UDP", "/TCP").text.as_bytes());
    let forwarded = world.expect(DISPATCH, "INVITE");
    let recorded: Vec<_> =
        forwarded.headers("Record-Route").iter().map(|route| between(route, "@", ">").unwrap()).collect();
    assert_eq!(recorded, [format!("{SERVER};lr"), format!("{SERVER};transport=tcp;lr")]);
    world.send(DISPATCH, &Call::received(DISPATCH, &forwarded).request("BYE"));
    world.expect(ENGINE, "100");
    let bye = world.expect(ENGINE, "BYE");
    assert_eq!((bye.flow, bye.has("Route")), (Some(flow), false));
}

#[test]
fn a_large_request_goes_by_tcp_unless_the_route_names_udp_or_tcp_fails() {
    let mut world = Setup::bare()
        .table(&route("far.example", &hop(DISPATCH)))
        .table(&route("*", &format!("next_hop = '{}'", LADDER.addr())))
        .start();
    let large = |uri| ENGINE.request("MESSAGE", uri).with_body("text/plain", &"x".repeat(1300));
    let transport = |message: &Sip| (message.flow.unwrap().transport, message.header("Via")[8..11].to_owned());
    world.send(ENGINE, &large(BOB));
    assert_eq!(transport(&world.expect(DISPATCH, "MESSAGE")), (Transport::Udp, "UDP".into()));
    world.send(ENGINE, &large("sip:bob@other.example"));
    let by_tcp = world.expect(LADDER, "MESSAGE");
    assert_eq!(transport(&by_tcp), (Transport::Tcp, "TCP".into()));
    world.bounce(&by_tcp);
    let by_udp = world.expect(LADDER, "MESSAGE");
    assert_eq!(transport(&by_udp), (Transport::Udp, "UDP".into()));
    world.bounce(&by_udp);
    world.expect(ENGINE, "500");
}

#[test]
fn the_most_specific_domain_and_longest_prefix_win() {
    let routes = [
        ("*", "", CORE),
        ("*.example", "", CHIEF),
        ("far.example", "", DISPATCH),
        ("far.example", "9", LADDER),
        ("far.example", "911", MEDIC),
    ];
    let mut world = routes
        .iter()
        .fold(Setup::bare(), |setup, (domain, prefix, to)| {
            setup.table(&route(domain, &format!("prefix = '{prefix}'\n{}", hop(*to))))
        })
        .start();
    for (uri, to) in [
        ("sip:a@b.org", CORE),
        ("sip:911@near.example", CHIEF),
        ("sip:8@FAR.example", DISPATCH),
        ("sip:91@far.example", LADDER),
        ("sip:%39112@far.example", MEDIC),
    ] {
        world.send(ENGINE, &ENGINE.request("MESSAGE", uri));
        world.expect(to, "MESSAGE");
    }
}

fn two_hops(second: &str, more: &str) -> World {
    let hops = format!(
        "next_hop = [{{ address = 'udp:{}', weight = 3 }}, {{ address = 'udp:{}', {second} }}]\n{more}",
        DISPATCH.addr(),
        LADDER.addr()
    );
    Setup::bare().set("sip.shards", "1").table(&route("far.example", &hops)).start()
}

#[test]
fn requests_are_shared_by_weight() {
    let mut world = two_hops("weight = 1", "check_interval = 'off'");
    (0..2000).for_each(|_| world.send(ENGINE, &ENGINE.request("MESSAGE", BOB)));
    assert!((1350..1650).contains(&world.take(DISPATCH).len()));
}

#[test]
fn a_503_silence_or_a_transport_error_fails_over() {
    for fault in ["503", "silence", "transport"] {
        let mut world = two_hops("priority = 1", "check_interval = 'off'");
        let invite = world.dial(ENGINE, ENGINE.request("INVITE", BOB));
        let first = world.expect(DISPATCH, "INVITE");
        match fault {
            "503" => world.decline(DISPATCH, &first, 503),
            "silence" => world.pass(2000),
            _ => world.bounce(&first),
        }
        let second = world.expect(LADDER, "INVITE");
        assert_ne!(second.header("Via"), first.header("Via"));
        world.decline(LADDER, &second, 503);
        world.failed(ENGINE, &invite, "500");
    }
}

#[test]
fn a_hop_that_fails_its_check_is_passed_over_until_it_recovers() {
    let mut world = two_hops("priority = 1", "");
    world.pass(0);
    world.reply_ok(LADDER, "OPTIONS");
    world.pass(4999);
    world.send(ENGINE, &ENGINE.request("MESSAGE", BOB));
    world.reply_ok(LADDER, "MESSAGE");
    world.take(DISPATCH);
    world.pass(1);
    world.reply_ok(DISPATCH, "OPTIONS");
    world.send(ENGINE, &ENGINE.request("MESSAGE", BOB));
    world.expect(DISPATCH, "MESSAGE");
}

#[test]
fn a_request_waits_for_dns_without_holding_up_others() {
    let mut world = Setup::bare().set("sip.shards", "1").table(&route("*", "")).start();
    world.dial(ENGINE, ENGINE.request("INVITE", BOB));
    let cancelled = world.dial(ENGINE, ENGINE.request("INVITE", BOB));
    world.ask(ENGINE, &cancelled.cancel(), "200");
    world.failed(ENGINE, &cancelled, "487");
    world.send(ENGINE, &ENGINE.request("MESSAGE", &LADDER.contact()));
    world.expect(LADDER, "MESSAGE");
    assert_eq!(world.resolve(&[DISPATCH], 60), 1);
    world.expect(DISPATCH, "INVITE");
    world.send(ENGINE, &ENGINE.request("MESSAGE", BOB));
    world.expect(DISPATCH, "MESSAGE");
    world.send(ENGINE, &ENGINE.request("MESSAGE", "sip:bob@nowhere.example"));
    assert_eq!(world.resolve(&[], 60), 1);
    world.expect(ENGINE, "404");
    world.expect_silence();
}

#[test]
fn with_no_registrar_an_untrusted_peer_reaches_nobody() {
    let mut world = proxy();
    let message = || UNTRUSTED.request("MESSAGE", BOB);
    let routed = message().with(&format!("Route: <sip:{SERVER};lr>, <sip:{};lr>", ROUTER.addr()));
    for request in [message(), routed.replace(&format!("To: <{BOB}>"), &format!("To: <{BOB}>;tag=1")), routed] {
        world.ask(UNTRUSTED, &request, "403");
    }
    world.expect_all_clear();
}

#[test]
fn every_forks_2xx_is_relayed_and_none_is_remembered() {
    let mut world = proxy();
    world.dial(ENGINE, ENGINE.request("INVITE", BOB));
    let forwarded = world.expect(DISPATCH, "INVITE");
    let mut after_first = None;
    for n in 0..100 {
        world.send(DISPATCH, &forwarded.response(200, &format!("fork{n}")));
        assert!(world.expect(ENGINE, "200").header("To").ends_with(&format!("fork{n}")));
        assert_eq!(*after_first.get_or_insert(world.gauges()), world.gauges());
    }
}
