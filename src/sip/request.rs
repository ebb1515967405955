//! A received request that has passed the checks every role needs, and the
//! start of a response to it (RFC 3261 8.2.6, 18.2).

use std::ops::Deref;
use std::time::Duration;

use super::overload::{self, Feedback};
use super::{
    Context, Envelope, Fault, Flow, MAGIC_COOKIE, MediaType, Message, Method, Name, Role, StartLine, Status, Token,
    Uri, Via, Writer, is_overload_parameter,
};
use crate::base::{Emit, Secret, Sink, Slot, put, text};

/// In seconds.
const MAX_RETRY_AFTER: u64 = 5;

/// How a message reached us.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    pub flow: Flow,
    /// Whether the sender is a trusted peer, whose asserted identities are accepted.
    pub trusted: bool,
    /// How long the message waited in queues before it was handled.
    pub waited: Duration,
}

pub struct Request<'a> {
    pub message: &'a Message<'a>,
    envelope: Envelope<'a>,
    pub uri: Uri<'a>,
    pub max_forwards: Option<u8>,
    pub source: Source,
    /// The slot that the request was steered to.
    pub slot: Slot,
}

impl<'a> Deref for Request<'a> {
    type Target = Envelope<'a>;

    fn deref(&self) -> &Envelope<'a> {
        &self.envelope
    }
}

impl<'a> Request<'a> {
    #[inline]
    pub fn read(message: &'a Message<'a>, source: Source) -> Result<Request<'a>, Fault> {
        let StartLine::Request { method_name, uri, .. } = message.start() else {
            return Err(Fault::RequestLine);
        };
        let envelope = Envelope::read(message)?;
        if envelope.method_name != method_name {
            return Err(Fault::MethodMismatch);
        }
        let uri =
            Uri::parse(uri).filter(|uri| uri.without_headers().len() == uri.text.len()).ok_or(Fault::RequestUri)?;
        if message.is_repeated(Name::MaxForwards) {
            return Err(Fault::Repeated(Name::MaxForwards));
        }
        let max_forwards = message
            .header(Name::MaxForwards)
            .map(|value| text::number(value).ok_or(Fault::Malformed(Name::MaxForwards)));
        Ok(Request { message, envelope, uri, max_forwards: max_forwards.transpose()?, source, slot: Slot::default() })
    }

    /// A hash that identifies the transaction (17.2.3): equal for a request, its retransmissions, its CANCEL and the
    /// ACK of its failure. It includes `trusted`, so an untrusted peer cannot match a trusted one's transaction.
    #[inline]
    pub fn branch_hash(&self, secret: &Secret) -> u64 {
        let [a, b, c, d] = self.cseq.to_le_bytes();
        let [e, f] = self.via.port.unwrap_or(0).to_le_bytes();
        let numbers = [a, b, c, d, e, f, self.source.trusted.into()];
        let via = &self.via;
        if via.branch.len() > MAGIC_COOKIE.len() && via.branch.starts_with(MAGIC_COOKIE) {
            secret.hash(&[via.branch, via.host, self.call_id, &numbers])
        } else {
            secret.hash(&[via.text, self.uri.text, self.from.tag.unwrap_or_default(), self.call_id, &numbers])
        }
    }

    /// Whether the request has one Via, and so came straight from its user agent.
    pub fn is_direct(&self) -> bool {
        self.via.rest.is_empty() && !self.message.is_repeated(Name::Via)
    }

    /// Where responses go.
    #[inline]
    pub fn reply_flow(&self) -> Flow {
        reply_flow(&self.via, self.source.flow)
    }

    /// What a response sent now must tell the sender, if it takes part in overload control.
    #[inline]
    pub fn feedback(&self, cx: &Context) -> Option<Feedback> {
        cx.feedback_if(overload::takes_part(&self.via))
    }

    /// Writes the topmost Via header for forwarding, with `received` and `rport` filled in.
    #[inline]
    pub fn write_top_via(&self, out: &mut Vec<u8>) {
        write_top_via(out, &self.via, self.source.flow, None);
    }

    /// Writes the headers that a response copies from its request. `tag` is added to a To that has none.
    #[inline]
    pub fn write_echo(&self, out: &mut Vec<u8>, tag: Option<impl Emit>, feedback: Option<Feedback>) {
        write_top_via(out, &self.via, self.source.flow, feedback);
        self.message.headers(Name::Via).skip(1).for_each(|header| put!(out, header.line));
        put!(out, "From: ", self.from.text, "\r\nTo: ", self.to.text);
        if let (None, Some(tag)) = (self.to.tag, tag) {
            put!(out, ";tag=", tag);
        }
        put!(out, "\r\nCall-ID: ", self.call_id, "\r\nCSeq: ", self.cseq, " ", self.method_name, "\r\n");
    }

    /// Answers and keeps no state (8.2.7), so a flood costs no memory.
    pub fn reply_statelessly(&self, cx: &mut Context, status: Status, write: impl FnOnce(&mut Writer<'_>)) {
        if self.method == Method::Ack {
            return;
        }
        let tag =
            cx.issuer.stamp(Token { role: Role::STATELESS, slot: self.slot, secret: self.branch_hash(&cx.secret) });
        let feedback = self.feedback(cx);
        cx.out.send(self.reply_flow(), |out| {
            put!(out, "SIP/2.0 ", status, "\r\n");
            self.write_echo(out, Some(tag), feedback);
            Writer::complete(out, write);
        });
    }

    /// The seconds for the Retry-After of a refusal under overload. They vary from one request to the next, so that
    /// refused senders do not all return at once.
    pub fn retry_after(&self, cx: &Context) -> u8 {
        1 + (self.branch_hash(&cx.secret) % MAX_RETRY_AFTER) as u8
    }

    /// Sends a stateless 503. It has no Retry-After for a sender that is being asked to hold a share back, since that
    /// would stop all its requests (RFC 3261 21.5.4).
    pub fn reply_unavailable(&self, cx: &mut Context) {
        let seconds = self.feedback(cx).is_none_or(|feedback| feedback.percent == 0).then(|| self.retry_after(cx));
        self.reply_statelessly(cx, Status::SERVICE_UNAVAILABLE, |w| {
            seconds.into_iter().for_each(|seconds| w.header("Retry-After", seconds))
        });
    }

    /// Whether the request's Accept header is absent or allows this media type.
    pub fn accepts(&self, media_type: &str) -> bool {
        let mut ranges = self.message.list(Name::Accept).filter_map(MediaType::parse);
        !self.message.has(Name::Accept) || ranges.any(|range| range.covers(media_type))
    }

    /// The option tags in a Require or Proxy-Require header that are not among `supported`.
    pub fn unsupported(&self, name: Name, supported: &[&str]) -> Option<Vec<u8>> {
        if !self.message.has(name) {
            return None;
        }
        let unknown = self.message.list(name).filter(|tag| !supported.iter().any(|known| text::is(tag, known)));
        Some(unknown.collect::<Vec<_>>().join(&b", "[..])).filter(|list| !list.is_empty())
    }
}

impl Emit for Status {
    #[inline]
    fn emit(&self, out: &mut Vec<u8>) {
        put!(out, self.code(), " ", self.reason());
    }
}

/// Refuses a malformed request, with the fault as the reason phrase. Without a readable Via nothing is sent.
pub fn refuse_malformed(cx: &mut Context, message: &Message<'_>, from: Flow, fault: Fault) {
    if matches!(message.start(), StartLine::Response { .. } | StartLine::Request { method: Method::Ack, .. }) {
        return;
    }
    let Some((via, _)) = message.header(Name::Via).and_then(Via::parse_leniently) else { return };
    let secret = cx.secret.hash(&[via.text]);
    let tag = cx.issuer.stamp(Token { role: Role::STATELESS, slot: Slot::default(), secret });
    let mut filled_in =
        cx.feedback_if(overload::takes_part(&via)).zip(message.header(Name::Via)).map(|(feedback, top)| {
            let mut value = Vec::new();
            overload::write_without_parameters(&mut value, top, Some(feedback));
            value
        });
    cx.out.send(reply_flow(&via, from), |out| {
        put!(out, "SIP/2.0 ", fault.status().code(), " ", fault.to_string(), "\r\n");
        // A malformed header may hold a stray CR or LF, which is echoed as a space.
        let mut echo = |name: Name, value: &[u8], tag: Option<_>| {
            put!(out, name.as_str(), ": ");
            out.extend(value.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
            put!(out, tag.map(|_| ";tag="), tag, "\r\n");
        };
        message
            .headers(Name::Via)
            .for_each(|header| echo(Name::Via, filled_in.take().as_deref().unwrap_or(header.value()), None));
        for name in [Name::From, Name::To, Name::CallId, Name::CSeq] {
            if let Some(value) = message.header(name) {
                let untagged = name == Name::To && super::Address::parse(value).is_some_and(|to| to.tag.is_none());
                echo(name, value, untagged.then_some(tag));
            }
        }
        Writer::complete(out, super::no_more);
    });
}

/// Responses always go to the request's source IP address. Obeying `maddr`, or a `received` that the sender wrote,
/// would let it aim responses at a third party.
#[inline]
fn reply_flow(via: &Via<'_>, source: Flow) -> Flow {
    if via.has_rport && !source.transport.is_reliable() {
        return source;
    }
    let port = via.port.unwrap_or(source.transport.default_port());
    Flow { remote: source.remote.with_port(port), ..source }
}

/// Adds `received` (18.2.1) and fills in `rport` (RFC 3581 section 4). The sender's overload control parameters are
/// for this hop alone (RFC 7339 5.6), and give way to `feedback`.
fn write_top_via(out: &mut Vec<u8>, via: &Via<'_>, source: Flow, feedback: Option<Feedback>) {
    put!(out, "Via: ");
    if via.has_rport || via.has_received || via.has_overload_parameter {
        put!(out, via.text[..via.text.len() - via.params.as_bytes().len()]);
        for (name, value) in via.params {
            if text::is(name, "rport") {
                put!(out, ";rport=", source.remote.port());
            } else if !text::is(name, "received") && !is_overload_parameter(name) {
                put!(out, ";", name, if value.is_empty() { "" } else { "=" }, value);
            }
        }
    } else {
        put!(out, via.text);
    }
    if via.has_rport || text::ip(via.host) != Some(source.remote.ip()) {
        put!(out, ";received=", source.remote.ip());
    }
    put!(out, feedback, if via.rest.is_empty() { "" } else { ", " }, via.rest, "\r\n");
}
