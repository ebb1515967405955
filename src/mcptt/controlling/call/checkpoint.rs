//! Saving established sessions, and resuming them after a restart or on another node.
//!
//! A session is saved in pages of members, so that a change in a large one rewrites little. Each page can be resumed
//! without the others. The floor and the peers' media addresses are not saved: each leg gets a re-INVITE, and rejoins
//! the media plane with its answer.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::session::{InvitationTemplate, Leg, LegState, Session};
use super::{CallEnv, CallTimer, Calls};
use crate::base::{Counter, Time};
use crate::directory::{Group, Id, Member, MemberIndex, Party, SavedMember, Urgency};
use crate::journal::{Checkpoint, CheckpointKey, Emergency, RaisedState};
use crate::mcptt::controlling::ControllingAgent;
use crate::mcptt::controlling::ControllingUsage;
use crate::mcptt::controlling::emergency::{Emergencies, Raised};
use crate::mcptt::controlling::fan_out::FanOutJob;
use crate::mcptt::headers;
use crate::media::{LegKey, SessionKey};
use crate::report::{CallLog, EndReason, Signal};
use crate::role::Env;
use crate::sdp::{Codec, SavedLocal};
use crate::sip::agent::{self, SavedDialog};
use crate::sip::{Parts, Response, Token};

const MEMBERS_A_PAGE: usize = 32;

#[derive(Serialize, Deserialize)]
struct SavedPage<'a> {
    #[serde(borrow)]
    call: SavedCall<'a>,
    states: Vec<SavedMemberState<'a>>,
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

/// A private call has no group document and no stored emergency state, so its checkpoint holds what those would.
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
struct SavedMemberState<'a> {
    #[serde(borrow)]
    member: SavedMember<'a>,
    private: bool,
    constituent: Option<&'a str>,
    /// With the priority that it knows of. `None` for a member whose invitation is still to be made or answered.
    leg: Option<(SavedDialog<'a>, SavedLocal, Urgency)>,
}

impl Session {
    fn pages(&self) -> impl Iterator<Item = CheckpointKey> {
        (0..self.states.len().div_ceil(MEMBERS_A_PAGE) as u32).map(|page| CheckpointKey { token: self.identity, page })
    }

    #[inline]
    pub fn member_changed(&self, cx: &mut Env, index: MemberIndex) {
        if self.setup.is_none() {
            let page = (index.index() / MEMBERS_A_PAGE) as u32;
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

impl Calls {
    /// `None` if there is nobody on that page, or the session has ended.
    pub(in crate::mcptt::controlling) fn save(
        &self,
        agent: &ControllingAgent,
        emergencies: &Emergencies,
        subject: CheckpointKey,
    ) -> Option<Vec<u8>> {
        let session = &*self.sessions[self.session_named(subject.token)?];
        let members = session.group.members_from(subject.page as usize * MEMBERS_A_PAGE).take(MEMBERS_A_PAGE);
        let states: Vec<_> = members.filter_map(|(index, _)| self.save_member(agent, session, index)).collect();
        if states.is_empty() {
            return None;
        }
        Checkpoint::encode(&SavedPage { call: self.save_call(emergencies, session), states })
    }

    fn save_call<'a>(&'a self, emergencies: &'a Emergencies, session: &'a Session) -> SavedCall<'a> {
        let (group, template) = (&*session.group, &session.invitation);
        let callee = group.members().find(|&(index, _)| index != session.caller).filter(|_| group.is_private_call);
        let format = template.codec.format(template.payload_type);

        let emergency = |raised: &'a Raised| SavedEmergency {
            by: raised.by.as_str(),
            with_alert: raised.with_alert,
            users: raised.users.keys().map(Id::as_str).collect(),
            tng2: emergencies.tng2_deadline(&group.id).map(Time::as_millis),
        };
        SavedCall {
            group: group.id.as_str(),
            private: callee.map(|(_, callee)| SavedPrivateCall {
                callee: SavedMember::of(callee),
                maximum_duration: group.maximum_duration,
                emergency: emergencies.raised(&group.id).map(emergency),
            }),
            caller: SavedMember::of(session.member(session.caller)),
            originator: session.originator.as_ref().map(Id::as_str),
            headers: &template.headers,
            codec: (format.encoding, format.parameters),
            payload_type: template.payload_type,
            offers_keys: template.offers_keys,
            is_broadcast: session.is_broadcast,
            is_duplex: session.is_duplex,
            tng3: self.deadline(session.tng3).map(Time::as_millis),
            started: session.log.started.as_millis(),
            answered: session.log.answered.map(Time::as_millis),
            highest_urgency: session.log.urgency,
        }
    }

    fn save_member<'a>(
        &'a self,
        agent: &'a ControllingAgent,
        session: &'a Session,
        index: MemberIndex,
    ) -> Option<SavedMemberState<'a>> {
        let state = session.states[index];
        let leg = match state.leg.map(|leg| &self.legs[leg]) {
            Some(leg) if leg.has_joined() => {
                Some((agent.save(leg.dialog)?, SavedLocal::of(&leg.local), leg.signalled_urgency))
            }
            _ if session.counts_toward_limit(index) => None,
            _ => return None,
        };
        let constituent = state.constituent.map(|constituent| session.member(constituent).id.as_str());
        Some(SavedMemberState {
            member: SavedMember::of(session.member(index)),
            private: state.private,
            constituent,
            leg,
        })
    }

    /// Takes up one page. If its session cannot go on, those on it get BYE.
    pub fn restore(&mut self, cx: &mut CallEnv<'_>, identity: Token, checkpoint: &Checkpoint) {
        let Some(SavedPage { call, states }) = checkpoint.decode() else { return };
        let session = self.session_named(identity).or_else(|| self.restore_session(cx, identity, &call));
        let cseq_skip = checkpoint.cseq_skip(cx.now);
        for saved in states {
            let index = session.and_then(|session| Some((session, self.restore_member(session, &saved)?)));
            let Some((dialog, local, signalled_urgency)) = saved.leg else {
                index.into_iter().for_each(|(session, index)| self.invite_again(cx, session, index));
                continue;
            };
            let Some(dialog) = cx.agent.restore(cx.env, &dialog, cseq_skip, ControllingUsage::Leg(LegKey::default()))
            else {
                continue;
            };
            let Some((session, index)) = index else {
                cx.agent.hang_up(cx.env, dialog);
                continue;
            };
            let (key, addr) = cx.media.add_leg(session, None);
            let local = local.restore(addr, self.sessions[session].invitation.codec.clone(), cseq_skip, &mut cx.random);
            cx.agent.set_user(dialog, ControllingUsage::Leg(key));
            let leg = Leg::new(session, index, dialog, LegState::Joined, local, signalled_urgency);
            self.attach_leg(key, Leg { reinvite_due: true, is_resuming: true, ..leg });
            // The floor is still the controlling function's, though that cannot be reached until it answers.
            if self.party_of(key) == Party::Controller {
                cx.media.follow_controller(cx.env, key);
            }
            self.sessions[session].states[index].has_attended = true;
            self.sessions[session].member_changed(cx, index);
        }
    }

    fn restore_session(&mut self, cx: &mut CallEnv<'_>, identity: Token, call: &SavedCall<'_>) -> Option<SessionKey> {
        let (id, caller, started) =
            (Id::parse(call.group).ok()?, call.caller.restore()?, Time::from_millis(call.started));
        let mut group = match &call.private {
            Some(private) => restore_private_call(cx.emergencies, id, caller.clone(), private)?,
            None => cx.policy.as_called(cx.env, cx.policy.directory.group(id.as_bytes())?.clone()).ok()?,
        };
        // The end of an earlier call may have been lost, though the start of the next was not.
        if let Some(other) = self.ongoing(&group.id) {
            if self.sessions[other].log.started >= started {
                return None;
            }
            self.release(cx, other, EndReason::Outdated);
        }
        let index =
            group.index_of(caller.id.as_bytes()).unwrap_or_else(|| Arc::make_mut(&mut group).add_member(caller));
        let key = self.add_media(cx, &group, call.is_broadcast, call.is_duplex);
        cx.media.reopen_floor(cx.env, key);
        let (codec, payload_type) = (Rc::new(Codec::new(call.codec.0, call.codec.1)), call.payload_type);
        let invitation =
            InvitationTemplate { headers: call.headers.into(), codec, payload_type, offers_keys: call.offers_keys };
        // Calls are loaded before anyone has asked for reports.
        let mut log = CallLog::new(started, call.highest_urgency, true);
        log.answered = call.answered.map(Time::from_millis);
        let session = Session {
            originator: call.originator.and_then(|user| Id::parse(user).ok()),
            is_broadcast: call.is_broadcast,
            is_duplex: call.is_duplex,
            tng3: call.tng3.map(|deadline| self.timers.start(Time::from_millis(deadline), CallTimer::Tng3(key))),
            ..Session::new(identity, group, index, invitation, log)
        };
        self.add_session(key, session);
        self.note(cx, key, Signal::Resumed);
        cx.counters.count(Counter::CallsResumed);
        // The job is queued, not started, so that the other pages and the other shards are loaded first.
        cx.jobs.push_back(FanOutJob::Resume(key));
        Some(key)
    }

    /// As after a reload, a member who has since left the group stays in its call. `None` if they have a leg already.
    fn restore_member(&mut self, key: SessionKey, saved: &SavedMemberState<'_>) -> Option<MemberIndex> {
        let (session, member) = (&mut self.sessions[key], saved.member.restore()?);
        let constituent = saved.constituent.and_then(|constituent| session.group.index_of(constituent.as_bytes()));
        if saved.leg.is_none() && constituent.is_none() && session.group.find(member.id.as_bytes()).is_none() {
            return None;
        }
        let index = session.index_for(&member);
        let state = Some(&mut session.states[index]).filter(|state| state.leg.is_none())?;
        (state.private, state.constituent, state.was_invited) = (saved.private, constituent, true);
        session.dequeue(index);
        Some(index)
    }

    fn invite_again(&mut self, cx: &mut CallEnv<'_>, key: SessionKey, index: MemberIndex) {
        self.sessions[key].enqueue(index);
        self.sessions[key].member_changed(cx, index);
    }

    pub fn resume(&mut self, cx: &mut CallEnv<'_>, session: SessionKey) {
        self.release_if_deserted(cx, session);
        FanOutJob::Reinvite { session, next: 0 }.start(self, cx);
        self.continue_inviting(cx, session);
    }

    /// The final response to the re-INVITE that resumes a leg. Without an SDP answer the leg has no media, and ends.
    pub fn resumed(&mut self, cx: &mut CallEnv<'_>, key: LegKey, response: &Response<'_>) {
        let answer = self.read_answer(cx.media, key, &Parts::of(response.message).unwrap_or_default());
        let Some(remote) = answer.ok().filter(|_| response.status.is_success()) else {
            return self.participant_left(cx, key, agent::DialogEnd::Lost);
        };
        let leg = &mut self.legs[key];
        (leg.signalled_urgency, leg.is_resuming) = (leg.pending_urgency, false);
        self.mark_joined(cx, key, &remote, headers::signalling_of(cx, response.message, response.source.flow));
        match self.party_of(key) {
            Party::Controller => cx.media.hand_over_requests(cx.env, self.legs[key].session, true),
            _ => _ = cx.media.send_floor_state(cx.env, key, None),
        }
        self.reinvite_if_due(cx, key);
    }
}

fn restore_private_call(
    emergencies: &mut Emergencies,
    id: Id,
    caller: Member,
    call: &SavedPrivateCall<'_>,
) -> Option<Arc<Group>> {
    let (group, _) = Group::private_call(id, [caller, call.callee.restore()?], call.maximum_duration);
    if let Some(SavedEmergency { by, with_alert, users, tng2 }) = &call.emergency {
        let users = users.iter().filter_map(|user| Some((Id::parse(user).ok()?, true))).collect();
        let (by, with_alert, tng2) = (Id::parse(by).ok()?, *with_alert, tng2.map(Time::from_millis));
        let raised = Some(RaisedState { is_emergency: true, by, with_alert, users, tng2 });
        emergencies.restore(&Emergency { group: group.id.clone(), raised, alerts: Vec::new() });
    }
    Some(Arc::new(group))
}
