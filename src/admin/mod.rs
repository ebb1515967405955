//! All that an operator sees of a node: the API and console, metrics, records, traces and the log.

mod hep;
mod http;
mod live;
pub mod log;
mod metrics;
pub mod pcap;
mod periodic;
mod query;
mod recorder;
mod records;
mod reload;
mod rotating_log;
mod search;
mod settings;
mod stats;
mod trace;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use self::http::HttpListener;
pub use self::periodic::Periodic;
use self::records::{AuditEntry, LogEntry};
pub use self::reload::{ReloadFn, Reloaded};
use self::rotating_log::RotatingLog;
pub use self::settings::{AdminSettings, ApiToken, HepCollector, HttpSettings, LogSettings, RecordSettings};
use self::stats::StatsSampler;
use self::trace::Tracer;
use crate::base::Addr;
use crate::cluster::Cluster;
use crate::directory::Directory;
use crate::report::{CallRecord, Timestamp};
use crate::runtime::{Shards, StartError};
use crate::sip::Transport;
use crate::store::Store;

/// Handles to the running parts of a node. The server owns those, and stops them after [`AdminThreads`].
pub struct NodeHandles {
    pub shards: Shards,
    pub store: Store,
    pub cluster: Option<Cluster>,
    pub listening: Vec<(Transport, Addr)>,
}

/// The state behind the API, shared by the control threads. No shard takes its locks.
pub struct Admin {
    node: NodeHandles,
    pub is_draining: AtomicBool,
    /// This node's name, if it is in a cluster.
    name: Option<String>,
    settings: Mutex<Arc<AdminSettings>>,
    /// Held through a reload, so that the last one to read the files is the last to take effect.
    reload: Mutex<ReloadFn>,
    reload_failed: AtomicBool,
    /// Held from the checks of an edit until it is in force.
    editing: Mutex<()>,
    started: Instant,
    stats: StatsSampler,
    calls: RotatingLog,
    audit: RotatingLog,
    tracer: Mutex<Tracer>,
}

/// The threads that serve an [`Admin`]. Dropping this stops them, the HTTP listener first.
pub struct AdminThreads {
    listener: Option<HttpListener>,
    _stats: Option<Periodic>,
    _recorder: Option<Periodic>,
}

impl Admin {
    pub fn start(
        node: NodeHandles,
        settings: AdminSettings,
        reload: ReloadFn,
    ) -> Result<(Arc<Admin>, AdminThreads), StartError> {
        let listen = settings.http.as_ref().map(|http| http.listen);
        // In a cluster, another node's API may show this node's figures, even if this one has no API.
        let is_watched = listen.is_some() || node.cluster.is_some();
        let wants_reports = is_watched || settings.records.calls && settings.records.folder.is_some();
        let wants_proxied = wants_reports && settings.records.proxied;
        let admin = Arc::new(Admin {
            name: node.cluster.as_ref().map(|cluster| cluster.view().node),
            editing: Mutex::new(()),
            tracer: Mutex::default(),
            calls: RotatingLog::open(CallRecord::LOG_NAME, &settings.records),
            is_draining: AtomicBool::new(false),
            reload: Mutex::new(reload),
            reload_failed: AtomicBool::new(false),
            started: Instant::now(),
            stats: StatsSampler::new(&node.shards),
            audit: RotatingLog::open(AuditEntry::LOG_NAME, &settings.records),
            settings: Mutex::new(Arc::new(settings)),
            node,
        });
        if wants_reports {
            admin.node.shards.ask(|shard| shard.engine.want_reports());
        }
        if wants_proxied {
            admin.node.shards.ask(|shard| shard.engine.want_proxied_reports());
        }
        if let Some(cluster) = admin.node.cluster.as_ref() {
            let admin = Arc::downgrade(&admin);
            cluster.answer_with(move |query| admin.upgrade().and_then(|admin| admin.answer(query)).unwrap_or_default());
        }
        let every = |name, interval, work: fn(&Admin)| {
            let admin = admin.clone();
            Periodic::start(name, interval, move || work(&admin))
        };
        let take_sample = |admin: &Admin| admin.stats.take(&admin.node.shards);
        let threads = AdminThreads {
            _stats: is_watched.then(|| every("stats", stats::INTERVAL, take_sample)).transpose()?,
            _recorder: wants_reports.then(|| every("recorder", recorder::INTERVAL, Admin::collect)).transpose()?,
            listener: listen.map(|listen| HttpListener::start(listen, admin.clone())).transpose()?,
        };
        Ok((admin, threads))
    }

    /// The settings in force.
    fn settings(&self) -> Arc<AdminSettings> {
        lock(&self.settings).clone()
    }

    /// The documents in force, from every source.
    fn directory(&self) -> Arc<Directory> {
        self.node.store.snapshots().settings().directory.clone()
    }

    fn now(&self) -> Timestamp {
        Timestamp(self.node.shards.clock.now())
    }

    fn is_ready(&self) -> bool {
        let is_acting = self.node.cluster.as_ref().is_none_or(|cluster| cluster.view().acting);
        is_acting && !self.is_draining.load(Relaxed) && self.stats.is_ready()
    }

    /// The SIP listeners, as in `udp:127.0.0.1:5060`.
    pub fn listeners(&self) -> Vec<String> {
        self.node.listening.iter().map(|(transport, addr)| format!("{}:{addr}", transport.name())).collect()
    }
}

impl AdminThreads {
    /// The console's URL, with the port that was actually bound.
    pub fn url(&self, admin: &Admin) -> Option<String> {
        Some(admin.settings().http.as_ref()?.url_at(self.listener.as_ref()?.address))
    }
}

/// Locks a mutex, ignoring poisoning: the data behind this folder's locks stays valid after a panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
