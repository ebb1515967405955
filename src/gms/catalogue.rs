//! Which version of each group we hold, and when to ask for another. No I/O and no clock.

use std::collections::BTreeSet;
use std::time::Duration;

use super::backoff::Backoff;
use super::bodies::DocumentStatus;
use super::document::FetchedDocument;
use super::xcap::FetchResult;
use crate::base::Time;
use crate::store::snapshots;

/// How often to ask again when XCAP does not yet show a change that a NOTIFY has told of.
const TRIES_WHILE_LAGGING: u32 = 6;

pub enum FetchOutcome {
    Updated(FetchedDocument),
    Removed,
    /// The fetch failed, for another reason than last time, so it is worth logging.
    Failed(String),
    Nothing,
}

#[derive(Default)]
struct CatalogueEntry {
    group: Option<snapshots::FetchedGroup>,
    etag: Option<String>,
    /// What the latest NOTIFY said of this document.
    status: Option<DocumentStatus>,
    due: Option<Time>,
    is_fetching: bool,
    /// A NOTIFY came during the fetch, whose result may therefore be out of date.
    is_overtaken: bool,
    backoff: Backoff,
    failure: Option<String>,
}

impl CatalogueEntry {
    /// Whether the notifier has told of a state other than the one that we hold.
    fn lags(&self) -> bool {
        // XCAP diff documents leave out the quotes of an entity tag.
        fn bare(etag: &str) -> &str {
            etag.trim_start_matches("W/").trim_matches('"')
        }
        match &self.status {
            Some(DocumentStatus::Version(etag)) => self.etag.as_deref().map(bare) != Some(bare(etag)),
            Some(DocumentStatus::Removed) => self.group.is_some(),
            Some(DocumentStatus::Unlisted) | None => false,
        }
    }

    fn take(&mut self, fetched: FetchResult) -> Result<FetchOutcome, String> {
        match (fetched, &self.status) {
            (FetchResult::Unchanged, _) => Ok(FetchOutcome::Nothing),
            (FetchResult::New(document), _) => {
                (self.group, self.etag) = (Some(document.for_snapshot()), document.etag.clone());
                Ok(FetchOutcome::Updated(document))
            }
            (FetchResult::Missing, Some(DocumentStatus::Removed | DocumentStatus::Unlisted)) => {
                self.etag = None;
                Ok(self.group.take().map_or(FetchOutcome::Nothing, |_| FetchOutcome::Removed))
            }
            // A wrong XCAP root, or a gateway whose server is down, also gives 404. That must not wipe out the groups.
            (FetchResult::Missing, _) => Err("it is not found, and no NOTIFY has said that it is gone".into()),
        }
    }
}

pub struct Catalogue {
    entries: Vec<CatalogueEntry>,
    queue: BTreeSet<(Time, usize)>,
    max_retry_interval: Duration,
}

impl Catalogue {
    /// Starts from the cached documents. Every group is due for a fetch, since XCAP may work even if no NOTIFY comes.
    pub fn new(cached: impl Iterator<Item = Option<FetchedDocument>>, max_retry_interval: Duration) -> Catalogue {
        let entry = |document: FetchedDocument| CatalogueEntry {
            group: Some(document.for_snapshot()),
            etag: document.etag,
            ..CatalogueEntry::default()
        };
        let entries = cached.map(|document| document.map(entry).unwrap_or_default()).collect();
        let mut catalogue = Catalogue { entries, queue: BTreeSet::new(), max_retry_interval };
        (0..catalogue.entries.len()).for_each(|group| catalogue.schedule(group, Some(Time::ZERO)));
        catalogue
    }

    pub fn groups(&self) -> Vec<snapshots::FetchedGroup> {
        self.entries.iter().filter_map(|entry| entry.group.clone()).collect()
    }

    fn schedule(&mut self, group: usize, due: Option<Time>) {
        if let Some(old) = std::mem::replace(&mut self.entries[group].due, due) {
            self.queue.remove(&(old, group));
        }
        self.queue.extend(due.map(|due| (due, group)));
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.queue.first().map(|(due, _)| *due)
    }

    pub fn status(&mut self, now: Time, group: usize, status: DocumentStatus) {
        let entry = &mut self.entries[group];
        let is_unlisted = status == DocumentStatus::Unlisted;
        (entry.status, entry.backoff) = (Some(status), Backoff::default());
        entry.is_overtaken = entry.is_fetching;
        if !entry.is_fetching {
            let due = (is_unlisted || entry.lags()).then(|| entry.due.map_or(now, |due| due.min(now)));
            entry.failure.take_if(|_| due.is_none());
            self.schedule(group, due);
        }
    }

    /// A group to fetch now, with the entity tag that we hold. Its result must come to [`Catalogue::fetched`].
    pub fn take_due(&mut self, now: Time) -> Option<(usize, Option<String>)> {
        let &(_, group) = self.queue.first().filter(|(due, _)| *due <= now)?;
        self.schedule(group, None);
        self.entries[group].is_fetching = true;
        Some((group, self.entries[group].etag.clone()))
    }

    pub fn fetched(&mut self, now: Time, group: usize, result: Result<FetchResult, String>) -> FetchOutcome {
        let entry = &mut self.entries[group];
        entry.is_fetching = false;
        let taken = result.and_then(|fetched| entry.take(fetched));
        let is_unsettled = entry.lags() || entry.status == Some(DocumentStatus::Unlisted) || taken.is_err();
        let due = if std::mem::take(&mut entry.is_overtaken) && is_unsettled {
            Some(now)
        } else if taken.is_err() || (entry.lags() && entry.backoff.failures() < TRIES_WHILE_LAGGING) {
            Some(now + entry.backoff.fail(self.max_retry_interval))
        } else {
            None
        };
        let previous = std::mem::replace(&mut entry.failure, taken.as_ref().err().cloned());
        self.schedule(group, due);
        taken.unwrap_or_else(|cause| {
            if previous.as_ref() == Some(&cause) { FetchOutcome::Nothing } else { FetchOutcome::Failed(cause) }
        })
    }
}
