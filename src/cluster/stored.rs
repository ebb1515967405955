//! A fact as etcd holds it: under each of its slots, so that a slot's next owner reads only what it needs.

use std::io;

use super::etcd::Entry;
use super::keyspace::{CALLS, FACTS, Keyspace};
use crate::base::{Slot, Time};
use crate::journal::StoreRecord;
use crate::sip::{ConnectionId, Flow};
use crate::store::format;

/// What comes before the embedded store's encoding: whether it was imported, and each flow's node and connection.
type Head = (bool, Vec<(u8, u32)>);

/// A key, and its new value or none.
pub type Write = (String, Option<Vec<u8>>);

pub struct Stored {
    /// The one that this copy lies under.
    pub slot: Slot,
    pub fact: StoreRecord,
    /// It did not come from a shard.
    pub is_imported: bool,
}

fn flows(fact: &mut StoreRecord) -> Vec<&mut Flow> {
    match fact {
        StoreRecord::Registration(registration) => {
            registration.bindings.iter_mut().filter_map(|it| it.flow.as_mut()).collect()
        }
        StoreRecord::SignOn(sign_on) => sign_on.reach.iter_mut().map(|(_, flow)| flow).collect(),
        _ => Vec::new(),
    }
}

pub fn writes(keys: &Keyspace, fact: &StoreRecord, is_imported: bool, now: Time) -> io::Result<Vec<Write>> {
    // A removal that others must learn of is stored as the empty fact, which a node that has lost its watch still finds.
    let value = if fact.is_applied_after_storing() || is_imported || fact.is_live_at(now) {
        let holder = |flow: &mut Flow| (flow.node, flow.connection.map_or(0, ConnectionId::bits));
        let holders = if fact.is_applied_after_storing() {
            flows(&mut fact.clone()).into_iter().map(holder).collect()
        } else {
            Vec::new()
        };
        let head = postcard::to_allocvec::<Head>(&(is_imported, holders));
        Some(head.and_then(|head| Ok([head, format::encode(fact)?].concat())).map_err(io::Error::other)?)
    } else {
        None
    };
    let ([first, second], name) = (fact.slots(), format::key(fact));
    let area = if matches!(fact, StoreRecord::Call(_)) { CALLS } else { FACTS };
    let copy = (second != first).then(|| (keys.slot_key(area, second, &name), value.clone()));
    Ok([(keys.slot_key(area, first, &name), value)].into_iter().chain(copy).collect())
}

/// The key and value as the embedded store would have them.
pub fn plain<'a>(keys: &Keyspace, entry: &'a Entry) -> Option<(&'a str, &'a [u8])> {
    Some((keys.slot_in(FACTS, &entry.key)?.1, postcard::take_from_bytes::<Head>(&entry.value).ok()?.1))
}

pub fn read(keys: &Keyspace, entry: &Entry) -> Option<Stored> {
    let (slot, name) = keys.slot_in(FACTS, &entry.key).or_else(|| keys.slot_in(CALLS, &entry.key))?;
    let ((is_imported, holders), value) = postcard::take_from_bytes::<Head>(&entry.value).ok()?;
    let mut fact = format::decode(name, value)?;
    for (flow, (node, connection)) in flows(&mut fact).into_iter().zip(holders) {
        (flow.node, flow.connection) = (node.min(Flow::MAX_NODE), ConnectionId::from_bits(connection));
    }
    Some(Stored { slot, fact, is_imported })
}
