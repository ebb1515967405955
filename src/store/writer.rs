//! The store's thread. It writes the shards' commits in batches, tells the shards the result, and retries what must not
//! be lost.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Select};
use hashbrown::HashMap;
use tracing::{error, info};

use super::{Backend, Store, format};
use crate::base::Time;
use crate::journal::{PendingResponse, StoreRecord};
use crate::runtime::{Journal, Shards, StartError, Submitted};
use crate::store::snapshots::Snapshots;

/// Commits that may wait to be written. More are refused.
const QUEUE: usize = 65_536;
/// Commits that share one write.
const GROUP: usize = 4096;
/// The wait before unwritten records are tried again.
const RETRY: Duration = Duration::from_millis(250);
/// Beyond this many unwritten records, removals are dropped. What they would remove expires by itself.
const MAX_UNWRITTEN: usize = 1 << 20;

pub enum StoreJob {
    Run(Box<dyn FnOnce(&mut StoreWriter) + Send>),
    Stop,
}

/// The queue from the shards to the store's thread. It is made before both, since the shards need it to start and the
/// backend needs the shards.
pub struct CommitQueue {
    pub journal: Journal,
    commits: Receiver<Submitted>,
}

impl Default for CommitQueue {
    fn default() -> CommitQueue {
        let (sender, commits) = channel::unbounded();
        CommitQueue { journal: Journal::new(sender, QUEUE), commits }
    }
}

impl CommitQueue {
    pub fn start(
        self,
        backend: impl Backend + 'static,
        shards: Shards,
        snapshots: Arc<Snapshots>,
    ) -> Result<StoreThread, StartError> {
        let (jobs, waiting) = channel::unbounded();
        let (backend, unwritten, lag) = (Box::new(backend), HashMap::new(), Arc::<Lag>::default());
        let writer = StoreWriter { backend, queue: self, shards, unwritten, is_failing: false, lag: lag.clone() };
        let thread = std::thread::Builder::new().name("store".into()).spawn(move || writer.run(&waiting));
        let thread = Some(thread.map_err(StartError::of("cannot start the store's thread"))?);
        Ok(StoreThread { store: Store { jobs, snapshots, lag }, thread })
    }
}

/// The running thread. Dropping this writes the queued commits, and stops it.
pub struct StoreThread {
    pub store: Store,
    thread: Option<JoinHandle<()>>,
}

impl Drop for StoreThread {
    fn drop(&mut self) {
        let _ = self.store.jobs.send(StoreJob::Stop);
        self.thread.take().map(JoinHandle::join);
    }
}

/// How far the store is behind the shards, in microseconds.
#[derive(Default)]
pub struct Lag {
    /// When the oldest commit that is being written, or waits for a retry, was submitted; 0 if there is none.
    waiting_since: AtomicU64,
    /// The longest wait among the commits last stored.
    last: AtomicU64,
}

impl Lag {
    pub fn at(&self, now: Time) -> Duration {
        let since = Some(self.waiting_since.load(Relaxed)).filter(|&since| since > 0);
        let waiting = since.map_or(Duration::ZERO, |since| now - Time::from_micros(since));
        waiting.max(Duration::from_micros(self.last.load(Relaxed)))
    }
}

pub struct StoreWriter {
    backend: Box<dyn Backend>,
    queue: CommitQueue,
    shards: Shards,
    /// By key, the records that shards have already acted on but whose write failed. They go with the next write.
    unwritten: HashMap<String, StoreRecord>,
    is_failing: bool,
    lag: Arc<Lag>,
}

impl StoreWriter {
    pub fn backend(&mut self) -> &mut dyn Backend {
        &mut *self.backend
    }

    pub fn is_caught_up(&self) -> bool {
        self.unwritten.is_empty()
    }

    pub fn drop_unwritten(&mut self) {
        self.unwritten = HashMap::new();
        self.lag.waiting_since.store(0, Relaxed);
    }

    fn run(mut self, jobs: &Receiver<StoreJob>) {
        let commits = self.queue.commits.clone();
        let mut either = Select::new();
        either.recv(&commits);
        either.recv(jobs);
        loop {
            if self.is_caught_up() {
                either.ready();
            } else {
                let _ = either.ready_timeout(RETRY);
            }
            let job = jobs.try_recv();
            for _ in 0..commits.len().div_ceil(GROUP).max(1) {
                self.write(commits.try_iter().take(GROUP).collect());
            }
            match job {
                Ok(StoreJob::Run(job)) => job(&mut self),
                Ok(StoreJob::Stop) => return,
                Err(_) => {}
            }
        }
    }

    fn write(&mut self, group: Vec<Submitted>) {
        if let Some(first) = group.first().filter(|_| self.is_caught_up()) {
            self.lag.waiting_since.store(first.at.as_micros(), Relaxed);
        }
        let fresh = group.iter().map(|submitted| &submitted.commit.records[..]);
        let commits: Vec<_> = self.unwritten.values().map(std::slice::from_ref).chain(fresh).collect();
        if commits.is_empty() {
            return;
        }
        let written = self.backend.write(&commits);
        match (&written, std::mem::replace(&mut self.is_failing, written.is_err())) {
            (Err(cause), false) => {
                error!("the store cannot be written, so changes are refused while calls go on: {cause}")
            }
            (Ok(()), true) => info!("the store can be written again"),
            _ => {}
        }
        let stored = written.is_ok();
        let mut responses: Vec<Vec<PendingResponse>> = (0..self.shards.count()).map(|_| Vec::new()).collect();
        for Submitted { shard: origin, commit, .. } in group {
            commit
                .records
                .into_iter()
                .filter(|record| !stored && !record.is_applied_after_storing())
                .for_each(|record| self.keep_for_retry(record));
            responses[origin].extend(commit.response);
        }
        for (shard, responses) in responses.into_iter().enumerate().filter(|(_, responses)| !responses.is_empty()) {
            self.shards.post(shard, move |shard| shard.committed(&responses, stored));
        }
        if stored {
            let waited = self.shards.clock.now().as_micros().saturating_sub(self.lag.waiting_since.load(Relaxed));
            self.lag.last.store(waited, Relaxed);
        }
        if stored || self.is_caught_up() {
            self.drop_unwritten();
        }
        if stored {
            self.backend.maintain();
        }
    }

    fn keep_for_retry(&mut self, record: StoreRecord) {
        let key = format::key(&record);
        if self.unwritten.len() < MAX_UNWRITTEN
            || matches!(record, StoreRecord::Emergency(_))
            || record.is_live_at(self.shards.clock.now())
        {
            self.unwritten.insert(key, record);
        } else {
            self.unwritten.remove(&key);
        }
    }
}
