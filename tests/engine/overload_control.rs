//! Overload control between neighbours (RFC 7339), as a server and as a client.

use muster::internal::base::Counter;

use crate::overload::congest;
use crate::support::*;

pub const BOB: &str = "sip:bob@far.example";
const OFFER: &str = ";oc;oc-algo=\"loss\"";

/// What a response's top Via tells its receiver.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Told {
    pub percent: u64,
    pub validity: u64,
    /// `oc-seq` without its point.
    pub sequence: u64,
}

impl Sip {
    fn via_ending(&self, params: &str) -> Sip {
        let via = self.header("Via");
        Sip { text: self.text.replacen(via, &format!("{via}{params}"), 1), ..self.clone() }
    }

    pub fn offering(&self) -> Sip {
        self.via_ending(OFFER)
    }

    /// A response with the server's offer filled in.
    fn asking(&self, percent: u8, validity: u32, sequence: &str) -> Sip {
        self.replace(OFFER, &format!(";oc={percent};oc-algo=\"loss\";oc-validity={validity};oc-seq={sequence}"))
    }

    #[track_caller]
    pub fn told(&self) -> Told {
        let param = |name: &str| {
            let values: Vec<_> = self.header("Via").split(';').filter_map(|param| param.strip_prefix(name)).collect();
            assert_eq!(values.len(), 1, "{name} in {self:?}");
            values[0]
        };
        let (whole, fraction) = param("oc-seq=").split_once('.').unwrap();
        assert_eq!((param("oc-algo="), fraction.len()), ("\"loss\"", 5));
        Told {
            percent: param("oc=").parse().unwrap(),
            validity: param("oc-validity=").parse().unwrap(),
            sequence: format!("{whole}{fraction}").parse().unwrap(),
        }
    }
}

fn proxy_to(hops: &str) -> Setup {
    Setup::bare().set("sip.shards", "1").table(&format!("[[route]]\ndomain = 'far.example'\nnext_hop = {hops}"))
}

fn proxy() -> Setup {
    proxy_to(&format!("'udp:{}'", DISPATCH.addr()))
}

/// Proxies a request to `DISPATCH`, and has `from` answer it with this feedback. It is urgent, so it always passes.
fn feed_back(world: &mut World, from: Radio, percent: u8, validity: u32, sequence: &str) {
    world.send(ENGINE, &ENGINE.request("MESSAGE", BOB).with("Resource-Priority: mcpttp.15"));
    let forwarded = world.expect(DISPATCH, "MESSAGE");
    world.send(from, &DISPATCH.response(&forwarded, 200).asking(percent, validity, sequence));
    world.expect(ENGINE, "200");
}

/// How many of 200 new requests reach `DISPATCH`.
fn passed(world: &mut World) -> usize {
    (0..200).for_each(|_| world.send(ENGINE, &ENGINE.request("MESSAGE", BOB)));
    let forwarded = world.take(DISPATCH);
    forwarded.iter().for_each(|request| world.reply(DISPATCH, request, 200));
    world.take(ENGINE);
    forwarded.len()
}

#[test]
fn every_response_to_an_offer_is_filled_in() {
    let mut world = proxy().start();
    world.pass(1234);
    let idle = Told { percent: 0, validity: 0, sequence: 123_400 };
    world.send(ENGINE, &ENGINE.request("INVITE", BOB).offering());
    assert_eq!(world.expect(ENGINE, "100").told(), idle);
    let forwarded = world.expect(DISPATCH, "INVITE");
    assert!(!forwarded.headers("Via")[1].contains(";oc"));
    for status in [180, 200, 200] {
        world.reply(DISPATCH, &forwarded, status);
        assert_eq!(world.expect(ENGINE, &status.to_string()).told(), idle);
    }
    let message = ENGINE.request("MESSAGE", BOB).offering();
    world.send(ENGINE, &message);
    world.reply_ok(DISPATCH, "MESSAGE");
    assert_eq!(world.expect(ENGINE, "200").told(), idle);
    let unroutable = ENGINE.request("INVITE", "sip:x@nowhere.example").offering();
    for (request, status) in [(&message, "200"), (&unroutable, "404"), (&message.without("From"), "400")] {
        assert_eq!(world.ask(ENGINE, request, status).told(), idle);
    }
}

#[test]
fn only_an_offer_that_allows_loss_is_taken() {
    let mut world = World::of(Group::of(&[ENGINE]));
    let mut answer = |params| world.ask(ENGINE, &ENGINE.request("OPTIONS", PSI).via_ending(params), "200");
    for params in [";oc", ";OC;oc-algo=\"rate, loss\"", ";oc=7;oc-seq=1.0;oc-validity=9"] {
        assert_eq!(answer(params).told(), Told::default());
    }
    for params in ["", ";oc;oc-algo=\"rate\"", ";oc-algo=\"loss\"", ";ocean"] {
        assert!(!answer(params).header("Via").contains("oc="));
    }
}

#[test]
fn an_overloaded_server_asks_for_a_reduction_until_its_queue_is_gone() {
    let mut world = proxy().start();
    congest(&mut world);
    let refusal = world.ask(ENGINE, &ENGINE.request("INVITE", BOB).offering(), "503");
    let mut last = refusal.told();
    assert!(last.percent > 0 && last.validity == 250 && !refusal.has("Retry-After"), "{refusal:?}");
    assert_eq!(world.count(Counter::ReductionsAsked), 1);
    world.delay = 0;
    for _ in 0..200 {
        world.pass(5);
        let told = world.ask(ENGINE, &ENGINE.request("OPTIONS", &format!("sip:{SERVER}")).offering(), "200").told();
        assert!(told == last || told.sequence > last.sequence, "{told:?} after {last:?}");
        last = told;
    }
    assert_eq!((last.percent, last.validity), (0, 0));
}

#[test]
fn parameters_from_downstream_do_not_pass_upstream() {
    let forged = ";oc=100; OC-Validity=60000;oc-algo=\"loss\";oc-seq=999999999999.0";
    for (offers, separator) in [(false, "\nVia: "), (true, "\nVia: "), (false, ", "), (true, ", ")] {
        let mut world = proxy().start();
        let request = ENGINE.request("MESSAGE", BOB).with("Via: SIP/2.0/UDP first.example;branch=z9hG4bK1;ocean");
        world.send(ENGINE, &if offers { request.offering() } else { request });
        let response = world.expect(DISPATCH, "MESSAGE").response(200, "t");
        let vias = response.headers("Via");
        let vias = [vias[0].into(), format!("{}{forged}", vias[1]), format!("{}{forged}", vias[2])].join(separator);
        world.send(DISPATCH, &response.without("Via").with(&format!("Via: {vias}")));
        let relayed = world.expect(ENGINE, "200");
        let vias = relayed.headers("Via").join(", ");
        assert!(vias.ends_with(", SIP/2.0/UDP first.example;branch=z9hG4bK1;ocean"), "{vias}");
        assert_eq!(vias.to_lowercase().matches(";oc").count(), if offers { 5 } else { 1 }, "{vias}");
        assert_eq!(vias.contains(";oc=0;"), offers);
    }
}

#[test]
fn the_offer_goes_to_trusted_next_hops_unless_configured_otherwise() {
    for (advertise, expected) in [(None, [true, false]), (Some("'all'"), [true, true]), (Some("'off'"), [false, false])]
    {
        let mut world = advertise.into_iter().fold(proxy(), |setup, to| setup.set("overload.advertise", to)).start();
        for (hop, is_offered) in [DISPATCH, UNTRUSTED].into_iter().zip(expected) {
            let request = || ENGINE.request("MESSAGE", &format!("sip:bob@{}", hop.addr()));
            let request = || request().with(&format!("Route: <sip:{};lr>", hop.addr()));
            world.send(ENGINE, &request());
            let forwarded = world.expect(hop, "MESSAGE");
            assert_eq!(forwarded.header("Via").ends_with(OFFER), is_offered);
            // Feedback that was not asked for is not believed.
            let response = hop.response(&forwarded, 200);
            world.send(hop, &if is_offered { response } else { response.offering() }.asking(100, 500, "1.0"));
            world.send(ENGINE, &request());
            assert_eq!(world.take(hop).is_empty(), is_offered);
        }
    }
}

#[test]
fn the_asked_share_is_held_back_for_as_long_as_it_is_valid() {
    let mut world = proxy().start();
    feed_back(&mut world, DISPATCH, 70, 300, "10.5");
    let count = passed(&mut world);
    assert!((35..=85).contains(&count), "{count}");
    assert_eq!(world.count(Counter::HeldBack), 200 - count as u64);
    assert_eq!(world.count(Counter::ReductionsReceived), 1);
    world.pass(299);
    assert!(passed(&mut world) < 100);
    world.pass(1);
    assert_eq!(passed(&mut world), 200);
    feed_back(&mut world, DISPATCH, 100, u32::MAX, "11.0");
    world.pass(60_000);
    assert_eq!(passed(&mut world), 200);
}

#[test]
fn feedback_counts_only_from_the_hop_and_in_order() {
    let mut world = proxy().start();
    for (from, percent, validity, sequence, expected) in [
        (LADDER, 100, 500, "10.5", 200),
        (DISPATCH, 101, 500, "10.5", 200),
        (DISPATCH, 100, 500, "10.123456", 200),
        (DISPATCH, 100, 500, "99999999999999999.0", 200),
        (DISPATCH, 100, 500, "10.5", 0),
        (DISPATCH, 0, 0, "10.49", 0),
        (DISPATCH, 0, 0, "10.50", 0),
        (DISPATCH, 100, 0, "10.51", 200),
        (DISPATCH, 100, 500, "10.505", 200),
        (DISPATCH, 100, 500, "0.1", 0),
    ] {
        feed_back(&mut world, from, percent, validity, sequence);
        assert_eq!(passed(&mut world), expected, "after oc-seq={sequence}");
    }
}

#[test]
fn only_ordinary_new_requests_are_held_back() {
    let mut world = proxy().start();
    let invite = world.dial(ENGINE, ENGINE.request("INVITE", BOB));
    let ringing = world.ring(DISPATCH);
    world.expect(ENGINE, "180");
    feed_back(&mut world, DISPATCH, 100, 500, "1.0");
    let ordinary = world.dial(ENGINE, ENGINE.request("INVITE", BOB).with("Resource-Priority: mcpttp.0"));
    assert!(!world.failed(ENGINE, &ordinary, "503").has("Retry-After"));
    world.send(ENGINE, &Call::placed(ENGINE, &DISPATCH.response(&ringing, 200)).request("UPDATE"));
    world.expect(DISPATCH, "UPDATE");
    world.ask(ENGINE, &invite.cancel(), "200");
    world.expect(DISPATCH, "CANCEL");
    world.dial(ENGINE, ENGINE.request("INVITE", BOB).with("Resource-Priority: mcpttp.14"));
    world.expect(DISPATCH, "INVITE");
}

#[test]
fn what_is_held_back_goes_to_another_hop() {
    let hops = format!("['udp:{}', 'udp:{}']\ncheck_interval = 'off'", DISPATCH.addr(), LADDER.addr());
    let mut world = proxy_to(&hops).start();
    while world.count(Counter::ReductionsReceived) == 0 {
        world.send(ENGINE, &ENGINE.request("MESSAGE", BOB));
        for request in world.take(DISPATCH) {
            world.send(DISPATCH, &DISPATCH.response(&request, 200).asking(100, 500, "1.0"));
        }
        assert!(world.take(LADDER).len() <= 1 && world.count(Counter::Proxied) < 100);
    }
    assert_eq!((passed(&mut world), world.take(LADDER).len()), (0, 200));
}

#[test]
fn the_table_of_next_hops_is_bounded() {
    let mut world = proxy().start();
    let is_believed = |world: &mut World, port| {
        let hop = Radio { port, ..DISPATCH };
        let request = || ENGINE.request("MESSAGE", BOB).with(&format!("Route: <sip:{};lr>", hop.addr()));
        world.send(ENGINE, &request());
        let forwarded = world.expect(hop, "MESSAGE");
        world.send(hop, &hop.response(&forwarded, 200).asking(100, 400, "1.0"));
        world.send(ENGINE, &request());
        world.take(hop).is_empty()
    };
    assert_eq!((10_000..11_030).filter(|&port| is_believed(&mut world, port)).count(), 1024);
    world.pass(400);
    assert!(is_believed(&mut world, 12_000));
}

#[test]
fn invitations_are_held_back_except_in_an_emergency() {
    let mut world = Setup::new(Group::of(&[ENGINE, DISPATCH])).set("sip.shards", "1").start();
    let invite = world.dial(ENGINE, ENGINE.invite());
    let invitation = world.expect(DISPATCH, "INVITE");
    world.send(DISPATCH, &DISPATCH.response(&invitation, 486).asking(100, 5000, "1.0"));
    assert_eq!(world.expect(DISPATCH, "ACK").header("Via"), invitation.header("Via"));
    world.failed(ENGINE, &invite, "486");
    let invite = world.dial(ENGINE, ENGINE.invite());
    world.pass(0);
    world.failed(ENGINE, &invite, "480");
    world.expect_silence();
    let [mut engine, _] = world.establish_with([ENGINE, DISPATCH], ENGINE.invite().emergency());
    world.hang_up(&mut engine);
    world.reply_ok(DISPATCH, "BYE");
}

#[test]
fn a_clients_call_to_an_overloaded_server_is_held_back_except_in_an_emergency() {
    let route = format!("[[route]]\ndomain = 'far.example'\nnext_hop = 'udp:{}'", CORE.addr());
    let mut world = Setup::direct(Group::of(&[ENGINE])).table(&route).serving(&[ENGINE]);
    let call = || ENGINE.call().replace(GROUP, "sip:police@far.example");
    let invite = world.dial_as(ENGINE, &call());
    let onward = world.expect(CORE, "INVITE");
    world.send(CORE, &CORE.response(&onward, 486).asking(100, 5000, "1.0"));
    world.expect(CORE, "ACK");
    world.failed(ENGINE, &invite, "486");
    let invite = world.dial_as(ENGINE, &call());
    world.pass(0);
    world.failed(ENGINE, &invite, "500");
    world.expect_silence();
    world.dial_as(ENGINE, &call().emergency());
    world.expect(CORE, "INVITE");
}
