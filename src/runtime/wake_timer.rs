//! Waking a shard at a deadline.
//!
//! The timeout of `epoll_wait` is rounded up to whole milliseconds, and the kernel
//! may add a thousandth of its length. A timerfd has neither fault, and it need
//! not be set again for each wait.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use mio::unix::SourceFd;
use mio::{Interest, Registry};

use super::poll_source::PollSource;
use crate::base::Time;

pub struct WakeTimer {
    timer: OwnedFd,
    set_for: Time,
}

impl WakeTimer {
    pub fn new(registry: &Registry) -> io::Result<WakeTimer> {
        // SAFETY: the call takes no pointer, and a descriptor that it returns has no other owner.
        let timer = unsafe {
            match libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_NONBLOCK | libc::TFD_CLOEXEC) {
                ..0 => return Err(io::Error::last_os_error()),
                descriptor => OwnedFd::from_raw_fd(descriptor),
            }
        };
        registry.register(&mut SourceFd(&timer.as_raw_fd()), PollSource::Waker.token(), Interest::READABLE)?;
        Ok(WakeTimer { timer, set_for: Time::ZERO })
    }

    /// Makes sure that the shard wakes no later than `deadline`, which must be after `now`.
    pub fn wake_by(&mut self, now: Time, deadline: Time) {
        if now < self.set_for && self.set_for <= deadline {
            return;
        }
        self.set_for = deadline;
        let wait = deadline - now;
        let setting = libc::itimerspec {
            it_interval: libc::timespec { tv_sec: 0, tv_nsec: 0 },
            it_value: libc::timespec { tv_sec: wait.as_secs() as _, tv_nsec: wait.subsec_nanos() as _ },
        };
        // SAFETY: the pointer is to a live itimerspec, and the old setting is not asked for.
        unsafe { libc::timerfd_settime(self.timer.as_raw_fd(), 0, &setting, std::ptr::null_mut()) };
    }
}
