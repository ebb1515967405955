//! Who gets the floor, and when they lose it.

use std::rc::Rc;
use std::time::Duration;

use super::{
    Denial, FloorField, FloorMessage, FloorMessageKind, FloorOutcome, FloorParticipant, FloorRequest, FloorServer,
    FloorState, FloorTimer, Implicit, Revocation, Talker, Track,
};
use crate::base::Counter;
use crate::directory::Urgency;
use crate::media::{self, LegKey, MediaEvent};
use crate::timer::TimerId;

/// Counters C7 and C20: how many times Floor Idle and Floor Granted are sent in all.
const IDLE_TRANSMISSIONS: u8 = 10;
const GRANTED_TRANSMISSIONS: u8 = 3;

/// How Floor Granted reaches the new floor holder.
#[derive(Clone, Copy, PartialEq)]
enum GrantDelivery {
    /// Sent once. The participant has just asked, and retransmits its request if the answer is lost.
    Once,
    /// Retransmitted until the participant speaks (T20), since it is not retransmitting a request.
    Retransmitted,
    InSdp,
}

impl FloorServer<'_> {
    pub fn open(&mut self, caller: LegKey, implicit: Option<Implicit>) -> FloorOutcome {
        self.floor.is_caller_answered = true;
        if self.floor.uplink.is_some() {
            return self.send_floor_state(caller, implicit);
        }
        let request = implicit.zip(self.implicit_request(caller));
        if self.floor.awaits_constituents || (self.floor.indicator.temporary && !self.floor.queue.is_empty()) {
            let outcome = request.and_then(|(_, request)| self.queue_before_opening(request).ok());
            self.open_to_queued();
            return outcome.unwrap_or(FloorOutcome::Ignored);
        }
        match request {
            Some((implicit, request)) => {
                self.dequeue(&caller.into());
                self.grant(request, implicit.into());
                FloorOutcome::Granted
            }
            None => {
                self.grant_next();
                FloorOutcome::Ignored
            }
        }
    }

    pub fn send_floor_state(&mut self, leg: LegKey, implicit: Option<Implicit>) -> FloorOutcome {
        let Some((implicit, request)) = implicit.zip(self.implicit_request(leg)) else {
            self.tell_state(leg);
            return FloorOutcome::Ignored;
        };
        self.arbitrate_implicit(request, implicit)
    }

    /// Decides a floor request that came by SIP. It gets no Floor Deny: unless granted, its sender is told the floor's
    /// state.
    pub(super) fn arbitrate_implicit(&mut self, request: FloorRequest, implicit: Implicit) -> FloorOutcome {
        let leg = request.leg;
        let outcome = self.arbitrate(request, implicit.into()).unwrap_or(FloorOutcome::Ignored);
        if outcome != FloorOutcome::Granted {
            self.tell_state(leg);
        }
        outcome
    }

    pub fn receive(&mut self, leg: LegKey, message: &FloorMessage<'_>) {
        let Some(participant) = self.legs[leg].participant() else {
            return self.cx.counters.count(Counter::PacketsOutOfState);
        };
        let is_link = participant.link.is_some();
        let track = message.field(FloorField::TrackInfo).filter(|_| is_link).map(Track::parse);
        if matches!(track, Some(None)) {
            return self.cx.counters.count(Counter::PacketsMalformed);
        }
        let requester = FloorParticipant { leg, track: track.flatten().map(Rc::new) };
        if message.asks_for_ack {
            self.acknowledge(&requester, message.kind);
        }
        match (message.kind, self.floor.uplink) {
            (_, Some(uplink)) if uplink.leg == leg => self.receive_from_controller(uplink, message),
            (FloorMessageKind::Request, _) if is_link => {
                self.receive_request(&requester, self.request_of(leg, Talker::of(message, requester.track.clone())))
            }
            (FloorMessageKind::Request, _) => self
                .receive_request(&requester, self.request(leg, message.priority().unwrap_or(0), Some(message.sender))),
            (FloorMessageKind::Release, _) => self.release(&requester),
            (FloorMessageKind::QueuePositionRequest, Some(_)) => self.forward_to_controller(&requester, message.kind),
            (FloorMessageKind::QueuePositionRequest, None) => self.tell_position(&requester),
            (FloorMessageKind::Ack, _) => {}
            _ => self.cx.counters.count(Counter::PacketsOutOfState),
        }
    }

    fn receive_request(&mut self, requester: &FloorParticipant, request: Option<FloorRequest>) {
        let is_alone = self.connected.len() < 2 && requester.track.is_none() && !self.is_buffering;
        let outcome = match request {
            None => Err(Denial::ReceiveOnly),
            Some(_) if is_alone && matches!(self.floor.state, FloorState::Idle) => Err(Denial::OnlyOneParticipant),
            Some(request) => self.arbitrate(request, GrantDelivery::Once),
        };
        if let Err(cause) = outcome {
            self.deny(requester, cause);
        }
    }

    /// Handles a phone or a radio pressing or releasing its key. Neither can be told the outcome, so neither is queued.
    pub fn key(&mut self, leg: LegKey, is_pressed: bool, ssrc: Option<u32>) {
        let priority = if self.legs[leg].gateway.is_some() { u8::MAX } else { 0 };
        match self.request(leg, priority, ssrc) {
            Some(request) if is_pressed => _ = self.arbitrate(request, GrantDelivery::Once),
            _ => self.release(&leg.into()),
        }
    }

    /// A leg's floor request, or `None` if it may not ask. The priority is the lowest of those asked for, negotiated
    /// and allowed (6.3.5.4.4).
    pub(super) fn request(&self, key: LegKey, asked: u8, ssrc: Option<u32>) -> Option<FloorRequest> {
        let leg = &self.legs[key];
        let can_ask = leg.floor.addr().is_some() || leg.keypad.is_some() || leg.gateway.is_some();
        let participant = leg.participant().filter(|participant| !participant.receive_only && can_ask)?;
        let priority = asked.min(participant.max_priority).min(leg.negotiated_priority.unwrap_or(u8::MAX));
        Some(FloorRequest {
            leg: key,
            track: None,
            name: participant.name.clone(),
            urgency: participant.urgency,
            priority,
            ssrc,
        })
    }

    /// A leg's implicit floor request. A link has none, since it could not say for which of its users.
    fn implicit_request(&self, key: LegKey) -> Option<FloorRequest> {
        let leg = &self.legs[key];
        leg.participant().filter(|participant| participant.link.is_none())?;
        self.request(key, leg.negotiated_priority.unwrap_or(0), leg.signalled_ssrc)
    }

    pub(super) fn queues(&self, requester: &FloorParticipant) -> bool {
        self.legs[requester.leg].queueing && requester.track.as_ref().is_none_or(|track| track.queueing)
    }

    fn arbitrate(&mut self, request: FloorRequest, delivery: GrantDelivery) -> Result<FloorOutcome, Denial> {
        if self.floor.uplink.is_some() {
            return self.ask_controller(request);
        }
        let is_preemptive = request.urgency > Urgency::Normal || request.priority >= self.settings.preemptive_priority;
        let (requester, queues) = (request.requester(), self.queues(&request.requester()));
        match &mut self.floor.state {
            FloorState::Idle => self.grant(request, delivery),
            FloorState::Closed if self.floor.awaits_constituents => return self.queue_before_opening(request),
            FloorState::Draining(talker) if talker.is(&requester) => self.grant(request, delivery),
            FloorState::Taken { holder, revoked: None, .. } if holder.is(&requester) => {
                holder.urgency = request.urgency;
                if delivery != GrantDelivery::InSdp {
                    self.tell_granted();
                }
            }
            FloorState::Taken { holder, revoked: Some(cause), .. } if holder.is(&requester) => {
                let cause = *cause;
                self.tell_revoked(&requester, cause);
                return Ok(FloorOutcome::Ignored);
            }
            FloorState::Taken { holder, .. } | FloorState::Draining(holder)
                if is_preemptive && request.rank() > holder.rank() =>
            {
                return self.preempt(request);
            }
            _ if queues => return self.enqueue(request, self.settings.max_queue),
            _ => return Err(Denial::AnotherHasTheFloor),
        }
        Ok(FloorOutcome::Granted)
    }

    /// Revokes the floor for `request`, which waits out the holder's grace time in the queue even if it did not
    /// negotiate queueing (6.3.4.4.7).
    fn preempt(&mut self, request: FloorRequest) -> Result<FloorOutcome, Denial> {
        let requester = request.requester();
        let is_first =
            self.floor.queue.first().is_none_or(|first| first.is(&requester) || request.rank() > first.rank());
        if !is_first && !self.queues(&requester) {
            return Err(Denial::AnotherHasTheFloor);
        }
        self.discards_speech = self.is_buffering && request.urgency > Urgency::Normal;
        let outcome = self.enqueue(request, if is_first { usize::MAX } else { self.settings.max_queue })?;
        self.revoke(Revocation::Preempted);
        Ok(outcome)
    }

    /// Queues a request by rank. A retransmitted one keeps its place, unless its rank has changed.
    pub(super) fn enqueue(&mut self, request: FloorRequest, limit: usize) -> Result<FloorOutcome, Denial> {
        let requester = request.requester();
        if !self.floor.queue.iter().any(|queued| queued.is(&requester) && queued.rank() == request.rank()) {
            if !self.dequeue(&requester) && self.floor.queue.len() >= limit {
                return Err(Denial::QueueFull);
            }
            let place = self.floor.queue.partition_point(|queued| queued.rank() >= request.rank());
            self.floor.queue.insert(place, request);
        }
        if self.queues(&requester) {
            self.tell_position(&requester);
        }
        Ok(FloorOutcome::Queued)
    }

    pub(super) fn dequeue(&mut self, requester: &FloorParticipant) -> bool {
        let before = self.floor.queue.len();
        self.floor.queue.retain(|queued| !queued.is(requester));
        self.floor.queue.len() < before
    }

    fn grant(&mut self, request: FloorRequest, delivery: GrantDelivery) {
        let is_same_burst =
            matches!(&self.floor.state, FloorState::Draining(talker) if talker.is(&request.requester()));
        // The buffer holds one talker's speech, so a new talker discards it, unless nobody else is connected yet.
        self.discards_speech |= self.is_buffering && !is_same_burst && self.connected.len() > 1;
        self.floor.stop_timers(self.timers);
        self.events.push(MediaEvent::Granted(request.leg));
        self.floor.state =
            FloorState::Taken { holder: request, last_speech: self.cx.now, has_spoken: false, revoked: None };
        self.floor.silence = self.start(self.settings.t1, FloorTimer::T1);
        self.cx.counters.count(Counter::FloorGrants);
        if delivery != GrantDelivery::InSdp {
            self.tell_granted();
        }
        if delivery == GrantDelivery::Retransmitted {
            self.floor.retransmission = self.start(self.settings.t20, FloorTimer::T20(GRANTED_TRANSMISSIONS - 1));
        }
        self.announce();
    }

    pub fn revoke(&mut self, cause: Revocation) {
        let FloorState::Taken { holder, revoked: revoked @ None, .. } = &mut self.floor.state else { return };
        *revoked = Some(cause);
        let requester = holder.requester();
        // A radio never gets Floor Revoke, so a grace time would be wasted on it.
        let grace = if self.legs[requester.leg].gateway.is_some() { Duration::ZERO } else { self.settings.t3 };
        self.cx.counters.count(Counter::FloorRevocations);
        self.timers.clear(&mut self.floor.limit);
        self.timers.clear(&mut self.floor.retransmission);
        self.floor.limit = self.start(grace, FloorTimer::T3);
        self.floor.retransmission = self.start(self.settings.t8, FloorTimer::T8);
        self.tell_revoked(&requester, cause);
    }

    pub(super) fn holds(&self, requester: &FloorParticipant) -> bool {
        matches!(&self.floor.state, FloorState::Taken { holder, .. } if holder.is(requester))
    }

    pub(super) fn release(&mut self, requester: &FloorParticipant) {
        if self.holds(requester) {
            return self.end_burst();
        }
        self.dequeue(requester);
        if self.floor.uplink.is_some() {
            self.forward_to_controller(requester, FloorMessageKind::Release);
        }
        self.tell_state(requester.leg);
    }

    pub fn left(&mut self, leg: LegKey) {
        if self.is_uplink(leg) {
            return self.resume_local_control();
        }
        let withdrawn: Vec<FloorRequest> = self.floor.queue.extract_if(.., |queued| queued.leg == leg).collect();
        if self.floor.uplink.is_some() {
            withdrawn
                .iter()
                .for_each(|request| self.forward_to_controller(&request.requester(), FloorMessageKind::Release));
        }
        if matches!(&self.floor.state, FloorState::Taken { holder, .. } if holder.leg == leg) {
            self.end_burst();
        }
    }

    fn end_burst(&mut self) {
        let FloorState::Taken { holder, .. } = std::mem::replace(&mut self.floor.state, FloorState::Idle) else {
            return;
        };
        // Speech still in flight from the former holder must not trigger a Floor Revoke.
        self.legs[holder.leg].no_revoke_before = self.cx.now + self.settings.t8;
        if self.floor.uplink.is_some() {
            // The other participants are told the new state when the controlling function announces it.
            self.floor.stop_timers(self.timers);
            self.forward_to_controller(&holder.requester(), FloorMessageKind::Release);
        } else if self.holds_speech {
            let leg = holder.leg;
            self.floor.stop_timers(self.timers);
            self.floor.state = FloorState::Draining(holder);
            self.tell_state(leg);
        } else {
            self.grant_next();
        }
    }

    pub fn drained(&mut self) {
        if matches!(self.floor.state, FloorState::Draining(_)) {
            self.grant_next();
        }
    }

    /// Grants the floor to the first request in the queue, or else makes it idle (6.3.4.3.2).
    pub(super) fn grant_next(&mut self) {
        if !self.floor.queue.is_empty() {
            let next = self.floor.queue.remove(0);
            return self.grant(next, GrantDelivery::Retransmitted);
        }
        self.floor.stop_timers(self.timers);
        self.floor.state = FloorState::Idle;
        self.floor.retransmission = self.start(self.settings.t7, FloorTimer::T7(IDLE_TRANSMISSIONS - 1));
        self.floor.silence = self.floor.t4.and_then(|t4| self.start(t4, FloorTimer::T4));
        self.announce();
    }

    /// Whether a speech packet from this leg is to be forwarded.
    #[inline]
    pub fn admits_speech(&mut self, key: LegKey) -> bool {
        let (now, is_from_controller) = (self.cx.now, self.is_uplink(key));
        match &mut self.floor.state {
            FloorState::Taken { holder, last_speech, has_spoken, revoked } if holder.leg == key => {
                // T1 is not restarted for each packet. When it fires, it checks `last_speech`.
                *last_speech = now;
                if !std::mem::replace(has_spoken, true) && revoked.is_none() {
                    self.timers.clear(&mut self.floor.retransmission);
                    self.floor.limit = self.start(self.settings.t2, FloorTimer::T2);
                }
                return true;
            }
            FloorState::Taken { .. } if is_from_controller => return false,
            // Speech from the controlling function may arrive before its Floor Taken.
            _ if is_from_controller => return true,
            FloorState::Closed => {}
            _ if now < self.legs[key].no_revoke_before => {}
            _ => {
                self.legs[key].no_revoke_before = now + self.settings.t8;
                self.tell_revoked(&key.into(), Revocation::NoPermission);
            }
        }
        false
    }

    pub fn set_urgency(&mut self, urgency: Urgency) {
        self.floor.indicator.urgency = urgency;
        if let FloorState::Taken { holder, .. } | FloorState::Draining(holder) = &mut self.floor.state {
            holder.urgency = holder.urgency.min(urgency);
        }
        self.floor.queue.iter_mut().for_each(|request| request.urgency = request.urgency.min(urgency));
        self.floor.queue.sort_by_key(|request| std::cmp::Reverse(request.rank()));
    }

    pub fn handle_timer(&mut self, timer: FloorTimer) {
        match (timer, &self.floor.state) {
            (FloorTimer::T1, &FloorState::Taken { last_speech, .. })
                if self.cx.now - last_speech < self.settings.t1 =>
            {
                self.floor.silence = self.start(self.settings.t1 - (self.cx.now - last_speech), FloorTimer::T1);
            }
            (FloorTimer::T1 | FloorTimer::T3, _) => self.end_burst(),
            (FloorTimer::T2, _) => self.revoke(Revocation::TalkedTooLong),
            (FloorTimer::T4, _) => self.events.push(MediaEvent::Inactive(self.key)),
            (FloorTimer::T7(remaining), _) => {
                self.floor.retransmission =
                    (remaining > 1).then(|| self.start(self.settings.t7, FloorTimer::T7(remaining - 1))).flatten();
                self.announce();
            }
            (FloorTimer::T8, FloorState::Taken { holder, revoked: Some(cause), .. }) => {
                self.tell_revoked(&holder.requester(), *cause);
                self.floor.retransmission = self.start(self.settings.t8, FloorTimer::T8);
            }
            (FloorTimer::T8, _) => {}
            (FloorTimer::T20(remaining), _) => {
                self.floor.retransmission =
                    (remaining > 1).then(|| self.start(self.settings.t20, FloorTimer::T20(remaining - 1))).flatten();
                self.tell_granted();
            }
        }
    }

    pub(super) fn start(&mut self, after: Duration, timer: FloorTimer) -> Option<TimerId> {
        Some(self.timers.start(self.cx.now + after, media::MediaTimer::Floor(self.key, timer)))
    }
}

impl From<Implicit> for GrantDelivery {
    /// Floor Granted is retransmitted, since it may arrive before the 200 and be dropped.
    fn from(implicit: Implicit) -> GrantDelivery {
        if implicit == Implicit::Sdp { GrantDelivery::InSdp } else { GrantDelivery::Retransmitted }
    }
}
