//! Which caller has sent a user to the vendor to sign in, so that no other redeems the code
//! (RFC 6749, section 4.1.3).
//!
//! The vendor sees all callers as one client, and the code goes from it straight to the application, so
//! the gateway never sees which code is whose. But the vendor takes a code only with the redirect URI that
//! it was asked for. So the gateway remembers which callers are waiting at each redirect URI.

use crate::digest::name_of;
use crate::session::SignIn;
use crate::store::{self, Store};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// The time that a user may take to sign in, and then the life of the code.
const WAIT: Duration = Duration::from_secs(3600);
const MAX_WAITING: usize = 256;

/// This is stored, as format authorizations-1.
#[derive(Default, Serialize, Deserialize)]
struct Saved {
    /// The most recent last.
    waiting: Vec<Waiting>,
}

#[derive(Serialize, Deserialize)]
struct Waiting {
    place: String,
    caller: String,
    /// Users who were sent to the vendor and have not come back.
    count: u32,
    /// Unix seconds, on the store's clock.
    until: u64,
}

/// While the store is away, the gateway does not know who asked, and refuses nobody.
pub struct Authorizations {
    key: String,
    store: Arc<dyn Store>,
}

/// Stands for a redirect URI. Some vendors take a code with another query, so that does not count.
fn place_of(redirect_uri: &str) -> String {
    let Ok(url) = url::Url::parse(redirect_uri) else {
        return name_of([redirect_uri]);
    };
    name_of([
        url.scheme(),
        &url[url::Position::BeforeHost..url::Position::AfterPath],
    ])
}

impl Authorizations {
    pub fn new(sign_in: &SignIn, store: Arc<dyn Store>) -> Authorizations {
        Authorizations {
            key: format!("authorizations1-{}", sign_in.audience),
            store,
        }
    }

    /// `change` is given those who still wait, and the time.
    async fn update(&self, mut change: impl FnMut(&mut Vec<Waiting>, u64)) {
        let updating = store::update(
            &*self.store,
            &self.key,
            WAIT,
            |saved: &mut Saved, record| {
                let now = record.now.secs();
                change(&mut saved.waiting, now);
                saved
                    .waiting
                    .retain(|waiting| waiting.count > 0 && now < waiting.until);
            },
        );
        let _ = updating.await;
    }

    pub async fn begin(&self, caller: &str, redirect_uri: &str) {
        let place = place_of(redirect_uri);
        let beginning = self.update(|all, now| {
            let is_same =
                |waiting: &mut Waiting| waiting.place == place && waiting.caller == caller;
            let earlier = all
                .extract_if(.., is_same)
                .find(|earlier| now < earlier.until);
            if all.len() >= MAX_WAITING {
                all.remove(0);
            }
            all.push(Waiting {
                place: place.clone(),
                caller: caller.to_owned(),
                count: earlier.map_or(0, |earlier| earlier.count).saturating_add(1),
                until: now + WAIT.as_secs(),
            });
        });
        beginning.await;
    }

    /// Whether other callers are waiting for a code at `redirect_uri`, and `caller` is not.
    pub async fn is_anothers(&self, caller: &str, redirect_uri: &str) -> bool {
        let Ok(record) = self.store.read(&self.key).await else {
            return false;
        };
        let place = place_of(redirect_uri);
        let mut all = record.decode::<Saved>().unwrap_or_default().waiting;
        all.retain(|waiting| waiting.place == place && record.now.secs() < waiting.until);
        !all.is_empty() && all.iter().all(|waiting| waiting.caller != caller)
    }

    pub async fn finish(&self, caller: &str, redirect_uri: &str) {
        let place = place_of(redirect_uri);
        let finishing = self.update(|all, _| {
            for waiting in all {
                if waiting.place == place && waiting.caller == caller {
                    waiting.count = waiting.count.saturating_sub(1);
                }
            }
        });
        finishing.await;
    }
}
