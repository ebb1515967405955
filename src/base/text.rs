//! Reading ASCII protocol text held as bytes.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};

/// Equality without regard to ASCII case.
#[inline]
pub fn is(bytes: &[u8], word: &str) -> bool {
    bytes.eq_ignore_ascii_case(word.as_bytes())
}

/// What follows `prefix`, matched without regard to ASCII case.
#[inline]
pub fn after<'a>(bytes: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (head, rest) = bytes.split_at_checked(prefix.len())?;
    is(head, prefix).then_some(rest)
}

/// The parts before and after the first `separator`.
#[inline]
pub fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = memchr::memchr(separator, bytes)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

/// The longest prefix whose bytes all pass `accept`, and the rest.
#[inline]
pub fn take_while(bytes: &[u8], accept: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    let end = bytes.iter().position(|&byte| !accept(byte));
    bytes.split_at(end.unwrap_or(bytes.len()))
}

/// Splits at runs of white space.
pub fn words(bytes: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    bytes.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// A decimal number with no sign. `None` if it does not fit in `N`.
#[inline]
pub fn number<N: TryFrom<u64>>(digits: &[u8]) -> Option<N> {
    leading_number(digits).and_then(|(number, rest)| rest.is_empty().then_some(number))
}

/// Parses the leading digits as [`number`] does, and returns the remaining bytes too.
#[inline]
pub fn leading_number<N: TryFrom<u64>>(bytes: &[u8]) -> Option<(N, &[u8])> {
    let (mut value, mut rest) = (0u64, bytes);
    while let [digit @ b'0'..=b'9', after @ ..] = rest {
        (value, rest) = (value.checked_mul(10)?.checked_add((digit - b'0').into())?, after);
    }
    (rest.len() < bytes.len()).then_some((N::try_from(value).ok()?, rest))
}

/// Up to sixteen hexadecimal digits.
#[inline]
pub fn hex(digits: &[u8]) -> Option<u64> {
    const INVALID: u8 = 0x80;
    const VALUE: [u8; 256] = {
        let mut table = [INVALID; 256];
        let mut digit = 0;
        while digit < 16 {
            table[b"0123456789abcdef"[digit] as usize] = digit as u8;
            table[b"0123456789ABCDEF"[digit] as usize] = digit as u8;
            digit += 1;
        }
        table
    };
    let (mut value, mut seen) = (0u64, 0u8);
    for &byte in digits {
        let digit = VALUE[usize::from(byte)];
        seen |= digit;
        value = value << 4 | u64::from(digit);
    }
    (seen & INVALID == 0 && (1..=16).contains(&digits.len())).then_some(value)
}

/// An IPv4 address, or an IPv6 address with or without brackets.
pub fn ip(bytes: &[u8]) -> Option<IpAddr> {
    if let Some(ip) = ipv4(bytes) {
        return Some(ip.into());
    }
    let bare = match bytes {
        [b'[', inner @ .., b']'] => inner,
        // A shortcut for host names, most of which end in a letter that no address has.
        [.., last] if !last.is_ascii_hexdigit() && *last != b':' => return None,
        other => other,
    };
    let ip: IpAddr = std::str::from_utf8(bare).ok()?.parse().ok()?;
    Some(ip.to_canonical())
}

/// Reads what the standard library does, in a fraction of the time. Every proxied request has several addresses.
#[inline]
fn ipv4(mut bytes: &[u8]) -> Option<Ipv4Addr> {
    let mut octets = [0; 4];
    for (index, octet) in octets.iter_mut().enumerate() {
        if index > 0 {
            bytes = bytes.strip_prefix(b".")?;
        }
        (*octet, bytes) = match *bytes {
            [a @ b'1'..=b'2', b @ b'0'..=b'9', c @ b'0'..=b'9', ref rest @ ..] => {
                (((a - b'0') * 100).checked_add((b - b'0') * 10 + (c - b'0'))?, rest)
            }
            [a @ b'1'..=b'9', b @ b'0'..=b'9', ref rest @ ..] => ((a - b'0') * 10 + (b - b'0'), rest),
            [a @ b'0'..=b'9', ref rest @ ..] => (a - b'0', rest),
            _ => return None,
        };
    }
    bytes.is_empty().then_some(octets.into())
}

pub fn lossy(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn an_ipv4_address_reads_as_in_the_standard_library(text in r"(0?[0-2]?[0-9]{1,2}\.){3}[0-3]?[0-9]{0,2}[.a]?") {
            prop_assert_eq!(ipv4(text.as_bytes()), text.parse().ok());
        }
    }
}
