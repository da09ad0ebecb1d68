//! Finds the items that were deleted, or that joined without a new timestamp, by a binary search.
//!
//! The search takes about seven calls for each such item in 90 pages. It needs the order of the list.

use super::refresh::ChangeRefresh;
use super::{SyncStop, changes};
use crate::lists::walk::pager::PageWindow;

/// Reads until the mirror agrees with the total and with every page seen.
pub async fn until_total_agrees(refresh: &mut ChangeRefresh<'_>) -> Result<(), SyncStop> {
    loop {
        let ChangeRefresh {
            client,
            mirror,
            landmarks,
            total,
            ..
        } = &*refresh;
        let Some(window) = landmarks.next_to_read(mirror, *total, client.grid) else {
            return Ok(());
        };
        if !mirror.is_ordered() {
            return Err(client
                .whole_read("the total differs, and the list has no known order to search by"));
        }
        let calls_for_each = u64::from(refresh.pages().ilog2()) + 1;
        let differences = mirror.count().abs_diff(*total);
        if differences * calls_for_each > refresh.pages() {
            return Err(
                client.whole_read("the total differs by so much that a search would cost more")
            );
        }
        read_and_catch_up(
            refresh,
            window,
            "it searches for an item that has come or gone",
        )
        .await?;
    }
}

/// Reads `window`. If the total has grown meanwhile, reads the changes again: new items are cheaper to
/// ask for than to search for. `reason` is for the log.
pub async fn read_and_catch_up(
    refresh: &mut ChangeRefresh<'_>,
    window: PageWindow,
    reason: &str,
) -> Result<(), SyncStop> {
    let total_before = refresh.total;
    let count_before = refresh.mirror.count();
    let places_before = refresh.landmarks.places_in(refresh.mirror);
    let mut landmarks = refresh.landmarks.clone();
    let page = refresh.read_window(window, reason).await?;
    let total_of_page = refresh.total;
    if total_of_page <= total_before {
        return Ok(());
    }
    tracing::debug!(
        id = refresh.client.id(),
        "the total has grown, so the changes are read again"
    );
    changes::read(refresh).await?;
    // If the changes explain all of the growth, what the search has learnt still holds.
    let has_grown_alike = refresh.mirror.count() + total_before == count_before + refresh.total;
    if has_grown_alike {
        landmarks.follow(&places_before, refresh.mirror);
        if refresh.total == total_of_page {
            landmarks.note(window.start, &page.items);
        }
        refresh.landmarks = landmarks;
    }
    Ok(())
}
