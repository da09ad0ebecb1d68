//! The keys that seal users' tokens.
//!
//! Each is derived from one of the application's secrets, so a token opens with no state at all for as
//! long as its secret is in the config. The keyring also stores the keys, so that it still opens when
//! that secret has been rotated out, was a mistyped `next_secret`, or has only reached another replica.
//!
//! During a rollout, another replica may seal a token with a key that this one has not read yet. So a token
//! that no held key opens causes a sync before it is refused. Requests that wait for the same sync share it,
//! provided that it began after they did.

use super::compat;
use super::seals::{SealedContent, Seals, TokenUse, is_sealed};
use crate::clock::{self, Moment, SECOND};
use crate::problem::Problem;
use crate::session::SignIn;
use crate::store::{self, SealKey, Store, StoreError};
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

const DAY: u64 = 86_400;
/// A key is kept for this long after its secret was last in a config.
const RETENTION_DAYS: u64 = 400;
const MAX_KEYS: usize = 32;
/// How often the keys are put back, in case the store has lost them.
const SYNC_EVERY: Duration = Duration::from_secs(5);

/// This is stored, as format seals-1.
#[derive(Clone, Default, Serialize, Deserialize)]
struct SavedKeys {
    /// The most recent first.
    keys: Vec<SavedKey>,
}

#[derive(Clone, Serialize, Deserialize)]
struct SavedKey {
    key: SealKey,
    /// When its secret was last in a config, in days since 1970.
    day: u64,
}

/// The keys for one application at a vendor.
pub struct Keyring {
    /// Stands for the application, and is bound into each token.
    audience: String,
    /// From the config's secrets, the next one first.
    own: Vec<SealKey>,
    store: Arc<dyn Store>,
    is_fleet: bool,
    known: Mutex<SavedKeys>,
    seals: ArcSwap<Seals>,
    /// When the last successful sync began. Locked during a sync.
    synced: tokio::sync::Mutex<Moment>,
}

impl SavedKeys {
    /// Adds `keys`, and drops the keys that are too old or too many.
    fn absorb(&mut self, keys: impl IntoIterator<Item = SavedKey>, today: u64) {
        for new in keys {
            match self.keys.iter_mut().find(|held| held.key == new.key) {
                Some(held) => held.day = held.day.max(new.day),
                None => self.keys.insert(0, new),
            }
        }
        self.keys.retain(|held| today <= held.day + RETENTION_DAYS);
        self.keys.sort_by_key(|held| std::cmp::Reverse(held.day));
        self.keys.truncate(MAX_KEYS);
    }
}

impl Keyring {
    /// `earlier` are the keyrings of the config before.
    pub fn new<'a>(
        sign_in: &SignIn,
        store: Arc<dyn Store>,
        is_fleet: bool,
        mut earlier: impl Iterator<Item = &'a Keyring>,
    ) -> Keyring {
        let earlier = earlier.find(|earlier| earlier.audience == sign_in.audience);
        let keyring = Keyring {
            audience: sign_in.audience.clone(),
            own: sign_in.seal_keys.clone(),
            store,
            is_fleet,
            known: Mutex::default(),
            seals: ArcSwap::from_pointee(Seals::new("", &[], &[])),
            synced: Default::default(),
        };
        let known = earlier.map(|earlier| earlier.known.lock().clone());
        keyring.adopt(known.unwrap_or_default());
        keyring
    }

    /// Adds the config's own keys, and puts them all to use.
    fn adopt(&self, mut saved: SavedKeys) {
        let today = clock::wall().secs() / DAY;
        let own = self.own.iter().map(|key| SavedKey {
            key: *key,
            day: today,
        });
        saved.absorb(own, today);
        let former = saved.keys.iter().map(|held| held.key);
        let former = former.filter(|key| !self.own.contains(key));
        let opening: Vec<SealKey> = self.own.iter().copied().chain(former).collect();
        // A token that is sealed with both secrets needs no state, whichever secret stays. A fleet has the
        // keys in Redis for that.
        let sealing = if self.is_fleet {
            compat::keys_for_fleet(&self.own)
        } else {
            &self.own
        };
        self.seals
            .store(Arc::new(Seals::new(&self.audience, sealing, &opening)));
        *self.known.lock() = saved;
    }

    /// Exchanges keys with the store, unless that was done after `since`.
    async fn sync(&self, since: Moment) -> Result<(), StoreError> {
        let mut synced = self.synced.lock().await;
        if *synced > since {
            return Ok(());
        }
        let began = clock::now();
        let key = format!("seals1-{}", self.audience);
        let retention = SECOND * (RETENTION_DAYS * DAY) as u32;
        let merging = store::update(&*self.store, &key, retention, |saved: &mut SavedKeys, _| {
            let known = self.known.lock().keys.clone();
            saved.absorb(known.into_iter().rev(), clock::wall().secs() / DAY);
            saved.clone()
        });
        self.adopt(merging.await?);
        *synced = began;
        Ok(())
    }

    pub async fn maintain(&self) {
        // The next call tries again, and the status page tells of a store that is away.
        let _ = self.sync(clock::now() - SYNC_EVERY).await;
    }

    pub fn seal(&self, purpose: TokenUse, content: &SealedContent) -> Result<String, Problem> {
        self.seals.load().seal(purpose, content)
    }

    pub fn open_with_held_keys(&self, purpose: TokenUse, token: &str) -> Option<SealedContent> {
        self.seals.load().open(purpose, token)
    }

    /// Reads the keys that other replicas have stored.
    pub async fn catch_up(&self) -> Result<(), Problem> {
        if self.is_fleet {
            Box::pin(self.sync(clock::now())).await?;
        }
        Ok(())
    }

    /// `None` if `token` is no token for this use. While Redis is away that cannot be known, and is an error:
    /// an application signs its user out when it is told that a token is bad.
    pub async fn open(
        &self,
        purpose: TokenUse,
        token: &str,
    ) -> Result<Option<SealedContent>, Problem> {
        let content = self.open_with_held_keys(purpose, token);
        if content.is_some() || !is_sealed(token.as_bytes()) {
            return Ok(content);
        }
        tracing::debug!("no key that this process holds opens a user's token");
        self.catch_up().await?;
        Ok(self.open_with_held_keys(purpose, token))
    }
}
