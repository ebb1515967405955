//! Reads as much of a SIP message as the generator needs.
//!
//! A proxy passes on the generator's own headers as they were written, so only the long names are known, in their
//! usual case, with one value on a line.

use memchr::{memchr, memmem};

/// The values of a header that may come several times.
#[derive(Default)]
pub struct Values<'a> {
    values: [&'a [u8]; 4],
    count: usize,
}

impl<'a> Values<'a> {
    fn push(&mut self, value: &'a [u8]) -> Option<()> {
        *self.values.get_mut(self.count)? = value;
        self.count += 1;
        Some(())
    }

    pub fn all(&self) -> &[&'a [u8]] {
        &self.values[..self.count]
    }

    pub fn first(&self) -> &'a [u8] {
        self.values[0]
    }
}

/// A header that is absent is empty.
#[derive(Default)]
pub struct Message<'a> {
    /// None in a request.
    pub status: Option<u16>,
    pub vias: Values<'a>,
    pub record_routes: Values<'a>,
    pub from: &'a [u8],
    pub to: &'a [u8],
    pub call_id: &'a [u8],
    pub cseq: &'a [u8],
    pub contact: &'a [u8],
    pub max_forwards: &'a [u8],
    pub challenge: &'a [u8],
    pub body: &'a [u8],
}

impl<'a> Message<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Message<'a>> {
        let (start, mut rest) = line(bytes)?;
        let status = start.strip_prefix(b"SIP/2.0 ").and_then(number).and_then(|code| code.try_into().ok());
        let (mut message, mut length) = (Message { status, ..Message::default() }, None);
        loop {
            let header;
            (header, rest) = line(rest)?;
            if header.is_empty() {
                message.body = rest;
                return (length? == rest.len() as u64 && message.vias.count > 0).then_some(message);
            }
            let colon = header.iter().position(|&byte| byte == b':')?;
            let value = header[colon + 1..].trim_ascii_start();
            match &header[..colon] {
                b"Via" => message.vias.push(value)?,
                b"Record-Route" => message.record_routes.push(value)?,
                b"From" => message.from = value,
                b"To" => message.to = value,
                b"Call-ID" => message.call_id = value,
                b"CSeq" => message.cseq = value,
                b"Contact" => message.contact = value,
                b"Max-Forwards" => message.max_forwards = value,
                b"WWW-Authenticate" => message.challenge = value,
                b"Content-Length" => length = number(value),
                _ => {}
            }
        }
    }

    pub fn method(&self) -> &'a [u8] {
        self.cseq.rsplit(|&byte| byte == b' ').next().unwrap_or_default()
    }
}

fn line(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = memchr(b'\n', bytes)?;
    Some((bytes[..end].strip_suffix(b"\r")?, &bytes[end + 1..]))
}

/// Splits off a stream's first message, once it is complete.
pub fn split_first(stream: &[u8]) -> Option<(&[u8], &[u8])> {
    let (mut rest, mut length) = (stream, 0);
    loop {
        let header;
        (header, rest) = line(rest)?;
        if header.is_empty() {
            return stream.split_at_checked((stream.len() - rest.len()).checked_add(length)?);
        }
        if let Some(value) = header.strip_prefix(b"Content-Length:") {
            length = number(value.trim_ascii_start())? as usize;
        }
    }
}

/// The decimal number with which `bytes` begin.
pub fn number(bytes: &[u8]) -> Option<u64> {
    let digits = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
    str::from_utf8(&bytes[..digits]).ok()?.parse().ok()
}

/// What follows the first `needle`.
pub fn after<'a>(bytes: &'a [u8], needle: &[u8]) -> Option<&'a [u8]> {
    memmem::find(bytes, needle).map(|at| &bytes[at + needle.len()..])
}

/// What lies between the first `start` and the next `end`.
pub fn between<'a>(bytes: &'a [u8], start: &[u8], end: u8) -> Option<&'a [u8]> {
    let rest = after(bytes, start)?;
    Some(&rest[..memchr(end, rest)?])
}

/// The port in a Via, or in a URI without its scheme.
pub fn port(value: &[u8]) -> Option<u16> {
    let address = &value[..memchr(b';', value).unwrap_or(value.len())];
    number(&address[memchr(b':', address)? + 1..])?.try_into().ok()
}
