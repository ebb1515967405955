//! Overload control, driven by how long messages have stood in queues.
//!
//! A burst or a short stall is simply worked off. Only a queue that stands turns
//! shedding on, and new work is then refused whenever it has waited past a short
//! target. That holds the queue at the target, whatever the offered load.
//!
//! Refusals cost time too. So senders that take part in RFC 7339 are also asked to
//! hold back enough for the queue to stay below the target.

use std::time::Duration;

use super::loss_control::LossControl;
use super::standing_queues::StandingQueues;
use super::{Arrival, EngineSettings};
use crate::base::{Counter, Time};
use crate::directory::Urgency;
use crate::mcptt::Priorities;
use crate::sip::overload::{Advertise, takes_part};
use crate::sip::{Context, Issuer, Method, Request, Role, Source, Transport};

/// Shedding ends when nothing has been refused for this long.
const CALM: Duration = Duration::from_millis(500);
/// A trusted peer counts as holding requests back for this long after its last one.
const PEER_MEMORY: Duration = Duration::from_secs(2);
/// Requests with one Call-ID share a draw for up to this many seconds.
const DRAW_SECONDS: u64 = 4;

#[derive(Clone, Copy, Debug)]
pub struct OverloadSettings {
    /// The delay that is held while shedding.
    pub target_delay: Duration,
    /// New work that has waited this long is always refused: its sender is about to retransmit it.
    pub max_delay: Duration,
    pub advertise: Advertise,
}

impl Default for OverloadSettings {
    fn default() -> OverloadSettings {
        OverloadSettings {
            target_delay: Duration::from_millis(25),
            max_delay: Duration::from_millis(400),
            advertise: Advertise::Trusted,
        }
    }
}

/// Gives the SIP layer the settings that it needs as a client of overload control.
pub fn configure(cx: &mut Context, settings: &EngineSettings) {
    let priorities = settings.mcptt.as_ref().map_or_else(Priorities::default, |mcptt| mcptt.priorities.clone());
    cx.overload.advertise = settings.overload.advertise;
    cx.overload.urgent_priorities = [Urgency::Emergency, Urgency::ImminentPeril].map(|it| priorities.of(it).into());
}

#[derive(Default)]
pub struct Overload {
    queues: StandingQueues,
    shedding_until: Time,
    /// A socket buffer that overflows before the target is reached sets a lower one.
    buffer_limit: Option<Duration>,
    loss: LossControl,
    /// Until this time, a trusted peer is taken to be holding requests back as asked.
    obeyed_until: Time,
}

impl Overload {
    /// Notes how long a message has waited.
    #[inline]
    pub fn observe(&mut self, cx: &mut Context, settings: &OverloadSettings, arrival: &Arrival, source: Source) {
        let is_calm = source.waited <= settings.target_delay && self.queues.are_all_short() && !self.loss.is_running();
        // The wait of a message between roles, or of one that we set aside, says nothing about the queues of new work.
        if !is_calm && source.flow.transport != Transport::Internal && !arrival.was_deferred {
            self.observe_under_load(cx, settings, arrival, source);
        }
    }

    fn observe_under_load(&mut self, cx: &mut Context, settings: &OverloadSettings, arrival: &Arrival, source: Source) {
        let stands = self.queues.observe(cx.now, arrival, source.trusted, source.waited > settings.target_delay);
        if stands {
            self.shed_from(cx.now);
        }
        let waited = if stands || !sets_its_own_wait(source) { source.waited } else { Duration::ZERO };
        if let Some(percent) = self.loss.observe(cx.now, waited, self.target(settings) / 2) {
            cx.overload.ask(cx.now, percent);
        }
    }

    fn shed_from(&mut self, now: Time) {
        self.shedding_until = now + CALM;
        self.loss.start(now);
    }

    fn target(&self, settings: &OverloadSettings) -> Duration {
        self.buffer_limit.map_or(settings.target_delay, |limit| limit.min(settings.target_delay))
    }

    #[inline]
    pub fn is_shedding(&self, now: Time) -> bool {
        now < self.shedding_until
    }

    pub fn note_drops(&mut self, now: Time, waited: Duration) {
        self.shed_from(now);
        self.buffer_limit = Some((waited / 2).max(Duration::from_millis(1)));
    }

    /// Whether to refuse a request from outside, should its role find it to be ordinary new work.
    #[inline]
    pub fn refuses(&mut self, cx: &mut Context, settings: &OverloadSettings, request: &Request<'_>) -> bool {
        if !self.is_shedding(cx.now) && !self.loss.is_running() {
            self.buffer_limit = None;
            return request.source.waited > settings.max_delay;
        }
        request.to.tag.is_none() && request.method != Method::Cancel && self.refuses_under_load(cx, settings, request)
    }

    fn refuses_under_load(&mut self, cx: &mut Context, settings: &OverloadSettings, request: &Request<'_>) -> bool {
        let source = request.source;
        if source.trusted && takes_part(&request.via) {
            self.obeyed_until = cx.now + PEER_MEMORY;
            cx.counters.add(Counter::ReductionsAsked, (self.loss.percent() > 0).into());
        } else if cx.now < self.obeyed_until && draw(cx, request) < self.loss.percent() {
            // Other senders lose here the share that those who take part hold back (5.10.2). Anyone can write the
            // offer, so an untrusted sender's earns it nothing.
            cx.counters.count(Counter::ReductionsImposed);
            return true;
        }
        let is_shedding = self.is_shedding(cx.now);
        let is_late = source.waited > if is_shedding { self.target(settings) } else { settings.max_delay };
        if !sets_its_own_wait(source) {
            self.loss.count(is_late);
            if is_late && is_shedding {
                self.shed_from(cx.now);
            }
        }
        is_late
    }
}

/// Whether a message is from an untrusted connection, whose peer can make its wait long while the shard is idle.
fn sets_its_own_wait(source: Source) -> bool {
    !source.trusted && source.flow.transport.is_reliable()
}

/// A number below 100. It comes from the Call-ID, so that a request which is challenged is not at risk twice.
fn draw(cx: &Context, request: &Request<'_>) -> u8 {
    (cx.secret.hash(&[request.call_id, &(cx.now.as_secs() / DRAW_SECONDS).to_le_bytes()]) % 100) as u8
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
