//! The log of one session's signalling, at a few bytes for each step.

use std::time::Duration;

use crate::base::Time;
use crate::directory::{MemberIndex, Urgency};
use crate::sip::{Method, Status};

/// Steps past this many are only counted, except for up to [`RESERVE`] more that explain the call's outcome.
const MAX_STEPS: usize = 200;
const RESERVE: usize = 56;
/// The most distinct Warning texts that are kept, and the most bytes of each.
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
    RingTimeout,
    /// The member's 200 named another user, or had no usable SDP.
    UnusableAnswer,
    /// The dialog ended without a BYE.
    Lost,
    Preempted,
    Expelled,
    FloorGranted,
    Tng1Expired,
    Tng2Expired,
    Priority(Urgency),
    /// The session was resumed from its checkpoint.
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
    /// Required members were missing (TS 24.379 6.3.3.3). The caller got this status.
    Abandoned(Status),
    /// The group's minimum number to start could not be met. The caller got this status.
    TooFew(Status),
    CallerLeft,
    NobodyLeft,
    /// The floor stayed idle for too long (T4).
    Inactive,
    /// TNG3 or the private call timer expired.
    TooLong,
    Operator,
    Shutdown,
    /// The group moved to another node before the call was established.
    Moved,
    /// The call could not be resumed from its checkpoint: its group was gone, or had another call.
    Outdated,
    /// A panic was caught while the call was being handled.
    Fault,
}

#[derive(Clone, Debug)]
pub struct CallLog {
    pub started: Time,
    pub answered: Option<Time>,
    /// The highest urgency that the call has had.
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

    /// Logs a step. One that `explains` the call's outcome may use the reserve when the log is full.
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
        let note = note.and_then(|note| self.intern_note(&note[..note.floor_char_boundary(MAX_NOTE_LENGTH)]));
        self.steps.push(LoggedStep { after_ms, index, signal, note });
    }

    fn intern_note(&mut self, note: &str) -> Option<u8> {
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
