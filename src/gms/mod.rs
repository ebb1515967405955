//! The client of a group management server (TS 24.481).
//!
//! One thread keeps the SIP subscriptions, and passes on what each NOTIFY says of each document. That only ever prompts
//! a fetch: documents come by XCAP alone. Another thread keeps the documents, the cache and the shards in step, and
//! leaves the blocking HTTP requests to a few workers.

mod backoff;
mod bodies;
mod cache;
mod catalogue;
mod dialog;
mod document;
mod fetcher;
mod settings;
mod signalling;
mod subscriber;
mod xcap;

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use self::fetcher::GroupFetcher;
pub use self::settings::{Bearer, GmsSettings};
use crate::runtime::{Clock, PortStopper, StartError};
use crate::store::snapshots::Snapshots;

/// The running client. Dropping it stops its threads. A fetch under way is not awaited, and its result is discarded.
pub struct Gms {
    stopper: PortStopper,
    threads: Vec<JoinHandle<()>>,
}

impl Gms {
    /// Returns once the shards have the cached groups. It waits for no other server.
    pub fn start(settings: &GmsSettings, snapshots: Arc<Snapshots>, clock: Clock) -> Result<Gms, StartError> {
        let settings = Arc::new(settings.clone());
        let seed = crate::runtime::random_seed()?;
        let (sockets, stopper, contact) = signalling::bind(&settings)
            .map_err(StartError::of(format_args!("cannot listen on {} (gms.listen)", settings.listen)))?;
        let no_thread = || StartError::of("cannot start a thread");
        let fetcher = GroupFetcher::start(settings.clone(), snapshots, clock).map_err(no_thread())?;
        // The fetcher stops when the sender is dropped.
        let (statuses, notified) = crossbeam::channel::bounded(1024);
        let mut gms = Gms { stopper, threads: Vec::new() };
        let signalling = move || signalling::run(settings, sockets, contact, seed, clock, &statuses);
        gms.threads.push(spawn("gms-sip", signalling).map_err(no_thread())?);
        gms.threads.push(spawn("gms-documents", move || fetcher.run(&notified)).map_err(no_thread())?);
        Ok(gms)
    }
}

impl Drop for Gms {
    fn drop(&mut self) {
        self.stopper.stop();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(run)
}
