//! Loading the folders of group documents and user profiles, and the file of password digests.

use std::collections::BTreeSet;
use std::path::PathBuf;

use hashbrown::HashMap;

use super::section::TomlSection;
use super::{Files, Problem};
use crate::base::xml;
use crate::directory::{Account, Directory, Group, Id, Parsed, Profile};
use crate::store::{Origin, Origins};

/// Calls `add` with each sound document that defines an ID for the first time.
fn load<T>(
    files: &Files,
    section: &TomlSection<'_>,
    paths: &[PathBuf],
    parse: fn(&str) -> Result<Parsed<T>, xml::XmlError>,
    id_of: fn(&T) -> &Id,
    origins: fn(&mut Origins) -> &mut HashMap<Id, Origin>,
    mut add: impl FnMut(T),
) {
    for path in paths {
        let locate = |error: xml::XmlError| Problem::new(path, Some(error.line), error.cause);
        match files.read(path).and_then(|text| Ok((parse(&text).map_err(locate)?, Origin::new(path, &text)))) {
            Err(problem) => section.report(problem),
            Ok((Parsed { value, warnings }, origin)) => {
                warnings.into_iter().for_each(|warning| section.report_warning(locate(warning)));
                let first = origins(&mut section.origins()).insert(id_of(&value).clone(), origin);
                match first {
                    Some(first) => section.report(Problem::new(
                        path,
                        None,
                        format_args!("{} is defined already, in {}", id_of(&value), first.path.display()),
                    )),
                    None => add(value),
                }
            }
        }
    }
}

/// The documents in the folder that `key` names. The `default` folder may be missing, but a named one may not.
fn documents_in(
    files: &Files,
    section: &mut TomlSection<'_>,
    key: &'static str,
    default: Option<&str>,
) -> Vec<PathBuf> {
    let named = section.path(key);
    let is_optional = named.is_none();
    let Some(folder) = named.or_else(|| Some(section.resolve(default?))) else { return Vec::new() };
    files.documents_in(&folder).unwrap_or_else(|error| {
        if !is_optional || folder.is_dir() {
            section.error(key, format_args!("cannot read the folder {}: {error}", folder.display()));
        }
        Vec::new()
    })
}

pub fn load_groups(files: &Files, section: &mut TomlSection<'_>, directory: &mut Directory) {
    let paths = documents_in(files, section, "groups", Some("groups"));

    load(
        files,
        section,
        &paths,
        Group::parse,
        |group| &group.id,
        |all| &mut all.groups,
        |group| _ = directory.insert_group(group.into()),
    );
    let faults = directory.groups().filter_map(|group| directory.constituents_of(group).err());
    let sorted: BTreeSet<String> = faults.map(|fault| fault.to_string()).collect();
    sorted.iter().for_each(|fault| section.error("groups", fault));
}

pub fn load_profiles(files: &Files, section: &mut TomlSection<'_>, directory: &mut Directory) {
    let paths = documents_in(files, section, "profiles", None);
    load(
        files,
        section,
        &paths,
        Profile::parse,
        |profile| &profile.user,
        |all| &mut all.profiles,
        |profile| _ = directory.insert_profile(profile),
    );
}

/// Lines of `name:realm:digest`, as Apache's htdigest writes them. A user has one for each algorithm.
pub fn load_digests(files: &Files, section: &mut TomlSection<'_>, realm: &str, directory: &mut Directory) {
    let Some(path) = section.path("users") else { return };
    let Ok(text) = files.read(&path).map_err(|problem| section.report(problem)) else { return };
    for (number, line) in
        (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
    {
        match read_digest(line, realm, directory) {
            Ok(account) => _ = directory.insert_account(account),
            Err(cause) => section.report(Problem::new(&path, Some(number), cause)),
        }
    }
}

/// The error never quotes the line, which holds a secret.
fn read_digest(line: &str, realm: &str, directory: &Directory) -> Result<Account, String> {
    let fields = line.split_once(':').and_then(|(name, rest)| Some((name, rest.rsplit_once(':')?)));
    let (name, (found_realm, digest)) = fields.ok_or("expected name:realm:digest")?;
    if found_realm.trim() != realm {
        return Err(format!("the realm must be the registrar's domain, {realm}"));
    }
    let account = Account::new(name.trim(), realm)?;
    let mut account = directory.account(account.address.as_bytes()).cloned().unwrap_or(account);
    if account.set_digest(digest.trim()) {
        Ok(account)
    } else {
        Err("the digest must be 32 (MD5) or 64 (SHA-256) hexadecimal digits".into())
    }
}
