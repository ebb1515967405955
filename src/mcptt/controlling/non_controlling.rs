//! The non-controlling function (10.1.1.5): a group of ours as a constituent of another server's temporary group.
//!
//! Its call is an ordinary session, in which one seat stands for the temporary group. That seat's leg is the caller
//! if the controlling function began the call, joins like a member if one was under way, and is invited like a
//! member if one of our users began it. While it stands, the floor follows it.

use std::sync::Arc;
use std::time::Duration;

use super::admission::Admitted;
use super::chores::Chore;
use super::peer::Function;
use super::session::LegState;
use super::{Controlling, Timer};
use crate::base::text;
use crate::directory::{Group, Id, Member, MemberIndex, Party, Rights, Trust, Urgency};
use crate::mcptt::info::{self, Info};
use crate::mcptt::member_list::MemberList;
use crate::mcptt::refusal::write_warning;
use crate::mcptt::route::route_for;
use crate::mcptt::{Refusal, Warning, floor_request, headers};
use crate::media::{LegKey, SessionKey};
use crate::report::Signal;
use crate::role::Env;
use crate::sip::{Method, Parts, Request, Status, Writer};

/// Between shards a long list goes in pages. This names the seat that a page starts at: the one wanted in the INVITE,
/// and the next in the 403.
pub const PAGE: &str = "Muster-Page";
/// How long after we have vouched for a user their call to the constituent is taken to be for the temporary group.
const REFERRAL_LIFETIME: Duration = Duration::from_secs(5);

/// Its users have been authorised by their own systems, and ours are limited by the controlling function.
pub fn controller(temporary: Id) -> Member {
    Member { party: Party::Controller, priority: u8::MAX, rights: Rights::ALL, ..Member::new(temporary) }
}

impl Controlling {
    /// Answers with the group's affiliated members if the function is to invite them itself. Returns whether it did.
    pub(super) fn hand_over_members(
        &mut self,
        cx: &mut Env,
        request: &Request<'_>,
        group: &Group,
        to: &Function,
    ) -> bool {
        // A call that is under way is merged instead, or its participants would be in two.
        let is_idle = self.ongoing(&group.id).is_none();
        let is_trusted =
            to.trust == Some(Trust::TrustedPartner) && !group.is_temporary() && !group.plain_phones && is_idle;
        if !to.is_own() && !is_trusted {
            return false;
        }
        let first = request.message.header_named(PAGE).and_then(text::number).filter(|_| to.is_own()).unwrap_or(0);
        // A partner takes only our own users from us, and has no way to our radios.
        let can_invite = |member: &Member| {
            to.is_own()
                || (member.party == Party::User
                    && !route_for(cx, &self.settings, &member.id).is_some_and(|route| route.is_partner()))
        };
        let mut list = MemberList::default();
        let mut members =
            group.members_from(first).filter(|(_, member)| !member.is_group() && self.takes_part(group, member));
        let left_out = members.find(|(_, member)| !(can_invite(member) && list.add(member)));
        if left_out.is_some() && !to.is_own() {
            return false;
        }
        self.agent.reply(cx, request, Status::FORBIDDEN, |w| {
            write_warning(w, &self.settings.domain, Warning::FocusAssigned.text());
            left_out.iter().for_each(|(seat, _)| w.header(PAGE, seat.index()));
            list.write(w, &group.id, &self.settings.domain);
        });
        true
    }

    /// The group with a seat for the temporary group, if it can be part of that now.
    ///
    /// A temporary group takes a controlling function only as its call begins, so the calls always form a tree.
    pub(super) fn seat_controller(
        &self,
        mut group: Arc<Group>,
        temporary: &Id,
    ) -> Result<(Arc<Group>, MemberIndex), Refusal> {
        let session = self.ongoing(&group.id).map(|session| &*self.sessions[session]);
        let current = session.filter(|session| session.controller.is_some() || group.is_temporary());
        let is_seated =
            |group: &Group| group.find(temporary.as_bytes()).is_some_and(|own| own.party != Party::Controller);
        let is_same_call = current.is_some_and(|session| session.called_group() == temporary);
        if *temporary == group.id
            || is_seated(&group)
            || session.is_some_and(|session| is_seated(&session.group))
            || (is_same_call && group.is_temporary())
        {
            return Err(Refusal::because(Status::LOOP_DETECTED, format!("{} and {temporary} form a cycle", group.id)));
        }
        if current.is_some() && !is_same_call {
            return Err(Refusal::because(Status::BUSY_HERE, "the group is in the call of another temporary group"));
        }
        let seat = Arc::make_mut(&mut group).add_member(controller(temporary.clone()));
        Ok((group, seat))
    }

    pub(super) fn expect_referral(&mut self, cx: &Env, caller: (Id, Id), temporary: Id) {
        let timer = self.timers.start(cx.now + REFERRAL_LIFETIME, Timer::Referral(Box::new(caller.clone())));
        if let Some((_, earlier)) = self.referrals.insert(caller, (temporary, timer)) {
            self.timers.stop(earlier);
        }
    }

    /// The temporary group that a user's call to this group is meant for, if there is one.
    pub(super) fn temporary_group_for(&mut self, call: &Admitted<'_>) -> Option<Id> {
        let caller = (!self.referrals.is_empty()).then(|| (call.group.id.clone(), call.member().id.clone()));
        let referral = caller.and_then(|caller| self.referrals.remove(&caller));
        let referred = referral.map(|(temporary, timer)| (temporary, self.timers.stop(timer)).0);
        let is_elsewhere = |temporary: &Id| self.directory.group(temporary.as_bytes()).is_none();
        referred.or_else(|| call.group.regrouped.clone()).filter(|id| is_elsewhere(id) && !call.group.is_temporary())
    }

    /// 10.1.1.5.5. A set-up waits for the controlling function as for a required member.
    pub(super) fn call_controller(&mut self, cx: &mut Env, key: SessionKey, temporary: Id) {
        let Some(session) = self.sessions.get_mut(key).filter(|session| session.controller.is_none()) else { return };
        let seat = session.seat_for(&controller(temporary));
        if session.member(seat).party == Party::Controller {
            self.await_required(cx, key, seat);
            self.invite(cx, key, seat);
        }
    }

    /// The controlling function has called anew during the set-up. Its new call knows nothing of what we told the old.
    pub(super) fn continue_setup(&mut self, cx: &mut Env, key: SessionKey, originator: Option<Id>, requires_all: bool) {
        if self.sessions[key].setup.as_ref().is_some_and(|setup| setup.machine.tng1_is_running()) {
            self.report_required(cx, key);
        }
        self.replace_originator(cx, key, originator);
        if requires_all {
            let group = self.sessions[key].group.clone();
            for (seat, member) in group.members() {
                if group.invites_members && self.takes_part(&group, member) {
                    self.require_listed(cx, key, seat);
                }
            }
            self.decide(cx, key, None);
        }
        self.begin(cx, Chore::Invite(key));
    }

    /// A member who began the earlier call was not invited.
    fn replace_originator(&mut self, cx: &mut Env, key: SessionKey, originator: Option<Id>) {
        let session = &mut self.sessions[key];
        let former = std::mem::replace(&mut session.originator, originator);
        let session = &self.sessions[key];
        let Some(seat) = former.and_then(|former| session.group.index_of(former.as_bytes())) else { return };
        let member = session.member(seat);
        if !session.is_invitee(seat) || session.holds_place(seat) || !self.takes_part(&session.group, member) {
            return;
        }
        if member.required {
            self.await_required(cx, key, seat);
        }
        self.sessions[key].enqueue(seat);
    }

    /// A provisional response to the controlling function, if that is the caller.
    pub(super) fn progress_to_controller(
        &mut self,
        cx: &mut Env,
        key: SessionKey,
        write: impl FnOnce(&mut Writer<'_>),
    ) {
        let session = &self.sessions[key];
        let Some(leg) = session.controller_leg().filter(|&leg| matches!(self.legs[leg].state, LegState::Calling(_)))
        else {
            return;
        };
        self.agent.progress(cx, self.legs[leg].dialog, Status::SESSION_PROGRESS, write);
        self.note_leg(cx, leg, Signal::ResponseOut(Status::SESSION_PROGRESS), None);
    }

    pub(super) fn report_required(&mut self, cx: &mut Env, key: SessionKey) {
        let info = Info { required: Some(true), ..Info::default() };
        self.progress_to_controller(cx, key, |w| headers::write_bodies(w, &[(info::MEDIA_TYPE, &info)]));
    }

    /// For our 200 to the controlling function.
    pub(super) fn floor_state(&mut self, cx: &mut Env, key: LegKey) -> Info<'static> {
        let leg = &mut self.legs[key];
        leg.owes_floor_request = self.media.own_talker(cx, leg.session).is_some();
        let state = if leg.owes_floor_request { floor_request::TAKEN } else { floor_request::IDLE };
        Info { floor_state: Some(state.into()), ..Info::default() }
    }

    /// The controlling function has our 200, so it can now take our talker and those who wait.
    pub(super) fn controller_acknowledged(&mut self, cx: &mut Env, key: LegKey) {
        let leg = &mut self.legs[key];
        let (session, dialog, is_owed) = (leg.session, leg.dialog, std::mem::take(&mut leg.owes_floor_request));
        if let Some(talker) = self.media.own_talker(cx, session).filter(|_| is_owed) {
            self.agent.request(cx, dialog, Method::Info, |w| {
                headers::write_package(w, floor_request::PACKAGE);
                w.body(floor_request::MEDIA_TYPE, |out| floor_request::write(out, &talker));
            });
            self.note_leg(cx, key, Signal::RequestOut(Method::Info), None);
        }
        self.media.hand_over_requests(cx, session, false);
    }

    /// A controlling function that refuses our user's cancellation says what the state still is (6.3.3.1.14).
    pub(super) fn controller_refused(&mut self, cx: &mut Env, key: LegKey, parts: &Parts<'_>) {
        let group = &self.sessions[self.legs[key].session].group.id;
        if let Some(info) = Info::of(parts).ok().filter(|_| self.urgency(group) == Urgency::Normal) {
            self.raise(cx, key, info.indications, None);
        }
    }

    /// A state that only the controlling function had raised was its group's, and goes with it.
    pub(super) fn forget_controller(&mut self, cx: &mut Env, group: &Group) {
        let Some(raised) = self.groups.get_mut(&group.id).and_then(|state| state.raised.as_mut()) else { return };
        let before = raised.users.len();
        raised.users.retain(|user, _| group.find(user.as_bytes()).is_none_or(|own| own.party != Party::Controller));
        if raised.users.len() < before && raised.users.values().all(|&urgency| urgency < raised.urgency) {
            self.return_to_normal(cx, &group.id, None);
        }
    }
}
