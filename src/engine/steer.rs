//! Which role and which slot a request belongs to.

use super::{Arrival, Engine, HandOverTo, Mcptt, likely_slot};
use crate::base::{CallIdHash, Slot};
use crate::mcptt::controlling::{Addressee, is_conference_subscribe, slot_named_by};
use crate::role;
use crate::sip::{Method, Request, Role, Transport};

/// The limit on hand-overs. It lets a request reach its identity's slot and then its user's, while both are migrating.
const MAX_VISITS: u8 = 6;

pub enum Steered {
    To(Role, Slot),
    /// To this shard, whatever the slot.
    Here(Role),
    Search(HandOverTo),
    Nowhere,
}

impl Engine {
    #[inline]
    pub(super) fn steer(&self, request: &Request<'_>, arrival: &Arrival) -> Steered {
        match request.to.tag.and_then(|tag| self.cx.issuer.read(tag)) {
            Some(tag) if matches!(tag.role, role::CONTROLLING | role::PARTICIPATING) => {
                return Steered::To(tag.role, tag.slot);
            }
            Some(tag) if tag.role == Role::STATELESS && request.method == Method::Ack => return Steered::Nowhere,
            _ => {}
        }
        let to_mcptt = self.mcptt.as_ref().and_then(|mcptt| self.steer_to_mcptt(mcptt, request, arrival));
        to_mcptt.unwrap_or_else(|| Steered::To(role::PROXY, self.proxied_slot(request)))
    }

    /// A local user's requests go to the shard that has their bindings, and all others by Call-ID. A CANCEL or an ACK
    /// has both in common with its INVITE.
    #[inline]
    fn proxied_slot(&self, request: &Request<'_>) -> Slot {
        self.proxy.slot_of_user(&self.cx, request).unwrap_or_else(|| match self.held {
            // The nodes of a cluster may be of different releases, and must still agree.
            Some(_) => Slot::of(request.call_id),
            None => CallIdHash::slot(request.call_id),
        })
    }

    /// The other shard that a trusted peer's message probably belongs to, judged without parsing it.
    #[inline]
    pub(super) fn peek_at_owner(&self, bytes: &[u8], arrival: &Arrival) -> Option<HandOverTo> {
        let is_worthwhile = self.settings.shards > 1
            && self.held.is_none()
            && bytes.len() <= self.settings.max_message_size
            && arrival.flow.transport != Transport::Internal
            // The Call-ID of an MCPTT request says nothing of its group or user.
            && (self.mcptt.is_none() || bytes.starts_with(b"SIP/"));
        self.hand_over_to(is_worthwhile.then(|| likely_slot(self.cx.issuer, bytes))??)
    }

    fn steer_to_mcptt(&self, mcptt: &Mcptt, request: &Request<'_>, arrival: &Arrival) -> Option<Steered> {
        let Mcptt { controlling, participating } = mcptt;
        let (for_user, addressee) =
            (participating.is_addressed(&self.cx, request), controlling.addressee(&self.cx, &request.uri));
        if request.method == Method::Cancel && (for_user || addressee.is_some()) {
            // A CANCEL has no body to name the group or user, so it visits each shard until one knows its
            // INVITE. Queues keep their order, and the INVITE was queued first, so it cannot overtake.
            return Some(if controlling.has_invite_for(&self.cx, request) {
                Steered::Here(role::CONTROLLING)
            } else if participating.has_invite_for(&self.cx, request) {
                Steered::Here(role::PARTICIPATING)
            } else if usize::from(arrival.searched) + 1 < self.settings.shards {
                Steered::Search(HandOverTo::SearchShards)
            } else if self.held.is_some() && arrival.searched != Arrival::EVERYWHERE {
                Steered::Search(HandOverTo::SearchNodes)
            } else {
                Steered::Here(role::PARTICIPATING)
            });
        }
        if for_user && is_conference_subscribe(request) {
            let session = self.cx.issuer.read(request.uri.user).map(|identity| identity.slot);
            let slot = session.or_else(|| slot_named_by(request)).unwrap_or_else(|| Slot::of(request.call_id));
            return Some(Steered::To(role::PARTICIPATING, slot));
        }
        if for_user {
            let slot = participating.slot_of(&self.cx, &self.proxy, request);
            // Two shards may disagree for a moment on an identity's user, and must not pass a request back and forth.
            let slot = if arrival.visits < MAX_VISITS || self.serves(slot) { slot } else { self.any_own_slot() };
            return Some(Steered::To(role::PARTICIPATING, slot));
        }
        let slot = match addressee? {
            Addressee::Group(slot) => slot,
            Addressee::Session(identity) => identity.slot,
            // An untrusted peer is refused on whichever shard it reaches, with its body unread.
            Addressee::Function if !request.source.trusted => return Some(Steered::Here(role::CONTROLLING)),
            Addressee::Function => slot_named_by(request).unwrap_or_else(|| Slot::of(request.call_id)),
        };
        Some(Steered::To(role::CONTROLLING, slot))
    }
}
