//! The pass that reads every page again within `full_every`, a few with each refresh.

use super::refresh::Refresh;
use super::windows::Window;
use super::{SyncPlan, SyncStop};
use crate::clock;
use crate::lists::parse::page::Page;

impl Refresh<'_> {
    /// Reads the pages whose turn has come in the pass over the whole list, for changes that no timestamp shows.
    pub async fn pass_on(&mut self) -> Result<(), SyncStop> {
        let SyncPlan {
            every, full_every, ..
        } = *self.plan;
        let pages = self.pages() as f64;
        let in_time = full_every.saturating_sub(every * 2);
        if !self.mirror.is_ordered() {
            let is_due = clock::now() >= self.mirror.state.pass_began + in_time;
            return if is_due {
                Err(SyncStop::ReadWhole)
            } else {
                Ok(())
            };
        }
        // An item may be read a page early in one pass, and a refresh late in the next.
        let period = in_time.mul_f64(pages / (pages + 1.0)).max(every / 2);
        // A pass that is behind catches up at about twice its pace, so that a restart costs little.
        let most_pages = (2.5 * pages * every.div_duration_f64(period)).ceil() as u64;
        for _ in 0..most_pages {
            let now = clock::now();
            let state = &self.mirror.state;
            let reached = state
                .passed
                .as_ref()
                .map(|item| self.mirror.position(item.as_bytes()) as u64);
            let due = (now + every)
                .since(state.pass_began)
                .div_duration_f64(period)
                * self.mirror.count() as f64;
            if now < state.pass_began || reached.is_some_and(|reached| reached as f64 >= due) {
                break;
            }
            let window = self
                .grid
                .onward_from(reached.unwrap_or(0).min(self.total.saturating_sub(1)));
            self.calls_left += 1;
            let page = self.read_again(window).await?;
            let is_last = page
                .total
                .is_some_and(|total| window.start + page.len() >= total);
            let passed = self
                .mirror
                .state
                .passed
                .as_ref()
                .map(|item| self.mirror.position(item.as_bytes()));
            let leaves_gap = window.start > 0
                && page
                    .items
                    .first()
                    .is_none_or(|first| Some(self.mirror.position(&first.bytes)) > passed);
            let state = &mut self.mirror.state;
            if leaves_gap {
                continue;
            }
            state.passed = page
                .items
                .last()
                .filter(|_| !is_last)
                .map(|item| String::from_utf8_lossy(&item.bytes).into_owned());
            if is_last {
                state.pass_began = (state.pass_began + period).max(now - every);
                break;
            }
        }
        Ok(())
    }

    async fn read_again(&mut self, window: Window) -> Result<Page, SyncStop> {
        // Items that begin and end move the total all the time. The next refresh finds them at no cost.
        if self.changes.ends.is_some() {
            return self.read_window(window).await;
        }
        let page = self.read_and_catch_up(window).await?;
        self.repair().await?;
        Ok(page)
    }
}
