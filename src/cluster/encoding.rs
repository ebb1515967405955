//! How a record is stored in etcd. There is a copy under each of its slots, so that a slot's next owner reads only what
//! it needs.

use std::io;

use super::etcd::KeyValue;
use super::keyspace::{CALLS, Keyspace, RECORDS};
use crate::base::{Slot, Time};
use crate::journal::StoreRecord;
use crate::sip::{ConnectionId, Flow};
use crate::store::format;

/// What comes before the embedded store's encoding: whether it was imported, and each flow's node and connection.
type ValueHeader = (bool, Vec<(u8, u32)>);

/// A key, and its new value or none.
pub type KeyWrite = (String, Option<Vec<u8>>);

pub struct StoredCopy {
    /// The slot that this copy is stored under.
    pub slot: Slot,
    pub record: StoreRecord,
    /// The record came from a backup or the operator, and not from a shard.
    pub is_imported: bool,
}

fn flows(record: &mut StoreRecord) -> Vec<&mut Flow> {
    match record {
        StoreRecord::Registration(registration) => {
            registration.bindings.iter_mut().filter_map(|it| it.flow.as_mut()).collect()
        }
        StoreRecord::SignOn(sign_on) => sign_on.reach.iter_mut().map(|(_, flow)| flow).collect(),
        _ => Vec::new(),
    }
}

pub fn writes(keys: &Keyspace, record: &StoreRecord, is_imported: bool, now: Time) -> io::Result<Vec<KeyWrite>> {
    // A removal that shards must learn of is stored as an empty record, since a node that has lost its watch would miss
    // a deleted key.
    let value = if record.is_applied_after_storing() || is_imported || record.is_live_at(now) {
        let holder = |flow: &mut Flow| (flow.node, flow.connection.map_or(0, ConnectionId::bits));
        let holders = if record.is_applied_after_storing() {
            flows(&mut record.clone()).into_iter().map(holder).collect()
        } else {
            Vec::new()
        };
        let head = postcard::to_allocvec::<ValueHeader>(&(is_imported, holders));
        Some(head.and_then(|head| Ok([head, format::encode(record)?].concat())).map_err(io::Error::other)?)
    } else {
        None
    };
    let ([first, second], name) = (record.slots(), format::key(record));
    let area = if matches!(record, StoreRecord::Call(_)) { CALLS } else { RECORDS };
    let copy = (second != first).then(|| (keys.slot_key(area, second, &name), value.clone()));
    Ok([(keys.slot_key(area, first, &name), value)].into_iter().chain(copy).collect())
}

/// The key and value as the embedded store would have them.
pub fn plain<'a>(keys: &Keyspace, entry: &'a KeyValue) -> Option<(&'a str, &'a [u8])> {
    Some((keys.slot_in(RECORDS, &entry.key)?.1, postcard::take_from_bytes::<ValueHeader>(&entry.value).ok()?.1))
}

pub fn read(keys: &Keyspace, entry: &KeyValue) -> Option<StoredCopy> {
    let (slot, name) = keys.slot_in(RECORDS, &entry.key).or_else(|| keys.slot_in(CALLS, &entry.key))?;
    let ((is_imported, holders), value) = postcard::take_from_bytes::<ValueHeader>(&entry.value).ok()?;
    let mut record = format::decode(name, value)?;
    for (flow, (node, connection)) in flows(&mut record).into_iter().zip(holders) {
        (flow.node, flow.connection) = (node.min(Flow::MAX_NODE), ConnectionId::from_bits(connection));
    }
    Some(StoredCopy { slot, record, is_imported })
}
