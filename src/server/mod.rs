//! A running server: it starts, reloads and stops all the other parts.

mod node;
mod reload;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::node::ServerNode;
use self::reload::Reloader;
use crate::admin::{Admin, AdminThreads};
use crate::base::{Addr, Counters};
use crate::config::Config;
use crate::runtime::{Shards, StartError};
use crate::sip::Transport;

/// A server on threads of its own. Dropping it stops it at once; [`Server::drain`] is gentler.
pub struct Server {
    /// Fields drop in order. These threads come first, since they query the shards until they stop.
    threads: AdminThreads,
    admin: Arc<Admin>,
    reloader: Arc<Reloader>,
    node: ServerNode,
}

impl Server {
    /// Opens every socket and starts the shards.
    pub fn start(config: Config) -> Result<Server, StartError> {
        let (node, settings) = (ServerNode::start(&config)?, config.admin_settings());
        let reloader = Arc::new(Reloader::new(config, node.snapshots.clone()));
        let for_admin = reloader.clone();
        let (admin, threads) = Admin::start(node.handles(), settings, Box::new(move || for_admin.reload()))?;
        node.open();
        Ok(Server { threads, admin, reloader, node })
    }

    /// The SIP listeners, as in `udp:127.0.0.1:5060`. A configured port 0 shows as the one that was chosen.
    pub fn listeners(&self) -> Vec<String> {
        self.admin.listeners()
    }

    /// Refuses new calls, waits for those under way for as long as `sip.drain_timeout`, ends the rest, and stops.
    pub fn drain(self) {
        self.drain_unless(|| false);
    }

    pub(crate) fn listening(&self) -> &[(Transport, Addr)] {
        self.node.listening()
    }

    /// Where the console and the API are, if `[admin]` is set.
    pub(crate) fn admin_url(&self) -> Option<String> {
        self.threads.url(&self.admin)
    }

    pub(crate) fn shards(&self) -> &Shards {
        self.node.shards()
    }

    pub(crate) fn drain_unless(&self, hurry: impl FnMut() -> bool) {
        self.admin.is_draining.store(true, Relaxed);
        self.node.drain(self.reloader.config().drain_timeout, hurry);
    }

    /// Saves the established calls for the next start, and returns whether all were saved. The server must then be
    /// dropped.
    pub(crate) fn suspend(&self) -> bool {
        self.admin.is_draining.store(true, Relaxed);
        self.node.suspend()
    }

    /// Reads the configuration again and gives its summary, or changes nothing and gives the causes.
    pub(crate) fn reload(&self, signal: &str) -> Result<String, String> {
        self.admin.reload_on(signal)
    }

    /// One set of counters for each shard.
    pub(crate) fn counters(&self) -> Vec<Counters> {
        self.node.counters()
    }
}
