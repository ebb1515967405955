//! The system calls that the standard library lacks.
#![allow(unsafe_code)]

use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::ptr::{null, null_mut};
use std::time::Duration;
use std::{io, mem};

const BATCH: usize = 64;
const BUFFER: usize = 4096;

fn checked(result: libc::c_int) -> io::Result<usize> {
    match usize::try_from(result).map_err(|_| io::Error::last_os_error()) {
        Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => Ok(0),
        other => other,
    }
}

/// By default the kernel may end a wait 50 µs late, which would count as the server's delay.
pub fn make_timeouts_exact() {
    // SAFETY: this option takes one number and no pointer.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };
}

pub fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub fn watch(socket: &impl AsRawFd, has_output: bool) -> libc::pollfd {
    let events = libc::POLLIN | if has_output { libc::POLLOUT } else { 0 };
    libc::pollfd { fd: socket.as_raw_fd(), events, revents: 0 }
}

pub fn poll(watches: &mut [libc::pollfd], timeout: Duration) -> io::Result<()> {
    let timeout = libc::timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos() as _ };
    // SAFETY: the pointer and count describe `watches`, and no signal mask is given.
    checked(unsafe { libc::ppoll(watches.as_mut_ptr(), watches.len() as _, &timeout, null()) }).map(drop)
}

/// The control message that sets a datagram's source address.
#[repr(C)]
struct Source(libc::cmsghdr, libc::in_pktinfo);

/// What one `mmsghdr` points at.
struct Parts {
    name: libc::sockaddr_in,
    vector: libc::iovec,
    source: Source,
}

/// Room for one `recvmmsg` or `sendmmsg`. The headers point into the vectors' heap storage, which never moves.
pub struct Batch {
    buffers: Vec<u8>,
    parts: Vec<Parts>,
    headers: Vec<libc::mmsghdr>,
}

impl Batch {
    pub fn new() -> Batch {
        // SAFETY: both are plain C structures, for which all zeros is a value.
        let (parts, headers) =
            (0..BATCH).map(|_| unsafe { (mem::zeroed::<Parts>(), mem::zeroed::<libc::mmsghdr>()) }).unzip();
        Batch { buffers: vec![0; BATCH * BUFFER], parts, headers }
    }

    fn point(&mut self, index: usize, bytes: *mut u8, length: usize, has_source: bool) {
        let (parts, header) = (&mut self.parts[index], &mut self.headers[index].msg_hdr);
        parts.vector = libc::iovec { iov_base: bytes.cast(), iov_len: length };
        (header.msg_name, header.msg_namelen) = ((&raw mut parts.name).cast(), size_of::<libc::sockaddr_in>() as _);
        (header.msg_iov, header.msg_iovlen) = (&raw mut parts.vector, 1);
        header.msg_control = (&raw mut parts.source).cast();
        header.msg_controllen = if has_source { size_of::<Source>() as _ } else { 0 };
    }

    /// Gives each waiting datagram, up to a batch, with its sender's port.
    pub fn receive(&mut self, socket: &impl AsRawFd, mut each: impl FnMut(u16, &[u8])) -> io::Result<()> {
        for index in 0..BATCH {
            let buffer = self.buffers.as_mut_ptr().wrapping_add(index * BUFFER);
            self.point(index, buffer, BUFFER, false);
        }
        let (socket, headers) = (socket.as_raw_fd(), self.headers.as_mut_ptr());
        // SAFETY: there are `BATCH` headers, and each points at buffers of the stated sizes that `self` owns.
        let count =
            checked(unsafe { libc::recvmmsg(socket, headers, BATCH as _, libc::MSG_DONTWAIT as _, null_mut()) })?;
        for ((buffer, header), parts) in self.buffers.chunks(BUFFER).zip(&self.headers).zip(&self.parts).take(count) {
            each(u16::from_be(parts.name.sin_port), &buffer[..header.msg_len as usize]);
        }
        Ok(())
    }

    /// Sends each datagram from its own source address to its destination.
    pub fn send<'a>(
        &mut self,
        socket: &impl AsRawFd,
        mut datagrams: impl Iterator<Item = (Ipv4Addr, SocketAddrV4, &'a [u8])>,
    ) -> io::Result<()> {
        loop {
            let mut count = 0;
            for (from, to, bytes) in datagrams.by_ref().take(BATCH) {
                let Parts { name, source: Source(control, info), .. } = &mut self.parts[count];
                (name.sin_family, name.sin_port) = (libc::AF_INET as _, to.port().to_be());
                (name.sin_addr.s_addr, info.ipi_spec_dst.s_addr) = (to.ip().to_bits().to_be(), from.to_bits().to_be());
                (control.cmsg_level, control.cmsg_type) = (libc::IPPROTO_IP, libc::IP_PKTINFO);
                control.cmsg_len = (mem::offset_of!(Source, 1) + size_of::<libc::in_pktinfo>()) as _;
                self.point(count, bytes.as_ptr().cast_mut(), bytes.len(), from != Ipv4Addr::LOCALHOST);
                count += 1;
            }
            let mut rest = &mut self.headers[..count];
            while !rest.is_empty() {
                // SAFETY: the headers point into `parts`, and those at the datagrams, which the kernel only reads.
                let sent =
                    checked(unsafe { libc::sendmmsg(socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0) })?;
                rest = &mut rest[sent..];
            }
            if count < BATCH {
                return Ok(());
            }
        }
    }
}
