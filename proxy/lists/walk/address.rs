//! The target of each page: the caller's, with what the gateway or the vendor's link adds. No I/O.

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

pub struct Address {
    config: Arc<Lists>,
    /// The caller's target without paging parameters.
    base: String,
    /// Whether the first call may carry the page size and position.
    adds_to_first: bool,
    additions: Additions,
}

impl Address {
    pub fn new(config: Arc<Lists>, target: &str) -> Address {
        let base = query::without(target, |name| config.is_paging_param(name)).into_owned();
        Address {
            config,
            base,
            adds_to_first: true,
            additions: Additions::FiltersAndSize,
        }
    }

    pub fn base(&self) -> &str {
        &self.base
    }

    pub fn size_param(&self) -> Option<&str> {
        self.config
            .size_param
            .as_deref()
            .filter(|_| self.additions == Additions::FiltersAndSize)
    }

    /// The page size that the first call asks for.
    pub fn first_size(&self) -> Option<u64> {
        self.size_param()
            .and(self.config.page_size)
            .filter(|_| self.adds_to_first && self.config.size_on_first_page)
    }

    pub fn first(&self) -> String {
        let config = &self.config;
        let mut target = self.base.clone();
        let sends_position =
            self.adds_to_first && config.position_on_first_page && config.is_positional();
        if let Some(name) = config.position_param.as_deref().filter(|_| sends_position) {
            query::push(&mut target, name, config.first_position());
        }
        if let Some((name, size)) = self.size_param().zip(self.first_size()) {
            query::push(&mut target, name, size);
        }
        target
    }

    /// After the vendor refused the first call. Returns whether there is a plainer one to try.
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
        let Some(next) = page.next.as_ref().filter(|_| page.more != Some(false)) else {
            return Ok(None);
        };
        if self.config.paging == Paging::Cursor && self.config.position_param.is_some() {
            return Ok(Some(Next::Cursor(next.clone())));
        }
        let target = link::resolve(from, next).ok_or("has a next link that is not a URL")?;
        Ok(Some(Next::Link(target)))
    }

    pub fn follow(&self, next: &Next) -> String {
        let keeps_filters = self.additions >= Additions::Filters;
        let mut target = match next {
            Next::Link(link) => link.clone(),
            Next::Cursor(cursor) => {
                let mut target = if keeps_filters {
                    &self.base
                } else {
                    query::path_of(&self.base)
                }
                .to_owned();
                query::push(
                    &mut target,
                    self.config.position_param.as_deref().unwrap_or_default(),
                    cursor,
                );
                target
            }
        };
        let given: Vec<String> = query::pairs(&target)
            .map(|(name, _)| name.into_owned())
            .collect();
        let is_missing = |name: &str| !given.iter().any(|given| given == name);
        for (_, pair) in
            query::pairs(&self.base).filter(|(name, _)| keeps_filters && is_missing(name))
        {
            query::push_raw(&mut target, pair);
        }
        if let Some((name, size)) = self
            .size_param()
            .filter(|name| is_missing(name))
            .zip(self.config.page_size)
        {
            query::push(&mut target, name, size);
        }
        target
    }

    /// After the vendor refused what was sent for `next`. Returns whether there is a barer way to follow it.
    pub fn simplify(&mut self, next: &Next) -> bool {
        let refused = self.follow(next);
        let before = self.additions;
        for additions in [Additions::Filters, Additions::Nothing]
            .into_iter()
            .filter(|fewer| *fewer < before)
        {
            self.additions = additions;
            if self.follow(next) != refused {
                return true;
            }
        }
        self.additions = before;
        false
    }
}
