//! `muster calls`: the calls under way, the records of ended ones, and the course of one.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::api::{Api, ApiOptions, words};
use super::table::Table;
use super::{Outcome, counted};

#[derive(clap::Args)]
pub struct CallsOptions {
    /// Only calls with this text in the name of their group or of a member
    search: Option<String>,
    /// Only calls under way
    #[arg(long, conflicts_with_all = ["ended", "failed", "since", "csv"])]
    live: bool,
    /// Only calls that have ended or were refused
    #[arg(long)]
    ended: bool,
    /// Only calls that were refused, abandoned or cancelled
    #[arg(long)]
    failed: bool,
    /// Only calls that ended since then: so long ago, such as 2h, or at a time in UTC, such as "2030-01-31 08:00"
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<String>,
    /// The most to list, of those under way and of those that have ended
    #[arg(short = 'n', long, value_name = "COUNT", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    limit: u32,
    /// Show one call, step by step
    #[arg(long, conflicts_with_all = ["search", "live", "ended", "failed", "since", "limit", "csv"])]
    id: Option<String>,
    /// Print every field, as JSON
    #[arg(long)]
    json: bool,
    /// Print all the records that match, as CSV
    #[arg(long, conflicts_with_all = ["json", "limit"])]
    csv: bool,
    #[command(flatten)]
    target: ApiOptions,
}

/// Turns a duration ago, or a time in UTC, into an RFC 3339 timestamp.
fn moment(text: &str) -> Result<String, &'static str> {
    let ago = humantime::parse_duration(text).ok().and_then(|ago| SystemTime::now().checked_sub(ago));
    let completed = ["", ":00", " 00:00:00"].map(|rest| humantime::parse_rfc3339_weak(&format!("{text}{rest}")).ok());
    let time = ago.or(completed.into_iter().flatten().next());
    let time = time.ok_or("expected a span such as 2h, or a time in UTC such as \"2030-01-31 08:00\"")?;
    Ok(humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH)).to_string())
}

pub fn run(options: &CallsOptions) -> Outcome {
    let (api, mut out) = (options.target.connect()?, io::stdout().lock());
    if let Some(id) = &options.id {
        let call = find(&api, id)?;
        return Ok(write!(out, "{}", if options.json { format!("{call:#}\n") } else { describe(&call) })?);
    }
    let filters = [
        ("q", options.search.as_deref()),
        ("failed", options.failed.then_some("true")),
        ("since", options.since.as_deref()),
    ];
    let query: Vec<_> = filters.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
    if options.csv {
        return Ok(io::copy(&mut api.download("calls.csv", &query)?, &mut out).map(drop)?);
    }
    let list = |route, is_wanted: bool| is_wanted.then(|| api.list(route, &query, options.limit as usize)).transpose();
    let live = list("sessions", !(options.ended || options.failed || options.since.is_some()))?;
    let ended = list("calls", !options.live)?;
    if options.json {
        let [live, ended] = [live, ended].map(|list| list.map(|list| list.items).unwrap_or_default());
        return Ok(writeln!(out, "{:#}", json!({ "live": live, "ended": ended }))?);
    }
    let parts = [
        live.map(|list| part("under way", &list.items, list.has_more, live_table)),
        ended.map(|list| part("on record", &list.items, list.has_more, ended_table)),
    ];
    Ok(write!(out, "{}", parts.into_iter().flatten().collect::<Vec<_>>().join("\n"))?)
}

/// Looks a call up among the live sessions and then the records. In this order, one that ends meanwhile is found.
fn find(api: &Api, id: &str) -> Outcome<Value> {
    let id = utf8_percent_encode(id, NON_ALPHANUMERIC);
    api.get(&format!("sessions/{id}"), &[]).or_else(|_| api.get(&format!("calls/{id}"), &[]))
}

fn part(state: &str, calls: &[Value], has_more: bool, table: fn(&[Value]) -> Table) -> String {
    let count = counted(calls.len(), "call");
    match (calls, has_more) {
        ([], _) => format!("No call is {state}.\n"),
        (_, false) => format!("{count} {state}:\n{}", table(calls)),
        (_, true) => format!("The first {count} {state} (--limit lists more):\n{}", table(calls)),
    }
}

/// The user part of an ID, which is as much as a column has room for.
fn short(id: &Value) -> String {
    let id = words(id);
    id.strip_prefix("sip:").and_then(|rest| rest.split_once('@')).map_or(id.as_str(), |(user, _)| user).to_owned()
}

fn to_the_second(stamp: &Value) -> String {
    format!("{:.19}", words(stamp).replace('T', " "))
}

fn live_table(sessions: &[Value]) -> Table {
    let mut table = Table::new();
    table.row(["STARTED (UTC)", "GROUP", "CALLER", "ID", "URGENCY", "JOINED", "FLOOR"]);
    for session in sessions {
        let floor = match (&session["answered"], &session["talker"]) {
            (Value::Null, _) => format!("(setting up, {} ringing)", words(&session["ringing_count"])),
            (_, Value::Null) => "(idle)".into(),
            (_, talker) => short(talker),
        };
        let [id, urgency, joined] = ["id", "urgency", "participant_count"].map(|key| words(&session[key]));
        let [group, caller] = ["group", "caller"].map(|key| short(&session[key]));
        table.row([to_the_second(&session["started"]), group, caller, id, urgency, joined, floor]);
    }
    table
}

fn ended_table(records: &[Value]) -> Table {
    let mut table = Table::new();
    table.row(["ENDED (UTC)", "GROUP", "CALLER", "ID", "OUTCOME"]);
    for record in records {
        let [group, caller] = ["group", "caller"].map(|key| short(&record[key]));
        table.row([
            to_the_second(&record["ended"]),
            group,
            caller,
            words(&record["id"]),
            words(&record["explanation"]),
        ]);
    }
    table
}

/// Describes one call step by step, from the JSON of a live session or of a call record.
fn describe(call: &Value) -> String {
    let details = call.get("session").unwrap_or(call);
    let mut head = Table::new();
    let titled = [
        ("Group", "group"),
        ("Caller", "caller"),
        ("Kind", "kind"),
        ("Urgency", "urgency"),
        ("Started", "started"),
        ("Ended", "ended"),
        ("Node", "node"),
        ("Participants", "participant_count"),
        ("Floor", "talker"),
        ("Outcome", "explanation"),
    ];
    for (title, key) in titled.into_iter().filter(|(_, key)| !details[key].is_null()) {
        head.row([title, &words(&details[key])]);
    }
    let mut steps = Table::new();
    for step in call["ladder"].as_array().into_iter().flatten() {
        let way = match step["direction"].as_str() {
            Some("in") => "from",
            Some("out") => "to",
            _ => "",
        };
        let warning = step.get("warning").map(|warning| format!(" ({})", words(warning))).unwrap_or_default();
        let after = Duration::from_millis(step["ms"].as_u64().unwrap_or(0)).as_secs_f64();
        steps.row([format!("{after:8.3} s"), way.into(), short(&step["party"]), words(&step["label"]) + &warning]);
    }
    let omitted = call["steps_omitted"].as_u64().filter(|&count| count > 0);
    let omitted = omitted.map(|count| format!("The record had no room for {}.\n", counted(count, "more step")));
    format!("{head}\n{steps}{}", omitted.unwrap_or_default())
}
