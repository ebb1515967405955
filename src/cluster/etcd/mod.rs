//! A client of etcd 3.4 and later, through its JSON gateway. Every call blocks.
//!
//! The crates `etcd-client` and `etcd-rs` speak gRPC and run `protoc` in their build scripts, and Muster must build
//! with only Rust and a C compiler.

mod wire;

use std::io::{self, BufRead, BufReader};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::{Value, json};
use ureq::tls::{Certificate, ClientCert, PrivateKey};
use ureq::{Agent, BodyReader};

pub use self::wire::{Compare, EtcdResponse, KeyValue, Revision, TxnOp, WatchEvent, end_of};
use self::wire::{encode, transaction};
use super::{ClusterSettings, lock};
use crate::runtime::http_client;

/// The most operations in one transaction.
pub const MAX_OPS: usize = 3000;
const TIMEOUT: Duration = Duration::from_secs(5);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A watch cannot tell silence from a dead connection, so it is made anew this often.
const WATCH_LIFE: Duration = Duration::from_secs(30);
/// Keys read at a time.
const PAGE: usize = 2000;

pub struct Etcd {
    agent: Agent,
    settings: Arc<ClusterSettings>,
    /// Counts failed requests. It also selects the endpoint, so each failure moves on to the next.
    failures: AtomicUsize,
    token: Mutex<Option<String>>,
}

pub enum Watched {
    Events(Vec<WatchEvent>),
    /// etcd has compacted away the revision that the watch was to start from.
    Compacted,
}

fn read(text: &[u8]) -> io::Result<EtcdResponse> {
    let reply: EtcdResponse =
        serde_json::from_slice(text).map_err(|_| io::Error::other("its reply is not etcd's JSON"))?;
    match &reply.error {
        None => Ok(reply),
        Some(error) => Err(io::Error::other(error.get("message").unwrap_or(error).as_str().unwrap_or("it refuses"))),
    }
}

impl Etcd {
    pub fn new(settings: Arc<ClusterSettings>) -> io::Result<Etcd> {
        let identity = settings.identity.as_ref().map(|(chain, key)| {
            let chain: Vec<_> = chain.iter().map(|der| Certificate::from_der(der).to_owned()).collect();
            PrivateKey::from_pem(key.0.as_bytes()).map(|key| ClientCert::new_with_certs(&chain, key))
        });
        let is_secure = settings.etcd.iter().any(|url| url.starts_with("https:"));
        let identity = identity.transpose().map_err(io::Error::other)?;
        let config = http_client::configure(settings.authorities.as_deref(), is_secure, identity)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .max_idle_connections_per_host(8);
        Ok(Etcd { agent: config.build().new_agent(), settings, failures: AtomicUsize::new(0), token: Mutex::default() })
    }

    /// The number of failed requests. When it changes, a watch on the old endpoint should be replaced.
    pub fn failures(&self) -> usize {
        self.failures.load(Relaxed)
    }

    fn send(&self, url: &str, body: &[u8], token: Option<&str>, timeout: Duration) -> io::Result<BodyReader<'static>> {
        // This header makes an etcd member that has lost its leader return an error instead of going quiet.
        let mut request = self.agent.post(url).header("Grpc-Metadata-hasleader", "true");
        if let Some(token) = token {
            request = request.header("Authorization", token);
        }
        let response = request.config().timeout_global(Some(timeout)).build().send(body);
        let response = response.map_err(ureq::Error::into_io)?;
        if response.status().is_success() {
            return Ok(response.into_body().into_reader());
        }
        let (status, text) = (response.status(), response.into_body().read_to_vec().unwrap_or_default());
        let plain = || String::from_utf8_lossy(&text).chars().filter(|c| !c.is_control()).take(200).collect::<String>();
        let named = serde_json::from_slice::<Value>(&text).ok().and_then(|it| Some(it["message"].as_str()?.to_owned()));
        Err(io::Error::other(format!("{} (HTTP {})", named.unwrap_or_else(plain), status.as_u16())))
    }

    fn log_in(&self, endpoint: &str, timeout: Duration) -> io::Result<Option<String>> {
        let held = lock(&self.token).clone();
        let (Some((name, password)), None) = (&self.settings.login, &held) else { return Ok(held) };
        let body = json!({"name": name, "password": password.0}).to_string();
        // etcd hashes passwords slowly on purpose, so a short timeout is lengthened.
        let reply = self.send(&format!("{endpoint}/v3/auth/authenticate"), body.as_bytes(), None, timeout.max(TIMEOUT));
        let token = Some(read(io::read_to_string(reply?)?.as_bytes())?.token);
        lock(&self.token).clone_from(&token);
        Ok(token)
    }

    /// One try, at the endpoint in use.
    fn attempt<T>(
        &self,
        path: &str,
        body: &[u8],
        timeout: Duration,
        take: impl FnOnce(BodyReader<'static>) -> io::Result<T>,
    ) -> io::Result<T> {
        let failures = self.failures();
        let endpoint = &self.settings.etcd[failures % self.settings.etcd.len()];
        let token = self.log_in(endpoint, timeout);
        let reply =
            token.and_then(|token| self.send(&format!("{endpoint}/v3/{path}"), body, token.as_deref(), timeout));
        reply.and_then(take).map_err(|error| {
            let _ = self.failures.compare_exchange(failures, failures + 1, Relaxed, Relaxed);
            let cause = error.to_string();
            lock(&self.token).take_if(|_| cause.contains("auth"));
            io::Error::other(format!("etcd at {endpoint}: {cause}"))
        })
    }

    /// Tries each endpoint in turn, and once more with a login, whose token may have expired. So a request must be safe
    /// to send twice.
    fn call(&self, path: &str, body: &Value, timeout: Duration) -> io::Result<EtcdResponse> {
        let body = serde_json::to_vec(body)?;
        let attempt = |limit| self.attempt(path, &body, limit, |reply| read(io::read_to_string(reply)?.as_bytes()));
        let tries = self.settings.etcd.len() + usize::from(self.settings.login.is_some());
        // A member that has gone silent must not hold up a take-over, so the first try is short if there is another.
        let first = if self.settings.etcd.len() > 1 { timeout.min(self.settings.lease) } else { timeout };
        (1..tries).fold(attempt(first), |result, _| result.or_else(|_| attempt(timeout)))
    }

    pub fn transact(&self, conditions: Vec<Compare>, ops: Vec<TxnOp>) -> io::Result<EtcdResponse> {
        self.call("kv/txn", &transaction(conditions, ops), TIMEOUT)
    }

    /// Visits the keys that begin with `prefix`, as they were at a revision, or with 0 as they are. Returns the revision.
    pub fn scan(
        &self,
        prefix: &str,
        mut revision: Revision,
        mut visit: impl FnMut(KeyValue) -> io::Result<()>,
    ) -> io::Result<Revision> {
        let (mut from, end) = (prefix.to_owned(), encode(end_of(prefix)));
        loop {
            let range =
                json!({"key": encode(&from), "range_end": end, "limit": PAGE, "revision": revision.to_string()});
            let page = self.call("kv/range", &range, 4 * TIMEOUT)?;
            revision = if revision == 0 { page.revision() } else { revision };
            let (more, entries) = (page.more, page.entries());
            from = entries.last().map_or(from, |last| format!("{}\0", last.key));
            entries.into_iter().try_for_each(&mut visit)?;
            if !more {
                return Ok(revision);
            }
        }
    }

    pub fn grant(&self, length: Duration) -> io::Result<i64> {
        Ok(self.call("lease/grant", &json!({"TTL": length.as_secs()}), length / 2)?.lease)
    }

    /// Renews the lease, and returns the current revision if `key` is still attached to it. The key is read because a
    /// read needs a quorum, while a renewal does not.
    pub fn renew(&self, lease: i64, key: &str, timeout: Duration) -> io::Result<Option<Revision>> {
        let renewed = self.call("lease/keepalive", &json!({"ID": lease.to_string()}), timeout)?.result;
        if renewed.is_none_or(|renewed| renewed.seconds_left <= 0) {
            return Ok(None);
        }
        let found = self.call("kv/range", &json!({"key": encode(key)}), timeout)?;
        let revision = found.revision();
        Ok(found.entries().iter().any(|entry| entry.lease == lease).then_some(revision))
    }

    /// Discards the history before a revision.
    pub fn compact(&self, revision: Revision) -> io::Result<()> {
        self.call("kv/compaction", &json!({"revision": revision.to_string()}), TIMEOUT).map(drop)
    }

    /// Reports each change from a revision on, whole transactions at a time, for a while or until `report` returns false.
    pub fn watch(&self, prefix: &str, from: Revision, mut report: impl FnMut(Watched) -> bool) -> io::Result<()> {
        let range =
            json!({"key": encode(prefix), "range_end": encode(end_of(prefix)), "start_revision": from.to_string()});
        self.attempt("watch", json!({"create_request": range}).to_string().as_bytes(), WATCH_LIFE, |stream| {
            // The stream is cut after `WATCH_LIFE`, maybe within a line, and that is no failure of the endpoint.
            for line in BufReader::new(stream).split(b'\n').map_while(Result::ok) {
                let Some(result) = read(&line)?.result else { continue };
                let goes_on = match *result {
                    EtcdResponse { compact_revision: 1.., .. } => {
                        report(Watched::Compacted);
                        false
                    }
                    EtcdResponse { canceled: true, cancel_reason, .. } => return Err(io::Error::other(cancel_reason)),
                    EtcdResponse { events, .. } => report(Watched::Events(events)),
                };
                if !goes_on {
                    break;
                }
            }
            Ok(())
        })
    }
}
