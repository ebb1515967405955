//! Interrupt moderation for a busy proxy.
//!
//! Waking for one datagram costs far more than proxying it: three system calls, a context
//! switch and cold caches. So a shard that forwards many requests starts its turns no closer
//! than a set interval, and finds a batch each time. A message waits at most that interval. This buys CPU time with
//! delay, so it is off unless `sip.gather` is set.

use std::time::Duration;

use crate::base::Time;

/// The rate is judged over this long.
const WINDOW: Duration = Duration::from_millis(50);
/// Requests in a window, or 500 a second. Below that the batches would be too small to pay.
const BUSY: u64 = 25;

pub struct Gather {
    interval: Duration,
    turn_began: Time,
    window_began: Time,
    proxied_before_window: u64,
    was_busy: bool,
}

impl Gather {
    /// An interval of zero turns it off.
    pub fn new(interval: Duration) -> Gather {
        let (turn_began, window_began) = (Time::ZERO, Time::ZERO);
        Gather { interval, turn_began, window_began, proxied_before_window: 0, was_busy: false }
    }

    /// `proxied` is how many requests the shard has ever forwarded.
    pub fn begin_turn(&mut self, now: Time, proxied: u64) {
        self.turn_began = now;
        let elapsed = now - self.window_began;
        if elapsed >= WINDOW {
            let requests = proxied - std::mem::replace(&mut self.proxied_before_window, proxied);

            self.was_busy = requests >= BUSY && elapsed < 2 * WINDOW;
            self.window_began = now;
        }
    }

    pub fn is_gathering(&self) -> bool {
        self.was_busy && !self.interval.is_zero()
    }

    /// When the shard should next look for input, if not at once. That is never after its `deadline`.
    pub fn next_turn(&self, deadline: Option<Time>) -> Option<Time> {
        let pause_ends = self.is_gathering().then(|| self.turn_began + self.interval)?;
        Time::earliest([Some(pause_ends), deadline])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_millis(1);

    /// A turn for each request, for a second.
    fn after_requests_every(millis: usize, interval: Duration) -> Gather {
        let mut gather = Gather::new(interval);
        for (proxied, now) in (0..).zip((0..=1000).step_by(millis)) {
            gather.begin_turn(Time::from_millis(now), proxied);
        }
        gather
    }

    #[test]
    fn only_a_busy_shard_gathers() {
        assert_eq!(after_requests_every(1, INTERVAL).next_turn(None), Some(Time::from_millis(1001)));
        assert_eq!(after_requests_every(5, INTERVAL).next_turn(None), None);
        assert_eq!(after_requests_every(1, Duration::ZERO).next_turn(None), None);
    }

    #[test]
    fn it_never_delays_a_timer() {
        let (gather, timer) = (after_requests_every(1, INTERVAL), Time::from_micros(1_000_200));
        assert_eq!(gather.next_turn(Some(timer)), Some(timer));
    }

    #[test]
    fn a_lull_ends_it() {
        let mut gather = after_requests_every(1, INTERVAL);
        gather.begin_turn(Time::from_millis(5000), 1040);
        assert_eq!(gather.next_turn(None), None);
    }
}
