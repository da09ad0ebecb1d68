//! Sees a walk through for a request: within its limits, and paused if it cannot go on.

use super::render::merge;
use super::walk::collected::Batch;
use super::walk::journal::Journal;
use super::walk::reader::{Reader, Sponsor};
use super::walk::steps::Conclusion;
use super::walk::verdict::{End, Verdict};
use super::{FetchedReply, ListFacts, Lists, PagingFacts};
use crate::budget::Reservation;
use crate::config::{self, Size};
use crate::context::Progress;
use crate::message::{Body, Memory, Reply};
use crate::offload;
use crate::problem::{Code, Problem};
use crate::telemetry::ShownWalk;
use http::{HeaderValue, StatusCode, header};
use std::sync::Arc;

/// A walk of more calls than this is long, and takes its turn after the long ones before it.
const MAX_SHORT_CALLS: u64 = 8;

/// Dropping it before the end pauses the walk.
pub struct Job {
    pub lists: Arc<Lists>,
    pub config: Arc<config::Lists>,
    pub sponsor: Sponsor,
    /// `None` once the walk has ended.
    pub reader: Option<Reader>,
    /// The key and generation under which the walk may pause.
    pub pause_as: Option<(String, u64)>,
    pub has_ttl: bool,
    pub max_pages: u64,
    /// In the background, a walk reserves nothing and takes each call as it can get it.
    pub is_background: bool,
    pub journal: Option<Journal>,
    pub shown: Arc<ShownWalk>,
}

fn too_large(size: String) -> Problem {
    Code::ListTooLarge.because(format!(
        "{size} Narrow it with a filter, read single pages, stream it with `Accept: application/x-ndjson`, \
         or raise `lists.max_pages` (`lists.max_stream_pages` for a stream) and `lists.max_bytes`."
    ))
}

impl Job {
    pub fn reader(&mut self) -> Result<&mut Reader, Problem> {
        self.reader.as_mut().ok_or_else(Problem::caller_gone)
    }

    /// Refuses, before any more is spent, a list that is too long or that the budget cannot cover.
    pub async fn admit(&mut self) -> Result<(), Problem> {
        self.check_length()?;
        let order = self.reader()?.order;
        self.sponsor.reservation =
            (!self.is_background).then(|| Reservation::new(self.sponsor.context.priority(), order));
        self.reserve(true).await
    }

    /// Keeps the reservation in step with the walk. A walk of known length was admitted as a whole,
    /// so its repairs are not refused. One of unknown length is admitted page by page.
    async fn reserve(&mut self, is_admission: bool) -> Result<(), Problem> {
        let reader = self.reader.as_ref().ok_or_else(Problem::caller_gone)?;
        let walk = &reader.walk;
        let calls_left = walk.calls_left();
        if calls_left > 0 && !walk.may_be_record() {
            let known = walk.total().map(|_| calls_left);
            let progress = Progress {
                items: walk.count(),
                total: walk.total(),
                calls_left: known,
                began: reader.began(),
            };
            self.sponsor.context.set_progress(progress);
            self.shown.set(progress);
        }
        let Some(reservation) = &self.sponsor.reservation else {
            return Ok(());
        };
        if walk.reads() + calls_left > MAX_SHORT_CALLS {
            reservation.set_long();
        }
        let calls = reader.calls_to_reserve();
        if calls <= reservation.calls() || (!is_admission && walk.total().is_some()) {
            reservation.set_calls(reservation.calls().clamp(calls, calls_left));
            return Ok(());
        }
        let place = self.sponsor.place();
        self.sponsor
            .session
            .reserve(reader.target(), reservation, calls, &place)
            .await
            .map_err(|mut problem| {
                let least = if walk.total().is_some() {
                    ""
                } else {
                    "at least "
                };
                problem.detail = format!(
                    "The rest of this list takes {least}{calls} more vendor calls. {}",
                    problem.detail
                );
                problem
            })
    }

    fn check_length(&mut self) -> Result<(), Problem> {
        let limit = self.max_pages;
        let walk = &self.reader()?.walk;
        let pages = walk.pages();
        if pages <= limit {
            return Ok(());
        }
        Err(too_large(match walk.total() {
            Some(total) => format!(
                "This list has {total} items, which take {pages} vendor calls; the limit is {limit} pages."
            ),
            None => format!(
                "This list goes on past {} items, which took the limit of {limit} vendor calls.",
                walk.count()
            ),
        }))
    }

    fn check_size(&mut self) -> Result<(), Problem> {
        let limit @ Size(most) = self.config.max_bytes;
        let reader = self.reader()?;
        let walk = &reader.walk;
        let total = walk
            .total()
            .filter(|_| walk.conclusion().is_none())
            .unwrap_or(0);
        let expected = (reader.item_bytes() as u64).saturating_mul(total) / walk.count().max(1);
        // The first page is only a sample, so it refuses only what is well over the limit.
        if walk.reads() == 1 && expected / 3 * 2 > most as u64 {
            let pages = walk.pages();
            return Err(too_large(format!(
                "This list has {total} items, about {expected} bytes in {pages} vendor calls; the limit is {limit}."
            )));
        }
        if reader.item_bytes() > most {
            return Err(too_large(format!(
                "This list passed the limit of {limit} after {} items and {} vendor calls.",
                walk.count(),
                walk.reads()
            )));
        }
        Ok(())
    }

    pub async fn advance(&mut self) -> Result<(), Problem> {
        self.check_length()?;
        self.reserve(false).await?;
        let reader = self.reader.as_mut().ok_or_else(Problem::caller_gone)?;
        let outcome = reader.advance(&self.sponsor).await;
        if let Err(Problem {
            code: Code::ListIncomplete,
            detail,
            ..
        }) = &outcome
        {
            self.lists.meters.note_error(detail);
        }
        let is_long = reader.walk.reads() + reader.walk.calls_left() > MAX_SHORT_CALLS;
        if let Some(journal) = &self.journal {
            if !reader.may_pause(self.has_ttl) {
                journal.discard(reader).await;
            } else if is_long && reader.walk.conclusion().is_none() {
                journal.save(reader).await;
            }
        }
        outcome
    }

    /// Reads to the end. `None` asks for a new walk.
    pub async fn gather(&mut self, may_restart: bool) -> Result<Option<FetchedReply>, Problem> {
        self.check_length()?;
        self.check_size()?;
        self.admit().await?;
        loop {
            if let Some(conclusion) = self.reader()?.walk.conclusion() {
                return self.conclude(conclusion).await.map(Some);
            }
            self.advance().await?;
            self.check_size()?;
            let reader = self.reader.as_ref().ok_or_else(Problem::caller_gone)?;
            let walk = &reader.walk;
            let calls = walk.reads() + walk.calls_left();
            let wants_restart = may_restart && walk.needs_restart() && walk.sole_page().is_none();
            if wants_restart
                && self
                    .sponsor
                    .session
                    .check_budget(calls, &self.sponsor.place().toward(reader.target()))
                    .is_ok()
            {
                self.reader = None;
                return Ok(None);
            }
        }
    }

    /// Takes the walk out, so that it is not paused, and counts it.
    pub fn end(&mut self, conclusion: &Conclusion) -> Result<Reader, Problem> {
        let reader = self.reader.take().ok_or_else(Problem::caller_gone)?;
        match conclusion {
            Conclusion::List(Verdict::Complete(..)) => {
                self.lists.meters.walked("complete", reader.walk.reads())
            }
            Conclusion::List(Verdict::Shifted(_)) => {
                self.lists.meters.walked("shifted", reader.walk.reads())
            }
            Conclusion::Record => {}
        }
        Ok(reader)
    }

    pub async fn conclude(&mut self, conclusion: Conclusion) -> Result<FetchedReply, Problem> {
        let mut reader = self.end(&conclusion)?;
        if let Some(journal) = &self.journal {
            journal.discard(&mut reader).await;
        }
        let began = reader.began();
        let pages = reader.walk.reads();
        let Conclusion::List(verdict) = conclusion else {
            let first = reader.walk.first();
            let reply = Reply {
                status: StatusCode::OK,
                headers: first.headers.clone(),
                body: Body::Full(first.body.clone()),
            };
            return Ok(FetchedReply {
                reply,
                began,
                pages,
                list: None,
            });
        };
        if let Some(page) = reader.walk.sole_page() {
            reader.batches = vec![Batch {
                page: page.clone(),
                items: page.items.clone(),
                at_front: false,
            }];
        }
        let paging = PagingFacts::of(&self.config, &reader.walk);
        let mut pages_with_items = reader
            .batches
            .iter()
            .filter_map(|batch| batch.page.items_at.clone());
        let list = ListFacts {
            is_united: self
                .config
                .unite
                .iter()
                .any(|path| reader.walk.first().has_field(path)),
            items: reader
                .batches
                .iter()
                .map(|batch| batch.items.len() as u64)
                .sum(),
            items_at: pages_with_items.next().unwrap_or_default(),
            paging,
            is_complete: matches!(verdict, Verdict::Complete(..)),
            validator: validator(&reader, &verdict),
        };
        let bytes = reader.item_bytes();
        let config = self.config.clone();
        // A kept list is bounded by `lists.max_bytes` alone, and so needs no copy to leave `server.max_buffered`.
        let memory = if self.is_background {
            Memory::new(isize::MAX as usize)
        } else {
            self.lists.memory.clone()
        };
        let merging = move || merge::whole(&config, &reader.batches, &verdict, &memory);
        let reply = offload::if_large(bytes, merging).await??;
        Ok(FetchedReply {
            reply,
            began,
            pages,
            list: Some(list),
        })
    }
}

/// An unchanged first page proves an unchanged list only if any new item would have shown in it, or
/// in a total that the 304 repeats. That it has room shows nothing: a vendor may clamp in silence.
fn validator(reader: &Reader, verdict: &Verdict) -> Option<HeaderValue> {
    let first = reader.walk.first();
    let tells_of_more = |key: &&str| {
        matches!(
            *key,
            "total_field" | "total_header" | "cursor_field" | "more_field"
        )
    };
    let would_show = match verdict {
        Verdict::Complete(End::Unpaged, _) => true,
        Verdict::Complete(..) => {
            reader.walk.reads() == 1
                && (first.items.is_empty() || first.matched.iter().any(tells_of_more))
        }
        Verdict::Shifted(_) => false,
    };
    first
        .headers
        .get(header::ETAG)
        .filter(|_| would_show)
        .cloned()
}

impl Drop for Job {
    fn drop(&mut self) {
        let Some(reader) = self.reader.take() else {
            return;
        };
        if !self.sponsor.context.unwanted.is_cancelled() {
            self.lists.meters.walked("failed", reader.walk.reads());
        }
        if let Some((key, generation)) = self
            .pause_as
            .take()
            .filter(|_| reader.may_pause(self.has_ttl))
        {
            self.lists.paused.keep(key, generation, reader);
        }
    }
}
