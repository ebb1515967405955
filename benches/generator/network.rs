//! What a scenario needs from UDP and from TCP.

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Side {
    Caller,
    Callee,
}

/// The ends of one message's way. The server's IP address is fixed, so no message can direct traffic elsewhere.
#[derive(Clone, Copy)]
pub struct Path {
    pub side: Side,
    pub own_address: Ipv4Addr,
    /// By UDP the server's port, and by TCP the number of a connection. None is the way that the options name.
    pub peer: Option<u16>,
}

/// The messages to send in this turn, concatenated.
#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    ends: Vec<(Path, usize)>,
}

impl Outbox {
    pub fn put(&mut self, parts: &[&[u8]]) {
        parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
    }

    /// Ends the message that `put` has built.
    pub fn send(&mut self, path: Path) {
        self.ends.push((path, self.bytes.len()));
    }

    pub fn messages(&self) -> impl Iterator<Item = (Path, &[u8])> {
        let mut start = 0;
        self.ends.iter().map(move |&(path, end)| (path, &self.bytes[std::mem::replace(&mut start, end)..end]))
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }
}

pub trait Network {
    fn is_stream(&self) -> bool;
    fn port(&self, side: Side) -> u16;
    /// Waits until there is input, or for `timeout`.
    fn wait(&mut self, timeout: Duration) -> io::Result<()>;
    /// Takes a batch from each socket that `wait` found readable.
    fn receive(&mut self, each: &mut dyn FnMut(Path, &[u8])) -> io::Result<()>;
    fn send(&mut self, outbox: &Outbox) -> io::Result<()>;
}

/// The address of the `index`th of many clients.
pub fn source_address(index: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(127, 1, 0, 1).to_bits() + index)
}

/// The address from which `number` sends, if `sources` addresses take turns.
pub fn address_in_turn(number: u32, sources: u32) -> Ipv4Addr {
    number.checked_rem(sources).map_or(Ipv4Addr::LOCALHOST, source_address)
}
