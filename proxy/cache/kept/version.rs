//! A kept list as one refresh left it, and its stored form.
//!
//! Two values are stored: the list with its label, only when it changes, and the label alone after
//! every refresh. The first is enough by itself, so a crash between the two loses nothing.

use crate::cache::archived::ListLabel;
use crate::cache::entry::{Entry, Facts};
use crate::clock::Moment;
use crate::lists::render::merge;
use crate::lists::{ItemIndex, SyncState};
use crate::message::{names, value};
use crate::store::{self, Archive, StoreError, StoredClock};
use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// A list that stays as it is gets stored again after half of this.
const STORED_FOR: Duration = Duration::from_secs(14 * 86_400);

pub struct Version {
    pub entry: Arc<Entry>,
    pub about: About,
    /// When the least recently read item was read. Only for a list that is synced.
    pub verified: Option<Moment>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct About {
    /// Tells this refresh from the others.
    pub refresh: u64,
    /// Stands for the list, and is the `ETag`.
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

#[derive(Serialize, Deserialize)]
struct Label {
    #[serde(flatten)]
    list: ListLabel,
    about: About,
}

/// The space between items does not count, since a list that is put together has none.
pub fn tag_of(body: &[u8], index: &ItemIndex) -> String {
    let mut context = Context::new(&SHA256);
    context.update(index.envelope().as_bytes());
    for item in index.items(body, 0..usize::MAX) {
        context.update(item);
        context.update(b",");
    }
    format!("\"{}\"", hex::encode(&context.finish().as_ref()[..16]))
}

fn label_key(key: &str) -> String {
    format!("{key}\nlabel")
}

impl About {
    fn map(self, convert: impl Fn(Moment) -> Moment) -> About {
        let method = match self.method {
            Method::Whole => Method::Whole,
            Method::Changes(state) => Method::Changes(state.map(&convert)),
            Method::Fallback { cause, until } => Method::Fallback {
                cause,
                until: convert(until),
            },
        };
        About {
            as_of: convert(self.as_of),
            walked: convert(self.walked),
            stored: self.stored.map(&convert),
            method,
            ..self
        }
    }

    fn word(&self) -> &'static str {
        if matches!(self.method, Method::Changes(_)) {
            "synced"
        } else {
            "complete"
        }
    }
}

impl Version {
    fn new(entry: Entry, about: About) -> Version {
        let verified = match &about.method {
            Method::Changes(state) => Some(state.verified().unwrap_or(about.as_of)),
            Method::Whole | Method::Fallback { .. } => None,
        };
        Version {
            entry: Arc::new(entry),
            about,
            verified,
        }
    }

    pub fn of_body(
        mut headers: HeaderMap,
        body: Bytes,
        index: ItemIndex,
        facts: Facts,
        about: About,
    ) -> Version {
        for name in merge::OF_THE_BODY {
            headers.remove(name);
        }
        headers.insert(header::ETAG, value(about.tag.clone()));
        headers.insert(names::LIST, HeaderValue::from_static(about.word()));
        Version::new(
            Entry::holding(StatusCode::OK, headers, body, facts).indexed(index),
            about,
        )
    }

    /// The same items, known to be current at a later time. They are neither copied nor compressed again.
    pub fn renewed(&self, facts: Facts, about: About) -> Version {
        let mut headers = self.entry.head.headers.clone();
        headers.remove(header::DATE);
        headers.insert(names::LIST, HeaderValue::from_static(about.word()));
        Version::new(self.entry.relabelled(headers, facts), about)
    }

    pub fn ended(&self) -> Moment {
        self.entry.facts.life.fetched
    }

    pub async fn save(&mut self, archive: &dyn Archive, key: &str) -> Result<(), StoreError> {
        let clock = archive
            .clock()
            .await
            .ok_or(StoreError("the store does not answer".into()))?;
        let was_stored = self
            .about
            .stored
            .is_some_and(|at| self.ended() < at + STORED_FOR / 2);
        // A store that has lost the label has lost the list too.
        let is_stored = was_stored && archive.get(&label_key(key)).await.is_some();
        let stored = if is_stored {
            self.about.stored
        } else {
            Some(self.ended())
        };
        let about = About {
            stored,
            ..self.about.clone()
        };
        let label = Label {
            list: ListLabel::of(&self.entry, clock),
            about: about.map(|at| clock.to_store(at)),
        };
        if !is_stored {
            archive
                .put(
                    key,
                    store::labelled(&label, self.entry.body.clone()),
                    STORED_FOR,
                )
                .await?;
        }
        self.about.stored = stored;
        archive
            .put(
                &label_key(key),
                store::labelled(&label, Bytes::new()),
                STORED_FOR,
            )
            .await
    }

    /// What is stored, if it is later than `held`.
    pub async fn load(archive: &dyn Archive, key: &str, held: Option<&Version>) -> Option<Version> {
        let latest = archive
            .get(&label_key(key))
            .await
            .and_then(|value| store::unlabelled::<Label>(&value))
            .map(|(label, _)| label);
        if held.is_some() && latest.is_none() {
            return None;
        }
        let clock = archive.clock().await?;
        let latest = latest.filter(|latest| !latest.list.is_from_the_future(clock));
        if let Some((held, latest)) = held.zip(latest.as_ref()) {
            let facts = latest.list.facts(clock);
            if latest.about.refresh == held.about.refresh || facts.life.fetched < held.ended() {
                return None;
            }
            if latest.about.tag == held.about.tag {
                return Some(held.relabelled(latest, clock));
            }
        }
        let (label, body): (Label, _) = store::unlabelled(&archive.get(key).await?)?;
        let version = Version::new(
            label.list.entry(body, clock)?,
            label.about.map(|at| clock.to_local(at)),
        );
        let version = match latest.filter(|latest| latest.about.tag == version.about.tag) {
            Some(latest) => version.relabelled(&latest, clock),
            None => version,
        };
        held.is_none_or(|held| version.ended() > held.ended())
            .then_some(version)
    }

    fn relabelled(&self, label: &Label, clock: StoredClock) -> Version {
        self.renewed(
            label.list.facts(clock),
            label.about.clone().map(|at| clock.to_local(at)),
        )
    }
}
