//! The target of each page: the caller's, with what the gateway or the vendor's link adds. No I/O.
//!
//! The gateway adds the largest page size to the first call. To a vendor's link or cursor it adds that
//! size and the caller's filters, since some vendors leave them out of their links. Other vendors refuse
//! such additions with 400 or 422, and are then asked again with fewer.

use crate::config::{Lists, Paging};
use crate::lists::parse::page::Page;
use crate::message::{link, query};
use std::sync::Arc;

/// Where a page says that the next one is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Next {
    /// Only path and query, so that the token goes nowhere but to the configured origin.
    Link(String),
    Cursor(String),
}

/// What goes beside a vendor's link or cursor. Each refusal takes something away.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Additions {
    Nothing,
    Filters,
    FiltersAndSize,
}

pub struct PageAddress {
    config: Arc<Lists>,
    /// The caller's target without paging parameters.
    base: String,
    /// Whether the first call may carry the page size and position.
    adds_to_first: bool,
    additions: Additions,
}

impl PageAddress {
    pub fn new(config: Arc<Lists>, target: &str) -> PageAddress {
        let base = query::without(target, |name| config.is_paging_param(name)).into_owned();
        PageAddress {
            config,
            base,
            adds_to_first: true,
            additions: Additions::FiltersAndSize,
        }
    }

    pub fn base(&self) -> &str {
        &self.base
    }

    /// The parameter that takes the page size, unless the vendor has refused it.
    pub fn size_param(&self) -> Option<&str> {
        match self.additions {
            Additions::FiltersAndSize => self.config.size_param.as_deref(),
            Additions::Filters | Additions::Nothing => None,
        }
    }

    /// The page size that the first call asks for.
    pub fn first_size(&self) -> Option<u64> {
        let may_ask = self.adds_to_first && self.config.size_on_first_page;
        if may_ask && self.size_param().is_some() {
            self.config.page_size
        } else {
            None
        }
    }

    /// The target of the first page.
    pub fn first(&self) -> String {
        let config = &self.config;
        let mut target = self.base.clone();
        let needs_position = config.position_on_first_page && config.is_positional();
        if needs_position
            && self.adds_to_first
            && let Some(name) = &config.position_param
        {
            query::push(&mut target, name, config.first_position());
        }
        if let (Some(name), Some(size)) = (self.size_param(), self.first_size()) {
            query::push(&mut target, name, size);
        }
        target
    }

    /// After the vendor refused the first call. Returns whether there is a plainer call to try.
    pub fn simplify_first(&mut self) -> bool {
        if self.first() == self.base {
            return false;
        }
        if self.first_size().is_some() {
            self.additions = Additions::Filters;
        }
        self.adds_to_first = false;
        true
    }

    /// `reference` without the parameters that were added to the first call, which a redirect repeats.
    pub fn without_additions(&self, reference: &str) -> String {
        let first = self.first();
        let is_ours = |name: &str| {
            query::get(&self.base, name).is_none() && query::get(&first, name).is_some()
        };
        let (target, fragment) = reference.split_at(reference.find('#').unwrap_or(reference.len()));
        let is_added =
            |name: &str| is_ours(name) && query::get(target, name) == query::get(&first, name);
        format!("{}{fragment}", query::without(target, is_added))
    }

    /// Where `page`, which was read at `from`, leads. The error completes "the next page …".
    pub fn next_of(&self, page: &Page, from: &str) -> Result<Option<Next>, String> {
        // Some vendors give a cursor with the last page too.
        if page.more == Some(false) {
            return Ok(None);
        }
        let Some(next) = &page.next else {
            return Ok(None);
        };
        if self.config.paging == Paging::Cursor && self.config.position_param.is_some() {
            return Ok(Some(Next::Cursor(next.clone())));
        }
        let target = link::resolve(from, next).ok_or("has a next link that is not a URL")?;
        Ok(Some(Next::Link(target)))
    }

    /// The target for `next`, with the additions that it lacks.
    pub fn follow(&self, next: &Next) -> String {
        let mut target = match next {
            Next::Link(link) => link.clone(),
            Next::Cursor(cursor) => self.with_cursor(cursor),
        };
        let given: Vec<String> = query::pairs(&target)
            .map(|(name, _)| name.into_owned())
            .collect();
        let is_missing = |name: &str| !given.iter().any(|given| given == name);
        if self.adds_filters() {
            for (_, pair) in query::pairs(&self.base).filter(|(name, _)| is_missing(name)) {
                query::push_raw(&mut target, pair);
            }
        }
        if let (Some(name), Some(size)) = (self.size_param(), self.config.page_size)
            && is_missing(name)
        {
            query::push(&mut target, name, size);
        }
        target
    }

    fn adds_filters(&self) -> bool {
        self.additions != Additions::Nothing
    }

    fn with_cursor(&self, cursor: &str) -> String {
        let mut target = if self.adds_filters() {
            self.base.clone()
        } else {
            query::path_of(&self.base).to_owned()
        };
        let name = self.config.position_param.as_deref().unwrap_or_default();
        query::push(&mut target, name, cursor);
        target
    }

    /// After the vendor refused what was sent for `next`. Returns whether there is a plainer way to follow it.
    pub fn simplify(&mut self, next: &Next) -> bool {
        let refused = self.follow(next);
        let before = self.additions;
        for fewer in [Additions::Filters, Additions::Nothing] {
            if fewer >= before {
                continue;
            }
            self.additions = fewer;
            if self.follow(next) != refused {
                return true;
            }
        }
        self.additions = before;
        false
    }
}
