//! The headers and bodies that the participating function relays between a client and a controlling function.

use std::ops::Range;

use smallvec::SmallVec;

use crate::base::{Emit, Sink, put};
use crate::directory::Id;
use crate::mcptt::info::{self, Info, text_of};
use crate::mcptt::{Refusal, headers};
use crate::sdp;
use crate::sip::{Message, Name, Part, Parts, Status, Writer};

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
    /// The Content-Type and the content of each body, one after another.
    text: Vec<u8>,
    bodies: SmallVec<[RelayedBody; 2]>,
}

/// Where one body is in [`Relayed::text`].
#[derive(Clone)]
struct RelayedBody {
    media_type: Range<usize>,
    content: Range<usize>,
    is_sdp: bool,
}

/// Room for the media types, and for an mcptt-info body that is written anew.
const SPARE: usize = 512;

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
        if !parts.all().is_empty() || info.is_some() {
            relayed.text.reserve(message.body().len() + SPARE);
        }
        passed.for_each(|part| relayed.add_body(part.media_type, part.content, part.media_type.is(sdp::MEDIA_TYPE)));
        if let Some(info) = info {
            relayed.add_body(info::MEDIA_TYPE, info, false);
        }
        relayed
    }

    fn append(&mut self, value: impl Emit) -> Range<usize> {
        let start = self.text.len();
        value.emit(&mut self.text);
        start..self.text.len()
    }

    fn add_body(&mut self, media_type: impl Emit, content: impl Emit, is_sdp: bool) {
        let (media_type, content) = (self.append(media_type), self.append(content));
        self.bodies.push(RelayedBody { media_type, content, is_sdp });
    }

    /// A body's Content-Type and content.
    fn read(&self, body: &RelayedBody) -> (&[u8], &[u8]) {
        (&self.text[body.media_type.clone()], &self.text[body.content.clone()])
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
        Relayed::toward_client_with(message, &Parts::of(message).unwrap_or_default())
    }

    /// As [`Relayed::toward_client`], for a message whose body has been split already.
    pub fn toward_client_with(message: &Message<'_>, parts: &Parts<'_>) -> Relayed {
        let is_private = message.asks_for_privacy();
        let mut relayed = Relayed::new(
            message,
            parts,
            is_private.then(|| Info { calling_user: None, ..Info::of(parts).unwrap_or_default() }),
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
        let mut relayed = Relayed::default();
        relayed.add_body(sdp::MEDIA_TYPE, sdp, true);
        relayed
    }

    pub fn sdp(&self) -> Option<&[u8]> {
        self.bodies.iter().find(|body| body.is_sdp).map(|body| self.read(body).1)
    }

    /// Replaces the group in `<mcptt-request-uri>`.
    pub fn readdress(&mut self, group: &Id) {
        for index in 0..self.bodies.len() {
            let (media_type, content) = self.read(&self.bodies[index]);
            if media_type == info::MEDIA_TYPE.as_bytes() {
                let info = Info { request_uri: text_of(group), ..Info::parse(Some(content)).unwrap_or_default() };
                let content = info.to_bytes();
                self.bodies[index].content = self.append(content);
            }
        }
    }

    pub fn add_bodies_of(&mut self, other: Relayed) {
        for body in &other.bodies {
            let (media_type, content) = other.read(body);
            self.add_body(media_type, content, body.is_sdp);
        }
    }

    /// A copy with no body but the SDP, which is all that a plain phone can read.
    pub fn for_plain_phone(&self) -> Relayed {
        Relayed { headers: self.headers.clone(), ..self.sdp().map(Relayed::of_sdp).unwrap_or_default() }
    }

    pub fn write(&self, w: &mut Writer<'_>) {
        put!(w, self.headers);
        let bodies: SmallVec<[_; 4]> = self.bodies.iter().map(|body| self.read(body)).collect();
        let bodies: SmallVec<[_; 4]> =
            bodies.iter().map(|(media_type, content)| (*media_type, content as &dyn Emit)).collect();
        headers::write_bodies(w, &bodies);
    }
}
