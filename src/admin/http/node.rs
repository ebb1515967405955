//! The routes about the server as a whole.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde_json::{Value, json};

use super::AdminState;
use super::guard::Access;
use super::reply::{self, ApiError, ApiResult, Audited};
use crate::admin::stats::{self, History, Totals};
use crate::admin::{Reloaded, metrics};

pub async fn liveness(State(admin): AdminState) -> ApiResult<&'static str> {
    admin.stats.is_alive().then_some("ok\n").ok_or_else(|| ApiError::unavailable("a shard does not answer"))
}

pub async fn readiness(State(admin): AdminState) -> ApiResult<&'static str> {
    admin.is_ready().then_some("ok\n").ok_or_else(|| ApiError::unavailable("no new calls are taken"))
}

pub async fn metrics(State(admin): AdminState) -> ApiResult<impl IntoResponse> {
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], admin.metrics().map_err(ApiError::unavailable)?))
}

pub async fn status(State(admin): AdminState, Extension(access): Extension<Access>) -> Json<Value> {
    let (mut answers, mut totals) = (admin.ask(&Totals), <[BTreeMap<String, u64>; 2]>::default());
    for figures in answers.values() {
        for (total, figures) in totals.iter_mut().zip(figures) {
            figures.into_iter().for_each(|(name, value)| *total.entry(name).or_default() += value);
        }
    }
    let ([counters, gauges], directory) = (totals, admin.directory());
    let state = match (admin.is_draining.load(Relaxed), admin.is_ready()) {
        (true, _) => "draining",
        (_, true) => "ready",
        _ => "waiting",
    };
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "state": state,
        "time": admin.now(),
        "may_write": access.may_write(),
        "uptime_seconds": admin.started.elapsed().as_secs(),
        "listeners": admin.listeners(),
        "shards": admin.node.shards.count(),
        "groups": directory.groups().len(),
        "profiles": directory.profiles().len(),
        "emergencies": gauges.get(stats::IN_EMERGENCY),
        "gauges": gauges,
        "counters": counters,
        "cluster": admin.node.cluster.as_ref().map(|cluster| cluster.view()),
        "unreachable": answers.unreachable,
    }))
}

/// Every node takes a sample a second, so theirs are matched from the newest back.
pub async fn history(State(admin): AdminState) -> Json<Value> {
    let samples = admin.ask(&History).values().reduce(|mut all, other| {
        all.iter_mut().rev().zip(other.into_iter().rev()).for_each(|(sum, sample)| sum.add(sample));
        all
    });
    Json(json!({ "samples": samples }))
}

pub async fn backup(State(admin): AdminState) -> ApiResult<impl IntoResponse> {
    let mut backup = Vec::new();
    let detail = Audited::detail(format_args!("{} records", admin.node.store.dump(&mut backup)?));
    Ok((detail, reply::attachment("application/octet-stream", "backup", backup)))
}

pub async fn restore(State(admin): AdminState, backup: Bytes) -> ApiResult<impl IntoResponse> {
    let records = admin.node.store.load(&backup[..])?;
    Ok((Audited::detail(format_args!("{records} records")), Json(json!({ "records": records }))))
}

pub async fn reload(State(admin): AdminState) -> ApiResult<impl IntoResponse> {
    let Reloaded { summary, warnings, .. } = admin.reload().map_err(ApiError::bad_request)?;
    Ok((Audited::detail(&summary), Json(json!({ "summary": summary, "warnings": warnings }))))
}
