//! Turns a vendor's pages into a whole list, or says that it could not.
//!
//! Three parts decide, and none does I/O: `recognize` (is it a list?), `pager` (what to read next?)
//! and `verdict` (is it whole?). `walk` joins them. `reader` and `job` make the calls.

mod job;
pub(crate) mod parse;
mod paused;
pub(crate) mod render;
pub(crate) mod sync;
pub(crate) mod walk;
mod whole;

pub use parse::index::ItemIndex;
pub use paused::{PausedWalks, Resumption};
pub use render::lines::{NDJSON, of_whole as lines_of_whole};
pub use render::slice::{PageRequest, PagingFacts, WholeList};
pub use sync::{Mirror, SyncPlan, SyncState, SyncStop};
pub use walk::inspect::Inspection;

use crate::budget::QueuePlace;
use crate::clock::{self, Moment};
use crate::config::{self, Paging, Priority, Rules};
use crate::context::RequestContext;
use crate::message::{Call, Memory, Reply, fields, names, query};
use crate::problem::{Code, Problem};
use crate::session::{ReadAhead, Session};
use crate::store::Archive;
use crate::telemetry::Meters;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use parse::recognize::{self, Recognized};
use parse::reply::PageReply;
use render::lines;
use std::sync::Arc;
use std::time::Duration;

pub const MAX_PAGE_BYTES: usize = crate::message::coding::MAX_DECODED;

pub struct Lists {
    archive: Option<Arc<dyn Archive>>,
    tables: Vec<Arc<config::Lists>>,
    /// How many pages are read beside the one that is needed next.
    read_ahead: usize,
    session: Arc<Session>,
    meters: Arc<Meters>,
    memory: Arc<Memory>,
    paused: PausedWalks,
}

pub struct Parts {
    /// The upstream's `lists`, under each of its routes.
    pub tables: Vec<Arc<config::Lists>>,
    pub session: Arc<Session>,
    pub meters: Arc<Meters>,
    pub memory: Arc<Memory>,
    pub paused: PausedWalks,
    pub archive: Option<Arc<dyn Archive>>,
}

/// What a caller wants made of a GET.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Shape {
    pub whole: bool,
    pub lines: bool,
}

pub struct FetchRequest<'a> {
    pub call: &'a Call,
    pub shape: Shape,
    pub rules: &'a Rules,
    pub context: &'a Arc<RequestContext>,
    /// `None` where pages must not be kept.
    pub resumption: Option<Resumption<'a>>,
    /// For a reply that is no list.
    pub ahead: ReadAhead<'a>,
}

pub struct FetchedReply {
    pub reply: Reply,
    /// When its oldest part was asked for.
    pub began: Moment,
    pub pages: u64,
    /// Set for a whole list.
    pub list: Option<ListFacts>,
}

pub struct ListFacts {
    pub items: u64,
    pub items_at: String,
    /// It has a field of `lists.unite`.
    pub is_united: bool,
    pub is_complete: bool,
    /// How to cut single pages from it, where that is known.
    pub paging: Option<PagingFacts>,
    /// The vendor's `ETag`, if a 304 for it can prove the list unchanged.
    pub validator: Option<HeaderValue>,
}

/// A walk that was taken up after a pause can be minutes old when it ends.
fn add_age(headers: &mut HeaderMap, began: Moment) {
    let age = clock::now().since(began).as_secs();
    if age > 0 {
        let stated = fields::number(headers, header::AGE).unwrap_or(0);
        headers.insert(header::AGE, stated.saturating_add(age).into());
    }
}

impl FetchedReply {
    /// For a reply that goes to the caller without being stored. A list says how old its oldest page is.
    pub fn into_reply(mut self) -> Reply {
        if self.pages > 1 {
            add_age(&mut self.reply.headers, self.began);
        }
        self.reply
    }

    fn plain(reply: Reply, began: Moment) -> FetchedReply {
        FetchedReply {
            reply,
            began,
            pages: 1,
            list: None,
        }
    }
}

impl Lists {
    pub fn new(
        config: &config::Upstream,
        Parts {
            tables,
            session,
            meters,
            memory,
            paused,
            archive,
        }: Parts,
    ) -> Arc<Lists> {
        let read_ahead = config
            .budget
            .concurrency
            .map_or(3, |cap| cap.clamp(1, 8) as usize);
        Arc::new(Lists {
            archive,
            tables,
            read_ahead,
            session,
            meters,
            memory,
            paused,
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
        let lines = fields::accepts(headers, header::ACCEPT, lines::NDJSON);
        let whole = match fields::text(headers, names::FLATTEN)
            .map(str::to_ascii_lowercase)
            .as_deref()
        {
            None => {
                config.flatten
                    && !query::pairs(target).any(|(name, _)| config.is_paging_param(&name))
            }
            Some("on") => true,
            Some("off") => false,
            Some(_) => {
                return Err(Code::BadRequest.because("`Sluicegate-Flatten` must be `on` or `off`."));
            }
        };
        Ok(Shape { whole, lines })
    }

    /// Whether a 304 with the headers `news` shows that the whole list with the headers `stored` has not grown.
    pub fn is_confirmed_by(&self, rules: &Rules, stored: &HeaderMap, news: &HeaderMap) -> bool {
        let Some(name) = &self.table(rules).total_header else {
            return true;
        };
        fields::number(stored, name)
            .is_none_or(|total| total == 0 || fields::number(news, name) == Some(total))
    }

    pub async fn fetch(
        self: &Arc<Self>,
        request: &FetchRequest<'_>,
    ) -> Result<FetchedReply, Problem> {
        let began = clock::now();
        if request.shape.whole {
            return Box::pin(self.fetch_whole(request, false)).await;
        }
        if request.shape.lines {
            return Ok(FetchedReply::plain(
                Box::pin(self.page_as_lines(request)).await?,
                began,
            ));
        }
        let place = QueuePlace::new(request.context, request.rules.max_wait);
        Ok(FetchedReply::plain(
            self.session
                .send(request.call, place, request.ahead)
                .await?,
            began,
        ))
    }

    /// A whole list, which `lists.max_pages` does not bound and which may span several budget windows.
    pub async fn fetch_in_background(
        self: &Arc<Self>,
        request: &FetchRequest<'_>,
    ) -> Result<FetchedReply, Problem> {
        self.fetch_whole(request, true).await
    }

    /// Refuses if a call of `priority` for `target` could not be made within `patience`.
    pub fn check_budget(
        &self,
        target: &str,
        priority: Priority,
        patience: Duration,
    ) -> Result<(), Problem> {
        let (context, _interest) = RequestContext::own(priority, None);
        self.session
            .check_budget(1, &QueuePlace::new(&context, patience).toward(target))
    }

    /// Sends a call whose reply may be a page, and so has to be held whole.
    async fn send_for_page(
        &self,
        request: &FetchRequest<'_>,
        target: String,
    ) -> Result<(Call, Reply), Problem> {
        let mut call = Call {
            target,
            ..request.call.clone()
        };
        if request.shape.lines {
            call.headers
                .insert(header::ACCEPT, HeaderValue::from_static("application/json"));
        }
        let ahead = |status, headers: &HeaderMap| {
            let may_be_page = status == StatusCode::OK && may_be_json(headers);
            if may_be_page {
                MAX_PAGE_BYTES
            } else {
                (request.ahead)(status, headers)
            }
        };
        let reply = self
            .session
            .send(
                &call,
                QueuePlace::new(request.context, request.rules.max_wait),
                &ahead,
            )
            .await?;
        Ok((call, reply))
    }

    async fn page_as_lines(&self, request: &FetchRequest<'_>) -> Result<Reply, Problem> {
        let (_, reply) = self
            .send_for_page(request, request.call.target.clone())
            .await?;
        let page = PageReply::decoded(&reply).await.ok();
        let Some(page) = page.filter(|page| page.status == 200) else {
            return Ok(reply);
        };
        let config = self.table(request.rules).clone();
        let as_lines = page.parse_with(move |page| {
            match recognize::first_page(&config, &page.headers, page.body.as_ref()) {
                Recognized::List(page) if page.items_at.is_some() && !page.has_own_id => {
                    Some(lines::of_page(&page))
                }
                _ => None,
            }
        });
        Ok(as_lines.await?.unwrap_or(reply))
    }
}

/// Vendors label JSON carelessly, so only a type that says otherwise rules it out.
fn may_be_json(headers: &HeaderMap) -> bool {
    let kind = fields::text(headers, header::CONTENT_TYPE)
        .unwrap_or("text/plain")
        .to_ascii_lowercase();
    fields::is_json(headers) || kind.starts_with("text/plain") || kind.starts_with("text/html")
}
