//! Affiliation in PIDF (9.3.1), and the other small XML bodies that clients send.

use std::time::Duration;

use super::Refusal;
use super::info::xml_text;
use crate::base::xml::{Element, Escaped};
use crate::base::{Emit, Sink, Time, put, text};
use crate::directory::Id;
use crate::sip::{Message, Name, Params, Parts, Status};

pub const MEDIA_TYPE: &str = "application/pidf+xml";
pub const RESOURCE_LISTS_MEDIA_TYPE: &str = "application/resource-lists+xml";
pub const SETTINGS_MEDIA_TYPE: &str = "application/poc-settings+xml";
const PIDF: &str = "urn:ietf:params:xml:ns:pidf";
const MCPTT: &str = "urn:3gpp:ns:mcpttPresInfo:1.0";
pub const RESOURCE_LISTS: &str = "urn:ietf:params:xml:ns:resource-lists";
const SETTINGS: &str = "urn:oma:params:xml:ns:poc:poc-settings";

/// The most clients that one user may have affiliated.
pub const MAX_CLIENTS: usize = 16;
const MAX_CLIENT_ID: usize = 128;

/// The Expires value that means "never expires" (9.2.1.2).
pub const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

/// Whether an expiry is near enough to need a timer.
pub fn is_finite(expires: Time, now: Time) -> bool {
    expires - now < FOR_EVER / 4
}

pub fn is_event(message: &Message<'_>, package: &str) -> bool {
    text::is(Params::split(message.header(Name::Event).unwrap_or_default()).0, package)
}

/// The Expires header in seconds, and the time of expiry. Zero seconds gives [`Time::ZERO`].
pub fn expiry(message: &Message<'_>, now: Time, default: u32) -> (u32, Time) {
    let seconds = message.header(Name::Expires).map_or(default, |value| text::number(value).unwrap_or(u32::MAX));
    (seconds, if seconds == 0 { Time::ZERO } else { now + Duration::from_secs(seconds.into()) })
}

fn bad_request(cause: &'static str) -> Refusal {
    Refusal::because(Status::BAD_REQUEST, cause)
}

pub fn client_id(text: &str) -> Result<Box<str>, Refusal> {
    (1..=MAX_CLIENT_ID)
        .contains(&text.len())
        .then(|| text.into())
        .ok_or(bad_request("a client ID must have from 1 to 128 bytes"))
}

/// The PIDF body of a PUBLISH: its entity, the ID of its only tuple, and one attribute of each `<affiliation>`.
pub struct Publication {
    pub entity: Id,
    pub tuple: String,
    pub values: Vec<String>,
}

impl Publication {
    pub fn of(parts: &Parts<'_>, attribute: &str) -> Result<Option<Publication>, Refusal> {
        let Some(body) = parts.find(MEDIA_TYPE) else { return Ok(None) };
        let root = Element::parse(xml_text(body)?)?;
        let entity =
            root.attribute("entity").filter(|_| root.is(PIDF, "presence")).and_then(|entity| Id::parse(entity).ok());
        let mut tuples = root.all(PIDF, "tuple");
        let tuple = tuples
            .next()
            .filter(|_| tuples.next().is_none())
            .ok_or(bad_request("the PIDF body needs exactly one <tuple>"))?;
        let affiliations = tuple.all(PIDF, "status").flat_map(|status| status.all(MCPTT, "affiliation"));
        let values =
            affiliations.map(|affiliation| affiliation.attribute(attribute).map(String::from)).collect::<Option<_>>();
        Ok(Some(Publication {
            entity: entity.ok_or(bad_request("the PIDF body has no <presence> with a valid entity"))?,
            tuple: tuple.attribute("id").unwrap_or_default().into(),
            values: values.ok_or(bad_request("an <affiliation> lacks its group or client"))?,
        }))
    }
}

/// A PIDF body to send. `tuples` has each tuple's ID, and the value of `attribute` for each of its `<affiliation>`s.
pub struct Presence<'a> {
    pub entity: &'a Id,
    pub attribute: &'static str,
    pub tuples: Vec<(&'a str, Vec<&'a str>)>,
}

impl Emit for Presence<'_> {
    fn emit(&self, out: &mut Vec<u8>) {
        put!(
            out,
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<presence xmlns=\"",
            PIDF,
            "\" xmlns:mcptt=\"",
            MCPTT,
            "\" entity=\"",
            Escaped(self.entity.as_str()),
            "\">"
        );
        for (id, values) in &self.tuples {
            put!(out, "<tuple id=\"", Escaped(id), "\"><status>");
            values.iter().for_each(|value| {
                put!(out, "<mcptt:affiliation ", self.attribute, "=\"", Escaped(value), "\" status=\"affiliated\"/>")
            });
            put!(out, "</status></tuple>");
        }
        put!(out, "</presence>");
    }
}

/// The one user in a resource list (RFC 5366): `None` if there is no list, and `Some(None)` if it names no single user.
pub fn listed_user(parts: &Parts<'_>) -> Result<Option<Option<Id>>, Refusal> {
    let Some(body) = parts.find(RESOURCE_LISTS_MEDIA_TYPE) else { return Ok(None) };
    let root = Element::parse(xml_text(body)?)?;
    let mut entries = root.all(RESOURCE_LISTS, "list").flat_map(|list| list.all(RESOURCE_LISTS, "entry"));
    Ok(Some(
        entries.next().filter(|_| entries.next().is_none()).and_then(|entry| Id::parse(entry.attribute("uri")?).ok()),
    ))
}

/// Whether a settings body (RFC 4354) asks for automatic commencement.
pub fn answers_automatically(parts: &Parts<'_>) -> Result<Option<bool>, Refusal> {
    let Some(body) = parts.find(SETTINGS_MEDIA_TYPE) else { return Ok(None) };
    let root = Element::parse(xml_text(body)?)?;
    let mode = ["entity", "am-settings", "answer-mode"]
        .into_iter()
        .try_fold(&root, |element, local| element.child(SETTINGS, local));
    Ok(mode.map(|mode| mode.text().eq_ignore_ascii_case("automatic")))
}
