//! Where a session is saved, and who may log in.

use crate::clock::Moment;
use crate::store::{Disk, Store};
use std::sync::Arc;
use std::time::Duration;

/// The replica that is logging in, and when its lease lapses on the store's clock.
pub type LoginLease = Option<(u64, Moment)>;

/// What differs between one node and a fleet in how sessions are stored.
pub trait TokenStore: Send + Sync {
    fn store(&self) -> &dyn Store;

    /// Whether other processes use the sessions too.
    fn is_shared(&self) -> bool;

    /// Whether a login may go ahead while the store cannot be reached.
    fn is_optional(&self) -> bool;

    /// Takes or renews the right to log in, unless somebody else has it.
    fn claim(&self, lease: &mut LoginLease, now: Moment) -> bool;

    /// How often a claim has to be renewed, if at all.
    fn claim_interval(&self) -> Option<Duration>;
}

/// The state folder, which no other process can open.
pub struct LocalTokens(pub Arc<Disk>);

impl TokenStore for LocalTokens {
    fn store(&self) -> &dyn Store {
        &*self.0
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn is_optional(&self) -> bool {
        true
    }

    fn claim(&self, _: &mut LoginLease, _: Moment) -> bool {
        true
    }

    fn claim_interval(&self) -> Option<Duration> {
        None
    }
}
