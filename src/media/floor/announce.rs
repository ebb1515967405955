//! The messages that the floor control server sends.

use std::ops::Range;

use super::{
    Denial, FloorField, FloorMessageKind, FloorParticipant, FloorServer, FloorState, FloorWriter, Indicator, Revocation,
};
use crate::base::Counter;
use crate::directory::Urgency;
use crate::media::{LegKey, Socket};

/// The Source field's values (8.2.3.12).
const SOURCE_CONTROLLING: u16 = 2;
const SOURCE_NON_CONTROLLING: u16 = 3;
/// Queue positions above this have special meanings (8.2.3.5).
const LAST_POSITION: usize = 253;
const NOT_QUEUED: u8 = 254;
const POSITION_UNKNOWN: u8 = 255;

impl FloorServer<'_> {
    pub(super) fn send(
        &mut self,
        recipient: &FloorParticipant,
        kind: FloorMessageKind,
        fields: impl FnOnce(&mut FloorWriter<'_>),
    ) {
        self.send_at(recipient, kind, self.floor.indicator.urgency, fields);
    }

    pub(super) fn send_at(
        &mut self,
        recipient: &FloorParticipant,
        kind: FloorMessageKind,
        urgency: Urgency,
        fields: impl FnOnce(&mut FloorWriter<'_>),
    ) {
        let leg = &mut self.legs[recipient.leg];
        let Some(to) = leg.floor.addr() else { return };
        let mut stored = self.out.store(|out| {
            let mut message = FloorWriter::new(out, kind, self.floor.ssrc);
            fields(&mut message);
            if let Some(track) = &recipient.track {
                message.field(FloorField::TrackInfo, &track.to_bytes());
            }
            if kind != FloorMessageKind::Ack {
                message.number(FloorField::Indicator, Indicator { urgency, ..self.floor.indicator }.bits(leg.queueing));
            }
        });
        if let Some(protection) = leg.protection(true) {
            let Some(encrypted) = protection.protect(self.out.get(&stored), true) else { return };
            stored = self.out.store(|out| out.extend_from_slice(encrypted.as_ref()));
        }
        self.out.send(Socket::control(leg.pair), to, stored);
    }

    /// Sends Floor Taken or Floor Idle to every participant but the floor holder.
    pub(super) fn announce(&mut self) {
        self.floor.sequence = self.floor.sequence.wrapping_add(1);
        if self.needs_slices {
            self.announces_later = true;
        } else {
            self.announce_to(0..self.connected.len());
        }
    }

    /// As [`FloorServer::announce`], to the connected legs at these positions.
    pub fn announce_to(&mut self, positions: Range<usize>) {
        for &leg in &self.connected[positions] {
            self.send_state(leg);
        }
    }

    /// Sends Floor Taken or Floor Idle to one participant.
    pub(super) fn tell_state(&mut self, leg: LegKey) {
        self.floor.sequence = self.floor.sequence.wrapping_add(1);
        self.send_state(leg);
    }

    fn send_state(&mut self, key: LegKey) {
        if self.legs[key].gateway.is_some() {
            let hears = matches!(&self.floor.state, FloorState::Taken { holder, .. } | FloorState::Draining(holder) if holder.leg != key);
            return self.legs[key].key_transmitter(self.cx, self.out, hears);
        }
        let (sequence, recipient) = (self.floor.sequence, &key.into());
        let talker = match &self.floor.state {
            FloorState::Closed => return,
            _ if self.is_uplink(key) => return,
            FloorState::Taken { holder, .. } if holder.leg == key => return,
            FloorState::Taken { holder: talker, .. } | FloorState::Draining(talker) if talker.leg != key => talker,
            _ => {
                return self.send(recipient, FloorMessageKind::Idle, |message| {
                    _ = message.number(FloorField::SequenceNumber, sequence)
                });
            }
        };
        let leg = &self.legs[key];
        let may_request = leg.participant().is_some_and(|participant| !participant.receive_only);
        let own_ssrc = leg.rewriter.as_ref().map(|rewriter| rewriter.ssrc);
        let (name, ssrc) = (talker.name.clone(), own_ssrc.or(talker.ssrc));
        self.send(recipient, FloorMessageKind::Taken, |message| {
            message
                .field(FloorField::GrantedParty, name.as_bytes())
                .number(FloorField::PermissionToRequest, may_request.into());
            message.number(FloorField::SequenceNumber, sequence).ssrc(ssrc);
        });
    }

    pub(super) fn tell_granted(&mut self) {
        let FloorState::Taken { holder, .. } = &self.floor.state else { return };
        let (priority, ssrc) = (holder.priority, holder.ssrc);
        let seconds = self.settings.t2.as_secs().clamp(1, u16::MAX.into()) as u16;
        self.send(&holder.requester(), FloorMessageKind::Granted, |message| {
            _ = message.number(FloorField::Duration, seconds).ssrc(ssrc).field(FloorField::Priority, &[priority, 0])
        });
    }

    pub(super) fn deny(&mut self, recipient: &FloorParticipant, cause: Denial) {
        self.cx.counters.count(Counter::FloorDenials);
        self.send(recipient, FloorMessageKind::Deny, |message| {
            _ = message.number(FloorField::RejectCause, cause as u16)
        });
    }

    pub(super) fn tell_revoked(&mut self, recipient: &FloorParticipant, cause: Revocation) {
        self.send(recipient, FloorMessageKind::Revoke, |message| {
            _ = message.number(FloorField::RejectCause, cause as u16)
        });
    }

    pub(super) fn tell_position(&mut self, recipient: &FloorParticipant) {
        let info = match self.floor.queue.iter().enumerate().find(|(_, queued)| queued.is(recipient)) {
            Some((ahead, queued)) if ahead < LAST_POSITION => [ahead as u8 + 1, queued.priority],
            Some((_, queued)) => [POSITION_UNKNOWN, queued.priority],
            None => [NOT_QUEUED, 0],
        };
        self.send(recipient, FloorMessageKind::QueuePositionInfo, |message| {
            _ = message.field(FloorField::QueueInfo, &info)
        });
    }

    pub(super) fn acknowledge(&mut self, recipient: &FloorParticipant, kind: FloorMessageKind) {
        let source = if self.floor.uplink.is_some() { SOURCE_NON_CONTROLLING } else { SOURCE_CONTROLLING };
        self.send(recipient, FloorMessageKind::Ack, |message| {
            _ = message.number(FloorField::Source, source).field(FloorField::MessageType, &[kind as u8, 0])
        });
    }
}
