//! A name-addr or addr-spec with parameters, as in From, To, Contact and Route (RFC 3261 20.10).

use super::{Params, Uri, chars, scan};
use crate::base::text::{self, take_while};

#[derive(Clone, Copy, Debug)]
pub struct Address<'a> {
    /// The whole value.
    pub text: &'a [u8],
    /// As written, with any quotes.
    pub display_name: &'a [u8],
    pub uri: Uri<'a>,
    pub params: Params<'a>,
    pub tag: Option<&'a [u8]>,
}

impl<'a> Address<'a> {
    #[inline]
    pub fn parse(text: &'a [u8]) -> Option<Address<'a>> {
        let (display_name, rest) = match text.first()? {
            b'"' => chars::quoted(text)?,
            // Phones write names such as "José" unquoted, though a token is ASCII.
            _ => take_while(text, |byte| chars::token(byte) || byte.is_ascii_whitespace() || !byte.is_ascii()),
        };
        let (display_name, uri, params) = match rest.trim_ascii_start().strip_prefix(b"<") {
            Some(enclosed) => {
                let (uri, params) = scan::split_once(enclosed, b'>')?;
                (display_name.trim_ascii_end(), uri, params)
            }
            None => {
                // Without brackets, the parameters belong to the header, and "?" and "," are not allowed.
                let (uri, params) = take_while(text, |byte| chars::uri(byte) && !b";?,".contains(&byte));
                (&text[..0], uri, params)
            }
        };
        let params = Params::new(params);
        let (mut walk, mut tag) = (params, None);
        for (name, value) in &mut walk {
            if text::is(name, "tag") && !value.is_empty() {
                tag = Some(value);
            }
        }
        walk.is_exhausted().then_some(Address { text, display_name, uri: Uri::parse(uri)?, params, tag })
    }
}
