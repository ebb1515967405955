//! The cluster as one node sees it, for the console and the API.

use serde::{Deserialize, Serialize};

use super::{Shared, lock};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct View {
    /// The one whose view it is.
    pub node: String,
    pub etcd_reachable: bool,
    /// False while it stands still behind its fence.
    pub acting: bool,
    pub vacant_slots: usize,
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub state: State,
    pub slots: usize,
    /// Empty for one that is down.
    pub link: String,
    /// Whether the viewer can reach it.
    pub linked: bool,
    pub sip: Vec<String>,
    pub version: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Up,
    /// It is handing its slots over.
    Leaving,
    /// Its lease has lapsed, and it still has its slots.
    Silent,
    /// It has left or been evicted.
    Down,
}

impl View {
    pub(super) fn of(shared: &Shared) -> View {
        let (roster, own_name) = (lock(&shared.roster).clone(), &shared.settings.node);
        let members = roster.records.iter().map(|(name, (record, _))| Member {
            name: name.clone(),
            state: match &record.tenure {
                None => State::Down,
                Some(_) if !roster.leased.contains(name) => State::Silent,
                Some(tenure) if tenure.is_leaving => State::Leaving,
                Some(_) => State::Up,
            },
            slots: record.tenure.as_ref().map_or(0, |tenure| tenure.slots.len()),
            link: record.tenure.as_ref().map(|tenure| tenure.link.to_string()).unwrap_or_default(),
            linked: name == own_name || shared.hub.is_linked(name),
            sip: record.sip.clone(),
            version: record.version.clone(),
        });
        View {
            node: own_name.clone(),
            etcd_reachable: shared.warden.has_lease(),
            acting: shared.warden.fence.allows(shared.warden.clock.now()),
            vacant_slots: roster.vacant().len(),
            members: members.collect(),
        }
    }
}
