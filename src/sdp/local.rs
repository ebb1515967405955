//! Our side of a leg's media, from which every offer and answer is written.

use std::rc::Rc;

use super::description::Section;
use super::{Codec, Crypto, Description, Direction, FloorParams, Remote, Suite};
use crate::base::{Addr, Emit, Random, Sink, put};

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(super) enum MediaLine {
    Speech,
    Floor,
    /// A stream that we declined: its whole `m=` line, with port 0.
    Declined(Box<[u8]>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Keys {
    pub speech: Option<Crypto>,
    pub floor: Option<Crypto>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Local {
    pub(super) origin: u32,
    pub(super) version: u32,
    /// Our address for speech. RTCP and floor control use the next port.
    pub addr: Addr,
    pub(super) codec: Rc<Codec>,
    pub payload_type: u8,
    /// The payload type of RFC 4733 events, for a leg that uses DTMF as its push-to-talk button.
    pub events: Option<u8>,
    pub(super) direction: Direction,
    pub floor: Option<FloorParams>,
    pub(super) secure_profile: bool,
    pub(super) keys: Option<Box<Keys>>,
    /// The `m=` lines in order, unless they are just speech and then floor control.
    pub(super) layout: Option<Box<[MediaLine]>>,
}

impl Local {
    pub fn new(addr: Addr, codec: Rc<Codec>, payload_type: u8, random: &mut Random) -> Local {
        Local {
            origin: random.u32() >> 1,
            version: 1,
            addr,
            codec,
            payload_type,
            events: None,
            direction: Direction::SendRecv,
            floor: None,
            secure_profile: false,
            keys: None,
            layout: None,
        }
    }

    /// Adds SRTP keys to an offer. Unless `insist`, a peer without SRTP can still answer (RFC 8643).
    pub fn offer_keys(&mut self, insist: bool, random: &mut Random) {
        let mut key = || Crypto::generate(1, Suite::AesCm128HmacSha1_80, random);
        self.keys = Some(Box::new(Keys { speech: Some(key()), floor: self.floor.map(|_| key()) }));
        self.secure_profile = insist;
    }

    /// Makes this description an answer to `offer`, from which `remote` was read (RFC 3264 section 6).
    pub fn answer(
        &mut self,
        offer: &Description<'_>,
        remote: &Remote,
        floor: Option<FloorParams>,
        random: &mut Random,
    ) {
        self.payload_type = remote.payload_type;
        self.direction = remote.direction.reversed();
        self.secure_profile = remote.secure_profile;
        self.floor = floor;
        let Keys { speech, floor } = self.keys.take().map(|keys| *keys).unwrap_or_default();
        let mut answer_key = |theirs: Option<&Crypto>, ours: Option<Crypto>| {
            let theirs = theirs?;
            let kept = ours.filter(|ours| (ours.tag, ours.suite) == (theirs.tag, theirs.suite));
            Some(kept.unwrap_or_else(|| Crypto::generate(theirs.tag, theirs.suite, random)))
        };
        let speech = answer_key(remote.speech.key.as_ref(), speech);
        let floor = answer_key(remote.floor.as_ref().and_then(|(stream, _)| stream.key.as_ref()), floor);
        self.keys = (speech.is_some() || floor.is_some()).then(|| Box::new(Keys { speech, floor }));
        let is_usual = matches!((remote.sections, offer.sections.len()), ((0, None), 1) | ((0, Some(1)), 2));
        let line = |(index, section): (usize, &Section<'_>)| match remote.sections {
            (speech, _) if speech == index => MediaLine::Speech,
            (_, floor) if floor == Some(index) => MediaLine::Floor,
            _ => MediaLine::Declined(
                [b"m=", section.kind, b" 0 ", section.protocol, b" ", section.formats, b"\r\n"].concat().into(),
            ),
        };
        self.layout = (!is_usual).then(|| offer.sections.iter().enumerate().map(line).collect());
    }

    /// Applies `change`, and raises the `o=` version if anything differs (RFC 3264 section 8).
    pub fn revise(&mut self, change: impl FnOnce(&mut Local)) {
        let before = self.clone();
        change(self);
        self.version += u32::from(*self != before);
    }

    /// Raises the `o=` version, for when the last description sent was a modified copy of this one.
    pub fn raise_version(&mut self) {
        self.version += 1;
    }

    pub fn codec(&self) -> &Rc<Codec> {
        &self.codec
    }

    pub fn speech_key(&self) -> Option<&Crypto> {
        self.keys.as_ref()?.speech.as_ref()
    }

    pub fn floor_key(&self) -> Option<&Crypto> {
        self.keys.as_ref()?.floor.as_ref()
    }

    fn write_line(&self, out: &mut Vec<u8>, line: &MediaLine) {
        match (line, self.floor) {
            (MediaLine::Speech, _) => {
                put!(out, "m=audio ", self.addr.port(), if self.secure_profile { " RTP/SAVP " } else { " RTP/AVP " });
                put!(out, self.payload_type, self.events.map(|_| " "), self.events, "\r\ni=speech\r\n");
                self.codec.write(out, self.payload_type);
                if let Some(events) = self.events {
                    put!(
                        out,
                        "a=rtpmap:",
                        events,
                        " telephone-event/",
                        self.codec.clock_rate(),
                        "\r\na=fmtp:",
                        events,
                        " 0-15\r\n"
                    );
                }
                if self.direction != Direction::SendRecv {
                    put!(out, "a=", self.direction.name(), "\r\n");
                }
                put!(out, self.speech_key());
            }
            (MediaLine::Floor, Some(params)) => {
                put!(out, "m=application ", self.addr.port() + 1, " udp MCPTT\r\n", params, self.floor_key())
            }
            (MediaLine::Floor, None) => {}
            (MediaLine::Declined(line), _) => put!(out, line),
        }
    }
}

impl Emit for Local {
    fn emit(&self, out: &mut Vec<u8>) {
        let (family, ip) = (if self.addr.is_ipv4() { "IN IP4 " } else { "IN IP6 " }, self.addr.ip());
        put!(
            out,
            "v=0\r\no=- ",
            self.origin,
            " ",
            self.version,
            " ",
            family,
            ip,
            "\r\ns=-\r\nc=",
            family,
            ip,
            "\r\nt=0 0\r\n"
        );
        for line in self.layout.as_deref().unwrap_or(&[MediaLine::Speech, MediaLine::Floor]) {
            self.write_line(out, line);
        }
    }
}
