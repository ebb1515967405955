//! Writing the rest of a message straight into the send batch.

use super::{Message, Name};
use crate::base::{Emit, Sink, put};

/// Writes the rest of a message: header lines, then at most one body.
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    ended: bool,
}

/// The `write` argument for a message that needs no more headers and no body.
pub fn no_more(_: &mut Writer<'_>) {}

impl<'a> Writer<'a> {
    /// Lets `write` add to the headers in `out`. If it writes no body, ends the message with an empty one.
    #[inline]
    pub fn complete(out: &'a mut Vec<u8>, write: impl FnOnce(&mut Writer<'a>)) {
        let mut writer = Writer { out, ended: false };
        write(&mut writer);
        if !writer.ended {
            put!(writer, "Content-Length: 0\r\n\r\n");
        }
    }

    #[inline]
    pub fn header(&mut self, name: &str, value: impl Emit) {
        put!(self, name, ": ", value, "\r\n");
    }

    /// Copies every header of one name, byte for byte.
    pub fn copy(&mut self, message: &Message<'_>, name: Name) {
        message.headers(name).for_each(|header| put!(self, header.line));
    }

    /// Ends the message with a body.
    pub fn body(&mut self, content_type: impl Emit, write: impl FnOnce(&mut Vec<u8>)) {
        put!(self, "Content-Type: ", content_type, "\r\nContent-Length: ");
        let digits_at = self.out.len();
        put!(self, "\r\n\r\n");
        write(self.out);
        let end = self.out.len();
        put!(self, end - digits_at - 4);
        let digits = self.out.len() - end;
        self.out[digits_at..].rotate_right(digits);
        self.ended = true;
    }

    /// Ends the message with the body of `message`, whose headers have been copied, with or without Content-Length.
    pub fn end_like(&mut self, message: &Message<'_>, length_written: bool) {
        if !length_written {
            self.header("Content-Length", message.body().len());
        }
        put!(self, "\r\n", message.body());
        self.ended = true;
    }
}

impl Sink for Writer<'_> {
    #[inline]
    fn buffer(&mut self) -> &mut Vec<u8> {
        self.out
    }
}

/// Any text, made safe between the quotes of a quoted string.
pub struct Quoted<'a>(pub &'a str);

impl Emit for Quoted<'_> {
    fn emit(&self, out: &mut Vec<u8>) {
        for byte in self.0.bytes() {
            match byte {
                b'"' | b'\\' => out.extend_from_slice(&[b'\\', byte]),
                ..b' ' | 0x7f => out.push(b' '),
                _ => out.push(byte),
            }
        }
    }
}
