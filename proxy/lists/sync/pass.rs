//! Reads every item again within `full_every`, a few pages with each refresh.
//!
//! The least recently read page goes first, and no sooner than an even pace needs. So a page that was
//! read anyway, as in the search for a deletion, is not paid for twice.

use super::refresh::Refresh;
use super::windows::Window;
use super::{SyncPlan, SyncStop};
use crate::clock::{self, Moment};
use crate::lists::parse::page::Page;

impl Refresh<'_> {
    /// Reads the pages whose turn has come, for changes that no timestamp shows.
    pub async fn pass_on(&mut self) -> Result<(), SyncStop> {
        let SyncPlan {
            every, full_every, ..
        } = *self.plan;
        let in_time = full_every.saturating_sub(every * 2).max(every / 2);
        if !self.mirror.is_ordered() {
            let is_due = clock::now() >= self.mirror.state.pass_began + in_time;
            return if is_due {
                Err(SyncStop::ReadWhole)
            } else {
                Ok(())
            };
        }
        let pace = in_time.div_f64(self.pages() as f64);
        // One that is behind catches up at about twice its pace, so that a restart costs little.
        let most_pages = (2.5 * every.div_duration_f64(pace)).ceil() as u64;
        let began = clock::now();
        for _ in 0..most_pages {
            let windows = self.least_recently_read();
            // The latest time at which reading can begin, if each page is to have its turn in time.
            let starts = (0..)
                .zip(&windows)
                .map(|(before, (_, read))| *read + in_time - pace * before);
            let is_due = starts
                .min()
                .is_some_and(|start| start < clock::now() + every);
            match windows.first() {
                Some((window, read)) if is_due && *read < began => {
                    self.calls_left += 1;
                    self.read_again(*window).await?;
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// Pages that together hold every item, each with the time at which its oldest was read. The oldest is first.
    fn least_recently_read(&self) -> Vec<(Window, Moment)> {
        let mut items: Vec<(Moment, u64)> = self.mirror.read_times().zip(0..).collect();
        items.sort();
        let mut is_covered = vec![false; items.len()];
        let mut windows = Vec::new();
        for (read, position) in items {
            if !is_covered[position as usize] {
                let window = self
                    .grid
                    .onward_from(position.min(self.total.saturating_sub(1)));
                let covered = is_covered
                    .iter_mut()
                    .skip(window.start as usize)
                    .take(window.size as usize);
                covered.for_each(|is_covered| *is_covered = true);
                windows.push((window, read));
            }
        }
        windows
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
