//! Turns a vendor's pages into a whole list, or says that it could not. All requests enter here, and
//! those that have nothing to do with a list go straight on to `cache`.
//!
//! Each list has one *slot*, which owns it. Everybody who wants the list is a *waiter* on that slot: a
//! GET, a poll, a stream, or the timer of a kept list. The slot has at most one *run* under way, which
//! gets the next *version* from another replica, by a *walk* through the pages, or by asking for changes.
//! A version never changes, and every answer is rendered from one. Start reading at `slot/state.rs`.
//!
//! - A waiter never gets a version that lacks a write which had returned before the waiter came.
//! - Pages that were paid for are kept when a walk stops, and the next run goes on from them.
//! - Nothing goes back in time: pages and stored versions are taken only if they are later than what is held.
//!
//! Nothing says beforehand whether a path is a list. So a slot's run may end with a plain reply, which
//! its waiters then share by the cache's rules.

mod kept;
mod key;
pub(crate) mod parse;
mod passes;
mod poll;
pub(crate) mod queries;
mod read;
pub(crate) mod render;
mod run;
mod slot;
pub(crate) mod stored;
pub(crate) mod sync;
pub(crate) mod version;
pub(crate) mod walk;

pub use kept::KeptStatus;
pub use parse::index::ItemIndex;
pub use passes::{IDLE as PASS_IDLE, LocalPasses, PassStore, Passes};
pub use slot::Slots;
pub use stored::Label;

use crate::cache::{self, Cache, CacheResponse, Outcome, Outdated, Reader, Write, conditions};
use crate::clock::Moment;
use crate::config::{self, Paging, Rules};
use crate::context::RequestContext;
use crate::message::path::NormalizedPath;
use crate::message::{Call, Memory, UserToken, fields, names, query};
use crate::problem::{Code, Problem};
use crate::session::Session;
use crate::store::{Archive, Store};
use crate::telemetry::Meters;
use http::{HeaderMap, header};
use kept::KeptLists;
use std::borrow::Cow;
use std::sync::Arc;

pub const MAX_PAGE_BYTES: usize = crate::message::coding::MAX_DECODED;

pub struct Lists {
    cache: Arc<Cache>,
    tables: Vec<Arc<config::Lists>>,
    /// How many pages are read beside the one that is needed next.
    read_ahead: usize,
    session: Arc<Session>,
    meters: Arc<Meters>,
    memory: Arc<Memory>,
    slots: Arc<Slots>,
    passes: Arc<dyn PassStore>,
    archive: Option<Arc<dyn Archive>>,
    pub kept: KeptLists,
    main: Option<Arc<Lists>>,
}

pub struct Parts {
    pub cache: Arc<Cache>,
    /// The upstream's `lists`, under each of its routes.
    pub tables: Vec<Arc<config::Lists>>,
    pub session: Arc<Session>,
    pub meters: Arc<Meters>,
    pub memory: Arc<Memory>,
    pub slots: Arc<Slots>,
    pub passes: Arc<dyn PassStore>,
    pub store: Arc<dyn Store>,
    /// `None` under `cache.persist = false`.
    pub archive: Option<Arc<dyn Archive>>,
    /// For a caller's own account: the stage of the upstream's account, which has the kept lists.
    pub main: Option<Arc<Lists>>,
}

/// What a caller wants made of a GET.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Shape {
    pub whole: bool,
    pub lines: bool,
}

impl Shape {
    const WHOLE: Shape = Shape {
        whole: true,
        lines: false,
    };

    /// Its part of a cache key. A stream shares the whole list's.
    fn form(self) -> char {
        if self.whole { '1' } else { '0' }
    }
}

/// What a request asks for, still borrowed from it.
pub struct Lookup<'a> {
    /// Path and query as the vendor will see them.
    pub target: Cow<'a, str>,
    pub path: &'a NormalizedPath<'a>,
    pub rules: Rules,
    pub shape: Shape,
    pub user: Option<Arc<UserToken>>,
}

/// A request that its caller is allowed to make.
pub struct Request {
    pub call: Call,
    pub path: NormalizedPath<'static>,
    pub rules: Rules,
    pub shape: Shape,
    pub gzip: bool,
}

fn has_body(headers: &HeaderMap) -> bool {
    headers.contains_key(header::TRANSFER_ENCODING)
        || headers
            .get(header::CONTENT_LENGTH)
            .is_some_and(|length| length != "0")
}

impl Lists {
    pub fn new(config: &config::Upstream, parts: Parts) -> Arc<Lists> {
        let concurrency = config.budget.concurrency;
        Arc::new(Lists {
            kept: KeptLists::new(&parts.cache, &parts.tables, &parts.slots, parts.store),
            read_ahead: concurrency.map_or(3, |cap| cap.clamp(1, 8) as usize),
            cache: parts.cache,
            tables: parts.tables,
            session: parts.session,
            meters: parts.meters,
            memory: parts.memory,
            slots: parts.slots,
            passes: parts.passes,
            archive: parts.archive,
            main: parts.main,
        })
    }

    fn table(&self, rules: &Rules) -> &Arc<config::Lists> {
        &self.tables[rules.lists]
    }

    pub fn shape(
        &self,
        target: &str,
        headers: &HeaderMap,
        rules: &Rules,
    ) -> Result<Shape, Problem> {
        let config = self.table(rules);
        if config.paging == Paging::None {
            return Ok(Shape::default());
        }
        let lines = fields::accepts(headers, header::ACCEPT, render::lines::NDJSON);
        let flatten = fields::text(headers, names::FLATTEN).map(str::to_ascii_lowercase);
        let names_page = || query::pairs(target).any(|(name, _)| config.is_paging_param(&name));
        let whole = match flatten.as_deref() {
            None => config.flatten && !names_page(),
            Some("on") => true,
            Some("off") => false,
            Some(_) => {
                return Err(Code::BadRequest.because("`Sluicegate-Flatten` must be `on` or `off`."));
            }
        };
        Ok(Shape { whole, lines })
    }

    /// A kept list or a fresh entry, if one can be served without waiting for anything.
    pub fn hit(
        &self,
        request: &http::request::Parts,
        lookup: &Lookup,
        caller: &str,
        now: Moment,
    ) -> Option<CacheResponse> {
        let Lookup {
            target,
            path,
            rules,
            shape,
            user,
        } = lookup;
        let headers = &request.headers;
        if !cache::is_cacheable(&request.method, headers, rules) || shape.lines || has_body(headers)
        {
            return None;
        }
        let user = user.as_deref();
        let config = self.table(rules);
        let canonical = key::canonical(config, target);
        let reader = Reader { path, caller };
        if shape.whole
            && let Some(list) = self
                .kept_for(caller, headers, user, |list| list.is(&canonical))
                .next()
        {
            let offer = list
                .slot
                .offer(&cache::Directives::of_request(headers), now)?;
            let entry = &offer.version.entry;
            let served = self.cache.serve_at_once(
                entry,
                headers,
                reader,
                &offer.rules,
                offer.outcome,
                now,
            )?;
            list.note_saved(entry.facts.calls);
            return Some(offer.version.with_verified(served));
        }
        if shape.whole && poll::is_preferred(headers) {
            return None;
        }
        let key = self.cache.key(shape.form(), &canonical, headers, user);
        let entry = self.cache.fresh(&key, headers, rules, now)?;
        // A page may be part of a pass, which has to be looked up.
        if !shape.whole
            && self.page_request(target, rules).is_some()
            && passes::may_have_more(config, &entry)
        {
            return None;
        }
        self.cache
            .serve_at_once(&entry, headers, reader, rules, Outcome::Hit, now)
    }

    pub async fn handle(
        self: &Arc<Self>,
        mut request: Request,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        conditions::restore_tags(&mut request.call.headers);
        let Request {
            call,
            path,
            rules,
            shape,
            ..
        } = &request;
        if call.is_write() {
            let notes = &self.main.as_ref().unwrap_or(self).kept.notes;
            let write = Write {
                call,
                path,
                rules,
                context,
            };
            let note = |lasts| Box::pin(notes.note_write(call, path, lasts)) as _;
            return Box::pin(self.cache.write(&write, note)).await;
        }
        let has_nothing_to_do = !rules.cache && *shape == Shape::default();
        if has_nothing_to_do && !call.headers.contains_key(header::CACHE_CONTROL) {
            return self.cache.pass(call, rules, context).await;
        }
        Box::pin(self.read(request, context)).await
    }

    pub async fn purge(&self, what: &Outdated) -> Result<(), Problem> {
        self.kept.notes.note_purge(what).await;
        Ok(self.cache.writes.outdate(what).await?)
    }

    /// Requests that wait on another's fetch.
    pub fn joined_requests(&self) -> usize {
        self.cache.joined_requests() + self.slots.joined(self.cache.namespace())
    }

    /// Whether a refresh, a poll or a stream goes on that no request holds.
    pub fn is_in_use(self: &Arc<Self>) -> bool {
        // The cache is held by the snapshot, by this stage and by its kept lists.
        Arc::strong_count(self) > 1 || Arc::strong_count(&self.cache) > 3
    }
}
