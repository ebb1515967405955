//! The constituents in a temporary group's call (10.1.1.4.2 step 9e, 10.1.1.4.1.2).
//!
//! Each has a seat, and its owner is invited like a member. An owner that accepts is a non-controlling function, and
//! its one leg carries all its users. One that answers with its list has those members invited from here. A
//! constituent of our own always does that, since only its shard knows who is affiliated.

use super::chores::Chore;
use super::non_controlling::PAGE;
use super::session::LegState;
use super::{Controlling, Timer};
use crate::base::text;
use crate::directory::{Id, Member, MemberIndex, Party, Urgency};
use crate::mcptt::info::Info;
use crate::mcptt::member_list::MemberList;
use crate::mcptt::{Refusal, Warning, floor_request};
use crate::media::{LegKey, SessionKey};
use crate::report::Signal;
use crate::role::Env;
use crate::sip::agent::RECV_INFO;
use crate::sip::{Name, Parts, Request, Response, Status, Transport, split_list};
use crate::timer::TimerId;

/// While the floor waits for the non-controlling functions (the last paragraphs of TS 29.379 110.1.1.4.2).
pub struct Merging {
    /// Those that owe a final response, or the floor request that it promised.
    awaited: Vec<MemberIndex>,
    pub timer: TimerId,
}

pub fn lists_members(response: &Response<'_>) -> bool {
    response.status == Status::FORBIDDEN
        && Warning::FocusAssigned.is_in(response.message)
        && response.message.has(Name::PRefusedUriList)
}

/// Only a controlling function does, which tells its INVITE from that of a constituent.
pub fn asks_for_floor_requests(invite: &Request<'_>) -> bool {
    let lists = invite.message.all_headers().filter(|header| text::is(header.written_name(), RECV_INFO));
    lists.flat_map(|header| split_list(header.value())).any(|package| text::is(package, floor_request::PACKAGE))
}

impl Controlling {
    /// When a constituent and its controlling function invite each other at once, the latter's invitation stands.
    pub(super) fn check_glare(&self, key: SessionKey, part: &Id) -> Result<(), Refusal> {
        let session = &self.sessions[key];
        let leg = session.group.index_of(part.as_bytes()).and_then(|seat| session.seats[seat.index()].leg);
        if leg.is_some_and(|leg| matches!(self.legs[leg].state, LegState::Ringing(_))) {
            return Err(Refusal::because(Status::LOOP_DETECTED, "the group is being invited already"));
        }
        Ok(())
    }

    /// Whether the set-up must wait for a member from the start. Another server reports its required members itself.
    pub(super) fn is_required(&self, member: &Member) -> bool {
        let own_part = || self.directory.group(member.id.as_bytes()).filter(|_| member.is_group());
        member.required || own_part().and_then(|part| part.members().next()).is_some_and(|(_, first)| first.required)
    }

    pub(super) fn begin_merging(&mut self, cx: &Env, key: SessionKey) {
        let session = &mut self.sessions[key];
        if !session.group.is_temporary() || session.controller.is_some() {
            return;
        }
        let is_remote = |part: &Member| part.is_group() && self.directory.group(part.id.as_bytes()).is_none();
        let awaited: Vec<MemberIndex> =
            session.uninvited.iter().copied().filter(|&seat| is_remote(session.member(seat))).collect();
        if !awaited.is_empty() {
            let timer = self.timers.start(cx.now + self.settings.merge_wait, Timer::Merging(key));
            session.merging = Some(Box::new(Merging { awaited, timer }));
            self.media.await_constituents(key);
        }
    }

    /// Nothing more is to come from this seat that could bear on the floor.
    pub(super) fn stop_awaiting(&mut self, cx: &mut Env, key: SessionKey, seat: MemberIndex) {
        let Some(merging) = &mut self.sessions[key].merging else { return };
        merging.awaited.retain(|&awaited| awaited != seat);
        if merging.awaited.is_empty() {
            self.end_merging(cx, key);
        }
    }

    pub(super) fn end_merging(&mut self, cx: &mut Env, key: SessionKey) {
        if let Some(merging) = self.sessions.get_mut(key).and_then(|session| session.merging.take()) {
            self.timers.stop(merging.timer);
            self.media.all_responses_in(cx, key);
        }
    }

    /// The 200 of a non-controlling function. One that has a talker is not told of the floor before that is judged.
    pub(super) fn constituent_answered(&mut self, cx: &mut Env, key: LegKey, response: &Response<'_>, info: &Info<'_>) {
        let (session, seat) = (self.legs[key].session, self.legs[key].seat);
        if let Some(setup) =
            self.sessions[session].setup.as_mut().filter(|_| Warning::ProceededWithout.is_in(response.message))
        {
            setup.machine.proceeded_elsewhere();
        }
        if info.floor_state.as_deref() != Some(floor_request::TAKEN) {
            self.media.send_floor_state(cx, key, None);
            self.stop_awaiting(cx, session, seat);
        }
    }

    /// An INFO or MESSAGE in a leg's dialog, which may hold a floor request.
    pub(super) fn take_floor_request(&mut self, cx: &mut Env, key: LegKey, parts: &Parts<'_>) -> Result<(), Refusal> {
        let Some(body) = parts.find(floor_request::MEDIA_TYPE) else { return Ok(()) };
        let (session, seat) = (self.legs[key].session, self.legs[key].seat);
        if self.sessions[session].member(seat).party != Party::Constituent || !self.legs[key].has_joined() {
            return Err(Refusal::because(
                Status::FORBIDDEN,
                "only a non-controlling function may send a floor request",
            ));
        }
        let (talker, outcome) =
            floor_request::read(body).map_or_else(|refusal| (None, Err(refusal)), |talker| (Some(talker), Ok(())));
        self.media.merge_talker(cx, key, talker);
        self.stop_awaiting(cx, session, seat);
        outcome
    }

    /// The users in an owner's list as they take part here, and those whom a partner has no right to name.
    fn listed_members(&self, cx: &Env, part: &Member, response: &Response<'_>) -> Option<(Vec<Member>, Vec<Member>)> {
        let listed = MemberList::read(&Parts::of(response.message).ok()?)?.into_iter();
        if response.source.flow.transport == Transport::Internal {
            let own = self.interworked(cx, self.directory.group(part.id.as_bytes())?.clone());
            return Some((listed.filter_map(|member| own.find(member.id.as_bytes()).cloned()).collect(), Vec::new()));
        }
        let guests = listed.map(|guest| Member { rights: part.rights, ..guest });
        Some(guests.partition(|member| cx.router.routes().speaks_for(&part.id, &member.id)))
    }

    /// 10.1.1.4.1.1, on 403 with warning 128. Those beyond the maximum count become the reserve.
    pub(super) fn take_member_list(&mut self, cx: &mut Env, leg: LegKey, response: &Response<'_>) {
        let (key, part) = (self.legs[leg].session, self.legs[leg].seat);
        let (entry, is_urgent) =
            (self.sessions[key].member(part).clone(), self.urgency(&self.sessions[key].group.id) > Urgency::Normal);
        let Some((members, strangers)) = self.listed_members(cx, &entry, response) else {
            self.note_leg(cx, leg, Signal::UnusableAnswer, None);
            return self.member_absent(cx, leg, Some(Status::BAD_GATEWAY));
        };
        if !is_urgent && !self.media.has_room_for(members.len()) {
            return self.member_absent(cx, leg, Some(Status::SERVER_INTERNAL_ERROR));
        }
        if members.is_empty() && entry.required {
            return self.member_absent(cx, leg, None);
        }
        for member in members {
            let member = Member {
                required: member.required || entry.required,
                receive_only: member.receive_only || entry.receive_only,
                priority: member.priority.min(entry.priority),
                ..member
            };
            self.enlist(cx, key, part, &member);
        }
        let mut is_short = false;
        for stranger in strangers.iter().filter(|stranger| stranger.required || entry.required) {
            let session = &self.sessions[key];
            match session.group.index_of(stranger.id.as_bytes()) {
                Some(seat) => self.require_listed(cx, key, seat),
                None => is_short |= session.originator.as_ref() != Some(&stranger.id),
            }
        }
        if is_short {
            // Nobody will invite one who must be there. The constituent is missed, and so is that user if it calls in.
            self.await_required(cx, key, part);
            self.sessions[key].setup.iter_mut().for_each(|setup| setup.machine.require());
            return self.member_absent(cx, leg, None);
        }
        let next = response.message.header_named(PAGE).and_then(text::number);
        match (next.filter(|_| response.source.flow.transport == Transport::Internal), &mut self.legs[leg].state) {
            (Some(next), LegState::Ringing(ringing)) => {
                ringing.page = next;
                self.send_invitation(cx, leg);
                self.begin(cx, Chore::Invite(key));
            }
            _ => self.member_excused(cx, leg, None),
        }
    }

    /// A user who is in several constituents is invited once, and is required if any of them says so.
    fn enlist(&mut self, cx: &mut Env, key: SessionKey, part: MemberIndex, member: &Member) {
        let session = &mut self.sessions[key];
        let seat = session.seat_for(member);
        if !session.is_invitee(seat) {
            return;
        }
        let place = session.place(seat);
        place.part.get_or_insert(part);
        if place.is_new() {
            session.enqueue(seat);
        }
        if member.required {
            self.require_listed(cx, key, seat);
        }
    }

    /// The user may have answered, or refused, before the list came.
    pub(super) fn require_listed(&mut self, cx: &mut Env, key: SessionKey, seat: MemberIndex) {
        let session = &mut self.sessions[key];
        let place = *session.place(seat);
        if place.required || !session.is_invitee(seat) {
            return;
        }
        if place.leg.is_some_and(|leg| self.legs[leg].has_joined()) {
            session.place(seat).required = true;
            return;
        }
        self.await_required(cx, key, seat);
        let has_refused = !place.is_new() && place.leg.is_none();
        if let Some(setup) = self.sessions[key].setup.as_mut().filter(|_| has_refused) {
            setup.machine.refused(true);
        }
    }
}
