//! The layout of keys in etcd, fenced writes, and the splitting of values too large for one request.

use std::io;
use std::sync::{Arc, Mutex};

use hashbrown::HashSet;

use super::etcd::{Compare, Etcd, EtcdResponse, KeyValue, TxnOp, end_of};
use super::{ClusterSettings, lock};
use crate::base::Slot;
use crate::store::Version;
use crate::store::format::VERSION;

/// A longer value is kept in parts of this size, since etcd takes 1.5 MiB a request.
pub const PART: usize = 256 << 10;
/// Marks a value that is stored in parts; the hash that names the parts follows. No XML or record begins with these
/// bytes.
const IN_PARTS: &[u8] = b"\xffin parts ";

/// Every node watches all keys under this prefix.
pub const LIVE: &str = "live/";
pub const NODES: &str = "live/nodes/";
pub const LEASES: &str = "live/leases/";
pub const DOCUMENTS: &str = "live/documents/";
/// The records that shards commit, apart from call checkpoints.
pub const RECORDS: &str = "live/facts/";
/// Call checkpoints. They are not watched, since only a slot's next owner reads them.
pub const CALLS: &str = "calls/";

pub struct Keyspace {
    pub etcd: Etcd,
    settings: Arc<ClusterSettings>,
    /// The keys whose values may have parts, which the next write must remove.
    parted: Mutex<HashSet<String>>,
    /// How many fenced transactions this process has begun.
    fenced: Mutex<u64>,
}

fn fence_value(incarnation: u64, count: u64) -> String {
    format!("{incarnation:016x} {count:016x}")
}

impl Keyspace {
    pub fn new(settings: Arc<ClusterSettings>) -> io::Result<Keyspace> {
        Ok(Keyspace { etcd: Etcd::new(settings.clone())?, settings, parted: Mutex::default(), fenced: Mutex::new(1) })
    }

    pub fn key(&self, area: &str, name: &str) -> String {
        format!("{}/{area}{name}", self.settings.prefix)
    }

    pub fn slot_key(&self, area: &str, slot: Slot, name: &str) -> String {
        format!("{}/{area}{:03x}/{name}", self.settings.prefix, slot.index())
    }

    /// The rest of `key` after the prefix of `area`, if the key is in that area.
    pub fn name_in<'a>(&self, area: &str, key: &'a str) -> Option<&'a str> {
        key.strip_prefix(&self.settings.prefix)?.strip_prefix('/')?.strip_prefix(area)
    }

    pub fn slot_in<'a>(&self, area: &str, key: &'a str) -> Option<(Slot, &'a str)> {
        let (slot, name) = self.name_in(area, key)?.split_once('/')?;
        Some((Slot::from_index(usize::from_str_radix(slot, 16).ok()?), name))
    }

    /// Returns the cluster's seed, storing `fresh` if there is none. The inner error means that etcd holds another
    /// format.
    pub fn seed(&self, fresh: [u8; 32]) -> io::Result<Result<[u8; 32], String>> {
        let (key, ours) = (self.key("format", ""), format!("muster-store {VERSION} "));
        self.etcd.transact(vec![Compare::absent(&key)], vec![TxnOp::put(&key, ours.clone() + &hex::encode(fresh))])?;
        let stored = self.etcd.transact(Vec::new(), vec![TxnOp::get(&key)])?.entries().pop().unwrap_or_default().value;
        let mut seed = [0; 32];
        let read = stored.strip_prefix(ours.as_bytes()).and_then(|hex| hex::decode_to_slice(hex, &mut seed).ok());
        Ok(read.map(|()| seed).ok_or_else(|| format!("{key} does not name format {VERSION}, which this Muster reads")))
    }

    fn fence_key(&self, node: &str) -> String {
        self.key("fences/", node)
    }

    pub fn raise_fence(&self, incarnation: u64) -> TxnOp {
        TxnOp::put(&self.fence_key(&self.settings.node), fence_value(incarnation, 1))
    }

    /// The operation that deletes a node's fence key, after which none of that node's fenced writes succeeds.
    pub fn remove_fence(&self, node: &str) -> TxnOp {
        TxnOp::delete(&self.fence_key(node))
    }

    /// Conditions that hold while this node is still a member, and has made no fenced transaction later than number
    /// `count`.
    pub fn is_member(&self, incarnation: u64, count: u64) -> Vec<Compare> {
        let (low, high) = (fence_value(incarnation, 0), fence_value(incarnation, count.saturating_add(1)));
        Compare::between(&self.fence_key(&self.settings.node), low.as_bytes(), high.as_bytes()).into()
    }

    /// Runs a transaction that fails if this node has been evicted. Each is numbered, so one that timed out cannot take
    /// effect after a later one, where it could undo that or write to a slot that has been released.
    pub fn fenced(
        &self,
        incarnation: u64,
        mut conditions: Vec<Compare>,
        mut ops: Vec<TxnOp>,
    ) -> io::Result<EtcdResponse> {
        let mut count = lock(&self.fenced);
        *count += 1;
        conditions.extend(self.is_member(incarnation, *count));
        ops.push(TxnOp::put(&self.fence_key(&self.settings.node), fence_value(incarnation, *count)));
        self.etcd.transact(conditions, ops)
    }

    fn parts_of(&self, key: &str) -> String {
        self.key("parts/", &format!("{}/", Version::of(key)))
    }

    /// The operations that put or remove a value. A long value's parts are written here and now, and take effect once
    /// the returned operations point to them.
    pub fn write(&self, key: &str, value: Option<&[u8]>) -> io::Result<Vec<TxnOp>> {
        let Some(long) = value.filter(|value| value.len() > PART) else {
            let stale = lock(&self.parted).contains(key).then(|| self.parts_of(key));
            let cleanup = stale.map(|all| TxnOp::delete_between(all.as_bytes(), &end_of(&all)));
            return Ok([value.map_or_else(|| TxnOp::delete(key), |value| TxnOp::put(key, value))]
                .into_iter()
                .chain(cleanup)
                .collect());
        };
        lock(&self.parted).insert(key.to_owned());
        let (all, hash) = (self.parts_of(key), Version::of(long).to_string());
        let own = format!("{all}{hash}/");
        for (number, part) in long.chunks(PART).enumerate() {
            self.etcd.transact(Vec::new(), vec![TxnOp::put(&format!("{own}{number:04x}"), part)])?;
        }
        Ok(vec![
            TxnOp::put(key, [IN_PARTS, hash.as_bytes()].concat()),
            TxnOp::delete_between(all.as_bytes(), own.as_bytes()),
            TxnOp::delete_between(&end_of(&own), &end_of(&all)),
        ])
    }

    /// If the entry's value is stored in parts, reads and joins them. `read_at` is a revision at which the entry was
    /// current.
    pub fn complete(&self, entry: &mut KeyValue, read_at: i64) -> io::Result<()> {
        let Some(hash) = entry.value.strip_prefix(IN_PARTS) else { return Ok(()) };
        let parts = format!("{}{}/", self.parts_of(&entry.key), String::from_utf8_lossy(hash));
        lock(&self.parted).insert(entry.key.clone());
        entry.value.clear();
        let join = |mut part: KeyValue| {
            entry.value.append(&mut part.value);
            Ok(())
        };
        self.etcd.scan(&parts, read_at, join).map(drop)
    }

    /// Runs all the reads at one revision. Returns that revision and the entries.
    pub fn read(&self, ops: Vec<TxnOp>) -> io::Result<(i64, Vec<KeyValue>)> {
        let reply = self.etcd.transact(Vec::new(), ops)?;
        let (revision, mut entries) = (reply.revision(), reply.entries());
        entries.iter_mut().try_for_each(|entry| self.complete(entry, revision))?;
        Ok((revision, entries))
    }

    /// Visits an area as it was at a revision.
    pub fn scan(&self, area: &str, revision: i64, mut visit: impl FnMut(KeyValue) -> io::Result<()>) -> io::Result<()> {
        let visit = |mut entry| self.complete(&mut entry, revision).and_then(|()| visit(entry));
        self.etcd.scan(&self.key(area, ""), revision, visit).map(drop)
    }

    pub fn revision(&self) -> io::Result<i64> {
        Ok(self.read(vec![TxnOp::get(&self.key("format", ""))])?.0)
    }
}
