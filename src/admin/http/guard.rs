//! What every request for data passes through: who may make it, its limits, and the audit log.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::{Body, HttpBody, to_bytes};
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tracing::warn;

use super::reply::{ApiError, ApiResult, Audited};
use crate::admin::records::AuditEntry;
use crate::admin::{Admin, ApiToken, HttpSettings};
use crate::base::text;

const MAX_BODY: usize = 32 << 20;
const MAX_BACKUP: usize = 1 << 30;
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// These routes return keys and password digests, so they need the write token and are audited.
const SECRETS: [&str; 2] = ["/api/v1/backup", "/api/v1/trace.pcap"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// No token is configured, and the request comes from this machine.
    Open,
    Read,
    Write,
}

impl Access {
    pub fn may_write(self) -> bool {
        self != Access::Read
    }

    fn holder(self) -> &'static str {
        match self {
            Access::Open => "no token",
            Access::Read => "read_token",
            Access::Write => "token",
        }
    }
}

pub async fn guard(
    State(admin): State<Arc<Admin>>,
    Extension(peer): Extension<SocketAddr>,
    mut request: Request,
    next: Next,
) -> ApiResult {
    let in_force = admin.settings();
    let settings = in_force.http.as_ref().ok_or_else(|| ApiError::unavailable("the API is off"))?;
    let access = access(settings, request.headers()).inspect_err(|error| {
        if error.status == StatusCode::FORBIDDEN || request.headers().contains_key(header::AUTHORIZATION) {
            warn!(%peer, "an HTTP request is refused: {}", error.cause);
        }
    })?;
    let (action, path) = (request.method().clone(), request.uri().path().to_owned());
    let is_change = !action.is_safe() || SECRETS.contains(&path.as_str());
    if is_change && !access.may_write() {
        warn!(%peer, %action, path, "the token for reading was used to write");
        return Err(ApiError::new(StatusCode::FORBIDDEN, "this token may only read"));
    }
    request.extensions_mut().insert(access);
    let (head, body) = request.into_parts();
    let most = if path == "/api/v1/restore" { MAX_BACKUP } else { MAX_BODY };
    let request = Request::from_parts(head, if is_change { receive(body, most).await? } else { Body::empty() });
    // Handlers wait for shards and disks, so each runs on a worker. That also finishes it if the client goes away.
    let runtime = tokio::runtime::Handle::current();
    let work = tokio::task::spawn_blocking(move || {
        let response = runtime.block_on(async { in_json(next.run(request).await).await });
        if is_change {
            admin.audit(AuditEntry {
                time: admin.now(),
                by: access.holder().into(),
                from: Some(peer.ip().to_canonical()),
                action: format!("{action} {}", percent_encoding::percent_decode_str(&path).decode_utf8_lossy()),
                status: response.status().as_u16(),
                detail: response.extensions().get().map(|Audited(detail)| detail.clone()),
            });
        }
        response
    });
    work.await.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))
}

fn access(settings: &HttpSettings, headers: &HeaderMap) -> ApiResult<Access> {
    if !settings.has_token() {
        return is_local(headers).map(|()| Access::Open).map_err(|cause| ApiError::new(StatusCode::FORBIDDEN, cause));
    }
    let refuse = |cause| ApiError::new(StatusCode::UNAUTHORIZED, cause);
    let offered = headers.get(header::AUTHORIZATION).and_then(|value| text::after(value.as_bytes(), "Bearer "));
    let offered = offered.ok_or_else(|| refuse("a token is needed, as \"Authorization: Bearer TOKEN\""))?.trim_ascii();
    let is = |token: &Option<ApiToken>| token.as_ref().is_some_and(|token| token.is(offered));
    match (is(&settings.token), is(&settings.read_token)) {
        (true, _) => Ok(Access::Write),
        (_, true) => Ok(Access::Read),
        _ => Err(refuse("the token is wrong")),
    }
}

/// Guards an API that has no token, which any page in a browser on this machine could reach. A page from another site
/// shows in `Origin` or `Sec-Fetch-Site`, and DNS rebinding shows in `Host`.
fn is_local(headers: &HeaderMap) -> Result<(), &'static str> {
    let value = |name: &str| headers.get(name).map(|value| value.as_bytes());
    let host = value("host").unwrap_or_default();
    let is_loopback = |name: &[u8]| text::is(name, "localhost") || text::ip(name).is_some_and(|ip| ip.is_loopback());
    if !Authority::try_from(host).is_ok_and(|authority| is_loopback(authority.host().as_bytes())) {
        return Err("with no admin.token, Host must be localhost or a loopback address");
    }
    let is_ours = |origin| text::after(origin, "http://").or(text::after(origin, "https://")) == Some(host);
    if value("origin").is_some_and(|origin| !is_ours(origin))
        || value("sec-fetch-site").is_some_and(|site| site != b"same-origin" && site != b"none")
    {
        return Err("with no admin.token, requests from other sites are refused");
    }
    Ok(())
}

async fn receive(body: Body, most: usize) -> ApiResult<Body> {
    let refuse = |status, cause| Err(ApiError::new(status, cause));
    let limit = format!("a body must come whole, and be at most {} MiB", most >> 20);
    if body.size_hint().lower() > most as u64 {
        return refuse(StatusCode::PAYLOAD_TOO_LARGE, limit);
    }
    match tokio::time::timeout(BODY_TIMEOUT, to_bytes(body, most)).await {
        Ok(Ok(bytes)) => Ok(bytes.into()),
        Ok(Err(_)) => refuse(StatusCode::PAYLOAD_TOO_LARGE, limit),
        Err(_) => refuse(StatusCode::REQUEST_TIMEOUT, format!("the body did not come within {BODY_TIMEOUT:?}")),
    }
}

/// Turns axum's own error responses, which are plain text, into our JSON form.
async fn in_json(response: Response) -> Response {
    let status = response.status();
    if !status.is_client_error() || response.extensions().get::<Audited>().is_some() {
        return response;
    }
    let cause = to_bytes(response.into_body(), MAX_BODY).await.unwrap_or_default();
    let cause =
        if cause.is_empty() { status.canonical_reason().unwrap_or_default().into() } else { text::lossy(&cause) };
    ApiError::new(status, cause).into_response()
}
