//! The thread that has documents fetched, caches them and hands them to the shards.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender, select};
use tracing::{error, info, warn};

use super::Settings;
use super::bodies::Claim;
use super::cache::Cache;
use super::catalogue::{Catalogue, Outcome};
use super::document::Document;
use super::fetch::{Fetched, Fetcher};
use crate::base::Time;
use crate::runtime::Clock;
use crate::store::snapshots::Snapshots;

const FETCHERS: usize = 4;
/// Changes within this time share one snapshot.
const GATHER: Duration = Duration::from_millis(100);

pub struct Keeper {
    settings: Arc<Settings>,
    snapshots: Arc<Snapshots>,
    clock: Clock,
    catalogue: Catalogue,
    cache: Cache,
    /// The fetchers stop when this is dropped.
    jobs: Sender<(usize, Option<String>)>,
    results: Receiver<(usize, Result<Fetched, String>)>,
    idle_fetchers: usize,
    publish_at: Option<Time>,
    /// What the cache would not take. `None` is a removal.
    unsaved: BTreeMap<usize, Option<Document>>,
    save_at: Option<Time>,
}

impl Keeper {
    /// Gives the shards what is cached.
    pub fn start(settings: Arc<Settings>, snapshots: Arc<Snapshots>, clock: Clock) -> io::Result<Keeper> {
        let mut cache = Cache::new(settings.clone());
        let cached = (0..settings.groups.len()).map(|group| {
            cache.load(group).unwrap_or_else(|cause| {
                error!("gms: {} {cause}; it is ignored, and left as it is", cache.path(group).display());
                None
            })
        });
        let catalogue = Catalogue::new(cached, settings.max_retry_interval);
        let groups = catalogue.groups();
        info!("gms: {} of {} groups are in the cache", groups.len(), settings.groups.len());
        snapshots.set_fetched(groups);

        let (jobs, waiting) = channel::unbounded::<(usize, Option<String>)>();
        let (done, results) = channel::unbounded();
        for fetcher in std::iter::repeat_n(Fetcher::new(settings.clone()), FETCHERS) {
            let (waiting, done) = (waiting.clone(), done.clone());
            super::spawn("gms-fetch", move || {
                _ = waiting
                    .iter()
                    .try_for_each(|(group, held)| done.send((group, fetcher.fetch(group, held.as_deref()))).ok());
            })?;
        }
        Ok(Keeper {
            settings,
            snapshots,
            clock,
            catalogue,
            cache,
            jobs,
            results,
            idle_fetchers: FETCHERS,
            publish_at: None,
            unsaved: BTreeMap::new(),
            save_at: None,
        })
    }

    /// Runs until nobody is left to send claims.
    pub fn run(mut self, claimed: &Receiver<BTreeMap<usize, Claim>>) {
        loop {
            self.do_what_is_due();
            let fetch_at = self.catalogue.next_deadline().filter(|_| self.idle_fetchers > 0);
            let deadline = Time::earliest([fetch_at, self.publish_at, self.save_at]);
            let timer = deadline.map_or_else(channel::never, |deadline| channel::after(deadline - self.clock.now()));
            select! {
                recv(claimed) -> claims => {
                    let Ok(claims) = claims else { return };
                    claims.into_iter().for_each(|(group, claim)| self.catalogue.claim(self.clock.now(), group, claim));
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
        while self.idle_fetchers > 0
            && let Some(job) = self.catalogue.take_due(now)
        {
            self.idle_fetchers -= 1;
            _ = self.jobs.send(job);
        }
        if self.publish_at.take_if(|due| *due <= now).is_some() {
            self.snapshots.set_fetched(self.catalogue.groups());
        }
        if self.save_at.take_if(|due| *due <= now).is_some() {
            self.unsaved.retain(|&group, document| self.cache.store(group, document.as_ref()).is_err());
        }
        if !self.unsaved.is_empty() {
            self.save_at.get_or_insert(now + self.settings.max_retry_interval);
        }
    }

    fn fetched(&mut self, group: usize, result: Result<Fetched, String>) {
        self.idle_fetchers += 1;
        let id = &self.settings.groups[group];
        let document = match self.catalogue.fetched(self.clock.now(), group, result) {
            Outcome::Nothing => return,
            Outcome::Failed(cause) => {
                let cause = cause.replace(char::is_control, " ");
                return warn!("gms: cannot update {id} from {}: {cause}; trying again", self.settings.url(group));
            }
            Outcome::Removed => {
                info!("gms: removed {id}");
                None
            }
            Outcome::Updated(document) => {
                info!(members = document.group.len(), "gms: fetched {id}");
                document.warnings.iter().for_each(|warning| warn!("gms: {id}: line {}: {warning}", warning.line));
                Some(document)
            }
        };
        self.unsaved.remove(&group);
        // A disk that fails must not keep a change from the calls.
        if let Err(error) = self.cache.store(group, document.as_ref()) {
            error!("gms: cannot update {}: {error}", self.cache.path(group).display());
            self.unsaved.insert(group, document);
        }
        self.publish_at.get_or_insert(self.clock.now() + GATHER);
    }
}
