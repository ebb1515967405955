//! The routes about tracing.

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::response::IntoResponse;
use serde::Deserialize;

use super::Shared;
use super::reply::{self, Audited, Refusal, Reply};
use crate::admin::Admin;
use crate::admin::trace::{self, Command};
use crate::directory::Id;

const MAX_SUBJECTS: usize = 16;
const SECONDS: u64 = 600;
const MAX_SECONDS: u64 = 86_400;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wanted {
    subjects: Vec<Id>,
    seconds: Option<u64>,
    /// By default, whether there is a collector.
    hep: Option<bool>,
}

/// This node's state, with the packets of all.
fn command(admin: &Admin, command: &Command) -> Json<Option<trace::State>> {
    Json(admin.ask(command).values().reduce(|mut all, other| {
        all.packets += other.packets;
        all.dropped += other.dropped;
        all
    }))
}

pub async fn start(State(admin): Shared, body: Bytes) -> Reply<impl IntoResponse> {
    let Wanted { subjects, seconds, hep } = reply::json(&body)?;
    let has_collector = admin.settings().http.as_ref().is_some_and(|settings| settings.hep.is_some());
    let (seconds, hep) = (seconds.unwrap_or(SECONDS), hep.unwrap_or(has_collector));
    if !(1..=MAX_SUBJECTS).contains(&subjects.len()) {
        return Err(Refusal::bad_request(format_args!("subjects must name from 1 to {MAX_SUBJECTS} users or groups")));
    } else if !(1..=MAX_SECONDS).contains(&seconds) {
        return Err(Refusal::bad_request(format_args!("seconds must be from 1 to {MAX_SECONDS}")));
    } else if hep && !has_collector {
        return Err(Refusal::conflict("admin.hep names no collector"));
    }
    let detail = Audited::detail(format_args!("{subjects:?} for {seconds} s"));
    Ok((detail, command(&admin, &Command::Start { subjects, seconds, hep })))
}

pub async fn stop(State(admin): Shared) -> impl IntoResponse {
    command(&admin, &Command::Stop)
}

pub async fn look(State(admin): Shared) -> impl IntoResponse {
    command(&admin, &Command::Look)
}

pub async fn capture(State(admin): Shared) -> Reply<impl IntoResponse> {
    Ok(reply::attachment("application/vnd.tcpdump.pcap", "trace.pcap", admin.capture().map_err(Refusal::unavailable)?))
}
