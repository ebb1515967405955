//! Finding the leg that a datagram came from, including latching behind a NAT.

use smallvec::SmallVec;

use super::floor::FloorMessage;
use super::rtp::Rtp;
use super::{LegKey, MAX_PACKET, MediaPlane, Socket, floor};
use crate::base::{Addr, Counter};
use crate::sip::Context;

/// Limit on the legs behind one NAT that are tried for one packet.
const MAX_CANDIDATES: usize = 64;

impl MediaPlane {
    pub fn receive(&mut self, cx: &mut Context, socket: Socket, from: Addr, packet: &[u8]) {
        let control = socket.is_control();
        if !(8..=MAX_PACKET).contains(&packet.len()) {
            return cx.counters.count(Counter::PacketsMalformed);
        }
        if control && floor::is_report(packet) && self.ports.owner(socket, from).is_none() {
            return cx.counters.count(Counter::ReportsIgnored);
        }
        // Port 0 in `ports` marks a host that may be latched, so a packet from port 0 must not match it.
        let Some(key) = self.ports.owner(socket, from).filter(|_| from.port() != 0) else {
            return self.receive_from_unknown_source(cx, socket, from, packet);
        };
        if control && self.separate_claimants(socket, from) {
            // The packet may be from either leg, so drop it. Its sender will retransmit.
            return cx.counters.count(Counter::PacketsUnknownSource);
        }
        if self.decrypt_and_handle(cx, key, control, None, packet).is_none() {
            cx.counters.count(Counter::PacketsMalformed);
        }
    }

    /// Latches a leg to a new source, if exactly one can have sent the packet. This is restricted latching (RFC 7362
    /// section 5): once, and only to the host that the leg signalled from.
    fn receive_from_unknown_source(&mut self, cx: &mut Context, socket: Socket, from: Addr, packet: &[u8]) {
        let (control, host) = (socket.is_control(), from.with_port(0));
        let candidates = self.ports.owner(socket, host).into_iter().chain(self.ports.other_claimants(socket, host));
        let candidates: SmallVec<[LegKey; 8]> = candidates.take(MAX_CANDIDATES).filter(|_| from.port() != 0).collect();
        let mut plain = SmallVec::<[LegKey; 8]>::new();
        for key in candidates {
            if self.legs[key].protection(control).is_none() {
                plain.extend(self.may_have_sent(key, control, packet).then_some(key));
            } else if self.decrypt_and_handle(cx, key, control, Some(from), packet).is_some() {
                return;
            }
        }
        if plain.len() > 1 {
            // Many NATs preserve the port, so prefer the leg that signalled this one.
            plain.retain(|&mut key| {
                self.legs[key].endpoint(control).signalled.is_some_and(|addr| addr.port() == from.port())
            });
        }
        if !matches!(plain[..], [key] if self.decrypt_and_handle(cx, key, control, Some(from), packet).is_some()) {
            cx.counters.count(Counter::PacketsUnknownSource);
        }
    }

    /// Whether a packet is well-formed and has the SSRC that the leg's SDP gave, if it gave one.
    fn may_have_sent(&self, key: LegKey, control: bool, packet: &[u8]) -> bool {
        let leg = &self.legs[key];
        if control {
            FloorMessage::all_in(packet)
                .next()
                .flatten()
                .is_some_and(|message| leg.signalled_ssrc.is_none_or(|ssrc| ssrc == message.sender))
        } else {
            Rtp::parse(packet).is_some_and(|rtp| leg.signalled_ssrc.is_none_or(|ssrc| ssrc == rtp.ssrc()))
        }
    }

    /// Decrypts a packet if the leg uses SRTP, and handles it. `None` if it is not authentic or not well-formed.
    fn decrypt_and_handle(
        &mut self,
        cx: &mut Context,
        key: LegKey,
        control: bool,
        latch_to: Option<Addr>,
        packet: &[u8],
    ) -> Option<()> {
        let decrypted = self.legs[key]
            .protection(control)
            .map(|protection| protection.unprotect(packet, control).ok_or(()))
            .transpose()
            .ok()?;
        let packet = decrypted.as_ref().map_or(packet, AsRef::as_ref);
        if control {
            for message in FloorMessage::all_in(packet) {
                let message = message?;
                self.settle_address(cx, key, control, latch_to);
                self.with_floor(cx, self.legs[key].session, |floor| floor.receive(key, &message));
            }
            cx.counters.add(Counter::ReportsIgnored, floor::is_report(packet).into());
        } else {
            let rtp = Rtp::parse(packet)?;
            self.settle_address(cx, key, control, latch_to);
            self.receive_speech(cx, key, &rtp);
        }
        Some(())
    }

    /// Ends latching at the first valid packet, whether it came from the signalled address or another.
    #[inline]
    fn settle_address(&mut self, cx: &mut Context, key: LegKey, control: bool, latch_to: Option<Addr>) {
        let endpoint = *self.legs[key].endpoint(control);
        if endpoint.latch_host().is_some() {
            cx.counters.add(Counter::Latched, latch_to.is_some().into());
            self.set_endpoint(key, control, endpoint.settled(latch_to));
        }
    }
}
