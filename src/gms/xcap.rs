//! Fetching a group document by XCAP (RFC 4825).

use std::io::Read;
use std::sync::Arc;

use ureq::Agent;

use super::GmsSettings;
use super::document::{FetchedDocument, MAX_SIZE};
use crate::base::encoding::decode;
use crate::runtime::http_client;

pub enum FetchResult {
    New(FetchedDocument),
    Unchanged,
    Missing,
}

#[derive(Clone)]
pub struct XcapClient {
    settings: Arc<GmsSettings>,
    agent: Agent,
}

impl XcapClient {
    pub fn new(settings: Arc<GmsSettings>) -> XcapClient {
        let is_secure = settings.xcap_root.starts_with("https:");
        let config = http_client::configure(settings.authorities.as_deref(), is_secure, None)
            .timeout_global(Some(settings.fetch_timeout));
        XcapClient { agent: config.build().new_agent(), settings }
    }

    /// `held` is the entity tag of the version that we have.
    pub fn fetch(&self, group: usize, held: Option<&str>) -> Result<FetchResult, String> {
        let mut request = self.agent.get(self.settings.url(group)).header("Cache-Control", "no-cache");
        if let Some(token) = &self.settings.token {
            request = request.header("Authorization", format!("Bearer {}", token.0));
        }
        if let Some(etag) = held {
            request = request.header("If-None-Match", etag);
        }
        let mut response = request.call().map_err(|error| error.to_string())?;
        match response.status().as_u16() {
            200 => {}
            304 if held.is_some() => return Ok(FetchResult::Unchanged),
            404 | 410 => return Ok(FetchResult::Missing),
            _ => return Err(format!("the server answered {}", response.status())),
        }
        let etag = response.headers().get("ETag").and_then(|etag| etag.to_str().ok()).map(str::to_owned);
        let mut bytes = Vec::new();
        response
            .body_mut()
            .as_reader()
            .take(MAX_SIZE + 1)
            .read_to_end(&mut bytes)
            .map_err(|error| error.to_string())?;
        if bytes.len() as u64 > MAX_SIZE {
            return Err(format!("the document is larger than {} MiB", MAX_SIZE >> 20));
        }
        decode(&bytes)
            .map_err(|(line, cause)| format!("line {line}: {cause}"))
            .and_then(|text| FetchedDocument::check(&self.settings.groups[group], text, etag))
            .map(FetchResult::New)
            .map_err(|cause| format!("bad document: {cause}"))
    }
}
