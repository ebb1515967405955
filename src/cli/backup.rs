//! `muster backup` and `muster restore`: by the API of a running server, and in the folder of a stopped one.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, BufReader, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::api::{self, ApiOptions};
use super::{Outcome, counted};
use crate::config::Outline;
use crate::store::{self, StoreError};

#[derive(clap::Args)]
pub struct BackupOptions {
    /// The backup
    file: PathBuf,
    #[command(flatten)]
    target: ApiOptions,
}

/// The store's folder, or `None` if the store must be reached through a running server.
fn idle_folder(target: &ApiOptions) -> Outcome<Option<PathBuf>> {
    if target.url.is_some() {
        return Ok(None);
    }
    let outline = Outline::load(&target.config.path()?)?;
    let is_held =
        |folder: &Path| File::open(folder).is_ok_and(|open| matches!(open.try_lock(), Err(TryLockError::WouldBlock)));
    match outline.store {
        Some(folder) if !is_held(&folder) => Ok(Some(folder)),
        Some(_) if outline.admin.is_none() => {
            Err("the server is running and has no [admin] to ask; stop it first".into())
        }
        _ => Ok(None),
    }
}

fn open(path: &Path) -> Outcome<BufReader<File>> {
    Ok(BufReader::new(File::open(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))?))
}

pub fn back_up(BackupOptions { file: path, target }: &BackupOptions) -> Outcome {
    let folder = idle_folder(target)?;
    let mut file =
        OpenOptions::new().write(true).create_new(true).mode(0o600).open(path).map_err(|cause| match cause.kind() {
            io::ErrorKind::AlreadyExists => format!("{} exists already, and has been left as it is", path.display()),
            _ => format!("cannot write {}: {cause}", path.display()),
        })?;
    let mut write = || -> Outcome<u64> {
        match &folder {
            Some(folder) => _ = store::back_up(folder, &mut file)?,
            None => _ = io::copy(&mut target.connect()?.download("backup", &[])?, &mut file)?,
        }
        file.sync_all()?;
        Ok(io::BufRead::lines(open(path)?).count().saturating_sub(2) as u64)
    };
    let records =
        write().inspect_err(|_| _ = fs::remove_file(path)).map_err(|cause| format!("no backup was made: {cause}"))?;
    let (path, records) = (path.display(), counted(records, "record"));
    Ok(writeln!(io::stdout(), "{path} has the store's {records}. The configuration and its folders are not in it.")?)
}

pub fn restore(BackupOptions { file: path, target }: &BackupOptions) -> Outcome {
    let records = match idle_folder(target)? {
        Some(folder) => {
            let records = store::restore(&folder, open(path)?).map_err(|cause| match cause {
                StoreError::NotEmpty => format!("{cause}; move {} away first", folder.display()),
                _ => format!("nothing was restored: {cause}"),
            })?;
            hand_to_owner(&folder)?;
            records.to_string()
        }
        None => {
            let answer = target.connect()?.upload("restore", "application/octet-stream", open(path)?.into_inner())?;
            api::words(&answer["records"])
        }
    };
    Ok(writeln!(io::stdout(), "Restored {}.", counted(records, "record"))?)
}

/// Gives the files to the folder's owner. If root kept them, the service could not open them.
fn hand_to_owner(folder: &Path) -> io::Result<()> {
    let owner = fs::metadata(folder)?;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let found = entry.metadata()?;
        if found.is_file() && found.nlink() == 1 && found.uid() != owner.uid() {
            std::os::unix::fs::lchown(entry.path(), Some(owner.uid()), Some(owner.gid()))?;
        }
    }
    Ok(())
}
