//! What all of a server's connections share.

use super::descriptors::Room;
use crate::config;
use crate::handler::{Activity, Role};
use crate::message::Memory;
use arc_swap::ArcSwap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// A caller has `server.send_timeout` to take each step of this size.
pub const SEND_STEP: usize = 256 << 10;

/// The server's part of a config. A reload swaps it.
pub struct Settings {
    pub limits: config::Server,
    pub room: Room,
    /// For the main listener, the admin listener, and then each of `[[listeners]]`.
    pub acceptors: Vec<Option<TlsAcceptor>>,
}

pub struct ServerState {
    pub settings: Arc<ArcSwap<Settings>>,
    pub memory: Arc<Memory>,
    pub activity: Arc<Activity>,
    pub admin_connections: AtomicUsize,
    /// Requests in progress.
    pub requests: AtomicUsize,
    /// Wakes the tasks that wait for a drain to begin. The request path reads `activity`, which takes no lock.
    pub drain: CancellationToken,
    /// A drain waits for these, since h2 may still hold responses of requests that have ended.
    pub http2_connections: TaskTracker,
}

/// Adds one to a count until it is dropped.
pub struct CountGuard<'a> {
    count: &'a AtomicUsize,
    /// The count without this one.
    pub others: usize,
}

impl Settings {
    pub fn acceptor(&self, role: Role) -> Option<TlsAcceptor> {
        let index = match role {
            Role::Main => 0,
            Role::Admin => 1,
            Role::Only(index) => 2 + index,
        };
        self.acceptors.get(index).cloned().flatten()
    }
}

impl ServerState {
    pub fn is_draining(&self) -> bool {
        self.activity.draining.load(SeqCst)
    }
}

impl<'a> CountGuard<'a> {
    pub fn new(count: &'a AtomicUsize) -> CountGuard<'a> {
        CountGuard {
            count,
            others: count.fetch_add(1, SeqCst),
        }
    }
}

impl Drop for CountGuard<'_> {
    fn drop(&mut self) {
        self.count.fetch_sub(1, SeqCst);
    }
}
