//! Has the allocator, which `main.rs` chooses, give memory back.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// Smaller buffers are soon used again.
const LARGE: usize = 1 << 20;
const QUIET: Duration = Duration::from_secs(2);

static LARGE_FREES: AtomicUsize = AtomicUsize::new(0);

pub fn note_freed(bytes: usize) {
    if bytes >= LARGE {
        LARGE_FREES.fetch_add(1, Relaxed);
    }
}

/// Releases memory each time that large buffers have stopped being freed. While they still come and
/// go, it would only be asked for again.
///
/// Each thread that serves callers runs this, since each has a heap of its own.
pub async fn release_when_quiet() {
    let (mut seen, mut released) = (0, 0);
    loop {
        tokio::time::sleep(QUIET).await;
        let frees = LARGE_FREES.load(Relaxed);
        if frees == seen && frees != released {
            release_freed_memory();
            released = frees;
        }
        seen = frees;
    }
}

/// Returns freed memory to the system now. mimalloc would hold it until it is next busy, and a large
/// list that is replaced leaves its own size behind each time.
pub fn release_freed_memory() {
    // SAFETY: `mi_collect` takes no pointer, and may be called from any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
