//! Makes the calls of one refresh by changes, and no more of them than a whole read would take.

use super::SyncStop;
use super::pair::name_in;
use super::windows::Grid;
use crate::cache::Read;
use crate::config;
use crate::lists::Lists;
use crate::lists::parse::page::Page;
use crate::lists::parse::reply::PageReply;
use crate::lists::walk::pager::PageWindow;
use crate::lists::walk::positions::configured_unit;
use crate::lists::walk::steps::is_refusal;
use crate::message::{Call, query};
use crate::offload;
use crate::problem::Code;
use std::sync::Arc;
use std::time::Duration;

/// The calls that a refresh may make beyond the number of the list's pages.
const SPARE_CALLS: u64 = 2;

pub struct SyncClient<'a> {
    lists: &'a Lists,
    request: &'a Read,
    config: &'a Arc<config::Lists>,
    pub grid: Grid,
    /// When these are used up, reading the whole list would have been cheaper.
    calls_left: u64,
}

/// A page, and the total that it gives.
pub struct CountedPage {
    pub page: Page,
    pub total: u64,
}

pub fn unusable(cause: impl Into<String>) -> SyncStop {
    SyncStop::Unusable(cause.into())
}

/// For an answer that does not fit the parameter `pair`.
pub fn ignored(pair: &str) -> SyncStop {
    unusable(format!("the vendor ignores `{}`", name_in(pair)))
}

/// `cause` completes "A page of this list …".
fn failed(cause: &str) -> SyncStop {
    SyncStop::Failed(Code::ListIncomplete.because(format!(
        "A page of this list {cause}. Try again, or read single pages with `Sluicegate-Flatten: off`."
    )))
}

impl<'a> SyncClient<'a> {
    /// All kept lists' refreshes have one id, so their log lines name the list. A query may hold a token.
    pub fn path_for_log(&self) -> &str {
        query::path_of(&self.request.call.target)
    }

    /// For a list of `items` items.
    pub fn new(lists: &'a Lists, request: &'a Read, items: u64) -> SyncClient<'a> {
        let config = lists.table(&request.rules);
        let grid = Grid {
            largest: config.page_size.unwrap_or(1),
            unit: configured_unit(config),
        };
        SyncClient {
            lists,
            request,
            config,
            grid,
            calls_left: items.div_ceil(grid.largest) + SPARE_CALLS,
        }
    }

    /// The request's id, for the log.
    pub fn id(&self) -> &'a str {
        self.request.context.id()
    }

    /// Ends the refresh in favour of a whole read, and logs why.
    pub fn whole_read(&self, reason: &str) -> SyncStop {
        tracing::debug!(
            id = self.id(),
            list = self.path_for_log(),
            reason,
            "the list needs a whole read instead of its changes"
        );
        SyncStop::ReadWhole
    }

    /// For a call that every refresh may need, and that so is no sign of a refresh that costs too much.
    pub fn allow_extra_call(&mut self) {
        self.calls_left += 1;
    }

    /// How long the vendor has taken over this request's calls so far.
    pub fn vendor_time(&self) -> Duration {
        self.request.context.cost().vendor
    }

    /// The list's own target.
    pub fn target(&self) -> &'a str {
        &self.request.call.target
    }

    /// The list's target with the parameter `pair` in place of its own.
    pub fn target_with(&self, pair: &str) -> String {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let mut target = query::without(self.target(), |other| other == name).into_owned();
        query::push(&mut target, name, value);
        target
    }

    /// Whether the filter `pair` can be added. A filter that the list's own query has cannot be given twice.
    pub fn can_filter_by(&self, pair: &str) -> bool {
        query::get(self.target(), name_in(pair)).is_none()
    }

    /// Reads `window` of the query `base`. `reason` is for the log.
    pub async fn read(
        &mut self,
        base: &str,
        window: PageWindow,
        reason: &str,
    ) -> Result<CountedPage, SyncStop> {
        if self.calls_left == 0 {
            return Err(self.whole_read("the refresh has cost as much as a whole read"));
        }
        self.calls_left -= 1;
        let PageWindow { start, size } = window;
        tracing::debug!(
            id = self.id(),
            list = self.path_for_log(),
            reason,
            start,
            size,
            "the refresh reads a page"
        );
        let page = self.fetch(self.page_target(base, window)).await?;
        let total = page
            .total
            .ok_or_else(|| unusable("the vendor gives no total"))?;
        if !page.has_ids() {
            return Err(unusable("some items have no id"));
        }
        let expected_len = size.min(total.saturating_sub(start));
        if page.len() != expected_len {
            let is_clamped = start == 0 && (1..size).contains(&page.len());
            if !is_clamped {
                return Err(self.whole_read("a page's length does not fit the total"));
            }
            // The vendor's pages are smaller here than the config says.
            self.grid.largest = page.len();
        }
        Ok(CountedPage { page, total })
    }

    fn page_target(&self, base: &str, window: PageWindow) -> String {
        let position_param = self.config.position_param.as_deref().unwrap_or_default();
        let size_param = self.config.size_param.as_deref().unwrap_or_default();
        let position = self.config.first_position() + window.index(self.grid.unit);
        let mut target = base.to_owned();
        query::push(&mut target, position_param, position);
        query::push(&mut target, size_param, window.size);
        target
    }

    async fn fetch(&self, target: String) -> Result<Page, SyncStop> {
        let call = Call {
            target,
            ..self.request.call.clone()
        };
        let sending = self.lists.send_for_page(self.request, &call, &|_, _| 0);
        let reply = sending.await.map_err(SyncStop::Failed)?;
        let reply = PageReply::decoded(&reply, self.config, &self.lists.memory).await;
        let reply = reply.map_err(|problem| match problem.code {
            Code::ListIncomplete => failed(&problem.detail),
            _ => SyncStop::Failed(problem),
        })?;
        let status = reply.status;
        if is_refusal(status) {
            return Err(unusable(format!(
                "the vendor refuses the query with {status}"
            )));
        }
        if status == 404 {
            return Err(self.whole_read("the vendor has no such page"));
        }
        let Some(body) = reply.body else {
            return Err(failed(&format!("got {status} from the vendor")));
        };
        let config = self.config.clone();
        let parsing = offload::if_large(body.len(), move || {
            Page::read(&config, &reply.headers, &body, None)
        });
        let page = parsing.await.map_err(SyncStop::Failed)?;
        page.map_err(|unreadable| failed(unreadable.cause()))
    }
}
