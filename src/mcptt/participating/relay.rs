//! The headers and bodies that the participating function relays between a client and a controlling function.

use crate::base::{Emit, Sink, put};
use crate::directory::Id;
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::{Refusal, headers};
use crate::sdp;
use crate::sip::{MediaType, Message, Name, Part, Parts, Status, Writer};

/// The end-to-end headers, which are copied unchanged (6.3.2.1.3, 6.3.2.1.5.2, 6.3.2.2.3).
const PASSED_HEADERS: [Name; 7] = [
    Name::Warning,
    Name::ResourcePriority,
    Name::AnswerMode,
    Name::PAnswerState,
    Name::Privacy,
    Name::RetryAfter,
    Name::InfoPackage,
];

/// Headers and bodies, ready for the other side.
#[derive(Clone, Default)]
pub struct Relayed {
    pub headers: Vec<u8>,
    /// The Content-Type and content of each body.
    bodies: Vec<(Vec<u8>, Vec<u8>)>,
}

fn is_info(part: &Part<'_>) -> bool {
    part.media_type.is(info::MEDIA_TYPE) || part.media_type.is(info::DRAFT_MEDIA_TYPE)
}

impl Relayed {
    fn new(message: &Message<'_>, parts: &Parts<'_>, info: Option<Info<'_>>) -> Relayed {
        let mut relayed = Relayed::default();
        PASSED_HEADERS
            .into_iter()
            .flat_map(|name| message.headers(name))
            .for_each(|header| put!(relayed.headers, header.line));
        // Drop a part that contains our multipart boundary, since it could smuggle in a forged mcptt-info body.
        let passed = parts
            .all()
            .iter()
            .filter(|part| !(info.is_some() && is_info(part)) && headers::is_safe_as_part(part.content));
        relayed.bodies.extend(passed.map(|part| (part.media_type.to_bytes(), part.content.to_vec())));
        relayed.bodies.extend(info.map(|info| (info::MEDIA_TYPE.into(), info.to_bytes())));
        relayed
    }

    /// Relays a client's request. The mcptt-info body is rewritten to name `user` as the caller, with no access token.
    pub fn request_of(user: &Id, message: &Message<'_>, parts: &Parts<'_>, info: Info<'_>) -> Relayed {
        Relayed::new(
            message,
            parts,
            Some(Info {
                access_token: None,
                calling_user: text_of(user),
                called_party: None,
                calling_group: None,
                ..info
            }),
        )
    }

    /// Relays a client's message within a dialog or, if `is_answer`, its 2xx to an invitation.
    pub fn toward_controller(user: &Id, message: &Message<'_>, is_answer: bool) -> Result<Relayed, Refusal> {
        let parts = Parts::of(message).map_err(|fault| Refusal::because(Status::BAD_REQUEST, fault.to_string()))?;
        Ok(match (Info::of(&parts)?, is_answer) {
            (info, true) => Relayed::new(
                message,
                &parts,
                Some(Info { called_party: text_of(user), indications: info.indications, ..Info::default() }),
            ),
            (info, false) if parts.all().iter().any(is_info) => Relayed::request_of(user, message, &parts, info),
            _ => Relayed::new(message, &parts, None),
        })
    }

    /// Relays a controlling function's message. A caller who asked for privacy is not named (RFC 3325 section 5).
    pub fn toward_client(message: &Message<'_>) -> Relayed {
        let (parts, is_private) = (Parts::of(message).unwrap_or_default(), message.asks_for_privacy());
        let mut relayed = Relayed::new(
            message,
            &parts,
            is_private.then(|| Info { calling_user: None, ..Info::of(&parts).unwrap_or_default() }),
        );
        if !is_private {
            [Name::PAssertedIdentity, Name::ReferredBy]
                .into_iter()
                .flat_map(|name| message.headers(name))
                .for_each(|header| put!(relayed.headers, header.line));
        }
        relayed
    }

    pub fn of_sdp(sdp: &[u8]) -> Relayed {
        Relayed { headers: Vec::new(), bodies: vec![(sdp::MEDIA_TYPE.into(), sdp.into())] }
    }

    pub fn sdp(&self) -> Option<&[u8]> {
        self.bodies
            .iter()
            .find(|(media_type, _)| MediaType::parse(media_type).is_some_and(|found| found.is(sdp::MEDIA_TYPE)))
            .map(|(_, body)| &body[..])
    }

    /// Replaces the group in `<mcptt-request-uri>`.
    pub fn readdress(&mut self, group: &Id) {
        for (_, body) in self.bodies.iter_mut().filter(|(media_type, _)| media_type == info::MEDIA_TYPE.as_bytes()) {
            *body = Info { request_uri: text_of(group), ..Info::parse(Some(body)).unwrap_or_default() }.to_bytes();
        }
    }

    pub fn add_bodies_of(&mut self, other: Relayed) {
        self.bodies.extend(other.bodies);
    }

    /// A copy with no body but the SDP, which is all that a plain phone can read.
    pub fn for_plain_phone(&self) -> Relayed {
        Relayed { headers: self.headers.clone(), ..self.sdp().map(Relayed::of_sdp).unwrap_or_default() }
    }

    pub fn write(&self, w: &mut Writer<'_>) {
        put!(w, self.headers);
        let bodies: Vec<(&[u8], &dyn Emit)> =
            self.bodies.iter().map(|(media_type, body)| (&media_type[..], body as &dyn Emit)).collect();
        headers::write_bodies(w, &bodies);
    }
}
