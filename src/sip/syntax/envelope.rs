//! The headers that every message must have, read and checked (RFC 3261 8.1.1).

use super::{Address, Fault, Message, Method, Name, Via, chars, scan};
use crate::base::text;

#[derive(Clone, Copy, Debug)]
pub struct Envelope<'a> {
    /// The topmost Via.
    pub via: Via<'a>,
    pub from: Address<'a>,
    pub to: Address<'a>,
    pub call_id: &'a [u8],
    pub cseq: u32,
    /// The method in CSeq, which responses have too.
    pub method: Method,
    pub method_name: &'a [u8],
}

impl<'a> Envelope<'a> {
    #[inline]
    pub fn read(message: &Message<'a>) -> Result<Envelope<'a>, Fault> {
        if let Some(fault) = message.fault() {
            return Err(fault);
        }
        let via = message.header(Name::Via).ok_or(Fault::Missing(Name::Via))?;
        let (cseq, method_name) = single(message, Name::CSeq, cseq)?;
        Ok(Envelope {
            via: Via::parse(via).ok_or(Fault::Malformed(Name::Via))?,
            from: single(message, Name::From, Address::parse)?,
            to: single(message, Name::To, Address::parse)?,
            call_id: single(message, Name::CallId, call_id)?,
            cseq,
            method: Method::from_name(method_name),
            method_name,
        })
    }
}

#[inline(always)]
fn single<'a, T>(message: &Message<'a>, name: Name, parse: impl Fn(&'a [u8]) -> Option<T>) -> Result<T, Fault> {
    if message.is_repeated(name) {
        return Err(Fault::Repeated(name));
    }
    parse(message.header(name).ok_or(Fault::Missing(name))?).ok_or(Fault::Malformed(name))
}

#[inline]
fn cseq(value: &[u8]) -> Option<(u32, &[u8])> {
    let (number, rest) = text::leading_number(value)?;
    let method = rest.trim_ascii_start();
    (method.len() < rest.len() && chars::is_token(method)).then_some((number, method))
}

#[inline]
fn call_id(value: &[u8]) -> Option<&[u8]> {
    (scan::is_graphic(value) && !value.is_empty()).then_some(value)
}
