//! One shard's thread: wait, run the control threads' tasks, and let the engine take a turn.

use std::sync::Arc;
use std::time::Duration;

use mio::{Events, Poll};

use super::bind::Sockets;
use super::connections::Connections;
use super::dispatcher::Dispatcher;
use super::dns::Lookups;
use super::gather::Gather;
use super::inbox::ShardSender;
use super::socket_io::SocketIo;
use super::wake_timer::WakeTimer;
use super::{Journal, RuntimeSettings, Seeds, Shards, Tls, steering};
use crate::base::{Addr, Counter, Gauges, Random, Time};
use crate::engine::{self, Engine, Placement, ShardIo};
use crate::journal::{PendingResponse, StoreRecord};
use crate::routing::Resolution;

const FENCE_POLL: Duration = Duration::from_millis(2);

/// What a shard is built from, on its own thread.
pub struct ShardParts {
    pub index: usize,
    pub seeds: Seeds,
    pub poll: Poll,
    pub wake_timer: WakeTimer,
    pub sockets: Sockets,
    pub engine: Arc<engine::EngineSettings>,
    pub settings: RuntimeSettings,
    pub shards: Shards,
    pub lookups: Lookups,
    pub journal: Journal,
}

pub struct Shard {
    pub engine: Engine,
    pub(super) io: SocketIo,
    gather: Gather,
    stopping: bool,
}

impl Shard {
    pub(super) fn new(parts: ShardParts) -> Shard {
        let ShardParts { index, seeds, poll, wake_timer, sockets, engine, settings, shards, lookups, journal } = parts;
        let placement = Placement {
            shard: index,
            seed: seeds.lasting,
            listeners: sockets.listeners.clone(),
            media_pairs: sockets.media_pairs.clone(),
        };
        let serial = Random::new(seeds.fresh, u64::MAX).u32();
        let io = SocketIo {
            connections: Connections::new(
                index,
                serial,
                settings.connections,
                settings.tls,
                engine.max_message_size,
                &engine.routes,
            ),
            dispatcher: Dispatcher::new(index, ShardSender::new(shards.inboxes.clone())),
            index,
            shards,
            poll,
            wake_timer,
            sockets,
            lookups,
            journal,
            is_open: false,
            coalesces: false,
            buffers: Default::default(),
        };
        // Speech and floor control must never wait, and a pause would hold them up along with SIP.
        let gather = Gather::new(if engine.mcptt.is_some() { Duration::ZERO } else { settings.gather });
        let shard =
            Shard { engine: Engine::new(engine, placement).with_entropy(seeds.fresh), io, gather, stopping: false };
        shard.steer_in_kernel();
        shard
    }

    /// The sockets of one port share a program, so the first shard sets it for all.
    fn steer_in_kernel(&self) {
        let settings = self.engine.settings();
        if self.io.index == 0 && settings.shards > 1 {
            steering::attach_all(&self.io.sockets, &settings.trusted, self.engine.issuer(), settings.shards);
        }
    }

    pub fn now(&self) -> Time {
        self.io.shards.clock.now()
    }

    pub fn gauges(&self) -> Gauges {
        Gauges { connections: self.io.connections.len(), ..self.engine.gauges() }
    }

    /// All that it may name in Via, Contact and Record-Route.
    pub fn addresses(&self) -> Vec<Addr> {
        self.io.sockets.listeners.iter().map(|listener| listener.addr).collect()
    }

    pub fn reconfigure(&mut self, settings: Arc<engine::EngineSettings>, tls: Tls) {
        self.io.connections.reconfigure(tls, &settings);
        self.engine.reconfigure(self.now(), settings);
        self.steer_in_kernel();
    }

    pub(super) fn resolved(&mut self, resolution: Resolution) {
        self.io.connections.learn_names(&resolution, &self.engine.settings().routes);
        self.engine.resolved(self.now(), resolution);
    }

    /// Starts serving. What came before has waited in the sockets.
    pub fn open(&mut self) {
        self.io.is_open = true;
    }

    pub fn apply(&mut self, records: &[StoreRecord]) {
        let now = self.now();
        records.iter().for_each(|record| _ = self.engine.contain(|engine| engine.apply(now, record, true)));
    }

    /// Takes records that were stored before this shard had their slots.
    pub fn restore(&mut self, records: &[StoreRecord]) {
        let now = self.now();
        records.iter().for_each(|record| _ = self.engine.contain(|engine| engine.apply(now, record, false)));
    }

    pub fn committed(&mut self, responses: &[PendingResponse], stored: bool) {
        let now = self.now();
        responses.iter().for_each(|response| self.engine.committed(now, response, stored));
    }

    pub(super) fn stop(&mut self) {
        self.stopping = true;
    }

    pub(super) fn run(mut self) {
        let mut events = Events::with_capacity(256);
        let mut deadline = None;
        while !self.stopping {
            self.pause_to_gather(deadline);
            self.io.wait(&mut events, deadline);
            self.run_tasks();
            if !self.pass_fence() {
                return;
            }
            deadline = self.turn();
        }
    }

    /// Returns when the next turn is due, if no input comes.
    fn turn(&mut self) -> Option<Time> {
        let (engine, io) = (&mut self.engine, &mut self.io);
        if !io.is_open {
            // A restored timer must not act before all stored records are loaded, so only messages are served.
            io.read(engine);
            engine.flush(io);
            io.end_turn(engine);
            return None;
        }
        let now = io.now();
        self.gather.begin_turn(now, engine.counters()[Counter::Proxied]);
        io.coalesces = self.gather.is_gathering();
        io.handle_timeout(engine, now);
        let deadline = engine.turn(io);
        io.end_turn(engine);
        Time::earliest([deadline, io.next_deadline()])
    }

    fn pause_to_gather(&self, deadline: Option<Time>) {
        if let Some(until) = self.gather.next_turn(deadline).filter(|_| self.io.inbox().is_empty()) {
            std::thread::sleep(until - self.now());
        }
    }

    fn run_tasks(&mut self) {
        while let Some(task) = self.io.inbox().pop_task() {
            task(self);
        }
    }

    /// Blocks while another node may have taken this one's slots. Returns false if the shard is to stop instead.
    #[inline]
    fn pass_fence(&mut self) -> bool {
        while !self.io.may_send() {
            if self.stopping {
                return false;
            }
            self.run_tasks();
            std::thread::sleep(FENCE_POLL);
        }
        true
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        self.io.inbox().close();
    }
}
