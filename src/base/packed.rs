//! Packing text that every call keeps for long and seldom reads, such as a dialog's headers and its last SDP.
//!
//! Such text is too short for a general compressor, and is mostly known phrases, hexadecimal tokens and one domain name.
//! Each of those becomes a code of 128 or more, and other ASCII stays as it is. The packed form is never stored or sent,
//! so the phrases may change in any release.

use smallvec::SmallVec;

use super::Emit;

/// The codes from here up stand for the phrases, in their order.
const FIRST_PHRASE: u8 = 0x80;
/// Followed by a count, and that many bytes of two lower-case hexadecimal digits each.
const HEX: u8 = 0xfd;
/// Followed by a distance back and a length: text that has occurred before.
const COPY: u8 = 0xfe;
/// Followed by a byte that would otherwise be read as a code.
const ESCAPE: u8 = 0xff;
/// Shorter runs are left as they are, since a code would save nothing.
const LEAST_RUN: usize = 6;
const DIGITS: &[u8; 16] = b"0123456789abcdef";

type PackedBytes = SmallVec<[u8; 640]>;

/// Writes into room that is known to suffice, which is quicker than growing a vector by a byte or two at a time.
struct PackedWriter<'a> {
    bytes: &'a mut [u8],
    length: usize,
}

impl PackedWriter<'_> {
    #[inline]
    fn put<const N: usize>(&mut self, bytes: [u8; N]) {
        self.bytes[self.length..][..N].copy_from_slice(&bytes);
        self.length += N;
    }
}

pub struct Packer {
    phrases: &'static [&'static str],
    /// For each byte, the index of the first phrase that begins with it.
    first_phrase: [u8; 256],
    /// The bytes at which a code may begin.
    may_begin_code: [bool; 256],
}

impl Packer {
    /// Phrases that begin with the same byte must be neighbours. Of those, the first that matches is used.
    pub const fn new(phrases: &'static [&'static str]) -> Packer {
        assert!(phrases.len() <= (HEX - FIRST_PHRASE) as usize);
        let mut packer = Packer { phrases, first_phrase: [phrases.len() as u8; 256], may_begin_code: [true; 256] };
        let mut byte = 0;
        while byte < FIRST_PHRASE {
            packer.may_begin_code[byte as usize] = byte == b'@';
            byte += 1;
        }
        let mut index = phrases.len();
        while index > 0 {
            index -= 1;
            let initial = phrases[index].as_bytes()[0] as usize;
            (packer.first_phrase[initial], packer.may_begin_code[initial]) = (index as u8, true);
        }
        packer
    }

    pub fn pack(&self, text: &[u8]) -> PackedBytes {
        // At worst every byte is escaped.
        let mut packed = PackedBytes::from_elem(0, 2 * text.len());
        let (mut out, mut at, mut last_host) = (PackedWriter { bytes: &mut packed, length: 0 }, 0, None);
        while let Some(&byte) = text.get(at) {
            if !self.may_begin_code[usize::from(byte)] {
                out.put([byte]);
                at += 1;
                continue;
            }
            let earlier_host = if byte == b'@' { last_host.replace(at) } else { None };
            if let Some((distance, length)) = earlier_host.and_then(|earlier| repetition(text, earlier, at)) {
                out.put([COPY, distance, length]);
                at += usize::from(length);
            } else if let Some(index) = self.phrase_at(&text[at..]) {
                out.put([FIRST_PHRASE + index as u8]);
                at += self.phrases[index].len();
            } else {
                match byte {
                    FIRST_PHRASE.. => out.put([ESCAPE, byte]),
                    _ => out.put([byte]),
                }
                at += 1;
                continue;
            }
            at += pack_hex(&text[at..], &mut out);
        }
        let length = out.length;
        packed.truncate(length);
        packed
    }

    fn phrase_at(&self, text: &[u8]) -> Option<usize> {
        let first = usize::from(self.first_phrase[usize::from(text[0])]);
        let candidates = self.phrases[first..].iter().map(|phrase| phrase.as_bytes());
        // The last byte rules most phrases out, for less than a whole comparison costs.
        let matches = |phrase: &[u8]| text.get(phrase.len() - 1) == phrase.last() && text.starts_with(phrase);
        Some(first + candidates.take_while(|phrase| phrase[0] == text[0]).position(matches)?)
    }

    /// The text that [`Packer::pack`] made `packed` from.
    pub fn unpacked<'a>(&'a self, packed: &'a [u8]) -> impl Emit {
        Unpacked(self, packed)
    }
}

/// The distance and the length of a copy from `earlier` that gives the text at `at`, if one is worth making.
fn repetition(text: &[u8], earlier: usize, at: usize) -> Option<(u8, u8)> {
    let distance = u8::try_from(at - earlier).ok()?;
    let length = text[earlier..at].iter().zip(&text[at..]).take_while(|(before, now)| before == now).count();
    (length >= LEAST_RUN).then_some((distance, length as u8))
}

/// Packs the hexadecimal digits that `text` begins with, and returns how many it took.
fn pack_hex(text: &[u8], out: &mut PackedWriter<'_>) -> usize {
    let length = text.iter().take(256).take_while(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')).count() & !1;
    if length < LEAST_RUN {
        return 0;
    }
    let value = |digit: u8| (digit & 15) + 9 * (digit >> 6);
    out.put([HEX, (length / 2) as u8]);
    text[..length].as_chunks().0.iter().for_each(|&[high, low]| out.put([value(high) << 4 | value(low)]));
    length
}

struct Unpacked<'a>(&'a Packer, &'a [u8]);

impl Emit for Unpacked<'_> {
    fn emit(&self, out: &mut Vec<u8>) {
        let Unpacked(packer, mut packed) = *self;
        out.reserve(3 * packed.len());
        loop {
            let (plain, coded) = packed.split_at(packed.iter().take_while(|&&byte| byte < FIRST_PHRASE).count());
            out.extend_from_slice(plain);
            packed = match *coded {
                [] => return,
                [ESCAPE, byte, ref rest @ ..] => {
                    out.push(byte);
                    rest
                }
                [COPY, distance, length, ref rest @ ..] => {
                    let start = out.len() - usize::from(distance);
                    out.extend_from_within(start..start + usize::from(length));
                    rest
                }
                [HEX, count, ref rest @ ..] => {
                    let (pairs, rest) = rest.split_at(count.into());
                    out.extend(pairs.iter().flat_map(|pair| [pair >> 4, pair & 15].map(|it| DIGITS[usize::from(it)])));
                    rest
                }
                [phrase, ref rest @ ..] => {
                    packer.phrases[usize::from(phrase - FIRST_PHRASE)].emit(out);
                    rest
                }
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    static PACKER: Packer = Packer::new(&["\r\nTo: <sip:", "\r\n", ">;tag="]);

    #[test]
    fn phrases_tokens_and_a_repeated_domain_are_shortened() {
        let text = b"a@example.org>;tag=0123456789abcdef\r\nTo: <sip:b@example.org\r\n";
        assert_eq!(PACKER.pack(text).len(), "a@example.org".len() + 1 + (2 + 8) + 1 + "b".len() + 3 + 1);
    }

    proptest! {
        #[test]
        fn any_bytes_come_back_as_they_were(
            text in proptest::string::bytes_regex(
                "(?s-u)(\r\nTo: <sip:|\r\n|>;tag=|@|@example|[0-9a-f]{1,300}|.{1,3}){0,30}"
            ).unwrap()
        ) {
            let mut out = b"before".to_vec();
            PACKER.unpacked(&PACKER.pack(&text)).emit(&mut out);
            prop_assert_eq!(&out[6..], text);
        }
    }
}
