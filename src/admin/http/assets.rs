//! The files that are built into the binary. They hold no data, so they need no token.

use axum::Router;
use axum::http::header;
use axum::routing::get;

macro_rules! console {
    ($($name:literal)+) => {
        [$((concat!("/console/", $name), include_str!(concat!("../../../web/console/", $name))),)+]
    };
}

pub fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let pages = [
        ("/", include_str!("../../../web/console/index.html")),
        ("/api/v1/openapi.json", include_str!("openapi.json")),
    ];
    let parts = console!(
        "api.js" "calls.js" "clock.js" "console.css" "dom.js" "format.js" "group-document.js" "group-editor.js" "group-form.js"
        "groups.js" "icon.svg" "ladder.js" "live.js" "main.js" "place.js" "plot.js" "server.js" "session.js" "trace.js"
        "trends.js" "widgets.js"
    );
    pages.into_iter().chain(parts).fold(Router::new(), |router, (path, text)| {
        let content_type = match path.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            Some("json") => "application/json",
            _ => "text/html; charset=utf-8",
        };
        router.route(path, get(([(header::CONTENT_TYPE, content_type)], text)))
    })
}
