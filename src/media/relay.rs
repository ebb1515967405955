//! Fanning the floor holder's speech out to the listeners.

use slotmap::SlotMap;
use smallvec::SmallVec;

use super::broadcast::Broadcast;
use super::leg::MediaLeg;
use super::packets::PacketRange;
use super::rtp::Rtp;
use super::{LegKey, MAX_PACKET, MediaPlane, Packets, Socket};
use crate::base::Counter;
use crate::sip::Context;

/// One packet on its way to many legs. Legs with one payload type share one copy.
pub(super) struct FanOut<'a> {
    rtp: &'a Rtp<'a>,
    stored: SmallVec<[(u8, PacketRange); 4]>,
}

impl<'a> FanOut<'a> {
    pub fn of(rtp: &'a Rtp<'a>) -> FanOut<'a> {
        FanOut { rtp, stored: SmallVec::new() }
    }

    /// Sends to each of `listeners` but the talker, and those who are still hearing buffered speech.
    #[inline]
    pub fn send_to_all(
        &mut self,
        cx: &mut Context,
        out: &mut Packets,
        legs: &mut SlotMap<LegKey, MediaLeg>,
        listeners: &[LegKey],
        talker: LegKey,
    ) {
        for &listener in listeners.iter().filter(|&&listener| listener != talker) {
            let leg = &mut legs[listener];
            if leg.playback.is_none() {
                self.send_to(cx, out, leg);
            }
        }
    }

    #[inline]
    pub fn send_to(&mut self, cx: &mut Context, out: &mut Packets, leg: &mut MediaLeg) {
        let Some(to) = leg.speech.addr().filter(|_| leg.listens) else { return };
        let payload_type = leg.payload_types.0;
        let plain = self.stored.iter().find(|(known, _)| *known == payload_type).map(|(_, stored)| stored.clone());
        let mut stored = plain.unwrap_or_else(|| {
            let stored = out.store(|bytes| self.rtp.write_as(bytes, payload_type));
            self.stored.push((payload_type, stored.clone()));
            stored
        });
        if let Some(rewriter) = &mut leg.rewriter {
            let mut packet = SmallVec::<[u8; MAX_PACKET]>::from_slice(out.get(&stored));
            rewriter.apply(&mut packet, self.rtp, cx.now.as_millis());
            let Some(own) = leg.store_for_leg(out, &packet) else { return };
            stored = own;
        }
        out.send(Socket::speech(leg.pair), to, stored);
        cx.counters.count(Counter::PacketsForwarded);
    }
}

impl MediaLeg {
    /// Stores an RTP packet that is for this leg alone, encrypted if the leg uses SRTP.
    pub(super) fn store_for_leg(&mut self, out: &mut Packets, packet: &[u8]) -> Option<PacketRange> {
        let encrypted = match self.protection(false) {
            Some(protection) => Some(protection.protect(packet, false)?),
            None => None,
        };
        Some(out.store(|bytes| bytes.extend_from_slice(encrypted.as_ref().map_or(packet, AsRef::as_ref))))
    }
}

impl MediaPlane {
    #[inline]
    pub(super) fn receive_speech(&mut self, cx: &mut Context, key: LegKey, rtp: &Rtp<'_>) {
        if self.receive_key(cx, key, rtp) {
            return;
        }
        let leg = &self.legs[key];
        let (session_key, (theirs, ours)) = (leg.session, leg.payload_types);
        if rtp.payload().is_empty() || (rtp.payload_type() != theirs && rtp.payload_type() != ours) {
            // A keep-alive (RFC 6263), or a format that was not negotiated.
            return cx.counters.count(Counter::PacketsMalformed);
        }
        let talks = leg.talks;
        if leg.gateway.is_some() && talks {
            self.listen_to_radio(cx, key, rtp);
        }
        let is_duplex = self.sessions.get(session_key).is_some_and(|session| session.is_duplex);
        if !talks || (!is_duplex && self.with_floor(cx, session_key, |floor| floor.admits_speech(key)) != Some(true)) {
            return cx.counters.count(Counter::PacketsOutOfState);
        }
        self.buffer_packet(cx, session_key, rtp);
        let session = &self.sessions[session_key];
        if session.needs_slices() {
            self.broadcast(cx, session_key, Broadcast::Speech { packet: rtp.as_bytes().into(), talker: key });
        } else {
            FanOut::of(rtp).send_to_all(cx, &mut self.out, &mut self.legs, &session.connected, key);
        }
    }
}
