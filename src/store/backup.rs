//! The backup format: a line that names the format, a JSON line for each record, and a line with their checksum.
//!
//! A backup leaves out the server's secret, and call checkpoints, since those calls are over by the time of a restore.

use std::io::{self, BufRead, BufWriter, Read, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::format::{self, VERSION};
use super::{DocumentKind, Edit, Precondition, RecordScan, StoreError, StoredDocument};
use crate::base::Time;
use crate::journal::StoreRecord;

/// The longest line, in bytes. It fits the largest document after JSON escaping.
const MAX_LINE: u64 = 128 << 20;

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum BackupLine {
    Start {
        muster_backup: u32,
    },
    Document {
        key: String,
        xml: String,
    },
    /// The value as stored, in base 64.
    Record {
        key: String,
        value: String,
    },
    End {
        records: u64,
        sha256: String,
    },
}

fn is_backed_up(key: &str) -> bool {
    matches!(key.split_once(' '), Some(("g" | "p" | "r" | "s" | "a" | "e", _)))
}

pub fn write(records: RecordScan, out: impl Write) -> io::Result<u64> {
    let (mut out, mut hash, mut count) = (BufWriter::new(out), Sha256::new(), 0);
    let mut put = |line: BackupLine, hash: &mut Sha256| {
        let text = serde_json::to_vec(&line)?;
        hash.update(&text);
        out.write_all(&text).and_then(|()| out.write_all(b"\n"))
    };
    put(BackupLine::Start { muster_backup: VERSION }, &mut hash)?;
    records(&mut |key, value| {
        let line = match DocumentKind::of_key(key) {
            _ if !is_backed_up(key) => return Ok(()),
            Some(_) => BackupLine::Document { key: key.into(), xml: String::from_utf8_lossy(value).into() },
            None => BackupLine::Record { key: key.into(), value: STANDARD.encode(value) },
        };
        count += 1;
        put(line, &mut hash)
    })?;
    put(BackupLine::End { records: count, sha256: hex::encode(hash.finalize_reset()) }, &mut hash)?;
    out.flush().map(|()| count)
}

/// Fails unless the store is empty. Expired records and call checkpoints do not count.
pub fn ensure_empty(records: RecordScan, now: Time) -> Result<(), StoreError> {
    let mut is_empty = true;
    let read = records(&mut |key, value| {
        is_empty = !is_backed_up(key) || format::decode(key, value).is_some_and(|record| !record.is_live_at(now));
        if is_empty { Ok(()) } else { Err(io::ErrorKind::AlreadyExists.into()) }
    });
    if is_empty { Ok(read?) } else { Err(StoreError::NotEmpty) }
}

/// A backup that has been read to its end, and whose checksum is right.
#[derive(Default)]
pub struct Backup {
    pub edits: Vec<Edit>,
    pub records: Vec<StoreRecord>,
}

impl Backup {
    pub fn read(mut from: impl BufRead) -> Result<Backup, StoreError> {
        let (mut backup, mut hash, mut text) = (Backup::default(), Sha256::new(), Vec::new());
        for number in 1.. {
            let invalid = |cause: &str| StoreError::Invalid(format!("line {number} of the backup: {cause}"));
            text.clear();
            if (&mut from).take(MAX_LINE).read_until(b'\n', &mut text)? == 0 {
                return Err(invalid("it is missing, so the file has been cut short"));
            }
            match (number, serde_json::from_slice(&text).ok()) {
                (1, Some(BackupLine::Start { muster_backup: ..=VERSION })) => {}
                (1, Some(BackupLine::Start { muster_backup: newer })) => {
                    return Err(invalid(&format!("it is in format {newer}, and this Muster reads up to {VERSION}")));
                }
                (1, _) => return Err(invalid("this is not a backup of a Muster store")),
                (_, Some(BackupLine::End { records, sha256 })) => {
                    if records != backup.len() || sha256 != hex::encode(hash.finalize_reset()) {
                        return Err(invalid("the checksum is wrong, so the file has been changed or damaged"));
                    }
                    break;
                }
                (_, line) => backup.add(line).map_err(|cause| invalid(&cause))?,
            }
            hash.update(text.trim_ascii_end());
        }
        Ok(backup)
    }

    fn add(&mut self, line: Option<BackupLine>) -> Result<(), String> {
        match line {
            Some(BackupLine::Document { key, xml }) => {
                let (kind, id) = DocumentKind::of_key(&key).ok_or("its key names no document")?;
                self.edits
                    .push(Edit::Put(StoredDocument::from_record(kind, &id, xml.as_bytes())?, Precondition::Absent));
            }
            Some(BackupLine::Record { key, value }) if is_backed_up(&key) => {
                let record = STANDARD.decode(value).ok().and_then(|value| format::decode(&key, &value));
                self.records.push(record.ok_or("its value cannot be read")?);
            }
            _ => return Err("it is not a record".into()),
        }
        Ok(())
    }

    pub fn len(&self) -> u64 {
        (self.edits.len() + self.records.len()) as u64
    }
}
