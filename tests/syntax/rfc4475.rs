//! The valid messages of RFC 4475 section 3.1.1, value by value.

use std::path::Path;

use muster::internal::sip::{
    Address, Envelope, Flow, Frame, Framer, Message, Method, Name, Parts, Request, Source, StartLine, Status,
    Transport, Uri, Via, unescape, unquote,
};

use crate::{pairs, text, texts, valid};

/// Ends the test if the RFC's messages are not at hand.
macro_rules! load {
    ($name:literal) => {
        match read($name) {
            Some(bytes) => bytes,
            None => return,
        }
    };
}

fn read(name: &str) -> Option<Vec<u8>> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../shared/rfc4475/{name}.dat"));
    let bytes = std::fs::read(&path).ok();
    if bytes.is_none() {
        assert!(std::env::var_os("CI").is_none(), "{} is missing", path.display());
        eprintln!("skipped: {} is missing", path.display());
    }
    bytes
}

#[track_caller]
fn request<'a>(message: &'a Message<'a>) -> Request<'a> {
    let remote = "127.0.0.1:5060".parse().unwrap();
    let flow = Flow::new(remote, Transport::Udp, 0);
    Request::read(message, Source { flow, trusted: false, waited: Default::default() }).unwrap()
}

fn user_and_host(uri: Uri<'_>) -> (&str, &str) {
    (text(uri.user), text(uri.host))
}

fn tag(address: Address<'_>) -> Option<&str> {
    address.tag.map(text)
}

fn unescaped(bytes: &[u8]) -> String {
    String::from_utf8(unescape(bytes).collect()).unwrap()
}

/// The transport, host and branch of each Via value.
fn vias<'a>(message: &Message<'a>) -> Vec<(&'a str, &'a str, &'a str)> {
    let all = message.list(Name::Via).map(|value| Via::parse(value).unwrap());
    all.map(|via| (text(via.transport), text(via.host), text(via.branch))).collect()
}

fn addresses<'a>(message: &Message<'a>, name: Name) -> Vec<Address<'a>> {
    message.list(name).map(|value| Address::parse(value).unwrap()).collect()
}

#[track_caller]
fn assert_sdp(message: &Message<'_>, length: usize) {
    let sdp = Parts::of(message).unwrap().find("application/sdp").unwrap();
    assert_eq!(sdp.len(), length);
    assert!(sdp.starts_with(b"v=0\r\n") && sdp.ends_with(b"a=rtpmap:31 LPC\r\n"));
}

#[test]
fn a_short_tortuous_invite() {
    let bytes = load!("wsinv");
    let message = valid(&bytes);
    let request = request(&message);
    assert_eq!((request.method, request.cseq, request.max_forwards), (Method::Invite, 9, Some(68)));
    assert_eq!(user_and_host(request.uri), ("vivekg", "chair-dnrc.example.com"));
    assert_eq!(pairs(request.uri.params()), [("unknownparam", "")]);
    assert_eq!(text(request.to.uri.text), "sip:vivekg@chair-dnrc.example.com");
    assert_eq!(tag(request.to), Some("1918181833n"));
    assert_eq!(text(&unquote(request.from.display_name)), r#"J Rosenberg \""#);
    assert_eq!((text(request.from.uri.text), tag(request.from)), ("sip:jdrosen@example.com", Some("98asjd8")));
    assert_eq!(text(request.call_id), "wsinv.ndaksdj@192.0.2.1");
    let expected = [
        ("UDP", "192.0.2.2", "390skdjuw"),
        ("TCP", "spindle.example.com", "z9hG4bK9ikj8"),
        ("UDP", "192.168.255.111", "z9hG4bK30239"),
    ];
    assert_eq!(vias(&message), expected);
    assert_eq!(message.header_named("s").map(text), Some(""));
    let folded = "newfangled value\r\n continued newfangled value";
    assert_eq!(message.header_named("newfangledheader").map(text), Some(folded));
    assert_eq!(message.header_named("UnknownHeaderWithUnusualValue").map(text), Some(";;,,;;,;"));
    let [route] = addresses(&message, Name::Route)[..] else { panic!("one route") };
    assert_eq!(user_and_host(route.uri), ("", "services.example.com"));
    assert_eq!(pairs(route.uri.params()), [("lr", ""), ("unknownwith", "value"), ("unknown-no-value", "")]);
    let [contact] = addresses(&message, Name::Contact)[..] else { panic!("one contact") };
    assert_eq!(text(&unquote(contact.display_name)), r#"Quoted string """#);
    assert_eq!(text(contact.uri.text), "sip:jdrosen@example.com");
    assert_eq!(pairs(contact.params), [("newparam", "newvalue"), ("secondparam", ""), ("q", "0.33")]);
    assert_sdp(&message, 150);
}

#[test]
fn a_wide_range_of_valid_characters() {
    let bytes = load!("intmeth");
    let message = valid(&bytes);
    let request = request(&message);
    assert_eq!((request.method, request.cseq, request.max_forwards), (Method::Extension, 139_122_385, Some(255)));
    assert_eq!(text(request.method_name), "!interesting-Method0123456789_*+`.%indeed'~");
    let user = "1_unusual.URI~(to-be!sure)&isn't+it$/crazy?,/;;*";
    let with_password = format!("{user}:&it+has=1,weird!*pas$wo~d_too.(doesn't-it)");
    assert_eq!(user_and_host(request.uri), (&*with_password, "example.com"));
    assert_eq!(vias(&message), [("TCP", "host1.example.com", "z9hG4bK-.!%66*_+`'~")]);
    assert_eq!(text(&unquote(request.to.display_name)), "BEL:\x07 NUL:\0 DEL:\x7f");
    assert_eq!((user_and_host(request.to.uri), tag(request.to)), ((user, "example.com"), None));
    assert_eq!(text(request.from.display_name), "token1~` token2'+_ token3*%!.-");
    assert_eq!(text(request.from.uri.text), "sip:mundane@example.com");
    assert_eq!(request.from.params.get("fromParam''~+*_!.-%").map(text), Some("\"работающий\""));
    assert_eq!(tag(request.from), Some("_token~1'+`*%!-."));
    assert_eq!(text(request.call_id), r#"intmeth.word%ZK-!.*_+'@word`~)(><:\/"][?}{"#);
    assert_eq!(message.header_named("extensionHeader-!.%*+_`'~").map(text), Some("\u{feff}大停電"));
    assert_eq!(message.body(), b"");
}

#[test]
fn valid_use_of_escapes() {
    let bytes = load!("esc01");
    let message = valid(&bytes);
    let request = request(&message);
    assert_eq!((request.method, request.cseq, request.max_forwards), (Method::Invite, 234_234, Some(87)));
    assert_eq!((&*unescaped(request.uri.user), text(request.uri.host)), ("sips:user@example.com", "example.net"));
    assert_eq!(text(&request.to.uri.canonical()), "sip:user@example.com");
    assert_eq!((&*unescaped(request.from.uri.user), tag(request.from)), ("I have spaces", Some("938")));
    assert_eq!(text(request.call_id), "esc01.239409asdfakjkn23onasd0-3234");
    assert_eq!(vias(&message), [("UDP", "host5.example.net", "z9hG4bKkdjuw")]);
    let [contact] = addresses(&message, Name::Contact)[..] else { panic!("one contact") };
    assert_eq!(unescaped(contact.uri.user), "caller");
    assert_eq!(contact.uri.param("lr").map(text), Some(""));
    // Escapes are decoded once only.
    assert_eq!(unescaped(contact.uri.param("name").unwrap()), "value%41");
    assert_sdp(&message, 150);
}

#[test]
fn escaped_nulls_in_uris() {
    let bytes = load!("escnull");
    let message = valid(&bytes);
    let request = request(&message);
    assert_eq!((request.method, request.cseq, request.max_forwards), (Method::Register, 14_398_234, Some(70)));
    assert_eq!(user_and_host(request.uri), ("", "example.com"));
    assert_eq!(unescaped(request.to.uri.user), "null-\0-null");
    assert_eq!((&*unescaped(request.from.uri.user), tag(request.from)), ("null-\0-null", Some("839923423")));
    assert_eq!(text(request.call_id), "escnull.39203ndfvkjdasfkq3w4otrq0adsfdfnavd");
    assert_eq!(vias(&message), [("UDP", "host5.example.com", "z9hG4bKkdjuw")]);
    let [one, two] = addresses(&message, Name::Contact)[..] else { panic!("two contacts") };
    assert_eq!([unescaped(one.uri.user), unescaped(two.uri.user)], ["\0", "\0\0"]);
    assert_ne!(one.uri.canonical(), two.uri.canonical());
    assert_eq!(message.header(Name::ContentLength).map(text), Some("0"));
}

#[test]
fn a_percent_sign_that_is_no_escape() {
    let bytes = load!("esc02");
    let message = valid(&bytes);
    let request = request(&message);
    assert_eq!((request.method, text(request.method_name)), (Method::Extension, "RE%47IST%45R"));
    assert_eq!((request.cseq, request.max_forwards), (29_344, Some(70)));
    assert_eq!(text(request.uri.text), "sip:registrar.example.com");
    for address in [request.to, request.from] {
        assert_eq!(text(&unquote(address.display_name)), "%Z%45");
        assert_eq!(text(address.uri.text), "sip:resource@example.com");
    }
    assert_eq!(tag(request.from), Some("f232jadfj23"));
    assert_eq!(text(request.call_id), "esc02.asdfnqwo34rq23i34jrjasdcnl23nrlknsdf");
    assert_eq!(vias(&message), [("TCP", "host.example.com", "z9hG4bK209%fzsnel234")]);
    assert_eq!(texts(addresses(&message, Name::Contact).iter().map(|contact| contact.uri.user)), ["alias1", "alias3"]);
    assert_eq!(message.header_named("C%6Fntact").map(text), Some("<sip:alias2@host2.example.com>"));
}

#[test]
fn no_space_between_a_display_name_and_its_bracket() {
    let bytes = load!("lwsdisp");
    let message = valid(&bytes);
    let request = request(&message);
    assert_eq!((request.method, request.cseq, request.max_forwards), (Method::Options, 60, Some(70)));
    assert_eq!(texts([request.uri.text, request.to.uri.text].into_iter()), ["sip:user@example.com"; 2]);
    assert_eq!((text(request.from.display_name), tag(request.from)), ("caller", Some("323")));
    assert_eq!(text(request.from.uri.text), "sip:caller@example.com");
    assert_eq!(text(request.call_id), "lwsdisp.1234abcd@funky.example.com");
    assert_eq!(vias(&message), [("UDP", "funky.example.com", "z9hG4bKkdjuw")]);
}

#[test]
fn long_values_in_headers() {
    let bytes = load!("longreq");
    let message = valid(&bytes);
    let request = request(&message);
    let long = |count| "long".repeat(count);
    assert_eq!((request.method, request.cseq, request.max_forwards), (Method::Invite, 3_882_340, Some(70)));
    let name = format!("I have a user name of {} proportion", "extreme".repeat(10));
    assert_eq!(text(&unquote(request.to.display_name)), name);
    assert_eq!((user_and_host(request.to.uri), request.to.uri.port), (("user", "example.com"), Some(6000)));
    let expected = [
        ("unknownparam1", &*format!("very{}value", long(20))),
        (&*format!("longparam{}", "name".repeat(25)), "shortvalue"),
        (&*format!("very{}ParameterNameWithNoValue", long(25)), ""),
    ];
    assert_eq!(pairs(request.to.uri.params()), expected);
    let caller = "amazinglylongcallername".repeat(5);
    assert_eq!(user_and_host(request.from.uri), (&*caller, "example.net"));
    let expected = [
        ("tag", &*format!("12{}424", "982".repeat(50))),
        (&*format!("unknownheaderparam{}", "name".repeat(20)), &*format!("unknowheaderparam{}", "value".repeat(15))),
        (&*format!("unknownValueless{}", "paramname".repeat(10)), ""),
    ];
    assert_eq!(pairs(request.from.params), expected);
    assert_eq!(text(request.call_id), format!("longreq.one{}longcallid", "really".repeat(20)));
    let unknown = message.header_named(&format!("Unknown-{}-Name", long(20))).map(text);
    let expected = format!("unknown-{0}-value; unknown-{0}-parameter-name = unknown-{0}-parameter-value", long(20));
    assert_eq!(unknown, Some(&*expected));
    let vias = vias(&message);
    assert_eq!(vias.len(), 34);
    for (via, number) in vias.iter().zip((1..=33).rev()) {
        assert_eq!(*via, ("TCP", &*format!("sip{number}.example.com"), ""));
    }
    assert_eq!(vias[33], ("TCP", "host.example.com", &*format!("very{}branchvalue", long(50))));
    assert_eq!(user_and_host(addresses(&message, Name::Contact)[0].uri), (&*caller, "host5.example.net"));
    assert_sdp(&message, 150);
}

#[test]
fn extra_octets_after_a_message() {
    let bytes = load!("dblreq");
    let message = valid(&bytes);
    let request = request(&message);
    assert_eq!((request.method, request.cseq, request.max_forwards), (Method::Register, 8, Some(8)));
    assert_eq!(text(request.uri.text), "sip:example.com");
    assert_eq!((text(request.to.uri.text), tag(request.from)), ("sip:j.user@example.com", Some("43251j3j324")));
    assert_eq!(text(request.call_id), "dblreq.0ha0isndaksdj99sdfafnl3lk233412");
    assert_eq!(vias(&message), [("UDP", "192.0.2.125", "z9hG4bKkdjuw23492")]);
    assert_eq!(text(addresses(&message, Name::Contact)[0].uri.text), "sip:j.user@host.example.com");
    assert_eq!(message.body(), b"");
    assert!(message.as_bytes().ends_with(b"Content-Length: 0\r\n\r\n"));
    assert_eq!(Framer::default().next_frame(&bytes, 65_535), Frame::Message(message.as_bytes().len()));
}

#[test]
fn a_semicolon_in_a_user_part() {
    let bytes = load!("semiuri");
    let message = valid(&bytes);
    let request = request(&message);
    assert_eq!((request.method, request.cseq, request.max_forwards), (Method::Options, 8, Some(3)));
    assert_eq!((&*unescaped(request.uri.user), text(request.uri.host)), ("user;par=u@example.net", "example.com"));
    assert_eq!(pairs(request.uri.params()), []);
    assert_eq!((text(request.to.uri.text), tag(request.from)), ("sip:j_user@example.com", Some("33242")));
    assert_eq!(text(request.call_id), "semiuri.0ha0isndaksdj");
    assert_eq!(vias(&message), [("UDP", "192.0.2.1", "z9hG4bKkdjuw")]);
    let expected =
        "application/sdp application/pkcs7-mime multipart/mixed multipart/signed message/sip message/sipfrag";
    assert_eq!(texts(message.list(Name::Accept)), expected.split(' ').collect::<Vec<_>>());
}

#[test]
fn varied_and_unknown_transports() {
    let bytes = load!("transports");
    let message = valid(&bytes);
    let request = request(&message);
    assert_eq!((request.method, request.cseq, request.max_forwards), (Method::Options, 60, Some(70)));
    assert_eq!((text(request.uri.text), tag(request.from)), ("sip:user@example.com", Some("323")));
    assert_eq!(text(request.call_id), "transports.kijh4akdnaqjkwendsasfdj");
    let expected = [
        ("UDP", "t1.example.com", "z9hG4bKkdjuw"),
        ("SCTP", "t2.example.com", "z9hG4bKklasjdhf"),
        ("TLS", "t3.example.com", "z9hG4bK2980unddj"),
        ("UNKNOWN", "t4.example.com", "z9hG4bKasd0f3en"),
        ("TCP", "t5.example.com", "z9hG4bK0a9idfnee"),
    ];
    assert_eq!(vias(&message), expected);
}

#[test]
fn a_multipart_body_with_a_binary_part() {
    let bytes = load!("mpart01");
    let message = valid(&bytes);
    let request = request(&message);
    assert_eq!((request.method, request.cseq, request.max_forwards), (Method::Message, 1, Some(70)));
    assert_eq!((text(request.uri.text), tag(request.from)), ("sip:kumiko@example.org", Some("2fb0dcc9")));
    assert_eq!(text(request.call_id), "3d9485ad0c49859b@Zmx1ZmZ5LW1hYy0xNi5sb2NhbA..");
    assert_eq!(vias(&message), [("UDP", "127.0.0.1", "z9hG4bK-d87543-4dade06d0bdb11ee-1--d87543-")]);
    assert_eq!((request.via.port, request.via.has_rport), (Some(5070), true));
    assert_eq!(addresses(&message, Name::Route)[0].uri.port, Some(5080));
    assert_eq!(message.body().len(), 553);
    let parts = Parts::of(&message).unwrap();
    let [greeting, signature] = parts.all() else { panic!("two parts") };
    assert!(greeting.media_type.is("text/plain") && signature.media_type.is("application/octet-stream"));
    assert_eq!(greeting.content, b"Hello");
    // A DER sequence, which states its own length.
    assert_eq!(signature.content[..4], [0x30, 0x82, 0x01, 0x52]);
    assert_eq!(signature.content.len(), 4 + 0x152);
}

#[test]
fn an_unusual_reason_phrase() {
    let bytes = load!("unreason");
    let message = valid(&bytes);
    let reason = "= 2**3 * 5**2 но сто девяносто девять - простое".as_bytes();
    assert_eq!(message.start(), StartLine::Response { status: Status::OK, reason });
    let envelope = Envelope::read(&message).unwrap();
    assert_eq!((envelope.method, envelope.cseq), (Method::Invite, 35));
    assert_eq!((tag(envelope.from), tag(envelope.to)), (Some("11141343"), Some("2229")));
    assert_eq!(text(envelope.to.uri.text), "sip:user@example.edu");
    assert_eq!(text(envelope.call_id), "unreason.1234ksdfak3j2erwedfsASdf");
    assert_eq!(vias(&message), [("UDP", "192.0.2.198", "z9hG4bK1324923")]);
    assert_sdp(&message, 154);
}

#[test]
fn an_empty_reason_phrase() {
    let bytes = load!("noreason");
    let message = valid(&bytes);
    assert_eq!(message.start(), StartLine::Response { status: Status::TRYING, reason: b"" });
    let envelope = Envelope::read(&message).unwrap();
    assert_eq!((envelope.method, envelope.cseq), (Method::Invite, 35));
    assert_eq!((tag(envelope.from), tag(envelope.to)), (Some("39ansfi3"), Some("902jndnke3")));
    assert_eq!(text(envelope.call_id), "noreason.asndj203insdf99223ndf");
    assert_eq!(vias(&message), [("UDP", "192.0.2.105", "z9hG4bK2398ndaoe")]);
    assert_eq!(text(addresses(&message, Name::Contact)[0].uri.text), "sip:user@host105.example.com");
    assert_eq!(message.body(), b"");
}
