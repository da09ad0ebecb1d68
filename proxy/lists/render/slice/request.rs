//! Which page of a list a request asks for. No I/O.

use crate::config::{Lists, Paging};
use crate::lists::walk::pager::{PageWindow, Unit};
use crate::message::query;

/// These count beside the configured names, where `lists.params` covers them.
const JSON_API_NUMBER: &str = "page[number]";
const USUAL_NUMBER: &str = "page";
const USUAL_SIZES: [&str; 2] = ["page[size]", "per_page"];

/// A request for one page.
#[derive(Clone)]
pub struct PageRequest {
    /// The target of the whole list.
    pub whole: String,
    pub target: String,
    /// The name under which the caller gives the position.
    position_name: String,
    /// The page's number or offset.
    pub position: u64,
    /// The number or offset of the first page.
    first: u64,
    unit: Unit,
    pub size: Option<u64>,
}

impl PageRequest {
    /// `None` unless `target` asks for one page by number or offset, in a way that leaves no doubt.
    pub fn of(config: &Lists, target: &str) -> Option<PageRequest> {
        let (position_name, unit) = match config.paging {
            Paging::Page => (config.position_param.clone()?, Unit::Page),
            Paging::Offset => (config.position_param.clone()?, Unit::Item),
            // Links that carry a page number are pages by number to a caller that writes its own.
            Paging::Link if config.is_paging_param(USUAL_NUMBER) => {
                (USUAL_NUMBER.into(), Unit::Page)
            }
            Paging::Link | Paging::Cursor | Paging::None => return None,
        };
        let mut request = PageRequest {
            whole: query::without(target, |name| config.is_paging_param(name)).into_owned(),
            target: target.to_owned(),
            position_name,
            position: config.first_position(),
            first: config.first_position(),
            unit,
            size: None,
        };
        let mut has_position = false;
        for (name, _) in query::pairs(target).filter(|(name, _)| config.is_paging_param(name)) {
            let number: u64 = query::get(target, &name)?.parse().ok()?;
            let gives_size = is_size_name(config, &name) && number > 0;
            let gives_position = request.is_position_name(config, &name) && number >= request.first;
            if gives_size && request.size.is_none() {
                request.size = Some(number);
            } else if gives_position && !has_position {
                has_position = true;
                request.position = number;
                request.position_name = name.into_owned();
            } else {
                // Vendors differ in what they make of a second size or position, or of one out of range.
                return None;
            }
        }
        Some(request)
    }

    fn is_position_name(&self, config: &Lists, name: &str) -> bool {
        let is_alias = config.position_aliases.iter().any(|alias| alias == name);
        name == self.position_name || name == JSON_API_NUMBER || is_alias
    }

    pub fn is_first(&self) -> bool {
        self.position == self.first
    }

    /// How many items stand before it, where pages have `size` items.
    pub fn start(&self, size: u64) -> Option<u64> {
        let index = self.position - self.first;
        match self.unit {
            Unit::Page => index.checked_mul(size),
            Unit::Item => Some(index),
        }
    }

    /// The start of a page that holds the item at `position`.
    pub fn page_start(&self, position: u64, size: u64) -> u64 {
        PageWindow::holding(position, size, self.unit).start
    }

    /// The same request for the page that starts at `start`.
    pub fn at(&self, start: u64, size: u64) -> PageRequest {
        let name = &self.position_name;
        let position = self.first + PageWindow { start, size }.index(self.unit);
        let mut target = query::without(&self.target, |other| other == name).into_owned();
        query::push(&mut target, name, position);
        PageRequest {
            target,
            position,
            ..self.clone()
        }
    }
}

fn is_size_name(config: &Lists, name: &str) -> bool {
    let mut configured = config.size_param.iter().chain(&config.size_aliases);
    USUAL_SIZES.contains(&name) || configured.any(|other| other == name)
}
