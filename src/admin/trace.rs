//! The trace of some users or groups. It is held in memory, since it shows SRTP keys and credentials.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::query::NodeQuery;
use super::{Admin, hep, lock};
use crate::admin::pcap::Capture;
use crate::base::Addr;
use crate::directory::Id;
use crate::report::{Packet, Timestamp};
use crate::runtime::Shards;

/// The size of the trace on each node. Past this, the oldest packets are dropped.
const MAX_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Tracer {
    subjects: Vec<Id>,
    until: Option<Timestamp>,
    hep: Option<hep::HepSender>,
    packets: VecDeque<Packet>,
    bytes: usize,
    dropped: usize,
}

fn size(packet: &Packet) -> usize {
    size_of::<Packet>() + packet.bytes.len()
}

impl Tracer {
    /// Stores packets from the shards, and sends the SIP ones by HEP. Also stops a trace whose time is up.
    pub fn take(&mut self, mut packets: Vec<Packet>, shards: &Shards) {
        packets.sort_by_key(|packet| packet.at);
        for packet in packets {
            if let Some(Err(error)) = self.hep.as_ref().filter(|_| packet.is_sip).map(|hep| hep.send(&packet)) {
                warn!("cannot send a traced message to admin.hep: {error}");
            }
            self.bytes += size(&packet);
            self.packets.push_back(packet);
            while self.bytes > MAX_BYTES {
                self.bytes -= self.packets.pop_front().as_ref().map_or(self.bytes, size);
                self.dropped += 1;
            }
        }
        if self.until.is_some_and(|until| until.0 <= shards.clock.now()) {
            self.stop(shards);
        }
    }

    fn stop(&mut self, shards: &Shards) {
        self.until = None;
        shards.ask(|shard| shard.engine.trace(Vec::new()));
    }
}

#[derive(Serialize, Deserialize)]
pub enum TraceCommand {
    /// Starts a trace, discarding the last one and its packets.
    Start {
        subjects: Vec<Id>,
        seconds: u64,
        hep: bool,
    },
    Stop,
    Look,
}

#[derive(Serialize, Deserialize)]
pub struct TraceState {
    subjects: Vec<Id>,
    /// When the trace ends. `None` once it has stopped.
    until: Option<Timestamp>,
    hep: bool,
    pub packets: usize,
    pub dropped: usize,
}

impl NodeQuery for TraceCommand {
    const NAME: &str = "trace";
    type Answer = TraceState;

    fn answer(&self, admin: &Admin) -> TraceState {
        let (mut tracer, shards) = (lock(&admin.tracer), &admin.node.shards);
        match self {
            TraceCommand::Start { subjects, seconds, hep } => {
                let collector = admin.settings().http.as_ref().and_then(|settings| settings.hep).filter(|_| *hep);
                let opened = collector.map(hep::HepSender::open).transpose();
                let hep =
                    opened.inspect_err(|error| warn!("cannot open a socket for HEP: {error}")).unwrap_or_default();
                let (subjects, until) =
                    (subjects.clone(), Some(Timestamp(shards.clock.now() + Duration::from_secs(*seconds))));
                *tracer = Tracer { subjects: subjects.clone(), until, hep, ..Tracer::default() };
                shards.ask(move |shard| shard.engine.trace(subjects.clone()));
            }
            TraceCommand::Stop => tracer.stop(shards),
            TraceCommand::Look => {}
        }
        let Tracer { subjects, until, hep, packets, dropped, .. } = &*tracer;
        TraceState {
            subjects: subjects.clone(),
            until: *until,
            hep: hep.is_some(),
            packets: packets.len(),
            dropped: *dropped,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct TracedPackets;

impl NodeQuery for TracedPackets {
    const NAME: &str = "packets";
    /// For each packet: its time in microseconds, its source and destination, and its bytes in Base64.
    type Answer = Vec<(u64, [SocketAddr; 2], String)>;

    fn answer(&self, admin: &Admin) -> Self::Answer {
        let portable = |Packet { at, from, to, bytes, .. }: &Packet| {
            (at.as_micros(), [from, to].map(|addr| (addr.ip(), addr.port()).into()), BASE64_STANDARD.encode(bytes))
        };
        lock(&admin.tracer).packets.iter().map(portable).collect()
    }
}

impl Admin {
    /// The packets of all nodes, as a pcap file.
    pub(super) fn capture(&self) -> io::Result<Vec<u8>> {
        let mut packets: Vec<_> = self.ask(&TracedPackets).values().flatten().collect();
        packets.sort_by_key(|(at, ..)| *at);
        let mut file = Vec::new();
        let mut capture = Capture::new(&mut file)?;
        for (at, ends, bytes) in packets {
            let [from, to] = ends.map(|end| Addr::new(end.ip(), end.port()));
            let bytes = BASE64_STANDARD.decode(bytes).map_err(io::Error::other)?;
            capture.add(UNIX_EPOCH + Duration::from_micros(at), from, to, &bytes)?;
        }
        Ok(file)
    }
}
