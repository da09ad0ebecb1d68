//! Learns how a vendor spells its header names, for `transparent` callers.
//!
//! The spelling is the upstream's, and no part of a cached reply. So it holds for whatever the gateway
//! makes of replies, such as a page that is cut from a whole list.
//!
//! A reply may be served by a process that has never called the vendor: another replica, or this one
//! after a restart. Two rules make its names known there. A name that is seen for the first time is
//! stored before its reply goes on, and a name that is served for the first time is looked for in the
//! store. A name whose spelling changes reaches the other replicas within `SYNC_EVERY`.

use crate::clock::{self, Moment};
use crate::digest::name_of;
use crate::message::{Response, Spelling};
use crate::store::{self, Store};
use crate::transport::Origin;
use arc_swap::ArcSwap;
use http::HeaderName;
use std::sync::Arc;
use std::time::Duration;

const SYNC_EVERY: Duration = Duration::from_secs(5);
/// Redis forgets the names this long after their last change. A replica that still runs puts them back.
const RECORD_TTL: Duration = Duration::from_secs(30 * 86_400);

pub struct Speller {
    store: Arc<dyn Store>,
    key: String,
    known: ArcSwap<Spelling>,
    /// Names that have been looked for in the store. Most are the gateway's own, and never turn up.
    sought: ArcSwap<Spelling>,
    /// Held while `known` or `sought` is changed.
    backlog: tokio::sync::Mutex<Backlog>,
}

#[derive(Default)]
struct Backlog {
    /// What this process has seen, and the store has yet to hear of.
    unsaved: Spelling,
    synced: Moment,
}

impl Speller {
    pub fn new(origin: &Origin, store: Arc<dyn Store>) -> Arc<Speller> {
        Arc::new(Speller {
            store,
            key: format!("spelling1-{}", name_of([&*origin.to_string()])),
            known: ArcSwap::default(),
            sought: ArcSwap::default(),
            backlog: Default::default(),
        })
    }

    /// Takes note of the names in a reply's head.
    pub async fn learn(&self, head: &[u8], is_error: bool) {
        // An error may come from a proxy in front of the vendor, so it changes no known spelling.
        let is_news = |known: &Spelling, name: &str| match known.get(name) {
            Some(spelt) => spelt != name && !is_error,
            None => known.lacks(name),
        };
        let known = self.known.load_full();
        if !Spelling::names_in(head).any(|name| is_news(&known, name)) {
            return;
        }
        let mut backlog = self.backlog.lock().await;
        let mut known = Spelling::clone(&self.known.load());
        let mut has_new_name = false;
        for name in Spelling::names_in(head) {
            if is_news(&known, name) {
                has_new_name |= known.lacks(name);
                known.set(name);
                backlog.unsaved.set(name);
            }
        }
        if has_new_name {
            Box::pin(self.sync(known, &mut backlog)).await;
        } else {
            self.known.store(Arc::new(known));
        }
    }

    /// The header names of `response` whose spelling is not known, and has not been looked for in
    /// the store.
    fn unsought_in(&self, response: &Response) -> Vec<HeaderName> {
        let (known, sought) = (self.known.load(), self.sought.load());
        let is_unsought = |name: &str| known.get(name).is_none() && sought.lacks(name);
        let unsought = response.names().filter(|name| is_unsought(name.as_str()));
        unsought.cloned().collect()
    }

    /// The spelling in which to write `response`.
    pub fn spelling_for(
        &self,
        response: &Response,
    ) -> impl Future<Output = Arc<Spelling>> + use<'_> {
        // A response that streams cannot be shared between threads, so the future does not hold it.
        let unsought = self.unsought_in(response);
        async move {
            if !unsought.is_empty() {
                Box::pin(self.seek(&unsought)).await;
            }
            self.known.load_full()
        }
    }

    /// Looks in the store for the spelling of `names`, once for each name.
    async fn seek(&self, names: &[HeaderName]) {
        let mut backlog = self.backlog.lock().await;
        let mut sought = Spelling::clone(&self.sought.load());
        // Another request may have looked for the same names meanwhile.
        if !names.iter().any(|name| sought.lacks(name.as_str())) {
            return;
        }
        let known = Spelling::clone(&self.known.load());
        self.sync(known, &mut backlog).await;
        for name in names {
            sought.set(name.as_str());
        }
        self.sought.store(Arc::new(sought));
    }

    /// Exchanges spellings with the store, if that is due.
    pub async fn maintain(&self) {
        let mut backlog = self.backlog.lock().await;
        if clock::now() >= backlog.synced + SYNC_EVERY {
            let known = Spelling::clone(&self.known.load());
            self.sync(known, &mut backlog).await;
        }
    }

    /// Merges `known` with the store's spellings, and puts the result to use. If the store cannot
    /// be reached, `known` is used as it is.
    async fn sync(&self, known: Spelling, backlog: &mut Backlog) {
        let merge = |stored: &mut Spelling, _: &store::StoredValue| {
            for name in backlog.unsaved.names() {
                stored.set(name);
            }
            for name in known.names() {
                if stored.lacks(name) {
                    stored.set(name);
                }
            }
            stored.clone()
        };
        match store::update(&*self.store, &self.key, RECORD_TTL, merge).await {
            Ok(merged) => {
                backlog.unsaved = Spelling::default();
                self.known.store(Arc::new(merged));
            }
            Err(error) => {
                tracing::debug!(%error, "cannot share the spelling of header names");
                self.known.store(Arc::new(known));
            }
        }
        backlog.synced = clock::now();
    }
}
