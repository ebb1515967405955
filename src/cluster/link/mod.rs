//! The links between nodes, on one thread. They carry SIP messages, pings that ask for fencing promises, and requests
//! with their answers.

mod stream;
mod tls;

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;

use self::stream::SendQueues;
use self::tls::LinkIdentity;
use super::etcd::Revision;
use super::fencing::SharedFencing;
use super::mirror::AppliedRevision;
use super::nodes::NodeTable;
use super::{ClusterSettings, lock};
use crate::base::Time;
use crate::runtime::Shards;
use crate::runtime::node_link::Link;

/// The longest request or answer, in bytes.
const MAX_CONTROL_SIZE: usize = 64 << 20;
const MAX_QUEUED_CONTROL: usize = 1024;
/// Requests that are worked on at once. More wait.
const REQUEST_WORKERS: usize = 16;
/// How long a change waits for another node's shards to have it.
pub const APPLY_TIMEOUT: Duration = Duration::from_millis(500);

pub type RequestHandler = Arc<dyn Fn(&[u8]) -> Vec<u8> + Send + Sync>;
pub type PeerResponse = Result<Vec<u8>, String>;

#[derive(Clone, Serialize, Deserialize)]
pub enum PeerRequest {
    /// Answer once your shards have what etcd held at this revision.
    Applied(Revision),
    /// An opaque request for the [`RequestHandler`].
    Other(Vec<u8>),
}

/// All that a link carries besides SIP. It is in postcard encoding, so the order of variants and fields is fixed.
#[derive(Serialize, Deserialize)]
enum ControlMessage {
    /// A heartbeat. With an `incarnation`, it also asks for a promise not to evict the sender. `asked` is a time on the
    /// sender's clock, which the `Pong` echoes.
    Ping {
        incarnation: Option<u64>,
        asked: u64,
    },
    Pong {
        promised_to: Option<u64>,
        asked: u64,
    },
    Ask(u64, PeerRequest),
    Answer(u64, PeerResponse),
}

struct PeerNode {
    name: String,
    number: u8,
    address: SocketAddr,
    fingerprint: String,
    link: Link,
    control: mpsc::Sender<ControlMessage>,
    /// When the peer last answered a ping.
    heard: Mutex<Time>,
}

/// The state that the link thread shares with other threads.
pub struct PeerLinks {
    own_name: String,
    lease: Duration,
    heartbeat: Duration,
    identity: LinkIdentity,
    shards: Shards,
    fencing: Arc<SharedFencing>,
    progress: Arc<AppliedRevision>,
    tasks: tokio::runtime::Handle,
    peers: Mutex<BTreeMap<String, (Arc<PeerNode>, AbortHandle)>>,
    pub handler: Mutex<Option<RequestHandler>>,
    next_request_id: AtomicU64,
    awaited: Mutex<HashMap<u64, channel::Sender<PeerResponse>>>,
}

/// The running thread. Dropping this closes every link, and the listener.
pub struct LinkThread {
    pub links: Arc<PeerLinks>,
    thread: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl LinkThread {
    pub fn start(
        listener: TcpListener,
        settings: &ClusterSettings,
        shards: Shards,
        fencing: Arc<SharedFencing>,
        progress: Arc<AppliedRevision>,
    ) -> io::Result<LinkThread> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime =
            builder.enable_all().max_blocking_threads(REQUEST_WORKERS).thread_name("cluster-answer").build()?;
        let links = Arc::new(PeerLinks {
            own_name: settings.node.clone(),
            lease: settings.lease,
            heartbeat: settings.heartbeat(),
            identity: LinkIdentity::generate()?,
            shards,
            fencing,
            progress,
            tasks: runtime.handle().clone(),
            peers: Mutex::default(),
            handler: Mutex::default(),
            next_request_id: AtomicU64::new(0),
            awaited: Mutex::default(),
        });
        let known = links.clone();
        let tls = links.identity.acceptor(move |shown| known.peer_with(shown).is_some()).map_err(io::Error::other)?;
        listener.set_nonblocking(true)?;
        let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
        runtime.spawn(stream::accept(links.clone(), listener, tls));
        let (stop, stopped) = oneshot::channel();
        let thread = std::thread::Builder::new().name("cluster-links".into()).spawn(move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        })?;
        Ok(LinkThread { links, thread: Some((stop, thread)) })
    }
}

impl Drop for LinkThread {
    fn drop(&mut self) {
        lock(&self.links.handler).take();
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl PeerLinks {
    pub fn fingerprint(&self) -> String {
        self.identity.fingerprint()
    }

    fn peers(&self) -> Vec<Arc<PeerNode>> {
        lock(&self.peers).values().map(|(peer, _)| peer.clone()).collect()
    }

    fn peer_with(&self, fingerprint: &str) -> Option<Arc<PeerNode>> {
        lock(&self.peers).values().map(|(peer, _)| peer).find(|peer| peer.fingerprint == fingerprint).cloned()
    }

    pub fn is_linked(&self, name: &str) -> bool {
        lock(&self.peers).get(name).is_some_and(|(peer, _)| peer.link.is_up.load(Relaxed))
    }

    /// Opens and closes links to match the members, and returns them in order of number.
    pub fn follow(self: &Arc<PeerLinks>, nodes: &NodeTable) -> io::Result<Vec<(u8, Link)>> {
        let mut peers = lock(&self.peers);
        peers.retain(|name, (peer, dialler)| {
            let stays = nodes.tenure(name).is_some_and(|tenure| tenure.fingerprint == peer.fingerprint)
                && nodes.records[name].0.number == peer.number;
            if !stays {
                dialler.abort();
                peer.link.is_up.store(false, Relaxed);
            }
            stays
        });
        for (name, record, tenure) in nodes.members().filter(|(name, ..)| **name != self.own_name) {
            if peers.contains_key(name) {
                continue;
            }
            let tls = self.identity.connector(tenure.fingerprint.clone()).map_err(io::Error::other)?;
            let ((link, batch_queue), (control, control_queue)) = (Link::new(), mpsc::channel(MAX_QUEUED_CONTROL));
            let peer = Arc::new(PeerNode {
                name: name.clone(),
                number: record.number,
                address: tenure.link,
                fingerprint: tenure.fingerprint.clone(),
                link,
                control,
                heard: Mutex::default(),
            });
            let dial = stream::dial(
                self.clone(),
                peer.clone(),
                tls,
                SendQueues { batches: batch_queue, control: control_queue },
            );
            peers.insert(name.clone(), (peer, self.tasks.spawn(dial).abort_handle()));
        }
        let mut links: Vec<_> = peers.values().map(|(peer, _)| (peer.number, peer.link.clone())).collect();
        links.sort_by_key(|(number, _)| *number);
        Ok(links)
    }

    /// Asks the other members whose numbers pass `is_concerned`, all at once, and waits for their answers.
    pub fn ask(
        &self,
        is_concerned: impl Fn(u8) -> bool,
        request: &PeerRequest,
        timeout: Duration,
    ) -> Vec<(String, PeerResponse)> {
        let deadline = Instant::now() + timeout;
        let send = |peer: Arc<PeerNode>| {
            let (id, (reply, answer)) = (self.next_request_id.fetch_add(1, Relaxed), channel::bounded(1));
            lock(&self.awaited).insert(id, reply);
            let is_sent = peer.link.is_up.load(Relaxed)
                && peer.control.try_send(ControlMessage::Ask(id, request.clone())).is_ok();
            (peer, id, is_sent.then_some(answer))
        };
        let asked: Vec<_> = self.peers().into_iter().filter(|peer| is_concerned(peer.number)).map(send).collect();
        let collect = |(peer, id, answer): (Arc<PeerNode>, u64, Option<channel::Receiver<PeerResponse>>)| {
            let answer = answer.map_or(Err("there is no link to it".into()), |answer| {
                answer.recv_deadline(deadline).unwrap_or_else(|_| Err("it did not answer in time".into()))
            });
            lock(&self.awaited).remove(&id);
            (peer.name.clone(), answer)
        };
        asked.into_iter().map(collect).collect()
    }

    fn take(self: &Arc<PeerLinks>, peer: &Arc<PeerNode>, message: ControlMessage) {
        match message {
            ControlMessage::Ping { incarnation, asked } => {
                let promised_to =
                    incarnation.filter(|&it| self.fencing.with(|state, now| state.promise(now, &peer.name, it)));
                let _ = peer.control.try_send(ControlMessage::Pong { promised_to, asked });
            }
            ControlMessage::Pong { promised_to, asked } => {
                *lock(&peer.heard) = self.fencing.clock.now();
                peer.link.is_up.store(true, Relaxed);
                if let Some(incarnation) = promised_to {
                    self.fencing
                        .with(|state, now| state.promised(&peer.name, incarnation, Time::from_micros(asked).min(now)));
                }
            }
            ControlMessage::Ask(id, request) => {
                let (links, peer) = (self.clone(), peer.clone());
                self.tasks.spawn_blocking(move || {
                    _ = peer.control.try_send(ControlMessage::Answer(id, links.answer(request)))
                });
            }
            ControlMessage::Answer(id, answer) => {
                _ = lock(&self.awaited).remove(&id).map(|reply| reply.try_send(answer))
            }
        }
    }

    fn answer(&self, request: PeerRequest) -> PeerResponse {
        match request {
            PeerRequest::Applied(revision) => {
                self.progress.wait_for(revision, APPLY_TIMEOUT).then(Vec::new).ok_or("it lags".into())
            }
            PeerRequest::Other(bytes) => {
                let handler = lock(&self.handler).clone().ok_or("it is starting or stopping")?;
                Some(handler(&bytes))
                    .filter(|answer| answer.len() <= MAX_CONTROL_SIZE)
                    .ok_or("its answer is too long".into())
            }
        }
    }
}
