//! Overload control between neighbours by RFC 7339, with its loss algorithm.
//!
//! A client offers to take part with two Via parameters. The server's responses then say what share of its requests
//! the client should hold back. How large a share this server asks for is decided in `engine`.

mod next_hops;
mod via;

use std::time::Duration;

pub use self::next_hops::NextHops;
pub use self::via::{Feedback, OFFER, may_have_parameters, takes_part, write_without_parameters};
use super::{Context, Flow, Name, Request, Transport};
use crate::base::{Counter, Time, text};

/// How long a request to hold traffic back is in force, unless a later response renews it.
pub const VALIDITY: Duration = Duration::from_millis(250);
/// How far each percent puts `oc-seq` ahead of the clock.
///
/// A peer keeps one value for all our shards: the one with the highest `oc-seq`. With this lead that is the value of
/// the most loaded shard, although shards share nothing. For a shard's own `oc-seq` to keep rising, its value must fall
/// by less than one percent in this time.
pub const LEAD_PER_PERCENT: Duration = Duration::from_millis(4);

/// The next hops that our requests offer overload control to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Advertise {
    #[default]
    Off,
    Trusted,
    All,
}

/// A shard's state as a server and as a client of overload control.
#[derive(Default)]
pub struct OverloadControl {
    pub advertise: Advertise,
    /// The Resource-Priority values of emergency and imminent peril calls.
    pub urgent_priorities: [String; 2],
    pub next_hops: NextHops,
    /// The percentage that we ask clients to hold back, and when it was decided.
    asked: (u8, Time),
}

impl OverloadControl {
    /// Asks clients to hold back `percent` of their requests, which is at most 99.
    pub fn ask(&mut self, now: Time, percent: u8) {
        self.asked = (percent, now);
    }

    /// What to tell a client now.
    pub fn feedback(&self, now: Time) -> Feedback {
        match self.asked {
            // A shard that hears nothing makes no new decision. Its last lapses once the clock has passed its `oc-seq`.
            (percent @ 1.., decided) if now < decided + LEAD_PER_PERCENT * 100 => Feedback::new(percent, decided),
            _ => Feedback::new(0, now),
        }
    }

    /// Whether a trusted peer marks a request as an emergency or imminent peril call (5.10.1).
    pub fn is_urgent(&self, request: &Request<'_>) -> bool {
        let is_urgent = |value| self.urgent_priorities.iter().any(|urgent| text::is(value, urgent));
        request.source.trusted && request.message.list(Name::ResourcePriority).any(is_urgent)
    }
}

impl Context {
    /// The parameters for a response's top Via, if its request's sender takes part.
    #[inline]
    pub fn feedback_if(&self, takes_part: bool) -> Option<Feedback> {
        takes_part.then(|| self.overload.feedback(self.now))
    }

    /// Whether our requests on a flow offer overload control.
    #[inline]
    pub fn offers_overload_control(&self, flow: Flow) -> bool {
        flow.transport != Transport::Internal
            && match self.overload.advertise {
                Advertise::Off => false,
                Advertise::Trusted => self.trusts(flow.remote.ip()),
                Advertise::All => true,
            }
    }

    /// Draws whether a new ordinary request is among those that its next hop has asked us to hold back.
    #[inline]
    pub fn holds_back(&mut self, flow: Flow) -> bool {
        let percent = self.overload.next_hops.percent(self.now, flow.remote);
        let holds_back = percent > 0 && self.random.below(100) < percent.into();
        self.counters.add(Counter::HeldBack, holds_back.into());
        holds_back
    }
}
