//! The thread that schedules fetches of group documents, caches the results and hands them to the shards.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender, select};
use tracing::{error, info, warn};

use super::GmsSettings;
use super::bodies::DocumentStatus;
use super::cache::GroupCache;
use super::catalogue::{Catalogue, FetchOutcome};
use super::document::FetchedDocument;
use super::xcap::{FetchResult, XcapClient};
use crate::base::Time;
use crate::directory::Id;
use crate::runtime::Clock;
use crate::store::snapshots::{FetchedGroup, Snapshots};

const WORKERS: usize = 4;
/// Changes within this time share one snapshot.
const GATHER: Duration = Duration::from_millis(100);

pub struct GroupFetcher {
    settings: Arc<GmsSettings>,
    snapshots: Arc<Snapshots>,
    clock: Clock,
    catalogue: Catalogue,
    cache: GroupCache,
    /// Each job is a group and the entity tag that we hold. The workers stop when this is dropped.
    jobs: Sender<(usize, Option<String>)>,
    results: Receiver<(usize, Result<FetchResult, String>)>,
    idle_workers: usize,
    /// The changes for the next snapshot. `None` is a removal.
    unpublished: Vec<(Id, Option<FetchedGroup>)>,
    publish_at: Option<Time>,
    /// Documents that could not be written to the cache, for another try. `None` is a removal.
    unsaved: BTreeMap<usize, Option<FetchedDocument>>,
    save_at: Option<Time>,
}

impl GroupFetcher {
    /// Gives the shards the cached groups, and starts the workers.
    pub fn start(settings: Arc<GmsSettings>, snapshots: Arc<Snapshots>, clock: Clock) -> io::Result<GroupFetcher> {
        let mut cache = GroupCache::new(settings.clone());
        let cached = (0..settings.groups.len()).map(|group| {
            cache.load(group).unwrap_or_else(|cause| {
                error!("gms: {} {cause}; it is ignored, and left as it is", cache.path(group).display());
                None
            })
        });
        let catalogue = Catalogue::new(cached, settings.max_retry_interval);
        let groups = catalogue.groups();
        info!("gms: {} of {} groups are in the cache", groups.len(), settings.groups.len());
        snapshots.change_fetched(groups.into_iter().map(|group| (group.0.id.clone(), Some(group))).collect());

        let (jobs, waiting) = channel::unbounded::<(usize, Option<String>)>();
        let (done, results) = channel::unbounded();
        for client in std::iter::repeat_n(XcapClient::new(settings.clone()), WORKERS) {
            let (waiting, done) = (waiting.clone(), done.clone());
            super::spawn("gms-fetch", move || {
                _ = waiting
                    .iter()
                    .try_for_each(|(group, held)| done.send((group, client.fetch(group, held.as_deref()))).ok());
            })?;
        }
        Ok(GroupFetcher {
            settings,
            snapshots,
            clock,
            catalogue,
            cache,
            jobs,
            results,
            idle_workers: WORKERS,
            unpublished: Vec::new(),
            publish_at: None,
            unsaved: BTreeMap::new(),
            save_at: None,
        })
    }

    /// Runs until the SIP thread drops its end of `notified`.
    pub fn run(mut self, notified: &Receiver<BTreeMap<usize, DocumentStatus>>) {
        loop {
            self.do_what_is_due();
            let fetch_at = self.catalogue.next_deadline().filter(|_| self.idle_workers > 0);
            let deadline = Time::earliest([fetch_at, self.publish_at, self.save_at]);
            let timer = deadline.map_or_else(channel::never, |deadline| channel::after(deadline - self.clock.now()));
            select! {
                recv(notified) -> statuses => {
                    let Ok(statuses) = statuses else { return };
                    statuses.into_iter().for_each(|(group, status)| self.catalogue.status(self.clock.now(), group, status));
                }
                recv(self.results) -> result => {
                    let Ok((group, result)) = result else { return };
                    self.fetched(group, result);
                }
                recv(timer) -> _ => {}
            }
        }
    }

    fn do_what_is_due(&mut self) {
        let now = self.clock.now();
        while self.idle_workers > 0
            && let Some(job) = self.catalogue.take_due(now)
        {
            self.idle_workers -= 1;
            _ = self.jobs.send(job);
        }
        if self.publish_at.take_if(|due| *due <= now).is_some() {
            self.snapshots.change_fetched(std::mem::take(&mut self.unpublished));
        }
        if self.save_at.take_if(|due| *due <= now).is_some() {
            self.unsaved.retain(|&group, document| self.cache.store(group, document.as_ref()).is_err());
        }
        if !self.unsaved.is_empty() {
            self.save_at.get_or_insert(now + self.settings.max_retry_interval);
        }
    }

    fn fetched(&mut self, group: usize, result: Result<FetchResult, String>) {
        self.idle_workers += 1;
        let id = &self.settings.groups[group];
        let document = match self.catalogue.fetched(self.clock.now(), group, result) {
            FetchOutcome::Nothing => return,
            FetchOutcome::Failed(cause) => {
                let cause = cause.replace(char::is_control, " ");
                return warn!("gms: cannot update {id} from {}: {cause}; trying again", self.settings.url(group));
            }
            FetchOutcome::Removed => {
                info!("gms: removed {id}");
                None
            }
            FetchOutcome::Updated(document) => {
                info!(members = document.group.len(), "gms: fetched {id}");
                document.warnings.iter().for_each(|warning| warn!("gms: {id}: line {}: {warning}", warning.line));
                Some(document)
            }
        };
        self.unpublished.push((id.clone(), document.as_ref().map(FetchedDocument::for_snapshot)));
        self.unsaved.remove(&group);
        // The change goes to the shards even if the cache cannot be written.
        if let Err(error) = self.cache.store(group, document.as_ref()) {
            error!("gms: cannot update {}: {error}", self.cache.path(group).display());
            self.unsaved.insert(group, document);
        }
        self.publish_at.get_or_insert(self.clock.now() + GATHER);
    }
}
