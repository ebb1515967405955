//! The process's log. A thread that logs only queues its line, and never waits for standard error.
//!
//! `tracing-appender` has a similar queue, but is not used. If its queue is full at exit, it prints to standard output,
//! which hangs the exit when that is the same stalled pipe. Its thread also has no timer for the rate limit.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender};
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber, warn};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::LogSettings;

/// Each statement may log this many lines in a window.
const BURST: u32 = 300;
const WINDOW: Duration = Duration::from_secs(10);
/// Lines that wait for standard error.
const QUEUE: usize = 4096;
/// How long an exit waits for queued lines to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);
const LEVELS: [Level; 5] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];

/// An index into `LEVELS`.
static LEVEL: AtomicUsize = AtomicUsize::new(2);
static SUPPRESSED: AtomicU64 = AtomicU64::new(0);

pub fn set_level(level: Level) {
    LEVEL.store(LEVELS.partition_point(|&other| other < level), Relaxed);
}

/// Lines left out so far, for their rate or for a full queue.
pub fn suppressed() -> u64 {
    SUPPRESSED.load(Relaxed)
}

/// Dropping it writes out what is queued.
pub struct Logger {
    queue: Sender<QueuedItem>,
}

enum QueuedItem {
    Line(Vec<u8>),
    Flush(Sender<()>),
}

impl Logger {
    pub fn start(settings: LogSettings) -> io::Result<Logger> {
        set_level(settings.level);
        let (queue, entries) = channel::bounded(QUEUE);
        let limiter = Arc::new(LineLimiter::new());
        let filter = LogFilter(limiter.clone());
        std::thread::Builder::new().name("log".into()).spawn(move || write_out(&entries, &limiter))?;
        let lines = QueueWriter(queue.clone());
        let layer = tracing_subscriber::fmt::layer().with_writer(move || lines.clone()).with_target(false);
        let layer = if settings.json { layer.json().flatten_event(true).boxed() } else { layer.boxed() };
        tracing_subscriber::registry().with(layer).with(filter).try_init().map_err(io::Error::other)?;
        // A shard's panic goes through the log. The default hook would write to standard error on the shard's own
        // thread, with no rate limit.
        let fatal = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            let thread = std::thread::current();
            if thread.name().is_some_and(|name| name.starts_with("shard-")) {
                tracing::error!(
                    thread = thread.name(),
                    "a bug has cost one input, and any call that it was for: {panic}"
                );
            } else {
                fatal(panic);
            }
        }));
        Ok(Logger { queue })
    }
}

impl Drop for Logger {
    fn drop(&mut self) {
        let (deadline, (done, flushed)) = (Instant::now() + FLUSH_TIMEOUT, channel::bounded(1));
        if self.queue.send_deadline(QueuedItem::Flush(done), deadline).is_ok() {
            _ = flushed.recv_deadline(deadline);
        }
    }
}

fn write_out(entries: &Receiver<QueuedItem>, limiter: &LineLimiter) {
    let (mut window_ends, mut reported) = (Instant::now() + WINDOW, 0);
    loop {
        match entries.recv_deadline(window_ends) {
            Ok(QueuedItem::Line(line)) => _ = io::stderr().write_all(one_line(&line).as_bytes()),
            Ok(QueuedItem::Flush(done)) => _ = done.send(()),
            Err(error) if error.is_disconnected() => return,
            Err(_) => {}
        }
        if Instant::now() >= window_ends {
            window_ends = Instant::now() + WINDOW;
            limiter.renew();
            let lines = suppressed() - reported;
            reported += lines;
            if lines > 0 {
                warn!(lines, "log lines were left out, as they came too fast");
            }
        }
    }
}

/// Escapes control characters, so that text from the network can neither start a line nor steer a terminal. The escapes
/// are valid in JSON too.
fn one_line(line: &[u8]) -> String {
    let mut safe = String::with_capacity(line.len());
    for character in String::from_utf8_lossy(line.trim_ascii_end()).chars() {
        if character.is_control() {
            safe += &format!("\\u{:04x}", u32::from(character));
        } else {
            safe.push(character);
        }
    }
    safe + "\n"
}

/// Queues each write as one line, which works because the formatter writes each event in one piece.
#[derive(Clone)]
struct QueueWriter(Sender<QueuedItem>);

impl Write for QueueWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.try_send(QueuedItem::Line(line.to_vec())).is_err() {
            SUPPRESSED.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Counts each log statement's lines in the current window, so that a flood from one silences no other. It is a
/// lock-free hash table.
struct LineLimiter {
    counts: [StatementCount; 4096],
    hasher: RandomState,
}

#[derive(Default)]
struct StatementCount {
    /// The statement's hash, or 0 while this entry is free.
    owner: AtomicU64,
    used: AtomicU32,
}

impl LineLimiter {
    fn new() -> LineLimiter {
        LineLimiter { counts: std::array::from_fn(|_| StatementCount::default()), hasher: RandomState::new() }
    }

    fn take(&self, statement: impl std::hash::Hash) -> bool {
        let hash = self.hasher.hash_one(statement).max(1);
        let (before, after) = self.counts.split_at(hash as usize % self.counts.len());
        let is_own = |count: &&StatementCount| {
            count.owner.compare_exchange(0, hash, Relaxed, Relaxed).err().is_none_or(|owner| owner == hash)
        };
        after.iter().chain(before).find(is_own).is_some_and(|count| count.used.fetch_add(1, Relaxed) < BURST)
    }

    fn renew(&self) {
        self.counts.iter().for_each(|count| count.used.store(0, Relaxed));
    }
}

struct LogFilter(Arc<LineLimiter>);

impl<S: Subscriber> Layer<S> for LogFilter {
    /// A reload can change the level, so `tracing` must not cache whether a statement is enabled. Other crates log only
    /// warnings and errors.
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        let is_wanted = metadata.target().starts_with("muster") || *metadata.level() <= Level::WARN;
        if is_wanted && metadata.is_event() { Interest::sometimes() } else { Interest::never() }
    }

    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        *metadata.level() <= LEVELS[LEVEL.load(Relaxed)]
    }

    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let is_allowed = self.0.take(event.metadata().callsite());
        SUPPRESSED.fetch_add(u64::from(!is_allowed), Relaxed);
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(one_line("a\nb\x1b[2J\u{9b}é\n".as_bytes()), "a\\u000ab\\u001b[2J\\u009bé\n");
    }

    #[test]
    fn every_statement_gets_its_own_burst_in_each_window() {
        let limiter = LineLimiter::new();
        for _ in 0..2 {
            for statement in 0..400 {
                assert_eq!((0..2 * BURST).filter(|_| limiter.take(statement)).count(), BURST as usize);
            }
            limiter.renew();
        }
    }

    #[test]
    fn a_full_queue_loses_the_line_and_does_not_wait() {
        let (queue, entries) = channel::bounded(1);
        let before = suppressed();
        (0..3).for_each(|_| QueueWriter(queue.clone()).write_all(b"line\n").unwrap());
        assert_eq!((entries.len(), suppressed() - before), (1, 2));
    }
}
