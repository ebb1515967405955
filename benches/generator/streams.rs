//! TCP: the caller's connection to the server, and those that the server opens to the callee.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddrV4, TcpListener, TcpStream};
use std::time::Duration;

use crate::message;
use crate::network::{Network, Outbox, Path, Side};
use crate::sys;

const MOST_CONNECTIONS: usize = 64;
/// A server that leaves this much unread has stopped serving, and the run ends.
const MOST_UNSENT: usize = 64 << 20;

struct Connection {
    stream: TcpStream,
    unread: Vec<u8>,
    unsent: Vec<u8>,
}

impl Connection {
    fn new(stream: TcpStream) -> io::Result<Connection> {
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Connection { stream, unread: Vec::new(), unsent: Vec::new() })
    }
}

pub struct Streams {
    listener: TcpListener,
    ports: [u16; 2],
    /// The caller's is first.
    connections: Vec<Connection>,
    /// One for each connection, and then the listener's.
    watches: Vec<libc::pollfd>,
    buffer: Vec<u8>,
}

impl Streams {
    pub fn open(server: SocketAddrV4, callee_port: u16) -> io::Result<Streams> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, callee_port))?;
        let caller = TcpStream::connect_timeout(&server.into(), Duration::from_secs(5))?;
        let ports = [caller.local_addr()?.port(), listener.local_addr()?.port()];
        let connections = vec![Connection::new(caller)?];
        Ok(Streams { listener, ports, connections, watches: Vec::new(), buffer: vec![0; 1 << 16] })
    }
}

impl Network for Streams {
    fn is_stream(&self) -> bool {
        true
    }

    fn port(&self, side: Side) -> u16 {
        self.ports[side as usize]
    }

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        self.watches.clear();
        self.watches.extend(self.connections.iter().map(|each| sys::watch(&each.stream, !each.unsent.is_empty())));
        self.watches.push(sys::watch(&self.listener, false));
        sys::poll(&mut self.watches, timeout)
    }

    fn receive(&mut self, each: &mut dyn FnMut(Path, &[u8])) -> io::Result<()> {
        for (index, (connection, watch)) in self.connections.iter_mut().zip(&self.watches).enumerate() {
            if watch.revents & !libc::POLLOUT == 0 {
                continue;
            }
            match connection.stream.read(&mut self.buffer)? {
                0 => return Err(io::Error::other("the server closed a connection")),
                length => connection.unread.extend_from_slice(&self.buffer[..length]),
            }
            let side = if index == 0 { Side::Caller } else { Side::Callee };
            let mut rest = &connection.unread[..];
            while let Some((first, later)) = message::split_first(rest) {
                each(Path { side, own_address: Ipv4Addr::LOCALHOST, peer: Some(index as u16) }, first);
                rest = later;
            }
            let used = connection.unread.len() - rest.len();
            connection.unread.drain(..used);
        }
        if self.watches.last().is_some_and(|listener| listener.revents != 0) {
            if self.connections.len() == MOST_CONNECTIONS {
                return Err(io::Error::other("the server does not reuse its connections to the callee"));
            }
            self.connections.push(Connection::new(self.listener.accept()?.0)?);
        }
        Ok(())
    }

    fn send(&mut self, outbox: &Outbox) -> io::Result<()> {
        for (path, bytes) in outbox.messages() {
            self.connections[usize::from(path.peer.unwrap_or(0))].unsent.extend_from_slice(bytes);
        }
        for Connection { stream, unsent, .. } in self.connections.iter_mut().filter(|each| !each.unsent.is_empty()) {
            match stream.write(unsent) {
                Ok(length) => drop(unsent.drain(..length)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
            if unsent.len() > MOST_UNSENT {
                return Err(io::Error::other("the server has stopped reading"));
            }
        }
        Ok(())
    }
}
