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

use super::Shared;
use super::reply::{self, Listing, MAX_PAGE, Page, Refusal, Reply};
use crate::admin::Admin;
use crate::admin::books::{Call, Entry, Extract, Filter, Line, Place};
use crate::report::Timestamp;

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
pub struct Selection {
    #[serde(default)]
    failed: bool,
    since: Option<Timestamp>,
    until: Option<Timestamp>,
}

impl Selection {
    fn filter(self, listing: &Listing) -> Reply<Filter> {
        Ok(Filter { search: listing.search()?, id: None, failed: self.failed, since: self.since, until: self.until })
    }
}

pub async fn list<E: Entry>(
    State(admin): Shared,
    Query(listing): Query<Listing>,
    Query(selection): Query<Selection>,
) -> Reply<Page<Line<E>>> {
    let Extract { lines, next, unreachable } =
        admin.read(&selection.filter(&listing)?, listing.cursor()?.unwrap_or_default(), listing.limit()?);
    Ok(Page { items: lines, next: next.as_ref().map(reply::cursor), total: None, unreachable })
}

pub async fn call(State(admin): Shared, Path(id): Path<String>) -> Reply<Json<Line<Call>>> {
    let (filter, mut place) = (Filter { id: Some(id), ..Filter::default() }, Place::new());
    loop {
        let Extract { mut lines, next, unreachable } = admin.read(&filter, place, 1);
        if let Some(line) = lines.pop() {
            return Ok(Json(line));
        }
        place = next.ok_or_else(|| Refusal::not_found_unless(&unreachable, "there is no record of such a call"))?;
    }
}

/// It is made a page at a time, as the client takes it, and holds no worker meanwhile.
pub async fn export(
    State(admin): Shared,
    Query(listing): Query<Listing>,
    Query(selection): Query<Selection>,
) -> Reply<impl IntoResponse> {
    let (filter, (chunks, body)) = (Arc::new(selection.filter(&listing)?), mpsc::channel(1));
    let (first, mut next) = rows(&admin, &filter, Place::new()).map_err(Refusal::unavailable)?;
    let mut chunk = Ok([COLUMNS.join(",").as_bytes(), b"\r\n", &first].concat());
    tokio::spawn(async move {
        while chunks.send(chunk).await.is_ok() {
            let (Some(place), admin, filter) = (next.take(), admin.clone(), filter.clone()) else { break };
            let page = tokio::task::spawn_blocking(move || rows(&admin, &filter, place)).await;
            chunk = page.unwrap_or_else(|error| Err(error.into())).map(|(rows, place)| {
                next = place;
                rows
            });
        }
    });
    Ok(reply::attachment("text/csv; charset=utf-8", "calls.csv", Body::new(Chunks(body))))
}

/// An export that lacks a node's records fails, since nothing in it could say so.
fn rows(admin: &Admin, filter: &Filter, place: Place) -> io::Result<(Vec<u8>, Option<Place>)> {
    let Extract { lines, next, unreachable } = admin.read::<Call>(filter, place, MAX_PAGE);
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

/// A spreadsheet would run text that starts like a formula.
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
