//! What a shard tells its operator: how calls went, what is going on now, and traced packets.
//!
//! A shard records only compact data. A control thread collects it and does the formatting.

mod log;
mod proxied;
mod record;
mod stamp;
mod trace;
mod view;
mod words;

use std::time::Duration;

pub use self::log::{CallLog, EndReason, Signal};
pub use self::record::{CallKind, CallRecord, EndedSession, LadderDirection, LadderStep, Outcome, SessionlessCall};
pub use self::stamp::Timestamp;
pub use self::trace::{Packet, Trace};
pub use self::view::{
    AffiliationView, EmergencyView, Page, ParticipantState, ParticipantView, Rank, SessionDetail, SessionQuery,
    SessionView,
};
use crate::base::{Counter, Counters};

/// The most reports that wait to be collected. Any more are counted and dropped.
const CAPACITY: usize = 65_536;

pub enum Report {
    /// A caller got 200, this long after its INVITE.
    SetUp(Duration),
    /// A session has ended.
    Ended(Box<EndedSession>),
    /// A call had no session here: it was refused, or another server controlled it.
    Sessionless(Box<SessionlessCall>),
    /// An INVITE to the proxy has had its final response.
    Proxied(Box<SessionlessCall>),
    Packet(Box<Packet>),
}

#[derive(Default)]
pub struct Reports {
    /// Whether anybody collects reports. If not, none is made.
    pub are_wanted: bool,
    pub include_proxied: bool,
    pub trace: Option<Box<Trace>>,
    waiting: Vec<Report>,
}

impl Reports {
    /// Queues a report. The closure runs only if reports are wanted and there is room.
    #[inline]
    pub fn add(&mut self, counters: &mut Counters, report: impl FnOnce() -> Report) {
        if self.waiting.len() >= CAPACITY {
            counters.count(Counter::ReportsDropped);
        } else if self.are_wanted {
            self.waiting.push(report());
        }
    }

    pub fn take(&mut self) -> Vec<Report> {
        std::mem::take(&mut self.waiting)
    }
}
