//! What a peer's offer or answer means for its leg.

use super::codec::Format;
use super::description::Section;
use super::{Codec, Crypto, Description, Direction, Unacceptable};
use crate::base::{Addr, Emit, Sink, put, text};

/// The `a=fmtp:MCPTT` parameters (TS 24.380 12.1.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FloorParams {
    pub queueing: bool,
    pub priority: Option<u8>,
    pub granted: bool,
    pub implicit_request: bool,
}

/// The peer's end of one stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stream {
    /// `None` for the unspecified address, which means hold (RFC 3264 8.4).
    pub addr: Option<Addr>,
    pub key: Option<Crypto>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remote {
    pub speech: Stream,
    pub payload_type: u8,
    /// The payload type of RFC 4733 events.
    pub events: Option<u8>,
    pub direction: Direction,
    /// From `a=ssrc` (RFC 5576).
    pub ssrc: Option<u32>,
    pub floor: Option<(Stream, FloorParams)>,
    /// Whether the profile is RTP/SAVP.
    pub(super) secure_profile: bool,
    /// The indices of the `m=` sections for speech and for floor control.
    pub(super) sections: (usize, Option<usize>),
}

impl<'a> Description<'a> {
    /// Picks the first codec in `names` that the description has, and reads the peer's streams for it.
    pub fn choose<'n>(&self, names: impl IntoIterator<Item = &'n str>) -> Result<(Remote, Codec), Unacceptable> {
        let (index, format) = names
            .into_iter()
            .find_map(|name| self.find_format(|format| format.is_named(name)))
            .ok_or_else(|| self.why_no_format())?;
        Ok((self.remote(index, format.payload_type)?, Codec::new(format.encoding, format.parameters)))
    }

    /// Reads the peer's streams, for a session whose codec is already chosen.
    pub fn with_codec(&self, codec: &Codec) -> Result<Remote, Unacceptable> {
        let (index, format) = self.find_format(|format| codec.matches(format)).ok_or_else(|| self.why_no_format())?;
        self.remote(index, format.payload_type)
    }

    fn why_no_format(&self) -> Unacceptable {
        if self.sections.iter().any(is_speech) { Unacceptable::Codec } else { Unacceptable::NoSpeech }
    }

    fn find_format(&self, wanted: impl Fn(&Format<'a>) -> bool) -> Option<(usize, Format<'a>)> {
        let mut speech = self.sections.iter().enumerate().filter(|(_, section)| is_speech(section));
        speech.find_map(|(index, section)| Some((index, self.formats(section).find(&wanted)?)))
    }

    fn formats(&self, section: &Section<'a>) -> impl Iterator<Item = Format<'a>> {
        // There are only 128 payload types, so reading no more bounds the work on a hostile list.
        text::words(section.formats).take(128).filter_map(move |number| {
            let payload_type = text::number::<u8>(number).filter(|&number| number < 128)?;
            let encoding =
                self.format_attribute(section, "rtpmap", number).or(Format::static_encoding(payload_type))?;
            Some(Format {
                payload_type,
                encoding,
                parameters: self.format_attribute(section, "fmtp", number).unwrap_or_default(),
            })
        })
    }

    fn remote(&self, index: usize, payload_type: u8) -> Result<Remote, Unacceptable> {
        let section = &self.sections[index];
        let (speech, secure_profile) = (self.stream(section)?, text::is(section.protocol, "RTP/SAVP"));
        if secure_profile && speech.key.is_none() {
            return Err(Unacceptable::Key);
        }
        let floor_index = self.sections.iter().position(is_floor_control);
        let floor = floor_index.map(|index| &self.sections[index]).map(|floor| {
            let params = self.format_attribute(floor, "fmtp", b"MCPTT").unwrap_or_default();
            self.stream(floor).map(|stream| (stream, FloorParams::parse(params)))
        });
        Ok(Remote {
            speech,
            payload_type,
            events: self
                .formats(section)
                .find(|format| format.is_named("telephone-event"))
                .map(|format| format.payload_type),
            direction: section.direction,
            ssrc: self.attributes(section, "ssrc").find_map(|value| text::number(text::words(value).next()?)),
            floor: floor.transpose()?,
            secure_profile,
            sections: (index, floor_index),
        })
    }

    fn stream(&self, section: &Section<'a>) -> Result<Stream, Unacceptable> {
        let ip = text::ip(section.connection).ok_or(Unacceptable::Address)?;
        let addr = (!ip.is_unspecified()).then(|| Addr::new(ip, section.port));
        if addr.is_some_and(|addr| !addr.is_unicast()) {
            return Err(Unacceptable::Address);
        }
        Ok(Stream { addr, key: self.attributes(section, "crypto").find_map(Crypto::parse) })
    }
}

fn is_speech(section: &Section<'_>) -> bool {
    section.port != 0
        && text::is(section.kind, "audio")
        && (text::is(section.protocol, "RTP/AVP") || text::is(section.protocol, "RTP/SAVP"))
}

fn is_floor_control(section: &Section<'_>) -> bool {
    section.port != 0
        && text::is(section.kind, "application")
        && text::is(section.protocol, "udp")
        && text::is(section.formats, "MCPTT")
}

impl FloorParams {
    /// Parses the parameters, separated by semicolons or, as in early releases of TS 24.380, by colons.
    fn parse(list: &[u8]) -> FloorParams {
        let mut params = FloorParams::default();
        for item in list.split(|byte| b";:".contains(byte)).map(<[u8]>::trim_ascii) {
            params.queueing |= text::is(item, "mc_queueing");
            params.granted |= text::is(item, "mc_granted");
            params.implicit_request |= text::is(item, "mc_implicit_request");
            params.priority = text::after(item, "mc_priority=").and_then(text::number).or(params.priority);
        }
        params
    }
}

impl Emit for FloorParams {
    fn emit(&self, out: &mut Vec<u8>) {
        let items = [
            (self.queueing, "mc_queueing", None),
            (self.priority.is_some(), "mc_priority=", self.priority),
            (self.granted, "mc_granted", None),
            (self.implicit_request, "mc_implicit_request", None),
        ];
        let mut any = false;
        for (_, name, value) in items.into_iter().filter(|(present, ..)| *present) {
            put!(out, if any { ";" } else { "a=fmtp:MCPTT " }, name, value);
            any = true;
        }
        put!(out, any.then_some("\r\n"));
    }
}
