//! The records that outlive a restart, and a shard's requests to store them.
//!
//! A role does not change durable state itself. It commits records. Once they are on disk, they are delivered to every
//! shard that they concern, and only then is the request that caused them answered. At start, stored records are
//! delivered the same way.

mod checkpoint;
mod pending;

pub use self::checkpoint::{Checkpoint, CheckpointKey, Checkpoints};
pub use self::pending::Pending;
use crate::base::{Sink, Slot, Time, put};
use crate::directory::Id;
use crate::sip::transaction::ServerKey;
use crate::sip::{Flow, Role, Status, Writer};

/// One registered contact.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Binding {
    /// The Contact's URI, without header parameters.
    pub contact: Box<[u8]>,
    /// The Contact's header parameters, less `expires`.
    pub params: Box<[u8]>,
    /// The Path values, separated by commas (RFC 3327).
    pub path: Box<[u8]>,
    /// The flow that the REGISTER came on, kept when the contact URI may not reach the client, as behind a NAT.
    pub flow: Option<Flow>,
    pub call_id: Box<[u8]>,
    pub cseq: u32,
    pub expires: Time,
}

/// All the contacts of an address-of-record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Registration {
    pub address: Id,
    /// The account's MCPTT ID, which decides the registration's slot.
    pub user: Id,
    pub bindings: Vec<Binding>,
}

/// A public user identity's binding to an MCPTT ID (TS 24.379 7.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignOn {
    pub identity: Id,
    pub user: Id,
    /// The Request-URI and flow that reach the client. `None` if it is reached through the registrar's bindings.
    pub reach: Option<(Box<str>, Flow)>,
    /// Whether the client's commencement mode is automatic, if it has named one.
    pub answers_automatically: Option<bool>,
    pub expires: Time,
}

/// One client's affiliation to one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Affiliation {
    pub group: Id,
    pub user: Id,
    /// Empty for an implicit affiliation.
    pub client: Box<str>,
    pub expires: Time,
}

/// A group's in-progress emergency or imminent peril state, and its alerts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Emergency {
    pub group: Id,
    pub raised: Option<RaisedState>,
    pub alerts: Vec<Id>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RaisedState {
    /// True for an emergency, false for imminent peril. The flag beside each of `users` means the same.
    pub is_emergency: bool,
    pub by: Id,
    pub with_alert: bool,
    pub users: Vec<(Id, bool)>,
    pub tng2: Option<Time>,
}

/// One unit of durable state. It replaces the stored record with the same key, or deletes it if empty or expired.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoreRecord {
    Registration(Registration),
    SignOn(SignOn),
    Affiliation(Affiliation),
    /// `Emergency` and `Call` take effect before they are stored, so they are delivered to shards only at start.
    Emergency(Emergency),
    Call(Checkpoint),
}

/// How many records there are of the kinds that a shard keeps one of for each user.
#[derive(Clone, Copy, Default)]
pub struct RecordCounts {
    pub registrations: usize,
    pub sign_ons: usize,
}

impl RecordCounts {
    pub fn add(&mut self, record: &StoreRecord) {
        self.registrations += usize::from(matches!(record, StoreRecord::Registration(_)));
        self.sign_ons += usize::from(matches!(record, StoreRecord::SignOn(_)));
    }

    /// What each of so many shards can expect.
    pub fn share(self, shards: usize) -> RecordCounts {
        RecordCounts { registrations: self.registrations / shards, sign_ons: self.sign_ons / shards }
    }
}

impl StoreRecord {
    pub fn affiliation(group: &Id, user: &Id, client: &str, expires: Time) -> StoreRecord {
        StoreRecord::Affiliation(Affiliation {
            group: group.clone(),
            user: user.clone(),
            client: client.into(),
            expires,
        })
    }

    /// The slots whose shards need this record. Both may be the same.
    pub fn slots(&self) -> [Slot; 2] {
        match self {
            StoreRecord::Registration(registration) => [registration.user.slot(); 2],
            StoreRecord::SignOn(sign_on) => [sign_on.identity.slot(), sign_on.user.slot()],
            StoreRecord::Affiliation(affiliation) => [affiliation.group.slot(), affiliation.user.slot()],
            StoreRecord::Emergency(emergency) => [emergency.group.slot(); 2],
            StoreRecord::Call(checkpoint) => [checkpoint.slot; 2],
        }
    }

    /// The one or two shards, out of `shards`, that need this record.
    pub fn shards(&self, shards: usize) -> impl Iterator<Item = usize> + use<> {
        let [first, second] = self.slots().map(|slot| slot.shard(shards));
        std::iter::once(first).chain((second != first).then_some(second))
    }

    pub fn is_applied_after_storing(&self) -> bool {
        !matches!(self, StoreRecord::Emergency(_) | StoreRecord::Call(_))
    }

    pub fn is_live_at(&self, now: Time) -> bool {
        match self {
            StoreRecord::Registration(registration) => {
                registration.bindings.iter().any(|binding| binding.expires > now)
            }
            StoreRecord::SignOn(SignOn { expires, .. }) | StoreRecord::Affiliation(Affiliation { expires, .. }) => {
                *expires > now
            }
            StoreRecord::Emergency(emergency) => emergency.raised.is_some() || !emergency.alerts.is_empty(),
            StoreRecord::Call(checkpoint) => !checkpoint.state.is_empty() && checkpoint.expires > now,
        }
    }
}

/// The request that waits for a commit, and the headers for its 200.
#[derive(Debug)]
pub struct PendingResponse {
    pub role: Role,
    pub transaction: ServerKey,
    pub headers: Vec<u8>,
}

/// Records that are stored atomically, and the response that waits for them.
#[derive(Debug)]
pub struct Commit {
    pub records: Vec<StoreRecord>,
    pub response: Option<PendingResponse>,
}

impl PendingResponse {
    pub fn status(&self, stored: bool) -> Status {
        if stored { Status::OK } else { Status::SERVER_INTERNAL_ERROR }
    }

    pub fn write(&self, w: &mut Writer<'_>, stored: bool) {
        let refused = b"Retry-After: 10\r\nWarning: 399 - \"the change cannot be stored\"\r\n";
        put!(w, if stored { &self.headers[..] } else { refused });
    }
}
