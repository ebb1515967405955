//! The columns of a sheet of groups, and the values that their cells take.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::cli::values;
use crate::directory::Id;

#[derive(Clone, Copy, PartialEq)]
pub enum Column {
    Group,
    Member,
    Name,
    Priority,
    Required,
    ReceiveOnly,
    ParticipantType,
    Emergency,
    GroupName,
    Chat,
    PlainPhones,
    Codecs,
    MaxParticipants,
    MinimumToStart,
    Tng1,
    OnExpiry,
}

/// The headings that each column may have. Messages use the first.
const NAMES: [(Column, &[&str]); 16] = [
    (Column::Group, &["group", "group id", "group uri", "talkgroup"]),
    (Column::Member, &["member", "member id", "member uri", "user", "user id", "mcptt id"]),
    (Column::Name, &["name", "member name", "display name"]),
    (Column::Priority, &["priority", "user priority"]),
    (Column::Required, &["required"]),
    (Column::ReceiveOnly, &["receive only", "listen only"]),
    (Column::ParticipantType, &["participant type", "type"]),
    (Column::Emergency, &["emergency"]),
    (Column::GroupName, &["group name"]),
    (Column::Chat, &["chat"]),
    (Column::PlainPhones, &["plain phones"]),
    (Column::Codecs, &["codecs", "codec"]),
    (Column::MaxParticipants, &["max participants"]),
    (Column::MinimumToStart, &["minimum to start"]),
    (Column::Tng1, &["tng1"]),
    (Column::OnExpiry, &["on expiry"]),
];

/// Reduces a heading to its letters and digits in lower case, for comparison.
fn letters(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl Column {
    pub fn named(name: &str) -> Option<Column> {
        Column::within(0, name)
    }

    pub fn resembling(name: &str) -> Option<Column> {
        Column::within(2, name)
    }

    fn within(edits: usize, name: &str) -> Option<Column> {
        let name = letters(name);
        let is_near =
            |known: &&str| name.len() <= known.len() + edits && strsim::osa_distance(&letters(known), &name) <= edits;
        NAMES.iter().find(|(_, names)| names.iter().any(is_near)).map(|&(column, _)| column)
    }

    pub fn name(self) -> &'static str {
        NAMES[self as usize].1[0]
    }
}

/// Reads an ID from a URI, `name@host`, a telephone number that starts with `+`, or a bare name in `domain`.
pub fn id(cell: &str, domain: Option<&str>) -> Result<Id, String> {
    let is_number = |digits: &str| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    let is_rounded =
        cell.split_once("E+").is_some_and(|(digits, power)| digits.starts_with(char::is_numeric) && is_number(power));
    let uri = match domain {
        _ if is_rounded => return Err("is a number that the spreadsheet has rounded; format the column as text".into()),
        _ if cell.contains(':') => cell.to_owned(),
        _ if cell.contains('@') => format!("sip:{cell}"),
        _ if cell.strip_prefix('+').is_some_and(is_number) => format!("tel:{cell}"),
        Some(domain) => format!("sip:{cell}@{domain}"),
        None => return Err("has no domain; write it as name@domain, or give --domain".into()),
    };
    Id::parse(&uri).map_err(|_| match cell.contains(|c: char| !c.is_ascii_graphic()) {
        true => "is an ID, so it cannot have spaces or accents; put those in \"name\" or \"group name\"".into(),
        false => format!("does not make a sip: or tel: URI of at most {} bytes", Id::MAX_LENGTH),
    })
}

/// Spreadsheets write TRUE and FALSE in their user's language.
pub fn yes_or_no(cell: &str) -> Result<bool, String> {
    match cell.to_lowercase().as_str() {
        "yes" | "y" | "true" | "1" | "1.0" | "x" | "ja" | "wahr" | "oui" | "vrai" | "sí" | "verdadero" => Ok(true),
        "no" | "n" | "false" | "0" | "0.0" | "nein" | "falsch" | "non" | "faux" | "falso" => Ok(false),
        _ => Err("is neither yes nor no".into()),
    }
}

/// Reads a whole number, which a spreadsheet may save as 10.00 or 10,00. 10.000 is refused: it may mean ten thousand.
pub fn whole(cell: &str, range: RangeInclusive<u32>) -> Result<u32, String> {
    let digits = cell.split_once(['.', ',']).filter(|(_, decimals)| matches!(*decimals, "0" | "00"));
    let number = digits.map_or(cell, |(digits, _)| digits).parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("is not a whole number from {} to {}", range.start(), range.end()))
}

pub fn duration(cell: &str) -> Result<Duration, String> {
    values::duration(&cell.replace(',', ".")).map_err(|_| "is not a number of seconds, or a time such as 1500ms".into())
}

pub fn proceeds(cell: &str) -> Result<bool, String> {
    match cell.to_lowercase().as_str() {
        "proceed" => Ok(true),
        "abandon" => Ok(false),
        _ => Err("is neither proceed nor abandon".into()),
    }
}

pub fn codecs(cell: &str) -> Vec<String> {
    cell.split([' ', ',', ';']).filter(|name| !name.is_empty()).map(str::to_ascii_uppercase).collect()
}
