//! Reads the pages that the walker wants, several at once where it can, and hands them over in order.

use super::memo::Memo;
use super::page::{Item, Page};
use super::walker::{Dead, PagePosition, Walker};
use super::{Lists, MAX_PAGE_BYTES, too_large};
use crate::budget::QueuePlace;
use crate::clock::SECOND;
use crate::config::Paging;
use crate::context::RequestContext;
use crate::message::{Call, Purpose, link, query};
use crate::problem::{Code, Problem};
use http::StatusCode;
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

/// What every page of one walk has in common.
pub struct Source {
    pub lists: Arc<Lists>,
    /// The caller's request, without paging parameters or conditions.
    pub call: Call,
    pub context: Arc<RequestContext>,
    pub max_wait: Duration,
    pub first: Arc<Page>,
    /// Whether the vendor took a page size.
    pub sized: bool,
    pub memo: Arc<Memo>,
    pub earlier: Option<Arc<Memo>>,
    /// Makes the pages that are still queued leave.
    pub stop: CancellationToken,
}

type Reading = JoinHandle<Result<Arc<Page>, Problem>>;

pub struct Walk {
    pub source: Arc<Source>,
    pub walker: Walker,
    pub max_pages: u64,
    /// Where the latest page was, which a relative link starts from.
    pub target: String,
    /// Pages are tasks, so that one which has its turn is read even while a slow caller holds the walk up.
    pub reading: Vec<(PagePosition, Reading)>,
}

impl Walk {
    /// Refuses, before any more is spent, a list that is too long or that the budget cannot cover.
    pub fn admit(&self) -> Result<(), Problem> {
        self.check_length()?;
        let Source {
            lists,
            context,
            max_wait,
            earlier,
            ..
        } = &*self.source;
        let calls = self
            .walker
            .calls_left()
            .saturating_sub(earlier.as_ref().map_or(0, |memo| memo.len()));
        if calls == 0 {
            return Ok(());
        }
        lists
            .session
            .check_budget(calls, &QueuePlace::new(context, *max_wait))
            .map_err(|mut problem| {
                problem.detail = format!(
                    "The rest of this list takes {calls} more vendor calls. {}",
                    problem.detail
                );
                problem
            })
    }

    fn check_length(&self) -> Result<(), Problem> {
        let pages = self.walker.pages();
        let limit = self.max_pages;
        if pages <= limit {
            return Ok(());
        }
        Err(too_large(match self.walker.total() {
            Some(total) => {
                format!(
                    "This list has {total} items, which take {pages} vendor calls; the limit is {limit} pages."
                )
            }
            None => format!(
                "This list goes on past {} items, which took the limit of {limit} vendor calls.",
                self.walker.count
            ),
        }))
    }

    /// The next page and the items that it adds, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<(Arc<Page>, Vec<Item>)>, Problem> {
        self.check_length()?;
        let wanted = self.walker.wanted(self.source.lists.read_ahead);
        let Some(position) = wanted.first().cloned() else {
            return Ok(None);
        };
        for position in wanted {
            if !self.reading.iter().any(|(running, _)| *running == position) {
                let target = self
                    .target_of(&position)
                    .ok_or_else(|| self.incomplete("has a next link that is not a URL"))?;
                if matches!(position, PagePosition::Next(_)) {
                    self.target.clone_from(&target);
                }
                self.reading
                    .push((position, tokio::spawn(self.source.clone().read(target))));
            }
        }
        let at = self
            .reading
            .iter()
            .position(|(running, _)| *running == position)
            .unwrap_or(0);
        let page = self
            .reading
            .remove(at)
            .1
            .await
            .unwrap_or(Err(Problem::caller_gone()))
            .map_err(|problem| match problem.code {
                Code::ListIncomplete => self.incomplete(&problem.detail),
                Code::UpstreamUnreachable | Code::UpstreamTimeout => self.incomplete(&format!(
                    "failed ({})",
                    problem.detail.trim_end_matches('.')
                )),
                _ => problem,
            })?;
        // Pages read ahead for a plan that has since changed are of no use.
        self.reading.drain(..self.reading.len().saturating_sub(16));
        let items = self.walker.accept(&position, &page).map_err(|dead| {
            self.incomplete(match dead {
                Dead::Loop => "is one that was already read, so the vendor's links go in a loop",
                Dead::WrongPage => "is not the one asked for, so the vendor ignores paging here",
            })
        })?;
        Ok(Some((page, items)))
    }

    fn incomplete(&self, cause: &str) -> Problem {
        let detail = format!(
            "The list is not whole: after {} items, the next page {cause}. Try again, or read single pages with `Sluicegate-Flatten: off`.",
            self.walker.count
        );
        self.source.lists.meters.note_error(&detail);
        Code::ListIncomplete.because(detail)
    }

    fn target_of(&self, position: &PagePosition) -> Option<String> {
        let Source {
            lists, call, sized, ..
        } = &*self.source;
        let config = &lists.config;
        let mut target = call.target.clone();
        let size = match (position, config.position_param.as_deref()) {
            (PagePosition::Window { start, size }, Some(name)) => {
                query::push(
                    &mut target,
                    name,
                    if config.paging == Paging::Page {
                        start / size + config.first_page
                    } else {
                        *start
                    },
                );
                Some(*size)
            }
            (PagePosition::Next(cursor), Some(name)) if config.paging == Paging::Cursor => {
                query::push(&mut target, name, cursor);
                config.page_size
            }
            (PagePosition::Next(reference), _) => {
                // Only path and query are taken, so the token goes nowhere but to the configured origin.
                target = link::resolve(&self.target, reference)?;
                let linked: Vec<String> = query::pairs(&target)
                    .map(|(name, _)| name.into_owned())
                    .collect();
                for (_, pair) in query::pairs(&call.target)
                    .filter(|(name, _)| !linked.iter().any(|linked| linked == name))
                {
                    query::push_raw(&mut target, pair);
                }
                config.page_size.filter(|_| {
                    config
                        .size_param
                        .as_ref()
                        .is_some_and(|name| !linked.contains(name))
                })
            }
            (PagePosition::Window { .. }, None) => return None,
        };
        if let Some((name, size)) = config.size_param.as_deref().zip(size).filter(|_| *sized) {
            query::push(&mut target, name, size);
        }
        Some(target)
    }

    /// After a failure: lets the pages that are already paid for arrive, and keeps them all under `key`.
    pub async fn keep_pages(mut self, key: Option<String>) {
        self.source.lists.meters.walked("failed", self.walker.reads);
        self.source.stop.cancel();
        // After a loop or a wrong page, it is what was read that is at fault.
        let Some(key) = key.filter(|_| !self.walker.is_dead) else {
            return;
        };
        let arriving =
            futures_util::future::join_all(self.reading.drain(..).map(|(_, reading)| reading));
        let _ = tokio::time::timeout(SECOND * 2, arriving).await;
        if let Some(earlier) = &self.source.earlier {
            self.source.memo.absorb(earlier);
        }
        self.source.lists.memos.keep(key, self.source.memo.clone());
    }
}

impl Drop for Walk {
    fn drop(&mut self) {
        self.source.stop.cancel();
    }
}

impl Source {
    async fn read(self: Arc<Self>, target: String) -> Result<Arc<Page>, Problem> {
        let page = match self.earlier.as_ref().and_then(|memo| memo.take(&target)) {
            Some(page) => page,
            None => {
                let call = Call {
                    target: target.clone(),
                    purpose: Purpose::Page,
                    ..self.call.clone()
                };
                let mut place = QueuePlace::new(&self.context, self.max_wait);
                place.unwanted = &self.stop;
                let reply = self
                    .lists
                    .session
                    .send(&call, place, &|_, _| MAX_PAGE_BYTES)
                    .await?;
                let failed = |cause: &str| Code::ListIncomplete.because(cause);
                if reply.status != StatusCode::OK {
                    return Err(failed(&format!(
                        "got {} from the vendor",
                        reply.status.as_str()
                    )));
                }
                let body = reply
                    .body
                    .bytes()
                    .ok_or_else(|| failed("is larger than 16 MiB"))?;
                let page = Page::read(&self.lists.config, &reply.headers, body, Some(&self.first));
                Arc::new(page.map_err(|unfit| failed(unfit.cause()))?)
            }
        };
        self.memo.note(target, &page);
        Ok(page)
    }
}
