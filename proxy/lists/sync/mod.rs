//! Brings a copy of a list up to date for far fewer calls than a walk takes.
//!
//! A refresh by changes has these steps, which `by_changes` takes in turn:
//!
//! 1. Read again the items whose ids were in the paths of writes.
//! 2. Ask what has changed since the last refresh. The answer also gives the total.
//! 3. Make the total add up. If it differs from the copy's count, an item was deleted, or joined without
//!    a new timestamp. A binary search finds its page.
//! 4. Read a few pages again, so that changes which leave no timestamp show within `full_every`.
//! 5. If one of those pages has shown a change that step 2 missed, ask further back.
//!
//! # Terms
//!
//! - The *mirror* is our copy of the list, item by item, with the time at which each item was last read.
//! - A *stamp* is an item's time of last change, on the vendor's clock.
//! - A *landmark* is an item that this refresh has seen at a known position in the vendor's list.
//!
//! # Invariants
//!
//! - A refresh stops, and asks for a whole read, once it has spent what a whole read would have cost.
//! - The vendor's answers are checked against the query. A vendor that ignores a parameter is reported.
//! - A refresh that stops leaves a mirror that must not be used.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `refresh.rs` | What the steps of one refresh share, and how a page of the list corrects the mirror |
//! | `client.rs` | The calls, and the limit on how many there may be |
//! | `pair.rs` | The parameters of `lists.changes` |
//! | `touched.rs` | Step 1 |
//! | `changes.rs`, `ends.rs` | Step 2 |
//! | `repair.rs`, `windows.rs` | Step 3 |
//! | `reread.rs` | Step 4 |
//! | `missed.rs` | Step 5 |
//! | `mirror.rs`, `order.rs` | The copy, and the order of its items |

mod changes;
mod client;
mod ends;
mod mirror;
mod missed;
pub(crate) mod order;
mod pair;
pub(crate) mod refresh;
mod repair;
mod reread;
mod touched;
mod windows;

pub use mirror::{Mirror, SyncState};

use super::{ItemIndex, Lists};
use crate::cache::Read;
use crate::lists::parse::page::Item;
use crate::problem::Problem;
use bytes::Bytes;
use client::SyncClient;
use order::ItemOrder;
use refresh::ChangeRefresh;
use std::time::Duration;

pub struct SyncPlan {
    pub every: Duration,
    pub full_every: Duration,
    /// Segments of the paths of recent writes, any of which may be an item's id.
    pub touched: Vec<String>,
}

/// Why a refresh by changes did not finish. The mirror is then of no more use.
pub enum SyncStop {
    /// Reading the whole list is cheaper, or the only way to be sure.
    ReadWhole,
    /// The vendor refuses or ignores what `lists.changes` describes.
    Unusable(String),
    Failed(Problem),
}

impl Lists {
    /// Takes a whole list apart. That takes time in proportion to the list, so it is for a blocking thread.
    pub fn mirror(&self, read: &Read, body: &Bytes, index: &ItemIndex, state: SyncState) -> Mirror {
        let config = self.table(&read.rules);
        let id_field = config.id_field.as_deref();
        let items: Vec<Item> = index
            .items(body, 0..usize::MAX)
            .map(|item| Item::new(body.slice_ref(item), id_field))
            .collect();
        let order = match (&config.changes, id_field) {
            (Some(changes), Some(id_field)) => {
                ItemOrder::shown_by(items.iter(), changes, id_field, &read.call.target)
            }
            _ => None,
        };
        Mirror::new(items, order, state)
    }

    /// Refreshes `mirror` by changes. Returns a warning if the mirror is good, but something is amiss.
    pub async fn sync(
        &self,
        request: &Read,
        plan: &SyncPlan,
        mirror: &mut Mirror,
    ) -> Result<Option<String>, SyncStop> {
        let client = SyncClient::new(self, request, mirror.count());
        let Some(changes) = &self.table(&request.rules).changes else {
            return Err(client.whole_read("the config has no `lists.changes`"));
        };
        // One page is read as cheaply as its changes, and a few items may seem to be in any order.
        if mirror.count() < client.grid.largest {
            return Err(client.whole_read("the list fits one page"));
        }
        let outcome = by_changes(&mut ChangeRefresh::new(client, changes, mirror), plan).await;
        let id = request.context.id();
        match &outcome {
            Ok(_) => tracing::debug!(
                id,
                items = mirror.count(),
                has_changed = mirror.has_changed,
                "the list is brought up to date by its changes"
            ),
            Err(SyncStop::Unusable(cause)) => {
                tracing::debug!(id, cause, "the list cannot be asked for its changes");
            }
            Err(SyncStop::ReadWhole | SyncStop::Failed(_)) => {}
        }
        outcome
    }
}

async fn by_changes(
    refresh: &mut ChangeRefresh<'_>,
    plan: &SyncPlan,
) -> Result<Option<String>, SyncStop> {
    changes::settle_since(refresh);
    touched::read(refresh, &plan.touched).await?;
    changes::read(refresh).await?;
    repair::until_total_agrees(refresh).await?;
    let mut warning = None;
    match reread::due_pages(refresh, plan).await {
        // The changes have been paid for, so they are served. The next refresh goes on with the pages.
        Err(SyncStop::Failed(problem)) if refresh.mirror.count() == refresh.total => {
            warning = Some(format!(
                "Changes are still read, but pages are not read again in time. {problem}"
            ));
        }
        outcome => outcome?,
    }
    let missed_warning = missed::explain(refresh).await?;
    Ok(missed_warning.or(warning))
}
