//! A few words for each packet, to stand on its arrow.

use crate::base::text;
use crate::mcptt::headers;
use crate::mcptt::info::Info;
use crate::media::floor::{FloorField, FloorMessage, FloorMessageKind};
use crate::sip::{Message, Parts, StartLine, Status};

/// The text of each Warning header.
pub fn warnings(message: &Message<'_>) -> Vec<String> {
    headers::warnings(message).map(|quoted| text::lossy(quoted).into_owned()).collect()
}

pub fn of_sip(message: &Message<'_>) -> String {
    match message.start() {
        StartLine::Response { status: Status::TEMPORARILY_UNAVAILABLE, .. } => "480 Unavailable".into(),
        StartLine::Response { status: Status::REQUEST_TERMINATED, .. } => "487 Terminated".into(),
        StartLine::Response { status, .. } => format!("{} {}", status.code(), status.reason()),
        StartLine::Request { method_name, .. } => {
            let emergency = Parts::of(message).ok().and_then(|parts| Info::of(&parts).ok()?.indications.emergency);
            format!(
                "{}{}",
                text::lossy(method_name),
                emergency.map_or("", |raised| if raised { " emergency" } else { " normal" })
            )
        }
    }
}

pub fn of_floor(packet: &[u8]) -> String {
    let Some(message) = FloorMessage::all_in(packet).next().flatten() else { return "RTCP".into() };
    let talker = message.field(FloorField::GrantedParty).and_then(|id| id.split(|byte| b":@".contains(byte)).nth(1));
    match message.kind {
        FloorMessageKind::Taken => format!("Floor Taken {}", text::lossy(talker.unwrap_or_default())),
        FloorMessageKind::QueuePositionInfo => {
            format!("Queued, place {}", message.number(FloorField::QueueInfo).unwrap_or(0) >> 8)
        }
        kind => format!("Floor {kind:?}"),
    }
}
