//! The media plane of TS 24.380: floor control and the fan-out of speech.
//!
//! Legs share a fixed set of port pairs, and are told apart by local port and
//! remote address. The legs of one session share a pair where they can, so that
//! a packet reaches them all in one system call.

mod broadcast;
mod connect;
pub mod floor;
mod gateway;
mod keypad;
mod leg;
mod packets;
mod ports;
mod receive;
mod relay;
mod rtp;
mod secure;
mod speech_buffer;

use std::collections::VecDeque;
use std::time::Duration;

use slotmap::{SlotMap, new_key_type};

use self::broadcast::Backlog;
use self::floor::{Floor, FloorSettings, Indicator};
use self::leg::MediaLeg;
pub use self::leg::{Participant, Signalling};
pub use self::packets::{Packets, Socket};
use self::ports::Ports;
pub use self::rtp::{Rtp, RtpRewriter};
use self::speech_buffer::SpeechBuffer;
use crate::base::{Addr, Time};
use crate::sdp::{Remote, Unacceptable};
use crate::sip::Context;
use crate::timer::Wheel;

new_key_type! {
    pub struct SessionKey;
    pub struct LegKey;
}

/// The longest packet that is accepted, in bytes.
pub const MAX_PACKET: usize = 1500;

/// When legs use SRTP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SrtpPolicy {
    /// SRTP is used with each peer that has a key. Invitations offer one if the caller did.
    #[default]
    Optional,
    /// A stream with no key is refused.
    Required,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MediaSettings {
    /// New calls are refused when the shard has this many legs for each of its port pairs.
    pub legs_per_port: usize,
    /// The most bytes of speech buffered for members who have not answered yet. Zero turns unconfirmed answers off.
    pub buffer: usize,
    pub srtp: SrtpPolicy,
    /// Every media port of this server, on any shard. SDP that names one is refused, since media would loop.
    pub own_ports: Vec<Addr>,
    pub floor: FloorSettings,
}

impl Default for MediaSettings {
    fn default() -> MediaSettings {
        MediaSettings {
            legs_per_port: 512,
            buffer: 256 << 10,
            srtp: SrtpPolicy::default(),
            own_ports: Vec::new(),
            floor: FloorSettings::default(),
        }
    }
}

/// What the media plane tells the signalling plane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MediaEvent {
    /// Timer T4: nobody has wanted the floor for a long time.
    Inactive(SessionKey),
    /// All buffered speech has been played.
    Drained(SessionKey),
    /// The leg has been granted the floor.
    Granted(LegKey),
    /// The leg had the same remote address as another, so it was moved to this local address. Offer that by re-INVITE.
    Moved(LegKey, Addr),
}

#[derive(Clone, Copy)]
enum MediaTimer {
    Floor(SessionKey, floor::FloorTimer),
    /// The next buffered packet is due to this leg.
    Playback(LegKey),
    /// Members who answer from now on no longer get the buffered speech from its start.
    BufferCloses(SessionKey),
    /// A gateway that keys by voice may have fallen silent.
    Hang(LegKey),
}

/// The media of one session.
struct MediaSession {
    /// The port pair that its legs use, except where two have the same remote address.
    pair: u16,
    /// The legs that are participants.
    connected: Vec<LegKey>,
    floor: Floor,
    speech_buffer: Option<Box<SpeechBuffer>>,
    backlog: Option<Box<Backlog>>,
    /// A private call without floor control: both may speak at once.
    is_duplex: bool,
}

pub struct MediaPlane {
    settings: MediaSettings,
    ports: Ports,
    sessions: SlotMap<SessionKey, MediaSession>,
    legs: SlotMap<LegKey, MediaLeg>,
    timers: Wheel<MediaTimer>,
    events: Vec<MediaEvent>,
    /// The sessions that have a backlog, the next to be served first.
    backlogged: VecDeque<SessionKey>,
    pub out: Packets,
}

impl MediaPlane {
    /// `pairs` holds the even port of each pair that this shard has bound, as peers reach it.
    pub fn new(mut settings: MediaSettings, pairs: Vec<Addr>) -> MediaPlane {
        settings.own_ports.sort_unstable();
        MediaPlane {
            settings,
            ports: Ports::new(pairs),
            sessions: SlotMap::with_key(),
            legs: SlotMap::with_key(),
            timers: Wheel::default(),
            events: Vec::new(),
            backlogged: VecDeque::new(),
            out: Packets::default(),
        }
    }

    pub fn settings(&self) -> &MediaSettings {
        &self.settings
    }

    pub fn has_room_for(&self, legs: usize) -> bool {
        self.legs.len() + legs <= self.ports.len() * self.settings.legs_per_port
    }

    /// Whether we could exchange media with this peer.
    pub fn check(&self, remote: &Remote) -> Result<(), Unacceptable> {
        for stream in std::iter::once(&remote.speech).chain(remote.floor.as_ref().map(|(stream, _)| stream)) {
            let is_own = |addr: Addr| self.settings.own_ports.binary_search(&addr).is_ok();
            if stream.addr.is_some_and(|addr| !self.ports.can_reach(addr) || is_own(addr)) {
                return Err(Unacceptable::Address);
            }
            if self.settings.srtp == SrtpPolicy::Required && stream.key.is_none() {
                return Err(Unacceptable::Key);
            }
        }
        Ok(())
    }

    /// The floor stays closed until [`MediaPlane::open_floor`]. `t4` is its inactivity timer.
    pub fn add_session(&mut self, cx: &mut Context, indicator: Indicator, t4: Option<Duration>) -> SessionKey {
        let floor = Floor::new(cx.random.u32(), indicator, t4);
        self.sessions.insert(MediaSession {
            pair: self.ports.next_pair(),
            connected: Vec::new(),
            floor,
            speech_buffer: None,
            backlog: None,
            is_duplex: false,
        })
    }

    /// Turns floor control off, so that everyone's speech is forwarded.
    pub fn make_duplex(&mut self, key: SessionKey) {
        self.sessions[key].is_duplex = true;
    }

    /// Ends the session's media at once. Its legs are silent until each is removed.
    pub fn remove_session(&mut self, key: SessionKey) {
        if let Some(mut session) = self.sessions.remove(key) {
            session.floor.stop_timers(&mut self.timers);
            if let Some(speech_buffer) = &mut session.speech_buffer {
                self.timers.clear(&mut speech_buffer.closes);
            }
        }
    }

    /// Adds a leg and returns its local address. Given the peer's offer, it picks a port pair on which no other leg has
    /// that peer's address.
    pub fn add_leg(&mut self, session: SessionKey, offer: Option<(&Remote, Signalling)>) -> (LegKey, Addr) {
        let home = self.sessions.get(session).map_or(0, |session| session.pair);
        let pair = offer
            .map_or(home, |(remote, signalling)| self.ports.distinct_pair(home, connect::claims(remote, signalling)));
        (self.legs.insert(MediaLeg::new(session, pair)), self.ports.addr(pair))
    }

    pub fn remove_leg(&mut self, cx: &mut Context, key: LegKey) {
        self.disconnect(cx, key);
        self.legs.remove(key);
    }

    /// The leg whose packets come from `remote`.
    pub fn leg_at(&self, socket: Socket, remote: Addr) -> Option<LegKey> {
        self.ports.owner(socket, remote)
    }

    /// A socket's address, as peers reach it.
    pub fn addr_of(&self, socket: Socket) -> Addr {
        let speech = self.ports.addr(socket.0 / 2);
        speech.with_port(speech.port() + socket.0 % 2)
    }

    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    pub fn poll_event(&mut self) -> Option<MediaEvent> {
        self.events.pop()
    }

    pub fn timers(&self) -> usize {
        self.timers.len()
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    /// Runs a slice of the timers that are due. Each listener of buffered speech has one, so there may be thousands.
    pub fn handle_timeout(&mut self, cx: &mut Context) {
        for _ in 0..broadcast::SLICE {
            let Some(timer) = self.timers.pop(cx.now) else { break };
            match timer {
                MediaTimer::Floor(session, timer) => {
                    _ = self.with_floor(cx, session, |floor| floor.handle_timer(timer))
                }
                MediaTimer::Playback(leg) => self.play(cx, leg),
                MediaTimer::BufferCloses(session) => self.close_buffer(cx, session),
                MediaTimer::Hang(leg) => self.check_silence(cx, leg),
            }
        }
    }
}
