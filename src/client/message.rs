//! A request or response that a client is about to send.

use std::fmt::{self, Display, Write};

use super::body;
use crate::base::text;
use crate::sip::{Address, Message, Method, Name, StartLine, Status};

/// The feature tag that names the MCPTT service in Contact and Accept-Contact.
pub const MCPTT_ICSI_TAG: &str = "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";
/// The header lines that mark a request as one for the MCPTT service.
pub const MCPTT_ACCEPT_CONTACT: &str = "Accept-Contact: *;+g.3gpp.mcptt;require;explicit\r\n\
    Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit\r\n";

/// Headers and a body may be added in any order. `to_string` gives the wire form, with its Content-Length.
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientMessage {
    /// The start line and the headers, each with its CRLF.
    head: String,
    /// The media type and the content.
    body: Option<(String, String)>,
}

/// The value of a header, or an empty string if the message has none.
pub(super) fn value(message: &Message<'_>, name: Name) -> String {
    text::lossy(message.header(name).unwrap_or_default()).into_owned()
}

/// The value of To, with `tag` added unless it has one.
pub(super) fn tagged_to(request: &Message<'_>, tag: &str) -> String {
    let to = value(request, Name::To);
    if Address::parse(to.as_bytes()).is_some_and(|to| to.tag.is_some()) { to } else { format!("{to};tag={tag}") }
}

pub(super) fn cseq_of(message: &Message<'_>) -> u32 {
    message.header(Name::CSeq).and_then(text::leading_number).map_or(0, |(number, _)| number)
}

/// The method in CSeq, which a response has too.
pub fn method_of(message: &Message<'_>) -> Method {
    Method::from_name(text::words(message.header(Name::CSeq).unwrap_or_default()).nth(1).unwrap_or_default())
}

impl ClientMessage {
    pub(super) fn request(method: &str, uri: &str) -> ClientMessage {
        ClientMessage { head: format!("{method} {uri} SIP/2.0\r\n"), body: None }
    }

    /// A response with only the headers that it must copy (RFC 3261 8.2.6.2 and 12.1.1). `tag` is for its To.
    pub fn response(request: &Message<'_>, status: Status, tag: &str) -> ClientMessage {
        let head = format!("SIP/2.0 {} {}\r\n", status.code(), status.reason());
        let to = if status == Status::TRYING { value(request, Name::To) } else { tagged_to(request, tag) };
        let copied = [Name::Via, Name::RecordRoute, Name::From, Name::CallId, Name::CSeq];
        ClientMessage { head, body: None }.copy(request, &copied).header("To", to)
    }

    /// The CANCEL of an INVITE that this client sent (RFC 3261 9.1).
    pub fn cancel(invite: &Message<'_>) -> ClientMessage {
        ClientMessage::with_branch_of(invite, "CANCEL", &value(invite, Name::To))
    }

    /// The ACK of a failure response to an INVITE that this client sent (RFC 3261 17.1.1.3).
    pub fn ack_of_failure(invite: &Message<'_>, failure: &Message<'_>) -> ClientMessage {
        ClientMessage::with_branch_of(invite, "ACK", &value(failure, Name::To))
    }

    fn with_branch_of(invite: &Message<'_>, method: &str, to: &str) -> ClientMessage {
        let uri = if let StartLine::Request { uri, .. } = invite.start() { uri } else { &[] };
        ClientMessage::request(method, &text::lossy(uri))
            .header("Via", value(invite, Name::Via))
            .copy(invite, &[Name::Route, Name::MaxForwards, Name::From, Name::CallId])
            .header("To", to)
            .header("CSeq", format_args!("{} {method}", cseq_of(invite)))
    }

    fn copy(mut self, message: &Message<'_>, names: &[Name]) -> ClientMessage {
        self.head.extend(names.iter().flat_map(|&name| message.headers(name)).map(|header| text::lossy(header.line)));
        self
    }

    pub fn header(mut self, name: &str, value: impl Display) -> ClientMessage {
        // Writing to a string cannot fail.
        let _ = write!(self.head, "{name}: {value}\r\n");
        self
    }

    /// Adds whole header lines, each with its CRLF.
    pub fn lines(mut self, lines: &str) -> ClientMessage {
        self.head += lines;
        self
    }

    pub fn body(self, media_type: &str, content: &str) -> ClientMessage {
        ClientMessage { body: Some((media_type.into(), content.into())), ..self }
    }

    pub fn sdp(self, sdp: &str) -> ClientMessage {
        self.body(body::SDP_TYPE, sdp)
    }

    /// The two bodies of an MCPTT INVITE. `params` are as for [`body::info`].
    pub fn sdp_and_info(self, sdp: &str, params: &str) -> ClientMessage {
        self.body(body::MULTIPART_TYPE, &body::sdp_and_info(sdp, params))
    }

    /// Makes a PUBLISH one of affiliations, with a document from [`body::pidf`] (TS 24.379 9.2.1.2).
    pub fn affiliations(self, pidf: &str) -> ClientMessage {
        self.header("Event", "presence").header("Expires", u32::MAX).body(body::PIDF_TYPE, pidf)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.to_string().into_bytes()
    }
}

impl Display for ClientMessage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.head)?;
        match &self.body {
            Some((media_type, content)) => {
                write!(f, "Content-Type: {media_type}\r\nContent-Length: {}\r\n\r\n{content}", content.len())
            }
            None => f.write_str("Content-Length: 0\r\n\r\n"),
        }
    }
}
