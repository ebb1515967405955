//! A received response that has passed the checks every role needs.

use std::ops::Deref;

use super::overload::{self, Feedback};
use super::{Envelope, Fault, Issuer, MAGIC_COOKIE, Message, Name, Source, StartLine, Status, Token, Writer};
use crate::base::{Sink, put};

pub struct Response<'a> {
    pub message: &'a Message<'a>,
    envelope: Envelope<'a>,
    pub status: Status,
    pub reason: &'a [u8],
    pub source: Source,
}

impl<'a> Deref for Response<'a> {
    type Target = Envelope<'a>;

    fn deref(&self) -> &Envelope<'a> {
        &self.envelope
    }
}

impl<'a> Response<'a> {
    #[inline]
    pub fn read(message: &'a Message<'a>, source: Source) -> Result<Response<'a>, Fault> {
        let StartLine::Response { status, reason } = message.start() else {
            return Err(Fault::NotSip);
        };
        Ok(Response { message, envelope: Envelope::read(message)?, status, reason, source })
    }

    /// The token in the top Via's branch, if the request was ours.
    #[inline]
    pub fn branch(&self, issuer: Issuer) -> Option<Token> {
        issuer.read(self.via.branch.strip_prefix(MAGIC_COOKIE)?)
    }

    /// Whether there is a Via below ours.
    pub fn has_more_vias(&self) -> bool {
        !self.via.rest.is_empty() || self.message.is_repeated(Name::Via)
    }

    /// Writes the response without our Via, and otherwise byte for byte (RFC 3261 16.7 step 3). The exception
    /// is overload control: the next Via gets `feedback`, and none keeps what came from downstream (RFC 7339 5.4).
    pub fn write_relayed(&self, out: &mut Vec<u8>, more_headers: &[u8], mut feedback: Option<Feedback>) {
        put!(out, "SIP/2.0 ", self.status.code(), " ", self.reason, "\r\n");
        let mut top = true;
        for header in self.message.all_headers() {
            if header.name != Name::Via {
                put!(out, header.line);
                continue;
            }
            let is_ours = std::mem::take(&mut top);
            let values = if is_ours { self.via.rest } else { header.value() };
            if !values.is_empty() && (feedback.is_some() || overload::may_have_parameters(values)) {
                put!(out, "Via: ");
                overload::write_without_parameters(out, values, feedback.take());
                put!(out, "\r\n");
            } else if !is_ours {
                put!(out, header.line);
            } else if !values.is_empty() {
                put!(out, "Via: ", values, "\r\n");
            }
        }
        put!(out, more_headers);
        Writer::complete(out, |w| w.end_like(self.message, self.message.has(Name::ContentLength)));
    }
}
