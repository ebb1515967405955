//! Telling a queue that stands from a burst, for each source of messages on its own.
//!
//! A shard serves its sources in turn, so a quiet one shows short waits however far behind a busy one is.

use std::time::Duration;

use super::Arrival;
use crate::base::{Addr, Time};
use crate::sip::Transport;

/// A queue stands when every message from it, for this long, has waited past the target.
const STANDING: Duration = Duration::from_millis(200);
/// The most queues that are followed at once. One that stands is enough, so the others can be left out.
const MAX_LATE_QUEUES: usize = 16;
/// How many hosts' untrusted connections must be behind together. Fewer may have made themselves slow on purpose.
const UNTRUSTED_HOSTS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum QueueId {
    /// A UDP socket of this shard, by its listener.
    Socket(u8),
    /// All that other shards hand over.
    Inbox,
    /// A trusted peer's connection, or its datagrams that another shard's socket has read.
    Peer(Transport, Addr),
    UntrustedConnections,
}

/// A queue whose latest messages have all waited past the target.
struct LateQueue {
    id: QueueId,
    since: Time,
    last_read: Time,
}

#[derive(Default)]
pub struct StandingQueues {
    late: Vec<LateQueue>,
    /// Some of the hosts behind [`QueueId::UntrustedConnections`], since that queue became late.
    late_hosts: Vec<[u8; 16]>,
}

impl StandingQueues {
    #[inline]
    pub fn are_all_short(&self) -> bool {
        self.late.is_empty()
    }

    /// Notes a message from outside that is read `now`. Returns whether a queue that it came through stands.
    pub fn observe(&mut self, now: Time, arrival: &Arrival, trusted: bool, is_late: bool) -> bool {
        self.late.retain(|queue| now - queue.last_read <= 2 * STANDING);
        let flow = arrival.flow;
        let peer = QueueId::Peer(flow.transport, flow.remote);
        match (flow.transport, trusted, arrival.visits) {
            (Transport::Udp, _, 0) => self.note(QueueId::Socket(flow.listener), now, is_late),
            (Transport::Udp, false, _) => self.note(QueueId::Inbox, now, is_late),
            (_, true, 0) => self.note(peer, now, is_late),
            (_, true, _) => self.note(peer, now, is_late) | self.note(QueueId::Inbox, now, is_late),
            (_, false, _) => self.note_untrusted_connection(flow.remote, now, is_late),
        }
    }

    fn note_untrusted_connection(&mut self, remote: Addr, now: Time, is_late: bool) -> bool {
        if !self.late.iter().any(|queue| queue.id == QueueId::UntrustedConnections) {
            self.late_hosts.clear();
        }
        let host = remote.subscriber_prefix();
        if is_late && !self.late_hosts.contains(&host) && self.late_hosts.len() < UNTRUSTED_HOSTS {
            self.late_hosts.push(host);
        }
        self.note(QueueId::UntrustedConnections, now, is_late) && self.late_hosts.len() == UNTRUSTED_HOSTS
    }

    fn note(&mut self, id: QueueId, now: Time, is_late: bool) -> bool {
        match (self.late.iter().position(|queue| queue.id == id), is_late) {
            (Some(index), true) => {
                self.late[index].last_read = now;
                return now - self.late[index].since >= STANDING;
            }
            (Some(index), false) => _ = self.late.swap_remove(index),
            (None, true) if self.late.len() < MAX_LATE_QUEUES => {
                self.late.push(LateQueue { id, since: now, last_read: now })
            }
            (None, _) => {}
        }
        false
    }
}
