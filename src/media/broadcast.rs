//! Speech and floor announcements for a session with too many listeners to serve at once.
//!
//! They wait in the session's backlog, in order, and go out a slice of listeners at a time. Sessions with a backlog
//! take turns.

use std::collections::VecDeque;

use super::relay::FanOut;
use super::{LegKey, MediaPlane, MediaSession, Rtp, SessionKey};
use crate::base::Counter;
use crate::sip::Context;

/// Listeners served before the shard looks at its sockets again.
pub(super) const SLICE: usize = 64;
/// Speech packets that may wait: 200 ms of the usual codecs. Listeners are better served by a gap than by more delay.
const MAX_SPEECH_PACKETS: usize = 10;
/// From this many listeners on, other shards help to send.
const SHARED_FROM: usize = 1024;

pub(super) enum Broadcast {
    Speech {
        packet: Box<[u8]>,
        talker: LegKey,
    },
    /// Floor Taken or Floor Idle. Each listener is told the state as it is by its turn, so none gets a stale one.
    FloorState,
}

#[derive(Default)]
pub(super) struct Backlog {
    queue: VecDeque<Broadcast>,
    /// The first broadcast has yet to reach this many of the connected legs, counted from the start of their list.
    /// Zero until it has begun.
    unserved: usize,
}

impl MediaSession {
    /// Whether its speech and announcements must go through [`MediaPlane::broadcast`].
    #[inline]
    pub(super) fn needs_slices(&self) -> bool {
        self.connected.len() > SLICE || self.backlog.is_some()
    }

    /// Takes the leg at `position` out of the connected ones. Returns the positions that now have other legs.
    pub(super) fn remove_connected(&mut self, position: usize) -> [usize; 2] {
        let mut vacated = position;
        // The legs that a broadcast has yet to reach must stay together at the start.
        if let Some(backlog) = self.backlog.as_mut().filter(|backlog| position < backlog.unserved) {
            backlog.unserved -= 1;
            vacated = backlog.unserved;
            self.connected.swap(position, vacated);
            if backlog.unserved == 0 {
                backlog.queue.pop_front();
            }
        }
        self.connected.swap_remove(vacated);
        [position, vacated]
    }
}

impl MediaPlane {
    pub(super) fn broadcast(&mut self, cx: &mut Context, key: SessionKey, broadcast: Broadcast) {
        let Backlog { queue, unserved } = &mut **self.sessions[key].backlog.get_or_insert_with(|| {
            self.backlogged.push_back(key);
            Box::default()
        });
        let is_speech = |broadcast: &Broadcast| matches!(broadcast, Broadcast::Speech { .. });
        let first_waiting = usize::from(*unserved > 0);
        if is_speech(&broadcast) && queue.iter().filter(|queued| is_speech(queued)).count() >= MAX_SPEECH_PACKETS {
            let oldest = (first_waiting..queue.len()).find(|&position| is_speech(&queue[position]));
            oldest.and_then(|position| queue.remove(position));
            cx.counters.count(Counter::PacketsLate);
        }
        // Two announcements in a row would say the same.
        let is_redundant =
            queue.len() > first_waiting && !is_speech(&broadcast) && !queue.back().is_some_and(is_speech);
        if !is_redundant {
            queue.push_back(broadcast);
        }
    }

    #[inline]
    pub fn has_backlog(&self) -> bool {
        !self.backlogged.is_empty()
    }

    /// Serves one slice of the session that has waited longest. [`MediaPlane::out`] must be empty.
    pub fn continue_broadcast(&mut self, cx: &mut Context) {
        let Some(key) = self.backlogged.pop_front() else { return };
        let Some(session) = self.sessions.get_mut(key) else { return };
        let Some(mut backlog) = session.backlog.take() else { return };
        let end = if backlog.unserved == 0 { session.connected.len() } else { backlog.unserved };
        // Slices have fixed bounds, so that a listener's packets keep to one shard, and so to their order.
        let slice = end.saturating_sub(1) / SLICE;
        let (listeners, is_shared) = (slice * SLICE..end, session.connected.len() >= SHARED_FROM);
        backlog.unserved = listeners.start;
        match backlog.queue.front() {
            Some(Broadcast::Speech { packet, talker }) => {
                if let Some(rtp) = Rtp::parse(packet) {
                    FanOut::of(&rtp).send_to_all(
                        cx,
                        &mut self.out,
                        &mut self.legs,
                        &session.connected[listeners],
                        *talker,
                    );
                }
            }
            Some(Broadcast::FloorState) => _ = self.with_floor(cx, key, |floor| floor.announce_to(listeners)),
            None => backlog.unserved = 0,
        }
        if backlog.unserved == 0 {
            backlog.queue.pop_front();
        }
        if is_shared && !self.out.is_empty() {
            self.out.shared_slice = Some(slice);
        }
        if !backlog.queue.is_empty() {
            self.sessions[key].backlog = Some(backlog);
            self.backlogged.push_back(key);
        }
    }
}
