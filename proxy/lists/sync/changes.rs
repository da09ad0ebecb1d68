//! The query for changes: how far back it asks, and whether the vendor's answer can be believed.
//!
//! The query sorts the latest changes first, and then gives the list's total too. A list that cannot be
//! sorted is asked for a range of time, and takes a second call for the total.
//!
//! The query races with the changes themselves, in three ways:
//!
//! - A change may show some time after its stamp. So the query reaches back `lists.changes.overlap`
//!   before the time at which the last query began, by the vendor's clock.
//! - An item that comes during the later pages is in their totals but on none of them, and would hide a
//!   deletion. So only the first page's total counts.
//! - A deletion moves later items up, so an item may slip into a page that was read. When the total
//!   falls, the query starts again.

use super::client::{CountedPage, ignored, unusable};
use super::pair::range_since;
use super::refresh::{ChangeRefresh, stamp_of};
use super::windows::Landmarks;
use super::{SyncStop, ends};
use crate::clock::{self, WallTime};
use crate::lists::parse::page::Page;
use crate::lists::walk::pager::PageWindow;
use crate::message::fields;
use foldhash::HashSet;
use http::header;

struct ChangeQuery {
    /// The parameter that asks for the changes.
    pair: String,
    target: String,
    /// `pair` is a sort, and not a range.
    is_sorted: bool,
    since: WallTime,
}

/// One page of the answer.
struct ChangePage {
    page: Page,
    total: u64,
    /// An item without a stamp may be sorted anywhere and says nothing of the others, so it has none here.
    stamps: Vec<WallTime>,
    /// The earliest time, by the vendor's clock, at which the vendor can have made the page.
    made_at: Option<WallTime>,
}

/// Decides from when the first query after a whole read asks, if that read had no `Date`.
///
/// The newest stamp that the whole read has seen then stands for the vendor's clock. It is taken before
/// any item is read again, and less the time in which earlier pages may have changed.
pub fn settle_since(refresh: &mut ChangeRefresh) {
    let mirror = &mut *refresh.mirror;
    if mirror.state.since.is_some() {
        return;
    }
    let stamps = mirror
        .items()
        .filter_map(|item| stamp_of(item, refresh.changes));
    let newest = stamps.max().unwrap_or_default();
    let reading = clock::now().since(mirror.state.pass_began);
    mirror.state.since = Some(newest - reading);
}

/// Reads what has changed since the last query, and learns the total. Returns the keys of those items.
pub async fn read(refresh: &mut ChangeRefresh<'_>) -> Result<HashSet<u64>, SyncStop> {
    let changes = refresh.changes;
    let asked_up_to = refresh.mirror.state.since.unwrap_or_default();
    let since = asked_up_to - changes.overlap.0 - refresh.mirror.state.reach;
    let query = ChangeQuery::new(refresh, since)?;
    let mut found = HashSet::default();
    let mut next_since = asked_up_to;
    let mut start = 0;
    let mut previous_total = 0;
    let mut reason = "it asks what has changed";
    loop {
        let answer = query.read_page(refresh, start, reason).await?;
        found.extend(answer.page.items.iter().map(|item| item.key));
        if start == 0 {
            query.take_first_page(refresh, &answer).await?;
            let newest = answer
                .stamps
                .iter()
                .copied()
                .fold(asked_up_to, WallTime::max);
            next_since = answer.made_at.unwrap_or(newest);
        }
        let has_shrunk = start > 0 && answer.total < previous_total;
        previous_total = answer.total;
        if has_shrunk {
            start = 0;
            reason = "the total fell between two pages of changes, so they are read again";
            continue;
        }
        start += answer.page.len();
        if start >= answer.total || query.has_gone_back_enough(&answer) {
            break;
        }
        reason = "there are more changes than a page holds";
    }
    tracing::debug!(
        id = refresh.client.id(),
        list = refresh.client.path_for_log(),
        total = refresh.total,
        items = refresh.mirror.count(),
        "the changes are read"
    );
    if let Some(ends) = &changes.ends {
        ends::read(refresh, ends, since, next_since).await?;
    }
    refresh.mirror.state.since = Some(next_since);
    refresh.landmarks = Landmarks::default();
    if !query.is_sorted {
        refresh.client.allow_extra_call();
        let window = refresh.client.grid.onward_from(0);
        refresh
            .read_window(window, "a range of changes does not give the list's total")
            .await?;
    }
    Ok(found)
}

impl ChangeQuery {
    fn new(refresh: &ChangeRefresh, since: WallTime) -> Result<ChangeQuery, SyncStop> {
        let ChangeRefresh {
            client, changes, ..
        } = refresh;
        let pair = if let Some(sort) = &changes.sort {
            sort.clone()
        } else if let Some(range) = &changes.range
            && client.can_filter_by(range)
        {
            range_since(range, since)
        } else {
            return Err(unusable(
                "the list's own query has the parameter that asks for changes",
            ));
        };
        Ok(ChangeQuery {
            target: client.target_with(&pair),
            pair,
            is_sorted: changes.sort.is_some(),
            since,
        })
    }

    /// Reads the changes from position `start`, and gives them to the mirror if they fit the query.
    async fn read_page(
        &self,
        refresh: &mut ChangeRefresh<'_>,
        start: u64,
        reason: &str,
    ) -> Result<ChangePage, SyncStop> {
        let client = &mut refresh.client;
        let at = clock::now();
        let time_before = client.vendor_time();
        let window = PageWindow {
            start,
            size: client.grid.largest,
        };
        let CountedPage { page, total } = client.read(&self.target, window, reason).await?;
        let took = client.vendor_time() - time_before;

        let stamps = refresh.stamps_in(&page);
        if stamps.is_empty() && !page.items.is_empty() {
            let field = &refresh.changes.field;
            return Err(unusable(format!("the items have no time in `{field}`")));
        }
        if !self.is_obeyed_by(&stamps) {
            return Err(ignored(&self.pair));
        }
        refresh.mirror.update(&page.items, at);
        // The answer may be as old as the call, though its `Date` is of the end.
        let made_at = fields::date(&page.headers, header::DATE).map(|date| date - took);
        Ok(ChangePage {
            page,
            total,
            stamps,
            made_at,
        })
    }

    fn is_obeyed_by(&self, stamps: &[WallTime]) -> bool {
        if self.is_sorted {
            stamps.iter().rev().is_sorted()
        } else {
            // The range was given in whole seconds.
            stamps.iter().all(|stamp| stamp.secs() >= self.since.secs())
        }
    }

    /// A sorted query has the whole list, of which only the items back to `since` are wanted.
    fn has_gone_back_enough(&self, answer: &ChangePage) -> bool {
        self.is_sorted
            && answer
                .stamps
                .last()
                .is_some_and(|oldest| *oldest < self.since)
    }

    /// Learns the total from the first page, and from a sorted page also the time of the latest change.
    async fn take_first_page(
        &self,
        refresh: &mut ChangeRefresh<'_>,
        answer: &ChangePage,
    ) -> Result<(), SyncStop> {
        refresh.total = answer.total;
        refresh.unchanged = None;
        if !self.is_sorted {
            return Ok(());
        }
        if let (Some(latest), Some(made_at)) = (answer.stamps.first(), answer.made_at) {
            refresh.unchanged = Some(*latest..made_at - refresh.changes.overlap.0);
        }
        // With `ends`, the stamp is when an item began. An item begins only once, so the total would show
        // an item that an ignored sort has hidden.
        let needs_proof = !refresh.mirror.state.heeds_sort && refresh.changes.ends.is_none();
        if needs_proof {
            self.prove_sort(refresh, &answer.page).await?;
            refresh.mirror.state.heeds_sort = true;
        }
        Ok(())
    }

    /// A list that is newest first anyway would seem to be sorted. Asking for the reverse shows whether it is.
    async fn prove_sort(
        &self,
        refresh: &mut ChangeRefresh<'_>,
        sorted: &Page,
    ) -> Result<(), SyncStop> {
        let is_own_order = sorted
            .items
            .iter()
            .zip(refresh.mirror.items())
            .all(|(one, other)| one.key == other.key);
        let reversed = self
            .pair
            .replace("=-", "=")
            .replace(",-", ",")
            .replace("desc", "asc")
            .replace("DESC", "ASC");
        if !is_own_order || reversed == self.pair {
            return Ok(());
        }
        let client = &mut refresh.client;
        client.allow_extra_call();
        let target = client.target_with(&reversed);
        let reason = "the reverse sort shows whether the vendor heeds the sort";
        let page = client
            .read(&target, client.grid.onward_from(0), reason)
            .await?
            .page;
        if page.len() > 1 && page.repeats(sorted) {
            return Err(ignored(&self.pair));
        }
        Ok(())
    }
}
