//! Start lines and headers (RFC 3261 sections 7 and 20).

use muster::internal::sip::{
    Address, Envelope, Fault, MAX_HEADERS, Message, Method, Name, Params, StartLine, Via, split_list, unquote,
};

use crate::{pairs, text, texts, valid, with_headers};

const ENVELOPE: &str = "Via: SIP/2.0/UDP a.example.org;branch=z9hG4bK1\r\nFrom: <sip:a@example.org>;tag=1\r\n\
                        To: <sip:b@example.org>\r\nCall-ID: c\r\nCSeq: 7 OPTIONS";

fn fault(message: &str) -> Option<Fault> {
    Message::parse(message.as_bytes()).map_or_else(Some, |message| message.fault())
}

#[test]
fn a_value_may_be_folded_wherever_it_has_white_space() {
    let bytes = with_headers(
        "Via:\r\n\tSIP\r\n /\r\n 2.0 /\r\n TCP\r\n a.example.org\r\n :\r\n 5070\r\n ;\r\n branch\r\n =\r\n z9hG4bK1\r\n\
         From: Engine\r\n <sip:a@example.org>\r\n\t;tag=1\r\nTo:\r\n  \r\n sip:b@example.org\r\n\
         Call-ID:\r\n c\r\nCSeq: 7\r\n\tOPTIONS",
    );
    let message = valid(&bytes);
    let Envelope { via, from, to, call_id, cseq, method, .. } = Envelope::read(&message).unwrap();
    assert_eq!(message.all_headers().count(), 5);
    assert_eq!(texts([via.transport, via.host, via.branch].into_iter()), ["TCP", "a.example.org", "z9hG4bK1"]);
    assert_eq!(via.port, Some(5070));
    assert_eq!((text(from.display_name), from.tag.map(text)), ("Engine", Some("1")));
    assert_eq!((text(to.uri.text), text(call_id), cseq, method), ("sip:b@example.org", "c", 7, Method::Options));
}

#[test]
fn a_continuation_line_is_no_header_of_its_own() {
    let bytes = with_headers("Subject: a\r\n To: <sip:b@example.org>");
    assert!(!valid(&bytes).has(Name::To));
}

#[test]
fn compact_names_in_either_case_are_the_long_ones() {
    let names = [
        ('a', Name::AcceptContact),
        ('c', Name::ContentType),
        ('e', Name::ContentEncoding),
        ('f', Name::From),
        ('i', Name::CallId),
        ('k', Name::Supported),
        ('l', Name::ContentLength),
        ('m', Name::Contact),
        ('o', Name::Event),
        ('t', Name::To),
        ('v', Name::Via),
        ('x', Name::SessionExpires),
    ];
    for (letter, name) in names {
        for letter in [letter, letter.to_ascii_uppercase()] {
            assert_eq!(valid(&with_headers(&format!("{letter}:0"))).header(name).map(text), Some("0"), "{letter}");
        }
    }
}

#[test]
fn a_name_matches_in_any_case_and_only_in_full() {
    for name in [Name::To, Name::Via, Name::CallId, Name::CSeq, Name::RecordRoute, Name::WwwAuthenticate] {
        let long = name.as_str();
        for spelling in [long.to_owned(), long.to_lowercase(), long.to_uppercase()] {
            assert_eq!(Name::from_bytes(spelling.as_bytes()), name);
        }
        assert_eq!(Name::from_bytes(format!("{long}s").as_bytes()), Name::Other);
        for (at, byte) in (0..long.len()).flat_map(|at| (0..=255).map(move |byte: u8| (at, byte))) {
            let mut changed = long.as_bytes().to_vec();
            let is_same = std::mem::replace(&mut changed[at], byte).eq_ignore_ascii_case(&byte);
            assert_eq!(Name::from_bytes(&changed) == name, is_same, "{}", changed.escape_ascii());
        }
    }
}

#[test]
fn methods_are_case_sensitive_and_the_version_is_not() {
    let start = valid("invite sip:a@example.org sip/2.0\r\n\r\n").start();
    assert_eq!(
        start,
        StartLine::Request { method: Method::Extension, method_name: b"invite", uri: b"sip:a@example.org" }
    );
}

#[test]
fn parameter_names_match_in_any_case_and_values_keep_theirs() {
    let via = Via::parse(b"sip/2.0/udp a.example.org;BRANCH=z9hG4bKAb;RPort;Received=2001:db8::1").unwrap();
    assert_eq!((text(via.branch), via.has_rport, via.has_received), ("z9hG4bKAb", true, true));
    assert_eq!(via.params.get("received").map(text), Some("2001:db8::1"));
    assert_eq!(Address::parse(b"<sip:a@example.org>;TAG=Ab").unwrap().tag.map(text), Some("Ab"));
}

#[test]
fn a_list_runs_over_commas_and_lines_in_order() {
    let bytes = with_headers("Supported: a , b,,\r\n c\r\nRequire: x\r\nk:\r\nSUPPORTED: Timer");
    let message = valid(&bytes);
    assert_eq!(texts(message.list(Name::Supported)), ["a", "b", "c", "Timer"]);
    assert!(message.lists(Name::Supported, "timer") && !message.lists(Name::Supported, "x"));
}

#[test]
fn commas_in_quotes_and_brackets_do_not_separate() {
    let items = [r#""Engine, \", <1" <sip:a@example.org>"#, "<sip:b,c@example.org>;p=\"1,2\"", "sip:d@example.org"];
    assert_eq!(texts(split_list(items.join(" ,").as_bytes())), items);
}

#[test]
fn a_via_leaves_the_values_after_it() {
    let via = Via::parse(b"SIP/2.0/TLS [2001:db8::1]:5061;p=\"a,b\";branch=1 , SIP/2.0/UDP b;branch=2").unwrap();
    assert_eq!((text(via.host), via.port, text(via.branch)), ("[2001:db8::1]", Some(5061), "1"));
    assert_eq!(text(via.rest), "SIP/2.0/UDP b;branch=2");
}

#[test]
fn a_backslash_escapes_one_character_of_a_quoted_string() {
    let address = Address::parse(br#""a\"<b>\\" <sip:c@example.org>;p="x\";tag=no";tag=yes"#).unwrap();
    assert_eq!(text(&unquote(address.display_name)), r#"a"<b>\"#);
    assert_eq!((text(address.uri.text), address.tag.map(text)), ("sip:c@example.org", Some("yes")));
}

#[test]
fn without_brackets_the_parameters_are_the_headers() {
    let bare = Address::parse(b"sip:a@example.org;tag=1").unwrap();
    assert_eq!((pairs(bare.uri.params()), pairs(bare.params)), (vec![], vec![("tag", "1")]));
    let enclosed = Address::parse(b"<sip:a@example.org;tag=1>").unwrap();
    assert_eq!((pairs(enclosed.uri.params()), enclosed.tag), (vec![("tag", "1")], None));
    let (value, params) = Params::split(b"90 ; refresher = uac");
    assert_eq!((text(value), pairs(params)), ("90", vec![("refresher", "uac")]));
}

#[test]
fn malformed_addresses_and_vias_are_refused() {
    for address in
        ["", "<>", "<sip:a@b", "\"a <sip:a@b>", "a, b <sip:a@b>", "< sip:a@b >", "<sip:a@b>;;", "sip:a@b?c=d"]
    {
        assert!(Address::parse(address.as_bytes()).is_none(), "{address}");
    }
    for via in ["", "SIP/2.0/UDP", "SIP/2.0 a", "SIP/2.0/UDP a:65536", "SIP/2.0/UDP a;;", "SIP/2.0/UDP [::1", "// a b"]
    {
        assert!(Via::parse(via.as_bytes()).is_none(), "{via}");
    }
}

#[test]
fn content_length_ends_the_body_and_without_it_the_datagram_does() {
    assert_eq!(valid(&(with_headers("l: 2") + "abcd")).body(), b"ab");
    assert_eq!(valid(&(with_headers("Subject: a") + "abcd")).body(), b"abcd");
}

#[test]
fn each_fault_in_the_framing_is_named() {
    let length = Name::ContentLength;
    let cases = [
        ("GET / HTTP/1.1\r\n\r\n".into(), Fault::NotSip),
        ("SIP/2.0 2000 OK\r\n\r\n".into(), Fault::NotSip),
        ("SIP/2.0 700 Odd\r\n\r\n".into(), Fault::NotSip),
        ("OPTIONS sip:a SIP/3.0\r\n\r\n".into(), Fault::Version),
        ("OPTIONS  sip:a SIP/2.0\r\n\r\n".into(), Fault::RequestLine),
        ("OPTIONS sip:a SIP/2.0\r\nTo: a\r\n".into(), Fault::Unterminated),
        (with_headers("Subject: a\nTo: b"), Fault::LineEnd),
        (with_headers("Subject: a\rTo: b"), Fault::LineEnd),
        (with_headers("No colon"), Fault::HeaderLine),
        (with_headers(": no name"), Fault::HeaderLine),
        (with_headers("l: 1"), Fault::Truncated),
        (with_headers("l: -1"), Fault::Malformed(length)),
        (with_headers("l: 99999999999999999999"), Fault::Malformed(length)),
        (with_headers("l: 0\r\nContent-Length: 0"), Fault::Repeated(length)),
        (with_headers(&format!("Subject: {}", "a".repeat(70_000))), Fault::TooLarge),
    ];
    for (message, expected) in cases {
        assert_eq!(fault(&message), Some(expected), "{message:.80}");
    }
}

#[test]
fn past_the_header_limit_a_refusal_can_still_be_addressed() {
    assert_eq!(fault(&with_headers(&vec!["A: b"; MAX_HEADERS].join("\r\n"))), None);
    let bytes = with_headers(&("A: b\r\n".repeat(1000) + ENVELOPE));
    let message = Message::parse(bytes.as_bytes()).unwrap();
    assert_eq!(message.fault(), Some(Fault::TooManyHeaders));
    assert_eq!(message.header(Name::CSeq).map(text), Some("7 OPTIONS"));
}

#[test]
fn a_missing_repeated_or_malformed_mandatory_header_is_named() {
    let fault = |lines: &str| Envelope::read(&valid(&with_headers(lines))).err();
    assert_eq!(fault(ENVELOPE), None);
    for (line, name) in ENVELOPE.lines().zip([Name::Via, Name::From, Name::To, Name::CallId, Name::CSeq]) {
        assert_eq!(fault(&ENVELOPE.replace(line, "A: b")), Some(Fault::Missing(name)));
        assert_eq!(fault(&ENVELOPE.replace(line, &format!("{}: ? ?", name.as_str()))), Some(Fault::Malformed(name)));
        assert_eq!(fault(&format!("{ENVELOPE}\r\n{line}")), (name != Name::Via).then_some(Fault::Repeated(name)));
    }
    assert_eq!(fault(&ENVELOPE.replace("7 ", "4294967296 ")), Some(Fault::Malformed(Name::CSeq)));
}
