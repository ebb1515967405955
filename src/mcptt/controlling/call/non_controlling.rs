//! The non-controlling function (10.1.1.5): a group of ours as a constituent of another server's temporary group.
//!
//! Its call is an ordinary session, in which one member stands for the temporary group. Its leg is the caller
//! if the controlling function began the call, joins like a member if one was under way, and is invited like a
//! member if one of our users began it. While that leg exists, the controlling function decides the floor.

use std::sync::Arc;

use super::session::LegState;
use super::{CallEnv, Calls};
use crate::directory::{Group, Id, Member, MemberIndex, Party, Rights, Urgency};
use crate::mcptt::info::{self, Info};
use crate::mcptt::{Refusal, floor_request, headers};
use crate::media::{LegKey, SessionKey};
use crate::report::Signal;
use crate::sip::{Method, Parts, Status, Writer};

/// The member that stands for a temporary group. It has all rights, since its controlling function authorises the
/// users behind it.
pub fn controller(temporary: Id) -> Member {
    Member { party: Party::Controller, priority: u8::MAX, rights: Rights::ALL, ..Member::new(temporary) }
}

impl Calls {
    /// Adds the temporary group to the group's members, if the group can be part of its call now.
    ///
    /// A temporary group takes a controlling function only as its call begins, so the calls always form a tree.
    pub fn admit_controller(
        &self,
        mut group: Arc<Group>,
        temporary: &Id,
    ) -> Result<(Arc<Group>, MemberIndex), Refusal> {
        let session = self.ongoing(&group.id).map(|session| &*self.sessions[session]);
        let current = session.filter(|session| session.controller.is_some() || group.is_temporary());
        let is_member =
            |group: &Group| group.find(temporary.as_bytes()).is_some_and(|own| own.party != Party::Controller);
        let is_same_call = current.is_some_and(|session| session.called_group() == temporary);
        if *temporary == group.id
            || is_member(&group)
            || session.is_some_and(|session| is_member(&session.group))
            || (is_same_call && group.is_temporary())
        {
            return Err(Refusal::because(Status::LOOP_DETECTED, format!("{} and {temporary} form a cycle", group.id)));
        }
        if current.is_some() && !is_same_call {
            return Err(Refusal::because(Status::BUSY_HERE, "the group is in the call of another temporary group"));
        }
        let index = Arc::make_mut(&mut group).add_member(controller(temporary.clone()));
        Ok((group, index))
    }

    /// Invites the temporary group's controlling function (10.1.1.5.5). A set-up waits for it as for a required member.
    pub fn call_controller(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, temporary: Id) {
        let Some(session) = self.sessions.get_mut(key).filter(|session| session.controller.is_none()) else { return };
        let index = session.index_for(&controller(temporary));
        if session.member(index).party == Party::Controller {
            self.await_required(cx, key, index);
            self.invite(cx, key, index);
        }
    }

    /// The controlling function has called anew during the set-up. Its new call knows nothing of what we told the old.
    pub fn continue_setup(
        &mut self,
        cx: &mut CallEnv<'_>,
        key: SessionKey,
        originator: Option<Id>,
        requires_all: bool,
    ) {
        if self.sessions[key].setup.as_ref().is_some_and(|setup| setup.machine.tng1_is_running()) {
            self.report_required(cx, key);
        }
        self.replace_originator(cx, key, originator);
        if requires_all {
            let group = self.sessions[key].group.clone();
            for (index, member) in group.members() {
                if group.invites_members && cx.affiliations.takes_part(cx.policy, &group, member) {
                    self.require_listed(cx, key, index);
                }
            }
            self.decide(cx, key, None);
        }
        self.continue_inviting(cx, key);
    }

    /// The member who began the earlier call was not invited then, as its originator, and so is now.
    fn replace_originator(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, originator: Option<Id>) {
        let session = &mut self.sessions[key];
        let former = std::mem::replace(&mut session.originator, originator);
        let session = &self.sessions[key];
        let Some(index) = former.and_then(|former| session.group.index_of(former.as_bytes())) else { return };
        let member = session.member(index);
        if !session.is_invitee(index)
            || session.counts_toward_limit(index)
            || !cx.affiliations.takes_part(cx.policy, &session.group, member)
        {
            return;
        }
        if member.required {
            self.await_required(cx, key, index);
        }
        self.sessions[key].enqueue(index);
    }

    /// A provisional response to the controlling function, if that is the caller.
    pub fn progress_to_controller(
        &mut self,
        cx: &mut CallEnv<'_>,
        key: SessionKey,
        write: impl FnOnce(&mut Writer<'_>),
    ) {
        let session = &self.sessions[key];
        let Some(leg) = session.controller_leg().filter(|&leg| matches!(self.legs[leg].state, LegState::Calling(_)))
        else {
            return;
        };
        cx.agent.progress(cx.env, self.legs[leg].dialog, Status::SESSION_PROGRESS, write);
        self.note_leg(cx, leg, Signal::ResponseOut(Status::SESSION_PROGRESS), None);
    }

    pub fn report_required(&mut self, cx: &mut CallEnv<'_>, key: SessionKey) {
        let info = Info { required: Some(true), ..Info::default() };
        self.progress_to_controller(cx, key, |w| headers::write_bodies(w, &[(info::MEDIA_TYPE, &info)]));
    }

    /// The `<floor-state>` for our 200 to the controlling function.
    pub fn floor_state(&mut self, cx: &mut CallEnv<'_>, key: LegKey) -> Info<'static> {
        let leg = &mut self.legs[key];
        leg.owes_floor_request = cx.media.own_talker(cx.env, leg.session).is_some();
        let state = if leg.owes_floor_request { floor_request::TAKEN } else { floor_request::IDLE };
        Info { floor_state: Some(state.into()), ..Info::default() }
    }

    /// The controlling function has our 200, so it can now take our talker and those who wait.
    pub fn controller_acknowledged(&mut self, cx: &mut CallEnv<'_>, key: LegKey) {
        let leg = &mut self.legs[key];
        let (session, dialog, is_owed) = (leg.session, leg.dialog, std::mem::take(&mut leg.owes_floor_request));
        if let Some(talker) = cx.media.own_talker(cx.env, session).filter(|_| is_owed) {
            cx.agent.request(cx.env, dialog, Method::Info, |w| {
                headers::write_package(w, floor_request::PACKAGE);
                w.body(floor_request::MEDIA_TYPE, |out| floor_request::write(out, &talker));
            });
            self.note_leg(cx, key, Signal::RequestOut(Method::Info), None);
        }
        cx.media.hand_over_requests(cx.env, session, false);
    }

    /// A controlling function that refuses our user's cancellation says what the state still is (6.3.3.1.14).
    pub fn controller_refused(&mut self, cx: &mut CallEnv<'_>, key: LegKey, parts: &Parts<'_>) {
        let group = &self.sessions[self.legs[key].session].group.id;
        if let Some(info) = Info::of(parts).ok().filter(|_| cx.emergencies.urgency(group) == Urgency::Normal) {
            self.raise(cx, key, info.indications, None);
        }
    }

    /// Ends an emergency state that only the temporary group had raised, once the call is no longer part of it.
    pub fn forget_controller(&mut self, cx: &mut CallEnv<'_>, group: &Group) {
        let is_controller = |user: &Id| group.find(user.as_bytes()).is_some_and(|own| own.party == Party::Controller);
        if cx.emergencies.forget_users(&group.id, is_controller) {
            self.return_to_normal(cx, &group.id, None);
        }
    }
}
