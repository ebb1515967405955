//! A floor control packet, and an RTP packet.

use muster::internal::media::floor::{FloorField, FloorMessage, FloorWriter, Track};
use muster::internal::media::{Rtp, RtpRewriter};

const FIELDS: [FloorField; 6] = [
    FloorField::Priority,
    FloorField::GrantedParty,
    FloorField::UserId,
    FloorField::TrackInfo,
    FloorField::Indicator,
    FloorField::Ssrc,
];

/// Each message is in the packet, and is the same when written and read again.
pub fn check_floor(input: &[u8]) -> bool {
    let messages: Vec<_> = FloorMessage::all_in(input).flatten().collect();
    assert!(messages.len() <= input.windows(4).filter(|name| name == b"MCPT").count().min(input.len() / 12));
    for message in &messages {
        if let Some(track) = message.field(FloorField::TrackInfo).and_then(Track::parse) {
            assert_eq!(Track::parse(&track.to_bytes()).map(|again| again.references), Some(track.references));
        }
        let mut bytes = Vec::new();
        let mut builder = FloorWriter::new(&mut bytes, message.kind, message.sender);
        for (field, value) in FIELDS.into_iter().filter_map(|field| Some((field, message.field(field)?))) {
            builder.field(field, value);
        }
        let [Some(again)] = FloorMessage::all_in(&bytes).collect::<Vec<_>>()[..] else {
            panic!("unreadable: {bytes:02x?}")
        };
        assert_eq!((again.kind, again.sender, again.priority()), (message.kind, message.sender, message.priority()));
        assert_eq!(FIELDS.map(|field| again.field(field)), FIELDS.map(|field| message.field(field)));
        assert_eq!(again.number(FloorField::Indicator), message.number(FloorField::Indicator));
    }
    !messages.is_empty()
}

/// The payload is where RFC 3550 puts it, and forwarding changes only the fields that it means to.
pub fn check_rtp(input: &[u8]) -> bool {
    let rtp = Rtp::parse(input);
    assert_eq!(rtp.map(|rtp| rtp.payload()), payload_of(input));
    let Some(rtp) = rtp else { return false };
    let mut copy = Vec::new();
    rtp.write_as(&mut copy, 97);
    assert_eq!((copy[0], copy[1], &copy[2..]), (input[0], input[1] & 0x80 | 97, &input[2..]));

    let mut rewriter = RtpRewriter::new(u64::from(rtp.timestamp()) << 32 | 7, rtp.ssrc());
    let sequence_numbers = [0, u64::from(rtp.timestamp())].map(|now| {
        rewriter.apply(&mut copy, &rtp, now);
        let restamped = Rtp::parse(&copy).unwrap();
        assert_eq!((restamped.ssrc(), restamped.payload_type(), restamped.payload()), (7, 97, rtp.payload()));
        u16::from_be_bytes([copy[2], copy[3]])
    });
    assert_eq!(sequence_numbers[0].wrapping_add(1), sequence_numbers[1]);
    true
}

fn payload_of(packet: &[u8]) -> Option<&[u8]> {
    let byte = |at: usize| packet.get(at).map(|&byte| usize::from(byte));
    let (version, has_extension, sources) = (byte(0)? / 64, byte(0)? / 16 % 2 == 1, byte(0)? % 16);
    let mut words = 3 + sources;
    if has_extension {
        words += 1 + byte(4 * words + 2)? * 256 + byte(4 * words + 3)?;
    }
    packet.get(4 * words..).filter(|_| version == 2)
}
