//! Reads every item again within `full_every`, a few pages with each refresh.
//!
//! The least recently read page goes first, and no sooner than an even pace needs. So a page that was
//! read anyway, as in the search for a deletion, is not paid for twice.

use super::refresh::Refresh;
use super::windows::Window;
use super::{SyncPlan, SyncStop};
use crate::clock::{self, Moment};
use crate::lists::parse::page::Page;

/// Numbered pages do not start just where the next item is, so a few more are needed than the list has.
const HEADROOM: f64 = 1.15;
/// The ages at which the items are looked at, evenly from the oldest to now.
const SAMPLES: u32 = 12;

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
        let pace = in_time.div_f64(self.pages() as f64 * HEADROOM);
        // One that is behind catches up at about twice its pace, so that a restart costs little.
        let most_pages = (2.2 * every.div_duration_f64(pace)).ceil() as u64;
        let began = clock::now();
        for _ in 0..most_pages {
            let Some(oldest) = self
                .mirror
                .read_times()
                .min()
                .filter(|oldest| *oldest < began)
            else {
                break;
            };
            // Whether all that was read by some time must be begun now, if it is to be read again in time.
            let now = clock::now();
            let is_due = (0..SAMPLES).any(|sample| {
                let read_by = oldest + now.since(oldest) * sample / SAMPLES;
                read_by + in_time
                    < now + every + pace * self.pages_with_items_read_by(read_by).len() as u32
            });
            match self.pages_with_items_read_by(oldest).first() {
                Some(window) if is_due => {
                    self.calls_left += 1;
                    self.read_again(*window).await?;
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// The fewest pages that hold every item which was last read at `time` or earlier.
    fn pages_with_items_read_by(&self, time: Moment) -> Vec<Window> {
        let mut windows: Vec<Window> = Vec::new();
        for (position, read) in (0..).zip(self.mirror.read_times()) {
            let is_covered = windows
                .last()
                .is_some_and(|last| position < last.start + last.size);
            if read <= time && !is_covered {
                windows.push(
                    self.grid
                        .onward_from(position.min(self.total.saturating_sub(1))),
                );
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
