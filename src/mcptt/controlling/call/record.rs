//! Keeping a session's log, and reporting it at the end.

use super::session::{LegState, Session};
use super::{CallEnv, Calls};
use crate::base::{Time, text};
use crate::directory::MemberIndex;
use crate::mcptt::headers;
use crate::mcptt::record::id_text;
use crate::media::{LegKey, SessionKey};
use crate::report::{CallKind, EndReason, EndedSession, Report, Signal};
use crate::sip::agent::{self, Cause, DialogEvent};
use crate::sip::{Context, Method};

impl Session {
    pub fn note(&mut self, now: Time, index: Option<MemberIndex>, signal: Signal, warning: Option<&str>) {
        let explains = signal != Signal::FloorGranted
            && index.is_none_or(|index| index == self.caller || self.states[index].required);
        self.log.add(now, index, signal, warning, explains);
    }

    /// Remembers who is missing as the caller gets its final response.
    pub fn note_missing(&mut self, is_present: impl Fn(LegKey) -> bool) {
        let is_missing = |&index: &MemberIndex| {
            let state = &self.states[index];
            state.required && !state.leg.is_some_and(&is_present)
        };
        self.log.missing = self.group.members().map(|(index, _)| index).filter(is_missing).collect();
    }
}

impl Calls {
    pub fn note(&mut self, cx: &Context, key: SessionKey, signal: Signal) {
        self.set_current(key);
        self.sessions.get_mut(key).into_iter().for_each(|session| session.note(cx.now, None, signal, None));
    }

    pub fn note_leg(&mut self, cx: &Context, key: LegKey, signal: Signal, warning: Option<&str>) {
        if let Some((session, index)) = self.session_of(key) {
            self.sessions[session].note(cx.now, Some(index), signal, warning);
        }
    }

    /// Logs the message, or the silence, behind an event.
    pub fn note_event(&mut self, cx: &CallEnv<'_>, key: LegKey, event: DialogEvent, cause: Cause<'_, '_>) {
        if !cx.reports.are_wanted {
            return;
        }
        match (event, cause) {
            (DialogEvent::Acknowledged | DialogEvent::NoResponseYet | DialogEvent::ReinviteDue, _) => {}
            (_, Cause::Request(request, _)) => self.note_leg(cx, key, Signal::RequestIn(request.method), None),
            (_, Cause::Response(response)) => {
                let warning = headers::warnings(response.message).next().map(text::lossy);
                self.note_leg(cx, key, Signal::ResponseIn(response.status), warning.as_deref());
            }
            (DialogEvent::Ended(agent::DialogEnd::Cancelled | agent::DialogEnd::Bye), _) => {}
            (DialogEvent::Ended(_), _) => self.note_leg(cx, key, Signal::Lost, None),
            _ => self.note_leg(cx, key, Signal::Unreachable, None),
        }
    }

    /// Reports a session that has just been removed, while its legs still exist.
    pub fn report_end(&self, cx: &mut CallEnv<'_>, mut session: Box<Session>, ending: EndReason) {
        // A call that goes on elsewhere is reported there.
        if !cx.reports.are_wanted || (ending == EndReason::Moved && session.setup.is_none()) {
            return;
        }
        let (group, ended, mut attended) = (session.group.clone(), cx.now, Vec::new());
        for (index, _) in group.members() {
            let state = session.states[index];
            attended.extend(state.has_attended.then_some(index));
            match state.leg.map(|leg| &self.legs[leg].state) {
                Some(LegState::Joined) => session.note(ended, Some(index), Signal::RequestOut(Method::Bye), None),
                Some(LegState::Ringing(_)) => {
                    session.note(ended, Some(index), Signal::RequestOut(Method::Cancel), None)
                }
                _ => {}
            }
        }
        let (id, kind) = (id_text(cx, session.identity), CallKind::of(&group, session.is_broadcast));
        let (caller, log) = (session.caller, session.log);
        cx.report(|| Report::Ended(Box::new(EndedSession { id, kind, group, caller, attended, log, ending, ended })));
    }
}
