//! Who gets the floor, and when they lose it.

use std::rc::Rc;
use std::time::Duration;

use super::{
    Claim, Denial, Field, Implicit, Kind, Message, Outcome, Revocation, Server, State, Talker, Timer, Track, Who,
};
use crate::base::Counter;
use crate::directory::Urgency;
use crate::media::{self, Event, LegKey};
use crate::timer::TimerId;

/// Counters C7 and C20: how often each message is sent in all.
const IDLE_SENDINGS: u8 = 10;
const GRANTED_SENDINGS: u8 = 3;

/// How the winner of the floor is told.
#[derive(Clone, Copy, PartialEq)]
enum Notice {
    /// It has just asked, and will ask again if the answer is lost.
    Once,
    /// It is not asking any more, so the answer is repeated until it speaks (T20).
    Repeated,
    InSdp,
}

impl Server<'_> {
    pub fn open(&mut self, caller: LegKey, implicit: Option<Implicit>) -> Outcome {
        self.floor.is_due = true;
        if self.floor.uplink.is_some() {
            return self.greet(caller, implicit);
        }
        let request = implicit.zip(self.implicit_claim(caller));
        if self.floor.awaits_constituents || (self.floor.indicator.temporary && !self.floor.queue.is_empty()) {
            let outcome = request.and_then(|(_, claim)| self.gather(claim).ok());
            self.open_to_gathered();
            return outcome.unwrap_or(Outcome::Ignored);
        }
        match request {
            Some((implicit, claim)) => {
                self.dequeue(&caller.into());
                self.grant(claim, implicit.into());
                Outcome::Granted
            }
            None => {
                self.pass_on();
                Outcome::Ignored
            }
        }
    }

    pub fn greet(&mut self, leg: LegKey, implicit: Option<Implicit>) -> Outcome {
        let Some((implicit, claim)) = implicit.zip(self.implicit_claim(leg)) else {
            self.tell_state(leg);
            return Outcome::Ignored;
        };
        self.settle(claim, implicit)
    }

    /// A request that came by SIP is never denied: its sender is told the floor's state.
    pub(super) fn settle(&mut self, claim: Claim, implicit: Implicit) -> Outcome {
        let leg = claim.leg;
        let outcome = self.arbitrate(claim, implicit.into()).unwrap_or(Outcome::Ignored);
        if outcome != Outcome::Granted {
            self.tell_state(leg);
        }
        outcome
    }

    pub fn receive(&mut self, leg: LegKey, message: &Message<'_>) {
        let Some(participant) = self.legs[leg].participant() else {
            return self.cx.counters.count(Counter::PacketsOutOfState);
        };
        let is_link = participant.link.is_some();
        let track = message.field(Field::TrackInfo).filter(|_| is_link).map(Track::parse);
        if matches!(track, Some(None)) {
            return self.cx.counters.count(Counter::PacketsMalformed);
        }
        let who = Who { leg, track: track.flatten().map(Rc::new) };
        if message.asks_for_ack {
            self.acknowledge(&who, message.kind);
        }
        match (message.kind, self.floor.uplink) {
            (_, Some(uplink)) if uplink.leg == leg => self.obey(uplink, message),
            (Kind::Request, _) if is_link => {
                self.request(&who, self.claim_of(leg, Talker::of(message, who.track.clone())))
            }
            (Kind::Request, _) => {
                self.request(&who, self.claim(leg, message.priority().unwrap_or(0), Some(message.sender)))
            }
            (Kind::Release, _) => self.release(&who),
            (Kind::QueuePositionRequest, Some(_)) => self.pass_up(&who, message.kind),
            (Kind::QueuePositionRequest, None) => self.tell_position(&who),
            (Kind::Ack, _) => {}
            _ => self.cx.counters.count(Counter::PacketsOutOfState),
        }
    }

    fn request(&mut self, who: &Who, claim: Option<Claim>) {
        let is_alone = self.connected.len() < 2 && who.track.is_none() && !self.is_buffering;
        let outcome = match claim {
            None => Err(Denial::ReceiveOnly),
            Some(_) if is_alone && matches!(self.floor.state, State::Idle) => Err(Denial::OnlyOneParticipant),
            Some(claim) => self.arbitrate(claim, Notice::Once),
        };
        if let Err(cause) = outcome {
            self.deny(who, cause);
        }
    }

    /// The key of a phone or a radio. Neither can be told the outcome, so they never wait in the queue.
    pub fn key(&mut self, leg: LegKey, takes: bool, ssrc: Option<u32>) {
        let priority = if self.legs[leg].radio.is_some() { u8::MAX } else { 0 };
        match self.claim(leg, priority, ssrc) {
            Some(claim) if takes => _ = self.arbitrate(claim, Notice::Once),
            _ => self.release(&leg.into()),
        }
    }

    /// The priority is the lowest of what was asked, negotiated and allowed (6.3.5.4.4).
    pub(super) fn claim(&self, key: LegKey, asked: u8, ssrc: Option<u32>) -> Option<Claim> {
        let leg = &self.legs[key];
        let can_ask = leg.floor.addr().is_some() || leg.keypad.is_some() || leg.radio.is_some();
        let participant = leg.participant().filter(|participant| !participant.receive_only && can_ask)?;
        let priority = asked.min(participant.max_priority).min(leg.negotiated_priority.unwrap_or(u8::MAX));
        Some(Claim {
            leg: key,
            track: None,
            name: participant.name.clone(),
            urgency: participant.urgency,
            priority,
            ssrc,
        })
    }

    /// A link has none, since it could not say for whom.
    fn implicit_claim(&self, key: LegKey) -> Option<Claim> {
        let leg = &self.legs[key];
        leg.participant().filter(|participant| participant.link.is_none())?;
        self.claim(key, leg.negotiated_priority.unwrap_or(0), leg.signalled_ssrc)
    }

    pub(super) fn queues(&self, who: &Who) -> bool {
        self.legs[who.leg].queueing && who.track.as_ref().is_none_or(|track| track.queueing)
    }

    fn arbitrate(&mut self, claim: Claim, notice: Notice) -> Result<Outcome, Denial> {
        if self.floor.uplink.is_some() {
            return self.ask_controller(claim);
        }
        let is_preemptive = claim.urgency > Urgency::Normal || claim.priority >= self.settings.preemptive_priority;
        let (who, queues) = (claim.who(), self.queues(&claim.who()));
        match &mut self.floor.state {
            State::Idle => self.grant(claim, notice),
            State::Closed if self.floor.awaits_constituents => return self.gather(claim),
            State::Draining(talker) if talker.is(&who) => self.grant(claim, notice),
            State::Taken { holder, revoked: None, .. } if holder.is(&who) => {
                holder.urgency = claim.urgency;
                if notice != Notice::InSdp {
                    self.tell_granted();
                }
            }
            State::Taken { holder, revoked: Some(cause), .. } if holder.is(&who) => {
                let cause = *cause;
                self.tell_revoked(&who, cause);
                return Ok(Outcome::Ignored);
            }
            State::Taken { holder, .. } | State::Draining(holder) if is_preemptive && claim.rank() > holder.rank() => {
                return self.preempt(claim);
            }
            _ if queues => return self.enqueue(claim, self.settings.max_queue),
            _ => return Err(Denial::AnotherHasTheFloor),
        }
        Ok(Outcome::Granted)
    }

    /// The request waits in the queue, negotiated or not, while the holder has its grace (6.3.4.4.7).
    fn preempt(&mut self, claim: Claim) -> Result<Outcome, Denial> {
        let who = claim.who();
        let is_first = self.floor.queue.first().is_none_or(|first| first.is(&who) || claim.rank() > first.rank());
        if !is_first && !self.queues(&who) {
            return Err(Denial::AnotherHasTheFloor);
        }
        self.discards_speech = self.is_buffering && claim.urgency > Urgency::Normal;
        let outcome = self.enqueue(claim, if is_first { usize::MAX } else { self.settings.max_queue })?;
        self.revoke(Revocation::Preempted);
        Ok(outcome)
    }

    /// A repeated request keeps its place unless its rank has changed.
    pub(super) fn enqueue(&mut self, claim: Claim, limit: usize) -> Result<Outcome, Denial> {
        let who = claim.who();
        if !self.floor.queue.iter().any(|queued| queued.is(&who) && queued.rank() == claim.rank()) {
            if !self.dequeue(&who) && self.floor.queue.len() >= limit {
                return Err(Denial::QueueFull);
            }
            let place = self.floor.queue.partition_point(|queued| queued.rank() >= claim.rank());
            self.floor.queue.insert(place, claim);
        }
        if self.queues(&who) {
            self.tell_position(&who);
        }
        Ok(Outcome::Queued)
    }

    pub(super) fn dequeue(&mut self, who: &Who) -> bool {
        let before = self.floor.queue.len();
        self.floor.queue.retain(|queued| !queued.is(who));
        self.floor.queue.len() < before
    }

    fn grant(&mut self, claim: Claim, notice: Notice) {
        let is_same_burst = matches!(&self.floor.state, State::Draining(talker) if talker.is(&claim.who()));
        // The buffer is for one talker's speech, and for when nobody else is there.
        self.discards_speech |= self.is_buffering && !is_same_burst && self.connected.len() > 1;
        self.floor.stop_timers(self.timers);
        self.events.push(Event::Granted(claim.leg));
        self.floor.state = State::Taken { holder: claim, last_speech: self.cx.now, has_spoken: false, revoked: None };
        self.floor.silence = self.start(self.settings.t1, Timer::T1);
        self.cx.counters.count(Counter::FloorGrants);
        if notice != Notice::InSdp {
            self.tell_granted();
        }
        if notice == Notice::Repeated {
            self.floor.repeat = self.start(self.settings.t20, Timer::T20(GRANTED_SENDINGS - 1));
        }
        self.announce();
    }

    pub fn revoke(&mut self, cause: Revocation) {
        let State::Taken { holder, revoked: revoked @ None, .. } = &mut self.floor.state else { return };
        *revoked = Some(cause);
        let who = holder.who();
        // A radio cannot hear Floor Revoke, so it has no use for the grace.
        let grace = if self.legs[who.leg].radio.is_some() { Duration::ZERO } else { self.settings.t3 };
        self.cx.counters.count(Counter::FloorRevocations);
        self.timers.clear(&mut self.floor.limit);
        self.timers.clear(&mut self.floor.repeat);
        self.floor.limit = self.start(grace, Timer::T3);
        self.floor.repeat = self.start(self.settings.t8, Timer::T8);
        self.tell_revoked(&who, cause);
    }

    pub(super) fn holds(&self, who: &Who) -> bool {
        matches!(&self.floor.state, State::Taken { holder, .. } if holder.is(who))
    }

    pub(super) fn release(&mut self, who: &Who) {
        if self.holds(who) {
            return self.end_burst();
        }
        self.dequeue(who);
        if self.floor.uplink.is_some() {
            self.pass_up(who, Kind::Release);
        }
        self.tell_state(who.leg);
    }

    pub fn left(&mut self, leg: LegKey) {
        if self.is_uplink(leg) {
            return self.stand_alone();
        }
        let withdrawn: Vec<Claim> = self.floor.queue.extract_if(.., |queued| queued.leg == leg).collect();
        if self.floor.uplink.is_some() {
            withdrawn.iter().for_each(|claim| self.pass_up(&claim.who(), Kind::Release));
        }
        if matches!(&self.floor.state, State::Taken { holder, .. } if holder.leg == leg) {
            self.end_burst();
        }
    }

    fn end_burst(&mut self) {
        let State::Taken { holder, .. } = std::mem::replace(&mut self.floor.state, State::Idle) else { return };
        // Speech that was already on its way is no offence.
        self.legs[holder.leg].quiet_until = self.cx.now + self.settings.t8;
        if self.floor.uplink.is_some() {
            // The others are told when the controlling function has said what comes next.
            self.floor.stop_timers(self.timers);
            self.pass_up(&holder.who(), Kind::Release);
        } else if self.holds_speech {
            let leg = holder.leg;
            self.floor.stop_timers(self.timers);
            self.floor.state = State::Draining(holder);
            self.tell_state(leg);
        } else {
            self.pass_on();
        }
    }

    pub fn drained(&mut self) {
        if matches!(self.floor.state, State::Draining(_)) {
            self.pass_on();
        }
    }

    /// To the first in the queue, or else to nobody (6.3.4.3.2).
    pub(super) fn pass_on(&mut self) {
        if !self.floor.queue.is_empty() {
            let next = self.floor.queue.remove(0);
            return self.grant(next, Notice::Repeated);
        }
        self.floor.stop_timers(self.timers);
        self.floor.state = State::Idle;
        self.floor.repeat = self.start(self.settings.t7, Timer::T7(IDLE_SENDINGS - 1));
        self.floor.silence = self.floor.t4.and_then(|t4| self.start(t4, Timer::T4));
        self.announce();
    }

    /// Whether a speech packet from this leg is to be forwarded.
    #[inline]
    pub fn admits_speech(&mut self, key: LegKey) -> bool {
        let (now, is_from_above) = (self.cx.now, self.is_uplink(key));
        match &mut self.floor.state {
            State::Taken { holder, last_speech, has_spoken, revoked } if holder.leg == key => {
                // T1 is not restarted for each packet: when it fires, it looks at this.
                *last_speech = now;
                if !std::mem::replace(has_spoken, true) && revoked.is_none() {
                    self.timers.clear(&mut self.floor.repeat);
                    self.floor.limit = self.start(self.settings.t2, Timer::T2);
                }
                return true;
            }
            State::Taken { .. } if is_from_above => return false,
            // Speech may overtake its Floor Taken.
            _ if is_from_above => return true,
            State::Closed => {}
            _ if now < self.legs[key].quiet_until => {}
            _ => {
                self.legs[key].quiet_until = now + self.settings.t8;
                self.tell_revoked(&key.into(), Revocation::NoPermission);
            }
        }
        false
    }

    pub fn set_urgency(&mut self, urgency: Urgency) {
        self.floor.indicator.urgency = urgency;
        if let State::Taken { holder, .. } | State::Draining(holder) = &mut self.floor.state {
            holder.urgency = holder.urgency.min(urgency);
        }
        self.floor.queue.iter_mut().for_each(|claim| claim.urgency = claim.urgency.min(urgency));
        self.floor.queue.sort_by_key(|claim| std::cmp::Reverse(claim.rank()));
    }

    pub fn handle_timer(&mut self, timer: Timer) {
        match (timer, &self.floor.state) {
            (Timer::T1, &State::Taken { last_speech, .. }) if self.cx.now - last_speech < self.settings.t1 => {
                self.floor.silence = self.start(self.settings.t1 - (self.cx.now - last_speech), Timer::T1);
            }
            (Timer::T1 | Timer::T3, _) => self.end_burst(),
            (Timer::T2, _) => self.revoke(Revocation::TalkedTooLong),
            (Timer::T4, _) => self.events.push(Event::Inactive(self.key)),
            (Timer::T7(remaining), _) => {
                self.floor.repeat =
                    (remaining > 1).then(|| self.start(self.settings.t7, Timer::T7(remaining - 1))).flatten();
                self.announce();
            }
            (Timer::T8, State::Taken { holder, revoked: Some(cause), .. }) => {
                self.tell_revoked(&holder.who(), *cause);
                self.floor.repeat = self.start(self.settings.t8, Timer::T8);
            }
            (Timer::T8, _) => {}
            (Timer::T20(remaining), _) => {
                self.floor.repeat =
                    (remaining > 1).then(|| self.start(self.settings.t20, Timer::T20(remaining - 1))).flatten();
                self.tell_granted();
            }
        }
    }

    pub(super) fn start(&mut self, after: Duration, timer: Timer) -> Option<TimerId> {
        Some(self.timers.start(self.cx.now + after, media::Timer::Floor(self.key, timer)))
    }
}

impl From<Implicit> for Notice {
    /// Floor Granted may overtake the 200 and be lost.
    fn from(implicit: Implicit) -> Notice {
        if implicit == Implicit::Sdp { Notice::InSdp } else { Notice::Repeated }
    }
}
