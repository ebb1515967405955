//! Getting each message to the engine that must have it: this shard's, another's, or one on another node.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use super::inbox::{ShardMessage, ShardSender};
use super::node_link::{ClusterMap, NodeMessage, NodeOp};
use crate::base::{Counter, Time};
use crate::engine::{Arrival, Engine, HandOver, HandOverTo};
use crate::sip::{Flow, Message, Name};

/// Bytes of messages that may wait on one shard for their slots to have an owner.
const MAX_WAITING: usize = 32 << 20;
const MAX_WAIT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(50);
/// A message that has crossed this many links waits before it crosses more. Nodes disagree on an owner only briefly.
const MAX_HOPS: u8 = 3;
/// A batch of this many bytes does not wait for the end of the turn.
const FULL_BATCH: usize = 256 << 10;

struct Waiting {
    node_message: NodeMessage,
    call_id_hash: u64,
    until: Time,
}

pub struct Dispatcher {
    shard: usize,
    pub sender: ShardSender,
    /// `None` on a single node.
    map: Option<Arc<ClusterMap>>,
    /// This node's number; 0 on a single node.
    node: u8,
    /// For each node: how many messages are to go to it at the end of the turn, and their encoding.
    batches: Vec<(u64, Vec<u8>)>,
    waiting: VecDeque<Waiting>,
    waiting_bytes: usize,
    retry_at: Option<Time>,
}

fn call_id_hash_of(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    Message::parse(bytes).ok().as_ref().and_then(|message| message.header(Name::CallId)).hash(&mut hasher);
    hasher.finish()
}

impl Dispatcher {
    pub fn new(shard: usize, sender: ShardSender) -> Dispatcher {
        let (batches, waiting) = Default::default();
        Dispatcher { shard, sender, map: None, node: 0, batches, waiting, waiting_bytes: 0, retry_at: None }
    }

    pub fn set_map(&mut self, map: Arc<ClusterMap>) {
        self.batches.resize_with(usize::from(Flow::MAX_NODE) + 1, Default::default);
        self.retry_at = self.retry_at.map(|_| Time::ZERO);
        (self.node, self.map) = (map.node, Some(map));
    }

    #[inline]
    pub fn map(&self) -> Option<&ClusterMap> {
        self.map.as_deref()
    }

    /// Takes a message that has just come in at this node.
    #[inline]
    pub fn admit(&mut self, engine: &mut Engine, now: Time, bytes: &[u8], mut arrival: Arrival) {
        arrival.flow.node = self.node;
        self.deliver(engine, now, bytes, arrival);
    }

    #[inline]
    pub fn deliver(&mut self, engine: &mut Engine, now: Time, bytes: &[u8], arrival: Arrival) {
        if let Some(hand_over) = engine.contain(|engine| engine.receive(now, bytes, arrival)).flatten() {
            self.hand_over(engine, now, bytes, hand_over);
        }
    }

    fn hand_over(&mut self, engine: &mut Engine, now: Time, bytes: &[u8], hand_over: HandOver) {
        let HandOver { shard, arrival, target } = hand_over;
        let node_message = |op, bytes: &[u8]| NodeMessage { op, hops: 0, arrival, bytes: bytes.into() };
        match target {
            // A CANCEL must not overtake an INVITE that is waiting for its slot to have an owner.
            HandOverTo::SearchShards | HandOverTo::SearchNodes if self.has_waiting_invite(bytes) => {
                self.wait(engine, now, node_message(NodeOp::Search, bytes))
            }
            HandOverTo::Shard(_) | HandOverTo::SearchShards => {
                let is_queued = self.sender.send(shard, ShardMessage::Received(arrival), bytes);
                engine.counters().add(Counter::HandOverDropped, (!is_queued).into());
            }
            HandOverTo::Node(slot) => self.route(engine, now, node_message(NodeOp::Serve(slot.index() as u16), bytes)),
            HandOverTo::SearchNodes if arrival.flow.node == self.node => {
                self.route(engine, now, node_message(NodeOp::NotFound(0), bytes))
            }
            HandOverTo::SearchNodes => {
                _ = self.relay(engine, now, arrival.flow.node, &node_message(NodeOp::NotFound(self.node), bytes))
            }
        }
    }

    /// Returns a request that could not be sent to the shard or node whose transaction it is.
    pub fn return_undeliverable(&mut self, engine: &mut Engine, now: Time, bytes: &[u8]) {
        if let Some(slot) = engine.foreign_sender_of(bytes) {
            let (op, arrival) = (NodeOp::ReturnUndeliverable(slot.index() as u16), Arrival::new(Flow::internal(), now));
            self.route(engine, now, NodeMessage { op, hops: 0, arrival, bytes: bytes.into() });
        } else if let Some(shard) = engine.contain(|engine| engine.undeliverable(now, bytes)).flatten() {
            self.sender.send(shard, ShardMessage::Undeliverable, bytes);
        }
    }

    /// Carries out the message's operation if this shard serves its slot. Otherwise forwards it to the owner, or queues
    /// it until the slot has one.
    pub fn route(&mut self, engine: &mut Engine, now: Time, node_message: NodeMessage) {
        if let Some(stuck) = self.try_route(engine, now, node_message) {
            self.wait(engine, now, stuck);
        }
    }

    /// Gives the message back if its slot has no owner that can be reached now.
    fn try_route(&mut self, engine: &mut Engine, now: Time, mut node_message: NodeMessage) -> Option<NodeMessage> {
        let map = self.map.as_ref()?;
        if let Some(slot) = node_message.slot().filter(|&slot| !engine.serves(slot)) {
            let (owner, shard) = (map.owners[slot.index()], slot.shard(engine.settings().shards));
            if owner == self.node && shard != self.shard {
                let is_queued = node_message.send_to_shard(&mut self.sender, shard);
                engine.counters().add(Counter::HandOverDropped, (!is_queued).into());
                return None;
            }
            return (node_message.hops >= MAX_HOPS || !self.relay(engine, now, owner, &node_message))
                .then_some(node_message);
        }
        match node_message.op {
            NodeOp::Serve(_) => self.deliver(engine, now, &node_message.bytes, node_message.arrival),
            NodeOp::Search => {
                self.deliver(engine, now, &node_message.bytes, Arrival { searched: 0, ..node_message.arrival })
            }
            // The node that received the CANCEL asks each other node in turn, so it follows its INVITE on the same link.
            NodeOp::NotFound(last) => {
                let next = map.open_links().map(|(number, _)| *number).find(|&number| number > last);
                node_message.op = NodeOp::Search;
                if !next.is_some_and(|next| self.relay(engine, now, next, &node_message)) {
                    self.deliver(
                        engine,
                        now,
                        &node_message.bytes,
                        Arrival { searched: Arrival::EVERYWHERE, ..node_message.arrival },
                    );
                }
            }
            NodeOp::Send => engine.send_for_another_node(node_message.arrival.flow, &node_message.bytes),
            NodeOp::ReturnUndeliverable(_) => self.return_undeliverable(engine, now, &node_message.bytes),
        }
        None
    }

    /// Forwards a message to the node that has its flow's socket or connection, since only that one can write there.
    /// Returns the flow to use if this node is to send it after all.
    #[inline]
    pub fn send_through_owner_node(
        &mut self,
        engine: &mut Engine,
        now: Time,
        flow: Flow,
        bytes: &[u8],
    ) -> Option<Flow> {
        if flow.node == self.node || flow.node == 0 {
            return Some(flow);
        }
        let node_message =
            NodeMessage { op: NodeOp::Send, hops: 0, arrival: Arrival::new(flow, now), bytes: bytes.into() };
        (!self.relay(engine, now, flow.node, &node_message)).then_some(Flow { connection: None, node: 0, ..flow })
    }

    /// Returns false if there is no link to that node now.
    fn relay(&mut self, engine: &mut Engine, now: Time, node: u8, node_message: &NodeMessage) -> bool {
        if self.map().and_then(|map| map.link_to(node)).is_none() {
            return false;
        }
        let (count, batch) = &mut self.batches[usize::from(node)];
        *count += 1;
        node_message.pack(now, batch);
        if batch.len() >= FULL_BATCH {
            self.send_batches(engine);
        }
        true
    }

    fn send_batches(&mut self, engine: &mut Engine) {
        let Some(map) = &self.map else { return };
        for (node, batch) in (0..).zip(&mut self.batches).filter(|(_, (count, _))| *count > 0) {
            let (count, bytes) = std::mem::take(batch);
            let is_sent = map.link_to(node).is_some_and(|link| link.send(bytes));
            engine.counters().add(Counter::HandOverDropped, if is_sent { 0 } else { count });
        }
    }

    fn has_waiting_invite(&self, bytes: &[u8]) -> bool {
        let call_id_hash = (!self.waiting.is_empty()).then(|| call_id_hash_of(bytes));
        self.waiting
            .iter()
            .any(|waiting| Some(waiting.call_id_hash) == call_id_hash && waiting.node_message.op != NodeOp::Search)
    }

    fn wait(&mut self, engine: &mut Engine, now: Time, node_message: NodeMessage) {
        self.queue(
            engine,
            now,
            Waiting { call_id_hash: call_id_hash_of(&node_message.bytes), node_message, until: now + MAX_WAIT },
        );
    }

    fn queue(&mut self, engine: &mut Engine, now: Time, waiting: Waiting) {
        if now >= waiting.until || self.waiting_bytes >= MAX_WAITING {
            return engine.counters().count(Counter::HandOverDropped);
        }
        self.waiting_bytes += waiting.node_message.bytes.len();
        self.waiting.push_back(waiting);
        self.retry_at.get_or_insert(now + RETRY);
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.retry_at
    }

    /// Routes the waiting messages again, in order, if that is due.
    #[inline]
    pub fn retry(&mut self, engine: &mut Engine, now: Time) {
        if self.retry_at.take_if(|due| *due <= now).is_none() {
            return;
        }
        self.waiting_bytes = 0;
        for Waiting { mut node_message, call_id_hash, until } in std::mem::take(&mut self.waiting) {
            // The arrival time is reset, since a wait for an owner must not count as overload.
            (node_message.hops, node_message.arrival.at) = (0, now);
            if let Some(node_message) = self.try_route(engine, now, node_message) {
                self.queue(engine, now, Waiting { node_message, call_id_hash, until });
            }
        }
    }

    /// Sends what the turn has queued for other nodes, and wakes the shards that have new messages.
    pub fn flush(&mut self, engine: &mut Engine) {
        self.send_batches(engine);
        self.sender.flush();
    }
}
