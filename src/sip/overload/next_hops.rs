//! What each next hop has asked us to hold back (RFC 7339 5.4).

use std::time::Duration;

use hashbrown::HashMap;

use super::{Feedback, VALIDITY};
use crate::base::{Addr, Counter, Time};
use crate::sip::{Context, Flow, Response};

/// The most next hops whose feedback one shard keeps.
const MAX_NEXT_HOPS: usize = 1024;
/// A hop that asks for 100% gets no new request, and so may have no response in which to take that back.
const MAX_VALIDITY: Duration = Duration::from_secs(60);

struct HopFeedback {
    percent: u8,
    sequence: u64,
    expires: Time,
}

#[derive(Default)]
pub struct NextHops {
    by_address: HashMap<Addr, HopFeedback>,
    /// No hop asks for anything after this time, so the table need not be searched.
    asked_until: Time,
    /// When a full table may next be swept for expired entries.
    sweep_at: Time,
}

impl NextHops {
    /// The share of new requests that a hop wants held back.
    #[inline]
    pub fn percent(&self, now: Time, hop: Addr) -> u8 {
        if now >= self.asked_until {
            return 0;
        }
        self.by_address.get(&hop).filter(|known| now < known.expires).map_or(0, |known| known.percent)
    }

    /// Takes the feedback in the response to a request that was sent on `sent_on`. Servers beyond the hop know our
    /// branch too, so a response from any other address is not believed.
    pub fn learn(cx: &mut Context, sent_on: Flow, response: &Response<'_>) {
        let Some(feedback) = Feedback::read(&response.via) else { return };
        let from = response.source.flow;
        let is_from_hop =
            from.remote == sent_on.remote || (from.connection.is_some() && from.connection == sent_on.connection);
        if is_from_hop && cx.offers_overload_control(sent_on) {
            cx.counters.add(Counter::ReductionsReceived, (feedback.percent > 0).into());
            cx.overload.next_hops.update(cx.now, sent_on.remote, feedback);
        }
    }

    fn update(&mut self, now: Time, hop: Addr, Feedback { percent, validity, sequence }: Feedback) {
        if self.by_address.len() >= MAX_NEXT_HOPS && now >= self.sweep_at {
            self.by_address.retain(|_, known| now < known.expires);
            self.sweep_at = now + VALIDITY;
        }
        let is_ignored = match self.by_address.get(&hop) {
            // A far lower number means that the hop's sequence has begun again (4.4).
            Some(known) => now < known.expires && (known.sequence / 2..=known.sequence).contains(&sequence),
            None => self.by_address.len() >= MAX_NEXT_HOPS,
        };
        if is_ignored {
            return;
        }
        // The end of a reduction is kept for a while too, so that a late response cannot bring the reduction back.
        let expires = now + if percent > 0 { validity.min(MAX_VALIDITY) } else { VALIDITY };
        self.by_address.insert(hop, HopFeedback { percent, sequence, expires });
        if percent > 0 {
            self.asked_until = self.asked_until.max(expires);
        }
    }
}
