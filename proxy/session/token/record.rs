//! A session as it is stored, and what this process learns from it and adds to it.
//!
//! The store can be ahead of this process, when another replica has logged in. It can also be
//! behind, when Redis has been emptied or has gone back to a snapshot. So whatever is read is
//! compared with what is held: a newer token is taken up, and an older token is overwritten.

use super::compat::KeyContents;
use super::keys::SessionKeys;
use super::lifecycle::LoginFailure;
use super::state::{LockedLogin, Rotation, TokenState};
use super::store::{LoginLease, TokenStore};
use super::value::{Token, TokenGrant};
use crate::clock::{self, Moment};
use crate::session::plan::AuthPlan;
use crate::store::{self, StoreError, StoredValue};
use crate::telemetry::Meters;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

const RECORD_TTL: Duration = Duration::from_secs(30 * 86_400);

/// A session in the store. Its times are on the store's clock.
#[derive(Default, Serialize, Deserialize)]
pub struct SavedSession {
    pub grant: Option<TokenGrant>,
    pub lease: LoginLease,
    #[serde(rename = "trouble")]
    pub failure: Option<LoginFailure>,
    /// The fingerprint of the secrets, and the index of the secret among them that last worked.
    pub preferred: Option<(String, usize)>,
    pub secret_expires: Option<u64>,
    /// The login that all this belongs to. Release 0.1 does not write it, and drops it when it rewrites.
    pub owner: Option<String>,
    pub rotation: Option<Rotation>,
    /// Until then a replica may be sending the refresh token to the vendor, even if its lease has
    /// lapsed.
    pub refreshing_until: Option<Moment>,
}

/// Reads and writes one login's [`SavedSession`], and keeps `state` in step with it.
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
        let chosen = self.state.lock().record_key.clone();
        if let Some(key) = chosen {
            return Ok(key);
        }
        let mut found = Vec::new();
        for key in self.keys.all() {
            let record = self.tokens.store().read(key).await?;
            let saved: SavedSession = record.decode().unwrap_or_default();
            found.push(KeyContents {
                key,
                owner: saved.owner,
                has_token: saved.grant.is_some(),
            });
        }
        let key = self.keys.choose(&found).to_owned();
        // Another task may have chosen meanwhile, and the first choice stands.
        let mut state = self.state.lock();
        Ok(state.record_key.get_or_insert(key).clone())
    }

    /// Changes the record atomically, and marks it as this login's. If another login has taken the
    /// chosen key, that record is left untouched, and this login moves to its own key.
    pub async fn update<R>(
        &self,
        mut change: impl FnMut(&mut SavedSession, &StoredValue) -> R,
    ) -> Result<R, StoreError> {
        let store = self.tokens.store();
        for key in [&self.record_key().await?, &self.keys.own] {
            let outcome = store::update(
                store,
                key,
                RECORD_TTL,
                |saved: &mut SavedSession, record| {
                    if !self.keys.may_use(key, saved.owner.as_deref()) {
                        return None;
                    }
                    saved.owner = Some(self.keys.login.clone());
                    self.merge_rotation(saved);
                    Some(change(saved, record))
                },
            );
            if let Some(outcome) = outcome.await? {
                return Ok(outcome);
            }
            self.state.lock().record_key = Some(self.keys.own.clone());
        }
        Err(StoreError(format!(
            "`{}` holds the session of another login",
            self.keys.own
        )))
    }

    /// As [`SessionRecord::update`], but a failure is logged, and noted so that `maintain` tries
    /// again.
    pub async fn save(
        &self,
        change: impl FnMut(&mut SavedSession, &StoredValue),
    ) -> Result<(), StoreError> {
        let saved = self.update(change).await;
        if let Err(error) = &saved {
            tracing::error!(upstream = &*self.meters.upstream, %error, "cannot save the session");
        }
        self.state.lock().is_unsaved = saved.is_err();
        saved
    }

    /// Leaves the newer refresh token both in memory and in `saved`.
    fn merge_rotation(&self, saved: &mut SavedSession) {
        let count = |rotation: &Option<Rotation>| rotation.as_ref().map(|newest| newest.count);
        let ours = &mut self.state.lock().rotation;
        if count(ours) > count(&saved.rotation) {
            saved.rotation.clone_from(ours);
        } else {
            ours.clone_from(&saved.rotation);
        }
    }

    /// Takes in what an earlier run, or another replica, has saved. Says whether that held a new token.
    pub fn learn(&self, saved: &SavedSession, record: &StoredValue) -> bool {
        let mut state = self.state.lock();
        self.learn_pause(&mut state, saved, record);
        self.learn_secret(&mut state, saved);
        self.learn_token(&mut state, saved, record)
    }

    fn learn_pause(&self, state: &mut LockedLogin, saved: &SavedSession, record: &StoredValue) {
        let Some(failure) = &saved.failure else {
            return;
        };
        if failure.pauses(&self.plan.fingerprint, record.now) && !state.retry_asked {
            state.lifecycle.failure = Some(LoginFailure {
                until: record.clock.to_local(failure.until),
                ..failure.clone()
            });
        }
    }

    /// Learns which secret works, and when it expires. Users' grants save that too, with no token.
    fn learn_secret(&self, state: &mut LockedLogin, saved: &SavedSession) {
        if let Some((fingerprint, _)) = &saved.preferred
            && *fingerprint == self.plan.fingerprint
        {
            state.preferred.clone_from(&saved.preferred);
        }
        state.secret_expires = saved.secret_expires.or(state.secret_expires);
    }

    /// Puts the saved token to use if it is newer than the held token, and says whether it was.
    fn learn_token(
        &self,
        state: &mut LockedLogin,
        saved: &SavedSession,
        record: &StoredValue,
    ) -> bool {
        let may_have_lost = state.saved_era != Some(record.era);
        state.saved_era = Some(record.era);
        let Some(grant) = &saved.grant else {
            return false;
        };
        if state.saved_serial == Some(grant.serial) {
            return false;
        }
        state.saved_serial = Some(grant.serial);
        let grant = TokenGrant {
            life: grant.life.map_times(|at| record.clock.to_local(at)),
            ..grant.clone()
        };
        let is_held = state
            .lifecycle
            .held()
            .is_some_and(|held| held.grant.serial == grant.serial);
        if is_held || state.is_outdated(&grant, may_have_lost) {
            return false;
        }
        let Some(token) = Token::new(grant, &self.plan) else {
            return false;
        };
        let now = clock::now();
        if state.lifecycle.held().is_some_and(|old| !old.is_due(now)) {
            state.lifecycle.evidence.note_replaced_elsewhere(now);
        }
        state.replace_token(token);
        if saved.failure.is_none() {
            state.lifecycle.failure = None;
        }
        state.secret_expires = saved.secret_expires;
        true
    }

    /// Writes `grant` into `saved`, with what this process knows of the secret.
    pub fn put(&self, grant: &TokenGrant, saved: &mut SavedSession, record: &StoredValue) {
        let state = self.state.lock();
        saved.grant = Some(TokenGrant {
            life: grant.life.map_times(|at| record.clock.to_store(at)),
            ..grant.clone()
        });
        saved.failure = None;
        saved.preferred = state.preferred.clone();
        saved.secret_expires = state.secret_expires;
    }

    /// Takes up a saved token, or puts the held token back into a store that has lost it. Returns
    /// the key of the record, if the store has confirmed it as this login's.
    pub async fn sync(&self) -> Option<String> {
        if !self.plan.logs_in() {
            return None;
        }
        if self.state.lock().renewal.is_none() {
            let synced = self.update(|saved, record| self.reconcile(saved, record));
            if let Ok(restored) = synced.await {
                let mut state = self.state.lock();
                state.saved_serial = restored.or(state.saved_serial);
                state.is_unsaved = false;
                state.confirmed_key = state.record_key.clone();
            }
        }
        self.state.lock().confirmed_key.clone()
    }

    /// Leaves the newer token both in memory and in `saved`. If that writes the held token to
    /// `saved`, returns its serial.
    fn reconcile(&self, saved: &mut SavedSession, record: &StoredValue) -> Option<u64> {
        if record.damaged {
            tracing::warn!(
                upstream = &*self.meters.upstream,
                "a saved session is damaged, so a new login is needed"
            );
        }
        // A renewal may have begun while the store was being read, and will bring a newer token.
        if self.state.lock().renewal.is_some() {
            return None;
        }
        self.learn(saved, record);
        let held = self.state.lock().lifecycle.usable(clock::now()).cloned();
        // Whatever else the store holds by now is older than the held token.
        let saved_serial = saved.grant.as_ref().map(|grant| grant.serial);
        let token = held.filter(|token| Some(token.grant.serial) != saved_serial)?;
        self.put(&token.grant, saved, record);
        Some(token.grant.serial)
    }
}
