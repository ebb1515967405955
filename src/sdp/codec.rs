//! Speech formats, and when two legs can share one without transcoding.

use crate::base::{Sink, put, text};

/// The static payload types, which need no `a=rtpmap` (RFC 3551 table 4).
const STATIC_TYPES: [(u8, &str); 5] =
    [(0, "PCMU/8000"), (3, "GSM/8000"), (8, "PCMA/8000"), (9, "G722/8000"), (18, "G729/8000")];

/// Parameters that change the layout of an AMR payload (RFC 4867 8.3.1), with their defaults.
const LAYOUT_PARAMETERS: [(&str, &str); 4] =
    [("octet-align", "0"), ("crc", "0"), ("robust-sorting", "0"), ("interleaving", "")];

/// A payload format in a description that is being read.
#[derive(Clone, Copy, Debug)]
pub struct Format<'a> {
    pub payload_type: u8,
    /// As in `a=rtpmap`: `AMR-WB/16000`.
    pub encoding: &'a [u8],
    /// As in `a=fmtp`.
    pub parameters: &'a [u8],
}

impl<'a> Format<'a> {
    pub(super) fn static_encoding(payload_type: u8) -> Option<&'static [u8]> {
        STATIC_TYPES.iter().find(|(number, _)| *number == payload_type).map(|(_, encoding)| encoding.as_bytes())
    }

    pub fn is_named(&self, name: &str) -> bool {
        text::is(text::take_while(self.encoding, |byte| byte != b'/').0, name)
    }

    fn parameter(&self, name: &str) -> Option<&'a [u8]> {
        let mut pairs = self.parameters.split(|&byte| byte == b';').filter_map(|pair| text::split_once(pair, b'='));
        pairs.find(|(found, _)| text::is(found.trim_ascii(), name)).map(|(_, value)| value.trim_ascii())
    }

    fn mono(&self) -> &'a [u8] {
        self.encoding.strip_suffix(b"/1").unwrap_or(self.encoding)
    }
}

/// The format of a session's speech: the one that its caller offered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Codec {
    encoding: Box<[u8]>,
    parameters: Box<[u8]>,
}

impl Codec {
    pub fn new(encoding: &[u8], parameters: &[u8]) -> Codec {
        Codec { encoding: encoding.into(), parameters: parameters.into() }
    }

    pub fn format(&self, payload_type: u8) -> Format<'_> {
        Format { payload_type, encoding: &self.encoding, parameters: &self.parameters }
    }

    /// In hertz.
    pub fn clock_rate(&self) -> u32 {
        self.encoding.split(|&byte| byte == b'/').nth(1).and_then(text::number).unwrap_or(8000)
    }

    /// Whether this codec's packets are valid in the format `other`, once their payload type is rewritten.
    pub fn matches(&self, other: &Format<'_>) -> bool {
        let own = self.format(0);
        let same = |&(name, default): &(&str, &str)| {
            own.parameter(name).unwrap_or(default.as_bytes()) == other.parameter(name).unwrap_or(default.as_bytes())
        };
        own.mono().eq_ignore_ascii_case(other.mono())
            && (own.parameters == other.parameters || LAYOUT_PARAMETERS.iter().all(same))
    }

    pub(super) fn write(&self, out: &mut Vec<u8>, payload_type: u8) {
        put!(out, "a=rtpmap:", payload_type, " ", self.encoding, "\r\n");
        if !self.parameters.is_empty() {
            put!(out, "a=fmtp:", payload_type, " ", self.parameters, "\r\n");
        }
    }
}
