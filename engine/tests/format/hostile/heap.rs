//! An allocator that notices a request out of all proportion to the input, on any thread.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Far above anything that the sample store needs, and above the longest journal record.
const REQUEST_BYTES_MAX: usize = 64 << 20;

static LARGEST_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Watched;

#[global_allocator]
static ALLOCATOR: Watched = Watched;

// SAFETY: every call goes to `System` unchanged.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > REQUEST_BYTES_MAX {
            LARGEST_BYTES.fetch_max(layout.size(), Relaxed);
        }
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(start, layout) }
    }
}

/// Runs `work`, while no other watched work runs, and fails if there was a huge allocation.
pub fn watch<T>(work: impl FnOnce() -> T) -> T {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
    LARGEST_BYTES.store(0, Relaxed);
    let outcome = work();
    let bytes = LARGEST_BYTES.load(Relaxed);
    assert!(bytes == 0, "one allocation asked for {bytes} bytes");
    outcome
}
