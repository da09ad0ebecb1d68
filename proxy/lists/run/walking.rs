//! A run's walk from end to end: it begins one or takes up one that was paused, and makes a reply of its pages.

use super::Run;
use super::job::Job;
use crate::cache::{Assembly, Fetched};
use crate::clock;
use crate::lists::parse::reply::{PageReply, may_be_json};
use crate::lists::render::merge;
use crate::lists::render::slice::PagingFacts;
use crate::lists::slot::{ListRequest, Storing};
use crate::lists::version::ListFacts;
use crate::lists::walk::address::Address;
use crate::lists::walk::collected::Batch;
use crate::lists::walk::journal::Journal;
use crate::lists::walk::reader::Reader;
use crate::lists::walk::resume::{Pages, Resumption};
use crate::lists::walk::steps::{Conclusion, Opened, Walk};
use crate::lists::walk::verdict::{End, Verdict};
use crate::message::{Body, Call, Memory, Reply, fields, value};
use crate::offload;
use crate::problem::{Code, Problem};
use crate::session::ReadAhead;
use http::{HeaderMap, StatusCode, header};
use std::sync::Arc;

/// New walks of a list that changed and cannot be repaired.
const MAX_RESTARTS: u32 = 2;

enum FirstReply {
    List(Box<Reader>),
    Other(Reply),
}

impl Run {
    /// `ahead` is for a reply that is no list. Without a `resumption`, no page is kept.
    pub(super) async fn walk(
        &self,
        call: &Call,
        ahead: ReadAhead<'_>,
        resumption: Option<&Resumption<'_>>,
    ) -> Result<Fetched, Problem> {
        let ListRequest { lists, read, .. } = &*self.request;
        let journal = (resumption.zip(lists.archive_for(read)))
            .map(|(resumption, archive)| Journal::new(archive.clone(), resumption));
        let mut resumed = match resumption {
            Some(resumption) => self.resume(call, resumption, journal.as_ref()).await,
            None => None,
        };
        let generation = resumption.map_or(0, |resumption| resumption.generation);
        if let Some(reader) = &resumed {
            tracing::debug!(
                id = read.context.id(),
                pages = reader.walk.reads(),
                "a walk goes on from paused pages"
            );
        }
        let mut restarts = 0;
        loop {
            let began = clock::now();
            let reader = match resumed.take() {
                Some(reader) => reader,
                None => match self.open(call, ahead, generation).await? {
                    FirstReply::List(reader) => reader,
                    FirstReply::Other(reply) => return Ok(Fetched::plain(reply, began)),
                },
            };
            let mut job = Job::new(self, reader, journal.as_ref(), resumption);
            let ending = job.finish(restarts < MAX_RESTARTS).await;
            let makes_version = job.makes_version();
            let reader = job.into_reader();
            match ending {
                Ok(None) => restarts += 1,
                Ok(Some(conclusion)) => {
                    *self.finished.lock() = journal.zip(Some(reader.journaled.pages));
                    // Its streams have all the items, and there is nobody else to answer.
                    if !makes_version {
                        return Err(Problem::caller_gone());
                    }
                    return self.conclude(*reader, conclusion).await;
                }
                Err(problem) => {
                    if let Some(resumption) = resumption
                        && reader.may_pause(&read.rules)
                    {
                        *self.pages.lock() = Some(Pages::new(reader, resumption));
                    }
                    return Err(problem);
                }
            }
        }
    }

    /// The walk that the slot has paused, or else one that another process has left or has taken further.
    async fn resume(
        &self,
        call: &Call,
        resumption: &Resumption<'_>,
        journal: Option<&Journal>,
    ) -> Option<Box<Reader>> {
        let ListRequest { lists, read, .. } = &*self.request;
        let paused = self.pages.lock().take();
        let own = paused.and_then(|pages| pages.take_up(resumption, &call.headers));
        let Some(journal) = journal else { return own };
        if let Some(reader) = &own
            && !journal.goes_past(reader).await
        {
            return own;
        }
        let restoring = journal.restore(lists.table(&read.rules), &lists.memory, call, resumption);
        restoring.await.or(own)
    }

    /// Reads the first page. Nothing says beforehand whether a path is a list.
    async fn open(
        &self,
        call: &Call,
        ahead: ReadAhead<'_>,
        generation: u64,
    ) -> Result<FirstReply, Problem> {
        let ListRequest { lists, read, .. } = &*self.request;
        let config = lists.table(&read.rules);
        let mut address = Address::new(config.clone(), &call.target);
        loop {
            let began = clock::now();
            let call = Call {
                target: address.first(),
                ..call.clone()
            };
            let mut reply = lists.send_for_page(read, &call, ahead).await?;
            let page = PageReply::decoded(&reply, config, &lists.memory).await;
            let opened = match &page {
                Ok(page) => {
                    let config = config.clone();
                    page.parse_with(move |page| Walk::open(config, address, &page))
                        .await?
                }
                Err(problem) if problem.code != Code::ListIncomplete => return Err(problem.clone()),
                Err(problem) if may_be_json(&reply.headers) => {
                    Opened::Unusable(problem.detail.clone())
                }
                Err(_) => Opened::NoList(address),
            };
            match opened {
                Opened::List(walk) => {
                    let mut reader = Box::new(Reader::new(walk, call.clone(), began, generation));
                    reader.journaled.unsaved.push((call.target, page?));
                    return Ok(FirstReply::List(reader));
                }
                Opened::Again(plainer) => address = plainer,
                Opened::NoList(address) => {
                    hide_additions(&mut reply.headers, &address);
                    return Ok(FirstReply::Other(reply));
                }
                Opened::Unusable(cause) => {
                    return Err(Code::ListIncomplete.because(format!(
                        "The first page of this list {cause}. Read it as it is with `Sluicegate-Flatten: off`."
                    )));
                }
            }
        }
    }

    async fn conclude(&self, reader: Reader, conclusion: Conclusion) -> Result<Fetched, Problem> {
        let ListRequest {
            lists,
            read,
            storing,
            ..
        } = &*self.request;
        let config = lists.table(&read.rules).clone();
        let walk = &reader.walk;
        let (began, calls) = (reader.began(), walk.reads());
        let generation = Some(reader.feed.generation);
        let Conclusion::List(verdict) = conclusion else {
            let reply = Reply {
                status: StatusCode::OK,
                headers: walk.first().headers.clone(),
                body: Body::Full(walk.first().body.clone()),
            };
            return Ok(Fetched {
                reply,
                began,
                calls,
                generation,
                assembly: None,
            });
        };
        let batches = match walk.sole_page() {
            Some(page) => vec![Batch::of_all(page)],
            None => reader.feed.batches(),
        };
        let items_at = batches.iter().find_map(|batch| batch.page.items_at.clone());
        let list = ListFacts {
            number: clock::now().0,
            items_at: Some(items_at.unwrap_or_default()),
            paging: PagingFacts::of(
                &config,
                walk.first(),
                walk.count(),
                walk.first_size().is_some(),
            ),
            ..ListFacts::default()
        };
        let assembly = Some(Assembly {
            is_doubtful: matches!(verdict, Verdict::Shifted(_)),
            validator: validator(walk, &verdict),
            attachment: Arc::new(list),
        });
        // A kept list is bounded by `lists.max_bytes` alone, and so needs no copy to leave `server.max_buffered`.
        let memory = match storing {
            Storing::Kept(_) => Memory::new(isize::MAX as usize),
            Storing::Shared | Storing::Alone | Storing::Never => lists.memory.clone(),
        };
        let merging = move || merge::whole(&config, &batches, &verdict, &memory);
        let reply = offload::if_large(reader.item_bytes(), merging).await??;
        Ok(Fetched {
            reply,
            began,
            calls,
            generation,
            assembly,
        })
    }
}

/// An unchanged first page proves an unchanged list only if any new item would have shown in it, or
/// in a total that the 304 repeats. That it has room shows nothing: a vendor may clamp in silence.
fn validator(walk: &Walk, verdict: &Verdict) -> Option<String> {
    let first = walk.first();
    let tells_of_more = |key: &&str| {
        matches!(
            *key,
            "total_field" | "total_header" | "cursor_field" | "more_field"
        )
    };
    let would_show = match verdict {
        Verdict::Complete(End::Unpaged, _) => true,
        Verdict::Complete(..) => {
            walk.reads() == 1 && (first.items.is_empty() || first.matched.iter().any(tells_of_more))
        }
        Verdict::Shifted(_) => false,
    };
    let tag = fields::text(&first.headers, header::ETAG)?;
    would_show.then(|| tag.to_owned())
}

/// A client that followed a redirect with our page size in it would get one page.
fn hide_additions(headers: &mut HeaderMap, address: &Address) {
    for name in [header::LOCATION, header::CONTENT_LOCATION] {
        if let Some(reference) = fields::text(headers, &name) {
            headers.insert(name, value(address.without_additions(reference)));
        }
    }
}
