//! Changes that a page of the list has shown, and the query for changes has not.
//!
//! Such a change may have come just after the query. If a second query lacks it too, the vendor's times
//! lag or are in another zone, and other changes are being missed as well. So the query reaches further
//! back until it finds this change.

use super::client::unusable;
use super::refresh::ChangeRefresh;
use super::{SyncStop, changes, repair};
use crate::config::Span;
use std::time::Duration;

/// How much further back the query asks each time that it has missed a change. The last covers any time zone.
const REACHES: [Duration; 4] = [
    Duration::from_secs(600),
    Duration::from_secs(3600),
    Duration::from_secs(6 * 3600),
    Duration::from_secs(26 * 3600),
];

/// Asks for changes until none is unexplained. Returns a warning if the query had to reach further back.
pub async fn explain(refresh: &mut ChangeRefresh<'_>) -> Result<Option<String>, SyncStop> {
    let mut warning = None;
    while !refresh.unexplained.is_empty() {
        let mut missed = std::mem::take(&mut refresh.unexplained);
        tracing::debug!(
            id = refresh.client.id(),
            missed = missed.len(),
            reach_s = refresh.mirror.state.reach.as_secs(),
            "a page showed changes that the query did not, so the query is made again"
        );
        refresh.client.allow_extra_call();
        let found = changes::read(refresh).await?;
        missed.retain(|key| !found.contains(key));
        // A deleted item is in no answer, so only the items that are still there count.
        repair::until_total_agrees(refresh).await?;
        let keys = refresh.mirror.items().map(|item| item.key);
        refresh.unexplained = keys.filter(|key| missed.contains(key)).collect();
        if refresh.unexplained.is_empty() {
            break;
        }
        let state = &mut refresh.mirror.state;
        let Some(further) = REACHES.into_iter().find(|reach| *reach > state.reach) else {
            return Err(unusable("the query for changes misses some"));
        };
        state.reach = further;
        warning = Some(format!(
            "The query for changes missed a change, so it now reaches {} further back. The vendor's times may lag or be in another zone: raise `lists.changes.overlap`.",
            Span(further)
        ));
    }
    Ok(warning)
}
