//! What an operator may see of the controlling function, and do to it.

use super::Controlling;
use super::call::{CallEnv, Calls, LegState, Session};
use crate::base::text;
use crate::directory::{Id, Member, MemberIndex};
use crate::mcptt::record::id_text;
use crate::media::{LegKey, MediaPlane, SessionKey};
use crate::report::{
    AffiliationView, CallKind, EmergencyView, EndReason, Page, ParticipantState, ParticipantView, Rank, SessionDetail,
    SessionQuery, SessionView, Signal, Timestamp,
};
use crate::role::Env;
use crate::sip::{Method, agent};
use crate::timer::TimerId;

/// Sessions, groups or members that one request looks at, so that calls never wait long for it.
const SLICE: usize = 1024;

/// Whether the ID or the name contains `search`, which is in lower case.
fn is_called(id: &Id, name: Option<&str>, search: &str) -> bool {
    let has_part = |whole: &str| whole.as_bytes().windows(search.len()).any(|window| text::is(window, search));
    has_part(id.as_str()) || name.is_some_and(|name| name.to_lowercase().contains(search))
}

fn next_after(from: usize, total: usize) -> Option<usize> {
    Some(from.saturating_add(SLICE)).filter(|&next| next < total)
}

impl Session {
    fn mentions(&self, search: &str) -> bool {
        let mut present = self.group.members().filter(|&(index, _)| self.states[index].leg.is_some());
        search.is_empty()
            || is_called(&self.group.id, self.group.display_name.as_deref(), search)
            || present.any(|(_, member)| is_called(&member.id, member.display_name.as_deref(), search))
    }
}

/// The controlling function of one shard, as the operator's API reaches it.
pub struct Operator<'a> {
    calls: &'a mut Calls,
    cx: CallEnv<'a>,
}

impl Controlling {
    pub fn operator<'a>(&'a mut self, cx: &'a mut Env, media: &'a mut MediaPlane) -> Operator<'a> {
        let (calls, cx) = self.call_control(cx, media);
        Operator { calls, cx }
    }

    /// A leg's group and user.
    pub fn parties_of(&self, leg: LegKey) -> Option<[&Id; 2]> {
        let (session, index) = self.calls.session_of(leg)?;
        let session = &self.calls.sessions[session];
        Some([&session.group.id, &session.member(index).id])
    }
}

impl Operator<'_> {
    fn deadline(&self, timer: Option<TimerId>) -> Option<Timestamp> {
        self.calls.deadline(timer).map(Timestamp)
    }

    fn rank(&self, session: &Session) -> Rank {
        Rank::new(
            self.cx.emergencies.urgency(&session.group.id),
            Timestamp(session.log.started),
            session.identity.secret,
        )
    }

    fn view(&self, key: SessionKey) -> SessionView {
        let session = &*self.calls.sessions[key];

        let is_caller_waiting = session.setup.is_some();
        SessionView {
            id: id_text(&self.cx, session.identity),
            rank: self.rank(session),
            kind: CallKind::of(&session.group, session.is_broadcast),
            group: SessionView::called(&session.group, session.caller).to_string(),
            name: session.group.display_name.as_deref().map(String::from),
            caller: session.member(session.caller).id.to_string(),
            started: Timestamp(session.log.started),
            answered: session.log.answered.map(Timestamp),
            urgency: self.cx.emergencies.urgency(&session.group.id),
            talker: self
                .cx
                .media
                .talker(key)
                .map(|leg| session.member(self.calls.legs[leg].member_index).id.to_string()),
            participant_count: (session.occupied - session.ringing).saturating_sub(is_caller_waiting.into()),
            ringing_count: session.ringing,
            tng1: self.deadline(session.setup.as_ref().and_then(|setup| setup.tng1)),
            tng2: self.cx.emergencies.tng2_deadline(&session.group.id).map(Timestamp),
            tng3: self.deadline(session.tng3),
        }
    }

    /// The best ranked sessions that match, within one slice of all sessions.
    pub fn sessions(&self, query: &SessionQuery, from: usize) -> Page<SessionView> {
        let slice =
            self.calls.sessions.iter().skip(from).take(SLICE).filter(|(_, session)| session.mentions(&query.search));
        let mut found: Vec<_> = slice.map(|(key, session)| (self.rank(session), key)).collect();
        let matched = found.len();
        found.retain(|&(rank, _)| query.after < Some(rank));
        found.sort_unstable();
        let items = found.into_iter().take(query.limit).map(|(_, key)| self.view(key)).collect();
        Page { items, matched, next: next_after(from, self.calls.sessions.len()) }
    }

    fn session_with_id(&self, id: &str) -> Option<SessionKey> {
        self.calls.session_named(self.cx.issuer.read(id.as_bytes())?)
    }

    /// One session, with its participants from the member index `from` on.
    pub fn session(&self, id: &str, from: usize) -> Option<SessionDetail> {
        let key = self.session_with_id(id)?;
        let session = &*self.calls.sessions[key];
        let participant = |(index, member): (MemberIndex, &Member)| {
            let state = session.states[index];
            let leg_state = match state.leg.map(|leg| &self.calls.legs[leg].state) {
                Some(LegState::Joined) => ParticipantState::Joined,
                Some(LegState::Ringing(_)) => ParticipantState::Ringing,
                Some(LegState::Calling(_)) => ParticipantState::Calling,
                None => state.required.then_some(ParticipantState::Absent)?,
            };
            Some(ParticipantView {
                user: member.id.to_string(),
                name: member.display_name.as_deref().map(String::from),
                state: leg_state,
                required: member.required,
                priority: member.priority,
                urgency: self.cx.emergencies.urgency_of(&session.group.id, &member.id),
            })
        };
        let slice = session.group.members_from(from).take(SLICE);
        Some(SessionDetail {
            session: self.view(key),
            participants: slice.filter_map(participant).collect(),
            next: next_after(from, session.group.len()),
            ladder: session.log.ladder(&session.group),
        })
    }

    /// One slice of the groups that have an emergency, an imminent peril or an alert.
    pub fn emergencies(&self, from: usize) -> Page<EmergencyView> {
        let emergencies = &*self.cx.emergencies;
        let view = |group: &Id| EmergencyView {
            group: group.to_string(),
            urgency: emergencies.urgency(group),
            raised_by: emergencies.raised(group).map(|raised| raised.by.to_string()),
            tng2: emergencies.tng2_deadline(group).map(Timestamp),
            alerts: emergencies.alerts(group).take(SLICE).map(Id::to_string).collect(),
            session: self.calls.session_of_group(group).map(|session| id_text(&self.cx, session.identity)),
        };
        let items: Vec<_> = emergencies.groups().skip(from).take(SLICE).map(view).collect();
        Page { matched: items.len(), items, next: next_after(from, emergencies.groups().len()) }
    }

    /// The affiliated among one slice of a group's members. `None` if there is no such group.
    pub fn affiliations(&self, group: &Id, from: usize) -> Option<Page<AffiliationView>> {
        let group = self.cx.policy.directory.group(group.as_bytes())?;
        let view = |user: &Id| {
            let clients = self.cx.affiliations.clients(&group.id, user).iter();
            let clients = clients.map(|(client, expires)| (client.to_string(), Timestamp(*expires))).collect();
            AffiliationView { user: user.to_string(), clients }
        };
        let users = group.members_from(from).take(SLICE).map(|(_, member)| &member.id);
        let items: Vec<_> =
            users.filter(|user| self.cx.affiliations.is_affiliated(self.cx.policy, group, user)).map(view).collect();
        Some(Page { matched: items.len(), items, next: next_after(from, group.len()) })
    }

    /// Ends a group's emergency or imminent peril state, and its alerts. Returns whether it had any.
    pub fn clear_emergency(&mut self, group: &Id) -> bool {
        let was_raised = self.cx.emergencies.raised(group).is_some();
        let had_alerts = self.cx.emergencies.cancel_all_alerts(group);
        if was_raised {
            self.calls.return_to_normal(&mut self.cx, group, had_alerts.then_some(false));
        } else if had_alerts {
            self.calls.store_emergency(&mut self.cx, group);
        }
        was_raised || had_alerts
    }

    /// Returns whether there was such a call.
    pub fn end_call(&mut self, id: &str) -> bool {
        self.session_with_id(id).map(|key| self.calls.release(&mut self.cx, key, EndReason::Operator)).is_some()
    }

    /// Removes a user from a call, and returns whether they were in it. They may join again, unless the group document
    /// is changed too.
    pub fn expel(&mut self, id: &str, user: &Id) -> bool {
        let Some(key) = self.session_with_id(id) else { return false };
        let session = &self.calls.sessions[key];
        let Some(leg) = session.group.index_of(user.as_bytes()).and_then(|index| session.states[index].leg) else {
            return false;
        };
        self.calls.note_leg(&self.cx, leg, Signal::Expelled, None);
        match self.calls.legs[leg].state {
            LegState::Calling(_) => self.calls.release(&mut self.cx, key, EndReason::Operator),
            LegState::Ringing(_) => self.calls.member_absent(&mut self.cx, leg, None),
            LegState::Joined => {
                self.calls.note_leg(&self.cx, leg, Signal::RequestOut(Method::Bye), None);
                self.calls.participant_left(&mut self.cx, leg, agent::DialogEnd::Lost);
            }
        }
        true
    }
}
