//! The properties that must hold for any input. The fuzzer searches for exceptions, and `cargo test` replays the corpora.

mod engine;
mod media;
mod multipart;
mod sdp;
mod sip;
mod stream;
mod xml;

use muster::internal::sip::Message;

/// Panics if a property fails. Returns whether the input was good enough to be put to use.
pub type Target = fn(&[u8]) -> bool;

/// Each target's inputs are in the folder of its name in `corpus/`.
pub const ALL: [(&str, Target); 8] = [
    ("sip", sip::check),
    ("stream", stream::check),
    ("multipart", multipart::check),
    ("sdp", sdp::check),
    ("xml", xml::check),
    ("floor", media::check_floor),
    ("rtp", media::check_rtp),
    ("engine", engine::check),
];

/// Reads a message that Muster wrote. The next hop must find the same lines and the same end.
#[track_caller]
fn written(bytes: &[u8]) -> Message<'_> {
    use muster::internal::sip::Fault::{TooLarge, TooManyHeaders};
    let message = Message::parse(bytes).unwrap_or_else(|fault| panic!("{fault}: {}", bytes.escape_ascii()));
    // A received message that was just within a limit may exceed it once Muster has added its headers.
    if !matches!(message.fault(), Some(TooLarge | TooManyHeaders)) {
        assert_eq!((message.fault(), message.as_bytes().len()), (None, bytes.len()), "{}", bytes.escape_ascii());
    }
    message
}

/// A request with this body.
fn carrying(content_type: &[u8], body: &[u8]) -> Vec<u8> {
    [b"MESSAGE sip:a@example.org SIP/2.0\r\nContent-Type: ", content_type, b"\r\n\r\n", body].concat()
}
