//! The fixed header of an RTP packet (RFC 3550 5.1).

#[derive(Clone, Copy)]
pub struct Rtp<'a> {
    bytes: &'a [u8],
    payload: &'a [u8],
}

impl<'a> Rtp<'a> {
    const FIXED: usize = 12;

    /// Checks the version, and that the CSRC list and extension fit. Padding is forwarded unchecked.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Rtp<'a>> {
        let first = *bytes.first().filter(|first| *first >> 6 == 2)?;
        let mut payload = bytes.get(Rtp::FIXED + 4 * usize::from(first & 15)..)?;
        if first & 0x10 != 0 {
            let words = u16::from_be_bytes([*payload.get(2)?, *payload.get(3)?]);
            payload = payload.get(4 + 4 * usize::from(words)..)?;
        }
        Some(Rtp { bytes, payload })
    }

    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub fn payload(&self) -> &'a [u8] {
        self.payload
    }

    pub fn payload_type(&self) -> u8 {
        self.bytes[1] & 0x7f
    }

    pub fn timestamp(&self) -> u32 {
        self.word(4)
    }

    pub fn ssrc(&self) -> u32 {
        self.word(8)
    }

    fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes([self.bytes[at], self.bytes[at + 1], self.bytes[at + 2], self.bytes[at + 3]])
    }

    #[inline]
    pub fn write_as(&self, out: &mut Vec<u8>, payload_type: u8) {
        let start = out.len();
        out.extend_from_slice(self.bytes);
        out[start + 1] = self.bytes[1] & 0x80 | payload_type;
    }
}

/// Makes one continuous stream of our own out of the packets of many talkers.
pub struct RtpRewriter {
    pub ssrc: u32,
    sequence: u16,
    /// The talker's SSRC, and what is added to its timestamps.
    source: Option<(u32, u32)>,
    /// The last timestamp sent, and when, in milliseconds.
    last: (u32, u64),
    clock_rate: u32,
}

impl RtpRewriter {
    pub fn new(random: u64, clock_rate: u32) -> RtpRewriter {
        RtpRewriter { ssrc: random as u32, sequence: (random >> 49) as u16, source: None, last: (0, 0), clock_rate }
    }

    /// Returns the timestamp for an event of our own that starts now. The next speech starts a new talkspurt.
    pub fn interrupt(&mut self, now_millis: u64) -> u32 {
        (self.source, self.last) = (None, (self.timestamp_at(now_millis), now_millis));
        self.last.0
    }

    /// The fixed header of the stream's next packet.
    pub fn header(&mut self, marker: bool, payload_type: u8, timestamp: u32) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(1);
        let first = [0x80, u8::from(marker) << 7 | payload_type];
        [&first[..], &self.sequence.to_be_bytes(), &timestamp.to_be_bytes(), &self.ssrc.to_be_bytes()].concat()
    }

    fn timestamp_at(&self, now_millis: u64) -> u32 {
        let elapsed = (now_millis - self.last.1).max(20).wrapping_mul(self.clock_rate.into()) / 1000;
        self.last.0.wrapping_add(elapsed as u32)
    }

    /// Gives `packet`, a whole copy of `original`, this stream's sequence number, timestamp and SSRC.
    pub fn apply(&mut self, packet: &mut [u8], original: &Rtp<'_>, now_millis: u64) {
        let offset = match self.source {
            Some((ssrc, offset)) if ssrc == original.ssrc() => offset,
            _ => {
                // A new talker's timestamps continue from ours, and the marker bit starts a talkspurt.
                packet[1] |= 0x80;
                self.timestamp_at(now_millis).wrapping_sub(original.timestamp())
            }
        };
        self.source = Some((original.ssrc(), offset));
        self.sequence = self.sequence.wrapping_add(1);
        self.last = (original.timestamp().wrapping_add(offset), now_millis);
        packet[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        packet[4..8].copy_from_slice(&self.last.0.to_be_bytes());
        packet[8..12].copy_from_slice(&self.ssrc.to_be_bytes());
    }
}
