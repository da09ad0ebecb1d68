//! The idle connections to one origin.
//!
//! A thread prefers a connection that it opened itself, since a reply on any other has to wake two threads. If
//! it has none, it borrows another thread's, so that more threads do not mean more connections at the vendor.

use super::connection::PooledSocket;
use crate::clock::{self, Moment, SECOND};
use parking_lot::Mutex;
use std::time::Duration;

const MAX_IDLE_CONNECTIONS: usize = 256;
const MAX_IDLE: Duration = Duration::from_secs(50);
/// A write that meets a connection which the vendor is just closing cannot be sent again, so
/// writes use only connections that were in use a moment ago.
const MAX_IDLE_FOR_WRITES: Duration = SECOND;
/// Connections are retired at this age, so that the name is resolved again.
const MAX_AGE: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Pool {
    /// The most recently used is last.
    idle: Mutex<Vec<Idle>>,
}

struct Idle {
    pooled: Box<PooledSocket>,
    since: Moment,
}

impl Pool {
    /// An idle connection that is still open. Any that the vendor has closed are dropped on the way.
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

    /// Of the connections that were in use after `cutoff`, this thread's latest, or else the latest of all.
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

    /// Closes the connection instead if it is too old, has been lent too often, or finds the pool full.
    pub fn put_back(&self, pooled: Box<PooledSocket>) {
        let since = clock::now();
        if since >= pooled.opened + MAX_AGE || pooled.home.is_lent_too_often() {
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
