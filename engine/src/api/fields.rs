//! Describes the fields of a plain struct.

use super::Field;
use super::type_name::stable_type_name;

/// Describes the fields of a plain struct, for
/// [`CollectionOptions::fields`](crate::CollectionOptions::fields), which has an example. Name all of
/// them, in any order: the compiler fills in their types and places, and refuses a list that lacks one.
#[macro_export]
macro_rules! fields {
    ($value:path { $($field:tt),+ $(,)? }) => {{
        // A pattern's error would not name the missing field, and `$value` cannot start a literal.
        type __Same<T> = T;
        let _lacks_none = |it: $value| __Same::<$value> { $($field: it.$field),+ };
        let mut fields = [$((
            ::core::mem::offset_of!($value, $field),
            $crate::Field::of(::core::stringify!($field), |it: &$value| &raw const it.$field),
        )),+];
        fields.sort_by_key(|(offset, field)| (*offset, field.bytes));
        fields.map(|(_, field)| field)
    }};
}

impl Field {
    /// For [`fields!`].
    #[doc(hidden)]
    pub fn of<V, T>(name: &str, _: fn(&V) -> *const T) -> Self {
        Self::new(name.trim_start_matches("r#"), stable_type_name::<T>(), size_of::<T>())
    }
}
