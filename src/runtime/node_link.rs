//! What shards know of a cluster, and the messages that they send over its links.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::Shards;
use super::inbox::{ShardMessage, ShardSender};
use crate::base::{Addr, Slot, Time};
use crate::engine::{Arrival, SlotSet};
use crate::sip::Flow;

/// The time until which no other node can take this one's slots. Past it, the shards do nothing.
#[derive(Clone, Default)]
pub struct Fence(Arc<AtomicU64>);

impl Fence {
    pub fn set(&self, until: Time) {
        self.0.store(until.as_micros(), Ordering::SeqCst);
    }

    #[inline]
    pub fn allows(&self, now: Time) -> bool {
        now.as_micros() < self.0.load(Ordering::SeqCst)
    }
}

/// Bytes that may wait for one link. More are dropped.
const MAX_QUEUED: usize = 64 << 20;

/// The sending end of the link to one node.
#[derive(Clone)]
pub struct Link {
    batches: mpsc::UnboundedSender<LinkBatch>,
    queued: Arc<AtomicUsize>,
    pub is_up: Arc<AtomicBool>,
}

/// Encoded messages. They count against their link's limit until they are dropped.
pub struct LinkBatch(Vec<u8>, Arc<AtomicUsize>);

impl Link {
    pub fn new() -> (Link, mpsc::UnboundedReceiver<LinkBatch>) {
        let (batches, to_write) = mpsc::unbounded_channel();
        (Link { batches, queued: Arc::default(), is_up: Arc::default() }, to_write)
    }

    pub(super) fn send(&self, bytes: Vec<u8>) -> bool {
        let has_room = self.queued.fetch_add(bytes.capacity(), Ordering::Relaxed) < MAX_QUEUED;
        let batch = LinkBatch(bytes, self.queued.clone());
        has_room && self.batches.send(batch).is_ok()
    }
}

impl LinkBatch {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for LinkBatch {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0.capacity(), Ordering::Relaxed);
    }
}

/// A snapshot of which node owns which slot. Nodes go by their numbers, which start at 1.
pub struct ClusterMap {
    pub node: u8,
    /// For each slot, its node. 0 means that it has none.
    pub owners: Vec<u8>,
    /// Those of this node's slots whose state the shards have.
    pub held: SlotSet,
    /// In order of number.
    pub links: Vec<(u8, Link)>,
    /// The SIP addresses of all nodes, past and present.
    pub aliases: Vec<Addr>,
    pub fence: Fence,
}

impl ClusterMap {
    pub(super) fn open_links(&self) -> impl Iterator<Item = &(u8, Link)> {
        self.links.iter().filter(|(_, link)| link.is_up.load(Ordering::Relaxed))
    }

    pub(super) fn link_to(&self, node: u8) -> Option<&Link> {
        self.open_links().find(|(number, _)| *number == node).map(|(_, link)| link)
    }
}

/// What the receiver is to do with a message. A slot goes by its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeOp {
    /// Handle it as received, on the shard of this slot.
    Serve(u16),
    /// Look for the INVITE of this CANCEL.
    Search,
    /// The node with this number does not know the CANCEL's INVITE.
    NotFound(u8),
    /// Send it by its flow, whose socket the receiver has.
    Send,
    /// Tell the transaction in this slot that its request could not be sent.
    ReturnUndeliverable(u16),
}

pub struct NodeMessage {
    pub op: NodeOp,
    /// How many links it has crossed for this operation.
    pub hops: u8,
    pub arrival: Arrival,
    pub bytes: Box<[u8]>,
}

/// What precedes each SIP message on a link, in postcard encoding. Nodes share no clock, so it gives the message's age
/// and not its time of arrival.
#[derive(Serialize, Deserialize)]
struct NodeMessageHeader {
    op: NodeOp,
    hops: u8,
    flow: [u8; Flow::ENCODED_LENGTH],
    authenticated: bool,
    age_in_micros: u64,
    visits: u8,
    /// Of the message, which follows as it is.
    length: usize,
}

impl NodeMessage {
    pub(super) fn pack(&self, now: Time, batch: &mut Vec<u8>) {
        let Arrival { flow, authenticated, at, visits, .. } = self.arrival;
        let packed = NodeMessageHeader {
            op: self.op,
            hops: self.hops.saturating_add(1),
            flow: flow.encode(),
            authenticated,
            age_in_micros: (now - at).as_micros() as u64,
            visits,
            length: self.bytes.len(),
        };
        if let Ok(head) = postcard::to_slice(&packed, &mut [0; 64]) {
            batch.extend_from_slice(head);
            batch.extend_from_slice(&self.bytes);
        }
    }

    fn unpack(now: Time, batch: &[u8]) -> Option<(NodeMessage, &[u8])> {
        let (packed, rest) = postcard::take_from_bytes::<NodeMessageHeader>(batch).ok()?;
        let (bytes, rest) = rest.split_at_checked(packed.length)?;
        let at = Time::from_micros(now.as_micros().saturating_sub(packed.age_in_micros));
        let arrival = Arrival {
            authenticated: packed.authenticated,
            visits: packed.visits,
            ..Arrival::new(Flow::decode(&packed.flow)?, at)
        };
        Some((NodeMessage { op: packed.op, hops: packed.hops, arrival, bytes: bytes.into() }, rest))
    }

    /// Returns false if it was dropped.
    pub(super) fn send_to_shard(&self, sender: &mut ShardSender, shard: usize) -> bool {
        sender.send(shard, ShardMessage::Relayed { op: self.op, hops: self.hops, arrival: self.arrival }, &self.bytes)
    }

    pub(super) fn slot(&self) -> Option<Slot> {
        let (NodeOp::Serve(index) | NodeOp::ReturnUndeliverable(index)) = self.op else { return None };
        Some(Slot::from_index(index.into()))
    }
}

/// The receiving end of a link.
pub struct Inbound {
    shards: Shards,
    sender: ShardSender,
}

impl Inbound {
    /// How soon to call [`Inbound::is_backed_up`] again.
    pub const PAUSE: Duration = Duration::from_millis(1);

    pub fn new(shards: Shards) -> Inbound {
        Inbound { sender: ShardSender::new(shards.inboxes.clone()), shards }
    }

    /// Queues each message for its shard. `None` if the batch is malformed.
    pub fn take(&mut self, mut batch: &[u8]) -> Option<()> {
        let (now, count) = (self.shards.clock.now(), self.shards.count());
        while !batch.is_empty() {
            let node_message;
            (node_message, batch) = NodeMessage::unpack(now, batch)?;
            // Messages for one peer go through one shard, so that they keep their order.
            let by_peer = usize::from(node_message.arrival.flow.remote.port()) % count;
            node_message.send_to_shard(&mut self.sender, node_message.slot().map_or(by_peer, |slot| slot.shard(count)));
        }
        Some(())
    }

    /// Wakes the shards. While it returns true, nothing more should be read.
    pub fn is_backed_up(&mut self) -> bool {
        self.sender.flush();
        self.sender.is_backed_up()
    }
}
