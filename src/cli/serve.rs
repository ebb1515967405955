//! `muster serve`.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2, SIGXFSZ};
use signal_hook::iterator::Signals;
use tracing::{info, warn};

use super::Outcome;
use crate::admin::Periodic;
use crate::admin::log::Logger;
use crate::config::Config;
use crate::config::SAMPLE;
use crate::server::Server;

pub fn run(path: Option<&Path>) -> Outcome {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGUSR2])?;
    // With SIGXFSZ caught, a limit on file size gives the store an error, as a full disk does, and the process lives.
    signal_hook::flag::register(SIGXFSZ, Arc::new(AtomicBool::new(false)))?;
    let config = path.map_or_else(|| Config::from_memory(&SAMPLE), Config::load)?;
    let _logger = Logger::start(config.log)?;
    config.warnings.iter().for_each(|warning| warn!("{warning}"));
    let summary = config.summary();
    let server = Server::start(config)?;
    let _watchdog = watchdog(&server)?;
    info!(listen = server.listeners().join(" "), console = server.admin_url(), "ready: {summary}");
    notify(&[NotifyState::Ready, NotifyState::Status(&summary)]);
    let stop = loop {
        match signals.forever().next() {
            Some(SIGHUP) => reload(&server),
            other => break other,
        }
    };
    info!("stopping");
    notify(&[NotifyState::Stopping]);
    let mut is_whole = true;
    if stop == Some(SIGUSR2) {
        is_whole = server.suspend();
    } else {
        // Ctrl-C, or a second signal, ends the calls without waiting for them.
        let mut is_urgent = stop == Some(SIGINT);
        server.drain_unless(|| {
            is_urgent |= signals.pending().any(|signal| matches!(signal, SIGINT | SIGTERM));
            is_urgent
        });
    }
    for (shard, counters) in server.counters().iter().enumerate() {
        let counts: Vec<_> = counters
            .iter()
            .filter(|&(_, count)| count > 0)
            .map(|(counter, count)| format!("{}={count}", counter.name()))
            .collect();
        info!("stopped shard={shard} {}", counts.join(" "));
    }
    if is_whole { Ok(()) } else { Err("not every call was saved for the next start".into()) }
}

fn reload(server: &Server) {
    notify(&Vec::from_iter([NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now())));
    let status = server
        .reload("SIGHUP")
        .unwrap_or_else(|causes| format!("not reloaded: {}", causes.lines().next().unwrap_or_default()));
    notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
}

/// Tells systemd that we are alive, each time only after every shard has answered.
fn watchdog(server: &Server) -> Outcome<Option<Periodic>> {
    let Some(limit) = sd_notify::watchdog_enabled() else { return Ok(None) };
    let shards = server.shards().clone();
    let check = move || {
        if shards.ask(|_| ()).len() == shards.count() {
            notify(&[NotifyState::Watchdog]);
        }
    };
    Ok(Some(Periodic::start("watchdog", limit / 3, check)?))
}

/// Does nothing unless systemd started us.
fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        warn!("cannot notify systemd: {error}");
    }
}
