//! The client's side of loss-based overload control (RFC 7339).

use std::time::Duration;

use crate::message::{after, number};

/// What a client that supports it adds to its Via (section 5.1).
pub const OFFER: &[u8] = b";oc;oc-algo=\"loss\"";
/// The default of `oc-validity` (section 4.3).
const DEFAULT_VALIDITY_MS: u64 = 500;

#[derive(Default)]
pub struct Throttle {
    percent: u64,
    until: Duration,
    sequence: Option<(u64, u64)>,
}

/// `oc-seq` is a decimal with up to five places.
fn sequence(via: &[u8]) -> Option<(u64, u64)> {
    let value = after(via, b";oc-seq=")?;
    let rest = &value[value.iter().take_while(|byte| byte.is_ascii_digit()).count()..];
    let digits = rest.strip_prefix(b".").unwrap_or_default().iter().take_while(|byte| byte.is_ascii_digit());
    let places = digits.chain(std::iter::repeat(&b'0')).take(5);
    Some((number(value)?, places.fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0'))))
}

impl Throttle {
    /// Takes the server's wish from the Via of a response, if it is newer than the last (section 5.4).
    pub fn read(&mut self, via: &[u8], now: Duration) {
        let Some(percent) = after(via, b";oc=").and_then(number) else { return };
        let sequence = sequence(via);
        if sequence > self.sequence {
            let validity = after(via, b";oc-validity=").and_then(number).unwrap_or(DEFAULT_VALIDITY_MS);
            *self = Throttle { percent, until: now + Duration::from_millis(validity), sequence };
        }
    }

    pub fn withholds(&self, draw: u64, now: Duration) -> bool {
        now < self.until && draw % 100 < self.percent
    }
}
