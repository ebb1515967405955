//! Putting imported groups among the documents in a folder.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use hashbrown::{HashMap, HashSet};

use super::{Imported, refuse_to_replace};
use crate::cli::Outcome;
use crate::config::Files;
use crate::directory::{Group, Id};

/// Writes the groups' documents, and returns a summary of how many are new, replaced and unchanged.
pub fn write(folder: &Path, groups: &[Imported], replace: bool) -> Outcome<String> {
    let paths = match Files::Disk.documents_in(folder) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Vec::new(),
        found => found.map_err(|cause| format!("cannot read the folder {}: {cause}", folder.display()))?,
    };
    let mut existing = HashMap::new();
    for path in &paths {
        // An unreadable document stops the import, since it might be for one of the imported groups.
        let text = Files::Disk.read(path).map_err(|problem| problem.to_string())?;
        let parsed = Group::parse(&text).map_err(|fault| format!("{}:{}: {fault}", path.display(), fault.line))?;
        existing.insert(parsed.value.id, (path, text));
    }
    let (mut taken, mut writes, mut clashes) = (paths.iter().cloned().collect(), Vec::new(), Vec::new());
    for group in groups {
        match existing.get(&group.id) {
            Some((_, text)) if *text == group.document => {}
            Some(&(path, _)) => {
                clashes.push(format!("{} defines {} already, and differently", path.display(), group.id));
                writes.push((path.clone(), group.document.as_str()));
            }
            None => writes.push((free_path(folder, &group.id, &mut taken), &group.document)),
        }
    }
    let (replaced, unchanged) = (clashes.len(), groups.len() - writes.len());
    if !replace {
        refuse_to_replace(clashes)?;
    }
    put_in_place(folder, &writes).map_err(|cause| format!("cannot write to {}: {cause}", folder.display()))?;
    Ok(format!("{} new, {replaced} replaced, {unchanged} unchanged", writes.len() - replaced))
}

/// An unused path for a group's document, named after the safe characters of its ID's user part.
fn free_path(folder: &Path, id: &Id, taken: &mut HashSet<PathBuf>) -> PathBuf {
    let user = id.as_str().split([':', '@']).nth(1).unwrap_or_default();
    let stem = format!("{:.100}", user.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_"));
    let mut path = folder.join(format!("{stem}.xml"));
    let mut attempt = 1;
    while !taken.insert(path.clone()) {
        attempt += 1;
        path = folder.join(format!("{stem}-{attempt}.xml"));
    }
    path
}

/// Writes every file under a hidden name, which a server skips, and then renames them. So a full disk changes nothing.
fn put_in_place(folder: &Path, writes: &[(PathBuf, &str)]) -> io::Result<()> {
    let hidden = |path: &Path| path.with_file_name(format!(".{}.new", path.file_name().unwrap_or_default().display()));
    fs::create_dir_all(folder)?;
    let written = writes.iter().try_for_each(|(path, document)| fs::write(hidden(path), document));
    let placed = written.and_then(|()| writes.iter().try_for_each(|(path, _)| fs::rename(hidden(path), path)));
    placed.inspect_err(|_| writes.iter().for_each(|(path, _)| _ = fs::remove_file(hidden(path))))
}
