//! Call control: sessions, and the legs that join members to them.
//!
//! A group call passes through [`admission`], [`setup`] and [`invitation`], and ends in [`release`].

mod acknowledged;
mod admission;
mod alert;
mod checkpoint;
mod constituents;
mod containment;
mod events;
mod invitation;
mod join;
mod legs;
mod non_controlling;
mod pacing;
mod priority;
mod private;
mod record;
mod release;
mod renegotiation;
mod session;
mod setup;
mod shedding;

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use hashbrown::HashMap;
use slotmap::SecondaryMap;

pub use self::admission::{ResumedInvite, check_right, check_service};
use self::containment::CurrentCall;
use self::session::Leg;
pub use self::session::{LegState, Session};
pub use self::shedding::is_authorised_urgent;
use super::ControllingAgent;
use super::affiliation::Affiliations;
use super::conference::Conferences;
use super::emergency::Emergencies;
use super::fan_out::FanOutJob;
use super::policy::Policy;
use super::regrouping::Regrouping;
use crate::base::{Gauges, PrehashedMap, Time};
use crate::directory::{Id, MemberIndex, Party};
use crate::media::{LegKey, MediaPlane, SessionKey};
use crate::role::Env;
use crate::sip::Token;
use crate::timer::{TimerId, Wheel};

/// What call control may act on besides the calls themselves. It dereferences to the shard's [`Env`].
pub struct CallEnv<'a> {
    pub env: &'a mut Env,
    pub media: &'a mut MediaPlane,
    pub policy: &'a Policy,
    pub(super) agent: &'a mut ControllingAgent,
    pub affiliations: &'a mut Affiliations,
    pub emergencies: &'a mut Emergencies,
    pub conferences: &'a mut Conferences,
    pub regrouping: &'a mut Regrouping,
    pub jobs: &'a mut VecDeque<FanOutJob>,
}

impl Deref for CallEnv<'_> {
    type Target = Env;

    fn deref(&self) -> &Env {
        self.env
    }
}

impl DerefMut for CallEnv<'_> {
    fn deref_mut(&mut self) -> &mut Env {
        self.env
    }
}

enum CallTimer {
    /// The acknowledged call set-up timer.
    Tng1(SessionKey),
    /// The group call timer, or the private call timer.
    Tng3(SessionKey),
    /// An invitation has rung too long.
    Ringing(LegKey),
    /// The floor of a temporary group has waited long enough for its constituents.
    Merging(SessionKey),
    /// A session's invitations have paused long enough.
    Pacing(SessionKey),
}

/// The sessions of one shard. A session and a leg have the same keys here as in the media plane.
#[derive(Default)]
pub struct Calls {
    pub sessions: SecondaryMap<SessionKey, Box<Session>>,
    /// A leg may outlive its session, until the job that releases it has reached it.
    pub legs: SecondaryMap<LegKey, Leg>,
    by_group: HashMap<Id, SessionKey>,
    /// By the secret of the session identity.
    by_identity: PrehashedMap<SessionKey>,
    timers: Wheel<CallTimer>,
    current: Cell<Option<CurrentCall>>,
}

impl Calls {
    /// The group's session, if it has one.
    pub fn ongoing(&self, group: &Id) -> Option<SessionKey> {
        self.by_group.get(group).copied()
    }

    pub fn session_of_group(&self, group: &Id) -> Option<&Session> {
        self.ongoing(group).map(|key| &*self.sessions[key])
    }

    pub fn session_named(&self, identity: Token) -> Option<SessionKey> {
        self.by_identity.get(&identity.secret).copied()
    }

    /// A leg's session and member. `None` once the leg is gone or its session has ended.
    pub fn session_of(&self, leg: LegKey) -> Option<(SessionKey, MemberIndex)> {
        let leg = self.legs.get(leg)?;
        self.set_current(leg.session);
        self.sessions.contains_key(leg.session).then_some((leg.session, leg.member_index))
    }

    fn party_of(&self, leg: LegKey) -> Party {
        self.session_of(leg).map_or(Party::User, |(session, index)| self.sessions[session].member(index).party)
    }

    pub fn has_joined(&self, session: &Session, member: MemberIndex) -> bool {
        session.states[member].leg.is_some_and(|leg| self.legs[leg].has_joined())
    }

    /// When one of a session's timers will expire, if it is running.
    pub fn deadline(&self, timer: Option<TimerId>) -> Option<Time> {
        self.timers.deadline(timer?)
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    pub fn add_gauges(&self, gauges: &mut Gauges) {
        gauges.sessions += self.sessions.len();
        gauges.legs += self.legs.len();
        gauges.timers += self.timers.len();
    }
}
