//! Message boundaries in a stream (RFC 3261 18.3, RFC 5626 3.5.1).

use muster::internal::sip::{Fault, Frame, Framer, Name};

use crate::{text, with_headers};

const LIMIT: usize = 200;

#[derive(Debug, PartialEq)]
enum Seen {
    Message(String),
    Ping,
    Broken(Fault),
}

/// Feeds the segments to a framer, as a connection does.
fn read<'a>(segments: impl IntoIterator<Item = &'a [u8]>) -> Vec<Seen> {
    let (mut framer, mut unread, mut seen) = (Framer::default(), Vec::new(), Vec::new());
    for segment in segments {
        unread.extend_from_slice(segment);
        loop {
            match framer.next_frame(&unread, LIMIT) {
                Frame::Incomplete => break,
                Frame::Message(length) => seen.push(Seen::Message(text(unread.drain(..length).as_slice()).into())),
                Frame::LineEnd { ping } => {
                    unread.drain(..2);
                    seen.extend(ping.then_some(Seen::Ping));
                }
                Frame::Broken(fault, _) => {
                    seen.push(Seen::Broken(fault));
                    return seen;
                }
            }
        }
    }
    seen
}

#[track_caller]
fn assert_at_every_split(stream: &str, expected: &[Seen]) {
    let stream = stream.as_bytes();
    assert_eq!(read(stream.chunks(1)), expected, "byte by byte");
    for first in 0..=stream.len() {
        for second in first..=stream.len() {
            let segments = [&stream[..first], &stream[first..second], &stream[second..]];
            assert_eq!(read(segments), expected, "split at {first} and {second}");
        }
    }
}

#[test]
fn messages_and_pings_are_found_however_the_stream_is_split() {
    let with_body = with_headers("l:\r\n 12") + "\r\n\r\nl: 9\r\n\r\n";
    let response = "SIP/2.0 200 OK\r\nCONTENT-LENGTH : 0\r\n\r\n";
    let stream = format!("\r\n{with_body}{response}\r\n\r\n{response}\r\n{response}SIP/2.0 1");
    let response = || Seen::Message(response.into());
    assert_at_every_split(&stream, &[Seen::Message(with_body), response(), Seen::Ping, response(), response()]);
}

#[test]
fn a_message_of_unclear_length_breaks_the_stream() {
    let length = Name::ContentLength;
    for (stream, fault) in [
        (with_headers("Subject: a"), Fault::Missing(length)),
        (with_headers("l: 0\r\nl: 4"), Fault::Repeated(length)),
        (with_headers("l: +4"), Fault::Malformed(length)),
        (with_headers("Subject: a\nl: 4"), Fault::LineEnd),
        (with_headers("no colon\r\nl: 0\r\n\rhidden: a"), Fault::LineEnd),
        ("OPTIONS sip:a SIP/7.0\nl: 0\r\n\r\n".into(), Fault::LineEnd),
        ("GET / HTTP/1.1\r\n\r\n".into(), Fault::NotSip),
    ] {
        assert_at_every_split(&stream, &[Seen::Broken(fault)]);
    }
}

#[test]
fn the_size_limit_is_exact_and_needs_no_body_to_apply() {
    let head = |body: usize| with_headers(&format!("l: {body:03}"));
    let room = LIMIT - head(0).len();
    let largest = head(room) + &"x".repeat(room);
    assert_eq!(read([largest.as_bytes()]), [Seen::Message(largest)]);
    for stream in [head(room + 1), head(usize::MAX), "x".repeat(LIMIT + 1)] {
        assert_eq!(read(stream.as_bytes().chunks(7)), [Seen::Broken(Fault::TooLarge)]);
    }
}
