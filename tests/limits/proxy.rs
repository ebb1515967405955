//! The proxy, the registrar and the cache of names.

use muster::internal::base::Counter;

use crate::memory::expect_flat;
use crate::status;
use crate::support::*;

const BOB: &str = "sip:bob@far.example";

fn proxy(route: &str) -> Setup {
    Setup::bare().set("sip.shards", "1").table(&format!("[[route]]\ndomain = '*'\n{route}"))
}

fn in_dialog(request: Sip) -> Sip {
    request.replace("\nCall-ID", ";tag=1\nCall-ID")
}

fn registrar() -> World {
    Setup::bare().accounts(&[ENGINE]).start()
}

fn phone(index: u16) -> Radio {
    Radio { port: 7000 + index, ..ENGINE }
}

fn phones(count: u16) -> Vec<Radio> {
    (0..count).map(phone).collect()
}

#[test]
fn unanswered_requests() {
    let mut world = proxy(&format!("next_hop = 'udp:{}'", CORE.addr())).set("proxy.max_requests", "50").start();
    expect_flat(500, |step| {
        assert_eq!(status(&mut world, ENGINE, &ENGINE.request("INVITE", BOB)), if step < 50 { "100" } else { "503" });
    });
    expect_flat(500, |step| {
        let request = in_dialog(ENGINE.request("INVITE", BOB));
        assert_eq!(status(&mut world, ENGINE, &request), if step < 50 { "100" } else { "503" });
    });
}

#[test]
fn forks() {
    let mut world = Setup::bare().accounts(&[ENGINE]).set("registrar.max_contacts", "60").start();
    (0..60).for_each(|index| drop(world.register(phone(index))));
    let invite = |breadth| DISPATCH.request("INVITE", &ENGINE.id()).with(&format!("Max-Breadth: {breadth}"));
    world.ask(DISPATCH, &invite(59), "440");
    world.dial(DISPATCH, invite(1000));
    assert_eq!(world.take_all().iter().filter(|fork| fork.header("Max-Breadth") == "1").count(), 60);
}

#[test]
fn the_addresses_tried_and_the_failover_timeout_of_each() {
    let mut world = proxy("").start();
    world.dial(ENGINE, ENGINE.request("INVITE", BOB));
    assert_eq!(world.resolve(&phones(100), 60), 1);
    world.pass(60_000);
    let first_tries: Vec<_> = (0..100).filter_map(|index| Some(world.take(phone(index)).first()?.at)).collect();
    assert_eq!(first_tries, (0..8).map(|index| index * 4000).collect::<Vec<_>>());
    world.expect(ENGINE, "408");
}

#[test]
fn the_challenges_gathered_from_forks() {
    let mut world = registrar();
    (0..10).for_each(|index| drop(world.register(phone(index))));
    world.dial(DISPATCH, DISPATCH.request("INVITE", &ENGINE.id()));
    for phone in (0..10).map(phone) {
        let challenge = format!("WWW-Authenticate: Digest realm=\"{}\"", "x".repeat(2000));
        let forwarded = world.expect(phone, "INVITE");
        world.send(phone, &forwarded.response(401, "t").with(&challenge));
    }
    // The chosen response keeps its own challenge, and four more fit in the limit of 8 KiB.
    assert_eq!(world.expect(DISPATCH, "401").headers("WWW-Authenticate").len(), 5);
}

#[test]
fn contacts() {
    let mut world = registrar();
    let with_contacts = |count| {
        (1..count).fold(ENGINE.register(), |request, index| request.with(&format!("m: <{}>", phone(index).contact())))
    };
    assert_eq!(world.ask_as(ENGINE, &with_contacts(20), "200").headers("Contact").len(), 10);
    world.ask_as(ENGINE, &with_contacts(21), "513");
    let contact =
        |length: usize| ENGINE.register().without("Contact").with(&format!("m: <sip:{}@a>", "x".repeat(length - 8)));
    world.ask_as(ENGINE, &contact(2048), "200");
    world.ask(ENGINE, &contact(2049), "400");
    assert_eq!(world.gauges().bindings, 10);
}

#[test]
fn the_path_call_id_and_expiry_of_a_registration() {
    let mut world = registrar();
    for (length, expected) in [(2048, "200"), (2049, "513")] {
        let path = format!("Supported: path\nPath: <sip:{}@a>", "x".repeat(length - 8));
        world.ask_as(ENGINE, &ENGINE.register().with(&path), expected);
        world.ask_as(
            ENGINE,
            &ENGINE.register().without("Call-ID").with(&format!("Call-ID: {}", "x".repeat(length))),
            expected,
        );
    }
    world.ask_as(ENGINE, &ENGINE.register().with("Expires: 59"), "423");
    let longest = world.ask_as(ENGINE, &ENGINE.register().with("Expires: 99999999999999999999"), "200");
    assert!(longest.header("Contact").ends_with(";expires=3600"));
}

#[test]
fn the_credentials_tried() {
    let mut world = registrar();
    for (wrong, expected) in [(3, "200"), (4, "401")] {
        let guesses = format!("Authorization: Digest realm=\"{DOMAIN}\"\n").repeat(wrong);
        let signed = world.authorised(ENGINE, &ENGINE.register());
        world.ask(ENGINE, &signed.replace("Authorization:", &format!("{guesses}Authorization:")), expected);
    }
}

#[test]
fn cached_names() {
    let (mut world, message) = (proxy("").start(), ENGINE.request("MESSAGE", BOB));
    let for_host = |index| Sip {
        text: message.text.replace("far.", &format!("{index}.")).replace("call-", &format!("{index}-")),
        ..message.clone()
    };
    (0..10_000).for_each(|index| world.send(ENGINE, &for_host(index)));
    world.expect_silence();
    assert_eq!(status(&mut world, ENGINE, &for_host(10_000)), "404");
    assert_eq!(world.engines[0].take_lookups().len(), 10_000);
}

#[test]
fn the_lifetime_of_a_dns_record() {
    for (addresses, ttl, lifetime) in [(1, 0, 1000), (1, 86_400, 3_600_000), (0, 86_400, 5000)] {
        let mut world = proxy("next_hop = 'udp:hop.example:5060'").start();
        assert_eq!(world.resolve(&phones(addresses), ttl), 1);
        world.pass(lifetime - 1);
        assert!(world.engines[0].take_lookups().is_empty());
        world.pass(1);
        assert_eq!(world.engines[0].take_lookups().len(), 1);
    }
}

#[test]
fn acks_that_wait_for_a_name() {
    let mut world = proxy("").start();
    expect_flat(300, |_| world.send(ENGINE, &in_dialog(ENGINE.request("ACK", BOB))));
    assert_eq!(world.resolve(&phones(1), 60), 1);
    assert_eq!((world.take(phone(0)).len(), world.count(Counter::Proxied)), (256, 600));
}
