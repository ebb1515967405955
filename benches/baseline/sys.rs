//! The system calls that the standard library lacks, as 64-bit Linux has them.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::io;
use std::net::{TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::ptr::{null, null_mut};

use crate::script::Outbox;

const BATCH: usize = 64;
const BUFFER: usize = 4096;
/// The limits that Muster puts on a send with segmentation offload (`UDP_SEGMENT`).
const MAX_SEGMENT: usize = 1232;
const MAX_SEGMENTS: usize = 48;
const SOCKET_BUFFER: c_int = 8 << 20;

const AF_INET: u16 = 2;
const MSG_WAITFORONE: c_int = 0x10000;
const POLLIN: i16 = 1;
const SO_RCVBUF: [c_int; 2] = [1, 8];
const UDP_SEGMENT: [c_int; 2] = [17, 103];

/// `sockaddr_in`: the family, the port, the address and padding.
#[repr(C)]
struct Name(u16, [u8; 2], [u8; 4], [u8; 8]);

/// `iovec`.
#[repr(C)]
struct Vector(*mut u8, usize);

/// `cmsghdr`, with its length, level and type, and then the size of a segment.
#[repr(C)]
struct Control(usize, [c_int; 2], u16);

/// `mmsghdr`.
#[repr(C)]
struct Header {
    name: *mut Name,
    name_length: u32,
    vectors: *mut Vector,
    vector_count: usize,
    control: *mut Control,
    control_length: usize,
    flags: [c_int; 2],
    length: u32,
}

/// `pollfd`.
#[repr(C)]
struct Watch(c_int, i16, i16);

unsafe extern "C" {
    fn recvmmsg(socket: c_int, headers: *mut Header, count: u32, flags: c_int, timeout: *const c_void) -> c_int;
    fn sendmmsg(socket: c_int, headers: *mut Header, count: u32, flags: c_int) -> c_int;
    fn setsockopt(socket: c_int, level: c_int, name: c_int, value: *const c_int, length: u32) -> c_int;
    fn poll(watches: *mut Watch, count: u64, timeout: c_int) -> c_int;
    fn memmem(haystack: *const u8, length: usize, needle: *const u8, needle_length: usize) -> *const u8;
}

fn checked(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// What follows the first `needle`.
pub fn after<'a>(haystack: &'a [u8], needle: &[u8]) -> Option<&'a [u8]> {
    // SAFETY: each pointer comes with its slice's length.
    let found = unsafe { memmem(haystack.as_ptr(), haystack.len(), needle.as_ptr(), needle.len()) };
    (!found.is_null()).then(|| &haystack[found.addr() - haystack.as_ptr().addr() + needle.len()..])
}

/// Blocks until a stream is readable, and returns which are.
pub fn await_input(streams: [&TcpStream; 2]) -> io::Result<[bool; 2]> {
    let mut watches = streams.map(|stream| Watch(stream.as_raw_fd(), POLLIN, 0));
    // SAFETY: the pointer and count describe `watches`.
    checked(unsafe { poll(watches.as_mut_ptr(), 2, -1) })?;
    Ok(watches.map(|watch| watch.2 != 0))
}

/// The address, buffer and control message that one `Header` points at.
struct Parts(Name, Vector, Control);

impl Parts {
    fn new(port: u16, vector: Vector, segment: usize) -> Parts {
        let name = Name(AF_INET, port.to_be_bytes(), [127, 0, 0, 1], [0; 8]);
        Parts(name, vector, Control(std::mem::offset_of!(Control, 2) + size_of::<u16>(), UDP_SEGMENT, segment as u16))
    }

    fn header(&mut self) -> Header {
        let is_cut = (1..self.1.1).contains(&self.2.2.into());
        Header {
            name: &raw mut self.0,
            name_length: size_of::<Name>() as u32,
            vectors: &raw mut self.1,
            vector_count: 1,
            control: if is_cut { &raw mut self.2 } else { null_mut() },
            control_length: if is_cut { size_of::<Control>() } else { 0 },
            flags: [0; 2],
            length: 0,
        }
    }
}

/// The headers point into the other vectors' heap storage, which does not move while they are in use.
pub struct Batch<'a> {
    socket: &'a UdpSocket,
    buffers: Vec<u8>,
    incoming: (Vec<Parts>, Vec<Header>),
    outgoing: (Vec<Parts>, Vec<Header>),
    count: usize,
}

impl Batch<'_> {
    pub fn new(socket: &UdpSocket) -> Batch<'_> {
        // SAFETY: the pointer and length describe one int.
        unsafe { setsockopt(socket.as_raw_fd(), SO_RCVBUF[0], SO_RCVBUF[1], &SOCKET_BUFFER, 4) };
        let mut buffers = vec![0; BATCH * BUFFER];
        let vector = |index| Vector(buffers.as_mut_ptr().wrapping_add(index * BUFFER), BUFFER);
        let mut parts: Vec<_> = (0..BATCH).map(vector).map(|vector| Parts::new(0, vector, 0)).collect();
        let headers = parts.iter_mut().map(Parts::header).collect();
        Batch { socket, buffers, incoming: (parts, headers), outgoing: Default::default(), count: 0 }
    }

    /// Waits for at least one datagram.
    pub fn receive(&mut self) -> io::Result<()> {
        let (socket, headers) = (self.socket.as_raw_fd(), self.incoming.1.as_mut_ptr());
        // SAFETY: there are `BATCH` headers, and each points at buffers of the stated sizes that `self` owns.
        self.count = checked(unsafe { recvmmsg(socket, headers, BATCH as u32, MSG_WAITFORONE, null()) })?;
        Ok(())
    }

    /// The datagrams of the last `receive`, each with its sender's port.
    pub fn received(&self) -> impl Iterator<Item = (&[u8], u16)> {
        let (parts, headers) = &self.incoming;
        let all = self.buffers.chunks(BUFFER).zip(headers).zip(parts).take(self.count);
        all.map(|((buffer, header), parts)| (&buffer[..header.length as usize], u16::from_be_bytes(parts.0.1)))
    }

    /// With `segments`, datagrams of one size to one peer, and one shorter after them, go as one packet.
    pub fn send(&mut self, outboxes: &[Outbox], segments: bool) -> io::Result<()> {
        let (parts, headers) = &mut self.outgoing;
        parts.clear();
        for outbox in outboxes {
            let (mut bytes, mut lengths) = (&outbox.bytes[..], &outbox.lengths[..]);
            while let [size, ..] = *lengths {
                let most = if segments && size <= MAX_SEGMENT { MAX_SEGMENTS } else { 1 };
                let equal = lengths.iter().take_while(|&&length| length == size).count();
                let count = most.min(equal + usize::from(lengths.get(equal).is_some_and(|&next| next < size)));
                let total = lengths[..count].iter().sum();
                parts.push(Parts::new(outbox.port, Vector(bytes.as_ptr().cast_mut(), total), size));
                (bytes, lengths) = (&bytes[total..], &lengths[count..]);
            }
        }
        headers.clear();
        headers.extend(parts.iter_mut().map(Parts::header));
        let mut rest = &mut headers[..];
        while !rest.is_empty() {
            // SAFETY: the headers point into `parts`, and those into the outboxes, which the kernel only reads.
            let sent = checked(unsafe { sendmmsg(self.socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as u32, 0) })?;
            rest = &mut rest[sent..];
        }
        Ok(())
    }
}
