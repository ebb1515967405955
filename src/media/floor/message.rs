//! Floor control messages: RTCP APP packets named MCPT (TS 24.380 clause 8).

use crate::directory::Id;

const RTCP_APP: u8 = 204;
const NAME: &[u8; 4] = b"MCPT";
const ASKS_FOR_ACK: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloorMessageKind {
    Request = 0,
    Granted = 1,
    Taken = 2,
    Deny = 3,
    Release = 4,
    Idle = 5,
    Revoke = 6,
    QueuePositionRequest = 8,
    QueuePositionInfo = 9,
    Ack = 10,
}

impl FloorMessageKind {
    fn from_subtype(subtype: u8) -> Option<FloorMessageKind> {
        use FloorMessageKind::*;
        [Request, Granted, Taken, Deny, Release, Idle, Revoke, QueuePositionRequest, QueuePositionInfo, Ack]
            .into_iter()
            .find(|&kind| kind as u8 == subtype)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloorField {
    Priority = 0,
    Duration = 1,
    RejectCause = 2,
    QueueInfo = 3,
    GrantedParty = 4,
    PermissionToRequest = 5,
    UserId = 6,
    SequenceNumber = 8,
    Source = 10,
    TrackInfo = 11,
    MessageType = 12,
    Indicator = 13,
    Ssrc = 14,
}

/// Whether a packet begins with RTCP that is not floor control.
pub fn is_report(packet: &[u8]) -> bool {
    matches!(packet, [0x80..0xc0, 200..=207, ..]) && packet[1] != RTCP_APP
}

#[derive(Clone, Copy, Debug)]
pub struct FloorMessage<'a> {
    pub kind: FloorMessageKind,
    pub asks_for_ack: bool,
    /// The sender's SSRC, from the RTCP header.
    pub sender: u32,
    fields: &'a [u8],
}

impl<'a> FloorMessage<'a> {
    /// The floor messages in a compound packet, skipping RTCP reports. A malformed or unknown one yields `None`.
    pub fn all_in(mut packet: &'a [u8]) -> impl Iterator<Item = Option<FloorMessage<'a>>> {
        std::iter::from_fn(move || {
            while !packet.is_empty() {
                let length =
                    packet.get(2..4).map(|words| 4 + 4 * usize::from(u16::from_be_bytes([words[0], words[1]])));
                let (first, rest) = length.and_then(|length| packet.split_at_checked(length)).unwrap_or_default();
                packet = rest;
                if !is_report(first) {
                    return Some(FloorMessage::parse(first));
                }
            }
            None
        })
    }

    fn parse(packet: &'a [u8]) -> Option<FloorMessage<'a>> {
        let (&[first @ 0x80..0xc0, RTCP_APP, _, _, a, b, c, d], rest) = packet.split_first_chunk::<8>()? else {
            return None;
        };
        let mut fields = rest.strip_prefix(NAME)?;
        if first & 0x20 != 0 {
            fields = &fields[..fields.len().checked_sub(usize::from(*fields.last()?))?];
        }
        let mut unread = fields;
        while !unread.is_empty() {
            unread = split_field(unread)?.2;
        }
        Some(FloorMessage {
            kind: FloorMessageKind::from_subtype(first & 15)?,
            asks_for_ack: first & ASKS_FOR_ACK != 0,
            sender: u32::from_be_bytes([a, b, c, d]),
            fields,
        })
    }

    pub fn field(&self, wanted: FloorField) -> Option<&'a [u8]> {
        let mut rest = self.fields;
        loop {
            let (id, value, after) = split_field(rest)?;
            if id == wanted as u8 {
                return Some(value);
            }
            rest = after;
        }
    }

    /// The first two bytes of a field, as a big-endian number.
    pub fn number(&self, field: FloorField) -> Option<u16> {
        self.field(field)?.first_chunk().map(|bytes| u16::from_be_bytes(*bytes))
    }

    pub fn id(&self, field: FloorField) -> Option<Id> {
        Id::canonical(self.field(field)?).map(|id| Id::from_canonical(&id))
    }

    /// The SSRC field, which names a talker's stream.
    pub fn ssrc(&self) -> Option<u32> {
        self.field(FloorField::Ssrc)?.first_chunk().map(|bytes| u32::from_be_bytes(*bytes))
    }

    pub fn priority(&self) -> Option<u8> {
        self.field(FloorField::Priority)?.first().copied()
    }
}

/// A field's ID and value, and what follows its padding. IDs from 192 have a two-byte length (8.1.3).
fn split_field(fields: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (id, start, length) = match *fields {
        [id @ ..192, length, ..] => (id, 2, usize::from(length)),
        [id, high, low, ..] => (id, 3, usize::from(u16::from_be_bytes([high, low]))),
        _ => return None,
    };
    let value = fields.get(start..start + length)?;
    Some((id, value, fields.get((start + length).next_multiple_of(4)..).unwrap_or_default()))
}

/// Writes one message.
pub struct FloorWriter<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
}

impl<'a> FloorWriter<'a> {
    pub fn new(out: &'a mut Vec<u8>, kind: FloorMessageKind, sender: u32) -> FloorWriter<'a> {
        let start = out.len();
        out.extend_from_slice(&[0x80 | kind as u8, RTCP_APP, 0, 2]);
        out.extend_from_slice(&sender.to_be_bytes());
        out.extend_from_slice(NAME);
        FloorWriter { out, start }
    }

    /// Appends a field. A value longer than 255 bytes is truncated.
    pub fn field(&mut self, field: FloorField, value: &[u8]) -> &mut Self {
        let value = &value[..value.len().min(255)];
        self.out.extend_from_slice(&[field as u8, value.len() as u8]);
        self.out.extend_from_slice(value);
        let length = (self.out.len() - self.start).next_multiple_of(4);
        self.out.resize(self.start + length, 0);
        self.out[self.start + 2..self.start + 4].copy_from_slice(&((length / 4 - 1) as u16).to_be_bytes());
        self
    }

    pub fn number(&mut self, field: FloorField, value: u16) -> &mut Self {
        self.field(field, &value.to_be_bytes())
    }

    pub fn ssrc(&mut self, ssrc: Option<u32>) -> &mut Self {
        match ssrc.map(u32::to_be_bytes) {
            Some([a, b, c, d]) => self.field(FloorField::Ssrc, &[a, b, c, d, 0, 0]),
            None => self,
        }
    }
}
