//! The client's side of loss-based overload control (RFC 7339): skipping the share of new calls that a server asks for.

use std::time::Duration;

use crate::base::{Time, text};
use crate::sip::{Message, Name, Via, unquote};

/// The Via parameters with which a client says that it obeys (sections 4.1 and 4.2).
pub const VIA_PARAMS: &str = ";oc;oc-algo=\"loss\"";
/// How long a reduction lasts if the server does not say (section 4.3).
const DEFAULT_VALIDITY_MS: u32 = 500;

/// What one server has asked for.
#[derive(Clone, Default)]
pub struct Throttle {
    percent: u32,
    until: Time,
    /// The highest `oc-seq` so far, by which an overtaken response is known (section 4.4).
    sequence: Option<f64>,
    /// The part of a call, in percent, that is still to be skipped. It spreads the skipped calls evenly.
    owed: u32,
}

impl Throttle {
    pub fn take_response(&mut self, now: Time, response: &Message<'_>) -> Option<()> {
        let params = Via::parse(response.header(Name::Via)?)?.params;
        let sequence = text::lossy(params.get("oc-seq")?).parse().ok().filter(|seq: &f64| seq.is_finite())?;
        let is_loss = params.get("oc-algo").is_none_or(|name| text::is(&unquote(name), "loss"));
        let validity = params.get("oc-validity").map_or(Some(DEFAULT_VALIDITY_MS), text::number)?;
        // A validity of zero ends the reduction, whatever `oc` says (section 5.7).
        let percent = if validity == 0 { 0 } else { text::number(params.get("oc")?).filter(|&value| value <= 100)? };
        (is_loss && Some(sequence) > self.sequence).then(|| {
            (self.percent, self.sequence) = (percent, Some(sequence));
            self.until = now + Duration::from_millis(validity.into());
        })
    }

    /// Whether to skip the ordinary call that is due now.
    pub fn skips(&mut self, now: Time) -> bool {
        self.owed += if now < self.until { self.percent } else { 0 };
        let skips = self.owed >= 100;
        self.owed %= 100;
        skips
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hear(throttle: &mut Throttle, at_ms: u64, params: &str) {
        let text = format!("SIP/2.0 100 Trying\r\nVia: SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK1{params}\r\n\r\n");
        throttle.take_response(Time::from_millis(at_ms), &Message::parse(text.as_bytes()).unwrap());
    }

    fn skipped_of_100(throttle: &mut Throttle, at_ms: u64) -> usize {
        (0..100).filter(|_| throttle.skips(Time::from_millis(at_ms))).count()
    }

    #[test]
    fn the_asked_share_is_skipped_while_it_is_valid() {
        let mut throttle = Throttle::default();
        hear(&mut throttle, 0, ";oc=30;oc-algo=\"loss\";oc-validity=2000;oc-seq=1.1");
        assert_eq!([1999, 2000].map(|at| skipped_of_100(&mut throttle, at)), [30, 0]);
        hear(&mut throttle, 3000, ";oc=100;oc-algo=\"loss\";oc-seq=1.2");
        assert_eq!([3499, 3500].map(|at| skipped_of_100(&mut throttle, at)), [100, 0]);
    }

    #[test]
    fn only_a_newer_and_well_formed_request_replaces_the_last() {
        let mut throttle = Throttle::default();
        hear(&mut throttle, 0, ";oc=30;oc-algo=\"loss\";oc-seq=2.5");
        for ignored in [VIA_PARAMS, ";oc=60;oc-seq=2.45", ";oc=101;oc-seq=3.0", ";oc=9;oc-algo=\"rate\";oc-seq=3.0"] {
            hear(&mut throttle, 0, ignored);
            assert_eq!(skipped_of_100(&mut throttle, 1), 30, "{ignored}");
        }
        hear(&mut throttle, 1, ";oc=30;oc-algo=\"loss\";oc-validity=0;oc-seq=3.0");
        assert_eq!(skipped_of_100(&mut throttle, 1), 0);
    }
}
