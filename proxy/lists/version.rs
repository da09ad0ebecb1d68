//! A whole list as one run left it. It never changes, so any number of answers can be made from it at once.

use super::parse::index::ItemIndex;
use super::render::merge;
use super::render::slice::PagingFacts;
use super::sync::SyncState;
use crate::cache::{Attachment, CacheResponse, Entry, Facts};
use crate::clock::{self, Moment};
use crate::message::{fields, names, value};
use crate::offload;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};
use std::any::Any;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::OnceCell;

/// To the cache a version is an entry like any other, and `list` is that entry's attachment.
#[derive(Clone)]
pub struct Version {
    pub entry: Arc<Entry>,
    pub list: Arc<ListFacts>,
}

/// What makes an entry a version of a list.
#[derive(Clone, Default)]
pub struct ListFacts {
    /// The time at which the version was made, by which all replicas know it.
    pub number: u64,
    /// Where in the body the items are. An earlier release did not always say.
    pub items_at: Option<String>,
    /// How to cut single pages from it, where that is known.
    pub paging: Option<PagingFacts>,
    /// Only for a kept list.
    pub kept: Option<KeptFacts>,
    /// The version is a kept list's answer to a narrower query.
    pub is_selection: bool,
    /// Made when the items are first needed one by one.
    pub index: Arc<OnceCell<Option<Arc<ItemIndex>>>>,
}

/// What a kept list's next refresh has to know of the refresh that made this version.
#[derive(Clone, Serialize, Deserialize)]
pub struct KeptFacts {
    /// The version's number.
    #[serde(rename = "refresh")]
    pub number: u64,
    /// A digest of the items. It is the `ETag`, which so changes only when the list does.
    pub tag: String,
    pub items: usize,
    pub items_at: String,
    /// Whatever was so at the vendor by then is in the list.
    pub as_of: Moment,
    /// When the last whole read began, and how long it took.
    pub walked: Moment,
    pub walk_took: Duration,
    /// Stands for the last purge before that whole read.
    pub purge: Option<u64>,
    pub method: Method,
    /// When the list itself was last stored.
    pub stored: Option<Moment>,
    /// What this refresh cost.
    #[serde(default)]
    pub calls: u32,
    /// The last whole read was not planned, so the timer makes no other unplanned one before this.
    #[serde(default)]
    pub rests_until: Option<Moment>,
    /// Stands for the vendor's checksum from just before the last whole read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checksum: Option<String>,
}

/// How a kept list's next refresh goes.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    Whole,
    /// By its changes, or by the checksum if the vendor has one.
    Changes(SyncState),
    /// Asking for changes did not work. The list is read whole `until` that is tried again.
    Fallback {
        cause: String,
        until: Moment,
    },
}

impl ListFacts {
    pub fn of(facts: &Facts) -> Option<Arc<ListFacts>> {
        let attachment: Arc<dyn Any + Send + Sync> = facts.attachment.clone()?;
        attachment.downcast().ok()
    }
}

impl Attachment for ListFacts {
    fn weight(&self) -> usize {
        let index = self.index.get().and_then(Option::as_ref);
        index.map_or(0, |index| index.weight())
    }
}

impl KeptFacts {
    /// Whether the list is refreshed by its changes or by a checksum.
    pub fn is_synced(&self) -> bool {
        matches!(self.method, Method::Changes(_))
    }

    /// What `Sluicegate-List` says.
    pub fn list_header(&self) -> HeaderValue {
        HeaderValue::from_static(if self.is_synced() {
            "synced"
        } else {
            "complete"
        })
    }

    /// Moves the times to another clock.
    pub fn map_times(self, convert: impl Fn(Moment) -> Moment) -> KeptFacts {
        let method = match self.method {
            Method::Whole => Method::Whole,
            Method::Changes(state) => Method::Changes(state.map(&convert)),
            Method::Fallback { cause, until } => Method::Fallback {
                cause,
                until: convert(until),
            },
        };
        KeptFacts {
            as_of: convert(self.as_of),
            walked: convert(self.walked),
            stored: self.stored.map(&convert),
            rests_until: self.rests_until.map(&convert),
            method,
            ..self
        }
    }
}

impl Version {
    /// `None` for a reply that is no list.
    pub fn of(entry: &Arc<Entry>) -> Option<Version> {
        Some(Version {
            entry: entry.clone(),
            list: ListFacts::of(&entry.facts)?,
        })
    }

    /// `entry` makes the entry, once `facts` have `list` attached.
    pub fn new(mut facts: Facts, list: ListFacts, entry: impl FnOnce(Facts) -> Entry) -> Version {
        let list = Arc::new(list);
        facts.attachment = Some(list.clone());
        Version {
            entry: Arc::new(entry(facts)),
            list,
        }
    }

    /// A version of a kept list. If its items are those of `held`, it shares that version's body.
    pub fn kept(
        mut headers: HeaderMap,
        body: Bytes,
        facts: Facts,
        mut kept: KeptFacts,
        held: Option<&Version>,
    ) -> Version {
        let index = ItemIndex::of(&body, &kept.items_at).unwrap_or_default();
        kept.tag = index.tag(&body);
        kept.items = index.count();
        if let Method::Changes(state) = &mut kept.method {
            state.cover(kept.items);
        }
        if let Some(held) = held
            && let Some(earlier) = held.kept_facts()
            && earlier.tag == kept.tag
        {
            kept.stored = earlier.stored;
            return held.renewed(facts, kept);
        }
        kept.stored = None;
        for name in merge::OF_THE_BODY {
            headers.remove(name);
        }
        headers.insert(header::ETAG, value(kept.tag.clone()));
        headers.insert(names::LIST, kept.list_header());
        let list = ListFacts {
            number: kept.number,
            items_at: Some(kept.items_at.clone()),
            paging: ListFacts::of(&facts).and_then(|list| list.paging.clone()),
            kept: Some(kept),
            is_selection: false,
            index: Arc::new(Some(Arc::new(index)).into()),
        };
        Version::new(facts, list, |facts| {
            Entry::holding(StatusCode::OK, headers, body, facts)
        })
    }

    /// The same items of a kept list, known to be current at a later time. They are neither copied nor compressed again.
    pub fn renewed(&self, facts: Facts, kept: KeptFacts) -> Version {
        let mut headers = self.entry.head.headers.clone();
        headers.remove(header::DATE);
        headers.insert(names::LIST, kept.list_header());
        let list = ListFacts {
            number: kept.number,
            kept: Some(kept),
            ..ListFacts::clone(&self.list)
        };
        Version::new(facts, list, |facts| self.entry.relabelled(headers, facts))
    }

    /// The same version, marked as the answer to a narrower query.
    pub fn into_selection(self) -> Version {
        let list = ListFacts {
            is_selection: true,
            ..ListFacts::clone(&self.list)
        };
        Version {
            list: list.into(),
            ..self
        }
    }

    pub fn kept_facts(&self) -> Option<&KeptFacts> {
        self.list.kept.as_ref()
    }

    /// When its oldest page was asked for.
    pub fn as_of(&self) -> Moment {
        let life = &self.entry.facts.life;
        life.oldest_part.unwrap_or(life.fetched)
    }

    /// When the version was put together, on the clock of the replica that did so.
    pub fn made_at(&self) -> Moment {
        Moment(self.list.number).max(self.entry.facts.life.fetched)
    }

    /// The `ETag`, which stands for the same items on every replica.
    pub fn tag(&self) -> Option<&str> {
        fields::text(&self.entry.head.headers, header::ETAG).filter(|tag| !tag.is_empty())
    }

    /// Whether the list may lack items.
    pub fn is_shifted(&self) -> bool {
        self.entry.head.headers.contains_key(names::LIST_REASON)
    }

    pub fn is_indexed(&self) -> bool {
        self.list.index.initialized()
    }

    /// Where each item is in the body. However many callers ask at once, the work is done once, and off the request threads.
    pub async fn index(&self) -> Option<&Arc<ItemIndex>> {
        let items_at = self.list.items_at.clone()?;
        let body = self.entry.body.clone();
        let indexing = || offload::run(move || ItemIndex::of(&body, &items_at).map(Arc::new));
        self.list
            .index
            .get_or_try_init(indexing)
            .await
            .ok()?
            .as_ref()
    }

    pub fn is_synced(&self) -> bool {
        self.kept_facts().is_some_and(KeptFacts::is_synced)
    }

    /// When the least recently read item was read. Only for a list that is synced.
    pub fn verified(&self) -> Option<Moment> {
        match &self.kept_facts()?.method {
            Method::Changes(state) => Some(state.verified().unwrap_or(self.as_of())),
            Method::Whole | Method::Fallback { .. } => None,
        }
    }

    /// Adds `Sluicegate-Verified` if the list is synced.
    pub fn with_verified(&self, mut served: CacheResponse) -> CacheResponse {
        if let Some(verified) = self.verified() {
            let seconds = clock::now().since(verified).as_secs();
            served.response.add(names::VERIFIED, seconds.into());
        }
        served
    }
}
