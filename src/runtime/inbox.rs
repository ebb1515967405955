//! The queues by which shards reach each other: the only thing that they share.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam::queue::{ArrayQueue, SegQueue};
use mio::{Poll, Waker};

use super::Shard;
use super::node_link::NodeMessage;
use super::shard::PollSource;
use crate::engine::Arrival;
use crate::sip::Flow;

/// Messages that may wait for one shard, and as many again at each sender for those that must not be lost.
const CAPACITY: usize = 16_384;

pub enum ShardMessage {
    /// A message that the receiving shard owns.
    Received(Box<[u8]>, Arrival),
    /// A message for a connection that the receiving shard holds.
    Send(Box<[u8]>, Flow),
    /// A request of the receiving shard's that could not be sent.
    Undeliverable(Box<[u8]>),
    /// From another node.
    Relayed(NodeMessage),
}

pub type Task = Box<dyn FnOnce(&mut Shard) + Send>;

pub struct Inbox {
    message: ArrayQueue<ShardMessage>,
    /// Work from control threads. It needs no limit, since they wait for their answers.
    tasks: SegQueue<Task>,
    /// A busy shard needs no wake-up, which saves the sender a system call.
    asleep: AtomicBool,
    closed: AtomicBool,
    waker: Waker,
}

impl Inbox {
    pub fn new(poll: &Poll, has_senders: bool) -> io::Result<Inbox> {
        Ok(Inbox {
            message: ArrayQueue::new(if has_senders { CAPACITY } else { 1 }),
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

    /// Asks senders to wake the shard from now on. Returns false if something has come already, so that it must not sleep.
    pub fn may_sleep(&self) -> bool {
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.message.is_empty() && self.tasks.is_empty()
    }

    pub fn awake(&self) {
        self.asleep.store(false, Ordering::Relaxed);
    }

    pub fn pop(&self) -> Option<ShardMessage> {
        self.message.pop()
    }

    pub fn pop_task(&self) -> Option<Task> {
        self.tasks.pop()
    }
}

/// One shard's end of the queues to all the others.
pub struct ShardSender {
    inboxes: Arc<[Inbox]>,
    /// For each shard: whether it has new messages, and those that did not fit in its inbox.
    outgoing: Vec<(bool, VecDeque<ShardMessage>)>,
    is_backed_up: bool,
}

impl ShardSender {
    pub fn new(inboxes: Arc<[Inbox]>) -> ShardSender {
        ShardSender { outgoing: inboxes.iter().map(|_| Default::default()).collect(), inboxes, is_backed_up: false }
    }

    /// Returns false if it was dropped. A datagram is dropped first, since its sender will retransmit it.
    pub fn send(&mut self, shard: usize, message: ShardMessage) -> bool {
        let Some((has_new_messages, overflow)) = self.outgoing.get_mut(shard) else { return false };
        *has_new_messages = true;
        let Err(message) = (if overflow.is_empty() { self.inboxes[shard].message.push(message) } else { Err(message) })
        else {
            return true;
        };
        let keeps = overflow.len() < CAPACITY
            && !matches!(&message, ShardMessage::Received(_, arrival) if !arrival.flow.transport.is_reliable());
        overflow.extend(keeps.then_some(message));
        self.is_backed_up |= keeps;
        keeps
    }

    /// Whether messages wait for room in an inbox. Connections are not read meanwhile, so that their peers slow down.
    pub fn is_backed_up(&self) -> bool {
        self.is_backed_up
    }

    /// Wakes each shard that has new messages, once for the whole batch.
    pub fn flush(&mut self) {
        self.is_backed_up = false;
        for (inbox, (has_new_messages, overflow)) in
            self.inboxes.iter().zip(&mut self.outgoing).filter(|(_, (has_new_messages, _))| *has_new_messages)
        {
            while let Some(message) = overflow.pop_front() {
                if let Err(message) = inbox.message.push(message) {
                    overflow.push_front(message);
                    break;
                }
            }
            inbox.wake();
            *has_new_messages = !overflow.is_empty();
            self.is_backed_up |= *has_new_messages;
        }
    }
}
