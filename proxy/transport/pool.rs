//! The idle connections to one origin.
//!
//! A thread takes one that it opened itself, since a reply on any other has to wake two threads. If
//! it has none it borrows one, so that more threads do not mean more connections at the vendor.

use super::connection::PooledSocket;
use crate::clock::{self, Moment, SECOND};
use parking_lot::Mutex;
use std::thread::ThreadId;
use std::time::Duration;

const MAX_IDLE_CONNECTIONS: usize = 256;
const MAX_IDLE: Duration = Duration::from_secs(50);
/// A write that meets a connection which the vendor is just closing cannot be sent again, so
/// writes use only connections that were in use a moment ago.
const MAX_IDLE_FOR_WRITES: Duration = SECOND;
/// Connections are retired at this age, so that the name is resolved again.
const MAX_AGE: Duration = Duration::from_secs(300);
/// A connection that is borrowed this often in a row is retired, so that its borrower opens its own.
const MAX_LOANS: u32 = 100;

thread_local! {
    static THIS_THREAD: ThreadId = std::thread::current().id();
}

#[derive(Default)]
pub struct Pool {
    /// The most recently used is last.
    idle: Mutex<Vec<Idle>>,
}

struct Idle {
    pooled: Box<PooledSocket>,
    since: Moment,
}

/// The thread that opened a connection, and whose runtime watches it.
pub struct Home {
    thread: ThreadId,
    /// How often others have taken the connection since that thread last did.
    loans: u32,
}

impl Home {
    pub fn here() -> Home {
        Home {
            thread: THIS_THREAD.with(|id| *id),
            loans: 0,
        }
    }

    fn is_here(&self) -> bool {
        THIS_THREAD.with(|id| *id == self.thread)
    }

    fn note_use(&mut self) {
        self.loans = if self.is_here() { 0 } else { self.loans + 1 };
    }
}

impl Pool {
    pub fn take(&self, for_write: bool) -> Option<Box<PooledSocket>> {
        let max_idle = if for_write {
            MAX_IDLE_FOR_WRITES
        } else {
            MAX_IDLE
        };
        let now = clock::now();
        loop {
            let mut pooled = self.take_latest(now - max_idle)?;
            if pooled.is_quiet() {
                pooled.home.note_use();
                return Some(pooled);
            }
        }
    }

    /// Of those in use after `cutoff`, the latest of this thread's, or else of anyone's.
    fn take_latest(&self, cutoff: Moment) -> Option<Box<PooledSocket>> {
        let mut idle = self.idle.lock();
        let mut recent = idle
            .iter()
            .enumerate()
            .rev()
            .take_while(|(_, idle)| idle.since > cutoff)
            .peekable();
        let latest = *recent.peek()?;
        let (at, _) = recent
            .find(|(_, idle)| idle.pooled.home.is_here())
            .unwrap_or(latest);
        Some(idle.remove(at).pooled)
    }

    pub fn keep(&self, pooled: Box<PooledSocket>) {
        let since = clock::now();
        if since >= pooled.opened + MAX_AGE || pooled.home.loans >= MAX_LOANS {
            return;
        }
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.push(Idle { pooled, since });
        }
    }

    pub fn tidy(&self) {
        let now = clock::now();
        self.idle
            .lock()
            .retain_mut(|idle| now < idle.since + MAX_IDLE && idle.pooled.is_quiet());
    }
}
