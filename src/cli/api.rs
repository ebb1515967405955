//! Reaching a running server's HTTP API.

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use ureq::http::{Response, StatusCode};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body, RequestBuilder};

use super::table::printable;
use super::{ConfigFile, Outcome};
use crate::config::Outline;
use crate::runtime::certificates;

const TOKEN_VARIABLE: &str = "MUSTER_TOKEN";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A reload of a million users takes tens of seconds.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(300);
/// The most that the API gives in one page.
const PAGE: usize = 1000;

#[derive(clap::Args)]
#[command(next_help_heading = "Reaching the server")]
pub struct ApiOptions {
    #[command(flatten)]
    pub config: ConfigFile,
    /// The server's API [default: admin.listen]. The token is MUSTER_TOKEN's, or else that of --config
    #[arg(long)]
    pub url: Option<String>,
    /// Also trust the certificates in this PEM file, for HTTPS
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub struct Api {
    agent: Agent,
    url: String,
    token: Option<String>,
}

pub struct List {
    pub items: Vec<Value>,
    pub has_more: bool,
}

impl ApiOptions {
    pub fn connect(&self) -> Outcome<Api> {
        // With --url, use a configuration's token only if --config named the file, so it cannot leak to another server.
        let admin = match (&self.url, &self.config.named) {
            (Some(_), None) => None,
            _ => Outline::load(&self.config.path()?)?.admin,
        };
        let url = self.url.clone().or_else(|| Some(admin.as_ref()?.url()));
        let url = url.ok_or("the configuration has no [admin], so its server has no API to ask")?;
        let url = format!("{}{}", if url.contains("://") { "" } else { "http://" }, url.trim_end_matches('/'));
        let configured = admin.as_ref().and_then(|admin| admin.token.as_ref().or(admin.read_token.as_ref()));
        let token = std::env::var(TOKEN_VARIABLE).ok().filter(|token| !token.trim().is_empty());
        let token = token.as_deref().or(configured.map(|token| token.as_str())).map(|token| token.trim().to_owned());
        let mut roots = Vec::new();
        if url.starts_with("https:") {
            roots = rustls_native_certs::load_native_certs().certs;
            for file in self.ca.iter().chain(admin.iter().flat_map(|admin| &admin.certificate)) {
                roots.extend(certificates(file)?);
            }
        }
        let roots: Vec<_> = roots.iter().map(|der| Certificate::from_der(der).to_owned()).collect();
        #[allow(deprecated, reason = "the provider that SIP's TLS uses")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider)
            .root_certs(RootCerts::new_with_certs(&roots));
        let config = Agent::config_builder()
            .max_redirects(0)
            .proxy(None)
            .http_status_as_error(false)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_recv_response(Some(ANSWER_TIMEOUT))
            .tls_config(tls.build());
        Ok(Api { agent: config.build().new_agent(), url, token })
    }
}

impl Api {
    pub fn get(&self, route: &str, query: &[(&str, &str)]) -> Outcome<Value> {
        self.json(self.download(route, query)?)
    }

    /// Fetches up to `most` items of a paged list, and warns if a node of the cluster did not answer.
    pub fn list(&self, route: &str, query: &[(&str, &str)], most: usize) -> Outcome<List> {
        let (mut items, mut cursor, mut silent) = (Vec::new(), None::<String>, None);
        while items.len() < most {
            let limit = (most - items.len()).min(PAGE).to_string();
            let paging =
                [("limit", limit.as_str())].into_iter().chain(cursor.as_deref().map(|cursor| ("cursor", cursor)));
            let mut page = self.get(route, &query.iter().copied().chain(paging).collect::<Vec<_>>())?;
            items.append(page["items"].as_array_mut().ok_or_else(|| self.unreadable_answer())?);
            (cursor, silent) = (page["next"].as_str().map(String::from), silent_nodes(&page).or(silent));
            if cursor.is_none() {
                break;
            }
        }
        silent.inspect(|silent| eprintln!("warning: {silent}, so the list of {route} may be incomplete"));
        Ok(List { items, has_more: cursor.is_some() })
    }

    pub fn download(&self, route: &str, query: &[(&str, &str)]) -> Outcome<impl Read + use<>> {
        let request = self.authorised(self.agent.get(self.url_of(route)));
        self.body_of(request.query_pairs(query.iter().copied()).call())
    }

    pub fn post(&self, route: &str, body: &Value) -> Outcome<Value> {
        self.upload(route, "application/json", body.to_string())
    }

    pub fn upload(&self, route: &str, media_type: &str, body: impl ureq::AsSendBody) -> Outcome<Value> {
        let request = self.authorised(self.agent.post(self.url_of(route)));
        self.json(self.body_of(request.content_type(media_type).send(body))?)
    }

    fn url_of(&self, route: &str) -> String {
        format!("{}/api/v1/{route}", self.url)
    }

    fn authorised<B>(&self, request: RequestBuilder<B>) -> RequestBuilder<B> {
        match &self.token {
            Some(token) => request.header("Authorization", format!("Bearer {token}")),
            None => request,
        }
    }

    fn body_of(&self, sent: Result<Response<Body>, ureq::Error>) -> Outcome<impl Read + use<>> {
        let response = sent.map_err(|cause| {
            let hint = match cause.to_string() {
                text if text.contains("certificate") => "--url gives the name in its certificate, and --ca the issuer",
                _ => "is `muster serve` running?",
            };
            format!("cannot reach {} ({cause}); {hint}", self.url)
        })?;
        let (status, body) = (response.status(), response.into_body().into_reader());
        if status.is_success() {
            return Ok(body);
        }
        let refusal = self.json(body.take(1 << 20)).unwrap_or_default();
        Err(match (status, refusal["error"].as_str()) {
            (StatusCode::UNAUTHORIZED, _) => {
                format!(
                    "{} did not accept the token; give its configuration with --config, or set {TOKEN_VARIABLE}",
                    self.url
                )
            }
            (_, Some(cause)) => cause.lines().map(printable).collect::<Vec<_>>().join("\n"),
            (_, None) => format!("{} answered {status}", self.url),
        })?
    }

    fn json(&self, body: impl Read) -> Outcome<Value> {
        Ok(serde_json::from_reader(std::io::BufReader::new(body)).map_err(|_| self.unreadable_answer())?)
    }

    fn unreadable_answer(&self) -> String {
        format!("the answer from {} is cut short, or is not Muster's", self.url)
    }
}

/// A JSON value as words for a terminal.
pub fn words(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text),
        Value::Array(items) => items.iter().map(words).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

/// A warning that names the unreachable nodes whose data is missing from an answer, if there are any.
pub fn silent_nodes(answer: &Value) -> Option<String> {
    let names = Some(words(&answer["unreachable"])).filter(|names| !names.is_empty())?;
    Some(format!("no answer came from node {names}"))
}

pub fn print_warnings(answer: &Value) {
    answer["warnings"].as_array().into_iter().flatten().for_each(|warning| eprintln!("warning: {}", words(warning)));
}
