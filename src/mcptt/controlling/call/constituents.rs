//! The constituents in a temporary group's call (10.1.1.4.2 step 9e, 10.1.1.4.1.2).
//!
//! Each is a member of the temporary group, and its owner is invited. An owner that accepts is a non-controlling function, and
//! its one leg carries all its users. One that answers with its list has those members invited from here. A
//! constituent of our own always does that, since only its shard knows who is affiliated.

use super::session::LegState;
use super::{CallEnv, CallTimer, Calls};
use crate::base::text;
use crate::directory::{Id, Member, MemberIndex, Party, Urgency};
use crate::mcptt::controlling::regrouping::PAGE;
use crate::mcptt::info::Info;
use crate::mcptt::member_list::MemberList;
use crate::mcptt::{Refusal, Warning, floor_request};
use crate::media::{LegKey, SessionKey};
use crate::report::Signal;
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

/// Whether an INVITE asks for the floor request INFO package. Only a controlling function does, which tells its INVITE
/// from a constituent's.
pub fn asks_for_floor_requests(invite: &Request<'_>) -> bool {
    let lists = invite.message.all_headers().filter(|header| text::is(header.written_name(), RECV_INFO));
    lists.flat_map(|header| split_list(header.value())).any(|package| text::is(package, floor_request::PACKAGE))
}

impl Calls {
    /// When a constituent and its controlling function invite each other at once, the latter's invitation stands.
    pub fn check_glare(&self, key: SessionKey, constituent: &Id) -> Result<(), Refusal> {
        let session = &self.sessions[key];
        let leg = session.group.index_of(constituent.as_bytes()).and_then(|index| session.states[index].leg);
        if leg.is_some_and(|leg| matches!(self.legs[leg].state, LegState::Ringing(_))) {
            return Err(Refusal::because(Status::LOOP_DETECTED, "the group is being invited already"));
        }
        Ok(())
    }

    pub fn begin_merging(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        let session = &mut self.sessions[key];
        if !session.group.is_temporary() || session.controller.is_some() {
            return;
        }
        let is_remote = |constituent: &Member| {
            constituent.is_group() && cx.policy.directory.group(constituent.id.as_bytes()).is_none()
        };
        let awaited: Vec<MemberIndex> =
            session.uninvited.iter().copied().filter(|&index| is_remote(session.member(index))).collect();
        if !awaited.is_empty() {
            let timer = self.timers.start(cx.now + cx.policy.settings.merge_wait, CallTimer::Merging(key));
            session.merging = Some(Box::new(Merging { awaited, timer }));
            cx.media.await_constituents(key);
        }
    }

    /// The floor need not wait for this constituent any more.
    pub fn stop_awaiting(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, index: MemberIndex) {
        let Some(merging) = &mut self.sessions[key].merging else { return };
        merging.awaited.retain(|&awaited| awaited != index);
        if merging.awaited.is_empty() {
            self.end_merging(cx, key);
        }
    }

    pub fn end_merging(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        if let Some(merging) = self.sessions.get_mut(key).and_then(|session| session.merging.take()) {
            self.timers.stop(merging.timer);
            cx.media.all_responses_in(cx.env, key);
        }
    }

    /// Takes the 200 of a non-controlling function. If it has a talker, it is told the floor's state only after its
    /// floor request has been decided.
    pub fn constituent_answered(
        &mut self,
        cx: &mut CallEnv<'_>,
        key: LegKey,
        response: &Response<'_>,
        info: &Info<'_>,
    ) {
        let (session, index) = (self.legs[key].session, self.legs[key].member_index);
        if let Some(setup) =
            self.sessions[session].setup.as_mut().filter(|_| Warning::ProceededWithout.is_in(response.message))
        {
            setup.machine.proceeded_elsewhere();
        }
        if info.floor_state.as_deref() != Some(floor_request::TAKEN) {
            cx.media.send_floor_state(cx.env, key, None);
            self.stop_awaiting(cx, session, index);
        }
    }

    /// An INFO or MESSAGE in a leg's dialog, which may hold a floor request.
    pub fn take_floor_request(&mut self, cx: &mut CallEnv<'_>, key: LegKey, parts: &Parts<'_>) -> Result<(), Refusal> {
        let Some(body) = parts.find(floor_request::MEDIA_TYPE) else { return Ok(()) };
        let (session, index) = (self.legs[key].session, self.legs[key].member_index);
        if self.sessions[session].member(index).party != Party::Constituent || !self.legs[key].has_joined() {
            return Err(Refusal::because(
                Status::FORBIDDEN,
                "only a non-controlling function may send a floor request",
            ));
        }
        let (talker, outcome) =
            floor_request::read(body).map_or_else(|refusal| (None, Err(refusal)), |talker| (Some(talker), Ok(())));
        cx.media.merge_talker(cx.env, key, talker);
        self.stop_awaiting(cx, session, index);
        outcome
    }

    /// The users in an owner's list as they take part here, and those whom a partner has no right to name.
    fn listed_members(
        &self,
        cx: &CallEnv<'_>,
        constituent: &Member,
        response: &Response<'_>,
    ) -> Option<(Vec<Member>, Vec<Member>)> {
        let listed = MemberList::read(&Parts::of(response.message).ok()?)?.into_iter();
        if response.source.flow.transport == Transport::Internal {
            let own = cx.policy.interworked(cx.env, cx.policy.directory.group(constituent.id.as_bytes())?.clone());
            return Some((listed.filter_map(|member| own.find(member.id.as_bytes()).cloned()).collect(), Vec::new()));
        }
        let guests = listed.map(|guest| Member { rights: constituent.rights, ..guest });
        Some(guests.partition(|member| cx.router.routes().speaks_for(&constituent.id, &member.id)))
    }

    /// Invites the members that a constituent's owner has listed in its 403 with warning 128 (10.1.1.4.1.1). Those
    /// beyond the maximum participant count become the reserve.
    pub fn take_member_list(&mut self, cx: &mut CallEnv<'_>, leg: LegKey, response: &Response<'_>) {
        let (key, constituent) = (self.legs[leg].session, self.legs[leg].member_index);
        let (entry, is_urgent) = (
            self.sessions[key].member(constituent).clone(),
            cx.emergencies.urgency(&self.sessions[key].group.id) > Urgency::Normal,
        );
        let Some((members, foreign_users)) = self.listed_members(cx, &entry, response) else {
            self.note_leg(cx, leg, Signal::UnusableAnswer, None);
            return self.member_absent(cx, leg, Some(Status::BAD_GATEWAY));
        };
        if !is_urgent && !cx.media.has_room_for(members.len()) {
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
            self.enlist(cx, key, constituent, &member);
        }
        let mut is_short = false;
        for foreign_user in foreign_users.iter().filter(|foreign_user| foreign_user.required || entry.required) {
            let session = &self.sessions[key];
            match session.group.index_of(foreign_user.id.as_bytes()) {
                Some(index) => self.require_listed(cx, key, index),
                None => is_short |= session.originator.as_ref() != Some(&foreign_user.id),
            }
        }
        if is_short {
            // The list has a required user whom the partner may not name, so nobody will invite them. Both the constituent
            // and that user count as missing: even if the constituent calls in, the set-up stays incomplete.
            self.await_required(cx, key, constituent);
            self.sessions[key].setup.iter_mut().for_each(|setup| setup.machine.require());
            return self.member_absent(cx, leg, None);
        }
        let next = response.message.header_named(PAGE).and_then(text::number);
        match (next.filter(|_| response.source.flow.transport == Transport::Internal), &mut self.legs[leg].state) {
            (Some(next), LegState::Ringing(ringing)) => {
                ringing.page = next;
                self.send_invitation(cx, leg);
                self.continue_inviting(cx, key);
            }
            _ => self.member_excused(cx, leg, None),
        }
    }

    /// A user who is in several constituents is invited once, and is required if any of them says so.
    fn enlist(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, constituent: MemberIndex, member: &Member) {
        let session = &mut self.sessions[key];
        let index = session.index_for(member);
        if !session.is_invitee(index) {
            return;
        }
        let state = &mut session.states[index];
        state.constituent.get_or_insert(constituent);
        if state.is_new() {
            session.enqueue(index);
        }
        if member.required {
            self.require_listed(cx, key, index);
        }
    }

    /// Makes a listed user a required member. They may have answered, or refused, before the list came.
    pub fn require_listed(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, index: MemberIndex) {
        let session = &mut self.sessions[key];
        let state = session.states[index];
        if state.required || !session.is_invitee(index) {
            return;
        }
        if state.leg.is_some_and(|leg| self.legs[leg].has_joined()) {
            session.states[index].required = true;
            return;
        }
        self.await_required(cx, key, index);
        let has_refused = !state.is_new() && state.leg.is_none();
        if let Some(setup) = self.sessions[key].setup.as_mut().filter(|_| has_refused) {
            setup.machine.refused(true);
        }
    }
}
