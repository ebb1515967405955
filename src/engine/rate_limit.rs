//! A rate limit for each untrusted source, in fixed memory.

use std::time::Duration;

use crate::base::{Addr, Time};
use crate::sip::Context;

/// Sources share these by a keyed hash, so a flood of addresses cannot grow the table or aim at a victim.
const BUCKETS: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
pub struct RateLimit {
    pub per_second: u32,
    pub burst: u32,
}

impl Default for RateLimit {
    fn default() -> RateLimit {
        RateLimit { per_second: 100, burst: 200 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowance {
    Within,
    /// Refuse it.
    Beyond,
    /// Drop it: the source may be forged, and responses would flood its victim.
    FarBeyond,
}

/// A leaky bucket for the requests that are admitted, and another for the refusals that are sent. Each is kept as the
/// time at which it will be empty.
#[derive(Default)]
pub struct RateLimiter(Vec<[Time; 2]>);

impl RateLimiter {
    pub fn admit(&mut self, cx: &Context, limit: RateLimit, source: Addr) -> Allowance {
        if self.0.is_empty() {
            self.0 = vec![[Time::ZERO; 2]; BUCKETS];
        }
        let [admitted, refused] = &mut self.0[cx.secret.hash(&[&source.subscriber_prefix()]) as usize % BUCKETS];
        let cost = Duration::from_secs(1) / limit.per_second.max(1);
        let spend = |paid_until: &mut Time| {
            let affordable = *paid_until - cx.now < cost * limit.burst;
            if affordable {
                *paid_until = cx.now.max(*paid_until) + cost;
            }
            affordable
        };
        if spend(admitted) {
            Allowance::Within
        } else if spend(refused) {
            Allowance::Beyond
        } else {
            Allowance::FarBeyond
        }
    }
}
