//! Begins a walk for a whole list, or takes up one that was paused.

use super::job::Job;
use super::parse::reply::PageReply;
use super::render::lines;
use super::walk::address::Address;
use super::walk::journal::Journal;
use super::walk::reader::{Journaled, Reader, Sponsor};
use super::walk::steps::{Opened, Walk};
use super::{FetchRequest, FetchedReply, Lists, may_be_json, paused};
use crate::clock;
use crate::message::{Reply, fields, query, value};
use crate::problem::{Code, Problem};
use http::{HeaderMap, header};
use std::sync::Arc;
use std::time::Duration;

/// New walks of a list that changed and has no ids to repair it by.
const MAX_RESTARTS: u32 = 2;

/// A walk in the background may wait this long for the budget, and still be taken up by another process.
const BACKGROUND_LIFE: Duration = Duration::from_secs(6 * 3600);

enum Opening {
    List(Box<Reader>),
    Other(Reply),
}

impl Lists {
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

    pub(super) async fn fetch_whole(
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

    /// Reads the first page. Nothing says beforehand whether a path is a list.
    async fn open(&self, request: &FetchRequest<'_>) -> Result<Opening, Problem> {
        let config = self.table(request.rules);
        let mut address = Address::new(config.clone(), &request.call.target);
        loop {
            let began = clock::now();
            let (call, mut reply) = self.send_for_page(request, address.first()).await?;
            let mut journaled = Journaled::default();
            let opened = match PageReply::decoded(&reply).await {
                Ok(page) => {
                    let config = config.clone();
                    let opened = page
                        .parse_with(move |page| Walk::open(config, address, &page))
                        .await?;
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
