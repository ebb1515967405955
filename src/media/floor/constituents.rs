//! The floor of a temporary group's call, where one leg stands for all the users of a constituent (TS 24.380 6.3.4.7).

use std::rc::Rc;

use super::{Claim, Denial, Field, Indicator, Message, Outcome, Server, State, Track, Who};
use crate::directory::{Group, Id, Urgency};
use crate::media::{LegKey, Plane, SessionKey};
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
    pub(super) fn of(message: &Message<'_>, track: Option<Rc<Track>>) -> Talker {
        Talker {
            user: message.id(Field::UserId),
            priority: message.priority().unwrap_or(0),
            urgency: Indicator::urgency_in(message.number(Field::Indicator).unwrap_or(0)),
            ssrc: message.ssrc().or(Some(message.sender)),
            track,
        }
    }
}

impl Server<'_> {
    /// A user whom the link may not name talks under the name of its group.
    pub(super) fn claim_of(&self, link: LegKey, talker: Talker) -> Option<Claim> {
        let claim = self.claim(link, talker.priority, talker.ssrc)?;
        let routes = self.legs[link].participant()?.link.as_ref()?;
        let name = talker.user.filter(|user| routes.speaks_for(&claim.name, user));
        Some(Claim {
            name: name.unwrap_or(claim.name),
            urgency: talker.urgency.min(claim.urgency),
            track: talker.track,
            ..claim
        })
    }

    /// Before the floor opens, every request waits, whether its sender has negotiated queueing or not.
    pub(super) fn gather(&mut self, claim: Claim) -> Result<Outcome, Denial> {
        self.enqueue(claim, self.settings.max_queue + Group::MAX_CONSTITUENTS)
    }

    /// Gives the floor to the best of the gathered requests, once the caller and the constituents are all there.
    pub(super) fn open_to_gathered(&mut self) {
        if !self.floor.is_due || self.floor.awaits_constituents || !matches!(self.floor.state, State::Closed) {
            return;
        }
        self.pass_on();
        let cannot_wait: Vec<Who> = self.floor.queue.iter().map(Claim::who).filter(|who| !self.queues(who)).collect();
        for who in cannot_wait {
            self.dequeue(&who);
            self.deny(&who, Denial::AnotherHasTheFloor);
        }
    }

    fn merge(&mut self, link: LegKey, talker: Option<Talker>) {
        let claim = talker.and_then(|talker| self.claim_of(link, talker));
        match claim {
            // One who is talking already goes before others of the same rank.
            Some(claim) if matches!(self.floor.state, State::Closed) => {
                self.floor.queue.retain(|queued| !queued.is(&claim.who()));
                let place = self.floor.queue.partition_point(|queued| queued.rank() > claim.rank());
                self.floor.queue.insert(place, claim);
            }
            Some(claim) => _ = self.settle(claim, super::Implicit::Message),
            None => self.tell_state(link),
        }
    }
}

impl Plane {
    /// The floor stays closed until [`Plane::all_responses_in`], since a constituent may have a talker.
    pub fn await_constituents(&mut self, key: SessionKey) {
        self.sessions[key].floor.awaits_constituents = true;
    }

    /// Every non-controlling function has given its final response, and its floor request if it had one.
    pub fn all_responses_in(&mut self, cx: &mut Context, key: SessionKey) {
        self.with_floor(cx, key, |server| {
            server.floor.awaits_constituents = false;
            server.open_to_gathered();
        });
    }

    /// Takes the request of whoever had the floor in a constituent's own call. `None` if it could not be read.
    pub fn merge_talker(&mut self, cx: &mut Context, link: LegKey, talker: Option<Talker>) {
        self.with_floor(cx, self.legs[link].session, |floor| floor.merge(link, talker));
    }
}
