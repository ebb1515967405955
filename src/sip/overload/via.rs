//! The Via parameters of overload control (RFC 7339 sections 4 and 9).

use std::time::Duration;

use super::{LEAD_PER_PERCENT, VALIDITY};
use crate::base::{Emit, Sink, Time, put, text};
use crate::sip::{Via, is_overload_parameter, split_list, unquote};

/// What a client adds to its Via.
pub const OFFER: &str = ";oc;oc-algo=\"loss\"";
/// For feedback with no `oc-validity` (4.3).
const DEFAULT_VALIDITY: Duration = Duration::from_millis(500);
/// `oc-seq` has up to five decimal places, and is kept as a count of the last.
const SEQUENCE_SCALE: u64 = 100_000;

/// What a server tells a client.
#[derive(Clone, Copy, Debug)]
pub struct Feedback {
    /// The share of its requests that the client should hold back.
    pub percent: u8,
    pub validity: Duration,
    pub sequence: u64,
}

impl Feedback {
    /// `oc-seq` is a time in seconds. Its last two digits are the percentage, so two values never share a number.
    pub(super) fn new(percent: u8, decided: Time) -> Feedback {
        let sequence = (decided + LEAD_PER_PERCENT * percent.into()).as_millis() * 100 + u64::from(percent);
        Feedback { percent, validity: if percent > 0 { VALIDITY } else { Duration::ZERO }, sequence }
    }

    /// Reads a response's top Via. `None` if the server has not filled it in, or has filled it in wrongly.
    pub(super) fn read(via: &Via<'_>) -> Option<Feedback> {
        let percent = text::number(via.params.get("oc")?).filter(|&percent| percent <= 100 && allows_loss(via))?;
        let validity = match via.params.get("oc-validity") {
            None | Some([]) => DEFAULT_VALIDITY,
            Some(millis) => Duration::from_millis(text::number(millis)?),
        };
        let sequence = via.params.get("oc-seq")?;
        let (whole, fraction) = text::split_once(sequence, b'.').unwrap_or((sequence, b"0"));
        let place = 10u64.pow(5usize.checked_sub(fraction.len())? as u32);
        let sequence = text::number::<u64>(whole)?
            .checked_mul(SEQUENCE_SCALE)?
            .checked_add(text::number::<u64>(fraction)? * place)?;
        Some(Feedback { percent: if validity.is_zero() { 0 } else { percent }, validity, sequence })
    }
}

impl Emit for Feedback {
    fn emit(&self, out: &mut Vec<u8>) {
        put!(out, ";oc=", self.percent, ";oc-algo=\"loss\";oc-validity=", self.validity.as_millis() as u64);
        put!(out, ";oc-seq=", self.sequence / SEQUENCE_SCALE, ".");
        out.extend([10_000, 1000, 100, 10, 1].map(|place| b'0' + (self.sequence / place % 10) as u8));
    }
}

/// Whether the sender of a request with this top Via offers to obey the loss algorithm.
#[inline]
pub fn takes_part(via: &Via<'_>) -> bool {
    via.has_overload_parameter && via.params.get("oc").is_some() && allows_loss(via)
}

fn allows_loss(via: &Via<'_>) -> bool {
    via.params.get("oc-algo").is_none_or(|names| split_list(&unquote(names)).any(|name| text::is(name, "loss")))
}

/// A quick test of a Via header, which is false for nearly every one that has no overload control parameter.
#[inline]
pub fn may_have_parameters(header: &[u8]) -> bool {
    memchr::memchr_iter(b';', header)
        .any(|at| matches!(header[at + 1..].trim_ascii_start(), [b'o' | b'O', b'c' | b'C', ..]))
}

/// Writes a Via header's values without their overload control parameters, and adds `feedback` to the first. Text that
/// cannot be parsed is left out, since a more lenient parser might find such parameters in it.
pub fn write_without_parameters(out: &mut Vec<u8>, mut header: &[u8], mut feedback: Option<Feedback>) {
    let mut separator = "";
    while let Some((via, _)) = Via::parse_leniently(header) {
        put!(out, separator, via.text[..via.text.len() - via.params.as_bytes().len()]);
        for (name, value) in via.params.filter(|(name, _)| !is_overload_parameter(name)) {
            put!(out, ";", name, if value.is_empty() { "" } else { "=" }, value);
        }
        put!(out, feedback.take());
        (header, separator) = (via.rest, ", ");
    }
}
