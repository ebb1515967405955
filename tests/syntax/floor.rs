//! Floor control messages (TS 24.380 clause 8), against bytes laid out by hand.

use muster::internal::media::floor::{FloorField, FloorMessage, FloorMessageKind, FloorWriter};

/// Floor Request with priority 7, a User ID and the normal call indicator.
pub const REQUEST: &[u8] = b"\x80\xcc\x00\x07\x01\x02\x03\x04MCPT\x00\x02\x07\x00\x06\x07sip:a@b\0\0\0\x0d\x02\x80\x00";
pub const RECEIVER_REPORT: &[u8] = b"\x80\xc9\x00\x01\x01\x02\x03\x04";

fn packet(first: u8, fields: &[u8]) -> Vec<u8> {
    [&[first, 204, 0, 2 + fields.len() as u8 / 4], &b"\0\0\0\x01MCPT"[..], fields].concat()
}

fn kinds(packet: &[u8]) -> Vec<Option<FloorMessageKind>> {
    FloorMessage::all_in(packet).map(|message| Some(message?.kind)).collect()
}

#[track_caller]
fn first(packet: &[u8]) -> FloorMessage<'_> {
    FloorMessage::all_in(packet).next().unwrap().unwrap()
}

#[test]
fn a_request_is_read_field_by_field() {
    let message = first(REQUEST);
    assert_eq!((message.kind, message.asks_for_ack, message.sender), (FloorMessageKind::Request, false, 0x0102_0304));
    assert_eq!((message.priority(), message.field(FloorField::UserId)), (Some(7), Some(&b"sip:a@b"[..])));
    assert_eq!((message.number(FloorField::Indicator), message.number(FloorField::Duration)), (Some(0x8000), None));
}

#[test]
fn the_builder_writes_the_same_bytes() {
    let mut out = vec![0xff];
    let mut builder = FloorWriter::new(&mut out, FloorMessageKind::Request, 0x0102_0304);
    builder
        .field(FloorField::Priority, &[7, 0])
        .field(FloorField::UserId, b"sip:a@b")
        .number(FloorField::Indicator, 0x8000);
    assert_eq!(&out[1..], REQUEST);
}

#[test]
fn the_subtype_gives_the_kind_and_asks_for_an_ack() {
    use FloorMessageKind::*;
    let known = [Request, Granted, Taken, Deny, Release, Idle, Revoke].map(Some).into_iter();
    let all = known.chain([None, Some(QueuePositionRequest), Some(QueuePositionInfo), Some(Ack), None, None]);
    for (subtype, kind) in (0..).zip(all) {
        assert_eq!(kinds(&packet(0x80 | subtype, &[])), [kind]);
    }
    let release = packet(0x94, &[]);
    assert_eq!((first(&release).kind, first(&release).asks_for_ack), (Release, true));
}

#[test]
fn unknown_fields_and_padding_are_skipped() {
    let (short, long, priority) = ([99, 3, 0, 2, 1, 0, 0, 0], [200, 0, 4, 0, 2, 1, 0, 0], [0, 2, 9, 0]);
    assert_eq!(first(&packet(0x80, &[&short[..], &long, &priority].concat())).priority(), Some(9));
    assert_eq!(first(&packet(0xa0, &[priority, [9, 9, 9, 4]].concat())).priority(), Some(9));
}

#[test]
fn a_compound_packet_yields_each_floor_message() {
    let compound = [RECEIVER_REPORT, REQUEST, RECEIVER_REPORT, &packet(0x84, &[])].concat();
    assert_eq!(kinds(&compound), [Some(FloorMessageKind::Request), Some(FloorMessageKind::Release)]);
}

#[test]
fn malformed_packets_yield_no_message() {
    for length in 1..REQUEST.len() {
        assert_eq!(kinds(&REQUEST[..length]), [None], "cut to {length}");
    }
    // The version, the packet type, the name and a field's length.
    for (at, byte) in [(0, 0x40), (1, 96), (8, b'X'), (17, 200)] {
        let mut damaged = REQUEST.to_vec();
        damaged[at] = byte;
        assert_eq!(kinds(&damaged), [None], "byte {at} as {byte}");
    }
    assert_eq!(kinds(&packet(0xa0, &[0, 0, 0, 200])), [None]);
}
