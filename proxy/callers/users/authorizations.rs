//! Which caller has sent a user to the vendor to sign in, so that no other redeems the code
//! (RFC 6749, section 4.1.3).
//!
//! The vendor sees all callers as one client, and the code goes from it straight to the application, so
//! the gateway never sees which code is whose. But the vendor takes a code only with the redirect URI that
//! it was asked for. So the gateway remembers which callers are waiting at each redirect URI.
//!
//! A browser needs no key, so anybody can make it look as if a caller were waiting. What callers have
//! redeemed with their keys therefore counts for more.
//!
//! The gateway cannot know who asked if the browser went straight to the vendor, or if two callers use the
//! same URI. Only PKCE protects a code then.

use crate::digest::name_of;
use crate::session::SignIn;
use crate::store::{self, Store};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// The time that a user may take to sign in, and then the life of the code.
const WAIT: Duration = Duration::from_secs(3600);
const MAX_WAITING: usize = 256;
const MAX_REDEEMED: usize = 256;
const RETENTION: Duration = Duration::from_secs(30 * 86_400);

/// This is stored, as format authorizations-1.
#[derive(Default, Serialize, Deserialize)]
struct SavedAuthorizations {
    /// The most recent last.
    waiting: Vec<WaitingCaller>,
    #[serde(default)]
    redeemed: Vec<Redeemed>,
}

/// A caller has redeemed a code at a redirect URI.
#[derive(Serialize, Deserialize)]
struct Redeemed {
    /// See [`place_of`].
    place: String,
    caller: String,
    /// The browser had not come through the gateway, so this caller cannot be seen to wait.
    was_direct: bool,
}

#[derive(Serialize, Deserialize)]
struct WaitingCaller {
    /// See [`place_of`].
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

    /// `change` is also given the time.
    async fn update(&self, mut change: impl FnMut(&mut SavedAuthorizations, u64)) {
        let updating = store::update(
            &*self.store,
            &self.key,
            RETENTION,
            |saved: &mut SavedAuthorizations, record| {
                let now = record.now.secs();
                change(saved, now);
                saved
                    .waiting
                    .retain(|waiting| waiting.count > 0 && now < waiting.until);
            },
        );
        let _ = updating.await;
    }

    /// Notes that `caller` has sent a user's browser to the vendor.
    pub async fn begin(&self, caller: &str, redirect_uri: &str) {
        let place = place_of(redirect_uri);
        let beginning = self.update(|saved, now| {
            let all = &mut saved.waiting;
            let is_same =
                |waiting: &mut WaitingCaller| waiting.place == place && waiting.caller == caller;
            let earlier = all
                .extract_if(.., is_same)
                .find(|earlier| now < earlier.until);
            if all.len() >= MAX_WAITING {
                all.remove(0);
            }
            all.push(WaitingCaller {
                place: place.clone(),
                caller: caller.to_owned(),
                count: earlier.map_or(0, |earlier| earlier.count).saturating_add(1),
                until: now + WAIT.as_secs(),
            });
        });
        beginning.await;
    }

    /// Whether a code for `redirect_uri` is another caller's, as far as the gateway can know.
    pub async fn is_anothers(&self, caller: &str, redirect_uri: &str) -> bool {
        let Ok(record) = self.store.read(&self.key).await else {
            return false;
        };
        let place = place_of(redirect_uri);
        let SavedAuthorizations {
            mut waiting,
            mut redeemed,
        } = record.decode().unwrap_or_default();
        waiting.retain(|waiting| waiting.place == place && record.now.secs() < waiting.until);
        redeemed.retain(|redeemed| redeemed.place == place);
        let redeemed_by = |caller: &str| redeemed.iter().find(|redeemed| redeemed.caller == caller);
        let is_waiting = waiting.iter().any(|waiting| waiting.caller == caller);
        let others: Vec<_> = waiting
            .iter()
            .filter(|waiting| waiting.caller != caller)
            .collect();
        let only_others_wait = !is_waiting && !others.is_empty();
        if let Some(earlier) = redeemed_by(caller) {
            // A caller whose browsers go straight to the vendor is never seen to wait.
            return only_others_wait && !earlier.was_direct;
        }
        // This caller's wait may be forged, so it yields to a waiting caller that has redeemed a code here.
        only_others_wait
            || others
                .iter()
                .any(|other| redeemed_by(&other.caller).is_some())
    }

    /// Notes that the vendor has accepted a code from `caller`.
    pub async fn finish(&self, caller: &str, redirect_uri: &str) {
        let place = place_of(redirect_uri);
        let finishing = self.update(|saved, _| {
            let waiting = saved
                .waiting
                .iter_mut()
                .find(|waiting| waiting.place == place && waiting.caller == caller);
            let was_direct = waiting.is_none();
            if let Some(waiting) = waiting {
                waiting.count = waiting.count.saturating_sub(1);
            }
            let all = &mut saved.redeemed;
            match all
                .iter_mut()
                .find(|earlier| earlier.place == place && earlier.caller == caller)
            {
                Some(earlier) => earlier.was_direct |= was_direct,
                None => all.push(Redeemed {
                    place: place.clone(),
                    caller: caller.to_owned(),
                    was_direct,
                }),
            }
            if all.len() > MAX_REDEEMED {
                all.remove(0);
            }
        });
        finishing.await;
    }
}
