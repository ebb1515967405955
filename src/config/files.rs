//! Reading the files of a configuration, from disk or from memory.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::Problem;
use crate::base::encoding::decode;
use crate::store::MAX_DOCUMENT_FILE;

/// The size limit for files other than XML documents.
const MAX_FILE: u64 = 1 << 30;

pub enum Files {
    Disk,
    Memory(BTreeMap<PathBuf, Vec<u8>>),
}

fn is_xml(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("xml"))
}

impl Files {
    pub fn read(&self, path: &Path) -> Result<String, Problem> {
        let (limit, mut bytes) = (if is_xml(path) { MAX_DOCUMENT_FILE } else { MAX_FILE }, Vec::new());
        let read = match self {
            Files::Disk => std::fs::File::open(path).and_then(|file| match file.metadata()?.len() {
                length if length > limit => Ok(length as usize),
                // A pipe has no length, and a file may grow.
                _ => file.take(limit + 1).read_to_end(&mut bytes),
            }),
            Files::Memory(files) => files
                .get(path)
                .ok_or(io::ErrorKind::NotFound.into())
                .and_then(|held| held.as_slice().read_to_end(&mut bytes)),
        };
        if read.map_err(|error| Problem::new(path, None, format_args!("cannot be read: {error}")))? as u64 > limit {
            return Err(Problem::new(path, None, format_args!("is larger than {} MiB", limit >> 20)));
        }
        decode(&bytes).map_err(|(line, cause)| Problem::new(path, Some(line), cause))
    }

    /// The `.xml` files in a folder and those below it, sorted. Hidden files are skipped, since editors and tools leave
    /// them.
    pub fn documents_in(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let Files::Memory(files) = self else {
            let mut found = Vec::new();
            walk(folder, 0, &mut found)?;
            found.sort();
            return Ok(found);
        };
        Ok(files.keys().filter(|path| path.starts_with(folder) && is_xml(path)).cloned().collect())
    }
}

fn walk(folder: &Path, depth: usize, found: &mut Vec<PathBuf>) -> io::Result<()> {
    if depth > 8 {
        return Err(io::Error::other(format!("{} is nested too deeply", folder.display())));
    }
    for entry in std::fs::read_dir(folder)? {
        let entry = entry?;
        match entry.path() {
            _ if entry.file_name().as_encoded_bytes().starts_with(b".") => {}
            path if is_xml(&path) => found.push(path),
            path if path.is_dir() => walk(&path, depth + 1, found)?,
            _ => {}
        }
    }
    Ok(())
}
