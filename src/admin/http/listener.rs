//! The thread that accepts connections and speaks HTTP/1.1, with or without TLS.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use crate::admin::Admin;
use crate::runtime::StartError;

const MAX_CONNECTIONS: usize = 256;
/// Requests that are worked on at once. Others wait their turn.
const WORKERS: usize = 8;
const MAX_HEAD: usize = 64 << 10;
/// The time allowed for a TLS handshake or a request's head. It therefore also closes an idle connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(20);
/// After this a connection takes no more requests, and has as long again to finish.
const LIFETIME: Duration = Duration::from_secs(600);

/// Dropping it closes every connection.
pub struct HttpListener {
    pub address: SocketAddr,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl HttpListener {
    pub fn start(listen: SocketAddr, admin: Arc<Admin>) -> Result<HttpListener, StartError> {
        let start = || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            let runtime = builder.enable_all().max_blocking_threads(WORKERS).thread_name("api").build()?;
            let socket = runtime.block_on(TcpListener::bind(listen))?;
            let (address, (stop, stopped)) = (socket.local_addr()?, oneshot::channel());
            let thread = std::thread::Builder::new().name("http".into()).spawn(move || {
                runtime.spawn(accept(socket, admin));
                _ = runtime.block_on(stopped);
            })?;
            Ok(HttpListener { address, stop: Some(stop), thread: Some(thread) })
        };
        start().map_err(StartError::of(format_args!("cannot listen on {listen} (admin.listen)")))
    }
}

impl Drop for HttpListener {
    fn drop(&mut self) {
        self.stop = None;
        _ = self.thread.take().map(JoinHandle::join);
    }
}

async fn accept(socket: TcpListener, admin: Arc<Admin>) {
    let (router, permits) = (super::router(admin.clone()), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    loop {
        let accepted = socket.accept().await.inspect_err(|error| warn!("cannot accept an HTTP connection: {error}"));
        let Ok((stream, peer)) = accepted else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(permit) = permits.clone().try_acquire_owned() else {
            warn!(%peer, "an HTTP connection is refused, as {MAX_CONNECTIONS} are open");
            continue;
        };
        // Read anew each time, so that a reload changes the certificate.
        let tls = admin.settings().http.as_ref().and_then(|settings| settings.tls.clone());
        let router = router.clone();
        tokio::spawn(async move {
            open(stream, tls, router.layer(Extension(peer))).await;
            drop(permit);
        });
    }
}

async fn open(stream: TcpStream, tls: Option<Arc<rustls::ServerConfig>>, router: Router) {
    _ = stream.set_nodelay(true);
    let Some(tls) = tls else { return serve(stream, router).await };
    match timeout(HEAD_TIMEOUT, TlsAcceptor::from(tls).accept(stream)).await {
        Ok(Ok(stream)) => serve(stream, router).await,
        Ok(Err(error)) => debug!("an HTTPS handshake failed: {error}"),
        Err(_) => debug!("an HTTPS handshake timed out"),
    }
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)));
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        _ = timeout(LIFETIME, connection).await;
    }
}
