//! The queues by which shards reach each other: the only thing that they share.
//!
//! Messages cross in batches, end to end in one buffer. A batch costs one allocation and a few writes to shared cache
//! lines, however many messages it holds.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering, fence};

use crossbeam::queue::{ArrayQueue, SegQueue};
use mio::net::UdpSocket;
use mio::{Poll, Waker};

use super::Shard;
use super::node_link::NodeOp;
use super::poll_source::PollSource;
use crate::engine::{Arrival, RECEIVE_BATCH};
use crate::media::Packets;
use crate::sip::{ConnectionId, Flow, Transport, WriteState};

/// Messages that may wait for one shard, and as many again at each sender for those that must not be lost.
const CAPACITY: usize = 16_384;
/// Slices of other shards' media that may wait for one shard.
const MEDIA_CAPACITY: usize = 128;

/// What the receiving shard is to do with the bytes that come with it.
#[derive(Clone, Copy)]
pub enum ShardMessage {
    /// Handle a message that it owns.
    Received(Arrival),
    /// Write to a connection that it holds.
    Send(Flow),
    /// Fail a request of its own that could not be sent.
    Undeliverable,
    /// Route a message from another node.
    Relayed { op: NodeOp, hops: u8, arrival: Arrival },
    /// Hold or release its requests for the sender's connection. This has no bytes.
    WriteState(ConnectionId, WriteState),
}

pub struct ShardBatch {
    /// Each with the length of its bytes.
    messages: Vec<(ShardMessage, usize)>,
    bytes: Vec<u8>,
}

impl ShardBatch {
    pub fn iter(&self) -> impl Iterator<Item = (ShardMessage, &[u8])> {
        let mut rest = &self.bytes[..];
        self.messages.iter().map(move |&(message, length)| (message, rest.split_off(..length).unwrap_or_default()))
    }
}

/// Packets of a very large call that another shard is to send. They must leave by their own shard's sockets, since
/// listeners know those ports.
pub struct MediaSlice {
    pub sockets: Arc<[UdpSocket]>,
    pub packets: Packets,
}

pub type Task = Box<dyn FnOnce(&mut Shard) + Send>;

pub struct Inbox {
    batches: SegQueue<ShardBatch>,
    /// How many messages are in `batches`.
    queued: AtomicUsize,
    media: ArrayQueue<MediaSlice>,
    /// Work from control threads. It needs no limit, since they wait for their answers.
    tasks: SegQueue<Task>,
    /// A busy shard needs no wake-up, which saves the sender a system call.
    asleep: AtomicBool,
    closed: AtomicBool,
    waker: Waker,
}

impl Inbox {
    pub fn new(poll: &Poll) -> io::Result<Inbox> {
        Ok(Inbox {
            batches: SegQueue::new(),
            queued: AtomicUsize::new(0),
            media: ArrayQueue::new(MEDIA_CAPACITY),
            tasks: SegQueue::new(),
            asleep: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            waker: Waker::new(poll.registry(), PollSource::Waker.token())?,
        })
    }

    pub fn post(&self, task: Task) {
        self.tasks.push(task);
        self.wake();
        if self.closed.load(Ordering::SeqCst) {
            self.close();
        }
    }

    /// Gives the slice back if the queue is full.
    pub fn push_media(&self, slice: MediaSlice) -> Result<(), MediaSlice> {
        self.media.push(slice).map(|()| self.wake())
    }

    /// Drops the tasks that will never run, which frees those who wait for them.
    pub fn close(&self) {
        self.closed.store(true, Ordering::SeqCst);
        while self.tasks.pop().is_some() {}
    }

    fn wake(&self) {
        fence(Ordering::SeqCst);
        if self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed) {
            // It can fail only if the shard's event queue is gone.
            let _ = self.waker.wake();
        }
    }

    /// Asks senders to wake the shard from now on. Returns false if something has come already, so that it must not
    /// sleep.
    pub fn may_sleep(&self) -> bool {
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.is_empty()
    }

    pub fn awake(&self) {
        self.asleep.store(false, Ordering::Relaxed);
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty() && self.media.is_empty() && self.tasks.is_empty()
    }

    pub fn has_messages(&self) -> bool {
        !self.batches.is_empty()
    }

    pub fn pop(&self) -> Option<ShardBatch> {
        self.batches.pop().inspect(|batch| _ = self.queued.fetch_sub(batch.messages.len(), Ordering::Relaxed))
    }

    pub fn pop_media(&self) -> Option<MediaSlice> {
        self.media.pop()
    }

    pub fn pop_task(&self) -> Option<Task> {
        self.tasks.pop()
    }
}

/// What one shard has for another, until [`ShardSender::flush`] finds room for it.
#[derive(Default)]
struct Unsent {
    batches: VecDeque<ShardBatch>,
    count: usize,
    /// The inbox was full at the last flush.
    is_blocked: bool,
}

/// One shard's end of the queues to all the others.
pub struct ShardSender {
    inboxes: Arc<[Inbox]>,
    unsent: Vec<Unsent>,
    has_unsent: bool,
    is_backed_up: bool,
}

impl ShardSender {
    pub fn new(inboxes: Arc<[Inbox]>) -> ShardSender {
        let unsent = inboxes.iter().map(|_| Unsent::default()).collect();
        ShardSender { inboxes, unsent, has_unsent: false, is_backed_up: false }
    }

    /// Returns false if it was dropped. A datagram is dropped first, since its sender will retransmit it.
    #[inline]
    pub fn send(&mut self, shard: usize, message: ShardMessage, bytes: &[u8]) -> bool {
        let Some(Unsent { batches, count, is_blocked }) = self.unsent.get_mut(shard) else { return false };
        let is_dropped = match message {
            ShardMessage::Received(arrival) if *is_blocked && arrival.flow.transport == Transport::Udp => true,
            // Without it, requests could be held for ever.
            ShardMessage::WriteState(..) => false,
            _ => *count >= CAPACITY,
        };
        if is_dropped {
            return false;
        }
        if batches.back().is_none_or(|batch| batch.messages.len() == RECEIVE_BATCH) {
            batches.push_back(ShardBatch {
                messages: Vec::with_capacity(RECEIVE_BATCH),
                bytes: Vec::with_capacity(8 << 10),
            });
        }
        if let Some(batch) = batches.back_mut() {
            batch.messages.push((message, bytes.len()));
            batch.bytes.extend_from_slice(bytes);
        }
        *count += 1;
        self.has_unsent = true;
        true
    }

    /// Whether messages wait for room in an inbox.
    pub fn is_backed_up(&self) -> bool {
        self.is_backed_up
    }

    /// Queues all that fits, and wakes each shard that has new messages.
    #[inline]
    pub fn flush(&mut self) {
        if !self.has_unsent {
            return;
        }
        self.is_backed_up = false;
        for (inbox, unsent) in self.inboxes.iter().zip(&mut self.unsent).filter(|(_, unsent)| unsent.count > 0) {
            while inbox.queued.load(Ordering::Relaxed) < CAPACITY
                && let Some(batch) = unsent.batches.pop_front()
            {
                unsent.count -= batch.messages.len();
                inbox.queued.fetch_add(batch.messages.len(), Ordering::Relaxed);
                inbox.batches.push(batch);
            }
            inbox.wake();
            unsent.is_blocked = unsent.count > 0;
            self.is_backed_up |= unsent.is_blocked;
        }
        self.has_unsent = self.is_backed_up;
    }
}
