//! The system calls that the standard library lacks.
#![allow(unsafe_code)]

use std::io;
use std::mem::{size_of, zeroed};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use socket2::SockAddr;

/// Pins this thread to the first shard's core, for the bare loops that the shard is compared with.
pub fn pin_as_server() {
    pin(<[usize]>::first);
}

/// Pins this thread to the core of the simulated radios.
pub fn pin_as_client() {
    pin(<[usize]>::last);
}

/// Call this only on a thread whose parent is not pinned, since a thread inherits its parent's set of cores.
fn pin(choose: fn(&[usize]) -> Option<&usize>) {
    let core = *choose(&muster::internal::runtime::cores()).unwrap();
    // SAFETY: all zeroes is the empty set, `core` came from such a set, and the size is the set's own.
    unsafe {
        let mut set: libc::cpu_set_t = zeroed();
        libc::CPU_SET(core, &mut set);
        libc::sched_setaffinity(0, size_of::<libc::cpu_set_t>(), &set);
    }
}

/// The user and kernel CPU time of a process's threads whose names have this prefix. It is exact while they sleep.
pub fn cpu_time(process: u32, name: &str) -> Duration {
    let threads = std::fs::read_dir(format!("/proc/{process}/task")).unwrap().map(|entry| entry.unwrap().path());
    let named = threads.filter(|path| std::fs::read_to_string(path.join("comm")).is_ok_and(|it| it.starts_with(name)));
    let times = named.map(|path| {
        let statistics = std::fs::read_to_string(path.join("schedstat")).unwrap();
        Duration::from_nanos(statistics.split(' ').next().unwrap().parse().unwrap())
    });
    times.reduce(|sum, time| sum + time).expect("no such thread")
}

/// Has the kernel note when each datagram arrives.
pub fn enable_timestamps(socket: &UdpSocket) {
    let (on, length): (libc::c_int, _) = (1, size_of::<libc::c_int>() as libc::socklen_t);
    // SAFETY: the pointer and length describe `on`, which outlives the call.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, (&raw const on).cast(), length)
    };
    assert_eq!(result, 0, "{}", io::Error::last_os_error());
}

/// A datagram and when it arrived, however late this thread comes to read it.
pub fn receive_stamped<'a>(socket: &UdpSocket, buffer: &'a mut [u8]) -> io::Result<(&'a [u8], SystemTime)> {
    let mut vector = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let mut control = [0u64; 8];
    // SAFETY: all zeroes is a valid msghdr, and it points at live buffers of the stated sizes. The
    // control message is read only once its type shows that the kernel wrote a timespec.
    let (length, time) = unsafe {
        let mut header: libc::msghdr = zeroed();
        (header.msg_iov, header.msg_iovlen) = (&raw mut vector, 1);
        (header.msg_control, header.msg_controllen) = (control.as_mut_ptr().cast(), size_of_val(&control) as _);
        let length = usize::try_from(libc::recvmsg(socket.as_raw_fd(), &mut header, 0));
        let length = length.map_err(|_| io::Error::last_os_error())?;
        let first = libc::CMSG_FIRSTHDR(&header);
        assert!(first.as_ref().is_some_and(|first| first.cmsg_type == libc::SCM_TIMESTAMPNS));
        (length, libc::CMSG_DATA(first).cast::<libc::timespec>().read_unaligned())
    };
    Ok((&buffer[..length], UNIX_EPOCH + Duration::new(time.tv_sec as u64, time.tv_nsec as u32)))
}

/// Sends each datagram on to every listener, with headers built once, until an empty one comes.
pub fn relay(socket: &UdpSocket, listeners: &[SocketAddr]) {
    let names: Vec<SockAddr> = listeners.iter().map(|&addr| addr.into()).collect();
    let mut buffer = [0u8; 1500];
    let mut vector = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: 0 };
    let (vector, capacity) = (&raw mut vector, buffer.len());
    // SAFETY: all zeroes is a valid mmsghdr. The headers point at `names`, `vector` and `buffer`,
    // which live to the end and are reached only through these pointers.
    unsafe {
        let mut headers = vec![zeroed::<libc::mmsghdr>(); names.len()];
        for (libc::mmsghdr { msg_hdr: header, .. }, name) in headers.iter_mut().zip(&names) {
            (header.msg_name, header.msg_namelen) = (name.as_ptr().cast_mut().cast(), name.len());
            (header.msg_iov, header.msg_iovlen) = (vector, 1);
        }
        while let length @ 1.. = libc::recv(socket.as_raw_fd(), (*vector).iov_base, capacity, 0) {
            (*vector).iov_len = length as usize;
            let sent = libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), headers.len() as _, 0);
            assert_eq!(sent as usize, headers.len());
        }
    }
}
