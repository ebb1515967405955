//! XML with namespaces, limits and no entity expansion.
//!
//! [`Reader`] pulls events from message bodies without allocating;
//! [`Element`] is a tree for documents.

mod reader;
mod tree;

pub use reader::{QualifiedName, Reader, XmlEvent};
pub use tree::Element;

use super::Emit;

/// The deepest nesting of elements that is accepted.
pub const MAX_DEPTH: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct XmlError {
    /// Counted from 1.
    pub line: u32,
    pub cause: String,
}

/// Text made safe for element content and for a quoted attribute.
pub struct Escaped<'a>(pub &'a str);

impl Emit for Escaped<'_> {
    fn emit(&self, out: &mut Vec<u8>) {
        let needs_care = |byte: &u8| matches!(byte, b'&' | b'<' | b'>' | b'"' | b'\'' | ..0x20);
        let mut rest = self.0.as_bytes();
        while let Some(at) = rest.iter().position(needs_care) {
            out.extend_from_slice(&rest[..at]);
            out.extend_from_slice(match rest[at] {
                b'&' => b"&amp;",
                b'<' => b"&lt;",
                b'>' => b"&gt;",
                b'"' => b"&quot;",
                b'\'' => b"&apos;",
                // XML 1.0 has no way to write most control characters.
                _ => b" ",
            });
            rest = &rest[at + 1..];
        }
        out.extend_from_slice(rest);
    }
}

/// Parses an `xs:boolean`, in any letter case.
pub fn boolean(text: &str) -> Option<bool> {
    match text.trim() {
        "1" => Some(true),
        "0" => Some(false),
        word if word.eq_ignore_ascii_case("true") => Some(true),
        word if word.eq_ignore_ascii_case("false") => Some(false),
        _ => None,
    }
}
