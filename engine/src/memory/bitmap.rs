//! A set of small integers that grows on demand. It is private to a shard.

use std::ops::Range;

#[derive(Clone, Debug, Default)]
pub struct Bitmap {
    words: Vec<u64>,
    ones: usize,
}

impl Bitmap {
    pub fn from_words(words: Vec<u64>) -> Self {
        Self { ones: words.iter().map(|word| word.count_ones() as usize).sum(), words }
    }

    /// Its words, less any zeros at the end.
    pub fn words(&self) -> &[u64] {
        &self.words[..self.words.iter().rposition(|&word| word != 0).map_or(0, |last| last + 1)]
    }

    /// The memory that it holds, which only `shrink_to_fit` lessens.
    pub fn bytes(&self) -> usize {
        self.words.capacity() * size_of::<u64>()
    }

    /// Frees the memory beyond its greatest member.
    pub fn shrink_to_fit(&mut self) {
        self.words.truncate(self.words().len());
        self.words.shrink_to_fit();
    }

    /// Removes the members from `end` on, and frees their memory.
    pub fn truncate(&mut self, end: usize) {
        self.ones -= self.within(end..usize::MAX).count();
        self.words.truncate(end.div_ceil(64));
        if let Some(last) = self.words.get_mut(end / 64) {
            *last &= (1 << (end % 64)) - 1;
        }
        self.shrink_to_fit();
    }

    pub fn count(&self) -> usize {
        self.ones
    }

    #[inline]
    pub fn contains(&self, bit: usize) -> bool {
        self.words.get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 == 1)
    }

    #[inline]
    pub fn insert(&mut self, bit: usize) {
        if bit / 64 >= self.words.len() {
            self.words.resize(bit / 64 + 1, 0);
        }
        let word = &mut self.words[bit / 64];
        self.ones += (!*word >> (bit % 64) & 1) as usize;
        *word |= 1 << (bit % 64);
    }

    #[inline]
    pub fn remove(&mut self, bit: usize) {
        if self.contains(bit) {
            self.words[bit / 64] &= !(1 << (bit % 64));
            self.ones -= 1;
        }
    }

    /// Adds the members of `other`.
    pub fn add_all(&mut self, other: &Self) {
        self.words.resize(self.words.len().max(other.words.len()), 0);
        self.combine(other, |ours, theirs| ours | theirs);
    }

    /// Removes the members of `other`.
    pub fn remove_all(&mut self, other: &Self) {
        self.combine(other, |ours, theirs| ours & !theirs);
    }

    fn combine(&mut self, other: &Self, merge: impl Fn(u64, u64) -> u64) {
        let mut words = std::mem::take(&mut self.words);
        words.iter_mut().zip(&other.words).for_each(|(ours, theirs)| *ours = merge(*ours, *theirs));
        *self = Self::from_words(words);
    }

    /// The least member from `start` on that `other` lacks.
    pub fn first_outside(&self, other: &Self, start: usize) -> Option<usize> {
        (start / 64..self.words.len()).find_map(|at| {
            let from = u64::MAX << start.saturating_sub(at * 64);
            let word = self.words[at] & !other.words.get(at).unwrap_or(&0) & from;
            (word != 0).then(|| at * 64 + word.trailing_zeros() as usize)
        })
    }

    /// Its members within `range`, in order.
    #[inline]
    pub fn within(&self, mut range: Range<usize>) -> impl Iterator<Item = usize> {
        range.end = range.end.min(self.words.len() * 64);
        std::iter::from_fn(move || {
            while range.start < range.end {
                let rest = self.words[range.start / 64] >> (range.start % 64);
                if rest == 0 {
                    range.start = (range.start / 64 + 1) * 64;
                    continue;
                }
                let bit = range.start + rest.trailing_zeros() as usize;
                range.start = bit + 1;
                return (bit < range.end).then_some(bit);
            }
            None
        })
    }

    pub fn first_from(&self, start: usize) -> Option<usize> {
        self.within(start..usize::MAX).next()
    }

    /// The greatest member below `end`.
    pub fn last_before(&self, end: usize) -> Option<usize> {
        let end = end.min(self.words.len() * 64);
        (0..end.div_ceil(64)).rev().find_map(|at| {
            let word = self.words[at] & (u64::MAX >> (64 - (end - at * 64).min(64)));
            (word != 0).then(|| at * 64 + word.ilog2() as usize)
        })
    }

    /// The least integer from `start` on that is not a member.
    #[inline]
    pub fn first_gap_from(&self, mut start: usize) -> usize {
        while let Some(word) = self.words.get(start / 64) {
            let run = (word >> (start % 64)).trailing_ones() as usize;
            let rest = 64 - start % 64;
            start += run;
            if run < rest {
                break;
            }
        }
        start
    }
}
