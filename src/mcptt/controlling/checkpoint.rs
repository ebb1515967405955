//! Saving established sessions, and resuming them after a restart or on another node.
//!
//! A session is saved in pages of seats, so that a change in a large one rewrites little. Each page can be resumed
//! without the others. The floor and the peers' media addresses are not saved: each leg gets a re-INVITE, and rejoins
//! the media plane with its answer.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::chores::Chore;
use super::groups::Raised;
use super::session::{Leg, LegState, Session, Template};
use super::{Controlling, Timer, Usage};
use crate::base::{Counter, Time};
use crate::directory::{Group, Id, Member, MemberIndex, Party, SavedMember, Urgency};
use crate::journal::{Checkpoint, CheckpointKey, Emergency, RaisedState};
use crate::mcptt::headers;
use crate::media::{LegKey, SessionKey};
use crate::report::{CallLog, EndReason, Signal};
use crate::role::Env;
use crate::sdp::{Codec, SavedLocal};
use crate::sip::agent::{self, SavedDialog};
use crate::sip::{Parts, Response, Token};
use crate::timer::TimerId;

const SEATS_A_PAGE: usize = 32;

#[derive(Serialize, Deserialize)]
struct Page<'a> {
    #[serde(borrow)]
    call: SavedCall<'a>,
    seats: Vec<SavedSeat<'a>>,
}

/// Times are milliseconds since the Unix epoch.
#[derive(Serialize, Deserialize)]
struct SavedCall<'a> {
    group: &'a str,
    private: Option<SavedPrivateCall<'a>>,
    caller: SavedMember<'a>,
    originator: Option<&'a str>,
    headers: &'a [u8],
    /// The encoding and its parameters.
    codec: (&'a [u8], &'a [u8]),
    payload_type: u8,
    offers_keys: bool,
    is_broadcast: bool,
    is_duplex: bool,
    tng3: Option<u64>,
    started: u64,
    answered: Option<u64>,
    highest_urgency: Urgency,
}

/// What a group has in its document and in its own stored state.
#[derive(Serialize, Deserialize)]
struct SavedPrivateCall<'a> {
    #[serde(borrow)]
    callee: SavedMember<'a>,
    maximum_duration: Option<Duration>,
    emergency: Option<SavedEmergency<'a>>,
}

#[derive(Serialize, Deserialize)]
struct SavedEmergency<'a> {
    by: &'a str,
    with_alert: bool,
    users: Vec<&'a str>,
    tng2: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct SavedSeat<'a> {
    #[serde(borrow)]
    member: SavedMember<'a>,
    private: bool,
    part: Option<&'a str>,
    /// With the priority that it knows of. `None` for a member whose invitation is still to be made or answered.
    leg: Option<(SavedDialog<'a>, SavedLocal, Urgency)>,
}

impl Session {
    fn pages(&self) -> impl Iterator<Item = CheckpointKey> {
        (0..self.seats.len().div_ceil(SEATS_A_PAGE) as u32).map(|page| CheckpointKey { token: self.identity, page })
    }

    #[inline]
    pub fn seat_changed(&self, cx: &mut Env, seat: MemberIndex) {
        if self.setup.is_none() {
            let page = (seat.index() / SEATS_A_PAGE) as u32;
            cx.checkpoints.changed(cx.sip.now, CheckpointKey { token: self.identity, page });
        }
    }

    pub fn all_changed(&self, cx: &mut Env) {
        self.pages().filter(|_| self.setup.is_none()).for_each(|page| cx.checkpoints.changed(cx.sip.now, page));
    }

    pub fn discard_checkpoints(&self, cx: &mut Env) {
        self.pages().for_each(|page| cx.checkpoints.ended(cx.sip.now, page));
    }
}

impl Controlling {
    /// `None` if there is nobody on that page, or the session has ended.
    pub fn save(&self, subject: CheckpointKey) -> Option<Vec<u8>> {
        let session = &*self.sessions[self.session_named(subject.token)?];
        let members = session.group.members_from(subject.page as usize * SEATS_A_PAGE).take(SEATS_A_PAGE);
        let seats: Vec<_> = members.filter_map(|(seat, _)| self.save_seat(session, seat)).collect();
        if seats.is_empty() {
            return None;
        }
        Checkpoint::encode(&Page { call: self.save_call(session), seats })
    }

    fn save_call<'a>(&'a self, session: &'a Session) -> SavedCall<'a> {
        let (group, template) = (&*session.group, &session.invitation);
        let callee = group.members().find(|&(seat, _)| seat != session.caller).filter(|_| group.is_private_call);
        let format = template.codec.format(template.payload_type);
        let deadline = |timer: Option<TimerId>| self.timers.deadline(timer?).map(Time::as_millis);
        let emergency = |raised: &'a Raised| SavedEmergency {
            by: raised.by.as_str(),
            with_alert: raised.with_alert,
            users: raised.users.keys().map(Id::as_str).collect(),
            tng2: deadline(raised.tng2),
        };
        SavedCall {
            group: group.id.as_str(),
            private: callee.map(|(_, callee)| SavedPrivateCall {
                callee: SavedMember::of(callee),
                maximum_duration: group.maximum_duration,
                emergency: self.groups.get(&group.id).and_then(|state| state.raised.as_deref()).map(emergency),
            }),
            caller: SavedMember::of(session.member(session.caller)),
            originator: session.originator.as_ref().map(Id::as_str),
            headers: &template.headers,
            codec: (format.encoding, format.parameters),
            payload_type: template.payload_type,
            offers_keys: template.offers_keys,
            is_broadcast: session.is_broadcast,
            is_duplex: session.is_duplex,
            tng3: deadline(session.tng3),
            started: session.log.started.as_millis(),
            answered: session.log.answered.map(Time::as_millis),
            highest_urgency: session.log.urgency,
        }
    }

    fn save_seat<'a>(&'a self, session: &'a Session, seat: MemberIndex) -> Option<SavedSeat<'a>> {
        let place = session.seats[seat.index()];
        let leg = match place.leg.map(|leg| &self.legs[leg]) {
            Some(leg) if leg.has_joined() => Some((self.agent.save(leg.dialog)?, SavedLocal::of(&leg.local), leg.told)),
            _ if session.holds_place(seat) => None,
            _ => return None,
        };
        let part = place.part.map(|part| session.member(part).id.as_str());
        Some(SavedSeat { member: SavedMember::of(session.member(seat)), private: place.private, part, leg })
    }

    /// Takes up one page. If its session cannot go on, those on it get BYE.
    pub fn restore(&mut self, cx: &mut Env, identity: Token, checkpoint: &Checkpoint) {
        let Some(Page { call, seats }) = checkpoint.decode() else { return };
        let session = self.session_named(identity).or_else(|| self.restore_session(cx, identity, &call));
        let cseq_skip = checkpoint.cseq_skip(cx.now);
        for saved in seats {
            let seat = session.and_then(|session| Some((session, self.restore_seat(session, &saved)?)));
            let Some((dialog, local, told)) = saved.leg else {
                seat.into_iter().for_each(|(session, seat)| self.invite_again(cx, session, seat));
                continue;
            };
            let Some(dialog) = self.agent.restore(cx, &dialog, cseq_skip, Usage::Leg(LegKey::default())) else {
                continue;
            };
            let Some((session, seat)) = seat else {
                self.agent.hang_up(cx, dialog);
                continue;
            };
            let (key, addr) = self.media.add_leg(session, None);
            let local = local.restore(addr, self.sessions[session].invitation.codec.clone(), cseq_skip, &mut cx.random);
            self.agent.set_user(dialog, Usage::Leg(key));
            let leg = Leg::new(session, seat, dialog, LegState::Joined, local, told);
            self.seat_leg(key, Leg { reinvite_due: true, is_resuming: true, ..leg });
            // The floor is still the controlling function's, though that cannot be reached until it answers.
            if self.party_of(key) == Party::Controller {
                self.media.follow_controller(cx, key);
            }
            self.sessions[session].place(seat).has_attended = true;
            self.sessions[session].seat_changed(cx, seat);
        }
    }

    fn restore_session(&mut self, cx: &mut Env, identity: Token, call: &SavedCall<'_>) -> Option<SessionKey> {
        let (id, caller, started) =
            (Id::parse(call.group).ok()?, call.caller.restore()?, Time::from_millis(call.started));
        let mut group = match &call.private {
            Some(private) => self.restore_private_call(id, caller.clone(), private)?,
            None => self.as_called(cx, self.directory.group(id.as_bytes())?.clone()).ok()?,
        };
        // The end of an earlier call may have been lost, though the start of the next was not.
        if let Some(other) = self.ongoing(&group.id) {
            if self.sessions[other].log.started >= started {
                return None;
            }
            self.release(cx, other, EndReason::Outdated);
        }
        let seat = group.index_of(caller.id.as_bytes()).unwrap_or_else(|| Arc::make_mut(&mut group).add_member(caller));
        let key = self.add_media(cx, &group, call.is_broadcast, call.is_duplex);
        self.media.reopen_floor(cx, key);
        let (codec, payload_type) = (Rc::new(Codec::new(call.codec.0, call.codec.1)), call.payload_type);
        let invitation = Template { headers: call.headers.into(), codec, payload_type, offers_keys: call.offers_keys };
        // Calls are loaded before anyone has asked for reports.
        let mut log = CallLog::new(started, call.highest_urgency, true);
        log.answered = call.answered.map(Time::from_millis);
        let session = Session {
            originator: call.originator.and_then(|user| Id::parse(user).ok()),
            is_broadcast: call.is_broadcast,
            is_duplex: call.is_duplex,
            tng3: call.tng3.map(|deadline| self.timers.start(Time::from_millis(deadline), Timer::Tng3(key))),
            ..Session::new(identity, group, seat, invitation, log)
        };
        self.add_session(key, session);
        self.note(cx, key, Signal::Resumed);
        cx.counters.count(Counter::CallsResumed);
        // It waits for the timers to run, by when the other pages and the other shards have been loaded.
        self.chores.push_back(Chore::Resume(key));
        Some(key)
    }

    fn restore_private_call(&mut self, id: Id, caller: Member, call: &SavedPrivateCall<'_>) -> Option<Arc<Group>> {
        let (group, _) = Group::private_call(id, [caller, call.callee.restore()?], call.maximum_duration);
        if let Some(SavedEmergency { by, with_alert, users, tng2 }) = &call.emergency {
            let users = users.iter().filter_map(|user| Some((Id::parse(user).ok()?, true))).collect();
            let (by, with_alert, tng2) = (Id::parse(by).ok()?, *with_alert, tng2.map(Time::from_millis));
            let raised = Some(RaisedState { is_emergency: true, by, with_alert, users, tng2 });
            self.restore_emergency(&Emergency { group: group.id.clone(), raised, alerts: Vec::new() });
        }
        Some(Arc::new(group))
    }

    /// As after a reload, one who has since left the group stays in its call. `None` if the seat is taken.
    fn restore_seat(&mut self, key: SessionKey, saved: &SavedSeat<'_>) -> Option<MemberIndex> {
        let (session, member) = (&mut self.sessions[key], saved.member.restore()?);
        let part = saved.part.and_then(|part| session.group.index_of(part.as_bytes()));
        if saved.leg.is_none() && part.is_none() && session.group.find(member.id.as_bytes()).is_none() {
            return None;
        }
        let seat = session.seat_for(&member);
        let place = Some(session.place(seat)).filter(|place| place.leg.is_none())?;
        (place.private, place.part, place.was_invited) = (saved.private, part, true);
        session.dequeue(seat);
        Some(seat)
    }

    fn invite_again(&mut self, cx: &mut Env, key: SessionKey, seat: MemberIndex) {
        self.sessions[key].enqueue(seat);
        self.sessions[key].seat_changed(cx, seat);
    }

    pub(super) fn resume(&mut self, cx: &mut Env, session: SessionKey) {
        self.release_if_deserted(cx, session);
        self.begin(cx, Chore::Align { session, next: 0 });
        self.begin(cx, Chore::Invite(session));
    }

    /// The final response to the re-INVITE that moves a leg. Without an answer it has no media, and so it ends.
    pub(super) fn resumed(&mut self, cx: &mut Env, key: LegKey, response: &Response<'_>) {
        let answer = self.read_answer(key, &Parts::of(response.message).unwrap_or_default());
        let Some(remote) = answer.ok().filter(|_| response.status.is_success()) else {
            return self.participant_left(cx, key, agent::DialogEnd::Lost);
        };
        let leg = &mut self.legs[key];
        (leg.told, leg.is_resuming) = (leg.telling, false);
        self.mark_joined(cx, key, &remote, headers::signalling_of(cx, response.message, response.source.flow));
        match self.party_of(key) {
            Party::Controller => self.media.hand_over_requests(cx, self.legs[key].session, true),
            _ => _ = self.media.send_floor_state(cx, key, None),
        }
        self.align(cx, key);
    }
}
