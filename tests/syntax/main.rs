//! The readers of SIP, multipart, XML, SDP and floor control, each on its own.

mod floor;
mod framing;
mod headers;
mod multipart;
mod mutation;
mod rfc4475;
mod sdp;
mod uri;
mod xml;

use muster::internal::sip::Message;

fn text(bytes: &[u8]) -> &str {
    std::str::from_utf8(bytes).unwrap()
}

fn texts<'a>(items: impl Iterator<Item = &'a [u8]>) -> Vec<&'a str> {
    items.map(text).collect()
}

fn pairs<'a>(items: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Vec<(&'a str, &'a str)> {
    items.map(|(name, value)| (text(name), text(value))).collect()
}

/// Parses a message that must have no fault.
#[track_caller]
fn valid<B: AsRef<[u8]> + ?Sized>(bytes: &B) -> Message<'_> {
    let message = Message::parse(bytes.as_ref()).unwrap();
    assert_eq!(message.fault(), None);
    message
}

/// A request with these header lines and no others.
fn with_headers(lines: &str) -> String {
    format!("OPTIONS sip:a@example.org SIP/2.0\r\n{lines}\r\n\r\n")
}
