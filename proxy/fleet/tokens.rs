//! One replica logs in under a lease, and the others take its token.

use super::redis::Redis;
use crate::clock::Moment;
use crate::session::{LoginLease, TokenStore};
use crate::store::Store;
use std::sync::Arc;
use std::time::Duration;

/// The replica that logs in renews its lease all the while. If it dies, another takes over after this long.
const LEASE: Duration = Duration::from_secs(3);

pub struct RedisTokens(pub Arc<Redis>);

impl TokenStore for RedisTokens {
    fn store(&self) -> &dyn Store {
        &*self.0
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn is_optional(&self) -> bool {
        self.0.settings.outage_share.is_some()
    }

    fn claim(&self, lease: &mut LoginLease, now: Moment) -> bool {
        let me = self.0.replica;
        // Redis's clock may have stepped back since the lease was taken.
        if let Some((_, until)) = lease {
            *until = (*until).min(now + LEASE);
        }
        let is_free = lease.is_none_or(|(holder, until)| holder == me || now >= until);
        if is_free {
            *lease = Some((me, now + LEASE));
        }
        is_free
    }

    fn claim_interval(&self) -> Option<Duration> {
        Some(LEASE / 6)
    }
}
