//! The floor of a temporary group's call, where one leg stands for all the users of a constituent (TS 24.380 6.3.4.7).

use std::rc::Rc;

use super::{
    Denial, FloorField, FloorMessage, FloorOutcome, FloorParticipant, FloorRequest, FloorServer, FloorState, Indicator,
    Track,
};
use crate::directory::{Group, Id, Urgency};
use crate::media::{LegKey, MediaPlane, SessionKey};
use crate::sip::Context;

/// A floor request of someone behind a non-controlling function, in a floor message or in SIP INFO.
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
    /// A user whom the link may not name talks under the name of its group.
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

    /// Before the floor opens, every request waits, whether its sender has negotiated queueing or not.
    pub(super) fn queue_before_opening(&mut self, request: FloorRequest) -> Result<FloorOutcome, Denial> {
        self.enqueue(request, self.settings.max_queue + Group::MAX_CONSTITUENTS)
    }

    /// Gives the floor to the best of the gathered requests, once the caller and the constituents are all there.
    pub(super) fn open_to_queued(&mut self) {
        if !self.floor.is_due || self.floor.awaits_constituents || !matches!(self.floor.state, FloorState::Closed) {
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
            // One who is talking already goes before others of the same rank.
            Some(request) if matches!(self.floor.state, FloorState::Closed) => {
                self.floor.queue.retain(|queued| !queued.is(&request.requester()));
                let place = self.floor.queue.partition_point(|queued| queued.rank() > request.rank());
                self.floor.queue.insert(place, request);
            }
            Some(request) => _ = self.settle(request, super::Implicit::Message),
            None => self.tell_state(link),
        }
    }
}

impl MediaPlane {
    /// The floor stays closed until [`MediaPlane::all_responses_in`], since a constituent may have a talker.
    pub fn await_constituents(&mut self, key: SessionKey) {
        self.sessions[key].floor.awaits_constituents = true;
    }

    /// Every non-controlling function has given its final response, and its floor request if it had one.
    pub fn all_responses_in(&mut self, cx: &mut Context, key: SessionKey) {
        self.with_floor(cx, key, |server| {
            server.floor.awaits_constituents = false;
            server.open_to_queued();
        });
    }

    /// Takes the request of whoever had the floor in a constituent's own call. `None` if it could not be read.
    pub fn merge_talker(&mut self, cx: &mut Context, link: LegKey, talker: Option<Talker>) {
        self.with_floor(cx, self.legs[link].session, |floor| floor.merge(link, talker));
    }
}
