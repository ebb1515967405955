//! The SIP and media of a simulated radio, as it looks from beyond its participating function.

use std::net::SocketAddr;

use crate::base::{Emit, Sink, put, text};
use crate::mcptt::headers;
use crate::mcptt::info::{self, Indications, Info};
use crate::media::floor::{FloorField, FloorMessageKind, FloorWriter};
use crate::sdp;
use crate::sip::{Address, Message, Method, Name, Parts, Status, Writer};

#[derive(Clone, Copy, PartialEq)]
pub enum Codec {
    Pcmu,
    AmrWb,
}

impl Codec {
    pub const ALL: [Codec; 2] = [Codec::Pcmu, Codec::AmrWb];

    pub fn name(self) -> &'static str {
        match self {
            Codec::Pcmu => "PCMU",
            Codec::AmrWb => "AMR-WB",
        }
    }

    /// Its payload type and clock rate.
    fn format(self) -> (u8, u32) {
        match self {
            Codec::Pcmu => (0, 8000),
            Codec::AmrWb => (97, 16_000),
        }
    }
}

#[derive(Clone)]
pub struct Radio {
    /// Its MCPTT ID.
    pub user: String,
    pub sip: SocketAddr,
    pub speech: SocketAddr,
    pub floor: SocketAddr,
    pub ssrc: u32,
    pub codec: Codec,
}

/// A radio's end of a dialog.
#[derive(Clone, Default)]
pub struct Call {
    pub call_id: String,
    local: String,
    remote: String,
    target: String,
    cseq: u32,
    /// The server's speech and floor control addresses.
    pub media: Option<(SocketAddr, SocketAddr)>,
}

fn value(message: &Message<'_>, name: Name) -> String {
    text::lossy(message.header(name).unwrap_or_default()).into_owned()
}

/// The number and method in CSeq.
pub fn cseq_of(message: &Message<'_>) -> (u32, Method) {
    let mut words = text::words(message.header(Name::CSeq).unwrap_or_default());
    (words.next().and_then(text::number).unwrap_or(0), Method::from_name(words.next().unwrap_or_default()))
}

impl Call {
    pub fn outgoing(radio: &Radio, psi: &str, call_id: String) -> Call {
        Call {
            local: format!("<{}>;tag={}", radio.user, radio.ssrc),
            remote: format!("<{psi}>"),
            target: psi.into(),
            call_id,
            ..Call::default()
        }
    }

    pub fn incoming(radio: &Radio, invite: &Message<'_>) -> Call {
        let local = format!("{};tag={}", value(invite, Name::To), radio.ssrc);
        let mut call =
            Call { call_id: value(invite, Name::CallId), local, remote: value(invite, Name::From), ..Call::default() };
        call.learn(invite);
        call
    }

    /// Takes the final response to our INVITE.
    pub fn answered(&mut self, response: &Message<'_>) {
        self.remote = value(response, Name::To);
        self.learn(response);
    }

    /// Takes the server's Contact and media addresses from its INVITE or 200.
    pub fn learn(&mut self, message: &Message<'_>) {
        if let Some(contact) = message.header(Name::Contact).and_then(Address::parse) {
            self.target = text::lossy(contact.uri.text).into_owned();
        }
        let description =
            Parts::of(message).ok().and_then(|parts| sdp::Description::parse(parts.find(sdp::MEDIA_TYPE)).ok());
        let remote = description.and_then(|description| description.choose(Codec::ALL.map(Codec::name)).ok());
        self.media = remote
            .and_then(|(remote, _)| Some((remote.speech.addr?.into(), remote.floor?.0.addr?.into())))
            .or(self.media);
    }
}

impl Radio {
    fn describe(&self, asks_for_floor: bool) -> Vec<u8> {
        let (family, ip) = (if self.speech.is_ipv4() { "IP4" } else { "IP6" }, self.speech.ip());
        let (speech, floor, implicit) =
            (self.speech.port(), self.floor.port(), if asks_for_floor { ";mc_implicit_request" } else { "" });
        let (codec, (payload_type, rate)) = (self.codec.name(), self.codec.format());
        format!(
            "v=0\r\no=- 1 1 IN {family} {ip}\r\ns=-\r\nc=IN {family} {ip}\r\nt=0 0\r\nm=audio {speech} RTP/AVP {payload_type}\r\n\
             i=speech\r\na=rtpmap:{payload_type} {codec}/{rate}\r\n\
             m=application {floor} udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=255{implicit}\r\n"
        )
        .into_bytes()
    }

    /// An ACK shares its INVITE's branch, as that of a failure must.
    pub fn request(&self, call: &mut Call, method: Method, write: impl FnOnce(&mut Writer<'_>)) -> Vec<u8> {
        call.cseq += u32::from(method != Method::Ack);
        let (mut out, sip) = (Vec::new(), self.sip.to_string());
        put!(
            out,
            method,
            " ",
            call.target,
            " SIP/2.0\r\nVia: SIP/2.0/UDP ",
            sip,
            ";rport;branch=z9hG4bK",
            self.ssrc,
            "-",
            call.cseq,
            "-",
            call.call_id
        );
        put!(
            out,
            "\r\nMax-Forwards: 70\r\nFrom: ",
            call.local,
            "\r\nTo: ",
            call.remote,
            "\r\nCall-ID: ",
            call.call_id,
            "\r\nCSeq: ",
            call.cseq,
            " ",
            method,
            "\r\n"
        );
        Writer::complete(&mut out, write);
        out
    }

    /// Starts, joins or upgrades a group call, and asks for the floor.
    pub fn invite(&self, call: &mut Call, group: &str, indications: Indications) -> Vec<u8> {
        let info = Info {
            session_type: Some("prearranged".into()),
            request_uri: Some(group.into()),
            calling_user: Some(self.user.as_str().into()),
            indications,
            ..Info::default()
        };
        self.request(call, Method::Invite, |w| {
            put!(w, "Contact: <sip:", self.sip.to_string(), ">\r\n", headers::SERVICE);
            headers::write_bodies(w, &[(sdp::MEDIA_TYPE, &self.describe(true)), (info::MEDIA_TYPE, &info)]);
        })
    }

    /// A 200 to an INVITE has our SDP.
    pub fn respond(&self, request: &Message<'_>, status: Status) -> Vec<u8> {
        let (mut out, to) = (Vec::new(), value(request, Name::To));
        put!(out, "SIP/2.0 ", status, "\r\n");
        Writer::complete(&mut out, |w| {
            [Name::Via, Name::From, Name::CallId, Name::CSeq].into_iter().for_each(|name| w.copy(request, name));
            w.header("To", if to.contains(";tag=") { to.clone() } else { format!("{to};tag={}", self.ssrc) });
            if status.is_success() && cseq_of(request).1 == Method::Invite {
                put!(w, "Contact: <sip:", self.sip.to_string(), ">\r\n");
                w.body(sdp::MEDIA_TYPE, |out| self.describe(false).emit(out));
            }
        });
        out
    }

    pub fn floor_message(&self, kind: FloorMessageKind, priority: u8) -> Vec<u8> {
        let mut out = Vec::new();
        let mut message = FloorWriter::new(&mut out, kind, self.ssrc);
        if kind == FloorMessageKind::Request {
            message.field(FloorField::Priority, &[priority, 0]);
        }
        out
    }

    /// One frame of 20 ms: a 1 kHz tone in G.711, or blank bits at 23.85 kbit/s in AMR-WB (RFC 4867 4.3).
    pub fn speech_packet(&self, sequence: u16) -> Vec<u8> {
        let (payload_type, rate) = self.codec.format();
        let mut out = vec![0x80, payload_type];
        out.extend(sequence.to_be_bytes());
        out.extend((u32::from(sequence) * (rate / 50)).to_be_bytes());
        out.extend(self.ssrc.to_be_bytes());
        match self.codec {
            Codec::Pcmu => out.extend([0xff, 0xb8, 0xaf, 0xb8, 0x7f, 0x38, 0x2f, 0x38].into_iter().cycle().take(160)),
            Codec::AmrWb => out.extend([0xf4, 0x40].into_iter().chain([0; 59])),
        }
        out
    }
}
