//! The SIP headers that mark a request as MCPTT, and its priority.

use std::sync::LazyLock;

use memchr::memmem::Finder;

use super::Priorities;
use crate::base::{Emit, Sink, put, text};
use crate::directory::{Id, Urgency};
use crate::media::Signalling;
use crate::role::Env;
use crate::sip::{Address, Canonical, Flow, Message, Name, Params, Transport, Writer, unescape, unquote};

const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";

/// A private header in which the participating function gives the controlling function a client's signalling address.
/// It is trusted only on the internal transport.
pub const CLIENT_SOURCE: &str = "Muster-Source";

/// The feature tags of a focus's Contact (6.3.3.1.2 step 1).
pub const FOCUS_FEATURES: &str =
    ";+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";isfocus";

/// The headers that mark a request as MCPTT (6.3.3.1.2 steps 2 to 4). The last has its name from RFC 6050.
pub const SERVICE: &str = "Accept-Contact: *;+g.3gpp.mcptt;require;explicit\r\n\
    Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit\r\n\
    P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt\r\n";

/// The Resource-Priority namespaces of RFC 8101. Each has the values 0 to 15.
const NAMESPACES: [&str; 2] = ["mcpttp", "mcpttq"];

fn feature<'a>(message: &Message<'a>, tag: &'static str) -> impl Iterator<Item = &'a [u8]> {
    let params = message.list(Name::AcceptContact).flat_map(|value| Params::split(value).1);
    params.filter(move |(name, _)| text::is(name.strip_prefix(b"+").unwrap_or(name), tag)).map(|(_, value)| value)
}

pub fn asks_for_mcptt_feature(message: &Message<'_>) -> bool {
    feature(message, "g.3gpp.mcptt").any(|value| !text::is(&unquote(value), "false"))
}

pub fn asks_for_mcptt_service(message: &Message<'_>) -> bool {
    let is_icsi = |item: &[u8]| unescape(item.trim_ascii()).map(|byte| byte.to_ascii_lowercase()).eq(ICSI.bytes());
    feature(message, "g.3gpp.icsi-ref").any(|value| unquote(value).split(|&byte| byte == b',').any(is_icsi))
}

pub fn asserted_identity(message: &Message<'_>) -> Option<Canonical> {
    Id::canonical(Address::parse(message.list(Name::PAssertedIdentity).next()?)?.uri.text)
}

/// The address that a leg's signalling comes from. Behind our own participating function, that is the client's.
pub fn signalling_of(cx: &Env, message: &Message<'_>, flow: Flow) -> Signalling {
    let client_source =
        (flow.transport == Transport::Internal).then(|| text::lossy(message.header_named(CLIENT_SOURCE)?).parse().ok());
    let source = client_source.flatten().unwrap_or(flow.remote);
    Signalling { source, may_be_nat: !cx.router.routes().has_server_at(source.ip()) }
}

/// The quoted text of each Warning header.
pub fn warnings<'a>(message: &Message<'a>) -> impl Iterator<Item = &'a [u8]> {
    message.list(Name::Warning).filter_map(|value| text::split_once(value, b'"')?.1.strip_suffix(b"\""))
}

/// Writes the headers of an INFO whose body belongs to the info package `package` (RFC 6086 4.3.1).
pub fn write_package(w: &mut Writer<'_>, package: &str) {
    put!(w, "Info-Package: ", package, "\r\nContent-Disposition: Info-Package\r\n");
}

/// Whether a response has `P-Answer-State: Unconfirmed`: a server expects the client to answer automatically
/// (RFC 4964).
pub fn is_unconfirmed(message: &Message<'_>) -> bool {
    message.header(Name::PAnswerState).is_some_and(|value| text::is(Params::split(value).0, "Unconfirmed"))
}

impl Priorities {
    /// Whether `value` is a Resource-Priority value that RFC 8101 defines.
    pub fn is_valid(value: &[u8]) -> bool {
        text::split_once(value, b'.').is_some_and(|(namespace, level)| {
            NAMESPACES.iter().any(|known| text::is(namespace, known))
                && text::number::<u8>(level).is_some_and(|level| level < 16)
        })
    }

    /// The highest urgency whose value is in the Resource-Priority header.
    pub fn claimed_by(&self, message: &Message<'_>) -> Urgency {
        let mut raised = [Urgency::Emergency, Urgency::ImminentPeril].into_iter();
        raised.find(|&urgency| message.lists(Name::ResourcePriority, self.of(urgency))).unwrap_or_default()
    }
}

/// Whether a request requires `resource-priority` but has no value that we know, which calls for 417 (RFC 4412 4.6.2).
pub fn requires_unknown_priority(message: &Message<'_>) -> bool {
    message.lists(Name::Require, "resource-priority") && !message.list(Name::ResourcePriority).any(Priorities::is_valid)
}

pub fn write_accepted_priorities(w: &mut Writer<'_>) {
    for namespace in NAMESPACES {
        put!(w, "Accept-Resource-Priority: ");
        (0..16u8).rev().for_each(|level| put!(w, namespace, ".", level, if level > 0 { ", " } else { "\r\n" }));
    }
}

/// Ends a message with these bodies: one alone, or several as a multipart.
pub fn write_bodies(w: &mut Writer<'_>, bodies: &[(impl Emit, &dyn Emit)]) {
    match bodies {
        [] => {}
        [(media_type, body)] => w.body(media_type, |out| body.emit(out)),
        _ => w.body("multipart/mixed;boundary=muster", |out| {
            for (media_type, body) in bodies {
                put!(out, "--muster\r\nContent-Type: ", media_type, "\r\n\r\n", body, "\r\n");
            }
            put!(out, "--muster--\r\n");
        }),
    }
}

/// Whether a peer's body is free of the multipart boundary that [`write_bodies`] uses, and so can be copied as a part.
pub fn is_safe_as_part(body: &[u8]) -> bool {
    static BOUNDARY: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(b"--muster"));
    BOUNDARY.find(body).is_none()
}
