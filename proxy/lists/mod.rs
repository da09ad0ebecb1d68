//! Turns a vendor's pages into a whole list, or says that it could not. All requests enter here, and
//! those that have nothing to do with a list go straight on to `cache`.
//!
//! # Terms
//!
//! - A list's *slot* owns it. There is one for each upstream, account, user, and query without its paging.
//! - A *waiter* is a GET, a poll or a stream that waits on the slot. A *kept* list's slot has a timer too.
//! - The slot has at most one *run* under way, which all its waiters share. The run gets the next version from
//!   another replica, by a *walk* through the pages, or by asking for changes.
//! - A *version* is the whole list as one run left it. It never changes, and every answer is rendered from one.
//! - A *pass* is one caller's way through the pages of a list that it pages by itself.
//! - The cache's *generation* rises with each write. Whatever was read carries the generation at which its read began.
//!
//! # Invariants
//!
//! - A list is whole, or the caller is told that it is not.
//! - A waiter never gets a version that lacks a write which had returned before the waiter came.
//! - Pages that were paid for are held when a walk stops, and the next run goes on from them.
//! - Nothing goes back in time: pages and stored versions are taken only if they are later than what is held.
//!
//! A kept list's version stays in its slot. Any other goes to the cache as one reply, so the cache's rules for
//! freshness, writes and replicas hold for lists too. Nothing says beforehand whether a path is a list. So a run may
//! end with a plain reply, which its waiters then share by the cache's rules.
//!
//! # Files
//!
//! Start reading at [`Lists::handle`], and then at `slot/state.rs`.
//!
//! | File or folder | Job |
//! |---|---|
//! | `request.rs` | What the pipeline hands to this stage |
//! | `read.rs`, `poll.rs` | A read of a whole list, and one with `Prefer: respond-async` |
//! | `passes/` | A read of one page |
//! | `slot/` | The registry, the waiters, and a kept list's timer |
//! | `run/` | Gets the next version |
//! | `parse/` | Says whether a reply is a page, and finds its items and its signs of paging, such as `has_more` |
//! | `walk/` | Says what to read next, and whether the result is whole |
//! | `sync/` | Brings a copy up to date by its changes |
//! | `render/` | Makes an answer of a version: whole, one page or lines |
//! | `kept/`, `queries/` | A config's kept lists, and the narrower queries that they answer |
//! | `version.rs`, `stored.rs`, `compat.rs` | A version, its stored form, and what earlier releases stored |
//! | `key.rs` | One spelling for all the targets that mean the same |

mod compat;
mod kept;
mod key;
pub(crate) mod parse;
mod passes;
mod poll;
pub(crate) mod queries;
mod read;
pub(crate) mod render;
mod request;
mod run;
mod slot;
pub(crate) mod stored;
pub(crate) mod sync;
pub(crate) mod version;
pub(crate) mod walk;

pub use kept::{KeptState, KeptStatus, RefreshedBy};
pub use parse::index::ItemIndex;
pub use passes::{IDLE as PASS_IDLE, LocalPasses, PassStore, Passes};
pub use request::{AllowedRequest, Lookup, Shape};
pub use slot::Slots;
pub use stored::Label;

use crate::budget::QueuePlace;
use crate::cache::{
    self, Cache, CacheOutcome, CacheResponse, Directives, Outdated, Read, ReadScope, Write,
    conditions,
};
use crate::clock::Moment;
use crate::config::{self, Paging, Priority, Rules};
use crate::context::RequestContext;
use crate::message::{Call, Memory, UserToken, fields, names, query};
use crate::problem::{Code, Problem};
use crate::session::Session;
use crate::store::{Archive, Store};
use crate::telemetry::Meters;
use http::{HeaderMap, HeaderValue, header};
use kept::{KeptList, KeptLists};
use passes::FirstPages;
use render::ListForm;
use std::sync::Arc;
use std::time::Duration;

pub const MAX_PAGE_BYTES: usize = crate::message::coding::MAX_DECODED;

/// This stage, for one account of one upstream under one config. [`ListsParts`] describes the fields that it is given.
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
    first_pages: FirstPages,
    archive: Option<Arc<dyn Archive>>,
    pub kept: KeptLists,
    main: Option<Arc<Lists>>,
}

/// What the stage is built from.
pub struct ListsParts {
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

fn has_body(headers: &HeaderMap) -> bool {
    headers.contains_key(header::TRANSFER_ENCODING)
        || headers
            .get(header::CONTENT_LENGTH)
            .is_some_and(|length| length != "0")
}

impl Lists {
    pub fn new(config: &config::Upstream, parts: ListsParts) -> Arc<Lists> {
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
            first_pages: FirstPages::default(),
            archive: parts.archive,
            main: parts.main,
        })
    }

    fn table(&self, rules: &Rules) -> &Arc<config::Lists> {
        &self.tables[rules.lists]
    }

    /// A GET with none of the vendor's paging parameters asks for the whole list, unless `Sluicegate-Flatten` says otherwise.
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
        let is_cacheable =
            cache::is_cacheable(&request.method, headers, rules) && !has_body(headers);
        if !is_cacheable || shape.lines {
            return None;
        }
        let user = user.as_deref();
        let config = self.table(rules);
        let canonical = key::canonical(config, target);
        let reader = ReadScope { path, caller };
        if shape.whole {
            if let Some(list) = self.kept_list(&canonical, caller, headers, user) {
                return self.hit_kept(list, headers, reader, now);
            }
            // A poll has to collect the result of its own read.
            if poll::is_preferred(headers) {
                return None;
            }
        }
        let key = self.cache.key(shape.key_part(), &canonical, headers, user);
        let entry = self.cache.fresh(&key, headers, rules, now)?;
        // A page may be part of a pass, which has to be looked up.
        let is_page = !shape.whole && self.page_request(target, rules).is_some();
        if is_page && passes::may_have_more(config, &entry) {
            return None;
        }
        self.cache
            .serve_at_once(&entry, headers, reader, rules, CacheOutcome::Hit, now)
    }

    /// The kept list that has exactly the target `canonical`, if it may answer such a request.
    fn kept_list(
        &self,
        canonical: &str,
        caller: &str,
        headers: &HeaderMap,
        user: Option<&UserToken>,
    ) -> Option<&Arc<KeptList>> {
        let is_meant = |list: &KeptList| list.has_target(canonical);
        kept::answers::lists_for(self, caller, headers, user, is_meant).next()
    }

    fn hit_kept(
        &self,
        list: &KeptList,
        headers: &HeaderMap,
        reader: ReadScope,
        now: Moment,
    ) -> Option<CacheResponse> {
        let offer = list.slot.offer(&Directives::of_request(headers), now)?;
        let (entry, rules) = (&offer.version.entry, &offer.rules);
        let served = self
            .cache
            .serve_at_once(entry, headers, reader, rules, offer.outcome, now)?;
        list.note_saved(entry.facts.calls);
        Some(offer.version.with_verified(served))
    }

    /// Answers a request that [`Lists::hit`] could not.
    pub async fn handle(
        self: &Arc<Self>,
        mut request: AllowedRequest,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        conditions::restore_tags(&mut request.call.headers);
        let AllowedRequest {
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

    /// Sends a read on by its shape.
    async fn read(
        self: &Arc<Self>,
        request: AllowedRequest,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        let AllowedRequest {
            mut call,
            path,
            rules,
            shape,
            gzip,
        } = request;
        let mut is_polled = false;
        if shape.lines {
            let json = HeaderValue::from_static("application/json");
            call.headers.insert(header::ACCEPT, json);
        } else if shape.whole {
            is_polled = poll::take_preference(&mut call.headers);
        }
        let (key, earlier_key) = self.keys_of(&call, &rules, shape);
        let read = Arc::new(Read {
            key,
            earlier_key,
            asked: Directives::of_request(&call.headers),
            context: context.clone(),
            call,
            path,
            rules,
            gzip,
        });
        let is_page_as_lines = shape.lines && !shape.whole;
        let is_cacheable = read::is_cacheable(&read) && !is_page_as_lines;
        if read.asked.only_if_cached && !is_cacheable {
            return Err(cache::not_cached());
        }
        tracing::debug!(
            id = context.id(),
            whole = shape.whole,
            lines = shape.lines,
            is_polled,
            is_cacheable,
            "the read's form is chosen"
        );
        if is_polled {
            self.slots.polls.poll(self, &read).await
        } else if shape.whole {
            let form = if shape.lines {
                ListForm::Lines
            } else {
                ListForm::Whole
            };
            read::whole(self, &read, form).await
        } else if is_page_as_lines {
            self.page_as_lines(&read).await
        } else if is_cacheable {
            passes::read_page(self, read).await
        } else {
            self.cache.pass(&read.call, &read.rules, context).await
        }
    }

    /// The key for a call, and the key that earlier releases gave it if that is another.
    fn keys_of(&self, call: &Call, rules: &Rules, shape: Shape) -> (String, Option<String>) {
        let user = call.user.as_deref();
        let key_of = |target: &str| {
            self.cache
                .key(shape.key_part(), target, &call.headers, user)
        };
        let canonical = key::canonical(self.table(rules), &call.target);
        let key = key_of(&canonical);
        (key, compat::earlier_key(&call.target, &canonical, key_of))
    }

    /// `read`, for another target of the same path.
    fn retargeted(&self, read: &Read, target: String, shape: Shape) -> Read {
        let mut read = read.clone();
        read.call.target = target;
        (read.key, read.earlier_key) = self.keys_of(&read.call, &read.rules, shape);
        read
    }

    /// What was read with a user's own token is never archived.
    fn archive_for(&self, read: &Read) -> Option<&Arc<dyn Archive>> {
        if read.call.user.is_some() {
            return None;
        }
        self.archive.as_ref()
    }

    /// Refuses if so many `calls` of `priority` for `target` could not be made within `patience`.
    fn check_room(
        &self,
        target: &str,
        calls: u64,
        priority: Priority,
        patience: Duration,
    ) -> Result<(), Problem> {
        let (context, _interest) = RequestContext::own(priority, None);
        let place = QueuePlace::new(&context, patience).toward(target);
        self.session.check_budget(calls, &place)
    }

    /// For `explain`: the table that says how the list of `request` pages, and the `keep` table that holds just that list.
    pub fn plan_for(
        &self,
        request: &AllowedRequest,
        caller: &str,
    ) -> (&config::Lists, Option<&config::Keep>) {
        let table = self.table(&request.rules);
        let canonical = key::canonical(table, &request.call.target);
        let kept = self.kept_list(&canonical, caller, &request.call.headers, None);
        (table, kept.map(|list| &list.config))
    }

    /// Sets the timers of the kept lists. That ends the timers of an earlier config.
    pub fn start_keeping(self: &Arc<Self>) {
        self.kept.set_timers(self);
    }

    /// Ends the timers. A refresh under way gives up the calls that queue, and its walk pauses.
    pub fn stop_keeping(&self) {
        self.kept.unset_timers();
    }

    /// Outdates `what` in the cache, and has the kept lists among it read whole.
    pub async fn purge(&self, what: &Outdated) -> Result<(), Problem> {
        self.kept.notes.note_purge(what).await;
        Ok(self.cache.writes.outdate(what).await?)
    }

    /// How many requests wait on another's fetch.
    pub fn joined_requests(&self) -> usize {
        self.cache.joined_requests() + self.slots.joined(self.cache.namespace())
    }

    /// Whether a refresh, a poll or a stream goes on that no request holds.
    pub fn is_in_use(self: &Arc<Self>) -> bool {
        // The cache is held by the snapshot, by this stage and by its kept lists.
        Arc::strong_count(self) > 1 || Arc::strong_count(&self.cache) > 3
    }
}
