//! One refresh by changes: ask what changed, find what the total says is missing, and read a few pages again.

use super::mirror::Mirror;
use super::windows::{Grid, Landmarks, Window};
use super::{SyncPlan, SyncStop};
use crate::cache::Read;
use crate::clock::{self, WallTime};
use crate::config::{self, Changes, Paging};
use crate::lists::Lists;
use crate::lists::parse::page::{Item, Page};
use crate::lists::parse::reply::PageReply;
use crate::message::{Call, query};
use crate::offload;
use crate::problem::Code;
use chrono::SecondsFormat;
use std::time::Duration;

/// A range ends this long after now, whatever the vendor's clock says.
const FAR: Duration = Duration::from_secs(366 * 86_400);

pub struct Refresh<'a> {
    pub lists: &'a Lists,
    pub request: &'a Read,
    pub config: &'a config::Lists,
    pub changes: &'a Changes,
    pub plan: &'a SyncPlan,
    pub mirror: &'a mut Mirror,
    pub grid: Grid,
    /// When these are used up, reading the whole list would have been cheaper.
    pub calls_left: u64,
    /// The vendor's latest word on the length of the list.
    pub total: u64,
    pub landmarks: Landmarks,
    /// The latest change by the vendor's sort, and the time before which no later one can have been made.
    pub latest_change: Option<(WallTime, WallTime)>,
    /// Items whose new time a page of the list has shown, and the query for changes has not.
    pub unexplained: Vec<u64>,
}

pub fn stamp_of(item: &Item, changes: &Changes) -> Option<WallTime> {
    time_in(item, &changes.field)
}

pub fn time_in(item: &Item, field: &str) -> Option<WallTime> {
    WallTime::parse(&item.field(field)?)
}

/// The parameter `pair`, with its range filled in to select all from `since` on.
pub fn range_since(pair: &str, since: WallTime) -> String {
    let time = |at: WallTime| at.rfc3339(SecondsFormat::Secs);
    pair.replace("{since}", &time(since))
        .replace("{until}", &time(clock::wall().max(since) + FAR))
}

pub fn unusable(cause: impl Into<String>) -> SyncStop {
    SyncStop::Unusable(cause.into())
}

pub fn name_in(pair: &str) -> &str {
    pair.split('=').next().unwrap_or_default()
}

impl Refresh<'_> {
    pub async fn run(&mut self) -> Result<Option<String>, SyncStop> {
        self.fix_since();
        self.read_touched().await?;
        self.read_changes().await?;
        self.repair().await?;
        let mut warning = None;
        match self.pass_on().await {
            // What has been read is paid for, and the pass goes on from where it is.
            Err(SyncStop::Failed(problem)) if self.mirror.count() == self.total => {
                warning = Some(format!(
                    "Changes are still read, but pages are not read again in time. {problem}"
                ));
            }
            outcome => outcome?,
        }
        Ok(self.explain_changes().await?.or(warning))
    }

    pub fn pages(&self) -> u64 {
        self.mirror.count().div_ceil(self.grid.largest).max(1)
    }

    /// The list's target with the parameter `pair` in place of its own.
    pub fn target_with(&self, pair: &str) -> String {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let mut target =
            query::without(&self.request.call.target, |other| other == name).into_owned();
        query::push(&mut target, name, value);
        target
    }

    /// A filter that the list's own query has cannot be given twice.
    pub fn filter<'a>(&self, pair: Option<&'a str>) -> Option<&'a str> {
        pair.filter(|pair| query::get(&self.request.call.target, name_in(pair)).is_none())
    }

    /// The page, and the total that it gives.
    pub async fn read(&mut self, base: &str, window: Window) -> Result<(Page, u64), SyncStop> {
        self.calls_left = self.calls_left.checked_sub(1).ok_or(SyncStop::ReadWhole)?;
        let config = self.config;
        let steps = if config.paging == Paging::Page {
            window.start / window.size
        } else {
            window.start
        };
        let mut target = base.to_owned();
        query::push(
            &mut target,
            config.position_param.as_deref().unwrap_or_default(),
            steps + config.first_position(),
        );
        query::push(
            &mut target,
            config.size_param.as_deref().unwrap_or_default(),
            window.size,
        );
        let call = Call {
            target,
            ..self.request.call.clone()
        };
        let sending = self.lists.send_for_page(self.request, &call, &|_, _| 0);
        let reply = sending.await.map_err(SyncStop::Failed)?;
        let failed = |cause: &str| {
            SyncStop::Failed(Code::ListIncomplete.because(format!("A page of this list {cause}. Try again, or read single pages with `Sluicegate-Flatten: off`.")))
        };
        let table = self.lists.table(&self.request.rules).clone();
        let reply = PageReply::decoded(&reply, &table, &self.lists.memory).await;
        let reply = reply.map_err(|problem| match problem.code {
            Code::ListIncomplete => failed(&problem.detail),
            _ => SyncStop::Failed(problem),
        })?;
        let body = match (reply.status, reply.body) {
            (200, Some(body)) => body,
            (400 | 422, _) => {
                return Err(unusable(format!(
                    "the vendor refuses the query with {}",
                    reply.status
                )));
            }
            (404, _) => return Err(SyncStop::ReadWhole),
            (status, _) => return Err(failed(&format!("got {status} from the vendor"))),
        };

        let page = offload::if_large(body.len(), move || {
            Page::read(&table, &reply.headers, &body, None)
        })
        .await
        .map_err(SyncStop::Failed)?
        .map_err(|cause| failed(cause.cause()))?;
        let total = page
            .total
            .ok_or_else(|| unusable("the vendor gives no total"))?;
        if !page.has_ids() {
            return Err(unusable("some items have no id"));
        }
        if page.len() != window.size.min(total.saturating_sub(window.start)) {
            if window.start > 0 || !(1..window.size).contains(&page.len()) {
                return Err(SyncStop::ReadWhole);
            }
            // The vendor's pages are smaller here than the config says.
            self.grid.largest = page.len();
        }
        Ok((page, total))
    }

    /// Reads the items whose ids were in the paths of writes.
    async fn read_touched(&mut self) -> Result<(), SyncStop> {
        let named: foldhash::HashMap<u64, &str> = self
            .plan
            .touched
            .iter()
            .flat_map(|id| Item::keys_of(id).map(|key| (key, &**id)))
            .collect();
        let held: Vec<(u64, &str)> = self
            .mirror
            .items()
            .filter_map(|item| Some((item.key, *named.get(&item.key)?)))
            .collect();
        for batch in held.chunks(self.grid.largest as usize) {
            let pair = self
                .filter(self.changes.ids.as_deref())
                .ok_or(SyncStop::ReadWhole)?;
            let ids: Vec<&str> = batch.iter().map(|(_, id)| *id).collect();
            let target = self.target_with(&pair.replace("{ids}", &ids.join(",")));
            let at = clock::now();
            let (page, total) = match self.read(&target, self.grid.onward_from(0)).await {
                Err(SyncStop::Unusable(_)) => return Err(SyncStop::ReadWhole),
                outcome => outcome?,
            };
            let is_asked = |item: &Item| batch.iter().any(|(key, _)| *key == item.key);
            if total > page.len() || !page.items.iter().all(is_asked) {
                return Err(SyncStop::ReadWhole);
            }
            self.mirror.update(&page.items, at);
            self.mirror.remove(|_, item| {
                is_asked(item) && !page.items.iter().any(|found| found.key == item.key)
            });
        }
        Ok(())
    }

    /// Reads a page of the list in its own order, and makes our copy agree with it.
    pub async fn read_window(&mut self, window: Window) -> Result<Page, SyncStop> {
        let at = clock::now();
        let (page, total) = self.read(&self.request.call.target, window).await?;
        if total != self.total {
            self.total = total;
            self.landmarks = Landmarks::default();
        }
        let was_left_out = |stamp: WallTime| {
            self.latest_change
                .is_some_and(|(latest, settled)| latest < stamp && stamp < settled)
        };
        if page
            .items
            .iter()
            .filter_map(|item| stamp_of(item, self.changes))
            .any(was_left_out)
        {
            return Err(unusable(
                "the vendor's sort does not put the latest change first",
            ));
        }
        self.note_unexplained(&page);
        if !self.mirror.is_ordered() {
            self.mirror.update(&page.items, at);
            return Ok(page);
        }
        let end = window.start + page.len();
        let is_past_the_end = page.items.is_empty() && total > 0;
        if !is_past_the_end
            && !self
                .mirror
                .replace_run(&page.items, window.start == 0, end >= total, at)
        {
            return Err(SyncStop::ReadWhole);
        }
        self.note_landmarks(window, &page);
        Ok(page)
    }

    /// Reads until our copy agrees with the total and with every page seen.
    pub async fn repair(&mut self) -> Result<(), SyncStop> {
        while let Some(window) = self
            .landmarks
            .next_to_read(self.mirror, self.total, self.grid)
        {
            let calls_for_each = u64::from(self.pages().ilog2()) + 1;
            if !self.mirror.is_ordered()
                || self.mirror.count().abs_diff(self.total) * calls_for_each > self.pages()
            {
                return Err(SyncStop::ReadWhole);
            }
            self.read_and_catch_up(window).await?;
        }
        Ok(())
    }

    /// What came since the changes were read is cheaper to ask for than to find.
    pub async fn read_and_catch_up(&mut self, window: Window) -> Result<Page, SyncStop> {
        let total = self.total;
        let count = self.mirror.count();
        let places = self.landmarks.places_in(self.mirror);
        let mut earlier = self.landmarks.clone();
        let page = self.read_window(window).await?;
        if self.total <= total {
            return Ok(page);
        }
        let total_of_page = self.total;
        self.read_changes().await?;
        // If the changes explain all of the growth, what the search has learnt still holds.
        if self.mirror.count() + total == count + self.total {
            earlier.follow(&places, self.mirror);
            self.landmarks = earlier;
            if self.total == total_of_page {
                self.note_landmarks(window, &page);
            }
        }
        Ok(page)
    }

    fn note_landmarks(&mut self, window: Window, page: &Page) {
        if let Some((first, last)) = page.items.first().zip(page.items.last()) {
            let end = window.start + page.len() - 1;
            self.landmarks
                .note(window.start, first.bytes.clone(), end, last.bytes.clone());
        }
    }
}
