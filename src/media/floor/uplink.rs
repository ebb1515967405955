//! Floor control at a non-controlling function (TS 24.380 6.5). Floor requests are forwarded with Track Info on the
//! uplink, the leg to the controlling function, and its decisions are relayed back. The queue holds the requests that
//! it has yet to grant or deny.

use std::rc::Rc;

use slotmap::Key;

use super::{
    Denial, FloorField, FloorMessage, FloorMessageKind, FloorOutcome, FloorParticipant, FloorRequest, FloorServer,
    FloorState, FloorTimer, Revocation, Talker, Track,
};
use crate::base::Counter;
use crate::media::{LegKey, MediaEvent, MediaPlane, SessionKey};
use crate::sip::Context;

/// The fields that are copied when the controlling function's message is relayed to a participant.
const PASSED_FIELDS: [FloorField; 5] =
    [FloorField::RejectCause, FloorField::Duration, FloorField::Ssrc, FloorField::Priority, FloorField::QueueInfo];

#[derive(Clone, Copy)]
pub(super) struct Uplink {
    pub leg: LegKey,
    /// Whether our talker got the floor before the merge, and the controlling function has yet to rule on that.
    is_merging: bool,
}

/// A leg's participant reference in Track Info. It is unique among the legs that exist at one time.
fn reference_of(leg: LegKey) -> u32 {
    leg.data().as_ffi() as u32
}

impl FloorServer<'_> {
    pub(super) fn is_uplink(&self, leg: LegKey) -> bool {
        self.floor.uplink.is_some_and(|uplink| uplink.leg == leg)
    }

    /// The floor holder, if it is a participant on this side of the uplink.
    fn own_holder(&self) -> Option<FloorRequest> {
        match &self.floor.state {
            FloorState::Taken { holder, .. } if !self.is_uplink(holder.leg) => Some(holder.clone()),
            _ => None,
        }
    }

    fn track_of(&self, requester: &FloorParticipant) -> Rc<Track> {
        let leg = &self.legs[requester.leg];
        let kind = leg.participant().and_then(|participant| participant.participant_type.as_deref());
        let mut track = requester.track.as_deref().cloned().unwrap_or_else(|| Track::new(leg.queueing, kind));
        track.references.push(reference_of(requester.leg));
        Rc::new(track)
    }

    /// The participant that a message from the controlling function is for.
    fn addressee(&self, mut track: Track) -> Option<FloorParticipant> {
        let reference = track.references.pop()?;
        let leg = *self.connected.iter().find(|&&leg| reference_of(leg) == reference && !self.is_uplink(leg))?;
        Some(FloorParticipant { leg, track: (!track.references.is_empty()).then(|| Rc::new(track)) })
    }

    fn send_to_controller(&mut self, track: Rc<Track>, kind: FloorMessageKind) {
        if let Some(uplink) = self.floor.uplink {
            self.send(&FloorParticipant { leg: uplink.leg, track: Some(track) }, kind, |_| {});
        }
    }

    pub(super) fn forward_to_controller(&mut self, requester: &FloorParticipant, kind: FloorMessageKind) {
        self.send_to_controller(self.track_of(requester), kind);
    }

    fn send_request(&mut self, request: &FloorRequest) {
        let Some(uplink) = self.floor.uplink else { return };
        let to = FloorParticipant { leg: uplink.leg, track: Some(self.track_of(&request.requester())) };
        self.send_at(&to, FloorMessageKind::Request, request.urgency, |message| {
            message
                .field(FloorField::Priority, &[request.priority, 0])
                .field(FloorField::UserId, request.name.as_bytes());
            message.ssrc(request.ssrc);
        });
    }

    pub(super) fn ask_controller(&mut self, request: FloorRequest) -> Result<FloorOutcome, Denial> {
        let requester = request.requester();
        self.dequeue(&requester);
        if self.floor.queue.len() >= self.connected.len() + self.settings.max_queue {
            return Err(Denial::QueueFull);
        }
        self.send_request(&request);
        if !self.holds(&requester) {
            self.floor.queue.push(request);
        }
        Ok(FloorOutcome::Queued)
    }

    /// Handles a message from the controlling function.
    pub(super) fn receive_from_controller(&mut self, uplink: Uplink, message: &FloorMessage<'_>) {
        let track = message.field(FloorField::TrackInfo).and_then(Track::parse);
        let holder = self.own_holder();
        let addressee = match &track {
            Some(track) => self.addressee(track.clone()),
            None => holder.as_ref().map(FloorRequest::requester),
        };
        match (message.kind, addressee) {
            (FloorMessageKind::Idle, _) => match holder.filter(|_| uplink.is_merging) {
                Some(holder) => self.send_request(&holder),
                None => self.follow_state(None),
            },
            (FloorMessageKind::Taken, _) => self.taken_elsewhere(uplink.leg, message),
            (FloorMessageKind::Granted, Some(requester)) if self.holds(&requester) => {
                self.floor.uplink = Some(Uplink { is_merging: false, ..uplink });
                self.forward_to_participant(&requester, message);
            }
            (FloorMessageKind::Granted, requester) => {
                match requester.and_then(|requester| self.floor.queue.iter().position(|queued| queued.is(&requester))) {
                    Some(place) => {
                        let request = self.floor.queue.remove(place);
                        self.events.push(MediaEvent::Granted(request.leg));
                        self.forward_to_participant(&request.requester(), message);
                        self.follow_state(Some(request));
                    }
                    // The requester has released or left since it asked, so give the floor back.
                    None => track
                        .into_iter()
                        .for_each(|track| self.send_to_controller(Rc::new(track), FloorMessageKind::Release)),
                }
            }
            (FloorMessageKind::Deny, Some(requester)) if self.holds(&requester) => {
                if !uplink.is_merging {
                    self.tell_revoked(&requester, Revocation::NoPermission);
                }
                self.follow_state(None);
            }
            (FloorMessageKind::Deny, Some(requester)) => {
                self.dequeue(&requester);
                self.forward_to_participant(&requester, message);
            }
            (FloorMessageKind::Revoke, Some(requester)) if self.legs[requester.leg].gateway.is_some() => {
                self.release(&requester)
            }
            (FloorMessageKind::Revoke | FloorMessageKind::QueuePositionInfo, Some(requester)) => {
                self.forward_to_participant(&requester, message)
            }
            (FloorMessageKind::Ack, _) => {}
            _ => self.cx.counters.count(Counter::PacketsOutOfState),
        }
    }

    fn forward_to_participant(&mut self, requester: &FloorParticipant, message: &FloorMessage<'_>) {
        self.send(requester, message.kind, |out| {
            for (field, value) in PASSED_FIELDS.into_iter().filter_map(|field| Some((field, message.field(field)?))) {
                out.field(field, value);
            }
        });
    }

    fn taken_elsewhere(&mut self, uplink: LegKey, message: &FloorMessage<'_>) {
        let Some(group) = self.legs[uplink].participant().map(|participant| participant.name.clone()) else { return };
        let name = message.id(FloorField::GrantedParty).unwrap_or(group);
        if self.own_holder().is_none_or(|holder| holder.name != name) {
            let ssrc = message.ssrc();
            self.follow_state(Some(FloorRequest {
                leg: uplink,
                track: None,
                name,
                urgency: Default::default(),
                priority: 0,
                ssrc,
            }));
        }
    }

    /// Adopts the state that the controlling function announced: taken by `talker`, or idle.
    fn follow_state(&mut self, talker: Option<FloorRequest>) {
        if let Some(holder) = self.own_holder() {
            self.legs[holder.leg].no_revoke_before = self.cx.now + self.settings.t8;
            if self.floor.uplink.is_some_and(|uplink| uplink.is_merging) {
                // Our talker lost to another group's in the merge, and no other message would tell it so.
                self.tell_revoked(&holder.requester(), Revocation::Preempted);
                self.forward_to_controller(&holder.requester(), FloorMessageKind::Release);
            }
        }
        self.floor.uplink.iter_mut().for_each(|uplink| uplink.is_merging = false);
        self.set_holder(talker);
        self.announce();
    }

    /// Sets the floor holder. Only T1 runs here, and only for our own talker, to end a burst whose Floor Release was
    /// lost.
    fn set_holder(&mut self, talker: Option<FloorRequest>) {
        self.floor.stop_timers(self.timers);
        let last_speech = self.cx.now;
        self.floor.state = talker.map_or(FloorState::Idle, |holder| FloorState::Taken {
            holder,
            last_speech,
            has_spoken: true,
            revoked: None,
        });
        if self.own_holder().is_some() {
            self.floor.silence = self.start(self.settings.t1, FloorTimer::T1);
        }
    }

    /// Hands floor decisions to the controlling function on `leg`, whatever state the floor is in.
    fn follow_controller(&mut self, leg: LegKey) {
        let holder = self.own_holder();
        self.floor.uplink = Some(Uplink { leg, is_merging: holder.is_some() });
        self.floor.indicator.temporary = true;
        self.floor.awaits_constituents = false;
        if !matches!(self.floor.state, FloorState::Closed) {
            self.set_holder(holder);
        }
    }

    /// Resumes deciding the floor locally, because the controlling function has left the call.
    pub(super) fn resume_local_control(&mut self) {
        let is_own = self.own_holder().is_some();
        (self.floor.uplink, self.floor.indicator.temporary) = (None, false);
        self.floor.queue.sort_by_key(|request| std::cmp::Reverse(request.rank()));
        if is_own {
            self.floor.limit = self.start(self.settings.t2, FloorTimer::T2);
        } else if self.floor.is_caller_answered {
            self.grant_next();
        } else {
            self.floor.state = FloorState::Closed;
        }
    }
}

impl MediaPlane {
    /// Makes a leg the session's uplink: its controlling function decides the floor until that leg leaves.
    pub fn follow_controller(&mut self, cx: &mut Context, uplink: LegKey) {
        let session = self.legs[uplink].session;
        // The order matters: discarding the buffer first would grant the floor to the next in the queue.
        self.with_floor(cx, session, |floor| floor.follow_controller(uplink));
        self.discard_buffer(cx, session);
    }

    /// The floor request of our own participant who has the floor, in the form to send to the controlling function.
    pub fn own_talker(&mut self, cx: &mut Context, session: SessionKey) -> Option<Talker> {
        self.with_floor(cx, session, |floor| {
            let holder = floor.own_holder()?;
            let track = Some(floor.track_of(&holder.requester()));
            Some(Talker {
                user: Some(holder.name),
                priority: holder.priority,
                urgency: holder.urgency,
                ssrc: holder.ssrc,
                track,
            })
        })?
    }

    /// Sends the waiting floor requests to the controlling function, once it knows our address. `with_talker` adds the
    /// current talker's, for when that is not sent by SIP INFO.
    pub fn hand_over_requests(&mut self, cx: &mut Context, session: SessionKey, with_talker: bool) {
        self.with_floor(cx, session, |floor| {
            let requests = floor.own_holder().filter(|_| with_talker).into_iter().chain(floor.floor.queue.clone());
            requests.for_each(|request| floor.send_request(&request));
        });
    }
}
