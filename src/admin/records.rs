//! Call records and the audit log: what their lines hold, and searching them across all nodes.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::time::Duration;

use memchr::memmem;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::info;

use super::Admin;
use super::query::NodeQuery;
use super::rotating_log::RotatingLog;
use super::search::SearchText;
use crate::report::{CallRecord, Outcome, Timestamp};

/// The version of a line's format. It goes up when a field changes its meaning or is removed, and not for a new field.
const FORMAT: u32 = 1;
/// The bytes that one node reads for one page. If they hold too few matches, the page is short.
const BUDGET: usize = 128 << 20;
/// Lines are in the order of their times, give or take this.
const DISORDER: Duration = Duration::from_secs(2);
const MAX_TEXT: usize = 1024;

pub trait LogEntry: Serialize + DeserializeOwned {
    const LOG_NAME: &str;
    /// The JSON key of the entry's time, by which the time is found without parsing the line.
    const TIME_KEY: &str;

    fn log(admin: &Admin) -> &RotatingLog;
    fn time(&self) -> Timestamp;
    fn matches(&self, filter: &RecordFilter) -> bool;
}

#[derive(Serialize, Deserialize)]
pub struct RecordLine<E> {
    format: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    #[serde(flatten)]
    pub entry: E,
}

impl LogEntry for CallRecord {
    const LOG_NAME: &str = "calls";
    const TIME_KEY: &str = "\"ended\":";

    fn log(admin: &Admin) -> &RotatingLog {
        &admin.calls
    }

    fn time(&self) -> Timestamp {
        self.ended
    }

    fn matches(&self, filter: &RecordFilter) -> bool {
        let invited = self.ladder.iter().flat_map(|step| &step.party);
        let mut names =
            self.group.iter().chain(&self.caller).chain(&self.participants).chain(invited).chain([&self.id]);
        filter.id.as_ref().is_none_or(|id| *id == self.id)
            && !(filter.failed && self.outcome == Outcome::Completed)
            && names.any(|name| filter.search.finds(name))
    }
}

/// One attempt to change something, whether or not it worked.
#[derive(Serialize, Deserialize)]
pub struct AuditEntry {
    pub time: Timestamp,
    /// Who made it: the configuration key of the token that was used, or a signal's name.
    pub by: String,
    pub from: Option<IpAddr>,
    pub action: String,
    pub status: u16,
    pub detail: Option<String>,
}

impl LogEntry for AuditEntry {
    const LOG_NAME: &str = "audit";
    const TIME_KEY: &str = "\"time\":";

    fn log(admin: &Admin) -> &RotatingLog {
        &admin.audit
    }

    fn time(&self) -> Timestamp {
        self.time
    }

    fn matches(&self, filter: &RecordFilter) -> bool {
        (!filter.failed || self.status >= 400)
            && self.detail.iter().chain([&self.action]).any(|text| filter.search.finds(text))
    }
}

impl Admin {
    pub(super) fn append_records<E: LogEntry>(&self, entries: impl IntoIterator<Item = E>, sync: bool) {
        let lines = entries.into_iter().map(|entry| RecordLine { format: FORMAT, node: self.name.clone(), entry });
        E::log(self).append(lines, sync);
    }

    /// Logs a change and appends it to the audit log. Returns once it is on disk.
    pub(super) fn audit(&self, mut change: AuditEntry) {
        for text in change.detail.iter_mut().chain([&mut change.action]) {
            text.truncate(text.floor_char_boundary(MAX_TEXT));
        }
        info!(by = change.by, status = change.status, "audit: {}", change.action);
        self.append_records([change], true);
    }

    /// Reads one page of matching lines from all nodes, newest first.
    pub(super) fn read<E: LogEntry>(&self, filter: &RecordFilter, cursor: RecordCursor, limit: usize) -> RecordPage<E> {
        let read = ReadRecords::<E> { filter: filter.clone(), cursor, limit, entry_type: PhantomData };
        let answers = self.ask(&read);
        let (mut cursor, mut nodes, mut lines) = (read.cursor, answers.given, Vec::new());
        while lines.len() < limit {
            let heads = nodes.iter_mut().filter(|(_, found)| !found.lines.is_empty());
            let newest = heads.max_by_key(|(_, found)| found.lines.last().map(|(_, line)| line.entry.time()));
            let Some((node, (position, line))) = newest.and_then(|(node, found)| Some((node, found.lines.pop()?)))
            else {
                break;
            };
            cursor.insert(node.clone(), position);
            lines.push(line);
        }
        let has_more = nodes.iter().any(|(_, found)| !found.lines.is_empty() || found.stopped_at > 0);
        cursor.extend(
            nodes.into_iter().filter(|(_, found)| found.lines.is_empty()).map(|(node, found)| (node, found.stopped_at)),
        );
        RecordPage { lines, next: has_more.then_some(cursor), unreachable: answers.unreachable }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RecordFilter {
    pub search: SearchText,
    pub id: Option<String>,
    pub failed: bool,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

/// For each node, the position in its log at which the next page starts, reading backwards.
pub type RecordCursor = BTreeMap<String, u64>;

pub struct RecordPage<E> {
    pub lines: Vec<RecordLine<E>>,
    pub next: Option<RecordCursor>,
    pub unreachable: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ReadRecords<E> {
    filter: RecordFilter,
    #[serde(rename = "place")]
    cursor: RecordCursor,
    limit: usize,
    #[serde(skip)]
    entry_type: PhantomData<E>,
}

#[derive(Serialize, Deserialize)]
pub struct FoundRecords<E> {
    /// The matching lines with their positions, oldest first.
    lines: Vec<(u64, RecordLine<E>)>,
    /// The position at which to go on reading. Zero if there is no more to find.
    stopped_at: u64,
}

impl<E: LogEntry> NodeQuery for ReadRecords<E> {
    const NAME: &str = E::LOG_NAME;
    type Answer = FoundRecords<E>;

    fn answer(&self, admin: &Admin) -> FoundRecords<E> {
        let before = self.cursor.get(admin.name.as_deref().unwrap_or_default()).copied().unwrap_or(u64::MAX);
        let (filter, mut prefilter) = (&self.filter, Prefilter::new(&self.filter));
        let (mut found, mut budget, mut last) = (FoundRecords { lines: Vec::new(), stopped_at: 0 }, BUDGET, before);
        _ = E::log(admin).read_back(before, |position, text| {
            if found.lines.len() == self.limit || budget == 0 {
                found.stopped_at = last;
                return ControlFlow::Break(());
            }
            (last, budget) = (position, budget.saturating_sub(text.len()));
            if filter.since.is_some() || filter.until.is_some() {
                let Some(time) = time_in::<E>(text) else { return ControlFlow::Continue(()) };
                if filter.since > Some(Timestamp(time.0 + DISORDER)) {
                    return ControlFlow::Break(());
                } else if filter.since > Some(time) || filter.until.is_some_and(|until| time >= until) {
                    return ControlFlow::Continue(());
                }
            }
            let line = prefilter.passes(text).then(|| serde_json::from_slice::<RecordLine<E>>(text).ok()).flatten();
            let line = line.filter(|line| line.format == FORMAT && line.entry.matches(filter));
            found.lines.extend(line.map(|line| (position, line)));
            ControlFlow::Continue(())
        });
        found.lines.reverse();
        found
    }
}

fn time_in<E: LogEntry>(line: &[u8]) -> Option<Timestamp> {
    let value = &line[memmem::find(line, E::TIME_KEY.as_bytes())? + E::TIME_KEY.len()..];
    Timestamp::deserialize(&mut serde_json::Deserializer::from_slice(value)).ok()
}

/// A substring search that skips most lines that cannot match, at a fraction of the cost of parsing them.
struct Prefilter {
    /// Text that a line must contain, in lower case.
    wanted: Option<memmem::Finder<'static>>,
    unwanted: Option<memmem::Finder<'static>>,
    lowered: Vec<u8>,
}

impl Prefilter {
    fn new(filter: &RecordFilter) -> Prefilter {
        let text = filter.id.as_deref().unwrap_or(filter.search.as_str()).to_ascii_lowercase();
        let is_written_as_it_is = text.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte));
        Prefilter {
            wanted: (is_written_as_it_is && !text.is_empty()).then(|| memmem::Finder::new(&text).into_owned()),
            unwanted: filter.failed.then(|| memmem::Finder::new("\"outcome\":\"completed\"")),
            lowered: Vec::new(),
        }
    }

    fn passes(&mut self, line: &[u8]) -> bool {
        self.unwanted.as_ref().is_none_or(|unwanted| unwanted.find(line).is_none())
            && self.wanted.as_ref().is_none_or(|wanted| {
                line.clone_into(&mut self.lowered);
                self.lowered.make_ascii_lowercase();
                wanted.find(&self.lowered).is_some()
            })
    }
}
