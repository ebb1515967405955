//! Our own Route and Record-Route values (RFC 3261 16.4, 16.6 step 4; RFC 5658).
//!
//! When a party to a dialog is untrusted, or cannot be reached by its headers alone, our Record-Route for its side
//! carries a flow token: the flow to that party, signed for this Call-ID.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use subtle::ConstantTimeEq;

use super::Proxy;
use super::destination::Rejection;
use crate::base::{Sink, put};
use crate::sip::{Address, Context, Fault, Flow, Name, Request, Scheme, Transport, Uri};

const TOKEN_LENGTH: usize = Flow::ENCODED_LENGTH + 1 + 8;

/// The flow to one party of a dialog, as a flow token carries it.
#[derive(Clone, Copy)]
pub struct DialogSide {
    pub flow: Flow,
    /// Whether requests must use `flow`, because the party is untrusted or its headers do not lead to it.
    pub pinned: bool,
}

/// A request's routing, after our own Route values are removed (16.4).
pub struct RouteSet<'a> {
    /// The Request-URI, restored if a strict router replaced it.
    pub uri: Uri<'a>,
    /// The indices of the Route values that remain.
    pub kept: std::ops::Range<usize>,
    /// The first Route value that remains.
    pub next: Option<Uri<'a>>,
    /// The flow token in the last of our own Route values.
    pub side: Option<DialogSide>,
}

impl Proxy {
    #[inline]
    pub(super) fn route_set<'a>(&self, cx: &Context, request: &Request<'a>) -> Result<RouteSet<'a>, Rejection> {
        let mut set = RouteSet { uri: request.uri, kept: 0..0, next: None, side: None };
        if !request.message.has(Name::Route) {
            return Ok(set);
        }
        let routes = || request.message.list(Name::Route);
        let parse = |value| {
            Address::parse(value).map(|address| address.uri).ok_or(Rejection::Malformed(Fault::Malformed(Name::Route)))
        };
        set.kept.end = routes().count();
        if let Some(last) =
            routes().last().filter(|_| request.uri.param("lr").is_some() && self.is_own(cx, &request.uri))
        {
            set.side = read_token(cx, request, &request.uri);
            set.uri = parse(last)?;
            set.kept.end -= 1;
        }
        for value in routes().take(set.kept.end) {
            let uri = parse(value)?;
            if !self.is_own(cx, &uri) {
                set.next = Some(uri);
                break;
            }
            set.side = read_token(cx, request, &uri);
            set.kept.start += 1;
        }
        Ok(set)
    }
}

/// Writes our Record-Route: one header if both sides can use the same, or else one for each (RFC 5658).
pub fn record_route(
    cx: &Context,
    request: &Request<'_>,
    downstream: DialogSide,
    to_untrusted: bool,
    out: &mut Vec<u8>,
) {
    let source = request.source;
    let upstream =
        DialogSide { flow: if source.trusted { request.reply_flow() } else { source.flow }, pinned: !source.trusted };
    // A client that connected to us may not listen for connections itself.
    let needs_tokens = upstream.pinned
        || downstream.pinned
        || to_untrusted
        || (request.is_direct() && source.flow.connection.is_some());
    let listener = |side: DialogSide| cx.listeners.shared(side.flow.listener);
    let sides = if needs_tokens || listener(upstream) != listener(downstream) {
        &[downstream, upstream][..]
    } else {
        &[upstream][..]
    };
    for &side in sides {
        let named = cx.listeners.get(listener(side));
        let is_sips = request.uri.scheme == Scheme::Sips && named.transport == Transport::Tls;
        put!(out, if is_sips { "Record-Route: <sips:" } else { "Record-Route: <sip:" });
        if needs_tokens {
            let mut text = [0; TOKEN_LENGTH / 3 * 4];
            let _ = URL_SAFE_NO_PAD.encode_slice(token(cx, request, side), &mut text);
            put!(out, text[..], "@");
        }
        if is_sips { put!(out, named.sent_by, ";lr>\r\n") } else { put!(out, named, ";lr>\r\n") }
    }
}

fn token(cx: &Context, request: &Request<'_>, side: DialogSide) -> [u8; TOKEN_LENGTH] {
    let mut token = [0; TOKEN_LENGTH];
    let (content, signature) = token.split_at_mut(Flow::ENCODED_LENGTH + 1);
    content[..Flow::ENCODED_LENGTH].copy_from_slice(&side.flow.encode());
    content[Flow::ENCODED_LENGTH] = side.pinned.into();
    signature.copy_from_slice(&cx.secret.hash(&[b"flow", content, request.call_id]).to_be_bytes());
    token
}

/// Reads and verifies a flow token. It is valid only within a dialog with the Call-ID that it was signed for.
fn read_token(cx: &Context, request: &Request<'_>, uri: &Uri<'_>) -> Option<DialogSide> {
    let mut bytes = [0; TOKEN_LENGTH];
    URL_SAFE_NO_PAD
        .decode_slice(uri.user, &mut bytes)
        .ok()
        .filter(|&length| length == TOKEN_LENGTH && request.to.tag.is_some())?;
    let side =
        DialogSide { flow: Flow::decode(&bytes[..Flow::ENCODED_LENGTH])?, pinned: bytes[Flow::ENCODED_LENGTH] != 0 };
    bool::from(token(cx, request, side).ct_eq(&bytes)).then_some(side)
}
