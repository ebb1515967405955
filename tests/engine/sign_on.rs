//! Binding public user identities to MCPTT IDs (TS 24.379 7.3).

use jsonwebtoken::{EncodingKey, Header};

use crate::support::*;

const SECRET: &str = "a secret of at least thirty-two bytes";
const IMPU: &str = "sip:+15550100@ims.example";

fn token(user: Radio, secret: &str, change: &str) -> String {
    let claims = format!(r#"{{"mcptt_id":"{}","iss":"idms","aud":"muster","exp":1000{change}}}"#, user.id());
    let claims: serde_json::Value = serde_json::from_str(&claims).unwrap();
    jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(secret.as_bytes())).unwrap()
}

fn service() -> Setup {
    let setup = Setup::without_routes(Group::of(&[ENGINE, DISPATCH]))
        .set("mcptt.affiliation", "'all-members'")
        .accounts(&[DISPATCH]);
    setup.set("mcptt.tokens", &format!("{{ secrets = ['{SECRET}'], issuer = 'idms', audience = 'muster' }}"))
}

fn third_party(identity: &str, seconds: u32) -> Sip {
    CORE.request("REGISTER", PARTICIPATING)
        .replace(&format!("To: <{PARTICIPATING}>"), &format!("To: <{identity}>"))
        .with(&format!("Expires: {seconds}"))
}

fn settings(who: Radio, token: &str) -> Sip {
    who.request("PUBLISH", PARTICIPATING)
        .with("Event: poc-settings")
        .with_body(INFO_TYPE, &info(""))
        .param("mcptt-access-token", token)
}

#[test]
fn a_third_party_register_with_a_token_binds_an_identity_both_ways() {
    for shards in ["2", "7"] {
        let mut world = service().set("sip.shards", shards).start();
        world.register(DISPATCH);
        let own_register =
            ENGINE.register().with_body(INFO_TYPE, &info("")).param("mcptt-access-token", &token(ENGINE, SECRET, ""));
        world.ask(CORE, &third_party(IMPU, 600).with_body("message/sip", &own_register.text.replace('\r', "")), "200");
        let through_core = || CORE.invite().by_client(CORE).asserted(IMPU);
        let [mut core, dispatch] = world.establish_with([CORE, DISPATCH], through_core());
        assert_eq!(dispatch.server.xml("mcptt-calling-user-id"), Some(&*ENGINE.id()));
        world.hang_up(&mut core);
        world.reply_ok(DISPATCH, "BYE");
        let [_, core] = world.establish_as([DISPATCH, CORE], &DISPATCH.call());
        assert_eq!(core.server.uri(), IMPU);
        world.ask(CORE, &third_party(IMPU, 0), "200");
        world.ask(CORE, &through_core(), "404");
    }
}

#[test]
fn with_no_token_the_identity_is_its_own_id_until_it_expires() {
    let mut world = service().start();
    world.ask(UNTRUSTED, &third_party("sip:x@ims.example", 600).replace("127.0.0.1:5070", "203.0.113.9:6010"), "404");
    world.ask(CORE, &third_party(&ENGINE.id(), 600), "200");
    let call = || CORE.invite().by_client(CORE).asserted(&ENGINE.id());
    let invite = world.dial(CORE, call());
    world.failed(CORE, &invite, "480");
    world.pass(600_000);
    assert_eq!(world.ask(CORE, &call(), "404").warning_codes(), ["141"]);
    world.expect_all_clear();
}

#[test]
fn a_client_with_only_a_token_signs_on_and_calls() {
    let (engine, good) = (ENGINE.at("198.51.100.1"), token(ENGINE, SECRET, ""));
    let mut world = service().start();
    world.register(DISPATCH);
    let mode = "<poc-settings xmlns='urn:oma:params:xml:ns:poc:poc-settings'><entity id='c'><am-settings><answer-mode>automatic</answer-mode></am-settings></entity></poc-settings>";
    let publish = settings(engine, &good);
    world.ask(
        engine,
        &publish.with_parts(&[(INFO_TYPE, publish.body()), ("application/poc-settings+xml", mode)]),
        "200",
    );
    world.dial_as(DISPATCH, &DISPATCH.call());
    let mut dispatch = world.connected(DISPATCH);
    assert_eq!(dispatch.server.header("P-Answer-State"), "Unconfirmed");
    world.answer(engine);
    world.hang_up(&mut dispatch);
    world.reply_ok(engine, "BYE");
    world.ask(engine, &engine.call(), "407");
    let [_, dispatch] = world.establish_with([engine, DISPATCH], engine.call().param("mcptt-access-token", &good));
    assert!(!dispatch.server.text.contains(&good));
}

#[test]
fn a_token_that_is_forged_stale_or_anothers_gets_nothing() {
    let engine = ENGINE.at("198.51.100.1");
    let mut world = service().start();
    world.pass(100_000);
    let good = token(ENGINE, SECRET, "");
    let unsigned = format!("eyJhbGciOiJub25lIn0.{}.", good.split('.').nth(1).unwrap());
    let changed = [r#","exp":100"#, r#","nbf":900"#, r#","iss":"other""#, r#","aud":"other""#]
        .map(|change| token(ENGINE, SECRET, change));
    for bad in
        changed.into_iter().chain([token(ENGINE, "another secret of thirty-two bytes", ""), unsigned, "x".into()])
    {
        assert_eq!(world.ask(engine, &settings(engine, &bad), "403").warnings(), ["101 service authorisation failed"]);
    }
    world.ask(engine, &settings(engine, &token(LADDER, SECRET, "")), "407");
    world.ask(DISPATCH, &settings(DISPATCH, &good), "403");
    world.expect_all_clear();
}

#[test]
fn an_account_can_sign_on_as_another_mcptt_id() {
    let phone = Radio { name: "1001", ..LADDER };
    let mut world =
        service().table(&format!("[[user]]\nname = '1001'\npassword = 'secret'\nmcptt_id = '{}'", ENGINE.id())).start();
    world.register(DISPATCH);
    world.register(phone);
    let [mut caller, dispatch] = world.establish_as([phone, DISPATCH], &phone.call());
    assert_eq!(dispatch.server.xml("mcptt-calling-user-id"), Some(&*ENGINE.id()));
    world.hang_up(&mut caller);
    world.reply_ok(DISPATCH, "BYE");
    world.establish_as([DISPATCH, phone], &DISPATCH.call());
}

#[test]
fn a_public_key_verifies_tokens_and_cannot_be_used_as_a_secret() {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let setup = service().set("mcptt.tokens", "{ public_keys = 'idms.pem' }").file("idms.pem", pair.public_key_pem());
    let (mut world, claims) = (setup.start(), serde_json::json!({ "mcptt_id": ENGINE.id(), "exp": 1000 }));
    let key = EncodingKey::from_ed_der(&pair.serialize_der());
    let signed = jsonwebtoken::encode(&Header::new(jsonwebtoken::Algorithm::EdDSA), &claims, &key).unwrap();
    assert_eq!(
        world.ask(ENGINE, &settings(ENGINE, &signed).with("Expires: 4294967295"), "200").header("Expires"),
        "3600"
    );
    world.ask(ENGINE, &settings(ENGINE, &token(ENGINE, &pair.public_key_pem(), "")), "403");
}

#[test]
fn one_whom_a_core_has_signed_on_follows_conference_state_on_any_shard() {
    for shards in 1..=8 {
        let mut world = service().set("sip.shards", &shards.to_string()).start();
        let subscribe = || CORE.about_group("SUBSCRIBE").by_client(CORE).with("Event: conference").asserted(IMPU);
        assert_eq!(world.ask(CORE, &subscribe(), "404").warning_codes(), ["141"]);
        let sign_on = third_party(IMPU, 600).with_info("").param("mcptt-access-token", &token(ENGINE, SECRET, ""));
        world.ask(CORE, &sign_on, "200");
        world.ask(CORE, &subscribe(), "200");
        assert!(world.reply_ok(CORE, "NOTIFY").body().contains(GROUP));
        assert_eq!(world.gauges().subscriptions, 1);
    }
}

#[test]
fn a_second_sign_on_is_refused_while_the_first_is_being_stored() {
    let mut world = service().start();
    world.disk = Disk::Stalled;
    world.send(CORE, &third_party(IMPU, 600));
    assert!(world.ask(CORE, &third_party(IMPU, 0), "500").has("Retry-After"));
    world.disk = Disk::Healthy;
    world.collect();
    world.expect(CORE, "200");
    world.ask(CORE, &third_party(IMPU, 0), "200");
    world.expect_all_clear();
}

#[test]
fn a_seventeenth_identity_signs_the_oldest_off_for_good() {
    for shards in ["1", "7"] {
        let setup = service().set("sip.shards", shards);
        let mut world = setup.start();
        let identity = |n: usize| format!("sip:+155501{n:02}@ims.example");
        for n in 0..18 {
            let register = third_party(&identity(n), 600).with_info("");
            world.ask(CORE, &register.param("mcptt-access-token", &token(ENGINE, SECRET, "")), "200");
        }
        for _ in 0..2 {
            let call = |n| CORE.invite().by_client(CORE).asserted(&identity(n));
            for displaced in [0, 1] {
                assert_eq!(world.ask(CORE, &call(displaced), "404").warning_codes(), ["141"]);
            }
            let invite = world.dial(CORE, call(2));
            world.failed(CORE, &invite, "480");
            world.restart(&setup);
        }
    }
}
