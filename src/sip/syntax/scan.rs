//! Searching sixteen bytes at a time.
//!
//! SIP's lines and tokens are short, so calling a search that picks its instructions at run time costs more than its
//! wider vectors save. These searches are inlined and use SSE2, which every x86-64 has. Other processors search a byte
//! at a time.

const WIDTH: usize = 16;
type Block = [u8; WIDTH];

/// The index of the first byte that is one of `wanted`.
#[inline(always)]
pub fn find<const N: usize>(bytes: &[u8], wanted: [u8; N]) -> Option<usize> {
    let at = first(bytes, 0, |block| vector::any_of(block, wanted), |byte| wanted.contains(&byte));
    (at < bytes.len()).then_some(at)
}

/// The parts before and after the first `separator`.
#[inline(always)]
pub fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    find(bytes, [separator]).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

/// The longest prefix whose bytes are all in a class, and the rest. The class must hold letters, digits, `-` and `.`.
#[inline(always)]
pub fn span(bytes: &[u8], class: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    let mut at = 0;
    loop {
        at = first(bytes, at, vector::unusual, |byte| !class(byte));
        match bytes.get(at) {
            Some(&byte) if class(byte) => at += 1,
            _ => return bytes.split_at(at),
        }
    }
}

/// Whether `bytes` has only visible ASCII characters.
#[inline(always)]
pub fn is_graphic(bytes: &[u8]) -> bool {
    first(bytes, 0, vector::not_graphic, |byte| !byte.is_ascii_graphic()) == bytes.len()
}

/// The index of the first matching byte from `at` on, or the length if there is none. `marks` tests a whole block, and
/// `is_marked` tests single bytes where the input is shorter than a block or there is no SSE2.
#[inline(always)]
fn first(bytes: &[u8], mut at: usize, marks: impl Fn(&Block) -> u32, is_marked: impl Fn(u8) -> bool) -> usize {
    let Some(last) = bytes.last_chunk().filter(|_| cfg!(target_arch = "x86_64")) else {
        return bytes[at..].iter().position(|&byte| is_marked(byte)).map_or(bytes.len(), |found| at + found);
    };
    for block in bytes[at..].as_chunks().0 {
        match marks(block) {
            0 => at += WIDTH,
            found => return at + found.trailing_zeros() as usize,
        }
    }
    // Test the tail as the last whole block, and shift out the bits of bytes that were already tested.
    at + ((marks(last) | 1 << WIDTH) >> (at + WIDTH - bytes.len())).trailing_zeros() as usize
}

/// Tests of a block. Each returns a mask with one bit for each byte that matches.
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod vector {
    use std::arch::x86_64::*;

    use super::Block;

    #[inline(always)]
    pub fn any_of<const N: usize>(block: &Block, wanted: [u8; N]) -> u32 {
        // SAFETY: every x86-64 has SSE2, and the load needs no alignment and reads exactly the block.
        unsafe {
            let (block, mut found) = (_mm_loadu_si128(block.as_ptr().cast()), _mm_setzero_si128());
            for byte in wanted {
                found = _mm_or_si128(found, _mm_cmpeq_epi8(block, _mm_set1_epi8(byte as i8)));
            }
            _mm_movemask_epi8(found) as u32
        }
    }

    /// Matches every byte but letters, digits, `-` and `.`.
    #[inline(always)]
    pub fn unusual(block: &Block) -> u32 {
        // SAFETY: as above.
        unsafe {
            let block = _mm_loadu_si128(block.as_ptr().cast());
            let letters = within(_mm_or_si128(block, _mm_set1_epi8(0x20)), b'a', b'z');
            let usual = _mm_or_si128(letters, _mm_or_si128(within(block, b'0', b'9'), within(block, b'-', b'.')));
            _mm_movemask_epi8(usual) as u32 ^ 0xffff
        }
    }

    #[inline(always)]
    pub fn not_graphic(block: &Block) -> u32 {
        // SAFETY: as above.
        unsafe { _mm_movemask_epi8(within(_mm_loadu_si128(block.as_ptr().cast()), b'!', b'~')) as u32 ^ 0xffff }
    }

    /// Matches bytes from `low` to `high`. SSE2 compares only signed bytes, so the range is shifted to start at -128,
    /// where one comparison is enough.
    #[inline]
    #[target_feature(enable = "sse2")]
    fn within(bytes: __m128i, low: u8, high: u8) -> __m128i {
        let moved = _mm_add_epi8(bytes, _mm_set1_epi8((128 - low) as i8));
        _mm_cmplt_epi8(moved, _mm_set1_epi8((129 + (high - low)) as i8))
    }
}

#[cfg(any(test, not(target_arch = "x86_64")))]
mod portable {
    use super::Block;

    fn marks(block: &Block, is_marked: impl Fn(u8) -> bool) -> u32 {
        block.iter().rev().fold(0, |marks, &byte| marks << 1 | u32::from(is_marked(byte)))
    }

    pub fn any_of<const N: usize>(block: &Block, wanted: [u8; N]) -> u32 {
        marks(block, |byte| wanted.contains(&byte))
    }

    pub fn unusual(block: &Block) -> u32 {
        marks(block, |byte| !byte.is_ascii_alphanumeric() && !b"-.".contains(&byte))
    }

    pub fn not_graphic(block: &Block) -> u32 {
        marks(block, |byte| !byte.is_ascii_graphic())
    }
}

#[cfg(not(target_arch = "x86_64"))]
use portable as vector;

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::super::chars;
    use super::*;
    use crate::base::text::take_while;

    #[test]
    fn every_byte_in_every_place_is_marked_as_by_the_portable_path() {
        for (place, byte) in (0..WIDTH).flat_map(|place| (0..=255).map(move |byte| (place, byte))) {
            let mut block = [b'a'; WIDTH];
            block[place] = byte;
            assert_eq!(vector::unusual(&block), portable::unusual(&block));
            assert_eq!(vector::not_graphic(&block), portable::not_graphic(&block));
            assert_eq!(vector::any_of(&block, *b"\r\n"), portable::any_of(&block, *b"\r\n"));
        }
    }

    proptest! {
        #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn searches_agree_with_a_byte_at_a_time(
            bytes in prop::collection::vec(prop_oneof![30 => Just(b'a'), 2 => Just(b'_'), 1 => Just(b'\n'), 1 => any::<u8>()], 0..70),
        ) {
            prop_assert_eq!(find(&bytes, *b"\r\n"), bytes.iter().position(|byte| b"\r\n".contains(byte)));
            prop_assert_eq!(is_graphic(&bytes), bytes.iter().all(u8::is_ascii_graphic));
            for class in [chars::token, chars::host, chars::userinfo, chars::uri_param, chars::param_value] {
                prop_assert_eq!(span(&bytes, class), take_while(&bytes, class));
            }
        }
    }
}
