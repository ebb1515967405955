//! The floor control server (TS 24.380 6.3.4 and 6.3.5). Clause numbers in this folder refer to TS 24.380.

mod announce;
mod constituents;
mod message;
mod server;
mod track;
mod uplink;

use std::rc::Rc;
use std::time::Duration;

use slotmap::SlotMap;

pub use self::constituents::Talker;
pub use self::message::{FloorField, FloorMessage, FloorMessageKind, FloorWriter, is_report};
pub use self::track::Track;
use self::uplink::Uplink;
use super::broadcast::Broadcast;
use super::leg::MediaLeg;
use super::{LegKey, MediaEvent, MediaPlane, Packets, SessionKey};
use crate::base::Time;
use crate::directory::{Id, Urgency};
use crate::sip::Context;
use crate::timer::{TimerId, Wheel};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FloorSettings {
    /// End of media: a holder who is silent this long loses the floor.
    pub t1: Duration,
    /// Stop talking: the longest talk burst.
    pub t2: Duration,
    /// Grace between Floor Revoke and the loss of the floor.
    pub t3: Duration,
    /// Inactivity: an idle floor ends the call after this long, unless the group has a hang timer.
    pub t4: Option<Duration>,
    /// The interval between retransmissions of Floor Idle.
    pub t7: Duration,
    /// The interval between retransmissions of Floor Revoke.
    pub t8: Duration,
    /// The interval between retransmissions of Floor Granted.
    pub t20: Duration,
    pub max_queue: usize,
    /// The lowest floor priority that may pre-empt a talker of lower priority.
    pub preemptive_priority: u8,
}

impl Default for FloorSettings {
    fn default() -> FloorSettings {
        let seconds = Duration::from_secs;
        FloorSettings {
            t1: seconds(4),
            t2: seconds(30),
            t3: seconds(3),
            t4: Some(seconds(30)),
            t7: seconds(1),
            t8: seconds(1),
            t20: seconds(1),
            max_queue: 32,
            preemptive_priority: 1,
        }
    }
}

/// The Floor Indicator field: what kind of call the floor belongs to (8.2.3.15).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indicator {
    pub urgency: Urgency,
    pub broadcast: bool,
    pub temporary: bool,
}

impl Indicator {
    const EMERGENCY: u16 = 0x1000;
    const IMMINENT_PERIL: u16 = 0x0800;

    pub fn urgency_in(bits: u16) -> Urgency {
        match bits {
            _ if bits & Indicator::EMERGENCY != 0 => Urgency::Emergency,
            _ if bits & Indicator::IMMINENT_PERIL != 0 => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        }
    }

    pub fn bits(self, queueing: bool) -> u16 {
        let call = match self.urgency {
            Urgency::Emergency => Indicator::EMERGENCY,
            Urgency::ImminentPeril => Indicator::IMMINENT_PERIL,
            Urgency::Normal if self.broadcast => 0,
            Urgency::Normal => 0x8000,
        };
        call | u16::from(self.broadcast) << 14 | u16::from(queueing) << 10 | u16::from(self.temporary) << 8
    }
}

/// The causes of Floor Deny (8.2.6.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Denial {
    AnotherHasTheFloor = 1,
    OnlyOneParticipant = 3,
    ReceiveOnly = 5,
    QueueFull = 7,
}

/// The causes of Floor Revoke (8.2.10.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Revocation {
    TalkedTooLong = 2,
    NoPermission = 3,
    Preempted = 4,
    NoResources = 6,
}

#[derive(Clone, Copy)]
pub enum FloorTimer {
    /// End of media.
    T1,
    /// Stop talking.
    T2,
    /// Stop talking grace.
    T3,
    /// Inactivity.
    T4,
    /// Retransmit Floor Idle, this many more times.
    T7(u8),
    /// Retransmit Floor Revoke.
    T8,
    /// Retransmit Floor Granted, this many more times.
    T20(u8),
}

/// One floor participant: a leg's user, or one of the many behind a link to a non-controlling function.
#[derive(Clone)]
struct FloorParticipant {
    leg: LegKey,
    track: Option<Rc<Track>>,
}

impl From<LegKey> for FloorParticipant {
    fn from(leg: LegKey) -> FloorParticipant {
        FloorParticipant { leg, track: None }
    }
}

/// A request for the floor, granted or queued.
#[derive(Clone)]
struct FloorRequest {
    leg: LegKey,
    track: Option<Rc<Track>>,
    name: Id,
    urgency: Urgency,
    priority: u8,
    ssrc: Option<u32>,
}

impl FloorRequest {
    fn requester(&self) -> FloorParticipant {
        FloorParticipant { leg: self.leg, track: self.track.clone() }
    }

    fn is(&self, requester: &FloorParticipant) -> bool {
        self.leg == requester.leg && self.track == requester.track
    }

    fn rank(&self) -> (Urgency, u8) {
        (self.urgency, self.priority)
    }
}

enum FloorState {
    /// Floor control has not started: the caller is unanswered, or constituent groups are awaited.
    Closed,
    Idle,
    Taken {
        holder: FloorRequest,
        last_speech: Time,
        has_spoken: bool,
        revoked: Option<Revocation>,
    },
    /// The talker has stopped, but listeners are still hearing buffered speech.
    Draining(FloorRequest),
}

/// One session's floor.
pub(super) struct Floor {
    state: FloorState,
    /// The waiting requests, in the order that they will be granted.
    queue: Vec<FloorRequest>,
    /// Our SSRC in floor messages.
    ssrc: u32,
    /// The Message Sequence Number of Floor Taken and Floor Idle.
    sequence: u16,
    indicator: Indicator,
    t4: Option<Duration>,
    is_caller_answered: bool,
    awaits_constituents: bool,
    /// Set at a non-controlling function, where the controlling function makes the decisions.
    uplink: Option<Uplink>,
    /// T1 or T4.
    silence: Option<TimerId>,
    /// T2 or T3.
    limit: Option<TimerId>,
    /// T7, T8 or T20.
    retransmission: Option<TimerId>,
}

impl Floor {
    pub fn new(ssrc: u32, indicator: Indicator, t4: Option<Duration>) -> Floor {
        Floor {
            state: FloorState::Closed,
            queue: Vec::new(),
            ssrc,
            sequence: 0,
            indicator,
            t4,
            is_caller_answered: false,
            awaits_constituents: false,
            uplink: None,
            silence: None,
            limit: None,
            retransmission: None,
        }
    }

    pub fn stop_timers(&mut self, timers: &mut Wheel<super::MediaTimer>) {
        for timer in [&mut self.silence, &mut self.limit, &mut self.retransmission] {
            timers.clear(timer);
        }
    }
}

/// One session's floor, borrowed together with everything that it acts on.
pub(super) struct FloorServer<'a> {
    cx: &'a mut Context,
    key: SessionKey,
    floor: &'a mut Floor,
    settings: &'a FloorSettings,
    connected: &'a [LegKey],
    legs: &'a mut SlotMap<LegKey, MediaLeg>,
    timers: &'a mut Wheel<super::MediaTimer>,
    out: &'a mut Packets,
    events: &'a mut Vec<MediaEvent>,
    /// Whether speech is being buffered for members yet to answer, so that a lone participant may have the floor.
    is_buffering: bool,
    holds_speech: bool,
    /// Set to have the speech buffer discarded after this event, because another talker cannot wait for it.
    discards_speech: bool,
    /// Whether there are too many participants to tell at once. An announcement then only sets `announces_later`.
    needs_slices: bool,
    announces_later: bool,
}

/// How the sender of an implicit floor request (6.3.4.2.2) is told that it was granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Implicit {
    /// By Floor Granted.
    Message,
    /// By `mc_granted` in the SDP answer.
    Sdp,
}

/// What became of an implicit floor request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloorOutcome {
    Granted,
    Queued,
    Ignored,
}

impl MediaPlane {
    #[inline]
    pub(super) fn with_floor<T>(
        &mut self,
        cx: &mut Context,
        key: SessionKey,
        act: impl FnOnce(&mut FloorServer<'_>) -> T,
    ) -> Option<T> {
        let session = self.sessions.get_mut(key)?;
        let needs_slices = session.needs_slices();
        let mut server = FloorServer {
            cx,
            key,
            floor: &mut session.floor,
            settings: &self.settings.floor,
            connected: &session.connected,
            legs: &mut self.legs,
            timers: &mut self.timers,
            out: &mut self.out,
            events: &mut self.events,
            is_buffering: session.speech_buffer.is_some(),
            holds_speech: session.speech_buffer.as_ref().is_some_and(|speech_buffer| speech_buffer.holds_speech()),
            discards_speech: false,
            needs_slices,
            announces_later: false,
        };
        let result = act(&mut server);
        let FloorServer { discards_speech, announces_later, .. } = server;
        if announces_later {
            self.broadcast(cx, key, Broadcast::FloorState);
        }
        if discards_speech {
            self.discard_buffer(cx, key);
        }
        Some(result)
    }

    /// Starts floor control. Call it when the caller is answered.
    pub fn open_floor(&mut self, cx: &mut Context, caller: LegKey, implicit: Option<Implicit>) -> FloorOutcome {
        let session = self.legs[caller].session;
        if self.sessions[session].is_duplex {
            return FloorOutcome::Ignored;
        }
        self.with_floor(cx, session, |floor| floor.open(caller, implicit)).unwrap_or(FloorOutcome::Ignored)
    }

    /// Starts floor control in a session that is resumed, and has nobody in it yet.
    pub fn reopen_floor(&mut self, cx: &mut Context, session: SessionKey) {
        if !self.sessions[session].is_duplex {
            self.with_floor(cx, session, |floor| {
                floor.floor.is_caller_answered = true;
                floor.grant_next();
            });
        }
    }

    /// Sends a participant the floor's state or, if it made an implicit floor request, acts on that.
    pub fn send_floor_state(&mut self, cx: &mut Context, leg: LegKey, implicit: Option<Implicit>) -> FloorOutcome {
        self.with_floor(cx, self.legs[leg].session, |floor| floor.send_floor_state(leg, implicit))
            .unwrap_or(FloorOutcome::Ignored)
    }

    /// Sets the call's urgency, and lowers to it any granted or queued request that is more urgent.
    pub fn set_call_urgency(&mut self, cx: &mut Context, session: SessionKey, urgency: Urgency) {
        self.with_floor(cx, session, |floor| floor.set_urgency(urgency));
    }

    /// Who has the floor.
    pub fn talker(&self, session: SessionKey) -> Option<LegKey> {
        match &self.sessions.get(session)?.floor.state {
            FloorState::Taken { holder, .. } => Some(holder.leg),
            _ => None,
        }
    }
}
