//! A fuzzer's input, read as a series of choices. Past its end, every choice is the first.

pub struct Tape<'a>(pub &'a [u8]);

impl Tape<'_> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn flag(&mut self) -> bool {
        self.byte() & 1 == 1
    }

    pub fn below(&mut self, end: usize) -> usize {
        usize::from(u16::from_le_bytes([self.byte(), self.byte()])) % end.max(1)
    }

    pub fn pick<'a, T>(&mut self, items: &'a mut [T]) -> Option<&'a mut T> {
        items.get_mut(self.below(items.len()))
    }

    /// Usually a small number, or one next to a power of two. Cut it to the width needed.
    pub fn number(&mut self) -> u64 {
        match self.byte() % 8 {
            0..3 => u64::from(self.byte() % 8),
            3 => self.byte().into(),
            4 => (1u64 << (self.byte() % 64)) - u64::from(self.byte() % 2),
            5 => (u64::MAX >> (self.byte() % 2)) - u64::from(self.byte() % 3),
            6 => self.below(1 << 16) as u64,
            _ => u64::from_le_bytes(std::array::from_fn(|_| self.byte())),
        }
    }

    /// Makes one change to `bytes`.
    pub fn garble(&mut self, bytes: &mut Vec<u8>) {
        let at = self.below(bytes.len());
        match (self.byte() % 8, bytes.get_mut(at)) {
            (0, _) => bytes.truncate(at),
            (1, _) | (_, None) => bytes.insert(at, self.byte()),
            (2..5, Some(byte)) => *byte ^= 1 << (self.byte() % 8),
            _ => {
                let (number, width) = (self.number().to_le_bytes(), 1 << self.below(4));
                bytes[at..].iter_mut().zip(&number[..width]).for_each(|(to, from)| *to = *from);
            }
        }
    }
}
