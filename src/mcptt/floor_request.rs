//! The `application/vnd.3gpp.mcptt-floor-request+xml` body (annex F.5). It names who has the floor in a constituent
//! group's call when that call is merged into a temporary group's.

use std::rc::Rc;
use std::str::FromStr;

use super::Refusal;
use super::info::xml_text;
use crate::base::xml::{Element, Escaped};
use crate::base::{Sink, put};
use crate::directory::Id;
use crate::media::floor::{Indicator, Talker, Track};
use crate::sip::Status;

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-floor-request+xml";
pub const PACKAGE: &str = "g.3gpp.mcptt-floor-request";
const NAMESPACE: &str = "urn:3gpp:ns:mcpttFloorRequest:1.0";

/// The values of `<floor-state>`.
pub const TAKEN: &str = "floor-taken";
pub const IDLE: &str = "floor-idle";

fn malformed(cause: impl std::fmt::Display) -> Refusal {
    Refusal::because(Status::BAD_REQUEST, format!("the floor request is malformed: {cause}"))
}

fn number<N: FromStr>(element: &Element<'_>) -> Result<N, Refusal> {
    element.text().parse().map_err(|_| malformed(format_args!("<{}> is no number in its range", element.name.local)))
}

fn track(info: &Element<'_>) -> Result<Rc<Track>, Refusal> {
    let text = |name| info.child(NAMESPACE, name).map(Element::text);
    let mut track = Track::new(text("queueing-capability") == Some("1"), text("participant-type"));
    track.references = info.all(NAMESPACE, "floor-participant-reference").map(number).collect::<Result<_, _>>()?;
    if !(1..=Track::MAX_REFERENCES).contains(&track.references.len()) {
        return Err(malformed(format_args!("<track-info> needs from 1 to {} references", Track::MAX_REFERENCES)));
    }
    Ok(Rc::new(track))
}

pub fn read(body: &[u8]) -> Result<Talker, Refusal> {
    let root = Element::parse(xml_text(body)?)?;
    if !root.is(NAMESPACE, "mcptt-floor-request") {
        return Err(malformed(format_args!("its root is not <mcptt-floor-request> in {NAMESPACE}")));
    }
    let child = |name| root.child(NAMESPACE, name);
    Ok(Talker {
        user: child("user-id").and_then(|user| Id::parse(user.text()).ok()),
        priority: child("floor-priority").map_or(Ok(0), number)?,
        urgency: Indicator::urgency_in(child("floor-indicator").map_or(Ok(0), number)?),
        ssrc: child("ssrc").map(number).transpose()?,
        track: child("track-info").map(track).transpose()?,
    })
}

pub fn write(out: &mut Vec<u8>, talker: &Talker) {
    put!(out, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<mcptt-floor-request xmlns=\"", NAMESPACE, "\">");
    put!(out, "<floor-type>general</floor-type>");
    talker.ssrc.iter().for_each(|ssrc| put!(out, "<ssrc>", ssrc, "</ssrc>"));
    put!(out, "<floor-priority>", talker.priority, "</floor-priority>");
    talker.user.iter().for_each(|user| put!(out, "<user-id>", Escaped(user.as_str()), "</user-id>"));
    if let Some(track) = &talker.track {
        put!(out, "<track-info><queueing-capability>", u8::from(track.queueing), "</queueing-capability>");
        put!(out, "<participant-type>", Escaped(&track.participant_type), "</participant-type>");
        for reference in &track.references {
            put!(out, "<floor-participant-reference>", reference, "</floor-participant-reference>");
        }
        put!(out, "</track-info>");
    }
    let indicator = Indicator { urgency: talker.urgency, ..Indicator::default() }.bits(false);
    put!(out, "<floor-indicator>", indicator, "</floor-indicator></mcptt-floor-request>");
}
