//! A group session and its legs.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::acknowledged::{AcknowledgedSetup, OpenInvitations};
use super::constituents::Merging;
use super::pacing::Pacing;
use crate::base::{Hex, Secret, Sink, put};
use crate::directory::{Group, Id, Member, MemberIndex, Urgency};
use crate::mcptt::info::Indications;
use crate::media::{LegKey, SessionKey, Signalling};
use crate::report::CallLog;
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
    /// The member that stands for the temporary group that this call is part of, while that has a leg.
    pub controller: Option<MemberIndex>,
    pub merging: Option<Box<Merging>>,
    /// One for each member of `group`.
    pub states: Vec<MemberState>,
    /// How many members have a leg, joined or not.
    pub occupied: u32,
    /// Invitations with no final response.
    pub ringing: u32,
    /// Members not yet invited, in index order. The first `quota` are about to be. The rest are the reserve: they are
    /// beyond the maximum participant count, and are invited only in place of someone who refuses.
    pub uninvited: VecDeque<MemberIndex>,
    pub quota: u32,
    pub pacing: Pacing,
    pub invitation: InvitationTemplate,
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
pub struct MemberState {
    pub leg: Option<LegKey>,
    /// The set-up waits for this member.
    pub required: bool,
    /// The member has asked for privacy in this session.
    pub private: bool,
    /// The member is in the call, or has been.
    pub has_attended: bool,
    pub was_invited: bool,
    /// The constituent that the member takes part through.
    pub constituent: Option<MemberIndex>,
}

/// What all of a session's invitations share.
pub struct InvitationTemplate {
    /// Whole header lines.
    pub headers: Box<[u8]>,
    pub codec: Rc<Codec>,
    pub payload_type: u8,
    pub offers_keys: bool,
}

pub struct Setup {
    pub machine: AcknowledgedSetup,
    pub tng1: Option<TimerId>,
    /// The best failure response so far, which the caller gets if too few members accept.
    pub best: Option<Status>,
    /// Not all could be invited (warning 122).
    pub over_capacity: bool,
    /// As a non-controlling function, we have sent P-Answer-State: Unconfirmed to the controlling one.
    pub has_promised: bool,
}

pub struct Leg {
    pub session: SessionKey,
    pub member_index: MemberIndex,
    pub dialog: DialogKey,
    pub state: LegState,
    pub local: Local,
    /// The call's urgency as the participant knows it.
    pub signalled_urgency: Urgency,
    /// The urgency in our re-INVITE that is under way.
    pub pending_urgency: Urgency,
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
    pub has_response: bool,
    pub uri: Id,
    pub target: Target,
    /// Where to try if this attempt fails, or gets no response within `failover_timeout`.
    pub other_hops: Targets,
    pub failover_timeout: Duration,
    /// The answer in a provisional response, which the 200 need not repeat.
    pub early_answer: Option<Remote>,
    /// The Min-SE of a 422, or zero.
    pub min_session: u32,
    /// For a constituent of our own: the member index from which it is to list its members.
    pub page: u32,
}

pub struct Calling {
    pub offer: Remote,
    pub signalling: Signalling,
    /// It is a re-join that names no group, so the answer does.
    pub asks_for_group: bool,
}

impl MemberState {
    /// The member has been neither invited nor in the call.
    pub fn is_new(&self) -> bool {
        !self.was_invited && !self.has_attended
    }
}

impl Leg {
    pub fn new(
        session: SessionKey,
        member_index: MemberIndex,
        dialog: DialogKey,
        state: LegState,
        local: Local,
        signalled_urgency: Urgency,
    ) -> Leg {
        Leg {
            session,
            member_index,
            dialog,
            state,
            local,
            signalled_urgency,
            pending_urgency: signalled_urgency,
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
    pub fn new(
        identity: Token,
        group: Arc<Group>,
        caller: MemberIndex,
        invitation: InvitationTemplate,
        log: CallLog,
    ) -> Session {
        Session {
            identity,
            states: vec![MemberState::default(); group.len()],
            group,
            caller,
            originator: None,
            controller: None,
            merging: None,
            occupied: 0,
            ringing: 0,
            uninvited: VecDeque::new(),
            quota: 0,
            pacing: Pacing::default(),
            invitation,
            is_broadcast: false,
            is_duplex: false,
            setup: None,
            proceeded_without: false,
            tng3: None,
            log,
        }
    }

    pub fn member(&self, index: MemberIndex) -> &Member {
        self.group.member(index)
    }

    pub fn open_invitations(&self) -> OpenInvitations {
        OpenInvitations { pending: self.ringing + self.quota, reserve: self.uninvited.len() as u32 - self.quota }
    }

    /// Open invitations count, so that late answers cannot overfill the call. A controlling function does not.
    pub fn is_full(&self) -> bool {
        let taken = self.occupied + self.quota - u32::from(self.controller.is_some());
        self.group.max_participants.is_some_and(|most| taken >= most)
    }

    pub fn controller_leg(&self) -> Option<LegKey> {
        self.states[self.controller?].leg
    }

    /// The group that participants are told they are in: the temporary group, if this call is part of one.
    pub fn called_group(&self) -> &Id {
        self.controller.map_or(&self.group.id, |index| &self.member(index).id)
    }

    /// A user whom a constituent has brought into the call, and that constituent.
    pub fn enlisted(&self, user: &[u8]) -> Option<(&Member, &Id)> {
        let index = self.group.index_of(user)?;
        Some((self.member(index), &self.member(self.states[index].constituent?).id))
    }

    /// The constituent that a member is called for, if the call is a temporary group's.
    pub fn associated_group(&self, index: MemberIndex) -> Option<&Id> {
        let constituent = self.states[index].constituent.map(|constituent| &self.member(constituent).id);
        constituent.or(self.controller.map(|_| &self.group.id)).filter(|_| !self.member(index).is_group())
    }

    /// Whether the member is a user, other than the one who began the call.
    pub fn is_invitee(&self, index: MemberIndex) -> bool {
        let member = self.member(index);
        !member.is_group() && index != self.caller && self.originator.as_ref() != Some(&member.id)
    }

    /// Whether a member has a leg, or is about to be invited.
    pub fn counts_toward_limit(&self, index: MemberIndex) -> bool {
        self.states[index].leg.is_some()
            || self.uninvited.binary_search(&index).is_ok_and(|position| position < self.quota as usize)
    }

    /// Adds a member to those to invite, or to the reserve if the call is full.
    pub fn enqueue(&mut self, index: MemberIndex) {
        if let Err(position) = self.uninvited.binary_search(&index) {
            self.quota += u32::from(!self.is_full());
            self.uninvited.insert(position, index);
        }
    }

    pub fn dequeue(&mut self, index: MemberIndex) {
        if let Ok(position) = self.uninvited.binary_search(&index) {
            self.uninvited.remove(position);
            self.quota -= u32::from(position < self.quota as usize);
        }
    }

    /// A member's index in this session. One who joined the group after the call began is added to the call's copy.
    pub fn index_for(&mut self, member: &Member) -> MemberIndex {
        self.group.index_of(member.id.as_bytes()).unwrap_or_else(|| {
            self.states.push(MemberState::default());
            Arc::make_mut(&mut self.group).add_member(member.clone())
        })
    }

    /// The member's MCPTT ID, or the alias that stands for it in this session (10.1.1.4.1.1 note 4).
    pub fn public_name(&self, secret: &Secret, index: MemberIndex) -> Id {
        let id = &self.member(index).id;
        if !self.states[index].private || self.member(index).is_group() {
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

impl Index<MemberIndex> for Vec<MemberState> {
    type Output = MemberState;

    fn index(&self, member: MemberIndex) -> &MemberState {
        &self[member.index()]
    }
}

impl IndexMut<MemberIndex> for Vec<MemberState> {
    fn index_mut(&mut self, member: MemberIndex) -> &mut MemberState {
        &mut self[member.index()]
    }
}
