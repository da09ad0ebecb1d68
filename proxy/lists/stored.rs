//! The stored form of a version: a label, and then the body. A fleet stores plain replies in the same form.
//!
//! A kept list is stored as two values: label and body, only when the items change, and the label alone
//! after every refresh. The first is enough by itself, so a crash between the two loses nothing.

use super::Lists;
use super::render::slice::PagingFacts;
use super::version::{KeptFacts, ListFacts, Method, Version};
use crate::cache::{Attachment, Entry, Facts, Fill, Life, Read};
use crate::clock::{self, Moment, SECOND};
use crate::store::{self, Archive, StoreError, StoredClock};
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// A kept list that stays as it is gets stored again after half of this.
const KEPT_FOR: Duration = Duration::from_secs(14 * 86_400);

/// Times are on the store's clock.
#[derive(Serialize, Deserialize)]
pub struct Label {
    /// Earlier releases left it out where it could only be 200.
    status: Option<u16>,
    #[serde(with = "store::stored_headers")]
    headers: HeaderMap,
    facts: StoredFacts,
    #[serde(skip_serializing_if = "Option::is_none")]
    about: Option<KeptFacts>,
}

/// [`Facts`] and [`ListFacts`] under the names that earlier releases read.
#[derive(Serialize, Deserialize)]
struct StoredFacts {
    life: Life,
    generation: u64,
    pages: u64,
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

/// Moves a kept list's times to another clock.
fn moved(about: KeptFacts, convert: impl Fn(Moment) -> Moment) -> KeptFacts {
    let method = match about.method {
        Method::Whole => Method::Whole,
        Method::Changes(state) => Method::Changes(state.map(&convert)),
        Method::Fallback { cause, until } => Method::Fallback {
            cause,
            until: convert(until),
        },
    };
    KeptFacts {
        as_of: convert(about.as_of),
        walked: convert(about.walked),
        stored: about.stored.map(&convert),
        rests_until: about.rests_until.map(&convert),
        method,
        ..about
    }
}

impl Label {
    pub fn of(entry: &Entry, clock: StoredClock) -> Label {
        let facts = entry.facts.clone();
        let list = ListFacts::of(&entry.facts);
        let about = list.as_ref().and_then(|list| list.about.clone());
        Label {
            status: Some(entry.status.as_u16()),
            headers: entry.head.headers.clone(),
            facts: StoredFacts {
                life: facts.life.map(|at| clock.to_store(at)),
                generation: facts.generation,
                pages: facts.calls,
                vary: facts.vary,
                etag: facts.etag,
                last_modified: facts.last_modified,
                is_list: list.is_some(),
                items_at: list.as_ref().and_then(|list| list.items_at.clone()),
                paging: list.as_ref().and_then(|list| list.paging.clone()),
                rate_headers: facts.rate_headers,
                number: list.map(|list| list.number),
            },
            about: about.map(|about| moved(about, |at| clock.to_store(at))),
        }
    }

    pub fn entry(self, body: Bytes, clock: StoredClock) -> Option<Entry> {
        let stored = self.facts;
        let life = stored.life.map(|at| clock.to_local(at));
        let about = (self.about).map(|about| moved(about, |at| clock.to_local(at)));
        let items_at = (stored.items_at)
            .or(about.as_ref().map(|about| about.items_at.clone()))
            .or(stored
                .paging
                .as_ref()
                .map(|paging| paging.items_at().to_owned()));
        let list = ListFacts {
            number: (stored.number.or(about.as_ref().map(|about| about.refresh))).unwrap_or(0),
            items_at,
            paging: stored.paging,
            about,
            ..ListFacts::default()
        };
        let facts = Facts {
            life,
            generation: stored.generation,
            calls: stored.pages,
            vary: stored.vary,
            etag: stored.etag,
            last_modified: stored.last_modified,
            rate_headers: stored.rate_headers,
            attachment: stored
                .is_list
                .then(|| Arc::new(list) as Arc<dyn Attachment>),
        };
        let status = StatusCode::from_u16(self.status.unwrap_or(200)).ok()?;
        Some(Entry::holding(status, self.headers, body, facts))
    }
}

async fn get(archive: &dyn Archive, key: &str) -> Option<Entry> {
    let (label, body): (Label, _) = store::unlabelled(&archive.get(key).await?)?;
    let entry = label.entry(body, archive.clock().await?)?;
    // If the clock was set back, its age cannot be told.
    (entry.facts.life.fetched <= clock::now() + SECOND).then_some(entry)
}

async fn put(
    archive: &dyn Archive,
    key: &str,
    entry: &Entry,
    body: Bytes,
    keep: Duration,
) -> Result<(), StoreError> {
    let clock = archive.clock().await;
    let clock = clock.ok_or(StoreError("the store does not answer".into()))?;
    let value = store::labelled(&Label::of(entry, clock), body);
    archive.put(key, value, keep).await
}

impl Lists {
    /// What was read with a user's own token is never archived.
    pub(super) fn archive_for(&self, read: &Read) -> Option<&Arc<dyn Archive>> {
        self.archive.as_ref().filter(|_| read.call.user.is_none())
    }

    /// A fresh entry from the shared cache or the archive.
    pub(super) async fn load_cached(&self, fill: &mut Fill<'_>) -> Option<Arc<Entry>> {
        if let Some(entry) = self.cache.load_shared(fill).await {
            return Some(entry);
        }
        let read = fill.read;
        let archive = self.archive_for(read)?;
        for key in read.keys() {
            if let Some(entry) = get(&**archive, key).await {
                return self.cache.adopt(fill, entry);
            }
        }
        None
    }

    /// Has a cached list of several pages outlive the process, unless the shared cache sees to that.
    pub(super) async fn save_cached(&self, read: &Read, entry: &Entry) {
        let keep = entry.facts.life.useful_for(&read.rules);
        let is_wanted = entry.is_assembled() && entry.facts.calls > 1 && !keep.is_zero();
        if is_wanted
            && (self.cache.writes).is_valid(entry.facts.generation, read.path.as_str())
            && let Some(archive) = self.archive_for(read)
            && archive.takes_cached(entry.body.len())
        {
            match put(&**archive, &read.key, entry, entry.body.clone(), keep).await {
                Ok(()) => self.cache.writes.settle().await,
                Err(error) => tracing::warn!(%error, "a list will not survive a restart"),
            }
        }
    }
}

fn label_key(key: &str) -> String {
    format!("{key}\nlabel")
}

/// Returns the version, which then knows when its items were stored.
pub async fn save_kept(
    archive: &dyn Archive,
    key: &str,
    version: &Version,
) -> Result<Version, StoreError> {
    let about = version
        .about()
        .ok_or(StoreError("it is no kept list".into()))?;
    let Entry { body, facts, .. } = &*version.entry;
    let ended = facts.life.fetched;
    let was_stored = about.stored.is_some_and(|at| ended < at + KEPT_FOR / 2);
    let mut version = version.clone();
    // A store that has lost the label has lost the list too.
    if !was_stored || archive.get(&label_key(key)).await.is_none() {
        let about = KeptFacts {
            stored: Some(ended),
            ..about.clone()
        };
        version = version.renewed(facts.clone(), about);
        put(archive, key, &version.entry, body.clone(), KEPT_FOR).await?;
    }
    put(
        archive,
        &label_key(key),
        &version.entry,
        Bytes::new(),
        KEPT_FOR,
    )
    .await?;
    Ok(version)
}

/// What is stored, if it is later than `held`. The items are read only if they are not those of `held`.
pub async fn load_kept(
    archive: &dyn Archive,
    key: &str,
    held: Option<&Version>,
) -> Option<Version> {
    let version_at = async |key: &str| Version::of(&Arc::new(get(archive, key).await?));
    let is_later = |version: &Version| {
        held.is_none_or(|held| {
            version.list.number != held.list.number && version.as_of() > held.as_of()
        })
    };
    let latest = version_at(&label_key(key)).await;
    let under_latest_label = |version: &Version| {
        let latest = latest.as_ref()?;
        let about = latest.about()?;
        (about.tag == version.about()?.tag)
            .then(|| version.renewed(latest.entry.facts.clone(), about.clone()))
    };
    if let Some(held) = held {
        latest.as_ref().filter(|latest| is_later(latest))?;
        if let Some(renewed) = under_latest_label(held) {
            return Some(renewed);
        }
    }
    let stored = version_at(key).await?;
    Some(under_latest_label(&stored).unwrap_or(stored)).filter(is_later)
}
