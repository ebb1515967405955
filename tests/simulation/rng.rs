//! The seeded random number generator, which is a run's only source of randomness.

use std::ops::Range;
use std::time::Duration;

use muster::internal::base::Random;

pub struct Rng(Random);

impl Rng {
    pub fn new(seed: u64) -> Rng {
        Rng(Random::new([0; 32], seed))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        self.0.below(bound as u64) as usize
    }

    pub fn percent(&mut self, percent: usize) -> bool {
        percent > 0 && self.below(100) < percent
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// A time in a range of milliseconds, to the microsecond.
    pub fn millis(&mut self, range: Range<u64>) -> Duration {
        Duration::from_micros(range.start * 1000 + self.0.below((range.end - range.start) * 1000))
    }

    pub fn secret(&mut self) -> [u8; 32] {
        let mut secret = [0; 32];
        self.0.fill(&mut secret);
        secret
    }
}
