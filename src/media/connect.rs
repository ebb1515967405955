//! Applying an offer and answer to a leg, and adding the leg to its session.

use super::keypad::Keypad;
use super::leg::MediaEndpoint;
use super::ports::PortClaim;
use super::rtp::RtpRewriter;
use super::secure::Secure;
use super::{LegKey, MediaEvent, MediaPlane, Participant, Signalling, Socket};
use crate::base::Addr;
use crate::directory::Urgency;
use crate::sdp::{Local, Remote};
use crate::sip::Context;

fn endpoints(remote: &Remote, signalling: Signalling) -> (MediaEndpoint, MediaEndpoint) {
    let floor = remote.floor.as_ref().and_then(|(stream, _)| stream.addr);
    (MediaEndpoint::new(remote.speech.addr, signalling), MediaEndpoint::new(floor, signalling))
}

/// The source addresses that a leg with this peer would expect packets from.
pub(super) fn claims(remote: &Remote, signalling: Signalling) -> impl Iterator<Item = PortClaim> + Clone {
    let (speech, floor) = endpoints(remote, signalling);
    speech.claims(false).chain(floor.claims(true))
}

impl MediaPlane {
    /// Sets or changes a leg's addresses, formats and keys. `signalling` is where its SIP came from.
    pub fn negotiated(
        &mut self,
        cx: &mut Context,
        key: LegKey,
        remote: &Remote,
        local: &Local,
        signalling: Signalling,
    ) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.payload_types = (remote.payload_type, local.payload_type);
        (leg.listens, leg.talks) = (remote.direction.receives(), remote.direction.sends());
        let floor_params = remote.floor.as_ref().zip(local.floor);
        leg.queueing = floor_params.is_some_and(|((_, theirs), ours)| theirs.queueing && ours.queueing);
        leg.negotiated_priority =
            floor_params.and_then(|((_, theirs), ours)| Some(theirs.priority?.min(ours.priority?)));
        leg.signalled_ssrc = remote.ssrc;
        leg.secure = Secure::update(leg.secure.take(), remote, local);
        let last_press = leg.keypad.take().and_then(|keypad| keypad.last_press);
        leg.keypad = remote
            .events
            .zip(local.events)
            .filter(|_| remote.floor.is_none())
            .map(|payload_types| Box::new(Keypad { payload_types, last_press }));
        if leg.rewriter.is_none() && (leg.keypad.is_some() || leg.protection(false).is_some()) {
            leg.rewriter = Some(Box::new(RtpRewriter::new(cx.random.u64(), local.codec().clock_rate())));
        }
        let (speech, floor) = endpoints(remote, signalling);
        for (control, new) in [(false, speech), (true, floor)] {
            // An unchanged address, as in a session refresh, keeps what was latched.
            if self.legs[key].endpoint(control).signalled != new.signalled {
                self.set_endpoint(key, control, new);
            }
        }
    }

    pub(super) fn set_endpoint(&mut self, key: LegKey, control: bool, new: MediaEndpoint) {
        let leg = &mut self.legs[key];
        let old = std::mem::replace(leg.endpoint(control), new);
        let kept =
            |claim: &PortClaim| old.claims(control).any(|c| c == *claim) && new.claims(control).any(|c| c == *claim);
        old.claims(control).filter(|claim| !kept(claim)).for_each(|claim| self.ports.release(leg.pair, claim, key));
        new.claims(control).filter(|claim| !kept(claim)).for_each(|claim| self.ports.claim(leg.pair, claim, key));
    }

    /// Makes a negotiated leg a participant. Follow with [`MediaPlane::send_floor_state`] or [`MediaPlane::open_floor`].
    pub fn connect(&mut self, cx: &mut Context, key: LegKey, participant: Participant) {
        let Some(leg) = self.legs.get_mut(key).filter(|leg| leg.connected.is_none()) else { return };
        let Some(session) = self.sessions.get_mut(leg.session) else { return };
        leg.connected = Some((session.connected.len() as u32, participant));
        session.connected.push(key);
        self.start_playback(cx, key);
    }

    pub fn set_urgency(&mut self, key: LegKey, urgency: Urgency) {
        let connected = self.legs.get_mut(key).and_then(|leg| leg.connected.as_mut());
        if let Some((_, participant)) = connected.filter(|(_, participant)| participant.link.is_none()) {
            participant.urgency = urgency;
        }
    }

    pub(super) fn disconnect(&mut self, cx: &mut Context, key: LegKey) {
        if !self.legs.contains_key(key) {
            return;
        }
        self.set_endpoint(key, false, MediaEndpoint::default());
        self.set_endpoint(key, true, MediaEndpoint::default());
        let leg = &mut self.legs[key];
        let session_key = leg.session;
        leg.gateway.iter_mut().for_each(|gateway| self.timers.clear(&mut gateway.hang));
        if let (Some((index, _)), Some(session)) = (leg.connected.take(), self.sessions.get_mut(session_key)) {
            for position in session.remove_connected(index as usize) {
                if let Some((known, _)) =
                    session.connected.get(position).and_then(|&moved| self.legs[moved].connected.as_mut())
                {
                    *known = position as u32;
                }
            }
        }
        self.with_floor(cx, session_key, |floor| floor.left(key));
        self.stop_playback(cx, key);
    }

    /// Called when a control packet comes from `from`. If several legs have that address, moves a later one to a free
    /// port pair, if there is one. Returns whether it did.
    pub(super) fn separate_claimants(&mut self, socket: Socket, from: Addr) -> bool {
        let Some(key) = self.ports.other_claimants(socket, from).next() else { return false };
        let (speech, floor, pair) = (self.legs[key].speech, self.legs[key].floor, self.legs[key].pair);
        let other = self.ports.distinct_pair(pair, speech.claims(false).chain(floor.claims(true)));
        if other == pair {
            return false;
        }
        self.set_endpoint(key, false, MediaEndpoint::default());
        self.set_endpoint(key, true, MediaEndpoint::default());
        self.legs[key].pair = other;
        self.set_endpoint(key, false, speech);
        self.set_endpoint(key, true, floor);
        self.events.push(MediaEvent::Moved(key, self.ports.addr(other)));
        true
    }
}
