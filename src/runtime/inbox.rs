//! The queues by which shards reach each other: the only thing that they share.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam::queue::{ArrayQueue, SegQueue};
use mio::{Poll, Waker};

use super::Shard;
use super::relay::NodeMessage;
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
    /// From control threads, which wait for their answers and so bound it.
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

    /// Announces a sleep. Returns false if something has come in, and the shard must not.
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
    /// For each shard: whether it has new mail, and what did not fit.
    outgoing: Vec<(bool, VecDeque<ShardMessage>)>,
    is_backed_up: bool,
}

impl ShardSender {
    pub fn new(inboxes: Arc<[Inbox]>) -> ShardSender {
        ShardSender { outgoing: inboxes.iter().map(|_| Default::default()).collect(), inboxes, is_backed_up: false }
    }

    /// Returns false if it was dropped. A datagram is dropped first, since its sender will repeat it.
    pub fn send(&mut self, shard: usize, message: ShardMessage) -> bool {
        let Some((has_news, overflow)) = self.outgoing.get_mut(shard) else { return false };
        *has_news = true;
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

    /// While it is, connections are not read, so their senders slow down.
    pub fn is_backed_up(&self) -> bool {
        self.is_backed_up
    }

    /// Wakes each shard that has new mail, once for the whole batch.
    pub fn flush(&mut self) {
        self.is_backed_up = false;
        for (inbox, (has_news, overflow)) in
            self.inboxes.iter().zip(&mut self.outgoing).filter(|(_, (has_news, _))| *has_news)
        {
            while let Some(message) = overflow.pop_front() {
                if let Err(message) = inbox.message.push(message) {
                    overflow.push_front(message);
                    break;
                }
            }
            inbox.wake();
            *has_news = !overflow.is_empty();
            self.is_backed_up |= *has_news;
        }
    }
}
