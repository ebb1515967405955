//! Batched datagrams: `recvmmsg` and `sendmmsg`.
#![allow(unsafe_code)]

use std::io;
use std::mem::{size_of, zeroed};
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::sys;
use crate::base::Addr;
use crate::engine::RECEIVE_BATCH;
use crate::media::Packets;

const SEND_BATCH: usize = 256;
/// A segment cannot be fragmented, and one of this size fits any IPv6 path.
const MAX_SEGMENT: usize = 1232;
/// Within the kernel's limits of 64 segments and 64 KB.
const MAX_SEGMENTS: usize = 48;
/// How many of the latest batches are searched for one to a datagram's address.
const LOOK_BACK: usize = 8;
/// No datagram is larger than 64 KiB. Buffers exactly that far apart would all begin in the same sets of the cache.
const BUFFER: usize = (1 << 16) + 1088;

#[repr(C)]
#[derive(Clone, Copy)]
union SocketAddress {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

impl SocketAddress {
    fn new(addr: Addr) -> (SocketAddress, libc::socklen_t) {
        let port = addr.port().to_be();
        match addr.ip() {
            IpAddr::V4(ip) => {
                let sin_addr = libc::in_addr { s_addr: ip.to_bits().to_be() };
                let v4 =
                    libc::sockaddr_in { sin_family: libc::AF_INET as _, sin_port: port, sin_addr, sin_zero: [0; 8] };
                (SocketAddress { v4 }, size_of::<libc::sockaddr_in>() as _)
            }
            IpAddr::V6(ip) => {
                let sin6_addr = libc::in6_addr { s6_addr: ip.octets() };
                let v6 = libc::sockaddr_in6 {
                    sin6_family: libc::AF_INET6 as _,
                    sin6_port: port,
                    sin6_flowinfo: 0,
                    sin6_addr,
                    sin6_scope_id: 0,
                };
                (SocketAddress { v6 }, size_of::<libc::sockaddr_in6>() as _)
            }
        }
    }
}

/// Room for a timestamp and a drop count, aligned as `cmsghdr` needs.
type Control = [u64; 8];

/// Buffers for one batch. The kernel's headers point into the other fields, whose heap storage never moves.
pub struct Receiver {
    buffers: Vec<u8>,
    names: Vec<SocketAddress>,
    controls: Vec<Control>,
    vectors: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
    count: usize,
}

pub struct Datagram<'a> {
    pub from: Addr,
    pub bytes: &'a [u8],
    /// When the kernel took it, since the Unix epoch.
    pub stamp: Option<Duration>,
    /// How many datagrams the socket has ever dropped.
    pub drops: u32,
}

pub fn wall_clock() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

impl Default for Receiver {
    fn default() -> Receiver {
        // SAFETY: these are plain C structures, for which all zeroes is a valid value.
        let (name, vector, header) = unsafe { (zeroed(), zeroed(), zeroed()) };
        let mut receiver = Receiver {
            buffers: vec![0; RECEIVE_BATCH * BUFFER],
            names: vec![name; RECEIVE_BATCH],
            controls: vec![Control::default(); RECEIVE_BATCH],
            vectors: vec![vector; RECEIVE_BATCH],
            headers: vec![header; RECEIVE_BATCH],
            count: RECEIVE_BATCH,
        };
        for index in 0..RECEIVE_BATCH {
            let vector = libc::iovec {
                iov_base: receiver.buffers.as_mut_ptr().wrapping_add(index * BUFFER).cast(),
                iov_len: BUFFER,
            };
            receiver.vectors[index] = vector;
        }
        for (index, header) in receiver.headers.iter_mut().enumerate() {
            header.msg_hdr.msg_name = receiver.names.as_mut_ptr().wrapping_add(index).cast();
            header.msg_hdr.msg_control = receiver.controls.as_mut_ptr().wrapping_add(index).cast();
            header.msg_hdr.msg_iov = receiver.vectors.as_mut_ptr().wrapping_add(index);
            header.msg_hdr.msg_iovlen = 1;
        }
        receiver
    }
}

impl Receiver {
    /// Reads one batch, and returns its length. Less than a full one means that the socket is empty.
    pub fn receive(&mut self, socket: &impl AsRawFd) -> usize {
        for header in &mut self.headers[..self.count] {
            header.msg_hdr.msg_namelen = size_of::<SocketAddress>() as _;
            header.msg_hdr.msg_controllen = size_of::<Control>() as _;
        }
        // SAFETY: each header points at buffers of the stated sizes that `self` owns, and nothing borrows them now.
        let count = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), self.headers.as_mut_ptr(), RECEIVE_BATCH as _, 0, std::ptr::null_mut())
        };
        self.count = usize::try_from(count).unwrap_or(0);
        self.count
    }

    /// The last batch.
    pub fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.headers[..self.count].iter().enumerate().map(|(index, header)| {
            let mut datagram = Datagram {
                // SAFETY: every byte of the union is initialised, and the family says which form the kernel wrote.
                from: unsafe {
                    match &self.names[index] {
                        SocketAddress { v4 } if i32::from(v4.sin_family) == libc::AF_INET => Addr::new(
                            Ipv4Addr::from_bits(u32::from_be(v4.sin_addr.s_addr)).into(),
                            u16::from_be(v4.sin_port),
                        ),
                        SocketAddress { v6 } => Addr::new(v6.sin6_addr.s6_addr.into(), u16::from_be(v6.sin6_port)),
                    }
                },
                bytes: &self.buffers[index * BUFFER..][..header.msg_len as usize],
                stamp: None,
                drops: 0,
            };
            // SAFETY: the kernel has just filled this header's control buffer, the macros stay within
            // its length, and each value is read as the type that its level and name define.
            unsafe {
                let mut control = libc::CMSG_FIRSTHDR(&header.msg_hdr);
                while let Some(found) = control.as_ref() {
                    match (found.cmsg_level, found.cmsg_type) {
                        (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                            let time = libc::CMSG_DATA(control).cast::<libc::timespec>().read_unaligned();
                            datagram.stamp = Some(Duration::new(time.tv_sec as u64, time.tv_nsec as u32));
                        }
                        (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => {
                            datagram.drops = libc::CMSG_DATA(control).cast::<u32>().read_unaligned()
                        }
                        _ => {}
                    }
                    control = libc::CMSG_NXTHDR(&header.msg_hdr, control);
                }
            }
            datagram
        })
    }
}

/// Datagrams to one address that cross the kernel's stack as one packet, and are cut apart
/// after it (`UDP_SEGMENT`). All but the last must be of one size.
struct GsoBatch {
    to: Addr,
    name: (SocketAddress, libc::socklen_t),
    control: SegmentSize,
    count: usize,
    is_open: bool,
}

#[repr(C)]
struct SegmentSize {
    header: libc::cmsghdr,
    size: u16,
}

impl GsoBatch {
    fn new(to: Addr, size: usize) -> GsoBatch {
        // SAFETY: all zeroes is a valid cmsghdr, and CMSG_LEN only adds.
        let (mut header, length): (libc::cmsghdr, _) = unsafe { (zeroed(), libc::CMSG_LEN(size_of::<u16>() as _)) };
        (header.cmsg_level, header.cmsg_type, header.cmsg_len) = (libc::SOL_UDP, libc::UDP_SEGMENT, length as _);
        let control = SegmentSize { header, size: size as u16 };
        GsoBatch { to, name: SocketAddress::new(to), control, count: 1, is_open: size <= MAX_SEGMENT }
    }

    fn takes(&mut self, size: usize) -> bool {
        let fits = self.is_open && (1..=self.control.size.into()).contains(&size);
        if fits {
            self.count += 1;
            self.is_open = size == usize::from(self.control.size) && self.count < MAX_SEGMENTS;
        }
        fits
    }
}

#[derive(Default)]
pub struct Sender {
    /// Whether to form GSO batches. A capture on this host shows each as one packet, so it is for a busy shard alone.
    pub coalesces: bool,
    /// `None` until the kernel has been asked.
    can_segment: Option<bool>,
    batches: Vec<GsoBatch>,
    /// Each datagram, with the index of its batch.
    queued: Vec<(usize, libc::iovec)>,
    vectors: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

impl Sender {
    /// Sends in order to each address, with one system call for each run on one socket.
    /// `failed` gets each datagram that the kernel refused.
    pub fn send<'a>(
        &mut self,
        datagrams: impl Iterator<Item = (RawFd, Addr, &'a [u8])>,
        mut failed: impl FnMut(&[u8], io::Error),
    ) {
        let mut current = -1;
        for (socket, to, bytes) in datagrams {
            if socket != current || self.queued.len() == SEND_BATCH {
                self.flush(std::mem::replace(&mut current, socket), &mut failed);
            }
            let batch = self.join(socket, to, bytes.len()).unwrap_or_else(|| {
                self.batches.push(GsoBatch::new(to, bytes.len()));
                self.batches.len() - 1
            });
            self.queued.push((batch, libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() }));
        }
        self.flush(current, &mut failed);
    }

    /// Returns how many packets could not be sent.
    pub fn send_media(&mut self, sockets: &[impl AsRawFd], packets: &Packets) -> u64 {
        let mut lost = 0;
        // Each goes to another listener, so there is nothing to coalesce.
        self.coalesces = false;
        let datagrams =
            packets.iter().map(|(socket, to, bytes)| (sockets[usize::from(socket.0)].as_raw_fd(), to, bytes));
        self.send(datagrams, |_, _| lost += 1);
        lost
    }

    /// Only the latest batch to an address may be joined, or the datagram would overtake.
    fn join(&mut self, socket: RawFd, to: Addr, size: usize) -> Option<usize> {
        // A kernel that does not know the option would send the whole batch as one datagram.
        let ask = || sys::set_socket_option(&socket, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok();
        if !(self.coalesces && *self.can_segment.get_or_insert_with(ask)) {
            return None;
        }
        let (index, batch) =
            self.batches.iter_mut().enumerate().rev().take(LOOK_BACK).find(|(_, batch)| batch.to == to)?;
        batch.takes(size).then_some(index)
    }

    fn flush(&mut self, socket: RawFd, failed: &mut impl FnMut(&[u8], io::Error)) {
        if self.batches.len() < self.queued.len() {
            self.queued.sort_by_key(|&(batch, _)| batch);
        }
        self.vectors.extend(self.queued.drain(..).map(|(_, vector)| vector));
        let mut vectors = self.vectors.as_mut_ptr();
        for batch in &mut self.batches {
            // SAFETY: all zeroes is a valid mmsghdr.
            let mut header: libc::mmsghdr = unsafe { zeroed() };
            let message = &mut header.msg_hdr;
            (message.msg_name, message.msg_namelen) = ((&raw mut batch.name.0).cast(), batch.name.1);
            (message.msg_iov, message.msg_iovlen) = (vectors, batch.count as _);
            if batch.count > 1 {
                message.msg_control = (&raw mut batch.control).cast();
                message.msg_controllen = size_of::<SegmentSize>() as _;
            }
            vectors = vectors.wrapping_add(batch.count);
            self.headers.push(header);
        }
        let mut done = 0;
        while let Some(rest @ [_, ..]) = self.headers.get_mut(done..) {
            // SAFETY: the headers point into `batches` and `vectors`, which are not touched until the
            // call returns, and those at bytes that the caller of `send` has lent for all of it.
            if let Ok(sent) = usize::try_from(unsafe { libc::sendmmsg(socket, rest.as_mut_ptr(), rest.len() as _, 0) })
            {
                done += sent.max(1);
                continue;
            }
            let (error, message) = (io::Error::last_os_error(), &mut rest[0].msg_hdr);
            if message.msg_controllen == 0 {
                // SAFETY: the vector is one of `vectors`, and was made from a slice that is still lent.
                let bytes = unsafe {
                    let vector = *message.msg_iov;
                    std::slice::from_raw_parts(vector.iov_base.cast(), vector.iov_len)
                };
                failed(bytes, error);
                done += 1;
            } else {
                // EIO says that this way out cannot segment. Whatever the cause, each datagram gets a try of its own.
                self.can_segment = Some(self.can_segment == Some(true) && error.raw_os_error() != Some(libc::EIO));
                let (first, count) = (message.msg_iov, std::mem::replace(&mut message.msg_iovlen, 1));
                (message.msg_control, message.msg_controllen) = (std::ptr::null_mut(), 0);
                let header = rest[0];
                let singly = (0..count).map(|index| {
                    let mut single = header;
                    single.msg_hdr.msg_iov = first.wrapping_add(index as _);
                    single
                });
                self.headers.splice(done..=done, singly);
            }
        }
        self.batches.clear();
        self.vectors.clear();
        self.headers.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    fn socket() -> (UdpSocket, Addr) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        let addr = socket.local_addr().unwrap().into();
        (socket, addr)
    }

    /// Sends datagrams of these sizes to each of two sockets in turn, and checks what comes.
    fn arrive_whole_and_in_order(from: &UdpSocket, sizes: &[usize]) {
        let receivers = [socket(), socket()];
        let sent: Vec<Vec<u8>> = (0..).zip(sizes).map(|(byte, &size)| vec![byte; size]).collect();
        let datagrams =
            sent.iter().flat_map(|bytes| receivers.iter().map(move |(_, to)| (from.as_raw_fd(), *to, &bytes[..])));
        Sender { coalesces: true, ..Sender::default() }.send(datagrams, |_, error| panic!("{error}"));
        for (receiver, _) in &receivers {
            let mut buffer = [0; 4096];
            for bytes in &sent {
                let length = receiver.recv(&mut buffer).unwrap();
                assert_eq!(&buffer[..length], bytes);
            }
        }
    }

    #[test]
    fn gso_batches_are_cut_apart_as_they_were_given() {
        arrive_whole_and_in_order(&socket().0, &[300, 300, 200, 200, 300, 0, 300, 2000, 2000, 1232, 1232, 1]);
        arrive_whole_and_in_order(&socket().0, &[100; 70]);
    }

    #[test]
    fn a_batch_that_the_kernel_refuses_goes_singly() {
        let (from, _) = socket();
        // Without checksums the kernel will not segment.
        sys::set_socket_option(&from, libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap();
        arrive_whole_and_in_order(&from, &[300, 300, 200, 400, 400]);
    }

    #[test]
    fn each_datagram_of_a_failed_batch_is_handed_back() {
        let (from, to) = socket();
        let mut failed = Vec::new();
        let datagrams = [b"one", b"two"].into_iter().map(|bytes| (from.as_raw_fd(), to.with_port(0), &bytes[..]));
        Sender { coalesces: true, ..Sender::default() }.send(datagrams, |bytes, _| failed.push(bytes.to_vec()));
        assert_eq!(failed, [b"one", b"two"]);
    }
}
