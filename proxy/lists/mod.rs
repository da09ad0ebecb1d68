//! Turns a vendor's pages into a whole list, or says that it could not.

mod json;
mod lines;
mod memo;
pub(crate) mod merge;
pub(crate) mod page;
#[cfg(test)]
mod tests;
mod walk;
pub(crate) mod walker;

pub use memo::Memos;

use crate::budget::QueuePlace;
use crate::clock::{self, Moment};
use crate::config::{self, Fault, Paging, Rules, Size, ensure};
use crate::context::RequestContext;
use crate::message::path::glob;
use crate::message::{Call, Memory, Reply, fields, link, names, query};
use crate::problem::{Code, Problem};
use crate::session::{ReadAhead, Session};
use crate::telemetry::Meters;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use memo::Memo;
use merge::Merge;
use page::{Item, Page, Unfit};
use std::sync::Arc;
use std::time::Duration;
use walk::{Source, Walk};
use walker::Walker;

/// Taken to ask for one page where links are followed and the config names no parameter.
const USUAL_PARAMS: [&str; 8] = [
    "page", "per_page", "page[*]", "offset", "limit", "count", "prev", "cursor",
];
const MAX_PAGE_BYTES: usize = 16 << 20;
/// A stream keeps this much of its pages for a retry.
const MAX_STREAM_MEMO: usize = 8 << 20;
/// New walks of a list that changed and has no ids to repair it by.
const MAX_RESTARTS: u32 = 2;

pub struct Lists {
    config: config::Lists,
    /// How many pages are read beside the one that is needed next.
    read_ahead: usize,
    session: Arc<Session>,
    meters: Arc<Meters>,
    memory: Arc<Memory>,
    memos: Memos,
}

pub struct Parts {
    pub session: Arc<Session>,
    pub meters: Arc<Meters>,
    pub memory: Arc<Memory>,
    pub memos: Memos,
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
    /// Under which a failed walk's pages may be kept, and how old such pages may be to be used.
    pub memo: Option<(String, Duration)>,
    /// For a reply that is no list.
    pub ahead: ReadAhead<'a>,
}

pub struct FetchedReply {
    pub reply: Reply,
    /// When its oldest part was asked for.
    pub began: Moment,
    pub pages: u64,
    /// Set for a whole list: the vendor's `ETag`, if a 304 for it would prove the list unchanged.
    pub list_validator: Option<Option<HeaderValue>>,
}

enum Opening {
    List(Box<Walk>, Vec<Item>),
    Other(Reply),
}

pub fn validate(config: &config::Lists) -> Result<(), Fault> {
    ensure(
        config.max_pages > 0 && config.max_stream_pages > 0,
        "max_pages",
        "a page limit must be at least 1",
    )?;
    let described = config.position_param.is_some()
        || config.cursor_field.is_some()
        || config.items.as_slice() != [""];
    ensure(
        config.paging != Paging::None || !described || !config.flatten,
        "paging",
        "say how this API pages (link, page, offset or cursor), or set `lists.flatten = false`",
    )?;
    ensure(
        config.page_size != Some(0),
        "page_size",
        "must be at least 1",
    )?;
    ensure(
        config.size_param.is_none() || config.page_size.is_some(),
        "page_size",
        "give the size to send in `size_param`",
    )?;
    let windowed = matches!(config.paging, Paging::Page | Paging::Offset);
    ensure(
        !windowed || config.position_param.is_some(),
        "position_param",
        "name the parameter that takes the page number or offset",
    )?;
    ensure(
        config.paging != Paging::Cursor || config.cursor_field.is_some(),
        "cursor_field",
        "name the field that holds the next cursor",
    )?;
    ensure(
        !config.items.as_slice().is_empty(),
        "items",
        "say where the items are; \"\" is a bare array",
    )?;
    let headers = [
        ("total_header", &config.total_header),
        ("size_header", &config.size_header),
        ("position_header", &config.position_header),
    ];
    headers.iter().try_for_each(|(key, name)| {
        ensure(
            name.as_ref()
                .is_none_or(|name| name.parse::<HeaderName>().is_ok()),
            key,
            "this is not a header name",
        )
    })
}

fn too_large(size: String) -> Problem {
    Code::ListTooLarge.because(format!(
        "{size} Narrow it with a filter, read single pages, stream it with `Accept: application/x-ndjson`, \
         or raise `lists.max_pages` (`lists.max_stream_pages` for a stream) and `lists.max_bytes`."
    ))
}

impl Lists {
    pub fn new(
        config: &config::Upstream,
        Parts {
            session,
            meters,
            memory,
            memos,
        }: Parts,
    ) -> Arc<Lists> {
        let read_ahead = config
            .budget
            .concurrency
            .map_or(3, |cap| cap.clamp(1, 8) as usize);
        Arc::new(Lists {
            config: config.lists.clone(),
            read_ahead,
            session,
            meters,
            memory,
            memos,
        })
    }
    fn is_paging(&self, name: &str) -> bool {
        let config = &self.config;
        if config.position_param.is_none()
            && config.params.is_empty()
            && USUAL_PARAMS.iter().any(|param| glob(param, name))
        {
            return true;
        }
        config
            .position_param
            .iter()
            .chain(&config.size_param)
            .chain(&config.params)
            .any(|param| glob(param, name))
    }

    pub fn shape(
        &self,
        target: &str,
        headers: &HeaderMap,
        rules: &Rules,
    ) -> Result<Shape, Problem> {
        if self.config.paging == Paging::None {
            return Ok(Shape::default());
        }
        let lines = fields::accepts(headers, header::ACCEPT, lines::NDJSON);
        let whole = match fields::text(headers, names::FLATTEN)
            .map(str::to_ascii_lowercase)
            .as_deref()
        {
            None => rules.flatten && !query::pairs(target).any(|(name, _)| self.is_paging(&name)),
            Some("on") => true,
            Some("off") => false,
            Some(_) => {
                return Err(Code::BadRequest.because("`Sluicegate-Flatten` must be `on` or `off`."));
            }
        };
        Ok(Shape { whole, lines })
    }

    pub async fn fetch(
        self: &Arc<Self>,
        request: &FetchRequest<'_>,
    ) -> Result<FetchedReply, Problem> {
        let began = clock::now();
        if request.shape != Shape::default() {
            return Box::pin(self.fetch_list(request, began)).await;
        }
        let reply = self
            .session
            .send(
                request.call,
                QueuePlace::new(request.context, request.rules.max_wait),
                request.ahead,
            )
            .await?;
        Ok(FetchedReply {
            reply,
            began,
            pages: 1,
            list_validator: None,
        })
    }

    async fn fetch_list(
        self: &Arc<Self>,
        request: &FetchRequest<'_>,
        mut began: Moment,
    ) -> Result<FetchedReply, Problem> {
        let memo_key = request.memo.as_ref().map(|(key, _)| key.clone());
        let mut earlier = request
            .memo
            .as_ref()
            .and_then(|(key, max_age)| self.memos.take(key, *max_age, &request.call.headers));
        began = earlier.as_ref().map_or(began, |memo| memo.began);
        let mut restarts = 0;
        loop {
            let plain = |reply| {
                Ok(FetchedReply {
                    reply,
                    began,
                    pages: 1,
                    list_validator: None,
                })
            };
            let (mut walk, items) = match self.open(request, began, earlier.take()).await? {
                Opening::List(walk, items) => (*walk, items),
                Opening::Other(reply) => return plain(reply),
            };
            let outcome = match walk.admit() {
                Ok(()) if request.shape.lines => {
                    return plain(lines::of_walk(&self.config, walk, &items, memo_key));
                }
                Ok(()) => {
                    self.gather(&mut walk, &items, request.rules, restarts < MAX_RESTARTS)
                        .await
                }
                Err(problem) => Err(problem),
            };
            match outcome {
                Ok(Some(reply)) => {
                    self.count(&walk.walker);
                    let list_validator = Some(self.validator(&walk));
                    return Ok(FetchedReply {
                        reply,
                        began,
                        pages: walk.walker.reads,
                        list_validator,
                    });
                }
                Ok(None) => restarts += 1,
                Err(problem) => {
                    walk.keep_pages(memo_key).await;
                    return Err(problem);
                }
            }
        }
    }

    fn count(&self, walker: &Walker) {
        self.meters.walked(
            if walker.is_complete() {
                "complete"
            } else {
                "shifted"
            },
            walker.reads,
        );
    }

    /// An unchanged first page proves an unchanged list only if a new item would have shown in it.
    fn validator(&self, walk: &Walk) -> Option<HeaderValue> {
        let first = &walk.source.first;
        let config = &self.config;
        let has_room = first
            .size
            .is_some_and(|size| (first.items.len() as u64) < size)
            || first.items.is_empty();
        let in_body = config.paging == Paging::Cursor
            || (config.total_field.is_some() && first.total.is_some());
        let unpaged = config.paging != Paging::Link && first.total.is_none();
        first
            .headers
            .get(header::ETAG)
            .filter(|_| walk.walker.reads == 1 && (has_room || in_body || unpaged))
            .cloned()
    }

    /// Reads the first page. Nothing says beforehand whether a path is a list.
    async fn open(
        self: &Arc<Self>,
        request: &FetchRequest<'_>,
        began: Moment,
        earlier: Option<Arc<Memo>>,
    ) -> Result<Opening, Problem> {
        let config = &self.config;
        let FetchRequest {
            shape,
            rules,
            context,
            ..
        } = request;
        let mut call = request.call.clone();
        if shape.whole {
            call.target = query::without(&call.target, |name| self.is_paging(name)).into_owned();
        }
        if shape.lines {
            call.headers
                .insert(header::ACCEPT, HeaderValue::from_static("application/json"));
        }
        let mut asking = call.clone();
        let mut sized = true;
        let mut size = config
            .size_param
            .as_deref()
            .zip(config.page_size)
            .filter(|_| shape.whole && config.size_on_first_page);
        let first = loop {
            asking.target.clone_from(&call.target);
            if let Some((name, size)) = size {
                query::push(&mut asking.target, name, size);
            }
            if let Some(page) = earlier.as_ref().and_then(|memo| memo.take(&asking.target)) {
                break page;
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
                .send(&asking, QueuePlace::new(context, rules.max_wait), &ahead)
                .await?;
            // The page size was our addition, and may be all that the vendor objects to.
            if matches!(reply.status.as_u16(), 400 | 422) && size.take().is_some() {
                sized = false;
                continue;
            }
            match self.first_page(&reply, shape.whole)? {
                Some(page) if shape.whole => break Arc::new(page),
                Some(page) => return Ok(Opening::Other(lines::of_page(&page))),
                None => return Ok(Opening::Other(reply)),
            }
        };
        let (max_pages, memo_limit) = if shape.lines {
            (rules.max_stream_pages, MAX_STREAM_MEMO)
        } else {
            (rules.max_pages, rules.max_list_bytes)
        };
        let memo_limit = if request.memo.is_some() {
            memo_limit
        } else {
            0
        };
        let memo = Memo::new(
            began,
            memo_limit,
            &request.call.headers,
            rules.ttl.is_some(),
        );
        memo.note(asking.target.clone(), &first);
        let reordered = query::pairs(&call.target)
            .any(|(name, _)| config.overlap_params.iter().any(|param| glob(param, &name)));
        let overlap = config
            .overlap
            .unwrap_or(reordered || config.paging == Paging::Offset);
        let unsized_config = (!sized).then(|| config::Lists {
            size_param: None,
            ..config.clone()
        });
        let (mut walker, items) = Walker::start(
            unsized_config.as_ref().unwrap_or(config),
            &first,
            size.map(|(_, size)| size),
            overlap,
        );
        // A parameter that the config does not know as paging has led into the middle of the list.
        if call.target.contains('?') && link::all(&first.headers).any(|link| link.is("prev")) {
            walker.doubt();
        }
        for name in [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE] {
            call.headers.remove(name);
        }
        let lists = self.clone();
        let stop = context.unwanted.child_token();
        let source = Source {
            lists,
            call,
            context: (*context).clone(),
            max_wait: rules.max_wait,
            first,
            sized,
            memo,
            earlier,
            stop,
        };
        Ok(Opening::List(
            Box::new(Walk {
                source: source.into(),
                walker,
                max_pages,
                target: asking.target,
                reading: Vec::new(),
            }),
            items,
        ))
    }

    /// `None` for a reply that is no list. One that says it is a part, but cannot be joined, is an error.
    fn first_page(&self, reply: &Reply, whole: bool) -> Result<Option<Page>, Problem> {
        if reply.status != StatusCode::OK {
            return Ok(None);
        }
        let in_body = self.config.total_field.is_some() || self.config.cursor_field.is_some();
        let cause = match reply
            .body
            .bytes()
            .map(|body| Page::read(&self.config, &reply.headers, body, None))
        {
            Some(Ok(page)) => {
                return Ok(Some(page).filter(|page| page.has_items || page.total != Some(0)));
            }
            // Where the paging is told in the body, a JSON body that cannot be read may be hiding it.
            None if in_body && fields::is_json(&reply.headers) => Some("is larger than 16 MiB"),
            Some(Err(Unfit::NotJson)) if in_body && self.looks_like_a_list(reply) => {
                Some(Unfit::NotJson.cause())
            }
            _ if !page::announces_more(&self.config, &reply.headers) => None,
            Some(Err(unfit)) => Some(unfit.cause()),
            None => Some("is not JSON, or is larger than 16 MiB"),
        };
        cause.filter(|_| whole).map_or(Ok(None), |cause| {
            let detail =
                format!("The first page of this list {cause}. Read it as it is with `Sluicegate-Flatten: off`.");
            Err(Code::ListIncomplete.because(detail))
        })
    }

    fn looks_like_a_list(&self, reply: &Reply) -> bool {
        let body = reply.body.bytes().map_or(&[][..], |body| body);
        let mut keys = self
            .config
            .items
            .as_slice()
            .iter()
            .filter_map(|place| place.rsplit('.').next());
        body.trim_ascii_start().starts_with(b"{")
            && keys.any(|key| memchr::memmem::find(body, format!("\"{key}\"").as_bytes()).is_some())
    }

    /// `None` asks for a new walk.
    async fn gather(
        &self,
        walk: &mut Walk,
        first: &[Item],
        rules: &Rules,
        may_restart: bool,
    ) -> Result<Option<Reply>, Problem> {
        let source = walk.source.clone();
        let mut merge = Merge::new(&self.config, source.first.clone(), &self.memory);
        merge.add(&source.first, first)?;
        let limit = Size(rules.max_list_bytes);
        let total = walk.walker.total().unwrap_or(0);
        let pages = walk.walker.pages();
        let expected = (merge.bytes() as u64).saturating_mul(total) / walk.walker.count.max(1);
        // The first page is only a sample, so it refuses only what is well over the limit.
        if expected / 3 * 2 > limit.0 as u64 {
            let size = format!(
                "This list has {total} items, about {expected} bytes in {pages} vendor calls; the limit is {limit}."
            );
            return Err(too_large(size));
        }
        loop {
            if merge.bytes() > limit.0 {
                let count = walk.walker.count;
                let reads = walk.walker.reads;
                return Err(too_large(format!(
                    "This list passed the limit of {limit} after {count} items and {reads} vendor calls."
                )));
            }
            let Some((page, items)) = walk.next().await? else {
                return merge.finish(walk.walker.is_complete()).map(Some);
            };
            let again = || {
                self.session
                    .check_budget(pages, &QueuePlace::new(&source.context, source.max_wait))
                    .is_ok()
            };
            if may_restart && walk.walker.needs_restart() && again() {
                return Ok(None);
            }
            merge.add(&page, &items)?;
        }
    }
}

/// Vendors label JSON carelessly, so only a type that says otherwise rules it out.
fn may_be_json(headers: &HeaderMap) -> bool {
    let kind = fields::text(headers, header::CONTENT_TYPE)
        .unwrap_or("text/plain")
        .to_ascii_lowercase();
    fields::is_json(headers) || kind.starts_with("text/plain") || kind.starts_with("text/html")
}
