//! RFC 9111 for one reply: saves vendor calls without ever giving an answer that a write has outdated.
//!
//! # Terms
//!
//! - An [`Entry`] is a stored reply. Its *key* holds the upstream, its login, the user if there is one, the
//!   path and query, and the headers of `cache.key_headers`. One key has a *variant* for each set of values
//!   of the headers that the reply varies by.
//! - A *fill* gets an entry from the vendor, or from another replica.
//! - Identical reads share one fill: in this process through a *flight*, and in a fleet through a *lease*.
//! - Every entry carries the *generation* at which its fill began, and every write starts a new generation.
//! - An entry is *stale* when its lifetime has passed, and *outdated* when a write may have changed it.
//!
//! # Invariants
//!
//! - A write that the vendor may have carried out starts its generation before it returns. An entry that it
//!   outdates is then never served, not even stale, and a fill that it outdates is neither stored nor joined.
//! - Reads that share a fill give it the highest of their priorities. They share its failure, but not a
//!   successful reply that the vendor meant for one request alone.
//! - The cache knows nothing of lists. The stage above may assemble a reply from several calls. It has that
//!   reply validated, stored and served here like any other, through [`Fetcher`] and [`Filler`], and adds an
//!   [`Attachment`] of its own.
//!
//! # Files
//!
//! [`Cache`] is all that the stage above calls. It hands the work to its parts:
//!
//! | File | Job |
//! |---|---|
//! | `read`, `write` | The steps of a read, and of a write. Start here |
//! | `single_flight`, `lease` | One fill for identical reads: in this process, and in a fleet |
//! | `intake` | Fetches, revalidates, and decides what is stored |
//! | `storage` | Finds and stores entries, in `entries` (memory) and `shared` (other replicas) |
//! | `respond` | Makes a response of an entry. `outcome` and `miss` say what the cache did |
//! | `request`, `fill`, `entry` | The types that the parts hand to each other |
//! | `freshness`, `directives`, `conditions`, `vary`, `key` | HTTP's rules, with no I/O |
//! | `invalidations`, `invalidation_store`, `local_invalidations` | The record of writes |
//! | `compat` | Entries of earlier releases |

mod compat;
pub mod conditions;
pub mod directives;
mod entries;
mod entry;
mod fill;
mod freshness;
mod intake;
mod invalidation_store;
mod invalidations;
pub mod key;
mod lease;
mod local_invalidations;
mod miss;
mod outcome;
mod read;
mod request;
mod respond;
mod shared;
mod single_flight;
mod storage;
#[cfg(test)]
mod tests;
mod vary;
mod write;

pub use conditions::narrowed;
pub use directives::Directives;
pub use entries::Entries;
pub use entry::{Attachment, Entry, Facts};
pub use fill::{Assembled, Fetched, Fetcher, Fill, FillOutcome, Filler};
pub use freshness::{Freshness, ReplyLife, is_outage};
pub use invalidation_store::{InvalidationOutage, InvalidationStore};
pub use invalidations::{Invalidations, Outdated};
pub use key::KeyHeader;
pub use local_invalidations::LocalInvalidations;
pub use outcome::CacheOutcome;
pub use request::{Read, ReadScope, is_cacheable};
pub use respond::CacheResponse;
pub use shared::{Ending, Fetch, FetchLease, LeaseClaim, LeaseRequest, NoSharedCache, SharedCache};
pub use single_flight::{FlightResult, MAX_JOINS, impatience};
pub use write::Write;

use crate::budget::{AccountBudget, QueuePlace};
use crate::clock::{self, Moment};
use crate::config::{self, Rules};
use crate::context::RequestContext;
use crate::message::{Call, Reply, Response, UserToken};
use crate::problem::{Code, Problem};
use crate::session::{ReadAhead, Session};
use crate::telemetry::Meters;
use crate::transport::Origin;
use entries::EntryLookup;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName};
use intake::Intake;
use lease::LeasedFill;
use read::PendingRead;
use respond::Responder;
use single_flight::SingleFlight;
use std::sync::Arc;
use std::time::Duration;
use storage::Storage;
use write::Writer;

/// The cache of one account at one upstream.
pub struct Cache {
    session: Arc<Session>,
    namespace: String,
    key_headers: Vec<KeyHeader>,
    origin: Origin,
    storage: Arc<Storage>,
    intake: Intake,
    responder: Responder,
    flights: Arc<SingleFlight>,
    pub writes: Arc<dyn InvalidationStore>,
    pub config: config::Upstream,
}

/// What a cache is built from, apart from its config.
pub struct CacheParts {
    pub session: Arc<Session>,
    /// Stands for the upstream and its credential in every key.
    pub namespace: String,
    pub key_headers: Vec<KeyHeader>,
    /// Headers that the gateway sets, whatever the caller sent.
    pub overridden_headers: Vec<HeaderName>,
    /// Whether calls carry credentials.
    pub authorized: bool,
    pub origin: Origin,
    pub meters: Arc<Meters>,
    pub entries: Entries,
    /// Gives the current figures for the vendor's rate headers.
    pub budget: Arc<AccountBudget>,
    pub shared: Arc<dyn SharedCache>,
    pub state: CacheState,
}

/// What a reload carries over.
pub struct CacheState {
    flights: Arc<SingleFlight>,
    writes: Arc<dyn InvalidationStore>,
}

impl CacheState {
    pub fn new(writes: Arc<dyn InvalidationStore>) -> CacheState {
        CacheState {
            flights: Arc::default(),
            writes,
        }
    }
}

pub fn not_cached() -> Problem {
    Code::NotCached.because("The request says `only-if-cached`, and nothing suitable is cached.")
}

impl Cache {
    pub fn new(config: &config::Upstream, parts: CacheParts) -> Arc<Cache> {
        let storage = Arc::new(Storage {
            entries: parts.entries,
            shared: parts.shared,
            writes: parts.state.writes.clone(),
            outdates_by_caller: config.outdates_by_caller(),
        });
        let intake = Intake {
            storage: storage.clone(),
            budget: parts.budget.clone(),
            overridden_headers: parts.overridden_headers,
            authorized: parts.authorized,
            max_entry: config.cache.max_entry.0,
        };
        let responder = Responder {
            storage: storage.clone(),
            budget: parts.budget,
            meters: parts.meters,
        };
        Arc::new(Cache {
            session: parts.session,
            namespace: parts.namespace,
            key_headers: parts.key_headers,
            origin: parts.origin,
            storage,
            intake,
            responder,
            flights: parts.state.flights,
            writes: parts.state.writes,
            config: config.clone(),
        })
    }

    /// For the cache that takes this one's place in a reload.
    pub fn state(&self) -> CacheState {
        CacheState {
            flights: self.flights.clone(),
            writes: self.writes.clone(),
        }
    }

    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    /// The name that ops know the upstream by.
    pub fn upstream(&self) -> &str {
        &self.responder.meters.upstream
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// The number of requests that wait for another request's fetch.
    pub fn joined_requests(&self) -> usize {
        self.flights.joined()
    }

    /// `form` tells apart the different replies that the stage above makes of one target.
    pub fn key(
        &self,
        form: char,
        target: &str,
        headers: &HeaderMap,
        user: Option<&UserToken>,
    ) -> String {
        let mut key = key::key(&self.namespace, form, target, &self.key_headers, headers);
        if let Some(user) = user {
            key.extend(["\nuser:", user.id()]);
        }
        key
    }

    /// Whether one of `cache.key_headers` makes this another request than a bare one.
    pub fn has_key_header(&self, headers: &HeaderMap) -> bool {
        self.key_headers.iter().any(|key| key.selects(headers))
    }

    /// The entry for `key`, if it is fresh. [`Cache::serve_at_once`] then checks that no write has outdated it.
    pub fn fresh(
        &self,
        key: &str,
        headers: &HeaderMap,
        rules: &Rules,
        now: Moment,
    ) -> Option<Arc<Entry>> {
        let EntryLookup::Entry(entry) = self.storage.entries.find(key, headers) else {
            return None;
        };
        let asked = Directives::of_request(headers);
        let is_fresh = entry.facts.life.judge(rules, &asked, now) == Freshness::Fresh;
        if is_fresh { Some(entry) } else { None }
    }

    /// Answers a read. While the record of writes cannot be reached, its [`InvalidationOutage`] says whether the
    /// read goes to the vendor, may get a stale entry, or fails.
    pub async fn read(self: &Arc<Self>, read: Arc<Read>) -> Result<CacheResponse, Problem> {
        let result = match self.writes.current().await {
            Ok(generation) => {
                let pending = PendingRead {
                    cache: self,
                    read: &read,
                    generation,
                };
                pending.answer().await
            }
            Err(outage) if outage.may_bypass_cache && !read.asked.only_if_cached => {
                return self.pass(&read.call, &read.rules, &read.context).await;
            }
            Err(outage) if outage.may_serve_stale => Err(outage.error.into()),
            Err(outage) => return Err(outage.error.into()),
        };
        self.or_stale(&read, result).await
    }

    /// Sends a read on, and neither looks in the cache nor fills it.
    pub async fn pass(
        &self,
        call: &Call,
        rules: &Rules,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        tracing::debug!(
            id = context.id(),
            cache_enabled = rules.cache,
            "the read goes past the cache"
        );
        let place = QueuePlace::new(context, rules.max_wait);
        let reply = self.session.send(call, place, &|_, _| 0).await?;
        Ok(CacheResponse::new(reply.into(), CacheOutcome::Bypass))
    }

    /// Sends a write on, and outdates what it may have changed. See [`Writer::send`] for `note`.
    pub async fn write<'a>(
        &self,
        write: &Write<'_>,
        note: impl Fn(Duration) -> BoxFuture<'a, ()> + Sync,
    ) -> Result<CacheResponse, Problem> {
        let writer = Writer {
            session: &self.session,
            writes: &*self.writes,
            config: &self.config,
            origin: &self.origin,
        };
        let reply = writer.send(write, note).await?;
        Ok(CacheResponse::new(reply.into(), CacheOutcome::Write))
    }

    // The single steps of a read follow, for the stage above, which takes them itself for a reply that it
    // assembles. Each is described at the part that it is handed to.

    pub fn is_valid(&self, generation: u64, read: &Read) -> bool {
        self.storage.is_valid(generation, read)
    }

    pub fn stored(&self, read: &Read) -> Option<Arc<Entry>> {
        self.storage.stored(read)
    }

    pub fn look_up(&self, read: &Read) -> Option<Arc<Entry>> {
        self.storage.look_up(read)
    }

    pub fn is_worth_joining(&self, read: &Read) -> bool {
        self.storage.is_worth_joining(read)
    }

    pub fn variant_key(&self, read: &Read) -> String {
        self.storage.variant_key(read)
    }

    pub fn fill_for<'a>(&self, read: &'a Read, generation: u64) -> Fill<'a> {
        self.storage.fill_for(read, generation)
    }

    pub async fn store(&self, read: &Read, entry: &Arc<Entry>) {
        self.storage.store(read, entry).await;
    }

    pub fn reweigh(&self, read: &Read) {
        self.storage.entries.reweigh(&read.key);
    }

    pub async fn fill_once(
        &self,
        fill: Fill<'_>,
        filler: &dyn Filler,
    ) -> Result<FillOutcome, Problem> {
        LeasedFill::new(&self.storage, filler, fill).run().await
    }

    pub async fn fill(
        &self,
        fill: &Fill<'_>,
        fetcher: &dyn Fetcher,
    ) -> Result<FillOutcome, Problem> {
        self.intake.fill(fill, fetcher).await
    }

    pub async fn load_shared(&self, fill: &mut Fill<'_>) -> Option<Arc<Entry>> {
        self.intake.load_shared(fill).await
    }

    pub fn adopt(&self, fill: &mut Fill, entry: Entry) -> Option<Arc<Entry>> {
        self.intake.adopt(fill, entry)
    }

    pub fn facts_of(&self, fetched: &Fetched, fill: &Fill) -> Facts {
        self.intake.facts_of(fetched, fill)
    }

    pub fn unstored(&self, fetched: Fetched) -> Reply {
        self.intake.unstored(fetched)
    }

    pub fn is_unseen(&self, name: &str) -> bool {
        self.intake.is_unseen(name)
    }

    pub async fn finish(
        &self,
        read: &Read,
        filled: FillOutcome,
        outcome: CacheOutcome,
    ) -> CacheResponse {
        self.responder.finish(read, filled, outcome).await
    }

    pub async fn serve(&self, read: &Read, entry: &Entry, outcome: CacheOutcome) -> CacheResponse {
        self.responder.serve(read, entry, outcome).await
    }

    pub fn serve_at_once(
        &self,
        entry: &Entry,
        request: &HeaderMap,
        reader: ReadScope,
        rules: &Rules,
        outcome: CacheOutcome,
        now: Moment,
    ) -> Option<CacheResponse> {
        self.responder
            .serve_at_once(entry, request, reader, rules, outcome, now)
    }

    pub fn describe(
        &self,
        response: Response,
        entry: &Entry,
        calls: u64,
        rules: &Rules,
        outcome: CacheOutcome,
        now: Moment,
    ) -> CacheResponse {
        self.responder
            .describe(response, entry, calls, rules, outcome, now)
    }

    pub async fn or_stale(
        &self,
        read: &Read,
        result: Result<CacheResponse, Problem>,
    ) -> Result<CacheResponse, Problem> {
        self.responder.or_stale(read, result).await
    }
}

/// The cache's own way to fetch a reply is one call.
#[async_trait::async_trait]
impl Fetcher for Cache {
    async fn fetch(
        &self,
        call: &Call,
        Fill { read, .. }: &Fill<'_>,
        ahead: ReadAhead<'_>,
    ) -> Result<Fetched, Problem> {
        let began = clock::now();
        let place = QueuePlace::new(&read.context, read.rules.max_wait);
        let reply = self.session.send(call, place, ahead).await?;
        Ok(Fetched::plain(reply, began))
    }
}
