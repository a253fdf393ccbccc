//! Ranges of keys, and of the fields of tuples.

use std::borrow::Borrow;
use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use super::{Key, sealed};
use crate::client::range::prefix_bounds;
use crate::memory::ordered::KeyBytes;

/// A range of keys. This trait is sealed.
///
/// It is any of Rust's range expressions, or a pair of [`Bound`]s, over keys or over anything that
/// borrows as one.
///
/// ```
/// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
/// let words = engine.bytes_tree("words")?;
/// for word in ["ant", "bee", "cat"] {
///     words.put(word.as_bytes(), b"")?;
/// }
/// assert_eq!(words.range("b".as_bytes()..).count(), 2);
/// assert_eq!(words.range(b"a".to_vec()..=b"bee".to_vec()).count(), 2);
/// # Ok::<(), pinslot::Error>(())
/// ```
///
/// If the keys are tuples, it can also be a tuple of any number of their leading fields and then a
/// range of the next. The fields after that one can be anything.
///
/// ```
/// # let engine = pinslot::Engine::temporary(pinslot::Config::default())?;
/// let orders: pinslot::Tree<(String, u64), u32> = engine.tree("orders")?;
/// for (user, id) in [("ann", 1), ("ann", 2), ("ann", 3), ("bob", 4), ("cy", 5)] {
///     orders.put(&(user.into(), id), &0)?;
/// }
/// assert_eq!(orders.range(("ann", 2..)).take(20).count(), 2);
/// assert_eq!(orders.range(("bob"..="cy",)).count(), 2);
/// # Ok::<(), pinslot::Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a range of keys of type `{K}`",
    note = "the ends of a range are whole keys",
    note = "for tuple keys, give the leading fields and then a range of the next: `(user, 10..20)`, \
            or `(10..20,)` for a range of the first"
)]
pub trait KeyRange<K: Key + ?Sized>: sealed::Range {
    #[doc(hidden)]
    fn encode_range(&self) -> [Bound<KeyBytes>; 2];
}

/// What can stand for a field of type `F`.
pub trait FieldValue<F> {
    fn append_to(&self, out: &mut KeyBytes);
}

/// A range of those.
pub trait FieldRange<F>: sealed::Range {
    fn ends(&self) -> [Bound<&dyn FieldValue<F>>; 2];
}

macro_rules! field_values {
    ($([$($parameters:tt)*] $value:ty => $field:ty;)*) => {$(
        impl<$($parameters)*> FieldValue<$field> for $value {
            fn append_to(&self, out: &mut KeyBytes) {
                self.encode_field(out);
            }
        }
    )*};
}

field_values! {
    [F: Key] F => F;
    [] &str => String;
    [] &[u8] => Vec<u8>;
}

impl<const N: usize> FieldValue<Vec<u8>> for &[u8; N] {
    fn append_to(&self, out: &mut KeyBytes) {
        self[..].encode_field(out);
    }
}

impl<F: Key> FieldValue<F> for &F {
    fn append_to(&self, out: &mut KeyBytes) {
        F::encode_field(self, out);
    }
}

impl sealed::Range for RangeFull {}

impl<K: Key + ?Sized> KeyRange<K> for RangeFull {
    fn encode_range(&self) -> [Bound<KeyBytes>; 2] {
        [Bound::Unbounded, Bound::Unbounded]
    }
}

impl<F> FieldRange<F> for RangeFull {
    fn ends(&self) -> [Bound<&dyn FieldValue<F>>; 2] {
        [Bound::Unbounded; 2]
    }
}

macro_rules! ranges {
    ($($range:ty),*) => {$(
        impl<B> sealed::Range for $range {}

        #[diagnostic::do_not_recommend]
        impl<K: Key + ?Sized, B: Borrow<K>> KeyRange<K> for $range {
            #[inline]
            fn encode_range(&self) -> [Bound<KeyBytes>; 2] {
                let ends = [RangeBounds::<B>::start_bound(self), self.end_bound()];
                ends.map(|end| end.map(|key| B::borrow(key).encode_key().as_ref().into()))
            }
        }

        impl<F, B: FieldValue<F>> FieldRange<F> for $range {
            fn ends(&self) -> [Bound<&dyn FieldValue<F>>; 2] {
                let ends = [RangeBounds::<B>::start_bound(self), self.end_bound()];
                ends.map(|end| end.map(|value| value as _))
            }
        }
    )*};
}

ranges!(
    Range<B>,
    RangeInclusive<B>,
    RangeFrom<B>,
    RangeTo<B>,
    RangeToInclusive<B>,
    (Bound<B>, Bound<B>)
);

/// The keys that start with `leading`, and whose next field is in `range`.
fn field_bounds<F>(leading: &[u8], range: &impl FieldRange<F>) -> [Bound<KeyBytes>; 2] {
    let through = |value: &dyn FieldValue<F>| {
        let mut bytes = KeyBytes::from_slice(leading);
        value.append_to(&mut bytes);
        bytes
    };
    let ([lower, upper], [first, last]) = (range.ends(), prefix_bounds(leading));
    let end_of = |value| {
        let [_, end] = prefix_bounds(&through(value));
        end
    };
    let lower = match lower {
        Bound::Unbounded => first,
        Bound::Included(value) => Bound::Included(through(value)),
        Bound::Excluded(value) => match end_of(value) {
            Bound::Excluded(end) => Bound::Included(end),
            // No field is greater.
            _ => return [Bound::Unbounded, Bound::Excluded(KeyBytes::new())],
        },
    };
    let upper = match upper {
        Bound::Unbounded => last,
        Bound::Included(value) => end_of(value),
        Bound::Excluded(value) => Bound::Excluded(through(value)),
    };
    [lower, upper]
}

/// Leading fields of the tuple `K`, and a range of the next.
pub trait Leading<K: ?Sized> {
    fn encode_leading(&self) -> [Bound<KeyBytes>; 2];
}

macro_rules! tuple_ranges {
    ($([$($value:ident),*])*) => {$(
        impl<$($value,)* R: sealed::Range> sealed::Range for ($($value,)* R,) {}

        #[diagnostic::do_not_recommend]
        impl<K: Key + ?Sized, $($value,)* R: sealed::Range> KeyRange<K> for ($($value,)* R,)
        where
            Self: Leading<K::Plain>,
        {
            fn encode_range(&self) -> [Bound<KeyBytes>; 2] {
                self.encode_leading()
            }
        }
    )*};
}

tuple_ranges!([] [O] [O, P] [O, P, Q]);

/// The leading fields, the one that has the range, and those that are left.
macro_rules! field_ranges {
    ($([$($field:ident $value:ident $at:tt),*] $ranged:ident $last:tt [$($rest:ident),*];)*) => {$(
        impl<$($field, $value,)* $ranged, $($rest,)* R> Leading<($($field,)* $ranged, $($rest),*)>
            for ($($value,)* R,)
        where
            $($value: FieldValue<$field>,)*
            R: FieldRange<$ranged>,
        {
            fn encode_leading(&self) -> [Bound<KeyBytes>; 2] {
                let leading = &mut KeyBytes::new();
                $(self.$at.append_to(leading);)*
                field_bounds(leading, &self.$last)
            }
        }
    )*};
}

field_ranges! {
    [] A 0 [B];
    [] A 0 [B, C];
    [] A 0 [B, C, D];
    [A O 0] B 1 [];
    [A O 0] B 1 [C];
    [A O 0] B 1 [C, D];
    [A O 0, B P 1] C 2 [];
    [A O 0, B P 1] C 2 [D];
    [A O 0, B P 1, C Q 2] D 3 [];
}
