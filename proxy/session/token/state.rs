//! What this process knows of one login. A reload carries it over to the next config.

use super::lifecycle::Lifecycle;
use super::value::{Grant, Token};
use crate::context::RequestContext;
use crate::problem::Problem;
use crate::session::plan::AuthPlan;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::sync::Arc;

use tokio_util::task::TaskTracker;

const MAX_REPLACED: usize = 16;

#[derive(Default)]
pub struct TokenState {
    pub inner: Mutex<Inner>,
    /// Held while a probe is out.
    pub probing: tokio::sync::Mutex<()>,

    /// Logins and logouts under way.
    pub tasks: TaskTracker,
}

#[derive(Default)]
pub struct Inner {
    pub renewal: Option<RunningRenewal>,
    pub lifecycle: Lifecycle,
    /// Where the session is stored, and the same once the store has recorded its owner there.
    pub record_key: Option<String>,
    pub confirmed_key: Option<String>,
    pub rotation: Option<Rotation>,
    /// The last save failed.
    pub is_unsaved: bool,
    /// Ops have asked for another try, so a saved refusal is not heeded.
    pub retry_asked: bool,
    /// The login that the store was last seen to hold.
    pub saved_serial: Option<u64>,
    /// The store's era at that time.
    pub saved_era: Option<u64>,
    /// The logins that later ones have replaced, the most recent last. At most `MAX_REPLACED`.
    replaced: VecDeque<u64>,
    pub preferred: Option<(String, usize)>,
    pub secret_expires: Option<u64>,
}

/// A renewal under way, for other calls to join.
#[derive(Clone)]
pub struct RunningRenewal {
    pub context: Arc<RequestContext>,
    pub done: Shared<BoxFuture<'static, Result<(), Problem>>>,
}

/// The refresh token that has taken the place of the configured one.
#[derive(Clone, Serialize, Deserialize)]
pub struct Rotation {
    /// How many came before it, so that an older one never replaces it.
    pub count: u64,
    pub token: String,
}

impl Inner {
    /// Puts a new token to use, and returns the one that it replaces.
    pub fn take(&mut self, token: Token) -> Option<Arc<Token>> {
        let old = self.lifecycle.held().cloned();
        if let Some(old) = old
            .as_ref()
            .filter(|old| old.grant.serial != token.grant.serial)
        {
            if self.replaced.len() == MAX_REPLACED {
                self.replaced.pop_front();
            }
            self.replaced.push_back(old.grant.serial);
        }
        self.lifecycle.take(Arc::new(token));
        old
    }

    /// Whether `grant` is from before the held token, as it is in a store that has gone back to a snapshot.
    /// Its time counts only if the store `may_have_lost` writes, since the store's clock can step back too.
    pub fn is_outdated(&self, grant: &Grant, may_have_lost: bool) -> bool {
        let Some(held) = self.lifecycle.held() else {
            return false;
        };
        let asked = grant.life.asked.zip(held.grant.life.asked);

        let is_earlier = may_have_lost && asked.is_some_and(|(theirs, ours)| theirs < ours);
        grant.serial != held.grant.serial && (is_earlier || self.replaced.contains(&grant.serial))
    }

    /// Which of the secrets to try first.
    pub fn secret(&self, plan: &AuthPlan) -> usize {
        self.preferred
            .as_ref()
            .filter(|(fingerprint, _)| *fingerprint == plan.fingerprint)
            .map_or(0, |(_, index)| *index)
    }
}
