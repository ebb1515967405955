//! A session description, read in place.

use smallvec::SmallVec;

use super::Unacceptable;
use crate::base::text;

const MAX_SECTIONS: usize = 16;

/// A stream's direction, from the point of view of the side that wrote the SDP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Direction {
    #[default]
    SendRecv,
    SendOnly,
    RecvOnly,
    Inactive,
}

impl Direction {
    pub fn name(self) -> &'static str {
        match self {
            Direction::SendRecv => "sendrecv",
            Direction::SendOnly => "sendonly",
            Direction::RecvOnly => "recvonly",
            Direction::Inactive => "inactive",
        }
    }

    /// The same stream as the other side sees it.
    pub fn reversed(self) -> Direction {
        match self {
            Direction::SendOnly => Direction::RecvOnly,
            Direction::RecvOnly => Direction::SendOnly,
            symmetric => symmetric,
        }
    }

    pub fn sends(self) -> bool {
        matches!(self, Direction::SendRecv | Direction::SendOnly)
    }

    pub fn receives(self) -> bool {
        matches!(self, Direction::SendRecv | Direction::RecvOnly)
    }

    fn from_name(name: &[u8]) -> Option<Direction> {
        let all = [Direction::SendRecv, Direction::SendOnly, Direction::RecvOnly, Direction::Inactive];
        all.into_iter().find(|direction| direction.name().as_bytes() == name)
    }
}

/// An `m=` line and what applies to it.
#[derive(Clone, Debug, Default)]
pub struct Section<'a> {
    pub kind: &'a [u8],
    pub port: u16,
    pub protocol: &'a [u8],
    pub formats: &'a [u8],
    /// The address in `c=`.
    pub connection: &'a [u8],
    pub direction: Direction,
    /// Indices into the description's attributes.
    attributes: std::ops::Range<usize>,
}

#[derive(Debug, Default)]
pub struct Description<'a> {
    pub(super) sections: SmallVec<[Section<'a>; 4]>,
    attributes: SmallVec<[&'a [u8]; 24]>,
}

impl<'a> Description<'a> {
    pub fn parse(body: Option<&'a [u8]>) -> Result<Description<'a>, Unacceptable> {
        let mut lines = lines(body.ok_or(Unacceptable::Missing)?);
        if lines.next() != Some(b"v=0") {
            return Err(Unacceptable::Malformed);
        }
        let (mut description, mut session) = (Description::default(), Section::default());
        for line in lines {
            let [kind, b'=', value @ ..] = line else { return Err(Unacceptable::Malformed) };
            let (count, is_full) = (description.attributes.len(), description.sections.len() == MAX_SECTIONS);
            let current = description.sections.last_mut().unwrap_or(&mut session);
            match kind {
                b'm' if is_full => return Err(Unacceptable::TooManyStreams),
                b'm' => description.sections.push(media(value, &session, count).ok_or(Unacceptable::Malformed)?),
                b'c' => current.connection = text::words(value).nth(2).ok_or(Unacceptable::Malformed)?,
                b'a' => {
                    current.direction = Direction::from_name(value).unwrap_or(current.direction);
                    current.attributes.end = count + 1;
                    description.attributes.push(value);
                }
                _ => {}
            }
        }
        Ok(description)
    }

    /// The values of a section's `a=name:value` lines.
    pub(super) fn attributes(&self, section: &Section<'a>, name: &'static str) -> impl Iterator<Item = &'a [u8]> {
        let attributes = self.attributes[section.attributes.clone()].iter();
        attributes.filter_map(move |attribute| Some(text::after(attribute, name)?.strip_prefix(b":")?.trim_ascii()))
    }

    /// The value in a section's `a=name:format value` line, such as `a=rtpmap` or `a=fmtp`.
    pub(super) fn format_attribute(
        &self,
        section: &Section<'a>,
        name: &'static str,
        format: &[u8],
    ) -> Option<&'a [u8]> {
        self.attributes(section, name).find_map(|value| {
            let (found, rest) = text::take_while(value, |byte| !byte.is_ascii_whitespace());
            found.eq_ignore_ascii_case(format).then(|| rest.trim_ascii())
        })
    }
}

/// Splits at either CR or LF, so that no value that we copy into our own SDP can contain one.
fn lines(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    let all = std::iter::from_fn(move || {
        rest = rest.trim_ascii_start();
        let line;
        (line, rest) = rest.split_at(memchr::memchr2(b'\r', b'\n', rest).unwrap_or(rest.len()));
        Some(line.trim_ascii_end())
    });
    all.take_while(|line| !line.is_empty())
}

fn media<'a>(value: &'a [u8], session: &Section<'a>, first_attribute: usize) -> Option<Section<'a>> {
    let (kind, rest) = text::split_once(value, b' ')?;
    let (port, rest) = text::split_once(rest.trim_ascii_start(), b' ')?;
    let (protocol, formats) = text::split_once(rest.trim_ascii_start(), b' ')?;
    let port = text::number(text::take_while(port, |byte| byte != b'/').0)?;
    Some(Section {
        kind,
        port,
        protocol,
        formats: formats.trim_ascii(),
        attributes: first_attribute..first_attribute,
        ..*session
    })
}
