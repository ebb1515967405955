//! What an operator may see of the controlling function, and do to it.

use super::Controlling;
use super::groups::GroupState;
use super::session::{LegState, Session};
use crate::base::{Addr, text};
use crate::directory::{Id, Member, Urgency};
use crate::mcptt::record::id_text;
use crate::media::{SessionKey, Socket};
use crate::report::{
    AffiliationView, CallKind, EmergencyView, EndReason, Page, ParticipantState, ParticipantView, Rank, SessionDetail,
    SessionQuery, SessionView, Signal, Timestamp,
};
use crate::role::Env;
use crate::sip::{Context, Method, agent};
use crate::timer::TimerId;

/// Sessions, groups or members looked at in one go.
const SLICE: usize = 1024;

/// `part` is in lower case.
fn is_called(id: &Id, name: Option<&str>, part: &str) -> bool {
    let has_part = |whole: &str| whole.as_bytes().windows(part.len()).any(|window| text::is(window, part));
    has_part(id.as_str()) || name.is_some_and(|name| name.to_lowercase().contains(part))
}

fn next_after(from: usize, total: usize) -> Option<usize> {
    Some(from.saturating_add(SLICE)).filter(|&next| next < total)
}

impl Session {
    fn mentions(&self, part: &str) -> bool {
        let mut present = self.group.members().filter(|(seat, _)| self.seats[seat.index()].leg.is_some());
        part.is_empty()
            || is_called(&self.group.id, self.group.display_name.as_deref(), part)
            || present.any(|(_, member)| is_called(&member.id, member.display_name.as_deref(), part))
    }
}

impl Controlling {
    fn deadline(&self, timer: Option<TimerId>) -> Option<Timestamp> {
        self.timers.deadline(timer?).map(Timestamp)
    }

    fn rank(&self, session: &Session) -> Rank {
        Rank::new(self.urgency(&session.group.id), Timestamp(session.log.started), session.identity.secret)
    }

    fn view(&self, cx: &Context, key: SessionKey) -> SessionView {
        let session = &*self.sessions[key];
        let raised = self.groups.get(&session.group.id).and_then(|state| state.raised.as_ref());
        let is_caller_waiting = session.setup.is_some();
        SessionView {
            id: id_text(cx, session.identity),
            rank: self.rank(session),
            kind: CallKind::of(&session.group, session.is_broadcast),
            group: SessionView::called(&session.group, session.caller).to_string(),
            name: session.group.display_name.as_deref().map(String::from),
            caller: session.member(session.caller).id.to_string(),
            started: Timestamp(session.log.started),
            answered: session.log.answered.map(Timestamp),
            urgency: self.urgency(&session.group.id),
            talker: self.media.talker(key).map(|leg| session.member(self.legs[leg].seat).id.to_string()),
            participant_count: (session.occupied - session.ringing).saturating_sub(is_caller_waiting.into()),
            ringing_count: session.ringing,
            tng1: self.deadline(session.setup.as_ref().and_then(|setup| setup.tng1)),
            tng2: self.deadline(raised.and_then(|raised| raised.tng2)),
            tng3: self.deadline(session.tng3),
        }
    }

    /// The first of one slice of the sessions, by rank.
    pub fn sessions(&self, cx: &Context, query: &SessionQuery, from: usize) -> Page<SessionView> {
        let slice = self.sessions.iter().skip(from).take(SLICE).filter(|(_, session)| session.mentions(&query.search));
        let mut found: Vec<_> = slice.map(|(key, session)| (self.rank(session), key)).collect();
        let matched = found.len();
        found.retain(|&(rank, _)| query.after < Some(rank));
        found.sort_unstable();
        let items = found.into_iter().take(query.limit).map(|(_, key)| self.view(cx, key)).collect();
        Page { items, matched, next: next_after(from, self.sessions.len()) }
    }

    fn session_with_id(&self, cx: &Context, id: &str) -> Option<SessionKey> {
        self.session_named(cx.issuer.read(id.as_bytes())?)
    }

    /// With its participants from seat `from` on.
    pub fn session(&self, cx: &Context, id: &str, from: usize) -> Option<SessionDetail> {
        let key = self.session_with_id(cx, id)?;
        let (session, state) = (&*self.sessions[key], self.groups.get(&self.sessions[key].group.id));
        let participant = |(place, member): (&super::session::Place, &Member)| {
            let leg_state = match place.leg.map(|leg| &self.legs[leg].state) {
                Some(LegState::Joined) => ParticipantState::Joined,
                Some(LegState::Ringing(_)) => ParticipantState::Ringing,
                Some(LegState::Calling(_)) => ParticipantState::Calling,
                None => place.required.then_some(ParticipantState::Absent)?,
            };
            Some(ParticipantView {
                user: member.id.to_string(),
                name: member.display_name.as_deref().map(String::from),
                state: leg_state,
                required: member.required,
                priority: member.priority,
                urgency: state.map_or(Urgency::Normal, |state| state.urgency_of(&member.id)),
            })
        };
        let slice = session.group.members_from(from).take(SLICE);
        Some(SessionDetail {
            session: self.view(cx, key),
            participants: slice
                .filter_map(|(seat, member)| participant((&session.seats[seat.index()], member)))
                .collect(),
            next: next_after(from, session.group.len()),
            ladder: session.log.ladder(&session.group),
        })
    }

    pub fn emergencies(&self, cx: &Context, from: usize) -> Page<EmergencyView> {
        let view = |(group, state): (&Id, &GroupState)| EmergencyView {
            group: group.to_string(),
            urgency: state.urgency(),
            raised_by: state.raised.as_ref().map(|raised| raised.by.to_string()),
            tng2: self.deadline(state.raised.as_ref().and_then(|raised| raised.tng2)),
            alerts: state.alerts.iter().take(SLICE).map(Id::to_string).collect(),
            session: state.session.map(|key| id_text(cx, self.sessions[key].identity)),
        };
        let slice = self.groups.iter().skip(from).take(SLICE);
        let items: Vec<_> =
            slice.filter(|(_, state)| state.raised.is_some() || !state.alerts.is_empty()).map(view).collect();
        Page { matched: items.len(), items, next: next_after(from, self.groups.len()) }
    }

    /// The affiliated among one slice of a group's members. `None` if there is no such group.
    pub fn affiliations(&self, group: &Id, from: usize) -> Option<Page<AffiliationView>> {
        let group = self.directory.group(group.as_bytes())?;
        let view = |user: &Id| {
            let clients = self.standing(&group.id, user).into_iter().flat_map(|standing| &standing.clients);
            let clients = clients.map(|(client, expires)| (client.to_string(), Timestamp(*expires))).collect();
            AffiliationView { user: user.to_string(), clients }
        };
        let users = group.members_from(from).take(SLICE).map(|(_, member)| &member.id);
        let items: Vec<_> = users.filter(|user| self.is_affiliated(group, user)).map(view).collect();
        Some(Page { matched: items.len(), items, next: next_after(from, group.len()) })
    }

    /// The group and the user of the leg that has this end of a media stream.
    pub fn parties_at(&self, socket: Socket, remote: Addr) -> Option<[&Id; 2]> {
        let (session, seat) = self.session_of(self.media.leg_at(socket, remote)?)?;
        let session = &self.sessions[session];
        Some([&session.group.id, &session.member(seat).id])
    }

    /// These three return whether there was such a thing.
    pub fn end_call(&mut self, cx: &mut Env, id: &str) -> bool {
        self.session_with_id(cx, id).map(|key| self.release(cx, key, EndReason::Operator)).is_some()
    }

    /// The user may join again, unless the group document is changed too.
    pub fn expel(&mut self, cx: &mut Env, id: &str, user: &Id) -> bool {
        let Some(key) = self.session_with_id(cx, id) else { return false };
        let session = &self.sessions[key];
        let Some(leg) = session.group.index_of(user.as_bytes()).and_then(|seat| session.seats[seat.index()].leg) else {
            return false;
        };
        self.note_leg(cx, leg, Signal::Expelled, None);
        match self.legs[leg].state {
            LegState::Calling(_) => self.release(cx, key, EndReason::Operator),
            LegState::Ringing(_) => self.member_absent(cx, leg, None),
            LegState::Joined => {
                self.note_leg(cx, leg, Signal::RequestOut(Method::Bye), None);
                self.participant_left(cx, leg, agent::DialogEnd::Lost);
            }
        }
        true
    }

    /// Ends a group's emergency or imminent peril state, and its alerts.
    pub fn clear_emergency(&mut self, cx: &mut Env, group: &Id) -> bool {
        let Some(state) = self.groups.get_mut(group) else { return false };
        let (was_raised, had_alerts) = (state.raised.is_some(), !std::mem::take(&mut state.alerts).is_empty());
        if was_raised {
            self.return_to_normal(cx, group, had_alerts.then_some(false));
        } else if had_alerts {
            self.record_emergency(cx, group);
            self.forget_if_empty(group);
        }
        was_raised || had_alerts
    }
}
