//! The size and shape of one message, and floods of them.

use muster::internal::base::{Addr, Counter, Gauges};
use muster::internal::sip::{Flow, Transport};

use crate::memory::{expect_flat, usage_of};
use crate::status;
use crate::support::*;

fn world() -> World {
    World::of(Group::of(&[ENGINE, DISPATCH]))
}

/// An INVITE starts a call at its limit. Just past it and far past it, it is refused at once and at little cost.
#[track_caller]
fn check(limit: usize, far_past: usize, refusal: &str, invite: impl Fn(usize) -> Sip) {
    assert_eq!(status(&mut world(), ENGINE, &invite(limit)), "100");
    for size in [limit + 1, far_past] {
        let (mut world, invite) = (world(), invite(size));
        let usage = usage_of(|| assert_eq!(status(&mut world, ENGINE, &invite), refusal, "at {size}"));
        assert!(usage.peak < 256 << 10, "{} bytes at {size}", usage.peak);
        assert_eq!(world.gauges().sessions, 0);
    }
}

fn with_part(part: &str) -> Sip {
    ENGINE.invite().replace("--part--", &format!("{part}--part--"))
}

fn with_boundary(invite: Sip, boundary: &str) -> Sip {
    invite.replace("=part", &format!("={boundary}")).replace("--part", &format!("--{boundary}"))
}

fn with_xml(xml: &str) -> Sip {
    ENGINE.invite().replace("</mcpttinfo>", &format!("{xml}</mcpttinfo>"))
}

fn each(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect()
}

#[test]
fn the_size_of_a_message() {
    let padded = |size: usize, padding: &dyn Fn(&str) -> Sip| {
        let rough = padding(&"x".repeat(60_000));
        let padding = "x".repeat(60_000 + size - rough.text.len());
        rough.replace(&"x".repeat(60_000), &padding)
    };
    check(65_535, 1 << 20, "513", |size| padded(size, &|padding| with_part(&format!("--part\n\n{padding}\n"))));
    check(65_535, 1 << 20, "513", |size| padded(size, &|padding| ENGINE.invite().with(&format!("Subject: {padding}"))));
}

#[test]
fn a_response_that_is_too_large_is_dropped() {
    let mut world = world();
    world.dial(ENGINE, ENGINE.invite());
    let invitation = world.expect(DISPATCH, "INVITE");
    world.send(DISPATCH, &invitation.response(486, "t").with_body("a/b", &"x".repeat(65_535)));
    world.expect_silence();
    assert_eq!(world.count(Counter::Malformed), 1);
}

#[test]
fn header_lines() {
    let own = ENGINE.invite().text.lines().skip(1).take_while(|line| !line.is_empty()).count();
    check(128, 10_000, "513", |lines| ENGINE.invite().with(&"X: y\n".repeat(lines - own)));
}

#[test]
fn the_parts_of_a_body() {
    check(16, 5000, "400", |parts| with_boundary(with_part(&"--part\n\nx\n".repeat(parts - 2)), "b"));
    check(3, 500, "400", |levels| {
        let wrap = |inner, level| {
            format!("Content-Type: multipart/mixed;boundary={level}_\n\n--{level}_\n{inner}\n--{level}_--")
        };
        with_part(&format!("--part\n{}\n", (1..levels).fold("\nx".to_owned(), wrap)))
    });
    check(70, 10_000, "400", |length| with_boundary(ENGINE.invite(), &"b".repeat(length)));
}

#[test]
fn an_xml_body() {
    let own = between(ENGINE.invite().body(), "+xml\r\n\r\n", "\r\n--part--").unwrap().len();
    check(16 << 10, 60_000, "400", |size| with_xml(&" ".repeat(size - own)));
    check(32, 2000, "400", |levels| with_xml(&("<a>".repeat(levels - 1) + &"</a>".repeat(levels - 1))));
    check(64, 1500, "400", |count| with_xml(&format!("<a{}/>", each(count, |index| format!(" a{index}=''")))));
    // The root element declares one of the 64 namespaces.
    check(64, 800, "400", |count| {
        let declare = |first: usize, count| each(count, |index| format!(" xmlns:p{}='u'", first + index));
        with_xml(&format!("<a{}><a{}/></a>", declare(0, 32), declare(32, count - 33)))
    });
    let entities = each(30, |index| format!("<!ENTITY e{} '&e{index};&e{index};'>", index + 1));
    let expanding =
        with_xml("&e30;").replace("<mcpttinfo", &format!("<!DOCTYPE a [<!ENTITY e0 'x'>{entities}]><mcpttinfo"));
    assert_eq!(status(&mut world(), ENGINE, &expanding), "400");
}

#[test]
fn an_id() {
    for (length, expected) in [(255, "403"), (256, "400"), (15_000, "400")] {
        let id = format!("sip:{}@a", "x".repeat(length - 6));
        let invite = ENGINE.invite().replace(&format!(">{}<", ENGINE.id()), &format!(">{id}<"));
        assert_eq!(status(&mut world(), ENGINE, &invite), expected);
    }
}

#[test]
fn the_lines_and_formats_of_sdp() {
    let more_lines = |count| format!("mc_queueing\n{}", "m=video 0 RTP/AVP 31\n".repeat(count));
    check(16, 2500, "488", |lines| ENGINE.invite().replace("mc_queueing\n", &more_lines(lines - 2)));
    check(128, 20_000, "488", |place| ENGINE.invite().replace("AVP 97", &format!("AVP {}97", "3 ".repeat(place - 1))));
}

#[test]
fn a_flood_from_untrusted_peers_holds_no_memory() {
    let mut world = Setup::direct(Group::of(&[ENGINE, DISPATCH])).start();
    let requests =
        [UNTRUSTED.invite(), UNTRUSTED.call(), UNTRUSTED.register(), UNTRUSTED.request("MESSAGE", &ENGINE.id())];
    expect_flat(2000, |step| {
        let source = Addr::new([203, 0, (step >> 8) as u8, step as u8].into(), UNTRUSTED.port);
        let request = requests[step % requests.len()].text.replace("Call-ID: ", &format!("Call-ID: {step}"));
        world.send_bytes(Flow::new(source, Transport::Udp, 0), request.as_bytes());
        assert_eq!(world.take_all().len(), 1);
    });
    assert_eq!(world.gauges(), Gauges::default());
}

#[test]
fn the_rate_of_one_untrusted_peer() {
    let mut world = Setup::bare().set("sip.shards", "1").start();
    let options = UNTRUSTED.request("OPTIONS", &format!("sip:{SERVER}"));
    for (count, expected) in [(200, "200"), (200, "503"), (1000, "nothing")] {
        (0..count).for_each(|_| assert_eq!(status(&mut world, UNTRUSTED, &options), expected));
    }
    world.pass(1000);
    assert_eq!((0..200).filter(|_| status(&mut world, UNTRUSTED, &options) == "200").count(), 100);
}

#[test]
fn work_that_has_waited_too_long_is_refused_and_holds_no_memory() {
    let (mut world, invite) = (world(), ENGINE.invite());
    world.pass(1000);
    world.delay = 401;
    expect_flat(1000, |step| {
        let text = invite.text.replace("Call-ID: ", &format!("Call-ID: {step}"));
        assert_eq!(status(&mut world, ENGINE, &Sip { text, ..invite.clone() }), "500");
    });
}
