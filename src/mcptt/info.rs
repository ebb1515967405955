//! The `application/vnd.3gpp.mcptt-info+xml` body (annex F.1).

use std::borrow::Cow;

use super::{Refusal, Warning};
use crate::base::xml::{self, Escaped, Reader, XmlEvent};
use crate::base::{Emit, Sink, put};
use crate::directory::{Id, Urgency};
use crate::sip::{Canonical, Parts, Status};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";
/// The media type in drafts of TS 24.379. It is read, but never written.
pub const DRAFT_MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info";
pub const LOCATION_MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-location-info+xml";
pub const PACKAGE: &str = "g.3gpp.mcptt-info";
const NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";
/// The largest XML body that is accepted, in bytes.
const MAX_SIZE: usize = 16 << 10;

/// The emergency, alert and imminent peril elements. Each is `None` when absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indications {
    pub emergency: Option<bool>,
    pub alert: Option<bool>,
    pub imminent_peril: Option<bool>,
}

impl Indications {
    /// The indications that tell a participant that the call's urgency has changed from `from` to `to`.
    pub fn of_change(from: Urgency, to: Urgency) -> Indications {
        let indication = |urgency| (to == urgency || (from == urgency && to < from)).then_some(to == urgency);
        Indications {
            emergency: indication(Urgency::Emergency),
            alert: None,
            imminent_peril: indication(Urgency::ImminentPeril),
        }
    }

    pub fn urgency(self) -> Urgency {
        match (self.emergency, self.imminent_peril) {
            (Some(true), _) => Urgency::Emergency,
            (_, Some(true)) => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        }
    }

    /// Refuses an emergency combined with imminent peril, and an alert without an emergency (6.3.3.1.17).
    pub fn validate(self) -> Result<(), Refusal> {
        let is_emergency = self.emergency == Some(true);
        let invalid =
            (is_emergency && self.imminent_peril == Some(true)) || (!is_emergency && self.alert == Some(true));
        if invalid { Err(Refusal::forbidden(Warning::InvalidCombination)) } else { Ok(()) }
    }
}

type Text<'a> = Option<Cow<'a, str>>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Info<'a> {
    pub access_token: Text<'a>,
    pub session_type: Text<'a>,
    pub request_uri: Text<'a>,
    pub calling_user: Text<'a>,
    pub called_party: Text<'a>,
    pub calling_group: Text<'a>,
    pub required: Option<bool>,
    pub indications: Indications,
    pub broadcast: Option<bool>,
    pub organisation: Text<'a>,
    pub floor_state: Text<'a>,
    pub associated_group: Text<'a>,
    pub originated_by: Text<'a>,
    pub client_id: Text<'a>,
    pub alert_received: Option<bool>,
}

/// The canonical form of the ID in an element.
pub fn id_in(text: &Text<'_>) -> Option<Canonical> {
    Id::canonical(text.as_ref()?.as_bytes())
}

/// As [`id_in`], but returns an owned [`Id`].
pub fn owned_id_in(text: &Text<'_>) -> Option<Id> {
    id_in(text).map(|id| Id::from_canonical(&id))
}

pub fn text_of(id: &Id) -> Text<'_> {
    Some(id.as_str().into())
}

fn malformed(cause: impl std::fmt::Display) -> Refusal {
    Refusal::because(Status::BAD_REQUEST, format!("the mcptt-info body is malformed: {cause}"))
}

pub fn xml_text(body: &[u8]) -> Result<&str, Refusal> {
    if body.len() > MAX_SIZE {
        return Err(Refusal::because(Status::BAD_REQUEST, format!("an XML body is larger than {MAX_SIZE} bytes")));
    }
    std::str::from_utf8(body).map_err(|_| Refusal::because(Status::BAD_REQUEST, "an XML body is not UTF-8"))
}

impl From<xml::XmlError> for Refusal {
    fn from(error: xml::XmlError) -> Refusal {
        Refusal::because(Status::BAD_REQUEST, format!("line {} of an XML body: {error}", error.line))
    }
}

impl<'a> Info<'a> {
    /// Parses a message's mcptt-info body. If it has none, every field is `None`.
    pub fn of(parts: &Parts<'a>) -> Result<Info<'a>, Refusal> {
        Info::parse(body_in(parts))
    }

    pub fn parse(body: Option<&'a [u8]>) -> Result<Info<'a>, Refusal> {
        let mut info = Info::default();
        for_each_parameter(body, |name, value| {
            let boolean = || {
                xml::boolean(&value).map(Some).ok_or_else(|| malformed(format_args!("<{name}> must be true or false")))
            };
            match name {
                "mcptt-access-token" => info.access_token = Some(value),
                "session-type" => info.session_type = Some(value),
                // The request was steered to this shard by the first, so a second could name another shard's group.
                "mcptt-request-uri" if info.request_uri.is_some() => {
                    return Err(malformed("<mcptt-request-uri> appears twice"));
                }
                "mcptt-request-uri" => info.request_uri = Some(value),
                "mcptt-calling-user-id" => info.calling_user = Some(value),
                "mcptt-called-party-id" => info.called_party = Some(value),
                "mcptt-calling-group-id" | "mcptt-group-id" => info.calling_group = Some(value),
                "required" => info.required = boolean()?,
                "emergency-ind" => info.indications.emergency = boolean()?,
                "alert-ind" => info.indications.alert = boolean()?,
                "imminentperil-ind" => info.indications.imminent_peril = boolean()?,
                "broadcast-ind" => info.broadcast = boolean()?,
                "mc-org" => info.organisation = Some(value),
                "floor-state" => info.floor_state = Some(value),
                "associated-group-id" => info.associated_group = Some(value),
                "originated-by" => info.originated_by = Some(value),
                "mcptt-client-id" => info.client_id = Some(value),
                "alert-ind-rcvd" => info.alert_received = boolean()?,
                _ => {}
            }
            Ok(true)
        })?;
        Ok(info)
    }

    /// Reads `<mcptt-request-uri>` and stops there, so that steering a request to its shard stays cheap.
    pub fn peek_request_uri(parts: &Parts<'_>) -> Option<Canonical> {
        let mut found = None;
        let read = for_each_parameter(body_in(parts), |name, value| {
            let is_wanted = name == "mcptt-request-uri";
            found = is_wanted.then(|| Id::canonical(value.as_bytes())).flatten();
            Ok(!is_wanted)
        });
        read.ok().and(found)
    }
}

fn body_in<'a>(parts: &Parts<'a>) -> Option<&'a [u8]> {
    parts.find(MEDIA_TYPE).or_else(|| parts.find(DRAFT_MEDIA_TYPE))
}

/// Passes the name and text of each child of `<mcptt-Params>` to `visit`, until that returns false. The text may be
/// wrapped in an element such as `<mcpttURI>`, or bare as in drafts of TS 24.379.
fn for_each_parameter<'a>(
    body: Option<&'a [u8]>,
    mut visit: impl FnMut(&str, Cow<'a, str>) -> Result<bool, Refusal>,
) -> Result<(), Refusal> {
    let Some(body) = body else { return Ok(()) };
    let mut reader = Reader::new(xml_text(body)?);
    while let Some(event) = reader.next_event()? {
        let XmlEvent::Start(name) = event else { continue };
        // Drafts of TS 24.379 had no namespace.
        let local = if name.namespace == NAMESPACE || name.namespace.is_empty() { name.local } else { "" };
        match (reader.depth(), local) {
            (1, "mcpttinfo") | (2, "mcptt-Params") => {}
            (1, _) => return Err(malformed(format_args!("its root is not <mcpttinfo> in {NAMESPACE}"))),
            (2, _) | (_, "" | "anyExt" | "MKFC-GKTPs") => _ = reader.text()?,
            _ if reader.attributes().flatten().any(|(name, value)| name == "type" && value == "Encrypted") => {
                return Err(Refusal::forbidden(Warning::CannotDecrypt));
            }
            _ if !visit(local, reader.text()?)? => break,
            _ => {}
        }
    }
    Ok(())
}

/// Writes the form of the published TS 24.379, with elements in the schema's order.
impl Emit for Info<'_> {
    fn emit(&self, out: &mut Vec<u8>) {
        const BARE: &str = "";
        const URI: &str = "mcpttURI";
        const BOOLEAN: &str = "mcpttBoolean";
        const STRING: &str = "mcpttString";
        let word = |value: Option<bool>| value.map(|value| if value { "true" } else { "false" });
        let elements = [
            ("mcptt-access-token", STRING, self.access_token.as_deref()),
            ("session-type", BARE, self.session_type.as_deref()),
            ("mcptt-request-uri", URI, self.request_uri.as_deref()),
            ("mcptt-calling-user-id", URI, self.calling_user.as_deref()),
            ("mcptt-called-party-id", URI, self.called_party.as_deref()),
            ("mcptt-calling-group-id", URI, self.calling_group.as_deref()),
            ("required", BOOLEAN, word(self.required)),
            ("emergency-ind", BOOLEAN, word(self.indications.emergency)),
            ("alert-ind", BOOLEAN, word(self.indications.alert)),
            ("imminentperil-ind", BOOLEAN, word(self.indications.imminent_peril)),
            ("broadcast-ind", BARE, word(self.broadcast)),
            ("mc-org", BARE, self.organisation.as_deref()),
            ("floor-state", BARE, self.floor_state.as_deref()),
            ("associated-group-id", URI, self.associated_group.as_deref()),
            ("originated-by", URI, self.originated_by.as_deref()),
            ("mcptt-client-id", STRING, self.client_id.as_deref()),
            ("alert-ind-rcvd", BOOLEAN, word(self.alert_received)),
        ];
        put!(out, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<mcpttinfo xmlns=\"", NAMESPACE, "\"><mcptt-Params>");
        for (name, wrapper, value) in elements {
            match (wrapper, value.map(Escaped)) {
                (_, None) => {}
                (BARE, Some(value)) => put!(out, "<", name, ">", value, "</", name, ">"),
                (_, Some(value)) => {
                    put!(out, "<", name, " type=\"Normal\"><", wrapper, ">", value, "</", wrapper, "></", name, ">")
                }
            }
        }
        put!(out, "</mcptt-Params></mcpttinfo>");
    }
}
