//! A session as it is stored, and what this process learns from it and adds to it.

use super::compat::Found;
use super::keys::SessionKeys;
use super::lifecycle::LoginFailure;
use super::state::{Rotation, TokenState};
use super::store::{LoginLease, TokenStore};
use super::value::{Grant, Token};
use crate::clock::{self, Moment};
use crate::session::plan::AuthPlan;
use crate::store::{self, Record, StoreError};
use crate::telemetry::Meters;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

const KEEP: Duration = Duration::from_secs(30 * 86_400);

/// Its times are on the store's clock.
#[derive(Default, Serialize, Deserialize)]
pub struct Saved {
    pub grant: Option<Grant>,
    pub lease: LoginLease,
    #[serde(rename = "trouble")]
    pub failure: Option<LoginFailure>,
    /// The secret that last worked, by its place among the secrets with this fingerprint.
    pub preferred: Option<(String, usize)>,
    pub secret_expires: Option<u64>,
    /// The login that all this belongs to. Release 0.1 does not write it, and drops it when it rewrites.
    pub owner: Option<String>,
    pub rotation: Option<Rotation>,
    /// The refresh token may be on its way to the vendor until then, even if its lease has lapsed.
    pub refreshing_until: Option<Moment>,
}

/// Reads and writes one login's [`Saved`], and keeps `state` in step with it.
pub struct SessionRecord {
    pub plan: Arc<AuthPlan>,
    pub keys: SessionKeys,
    pub tokens: Arc<dyn TokenStore>,
    pub state: Arc<TokenState>,
    pub meters: Arc<Meters>,
}

impl SessionRecord {
    /// The key of this login's record, which is chosen on first need.
    async fn record_key(&self) -> Result<String, StoreError> {
        let chosen = self.state.inner.lock().record_key.clone();
        if let Some(key) = chosen {
            return Ok(key);
        }
        let mut found = Vec::new();
        for key in self.keys.all() {
            let saved: Saved = self
                .tokens
                .store()
                .read(key)
                .await?
                .decode()
                .unwrap_or_default();
            found.push(Found {
                key,
                owner: saved.owner,
                has_token: saved.grant.is_some(),
            });
        }
        let key = self.keys.choose(&found).to_owned();
        Ok(self
            .state
            .inner
            .lock()
            .record_key
            .get_or_insert(key)
            .clone())
    }

    /// Learns from the record and changes it. One that belongs to another login is left untouched.
    pub async fn update<R>(
        &self,
        mut change: impl FnMut(&mut Saved, &Record) -> R,
    ) -> Result<R, StoreError> {
        let store = self.tokens.store();
        for key in [&self.record_key().await?, &self.keys.own] {
            let outcome = store::update(store, key, KEEP, |saved: &mut Saved, record| {
                self.keys.may_use(key, saved.owner.as_deref()).then(|| {
                    saved.owner = Some(self.keys.login.clone());
                    self.keep_newer_rotation(saved);
                    change(saved, record)
                })
            });
            if let Some(outcome) = outcome.await? {
                return Ok(outcome);
            }
            self.state.inner.lock().record_key = Some(self.keys.own.clone());
        }
        Err(StoreError(format!(
            "`{}` holds the session of another login",
            self.keys.own
        )))
    }

    pub async fn save(&self, change: impl FnMut(&mut Saved, &Record)) -> Result<(), StoreError> {
        let saved = self.update(change).await;
        if let Err(error) = &saved {
            tracing::error!(upstream = &*self.meters.upstream, %error, "cannot save the session");
        }
        self.state.inner.lock().is_unsaved = saved.is_err();
        saved
    }

    fn keep_newer_rotation(&self, saved: &mut Saved) {
        let count = |rotation: &Option<Rotation>| rotation.as_ref().map(|newest| newest.count);
        let ours = &mut self.state.inner.lock().rotation;
        if count(ours) > count(&saved.rotation) {
            saved.rotation.clone_from(ours);
        } else {
            ours.clone_from(&saved.rotation);
        }
    }

    /// Takes in what an earlier run, or another replica, has saved. Says whether that held a new token.
    pub fn learn(&self, saved: &Saved, record: &Record) -> bool {
        let mut inner = self.state.inner.lock();
        let theirs = saved
            .failure
            .as_ref()
            .filter(|failure| failure.fingerprint == self.plan.fingerprint)
            .filter(|failure| !inner.retry_asked && record.now < failure.until);
        if let Some(failure) = theirs {
            inner.lifecycle.failure = Some(LoginFailure {
                until: record.clock.to_local(failure.until),
                ..failure.clone()
            });
        }
        // Users' grants save these too, with no token.
        if saved
            .preferred
            .as_ref()
            .is_some_and(|(secrets, _)| *secrets == self.plan.fingerprint)
        {
            inner.preferred.clone_from(&saved.preferred);
        }
        inner.secret_expires = saved.secret_expires.or(inner.secret_expires);
        let may_have_lost = inner.saved_era.replace(record.era) != Some(record.era);
        let Some(grant) = &saved.grant else {
            return false;
        };
        if inner.saved_serial.replace(grant.serial) == Some(grant.serial) {
            return false;
        }
        let grant = Grant {
            life: grant.life.map(|at| record.clock.to_local(at)),
            ..grant.clone()
        };
        let is_held = inner
            .lifecycle
            .held()
            .is_some_and(|held| held.grant.serial == grant.serial);
        if is_held || inner.is_outdated(&grant, may_have_lost) {
            return false;
        }
        let Some(token) = Token::new(grant, &self.plan) else {
            return false;
        };
        let now = clock::now();
        if inner.lifecycle.held().is_some_and(|old| !old.is_due(now)) {
            inner.lifecycle.evidence.note_replaced_elsewhere(now);
        }
        inner.take(token);
        inner.lifecycle.failure.take_if(|_| saved.failure.is_none());
        inner.secret_expires = saved.secret_expires;
        true
    }

    pub fn put(&self, grant: &Grant, saved: &mut Saved, record: &Record) {
        let inner = self.state.inner.lock();
        saved.grant = Some(Grant {
            life: grant.life.map(|at| record.clock.to_store(at)),
            ..grant.clone()
        });
        saved.failure = None;
        saved.preferred = inner.preferred.clone();
        saved.secret_expires = inner.secret_expires;
    }

    /// Takes up a saved token, or puts ours back into a store that has lost it or has gone back. Returns the key of
    /// the record, if the store confirmed it as this login's.
    pub async fn sync(&self) -> Option<String> {
        if !self.plan.logs_in() {
            return None;
        }
        if self.state.inner.lock().renewal.is_none() {
            let synced = self.update(|saved, record| self.reconcile(saved, record));
            if let Ok(restored) = synced.await {
                let mut inner = self.state.inner.lock();
                inner.saved_serial = restored.or(inner.saved_serial);
                inner.is_unsaved = false;
                inner.confirmed_key = inner.record_key.clone();
            }
        }
        self.state.inner.lock().confirmed_key.clone()
    }

    /// Returns the serial of the token that it puts back.
    fn reconcile(&self, saved: &mut Saved, record: &Record) -> Option<u64> {
        if record.damaged {
            tracing::warn!(
                upstream = &*self.meters.upstream,
                "a saved session is damaged, so a new login is needed"
            );
        }
        // A login that began after this read knows better than it does.
        if self.state.inner.lock().renewal.is_some() {
            return None;
        }
        self.learn(saved, record);
        let held = self
            .state
            .inner
            .lock()
            .lifecycle
            .usable(clock::now())
            .cloned();
        // Whatever else the store holds by now is older than the held token.
        let saved_serial = saved.grant.as_ref().map(|grant| grant.serial);
        let token = held.filter(|token| Some(token.grant.serial) != saved_serial)?;
        self.put(&token.grant, saved, record);
        Some(token.grant.serial)
    }
}
