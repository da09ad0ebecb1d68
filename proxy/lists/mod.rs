//! Turns a vendor's pages into a whole list, or says that it could not.
//!
//! Three parts decide, and none does I/O: `recognize` (is it a list?), `pager` (what to read next?)
//! and `verdict` (is it whole?). `walk` joins them. `reader` and `job` make the calls.

mod address;
pub(crate) mod collected;
mod decode;
mod edit;
mod inspect;
mod job;
mod journal;
mod json;
mod lines;
pub(crate) mod merge;
pub(crate) mod page;
mod pager;
mod paused;
mod positions;
mod reader;
mod recognize;
mod signs;
mod slice;
mod suggest;
mod sync;
#[cfg(test)]
mod tests;
pub(crate) mod verdict;
mod walk;

pub use inspect::Inspection;
pub use lines::{NDJSON, of_whole as lines_of_whole};
pub use paused::{PausedWalks, Resumption};
pub use slice::{ItemIndex, PageRequest, PagingFacts, WholeList};
pub use sync::{Mirror, SyncPlan, SyncState, SyncStop};

use crate::budget::QueuePlace;
use crate::clock::{self, Moment};
use crate::config::{self, Paging, Priority, Rules};
use crate::context::RequestContext;
use crate::message::{Call, Memory, Reply, fields, names, query, value};
use crate::problem::{Code, Problem};
use crate::session::{ReadAhead, Session};
use crate::store::Archive;
use crate::telemetry::Meters;
use address::Address;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use job::Job;
use journal::Journal;
use reader::{Journaled, Reader, Sponsor, page_reply};
use recognize::Recognized;
use std::sync::Arc;
use std::time::Duration;
use walk::{Opened, Walk};

const MAX_PAGE_BYTES: usize = 16 << 20;
/// New walks of a list that changed and has no ids to repair it by.
const MAX_RESTARTS: u32 = 2;

/// A walk in the background may wait this long for the budget, and still be taken up by another process.
const BACKGROUND_LIFE: Duration = Duration::from_secs(6 * 3600);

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
    pub is_complete: bool,
    /// How to cut single pages from it, where that is known.
    pub paging: Option<PagingFacts>,
    /// The vendor's `ETag`, if a 304 for it can prove the list unchanged.
    pub validator: Option<HeaderValue>,
}

enum Opening {
    List(Box<Reader>),
    Other(Reply),
}

impl FetchedReply {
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

    /// Refuses if a call of `priority` could not be made within `patience`.
    pub fn check_budget(&self, priority: Priority, patience: Duration) -> Result<(), Problem> {
        let (context, _interest) = RequestContext::own(priority, None);
        self.session
            .check_budget(1, &QueuePlace::new(&context, patience))
    }

    /// Streams and users' own reads are never stored.
    fn journal(&self, request: &FetchRequest, is_background: bool) -> Option<Journal> {
        let resumption = request
            .resumption
            .as_ref()
            .filter(|_| !request.shape.lines && request.call.user.is_none())?;
        Some(Journal {
            archive: self.archive.clone()?,
            key: resumption.key.to_owned(),
            generation: resumption.generation,
            life: if is_background {
                BACKGROUND_LIFE
            } else {
                paused::LIFE
            },
        })
    }

    /// The walk of this list that this process has paused, or else one that another has left.
    async fn resume(
        &self,
        request: &FetchRequest<'_>,
        journal: Option<&Journal>,
    ) -> Option<Reader> {
        let resumption = request.resumption.as_ref()?;
        match self
            .paused
            .take(resumption)
            .filter(|reader| reader.suits(&request.call.headers))
        {
            Some(reader) => Some(reader),
            None => {
                journal?
                    .restore(self.table(request.rules), request.call, resumption)
                    .await
            }
        }
    }

    async fn fetch_whole(
        self: &Arc<Self>,
        request: &FetchRequest<'_>,
        is_background: bool,
    ) -> Result<FetchedReply, Problem> {
        let journal = self.journal(request, is_background);
        let mut paused = self.resume(request, journal.as_ref()).await;
        let mut restarts = 0;
        loop {
            let began = clock::now();
            let mut reader = match paused.take() {
                Some(reader) => reader,
                None => match self.open(request).await? {
                    Opening::List(reader) => *reader,
                    Opening::Other(reply) => return Ok(FetchedReply::plain(reply, began)),
                },
            };
            reader.journaled.take_if(|_| journal.is_none());
            let mut job = self.job(request, reader, journal.clone(), is_background);
            if request.shape.lines {
                return Ok(FetchedReply::plain(lines::of_job(job).await?, began));
            }
            match job.gather(restarts < MAX_RESTARTS).await? {
                Some(fetched) => return Ok(fetched),
                None => restarts += 1,
            }
        }
    }

    fn job(
        self: &Arc<Self>,
        request: &FetchRequest,
        reader: Reader,
        journal: Option<Journal>,
        is_background: bool,
    ) -> Job {
        let config = self.table(request.rules).clone();
        Job {
            lists: self.clone(),
            sponsor: Sponsor::new(
                self.session.clone(),
                request.context.clone(),
                request.rules.max_wait,
                self.read_ahead,
            ),
            reader: Some(reader),
            pause_as: request
                .resumption
                .as_ref()
                .map(|resumption| (resumption.key.to_owned(), resumption.generation)),
            has_ttl: request.rules.ttl.is_some(),
            journal,
            is_background,
            shown: self.meters.show_walk(
                query::path_of(&request.call.target),
                &request.context.caller,
            ),
            max_pages: if request.shape.lines || is_background {
                config.max_stream_pages
            } else {
                config.max_pages
            },
            config,
        }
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

    /// Reads the first page. Nothing says beforehand whether a path is a list.
    async fn open(&self, request: &FetchRequest<'_>) -> Result<Opening, Problem> {
        let config = self.table(request.rules);
        let mut address = Address::new(config.clone(), &request.call.target);
        loop {
            let began = clock::now();
            let (call, mut reply) = self.send_for_page(request, address.first()).await?;
            let mut journaled = Journaled::default();
            let opened = match page_reply(&reply) {
                Ok(page) => {
                    let opened = Walk::open(config.clone(), address, &page);
                    journaled.unsaved.push((call.target.clone(), page));
                    opened
                }
                Err(cause) if may_be_json(&reply.headers) => Opened::Unusable(cause),
                Err(_) => Opened::NoList(address),
            };
            match opened {
                Opened::List(walk) => {
                    let mut reader = Reader::new(walk, call, began);
                    reader.journaled = Some(journaled);
                    return Ok(Opening::List(reader.into()));
                }
                Opened::Again(plainer) => address = plainer,
                Opened::NoList(address) => {
                    hide_additions(&mut reply.headers, &address);
                    return Ok(Opening::Other(reply));
                }
                Opened::Unusable(cause) => {
                    return Err(Code::ListIncomplete.because(format!(
                        "The first page of this list {cause}. Read it as it is with `Sluicegate-Flatten: off`."
                    )));
                }
            }
        }
    }

    async fn page_as_lines(&self, request: &FetchRequest<'_>) -> Result<Reply, Problem> {
        let (_, reply) = self
            .send_for_page(request, request.call.target.clone())
            .await?;
        let page = page_reply(&reply).ok().filter(|page| page.status == 200);
        Ok(
            match page.map(|page| {
                recognize::first_page(self.table(request.rules), &page.headers, page.body.as_ref())
            }) {
                Some(Recognized::List(page)) if page.items_at.is_some() && !page.has_own_id => {
                    lines::of_page(&page)
                }
                _ => reply,
            },
        )
    }
}

/// A client that followed a redirect with our page size in it would get one page.
fn hide_additions(headers: &mut HeaderMap, address: &Address) {
    for name in [header::LOCATION, header::CONTENT_LOCATION] {
        if let Some(reference) =
            fields::text(headers, &name).map(|reference| address.without_additions(reference))
        {
            headers.insert(name, value(reference));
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
