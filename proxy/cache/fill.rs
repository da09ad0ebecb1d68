//! A fill, and the two traits through which the stage above takes part in one.

use super::conditions;
use super::entry::{Attachment, Entry};
use super::request::Read;
use crate::clock::Moment;
use crate::config::Priority;
use crate::message::{Call, Reply};
use crate::problem::Problem;
use crate::session::ReadAhead;
use http::{HeaderMap, HeaderName, HeaderValue};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// One attempt to get the reply for a read.
pub struct Fill<'a> {
    pub read: &'a Read,
    /// What is stored for the read and not outdated. It may be stale.
    pub stored: Option<Arc<Entry>>,
    /// The cache's generation when the fill began.
    pub generation: u64,
    /// Set once another replica has taken over. A fill of many calls should then give up.
    pub lost_lease: Arc<AtomicBool>,
}

pub enum FillOutcome {
    /// A new reply that may be stored, with the headers that are only for the caller who fetched it.
    New(Arc<Entry>, Vec<(HeaderName, HeaderValue)>),
    /// The vendor confirmed the stored reply with a 304.
    Revalidated(Arc<Entry>),
    /// Another caller or replica had fetched the reply.
    Found(Arc<Entry>),
    /// A reply that is not stored, but that the reads which waited for it share. Most errors are like that.
    Unstored(Arc<Entry>),
    /// A reply that only the read which fetched it gets. Its body may be a stream.
    Unshared(Reply),
}

/// The work that is done under a fleet's lease.
#[async_trait::async_trait]
pub trait Filler: Sync {
    /// What another process has stored, if that will do.
    async fn load(&self, fill: &mut Fill<'_>) -> Option<Arc<Entry>>;

    /// Fetches and stores.
    async fn fill(&self, fill: &Fill<'_>) -> Result<FillOutcome, Problem>;

    /// Takes on the highest priority that other replicas wait with, if any replica waits.
    fn lend(&self, read: &Read, priority: Option<Priority>) {
        read.context.join(priority.unwrap_or(Priority::Low));
    }

    /// Whether each fill builds on the one before. Any other replica's fill is then worth waiting for,
    /// and a replica whose wait brought it nothing asks for the lease again.
    fn is_incremental(&self) -> bool {
        false
    }
}

/// Makes the calls of a fill.
#[async_trait::async_trait]
pub trait Fetcher: Sync {
    async fn fetch(
        &self,
        call: &Call,
        fill: &Fill<'_>,
        ahead: ReadAhead<'_>,
    ) -> Result<Fetched, Problem>;

    /// Whether a 304 with the headers `news` is about `stored`. A 304 with another tag is not (RFC 9111 section 4.3.4).
    fn confirms(&self, stored: &Entry, news: &HeaderMap) -> bool {
        conditions::same_tag(&stored.head.headers, news) != Some(false)
    }
}

/// What a [`Fetcher`] got.
pub struct Fetched {
    pub reply: Reply,
    /// When the reply's oldest part was asked for.
    pub began: Moment,
    pub calls: u64,
    /// The cache's generation at `began`, if that may be before the fill's.
    pub generation: Option<u64>,
    /// `None` for a reply as the vendor gave it.
    pub assembly: Option<Assembled>,
}

/// What is known of a reply that the stage above has put together. That stage bounds the reply's size.
pub struct Assembled {
    /// The reply may be wrong, so it is not stored.
    pub is_doubtful: bool,
    /// The vendor's `ETag`, if a 304 for it can prove the whole reply unchanged.
    pub validator: Option<String>,
    pub attachment: Arc<dyn Attachment>,
}

impl Fetched {
    /// The reply to one call, as the vendor gave it.
    pub fn plain(reply: Reply, began: Moment) -> Fetched {
        Fetched {
            reply,
            began,
            calls: 1,
            generation: None,
            assembly: None,
        }
    }

    pub(super) fn is_doubtful(&self) -> bool {
        let assembly = self.assembly.as_ref();
        assembly.is_some_and(|assembly| assembly.is_doubtful)
    }
}
