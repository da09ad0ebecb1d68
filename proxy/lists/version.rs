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

/// To the cache it is an entry like any other, and `list` is that entry's attachment.
#[derive(Clone)]
pub struct Version {
    pub entry: Arc<Entry>,
    pub list: Arc<ListFacts>,
}

#[derive(Clone, Default)]
pub struct ListFacts {
    /// The time at which it was made, by which all replicas know it.
    pub number: u64,
    /// Where in the body the items are. An earlier release did not always say.
    pub items_at: Option<String>,
    /// How to cut single pages from it, where that is known.
    pub paging: Option<PagingFacts>,
    /// Only for a kept list.
    pub about: Option<KeptFacts>,
    /// It is a kept list's answer to a narrower query.
    pub is_selection: bool,
    /// Made when the items are first needed one by one.
    pub index: Arc<OnceCell<Option<Arc<ItemIndex>>>>,
}

/// What the next refresh of a kept list has to know of this one.
#[derive(Clone, Serialize, Deserialize)]
pub struct KeptFacts {
    /// The version's number.
    pub refresh: u64,
    /// Stands for the items, and is the `ETag`.
    pub tag: String,
    pub items: usize,
    pub items_at: String,
    /// Whatever was so at the vendor by then is in the list.
    pub as_of: Moment,
    /// When the last whole read began, and how long it took.
    pub walked: Moment,
    pub walk_took: Duration,
    /// The last purge before it.
    pub purge: Option<u64>,
    pub method: Method,
    /// When the list itself was last stored.
    pub stored: Option<Moment>,
    /// What this refresh cost.
    #[serde(default)]
    pub calls: u32,
    /// The last whole read was made for want of anything better, so the timer asks for no other before this.
    #[serde(default)]
    pub rests_until: Option<Moment>,
    /// Stands for the vendor's checksum from just before the last whole read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checksum: Option<String>,
}

/// How the next refresh goes.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    Whole,
    Changes(SyncState),
    /// Asking for changes did not work, and is tried again later.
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
    /// What `Sluicegate-List` says.
    pub fn word(&self) -> HeaderValue {
        HeaderValue::from_static(match self.method {
            Method::Changes(_) => "synced",
            Method::Whole | Method::Fallback { .. } => "complete",
        })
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

    /// For a kept list. If the items are those of `held`, that body stays.
    pub fn kept(
        mut headers: HeaderMap,
        body: Bytes,
        facts: Facts,
        mut about: KeptFacts,
        held: Option<&Version>,
    ) -> Version {
        let index = ItemIndex::of(&body, &about.items_at).unwrap_or_default();
        about.tag = index.tag(&body);
        about.items = index.count();
        if let Method::Changes(state) = &mut about.method {
            state.cover(about.items);
        }
        if let Some(held) = held
            && let Some(earlier) = held.about()
            && earlier.tag == about.tag
        {
            about.stored = earlier.stored;
            return held.renewed(facts, about);
        }
        about.stored = None;
        for name in merge::OF_THE_BODY {
            headers.remove(name);
        }
        headers.insert(header::ETAG, value(about.tag.clone()));
        headers.insert(names::LIST, about.word());
        let list = ListFacts {
            number: about.refresh,
            items_at: Some(about.items_at.clone()),
            paging: ListFacts::of(&facts).and_then(|list| list.paging.clone()),
            about: Some(about),
            is_selection: false,
            index: Arc::new(Some(Arc::new(index)).into()),
        };
        Version::new(facts, list, |facts| {
            Entry::holding(StatusCode::OK, headers, body, facts)
        })
    }

    /// The same items of a kept list, known to be current at a later time. They are neither copied nor compressed again.
    pub fn renewed(&self, facts: Facts, about: KeptFacts) -> Version {
        let mut headers = self.entry.head.headers.clone();
        headers.remove(header::DATE);
        headers.insert(names::LIST, about.word());
        let list = ListFacts {
            number: about.refresh,
            about: Some(about),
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

    pub fn about(&self) -> Option<&KeptFacts> {
        self.list.about.as_ref()
    }

    /// When its oldest page was asked for.
    pub fn as_of(&self) -> Moment {
        let life = &self.entry.facts.life;
        life.oldest_part.unwrap_or(life.fetched)
    }

    /// When it was put together, on the clock of the replica that did so.
    pub fn made_at(&self) -> Moment {
        Moment(self.list.number).max(self.entry.facts.life.fetched)
    }

    /// Stands for its items on every replica.
    pub fn tag(&self) -> String {
        fields::text(&self.entry.head.headers, header::ETAG)
            .unwrap_or_default()
            .to_owned()
    }

    pub fn is_shifted(&self) -> bool {
        self.entry.head.headers.contains_key(names::LIST_REASON)
    }

    pub fn is_indexed(&self) -> bool {
        self.list.index.initialized()
    }

    /// However many callers ask at once, the work is done once, and off the request threads.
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

    /// When the least recently read item was read. Only for a list that is synced.
    pub fn verified(&self) -> Option<Moment> {
        match &self.about()?.method {
            Method::Changes(state) => Some(state.verified().unwrap_or(self.as_of())),
            Method::Whole | Method::Fallback { .. } => None,
        }
    }

    pub fn with_verified(&self, mut served: CacheResponse) -> CacheResponse {
        if let Some(verified) = self.verified() {
            let seconds = clock::now().since(verified).as_secs();
            served.response.add(names::VERIFIED, seconds.into());
        }
        served
    }
}
