//! The store's folder: a file that names the format's version, and a redb database.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use redb::{ReadableDatabase, ReadableTable, TableDefinition};

use super::format::{self, VERSION};
use super::overlay::Overlay;
use super::{Edit, RecordScan};
use crate::base::Time;
use crate::journal::{RecordCounts, StoreRecord};

/// The records that shards commit. "facts", here and in the file's name, is part of the stored format.
const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("facts");
const DOCUMENTS: TableDefinition<&str, &[u8]> = TableDefinition::new("documents");
/// The table's only key is "seed".
const SERVER: TableDefinition<&str, [u8; 32]> = TableDefinition::new("server");
/// In bytes. The shards keep every record in memory, so the database needs little cache.
const CACHE: usize = 4 << 20;

type DatabaseError = Box<dyn std::error::Error + Send + Sync>;

pub struct Database {
    /// The database file, and the lock on its folder. `None` for a database in memory.
    file: Option<(PathBuf, File)>,
    /// `None` after a failed write, since redb must then be opened again.
    open: Option<redb::Database>,
    /// What it held when it was opened.
    pub(super) counts: RecordCounts,
}

fn builder() -> redb::Builder {
    let mut builder = redb::Builder::new();
    builder.set_cache_size(CACHE);
    builder
}

impl Database {
    /// Creates the store if there is none. One that is damaged or newer is refused, and not written to.
    pub fn open(folder: &Path) -> io::Result<Database> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let lock = File::open(folder)?;
        lock.try_lock().map_err(|_| io::Error::other("another server is using it; give each its own store.path"))?;
        let (marker, path) = (folder.join("format"), folder.join("facts.redb"));
        let mark = |version: u32| {
            put_in_place(&marker, |new| Ok(writeln!(File::create(new)?, "muster-store {version}")?)).map(|()| version)
        };
        let version = match fs::read(&marker) {
            Ok(content) => read_version(&content)?,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            Err(_) if path.exists() => return Err(damaged("the file \"format\" is missing")),
            Err(_) => mark(VERSION)?,
        };
        let counts = if path.exists() {
            verify(&path).map_err(damaged)?
        } else {
            put_in_place(&path, |new| create_tables(&builder().create(new)?))?;
            RecordCounts::default()
        };
        let mut database = Database { file: Some((path, lock)), open: None, counts };
        // Format 2 only adds tables and kinds of record, so a crash between these steps does no harm.
        if version < VERSION {
            database.with(create_tables)?;
            mark(VERSION)?;
        }
        Ok(database)
    }

    /// For a server with no folder of its own.
    pub fn in_memory() -> io::Result<Database> {
        let open = builder().create_with_backend(redb::backends::InMemoryBackend::new()).map_err(io::Error::other)?;
        create_tables(&open).map_err(io::Error::other)?;
        Ok(Database { file: None, open: Some(open), counts: RecordCounts::default() })
    }

    fn with<T>(&mut self, act: impl FnOnce(&redb::Database) -> Result<T, DatabaseError>) -> io::Result<T> {
        let database = match (self.open.take(), &self.file) {
            (Some(open), _) => open,
            (None, Some((path, _))) => builder().open(path).map_err(io::Error::other)?,
            (None, None) => return Err(io::ErrorKind::OutOfMemory.into()),
        };
        act(&database).map_err(io::Error::other).inspect(|_| self.open = Some(database))
    }

    /// The seed of the server's tokens and secret. The first start stores `fresh`.
    pub fn seed(&mut self, fresh: [u8; 32]) -> io::Result<[u8; 32]> {
        self.with(|database| {
            if let Some(seed) = database.begin_read()?.open_table(SERVER)?.get("seed")? {
                return Ok(seed.value());
            }
            let transaction = database.begin_write()?;
            transaction.open_table(SERVER)?.insert("seed", fresh)?;
            Ok(transaction.commit().map(|()| fresh)?)
        })
    }

    pub fn document(&mut self, key: &str) -> io::Result<Option<String>> {
        self.with(|database| {
            let table = database.begin_read()?.open_table(DOCUMENTS)?;
            Ok(table.get(key)?.map(|xml| String::from_utf8_lossy(xml.value()).into_owned()))
        })
    }

    pub fn read_documents(&mut self, mut visit: impl FnMut(&str, &[u8])) -> io::Result<()> {
        self.with(|database| {
            scan(&database.begin_read()?, DOCUMENTS, &mut |key, xml| {
                visit(key, xml);
                Ok(())
            })
        })
    }

    pub fn records(&mut self) -> io::Result<RecordScan> {
        let transaction = self.with(|database| Ok(database.begin_read()?))?;
        Ok(Box::new(move |visit| {
            [DOCUMENTS, RECORDS]
                .into_iter()
                .try_for_each(|table| scan(&transaction, table, visit))
                .map_err(io::Error::other)
        }))
    }

    pub fn read(&mut self, visit: impl FnMut(StoreRecord)) -> io::Result<()> {
        self.with(|database| read_from(database, visit))
    }

    /// Writes the records and edits in one transaction, and returns once it is on disk.
    pub fn write<'a>(
        &mut self,
        records: impl Iterator<Item = &'a StoreRecord>,
        edits: &[Edit],
        now: Time,
    ) -> io::Result<()> {
        self.with(|database| write_to(database, records, edits, now))
    }

    /// Removes what has expired.
    pub fn purge(&mut self, now: Time) -> io::Result<()> {
        let mut expired = Vec::new();
        self.read(|record| expired.extend((!record.is_live_at(now)).then_some(record)))?;
        if expired.is_empty() { Ok(()) } else { self.write(expired.iter(), &[], now) }
    }
}

fn damaged(cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!(
        "it is damaged ({cause}) and has been left as it is; restore it from a backup, or move it away to start empty"
    ))
}

fn read_version(marker: &[u8]) -> io::Result<u32> {
    let version = std::str::from_utf8(marker)
        .ok()
        .and_then(|text| text.trim().strip_prefix("muster-store ")?.parse::<u32>().ok());
    match version {
        Some(known @ 1..=VERSION) => Ok(known),
        Some(newer) if newer > VERSION => Err(io::Error::other(format!(
            "a newer Muster wrote it in format {newer}, and this one reads up to {VERSION}; it has been left as it is"
        ))),
        _ => Err(damaged("the file \"format\" names no version")),
    }
}

/// Has `make` write a temporary file, and renames that to `path`, so that a crash leaves the file whole or absent.
fn put_in_place(path: &Path, make: impl FnOnce(&Path) -> Result<(), DatabaseError>) -> io::Result<()> {
    let new = path.with_extension("new");
    let _ = fs::remove_file(&new);
    make(&new).map_err(io::Error::other)?;
    File::open(&new)?.sync_all()?;
    fs::rename(&new, path)?;
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}

/// Reads the whole file without changing it, and counts its records.
fn verify(path: &Path) -> Result<RecordCounts, DatabaseError> {
    if fs::metadata(path)?.len() == 0 {
        return Err("the database file is empty".into());
    }
    // A plain open trusts the file, and may panic on damage.
    let database = builder().set_check_integrity_on_open(true).create_with_backend(Overlay::new(File::open(path)?)?)?;
    let mut counts = RecordCounts::default();
    read_from(&database, |record| counts.add(&record)).map(|()| counts)
}

fn create_tables(database: &redb::Database) -> Result<(), DatabaseError> {
    let transaction = database.begin_write()?;
    transaction.open_table(RECORDS)?;
    transaction.open_table(DOCUMENTS)?;
    transaction.open_table(SERVER)?;
    Ok(transaction.commit()?)
}

fn scan(
    transaction: &redb::ReadTransaction,
    table: TableDefinition<&str, &[u8]>,
    visit: &mut dyn FnMut(&str, &[u8]) -> io::Result<()>,
) -> Result<(), DatabaseError> {
    for entry in transaction.open_table(table)?.iter()? {
        let (key, value) = entry?;
        visit(key.value(), value.value())?;
    }
    Ok(())
}

fn read_from(database: &redb::Database, mut visit: impl FnMut(StoreRecord)) -> Result<(), DatabaseError> {
    scan(&database.begin_read()?, RECORDS, &mut |key, value| {
        format::decode(key, value).map(&mut visit).ok_or_else(|| io::Error::other("a record cannot be read"))
    })
}

fn write_to<'a>(
    database: &redb::Database,
    records: impl Iterator<Item = &'a StoreRecord>,
    edits: &[Edit],
    now: Time,
) -> Result<(), DatabaseError> {
    let transaction = database.begin_write()?;
    let mut table = transaction.open_table(RECORDS)?;
    // In order of key, records that share a page are written one after another, before the cache drops it. The sort is
    // stable, so the last record with a key still wins.
    let mut keyed: Vec<_> = records.map(|record| (format::key(record), record)).collect();
    keyed.sort_by(|(first, _), (second, _)| first.cmp(second));
    for (key, record) in keyed {
        if record.is_live_at(now) {
            table.insert(key.as_str(), format::encode(record).map_err(|error| error.to_string())?.as_slice())
        } else {
            table.remove(key.as_str())
        }?;
    }
    drop(table);
    if !edits.is_empty() {
        let mut table = transaction.open_table(DOCUMENTS)?;
        for edit in edits {
            match edit.xml() {
                Some(xml) => table.insert(edit.key().as_str(), xml.as_bytes()),
                None => table.remove(edit.key().as_str()),
            }?;
        }
    }
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::directory::Id;

    #[test]
    fn a_store_of_format_1_is_migrated_with_its_facts() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("format"), "muster-store 1\n").unwrap();
        let old = builder().create(folder.path().join("facts.redb")).unwrap();
        let transaction = old.begin_write().unwrap();
        transaction.open_table(RECORDS).unwrap().insert("a sip:g@x sip:u@x radio", &b"\x02\xe8\x07"[..]).unwrap();
        transaction.commit().unwrap();
        drop(old);

        let (group, user) = (Id::parse("sip:g@x").unwrap(), Id::parse("sip:u@x").unwrap());
        for fresh in [1, 2] {
            let (mut database, mut records) = (Database::open(folder.path()).unwrap(), Vec::new());
            database.read(|record| records.push(record)).unwrap();
            assert_eq!(records, [StoreRecord::affiliation(&group, &user, "radio", Time::from_millis(1000))]);
            assert_eq!(database.document("g sip:g@x").unwrap(), None);
            assert_eq!(database.seed([fresh; 32]).unwrap(), [1; 32]);
        }
        assert_eq!(fs::read_to_string(folder.path().join("format")).unwrap(), "muster-store 2\n");
    }

    #[test]
    fn with_any_page_damaged_a_store_is_refused_or_whole() {
        let folder = tempfile::tempdir().unwrap();
        let (group, path) = (Id::parse("sip:g@x").unwrap(), folder.path().join("facts.redb"));
        let record = |user| StoreRecord::affiliation(&group, &user, "radio", Time::from_millis(1000));
        let records: Vec<_> = (100..400).map(|user| record(Id::parse(&format!("sip:{user}@x")).unwrap())).collect();
        Database::open(folder.path()).unwrap().write(records.iter(), &[], Time::from_millis(0)).unwrap();
        let (whole, mut refusals) = (fs::read(&path).unwrap(), 0);
        for (page, _) in whole.chunks(4096).enumerate().filter(|(_, page)| page.iter().any(|&byte| byte != 0)) {
            for offset in [0, 3, 9, 70] {
                let (mut changed, mut found) = (whole.clone(), Vec::new());
                changed[page * 4096 + offset] ^= 0xff;
                fs::write(&path, &changed).unwrap();
                match Database::open(folder.path()).and_then(|mut it| it.read(|record| found.push(record))) {
                    Ok(()) => assert_eq!(found, records),
                    Err(error) => {
                        assert!(error.to_string().contains("it is damaged"), "{error}");
                        assert!(fs::read(&path).unwrap() == changed);
                        refusals += 1;
                    }
                }
            }
        }
        assert!(refusals > 0);
    }
}
