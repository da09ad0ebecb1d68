//! A run's walk from end to end: begins it or resumes a paused one, begins it again if need be, and pauses it on failure.

use super::job::{Job, JobEnding};
use super::{Run, assemble};
use crate::cache::Fetched;
use crate::clock;
use crate::lists::parse::reply::{PageReply, may_be_json};
use crate::lists::slot::ListRequest;
use crate::lists::walk::address::PageAddress;
use crate::lists::walk::journal::Journal;
use crate::lists::walk::reader::WalkReader;
use crate::lists::walk::resume::{PausedWalk, Resumption};
use crate::lists::walk::steps::{Walk, WalkOpening};
use crate::message::{Call, Reply, fields, value};
use crate::problem::{Code, Problem};
use crate::session::ReadAhead;
use http::{HeaderMap, header};

/// How often a list is walked again because it changed and could not be repaired.
const MAX_RESTARTS: u32 = 2;

enum FirstReply {
    Page(Box<WalkReader>),
    NoList(Reply),
}

/// Reads all that `call` leads to: a whole list, or one reply that is no list.
///
/// `ahead` says how much of a reply that is no list is read before it is passed on. Without a `resumption`, no
/// paused pages are used and none are left.
pub async fn walk(
    run: &Run,
    call: &Call,
    ahead: ReadAhead<'_>,
    resumption: Option<&Resumption<'_>>,
) -> Result<Fetched, Problem> {
    let ListRequest { lists, read, .. } = &*run.request;
    let mut journal = None;
    let mut resumed = None;
    if let Some(resumption) = resumption {
        let archive = lists.archive_for(read);
        journal = archive.map(|archive| Journal::new(archive.clone(), resumption));
        resumed = resume(run, call, resumption, journal.as_ref()).await;
    }
    let generation = resumption.map_or(0, |resumption| resumption.generation);
    let mut restarts = 0;
    loop {
        let began = clock::now();
        let reader = match resumed.take() {
            Some(reader) => reader,
            None => match read_first_page(&run.request, call, ahead, generation).await? {
                FirstReply::Page(reader) => reader,
                FirstReply::NoList(reply) => return Ok(Fetched::plain(reply, began)),
            },
        };
        let mut job = Job::new(run, reader, journal.as_ref(), resumption);
        let ending = job.finish(restarts < MAX_RESTARTS).await;
        let makes_version = job.makes_version();
        let reader = job.into_reader();
        match ending {
            Ok(JobEnding::Restart) => {
                restarts += 1;
                tracing::debug!(
                    id = run.id(),
                    restarts,
                    "the list changed and cannot be repaired, so its walk begins again"
                );
            }
            Ok(JobEnding::Concluded(conclusion)) => {
                let pages = reader.journaled.pages;
                *run.finished_journal.lock() = journal.map(|journal| (journal, pages));
                // The walk's streams have all the items, and there is nobody else to answer.
                if !makes_version {
                    return Err(Problem::caller_gone());
                }
                return assemble::reply_of(&run.request, *reader, conclusion).await;
            }
            Err(problem) => {
                pause(run, reader, resumption, &problem);
                return Err(problem);
            }
        }
    }
}

/// Leaves the pages of a walk that has stopped for the next run, if they may be held.
fn pause(run: &Run, reader: Box<WalkReader>, resumption: Option<&Resumption>, cause: &Problem) {
    let (id, pages, reason) = (run.id(), reader.walk.reads(), cause.code.name());
    if let Some(resumption) = resumption
        && reader.may_pause(&run.request.read.rules)
    {
        tracing::debug!(id, pages, reason, "the walk pauses");
        *run.pages.lock() = Some(PausedWalk::new(reader, resumption));
    } else {
        tracing::debug!(
            id,
            pages,
            reason,
            "the walk stops, and its pages may not be held"
        );
    }
}

/// The walk that the slot has paused, or else a walk that another process has left or has taken further.
async fn resume(
    run: &Run,
    call: &Call,
    resumption: &Resumption<'_>,
    journal: Option<&Journal>,
) -> Option<Box<WalkReader>> {
    let ListRequest { lists, read, .. } = &*run.request;
    let paused = run.pages.lock().take();
    let had_pages = paused.is_some();
    let own = paused.and_then(|pages| pages.take_up(resumption, &call.headers));
    if let Some(journal) = journal {
        let may_have_more = match &own {
            Some(reader) => journal.goes_past(reader).await,
            None => true,
        };
        let config = lists.table(&read.rules);
        if may_have_more
            && let Some(reader) = journal
                .restore(config, &lists.memory, call, resumption)
                .await
        {
            let pages = reader.walk.reads();
            tracing::debug!(id = run.id(), pages, "a walk goes on from its journal");
            return Some(reader);
        }
    }
    if let Some(reader) = &own {
        let pages = reader.walk.reads();
        tracing::debug!(id = run.id(), pages, "a walk goes on from paused pages");
    } else if had_pages {
        tracing::debug!(
            id = run.id(),
            "the paused pages are outdated, too old or for other headers, so a new walk begins"
        );
    }
    own
}

/// Nothing says beforehand whether a path is a list, so this also finds that out.
async fn read_first_page(
    request: &ListRequest,
    call: &Call,
    ahead: ReadAhead<'_>,
    generation: u64,
) -> Result<FirstReply, Problem> {
    let ListRequest { lists, read, .. } = request;
    let config = lists.table(&read.rules);
    let mut address = PageAddress::new(config.clone(), &call.target);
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
                WalkOpening::Unusable(problem.detail.clone())
            }
            Err(_) => WalkOpening::NoList(address),
        };
        match opened {
            WalkOpening::List(walk) => {
                let mut reader = Box::new(WalkReader::new(walk, call.clone(), began, generation));
                reader.journaled.unsaved.push((call.target, page?));
                return Ok(FirstReply::Page(reader));
            }
            WalkOpening::Again(plainer) => {
                tracing::debug!(
                    id = read.context.id(),
                    status = reply.status.as_u16(),
                    "the first page is asked for again, without what the gateway added"
                );
                address = plainer;
            }
            WalkOpening::NoList(address) => {
                tracing::debug!(
                    id = read.context.id(),
                    status = reply.status.as_u16(),
                    "the reply is no list"
                );
                hide_additions(&mut reply.headers, &address);
                return Ok(FirstReply::NoList(reply));
            }
            WalkOpening::Unusable(cause) => {
                return Err(Code::ListIncomplete.because(format!(
                    "The first page of this list {cause}. Read it as it is with `Sluicegate-Flatten: off`."
                )));
            }
        }
    }
}

/// A client that followed a redirect with the gateway's page size in it would get one page.
fn hide_additions(headers: &mut HeaderMap, address: &PageAddress) {
    for name in [header::LOCATION, header::CONTENT_LOCATION] {
        if let Some(reference) = fields::text(headers, &name) {
            headers.insert(name, value(address.without_additions(reference)));
        }
    }
}
