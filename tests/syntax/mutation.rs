//! Damaged input makes no reader panic. The seed is fixed; `PROPTEST_CASES` lengthens the run.

use std::cell::Cell;
use std::hint::black_box;

use muster::internal::base::xml::Element;
use muster::internal::directory::Group;
use muster::internal::mcptt::info::Info;
use muster::internal::media::floor;
use muster::internal::sdp::Description;
use muster::internal::sip::{
    Address, Envelope, Frame, Framer, MediaType, Message, Parts, Uri, Via, split_list, unquote,
};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

const INFO: &str = "<?xml version='1.0'?><mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><!-- é --><mcptt-Params>\
    <mcptt-request-uri type=\"Normal\"><mcpttURI>sip:a&amp;&#x62;@c</mcpttURI></mcptt-request-uri>\n\
    <emergency-ind><![CDATA[true]]></emergency-ind><p:x xmlns:p='y'/></mcptt-Params></mcpttinfo>";

/// Pieces that mean something to one of the grammars.
const PIECES: [&str; 32] = [
    "\r\n",
    "\r\n ",
    "\r\n\r\n",
    "\r",
    "\n",
    " ",
    "\0",
    "\"",
    "\\",
    "<",
    ">",
    "[",
    "]",
    ";",
    ",",
    ":",
    "=",
    "@",
    "?",
    "%",
    "%4",
    "/",
    "--",
    "--b",
    "&",
    "&#x",
    "</",
    "<!",
    "é",
    "0",
    "65536",
    "99999999999999999999",
];

#[derive(Clone, Debug)]
enum Edit {
    Set(u8),
    Insert(&'static str),
    Remove(usize),
    Repeat(usize),
    Truncate,
}

fn mutations_of(original: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let edit = prop_oneof![
        3 => any::<u8>().prop_map(Edit::Set),
        6 => select(&PIECES[..]).prop_map(Edit::Insert),
        3 => (1..12usize).prop_map(Edit::Remove),
        2 => (1..80usize).prop_map(Edit::Repeat),
        1 => Just(Edit::Truncate),
    ];
    proptest::collection::vec((any::<Index>(), edit), 1..5).prop_map(move |edits| {
        let mut bytes = original.clone();
        for (at, edit) in edits {
            let (at, end) = (at.index(bytes.len() + 1), bytes.len());
            let (removed, inserted) = match edit {
                Edit::Set(byte) => (1, vec![byte]),
                Edit::Insert(piece) => (0, piece.into()),
                Edit::Remove(count) => (count, vec![]),
                Edit::Repeat(count) => (0, bytes[at..end.min(at + count)].to_vec()),
                Edit::Truncate => (end, vec![]),
            };
            bytes.splice(at..end.min(at + removed), inserted);
        }
        bytes
    })
}

/// `read` says whether it accepted the input. Both outcomes must occur, or the mutations test little.
fn survives(original: impl Into<Vec<u8>>, read: impl Fn(&[u8]) -> bool) {
    let original = original.into();
    assert!(read(&original));
    let config = Config { rng_seed: RngSeed::Fixed(4475), failure_persistence: None, ..Config::default() };
    let (cases, accepted) = (config.cases * 16, Cell::new(0));
    let outcome = TestRunner::new(Config { cases, ..config }).run(&mutations_of(original), |bytes| {
        accepted.set(accepted.get() + u32::from(read(&bytes)));
        Ok(())
    });
    outcome.unwrap();
    assert!((1..cases).contains(&accepted.get()), "{} of {cases} were accepted", accepted.get());
}

fn invite() -> String {
    let body = format!(
        "--b\r\nContent-Type: multipart/related;boundary=c\r\n\r\n--c\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n\
         --c--\r\n--b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n{INFO}\r\n--b--"
    );
    format!(
        "INVITE sip:a%40b@[2001:db8::1]:5060;user=ip SIP/2.0\r\nv: SIP/2.0/UDP [::1]:5060;rport;branch=z9hG4bK1,\r\n \
         SIP / 2.0 / TCP b\r\nFrom: \"A \\\"B\\\"\" <sip:a@b?c=d>;tag=1\r\nTo: tel:+1-555;p=\"q\"\r\ni: c\r\n\
         CSeq: 1 INVITE\r\nc: multipart/mixed;boundary=\"b\"\r\nl: {}\r\n\r\n{body}",
        body.len()
    )
}

fn read_uri(uri: Uri<'_>) -> bool {
    black_box((uri.without_headers(), uri.ip(), uri.param("lr"), uri.canonical()));
    true
}

fn read_value(value: &[u8]) -> bool {
    black_box((unquote(value), MediaType::parse(value), Via::parse_leniently(value)));
    split_list(value).filter_map(Address::parse).filter(|address| read_uri(address.uri)).count() > 0
}

#[test]
fn messages() {
    let response = "SIP/2.0 200 OK\r\nv: SIP/2.0/UDP a\r\nf: sip:a\r\nt: sip:b\r\ni: c\r\nCSeq: 1 BYE\r\n\r\n";
    // With no length, a change in the body does not hide the body's end.
    for original in [invite(), invite().replace("\r\nl: ", "\r\nX: "), response.into()] {
        survives(original, |bytes| {
            let Ok(message) = Message::parse(bytes) else { return false };
            message.all_headers().for_each(|header| _ = black_box((header.written_name(), read_value(header.value()))));
            let body_is_sound = Parts::of(&message).is_ok_and(|parts| {
                black_box(Info::peek_request_uri(&parts));
                Info::of(&parts).is_ok()
            });
            Envelope::read(&message).is_ok() && body_is_sound
        });
    }
}

#[test]
fn header_values() {
    survives(r#""A\"" <sips:a%41:b@[::1]:1;ttl=%31?c=d>;e="f";tag=g, tel:+1;ext=2"#, read_value);
    survives("SIP/2.0/UDP [::1]:5060;rport;p=\"q\";branch=z9hG4bK1, b", |bytes| Via::parse(bytes).is_some());
    for uri in ["sip:%61;b@[2001:db8::1]:5060;maddr=%62;lr?x=y", "tel:+1-555;ext=1;phone-context=+1"] {
        survives(uri, |bytes| Uri::parse(bytes).is_some_and(read_uri));
    }
}

#[test]
fn streams() {
    survives(format!("\r\n\r\n{0}{0}", invite()), |bytes| {
        let (mut framer, mut start, mut messages) = (Framer::default(), 0, 0);
        for end in (0..bytes.len()).step_by(61).chain([bytes.len()]) {
            loop {
                match framer.next_frame(&bytes[start..end], 1000) {
                    Frame::Incomplete => break,
                    Frame::LineEnd { .. } => start += 2,
                    Frame::Message(length) => {
                        // The parser must agree with the framer on where the message ends.
                        let frame = &bytes[start..start + length];
                        assert_eq!(
                            Message::parse(frame).unwrap().as_bytes().as_ptr_range().end,
                            frame.as_ptr_range().end
                        );
                        (start, messages) = (start + length, messages + 1);
                    }
                    Frame::Broken(_, length) => {
                        assert!(start + length <= end);
                        return false;
                    }
                }
            }
        }
        messages == 2
    });
}

#[test]
fn xml_documents() {
    survives(INFO, |bytes| Element::parse(&String::from_utf8_lossy(bytes)).is_ok());
    let group = include_str!("../../examples/groups/rescue.xml");
    survives(group, |bytes| Group::parse(&String::from_utf8_lossy(bytes)).is_ok());
}

#[test]
fn session_descriptions() {
    let key = format!("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{}|2^20\r\n", "YWJj".repeat(10));
    survives(crate::sdp::OFFER.to_owned() + &key, |bytes| {
        Description::parse(Some(bytes)).and_then(|offer| offer.with_codec(&offer.choose(["AMR-WB", "PCMU"])?.1)).is_ok()
    });
}

#[test]
fn floor_messages() {
    survives([crate::floor::REQUEST, crate::floor::RECEIVER_REPORT, crate::floor::REQUEST].concat(), |bytes| {
        let is_whole = |message: &floor::FloorMessage<'_>| {
            message.priority().and(message.number(floor::FloorField::Indicator)).is_some()
        };
        floor::FloorMessage::all_in(bytes).flatten().filter(is_whole).count() == 2
    });
}
