//! Keyed hashes and random numbers, which a peer can neither predict nor make collide.

use std::hash::{BuildHasherDefault, Hasher};

use rand_chacha::ChaCha12Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use siphasher::sip::SipHasher13;

/// The server's secret. All shards hold the same one.
#[derive(Clone)]
pub struct Secret([u8; 32]);

impl Secret {
    pub fn new(bytes: [u8; 32]) -> Secret {
        Secret(bytes)
    }

    /// A keyed hash of several byte strings. Their lengths are hashed too, so `ab`, `c` differs from `a`, `bc`.
    #[inline]
    pub fn hash(&self, parts: &[&[u8]]) -> u64 {
        let mut key = [0; 16];
        key.copy_from_slice(&self.0[..16]);
        let mut hasher = SipHasher13::new_with_key(&key);
        for part in parts {
            hasher.write(part);
            hasher.write_u16(part.len() as u16);
        }
        hasher.finish()
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// A cryptographic random number generator. Tests seed it to reproduce a run.
pub struct Random(ChaCha12Rng);

impl Random {
    /// Generators with one seed and different streams are independent.
    pub fn new(seed: [u8; 32], stream: u64) -> Random {
        let mut generator = ChaCha12Rng::from_seed(seed);
        generator.set_stream(stream);
        Random(generator)
    }

    pub fn u64(&mut self) -> u64 {
        self.0.next_u64()
    }

    pub fn u32(&mut self) -> u32 {
        self.0.next_u32()
    }

    /// A random number below `bound`, or zero if `bound` is zero.
    pub fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.u64()) * u128::from(bound)) >> 64) as u64
    }

    pub fn fill(&mut self, bytes: &mut [u8]) {
        self.0.fill_bytes(bytes);
    }
}

/// A map whose keys come from [`Secret::hash`] or [`Random`] and need no more hashing.
pub type PrehashedMap<V> = hashbrown::HashMap<u64, V, BuildHasherDefault<Prehashed>>;

#[derive(Default)]
pub struct Prehashed(u64);

impl Hasher for Prehashed {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.0 = self.0.rotate_left(8) ^ u64::from(byte);
        }
    }

    fn write_u64(&mut self, key: u64) {
        self.0 = key;
    }
}
