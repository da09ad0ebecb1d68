//! Which thread a vendor connection belongs to.

use std::thread::ThreadId;

/// A connection that is borrowed this often in a row is retired, so that its borrower opens its own.
const MAX_LOANS: u32 = 100;

thread_local! {
    static THIS_THREAD: ThreadId = std::thread::current().id();
}

/// The thread that opened a connection, and whose runtime watches it.
pub struct Home {
    thread: ThreadId,
    /// How often other threads have taken the connection since its own thread last did.
    loans: u32,
}

impl Home {
    pub fn here() -> Home {
        Home {
            thread: THIS_THREAD.with(|id| *id),
            loans: 0,
        }
    }

    pub fn is_here(&self) -> bool {
        THIS_THREAD.with(|id| *id == self.thread)
    }

    pub fn note_use(&mut self) {
        self.loans = if self.is_here() { 0 } else { self.loans + 1 };
    }

    pub fn is_lent_too_often(&self) -> bool {
        self.loans >= MAX_LOANS
    }
}
