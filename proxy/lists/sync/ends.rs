//! Items that end, such as sessions. The query for changes finds an item when it begins, and the
//! query here finds it when it ends.
//!
//! The two queries race. An item that ends between them is in the first query's total, although it then
//! leaves the mirror. If such items explain the whole difference, the total is corrected, and no page is
//! read to look for them. They could hide a difference with another cause, but only until the next refresh.
//!
//! Under a sort by the time of the end, all open items tie, so the order of such a list is not known.

use super::SyncStop;
use super::client::{CountedPage, ignored, unusable};
use super::pair::{has_pair, name_in, range_since};
use super::refresh::{ChangeRefresh, time_in};
use crate::clock::{self, WallTime};
use crate::config::Ends;
use crate::lists::walk::pager::PageWindow;
use crate::message::query;
use foldhash::HashMap;

/// Reads the items that ended from `since` on. They leave a list of open items, and are updated in any other.
/// The vendor gave the total no earlier than `counted_at`, by its own clock.
pub async fn read(
    refresh: &mut ChangeRefresh<'_>,
    ends: &Ends,
    since: WallTime,
    counted_at: WallTime,
) -> Result<(), SyncStop> {
    let client = &mut refresh.client;
    if !client.can_filter_by(&ends.range) {
        return Err(unusable(
            "the list's own query has the parameter that asks what has ended",
        ));
    }
    let mut target = client.target_with(&range_since(&ends.range, since));
    // A filter for open items would leave out the very items that are asked for.
    let open_filter = ends
        .open
        .iter()
        .find(|pair| has_pair(client.target(), pair));
    if let Some(pair) = open_filter {
        target = query::without(&target, |name| name == name_in(pair)).into_owned();
    }

    let mut ended_at = HashMap::default();
    let mut start = 0;
    client.allow_extra_call();
    loop {
        let at = clock::now();
        let window = PageWindow {
            start,
            size: client.grid.largest,
        };
        let CountedPage { page, total } = client
            .read(&target, window, "it asks what has ended")
            .await?;
        for item in &page.items {
            match time_in(item, &ends.field) {
                Some(end) if end.secs() >= since.secs() => ended_at.insert(item.key, end),
                _ => return Err(ignored(&ends.range)),
            };
        }
        if open_filter.is_none() {
            refresh.mirror.update(&page.items, at);
        }
        start += page.len();
        if start >= total {
            break;
        }
    }
    if open_filter.is_some() {
        drop_ended(refresh, &ended_at, counted_at);
    }
    Ok(())
}

fn drop_ended(
    refresh: &mut ChangeRefresh,
    ended_at: &HashMap<u64, WallTime>,
    counted_at: WallTime,
) {
    let mirror = &mut *refresh.mirror;
    let ends = mirror.items().filter_map(|item| ended_at.get(&item.key));
    let maybe_counted = ends.filter(|end| **end >= counted_at).count() as u64;
    mirror.remove(|_, item| ended_at.contains_key(&item.key));
    let (count, total) = (mirror.count(), refresh.total);
    if count < total && total <= count + maybe_counted {
        tracing::debug!(
            id = refresh.client.id(),
            total,
            items = count,
            "items that ended during the refresh explain the total"
        );
        refresh.total = count;
    }
}
