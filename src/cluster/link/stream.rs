//! The two ends of a link. A node writes on the connection that it opened, and reads on those that it accepted.
//!
//! A frame is a kind, a length of four bytes and that many more: a batch of SIP messages, or a [`Note`].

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
use super::{Hub, MAX_NOTE, Note, Peer, lock};
use crate::runtime::relay::{Inbound, LinkBatch};

const BATCH: u8 = 0;
const NOTE: u8 = 1;
const REDIAL: Duration = Duration::from_millis(50);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
/// Connections that have not yet shown a member's certificate. More are closed at once.
const MAX_HANDSHAKES: usize = 128;

pub struct Queues {
    pub batches: mpsc::UnboundedReceiver<LinkBatch>,
    pub notes: mpsc::Receiver<Note>,
}

/// Keeps a connection to one node, for as long as it is a member.
pub async fn dial(hub: Arc<Hub>, peer: Arc<Peer>, tls: TlsConnector, mut queues: Queues) {
    let (mut since, mut has_warned) = (hub.warden.clock.now(), false);
    loop {
        let Err(cause) = write(&hub, &peer, &tls, &mut queues).await;
        peer.link.is_up.store(false, Relaxed);
        if *lock(&peer.heard) > since {
            (since, has_warned) = (*lock(&peer.heard), false);
        }
        // A node that has just joined or left refuses for a moment, and that is no fault.
        if hub.warden.clock.now() - since > hub.lease {
            // What has waited this long would start calls that their callers have given up.
            while queues.batches.try_recv().is_ok() {}
            if !std::mem::replace(&mut has_warned, true) {
                warn!("cluster: no link to node {} at {}: {cause}", peer.name, peer.address);
            }
        }
        sleep(REDIAL).await;
    }
}

async fn write(
    hub: &Hub,
    peer: &Peer,
    tls: &TlsConnector,
    queues: &mut Queues,
) -> io::Result<std::convert::Infallible> {
    let connect = async {
        let stream = TcpStream::connect(peer.address).await?;
        stream.set_nodelay(true)?;
        tls.connect(ServerName::from(peer.address.ip()), stream).await
    };
    let mut stream = timeout(HANDSHAKE_TIMEOUT, connect).await??;
    let (opened, mut beat, mut frame) = (hub.warden.clock.now(), tokio::time::interval(hub.beat), Vec::new());
    beat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let encode = |note: Note| postcard::to_allocvec(&note).map(|bytes| (NOTE, bytes)).map_err(io::Error::other);
    loop {
        let (kind, content) = tokio::select! {
            biased;
            closed = stream.read_u8() => return Err(closed.err().unwrap_or(io::ErrorKind::InvalidData.into())),
            _ = beat.tick() => {
                let (now, heard) = (hub.warden.clock.now(), *lock(&peer.heard));
                peer.link.is_up.fetch_and(now - heard < hub.lease, Relaxed);
                if now - heard.max(opened) > 2 * hub.lease {
                    return Err(io::Error::other("it does not answer"));
                }
                encode(Note::Ping { incarnation: hub.warden.incarnation(), asked: now.as_micros() })?
            }
            Some(note) = queues.notes.recv() => encode(note)?,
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
        timeout(2 * hub.lease, async { stream.write_all(&frame).await.and(stream.flush().await) }).await??;
    }
}

pub async fn accept(hub: Arc<Hub>, listener: TcpListener, tls: TlsAcceptor) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(REDIAL).await;
            continue;
        };
        let Ok(permit) = handshakes.clone().try_acquire_owned() else { continue };
        let (hub, handshake) = (hub.clone(), timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)));
        tokio::spawn(async move {
            let Ok(Ok(stream)) = handshake.await else { return };
            drop(permit);
            let shown = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map(fingerprint);
            if let Err(error) = read(&hub, &shown.unwrap_or_default(), stream).await
                && error.kind() == io::ErrorKind::InvalidData
            {
                info!("cluster: closed a link: {error}");
            }
        });
    }
}

async fn read(hub: &Arc<Hub>, shown: &str, stream: tokio_rustls::server::TlsStream<TcpStream>) -> io::Result<()> {
    let malformed = || io::Error::new(io::ErrorKind::InvalidData, "a frame is malformed");
    let (mut stream, mut inbound) = (tokio::io::BufReader::new(stream), Inbound::new(hub.shards.clone()));
    loop {
        let mut head = [0; 5];
        timeout(4 * hub.lease, stream.read_exact(&mut head)).await??;
        let [kind, length @ ..] = head;
        let length = Some(u32::from_be_bytes(length) as usize).filter(|&length| length <= MAX_NOTE + 64);
        let mut content = vec![0; length.ok_or_else(malformed)?];
        timeout(4 * hub.lease, stream.read_exact(&mut content)).await??;
        // It may have been evicted since the handshake.
        let Some(peer) = hub.peer_with(shown) else { return Ok(()) };
        match kind {
            BATCH => inbound.take(&content).ok_or_else(malformed)?,
            NOTE => hub.take(&peer, postcard::from_bytes(&content).map_err(|_| malformed())?),
            _ => return Err(malformed()),
        }
        while inbound.is_backed_up() {
            sleep(Inbound::PAUSE).await;
        }
    }
}
