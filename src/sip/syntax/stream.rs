//! Finding message boundaries in a byte stream (RFC 3261 18.3, RFC 5626 3.5.1).

use super::{Fault, Message, Name};
use crate::base::text;

#[derive(Debug, PartialEq, Eq)]
pub enum Frame {
    /// The buffer holds no whole frame yet.
    Incomplete,
    /// This many bytes are one message.
    Message(usize),
    /// A CRLF between messages. Every second one in a row completes a keep-alive ping.
    LineEnd { ping: bool },
    /// Framing is lost, so the stream must be closed. This many bytes may be enough to build a refusal from.
    Broken(Fault, usize),
}

/// Splits a stream into frames. It remembers how far it has searched, so that a message that arrives byte by byte costs
/// linear time.
#[derive(Debug, Default)]
pub struct Framer {
    searched: usize,
    /// The length of the current message, once its headers are complete.
    length: Option<usize>,
    after_line_end: bool,
}

impl Framer {
    /// Finds the frame at the start of `unread`. The caller must remove each frame before it asks for the next.
    pub fn next_frame(&mut self, unread: &[u8], max_size: usize) -> Frame {
        if self.length.is_none() {
            if unread.starts_with(b"\r\n") {
                self.searched = 0;
                self.after_line_end = !self.after_line_end;
                return Frame::LineEnd { ping: !self.after_line_end };
            }
            let from = self.searched.saturating_sub(3).min(unread.len());
            let Some(head) = head_length(unread, from) else {
                self.searched = unread.len();
                return if unread.len() > max_size {
                    Frame::Broken(Fault::TooLarge, max_size)
                } else {
                    Frame::Incomplete
                };
            };
            match body_length(&unread[..head]).map(|body| body.saturating_add(head)) {
                Ok(length) if length <= max_size => self.length = Some(length),
                Ok(_) => return Frame::Broken(Fault::TooLarge, head),
                Err(fault) => return Frame::Broken(fault, head),
            }
        }
        match self.length {
            Some(length) if length <= unread.len() => {
                *self = Framer::default();
                Frame::Message(length)
            }
            _ => Frame::Incomplete,
        }
    }
}

fn head_length(bytes: &[u8], from: usize) -> Option<usize> {
    let mut ends = memchr::memchr_iter(b'\n', &bytes[from..]).map(|at| from + at + 1);
    ends.find(|&end| bytes[..end].ends_with(b"\r\n\r\n") || bytes[..end].ends_with(b"\n\n"))
}

fn body_length(head: &[u8]) -> Result<usize, Fault> {
    let message = Message::parse(head)?;
    if let Some(fault @ (Fault::LineEnd | Fault::TooLarge)) = message.fault() {
        return Err(fault);
    }
    if message.is_repeated(Name::ContentLength) {
        return Err(Fault::Repeated(Name::ContentLength));
    }
    let length = message.header(Name::ContentLength).ok_or(Fault::Missing(Name::ContentLength))?;
    text::number(length).ok_or(Fault::Malformed(Name::ContentLength))
}
