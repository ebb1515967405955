//! The routes about call records and the audit log.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::{Path, Query, State};
use axum::response::IntoResponse;
use hyper::body::Frame;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::mpsc;

use super::AdminState;
use super::reply::{self, ApiError, ApiResult, ListPage, Listing, MAX_PAGE};
use crate::admin::Admin;
use crate::admin::records::{LogEntry, RecordCursor, RecordFilter, RecordLine, RecordPage};
use crate::report::{CallRecord, Timestamp};

/// The fields of a record that its export has, in order.
const COLUMNS: [&str; 14] = [
    "id",
    "started",
    "ended",
    "kind",
    "urgency",
    "group",
    "caller",
    "outcome",
    "status",
    "explanation",
    "setup_ms",
    "participant_count",
    "participants",
    "node",
];

#[derive(Deserialize)]
pub struct RecordSelection {
    #[serde(default)]
    failed: bool,
    since: Option<Timestamp>,
    until: Option<Timestamp>,
}

impl RecordSelection {
    fn filter(self, listing: &Listing) -> ApiResult<RecordFilter> {
        Ok(RecordFilter {
            search: listing.search()?,
            id: None,
            failed: self.failed,
            since: self.since,
            until: self.until,
        })
    }
}

pub async fn list<E: LogEntry>(
    State(admin): AdminState,
    Query(listing): Query<Listing>,
    Query(selection): Query<RecordSelection>,
) -> ApiResult<ListPage<RecordLine<E>>> {
    let RecordPage { lines, next, unreachable } =
        admin.read(&selection.filter(&listing)?, listing.cursor()?.unwrap_or_default(), listing.limit()?);
    Ok(ListPage { items: lines, next: next.as_ref().map(reply::cursor), total: None, unreachable })
}

pub async fn call(State(admin): AdminState, Path(id): Path<String>) -> ApiResult<Json<RecordLine<CallRecord>>> {
    let (filter, mut cursor) = (RecordFilter { id: Some(id), ..RecordFilter::default() }, RecordCursor::new());
    loop {
        let RecordPage { mut lines, next, unreachable } = admin.read(&filter, cursor, 1);
        if let Some(line) = lines.pop() {
            return Ok(Json(line));
        }
        cursor = next.ok_or_else(|| ApiError::not_found_unless(&unreachable, "there is no record of such a call"))?;
    }
}

/// Streams call records as CSV. Each page is read when the client is ready for it, so a slow client holds no worker.
pub async fn export(
    State(admin): AdminState,
    Query(listing): Query<Listing>,
    Query(selection): Query<RecordSelection>,
) -> ApiResult<impl IntoResponse> {
    let (filter, (chunks, body)) = (Arc::new(selection.filter(&listing)?), mpsc::channel(1));
    let (first, mut next) = rows(&admin, &filter, RecordCursor::new()).map_err(ApiError::unavailable)?;
    let mut chunk = Ok([COLUMNS.join(",").as_bytes(), b"\r\n", &first].concat());
    tokio::spawn(async move {
        while chunks.send(chunk).await.is_ok() {
            let (Some(cursor), admin, filter) = (next.take(), admin.clone(), filter.clone()) else { break };
            let page = tokio::task::spawn_blocking(move || rows(&admin, &filter, cursor)).await;
            chunk = page.unwrap_or_else(|error| Err(error.into())).map(|(rows, cursor)| {
                next = cursor;
                rows
            });
        }
    });
    Ok(reply::attachment("text/csv; charset=utf-8", "calls.csv", Body::new(Chunks(body))))
}

/// One page of CSV rows. It fails if a node does not answer, since CSV has no way to say that records are missing.
fn rows(admin: &Admin, filter: &RecordFilter, cursor: RecordCursor) -> io::Result<(Vec<u8>, Option<RecordCursor>)> {
    let RecordPage { lines, next, unreachable } = admin.read::<CallRecord>(filter, cursor, MAX_PAGE);
    if !unreachable.is_empty() {
        return Err(io::Error::other(format!("there is no answer from {}", unreachable.join(", "))));
    }
    let mut out = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
    for mut line in lines {
        line.entry.ladder.clear();
        let fields = serde_json::to_value(line)?;
        out.write_record(COLUMNS.map(|column| cell(&fields[column])))?;
    }
    Ok((out.into_inner().map_err(|error| error.into_error())?, next))
}

/// One CSV cell. Text that starts like a formula gets a leading quote, so that a spreadsheet does not run it.
fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => format!("'{text}"),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

struct Chunks(mpsc::Receiver<io::Result<Vec<u8>>>);

impl hyper::body::Body for Chunks {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.0.poll_recv(cx).map_ok(|chunk| Frame::data(chunk.into()))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn no_cell_is_a_formula() {
        let values = [json!("=1+1"), json!("\t@a"), json!(["+1", "b"]), json!("a=b"), json!(486), json!(null)];
        assert_eq!(values.each_ref().map(cell), ["'=1+1", "'\t@a", "'+1 b", "a=b", "486", ""]);
    }
}
