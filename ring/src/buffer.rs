//! Owned, block-aligned memory.
//!
//! Every byte is initialised, and moving a buffer never moves its bytes: the kernel may hold their
//! address while the buffer itself travels between tables.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;
use std::{fmt, mem, slice};

use crate::BLOCK_BYTES;
use crate::pool::Pool;

const TOO_LARGE: &str = "a buffer holds less than isize::MAX bytes";

#[repr(align(4096))]
struct BlockAligned;

const _: () = assert!(align_of::<BlockAligned>() == BLOCK_BYTES);

/// Whole blocks on the heap. Not a `Box`, whose moves would invalidate the kernel's pointer.
///
/// It aligns itself within a larger allocation. glibc before 2.38 does not reuse freed chunks for
/// aligned requests, so that a stream of them fragments the heap without bound.
pub(crate) struct Memory {
    allocation: NonNull<u8>,
    start: NonNull<u8>,
    bytes: usize,
}

// SAFETY: `Memory` is the only owner of its bytes, like a `Box<[u8]>`.
unsafe impl Send for Memory {}
// SAFETY: a shared reference only reads them.
unsafe impl Sync for Memory {}

impl Memory {
    /// A copy of `prefix`, then zeros up to `bytes` and on to the end of a block.
    pub(crate) fn new(prefix: &[u8], bytes: usize) -> Self {
        let bytes = bytes.max(prefix.len()).checked_next_multiple_of(BLOCK_BYTES).expect(TOO_LARGE);
        if bytes == 0 {
            let start = NonNull::<BlockAligned>::dangling().cast();
            return Self { allocation: start, start, bytes };
        }
        let layout = Self::layout(bytes);
        // SAFETY: the size is not zero.
        let allocation = NonNull::new(unsafe { alloc::alloc(layout) })
            .unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // SAFETY: less than a block is skipped, so `bytes` remain. They are new, and no fewer than
        // `prefix`; the two writes tile them.
        unsafe {
            let start = allocation.add(allocation.addr().get().wrapping_neg() % BLOCK_BYTES);
            start.as_ptr().copy_from_nonoverlapping(prefix.as_ptr(), prefix.len());
            start.add(prefix.len()).write_bytes(0, bytes - prefix.len());
            Self { allocation, start, bytes }
        }
    }

    fn layout(bytes: usize) -> Layout {
        Layout::array::<u8>(bytes.saturating_add(BLOCK_BYTES)).expect(TOO_LARGE)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn as_iovec(&self) -> libc::iovec {
        libc::iovec { iov_base: self.start.as_ptr().cast(), iov_len: self.bytes() }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        if self.bytes() > 0 {
            // SAFETY: `new` allocated it with this layout.
            unsafe { alloc::dealloc(self.allocation.as_ptr(), Self::layout(self.bytes)) }
        }
    }
}

/// Where a lent buffer goes back to.
pub(crate) struct Loan {
    pub(crate) pool: Arc<Pool>,
    /// Its index among the buffers that the pool's ring has registered, if it is one.
    pub(crate) registration: Option<u16>,
}

/// Bytes whose address and length are multiples of [`BLOCK_BYTES`].
///
/// Like a `Vec`, making one panics above `isize::MAX` bytes and aborts if memory runs out.
pub struct Buffer {
    memory: Memory,
    /// At most `memory.bytes()`.
    bytes: usize,
    loan: Option<Loan>,
}

impl Buffer {
    /// `bytes` zeros, rounded up to whole blocks.
    pub fn zeroed(bytes: usize) -> Self {
        Self::whole(Memory::new(&[], bytes))
    }

    /// A copy of `contents`, padded with zeros to whole blocks.
    pub fn padded(contents: &[u8]) -> Self {
        Self::whole(Memory::new(contents, 0))
    }

    fn whole(memory: Memory) -> Self {
        Self { bytes: memory.bytes(), memory, loan: None }
    }

    pub(crate) fn lent(memory: Memory, bytes: usize, loan: Loan) -> Self {
        let bytes = bytes.next_multiple_of(BLOCK_BYTES);
        assert!(bytes <= memory.bytes());
        Self { memory, bytes, loan: Some(loan) }
    }

    /// Its registered index, which means something only to the ring that owns `pool`.
    pub(crate) fn registration(&self, pool: &Arc<Pool>) -> Option<u16> {
        self.loan.as_ref().filter(|loan| Arc::ptr_eq(&loan.pool, pool))?.registration
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range lies within `memory`, which is initialised and ours.
        unsafe { slice::from_raw_parts(self.memory.start.as_ptr(), self.bytes) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` excludes every other borrow.
        unsafe { slice::from_raw_parts_mut(self.memory.start.as_ptr(), self.bytes) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(loan) = self.loan.take() {
            let memory = mem::replace(&mut self.memory, Memory::new(&[], 0));
            loan.pool.take_back(memory, loan.registration);
        }
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Buffer").field("bytes", &self.bytes).finish_non_exhaustive()
    }
}
