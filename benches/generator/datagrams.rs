//! UDP: one socket for all callers, and one for the callee.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::network::{Network, Outbox, Path, Side};
use crate::sys::{self, Batch};

const SIDES: [Side; 2] = [Side::Caller, Side::Callee];
const SOCKET_BUFFER: usize = 8 << 20;

pub struct Datagrams {
    server: SocketAddrV4,
    sockets: [UdpSocket; 2],
    ports: [u16; 2],
    watches: [libc::pollfd; 2],
    batch: Batch,
}

fn bind(address: Ipv4Addr, port: u16) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_recv_buffer_size(SOCKET_BUFFER)?;
    if address.is_unspecified() {
        // Only the wildcard address receives for all of 127.0.0.0/8. This keeps it off the other interfaces.
        socket.bind_device(Some(b"lo"))?;
    }
    socket.bind(&SocketAddrV4::new(address, port).into())?;
    Ok(socket.into())
}

impl Datagrams {
    pub fn open(server: SocketAddrV4, callee_port: u16, has_many_sources: bool) -> io::Result<Datagrams> {
        let callers = if has_many_sources { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST };
        let sockets = [bind(callers, 0)?, bind(Ipv4Addr::LOCALHOST, callee_port)?];
        let ports = [sockets[0].local_addr()?.port(), sockets[1].local_addr()?.port()];
        let watches = sockets.each_ref().map(|socket| sys::watch(socket, false));
        Ok(Datagrams { server, sockets, ports, watches, batch: Batch::new() })
    }
}

impl Network for Datagrams {
    fn is_stream(&self) -> bool {
        false
    }

    fn port(&self, side: Side) -> u16 {
        self.ports[side as usize]
    }

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        sys::poll(&mut self.watches, timeout)
    }

    fn receive(&mut self, each: &mut dyn FnMut(Path, &[u8])) -> io::Result<()> {
        for side in SIDES.into_iter().filter(|&side| self.watches[side as usize].revents != 0) {
            let path = |port| Path { side, own_address: Ipv4Addr::LOCALHOST, peer: Some(port) };
            self.batch.receive(&self.sockets[side as usize], |port, bytes| each(path(port), bytes))?;
        }
        Ok(())
    }

    fn send(&mut self, outbox: &Outbox) -> io::Result<()> {
        let to = |path: Path| SocketAddrV4::new(*self.server.ip(), path.peer.unwrap_or(self.server.port()));
        // The callee's go first, since they advance calls that are under way.
        for side in [Side::Callee, Side::Caller] {
            let own = outbox.messages().filter(|(path, _)| path.side == side);
            self.batch
                .send(&self.sockets[side as usize], own.map(|(path, bytes)| (path.own_address, to(path), bytes)))?;
        }
        Ok(())
    }
}
