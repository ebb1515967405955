//! The two ends of a link. A node writes on the connection that it opened, and reads on those that it accepted.
//!
//! A frame is one byte for its kind, a four-byte length, and the content: a batch of SIP messages, or a
//! [`ControlMessage`].

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tracing::{info, warn};

use super::tls::fingerprint;
use super::{ControlMessage, MAX_CONTROL_SIZE, PeerLinks, PeerNode, lock};
use crate::runtime::node_link::{Inbound, LinkBatch};

const BATCH: u8 = 0;
const CONTROL: u8 = 1;
const REDIAL: Duration = Duration::from_millis(50);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
/// Connections that have not yet shown a member's certificate. More are closed at once.
const MAX_HANDSHAKES: usize = 128;

pub struct SendQueues {
    pub batches: mpsc::UnboundedReceiver<LinkBatch>,
    pub control: mpsc::Receiver<ControlMessage>,
}

/// Keeps a connection to one node, for as long as it is a member.
pub async fn dial(links: Arc<PeerLinks>, peer: Arc<PeerNode>, tls: TlsConnector, mut queues: SendQueues) {
    let (mut since, mut has_warned) = (links.fencing.clock.now(), false);
    loop {
        let Err(cause) = write(&links, &peer, &tls, &mut queues).await;
        peer.link.is_up.store(false, Relaxed);
        if *lock(&peer.heard) > since {
            (since, has_warned) = (*lock(&peer.heard), false);
        }
        // A node that has just joined or left refuses for a moment, and that is no fault.
        if links.fencing.clock.now() - since > links.lease {
            // Drop queued SIP messages: after this long they would start calls whose callers have given up.
            while queues.batches.try_recv().is_ok() {}
            if !std::mem::replace(&mut has_warned, true) {
                warn!("cluster: no link to node {} at {}: {cause}", peer.name, peer.address);
            }
        }
        sleep(REDIAL).await;
    }
}

async fn write(
    links: &PeerLinks,
    peer: &PeerNode,
    tls: &TlsConnector,
    queues: &mut SendQueues,
) -> io::Result<std::convert::Infallible> {
    let connect = async {
        let stream = TcpStream::connect(peer.address).await?;
        stream.set_nodelay(true)?;
        tls.connect(ServerName::from(peer.address.ip()), stream).await
    };
    let mut stream = timeout(HANDSHAKE_TIMEOUT, connect).await??;
    let (opened, mut heartbeat, mut frame) =
        (links.fencing.clock.now(), tokio::time::interval(links.heartbeat), Vec::new());
    heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let encode = |message: ControlMessage| {
        postcard::to_allocvec(&message).map(|bytes| (CONTROL, bytes)).map_err(io::Error::other)
    };
    loop {
        let (kind, content) = tokio::select! {
            biased;
            closed = stream.read_u8() => return Err(closed.err().unwrap_or(io::ErrorKind::InvalidData.into())),
            _ = heartbeat.tick() => {
                let (now, heard) = (links.fencing.clock.now(), *lock(&peer.heard));
                peer.link.is_up.fetch_and(now - heard < links.lease, Relaxed);
                if now - heard.max(opened) > 2 * links.lease {
                    return Err(io::Error::other("it does not answer"));
                }
                encode(ControlMessage::Ping { incarnation: links.fencing.incarnation(), asked: now.as_micros() })?
            }
            Some(message) = queues.control.recv() => encode(message)?,
            Some(first) = queues.batches.recv() => {
                let mut joined = first.bytes().to_vec();
                while joined.len() < 64 << 10 && let Ok(more) = queues.batches.try_recv() {
                    joined.extend_from_slice(more.bytes());
                }
                (BATCH, joined)
            }
        };
        frame.clear();
        frame.shrink_to(1 << 20);
        frame.push(kind);
        frame.extend((content.len() as u32).to_be_bytes());
        frame.extend_from_slice(&content);
        timeout(2 * links.lease, async { stream.write_all(&frame).await.and(stream.flush().await) }).await??;
    }
}

pub async fn accept(links: Arc<PeerLinks>, listener: TcpListener, tls: TlsAcceptor) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(REDIAL).await;
            continue;
        };
        let Ok(permit) = handshakes.clone().try_acquire_owned() else { continue };
        let (links, handshake) = (links.clone(), timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)));
        tokio::spawn(async move {
            let Ok(Ok(stream)) = handshake.await else { return };
            drop(permit);
            let shown = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map(fingerprint);
            if let Err(error) = read(&links, &shown.unwrap_or_default(), stream).await
                && error.kind() == io::ErrorKind::InvalidData
            {
                info!("cluster: closed a link: {error}");
            }
        });
    }
}

async fn read(
    links: &Arc<PeerLinks>,
    shown: &str,
    stream: tokio_rustls::server::TlsStream<TcpStream>,
) -> io::Result<()> {
    let malformed = || io::Error::new(io::ErrorKind::InvalidData, "a frame is malformed");
    let (mut stream, mut inbound) = (tokio::io::BufReader::new(stream), Inbound::new(links.shards.clone()));
    loop {
        let mut head = [0; 5];
        timeout(4 * links.lease, stream.read_exact(&mut head)).await??;
        let [kind, length @ ..] = head;
        let length = Some(u32::from_be_bytes(length) as usize).filter(|&length| length <= MAX_CONTROL_SIZE + 64);
        let mut content = vec![0; length.ok_or_else(malformed)?];
        timeout(4 * links.lease, stream.read_exact(&mut content)).await??;
        // The peer may have been evicted since the handshake.
        let Some(peer) = links.peer_with(shown) else { return Ok(()) };
        match kind {
            BATCH => inbound.take(&content).ok_or_else(malformed)?,
            CONTROL => links.take(&peer, postcard::from_bytes(&content).map_err(|_| malformed())?),
            _ => return Err(malformed()),
        }
        while inbound.is_backed_up() {
            sleep(Inbound::PAUSE).await;
        }
    }
}
