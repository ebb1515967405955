//! One shard's whole state: bytes and the time go in; bytes and a deadline come out.
//!
//! Nothing here does I/O or reads a clock, so the same code runs under real
//! sockets, under a virtual clock in tests, and in benchmarks.

mod back_pressure;
mod checkpoint;
mod containment;
mod deferred;
mod loss_control;
mod memory_io;
mod overload;
mod peek;
mod rate_limit;
mod receive;
mod recent_refusals;
mod records;
mod reports;
mod scheduler;
mod slots;
mod standing_queues;
mod steer;

use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use self::deferred::Deferred;
pub use self::memory_io::MemoryIo;
use self::overload::Overload;
pub use self::overload::OverloadSettings;
pub use self::peek::likely_slot;
pub use self::rate_limit::RateLimit;
use self::rate_limit::RateLimiter;
pub use self::receive::{Arrival, HandOver};
use self::recent_refusals::RecentRefusals;
use self::scheduler::Scheduler;
pub use self::scheduler::ShardIo;
pub use self::slots::{HandOverTo, SlotSet};

use crate::base::{Addr, Counters, Gauges, Random, Time};
use crate::directory::{Directory, Locator, Routes};
use crate::journal::Checkpoints;
use crate::mcptt;
use crate::mcptt::controlling::Controlling;
use crate::mcptt::participating::Participating;
use crate::media::{self, MediaPlane};
use crate::proxy::{self, Proxy};
use crate::role::{self, Env};
use crate::routing::{Resolution, Router};
use crate::sip::{Context, Flow, Issuer, Listeners, Timing};

/// Datagrams read from one socket in one turn.
pub const RECEIVE_BATCH: usize = 32;

/// All that the configuration tells an engine. Shards share one immutable copy.
#[derive(Clone, Debug)]
pub struct EngineSettings {
    pub shards: usize,
    pub trusted: Vec<IpNet>,
    pub timing: Timing,
    pub max_message_size: usize,
    pub overload: OverloadSettings,
    pub rate_limit: RateLimit,
    /// How often the calls that have changed are saved, if they are at all.
    pub checkpoint: Option<Duration>,
    pub proxy: Arc<proxy::ProxySettings>,
    pub mcptt: Option<Arc<mcptt::McpttSettings>>,
    pub media: media::MediaSettings,
    pub routes: Arc<Routes>,
    pub directory: Arc<Directory>,
}

/// What makes one shard differ from the others.
pub struct Placement {
    pub shard: usize,
    /// The token issuer and the secret for keyed hashes are derived from this, so it is the same on every shard and
    /// node, and at every start.
    pub seed: [u8; 32],
    pub listeners: Listeners,
    /// The even port of each media port pair. MCPTT needs at least one.
    pub media_pairs: Vec<Addr>,
}

struct Mcptt {
    controlling: Controlling,
    participating: Participating,
}

pub struct Engine {
    shard: usize,
    settings: Arc<EngineSettings>,
    cx: Env,
    media: MediaPlane,
    proxy: Proxy,
    mcptt: Option<Mcptt>,
    scheduler: Scheduler,
    deferred: Deferred,
    refused: RecentRefusals,
    overload: Overload,
    rate_limiter: RateLimiter,
    draining: bool,
    /// The slots of this node. `None` outside a cluster, where it has them all.
    held: Option<SlotSet>,
    is_leaving: bool,
}

impl Engine {
    pub fn new(settings: Arc<EngineSettings>, placement: Placement) -> Engine {
        let Placement { shard, seed, listeners, media_pairs } = placement;
        let mut sip = Context::new(seed, shard, listeners, settings.timing, settings.trusted.clone());
        overload::configure(&mut sip, &settings);
        let mcptt = settings.mcptt.as_ref().map(|mcptt| Mcptt {
            controlling: Controlling::new(mcptt.clone(), settings.directory.clone()),
            participating: Participating::new(mcptt.clone(), settings.directory.clone()),
        });
        Engine {
            shard,
            cx: Env {
                router: Router::new(&sip, settings.routes.clone(), role::HEALTH_CHECK, shard),
                sip,
                commits: Vec::new(),
                checkpoints: Checkpoints::new(settings.checkpoint),
                reports: Default::default(),
            },
            media: MediaPlane::new(settings.media.clone(), media_pairs),
            proxy: Proxy::new(settings.proxy.clone(), settings.directory.clone()),
            mcptt,
            scheduler: Scheduler::default(),
            deferred: Deferred::default(),
            refused: RecentRefusals::default(),
            overload: Overload::default(),
            rate_limiter: RateLimiter::default(),
            draining: false,
            held: None,
            is_leaving: false,
            settings,
        }
    }

    /// Reseeds the random numbers. Without this, two starts with one stored seed would mint the same tokens.
    pub fn with_entropy(mut self, fresh: [u8; 32]) -> Engine {
        self.cx.random = Random::new(fresh, self.shard as u64);
        self
    }

    /// Takes a new snapshot of policy, routes and documents. Calls under way are untouched.
    pub fn reconfigure(&mut self, now: Time, settings: Arc<EngineSettings>) {
        self.cx.now = now;
        self.cx.trusted.clone_from(&settings.trusted);
        overload::configure(&mut self.cx, &settings);
        self.cx.checkpoints.interval = settings.checkpoint;
        if !Arc::ptr_eq(&settings.routes, &self.settings.routes) {
            self.cx.router.reconfigure(&self.cx.sip, settings.routes.clone());
        }
        self.proxy.reconfigure(settings.proxy.clone(), settings.directory.clone());
        if let Some((Mcptt { controlling, participating }, mcptt)) = self.mcptt.as_mut().zip(settings.mcptt.as_ref()) {
            controlling.reconfigure(mcptt.clone(), settings.directory.clone());
            participating.reconfigure(mcptt.clone(), settings.directory.clone());
        }
        self.settings = settings;
    }

    pub fn settings(&self) -> &Arc<EngineSettings> {
        &self.settings
    }

    /// Sends a message that another node wrote, from a socket of this one.
    pub fn send_for_another_node(&mut self, flow: Flow, bytes: &[u8]) {
        if let Some(flow) = self.cx.listeners.revive(flow) {
            self.cx.out.send(flow, |out| out.extend_from_slice(bytes));
        }
    }

    /// Takes a datagram from one of this shard's media sockets.
    pub fn receive_media(&mut self, now: Time, socket: media::Socket, from: Addr, packet: &[u8]) {
        self.cx.now = now;
        if self.cx.reports.trace.is_some() {
            self.trace_floor(Some((socket, from, packet)));
        }
        if let Some(mcptt) = &self.mcptt {
            mcptt.controlling.note_media_source(socket, from);
        }
        self.media.receive(&mut self.cx, socket, from, packet);
        self.handle_media_events();
    }

    fn handle_media_events(&mut self) {
        while let Some(event) = self.media.poll_event() {
            if let Some(mcptt) = &mut self.mcptt {
                mcptt.controlling.handle_media_event(&mut self.cx, &mut self.media, event);
            }
        }
    }

    /// Notes that the kernel has dropped datagrams. `waited` is the queueing delay of one that it kept.
    pub fn note_drops(&mut self, now: Time, waited: Duration) {
        self.overload.note_drops(now, waited);
    }

    /// The names to resolve. Each must come back through [`Engine::resolved`].
    pub fn take_lookups(&mut self) -> Vec<Locator> {
        self.cx.router.take_lookups()
    }

    pub fn resolved(&mut self, now: Time, resolution: Resolution) {
        self.cx.now = now;
        let locator = resolution.locator.clone();
        self.cx.router.resolved(&self.cx.sip, resolution);
        self.proxy.resolved(&mut self.cx, &locator);
    }

    pub fn is_ready(&self) -> bool {
        !self.draining && !self.is_leaving && self.cx.router.is_ready()
    }

    /// When [`Engine::handle_timeout`] is next due. It may be in the past.
    fn next_timer(&self) -> Option<Time> {
        Time::earliest([
            self.proxy.next_deadline(),
            if self.media.has_events() { Some(Time::ZERO) } else { self.media.next_deadline() },
            self.cx.router.next_deadline(),
            self.cx.checkpoints.next_deadline(),
            self.mcptt.as_ref().and_then(|mcptt| mcptt.controlling.next_deadline()),
            self.mcptt.as_ref().and_then(|mcptt| mcptt.participating.next_deadline()),
        ])
    }

    fn handle_timeout(&mut self, now: Time) {
        self.cx.now = now;
        self.cx.router.handle_timeout(&mut self.cx.sip);
        self.proxy.handle_timeout(&mut self.cx);
        if let Some(mcptt) = &mut self.mcptt {
            mcptt.controlling.handle_timeout(&mut self.cx, &mut self.media);
        }
        self.media.handle_timeout(&mut self.cx);
        self.handle_media_events();
        if let Some(mcptt) = &mut self.mcptt {
            mcptt.controlling.clear_current_call();
            mcptt.participating.handle_timeout(&mut self.cx);
            self.save_due();
        }
    }

    /// From now on, new work is refused as under overload.
    pub fn drain(&mut self) {
        self.draining = true;
    }

    pub fn release_all(&mut self, now: Time) {
        self.cx.now = now;
        if let Some(mcptt) = &mut self.mcptt {
            mcptt.controlling.release_all(&mut self.cx, &mut self.media);
            mcptt.participating.release_all(&mut self.cx);
        }
        self.checkpoint_now(now);
    }

    pub fn issuer(&self) -> Issuer {
        self.cx.issuer
    }

    pub fn trusts(&self, addr: Addr) -> bool {
        self.cx.trusts(addr.ip())
    }

    pub fn counters(&mut self) -> &mut Counters {
        &mut self.cx.counters
    }

    pub fn gauges(&self) -> Gauges {
        let mut gauges = Gauges::default();
        self.proxy.add_gauges(&mut gauges);
        gauges.timers += self.media.timers();
        if let Some(mcptt) = &self.mcptt {
            mcptt.controlling.add_gauges(&mut gauges);
            mcptt.participating.add_gauges(&mut gauges);
        }
        gauges
    }
}
