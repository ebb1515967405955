//! The routes about sessions, emergencies and affiliations.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::AdminState;
use super::reply::{self, ApiError, ApiResult, ListPage, Listing};
use crate::admin::Admin;
use crate::admin::live::{ListAffiliations, ListEmergencies, ListSessions, OperatorCommand, SessionById};
use crate::admin::query::Answers;
use crate::base::Time;
use crate::directory::{Group, Id};
use crate::journal::StoreRecord;
use crate::report::{AffiliationView, EmergencyView, SessionDetail, SessionView};

/// The client ID of an affiliation that the operator makes.
const OPERATOR: &str = "urn:muster:operator";
/// How long an operator's affiliation lasts: the greatest Expires, which is also what clients ask for.
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

pub async fn sessions(State(admin): AdminState, Query(listing): Query<Listing>) -> ApiResult<ListPage<Value>> {
    let limit = listing.limit()?;
    let mut answers =
        admin.ask(&ListSessions { search: listing.search()?, after: listing.cursor()?, limit: limit + 1 });
    let (lists, counts): (Vec<_>, Vec<_>) = answers.values().unzip();
    let mut items: Vec<_> = lists.into_iter().flatten().collect();
    items.sort_unstable_by_key(|session| session.rank);
    let next = (items.len() > limit).then(|| reply::cursor(&items[limit - 1].rank));
    items.truncate(limit);
    Ok(ListPage { items, next, total: Some(counts.iter().sum()), unreachable: answers.unreachable }.map(shown))
}

/// A session as the API shows it: without `rank`, which serves only for cursors.
fn shown(session: SessionView) -> Value {
    let mut fields = json!(session);
    fields.as_object_mut().map(|fields| fields.remove("rank"));
    fields
}

/// The answer of the one node that has the item. Without one, the error is `absent`, or 503 if some node did not
/// answer.
fn owned<T, U>(mut answers: Answers<T>, has: impl FnMut(T) -> Option<U>, absent: &str) -> ApiResult<U> {
    let found = answers.values().find_map(has);
    found.ok_or_else(|| ApiError::not_found_unless(&answers.unreachable, absent))
}

#[derive(Deserialize)]
pub struct ParticipantOffset {
    #[serde(default)]
    from: usize,
}

pub async fn session(
    State(admin): AdminState,
    Path(id): Path<String>,
    Query(offset): Query<ParticipantOffset>,
) -> ApiResult<Json<Value>> {
    let SessionDetail { session, participants, next, ladder } =
        owned(admin.ask(&SessionById { id, from: offset.from }), |detail| detail, "there is no such session")?;
    Ok(Json(json!({ "session": shown(session), "participants": participants, "next": next, "ladder": ladder })))
}

fn send_command(admin: &Admin, command: &OperatorCommand, absent: &str) -> ApiResult<StatusCode> {
    owned(admin.ask(command), |done| done.then_some(StatusCode::NO_CONTENT), absent)
}

pub async fn end(State(admin): AdminState, Path(session): Path<String>) -> ApiResult<StatusCode> {
    send_command(&admin, &OperatorCommand::End { session }, "there is no such session")
}

pub async fn expel(State(admin): AdminState, Path((session, user)): Path<(String, Id)>) -> ApiResult<StatusCode> {
    send_command(
        &admin,
        &OperatorCommand::Expel { session, user },
        "there is no such session, or the user is not in it",
    )
}

pub async fn clear_emergency(State(admin): AdminState, Path(group): Path<Id>) -> ApiResult<StatusCode> {
    send_command(
        &admin,
        &OperatorCommand::ClearEmergency { group },
        "the group has no emergency, imminent peril or alert",
    )
}

pub async fn emergencies(
    State(admin): AdminState,
    Query(listing): Query<Listing>,
) -> ApiResult<ListPage<EmergencyView>> {
    let (search, mut answers) = (listing.search()?, admin.ask(&ListEmergencies));
    let is_sought = |state: &EmergencyView| {
        state.alerts.iter().chain(&state.raised_by).chain([&state.group]).any(|name| search.finds(name))
    };
    let page = listing.page_of(answers.values().flatten().filter(is_sought), |state| &state.group)?;
    Ok(ListPage { unreachable: answers.unreachable, ..page })
}

fn group(admin: &Admin, id: &Id) -> ApiResult<Arc<Group>> {
    let found = admin.directory().group(id.as_bytes()).cloned();
    found.ok_or_else(|| ApiError::not_found(format_args!("there is no group {id}")))
}

/// A group's affiliations by user, and the nodes that did not answer. Every node knows the implicit ones, but only the
/// group's owner may know the clients, so the answer with the most clients wins.
fn affiliated(admin: &Admin, group: &Id) -> (BTreeMap<String, AffiliationView>, Vec<String>) {
    let mut answers = admin.ask(&ListAffiliations { group: group.clone() });
    let mut views: Vec<_> = answers.values().flatten().collect();
    views.sort_by_key(|view| view.clients.len());
    let mut by_user = BTreeMap::new();
    by_user.extend(views.into_iter().map(|view| (view.user.clone(), view)));
    (by_user, answers.unreachable)
}

pub async fn affiliations(
    State(admin): AdminState,
    Path(id): Path<Id>,
    Query(listing): Query<Listing>,
) -> ApiResult<ListPage<AffiliationView>> {
    let (search, (by_user, unreachable)) = (listing.search()?, affiliated(&admin, &group(&admin, &id)?.id));
    let page = listing.page_of(by_user.into_values().filter(|view| search.finds(&view.user)), |view| &view.user)?;
    Ok(ListPage { unreachable, ..page })
}

pub async fn affiliate(State(admin): AdminState, Path((id, user)): Path<(Id, Id)>) -> ApiResult<StatusCode> {
    if group(&admin, &id)?.find(user.as_bytes()).is_none_or(|member| member.is_group()) {
        return Err(ApiError::conflict(format_args!("{user} is not a member of {id}")));
    }
    admin.node.store.commit(vec![StoreRecord::affiliation(&id, &user, OPERATOR, admin.now().0 + FOR_EVER)])?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn deaffiliate(State(admin): AdminState, Path((id, user)): Path<(Id, Id)>) -> ApiResult<StatusCode> {
    let (by_user, unreachable) = affiliated(&admin, &group(&admin, &id)?.id);
    let absent = || ApiError::not_found_unless(&unreachable, "the user is not affiliated");
    let clients = &by_user.get(user.as_str()).ok_or_else(absent)?.clients;
    if clients.is_empty() {
        return Err(ApiError::conflict(
            "the configuration, the group document or the user's profile affiliates the user",
        ));
    }
    let withdrawals = clients.iter().map(|(client, _)| StoreRecord::affiliation(&id, &user, client, Time::ZERO));
    admin.node.store.commit(withdrawals.collect())?;
    Ok(StatusCode::NO_CONTENT)
}
