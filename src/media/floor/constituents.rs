//! Floor control in a temporary group's call, where one leg carries all the users of a constituent group (TS 24.380
//! 6.3.4.7). Such a leg, to a non-controlling function, is called a link.

use std::rc::Rc;

use super::{
    Denial, FloorField, FloorMessage, FloorOutcome, FloorParticipant, FloorRequest, FloorServer, FloorState, Indicator,
    Track,
};
use crate::directory::{Group, Id, Urgency};
use crate::media::{LegKey, MediaPlane, SessionKey};
use crate::sip::Context;

/// The floor request of a user behind a non-controlling function, from a floor message or from SIP INFO.
pub struct Talker {
    pub user: Option<Id>,
    pub priority: u8,
    pub urgency: Urgency,
    pub ssrc: Option<u32>,
    pub track: Option<Rc<Track>>,
}

impl Talker {
    pub(super) fn of(message: &FloorMessage<'_>, track: Option<Rc<Track>>) -> Talker {
        Talker {
            user: message.id(FloorField::UserId),
            priority: message.priority().unwrap_or(0),
            urgency: Indicator::urgency_in(message.number(FloorField::Indicator).unwrap_or(0)),
            ssrc: message.ssrc().or(Some(message.sender)),
            track,
        }
    }
}

impl FloorServer<'_> {
    /// The floor request for a talker behind a link. If the link may not assert that user, its group's ID is used.
    pub(super) fn request_of(&self, link: LegKey, talker: Talker) -> Option<FloorRequest> {
        let request = self.request(link, talker.priority, talker.ssrc)?;
        let routes = self.legs[link].participant()?.link.as_ref()?;
        let name = talker.user.filter(|user| routes.speaks_for(&request.name, user));
        Some(FloorRequest {
            name: name.unwrap_or(request.name),
            urgency: talker.urgency.min(request.urgency),
            track: talker.track,
            ..request
        })
    }

    /// Queues a request made before the floor opens, whether or not its sender negotiated queueing.
    pub(super) fn queue_before_opening(&mut self, request: FloorRequest) -> Result<FloorOutcome, Denial> {
        self.enqueue(request, self.settings.max_queue + Group::MAX_CONSTITUENTS)
    }

    /// Opens the floor once the caller is answered and all constituent groups have responded. The best queued request
    /// is granted, and those without queueing are denied.
    pub(super) fn open_to_queued(&mut self) {
        if !self.floor.is_caller_answered
            || self.floor.awaits_constituents
            || !matches!(self.floor.state, FloorState::Closed)
        {
            return;
        }
        self.grant_next();
        let cannot_wait: Vec<FloorParticipant> =
            self.floor.queue.iter().map(FloorRequest::requester).filter(|requester| !self.queues(requester)).collect();
        for requester in cannot_wait {
            self.dequeue(&requester);
            self.deny(&requester, Denial::AnotherHasTheFloor);
        }
    }

    fn merge(&mut self, link: LegKey, talker: Option<Talker>) {
        let request = talker.and_then(|talker| self.request_of(link, talker));
        match request {
            // Someone who is already talking goes ahead of other requests of the same rank.
            Some(request) if matches!(self.floor.state, FloorState::Closed) => {
                self.floor.queue.retain(|queued| !queued.is(&request.requester()));
                let place = self.floor.queue.partition_point(|queued| queued.rank() > request.rank());
                self.floor.queue.insert(place, request);
            }
            Some(request) => _ = self.arbitrate_implicit(request, super::Implicit::Message),
            None => self.tell_state(link),
        }
    }
}

impl MediaPlane {
    /// The floor stays closed until [`MediaPlane::all_responses_in`], since a constituent may have a talker.
    pub fn await_constituents(&mut self, key: SessionKey) {
        self.sessions[key].floor.awaits_constituents = true;
    }

    /// Call when every non-controlling function has sent its final response, and its floor request if it had one.
    pub fn all_responses_in(&mut self, cx: &mut Context, key: SessionKey) {
        self.with_floor(cx, key, |server| {
            server.floor.awaits_constituents = false;
            server.open_to_queued();
        });
    }

    /// Takes the floor request of whoever was talking in a constituent group's own call. `None` if it was unreadable.
    pub fn merge_talker(&mut self, cx: &mut Context, link: LegKey, talker: Option<Talker>) {
        self.with_floor(cx, self.legs[link].session, |floor| floor.merge(link, talker));
    }
}
