//! `muster init`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::draft::{Draft, Entry};
use super::{Outcome, load, values};

const USERS: [&str; 3] = ["dispatch", "engine-1", "medic-3"];
/// The most members that the groups for load runs may have in all.
const MAX_RADIOS: u64 = 2_000_000;

#[derive(clap::Args)]
pub struct InitOptions {
    /// Where to write it
    #[arg(default_value = ".")]
    folder: PathBuf,
    /// The domain of its users and groups
    #[arg(long, default_value = "mcptt.example.org", value_parser = values::domain)]
    domain: String,
    /// Where SIP listens, by UDP and TCP
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:5060")]
    sip: SocketAddr,
    /// Where the console and the API listen
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
    admin: SocketAddr,
    /// The store's folder, from the configuration's
    #[arg(long, value_name = "FOLDER", default_value = "state")]
    store: String,
    /// Also write this many groups for `muster load` to call
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=200_000))]
    load_groups: Option<u32>,
    /// Members in each of those groups
    #[arg(long, value_name = "COUNT", default_value_t = 5, value_parser = values::members(), requires = "load_groups")]
    load_members: u32,
    /// Where `muster load` will run. The server trusts this address
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:5070", value_parser = values::udp_address, requires = "load_groups")]
    load_from: SocketAddr,
}

pub fn run(options: &InitOptions) -> Outcome {
    let load_groups = options.load_groups.unwrap_or(0);
    if u64::from(load_groups) * u64::from(options.load_members) > MAX_RADIOS {
        Err(format!("the groups for load runs may have at most {MAX_RADIOS} members in all"))?;
    }
    let mut files =
        vec![("muster.toml".into(), settings(options)?), ("groups/rescue.xml".into(), rescue(&options.domain))];
    files.extend(load::group_files(load_groups as usize, options.load_members));
    let (folder, mut out) = (options.folder.strip_prefix(".").unwrap_or(&options.folder), io::stdout());
    write_new(folder, &files)?;
    let [config, groups] = ["muster.toml", "groups/"].map(|name| folder.join(name).display().to_string());
    writeln!(out, "Wrote {config}, which has the admin token and three users' passwords, and {groups}.")?;
    writeln!(out, "\nRun the server:    muster serve --config {config}")?;
    writeln!(out, "Open the console:  http://{}/", values::reachable(options.admin))?;
    if load_groups > 0 {
        writeln!(out, "Place calls:       muster load --config {config}")?;
    }
    Ok(())
}

fn settings(options: &InitOptions) -> Outcome<String> {
    let InitOptions { domain, sip, admin, store, load_from, .. } = options;
    let (trusted, affiliation, route) = match options.load_groups {
        Some(_) => (
            format!("\"{}\"", load_from.ip()),
            "all-members",
            format!("\n# The radios of `muster load`.\n{}", load::route_to(*load_from)),
        ),
        None => (String::new(), "explicit", String::new()),
    };
    let user = |name| Ok(format!("[[user]]\nname = \"{name}\"\npassword = \"{}\"\n", secret::<8>()?));
    Ok(format!(
        include_str!("init.toml"),
        sip = sip,
        trusted = trusted,
        domain = domain,
        affiliation = affiliation,
        admin = admin,
        token = secret::<24>()?,
        // A JSON string is a TOML string too.
        store = serde_json::to_string(store)?,
        users = USERS.into_iter().map(user).collect::<Outcome<Vec<_>>>()?.join("\n"),
        route = route,
    ))
}

fn rescue(domain: &str) -> String {
    let mut entries =
        USERS.map(|name| Entry { id: format!("sip:{name}@{domain}"), emergency: true, ..Entry::default() });
    (entries[0].priority, entries[0].participant_type) = (Some(200), Some("dispatcher".into()));
    let draft = Draft {
        id: format!("sip:rescue@{domain}"),
        name: Some("Rescue".into()),
        plain_phones: Some(true),
        codecs: Some(vec!["PCMU".into(), "AMR-WB".into()]),
        entries: entries.into(),
        ..Draft::default()
    };
    draft.document()
}

/// Draws this many random bytes, and returns them in hexadecimal.
pub fn secret<const BYTES: usize>() -> Outcome<String> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes).map_err(|cause| format!("cannot get random numbers: {cause}"))?;
    Ok(hex::encode(bytes))
}

/// Writes all the files or none, and replaces nothing. Only the owner may read them, group documents aside.
pub fn write_new(folder: &Path, files: &[(String, String)]) -> Outcome {
    let mut created = Vec::new();
    for (name, content) in files {
        let (path, mode) = (folder.join(name), if name.ends_with(".xml") { 0o666 } else { 0o600 });
        let mut write = || {
            let parent = path.parent().unwrap_or(folder);
            fs::create_dir_all(parent).map_err(|cause| io::Error::other(format!("{}: {cause}", parent.display())))?;
            let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&path)?;
            created.push(path.clone());
            file.write_all(content.as_bytes())
        };
        if let Err(cause) = write() {
            created.iter().for_each(|path| _ = fs::remove_file(path));
            Err(match cause.kind() {
                io::ErrorKind::AlreadyExists => format!("{} exists already, so nothing was written", path.display()),
                _ => format!("cannot write {}: {cause}", path.display()),
            })?;
        }
    }
    Ok(())
}
