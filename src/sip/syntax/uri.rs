//! SIP, SIPS, tel and other URIs (RFC 3261 19.1, RFC 3966).

use std::net::{IpAddr, Ipv6Addr};

use smallvec::SmallVec;

use super::{chars, scan};
use crate::base::text::{self, take_while};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Sip,
    Sips,
    Tel,
    Other,
}

/// A parsed URI. Its parts are not unescaped. A tel URI's number is its `user`.
#[derive(Clone, Copy, Debug)]
pub struct Uri<'a> {
    pub text: &'a [u8],
    pub scheme: Scheme,
    /// With the password, if there is one.
    pub user: &'a [u8],
    pub host: &'a [u8],
    pub port: Option<u16>,
    /// The parameters, from the first semicolon on.
    params: &'a [u8],
}

/// A URI spelled so that equal identities have equal bytes.
pub type Canonical = SmallVec<[u8; 128]>;

impl<'a> Uri<'a> {
    #[inline]
    pub fn parse(text: &'a [u8]) -> Option<Uri<'a>> {
        let (scheme, rest) = match text.strip_prefix(b"sip:") {
            Some(rest) => (Scheme::Sip, rest),
            None => scheme(text)?,
        };
        let mut uri = Uri { text, scheme, user: &[], host: &[], port: None, params: &[] };
        if matches!(scheme, Scheme::Tel | Scheme::Other) {
            if scheme == Scheme::Tel {
                (uri.user, uri.params) = take_while(rest, |byte| byte != b';');
                // Separators alone are no number (RFC 3966 section 3).
                without_separators(uri.user).next()?;
            }
            let whole = !rest.is_empty() && !rest.starts_with(b";") && rest.iter().all(|&byte| chars::uri(byte));
            return whole.then_some(uri);
        }
        let rest = match scan::span(rest, chars::userinfo) {
            (user @ [_, ..], [b'@', rest @ ..]) => {
                uri.user = user;
                rest
            }
            _ => rest,
        };
        let (host, rest) = host(rest)?;
        uri.host = host;
        let rest = match rest.strip_prefix(b":") {
            Some(rest) => {
                let (port, rest) = text::leading_number(rest)?;
                uri.port = Some(port);
                rest
            }
            None => rest,
        };
        let (params, headers) = take_while(rest, chars::uri_param);
        uri.params = params;
        let headers_valid = match headers {
            [] => true,
            [b'?', rest @ ..] => rest.iter().all(|&byte| chars::uri(byte)),
            _ => false,
        };
        (matches!(params, [] | [b';', ..]) && headers_valid).then_some(uri)
    }

    pub fn is_sip(&self) -> bool {
        matches!(self.scheme, Scheme::Sip | Scheme::Sips)
    }

    /// The URI up to its `?header=value` part, which a Request-URI may not have (19.1.1).
    pub fn without_headers(&self) -> &'a [u8] {
        if !self.is_sip() {
            return self.text;
        }
        let end = self.params.as_ptr() as usize - self.text.as_ptr() as usize + self.params.len();
        &self.text[..end]
    }

    pub fn ip(&self) -> Option<IpAddr> {
        text::ip(self.host)
    }

    /// The name and value of each parameter. One with no `=` has an empty value.
    pub fn params(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let params = self.params.split(|&byte| byte == b';').skip(1);
        params.map(|param| text::split_once(param, b'=').unwrap_or((param, &[])))
    }

    pub fn param(&self, name: &str) -> Option<&'a [u8]> {
        let matches = |found: &[u8]| unescape(found).map(|byte| byte.to_ascii_lowercase()).eq(name.bytes());
        self.params().find(|(found, _)| matches(found)).map(|(_, value)| value)
    }

    /// The form in which identities compare (RFC 3261 19.1.4, RFC 3966 section 4).
    /// Headers are left out, as are the parameters that a comparison ignores when only one side has them.
    pub fn canonical(&self) -> Canonical {
        let mut out = self.address_of_record();
        let significant: &[&str] = match self.scheme {
            Scheme::Sip | Scheme::Sips => &["maddr", "method", "transport", "ttl", "user"],
            Scheme::Tel => &["ext", "isub", "phone-context"],
            Scheme::Other => &[],
        };
        if !self.params.is_empty() {
            for (name, value) in significant.iter().filter_map(|name| Some((name, self.param(name)?))) {
                out.push(b';');
                out.extend_from_slice(name.as_bytes());
                out.push(b'=');
                let start = out.len();
                if self.scheme == Scheme::Tel && (*name == "ext" || value.starts_with(b"+")) {
                    out.extend(without_separators(value));
                } else {
                    push_normalised(&mut out, value);
                }
                out[start..].make_ascii_lowercase();
            }
        }
        out
    }

    /// The canonical form with no parameters at all (RFC 3261 10.3 step 5).
    pub fn address_of_record(&self) -> Canonical {
        let mut out = Canonical::new();
        match self.scheme {
            Scheme::Other => out.extend_from_slice(self.text),
            Scheme::Tel => {
                out.extend_from_slice(b"tel:");
                out.extend(without_separators(self.user));
            }
            Scheme::Sip | Scheme::Sips => {
                out.extend_from_slice(if self.scheme == Scheme::Sip { b"sip:" } else { b"sips:" });
                if !self.user.is_empty() {
                    push_normalised(&mut out, self.user);
                    out.push(b'@');
                }
                push_host(&mut out, self.host);
                if let Some(port) = self.port {
                    out.push(b':');
                    out.extend_from_slice(itoa::Buffer::new().format(port).as_bytes());
                }
            }
        }
        out
    }
}

fn scheme(text: &[u8]) -> Option<(Scheme, &[u8])> {
    let (name, rest) = take_while(text, |byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
    let rest = rest.strip_prefix(b":").filter(|_| name.first().is_some_and(u8::is_ascii_alphabetic))?;
    let known = [("sip", Scheme::Sip), ("sips", Scheme::Sips), ("tel", Scheme::Tel)];
    let found = known.into_iter().find(|(known, _)| text::is(name, known));
    Some((found.map_or(Scheme::Other, |(_, scheme)| scheme), rest))
}

/// Splits off a host name, an IPv4 address or a bracketed IPv6 address.
#[inline(always)]
pub(super) fn host(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    if bytes.starts_with(b"[") {
        let (host, rest) = bytes.split_at(memchr::memchr(b']', bytes)? + 1);
        return text::ip(host).map(|_| (host, rest));
    }
    Some(scan::span(bytes, chars::host)).filter(|(host, _)| !host.is_empty())
}

fn without_separators(number: &[u8]) -> impl Iterator<Item = u8> {
    number.iter().filter(|byte| !b"-.()".contains(byte)).map(u8::to_ascii_lowercase)
}

/// IPv6 addresses compare by value (RFC 5954 4.2).
fn push_host(out: &mut Canonical, host: &[u8]) {
    if let [b'[', address @ .., b']'] = host
        && let Ok(address) = text::lossy(address).parse::<Ipv6Addr>()
    {
        return out.extend_from_slice(format!("[{address}]").as_bytes());
    }
    let start = out.len();
    out.extend_from_slice(host);
    out[start..].make_ascii_lowercase();
}

/// The byte that a `%XX` at the start of `text` stands for.
fn escape_at(text: &[u8]) -> Option<u8> {
    text::hex(text.strip_prefix(b"%")?.get(..2)?).map(|byte| byte as u8)
}

/// The bytes of `text` with each `%XX` decoded.
pub fn unescape(mut text: &[u8]) -> impl Iterator<Item = u8> {
    std::iter::from_fn(move || {
        let (byte, length) = escape_at(text).map_or((*text.first()?, 1), |byte| (byte, 3));
        text = &text[length..];
        Some(byte)
    })
}

/// Appends `text` with its escapes normalised. Only an unreserved character equals its escape (19.1.4).
fn push_normalised(out: &mut Canonical, mut text: &[u8]) {
    while let Some(at) = memchr::memchr(b'%', text) {
        out.extend_from_slice(&text[..at]);
        text = &text[at..];
        let length = if escape_at(text).is_some() { 3 } else { 1 };
        match escape_at(text) {
            Some(byte) if chars::unreserved(byte) => out.push(byte),
            // Escape a lone "%", which could otherwise form an escape with what follows.
            None => out.extend_from_slice(b"%25"),
            _ => out.extend(text[..length].iter().map(u8::to_ascii_uppercase)),
        }
        text = &text[length..];
    }
    out.extend_from_slice(text);
}
