//! The stored form of a version: a label, and then the body. A fleet stores plain replies in the same form.
//!
//! A kept list is stored as two values: label and body, only when the items change, and the label alone
//! after every refresh. The first is enough by itself, so a crash between the two loses nothing.

use super::render::slice::PagingFacts;
use super::version::{KeptFacts, ListFacts, Version};
use super::{Lists, compat};
use crate::cache::{Attachment, Entry, Facts, Fill, Read, ReplyLife};
use crate::clock::{self, SECOND};
use crate::store::{self, Archive, StoreError, StoredClock};
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// A kept list expires this long after it was stored. One that stays as it is gets stored again after half of this.
const KEPT_FOR: Duration = Duration::from_secs(14 * 86_400);

/// All that is stored of an entry but its body. Times are on the store's clock.
#[derive(Serialize, Deserialize)]
pub struct Label {
    /// Earlier releases left it out where it could only be 200.
    status: Option<u16>,
    #[serde(with = "store::stored_headers")]
    headers: HeaderMap,
    facts: StoredFacts,
    #[serde(rename = "about", skip_serializing_if = "Option::is_none")]
    kept: Option<KeptFacts>,
}

/// [`Facts`] and [`ListFacts`] under the names that earlier releases read.
#[derive(Serialize, Deserialize)]
struct StoredFacts {
    life: ReplyLife,
    generation: u64,
    #[serde(rename = "pages")]
    calls: u64,
    vary: Vec<(String, Option<String>)>,
    etag: Option<String>,
    last_modified: Option<String>,
    is_list: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    items_at: Option<String>,
    paging: Option<PagingFacts>,
    #[serde(default)]
    rate_headers: Vec<(String, String)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    number: Option<u64>,
}

impl Label {
    pub fn of(entry: &Entry, clock: StoredClock) -> Label {
        let facts = entry.facts.clone();
        let list = ListFacts::of(&entry.facts);
        let kept = list.as_ref().and_then(|list| list.kept.clone());
        Label {
            status: Some(entry.status.as_u16()),
            headers: entry.head.headers.clone(),
            facts: StoredFacts {
                life: facts.life.map(|at| clock.to_store(at)),
                generation: facts.generation,
                calls: facts.calls,
                vary: facts.vary,
                etag: facts.etag,
                last_modified: facts.last_modified,
                is_list: list.is_some(),
                items_at: list.as_ref().and_then(|list| list.items_at.clone()),
                paging: list.as_ref().and_then(|list| list.paging.clone()),
                rate_headers: facts.rate_headers,
                number: list.map(|list| list.number),
            },
            kept: kept.map(|kept| kept.map_times(|at| clock.to_store(at))),
        }
    }

    /// `None` if the label has no valid status.
    pub fn entry(self, body: Bytes, clock: StoredClock) -> Option<Entry> {
        let stored = self.facts;
        let mut attachment: Option<Arc<dyn Attachment>> = None;
        if stored.is_list {
            let kept = self
                .kept
                .map(|kept| kept.map_times(|at| clock.to_local(at)));
            let earlier_items_at = || compat::items_at(kept.as_ref(), stored.paging.as_ref());
            attachment = Some(Arc::new(ListFacts {
                number: stored.number.unwrap_or(compat::number(kept.as_ref())),
                items_at: stored.items_at.or_else(earlier_items_at),
                paging: stored.paging,
                kept,
                ..ListFacts::default()
            }));
        }
        let facts = Facts {
            life: stored.life.map(|at| clock.to_local(at)),
            generation: stored.generation,
            calls: stored.calls,
            vary: stored.vary,
            etag: stored.etag,
            last_modified: stored.last_modified,
            rate_headers: stored.rate_headers,
            attachment,
        };
        let status = StatusCode::from_u16(self.status.unwrap_or(compat::UNSTATED_STATUS)).ok()?;
        Some(Entry::holding(status, self.headers, body, facts))
    }
}

async fn get(archive: &dyn Archive, key: &str) -> Option<Entry> {
    let (label, body): (Label, _) = store::unlabelled(&archive.get(key).await?)?;
    let entry = label.entry(body, archive.clock().await?)?;
    // An entry from the future shows that the clock was set back, so its age cannot be told.
    if entry.facts.life.fetched > clock::now() + SECOND {
        return None;
    }
    Some(entry)
}

async fn put(
    archive: &dyn Archive,
    key: &str,
    entry: &Entry,
    body: Bytes,
    lifetime: Duration,
) -> Result<(), StoreError> {
    let clock = archive.clock().await;
    let clock = clock.ok_or(StoreError("the store does not answer".into()))?;
    let value = store::labelled(&Label::of(entry, clock), body);
    archive.put(key, value, lifetime).await
}

/// How far beyond this process's memory an entry is looked for.
#[derive(Clone, Copy)]
pub enum Reach {
    SharedCache,
    /// The shared cache, and then the archive. Only whole lists are archived.
    Archive,
}

/// The entry for `read`, if no write has outdated it and it `suits`. It is loaded only if the one in memory does not.
pub async fn find(
    lists: &Lists,
    read: &Read,
    reach: Reach,
    suits: impl Fn(&Entry) -> bool,
) -> Option<Arc<Entry>> {
    // Nothing is fetched for this fill, so its generation does not matter.
    let mut fill = lists.cache.fill_for(read, 0);
    if fill.stored.as_deref().is_some_and(&suits) {
        return fill.stored;
    }
    let fresh = match reach {
        Reach::SharedCache => lists.cache.load_shared(&mut fill).await,
        Reach::Archive => load_cached(lists, &mut fill).await,
    };
    // An entry that was loaded but is not fresh has been left in the fill.
    fresh.or(fill.stored).filter(|entry| suits(entry))
}

/// A fresh entry from the shared cache or the archive.
pub async fn load_cached(lists: &Lists, fill: &mut Fill<'_>) -> Option<Arc<Entry>> {
    if let Some(entry) = lists.cache.load_shared(fill).await {
        return Some(entry);
    }
    let read = fill.read;
    let archive = lists.archive_for(read)?;
    for key in read.keys() {
        if let Some(entry) = get(&**archive, key).await {
            return lists.cache.adopt(fill, entry);
        }
    }
    None
}

/// Has a cached list of several pages outlive the process, unless the shared cache sees to that.
pub async fn save_cached(lists: &Lists, read: &Read, entry: &Entry) {
    let has_several_pages = entry.is_assembled() && entry.facts.calls > 1;
    let lifetime = entry.facts.life.useful_for(&read.rules);
    if !has_several_pages || lifetime.is_zero() {
        return;
    }
    let writes = &lists.cache.writes;
    if !writes.is_valid(entry.facts.generation, read.path.as_str()) {
        return;
    }
    let Some(archive) = lists.archive_for(read) else {
        return;
    };
    if !archive.takes_cached(entry.body.len()) {
        return;
    }
    match put(&**archive, &read.key, entry, entry.body.clone(), lifetime).await {
        Ok(()) => writes.settle().await,
        Err(error) => tracing::warn!(%error, "a list will not survive a restart"),
    }
}

/// The key of a kept list's label alone.
fn label_key(key: &str) -> String {
    format!("{key}\nlabel")
}

/// Stores a kept list's version. Returns it with the time at which its items were stored.
pub async fn save_kept(
    archive: &dyn Archive,
    key: &str,
    version: &Version,
) -> Result<Version, StoreError> {
    let kept = version
        .kept_facts()
        .ok_or(StoreError("it is no kept list".into()))?;
    let Entry { body, facts, .. } = &*version.entry;
    let ended = facts.life.fetched;
    let was_stored = kept.stored.is_some_and(|at| ended < at + KEPT_FOR / 2);
    let label_key = label_key(key);
    let mut version = version.clone();
    // A store that has lost the label has lost the list too.
    if !was_stored || archive.get(&label_key).await.is_none() {
        let kept = KeptFacts {
            stored: Some(ended),
            ..kept.clone()
        };
        version = version.renewed(facts.clone(), kept);
        put(archive, key, &version.entry, body.clone(), KEPT_FOR).await?;
    }
    put(archive, &label_key, &version.entry, Bytes::new(), KEPT_FOR).await?;
    Ok(version)
}

/// A kept list's stored version, if it is later than `held`. The items are read only if they are not those of `held`.
pub async fn load_kept(
    archive: &dyn Archive,
    key: &str,
    held: Option<&Version>,
) -> Option<Version> {
    let version_at = async |key: &str| Version::of(&Arc::new(get(archive, key).await?));
    let label = version_at(&label_key(key)).await;
    if let Some(held) = held {
        let label = label.as_ref()?;
        if !is_later(label, held) {
            return None;
        }
        if let Some(renewed) = under_label(held, label) {
            return Some(renewed);
        }
    }
    let stored = version_at(key).await?;
    let renewed = label.and_then(|label| under_label(&stored, &label));
    let version = renewed.unwrap_or(stored);
    if held.is_some_and(|held| !is_later(&version, held)) {
        return None;
    }
    Some(version)
}

/// The numbers are compared too, since a version's times shift a little on their way through the store's clock.
fn is_later(version: &Version, held: &Version) -> bool {
    version.list.number != held.list.number && version.as_of() > held.as_of()
}

/// `version` with the times of `label`, which has no body. `None` if the label is of other items.
fn under_label(version: &Version, label: &Version) -> Option<Version> {
    let kept = label.kept_facts()?;
    if kept.tag != version.kept_facts()?.tag {
        return None;
    }
    Some(version.renewed(label.entry.facts.clone(), kept.clone()))
}
