//! The stored form of a group member, in a call's checkpoint.

use serde::{Deserialize, Serialize};

use super::{Id, Member, Party, Rights};

#[derive(Serialize, Deserialize)]
pub struct SavedMember<'a> {
    id: &'a str,
    party: Party,
    display_name: Option<&'a str>,
    required: bool,
    receive_only: bool,
    priority: u8,
    participant_type: Option<&'a str>,
    rights: Rights,
}

impl<'a> SavedMember<'a> {
    pub fn of(member: &'a Member) -> SavedMember<'a> {
        SavedMember {
            id: member.id.as_str(),
            party: member.party,
            display_name: member.display_name.as_deref(),
            required: member.required,
            receive_only: member.receive_only,
            priority: member.priority,
            participant_type: member.participant_type.as_deref(),
            rights: member.rights,
        }
    }

    pub fn restore(&self) -> Option<Member> {
        Some(Member {
            id: Id::parse(self.id).ok()?,
            party: self.party,
            display_name: self.display_name.map(Box::from),
            required: self.required,
            receive_only: self.receive_only,
            priority: self.priority,
            participant_type: self.participant_type.map(Box::from),
            rights: self.rights,
        })
    }
}
