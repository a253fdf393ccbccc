//! A reserved stretch of address space, seen as atomic words. This is all the engine's `unsafe`.
//!
//! A region has three parts, in this order:
//!
//! - Committed words can be read and written. Only they take memory, count under strict overcommit,
//!   or are filled in by `mlockall`.
//! - Words that have been given back read as zeros, because a lock-free reader may still be there.
//! - The rest has never been committed. It is inaccessible, and no reference to it is ever made.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

/// A huge page is this large where an ordinary one is [`SMALL_PAGE_BYTES`].
const HUGE_PAGE_BYTES: usize = 2 << 20;
const SMALL_PAGE_BYTES: usize = 4096;
/// The most that is committed at a time.
pub const STEP_BYTES_MAX: usize = HUGE_PAGE_BYTES;
const HUGE_PAGE_WORDS: usize = HUGE_PAGE_BYTES / 8;
/// The step for the start of a region. It is a whole number of pages on every supported host.
const SMALL_STEP_WORDS: usize = (64 << 10) / 8;

const FLAGS: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;

/// Words that never move, and cost memory only while they are committed.
pub struct Region {
    /// The first multiple of the size of a huge page within the mapping.
    start: *mut AtomicU64,
    /// The most words that have ever been committed.
    readable_words: AtomicUsize,
    reserved_words: usize,
    /// It is longer than `reserved_words` by a huge page, to leave room for aligning `start`.
    mapping: *mut c_void,
    uses_huge_pages: bool,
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
        if words > usize::MAX / 16 {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        let reserved_words = Self::round_up_to_step(words);
        let bytes = reserved_words * 8 + HUGE_PAGE_BYTES;
        // SAFETY: a new anonymous mapping at an address of the kernel's choosing aliases nothing.
        let mapping = unsafe { libc::mmap(ptr::null_mut(), bytes, libc::PROT_NONE, FLAGS, -1, 0) };
        if mapping == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let region = Self {
            start: mapping.map_addr(|address| address.next_multiple_of(HUGE_PAGE_BYTES)).cast(),
            readable_words: AtomicUsize::new(0),
            reserved_words,
            mapping,
            // With pages of 16 or 64 KiB, as on some aarch64 hosts, a huge one is 32 or 512 MiB,
            // which no budget allows for.
            uses_huge_pages: page_bytes == SMALL_PAGE_BYTES,
        };
        region.advise(0..reserved_words);
        Ok(region)
    }

    /// The nearest length from `words` on at which the committed part may end. The first steps are
    /// small, or an empty store would cost a huge page for each shard.
    pub fn round_up_to_step(words: usize) -> usize {
        let step = if words < HUGE_PAGE_WORDS { SMALL_STEP_WORDS } else { HUGE_PAGE_WORDS };
        words.next_multiple_of(step)
    }

    /// Every word that has ever been committed. Storing to one that has since been given back ends
    /// the process. Loads work there, since on 64-bit hosts they are plain load instructions.
    #[inline(always)]
    pub fn words(&self) -> &[AtomicU64] {
        // Whoever has learnt of a word from the thread that committed it sees a length that covers
        // it, so this needs no ordering of its own.
        let length = self.readable_words.load(Ordering::Relaxed);
        // SAFETY: these words are aligned, hold valid `AtomicU64`s as any bits do, and stay mapped
        // and readable until `self` is dropped.
        unsafe { std::slice::from_raw_parts(self.start, length) }
    }

    /// Extends the committed part by these whole steps, which hold zeros.
    pub fn commit(&self, words: Range<usize>) -> io::Result<()> {
        assert!(words.start <= self.words().len(), "a region has no gaps");
        if words.end > self.reserved_words {
            return Err(io::Error::other("the reserved address space is used up"));
        }
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the range is within the mapping, and this takes away no access.
        if unsafe { libc::mprotect(self.address(words.start), words.len() * 8, protection) } != 0 {
            return Err(io::Error::last_os_error());
        }
        self.readable_words.fetch_max(words.end, Ordering::Relaxed);
        Ok(())
    }

    /// Gives these whole steps, the last of the committed part, back to the kernel.
    pub fn decommit(&self, words: Range<usize>) -> io::Result<()> {
        assert!(words.end <= self.words().len(), "only what was committed is given back");
        // `MADV_DONTNEED` would be refused for locked memory, and would leave the range counted
        // under strict overcommit. A private mapping that cannot be written is not counted, and
        // all its pages are the kernel's one page of zeros, even when they are locked.
        let (address, flags) = (self.address(words.start), FLAGS | libc::MAP_FIXED);
        // SAFETY: the range is within the mapping. The kernel replaces it in one step, so to a
        // reader this is as if zeros had been stored to its atomics.
        let mapped = unsafe { libc::mmap(address, words.len() * 8, libc::PROT_READ, flags, -1, 0) };
        if mapped == libc::MAP_FAILED {
            let error = io::Error::last_os_error();
            // A failure may have unmapped the range, and readers cannot be kept out of it.
            if self.commit(words).is_err() {
                std::process::abort();
            }
            return Err(error);
        }
        self.advise(words);
        Ok(())
    }

    /// Asks for huge pages beyond the small steps, because random reads are bound by TLB misses.
    fn advise(&self, Range { start, end }: Range<usize>) {
        let cut = if self.uses_huge_pages { HUGE_PAGE_WORDS.clamp(start, end) } else { end };
        // Some hosts give huge pages unasked.
        for (words, advice) in
            [(start..cut, libc::MADV_NOHUGEPAGE), (cut..end, libc::MADV_HUGEPAGE)]
        {
            // SAFETY: the range is within the mapping, and this advice changes no contents. A
            // refusal is harmless.
            unsafe { libc::madvise(self.address(words.start), words.len() * 8, advice) };
        }
    }

    fn address(&self, word: usize) -> *mut c_void {
        self.start.wrapping_add(word).cast()
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and every borrow of it has ended.
        unsafe { libc::munmap(self.mapping, self.reserved_words * 8 + HUGE_PAGE_BYTES) };
    }
}

/// Gives the heap's free pages back to the kernel. By itself glibc returns only those at the top of
/// a heap. This locks and walks every heap of the process, so it is for after much has been freed.
pub fn release_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it touches only memory that is free, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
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

    /// The kernel's flags for the mapping that holds a word.
    fn flags_at(region: &Region, word: usize) -> Vec<String> {
        let holds_word = |line: &str| {
            let (start, end) = line.split(' ').next()?.split_once('-')?;
            let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).ok());
            Some((start?..end?).contains(&region.address(word).addr()))
        };
        let maps = fs::read_to_string("/proc/self/smaps").unwrap();
        let mut mapping = maps.lines().skip_while(|line| holds_word(line) != Some(true));
        let flags = mapping.find_map(|line| line.strip_prefix("VmFlags:")).unwrap();
        flags.split_whitespace().map(String::from).collect()
    }

    /// Which of `wanted` the mapping has, joined by spaces.
    fn among(wanted: [&str; 2], region: &Region, word: usize) -> String {
        let mut flags = flags_at(region, word);
        flags.retain(|flag| wanted.contains(&flag.as_str()));
        flags.join(" ")
    }

    #[test]
    fn only_committed_words_are_writable_and_those_given_back_stay_readable() {
        let (region, step) = (Region::reserve(1 << 20).unwrap(), SMALL_STEP_WORDS);
        assert!(region.start.addr().is_multiple_of(HUGE_PAGE_BYTES));
        region.commit(0..2 * step).unwrap();
        region.words().iter().for_each(|word| word.store(7, Ordering::Relaxed));
        region.decommit(step..2 * step).unwrap();
        let access = [0, step, 2 * step].map(|word| among(["rd", "wr"], &region, word));
        assert_eq!(access, ["rd wr", "rd", ""]);
        assert_eq!([step - 1, step].map(|at| region.words()[at].load(Ordering::Relaxed)), [7, 0]);
    }

    #[test]
    fn locked_memory_can_be_given_back() {
        let (region, step) = (Region::reserve(1 << 20).unwrap(), SMALL_STEP_WORDS);
        region.commit(0..step).unwrap();
        // SAFETY: the range is within the mapping, and locking changes no contents.
        if unsafe { libc::mlock(region.address(0), step * 8) } != 0 {
            return writeln!(io::stderr(), "SKIPPED: this needs to lock 64 KiB").unwrap();
        }
        region.words()[0].store(7, Ordering::Relaxed);
        region.decommit(0..step).unwrap();
        assert_eq!(region.words()[0].load(Ordering::Relaxed), 0);
    }

    #[test]
    fn huge_pages_are_used_only_where_they_are_small() {
        if !fs::exists("/sys/kernel/mm/transparent_hugepage").unwrap() {
            return writeln!(io::stderr(), "SKIPPED: this needs transparent huge pages").unwrap();
        }
        for (page_bytes, rest) in [(4 << 10, "hg"), (16 << 10, "nh"), (64 << 10, "nh")] {
            let region = Region::reserve_in_pages_of(1 << 20, page_bytes).unwrap();
            let advice = || [0, (1 << 20) - 1].map(|word| among(["hg", "nh"], &region, word));
            assert_eq!(advice(), ["nh", rest], "with pages of {page_bytes} bytes");
            region.commit(0..1 << 20).unwrap();
            region.decommit(0..1 << 20).unwrap();
            assert_eq!(advice(), ["nh", rest], "given back, with pages of {page_bytes} bytes");
        }
    }
}
