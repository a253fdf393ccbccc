//! A reserved stretch of address space, seen as atomic words. This is all the engine's `unsafe`.
#![allow(unsafe_code)]

use std::io;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;

/// A huge page is this large where an ordinary one is [`SMALL_PAGE_BYTES`].
const HUGE_PAGE_BYTES: usize = 2 << 20;
const SMALL_PAGE_BYTES: usize = 4096;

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
        Self::reserve_in_pages_of(words, rustix::param::page_size())
    }

    fn reserve_in_pages_of(words: usize, page_bytes: usize) -> io::Result<Self> {
        let bytes = words.checked_mul(8).ok_or(io::ErrorKind::OutOfMemory)?;
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping at an address of the kernel's choosing aliases nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, protection, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // Random reads are bound by TLB misses, so ask for huge pages; but not for the first few
        // frames, or an empty store would cost a huge page per shard. With pages of 16 or 64 KiB,
        // as on some aarch64 hosts, a huge one is 32 or 512 MiB, which no budget allows for.
        let ordinary_bytes =
            if page_bytes == SMALL_PAGE_BYTES { bytes.min(HUGE_PAGE_BYTES) } else { bytes };
        let rest = start.wrapping_byte_add(ordinary_bytes);
        // SAFETY: both ranges are within the mapping, and this advice changes no contents. A
        // refusal is harmless.
        unsafe {
            // Some hosts give huge pages unasked.
            libc::madvise(start, ordinary_bytes, libc::MADV_NOHUGEPAGE);
            libc::madvise(rest, bytes - ordinary_bytes, libc::MADV_HUGEPAGE);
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
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch has no effect that a program can see, and every aarch64 core has this one.
    unsafe {
        // The intrinsic for it is not stable.
        std::arch::asm!(
            "prfm pldl1keep, [{address}]",
            address = in(reg) address,
            options(nostack, preserves_flags, readonly),
        );
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::Write;

    use super::*;

    /// The kernel's flag for the advice that covers `word`: `hg` for huge pages, `nh` for none.
    fn advice_at(word: &AtomicU64) -> Option<&'static str> {
        let holds_word = |line: &str| {
            let (start, end) = line.split(' ').next()?.split_once('-')?;
            let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).ok());
            Some((start?..end?).contains(&ptr::from_ref(word).addr()))
        };
        let maps = fs::read_to_string("/proc/self/smaps").unwrap();
        let mut mapping = maps.lines().skip_while(|line| holds_word(line) != Some(true));
        let flags = mapping.find_map(|line| line.strip_prefix("VmFlags:")).unwrap();
        ["hg", "nh"].into_iter().find(|&flag| flags.split(' ').any(|given| given == flag))
    }

    #[test]
    fn huge_pages_are_used_only_where_they_are_small() {
        if !fs::exists("/sys/kernel/mm/transparent_hugepage").unwrap() {
            return writeln!(io::stderr(), "SKIPPED: this needs transparent huge pages").unwrap();
        }
        for (page_bytes, rest) in [(4 << 10, "hg"), (16 << 10, "nh"), (64 << 10, "nh")] {
            let region = Region::reserve_in_pages_of(1 << 20, page_bytes).unwrap();
            let advice = [0, (1 << 20) - 1].map(|at| advice_at(&region.words()[at]));
            assert_eq!(advice, [Some("nh"), Some(rest)], "with pages of {page_bytes} bytes");
        }
    }
}
