//! The interworking function in the controlling role (TS 29.379 110.1.1.4.2).
//!
//! It is the controlling function, with limits of its own, for groups whose members include land mobile radios. Each
//! talkgroup of those has one leg to its gateway, in plain SIP and RTP.

use std::sync::Arc;

use super::policy::Policy;
use crate::base::{Sink, put};
use crate::directory::{Group, Keying, Member, Party, Urgency};
use crate::mcptt::headers;
use crate::mcptt::info::{Indications, Info};
use crate::role::Env;
use crate::sip::{Message, Name, Request, Writer};

/// How a talkgroup's gateway is keyed; `None` for any other member. If a reload has removed the talkgroup during its
/// call, the defaults apply.
pub fn keying_of(cx: &Env, member: &Member) -> Option<Keying> {
    let configured = || cx.router.routes().talkgroup(member.id.as_bytes()).map(|talkgroup| talkgroup.keying);
    (member.party == Party::Talkgroup).then(|| configured().unwrap_or_default())
}

/// Writes the Priority header (RFC 3261 20.26), for a gateway that does not know Resource-Priority (RFC 4412).
pub fn write_priority(w: &mut Writer<'_>, urgency: Urgency) {
    let word = match urgency {
        Urgency::Normal => "normal",
        Urgency::ImminentPeril => "urgent",
        Urgency::Emergency => "emergency",
    };
    put!(w, "Priority: ", word, "\r\n");
}

impl Policy {
    /// A group with its radios gathered into talkgroups, under this function's limits (steps 14d and the like).
    pub fn interworked(&self, cx: &Env, group: Arc<Group>) -> Arc<Group> {
        let Some(mut group) = group.by_talkgroup(cx.router.routes()) else { return group };
        let limits = self.settings.interworking;
        group.max_participants = group.max_participants.into_iter().chain(limits.max_participants).min();
        group.minimum_to_start = limits.minimum_to_start.unwrap_or(group.minimum_to_start);
        Arc::new(group)
    }

    /// A gateway has no mcptt-info body, so it raises a call by Resource-Priority alone.
    pub fn indications_of_gateway(&self, message: &Message<'_>) -> Indications {
        Indications::of_change(Urgency::Normal, self.settings.priorities.claimed_by(message))
    }

    /// The mcptt-info that a gateway's plain INVITE stands for. `None` if the request is not from a gateway.
    pub fn call_of_gateway(&self, cx: &Env, request: &Request<'_>) -> Option<Info<'static>> {
        let routes = cx.router.routes();
        if !routes.has_talkgroups() || request.message.has(Name::AcceptContact) {
            return None;
        }
        let caller =
            headers::asserted_identity(request.message).unwrap_or_else(|| request.from.uri.address_of_record());
        let talkgroup =
            routes.talkgroup(&caller).filter(|own| routes.is_gateway_of(request.source.flow.remote.ip(), own))?;
        Some(Info {
            calling_user: Some(talkgroup.id.to_string().into()),
            indications: self.indications_of_gateway(request.message),
            ..Info::default()
        })
    }
}
