//! What a shard tells its operator: how calls went, what is going on now, and traced packets.
//!
//! A shard notes only compact facts. A control thread collects them and puts them into words.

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

/// Reports that may wait to be collected. More are counted and dropped.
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
    /// Whether anybody collects them.
    pub are_wanted: bool,
    pub include_proxied: bool,
    pub trace: Option<Box<Trace>>,
    waiting: Vec<Report>,
}

impl Reports {
    /// `report` is called only if there is room, and a reader.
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
