//! The forms that responses take: errors, and pages of a list.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::admin::search::SearchText;
use crate::store::StoreError;

const PAGE: usize = 100;
pub const MAX_PAGE: usize = 1000;

pub type ApiResult<T = Response> = Result<T, ApiError>;

pub struct ApiError {
    pub status: StatusCode,
    pub cause: String,
}

impl ApiError {
    pub fn new(status: StatusCode, cause: impl ToString) -> ApiError {
        ApiError { status, cause: cause.to_string() }
    }

    pub fn bad_request(cause: impl ToString) -> ApiError {
        ApiError::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn not_found(cause: impl ToString) -> ApiError {
        ApiError::new(StatusCode::NOT_FOUND, cause)
    }

    /// A 404, or a 503 if some node did not answer, since that node may have what was asked for.
    pub fn not_found_unless(unreachable: &[String], cause: &str) -> ApiError {
        match unreachable {
            [] => ApiError::not_found(cause),
            nodes => ApiError::unavailable(format_args!("there is no answer from {}", nodes.join(", "))),
        }
    }

    pub fn conflict(cause: impl ToString) -> ApiError {
        ApiError::new(StatusCode::CONFLICT, cause)
    }

    pub fn unavailable(cause: impl ToString) -> ApiError {
        ApiError::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> ApiError {
        let status = match error {
            StoreError::Conflict { .. } => StatusCode::PRECONDITION_FAILED,
            StoreError::NotEmpty => StatusCode::CONFLICT,
            StoreError::Invalid(_) => StatusCode::BAD_REQUEST,
            StoreError::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        ApiError::new(status, error)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let challenge = (self.status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        let body = Json(json!({ "error": self.cause }));
        (self.status, challenge, Audited::detail(self.cause), body).into_response()
    }
}

/// What the audit log should say of a request besides its method, path and status.
#[derive(Clone)]
pub struct Audited(pub String);

impl Audited {
    pub fn detail(detail: impl ToString) -> axum::Extension<Audited> {
        axum::Extension(Audited(detail.to_string()))
    }
}

/// Parses a JSON body whatever its Content-Type, since `curl -d` sends a wrong one.
pub fn json<T: DeserializeOwned>(body: &[u8]) -> ApiResult<T> {
    serde_json::from_slice(body).map_err(|error| ApiError::bad_request(format_args!("the body's JSON: {error}")))
}

pub fn attachment(content_type: &str, name: &str, body: impl IntoResponse) -> Response {
    let disposition = format!("attachment; filename=\"muster-{name}\"");
    ([(header::CONTENT_TYPE, content_type), (header::CONTENT_DISPOSITION, &disposition)], body).into_response()
}

/// The parameters that every list takes.
#[derive(Deserialize)]
pub struct Listing {
    limit: Option<usize>,
    cursor: Option<String>,
    q: Option<String>,
}

impl Listing {
    pub fn limit(&self) -> ApiResult<usize> {
        let limit = Some(self.limit.unwrap_or(PAGE)).filter(|limit| (1..=MAX_PAGE).contains(limit));
        limit.ok_or_else(|| ApiError::bad_request(format_args!("limit must be from 1 to {MAX_PAGE}")))
    }

    pub fn search(&self) -> ApiResult<SearchText> {
        SearchText::new(self.q.as_deref().unwrap_or_default()).map_err(ApiError::bad_request)
    }

    pub fn cursor<T: DeserializeOwned>(&self) -> ApiResult<Option<T>> {
        let read = |cursor: &str| serde_json::from_slice(&hex::decode(cursor).ok()?).ok();
        let given = self.cursor.as_deref().filter(|cursor| !cursor.is_empty());
        given
            .map(|cursor| read(cursor).ok_or_else(|| ApiError::bad_request("the cursor is not this list's")))
            .transpose()
    }

    /// The page of `all` that follows the cursor, in the order of their keys. Only that page is sorted.
    pub fn page_of<T>(&self, all: impl Iterator<Item = T>, key: impl Fn(&T) -> &str) -> ApiResult<ListPage<T>> {
        let (limit, after) = (self.limit()?, self.cursor::<String>()?);
        let mut items: Vec<T> = all.collect();
        let total = items.len();
        items.retain(|item| after.as_ref().is_none_or(|after| key(item) > after.as_str()));
        let has_more = items.len() > limit;
        if has_more {
            items.select_nth_unstable_by(limit, |a, b| key(a).cmp(key(b)));
            items.truncate(limit);
        }
        items.sort_unstable_by(|a, b| key(a).cmp(key(b)));
        let next = items.last().filter(|_| has_more).map(|last| cursor(&key(last)));
        Ok(ListPage { items, next, total: Some(total), unreachable: Vec::new() })
    }
}

pub fn cursor(place: &impl Serialize) -> String {
    hex::encode(serde_json::to_vec(place).unwrap_or_default())
}

#[derive(Serialize)]
pub struct ListPage<T> {
    pub items: Vec<T>,
    pub next: Option<String>,
    /// The number of items on all pages together, where that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub total: Option<usize>,
    /// The nodes whose items are missing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unreachable: Vec<String>,
}

impl<T> ListPage<T> {
    pub fn map<U>(self, show: impl FnMut(T) -> U) -> ListPage<U> {
        let ListPage { items, next, total, unreachable } = self;
        ListPage { items: items.into_iter().map(show).collect(), next, total, unreachable }
    }
}

impl<T: Serialize> IntoResponse for ListPage<T> {
    fn into_response(self) -> Response {
        Json(self).into_response()
    }
}
