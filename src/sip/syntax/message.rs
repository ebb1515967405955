//! A message as an index of its lines over the received bytes (RFC 3261 section 7).

use smallvec::SmallVec;

use super::{Fault, Method, Name, Status, chars, scan, split_list};
use crate::base::text::{self, take_while};

/// A message with more header lines is refused.
pub const MAX_HEADERS: usize = 128;
/// Offsets into the start line and headers are 16 bits.
const MAX_HEAD: usize = u16::MAX as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartLine<'a> {
    Request { method: Method, method_name: &'a [u8], uri: &'a [u8] },
    Response { status: Status, reason: &'a [u8] },
}

#[derive(Clone, Copy)]
struct HeaderSpan {
    name: Name,
    start: u16,
    /// The offset just after the colon.
    value: u16,
    /// The offset just after the last line's LF.
    end: u16,
}

/// One header, with its continuation lines.
#[derive(Clone, Copy)]
pub struct Header<'a> {
    pub name: Name,
    /// As received, from the name to the line end inclusive.
    pub line: &'a [u8],
    value_at: usize,
}

impl<'a> Header<'a> {
    #[inline]
    pub fn value(&self) -> &'a [u8] {
        match &self.line[self.value_at..] {
            [b' ', value @ .., b'\r', b'\n']
                if matches!(value, [b'!'..=u8::MAX, .., b'!'..=u8::MAX] | [b'!'..=u8::MAX]) =>
            {
                value
            }
            unusual => trimmed(unusual),
        }
    }

    /// The name as it was written.
    pub fn written_name(&self) -> &'a [u8] {
        take_while(self.line, chars::token).0
    }
}

#[cold]
fn trimmed(value: &[u8]) -> &[u8] {
    value.trim_ascii()
}

pub struct Message<'a> {
    bytes: &'a [u8],
    start: StartLine<'a>,
    fields: SmallVec<[HeaderSpan; 56]>,
    /// For each [`Name`], the index in `fields` of its first header plus one, or 0 if there is none.
    first: [u8; Name::COUNT + 1],
    /// A bit for each [`Name`] that has more than one header.
    repeated: u64,
    body: &'a [u8],
    fault: Option<Fault>,
}

impl<'a> Message<'a> {
    /// Indexes one message. It fails only if the bytes are not recognisably SIP. A damaged message is returned with a
    /// [`Message::fault`], so that it can be refused.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Message<'a>, Fault> {
        // Line ends before the start line are ignored (7.5).
        let bytes = take_while(bytes, |byte| byte == b'\r' || byte == b'\n').1;
        let head = &bytes[..bytes.len().min(MAX_HEAD)];
        let mut fault = None;
        let line = LineSpan::at(head, 0, &mut fault).ok_or(Fault::NotSip)?;
        let mut message = Message {
            bytes,
            start: start_line(&head[..line.content_end], &mut fault)?,
            fields: SmallVec::new(),
            first: [0; Name::COUNT + 1],
            repeated: 0,
            body: &[],
            fault,
        };
        match message.index_headers(head, line.end) {
            Ok(body_start) => message.delimit_body(body_start),
            Err(Fault::Unterminated) if bytes.len() > MAX_HEAD => message.fault = Some(Fault::TooLarge),
            Err(fault) => message.note(fault),
        }
        Ok(message)
    }

    #[inline]
    fn index_headers(&mut self, head: &[u8], mut at: usize) -> Result<usize, Fault> {
        loop {
            let mut line = LineSpan::at(head, at, &mut self.fault).ok_or(Fault::Unterminated)?;
            if line.content_end == at {
                return Ok(line.end);
            }
            let named = Name::before_colon(&head[at..]).or_else(|| any_name(&head[at..line.content_end]));
            while matches!(head.get(line.end), Some(b' ' | b'\t')) {
                line = LineSpan::at(head, line.end, &mut self.fault).ok_or(Fault::Unterminated)?;
            }
            match named {
                Some((name, length)) => self.index(name, at, at + length, line.end),
                None => self.note(Fault::HeaderLine),
            }
            at = line.end;
        }
    }

    #[inline]
    fn index(&mut self, name: Name, start: usize, value: usize, end: usize) {
        if self.fields.len() >= MAX_HEADERS {
            self.note(Fault::TooManyHeaders);
            // Past the limit, keep only what the refusal must echo.
            if name as usize > Name::ContentLength as usize || self.has(name) {
                return;
            }
        }
        self.fields.push(HeaderSpan { name, start: start as u16, value: value as u16, end: end as u16 });
        match &mut self.first[name as usize] {
            first @ 0 => *first = self.fields.len() as u8,
            _ => self.repeated |= 1 << name as u32,
        }
    }

    /// Finds the body. It ends at Content-Length or, without that header, at the end of the datagram (18.3).
    #[inline]
    fn delimit_body(&mut self, start: usize) {
        self.body = &self.bytes[start..];
        let Some(length) = self.header(Name::ContentLength) else { return };
        match text::number::<usize>(length).map(|length| self.body.get(..length)) {
            _ if self.is_repeated(Name::ContentLength) => self.note(Fault::Repeated(Name::ContentLength)),
            Some(Some(body)) => {
                self.body = body;
                self.bytes = &self.bytes[..start + body.len()];
            }
            Some(None) => self.note(Fault::Truncated),
            None => self.note(Fault::Malformed(Name::ContentLength)),
        }
    }

    fn note(&mut self, fault: Fault) {
        self.fault.get_or_insert(fault);
    }

    /// The first fault found, except that a bad line end or oversized headers override it, since they break framing.
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub fn start(&self) -> StartLine<'a> {
        self.start
    }

    pub fn body(&self) -> &'a [u8] {
        self.body
    }

    #[inline]
    fn view(&self, field: &HeaderSpan) -> Header<'a> {
        let line = &self.bytes[field.start.into()..field.end.into()];
        Header { name: field.name, line, value_at: (field.value - field.start).into() }
    }

    /// Every header, in order.
    #[inline]
    pub fn all_headers(&self) -> impl Iterator<Item = Header<'a>> {
        self.fields.iter().map(|field| self.view(field))
    }

    /// The headers of one name, in order.
    #[inline]
    pub fn headers(&self, name: Name) -> impl Iterator<Item = Header<'a>> {
        let fields = match usize::from(self.first[name as usize]) {
            0 => &[],
            first if self.is_repeated(name) => &self.fields[first - 1..],
            first => &self.fields[first - 1..first],
        };
        fields.iter().filter(move |field| field.name == name).map(|field| self.view(field))
    }

    /// The value of the first header of a name.
    #[inline]
    pub fn header(&self, name: Name) -> Option<&'a [u8]> {
        let index = usize::from(self.first[name as usize]).checked_sub(1)?;
        Some(self.view(&self.fields[index]).value())
    }

    /// The value of the first header called `name`, which need not be a [`Name`].
    pub fn header_named(&self, name: &str) -> Option<&'a [u8]> {
        match Name::from_bytes(name.as_bytes()) {
            Name::Other => {
                let mut others = self.headers(Name::Other);
                others.find(|header| text::is(header.written_name(), name)).map(|header| header.value())
            }
            known => self.header(known),
        }
    }

    /// The items of a comma-list header, over all its lines.
    pub fn list(&self, name: Name) -> impl Iterator<Item = &'a [u8]> {
        self.headers(name).flat_map(|header| split_list(header.value()))
    }

    /// Whether a comma-list header has `token` among its items.
    pub fn lists(&self, name: Name, token: &str) -> bool {
        self.list(name).any(|item| text::is(item, token))
    }

    /// Whether Privacy has `id`, which asks that the asserted identity be withheld (RFC 3325 9.3).
    pub fn asks_for_privacy(&self) -> bool {
        self.list(Name::Privacy)
            .flat_map(|value| value.split(|&byte| byte == b';'))
            .any(|value| text::is(value.trim_ascii(), "id"))
    }

    #[inline]
    pub fn has(&self, name: Name) -> bool {
        self.first[name as usize] != 0
    }

    #[inline]
    pub fn is_repeated(&self, name: Name) -> bool {
        self.repeated & 1 << name as u32 != 0
    }
}

/// Reads any header name, for when [`Name::before_colon`] cannot. Also returns the length through the colon.
fn any_name(line: &[u8]) -> Option<(Name, usize)> {
    let (name, rest) = scan::span(line, chars::token);
    let value = rest.trim_ascii_start().strip_prefix(b":").filter(|_| !name.is_empty())?;
    Some((Name::from_bytes(name), line.len() - value.len()))
}

struct LineSpan {
    content_end: usize,
    end: usize,
}

impl LineSpan {
    /// Finds the end of the line at `start`. A lone CR or LF is a fault, since the next hop might split lines
    /// elsewhere.
    #[inline(always)]
    fn at(head: &[u8], start: usize, fault: &mut Option<Fault>) -> Option<LineSpan> {
        let content_end = start + scan::find(&head[start..], *b"\r\n")?;
        if head[content_end..].starts_with(b"\r\n") {
            return Some(LineSpan { content_end, end: content_end + 2 });
        }
        *fault = Some(Fault::LineEnd);
        Some(LineSpan { content_end, end: content_end + 1 })
    }
}

#[inline]
fn start_line<'a>(line: &'a [u8], fault: &mut Option<Fault>) -> Result<StartLine<'a>, Fault> {
    if let Some(rest) = text::after(line, "SIP/2.0 ") {
        let (code, reason) = take_while(rest, |byte| byte != b' ');
        let status = text::number(code).and_then(Status::new).filter(|_| code.len() == 3);
        return Ok(StartLine::Response { status: status.ok_or(Fault::NotSip)?, reason: reason.trim_ascii() });
    }
    let (method_name, rest) = take_while(line, chars::token);
    let rest = rest.strip_prefix(b" ").filter(|_| !method_name.is_empty()).ok_or(Fault::NotSip)?;
    let (uri, version) = scan::split_once(rest, b' ').ok_or(Fault::NotSip)?;
    if version != b"SIP/2.0" && !text::is(version, "SIP/2.0") {
        let last = text::words(version).last().unwrap_or_default();
        text::after(last, "SIP/").ok_or(Fault::NotSip)?;
        fault.get_or_insert(if last == version { Fault::Version } else { Fault::RequestLine });
    }
    Ok(StartLine::Request { method: Method::from_name(method_name), method_name, uri })
}
