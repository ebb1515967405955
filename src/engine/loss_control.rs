//! The control law for the share of new requests that senders are asked to hold back (RFC 7339 5.3).
//!
//! A proportional-integral controller holds the queueing delay at a set point. A short queue that never empties means
//! that the shard is fully used. The controller works on the logarithm of the admitted share, so that its gain is the
//! same at twice the shard's capacity as at ten times.

use std::time::Duration;

use crate::base::Time;
use crate::sip::overload::LEAD_PER_PERCENT;

/// The time between decisions.
const STEP: Duration = Duration::from_millis(20);
/// The gain on a change in the delay, per second of it. It is low enough to stay stable with a sender that takes the
/// share of all its requests from the new ones alone (7.2), and so reacts up to three times as hard.
const PROPORTIONAL: f64 = 10.0;
/// The gain on the delay's distance from the set point, per second squared.
const INTEGRAL: f64 = 25.0;
/// The gain on the share of requests refused for their delay, per second. Refusals keep the queue short, and so hide
/// load from the other two terms.
const REFUSALS: f64 = 1.0;
/// The largest distance from the set point that counts, in seconds. A backlog takes time to clear however little is
/// admitted, and counting all of it would cut far too deep.
const MAX_ERROR: f64 = 0.04;
/// An empty queue does not show how much room there is. After this many seconds of one, the reduction is given up ever
/// faster, at [`RELEASE`] per second squared.
const RELEASE_AFTER: f64 = 0.15;
const RELEASE: f64 = 8.0;
/// The reduction for 99%. Some requests must still come, since only responses can carry a new value.
const MAX_REDUCTION: f64 = 4.6;

#[derive(Default)]
pub struct LossControl {
    percent: u8,
    /// Minus the natural logarithm of the share to admit.
    reduction: f64,
    /// The last step's distance from the set point, in seconds.
    error: f64,
    /// For how many seconds the queue has been nearly empty.
    empty_for: f64,
    /// What has been seen since the last decision. `None` while the shard is not overloaded.
    step: Option<LoadSample>,
}

#[derive(Default)]
struct LoadSample {
    since: Time,
    total_wait: Duration,
    messages: u32,
    new_requests: u32,
    refused: u32,
}

impl LossControl {
    #[inline]
    pub fn is_running(&self) -> bool {
        self.step.is_some()
    }

    pub fn percent(&self) -> u8 {
        self.percent
    }

    pub fn start(&mut self, now: Time) {
        self.step.get_or_insert(LoadSample { since: now, ..LoadSample::default() });
    }

    /// Counts a new request, and whether it was refused for its delay.
    pub fn count(&mut self, is_refused: bool) {
        if let Some(step) = &mut self.step {
            step.new_requests += 1;
            step.refused += u32::from(is_refused);
        }
    }

    /// Notes a message's wait. Returns the new percentage, if a decision was due. It stops running once that is zero.
    pub fn observe(&mut self, now: Time, waited: Duration, set_point: Duration) -> Option<u8> {
        let step = self.step.as_mut()?;
        (step.total_wait, step.messages) = (step.total_wait + waited, step.messages + 1);
        let elapsed = now - step.since;
        if elapsed < STEP {
            return None;
        }
        let step = std::mem::replace(step, LoadSample { since: now, ..LoadSample::default() });
        let seconds = elapsed.as_secs_f64();
        // The longest wait would take each pause of the host for a lack of capacity, and leave the shard underused.
        let delay = step.total_wait / step.messages;
        let error = (delay.as_secs_f64() - set_point.as_secs_f64()).clamp(-MAX_ERROR, MAX_ERROR);
        let refused = f64::from(step.refused) / f64::from(step.new_requests.max(1));
        self.empty_for = if delay < set_point / 2 { self.empty_for + seconds } else { 0.0 };
        // One late message after a silence says nothing about the whole of the silence.
        let pressure = (INTEGRAL * error + REFUSALS * refused) * seconds.min(5.0 * STEP.as_secs_f64());
        let release = RELEASE * (self.empty_for - RELEASE_AFTER).max(0.0) * seconds;
        self.reduction =
            (self.reduction + PROPORTIONAL * (error - self.error) + pressure - release).clamp(0.0, MAX_REDUCTION);
        self.error = error;

        let wanted = (100.0 * (1.0 - (-self.reduction).exp())).round() as u8;
        let largest_fall = ((elapsed.as_millis() - 1) / LEAD_PER_PERCENT.as_millis()).min(100) as u8;
        self.percent = wanted.max(self.percent.saturating_sub(largest_fall));
        if self.percent == 0 && self.empty_for > RELEASE_AFTER {
            *self = LossControl::default();
        }
        Some(self.percent)
    }
}
