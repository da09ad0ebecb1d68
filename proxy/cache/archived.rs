//! Cached lists of several pages, stored so that they outlive the process.

use super::entry::{Entry, Facts};
use super::{Cache, Request};
use crate::clock::{self, SECOND};
use crate::store::{self, Archive, StoredClock};
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

/// All of a whole list but its body. Times are on the archive's clock.
#[derive(Serialize, Deserialize)]
pub struct ListLabel {
    #[serde(with = "store::stored_headers")]
    headers: HeaderMap,
    facts: Facts,
}

impl ListLabel {
    pub fn of(entry: &Entry, clock: StoredClock) -> ListLabel {
        let mut facts = entry.facts.clone();
        facts.life = facts.life.map(|at| clock.to_store(at));
        ListLabel {
            headers: entry.head.headers.clone(),
            facts,
        }
    }

    pub fn facts(&self, clock: StoredClock) -> Facts {
        Facts {
            life: self.facts.life.map(|at| clock.to_local(at)),
            ..self.facts.clone()
        }
    }

    /// The clock was set back, so its age cannot be told.
    pub fn is_from_the_future(&self, clock: StoredClock) -> bool {
        clock.to_local(self.facts.life.fetched) > clock::now() + SECOND
    }

    pub fn entry(self, body: Bytes, clock: StoredClock) -> Option<Entry> {
        let facts = self.facts(clock);
        (!self.is_from_the_future(clock))
            .then(|| Entry::holding(StatusCode::OK, self.headers, body, facts))
    }
}

impl Cache {
    /// Only whole lists are stored, and never what was read with a user's own token.
    fn archive_for(&self, request: &Request) -> Option<&dyn Archive> {
        self.archive
            .as_deref()
            .filter(|_| request.shape.whole && request.call.user.is_none())
    }

    pub(super) async fn load_archived(&self, request: &Request, key: &str) -> Option<Entry> {
        let archive = self.archive_for(request)?;
        let (label, body): (ListLabel, _) = store::unlabelled(&archive.get(key).await?)?;
        label.entry(body, archive.clock().await?)
    }

    pub(super) async fn save_archived(&self, request: &Request, key: &str, entry: &Entry) {
        let keep = entry.facts.life.useful_for(&request.rules);
        let is_wanted = entry.facts.is_list && entry.facts.pages > 1 && !keep.is_zero();
        let Some(archive) = self
            .archive_for(request)
            .filter(|archive| is_wanted && archive.takes_cached(entry.body.len()))
        else {
            return;
        };
        let Some(clock) = archive.clock().await else {
            return;
        };
        match archive
            .put(
                key,
                store::labelled(&ListLabel::of(entry, clock), entry.body.clone()),
                keep,
            )
            .await
        {
            Ok(()) => self.writes.settle().await,
            Err(error) => tracing::warn!(%error, "a list will not survive a restart"),
        }
    }
}
