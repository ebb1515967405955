//! Land mobile radios, as the interworking function knows them.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::{Group, Id, Member, Party, Routes};

/// How each end of a gateway link keys the other: that is, signals that someone is talking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keying {
    /// The RFC 4733 events that key and unkey. If `None`, voice activity detection is used.
    pub events: Option<(u8, u8)>,
    /// The quietest G.711 level that counts as voice, in decibels below full scale.
    pub threshold: u8,
    /// How long a silence must last to unkey.
    pub hang: Duration,
}

impl Default for Keying {
    fn default() -> Keying {
        Keying { events: Some((10, 11)), threshold: 40, hang: Duration::from_millis(500) }
    }
}

/// Radios that share a channel, and so one leg to their gateway.
#[derive(Clone, Debug)]
pub struct Talkgroup {
    pub id: Id,
    /// The IDs under which group documents may list its radios.
    pub radios: Vec<Id>,
    /// A floor priority that replaces the group document's.
    pub priority: Option<u8>,
    pub keying: Keying,
}

impl Routes {
    pub(super) fn add_talkgroup(&mut self, talkgroup: &Arc<Talkgroup>) -> Result<(), String> {
        std::iter::once(&talkgroup.id).chain(&talkgroup.radios).try_for_each(|id| {
            let earlier = self.talkgroups.insert(id.clone(), talkgroup.clone());
            earlier.map_or(Ok(()), |earlier| Err(format!("{id} belongs to the talkgroup {} already", earlier.id)))
        })
    }

    /// The talkgroup with this ID, or with this radio.
    pub fn talkgroup(&self, id: &[u8]) -> Option<&Talkgroup> {
        self.talkgroups.get(id).map(Arc::as_ref)
    }

    pub fn has_talkgroups(&self) -> bool {
        !self.talkgroups.is_empty()
    }

    pub fn is_gateway_of(&self, source: IpAddr, talkgroup: &Talkgroup) -> bool {
        self.home_of(talkgroup.id.as_bytes()).is_some_and(|route| route.comes_from(source))
    }
}

impl Group {
    /// A copy of the group in which each talkgroup's radios are replaced by one member, or `None` if it has no radios.
    /// That member has the highest priority and all the rights among them, and is required if any of them is.
    pub fn by_talkgroup(&self, routes: &Routes) -> Option<Group> {
        let home = |member: &Member| routes.talkgroup(member.id.as_bytes()).filter(|_| member.party == Party::User);
        if !routes.has_talkgroups() || self.members.iter().all(|member| home(member).is_none()) {
            return None;
        }
        let mut talkgroups: Vec<Member> = Vec::new();
        for (radio, talkgroup) in self.members.iter().filter_map(|member| Some((member, home(member)?))) {
            let priority = talkgroup.priority.unwrap_or(radio.priority);
            match talkgroups.iter_mut().find(|known| known.id == talkgroup.id) {
                Some(known) => {
                    known.required |= radio.required;
                    known.receive_only &= radio.receive_only;
                    known.priority = known.priority.max(priority);
                    known.rights.add(radio.rights);
                }
                None => talkgroups.push(Member {
                    id: talkgroup.id.clone(),
                    party: Party::Talkgroup,
                    display_name: radio.display_name.clone().filter(|_| radio.id == talkgroup.id),
                    priority,
                    ..radio.clone()
                }),
            }
        }
        let mut group = self.clone();
        group.set_members(
            self.members.iter().filter(|member| home(member).is_none()).cloned().chain(talkgroups).collect(),
        );
        Some(group)
    }
}
