//! The routes about tracing.

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::response::IntoResponse;
use serde::Deserialize;

use super::AdminState;
use super::reply::{self, ApiError, ApiResult, Audited};
use crate::admin::Admin;
use crate::admin::trace::{self, TraceCommand};
use crate::directory::Id;

const MAX_SUBJECTS: usize = 16;
const SECONDS: u64 = 600;
const MAX_SECONDS: u64 = 86_400;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TraceRequest {
    subjects: Vec<Id>,
    seconds: Option<u64>,
    /// Whether to send the trace by HEP too. The default is yes if there is a collector.
    hep: Option<bool>,
}

/// Sends a command to every node. Returns this node's trace state, with the packet counts of all.
fn command(admin: &Admin, command: &TraceCommand) -> Json<Option<trace::TraceState>> {
    Json(admin.ask(command).values().reduce(|mut all, other| {
        all.packets += other.packets;
        all.dropped += other.dropped;
        all
    }))
}

pub async fn start(State(admin): AdminState, body: Bytes) -> ApiResult<impl IntoResponse> {
    let TraceRequest { subjects, seconds, hep } = reply::json(&body)?;
    let has_collector = admin.settings().http.as_ref().is_some_and(|settings| settings.hep.is_some());
    let (seconds, hep) = (seconds.unwrap_or(SECONDS), hep.unwrap_or(has_collector));
    if !(1..=MAX_SUBJECTS).contains(&subjects.len()) {
        return Err(ApiError::bad_request(format_args!("subjects must name from 1 to {MAX_SUBJECTS} users or groups")));
    } else if !(1..=MAX_SECONDS).contains(&seconds) {
        return Err(ApiError::bad_request(format_args!("seconds must be from 1 to {MAX_SECONDS}")));
    } else if hep && !has_collector {
        return Err(ApiError::conflict("admin.hep names no collector"));
    }
    let detail = Audited::detail(format_args!("{subjects:?} for {seconds} s"));
    Ok((detail, command(&admin, &TraceCommand::Start { subjects, seconds, hep })))
}

pub async fn stop(State(admin): AdminState) -> impl IntoResponse {
    command(&admin, &TraceCommand::Stop)
}

pub async fn look(State(admin): AdminState) -> impl IntoResponse {
    command(&admin, &TraceCommand::Look)
}

pub async fn capture(State(admin): AdminState) -> ApiResult<impl IntoResponse> {
    Ok(reply::attachment("application/vnd.tcpdump.pcap", "trace.pcap", admin.capture().map_err(ApiError::unavailable)?))
}
