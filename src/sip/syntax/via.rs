//! One value of a Via header (RFC 3261 20.42, RFC 3581).

use super::{Params, chars, uri};
use crate::base::text::{self, take_while};

/// A branch with this prefix is unique to its transaction (RFC 3261 8.1.1.7).
pub const MAGIC_COOKIE: &[u8] = b"z9hG4bK";

#[derive(Clone, Copy, Debug)]
pub struct Via<'a> {
    /// The text of this value, without any that follow it.
    pub text: &'a [u8],
    /// The values after it in the same header, if any.
    pub rest: &'a [u8],
    pub transport: &'a [u8],
    pub host: &'a [u8],
    pub port: Option<u16>,
    pub params: Params<'a>,
    /// Empty if there is none.
    pub branch: &'a [u8],
    pub has_rport: bool,
    pub has_received: bool,
    /// Whether any parameter is one of overload control (RFC 7339).
    pub has_overload_parameter: bool,
}

impl<'a> Via<'a> {
    /// The first value of a Via header.
    #[inline]
    pub fn parse(header: &'a [u8]) -> Option<Via<'a>> {
        Via::parse_leniently(header).and_then(|(via, whole)| whole.then_some(via))
    }

    /// Parses enough of a Via to send a refusal. The flag is false if its parameters are malformed.
    #[inline]
    pub fn parse_leniently(header: &'a [u8]) -> Option<(Via<'a>, bool)> {
        let rest = match header.strip_prefix(b"SIP/2.0/") {
            Some(rest) => rest,
            None => token_and_slash(token_and_slash(header)?)?,
        };
        let (transport, rest) = take_while(rest.trim_ascii_start(), chars::token);
        let (host, mut rest) = uri::host(rest.trim_ascii_start())?;
        let mut port = None;
        if let Some(after_colon) = rest.trim_ascii_start().strip_prefix(b":") {
            let (number, after_port) = text::leading_number(after_colon.trim_ascii_start())?;
            (port, rest) = (Some(number), after_port);
        }
        let mut walk = Params::new(rest);
        let (mut branch, mut has_rport, mut has_received) = (&header[..0], false, false);
        let mut has_overload_parameter = false;
        for (name, value) in &mut walk {
            match name.len() {
                6 if text::is(name, "branch") => branch = value,
                5 if text::is(name, "rport") => has_rport = true,
                8 if text::is(name, "received") => has_received = true,
                _ => has_overload_parameter |= is_overload_parameter(name),
            }
        }
        let unread = walk.as_bytes();
        let text = &header[..header.len() - unread.len()];
        let params = Params::new(&rest[..rest.len() - unread.len()]);
        let (rest, whole) = match unread.trim_ascii_start() {
            [b',', rest @ ..] => (rest.trim_ascii_start(), true),
            other => (&other[..0], other.is_empty()),
        };
        Some((
            Via { text, rest, transport, host, port, params, branch, has_rport, has_received, has_overload_parameter },
            whole,
        ))
    }
}

/// Whether a Via parameter is one of the four that RFC 7339 defines.
#[inline]
pub fn is_overload_parameter(name: &[u8]) -> bool {
    ["oc", "oc-algo", "oc-validity", "oc-seq"].into_iter().any(|known| text::is(name, known))
}

fn token_and_slash(bytes: &[u8]) -> Option<&[u8]> {
    let (token, rest) = take_while(bytes.trim_ascii_start(), chars::token);
    rest.trim_ascii_start().strip_prefix(b"/").filter(|_| !token.is_empty())
}
