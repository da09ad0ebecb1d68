//! The one thing that is asked of the allocator, which `main.rs` chooses.

/// Returns freed memory to the system now. mimalloc would hold it until it is next busy, and a large
/// list that is replaced leaves its own size behind each time.
pub fn release_freed_memory() {
    // SAFETY: `mi_collect` takes no pointer, and may be called from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
