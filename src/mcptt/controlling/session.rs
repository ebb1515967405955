//! A group session and its legs.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::Controlling;
use super::acknowledged::{AcknowledgedSetup, Outlook};
use super::constituents::Merging;
use super::interworking::keying_of;
use crate::base::{Hex, Secret, Sink, put};
use crate::directory::{Group, Id, Member, MemberIndex, Party, Right, Urgency};
use crate::mcptt::info::Indications;
use crate::media::floor::Indicator;
use crate::media::{LegKey, Participant, SessionKey, Signalling};
use crate::report::CallLog;
use crate::role::Env;
use crate::routing::Targets;
use crate::sdp::{Codec, Local, Remote};
use crate::sip::agent::DialogKey;
use crate::sip::{Status, Target, Token};
use crate::timer::TimerId;

pub struct Session {
    /// The user part of the MCPTT session identity.
    pub identity: Token,
    /// As it was when the call began.
    pub group: Arc<Group>,
    pub caller: MemberIndex,
    /// The user who began the call, where the caller is another server's group.
    pub originator: Option<Id>,
    /// The seat of the temporary group that this call is part of, while that has a leg.
    pub controller: Option<MemberIndex>,
    pub merging: Option<Box<Merging>>,
    pub seats: Vec<Place>,
    /// The seats that have a leg, joined or not.
    pub occupied: u32,
    /// Invitations with no final response.
    pub ringing: u32,
    /// Members not yet invited, in seat order. The first `quota` are about to be; the rest are the reserve.
    pub uninvited: VecDeque<MemberIndex>,
    pub quota: u32,
    pub invitation: Template,
    pub is_broadcast: bool,
    /// A private call without floor control.
    pub is_duplex: bool,
    /// Until the caller has a final response.
    pub setup: Option<Box<Setup>>,
    /// The caller was answered with warning 111.
    pub proceeded_without: bool,
    pub tng3: Option<TimerId>,
    pub log: CallLog,
}

#[derive(Clone, Copy, Default)]
pub struct Place {
    pub leg: Option<LegKey>,
    /// The set-up waits for this member.
    pub required: bool,
    /// The member has asked for privacy in this session.
    pub private: bool,
    /// The member is in the call, or has been.
    pub has_attended: bool,
    pub was_invited: bool,
    /// The constituent that the member takes part through.
    pub part: Option<MemberIndex>,
}

/// What all of a session's invitations share.
pub struct Template {
    /// Whole header lines.
    pub headers: Box<[u8]>,
    pub codec: Rc<Codec>,
    pub payload_type: u8,
    pub offers_keys: bool,
}

pub struct Setup {
    pub machine: AcknowledgedSetup,
    pub tng1: Option<TimerId>,
    /// The best failure so far.
    pub best: Option<Status>,
    /// Not all could be invited (warning 122).
    pub over_capacity: bool,
    /// The controlling function has been told that a member will answer automatically.
    pub has_promised: bool,
}

pub struct Leg {
    pub session: SessionKey,
    pub seat: MemberIndex,
    pub dialog: DialogKey,
    pub state: LegState,
    pub local: Local,
    /// The priority that the participant knows of, and the one in our re-INVITE under way.
    pub told: Urgency,
    pub telling: Urgency,
    pub reinvite_due: bool,
    /// It comes from a checkpoint, and has no media until our re-INVITE is answered.
    pub is_resuming: bool,
    /// Our 200 had an offer, so the ACK has the answer.
    pub awaits_answer: bool,
    /// To be sent in an INFO after the ACK (6.3.3.1.18).
    pub pending_info: Option<Indications>,
    /// Our 200 said that the floor is taken, so an INFO must say by whom.
    pub owes_floor_request: bool,
}

pub enum LegState {
    /// We have invited the member.
    Ringing(Box<Ringing>),
    /// The member's INVITE awaits our answer.
    Calling(Box<Calling>),
    Joined,
}

pub struct Ringing {
    pub timer: Option<TimerId>,
    pub uri: Id,
    pub target: Target,
    /// Where to try if this attempt fails, or is silent for `patience`.
    pub other_hops: Targets,
    pub failover_timeout: Duration,
    /// The answer in a provisional response, which the 200 need not repeat.
    pub early_answer: Option<Remote>,
    /// The Min-SE of a 422, or zero.
    pub min_session: u32,
    /// The seat from which a constituent of our own is to list its members.
    pub page: u32,
}

pub struct Calling {
    pub offer: Remote,
    pub signalling: Signalling,
    /// It is a re-join that names no group, so the answer does.
    pub asks_for_group: bool,
}

impl Place {
    /// The member has been neither invited nor in the call.
    pub fn is_new(&self) -> bool {
        !self.was_invited && !self.has_attended
    }
}

impl Leg {
    pub fn new(
        session: SessionKey,
        seat: MemberIndex,
        dialog: DialogKey,
        state: LegState,
        local: Local,
        told: Urgency,
    ) -> Leg {
        Leg {
            session,
            seat,
            dialog,
            state,
            local,
            told,
            telling: told,
            reinvite_due: false,
            is_resuming: false,
            awaits_answer: false,
            pending_info: None,
            owes_floor_request: false,
        }
    }

    pub fn has_joined(&self) -> bool {
        matches!(self.state, LegState::Joined)
    }
}

impl Session {
    /// With nobody in it, and no set-up.
    pub fn new(identity: Token, group: Arc<Group>, caller: MemberIndex, invitation: Template, log: CallLog) -> Session {
        Session {
            identity,
            seats: vec![Place::default(); group.len()],
            group,
            caller,
            originator: None,
            controller: None,
            merging: None,
            occupied: 0,
            ringing: 0,
            uninvited: VecDeque::new(),
            quota: 0,
            invitation,
            is_broadcast: false,
            is_duplex: false,
            setup: None,
            proceeded_without: false,
            tng3: None,
            log,
        }
    }

    pub fn member(&self, seat: MemberIndex) -> &Member {
        self.group.member(seat)
    }

    pub fn place(&mut self, seat: MemberIndex) -> &mut Place {
        &mut self.seats[seat.index()]
    }

    pub fn outlook(&self) -> Outlook {
        Outlook { pending: self.ringing + self.quota, reserve: self.uninvited.len() as u32 - self.quota }
    }

    /// Invitations hold their places, so late answers cannot overfill the call. A controlling function takes none.
    pub fn is_full(&self) -> bool {
        let taken = self.occupied + self.quota - u32::from(self.controller.is_some());
        self.group.max_participants.is_some_and(|most| taken >= most)
    }

    pub fn controller_leg(&self) -> Option<LegKey> {
        self.seats[self.controller?.index()].leg
    }

    /// The group that participants are told they are in: the outermost.
    pub fn called_group(&self) -> &Id {
        self.controller.map_or(&self.group.id, |seat| &self.member(seat).id)
    }

    /// A user whom a constituent has brought into the call, and that constituent.
    pub fn enlisted(&self, user: &[u8]) -> Option<(&Member, &Id)> {
        let seat = self.group.index_of(user)?;
        Some((self.member(seat), &self.member(self.seats[seat.index()].part?).id))
    }

    /// The constituent that a member is called for, if the call is a temporary group's.
    pub fn associated_group(&self, seat: MemberIndex) -> Option<&Id> {
        let part = self.seats[seat.index()].part.map(|part| &self.member(part).id);
        part.or(self.controller.map(|_| &self.group.id)).filter(|_| !self.member(seat).is_group())
    }

    /// Whether the seat is a user's, other than the one who began the call.
    pub fn is_invitee(&self, seat: MemberIndex) -> bool {
        let member = self.member(seat);
        !member.is_group() && seat != self.caller && self.originator.as_ref() != Some(&member.id)
    }

    /// Whether a member has a leg, or is about to be invited.
    pub fn holds_place(&self, seat: MemberIndex) -> bool {
        self.seats[seat.index()].leg.is_some()
            || self.uninvited.binary_search(&seat).is_ok_and(|index| index < self.quota as usize)
    }

    /// Adds a member to those to invite, or to the reserve if the call is full.
    pub fn enqueue(&mut self, seat: MemberIndex) {
        if let Err(index) = self.uninvited.binary_search(&seat) {
            self.quota += u32::from(!self.is_full());
            self.uninvited.insert(index, seat);
        }
    }

    pub fn dequeue(&mut self, seat: MemberIndex) {
        if let Ok(index) = self.uninvited.binary_search(&seat) {
            self.uninvited.remove(index);
            self.quota -= u32::from(index < self.quota as usize);
        }
    }

    /// The seat of a user who is a member now, though perhaps not when the call began.
    pub fn seat_for(&mut self, member: &Member) -> MemberIndex {
        self.group.index_of(member.id.as_bytes()).unwrap_or_else(|| {
            self.seats.push(Place::default());
            Arc::make_mut(&mut self.group).add_member(member.clone())
        })
    }

    /// The member's MCPTT ID, or the alias that stands for it in this session (10.1.1.4.1.1 note 4).
    pub fn public_name(&self, secret: &Secret, seat: MemberIndex) -> Id {
        let id = &self.member(seat).id;
        if !self.seats[seat.index()].private || self.member(seat).is_group() {
            return id.clone();
        }
        let mut alias = Vec::new();
        put!(
            alias,
            "sip:anonymous-",
            Hex::<12>(secret.hash(&[&self.identity.secret.to_le_bytes(), id.as_bytes()])),
            "@anonymous.invalid"
        );
        Id::from_canonical(&alias.into())
    }
}

impl Controlling {
    /// The media of a session that is about to be added. Its key is the session's.
    pub(super) fn add_media(&mut self, cx: &mut Env, group: &Group, broadcast: bool, is_duplex: bool) -> SessionKey {
        let indicator = Indicator { urgency: self.urgency(&group.id), broadcast, temporary: group.is_temporary() };
        // A chat is meant to stand idle, unless its document says otherwise.
        let t4 = group.hang_timer.or(self.media.settings().floor.t4.filter(|_| group.invites_members));
        let key = self.media.add_session(cx, indicator, t4);
        if is_duplex {
            self.media.make_duplex(key);
        }
        key
    }

    pub(super) fn add_session(&mut self, key: SessionKey, session: Session) {
        self.by_identity.insert(session.identity.secret, key);
        self.state_of(&session.group.id).session = Some(key);
        self.sessions.insert(key, Box::new(session));
        self.suspect(key);
    }

    /// `None` once the leg is gone or its session has ended.
    pub(super) fn session_of(&self, leg: LegKey) -> Option<(SessionKey, MemberIndex)> {
        let leg = self.legs.get(leg)?;
        self.suspect(leg.session);
        self.sessions.contains_key(leg.session).then_some((leg.session, leg.seat))
    }

    pub(super) fn party_of(&self, leg: LegKey) -> Party {
        self.session_of(leg).map_or(Party::User, |(session, seat)| self.sessions[session].member(seat).party)
    }

    /// Whether a member may key by RFC 4733 events: a plain phone, or a gateway that is set to.
    pub(super) fn takes_events(&self, cx: &Env, session: &Session, seat: MemberIndex) -> bool {
        let part = || self.directory.group(session.associated_group(seat)?.as_bytes());
        match session.member(seat).party {
            Party::User => session.group.plain_phones || part().is_some_and(|part| part.plain_phones),
            _ => keying_of(cx, session.member(seat)).is_some_and(|keying| keying.events.is_some()),
        }
    }

    pub(super) fn seat_leg(&mut self, key: LegKey, leg: Leg) {
        let session = &mut self.sessions[leg.session];
        session.place(leg.seat).leg = Some(key);
        session.occupied += 1;
        if session.member(leg.seat).party == Party::Controller {
            session.controller = Some(leg.seat);
        }
        session.ringing += u32::from(matches!(leg.state, LegState::Ringing(_)));
        self.legs.insert(key, leg);
    }

    /// Makes a leg a participant, in signalling and in media.
    pub(super) fn mark_joined(&mut self, cx: &mut Env, key: LegKey, remote: &Remote, signalling: Signalling) {
        let leg = &mut self.legs[key];
        let session = &mut self.sessions[leg.session];
        if let LegState::Ringing(mut ringing) = std::mem::replace(&mut leg.state, LegState::Joined) {
            self.timers.clear(&mut ringing.timer);
            session.ringing -= 1;
        }
        session.place(leg.seat).has_attended = true;
        session.seat_changed(cx, leg.seat);
        let member = session.member(leg.seat);
        let own_urgency =
            self.groups.get(&session.group.id).map_or(Urgency::Normal, |state| state.urgency_of(&member.id));
        let rights = [(Right::EmergencyCall, Urgency::Emergency), (Right::ImminentPerilCall, Urgency::ImminentPeril)];
        let highest = || rights.into_iter().find(|(right, _)| member.rights.has(*right)).map(|(_, urgency)| urgency);
        let participant = Participant {
            name: session.public_name(&cx.secret, leg.seat),
            max_priority: member.priority,
            receive_only: member.receive_only || (session.is_broadcast && leg.seat != session.caller),
            urgency: if member.is_group() { highest().unwrap_or_default() } else { own_urgency },
            participant_type: member.participant_type.clone(),
            link: member.is_group().then(|| cx.router.routes().clone()),
        };
        self.media.negotiated(cx, key, remote, &leg.local, signalling);
        if let Some(keying) = keying_of(cx, member) {
            self.media.key_by(cx, key, keying, leg.local.codec());
        }
        self.media.connect(cx, key, participant);
        if member.party == Party::Controller {
            self.media.follow_controller(cx, key);
        }
        let (session, seat) = (leg.session, leg.seat);
        self.roster_changed(cx, session, seat);
    }

    /// Ends a leg's dialog and media, and frees its seat. The session is not told.
    pub(super) fn drop_leg(&mut self, cx: &mut Env, key: LegKey) {
        let Some(mut leg) = self.legs.remove(key) else { return };
        self.agent.hang_up(cx, leg.dialog);
        self.media.remove_leg(cx, key);
        if let LegState::Ringing(ringing) = &mut leg.state {
            self.timers.clear(&mut ringing.timer);
        }
        let Some(session) = self.sessions.get_mut(leg.session) else { return };
        session.place(leg.seat).leg = None;
        session.seat_changed(cx, leg.seat);
        session.occupied -= 1;
        session.controller.take_if(|seat| *seat == leg.seat);
        session.ringing -= u32::from(matches!(leg.state, LegState::Ringing(_)));
        if leg.has_joined() {
            let required = session.place(leg.seat).required;
            if let Some(setup) = &mut session.setup {
                setup.machine.left(required);
            }
            self.roster_changed(cx, leg.session, leg.seat);
        }
    }
}
