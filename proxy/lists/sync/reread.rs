//! Reads every item again within `full_every`, a few pages with each refresh. Timestamps miss some changes.
//!
//! The least recently read page goes first, and no sooner than an even pace needs. So a page that was
//! read anyway, as in the search for a deletion, is not paid for twice. A list whose order is not known
//! cannot be corrected page by page, and gets one whole read every `full_every` instead.

use super::refresh::ChangeRefresh;
use super::{SyncPlan, SyncStop, repair};
use crate::clock::{self, Moment};
use crate::lists::walk::pager::PageWindow;
use std::time::Duration;

/// Numbered pages do not start just where the next item is, so a few more are needed than the list has.
const HEADROOM: f64 = 1.15;
/// A list that is behind catches up at this many times its pace, so that a restart costs little.
const CATCH_UP: f64 = 2.2;
/// At how many ages the items are looked at, evenly from the oldest to now.
const SAMPLES: u32 = 12;

struct Pace {
    /// The time between two refreshes.
    every: Duration,
    /// An item is to be read again at this age, which leaves two refreshes to spare.
    max_age: Duration,
    /// The time that each page gets.
    per_page: Duration,
}

/// Reads the pages whose turn has come.
pub async fn due_pages(refresh: &mut ChangeRefresh<'_>, plan: &SyncPlan) -> Result<(), SyncStop> {
    let every = plan.every;
    let max_age = plan.full_every.saturating_sub(every * 2).max(every / 2);
    if !refresh.mirror.is_ordered() {
        if clock::now() >= refresh.mirror.state.pass_began + max_age {
            return Err(refresh
                .client
                .whole_read("`full_every` is due, and the list has no known order"));
        }
        return Ok(());
    }
    let pace = Pace {
        every,
        max_age,
        per_page: max_age.div_f64(refresh.pages() as f64 * HEADROOM),
    };
    let most_pages = (CATCH_UP * every.div_duration_f64(pace.per_page)).ceil() as u64;
    let began = clock::now();
    for _ in 0..most_pages {
        let Some(window) = next_due(refresh, &pace, began) else {
            break;
        };
        refresh.client.allow_extra_call();
        read_again(refresh, window).await?;
    }
    Ok(())
}

/// The page with the least recently read item, if that cannot wait for the next refresh. An item that
/// was read since this step `began` is not read twice.
fn next_due(refresh: &ChangeRefresh, pace: &Pace, began: Moment) -> Option<PageWindow> {
    let oldest = refresh.mirror.read_times().min()?;
    if oldest >= began {
        return None;
    }
    let now = clock::now();
    // Whether the items that were read by some time would be late, if the next refresh began on them.
    let would_be_late = |read_by: Moment| {
        let pages = pages_with_items_read_by(refresh, read_by).len() as u32;
        let done_at = now + pace.every + pace.per_page * pages;
        read_by + pace.max_age < done_at
    };
    let mut samples = (0..SAMPLES).map(|sample| oldest + now.since(oldest) * sample / SAMPLES);
    if !samples.any(would_be_late) {
        return None;
    }
    pages_with_items_read_by(refresh, oldest).first().copied()
}

/// The fewest pages that hold every item which was last read at `time` or earlier.
fn pages_with_items_read_by(refresh: &ChangeRefresh, time: Moment) -> Vec<PageWindow> {
    let last_position = refresh.total.saturating_sub(1);
    let mut windows: Vec<PageWindow> = Vec::new();
    for (position, read) in (0..).zip(refresh.mirror.read_times()) {
        let is_covered = windows.last().is_some_and(|last| position < last.end());
        if read <= time && !is_covered {
            windows.push(refresh.client.grid.onward_from(position.min(last_position)));
        }
    }
    windows
}

async fn read_again(refresh: &mut ChangeRefresh<'_>, window: PageWindow) -> Result<(), SyncStop> {
    let reason = "the page is due to be read again within `full_every`";
    // Items that begin and end move the total all the time. The next refresh finds them at no cost.
    if refresh.changes.ends.is_some() {
        refresh.read_window(window, reason).await?;
        return Ok(());
    }
    repair::read_and_catch_up(refresh, window, reason).await?;
    repair::until_total_agrees(refresh).await
}
