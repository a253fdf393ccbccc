//! The one account of a shard's memory.
//!
//! Whatever allocates for longer than a request holds a [`Charge`] for it. Statistics and limits
//! both read the sums, so they cannot disagree. A charge is refunded when it is dropped, on any
//! thread: memory that has left the shard, such as a tree node that a scan still holds, counts
//! until it is really freed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};

/// What memory is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// Pages of slot files, and what it takes to find them.
    Cache,
    /// Hash indexes and trees.
    Index,
    /// Old versions of slots and of tree nodes.
    Snapshots,
    /// Changes that a hook has yet to see.
    Hooks,
    /// Changes that a follower may yet ask for.
    Replication,
    /// Writes and reads on their way to and from the disk, and the tables' bitmaps and digests.
    Buffers,
}

const USES: usize = Use::Buffers as usize + 1;

/// The bytes that are charged for each [`Use`].
#[derive(Default)]
pub struct Account([AtomicUsize; USES]);

impl Account {
    #[inline]
    pub fn bytes(&self, used_for: Use) -> usize {
        self.0[used_for as usize].load(Ordering::Relaxed)
    }

    pub fn total_bytes(&self) -> usize {
        self.0.iter().map(|bytes| bytes.load(Ordering::Relaxed)).sum()
    }

    /// Opens a charge of no bytes.
    pub fn charge(self: &Arc<Self>, used_for: Use) -> Charge {
        Charge { account: Arc::clone(self), used_for: AtomicU8::new(used_for as u8), bytes: 0 }
    }
}

/// One holder's part of an [`Account`].
pub struct Charge {
    account: Arc<Account>,
    /// A [`Use`]. It is atomic so that a holder which other threads share can be transferred.
    used_for: AtomicU8,
    bytes: usize,
}

impl Charge {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// This touches the account only if the amount has changed.
    #[inline]
    pub fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        if before != bytes {
            // A decrease wraps around, which subtracts.
            let sum = &self.account.0[usize::from(*self.used_for.get_mut())];
            sum.fetch_add(bytes.wrapping_sub(before), Ordering::Relaxed);
        }
    }

    /// Counts these bytes under another use from now on.
    pub fn transfer(&self, used_for: Use) {
        let before = self.used_for.swap(used_for as u8, Ordering::Relaxed);
        self.account.0[usize::from(before)].fetch_sub(self.bytes, Ordering::Relaxed);
        self.account.0[used_for as usize].fetch_add(self.bytes, Ordering::Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// What an allocation of this size takes from the heap. These are glibc's rules: a header of one
/// word, and chunks in steps of 16 bytes. Other allocators come close.
#[inline]
pub fn heap_bytes(requested_bytes: usize) -> usize {
    if requested_bytes == 0 { 0 } else { (requested_bytes + 8).next_multiple_of(16).max(32) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_charge_follows_its_holder_and_ends_with_it() {
        let account = Arc::<Account>::default();
        let [mut first, mut second, mut other] =
            [Use::Index, Use::Index, Use::Hooks].map(|used_for| account.charge(used_for));
        first.set(100);
        second.set(20);
        other.set(3);
        first.set(40);
        assert_eq!((account.bytes(Use::Index), account.total_bytes()), (60, 63));
        std::thread::spawn(|| drop(first)).join().unwrap();
        assert_eq!((account.bytes(Use::Index), account.total_bytes()), (20, 23));
    }
}
