//! The course of one session, in a few bytes a step.

use std::time::Duration;

use crate::base::Time;
use crate::directory::{MemberIndex, Urgency};
use crate::sip::{Method, Status};

/// Later steps are only counted, but for a reserve that explains the outcome.
const MAX_STEPS: usize = 200;
const RESERVE: usize = 56;
/// Distinct Warning texts, and the bytes of each.
const MAX_NOTES: usize = 8;
const MAX_NOTE_LENGTH: usize = 120;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    RequestIn(Method),
    RequestOut(Method),
    ResponseIn(Status),
    ResponseOut(Status),
    /// No route or address leads to the member, or none answered.
    Unreachable,
    /// An invitation rang past its limit.
    RangOut,
    /// The member's 200 named another user, or had no usable SDP.
    UnusableAnswer,
    /// The dialog died without a BYE.
    Lost,
    Preempted,
    Expelled,
    FloorGranted,
    Tng1Expired,
    Tng2Expired,
    Priority(Urgency),
    /// The session was taken up from its checkpoint.
    Resumed,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct LoggedStep {
    pub after_ms: u32,
    pub index: Option<MemberIndex>,
    pub signal: Signal,
    pub note: Option<u8>,
}

/// Why a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndReason {
    /// Required members were missing (6.3.3.3), and the caller got this.
    Abandoned(Status),
    /// The minimum number to start could not be met, and the caller got this.
    TooFew(Status),
    CallerLeft,
    Deserted,
    /// Floor timer T4.
    Inactive,
    /// TNG3, or the private call timer.
    TooLong,
    Operator,
    Shutdown,
    /// Another node has taken the group, and the call was not yet established.
    Moved,
    /// It was restored from a checkpoint that the server can no longer honour.
    Outdated,
    /// A bug was caught while it was being handled.
    Fault,
}

#[derive(Clone, Debug)]
pub struct CallLog {
    pub started: Time,
    pub answered: Option<Time>,
    /// The highest that the call has had.
    pub urgency: Urgency,
    /// The required members who were absent when the caller got its final response.
    pub missing: Vec<MemberIndex>,
    keeps_steps: bool,
    pub(super) steps: Vec<LoggedStep>,
    pub(super) omitted: u32,
    pub(super) notes: Vec<Box<str>>,
}

impl CallLog {
    pub fn new(started: Time, urgency: Urgency, keeps_steps: bool) -> CallLog {
        let (missing, steps, notes) = Default::default();
        CallLog { started, answered: None, urgency, missing, keeps_steps, steps, omitted: 0, notes }
    }

    /// A step that `explains` the outcome is kept when others no longer are.
    #[inline]
    pub fn add(&mut self, now: Time, index: Option<MemberIndex>, signal: Signal, note: Option<&str>, explains: bool) {
        if !self.keeps_steps {
            return;
        }
        if self.steps.len() >= MAX_STEPS + if explains { RESERVE } else { 0 } {
            self.omitted = self.omitted.saturating_add(1);
            return;
        }
        let after_ms = (now - self.started).as_millis().try_into().unwrap_or(u32::MAX);
        let note = note.and_then(|note| self.index_of(&note[..note.floor_char_boundary(MAX_NOTE_LENGTH)]));
        self.steps.push(LoggedStep { after_ms, index, signal, note });
    }

    fn index_of(&mut self, note: &str) -> Option<u8> {
        let index = self.notes.iter().position(|known| **known == *note).unwrap_or(self.notes.len());
        if index == self.notes.len() && index < MAX_NOTES {
            self.notes.push(note.into());
        }
        (index < MAX_NOTES).then_some(index as u8)
    }

    pub(super) fn note_of(&self, step: &LoggedStep) -> Option<&str> {
        step.note.map(|index| &*self.notes[usize::from(index)])
    }

    pub fn set_up_time(&self) -> Option<Duration> {
        self.answered.map(|answered| answered - self.started)
    }
}
