//! Comma lists and semicolon parameters (RFC 3261 7.3.1).

use std::borrow::Cow;

use super::{chars, scan};
use crate::base::text::{is, take_while};

/// The first item of a comma list, trimmed, and what follows its comma.
/// Commas in quotes and in angle brackets do not separate.
#[inline]
pub fn first_item(list: &[u8]) -> (&[u8], Option<&[u8]>) {
    let mut at = 0;
    while let Some(offset) = scan::find(&list[at..], *b",\"<") {
        at += offset;
        let enclosed = match list[at] {
            b',' => return (list[..at].trim_ascii(), Some(&list[at + 1..])),
            b'"' => chars::quoted(&list[at..]).map(|(quoted, _)| quoted.len()),
            _ => memchr::memchr(b'>', &list[at..]),
        };
        match enclosed {
            Some(length) => at += length,
            None => break,
        }
    }
    (list.trim_ascii(), None)
}

/// The items of a comma list, without the empty ones.
pub fn split_list(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(list);
    std::iter::from_fn(move || {
        let (item, after) = first_item(rest?);
        rest = after;
        Some(item)
    })
    .filter(|item| !item.is_empty())
}

/// A value without its quotes and backslashes, if it had any.
pub fn unquote(value: &[u8]) -> Cow<'_, [u8]> {
    let [b'"', inner @ .., b'"'] = value else {
        return Cow::Borrowed(value);
    };
    if !inner.contains(&b'\\') {
        return Cow::Borrowed(inner);
    }
    let mut plain = Vec::with_capacity(inner.len());
    let mut bytes = inner.iter().copied();
    while let Some(byte) = bytes.next() {
        plain.extend(if byte == b'\\' { bytes.next() } else { Some(byte) });
    }
    Cow::Owned(plain)
}

/// The `;name=value` list that ends a header value. A bare name has an empty
/// value, and a quoted value keeps its quotes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Params<'a>(&'a [u8]);

impl<'a> Params<'a> {
    /// `text` is empty or begins at the first semicolon.
    pub fn new(text: &'a [u8]) -> Params<'a> {
        Params(text)
    }

    /// Splits a value such as `90;refresher=uac` at its first semicolon.
    pub fn split(value: &'a [u8]) -> (&'a [u8], Params<'a>) {
        let (head, params) = take_while(value, |byte| byte != b';');
        (head.trim_ascii(), Params(params))
    }

    pub fn as_bytes(self) -> &'a [u8] {
        self.0
    }

    pub fn get(mut self, name: &str) -> Option<&'a [u8]> {
        self.find(|(found, _)| is(found, name)).map(|(_, value)| value)
    }

    /// Whether all the text has been read. False after iterating means that a parameter was malformed.
    pub fn is_exhausted(self) -> bool {
        self.0.trim_ascii_start().is_empty()
    }
}

impl<'a> Iterator for Params<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let rest = self.0.trim_ascii_start().strip_prefix(b";")?.trim_ascii_start();
        let (name, rest) = take_while(rest, chars::token);
        if name.is_empty() {
            return None;
        }
        let (value, rest) = match rest.trim_ascii_start().strip_prefix(b"=").map(<[u8]>::trim_ascii_start) {
            Some(value @ [b'"', ..]) => chars::quoted(value)?,
            Some(value) => scan::span(value, chars::param_value),
            None => rest.split_at(0),
        };
        self.0 = rest;
        Some((name, value))
    }
}
