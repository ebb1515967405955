//! A client's media: its SDP, its floor control messages (TS 24.380 clause 8) and its RTP packets.

use std::net::SocketAddr;

use crate::media::floor::{FloorField, FloorMessage, FloorMessageKind};
use crate::sdp;
use crate::sip::{Message, Parts};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SpeechCodec {
    Pcmu,
    AmrWb,
}

impl SpeechCodec {
    pub const ALL: [SpeechCodec; 2] = [SpeechCodec::Pcmu, SpeechCodec::AmrWb];

    pub fn name(self) -> &'static str {
        match self {
            SpeechCodec::Pcmu => "PCMU",
            SpeechCodec::AmrWb => "AMR-WB",
        }
    }

    /// Its payload type and clock rate.
    fn format(self) -> (u8, u32) {
        match self {
            SpeechCodec::Pcmu => (0, 8000),
            SpeechCodec::AmrWb => (97, 16_000),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct ClientMedia {
    pub speech: SocketAddr,
    /// The floor control port, at the same IP address. `None` for a client without floor control.
    pub floor_port: Option<u16>,
    pub codec: SpeechCodec,
    pub ssrc: u32,
    /// Whether the SDP marks the audio stream with `i=speech` (TS 24.379 6.2.1).
    pub marks_speech: bool,
    /// More SDP lines for the audio stream, each with its CRLF.
    pub audio_attributes: &'static str,
    /// The highest floor priority that the SDP asks for.
    pub max_priority: Option<u8>,
}

impl ClientMedia {
    /// Media that asks for every floor priority, so that the group's document alone sets the limit.
    pub fn new(speech: SocketAddr, floor_port: Option<u16>, codec: SpeechCodec, ssrc: u32) -> ClientMedia {
        let max_priority = Some(u8::MAX);
        ClientMedia { speech, floor_port, codec, ssrc, marks_speech: true, audio_attributes: "", max_priority }
    }

    /// AMR-WB with floor control, and no optional line or parameter in its SDP.
    pub fn minimal(speech: SocketAddr, floor_port: u16, ssrc: u32) -> ClientMedia {
        let media = ClientMedia::new(speech, Some(floor_port), SpeechCodec::AmrWb, ssrc);
        ClientMedia { marks_speech: false, max_priority: None, ..media }
    }

    /// An offer or an answer. `floor_params` are more `a=fmtp:MCPTT` parameters, each after a semicolon.
    pub fn sdp(&self, floor_params: &str) -> String {
        let (family, ip) = (if self.speech.is_ipv4() { "IP4" } else { "IP6" }, self.speech.ip());
        let (port, codec, (payload_type, rate)) = (self.speech.port(), self.codec.name(), self.codec.format());
        let (title, attributes) = (if self.marks_speech { "i=speech\r\n" } else { "" }, self.audio_attributes);
        let mut sdp = format!(
            "v=0\r\no=- 1 1 IN {family} {ip}\r\ns=-\r\nc=IN {family} {ip}\r\nt=0 0\r\n\
             m=audio {port} RTP/AVP {payload_type}\r\n{title}a=rtpmap:{payload_type} {codec}/{rate}\r\n{attributes}"
        );
        if let Some(port) = self.floor_port {
            let priority = self.max_priority.map(|max| format!(";mc_priority={max}")).unwrap_or_default();
            sdp += &format!("m=application {port} udp MCPTT\r\na=fmtp:MCPTT mc_queueing{priority}{floor_params}\r\n");
        }
        sdp
    }

    /// A floor participant's message. `priority` goes only into a Floor Request.
    pub fn floor_message(&self, kind: FloorMessageKind, priority: u8) -> Vec<u8> {
        let fields = if kind == FloorMessageKind::Request {
            floor_field(FloorField::Priority as u8, &[priority, 0])
        } else {
            Vec::new()
        };
        floor_packet(kind as u8, self.ssrc, &fields)
    }

    /// One frame of 20 ms: a 1 kHz tone in G.711, or blank bits at 23.85 kbit/s in AMR-WB (RFC 4867 4.3).
    pub fn speech_packet(&self, sequence: u16) -> Vec<u8> {
        let (payload_type, rate) = self.codec.format();
        let mut packet = rtp_header(payload_type, sequence, u32::from(sequence) * (rate / 50), self.ssrc).to_vec();
        match self.codec {
            SpeechCodec::Pcmu => packet.extend([[0xff, 0xb8, 0xaf, 0xb8, 0x7f, 0x38, 0x2f, 0x38]; 20].as_flattened()),
            SpeechCodec::AmrWb => packet.extend([0xf4, 0x40].into_iter().chain([0; 59])),
        }
        packet
    }
}

/// The fixed header of RFC 3550 5.1. The top bit of `payload_type` is the marker.
pub fn rtp_header(payload_type: u8, sequence: u16, timestamp: u32, ssrc: u32) -> [u8; 12] {
    let mut header = [0; 12];
    header[..2].copy_from_slice(&[0x80, payload_type]);
    header[2..4].copy_from_slice(&sequence.to_be_bytes());
    header[4..8].copy_from_slice(&timestamp.to_be_bytes());
    header[8..].copy_from_slice(&ssrc.to_be_bytes());
    header
}

/// An RTCP APP packet named MCPT. Neither `subtype` nor `fields` is checked, so that a test can send bad ones.
pub fn floor_packet(subtype: u8, ssrc: u32, fields: &[u8]) -> Vec<u8> {
    let words = 2 + (fields.len() / 4) as u16;
    [&[0x80 | subtype, 204][..], &words.to_be_bytes(), &ssrc.to_be_bytes(), b"MCPT", fields].concat()
}

/// One field for [`floor_packet`], padded to whole words.
pub fn floor_field(id: u8, value: &[u8]) -> Vec<u8> {
    let mut field = [&[id, value.len() as u8], value].concat();
    field.resize(field.len().next_multiple_of(4), 0);
    field
}

/// The kind of the first floor control message in a packet.
pub fn floor_kind(packet: &[u8]) -> Option<FloorMessageKind> {
    Some(FloorMessage::all_in(packet).next()??.kind)
}

/// The speech and floor control addresses in the SDP of the server's INVITE or 200.
pub fn server_addresses(message: &Message<'_>) -> Option<(SocketAddr, SocketAddr)> {
    let description = sdp::Description::parse(Parts::of(message).ok()?.find(sdp::MEDIA_TYPE)).ok()?;
    let (remote, _) = description.choose(SpeechCodec::ALL.map(SpeechCodec::name)).ok()?;
    Some((remote.speech.addr?.into(), remote.floor?.0.addr?.into()))
}
