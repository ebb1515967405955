//! Getting each message to the engine that must have it: this shard's, another's, or one on another node.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use super::inbox::{ShardMessage, ShardSender};
use super::relay::{ClusterMap, NodeMessage, NodeOp};
use crate::base::{Counter, Time};
use crate::engine::{Arrival, Engine, HandOver, HandOverTo};
use crate::sip::{Flow, Message, Name};

/// Bytes of messages that may wait on one shard for their slots to have an owner.
const MAX_WAITING: usize = 32 << 20;
const MAX_WAIT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(50);
/// Nodes disagree on an owner only for a moment, so a message that has gone this far waits instead.
const MAX_HOPS: u8 = 3;
/// A batch of this many bytes does not wait for the end of the turn.
const FULL_BATCH: usize = 256 << 10;

struct Waiting {
    node_message: NodeMessage,
    call: u64,
    until: Time,
}

pub struct Dispatcher {
    shard: usize,
    pub post: ShardSender,
    /// `None` on a single node.
    map: Option<Arc<ClusterMap>>,
    /// This node's number; 0 on a single node.
    node: u8,
    /// By node: how many messages, and their bytes.
    batches: Vec<(u64, Vec<u8>)>,
    waiting: VecDeque<Waiting>,
    waiting_bytes: usize,
    retry_at: Option<Time>,
}

fn call_of(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    Message::parse(bytes).ok().as_ref().and_then(|message| message.header(Name::CallId)).hash(&mut hasher);
    hasher.finish()
}

impl Dispatcher {
    pub fn new(shard: usize, post: ShardSender) -> Dispatcher {
        let (batches, waiting) = Default::default();
        Dispatcher { shard, post, map: None, node: 0, batches, waiting, waiting_bytes: 0, retry_at: None }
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
    pub fn deliver(
        &mut self,
        engine: &mut Engine,
        now: Time,
        bytes: impl AsRef<[u8]> + Into<Box<[u8]>>,
        arrival: Arrival,
    ) {
        if let Some(hand_over) = engine.contain(|engine| engine.receive(now, bytes.as_ref(), arrival)).flatten() {
            self.hand_over(engine, now, bytes.into(), hand_over);
        }
    }

    fn hand_over(&mut self, engine: &mut Engine, now: Time, bytes: Box<[u8]>, hand_over: HandOver) {
        let HandOver { shard, arrival, target } = hand_over;
        let node_message = |op, bytes| NodeMessage { op, hops: 0, arrival, bytes };
        match target {
            // A CANCEL stays behind an INVITE that waits.
            HandOverTo::SearchShards | HandOverTo::SearchNodes if self.has_waiting_call(&bytes) => {
                self.wait(engine, now, node_message(NodeOp::Search, bytes))
            }
            HandOverTo::Shard(_) | HandOverTo::SearchShards => {
                self.send_to_shard(engine, shard, ShardMessage::Received(bytes, arrival))
            }
            HandOverTo::Node(slot) => self.take(engine, now, node_message(NodeOp::Serve(slot.index() as u16), bytes)),
            HandOverTo::SearchNodes if arrival.flow.node == self.node => {
                self.take(engine, now, node_message(NodeOp::NotFound(0), bytes))
            }
            HandOverTo::SearchNodes => {
                _ = self.relay(engine, now, arrival.flow.node, &node_message(NodeOp::NotFound(self.node), bytes))
            }
        }
    }

    fn send_to_shard(&mut self, engine: &mut Engine, shard: usize, message: ShardMessage) {
        let is_queued = self.post.send(shard, message);
        engine.counters().add(Counter::HandOverDropped, (!is_queued).into());
    }

    /// Takes a request that could not be sent, for whoever sent it.
    pub fn return_undeliverable(&mut self, engine: &mut Engine, now: Time, bytes: Box<[u8]>) {
        if let Some(slot) = engine.foreign_sender_of(&bytes) {
            let (op, arrival) = (NodeOp::ReturnUndeliverable(slot.index() as u16), Arrival::new(Flow::internal(), now));
            self.take(engine, now, NodeMessage { op, hops: 0, arrival, bytes });
        } else if let Some(shard) = engine.contain(|engine| engine.undeliverable(now, &bytes)).flatten() {
            self.post.send(shard, ShardMessage::Undeliverable(bytes));
        }
    }

    /// Does a parcel's errand, passes it on, or has it wait.
    pub fn take(&mut self, engine: &mut Engine, now: Time, node_message: NodeMessage) {
        if let Some(stuck) = self.attempt(engine, now, node_message) {
            self.wait(engine, now, stuck);
        }
    }

    fn attempt(&mut self, engine: &mut Engine, now: Time, mut node_message: NodeMessage) -> Option<NodeMessage> {
        let map = self.map.as_ref()?;
        if let Some(slot) = node_message.slot().filter(|&slot| !engine.serves(slot)) {
            let (owner, shard) = (map.owners[slot.index()], slot.shard(engine.settings().shards));
            if owner == self.node && shard != self.shard {
                self.send_to_shard(engine, shard, ShardMessage::Relayed(node_message));
                return None;
            }
            return (node_message.hops >= MAX_HOPS || !self.relay(engine, now, owner, &node_message))
                .then_some(node_message);
        }
        match node_message.op {
            NodeOp::Serve(_) => self.deliver(engine, now, node_message.bytes, node_message.arrival),
            NodeOp::Search => {
                self.deliver(engine, now, node_message.bytes, Arrival { searched: 0, ..node_message.arrival })
            }
            // It goes to each node from the one where it came in, so it follows its INVITE on the same link.
            NodeOp::NotFound(last) => {
                let next = map.open_links().map(|(number, _)| *number).find(|&number| number > last);
                node_message.op = NodeOp::Search;
                if !next.is_some_and(|next| self.relay(engine, now, next, &node_message)) {
                    self.deliver(
                        engine,
                        now,
                        node_message.bytes,
                        Arrival { searched: Arrival::EVERYWHERE, ..node_message.arrival },
                    );
                }
            }
            NodeOp::Send => engine.send_for_another_node(node_message.arrival.flow, &node_message.bytes),
            NodeOp::ReturnUndeliverable(_) => self.return_undeliverable(engine, now, node_message.bytes),
        }
        None
    }

    /// Has the node that a flow names send a message. If that node is out of reach, returns the flow to use from here.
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

    fn has_waiting_call(&self, bytes: &[u8]) -> bool {
        let call = (!self.waiting.is_empty()).then(|| call_of(bytes));
        self.waiting.iter().any(|waiting| Some(waiting.call) == call && waiting.node_message.op != NodeOp::Search)
    }

    fn wait(&mut self, engine: &mut Engine, now: Time, node_message: NodeMessage) {
        self.keep(engine, now, Waiting { call: call_of(&node_message.bytes), node_message, until: now + MAX_WAIT });
    }

    fn keep(&mut self, engine: &mut Engine, now: Time, waiting: Waiting) {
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

    /// Tries again, in order, all that waits.
    #[inline]
    pub fn retry(&mut self, engine: &mut Engine, now: Time) {
        if self.retry_at.take_if(|due| *due <= now).is_none() {
            return;
        }
        self.waiting_bytes = 0;
        for Waiting { mut node_message, call, until } in std::mem::take(&mut self.waiting) {
            // This wait is no sign of overload.
            (node_message.hops, node_message.arrival.at) = (0, now);
            if let Some(node_message) = self.attempt(engine, now, node_message) {
                self.keep(engine, now, Waiting { node_message, call, until });
            }
        }
    }

    /// Ends a turn.
    pub fn flush(&mut self, engine: &mut Engine) {
        self.send_batches(engine);
        self.post.flush();
    }
}
