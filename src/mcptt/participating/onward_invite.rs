//! The INVITE that this function sends onward for a call. It is kept until answered, so that it can be retried.

use super::bridge::{BridgeEnd, Side};
use super::relay::Relayed;
use super::terminating::Client;
use super::{BridgeKey, Participating, ParticipatingUsage};
use crate::directory::{Id, Urgency};
use crate::mcptt::info::{self, Info};
use crate::mcptt::route::{PeerRoute, route_for};
use crate::role::Env;
use crate::sip::agent::{Addressing, DialogEvent, interval_demanded_by};
use crate::sip::{Parts, Response, Status, Token, Transport};

pub struct OnwardInvite {
    onward: Relayed,
    identity: Token,
    urgency: Urgency,
    target: OnwardTarget,
    /// Each side that has answered 422, with its Min-SE.
    min_intervals: Vec<(Side, u32)>,
}

pub enum OnwardTarget {
    /// A controlling function, reached by the first hop left in `route`.
    Controller { route: PeerRoute, is_redirected: bool },
    /// A user's clients. `for_phones` is the group, if it allows plain phones, which are shown it as the caller.
    Clients { clients: Vec<Client>, for_phones: Option<Id> },
}

impl OnwardInvite {
    pub fn new(onward: Relayed, identity: Token, urgency: Urgency, target: OnwardTarget) -> Box<OnwardInvite> {
        Box::new(OnwardInvite { onward, identity, urgency, target, min_intervals: Vec::new() })
    }

    fn min_interval_of(&self, side: Side) -> Option<u32> {
        self.min_intervals.iter().find(|(known, _)| *known == side).map(|&(_, seconds)| seconds)
    }
}

impl Participating {
    /// Sends the onward INVITE to one side, whose [`BridgeEnd`] must already exist.
    pub(super) fn invite(&mut self, cx: &mut Env, key: BridgeKey, side: Side) {
        let bridge = &mut self.bridges[key];
        let Some(onward_invite) = bridge.onward_invite.take() else { return };
        let (psi, slot, usage) =
            (&self.settings.participating_psi, bridge.user.slot(), ParticipatingUsage::Call(key, side));
        let (identity, min_session) = (onward_invite.identity, onward_invite.min_interval_of(side).unwrap_or(0));
        let may_be_held_back = onward_invite.urgency == Urgency::Normal && min_session == 0;
        let (dialog, is_plain) = match (&onward_invite.target, side) {
            (OnwardTarget::Clients { clients, for_phones }, Side::Client(index)) => {
                let client = &clients[index as usize];
                let group = for_phones.as_ref().filter(|_| !client.is_mcptt);
                let addressing =
                    Addressing { min_session, may_be_held_back, ..client.addressing(group.unwrap_or(psi), identity) };
                let onward =
                    if group.is_some() { &onward_invite.onward.for_plain_phone() } else { &onward_invite.onward };
                let dialog = self.agent.invite(cx, &addressing, slot, usage, |w| {
                    client.write_headers(w, group.is_some());
                    onward.write(w);
                });
                (Some(dialog), group.is_some())
            }
            (OnwardTarget::Controller { route, .. }, Side::Controller) => {
                bridge.is_local = route.hops[0].flow.transport == Transport::Internal;
                let addressing = Addressing { min_session, may_be_held_back, ..route.addressing(psi, identity) };
                let dialog = self.agent.invite(cx, &addressing, identity.slot, usage, |w| {
                    bridge.write_client_source(Side::Client(0), w);
                    onward_invite.onward.write(w);
                });
                (Some(dialog), false)
            }
            _ => (None, false),
        };
        let last_sdp = onward_invite.onward.sdp().unwrap_or_default().into();
        *bridge.end(side) = BridgeEnd { dialog, is_plain, last_sdp, ..BridgeEnd::default() };
        bridge.onward_invite = Some(onward_invite);
    }

    /// Retries the INVITE after a 422, a redirect, or the failure of a next hop. Returns whether it did.
    pub(super) fn retry_invite(
        &mut self,
        cx: &mut Env,
        key: BridgeKey,
        side: Side,
        event: DialogEvent,
        response: Option<&Response<'_>>,
    ) -> bool {
        let redirect = response.filter(|response| response.status == Status::MOVED_TEMPORARILY);
        let redirect =
            redirect.and_then(|response| self.follow_redirect(cx, self.bridges[key].group.as_ref()?, response));
        let bridge = &mut self.bridges[key];
        let Some(onward_invite) = &mut bridge.onward_invite else { return false };
        let min_interval =
            response.and_then(interval_demanded_by).filter(|_| onward_invite.min_interval_of(side).is_none());
        let is_out_of_service = matches!(
            event,
            DialogEvent::NoResponseYet | DialogEvent::Refused(None | Some(Status::SERVICE_UNAVAILABLE))
        );
        match (&mut onward_invite.target, min_interval, redirect) {
            (_, Some(seconds), _) => {
                onward_invite.min_intervals.push((side, seconds.max(self.settings.session_timer.minimum)))
            }
            (
                OnwardTarget::Controller { route, is_redirected: is_redirected @ false },
                _,
                Some((constituent, owner)),
            ) => {
                (*route, *is_redirected) = (owner, true);
                onward_invite.onward.readdress(&constituent);
                onward_invite.min_intervals.clear();
            }
            // Fail over to the next hop (RFC 3263 4.3).
            (OnwardTarget::Controller { route, .. }, ..) if is_out_of_service && route.hops.len() > 1 => {
                route.hops.remove(0);
            }
            _ => return false,
        }
        bridge.end(side).dialog.into_iter().for_each(|dialog| self.agent.hang_up(cx, dialog));
        self.invite(cx, key, side);
        true
    }

    /// Reads the constituent group that a temporary group redirects its caller to (6.3.2.1.10), and finds the route to
    /// it. The route comes from our configuration, never from the 302's Contact.
    fn follow_redirect(&self, cx: &mut Env, temporary: &Id, redirect: &Response<'_>) -> Option<(Id, PeerRoute)> {
        let constituent = info::owned_id_in(&Info::of(&Parts::of(redirect.message).ok()?).ok()?.request_uri)?;
        let owner = route_for(cx, &self.settings, temporary).zip(self.directory.group(constituent.as_bytes()));
        if owner.is_some_and(|(route, own)| !cx.router.routes().may_regroup(route, own, temporary)) {
            return None;
        }
        PeerRoute::group(cx, &self.settings, &self.directory, &constituent).map(|route| (constituent, route))
    }
}
