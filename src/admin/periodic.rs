//! A thread that does one thing at intervals.

use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{self, Sender};

use crate::runtime::StartError;

/// Dropping this runs the work one last time, and waits for it.
pub struct Periodic {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Periodic {
    pub fn start(
        name: &str,
        interval: Duration,
        mut work: impl FnMut() + Send + 'static,
    ) -> Result<Periodic, StartError> {
        let (stop, stopped) = channel::bounded(1);
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
            while stopped.recv_timeout(interval).is_err() {
                work();
            }
            work();
        });
        let thread = thread.map_err(StartError::of(format_args!("cannot start the {name} thread")))?;
        Ok(Periodic { stop, thread: Some(thread) })
    }
}

impl Drop for Periodic {
    fn drop(&mut self) {
        _ = self.stop.send(());
        _ = self.thread.take().map(JoinHandle::join);
    }
}
