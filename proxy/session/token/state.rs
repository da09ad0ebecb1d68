//! What this process knows of one login. A reload carries it over to the next config.

use super::evidence::TokenEvidence;
use super::lifecycle::Lifecycle;
use super::value::{Token, TokenGrant};
use crate::context::RequestContext;
use crate::problem::Problem;
use crate::session::plan::AuthPlan;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::sync::Arc;
use tokio_util::task::TaskTracker;

const MAX_REPLACED: usize = 16;

#[derive(Default)]
pub struct TokenState {
    inner: Mutex<LockedLogin>,
    /// Held while a probe is out, so that 401s which arrive together share one probe.
    pub probing: tokio::sync::Mutex<()>,
    /// Logins and logouts under way.
    pub tasks: TaskTracker,
}

/// The part of a [`TokenState`] that is behind its lock.
#[derive(Default)]
pub struct LockedLogin {
    pub renewal: Option<RunningRenewal>,
    pub lifecycle: Lifecycle,
    /// The key under which the session is stored, once that has been chosen.
    pub record_key: Option<String>,
    /// The same key, once the stored record names this login as its owner.
    pub confirmed_key: Option<String>,
    pub rotation: Option<Rotation>,
    /// The last save failed.
    pub is_unsaved: bool,
    /// Ops have asked for another try, so a saved refusal is not heeded.
    pub retry_asked: bool,
    /// The serial of the token that the store was last seen to hold.
    pub saved_serial: Option<u64>,
    /// The store's era at that time. A new era means that the store may have lost writes.
    pub saved_era: Option<u64>,
    /// The serials of the tokens that have been replaced, the most recent last. At most
    /// `MAX_REPLACED`.
    replaced: VecDeque<u64>,
    /// The fingerprint of the secrets, and the index of the secret among them that last worked.
    pub preferred: Option<(String, usize)>,
    /// When the vendor says that the secret expires, in Unix seconds.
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
    /// How many refresh tokens came before this one, so that an older token never replaces it.
    pub count: u64,
    pub token: String,
}

impl TokenState {
    /// The lock is not reentrant, and is never held across an await.
    pub fn lock(&self) -> MutexGuard<'_, LockedLogin> {
        self.inner.lock()
    }

    /// Takes the same lock as [`TokenState::lock`].
    pub fn evidence(&self) -> MappedMutexGuard<'_, TokenEvidence> {
        MutexGuard::map(self.lock(), |inner| &mut inner.lifecycle.evidence)
    }

    /// Waits for the logins and logouts that are under way.
    pub async fn finish_tasks(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }
}

impl LockedLogin {
    /// Puts a new token to use, and returns the one that it replaces.
    pub fn replace_token(&mut self, token: Token) -> Option<Arc<Token>> {
        let old = self.lifecycle.held().cloned();
        if let Some(old) = &old
            && old.grant.serial != token.grant.serial
        {
            if self.replaced.len() == MAX_REPLACED {
                self.replaced.pop_front();
            }
            self.replaced.push_back(old.grant.serial);
        }
        self.lifecycle.trust(Arc::new(token));
        old
    }

    /// Whether `grant` is older than the held token, as it is in a store that has gone back to a
    /// snapshot. The logins' times count only if the store `may_have_lost` writes, since the store's
    /// clock can step back too.
    pub fn is_outdated(&self, grant: &TokenGrant, may_have_lost: bool) -> bool {
        let Some(held) = self.lifecycle.held() else {
            return false;
        };
        if grant.serial == held.grant.serial {
            return false;
        }
        let was_asked_earlier = match (grant.life.asked, held.grant.life.asked) {
            (Some(theirs), Some(ours)) => theirs < ours,
            _ => false,
        };
        (may_have_lost && was_asked_earlier) || self.replaced.contains(&grant.serial)
    }

    /// The index of the secret to try first: the one that last worked, unless the secrets have changed.
    pub fn preferred_secret(&self, plan: &AuthPlan) -> usize {
        match &self.preferred {
            Some((fingerprint, index)) if *fingerprint == plan.fingerprint => *index,
            _ => 0,
        }
    }
}
