//! How a window of a list is asked for, and whether a vendor's link is a position in disguise. No I/O.

use super::address::{Address, Next};
use super::pager::{LOOP, Unit, Window};
use crate::lists::parse::page::Page;
use crate::message::query;

const OFFSET_NAMES: [&str; 9] = [
    "offset",
    "skip",
    "start",
    "startat",
    "startindex",
    "from",
    "pageoffset",
    "index",
    "o",
];
const PAGE_NAMES: [&str; 8] = [
    "page",
    "p",
    "pg",
    "pagenumber",
    "pagenum",
    "pageno",
    "pageindex",
    "currentpage",
];
const SIZE_NAMES: [&str; 8] = [
    "limit",
    "perpage",
    "pagesize",
    "count",
    "size",
    "top",
    "maxresults",
    "pagelimit",
];

pub enum Positions {
    /// The gateway sets the parameter `name`, whose first value is `origin`, in `template`.
    Parameter {
        template: Option<Next>,
        name: String,
        unit: Unit,
        origin: u64,
    },
    /// Only the vendor's own links lead to pages. The first is for the second page.
    Links(Vec<Next>),
}

/// A parameter of a next link that is a page number or an offset.
pub struct Disguised {
    pub name: String,
    pub unit: Unit,
    pub origin: u64,
    /// Its name says so too, and the link holds nothing else that could tie it to this page.
    pub is_free: bool,
}

fn is_among(name: &str, names: &[&str]) -> bool {
    let letters: String = name.chars().filter(char::is_ascii_alphabetic).collect();
    names.contains(&&*letters.to_ascii_lowercase())
}

pub fn is_size_name(name: &str) -> bool {
    is_among(name, &SIZE_NAMES)
}

/// `target` is where `first`, which was read at `from`, leads. `None` if it is opaque.
pub fn disguised(from: &str, target: &str, first: &Page, id_field: &str) -> Option<Disguised> {
    let len = first.len();
    let last_id = first.items.last()?.field(id_field);
    let is_new =
        |name: &str| !is_size_name(name) && query::get(from, name) != query::get(target, name);
    let new: Vec<_> = query::pairs(target)
        .map(|(name, _)| name)
        .filter(|name| is_new(name))
        .collect();
    let in_query = new.iter().find_map(|name| {
        let text = query::get(target, name)?;
        let number = text
            .parse::<u64>()
            .ok()
            .filter(|number| number.to_string() == text)?;
        let is_page = is_among(name, &PAGE_NAMES);
        let is_offset = is_among(name, &OFFSET_NAMES);
        let (unit, origin) = match number {
            1 | 2 if is_page => (Unit::Page, number - 1),
            _ if is_offset && (len..=len + 1).contains(&number) => (Unit::Item, number - len),
            _ if last_id.as_ref() == Some(&text) => return None,
            2 => (Unit::Page, 1),
            _ if number == len => (Unit::Item, 0),
            _ => return None,
        };
        Some(Disguised {
            name: name.to_string(),
            unit,
            origin,
            is_free: (is_page || is_offset) && new.len() == 1,
        })
    });
    let path = query::path_of(target);
    let is_in_path = path != query::path_of(from) && path.trim_end_matches('/').ends_with("/2");
    in_query.or_else(|| {
        is_in_path.then(|| Disguised {
            name: String::new(),
            unit: Unit::Page,
            origin: 1,
            is_free: false,
        })
    })
}

impl Positions {
    /// The value of the position parameter for `window`.
    pub fn number(&self, window: Window) -> Option<u64> {
        match self {
            Positions::Parameter {
                unit: Unit::Page,
                origin,
                ..
            } => Some(window.start / window.size + origin),
            Positions::Parameter {
                unit: Unit::Item,
                origin,
                ..
            } => Some(window.start + origin),
            Positions::Links(_) => None,
        }
    }

    /// The vendor's link or cursor that the target for `window` is made of.
    pub fn link(&self, window: Window) -> Option<&Next> {
        match self {
            Positions::Parameter { template, .. } => template.as_ref(),
            Positions::Links(links) => {
                links.get((window.start / window.size).checked_sub(1)? as usize)
            }
        }
    }

    pub fn target(&self, address: &Address, window: Window) -> String {
        let linked = self.link(window).map(|link| address.follow(link));
        let Positions::Parameter { name, .. } = self else {
            return linked.unwrap_or_else(|| address.first());
        };
        let size_param = address.size_param();
        let is_ours = |other: &str| other == name || Some(other) == size_param;
        let mut target =
            query::without(linked.as_deref().unwrap_or(address.base()), is_ours).into_owned();
        query::push(&mut target, name, self.number(window).unwrap_or_default());
        if let Some(size_param) = size_param {
            query::push(&mut target, size_param, window.size);
        }
        target
    }

    /// Notes where the page read at `window` leads. The error completes "the next page …".
    pub fn note(&mut self, window: Window, next: Next) -> Result<(), String> {
        let Positions::Links(links) = self else {
            return Ok(());
        };
        let index = (window.start / window.size) as usize;
        if links.iter().take(index).any(|earlier| *earlier == next) {
            return Err(LOOP.into());
        }
        match links.get_mut(index) {
            Some(known) => *known = next,
            None => links.push(next),
        }
        Ok(())
    }
}
