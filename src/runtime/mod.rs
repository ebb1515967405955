//! Threads, sockets and the queues between shards: all the I/O of the call path.

mod bind;
mod connection;
mod connections;
mod dispatcher;
mod dns;
mod gather;
pub mod http_client;
mod inbox;
mod journal;
pub mod node_link;
mod poll_source;
mod shard;
mod sip_port;
mod slot_migration;
mod socket_io;
mod steering;
mod sys;
mod tls;
mod udp;
mod wake_timer;

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use self::bind::Bound;
pub use self::bind::advertised;
pub use self::connections::ConnectionLimits;
use self::dns::Dns;
pub use self::inbox::{Inbox, ShardMessage, ShardSender};
pub use self::journal::{Journal, Submitted};
pub use self::shard::Shard;
pub use self::sip_port::{PortInput, PortLimits, PortSockets, PortStopper, SipPort};
pub use self::sys::{cores, raise_file_limit, thread_cpu_time};
pub use self::tls::{Tls, TlsFiles, certificates};
use self::wake_timer::WakeTimer;
use crate::base::{Addr, Time};
use crate::engine;
use crate::sip::Transport;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MediaPorts {
    pub address: IpAddr,
    /// As peers reach it.
    pub advertise: Option<IpAddr>,
    /// `None` lets the kernel choose a few.
    pub ports: Option<RangeInclusive<u16>>,
}

/// What the configuration says of sockets and threads.
#[derive(Clone, Debug)]
pub struct RuntimeSettings {
    pub listen: Vec<(Transport, Addr)>,
    /// For Via and Contact, in place of a listener's own address of the same family.
    pub advertise: Vec<IpAddr>,
    /// Shard `n` also listens on this UDP port plus `n`.
    pub first_shard_port: Option<u16>,
    /// `None` pins when there is a shard for each core.
    pub pin: Option<bool>,
    /// For each SIP socket, in bytes.
    pub socket_buffer: usize,
    /// The least time between the turns of a shard that is busy proxying.
    pub gather: Duration,
    pub media: Option<MediaPorts>,
    pub connections: ConnectionLimits,
    pub tls: Tls,
    /// Empty for the system's.
    pub name_servers: Vec<SocketAddr>,
}

/// Where a server's secrets and random numbers come from.
#[derive(Clone, Copy)]
pub struct Seeds {
    /// Kept in the store, so that tags and session identities are valid after a restart and on every node.
    pub lasting: [u8; 32],
    /// For this start alone.
    pub fresh: [u8; 32],
}

/// A seed from the operating system's random number generator.
pub(crate) fn random_seed() -> Result<[u8; 32], StartError> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed)
        .map_err(|error| StartError::of("cannot get random numbers")(std::io::Error::other(error.to_string())))?;
    Ok(seed)
}

/// Why a server could not start.
#[derive(Debug, thiserror::Error)]
#[error("{what}: {cause}")]
pub struct StartError {
    what: String,
    cause: std::io::Error,
}

impl StartError {
    pub(crate) fn of(what: impl std::fmt::Display) -> impl FnOnce(std::io::Error) -> StartError {
        move |cause| StartError { what: what.to_string(), cause }
    }
}

/// The monotonic clock that all shards of a server share. It counts from the Unix
/// epoch as that was at start, so that a stored deadline means the same after a restart.
#[derive(Clone, Copy, Debug)]
pub struct Clock(Instant, Time);

impl Clock {
    pub fn start() -> Clock {
        Clock(Instant::now(), Time::ZERO + udp::wall_clock())
    }

    #[inline]
    pub fn now(self) -> Time {
        self.1 + self.0.elapsed()
    }
}

/// Blocks a control thread, polling until `goes_on` returns false.
pub(crate) fn wait_while(mut goes_on: impl FnMut() -> bool) {
    while goes_on() {
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A way to reach every shard from any thread.
#[derive(Clone)]
pub struct Shards {
    inboxes: Arc<[Inbox]>,
    pub clock: Clock,
}

impl Shards {
    pub fn count(&self) -> usize {
        self.inboxes.len()
    }

    /// Has one shard run `task` between two batches.
    pub fn post(&self, shard: usize, task: impl FnOnce(&mut Shard) + Send + 'static) {
        self.inboxes[shard].post(Box::new(task));
    }

    /// As [`Shards::post`], with a way to wait for the result.
    pub fn send_to<T: Send + 'static>(
        &self,
        shard: usize,
        task: impl FnOnce(&mut Shard) -> T + Send + 'static,
    ) -> crossbeam::channel::Receiver<T> {
        let (reply, answer) = crossbeam::channel::bounded(1);
        self.post(shard, move |shard| _ = reply.try_send(task(shard)));
        answer
    }

    /// Has each shard run `task` on its own share of `items`, if it has any, and waits for them.
    pub fn distribute<T: Send + 'static>(
        &self,
        items: impl IntoIterator<Item = (usize, T)>,
        task: fn(&mut Shard, &[T]),
    ) {
        let mut shares: Vec<Vec<T>> = (0..self.count()).map(|_| Vec::new()).collect();
        items.into_iter().for_each(|(shard, item)| shares[shard].push(item));
        let shares = shares.into_iter().enumerate().filter(|(_, share)| !share.is_empty());
        let done: Vec<_> = shares.map(|(shard, share)| self.send_to(shard, move |shard| task(shard, &share))).collect();
        done.into_iter().for_each(|done| _ = done.recv());
    }

    /// Has every shard run `task`, and waits for the results. A shard that has stopped gives none.
    pub fn ask<T: Send + 'static>(&self, task: impl Fn(&mut Shard) -> T + Send + Sync + 'static) -> Vec<T> {
        let task = Arc::new(task);
        let send = |shard| {
            let task = task.clone();
            self.send_to(shard, move |shard| task(shard))
        };
        let answers: Vec<_> = (0..self.count()).map(send).collect();
        answers.into_iter().filter_map(|answer| answer.recv().ok()).collect()
    }
}

/// Running shards. Dropping it stops them.
pub struct Runtime {
    pub shards: Shards,
    /// As bound, so with the ports that the kernel chose.
    pub listening: Vec<(Transport, Addr)>,
    threads: Vec<JoinHandle<()>>,
    _dns: Dns,
}

impl Runtime {
    /// The shards run tasks at once, but read no socket until [`Shard::open`].
    pub fn start(
        settings: &RuntimeSettings,
        mut engine: engine::EngineSettings,
        seeds: Seeds,
        journal: &Journal,
    ) -> Result<Runtime, StartError> {
        sys::raise_file_limit();
        let Bound { sockets, listening, own_media_ports } = bind::bind(settings, engine.shards)?;
        engine.media.own_ports = own_media_ports;
        let polls = (0..engine.shards)
            .map(|_| mio::Poll::new())
            .collect::<Result<Vec<_>, _>>()
            .map_err(StartError::of("cannot create an event queue"))?;
        let inboxes =
            polls.iter().map(Inbox::new).collect::<Result<_, _>>().map_err(StartError::of("cannot create a waker"))?;
        let shards = Shards { inboxes, clock: Clock::start() };
        let dns = Dns::start(settings.name_servers.clone(), shards.clone())
            .map_err(StartError::of("cannot start the DNS thread"))?;
        let (cores, engine, lookups) = (cores(), Arc::new(engine), dns.lookups());
        let pins = settings.pin.unwrap_or(cores.len() == engine.shards);
        let mut runtime = Runtime { shards, listening, threads: Vec::new(), _dns: dns };
        for (index, (poll, mut sockets)) in polls.into_iter().zip(sockets).enumerate() {
            sockets.register(poll.registry()).map_err(StartError::of("cannot watch a socket"))?;
            let parts = shard::ShardParts {
                index,
                seeds,
                wake_timer: WakeTimer::new(poll.registry()).map_err(StartError::of("cannot create a timer"))?,
                poll,
                sockets,
                engine: engine.clone(),
                settings: settings.clone(),
                shards: runtime.shards.clone(),
                lookups: lookups.clone(),
                journal: journal.clone(),
            };
            let core = cores.get(index % cores.len().max(1)).copied().filter(|_| pins);
            let thread = std::thread::Builder::new().name(format!("shard-{index}")).spawn(move || {
                core.into_iter().for_each(sys::pin_to);
                // A server that goes on with a dead shard would silently serve only some groups.
                if let Err(cause) = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| Shard::new(parts).run())) {
                    let cause = cause.downcast_ref::<String>().map(String::as_str).or(cause.downcast_ref().copied());
                    eprintln!("shard {index} cannot go on after a bug: {}", cause.unwrap_or("no cause is known"));
                    std::process::abort();
                }
            });
            runtime.threads.push(thread.map_err(StartError::of("cannot start a shard"))?);
        }
        Ok(runtime)
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        (0..self.threads.len()).for_each(|shard| self.shards.post(shard, Shard::stop));
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
