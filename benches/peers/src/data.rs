//! The keys and values that every engine stores, and the ways of choosing among them.
//!
//! Key `i` begins with its id in big-endian order. The id is `i`, so that a scan knows which key must
//! come next, except in redb's workload, where it is a hash of `i`. A value begins with a number and
//! ends with a seal made of that number and its key's id, so a read can tell a missing, misplaced,
//! cut or torn value in a few cycles and without a table of its own.

use anyhow::{Result, bail};
use fastrand::Rng;

use crate::setup::{Kind, Setup};

/// The most keys a store may be loaded with: [`scatter`] is a permutation only below its prime.
pub const KEYS_MAX: u64 = 2_000_000_000;

const WORD_BYTES: usize = size_of::<u64>();

/// A key of 8, 16 or 24 bytes.
#[derive(Clone, Copy)]
pub struct Key {
    bytes: [u8; 3 * WORD_BYTES],
    length: usize,
}

/// A key and its value. Writers reuse these, so a timed loop allocates nothing of its own.
pub type Entry = (Key, Vec<u8>);

impl Key {
    #[inline]
    pub fn new(index: u64, setup: &Setup) -> Self {
        let id = if setup.kind == Kind::WideTree { shuffle(index) } else { index };
        let (mut bytes, words) = ([0; 3 * WORD_BYTES], [id, seal(id, 0), seal(!id, id)]);
        for (chunk, word) in bytes.as_chunks_mut().0.iter_mut().zip(words) {
            *chunk = word.to_be_bytes();
        }
        Self { bytes, length: setup.key_bytes() }
    }

    /// A key that no other comes before.
    pub fn least(setup: &Setup) -> Self {
        Self { bytes: [0; 3 * WORD_BYTES], length: setup.key_bytes() }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// The whole key of a fixed-size collection.
    #[inline]
    pub fn array<const BYTES: usize>(&self) -> &[u8; BYTES] {
        self.bytes.first_chunk().expect("no collection has longer keys")
    }

    #[inline]
    pub fn id(&self) -> u64 {
        u64::from_be_bytes(*self.array())
    }
}

/// An odd number with no pattern in its bits: 2⁶⁴ over the golden ratio.
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

#[inline]
fn seal(id: u64, number: u64) -> u64 {
    id.wrapping_add(1).wrapping_mul(MIXER) ^ number
}

/// A hash without collisions, since each of its steps can be undone.
#[inline]
fn shuffle(index: u64) -> u64 {
    (0..3).fold(index, |word, _| seal(word ^ word >> 32, 0))
}

/// Entries of the store's sizes, full of bytes that do not compress.
pub fn entries(count: usize, setup: &Setup, rng: &mut Rng) -> Vec<Entry> {
    let entry = |_| {
        let mut value = vec![0; setup.value_bytes];
        rng.fill(&mut value);
        (Key::new(0, setup), value)
    };
    (0..count).map(entry).collect()
}

/// Makes `value` the value of `key` that holds `number`.
#[inline]
pub fn stamp(key: &Key, value: &mut [u8], number: u64) {
    let seal_offset = value.len() - WORD_BYTES;
    value[..WORD_BYTES].copy_from_slice(&number.to_le_bytes());
    value[seal_offset..].copy_from_slice(&seal(key.id(), number).to_le_bytes());
}

/// The number in what a read of key `id` gave, provided that it is a value of that key.
#[inline]
pub fn check(id: u64, value: Option<&[u8]>, value_bytes: usize) -> Result<u64> {
    let Some(value) = value else { bail!("key {id} is missing") };
    if let (Some(first), Some(last)) = (value.first_chunk(), value.last_chunk()) {
        let number = u64::from_le_bytes(*first);
        if value.len() == value_bytes && u64::from_le_bytes(*last) == seal(id, number) {
            return Ok(number);
        }
    }
    bail!("key {id} gave {} bytes that were never written to it", value.len())
}

/// A permutation of `0..keys` that sends neighbours far apart.
#[inline]
pub fn scatter(position: u64, keys: u64) -> u64 {
    position * 2_654_435_761 % keys
}

/// YCSB's scrambled zipfian distribution, with exponent 0.99.
///
/// The usual formula costs a `powf` a draw, which is as much as a fast `get`. This keeps the
/// distribution's quantiles instead, and draws evenly between two neighbouring ones.
pub struct Zipfian {
    quantiles: Vec<u32>,
    keys: u64,
}

impl Zipfian {
    const STEPS: usize = 1 << 13;

    pub fn new(keys: u64) -> Self {
        let weights = || (1..=keys).map(|rank| (rank as f64).powf(-0.99));
        let step = weights().sum::<f64>() / Self::STEPS as f64;
        let mut quantiles = Vec::new();
        let mut reached = 0.0;
        for (rank, weight) in (0..).zip(weights()) {
            reached += weight;
            quantiles.resize(((reached / step).ceil() as usize).min(Self::STEPS), rank);
        }
        quantiles.resize(Self::STEPS + 1, keys as u32);
        Self { quantiles, keys }
    }

    #[inline]
    pub fn draw(&self, rng: &mut Rng) -> u64 {
        let step = rng.usize(..Self::STEPS);
        let (low, high) = (self.quantiles[step], self.quantiles[step + 1]);
        scatter(rng.u32(low..high.max(low + 1)).into(), self.keys)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn check_refuses_missing_misplaced_cut_and_torn_values() {
        let mut value = [0; 32];
        stamp(&Key::new(7, &Setup::resident(Kind::Map, 10)), &mut value, 99);
        assert_eq!(check(7, Some(&value), 32).unwrap(), 99);
        assert!(check(7, None, 32).is_err());
        assert!(check(8, Some(&value), 32).is_err());
        assert!(check(7, Some(&value), 40).is_err());
        value[0] ^= 1;
        assert!(check(7, Some(&value), 32).is_err());
    }

    #[test]
    fn scatter_reaches_every_key_once() {
        let mut seen: Vec<_> = (0..1000).map(|position| scatter(position, 1000)).collect();
        seen.sort();
        assert!(seen.into_iter().eq(0..1000));
    }

    #[test]
    fn zipfian_gives_the_hottest_key_its_share() {
        let (zipfian, mut rng) = (Zipfian::new(1000), Rng::with_seed(1));
        let hottest = (0..100_000).filter(|_| zipfian.draw(&mut rng) == 0).count();
        // The weights of 1,000 keys add up to 7.73, and the first is 1.
        assert!((12_400..13_500).contains(&hottest), "{hottest}");
    }
}
