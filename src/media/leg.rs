//! One participant's media.

use std::sync::Arc;

use super::SessionKey;
use super::gateway::GatewayLink;
use super::keypad::Keypad;
use super::ports::PortClaim;
use super::rtp::RtpRewriter;
use super::secure::{Protection, Secure};
use super::speech_buffer::Playback;
use crate::base::{Addr, Time};
use crate::directory::{Id, Routes, Urgency};

/// What signalling says of the user on a leg.
#[derive(Clone, Debug)]
pub struct Participant {
    /// The ID that other participants see in Floor Taken.
    pub name: Id,
    /// The highest floor priority that it may ask for.
    pub max_priority: u8,
    pub receive_only: bool,
    /// The urgency of its floor requests. For a link, the highest that they may have.
    pub urgency: Urgency,
    pub participant_type: Option<Box<str>>,
    /// Set if the leg is a link: one to another group's server, with many users behind it. The routes say which users
    /// that server may assert.
    pub link: Option<Arc<Routes>>,
}

/// Where a leg's SIP comes from.
#[derive(Clone, Copy, Debug)]
pub struct Signalling {
    pub source: Addr,
    /// Whether the peer may be behind a NAT. False for another MCPTT server, whose media belongs to its own sessions
    /// and must not be latched as a user's.
    pub may_be_nat: bool,
}

/// The peer's address for speech or for floor control.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct MediaEndpoint {
    /// The address in the peer's SDP.
    pub signalled: Option<Addr>,
    /// Whether `signalled` is safe to send to.
    is_allowed: bool,
    latch: Latch,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Latch {
    #[default]
    Closed,
    /// The first valid packet from any port of this host sets the address. The port here is 0.
    Open(Addr),
    Set(Addr),
}

impl MediaEndpoint {
    /// Allows latching if the SDP names another host than the one that the peer signals from, as behind a NAT
    /// (RFC 7362).
    pub fn new(signalled: Option<Addr>, Signalling { source, may_be_nat }: Signalling) -> MediaEndpoint {
        let may_latch = signalled.is_some_and(|addr| may_be_nat && addr.ip() != source.ip());
        let latch = if may_latch { Latch::Open(source.with_port(0)) } else { Latch::Closed };
        // A remote peer must not aim our packets at this machine's loopback services.
        let is_allowed = signalled.is_some_and(|addr| !addr.ip().is_loopback() || source.ip().is_loopback());
        MediaEndpoint { signalled, is_allowed, latch }
    }

    /// Where packets go and must come from: the signalled address, until another is latched.
    #[inline]
    pub fn addr(&self) -> Option<Addr> {
        if let Latch::Set(addr) = self.latch { Some(addr) } else { self.signalled.filter(|_| self.is_allowed) }
    }

    /// The host that may still be latched.
    #[inline]
    pub fn latch_host(&self) -> Option<Addr> {
        if let Latch::Open(host) = self.latch { Some(host) } else { None }
    }

    /// Ends latching: the address becomes `latch_to`, or stays the signalled one if that is `None`.
    pub fn settled(self, latch_to: Option<Addr>) -> MediaEndpoint {
        MediaEndpoint { latch: latch_to.map_or(Latch::Closed, Latch::Set), ..self }
    }

    pub fn claims(self, control: bool) -> impl Iterator<Item = PortClaim> + Clone {
        [self.addr(), self.latch_host()].into_iter().flatten().map(move |from| PortClaim { control, from })
    }
}

pub struct MediaLeg {
    pub session: SessionKey,
    pub pair: u16,
    /// The leg's index in its session's `connected`, and its participant. `None` until it is connected.
    pub connected: Option<(u32, Participant)>,
    pub speech: MediaEndpoint,
    pub floor: MediaEndpoint,
    /// The speech payload type in the peer's SDP, and in ours.
    pub payload_types: (u8, u8),
    pub listens: bool,
    pub talks: bool,
    pub queueing: bool,
    /// The `mc_priority` that was negotiated.
    pub negotiated_priority: Option<u8>,
    /// From `a=ssrc`.
    pub signalled_ssrc: Option<u32>,
    /// Until this time, speech sent without the floor triggers no Floor Revoke.
    pub no_revoke_before: Time,
    pub secure: Option<Box<Secure>>,
    pub keypad: Option<Box<Keypad>>,
    pub gateway: Option<Box<GatewayLink>>,
    /// Merges all talkers into one stream, for a phone, a gateway or SRTP. Under SRTP, two talkers with the same SSRC
    /// and sequence number would otherwise reuse keystream.
    pub rewriter: Option<Box<RtpRewriter>>,
    /// Set while the leg hears buffered speech instead of live speech.
    pub playback: Option<Box<Playback>>,
}

impl MediaLeg {
    pub fn new(session: SessionKey, pair: u16) -> MediaLeg {
        MediaLeg {
            session,
            pair,
            connected: None,
            speech: MediaEndpoint::default(),
            floor: MediaEndpoint::default(),
            payload_types: (0, 0),
            listens: false,
            talks: false,
            queueing: false,
            negotiated_priority: None,
            signalled_ssrc: None,
            no_revoke_before: Time::ZERO,
            secure: None,
            keypad: None,
            gateway: None,
            rewriter: None,
            playback: None,
        }
    }

    pub fn participant(&self) -> Option<&Participant> {
        self.connected.as_ref().map(|(_, participant)| participant)
    }

    pub fn protection(&mut self, control: bool) -> Option<&mut Protection> {
        self.secure.as_mut()?.protection(control)
    }

    pub fn endpoint(&mut self, control: bool) -> &mut MediaEndpoint {
        if control { &mut self.floor } else { &mut self.speech }
    }
}
