//! The last good document of each group, on disk.
//!
//! A file has four lines and then the document: the format and its version, the
//! SHA-256 of all that follows, the URL, and the entity tag, which may be empty.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use hashbrown::HashSet;
use sha2::{Digest, Sha256};

use super::GmsSettings;
use super::document::{FetchedDocument, MAX_SIZE};

const FORMAT: &str = "muster-group-cache ";
const VERSION: u32 = 1;
/// Decoding to UTF-8 can make a document three times as long.
const MAX_FILE: u64 = 4 * MAX_SIZE;

pub struct GroupCache {
    settings: Arc<GmsSettings>,
    /// The groups whose files could not be used. Those are neither replaced nor removed.
    refused: HashSet<usize>,
}

impl GroupCache {
    pub fn new(settings: Arc<GmsSettings>) -> GroupCache {
        GroupCache { settings, refused: HashSet::new() }
    }

    /// A group's file. The name starts with the ID's user part, for people, and ends with a hash that makes it unique.
    pub fn path(&self, group: usize) -> PathBuf {
        let id = self.settings.groups[group].as_str();
        let user = id.split([':', '@']).nth(1).unwrap_or_default();
        let hint: String = user.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '-').take(40).collect();
        self.settings.cache.join(format!("{hint}.{}.group", hex::encode(&Sha256::digest(id)[..16])))
    }

    pub fn load(&mut self, group: usize) -> Result<Option<FetchedDocument>, String> {
        let mut bytes = Vec::new();
        let loaded = match File::open(self.path(group)).and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes)) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(None),
            Err(error) => Err(format!("cannot be read: {error}")),
            Ok(_) => self.decode(group, &bytes),
        };
        loaded.map(Some).inspect_err(|_| _ = self.refused.insert(group))
    }

    fn decode(&self, group: usize, bytes: &[u8]) -> Result<FetchedDocument, String> {
        let damaged = || "is damaged".to_owned();
        let text = String::from_utf8_lossy(bytes);
        let (version, rest) = text.strip_prefix(FORMAT).and_then(|rest| rest.split_once('\n')).ok_or_else(damaged)?;
        match version.parse::<u32>() {
            Ok(VERSION) => {}
            Ok(newer) if newer > VERSION => return Err(format!("has the newer format {newer}; this is {VERSION}")),
            _ => return Err(damaged()),
        }
        let checked = rest.split_once('\n').filter(|(sum, rest)| *sum == hex::encode(Sha256::digest(rest)));
        let (url, rest) = checked.and_then(|(_, rest)| rest.split_once('\n')).ok_or_else(damaged)?;
        let (etag, document) = rest.split_once('\n').ok_or_else(damaged)?;
        // An entity tag means nothing at another URL.
        let etag = (!etag.is_empty() && url == self.settings.url(group)).then(|| etag.to_owned());
        FetchedDocument::check(&self.settings.groups[group], document.into(), etag)
            .map_err(|cause| format!("holds a bad document: {cause}"))
    }

    /// `None` removes the group. After a crash, the file is whole: the old one or the new.
    pub fn store(&mut self, group: usize, document: Option<&FetchedDocument>) -> io::Result<()> {
        let path = self.path(group);
        if self.refused.contains(&group) && path.try_exists()? {
            return Err(io::Error::other("it could not be used at start, and is left as it is until you remove it"));
        }
        self.refused.remove(&group);
        match document {
            Some(document) => {
                fs::create_dir_all(&self.settings.cache)?;
                let draft = path.with_extension("new");
                let etag = document.etag.as_deref().unwrap_or_default();
                let content = format!("{}\n{etag}\n{}", self.settings.url(group), document.text);
                let write = || {
                    let mut file =
                        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
                    file.write_all(
                        format!("{FORMAT}{VERSION}\n{}\n", hex::encode(Sha256::digest(&content))).as_bytes(),
                    )?;
                    file.write_all(content.as_bytes())?;
                    file.sync_all()?;
                    fs::rename(&draft, &path)
                };
                write().inspect_err(|_| _ = fs::remove_file(&draft))?;
            }
            None if path.exists() => fs::remove_file(&path)?,
            None => return Ok(()),
        }
        File::open(&self.settings.cache)?.sync_all()
    }
}
