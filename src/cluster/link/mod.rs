//! The links between nodes, on one thread. They carry SIP messages, promises, and questions with their answers.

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

use self::stream::Queues;
use self::tls::Identity;
use super::etcd::Revision;
use super::guard::Warden;
use super::mirror::Progress;
use super::roster::Roster;
use super::{Settings, lock};
use crate::base::Time;
use crate::runtime::Shards;
use crate::runtime::relay::Link;

/// The longest question or answer, in bytes.
const MAX_NOTE: usize = 64 << 20;
const MAX_NOTES: usize = 1024;
/// Questions being answered at once. More wait.
const ANSWERERS: usize = 16;
/// How long a change waits for another node's shards to have it.
pub const APPLY_PATIENCE: Duration = Duration::from_millis(500);

pub type Handler = Arc<dyn Fn(&[u8]) -> Vec<u8> + Send + Sync>;
pub type Answer = Result<Vec<u8>, String>;

#[derive(Clone, Serialize, Deserialize)]
pub enum Question {
    /// Answer once your shards have what etcd held at this revision.
    Applied(Revision),
    /// For the [`Handler`].
    Other(Vec<u8>),
}

#[derive(Serialize, Deserialize)]
enum Note {
    /// A member asks for a promise with it. `asked` is on the sender's clock, and only comes back.
    Ping {
        incarnation: Option<u64>,
        asked: u64,
    },
    Pong {
        promised_to: Option<u64>,
        asked: u64,
    },
    Ask(u64, Question),
    Answer(u64, Answer),
}

struct Peer {
    name: String,
    number: u8,
    address: SocketAddr,
    fingerprint: String,
    link: Link,
    notes: mpsc::Sender<Note>,
    /// When it last answered a ping.
    heard: Mutex<Time>,
}

/// What the links' thread shares with the others.
pub struct Hub {
    own_name: String,
    lease: Duration,
    beat: Duration,
    identity: Identity,
    shards: Shards,
    warden: Arc<Warden>,
    progress: Arc<Progress>,
    tasks: tokio::runtime::Handle,
    peers: Mutex<BTreeMap<String, (Arc<Peer>, AbortHandle)>>,
    pub handler: Mutex<Option<Handler>>,
    questions: AtomicU64,
    awaited: Mutex<HashMap<u64, channel::Sender<Answer>>>,
}

/// Dropping it closes every link, and the listener.
pub struct Links {
    pub hub: Arc<Hub>,
    thread: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Links {
    pub fn start(
        listener: TcpListener,
        settings: &Settings,
        shards: Shards,
        warden: Arc<Warden>,
        progress: Arc<Progress>,
    ) -> io::Result<Links> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().max_blocking_threads(ANSWERERS).thread_name("cluster-answer").build()?;
        let hub = Arc::new(Hub {
            own_name: settings.node.clone(),
            lease: settings.lease,
            beat: settings.beat(),
            identity: Identity::generate()?,
            shards,
            warden,
            progress,
            tasks: runtime.handle().clone(),
            peers: Mutex::default(),
            handler: Mutex::default(),
            questions: AtomicU64::new(0),
            awaited: Mutex::default(),
        });
        let known = hub.clone();
        let tls = hub.identity.acceptor(move |shown| known.peer_with(shown).is_some()).map_err(io::Error::other)?;
        listener.set_nonblocking(true)?;
        let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
        runtime.spawn(stream::accept(hub.clone(), listener, tls));
        let (stop, stopped) = oneshot::channel();
        let thread = std::thread::Builder::new().name("cluster-links".into()).spawn(move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        })?;
        Ok(Links { hub, thread: Some((stop, thread)) })
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        lock(&self.hub.handler).take();
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl Hub {
    pub fn fingerprint(&self) -> String {
        self.identity.fingerprint()
    }

    fn peers(&self) -> Vec<Arc<Peer>> {
        lock(&self.peers).values().map(|(peer, _)| peer.clone()).collect()
    }

    fn peer_with(&self, fingerprint: &str) -> Option<Arc<Peer>> {
        lock(&self.peers).values().map(|(peer, _)| peer).find(|peer| peer.fingerprint == fingerprint).cloned()
    }

    pub fn is_linked(&self, name: &str) -> bool {
        lock(&self.peers).get(name).is_some_and(|(peer, _)| peer.link.is_up.load(Relaxed))
    }

    /// Opens and closes links to match the members, and returns them in order of number.
    pub fn follow(self: &Arc<Hub>, roster: &Roster) -> io::Result<Vec<(u8, Link)>> {
        let mut peers = lock(&self.peers);
        peers.retain(|name, (peer, dialler)| {
            let stays = roster.tenure(name).is_some_and(|tenure| tenure.fingerprint == peer.fingerprint)
                && roster.records[name].0.number == peer.number;
            if !stays {
                dialler.abort();
                peer.link.is_up.store(false, Relaxed);
            }
            stays
        });
        for (name, record, tenure) in roster.members().filter(|(name, ..)| **name != self.own_name) {
            if peers.contains_key(name) {
                continue;
            }
            let tls = self.identity.connector(tenure.fingerprint.clone()).map_err(io::Error::other)?;
            let ((link, to_write), (notes, to_say)) = (Link::new(), mpsc::channel(MAX_NOTES));
            let peer = Arc::new(Peer {
                name: name.clone(),
                number: record.number,
                address: tenure.link,
                fingerprint: tenure.fingerprint.clone(),
                link,
                notes,
                heard: Mutex::default(),
            });
            let dial = stream::dial(self.clone(), peer.clone(), tls, Queues { batches: to_write, notes: to_say });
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
        question: &Question,
        patience: Duration,
    ) -> Vec<(String, Answer)> {
        let deadline = Instant::now() + patience;
        let send = |peer: Arc<Peer>| {
            let (id, (reply, answer)) = (self.questions.fetch_add(1, Relaxed), channel::bounded(1));
            lock(&self.awaited).insert(id, reply);
            let is_sent = peer.link.is_up.load(Relaxed) && peer.notes.try_send(Note::Ask(id, question.clone())).is_ok();
            (peer, id, is_sent.then_some(answer))
        };
        let asked: Vec<_> = self.peers().into_iter().filter(|peer| is_concerned(peer.number)).map(send).collect();
        let collect = |(peer, id, answer): (Arc<Peer>, u64, Option<channel::Receiver<Answer>>)| {
            let answer = answer.map_or(Err("there is no link to it".into()), |answer| {
                answer.recv_deadline(deadline).unwrap_or_else(|_| Err("it did not answer in time".into()))
            });
            lock(&self.awaited).remove(&id);
            (peer.name.clone(), answer)
        };
        asked.into_iter().map(collect).collect()
    }

    fn take(self: &Arc<Hub>, peer: &Arc<Peer>, note: Note) {
        match note {
            Note::Ping { incarnation, asked } => {
                let promised_to =
                    incarnation.filter(|&it| self.warden.with(|guard, now| guard.promise(now, &peer.name, it)));
                let _ = peer.notes.try_send(Note::Pong { promised_to, asked });
            }
            Note::Pong { promised_to, asked } => {
                *lock(&peer.heard) = self.warden.clock.now();
                peer.link.is_up.store(true, Relaxed);
                if let Some(incarnation) = promised_to {
                    self.warden
                        .with(|guard, now| guard.promised(&peer.name, incarnation, Time::from_micros(asked).min(now)));
                }
            }
            Note::Ask(id, question) => {
                let (hub, peer) = (self.clone(), peer.clone());
                self.tasks.spawn_blocking(move || _ = peer.notes.try_send(Note::Answer(id, hub.answer(question))));
            }
            Note::Answer(id, answer) => _ = lock(&self.awaited).remove(&id).map(|reply| reply.try_send(answer)),
        }
    }

    fn answer(&self, question: Question) -> Answer {
        match question {
            Question::Applied(revision) => {
                self.progress.wait_for(revision, APPLY_PATIENCE).then(Vec::new).ok_or("it lags".into())
            }
            Question::Other(bytes) => {
                let handler = lock(&self.handler).clone().ok_or("it is starting or stopping")?;
                Some(handler(&bytes)).filter(|answer| answer.len() <= MAX_NOTE).ok_or("its answer is too long".into())
            }
        }
    }
}
