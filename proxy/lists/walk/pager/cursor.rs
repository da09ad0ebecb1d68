//! Follows links or cursors that are opaque, and so hold their place when the list changes. No I/O.

use crate::lists::parse::page::Page;
use crate::lists::parse::signs::SignKind;
use crate::lists::walk::address::Next;
use crate::lists::walk::collected::Collected;
use crate::lists::walk::verdict::{Continuity, Doubt, End, WalkEvidence};
use std::sync::Arc;

/// Completes "the next page …".
pub const LOOP: &str = "is one that was already read, so the vendor's links go in a loop";

enum CursorState {
    Following(Next),
    Ended(End),
}

pub struct CursorPager {
    state: CursorState,
    followed: foldhash::HashSet<Next>,
    last: Arc<Page>,
    /// The length of the longest page so far.
    size: u64,
    reads: u64,
    /// The first total, less every change to it since: a change may take an unread item away.
    owed: Option<u64>,
    first_total: Option<u64>,
    doubt: Option<Doubt>,
}

impl CursorPager {
    /// `next` is where `first` leads.
    pub fn start(first: Arc<Page>, next: Option<Next>, collected: &mut Collected) -> CursorPager {
        collected.take(&first, 0);
        let end = if first.items.is_empty() {
            End::EmptyPage
        } else if first.more.is_some() || first.has_cursor_place {
            End::LastPage
        } else {
            End::NoCursor
        };
        CursorPager {
            followed: next.iter().cloned().collect(),
            state: next.map_or(CursorState::Ended(end), CursorState::Following),
            size: first.len().max(1),
            reads: 1,
            owed: first.any_total(),
            first_total: first.total,
            doubt: None,
            last: first,
        }
    }

    pub fn wanted(&self) -> Option<&Next> {
        match &self.state {
            CursorState::Following(next) => Some(next),
            CursorState::Ended(_) => None,
        }
    }

    /// `next` is where `page` leads. The error completes "the next page …".
    pub fn accept(
        &mut self,
        page: Arc<Page>,
        next: Option<Next>,
        collected: &mut Collected,
    ) -> Result<(), String> {
        self.reads += 1;
        // A cursor that is taken from an item is only a guess that this path has paging.
        let follows_a_guess = self.reads == 2 && !self.last.says_more();
        let is_unpaged = page.missing.is_some() || page.repeats(&self.last);
        if follows_a_guess && is_unpaged {
            self.state = CursorState::Ended(End::NoCursor);
            return Ok(());
        }
        self.size = self.size.max(page.len());
        if let (Some(before), Some(now)) = (self.last.any_total(), page.any_total()) {
            let change = before.abs_diff(now);
            self.owed = self.owed.map(|owed| owed.saturating_sub(change));
        }

        let expected_repeats = usize::from(self.starts_with_last_item(&page));
        if collected.repeats_in(&page) > expected_repeats {
            self.doubt = Some(Doubt::UnstableOrder);
        }
        if page.items.is_empty() && self.was_more_promised() {
            self.doubt.get_or_insert(Doubt::EmptyAfterMore);
        }
        let adds_nothing = page.items.len() == expected_repeats;
        self.state = self.state_after(&page, next, adds_nothing)?;
        collected.take(&page, 0);
        self.last = page;
        Ok(())
    }

    /// Some cursors include the item that they name.
    fn starts_with_last_item(&self, page: &Page) -> bool {
        let Some(item) = page.items.first() else {
            return false;
        };
        item.has_id && Some(item.key) == self.last.last_key()
    }

    /// Whether a flag of the last page said that there is more. A cursor alone promises nothing.
    fn was_more_promised(&self) -> bool {
        match self.last.more {
            Some(more) => more,
            None => self.last.signs.given(SignKind::More).is_some(),
        }
    }

    fn state_after(
        &mut self,
        page: &Page,
        next: Option<Next>,
        adds_nothing: bool,
    ) -> Result<CursorState, String> {
        let Some(next) = next else {
            let end = if page.items.is_empty() {
                End::EmptyPage
            } else {
                End::LastPage
            };
            return Ok(CursorState::Ended(end));
        };
        let leads_to_itself = self.wanted() == Some(&next);
        if adds_nothing && leads_to_itself {
            return Ok(CursorState::Ended(End::EmptyPage));
        }
        let is_new = self.followed.insert(next.clone());
        if !is_new {
            return Err(LOOP.into());
        }
        Ok(CursorState::Following(next))
    }

    pub fn total(&self) -> Option<u64> {
        self.first_total
    }

    /// The pages that the list is known to have, or 0 once it has ended.
    pub fn pages(&self) -> u64 {
        if self.wanted().is_none() {
            return 0;
        }
        let by_total = self.first_total.unwrap_or(0).div_ceil(self.size);
        by_total.max(self.reads + 1)
    }

    pub fn calls_left(&self, collected: &Collected) -> u64 {
        if self.wanted().is_none() {
            return 0;
        }
        let total = self.first_total.unwrap_or(0);
        let unread = total.saturating_sub(collected.count());
        unread.div_ceil(self.size).max(1)
    }

    /// `None` until the pager has ended.
    pub fn evidence(&self) -> Option<WalkEvidence<'_>> {
        let CursorState::Ended(end) = self.state else {
            return None;
        };
        let continuity = if self.reads == 1 {
            Continuity::OnePage
        } else {
            Continuity::OpaqueCursor
        };
        Some(WalkEvidence {
            end,
            continuity,
            doubt: self.doubt.clone(),
            last: &self.last,
            owed: self.owed,
            steady_total: self.first_total.filter(|total| self.owed == Some(*total)),
        })
    }
}
