//! The messages that the floor control server sends.

use super::{Builder, Denial, Field, Indicator, Kind, Revocation, Server, State, Who};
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

impl Server<'_> {
    pub(super) fn send(&mut self, who: &Who, kind: Kind, fields: impl FnOnce(&mut Builder<'_>)) {
        self.send_at(who, kind, self.floor.indicator.urgency, fields);
    }

    pub(super) fn send_at(&mut self, who: &Who, kind: Kind, urgency: Urgency, fields: impl FnOnce(&mut Builder<'_>)) {
        let leg = &mut self.legs[who.leg];
        let Some(to) = leg.floor.addr() else { return };
        let mut stored = self.out.store(|out| {
            let mut message = Builder::new(out, kind, self.floor.ssrc);
            fields(&mut message);
            if let Some(track) = &who.track {
                message.field(Field::TrackInfo, &track.to_bytes());
            }
            if kind != Kind::Ack {
                message.number(Field::Indicator, Indicator { urgency, ..self.floor.indicator }.bits(leg.queueing));
            }
        });
        if let Some(protection) = leg.protection(true) {
            let Some(sealed) = protection.seal(self.out.get(&stored), true) else { return };
            stored = self.out.store(|out| out.extend_from_slice(sealed.as_ref()));
        }
        self.out.send(Socket::control(leg.pair), to, stored);
    }

    /// Floor Taken or Floor Idle to all who do not hold the floor.
    pub(super) fn announce(&mut self) {
        self.floor.sequence = self.floor.sequence.wrapping_add(1);
        for &leg in self.connected {
            self.send_state(leg);
        }
    }

    /// Floor Taken or Floor Idle to one participant.
    pub(super) fn tell_state(&mut self, leg: LegKey) {
        self.floor.sequence = self.floor.sequence.wrapping_add(1);
        self.send_state(leg);
    }

    fn send_state(&mut self, key: LegKey) {
        if self.legs[key].radio.is_some() {
            let hears =
                matches!(&self.floor.state, State::Taken { holder, .. } | State::Draining(holder) if holder.leg != key);
            return self.legs[key].key_transmitter(self.cx, self.out, hears);
        }
        let (sequence, who) = (self.floor.sequence, &key.into());
        let talker = match &self.floor.state {
            State::Closed => return,
            _ if self.is_uplink(key) => return,
            State::Taken { holder, .. } if holder.leg == key => return,
            State::Taken { holder: talker, .. } | State::Draining(talker) if talker.leg != key => talker,
            _ => return self.send(who, Kind::Idle, |message| _ = message.number(Field::SequenceNumber, sequence)),
        };
        let leg = &self.legs[key];
        let may_request = leg.participant().is_some_and(|participant| !participant.receive_only);
        let own_ssrc = leg.restamper.as_ref().map(|restamper| restamper.ssrc);
        let (name, ssrc) = (talker.name.clone(), own_ssrc.or(talker.ssrc));
        self.send(who, Kind::Taken, |message| {
            message.field(Field::GrantedParty, name.as_bytes()).number(Field::PermissionToRequest, may_request.into());
            message.number(Field::SequenceNumber, sequence).ssrc(ssrc);
        });
    }

    pub(super) fn tell_granted(&mut self) {
        let State::Taken { holder, .. } = &self.floor.state else { return };
        let (priority, ssrc) = (holder.priority, holder.ssrc);
        let seconds = self.settings.t2.as_secs().clamp(1, u16::MAX.into()) as u16;
        self.send(&holder.who(), Kind::Granted, |message| {
            _ = message.number(Field::Duration, seconds).ssrc(ssrc).field(Field::Priority, &[priority, 0])
        });
    }

    pub(super) fn deny(&mut self, who: &Who, cause: Denial) {
        self.cx.counters.count(Counter::FloorDenials);
        self.send(who, Kind::Deny, |message| _ = message.number(Field::RejectCause, cause as u16));
    }

    pub(super) fn tell_revoked(&mut self, who: &Who, cause: Revocation) {
        self.send(who, Kind::Revoke, |message| _ = message.number(Field::RejectCause, cause as u16));
    }

    pub(super) fn tell_position(&mut self, who: &Who) {
        let info = match self.floor.queue.iter().enumerate().find(|(_, queued)| queued.is(who)) {
            Some((ahead, queued)) if ahead < LAST_POSITION => [ahead as u8 + 1, queued.priority],
            Some((_, queued)) => [POSITION_UNKNOWN, queued.priority],
            None => [NOT_QUEUED, 0],
        };
        self.send(who, Kind::QueuePositionInfo, |message| _ = message.field(Field::QueueInfo, &info));
    }

    pub(super) fn acknowledge(&mut self, who: &Who, kind: Kind) {
        let source = if self.floor.uplink.is_some() { SOURCE_NON_CONTROLLING } else { SOURCE_CONTROLLING };
        self.send(who, Kind::Ack, |message| {
            _ = message.number(Field::Source, source).field(Field::MessageType, &[kind as u8, 0])
        });
    }
}
