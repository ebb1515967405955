//! The HTTP API and the console.
//!
//! Handlers behind [`guard`] run on worker threads, and may block.

mod assets;
mod documents;
mod guard;
mod listener;
mod live;
mod node;
mod records;
mod reply;
mod trace;

use std::sync::Arc;

use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderValue, header};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::Response;
use axum::routing::{delete, get, post, put};
use axum::{Extension, Router};

pub use self::listener::HttpListener;
use self::reply::ApiError;
use super::Admin;
use super::records::AuditEntry;
use crate::report::CallRecord;
use crate::store::DocumentKind;

type AdminState = axum::extract::State<Arc<Admin>>;

fn router(admin: Arc<Admin>) -> Router {
    let document = |kind| get(documents::get).put(documents::put).delete(documents::delete).layer(Extension(kind));
    let guarded = Router::new()
        .route("/metrics", get(node::metrics))
        .route("/api/v1/status", get(node::status))
        .route("/api/v1/history", get(node::history))
        .route("/api/v1/reload", post(node::reload))
        .route("/api/v1/backup", get(node::backup))
        .route("/api/v1/restore", post(node::restore))
        .route("/api/v1/audit", get(records::list::<AuditEntry>))
        .route("/api/v1/calls", get(records::list::<CallRecord>))
        .route("/api/v1/calls.csv", get(records::export))
        .route("/api/v1/calls/{id}", get(records::call))
        .route("/api/v1/sessions", get(live::sessions))
        .route("/api/v1/sessions/{id}", get(live::session).delete(live::end))
        .route("/api/v1/sessions/{id}/participants/{user}", delete(live::expel))
        .route("/api/v1/emergencies", get(live::emergencies))
        .route("/api/v1/emergencies/{group}", delete(live::clear_emergency))
        .route("/api/v1/groups", get(documents::groups).post(documents::put_many).layer(Extension(DocumentKind::Group)))
        .route("/api/v1/groups/{group}", document(DocumentKind::Group))
        .route("/api/v1/groups/{group}/affiliations", get(live::affiliations))
        .route("/api/v1/groups/{group}/affiliations/{user}", put(live::affiliate).delete(live::deaffiliate))
        .route(
            "/api/v1/profiles",
            get(documents::profiles).post(documents::put_many).layer(Extension(DocumentKind::Profile)),
        )
        .route("/api/v1/profiles/{user}", document(DocumentKind::Profile))
        .route("/api/v1/trace", get(trace::look).put(trace::start).delete(trace::stop))
        .route("/api/v1/trace.pcap", get(trace::capture))
        .layer(from_fn_with_state(admin.clone(), guard::guard))
        .layer(DefaultBodyLimit::disable());
    Router::new()
        .route("/healthz", get(node::liveness))
        .route("/readyz", get(node::readiness))
        .merge(assets::router())
        .merge(guarded)
        .fallback(async || ApiError::not_found("there is no such route; /api/v1/openapi.json lists them"))
        .layer(map_response(add_security_headers))
        .with_state(admin)
}

/// With these headers a browser runs no script even if a name from the network were taken for markup, and no other site
/// can frame a page.
async fn add_security_headers(mut response: Response) -> Response {
    let policy = "default-src 'self'; object-src 'none'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
    let headers = [
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
