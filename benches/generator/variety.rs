//! Identifiers and contents that differ from call to call, as those of real traffic do.
//!
//! Datagrams of one length could leave a server as one packet (`UDP_SEGMENT`), which real calls seldom allow.
//! Everything follows from an attempt's number, so nothing is stored to check a message.

use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::ops::Deref;

/// A short text on the stack.
pub struct Text {
    bytes: [u8; 64],
    length: usize,
}

impl Text {
    /// Cuts off what does not fit.
    pub fn of(arguments: std::fmt::Arguments) -> Text {
        let mut bytes = [0; 64];
        let mut free = &mut bytes[..];
        let _ = free.write_fmt(arguments);
        let length = 64 - free.len();
        Text { bytes, length }
    }

    /// The first `length` hexadecimal digits of up to four words.
    fn hex(words: &[u64], length: usize) -> Text {
        let mut bytes = [0; 64];
        for (index, digit) in bytes[..length].iter_mut().enumerate() {
            *digit = b"0123456789abcdef"[(words[index / 16] >> (60 - index % 16 * 4)) as usize & 15];
        }
        Text { bytes, length }
    }
}

impl Deref for Text {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// What a random value is for, so that an attempt's values are independent.
#[derive(Clone, Copy)]
pub enum Purpose {
    CallId,
    FromTag,
    ToTag,
    Invite,
    Ack,
    Bye,
    Register,
    Credentials,
    Offer,
    Answer,
    Throttle,
}

#[derive(Clone, Copy)]
pub struct Variety {
    /// Differs from run to run, so that the late messages of one are not taken for another's.
    key: u64,
}

/// Spreads each bit of `value` over the whole result.
fn mix(value: u64) -> u64 {
    let fold = |value: u64| {
        let product = u128::from(value) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    };
    fold(fold(value))
}

impl Variety {
    pub fn new() -> Variety {
        Variety { key: RandomState::new().hash_one(0) }
    }

    pub fn draw(self, number: u32, purpose: Purpose) -> u64 {
        mix(self.key ^ (u64::from(number) << 8 | purpose as u64))
    }

    /// One of `count` choices. The first attempt gets the middle one, since the baseline replays it for all.
    pub fn choose(self, number: u32, purpose: Purpose, count: usize) -> usize {
        if number == 0 { count / 2 } else { self.draw(number, purpose) as usize % count }
    }

    /// A tag, or the end of a branch, of 10 to 24 digits.
    pub fn token(self, number: u32, purpose: Purpose) -> Text {
        let word = self.draw(number, purpose);
        Text::hex(&[word, mix(word)], 10 + self.choose(number, purpose, 15))
    }

    /// A Call-ID as far as its "@", of 16 to 40 digits. The first eight mask the number in the next eight.
    pub fn call_id(self, number: u32) -> Text {
        let word = self.draw(number, Purpose::CallId);
        let mask = word >> 32;
        let first = mask << 32 | (mask ^ u64::from(number));
        Text::hex(&[first, mix(word), mix(!word)], 16 + self.choose(number, Purpose::CallId, 25))
    }

    /// The attempt that has this Call-ID, if it is of this run.
    pub fn number_of(self, call_id: &[u8]) -> Option<u32> {
        let first = u64::from_str_radix(str::from_utf8(call_id.get(..16)?).ok()?, 16).ok()?;
        let number = (first >> 32 ^ first) as u32;
        call_id.strip_prefix(&*self.call_id(number))?.starts_with(b"@").then_some(number)
    }
}

/// The end of a message with a session description.
pub struct Body {
    /// The headers from User-Agent on, and the empty line.
    pub headers: Vec<u8>,
    pub sdp: Vec<u8>,
}

/// Bodies with one to five codecs, under headers of varying length, shortest first.
pub fn bodies() -> Vec<Body> {
    let codecs = [(0, "PCMU/8000"), (8, "PCMA/8000"), (9, "G722/8000"), (96, "opus/48000/2"), (97, "AMR-WB/16000")];
    let body = |index: usize| {
        let codecs = &codecs[..1 + index % codecs.len()];
        let types: String = codecs.iter().map(|(number, _)| format!(" {number}")).collect();
        let maps: String = codecs.iter().map(|(number, name)| format!("a=rtpmap:{number} {name}\r\n")).collect();
        let (session, port) = (mix(index as u64 + 1) >> (2 + index % 40), 30_000 + 2 * index);
        let sdp = format!(
            "v=0\r\no=- {session} 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
             m=audio {port} RTP/AVP{types}\r\n{maps}a=ptime:20\r\na=sendrecv\r\n"
        );
        let methods = ["INVITE", "ACK", "BYE", "CANCEL", "OPTIONS", "UPDATE", "INFO", "REFER", "NOTIFY", "MESSAGE"];
        let headers = format!(
            "User-Agent: generator/{index}\r\nAllow: {}\r\nContent-Type: application/sdp\r\nContent-Length: {}\r\n\r\n",
            methods[..4 + index % 7].join(", "),
            sdp.len()
        );
        Body { headers: headers.into_bytes(), sdp: sdp.into_bytes() }
    };
    let mut bodies: Vec<_> = (0..256).map(body).collect();
    bodies.sort_by_key(|body| body.headers.len() + body.sdp.len());
    bodies
}
