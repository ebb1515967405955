//! The kinds of value that keys take. Spaces around a string do not count.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

use super::section::Value;
use crate::base::{Addr, text as ascii};
use crate::directory::{Host, Id, Locator};
use crate::sip::{Transport, Uri};

/// The longest duration accepted. No timer needs more, and sums of such durations cannot overflow.
const LONGEST: Duration = Duration::from_secs(366 * 86_400);

/// A string without trimming, as a password needs.
pub fn exact_text(value: &Value<'_>) -> Result<String, String> {
    value
        .as_str()
        .map(str::to_owned)
        .ok_or_else(|| format!("expected a string in quotes, and found {}", value.type_str()))
}

pub fn text(value: &Value<'_>) -> Result<String, String> {
    exact_text(value).map(|text| text.trim().to_owned())
}

/// A string that `parse` accepts. `expected` completes "is not ...".
pub fn parsed<T>(value: &Value<'_>, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T, String> {
    let text = text(value)?;
    parse(&text).ok_or_else(|| format!("\"{}\" is not {expected}", text.escape_debug()))
}

pub fn boolean(value: &Value<'_>) -> Result<bool, String> {
    value.as_bool().ok_or_else(|| "expected true or false, without quotes".into())
}

pub fn number<N: TryFrom<i64> + PartialOrd + Display>(
    range: RangeInclusive<N>,
) -> impl Fn(&Value<'_>) -> Result<N, String> {
    move |value| {
        let integer =
            value.as_integer().and_then(|integer| i64::from_str_radix(integer.as_str(), integer.radix()).ok());
        let number =
            integer.or_else(|| value.as_str()?.trim().parse().ok()).and_then(|number| N::try_from(number).ok());
        number
            .filter(|number| range.contains(number))
            .ok_or_else(|| format!("expected a whole number from {} to {}", range.start(), range.end()))
    }
}

pub fn choice<T: Copy>(options: &[(&'static str, T)]) -> impl Fn(&Value<'_>) -> Result<T, String> {
    move |value| {
        let names: Vec<String> = options.iter().map(|(name, _)| format!("\"{name}\"")).collect();
        parsed(value, &names.join(" or "), |text| {
            options.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, option)| *option)
        })
    }
}

pub fn duration(value: &Value<'_>) -> Result<Duration, String> {
    const EXPECTED: &str = "a duration of at most a year with its unit, such as \"500ms\", \"30s\" or \"10m\"";
    value.as_str().ok_or_else(|| format!("expected {EXPECTED}"))?;
    parsed(value, EXPECTED, |text| humantime::parse_duration(text).ok().filter(|duration| *duration <= LONGEST))
}

/// A duration above zero, for a timer that would otherwise spin.
pub fn period(value: &Value<'_>) -> Result<Duration, String> {
    duration(value).and_then(|duration| {
        if duration < Duration::from_millis(1) { Err("must be at least 1ms".into()) } else { Ok(duration) }
    })
}

/// A period, or `word` for none.
pub fn period_or(word: &'static str) -> impl Fn(&Value<'_>) -> Result<Option<Duration>, String> {
    move |value| match text(value) {
        Ok(text) if text.eq_ignore_ascii_case(word) => Ok(None),
        _ => period(value).map(Some).map_err(|cause| format!("{cause}, or \"{word}\"")),
    }
}

/// A duration that goes into a header as whole seconds.
pub fn seconds(value: &Value<'_>) -> Result<u32, String> {
    duration(value).and_then(|duration| {
        Some(duration.as_secs() as u32).filter(|&seconds| seconds > 0).ok_or("must be at least 1s".into())
    })
}

pub fn id(value: &Value<'_>) -> Result<Id, String> {
    Id::parse(&text(value)?)
}

pub fn is_host(text: &str) -> bool {
    Uri::parse(format!("sip:{text}").as_bytes()).is_some_and(|uri| uri.host.len() == text.len())
}

pub fn host(value: &Value<'_>) -> Result<String, String> {
    parsed(value, "a host name or address", |text| is_host(text).then(|| text.to_ascii_lowercase()))
}

pub fn ip(value: &Value<'_>) -> Result<IpAddr, String> {
    parsed(value, "an IP address", |text| ascii::ip(text.as_bytes()))
}

pub fn network(value: &Value<'_>) -> Result<IpNet, String> {
    parsed(value, "an address or a network such as 192.0.2.0/24", |text| {
        text.parse().ok().or_else(|| ascii::ip(text.as_bytes()).map(IpNet::from))
    })
}

pub fn socket_address(default_port: u16) -> impl Fn(&Value<'_>) -> Result<SocketAddr, String> {
    move |value| {
        parsed(value, "an IP address with a port", |text| {
            text.parse().ok().or_else(|| Some((ascii::ip(text.as_bytes())?, default_port).into()))
        })
    }
}

pub fn locator(value: &Value<'_>) -> Result<Locator, String> {
    Locator::parse(&text(value)?)
}

pub fn listener(value: &Value<'_>) -> Result<(Transport, Addr), String> {
    let Locator { transport, host, port } = locator(value)?;
    let transport = transport.unwrap_or(Transport::Udp);
    match host {
        Host::Ip(ip) => Ok((transport, Addr::new(ip, port.unwrap_or(transport.default_port())))),
        Host::Name(name) => {
            Err(format!("\"{name}\" is not an IP address; write udp:, tcp: or tls:, an address and a port"))
        }
    }
}

/// Gives `None` for the word "any".
pub fn port_range(value: &Value<'_>) -> Result<Option<RangeInclusive<u16>>, String> {
    parsed(value, "\"any\" or a range such as \"20000-20999\" that holds an even port and the next", |text| {
        let range = text
            .split_once(['-', '\u{2013}'])
            .and_then(|(first, last)| Some(first.trim().parse::<u16>().ok()?..=last.trim().parse().ok()?));
        let holds_pair = |range: &RangeInclusive<u16>| {
            *range.start() > 0 && u32::from(*range.start()).next_multiple_of(2) < u32::from(*range.end())
        };
        if text.eq_ignore_ascii_case("any") { Some(None) } else { range.filter(holds_pair).map(Some) }
    })
}
