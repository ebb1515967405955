//! `muster import`: group documents from a spreadsheet that has a row for each member of each group.

mod columns;
mod folder;
mod groups;
mod sheet;

use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use encoding_rs::Encoding;
use serde_json::json;

use super::api::ApiOptions;
use super::table::printable;
use super::{Outcome, counted, values};
use crate::config::{Outline, Problem};
use crate::directory::{Group, Id};

const MAX_FILE: u64 = 256 << 20;
/// The most bytes of documents in one request. Escaped as JSON, they are still within the API's limit.
const MAX_BATCH: usize = 12 << 20;
/// The most faults that are printed. Any further ones are only counted.
const MAX_SHOWN: usize = 50;

#[derive(clap::Args)]
pub struct ImportOptions {
    /// A CSV file with the columns "group" and "member", or - for standard input
    file: PathBuf,
    /// Write the documents here [default: mcptt.groups]
    #[arg(long, value_name = "FOLDER", conflicts_with_all = ["api", "url"])]
    into: Option<PathBuf>,
    /// Give the groups to the running server, or its cluster, and write no files
    #[arg(long)]
    api: bool,
    /// The domain of names that have none [default: mcptt.domain]
    #[arg(long, value_parser = values::domain)]
    domain: Option<String>,
    /// Replace groups that exist
    #[arg(long)]
    replace: bool,
    /// Print the documents, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// The file's encoding, such as windows-1250 [default: UTF-8, UTF-16 or Windows-1252, whichever it is]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    #[command(flatten)]
    target: ApiOptions,
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes()).ok_or("expected a name such as windows-1250 or shift_jis")
}

/// A line of the file, and a cause.
type Fault = (u32, String);

#[derive(Default)]
struct Notes {
    errors: Vec<Fault>,
    warnings: Vec<Fault>,
}

struct Imported {
    id: Id,
    members: usize,
    document: String,
}

pub fn run(options: &ImportOptions) -> Outcome {
    let (config, by_api) = (&options.target.config, options.api || options.target.url.is_some());
    let needs_config = config.named.is_some() || !(by_api || options.dry_run || options.into.is_some());
    let outline = config.path().and_then(|path| Ok(Outline::load(&path)?));
    let outline = if needs_config { Some(outline?) } else { outline.ok() };
    let domain = options.domain.as_deref().or(outline.as_ref().and_then(|outline| outline.domain.as_deref()));
    let groups = read(options, domain)?;

    let mut out = std::io::stdout();
    if options.dry_run {
        return Ok(groups.iter().try_for_each(|group| write!(out, "{}", group.document))?);
    }
    let members: usize = groups.iter().map(|group| group.members).sum();
    let what = format!("{} with {}", counted(groups.len(), "group"), counted(members, "member"));
    let report = match options.into.clone().or(outline.map(|outline| outline.groups)).filter(|_| !by_api) {
        Some(into) => {
            let counts = folder::write(&into, &groups, options.replace)?;
            let into = into.display();
            format!("Imported {what} into {into}: {counts}.\nA running server takes them on `muster reload`.")
        }
        None => format!("Imported {what} into the server's store: {}.", upload(options, &groups)?),
    };
    Ok(writeln!(out, "{report}")?)
}

/// Reads the groups from the file. It prints any warnings, and its error lists the faults.
fn read(options: &ImportOptions, domain: Option<&str>) -> Outcome<Vec<Imported>> {
    let (path, mut bytes, mut notes) = (&options.file, Vec::new(), Notes::default());
    let mut take = |source: &mut dyn Read| source.take(MAX_FILE + 1).read_to_end(&mut bytes);
    let length = match path == Path::new("-") {
        true => take(&mut std::io::stdin()),
        false => std::fs::File::open(path).and_then(|mut file| take(&mut file)),
    };
    if length.map_err(|cause| format!("cannot read {}: {cause}", path.display()))? as u64 > MAX_FILE {
        Err(format!("{} is larger than {} MiB", path.display(), MAX_FILE >> 20))?;
    }
    let rows = sheet::text_of(&bytes, options.encoding, &mut notes).and_then(|text| sheet::rows(&text, &mut notes));
    let rows = rows.map_err(|fault| notes.errors.push(fault)).unwrap_or_default();
    let mut imported = Vec::new();
    for (id, listed) in groups::gather(&rows, domain, &mut notes) {
        let (document, members) = (listed.draft.document(), listed.draft.entries.len());
        let about = |cause| (listed.line, format!("{id}: {cause}"));
        match Group::parse(&document) {
            Ok(parsed) => notes.warnings.extend(parsed.warnings.into_iter().map(about)),
            Err(fault) => notes.errors.push(about(fault)),
        }
        imported.push(Imported { id, members, document });
    }
    let located = |mut faults: Vec<Fault>| {
        faults.sort();
        first_of(faults.into_iter().map(|(line, cause)| Problem::new(path, Some(line), cause).to_string()))
    };
    if !notes.errors.is_empty() {
        Err(located(notes.errors) + "\nnothing was imported")?;
    }
    located(notes.warnings).lines().for_each(|warning| eprintln!("warning: {warning}"));
    if imported.is_empty() {
        Err(format!("{} has no rows below its header", path.display()).into())
    } else {
        Ok(imported)
    }
}

/// The first [`MAX_SHOWN`] faults, one to a line, and a count of the rest.
fn first_of(faults: impl ExactSizeIterator<Item = String>) -> String {
    let rest = (faults.len() > MAX_SHOWN).then(|| format!("and {} more", faults.len() - MAX_SHOWN));
    faults.take(MAX_SHOWN).map(|fault| printable(&fault)).chain(rest).collect::<Vec<_>>().join("\n")
}

fn refuse_to_replace(clashes: Vec<String>) -> Outcome {
    match clashes.is_empty() {
        true => Ok(()),
        false => Err(first_of(clashes.into_iter()) + "\nnothing was imported; --replace replaces groups that exist")?,
    }
}

fn upload(options: &ImportOptions, groups: &[Imported]) -> Outcome<String> {
    let api = options.target.connect()?;
    if !options.replace {
        let listed = api.list("groups", &[], usize::MAX)?;
        let existing: hashbrown::HashSet<_> = listed.items.iter().filter_map(|group| group["id"].as_str()).collect();
        let clashes = groups.iter().filter(|group| existing.contains(group.id.as_str()));
        refuse_to_replace(clashes.map(|group| format!("the server has {} already", group.id)).collect())?;
    }
    let (mut rest, mut replaced) = (groups, 0);
    while !rest.is_empty() {
        let (batch, later) = rest.split_at(batch_length(rest));
        let documents: Vec<_> = batch.iter().map(|group| &group.document).collect();
        let answer = api.post("groups", &json!({ "documents": documents }));
        let answer = answer.map_err(|cause| match groups.len() - rest.len() {
            0 => cause.to_string(),
            done => format!("{cause}\nonly the first {done} were imported; run this again with --replace"),
        })?;
        (rest, replaced) = (later, replaced + answer["replaced"].as_u64().unwrap_or(0) as usize);
    }
    Ok(format!("{} new, {replaced} replaced", groups.len().saturating_sub(replaced)))
}

/// How many of the groups go into one request. It is at least one.
fn batch_length(groups: &[Imported]) -> usize {
    let mut bytes = 0;
    let fits = |group: &&Imported| {
        bytes += group.document.len();
        bytes <= MAX_BATCH
    };
    groups.iter().take_while(fits).count().max(1)
}
