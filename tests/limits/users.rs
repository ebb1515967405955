//! What one user may hold.

use jsonwebtoken::{EncodingKey, Header};

use crate::status;
use crate::support::*;

const FAR_GROUP: &str = "sip:police@far.example";
const SECRET: &str = "a secret of at least thirty-two bytes";

fn service() -> Setup {
    let route = format!(
        "[[route]]\ndomain = 'far.example'\nnext_hop = 'udp:{}'\ncontrolling_psi = 'sip:c@far.example'",
        CORE.addr()
    );
    Setup::direct(Group::of(&[ENGINE, DISPATCH])).table(&route)
}

/// Sends a request from a client whose identity the network asserts, and returns its status.
fn ask(world: &mut World, request: Sip) -> String {
    status(world, ENGINE, &request.asserted(&ENGINE.id()))
}

fn publish_as(client: &str) -> Sip {
    ENGINE.publish(&[GROUP]).replace("id='engine'", &format!("id='{client}'"))
}

#[test]
fn calls_at_once() {
    let mut world = service().start();
    for index in 0..70 {
        assert_eq!(ask(&mut world, ENGINE.call().replace(GROUP, FAR_GROUP)), if index < 64 { "100" } else { "486" });
    }
    assert_eq!(world.gauges().client_calls, 64);
}

#[test]
fn affiliated_groups() {
    for (count, expected) in [(200, "200"), (201, "486")] {
        let groups: Vec<_> = (0..count).map(|index| format!("sip:{index}@far.example")).collect();
        let publish = ENGINE.publish(&groups.iter().map(String::as_str).collect::<Vec<_>>());
        assert_eq!(ask(&mut service().start(), publish), expected);
    }
}

#[test]
fn affiliated_clients_and_their_ids() {
    let mut world = service().start();
    assert_eq!([129, 128].map(|length| ask(&mut world, publish_as(&"x".repeat(length)))), ["400", "200"]);
    for index in 1..20 {
        assert_eq!(ask(&mut world, publish_as(&index.to_string())), if index < 16 { "200" } else { "486" });
    }
    for (count, expected) in [(16, "200"), (17, "403")] {
        let clients: Vec<_> = (0..count).map(|index| index.to_string()).collect();
        let body = pidf(GROUP, &DISPATCH.id(), "client", &clients.iter().map(String::as_str).collect::<Vec<_>>());
        let publish = CORE.request("PUBLISH", PSI).with("Event: presence").with_body(PIDF, &body);
        assert_eq!(status(&mut world, CORE, &publish), expected);
    }
}

#[test]
fn subscriptions_to_affiliations() {
    let mut world = service().start();
    for index in 0..20 {
        let subscribe = ENGINE.request("SUBSCRIBE", PARTICIPATING).with("Event: presence");
        assert_eq!(ask(&mut world, subscribe), if index < 16 { "200" } else { "500" });
    }
}

fn token(claims: &str) -> String {
    let claims = format!(r#"{{"mcptt_id":"{}","exp":100000{claims}}}"#, ENGINE.id());
    let claims: serde_json::Value = serde_json::from_str(&claims).unwrap();
    jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(SECRET.as_bytes())).unwrap()
}

fn with_tokens() -> World {
    let setup = Setup::without_routes(Group::of(&[ENGINE, DISPATCH])).set("mcptt.affiliation", "'all-members'");
    setup.set("mcptt.tokens", &format!("{{ secrets = ['{SECRET}'] }}")).start()
}

fn sign_on(token: &str) -> Sip {
    let settings = ENGINE.request("PUBLISH", PARTICIPATING).with("Event: poc-settings\nExpires: 99999");
    settings.with_body(INFO_TYPE, &info("")).param("mcptt-access-token", token)
}

#[test]
fn an_access_token_and_the_sign_on_that_it_proves() {
    let mut world = with_tokens();
    let padded = |length| {
        (5900..).map(|padding| token(&format!(r#","x":"{}""#, "x".repeat(padding)))).find(|token| token.len() >= length)
    };
    assert_eq!(world.ask(ENGINE, &sign_on(&padded(8191).unwrap()), "200").header("Expires"), "3600");
    world.ask(ENGINE, &sign_on(&token(r#","nbf":60"#)), "200");
    for token in [padded(8193).unwrap(), token(r#","nbf":61"#)] {
        assert_eq!(world.ask(ENGINE, &sign_on(&token), "403").warning_codes(), ["101"]);
    }
}

#[test]
fn identities_signed_on() {
    let mut world = with_tokens();
    for index in 0..20 {
        world.ask(ENGINE, &sign_on(&token("")).asserted(&format!("sip:{index}@ims.example")), "200");
    }
    world.dial(DISPATCH, DISPATCH.invite());
    let called: Vec<_> = world.take(ENGINE).iter().map(|invitation| invitation.uri().to_owned()).collect();
    assert_eq!(called, (4..20).map(|index| format!("sip:{index}@ims.example")).collect::<Vec<_>>());
}

#[test]
fn retries_of_an_affiliation() {
    let mut world = service().start();
    world.ask(ENGINE, &ENGINE.publish(&[FAR_GROUP]).asserted(&ENGINE.id()), "200");
    for failures in 0..=11 {
        let publish = world.expect(CORE, "PUBLISH");
        assert_eq!((publish.at, publish.header("Expires")), (((1 << failures) - 1) * 1000, "4294967295"));
        world.reply(CORE, &publish, 503);
        world.pass(if failures < 11 { 1000 << failures } else { 0 });
    }
    assert_eq!(world.reply_ok(CORE, "PUBLISH").header("Expires"), "0");
    world.expect_all_clear();
}

#[test]
fn the_memory_of_a_remote_session() {
    for (wait, expected) in [(4 * 3_600_000 - 1000, "100"), (4 * 3_600_000 + 1000, "404")] {
        let mut world = service().start();
        let call = || ENGINE.call().replace(GROUP, FAR_GROUP);
        let [mut engine, _] = world.establish_with([ENGINE, CORE], call().asserted(&ENGINE.id()));
        world.hang_up(&mut engine);
        world.reply_ok(CORE, "BYE");
        world.pass(wait);
        assert_eq!(ask(&mut world, call().replace(PARTICIPATING, &engine.dialog.target)), expected);
    }
}
