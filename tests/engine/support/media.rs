//! Floor control and RTP as bytes, read without the product's parser.

use muster::internal::base::Addr;
use muster::internal::client::media::{floor_packet, rtp_header};
use muster::internal::media::Socket;

use super::{Call, FIRST_MEDIA_PORT, PAIRS, Radio, World};

pub const REQUEST: u8 = 0;
pub const GRANTED: u8 = 1;
pub const TAKEN: u8 = 2;
pub const DENY: u8 = 3;
pub const RELEASE: u8 = 4;
pub const IDLE: u8 = 5;
pub const REVOKE: u8 = 6;
pub const POSITION_REQUEST: u8 = 8;
pub const POSITION: u8 = 9;
pub const ACK: u8 = 10;

#[derive(Clone, Debug, PartialEq)]
pub struct Floor {
    pub kind: u8,
    pub at: u64,
    fields: Vec<(u8, Vec<u8>)>,
}

impl Floor {
    pub fn parse(at: u64, packet: &[u8]) -> Floor {
        assert_eq!((packet[0] >> 6, packet[1], &packet[8..12]), (2, 204, &b"MCPT"[..]));
        assert_eq!(packet.len(), 4 + 4 * usize::from(u16::from_be_bytes([packet[2], packet[3]])));
        let (mut fields, mut rest) = (Vec::new(), &packet[12..]);
        while let [id, length, ..] = *rest {
            fields.push((id, rest[2..2 + usize::from(length)].to_vec()));
            rest = &rest[(2 + usize::from(length)).next_multiple_of(4)..];
        }
        Floor { kind: packet[0] & 15, at, fields }
    }

    #[track_caller]
    pub fn field(&self, id: u8) -> &[u8] {
        &self.fields.iter().find(|(known, _)| *known == id).unwrap_or_else(|| panic!("no field {id} in {self:?}")).1
    }

    #[track_caller]
    pub fn number(&self, id: u8) -> u16 {
        u16::from_be_bytes(self.field(id)[..2].try_into().unwrap())
    }

    pub fn cause(&self) -> u16 {
        self.number(2)
    }

    pub fn indicator(&self) -> u16 {
        self.number(13)
    }

    pub fn talker(&self) -> String {
        String::from_utf8(self.field(4).to_vec()).unwrap()
    }
}

pub fn floor_message(who: Radio, subtype: u8, fields: &[u8]) -> Vec<u8> {
    floor_packet(subtype, who.port.into(), fields)
}

/// The payload follows from the sequence number, so that a test can tell packets apart.
pub fn rtp(who: Radio, payload_type: u8, sequence: u16) -> Vec<u8> {
    let header = rtp_header(payload_type, sequence, u32::from(sequence) * 320, who.port.into());
    [&header[..], &[sequence as u8; 40]].concat()
}

impl World {
    pub fn send_packet(&mut self, from: Addr, port: u16, packet: &[u8]) {
        let index = port - FIRST_MEDIA_PORT;
        self.engines[usize::from(index / (2 * PAIRS))].receive_media(
            self.now,
            Socket(index % (2 * PAIRS)),
            from,
            packet,
        );
        self.collect();
    }

    pub fn send_floor(&mut self, call: &Call, subtype: u8, fields: &[u8]) {
        self.send_packet(
            call.who.floor(),
            call.server.media_port("application").unwrap(),
            &floor_message(call.who, subtype, fields),
        );
    }

    pub fn press(&mut self, call: &Call, priority: u8) {
        self.send_floor(call, REQUEST, &[0, 2, priority, 0]);
    }

    pub fn let_go(&mut self, call: &Call) {
        self.send_floor(call, RELEASE, &[]);
    }

    /// Takes a free floor, and forgets what that told the others.
    #[track_caller]
    pub fn take_floor(&mut self, call: &Call, priority: u8) {
        self.packets.clear();
        self.press(call, priority);
        self.expect_floor(call.who, GRANTED);
        self.packets.clear();
    }

    pub fn send_speech(&mut self, call: &Call, packet: &[u8]) {
        self.send_packet(call.who.speech(), call.server.media_port("audio").unwrap(), packet);
    }

    pub fn speak(&mut self, call: &Call, sequence: u16) -> Vec<u8> {
        let packet = rtp(call.who, 97, sequence);
        self.send_speech(call, &packet);
        packet
    }

    pub fn packets_to(&mut self, addr: Addr) -> Vec<Vec<u8>> {
        self.packets.remove(&addr).unwrap_or_default().into_iter().map(|(_, packet)| packet).collect()
    }

    pub fn heard_by(&mut self, who: Radio) -> Vec<Vec<u8>> {
        self.packets_to(who.speech())
    }

    pub fn floor_messages(&mut self, who: Radio) -> Vec<Floor> {
        self.packets
            .remove(&who.floor())
            .unwrap_or_default()
            .into_iter()
            .map(|(at, packet)| Floor::parse(at, &packet))
            .collect()
    }

    /// The next floor message to a radio must be of this kind.
    #[track_caller]
    pub fn expect_floor(&mut self, who: Radio, kind: u8) -> Floor {
        let next = self.packets.get_mut(&who.floor()).and_then(|packets| packets.pop_front());
        let message = next
            .map(|(at, packet)| Floor::parse(at, &packet))
            .unwrap_or_else(|| panic!("{} got no floor message {kind}", who.name));
        assert_eq!(message.kind, kind, "to {}: {message:?}", who.name);
        message
    }
}
