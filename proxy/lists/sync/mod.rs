//! Brings a copy of a list up to date for far fewer calls than a walk takes.

mod changes;
mod ends;
mod mirror;
pub(crate) mod order;
pub(crate) mod refresh;
mod reread;
mod windows;

pub use mirror::{Mirror, SyncState};

use super::{ItemIndex, Lists};
use crate::cache::Read;
use crate::config::Paging;
use crate::lists::parse::page::Item;

use crate::problem::Problem;
use bytes::Bytes;

use order::Order;
use refresh::Refresh;
use std::time::Duration;
use windows::{Grid, Landmarks};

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
    /// Takes time in proportion to the list, so it is for a blocking thread.
    pub fn mirror(&self, read: &Read, body: &Bytes, index: &ItemIndex, state: SyncState) -> Mirror {
        let config = self.table(&read.rules);
        let id_field = config.id_field.as_deref();
        let items: Vec<Item> = index
            .items(body, 0..usize::MAX)
            .map(|item| Item::new(body.slice_ref(item), id_field))
            .collect();
        let order = config
            .changes
            .as_ref()
            .zip(id_field)
            .and_then(|(changes, id_field)| {
                Order::shown_by(items.iter(), changes, id_field, &read.call.target)
            });
        Mirror::new(items, order, state)
    }

    /// Returns a warning if the mirror is good, but something is amiss.
    pub async fn sync(
        &self,
        request: &Read,
        plan: &SyncPlan,
        mirror: &mut Mirror,
    ) -> Result<Option<String>, SyncStop> {
        let config = self.table(&request.rules);
        let changes = config.changes.as_ref().ok_or(SyncStop::ReadWhole)?;
        let grid = Grid {
            largest: config.page_size.unwrap_or(1),
            is_numbered: config.paging == Paging::Page,
        };
        let total = mirror.count();
        // One page is read as cheaply as its changes, and a few items may seem to be in any order.
        if total < grid.largest {
            return Err(SyncStop::ReadWhole);
        }
        let mut refresh = Refresh {
            lists: self,
            request,
            config,
            changes,
            plan,
            mirror,
            grid,
            calls_left: total.div_ceil(grid.largest) + 2,
            total,
            landmarks: Landmarks::default(),
            latest_change: None,
            unexplained: Vec::new(),
        };
        refresh.run().await
    }
}
