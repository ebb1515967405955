//! Media packets that wait to be sent.

use std::ops::Range;

use crate::base::Addr;

/// One of a shard's media sockets. Each pair has one for speech and the next for RTCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Socket(pub u16);

impl Socket {
    pub fn speech(pair: u16) -> Socket {
        Socket(pair * 2)
    }

    pub fn control(pair: u16) -> Socket {
        Socket(pair * 2 + 1)
    }

    pub fn is_control(self) -> bool {
        self.0 % 2 == 1
    }
}

/// The position of a payload in [`Packets`]. Any number of datagrams may share one.
#[derive(Clone)]
pub(super) struct PacketRange(Range<u32>);

#[derive(Default)]
pub struct Packets {
    bytes: Vec<u8>,
    datagrams: Vec<(Socket, Addr, PacketRange)>,
    /// Set if these are one slice of a very large call's listeners, to its number. Any shard may send them, provided
    /// that the same number always goes to the same shard.
    pub shared_slice: Option<usize>,
}

impl Packets {
    #[inline]
    pub(super) fn store(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> PacketRange {
        let start = self.bytes.len() as u32;
        write(&mut self.bytes);
        PacketRange(start..self.bytes.len() as u32)
    }

    #[inline]
    pub(super) fn get(&self, stored: &PacketRange) -> &[u8] {
        &self.bytes[stored.0.start as usize..stored.0.end as usize]
    }

    #[inline]
    pub(super) fn send(&mut self, socket: Socket, to: Addr, stored: PacketRange) {
        self.datagrams.push((socket, to, stored));
    }

    pub fn iter(&self) -> impl Iterator<Item = (Socket, Addr, &[u8])> {
        self.datagrams.iter().map(|(socket, to, stored)| (*socket, *to, self.get(stored)))
    }

    pub fn is_empty(&self) -> bool {
        self.datagrams.is_empty()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.datagrams.clear();
        self.shared_slice = None;
    }

    pub fn append(&mut self, other: &Packets) {
        for (socket, to, bytes) in other.iter() {
            let stored = self.store(|out| out.extend_from_slice(bytes));
            self.send(socket, to, stored);
        }
    }
}
