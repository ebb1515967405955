//! One TCP or TLS connection: its buffers, and reading and writing without blocking.

use std::io::{self, Read, Write};

use mio::net::TcpStream;

use crate::base::Time;
use crate::sip::{Flow, Framer};
use crate::timer::TimerId;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ConnectionState {
    /// Connecting, or in the TLS handshake.
    Opening,
    Open,
    /// Nothing more is read. It closes once its output is written.
    Closing,
    Failed,
}

pub struct Connection {
    pub stream: TcpStream,
    pub tls: Option<Box<rustls::Connection>>,
    pub flow: Flow,
    pub state: ConnectionState,
    pub is_inbound: bool,
    /// It counts against its source's share of connections.
    pub is_untrusted: bool,
    /// A certificate that verifies makes the peer trusted.
    pub trusts_certificate: bool,
    /// The start of a message that is not whole yet.
    pub partial: Vec<u8>,
    pub framer: Framer,
    /// Plain text that the socket has not taken yet.
    pub output: Vec<u8>,
    /// It is on the shard's list to read, or on its list to flush.
    pub is_listed_ready: bool,
    pub is_listed_dirty: bool,
    pub peer_closed: bool,
    /// The shards have been told to hold their requests for it.
    pub is_congested: bool,
    /// Since when it has had more to read than one turn could take.
    pub backlog_since: Option<Time>,
    /// Since when it has been opening, or has held part of a message.
    pub incomplete_since: Option<Time>,
    /// Since when the peer has taken none of our output.
    pub stalled_since: Option<Time>,
    pub last_activity: Time,
    pub timer: Option<TimerId>,
}

impl Connection {
    pub fn new(
        stream: TcpStream,
        tls: Option<rustls::Connection>,
        flow: Flow,
        is_inbound: bool,
        now: Time,
    ) -> Connection {
        let is_open = is_inbound && tls.is_none();
        Connection {
            stream,
            tls: tls.map(Box::new),
            flow,
            state: if is_open { ConnectionState::Open } else { ConnectionState::Opening },
            is_inbound,
            is_untrusted: false,
            trusts_certificate: false,
            partial: Vec::new(),
            framer: Framer::default(),
            output: Vec::new(),
            is_listed_ready: false,
            is_listed_dirty: false,
            peer_closed: false,
            is_congested: false,
            backlog_since: None,
            // One that connects and says nothing is held no longer than one that stops halfway.
            incomplete_since: Some(now),
            stalled_since: None,
            last_activity: now,
            timer: None,
        }
    }

    pub fn is_authenticated(&self) -> bool {
        self.trusts_certificate
            && self.tls.as_ref().is_some_and(|tls| !tls.is_handshaking() && tls.peer_certificates().is_some())
    }

    /// Reads once. Returns the bytes of plain text, and whether there may be more. The end of the stream is an error.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
        let Some(tls) = &mut self.tls else {
            return match self.stream.read(buffer) {
                Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
                // A short read empties the socket, unless its end is still to be read.
                Ok(length) => Ok((length, length == buffer.len() || self.peer_closed)),
                Err(error) => would_block(error).map(|more| (0, more)),
            };
        };
        let mut more = true;
        if tls.wants_read() {
            match tls.read_tls(&mut self.stream) {
                Ok(_) => _ = tls.process_new_packets().map_err(io::Error::other)?,
                Err(error) => more = would_block(error)?,
            }
        }
        match tls.reader().read(buffer) {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(length) => Ok((length, true)),
            Err(error) => would_block(error).map(|_| (0, more)),
        }
    }

    pub fn has_output(&self) -> bool {
        !self.output.is_empty() || self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    /// Writes what the socket will take.
    pub fn flush(&mut self, now: Time) -> io::Result<()> {
        if self.state == ConnectionState::Opening {
            if let Some(error) = self.stream.take_error()? {
                return Err(error);
            }
            if self.stream.peer_addr().is_err() {
                return Ok(());
            }
            if self.tls.as_ref().is_none_or(|tls| !tls.is_handshaking()) {
                self.state = ConnectionState::Open;
                self.incomplete_since = self.incomplete_since.filter(|_| self.is_inbound);
            }
        }
        let (mut taken, mut progressed) = (0, false);
        let result = loop {
            let written = match &mut self.tls {
                Some(tls) if tls.wants_write() => tls.write_tls(&mut self.stream),
                // Output is kept whole until the peer is verified, so that it can be handed back.
                _ if taken == self.output.len() || self.state == ConnectionState::Opening => break Ok(()),
                Some(tls) => tls.writer().write(&self.output[taken..]).inspect(|length| taken += length),
                None => self.stream.write(&self.output[taken..]).inspect(|length| taken += length),
            };
            match written {
                Ok(0) => break Err(io::ErrorKind::WriteZero.into()),
                Ok(_) => progressed = true,
                Err(error) => break would_block(error).map(drop),
            }
        };
        self.output.drain(..taken);
        release_if_empty(&mut self.output);
        if progressed {
            (self.last_activity, self.stalled_since) = (now, None);
        }
        if self.has_output() {
            self.stalled_since.get_or_insert(now);
        }
        result
    }
}

/// Most connections are idle most of the time, and would each keep the room for their largest message.
pub fn release_if_empty(buffer: &mut Vec<u8>) {
    if buffer.is_empty() {
        *buffer = Vec::new();
    }
}

/// Passes on real errors. Otherwise returns whether to try again at once.
fn would_block(error: io::Error) -> io::Result<bool> {
    match error.kind() {
        io::ErrorKind::WouldBlock => Ok(false),
        io::ErrorKind::Interrupted => Ok(true),
        _ => Err(error),
    }
}
