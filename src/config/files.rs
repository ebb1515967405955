//! The one place that reads users' files, and turns their bytes into text.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::Problem;

/// A larger XML document is refused.
const MAX_DOCUMENT: u64 = 32 << 20;
/// So is any other file larger than this.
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
        let (limit, mut bytes) = (if is_xml(path) { MAX_DOCUMENT } else { MAX_FILE }, Vec::new());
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

    /// The `.xml` files in a folder and those below it, in order. Hidden ones are editors' and tools' own.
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

/// By byte order mark, by the zero bytes of UTF-16, or by an XML declaration; otherwise as UTF-8.
/// The error is a line and a cause.
pub fn decode(bytes: &[u8]) -> Result<String, (u32, String)> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        // An editor that converts a file often leaves its declaration as it was.
        _ if std::str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        _ => (declared_encoding(bytes).map_or(UTF_8, Encoding::output_encoding), 0),
    });
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut text = String::with_capacity(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or(0));
    let (result, _) = decoder.decode_to_string_without_replacement(&bytes[mark..], &mut text, true);
    if result != DecoderResult::InputEmpty {
        return Err((
            text.matches('\n').count() as u32 + 1,
            format!("this line is not valid {}; save the file as UTF-8", encoding.name()),
        ));
    }
    // A DOS editor's end-of-file mark, and the line ends of old Macs.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let label =
        declaration[memchr::memmem::find(declaration, b"encoding")?..].split(|byte| b"\"'".contains(byte)).nth(1)?;
    Encoding::for_label(label)
}
