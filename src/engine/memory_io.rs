//! A [`ShardIo`] made of plain queues and a virtual clock, for tests and benchmarks.

use std::collections::VecDeque;

use super::{Arrival, Engine, HandOver, RECEIVE_BATCH, ShardIo};
use crate::base::Time;
use crate::media::Packets;
use crate::sip::{Outbox, Transport};

/// Its user fills `input` and sets `now` before a turn, and empties the other queues after it. Commits stay in the
/// engine.
#[derive(Default)]
pub struct MemoryIo {
    pub now: Time,
    pub input: VecDeque<(Box<[u8]>, Arrival)>,
    /// Each must be added to the input of the shard that it names.
    pub hand_overs: Vec<(Box<[u8]>, HandOver)>,
    pub sent: Outbox,
    pub packets: Packets,
}

impl ShardIo for MemoryIo {
    fn now(&self) -> Time {
        self.now
    }

    fn read(&mut self, engine: &mut Engine) -> bool {
        for (bytes, arrival) in self.input.drain(..self.input.len().min(RECEIVE_BATCH)) {
            self.hand_overs.extend(engine.receive(self.now, &bytes, arrival).map(|hand_over| (bytes, hand_over)));
        }
        !self.input.is_empty()
    }

    fn deliver(&mut self, engine: &mut Engine, bytes: &[u8], arrival: Arrival) {
        self.hand_overs.extend(engine.receive(self.now, bytes, arrival).map(|hand_over| (bytes.into(), hand_over)));
    }

    fn send(&mut self, _: &mut Engine, messages: &Outbox) {
        for (flow, bytes) in messages.iter().filter(|(flow, _)| flow.transport != Transport::Internal) {
            self.sent.send(flow, |out| out.extend_from_slice(bytes));
        }
    }

    fn send_media(&mut self, packets: &mut Packets) -> u64 {
        self.packets.append(packets);
        0
    }
}
