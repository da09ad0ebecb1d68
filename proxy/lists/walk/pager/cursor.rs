//! Follows links or cursors that are opaque, and so hold their place when the list changes.

use crate::lists::parse::page::Page;
use crate::lists::parse::signs::Kind;
use crate::lists::walk::address::Next;
use crate::lists::walk::collected::Collected;
use crate::lists::walk::verdict::{Continuity, Doubt, End, Evidence};
use std::sync::Arc;

pub const LOOP: &str = "is one that was already read, so the vendor's links go in a loop";

enum State {
    Following(Next),
    Ended(End),
}

pub struct Chain {
    state: State,
    followed: foldhash::HashSet<Next>,
    last: Arc<Page>,
    /// The longest page so far.
    size: u64,
    reads: u64,
    /// The first total, less every change to it since: a change may take an unread item away.
    owed: Option<u64>,
    first_total: Option<u64>,
    doubt: Option<Doubt>,
}

impl Chain {
    pub fn start(first: Arc<Page>, next: Option<Next>, collected: &mut Collected) -> Chain {
        collected.take(&first, 0);
        let has_cursor_field =
            first.more.is_some() || first.matched.iter().any(|key| key.starts_with("cursor"));
        let end = match first.len() {
            0 => End::EmptyPage,
            _ if has_cursor_field => End::LastPage,
            _ => End::NoCursor,
        };
        let total = first.total.or(first.signs.total().map(|(total, _)| total));
        Chain {
            followed: next.iter().cloned().collect(),
            state: next.map_or(State::Ended(end), State::Following),
            size: first.len().max(1),
            reads: 1,
            owed: total,
            first_total: first.total,
            doubt: None,
            last: first,
        }
    }

    pub fn wanted(&self) -> Option<&Next> {
        match &self.state {
            State::Following(next) => Some(next),
            State::Ended(_) => None,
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
        let is_unpaged = page.missing.is_some() || page.repeats(&self.last);
        if self.reads == 2 && is_unpaged && !self.last.says_more() {
            self.state = State::Ended(End::NoCursor);
            return Ok(());
        }
        self.size = self.size.max(page.len());
        let total_of = |page: &Page| page.total.or(page.signs.total().map(|(total, _)| total));
        if let Some((before, now)) = total_of(&self.last).zip(total_of(&page)) {
            self.owed = self
                .owed
                .map(|owed| owed.saturating_sub(before.abs_diff(now)));
        }
        // Some cursors include the item that they name.
        let includes_cursor = page
            .items
            .first()
            .is_some_and(|item| item.has_id && Some(item.key) == self.last.last_key());
        let repeats = collected.repeats_in(&page);
        if repeats > usize::from(includes_cursor) {
            self.doubt = Some(Doubt::UnstableOrder);
        }
        let was_promised = self
            .last
            .more
            .unwrap_or_else(|| self.last.signs.given(Kind::More).is_some());
        if page.items.is_empty() && was_promised {
            self.doubt.get_or_insert(Doubt::EmptyAfterMore);
        }
        let adds_nothing = page.items.len() == usize::from(includes_cursor);
        let leads_to_itself = next.is_some() && next.as_ref() == self.wanted();
        self.state = match next {
            _ if adds_nothing && leads_to_itself => State::Ended(End::EmptyPage),
            Some(next) if !self.followed.insert(next.clone()) => return Err(LOOP.into()),
            Some(next) => State::Following(next),
            None if page.items.is_empty() => State::Ended(End::EmptyPage),
            None => State::Ended(End::LastPage),
        };
        collected.take(&page, 0);
        self.last = page;
        Ok(())
    }

    pub fn total(&self) -> Option<u64> {
        self.first_total
    }

    pub fn pages(&self) -> u64 {
        let by_total = self
            .first_total
            .map_or(0, |total| total.div_ceil(self.size));
        if self.wanted().is_some() {
            by_total.max(self.reads + 1)
        } else {
            0
        }
    }

    pub fn calls_left(&self, collected: &Collected) -> u64 {
        let unread = self
            .first_total
            .unwrap_or(0)
            .saturating_sub(collected.count());
        if self.wanted().is_some() {
            unread.div_ceil(self.size).max(1)
        } else {
            0
        }
    }

    pub fn evidence(&self) -> Option<Evidence<'_>> {
        let State::Ended(end) = self.state else {
            return None;
        };
        let continuity = if self.reads == 1 {
            Continuity::OnePage
        } else {
            Continuity::OpaqueCursor
        };
        Some(Evidence {
            end,
            continuity,
            doubt: self.doubt.clone(),
            last: &self.last,
            owed: self.owed,
            steady_total: self.first_total.filter(|total| self.owed == Some(*total)),
        })
    }
}
