//! A running server.

pub mod node;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::node::Node;
use crate::admin::{Admin, Threads};
use crate::base::{Addr, Counters};
use crate::config::Config;
use crate::runtime::{Shards, StartError};
use crate::sip::Transport;

/// A server on threads of its own. Dropping it stops it at once; [`Server::drain`] is gentler.
pub struct Server {
    /// First, so that they stop while the shards can still answer them.
    threads: Threads,
    admin: Arc<Admin>,
}

impl Server {
    /// Opens every socket and starts the shards.
    pub fn start(config: Config) -> Result<Server, StartError> {
        let (admin, threads) = Admin::start(Node::start(&config)?, config)?;
        admin.node.open();
        Ok(Server { threads, admin })
    }

    /// Where it listens, as in `udp:127.0.0.1:5060`. A configured port 0 shows as the one that was chosen.
    pub fn listeners(&self) -> Vec<String> {
        self.admin.listeners()
    }

    /// Refuses new calls, waits for those under way for as long as `sip.drain_timeout`, ends the rest, and stops.
    pub fn drain(self) {
        self.drain_unless(|| false);
    }

    pub(crate) fn listening(&self) -> &[(Transport, Addr)] {
        self.admin.node.listening()
    }

    /// Where the console and the API are, if `[admin]` is set.
    pub(crate) fn admin_url(&self) -> Option<String> {
        self.threads.url(&self.admin.config())
    }

    pub(crate) fn shards(&self) -> &Shards {
        self.admin.node.shards()
    }

    pub(crate) fn drain_unless(&self, hurry: impl FnMut() -> bool) {
        self.admin.is_draining.store(true, Relaxed);
        self.admin.node.drain(self.admin.config().drain_timeout, hurry);
    }

    /// Saves the established calls for the next start, and returns whether all were saved. Only dropping may follow.
    pub(crate) fn suspend(&self) -> bool {
        self.admin.is_draining.store(true, Relaxed);
        self.admin.node.suspend()
    }

    /// Reads the configuration again and gives its summary, or changes nothing and gives the causes.
    pub(crate) fn reload(&self, signal: &str) -> Result<String, String> {
        self.admin.reload_on(signal)
    }

    /// For each shard.
    pub(crate) fn counters(&self) -> Vec<Counters> {
        self.admin.node.counters()
    }
}

pub(crate) fn random_seed() -> Result<[u8; 32], StartError> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed)
        .map_err(|error| StartError::of("cannot get random numbers")(std::io::Error::other(error.to_string())))?;
    Ok(seed)
}
