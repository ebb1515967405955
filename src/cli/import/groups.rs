//! From rows, one for each member of each group, to groups.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::Notes;
use super::columns::{self, Column, whole, yes_or_no};
use super::sheet::Row;
use crate::cli::draft::{Draft, Entry};
use crate::directory::{Group, Id};

pub struct Listed {
    pub draft: Draft,
    /// The line of the group's first row.
    pub line: u32,
    /// Each member's line in the file, and its index among the entries.
    members: HashMap<Id, (u32, usize)>,
}

/// Rows with a fault are noted and left out.
pub fn gather(rows: &[Row], domain: Option<&str>, notes: &mut Notes) -> BTreeMap<Id, Listed> {
    let (mut groups, mut spellings) = (BTreeMap::new(), HashMap::new());
    for row in rows {
        let mut id_in = |column: Column| {
            let cell = row.cells.iter().find(|(found, _)| *found == column).map(|(_, cell)| cell);
            let cell = cell.ok_or_else(|| format!("the {} is empty; every row needs one", column.name()))?;
            let id = columns::id(cell, domain).map_err(|cause| complaint(column, cell, &cause))?;
            // The user part of a SIP URI is case-sensitive (RFC 3261 19.1.4), which nobody who fills a sheet expects.
            match spellings.entry(id.as_str().to_lowercase().replace(".@", "@")).or_insert((id.clone(), row.line)) {
                (first, line) if *first != id => {
                    Err(format!("{id} differs only in case or a full stop from {first}, on line {line}"))
                }
                _ => Ok(id),
            }
        };
        let added = id_in(Column::Group).and_then(|group| {
            let member = id_in(Column::Member)?;
            let draft = Draft { id: group.to_string(), ..Draft::default() };
            groups.entry(group).or_insert(Listed { draft, line: row.line, members: HashMap::new() }).add(member, row)
        });
        notes.errors.extend(added.err().map(|cause| (row.line, cause)));
    }
    groups
}

fn complaint(column: Column, cell: &str, cause: &str) -> String {
    format!("the {} \"{cell:.80}\" {cause}", column.name())
}

/// A group's value may stand in any of its rows, and must be the same in all that have it.
fn agree<T: PartialEq>(held: &mut Option<T>, value: T) -> Result<(), String> {
    if held.as_ref().is_some_and(|held| *held != value) {
        return Err("differs from that in an earlier row of the group".into());
    }
    *held = Some(value);
    Ok(())
}

impl Listed {
    fn add(&mut self, member: Id, row: &Row) -> Result<(), String> {
        let mut entry = Entry { id: member.to_string(), ..Entry::default() };
        for (column, cell) in &row.cells {
            self.set(&mut entry, *column, cell).map_err(|cause| complaint(*column, cell, &cause))?;
        }
        match self.members.get(&member) {
            Some(&(_, place)) if self.draft.entries[place] == entry => {}
            Some((line, _)) => {
                return Err(format!("{member} is in this group already, with other values, on line {line}"));
            }
            None if self.members.len() == Group::MAX_MEMBERS => {
                return Err(format!("a group has at most {} members", Group::MAX_MEMBERS));
            }
            None => {
                self.members.insert(member, (row.line, self.draft.entries.len()));
                self.draft.entries.push(entry);
            }
        }
        Ok(())
    }

    fn set(&mut self, entry: &mut Entry, column: Column, cell: &str) -> Result<(), String> {
        let (draft, most) = (&mut self.draft, Group::MAX_MEMBERS as u32);
        match column {
            Column::Group | Column::Member => {}
            Column::Name => entry.name = Some(cell.into()),
            Column::Priority => entry.priority = Some(whole(cell, 0..=255)? as u8),
            Column::Required => entry.required = yes_or_no(cell)?,
            Column::ReceiveOnly => entry.receive_only = yes_or_no(cell)?,
            Column::ParticipantType => entry.participant_type = Some(cell.into()),
            Column::Emergency => entry.emergency = yes_or_no(cell)?,
            Column::GroupName => agree(&mut draft.name, cell.into())?,
            Column::Chat => agree(&mut draft.is_chat, yes_or_no(cell)?)?,
            Column::PlainPhones => agree(&mut draft.plain_phones, yes_or_no(cell)?)?,
            Column::Codecs => agree(&mut draft.codecs, columns::codecs(cell))?,
            Column::MaxParticipants => agree(&mut draft.max_participants, whole(cell, 1..=most)?)?,
            Column::MinimumToStart => agree(&mut draft.minimum_to_start, whole(cell, 0..=most)?)?,
            Column::Tng1 => agree(&mut draft.tng1, columns::duration(cell)?)?,
            Column::OnExpiry => agree(&mut draft.proceeds, columns::proceeds(cell)?)?,
        }
        Ok(())
    }
}
