//! Reading and writing the fields of variable-length structures.

use zerocopy::{FromBytes, Immutable, IntoBytes};

#[derive(Default)]
pub struct Encoder(pub Vec<u8>);

impl Encoder {
    pub fn put<T: IntoBytes + Immutable>(&mut self, field: T) {
        self.0.extend_from_slice(field.as_bytes());
    }

    /// A 32-bit count, then the items.
    pub fn list<T: IntoBytes + Immutable>(&mut self, items: &[T]) {
        self.put(items.len() as u32);
        self.0.extend_from_slice(items.as_bytes());
    }
}

/// Each method returns `None` if the input ends too soon or holds an impossible value.
pub struct Decoder<'a>(pub &'a [u8]);

impl Decoder<'_> {
    pub fn get<T: FromBytes>(&mut self) -> Option<T> {
        let (field, rest) = T::read_from_prefix(self.0).ok()?;
        self.0 = rest;
        Some(field)
    }

    pub fn flag(&mut self) -> Option<bool> {
        self.get::<u8>().filter(|&byte| byte <= 1).map(|byte| byte == 1)
    }

    pub fn list<T: FromBytes>(&mut self) -> Option<Vec<T>> {
        let count = self.get::<u32>()? as usize;
        let (items, rest) = self.0.split_at_checked(count * size_of::<T>())?;
        self.0 = rest;
        let mut list = Vec::with_capacity(count);
        list.extend(items.chunks_exact(size_of::<T>()).flat_map(T::read_from_bytes));
        Some(list)
    }

    pub fn text(&mut self) -> Option<String> {
        String::from_utf8(self.list()?).ok()
    }

    /// Hands back `decoded` if the input has been used up.
    pub fn finish<T>(self, decoded: T) -> Option<T> {
        self.0.is_empty().then_some(decoded)
    }
}
