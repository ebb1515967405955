//! Overload control, driven by how long messages have stood in queues.
//!
//! A burst or a short stall is simply worked off. Only a queue that stands turns
//! shedding on, and new work is then refused whenever it has waited past a short
//! target. That holds the queue at the target, whatever the offered load.

use std::time::Duration;

use crate::base::Time;
use crate::sip::{Issuer, Role};

/// The queue counts as standing when every message for this long has waited past the target.
const STANDING: Duration = Duration::from_millis(200);
/// Shedding ends when nothing has been refused for this long.
const CALM: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
pub struct OverloadSettings {
    /// The delay that is held while shedding.
    pub target_delay: Duration,
    /// New work that has waited this long is always refused: its sender is about to retransmit it.
    pub max_delay: Duration,
}

impl Default for OverloadSettings {
    fn default() -> OverloadSettings {
        OverloadSettings { target_delay: Duration::from_millis(25), max_delay: Duration::from_millis(400) }
    }
}

#[derive(Default)]
pub struct Overload {
    above_target_since: Option<Time>,
    shedding_until: Time,
    /// A socket buffer that overflows before the target is reached sets a lower one.
    buffer_limit: Option<Duration>,
}

impl Overload {
    #[inline]
    pub fn observe(&mut self, settings: &OverloadSettings, now: Time, waited: Duration) {
        if waited <= settings.target_delay {
            self.above_target_since = None;
        } else if now - *self.above_target_since.get_or_insert(now) >= STANDING {
            self.shedding_until = now + CALM;
        }
    }

    #[inline]
    pub fn is_shedding(&self, now: Time) -> bool {
        now < self.shedding_until
    }

    pub fn note_drops(&mut self, now: Time, waited: Duration) {
        self.shedding_until = now + CALM;
        self.buffer_limit = Some((waited / 2).max(Duration::from_millis(1)));
    }

    #[inline]
    pub fn refuses(&mut self, settings: &OverloadSettings, now: Time, waited: Duration) -> bool {
        if !self.is_shedding(now) {
            self.buffer_limit = None;
            return waited > settings.max_delay;
        }
        let refuses =
            waited > self.buffer_limit.map_or(settings.target_delay, |limit| limit.min(settings.target_delay));
        if refuses {
            self.shedding_until = now + CALM;
        }
        refuses
    }
}

/// Whether this is the ACK of a stateless refusal, judged without parsing: under overload nearly half of all
/// messages are. It knows only the usual spelling, and any other is found after parsing.
pub fn acknowledges_refusal(issuer: Issuer, bytes: &[u8]) -> bool {
    let is_ours = || {
        let mut lines = memchr::memchr_iter(b'\n', bytes).map(|at| &bytes[at + 1..]);
        let to = lines.find(|rest| rest.starts_with(b"To:") || rest.starts_with(b"\r\n"))?.strip_prefix(b"To:")?;
        let (before, tag) = to.split_at_checked(memchr::memchr(b'\r', to)?.checked_sub(Issuer::TOKEN_LENGTH)?)?;
        Some(before.ends_with(b";tag=") && issuer.read(tag)?.role == Role::STATELESS)
    };
    bytes.starts_with(b"ACK ") && is_ours() == Some(true)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::{Emit, Slot};
    use crate::role;
    use crate::sip::Token;

    #[test]
    fn only_the_ack_of_our_own_refusal_is_skipped() {
        let ours = Issuer::new(1);
        let is_skipped = |before: &str, issuer: Issuer, role| {
            let tag = issuer.stamp(Token { role, slot: Slot::default(), secret: 7 }).to_bytes();
            acknowledges_refusal(ours, &[before.as_bytes(), b"<sip:b@c>;tag=", &tag, b"\r\n\r\n"].concat())
        };
        let ack = "ACK sip:b@c SIP/2.0\r\nTo: ";
        assert!(is_skipped(ack, ours, Role::STATELESS));
        assert!(!is_skipped(ack, ours, role::CONTROLLING));
        assert!(!is_skipped(ack, Issuer::new(2), Role::STATELESS));
        assert!(!is_skipped("BYE sip:b@c SIP/2.0\r\nTo: ", ours, Role::STATELESS));
        assert!(!is_skipped("ACK sip:b@c SIP/2.0\r\nFrom: ", ours, Role::STATELESS));
        assert!(!is_skipped("ACK sip:b@c SIP/2.0\r\n\r\nTo: ", ours, Role::STATELESS));
    }
}
