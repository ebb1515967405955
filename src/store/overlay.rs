//! A view of a file that keeps all writes in memory.
//!
//! Opening a database repairs and marks it. Through this view it can be tried
//! first, so that one which turns out to be damaged is left exactly as it was.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use hashbrown::HashMap;
use redb::BackendError;

const PAGE: u64 = 4096;

#[derive(Debug)]
struct OverlayState {
    length: u64,
    /// How many bytes of the file are still visible. Anything truncated beyond that reads as zeroes if the file grows
    /// again.
    kept: u64,
    pages: HashMap<u64, Box<[u8]>>,
}

#[derive(Debug)]
pub struct Overlay {
    file: File,
    changes: Mutex<OverlayState>,
}

/// The pieces of a range, each within one page: the page, the offset in it, and the range in the caller's buffer.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, usize, std::ops::Range<usize>)> {
    let end = offset + length as u64;
    (offset / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let (from, to) = (offset.max(page * PAGE), end.min((page + 1) * PAGE));
        (page, (from % PAGE) as usize, (from - offset) as usize..(to - offset) as usize)
    })
}

impl Overlay {
    pub fn new(file: File) -> io::Result<Overlay> {
        let length = file.metadata()?.len();
        Ok(Overlay { file, changes: Mutex::new(OverlayState { length, kept: length, pages: HashMap::new() }) })
    }

    fn changes(&self) -> MutexGuard<'_, OverlayState> {
        self.changes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn read_file(&self, kept: u64, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let (stored, beyond) = out.split_at_mut(out.len().min(kept.saturating_sub(offset) as usize));
        beyond.fill(0);
        self.file.read_exact_at(stored, offset)
    }
}

impl redb::StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let changes = self.changes();
        if offset.saturating_add(out.len() as u64) > changes.length {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        self.read_file(changes.kept, offset, out)?;
        for (page, at, range) in pieces(offset, out.len()) {
            if let Some(changed) = changes.pages.get(&page) {
                out[range.clone()].copy_from_slice(&changed[at..at + range.len()]);
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut changes = self.changes();
        (changes.length, changes.kept) = (length, changes.kept.min(length));
        changes.pages.retain(|&page, _| page * PAGE < length);
        if let Some(last) = changes.pages.get_mut(&(length / PAGE)) {
            last[(length % PAGE) as usize..].fill(0);
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut changes = self.changes();
        for (page, at, range) in pieces(offset, data.len()) {
            let mut content = changes.pages.remove(&page).unwrap_or_default();
            if content.is_empty() {
                content = vec![0; PAGE as usize].into();
                self.read_file(changes.kept, page * PAGE, &mut content)?;
            }
            content[at..at + range.len()].copy_from_slice(&data[range]);
            changes.pages.insert(page, content);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use redb::StorageBackend;

    use super::*;

    #[test]
    fn what_is_cut_off_comes_back_as_zeroes() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(&[1; 3 * PAGE as usize], 0).unwrap();
        let (overlay, mut all) = (Overlay::new(file).unwrap(), [9; 3 * PAGE as usize]);
        overlay.write(1, &[2; PAGE as usize]).unwrap();
        overlay.set_len(3).unwrap();
        overlay.set_len(3 * PAGE).unwrap();
        overlay.read(0, &mut all).unwrap();
        assert_eq!(all[..3], [1, 2, 2]);
        assert!(all[3..].iter().all(|&byte| byte == 0));
    }
}
