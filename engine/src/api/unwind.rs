//! Handles can be used after a panic has been caught.
//!
//! The compiler cannot see that through their locks and atomics. It holds because a caller's code
//! (a closure, an iterator, a `Borrow`) runs only where a future could also be dropped, and
//! dropping one leaves each write whole or undone. A shard that panics fails every later write.

use std::panic::{RefUnwindSafe, UnwindSafe};

use super::{Batch, Collection, Engine, Hook, Iter, Snapshot};

macro_rules! unwind_safe {
    ($([$($parameters:tt)*] $handle:ty),*) => {$(
        impl<$($parameters)*> UnwindSafe for $handle {}
        impl<$($parameters)*> RefUnwindSafe for $handle {}
    )*};
}

unwind_safe!([] Batch, [] Engine, [] Hook, [] Snapshot);
unwind_safe!([K: ?Sized, V: ?Sized, O] Collection<K, V, O>);
unwind_safe!([K: ?Sized, V: ?Sized, O] Iter<K, V, O>);
