//! The registrar, digest authentication, forking, and who may reach whom.

use crate::support::*;

/// Neither is a trusted peer.
const ALICE: Radio = Radio { name: "alice", host: "198.51.100.1", port: 5060 };
const BOB: Radio = Radio { name: "bob", host: "198.51.100.2", port: 5060 };
const BOBS_PHONES: [Radio; 3] = [BOB, Radio { port: 5062, ..BOB }, Radio { port: 5064, ..BOB }];

fn registrar() -> World {
    Setup::bare()
        .accounts(&[ALICE, BOB, LADDER])
        .table(&format!("[[route]]\ndomain = 'far.example'\nnext_hop = 'udp:{}'", CORE.addr()))
        .start()
}

fn is_stale(challenge: &Sip) -> bool {
    challenge.header("WWW-Authenticate").ends_with("stale=true")
}

#[test]
fn a_user_registers_with_either_algorithm_until_the_binding_expires() {
    for algorithm in ["MD5", "SHA-256"] {
        let mut world = registrar();
        let register = BOB.register().with("Expires: 120");
        let challenge = world.ask(BOB, &register, "401");
        let signed = register.signed(&challenge, ("bob", "secret"), algorithm, 1);
        for _ in 0..2 {
            assert_eq!(world.ask(BOB, &signed, "200").header("Contact"), format!("<{}>;expires=120", BOB.contact()));
        }
        world.pass(119_999);
        world.send(ENGINE, &ENGINE.request("MESSAGE", &BOB.id()));
        assert_eq!(world.reply_ok(BOB, "MESSAGE").uri(), BOB.contact());
        world.expect(ENGINE, "200");
        world.pass(1);
        world.ask(ENGINE, &ENGINE.request("MESSAGE", &BOB.id()), "480");
        world.pass(300_000);
        world.expect_all_clear();
    }
}

#[test]
fn wrong_replayed_stolen_or_old_credentials_get_nothing() {
    let mut world = registrar();
    let register = BOB.register();
    let challenge = world.ask(BOB, &register, "401");
    let signed = |credentials, count| {
        register.signed(&challenge, credentials, "SHA-256", count).replace("z9hG4bK", &format!("z9hG4bK{}", unique()))
    };
    assert!(!is_stale(&world.ask(BOB, &signed(("bob", "guess"), 1), "401")));
    assert!(!is_stale(&world.ask(BOB, &signed(("alice", "secret"), 1), "401")));
    world.ask(UNTRUSTED, &UNTRUSTED.register(), "401");
    world.ask(BOB, &signed(("bob", "secret"), 1), "200");
    world.ask(BOB, &signed(("bob", "secret"), 1).again(), "401");
    world.ask(ALICE, &signed(("bob", "secret"), 2).again(), "401");
    world.ask(BOB, &signed(("bob", "secret"), 2).again(), "200");
    world.pass(300_000);
    assert!(is_stale(&world.ask(BOB, &signed(("bob", "secret"), 3), "401")));
}

#[test]
fn bindings_are_listed_bounded_and_removed() {
    let mut world = Setup::bare().accounts(&[BOB]).set("registrar.max_contacts", "2").start();
    let contacts = |ok: Sip| {
        ok.headers("Contact").iter().map(|contact| between(contact, ".2:", ">").unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(BOBS_PHONES.map(|phone| contacts(world.register(phone)))[2], ["5062", "5064"]);
    assert_eq!(world.ask_as(BOB, &BOB.register().with("Expires: 5"), "423").header("Min-Expires"), "60");
    assert_eq!(contacts(world.ask_as(BOB, &BOB.register().replace(":5060>", ":5062>;expires=0"), "200")), ["5064"]);
    assert_eq!(contacts(world.ask_as(BOB, &BOB.register().without("Contact"), "200")), ["5064"]);
    let all = BOB.register().without("Contact").with("Contact: *");
    world.ask(BOB, &all, "400");
    assert!(contacts(world.ask_as(BOB, &all.with("Expires: 0"), "200")).is_empty());
}

#[test]
fn a_path_from_a_trusted_edge_is_followed() {
    let mut world = registrar();
    let (edge, path) = (Radio { name: "bob", ..ROUTER }, format!("<sip:{};lr>", ROUTER.addr()));
    let register = BOB
        .register()
        .replace(" SIP/2.0\n", &format!(" SIP/2.0\nVia: SIP/2.0/UDP {};branch=z9hG4bKe\n", edge.addr()))
        .with(&format!("Path: {path}\nSupported: path"));
    assert_eq!(world.ask_as(edge, &register, "200").header("Path"), path);
    world.send(ENGINE, &ENGINE.request("MESSAGE", &BOB.id()));
    let forwarded = world.expect(ROUTER, "MESSAGE");
    assert_eq!((forwarded.uri(), forwarded.header("Route")), (&*BOB.contact(), &*path));
}

#[test]
fn two_clients_behind_nats_hold_a_call() {
    let mut world = registrar();
    let private = |message: Sip| message.replace("198.51.100.", "192.168.0.").replace("branch=", "rport;branch=");
    world.ask_as(BOB, &private(BOB.register()), "200");
    let invite = world.authorised(
        ALICE,
        &private(ALICE.request("INVITE", &BOB.id())).with("P-Asserted-Identity: <sip:chief@example.org>"),
    );
    world.dial(ALICE, invite);
    let forwarded = world.expect(BOB, "INVITE");
    assert!(!forwarded.has("Proxy-Authorization") && !forwarded.has("P-Asserted-Identity"));
    world.send(BOB, &BOB.response(&forwarded, 200).replace("bob@198.51.100.", "bob@192.168.0."));
    world.connected(ALICE);
    world.expect(BOB, "ACK");
    world.send(BOB, &Call::received(BOB, &forwarded).request("BYE"));
    world.reply_ok(ALICE, "BYE");
    world.expect(BOB, "200");
}

#[test]
fn it_is_no_open_relay() {
    let mut world = registrar();
    world.register(BOB);
    let outsider = |method, uri: &str| {
        UNTRUSTED.request(method, uri).replace("untrusted@mcptt.example.org", "untrusted@outside.example")
    };
    world.ask(UNTRUSTED, &outsider("MESSAGE", "sip:x@far.example"), "403");
    world.ask(UNTRUSTED, &outsider("MESSAGE", &CORE.contact()), "403");
    world.ask(UNTRUSTED, &outsider("MESSAGE", &BOB.id()).with(&format!("Route: <sip:{};lr>", CORE.addr())), "403");
    world.ask(
        UNTRUSTED,
        &outsider("MESSAGE", &BOB.id()).replace("untrusted@outside.example", "alice@mcptt.example.org"),
        "407",
    );
    world.dial(UNTRUSTED, outsider("INVITE", &BOB.id()));
    let forwarded = world.expect(BOB, "INVITE");
    world.reply(BOB, &forwarded, 200);
    // A dialog's route set leads to the other party, wherever the Request-URI points, and serves no other call.
    let mut call = Call::placed(UNTRUSTED, &world.expect(UNTRUSTED, "200"));
    call.dialog.target = CORE.contact();
    world.send(UNTRUSTED, &call.request("INFO"));
    world.expect(BOB, "INFO");
    world.ask(UNTRUSTED, &call.request("INFO").replace("Call-ID: ", "Call-ID: other"), "403");
    world.expect_silence();
}

#[test]
fn an_authenticated_user_may_call_out_but_cannot_borrow_our_trust() {
    let mut world = registrar();
    let outward = world.authorised(ALICE, &ALICE.request("MESSAGE", "sip:x@far.example"));
    world.send(ALICE, &outward);
    world.expect(CORE, "MESSAGE");
    world.ask(ALICE, &ALICE.invite().replace(PSI, "sip:controlling@far.example"), "403");
    world.ask_as(ALICE, &ALICE.request("MESSAGE", "sip:x@127.0.0.9:5060;maddr=127.0.0.1"), "403");
    world.expect_silence();
}

fn forked() -> (World, Sip, [Sip; 3]) {
    let mut world = registrar();
    for phone in BOBS_PHONES {
        world.register(phone);
    }
    let invite = world.dial(ENGINE, ENGINE.request("INVITE", &BOB.id()));
    let branches = BOBS_PHONES.map(|phone| world.ring(phone));
    assert_eq!((world.take(ENGINE).len(), branches[0].header("Max-Breadth")), (3, "20"));
    (world, invite, branches)
}

#[test]
fn the_first_answer_cancels_the_other_forks_and_every_2xx_goes_upstream() {
    let (mut world, _, [first, second, third]) = forked();
    world.reply(BOBS_PHONES[0], &first, 200);
    world.expect(ENGINE, "200");
    world.stop_ringing(BOBS_PHONES[1], &second);
    world.reply_ok(BOBS_PHONES[2], "CANCEL");
    world.reply(BOBS_PHONES[2], &third, 200);
    world.expect(ENGINE, "200");
    world.expect_silence();
}

#[test]
fn the_best_failure_is_chosen_and_challenges_are_gathered() {
    for (statuses, best) in [([500, 486, 302], "302"), ([503, 408, 486], "486"), ([486, 401, 407], "401")] {
        let (mut world, invite, branches) = forked();
        for ((phone, branch), status) in BOBS_PHONES.into_iter().zip(&branches).zip(statuses) {
            world.expect_silence();
            world.send(
                phone,
                &phone.response(branch, status).with(&format!("Proxy-Authenticate: Digest realm=\"{status}\"")),
            );
            world.expect(phone, "ACK");
        }
        assert_eq!(
            world.failed(ENGINE, &invite, best).headers("Proxy-Authenticate").len(),
            if best == "401" { 2 } else { 1 }
        );
    }
}

#[test]
fn a_6xx_cancels_the_other_forks_and_wins() {
    let (mut world, invite, [first, second, third]) = forked();
    world.decline(BOBS_PHONES[0], &first, 603);
    world.stop_ringing(BOBS_PHONES[1], &second);
    world.stop_ringing(BOBS_PHONES[2], &third);
    world.failed(ENGINE, &invite, "603");
}
