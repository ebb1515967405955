//! Media types and multipart bodies (RFC 2046 5.1, RFC 5621).

use smallvec::SmallVec;

use super::{Fault, Message, Name, Params, chars};
use crate::base::text::{self, take_while};
use crate::base::{Emit, Sink, put};

/// A body with more parts, or with multiparts nested deeper, is refused.
const MAX_PARTS: usize = 16;
const MAX_NESTING: usize = 3;

#[derive(Clone, Copy, Debug, Default)]
pub struct MediaType<'a> {
    major: &'a [u8],
    minor: &'a [u8],
    params: &'a [u8],
}

impl<'a> MediaType<'a> {
    pub fn parse(value: &'a [u8]) -> Option<MediaType<'a>> {
        let (major, rest) = take_while(value, chars::token);
        let rest = rest.trim_ascii_start().strip_prefix(b"/")?;
        let (minor, params) = take_while(rest.trim_ascii_start(), chars::token);
        (!major.is_empty() && !minor.is_empty()).then_some(MediaType { major, minor, params })
    }

    /// Compares with a type such as `application/sdp`.
    pub fn is(&self, name: &str) -> bool {
        name.len() == self.major.len() + 1 + self.minor.len()
            && name
                .split_once('/')
                .is_some_and(|(major, minor)| text::is(self.major, major) && text::is(self.minor, minor))
    }

    /// Whether this media range, from an Accept header, includes the type `name`.
    pub fn covers(&self, name: &str) -> bool {
        let major = name.split('/').next().unwrap_or(name);
        self.is(name) || (self.minor == b"*" && (self.major == b"*" || text::is(self.major, major)))
    }

    fn boundary(&self) -> Option<&'a [u8]> {
        let boundary = match Params::new(self.params).get("boundary")? {
            [b'"', inner @ .., b'"'] => inner,
            bare => bare,
        };
        (1..=70).contains(&boundary.len()).then_some(boundary)
    }
}

impl Emit for MediaType<'_> {
    fn emit(&self, out: &mut Vec<u8>) {
        put!(out, self.major, "/", self.minor);
        // Drop line ends: a part's Content-Type may be folded, or end in a bare line feed.
        out.extend(self.params.iter().filter(|byte| !byte.is_ascii_control()));
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Part<'a> {
    pub media_type: MediaType<'a>,
    pub content: &'a [u8],
    disposition: &'a [u8],
}

impl Part<'_> {
    /// Whether the sender marked it `handling=required` (RFC 3261 20.11).
    pub fn is_marked_required(&self) -> bool {
        self.handling_is("required")
    }

    pub fn is_marked_optional(&self) -> bool {
        self.handling_is("optional")
    }

    fn handling_is(&self, word: &str) -> bool {
        Params::split(self.disposition).1.get("handling").is_some_and(|value| text::is(value, word))
    }
}

/// The leaves of a body: the body itself, or the parts of its multiparts.
#[derive(Debug, Default)]
pub struct Parts<'a>(SmallVec<[Part<'a>; 4]>);

impl<'a> Parts<'a> {
    pub fn of(message: &Message<'a>) -> Result<Parts<'a>, Fault> {
        let mut parts = Parts::default();
        if !message.body().is_empty() {
            let content_type = message.header(Name::ContentType).ok_or(Fault::Missing(Name::ContentType))?;
            let media_type = MediaType::parse(content_type).ok_or(Fault::Malformed(Name::ContentType))?;
            let disposition = message.header(Name::ContentDisposition).unwrap_or_default();
            let whole = Part { media_type, content: message.body(), disposition };
            parts.add(whole, 0).ok_or(Fault::Multipart)?;
        }
        Ok(parts)
    }

    pub fn all(&self) -> &[Part<'a>] {
        &self.0
    }

    /// The content of the first part of a type.
    pub fn find(&self, media_type: &str) -> Option<&'a [u8]> {
        self.0.iter().find(|part| part.media_type.is(media_type)).map(|part| part.content)
    }

    fn add(&mut self, part: Part<'a>, nesting: usize) -> Option<()> {
        if !text::is(part.media_type.major, "multipart") {
            self.0.push(part);
            return (self.0.len() <= MAX_PARTS).then_some(());
        }
        let boundary = part.media_type.boundary().filter(|_| nesting < MAX_NESTING)?;
        let mut delimiter = Delimiter::find(part.content, boundary)?;
        while let Some(rest) = delimiter.after {
            delimiter = Delimiter::find(rest, boundary)?;
            self.add(read_part(delimiter.before)?, nesting + 1)?;
        }
        Some(())
    }
}

struct Delimiter<'a> {
    /// The content before the delimiter, without the line end that belongs to the delimiter.
    before: &'a [u8],
    /// The content after the delimiter's line. `None` for the close delimiter.
    after: Option<&'a [u8]>,
}

impl<'a> Delimiter<'a> {
    fn find(content: &'a [u8], boundary: &[u8]) -> Option<Delimiter<'a>> {
        let line_starts = std::iter::once(0).chain(memchr::memchr_iter(b'\n', content).map(|at| at + 1));
        line_starts.into_iter().find_map(|start| {
            let rest = content[start..].strip_prefix(b"--")?.strip_prefix(boundary)?;
            let after = match take_while(rest, |byte| byte == b' ' || byte == b'\t').1 {
                _ if rest.starts_with(b"--") => None,
                [b'\r', b'\n', after @ ..] | [b'\n', after @ ..] => Some(after),
                _ => return None,
            };
            let before = &content[..start.saturating_sub(1)];
            Some(Delimiter { before: before.strip_suffix(b"\r").unwrap_or(before), after })
        })
    }
}

fn read_part(mut rest: &[u8]) -> Option<Part<'_>> {
    let mut part = Part { media_type: MediaType::parse(b"text/plain")?, ..Part::default() };
    while !rest.is_empty() {
        if let [b'\r', b'\n', content @ ..] | [b'\n', content @ ..] = rest {
            part.content = content;
            break;
        }
        let unfolded = |&at: &usize| !matches!(rest.get(at + 1), Some(b' ' | b'\t'));
        let end = memchr::memchr_iter(b'\n', rest).find(unfolded).map_or(rest.len(), |at| at + 1);
        let (name, value) = text::split_once(&rest[..end], b':')?;
        match Name::from_bytes(name.trim_ascii()) {
            Name::ContentType => part.media_type = MediaType::parse(value.trim_ascii())?,
            Name::ContentDisposition => part.disposition = value.trim_ascii(),
            _ => {}
        }
        rest = &rest[end..];
    }
    Some(part)
}
