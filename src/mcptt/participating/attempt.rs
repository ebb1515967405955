//! The onward INVITE of a call, which is kept until it is answered so that it can be tried again.

use super::bridge::{End, Side};
use super::relay::Relayed;
use super::terminating::Client;
use super::{BridgeKey, Participating, Usage};
use crate::directory::Id;
use crate::mcptt::info::{self, Info};
use crate::mcptt::reach::{Reach, route_for};
use crate::role::Env;
use crate::sip::agent::{Event, Invitation, interval_demanded_by};
use crate::sip::{Parts, Response, Status, Token, Transport};

pub struct Attempt {
    onward: Relayed,
    identity: Token,
    goal: Goal,
    /// Each side that has answered 422, with its Min-SE.
    demands: Vec<(Side, u32)>,
}

pub enum Goal {
    /// By the first of the hops that are left.
    Controller { reach: Reach, is_redirected: bool },
    /// With the group that a plain phone shows as its caller, if the group allows those.
    Clients { clients: Vec<Client>, for_phones: Option<Id> },
}

impl Attempt {
    pub fn new(onward: Relayed, identity: Token, goal: Goal) -> Box<Attempt> {
        Box::new(Attempt { onward, identity, goal, demands: Vec::new() })
    }

    fn demand_of(&self, side: Side) -> Option<u32> {
        self.demands.iter().find(|(known, _)| *known == side).map(|&(_, seconds)| seconds)
    }
}

impl Participating {
    /// Sends the bridge's attempt to a side that has an end already.
    pub(super) fn invite(&mut self, cx: &mut Env, key: BridgeKey, side: Side) {
        let bridge = &mut self.bridges[key];
        let Some(attempt) = bridge.attempt.take() else { return };
        let (psi, slot, usage) = (&self.settings.participating_psi, bridge.user.slot(), Usage::Call(key, side));
        let (identity, min_session) = (attempt.identity, attempt.demand_of(side).unwrap_or(0));
        let (dialog, is_plain) = match (&attempt.goal, side) {
            (Goal::Clients { clients, for_phones }, Side::Client(index)) => {
                let client = &clients[index];
                let group = for_phones.as_ref().filter(|_| !client.is_mcptt);
                let invitation = Invitation { min_session, ..client.invitation(group.unwrap_or(psi), identity) };
                let onward = if group.is_some() { &attempt.onward.for_plain_phone() } else { &attempt.onward };
                let dialog = self.agent.invite(cx, &invitation, slot, usage, |w| {
                    client.write_headers(w, group.is_some());
                    onward.write(w);
                });
                (Some(dialog), group.is_some())
            }
            (Goal::Controller { reach, .. }, Side::Controller) => {
                bridge.is_local = reach.hops[0].flow.transport == Transport::Internal;
                let invitation = Invitation { min_session, ..reach.invitation(psi, identity) };
                let dialog = self.agent.invite(cx, &invitation, identity.slot, usage, |w| {
                    bridge.tell_source(Side::Client(0), w);
                    attempt.onward.write(w);
                });
                (Some(dialog), false)
            }
            _ => (None, false),
        };
        let last_sdp = attempt.onward.sdp().unwrap_or_default().into();
        *bridge.end(side) = End { dialog, is_plain, last_sdp, ..End::default() };
        bridge.attempt = Some(attempt);
    }

    /// Makes another try, if the event calls for one and one is left. Returns whether it did.
    pub(super) fn try_again(
        &mut self,
        cx: &mut Env,
        key: BridgeKey,
        side: Side,
        event: Event,
        response: Option<&Response<'_>>,
    ) -> bool {
        let redirect = response.filter(|response| response.status == Status::MOVED_TEMPORARILY);
        let redirect = redirect.and_then(|response| self.follow(cx, self.bridges[key].group.as_ref()?, response));
        let bridge = &mut self.bridges[key];
        let Some(attempt) = &mut bridge.attempt else { return false };
        let demand = response.and_then(interval_demanded_by).filter(|_| attempt.demand_of(side).is_none());
        let is_out_of_service = matches!(event, Event::Slow | Event::Refused(None | Some(Status::SERVICE_UNAVAILABLE)));
        match (&mut attempt.goal, demand, redirect) {
            (_, Some(seconds), _) => attempt.demands.push((side, seconds.max(self.settings.session_timer.minimum))),
            (Goal::Controller { reach, is_redirected: is_redirected @ false }, _, Some((part, owner))) => {
                (*reach, *is_redirected) = (owner, true);
                attempt.onward.readdress(&part);
                attempt.demands.clear();
            }
            // RFC 3263 4.3.
            (Goal::Controller { reach, .. }, ..) if is_out_of_service && reach.hops.len() > 1 => {
                reach.hops.remove(0);
            }
            _ => return false,
        }
        bridge.end(side).dialog.into_iter().for_each(|dialog| self.agent.hang_up(cx, dialog));
        self.invite(cx, key, side);
        true
    }

    /// The constituent through which a temporary group wants its caller to come (6.3.2.1.10), and the way to it. That
    /// is by our own routes, whatever the Contact says.
    fn follow(&self, cx: &mut Env, temporary: &Id, redirect: &Response<'_>) -> Option<(Id, Reach)> {
        let part = info::owned_id_in(&Info::of(&Parts::of(redirect.message).ok()?).ok()?.request_uri)?;
        let owner = route_for(cx, &self.settings, temporary).zip(self.directory.group(part.as_bytes()));
        if owner.is_some_and(|(route, own)| !cx.router.routes().may_regroup(route, own, temporary)) {
            return None;
        }
        Reach::group(cx, &self.settings, &self.directory, &part).map(|reach| (part, reach))
    }
}
