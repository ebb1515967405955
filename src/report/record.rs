//! The record of a call that has ended or was refused.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{CallLog, EndReason, Signal, Timestamp, words};
use crate::base::Time;
use crate::directory::{Group, Id, MemberIndex, Urgency};
use crate::sip::Status;

/// The most participants that a record lists. Its count includes them all.
const MAX_LISTED: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CallKind {
    Prearranged,
    Chat,
    Broadcast,
    Private,
    /// An ordinary SIP call.
    Proxied,
}

impl CallKind {
    pub fn of(group: &Group, is_broadcast: bool) -> CallKind {
        match (group.is_private_call, group.invites_members) {
            (true, _) => CallKind::Private,
            (_, false) => CallKind::Chat,
            _ if is_broadcast => CallKind::Broadcast,
            _ => CallKind::Prearranged,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    /// The caller got 200.
    Completed,
    /// The call was admitted, but the caller got a failure.
    Abandoned,
    /// The caller gave up before the final response.
    Cancelled,
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LadderDirection {
    /// From the party to the server.
    In,
    Out,
    /// An event that is not a message, such as a timer's expiry.
    Note,
}

/// One line of a ladder diagram. Retransmissions, 100 Trying and ACK are left out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LadderStep {
    /// Milliseconds since the call began.
    pub ms: u32,
    /// `None` for the server itself.
    pub party: Option<String>,
    pub direction: LadderDirection,
    pub label: String,
    /// The text of a Warning header.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallRecord {
    /// The user part of the session identity, or a token of the same form if the call had no session.
    pub id: String,
    /// `None` if the call had no session here.
    pub kind: Option<CallKind>,
    /// The group or, in a private call, the called user.
    pub group: Option<String>,
    pub caller: Option<String>,
    pub started: Timestamp,
    pub ended: Timestamp,
    /// Milliseconds from the caller's INVITE to its 200.
    pub setup_ms: Option<u64>,
    /// The caller's final response.
    pub status: u16,
    pub outcome: Outcome,
    pub explanation: String,
    /// The highest urgency that the call had.
    pub urgency: Urgency,
    pub participant_count: usize,
    pub participants: Vec<String>,
    pub ladder: Vec<LadderStep>,
    /// Steps for which the ladder had no room.
    pub steps_omitted: u32,
}

/// What a shard reports of an ended session, from which the [`CallRecord`] is made.
pub struct EndedSession {
    pub id: String,
    pub kind: CallKind,
    pub group: Arc<Group>,
    pub caller: MemberIndex,
    /// All who were in the call at some time.
    pub attended: Vec<MemberIndex>,
    pub log: CallLog,
    pub ending: EndReason,
    pub ended: Time,
}

impl EndedSession {
    pub fn record(&self) -> CallRecord {
        let (group, log) = (&*self.group, &self.log);
        let id_of = |index| group.member(index).id.to_string();
        let (outcome, status) = match self.ending {
            _ if log.answered.is_some() => (Outcome::Completed, Status::OK),
            EndReason::CallerLeft => (Outcome::Cancelled, Status::REQUEST_TERMINATED),
            EndReason::Abandoned(status) | EndReason::TooFew(status) => (Outcome::Abandoned, status),
            _ => (Outcome::Abandoned, Status::TEMPORARILY_UNAVAILABLE),
        };
        CallRecord {
            id: self.id.clone(),
            kind: Some(self.kind),
            group: Some(called(group, self.caller).to_string()),
            caller: Some(id_of(self.caller)),
            started: Timestamp(log.started),
            ended: Timestamp(self.ended),
            setup_ms: log.set_up_time().map(|time| time.as_millis() as u64),
            status: status.code(),
            outcome,
            explanation: words::explain(self),
            urgency: log.urgency,
            participant_count: self.attended.len(),
            participants: self.attended.iter().take(MAX_LISTED).copied().map(id_of).collect(),
            ladder: log.ladder(group),
            steps_omitted: log.omitted,
        }
    }
}

/// The group, or for a private call the other party.
pub(super) fn called(group: &Group, caller: MemberIndex) -> &Id {
    let callee = group.members().find(|&(index, _)| index != caller).filter(|_| group.is_private_call);
    callee.map_or(&group.id, |(_, member)| &member.id)
}

impl CallLog {
    pub fn ladder(&self, group: &Group) -> Vec<LadderStep> {
        let step_of = |step: &super::log::LoggedStep| {
            let (direction, label) = words::label(step.signal);
            LadderStep {
                ms: step.after_ms,
                party: step.index.map(|index| group.member(index).id.to_string()),
                direction,
                label,
                warning: self.note_of(step).map(String::from),
            }
        };
        self.steps.iter().map(step_of).collect()
    }
}

/// A call that had no session here: one that was refused, proxied, or controlled by another server.
pub struct SessionlessCall {
    pub id: String,
    pub group: Option<Id>,
    pub caller: Option<Id>,
    pub urgency: Urgency,
    pub started: Time,
    pub answered: Option<Time>,
    pub ended: Time,
    /// The caller's final response.
    pub status: Status,
    /// Why this server refused the call. `None` if it was passed on to another.
    pub cause: Option<String>,
}

impl SessionlessCall {
    pub fn record(&self) -> CallRecord {
        let caller = self.caller.as_ref().map(Id::to_string);
        let step_of = |at: Time, signal, warning| {
            let (ms, (direction, label)) = ((at - self.started).as_millis() as u32, words::label(signal));
            LadderStep { ms, party: caller.clone(), direction, label, warning }
        };
        let ladder = vec![
            step_of(self.started, Signal::RequestIn(crate::sip::Method::Invite), None),
            step_of(self.answered.unwrap_or(self.ended), Signal::ResponseOut(self.status), self.cause.clone()),
        ];
        let participants: Vec<_> = caller.iter().filter(|_| self.answered.is_some()).cloned().collect();
        CallRecord {
            id: self.id.clone(),
            kind: None,
            group: self.group.as_ref().map(Id::to_string),
            started: Timestamp(self.started),
            ended: Timestamp(self.ended),
            setup_ms: self.answered.map(|answered| (answered - self.started).as_millis() as u64),
            status: self.status.code(),
            outcome: match self.status {
                Status::OK => Outcome::Completed,
                Status::REQUEST_TERMINATED => Outcome::Cancelled,
                _ => Outcome::Refused,
            },
            explanation: words::explain_sessionless(self),
            urgency: self.urgency,
            participant_count: participants.len(),
            participants,
            ladder,
            steps_omitted: 0,
            caller,
        }
    }
}
