//! Reads again the items that writes have named, since a write may leave no timestamp.
//!
//! So after `PATCH /users/7`, the list has user 7 as it is now. Other effects of that write show only by
//! their timestamps, or when their page is read again.

use super::SyncStop;
use super::client::CountedPage;
use super::refresh::ChangeRefresh;
use crate::clock;
use crate::lists::parse::page::Item;

/// An item of the mirror that a write's path has named.
struct TouchedItem<'a> {
    key: u64,
    id: &'a str,
}

/// `segments` are from the paths of writes. Those that are no item's id are passed over.
pub async fn read(refresh: &mut ChangeRefresh<'_>, segments: &[String]) -> Result<(), SyncStop> {
    let ids: foldhash::HashMap<u64, &str> = segments
        .iter()
        .flat_map(|id| Item::keys_of(id).map(|key| (key, &**id)))
        .collect();
    let mut touched = Vec::new();
    for item in refresh.mirror.items() {
        if let Some(id) = ids.get(&item.key) {
            touched.push(TouchedItem { key: item.key, id });
        }
    }
    for batch in touched.chunks(refresh.client.grid.largest as usize) {
        read_batch(refresh, batch).await?;
    }
    Ok(())
}

async fn read_batch(
    refresh: &mut ChangeRefresh<'_>,
    batch: &[TouchedItem<'_>],
) -> Result<(), SyncStop> {
    let client = &mut refresh.client;
    let pair = match &refresh.changes.ids {
        Some(pair) if client.can_filter_by(pair) => pair,
        _ => {
            return Err(
                client.whole_read("a write named an item, which cannot be asked for by its id")
            );
        }
    };
    let ids: Vec<&str> = batch.iter().map(|item| item.id).collect();
    let target = client.target_with(&pair.replace("{ids}", &ids.join(",")));
    let at = clock::now();
    let window = client.grid.onward_from(0);
    let CountedPage { page, total } = match client
        .read(&target, window, "a write named these items")
        .await
    {
        // The query for changes may still work, so it is not given up for this.
        Err(SyncStop::Unusable(_)) => {
            return Err(client.whole_read("the query by ids does not work"));
        }
        outcome => outcome?,
    };
    let was_asked_for = |item: &Item| batch.iter().any(|asked| asked.key == item.key);
    if total > page.len() || !page.items.iter().all(was_asked_for) {
        return Err(client.whole_read("the vendor ignores the filter by ids"));
    }
    refresh.mirror.update(&page.items, at);
    let was_found = |item: &Item| page.items.iter().any(|found| found.key == item.key);
    refresh
        .mirror
        .remove(|_, item| was_asked_for(item) && !was_found(item));
    Ok(())
}
