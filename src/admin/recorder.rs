//! Collecting the shards' reports, and doing all the slow work on them away from the shards.

use std::time::Duration;

use tracing::info;

use super::{Admin, lock};
use crate::report::{Outcome, Report};

/// How often the shards are polled for reports. Polling spares a shard from waking this thread for each call.
pub const INTERVAL: Duration = Duration::from_millis(200);

impl Admin {
    pub(super) fn collect(&self) {
        let (mut calls, mut set_ups, mut packets) = (Vec::new(), Vec::new(), Vec::new());
        let keeps_calls = self.settings().records.calls;
        for report in self.node.shards.ask(|shard| shard.engine.take_reports()).into_iter().flatten() {
            match report {
                Report::SetUp(time) => set_ups.push(time),
                Report::Packet(packet) => packets.push(*packet),
                Report::Ended(call) => calls.extend(keeps_calls.then(|| call.record())),
                Report::Proxied(call) => calls.push(call.proxied_record()),
                Report::Sessionless(call) => calls.extend(keeps_calls.then(|| call.record())),
            }
        }
        self.stats.note_set_ups(&set_ups);
        lock(&self.tracer).take(packets, &self.node.shards);
        calls.sort_by_key(|call| call.ended);
        for call in calls.iter().filter(|call| matches!(call.outcome, Outcome::Abandoned | Outcome::Refused)) {
            info!(id = call.id, group = call.group, caller = call.caller, "call {}", call.explanation);
        }
        self.append_records(calls, false);
        // Appending nothing retries any audit entries that the disk refused earlier.
        self.audit.append([(); 0], true);
    }
}
