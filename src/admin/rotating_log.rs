//! Lines appended to rotating files, and read back newest first.
//!
//! A line's position counts the bytes before it in all files that there ever were, and a file is named for the
//! position of its first line. So rotation renames nothing, and a reader's cursor outlives it.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Mutex;

use serde::Serialize;
use tracing::{error, info};

use super::{RecordSettings, lock};

/// The bytes held in memory while the disk refuses writes. Past this, the oldest lines are lost.
const MAX_PENDING: usize = 16 << 20;
const READ_CHUNK: u64 = 64 << 10;

pub struct RotatingLog {
    name: &'static str,
    settings: RecordSettings,
    state: Mutex<LogState>,
}

#[derive(Default)]
struct LogState {
    /// The positions in each file, oldest first.
    files: Vec<Range<u64>>,
    /// Whole lines that are in no file yet, from the position `pending_at`.
    pending: Vec<u8>,
    pending_at: u64,
    /// The last file ends in a line that a crash cut short.
    is_torn: bool,
    is_failing: bool,
    lost: u64,
}

impl RotatingLog {
    /// Nothing is created until there is a line to write.
    pub fn open(name: &'static str, settings: &RecordSettings) -> RotatingLog {
        let log = RotatingLog { name, settings: settings.clone(), state: Mutex::default() };
        let positions = |entry: fs::DirEntry| {
            let file = entry.file_name().into_string().ok()?;
            let start: u64 = file.strip_prefix(name)?.strip_prefix('-')?.strip_suffix(".jsonl")?.parse().ok()?;
            Some(start..start.checked_add(entry.metadata().ok()?.len())?)
        };
        let entries = settings.folder.iter().flat_map(fs::read_dir).flatten().flatten();
        let mut files: Vec<_> = entries.filter_map(positions).collect();
        files.sort_by_key(|file| file.start);
        let is_torn = files.last().filter(|file| !file.is_empty()).is_some_and(|file| {
            let mut last = [0];
            let opened = File::open(log.path(file.start));
            _ = opened.and_then(|opened| opened.read_exact_at(&mut last, file.end - file.start - 1));
            last != *b"\n"
        });
        let pending_at = files.last().map_or(0, |file| file.end);
        *lock(&log.state) = LogState { files, pending_at, is_torn, ..LogState::default() };
        log
    }

    fn path(&self, start: u64) -> PathBuf {
        self.settings.folder.clone().unwrap_or_default().join(format!("{}-{start:016}.jsonl", self.name))
    }

    /// Appends the entries as JSON lines, after any that could not be written before. With `sync`, it waits for the
    /// disk.
    pub fn append(&self, entries: impl IntoIterator<Item = impl Serialize>, sync: bool) {
        let mut lines = Vec::new();
        for entry in entries {
            serde_json::to_writer(&mut lines, &entry).expect("an entry is plain data");
            lines.push(b'\n');
        }
        let state = &mut *lock(&self.state);
        state.pending.append(&mut lines);
        if let Some(folder) = self.settings.folder.as_ref().filter(|_| !state.pending.is_empty()) {
            let created = DirBuilder::new().recursive(true).mode(0o750).create(folder);
            let written = created.and_then(|()| self.write_pending(state, sync));
            match (&written, state.is_failing) {
                (Err(cause), false) => error!("cannot write {} in {}: {cause}", self.name, folder.display()),
                (Ok(()), true) => info!("{} can be written again", self.name),
                _ => {}
            }
            state.is_failing = written.is_err();
        }
        if state.pending.len() > MAX_PENDING {
            let cut = end_of_line(&state.pending, state.pending.len() - MAX_PENDING / 2);
            state.lost += memchr::memchr_iter(b'\n', &state.pending[..cut]).count() as u64;
            state.pending.drain(..cut);
            state.pending_at += cut as u64;
        }
    }

    fn write_pending(&self, state: &mut LogState, sync: bool) -> io::Result<()> {
        while !state.pending.is_empty() {
            // Someone may have moved or emptied the last file.
            let goes_on = |file: &&Range<u64>| {
                let length = file.end - file.start;
                let is_intact = fs::metadata(self.path(file.start)).is_ok_and(|found| found.len() == length);
                is_intact && !state.is_torn && file.end == state.pending_at && length < self.settings.file_size
            };
            let start = state.files.last().filter(goes_on).map_or(state.pending_at, |file| file.start);
            let length = state.pending_at - start;
            let count = end_of_line(&state.pending, (self.settings.file_size - length - 1) as usize);
            let mut file = OpenOptions::new().append(true).create(true).mode(0o640).open(self.path(start))?;
            file.write_all(&state.pending[..count])
                .and_then(|()| if sync { file.sync_data() } else { Ok(()) })
                .inspect_err(|_| _ = file.set_len(length))?;
            state.pending.drain(..count);
            state.pending_at += count as u64;
            state.is_torn = false;
            state.files.pop_if(|file| file.start == start);
            state.files.push(start..state.pending_at);
            let excess = state.files.len().saturating_sub(self.settings.files);
            state.files.drain(..excess).for_each(|file| _ = fs::remove_file(self.path(file.start)));
        }
        Ok(())
    }

    /// Whether the last write failed, and how many lines have been lost.
    pub fn health(&self) -> (bool, u64) {
        let state = lock(&self.state);
        (state.is_failing, state.lost)
    }

    /// Gives `visit` each line that starts before a position, with its own position, until it breaks.
    pub fn read_back(&self, before: u64, mut visit: impl FnMut(u64, &[u8]) -> ControlFlow<()>) -> ControlFlow<()> {
        let (files, pending, pending_at) = {
            let state = lock(&self.state);
            let wanted = before.saturating_sub(state.pending_at).min(state.pending.len() as u64);
            (state.files.clone(), state.pending[..wanted as usize].to_vec(), state.pending_at)
        };
        visit_back(&pending, pending_at, &mut visit)?;
        for positions in files.into_iter().rev().filter(|file| file.start < before) {
            let Ok(file) = File::open(self.path(positions.start)) else { continue };
            let (mut end, mut size) = (positions.end.min(before) - positions.start, READ_CHUNK);
            while end > 0 {
                let start = end.saturating_sub(size);
                let mut chunk = vec![0; (end - start) as usize];
                if file.read_exact_at(&mut chunk, start).is_err() {
                    break;
                }
                // The chunk's first line may have begun before it, and is left for the next.
                let skipped = if start == 0 { 0 } else { end_of_line(&chunk, 0) };
                visit_back(&chunk[skipped..], positions.start + start + skipped as u64, &mut visit)?;
                size = if skipped == chunk.len() { 2 * size } else { READ_CHUNK };
                end = start + skipped as u64;
            }
        }
        ControlFlow::Continue(())
    }
}

/// The offset just past the line that holds the byte at `index`, or the end of `lines`.
fn end_of_line(lines: &[u8], index: usize) -> usize {
    lines.get(index..).and_then(|rest| memchr::memchr(b'\n', rest)).map_or(lines.len(), |found| index + found + 1)
}

fn visit_back(mut lines: &[u8], at: u64, visit: &mut impl FnMut(u64, &[u8]) -> ControlFlow<()>) -> ControlFlow<()> {
    while let Some((_, body)) = lines.split_last() {
        let start = memchr::memrchr(b'\n', body).map_or(0, |found| found + 1);
        visit(at + start as u64, &lines[start..])?;
        lines = &lines[..start];
    }
    ControlFlow::Continue(())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn open(folder: &Path, file_size: u64, files: usize) -> RotatingLog {
        RotatingLog::open(
            "calls",
            &RecordSettings { calls: true, proxied: false, folder: Some(folder.into()), file_size, files },
        )
    }

    /// Reads all lines, with a new cursor for each, as a client with pages of one would.
    fn read<T: serde::de::DeserializeOwned>(log: &RotatingLog) -> Vec<T> {
        let (mut found, mut cursor) = (Vec::new(), u64::MAX);
        let mut next = || {
            log.read_back(cursor, |position, line| {
                cursor = position;
                found.extend(serde_json::from_slice(line));
                ControlFlow::Break(())
            })
        };
        while next().is_break() {}
        found
    }

    #[test]
    fn rotation_keeps_the_newest_files_across_a_restart() {
        let folder = tempfile::tempdir().unwrap();
        open(folder.path(), 30, 3).append(10..35, false);
        let log = open(folder.path(), 30, 3);
        log.append(35..52, true);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 3);
        assert_eq!(read::<u32>(&log), Vec::from_iter((30..52).rev()));
    }

    #[test]
    fn lines_longer_than_a_chunk_come_back_whole() {
        let folder = tempfile::tempdir().unwrap();
        let log = open(folder.path(), 1 << 20, 2);
        let lines = [3, 3 * READ_CHUNK, READ_CHUNK - 3, 0, READ_CHUNK].map(|length| "x".repeat(length as usize));
        log.append(lines.iter().rev(), false);
        assert_eq!(read::<String>(&log), lines);
    }

    #[test]
    fn a_torn_or_removed_file_spoils_no_later_line() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("calls-0000000000000000.jsonl"), "1\n{\"cut").unwrap();
        let log = open(folder.path(), 100, 5);
        log.append([2], false);
        assert_eq!(read::<u32>(&log), [2, 1]);
        fs::remove_file(log.path(7)).unwrap();
        log.append([3], false);
        assert_eq!(read::<u32>(&log), [3, 1]);
    }

    #[test]
    fn what_the_disk_refuses_is_readable_and_written_later() {
        let parent = tempfile::tempdir().unwrap();
        let folder = parent.path().join("records");
        fs::write(&folder, "in the way").unwrap();
        let log = open(&folder, 100, 5);
        log.append([1, 2], false);
        assert_eq!((log.health(), read::<u32>(&log)), ((true, 0), vec![2, 1]));
        fs::remove_file(&folder).unwrap();
        log.append([3], false);
        assert_eq!((log.health(), read::<u32>(&open(&folder, 100, 5))), ((false, 0), vec![3, 2, 1]));
    }

    #[test]
    fn memory_is_bounded_and_losses_are_counted() {
        let log = RotatingLog::open(
            "calls",
            &RecordSettings { calls: true, proxied: false, folder: None, file_size: 100, files: 2 },
        );
        (0..17).for_each(|_| log.append(["x".repeat(1 << 20)], false));
        assert_eq!((log.health().1, read::<String>(&log).len()), (9, 8));
    }
}
