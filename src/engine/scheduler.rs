//! What a shard does next. The runtime, the tests, the simulation and the benchmarks all run this one scheduler, each
//! with its own [`ShardIo`].
//!
//! Input and timers come first, since somebody is waiting for each. Work that grows with the size of a group is
//! background work: it gets one slice a turn, so that the next turn's input never waits long.

use super::{Arrival, Engine};
use crate::base::{Counter, Time};
use crate::media::Packets;
use crate::sip::{Outbox, Transport};

/// While input is waiting, SIP fan-out gets a slice in only one of this many turns. Each request that it sends brings
/// responses, so running it freely would lengthen the queue that all other calls stand in.
const BUSY_TURNS_A_SLICE: u8 = 4;

/// A shard's way to the outside.
pub trait ShardIo {
    /// Whether a panic ends only the call that it was for. Tests want it to end the test.
    const CONTAINS_PANICS: bool = false;

    fn now(&self) -> Time;

    /// Gives the engine at most one batch from each source of input, media first. Returns whether more is waiting.
    fn read(&mut self, engine: &mut Engine) -> bool;

    /// Gives [`Engine::receive`] a message that is already on this shard, and carries out any hand-over.
    fn deliver(&mut self, engine: &mut Engine, bytes: &[u8], arrival: Arrival);

    /// Whether output may leave now. If not, it stays in the engine.
    fn may_send(&self) -> bool {
        true
    }

    /// Sends SIP messages, except those for the internal transport, and collects the engine's commits. It is called
    /// at least once a turn.
    fn send(&mut self, engine: &mut Engine, messages: &Outbox);

    /// Sends media packets, and returns how many could not be sent.
    fn send_media(&mut self, packets: &mut Packets) -> u64;
}

#[derive(Default)]
pub struct Scheduler {
    /// The earliest timer, as of the end of the last turn.
    timers_due: Option<Time>,
    turns_since_fan_out: u8,
    /// The messages being sent. It is kept for its capacity.
    sending: Outbox,
}

impl Scheduler {
    /// Makes the next turn look at the timers, after work between turns has started some that are due at once.
    pub fn expect_timers(&mut self) {
        self.timers_due = Some(Time::ZERO);
    }
}

impl Engine {
    /// Does one bounded round of work. Returns when the next is due if no input comes, which may be at once.
    pub fn turn<Io: ShardIo>(&mut self, io: &mut Io) -> Option<Time> {
        // Messages come before timers, so a 200 in TNG1's last tick still counts.
        let is_input_waiting = io.read(self);
        self.deferred.end_turn(is_input_waiting);
        let now = io.now();
        if self.scheduler.timers_due.is_some_and(|due| due <= now) {
            self.run::<Io>(|engine| engine.handle_timeout(now));
        }
        self.flush(io);
        if self.has_background_work() {
            self.do_background_work(io, is_input_waiting);
        }
        self.scheduler.timers_due = self.next_timer();
        if is_input_waiting || self.has_background_work() { Some(Time::ZERO) } else { self.scheduler.timers_due }
    }

    /// When [`Engine::turn`] next has work, if no input comes. It may be in the past.
    pub fn next_deadline(&self) -> Option<Time> {
        if self.has_background_work() { Some(Time::ZERO) } else { self.next_timer() }
    }

    /// Sends all output, and passes each internal message to its role. That may produce more, hence the loop.
    pub fn flush<Io: ShardIo>(&mut self, io: &mut Io) {
        let mut messages = std::mem::take(&mut self.scheduler.sending);
        while io.may_send() {
            self.take_messages(&mut messages);
            io.send(self, &messages);
            for (flow, bytes) in messages.iter().filter(|(flow, _)| flow.transport == Transport::Internal) {
                io.deliver(self, bytes, Arrival::new(flow, io.now()));
            }
            messages.clear();
            if self.cx.out.is_empty() {
                // Media follows SIP, since a floor message means nothing before the 200 that sets its call up.
                self.flush_media(io);
                break;
            }
        }
        self.scheduler.sending = messages;
    }

    /// Sends the media packets that wait, unless SIP messages must go before them.
    pub fn flush_media(&mut self, io: &mut impl ShardIo) {
        if self.media.out.is_empty() || !self.cx.out.is_empty() || !io.may_send() {
            return;
        }
        if self.cx.reports.trace.is_some() {
            self.trace_floor(None);
        }
        let lost = io.send_media(&mut self.media.out);
        self.media.out.clear();
        self.cx.counters.add(Counter::SendFailed, lost);
    }

    /// Drops all that waits to be sent.
    pub fn discard_output(&mut self) {
        self.cx.out.clear();
        self.discard_media();
    }

    pub fn discard_media(&mut self) {
        self.media.out.clear();
    }

    fn take_messages(&mut self, empty: &mut Outbox) {
        if self.cx.reports.trace.is_some() {
            self.trace_sent();
        }
        self.cx.sip.counters.add(Counter::MessagesSent, self.cx.sip.out.len() as u64);
        std::mem::swap(&mut self.cx.out, empty);
    }

    #[inline]
    fn has_background_work(&self) -> bool {
        self.media.has_backlog()
            || !self.deferred.is_empty()
            || self.cx.congestion.can_release()
            || self.mcptt.as_ref().is_some_and(|mcptt| mcptt.controlling.has_fan_out())
    }

    /// One slice of each kind.
    fn do_background_work<Io: ShardIo>(&mut self, io: &mut Io, is_input_waiting: bool) {
        // Speech gets its slice in every turn, since it suffers most from waiting.
        if self.media.has_backlog() && self.media.out.is_empty() {
            self.cx.now = io.now();
            self.run::<Io>(|engine| engine.media.continue_broadcast(&mut engine.cx));
            self.flush_media(io);
        }
        for _ in 0..self.deferred.slice(is_input_waiting) {
            let Some((bytes, arrival)) = self.deferred.pop() else { break };
            io.deliver(self, &bytes, Arrival { was_deferred: true, ..arrival });
        }
        self.cx.now = io.now();
        self.run::<Io>(Engine::release_held_requests);
        self.scheduler.turns_since_fan_out += 1;
        if !is_input_waiting || self.scheduler.turns_since_fan_out >= BUSY_TURNS_A_SLICE {
            self.scheduler.turns_since_fan_out = 0;
            self.run::<Io>(|engine| {
                if let Some(mcptt) = &mut engine.mcptt {
                    mcptt.controlling.continue_fan_out(&mut engine.cx, &mut engine.media);
                }
            });
        }
        self.flush(io);
    }

    #[inline]
    fn run<Io: ShardIo>(&mut self, work: impl FnOnce(&mut Engine)) {
        if Io::CONTAINS_PANICS { _ = self.contain(work) } else { work(self) }
    }
}
