//! Whether this process has shown that it can use its store.
//!
//! A replica with a wrong `redis_url` or `store.secret` can serve nothing, and must not replace a good
//! one in a rolling update. Once it has used the store, an outage no longer counts: that would take
//! every replica away at once.

use super::CheckedConfig;
use crate::store::{Store, StoreError};
use parking_lot::Mutex;

pub struct Readiness {
    /// The keys that are read to try the store.
    keys: Vec<String>,
    /// Why the store has not been used yet.
    obstacle: Mutex<Option<String>>,
}

impl CheckedConfig {
    /// Keys that every running replica keeps writing, so that they show whether its secret is ours.
    pub fn budget_keys(&self) -> Vec<String> {
        self.budgets
            .iter()
            .map(|plan| plan.book.key.to_string())
            .collect()
    }
}

/// Fails if the store cannot be reached, or holds one of `keys` under another secret.
pub async fn try_reading(store: &dyn Store, keys: &[String]) -> Result<(), StoreError> {
    for key in keys {
        store.read(key).await?;
    }
    Ok(())
}

impl Readiness {
    /// One node has opened its state folder before it listens, and so is ready at once.
    pub fn new(checked: &CheckedConfig) -> Readiness {
        let mut obstacle = None;
        if checked.redis.is_some() {
            obstacle = Some("the store has not been tried".to_owned());
        }
        Readiness {
            keys: checked.budget_keys(),
            obstacle: obstacle.into(),
        }
    }

    pub fn obstacle(&self) -> Option<String> {
        self.obstacle.lock().clone()
    }

    /// Does nothing once it has succeeded.
    pub async fn try_store(&self, store: &dyn Store) {
        let Some(before) = self.obstacle() else {
            return;
        };
        let outcome = try_reading(store, &self.keys).await;
        let obstacle = outcome.err().map(|error| error.0);
        // This runs twice a second, so only a new cause is logged.
        if let Some(error) = &obstacle
            && *error != before
        {
            tracing::error!(
                error,
                "this replica takes no traffic until it has used the store"
            );
        }
        *self.obstacle.lock() = obstacle;
    }
}
