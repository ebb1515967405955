//! Speech held for members who have not answered yet (RFC 4964).
//!
//! Each member who answers in time hears the speech from its start, at the pace that it was spoken. The floor stays
//! taken until the last of them has heard it all.

use std::collections::VecDeque;
use std::time::Duration;

use super::floor::Revocation;
use super::relay::FanOut;
use super::rtp::Rtp;
use super::{LegKey, MediaEvent, MediaPlane, MediaTimer, SessionKey};
use crate::base::{Counter, Time};
use crate::sip::Context;
use crate::timer::TimerId;

/// How long after the first member the others may answer and still hear the start.
const OPEN_FOR: Duration = Duration::from_secs(2);
/// Longer pauses are cut to this, so that listeners catch up.
const LONGEST_GAP: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct SpeechBuffer {
    caller: LegKey,
    /// Each packet, and the time since the one before.
    packets: VecDeque<(Duration, Box<[u8]>)>,
    /// How many packets have been dropped from the front.
    dropped: usize,
    bytes: usize,
    last_arrival: Time,
    /// How many legs are hearing the buffer.
    listeners: usize,
    pub closes: Option<TimerId>,
    /// Whether the buffer takes no new listeners, so that packets which all have heard may be dropped.
    closed: bool,
}

pub struct Playback {
    /// The index of the next packet to play, counting those dropped from the front.
    next: usize,
    due: Time,
    timer: Option<TimerId>,
}

impl SpeechBuffer {
    /// Whether there is buffered speech, which the end of the talk burst must wait for.
    pub fn holds_speech(&self) -> bool {
        !self.packets.is_empty()
    }
}

impl MediaPlane {
    /// Holds the caller's speech from now until members are there to hear it.
    pub fn buffer_speech(&mut self, key: SessionKey, caller: LegKey) {
        if let Some(session) = self.sessions.get_mut(key) {
            session.speech_buffer = Some(Box::new(SpeechBuffer { caller, ..SpeechBuffer::default() }));
        }
    }

    pub fn has_unplayed_speech(&self, key: SessionKey) -> bool {
        self.sessions
            .get(key)
            .and_then(|session| session.speech_buffer.as_ref())
            .is_some_and(|buffer| buffer.listeners > 0)
    }

    /// Closes the buffer to new listeners. It is freed when its present listeners have heard it all.
    pub fn close_buffer(&mut self, cx: &mut Context, key: SessionKey) {
        if let Some(buffer) = self.sessions.get_mut(key).and_then(|session| session.speech_buffer.as_mut()) {
            buffer.closed = true;
            self.timers.clear(&mut buffer.closes);
            self.drop_buffer_if_played(cx, key);
        }
    }

    #[inline]
    pub(super) fn buffer_packet(&mut self, cx: &mut Context, key: SessionKey, rtp: &Rtp<'_>) {
        let (session, limit) = (&mut self.sessions[key], self.settings.buffer);
        let Some(buffer) = &mut session.speech_buffer else { return };
        if buffer.closed && buffer.bytes >= limit / 2 {
            let slowest =
                session.connected.iter().filter_map(|&leg| Some(self.legs[leg].playback.as_ref()?.next)).min();
            for (_, packet) in buffer.packets.drain(..slowest.map_or(0, |next| next - buffer.dropped)) {
                buffer.bytes -= packet.len();
                buffer.dropped += 1;
            }
        }
        if buffer.bytes + rtp.as_bytes().len() > limit {
            cx.counters.count(Counter::PacketsOutOfState);
        } else {
            let gap = LONGEST_GAP.min(cx.now - std::mem::replace(&mut buffer.last_arrival, cx.now));
            buffer.packets.push_back((gap, rtp.as_bytes().into()));
            buffer.bytes += rtp.as_bytes().len();
        }
        // Revoke the floor before the buffer is full, which leaves room for the talker to finish a word.
        if buffer.bytes > limit / 8 * 7 {
            self.with_floor(cx, key, |floor| floor.revoke(Revocation::NoResources));
        }
    }

    pub(super) fn start_playback(&mut self, cx: &mut Context, key: LegKey) {
        let leg = &mut self.legs[key];
        let Some(buffer) =
            self.sessions[leg.session].speech_buffer.as_mut().filter(|buffer| !buffer.closed && buffer.caller != key)
        else {
            return;
        };
        if buffer.closes.is_none() {
            buffer.closes = Some(self.timers.start(cx.now + OPEN_FOR, MediaTimer::BufferCloses(leg.session)));
        }
        if buffer.holds_speech() {
            buffer.listeners += 1;
            // Start a little later, so that the ACK and Floor Taken arrive first.
            let due = cx.now + Duration::from_millis(20);
            leg.playback = Some(Box::new(Playback {
                next: buffer.dropped,
                due,
                timer: Some(self.timers.start(due, MediaTimer::Playback(key))),
            }));
        }
    }

    pub(super) fn play(&mut self, cx: &mut Context, key: LegKey) {
        let leg = &mut self.legs[key];
        let buffer = self.sessions.get(leg.session).and_then(|session| session.speech_buffer.as_ref());
        let Some((buffer, mut playback)) = buffer.zip(leg.playback.take()) else { return };
        while playback.due <= cx.now {
            if let Some(rtp) = Rtp::parse(&buffer.packets[playback.next - buffer.dropped].1) {
                FanOut::of(&rtp).send_to(cx, &mut self.out, leg);
            }
            playback.next += 1;
            let Some(&(gap, _)) = buffer.packets.get(playback.next - buffer.dropped) else {
                leg.playback = Some(playback);
                return self.stop_playback(cx, key);
            };
            playback.due += gap;
        }
        playback.timer = Some(self.timers.start(playback.due, MediaTimer::Playback(key)));
        leg.playback = Some(playback);
    }

    /// Ends a leg's playback, so that it hears live speech from now on.
    pub(super) fn stop_playback(&mut self, cx: &mut Context, key: LegKey) {
        let leg = &mut self.legs[key];
        let Some(mut playback) = leg.playback.take() else { return };
        self.timers.clear(&mut playback.timer);
        if let Some(buffer) = self.sessions.get_mut(leg.session).and_then(|session| session.speech_buffer.as_mut()) {
            buffer.listeners -= 1;
            let session = leg.session;
            self.drop_buffer_if_played(cx, session);
        }
    }

    fn drop_buffer_if_played(&mut self, cx: &mut Context, key: SessionKey) {
        if self.sessions[key].speech_buffer.take_if(|buffer| buffer.closed && buffer.listeners == 0).is_some() {
            self.with_floor(cx, key, |floor| floor.drained());
            self.events.push(MediaEvent::Drained(key));
        }
    }

    /// Drops what is left of the buffer, for a talker who cannot wait for it.
    pub(super) fn discard_buffer(&mut self, cx: &mut Context, key: SessionKey) {
        for leg in self.sessions[key].connected.clone() {
            self.stop_playback(cx, leg);
        }
        self.close_buffer(cx, key);
    }
}
