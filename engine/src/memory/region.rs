//! A reserved stretch of address space, seen as atomic words. This is all the engine's `unsafe`.
#![allow(unsafe_code)]

use std::io;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Zeroed words that cost memory only once they are written, and never move.
pub struct Region {
    start: NonNull<AtomicU64>,
    words: usize,
}

// SAFETY: a `Region` owns its mapping, and gives access to it only as shared atomics.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Region {
    pub fn reserve(words: usize) -> io::Result<Self> {
        let bytes = words.checked_mul(8).ok_or(io::ErrorKind::OutOfMemory)?;
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping at an address of the kernel's choosing aliases nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, protection, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // Random reads are bound by TLB misses, so ask for huge pages; but not for the first few
        // frames, or an empty store would cost a huge page per shard. A refusal is harmless.
        if bytes > HUGE_PAGE_BYTES {
            let rest = start.wrapping_byte_add(HUGE_PAGE_BYTES);
            // SAFETY: the range is within the mapping, and this advice changes no contents.
            unsafe { libc::madvise(rest, bytes - HUGE_PAGE_BYTES, libc::MADV_HUGEPAGE) };
        }
        let start = NonNull::new(start.cast()).expect("mmap does not choose address zero");
        Ok(Self { start, words })
    }

    #[inline(always)]
    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, `words` long, zeroed (a valid `AtomicU64`), and
        // lives until `self` is dropped.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.words) }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and every borrow of it has ended.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.words * 8) };
    }
}

/// Starts bringing `place` into the cache.
#[inline(always)]
pub fn prefetch<T>(place: &T) {
    let address = ptr::from_ref(place);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect that a program can see, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
