//! How a window of a list is asked for, and whether a vendor's link is a position in disguise. No I/O.
//!
//! A link or cursor that carries a page number or an offset does not hold its place when the list
//! changes. So such a list is read by position, like a list whose config says so.

use super::address::{Next, PageAddress};
use super::pager::{LOOP, Layout, PageWindow, Unit, wants_overlap};
use crate::config::{Lists, Paging};
use crate::lists::parse::page::Page;
use crate::lists::parse::signs::letters;
use crate::message::query;

/// Usual names of parameters, in lower case and without punctuation.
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
    /// Only the vendor's own links lead to pages. The first link is that of the second page.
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
    names.contains(&&*letters(name))
}

pub fn is_size_name(name: &str) -> bool {
    is_among(name, &SIZE_NAMES)
}

/// `target` is where `first`, which was read at `from`, leads. `None` if `target` is opaque.
pub fn disguised(from: &str, target: &str, first: &Page, id_field: &str) -> Option<Disguised> {
    let last_id = first.items.last()?.field(id_field);
    let is_new =
        |name: &str| !is_size_name(name) && query::get(from, name) != query::get(target, name);
    let new_names: Vec<_> = query::pairs(target)
        .map(|(name, _)| name)
        .filter(|name| is_new(name))
        .collect();
    for name in &new_names {
        let Some(text) = query::get(target, name) else {
            continue;
        };
        if let Some(mut found) = as_position(name, &text, first.len(), last_id.as_deref()) {
            found.is_free &= new_names.len() == 1;
            return Some(found);
        }
    }
    let path = query::path_of(target);
    let is_in_path = path != query::path_of(from) && path.trim_end_matches('/').ends_with("/2");
    if !is_in_path {
        return None;
    }
    Some(Disguised {
        name: String::new(),
        unit: Unit::Page,
        origin: 1,
        is_free: false,
    })
}

/// The parameter `name=text` as the position of the second page, where the first has `len` items.
fn as_position(name: &str, text: &str, len: u64, last_id: Option<&str>) -> Option<Disguised> {
    let number: u64 = text.parse().ok()?;
    if number.to_string() != text {
        return None;
    }
    let is_page = is_among(name, &PAGE_NAMES);
    let is_offset = is_among(name, &OFFSET_NAMES);
    let (unit, origin) = if is_page && matches!(number, 1 | 2) {
        (Unit::Page, number - 1)
    } else if is_offset && (len..=len + 1).contains(&number) {
        (Unit::Item, number - len)
    } else if last_id == Some(text) {
        // It is a cursor that names the last item, whose id only happens to look like a position.
        return None;
    } else if number == 2 {
        (Unit::Page, 1)
    } else if number == len {
        (Unit::Item, 0)
    } else {
        return None;
    };
    Some(Disguised {
        name: name.to_owned(),
        unit,
        origin,
        is_free: is_page || is_offset,
    })
}

/// What the position parameter of a config with `paging = "page"` or `"offset"` counts.
pub fn configured_unit(config: &Lists) -> Unit {
    if config.paging == Paging::Page {
        Unit::Page
    } else {
        Unit::Item
    }
}

impl Positions {
    /// How the list that begins with `first` is read by position. `next` is where that page leads.
    /// `None` for a list that is followed by an opaque link or cursor.
    pub fn of(
        config: &Lists,
        address: &PageAddress,
        first: &Page,
        next: Option<&Next>,
    ) -> Option<Positions> {
        if config.is_positional() {
            // A vendor that echoes the position shows whether it counts from 0 or from 1.
            let origin = match first.position {
                Some(echo @ (0 | 1)) => echo,
                _ => config.first_position(),
            };
            return Some(Positions::Parameter {
                template: None,
                name: config.position_param.clone()?,
                unit: configured_unit(config),
                origin,
            });
        }
        if config.cursor_item_field.is_some() {
            return None;
        }
        let next = next?;
        let id_field = config.id_field.as_deref().unwrap_or("id");
        let found = disguised(&address.first(), &address.follow(next), first, id_field)?;
        let own_parameter = Positions::Parameter {
            template: Some(next.clone()),
            name: found.name,
            unit: found.unit,
            origin: found.origin,
        };
        // Where pages can be made to overlap, that is cheaper than reading each of them twice.
        let can_overlap = found.is_free && own_parameter.layout(address, first).can_overlap();
        if can_overlap && wants_overlap(config, address.base(), found.unit) {
            Some(own_parameter)
        } else {
            Some(Positions::Links(vec![next.clone()]))
        }
    }

    /// The windows that can be asked for in this way.
    pub fn layout(&self, address: &PageAddress, first: &Page) -> Layout {
        match self {
            Positions::Parameter { unit, .. } => {
                let has_size_param = address.size_param().is_some();
                Layout::after_first_page(first.len(), *unit, has_size_param)
            }
            Positions::Links(_) => Layout::after_first_page(first.len(), Unit::Page, false),
        }
    }

    /// The value of the position parameter for `window`.
    pub fn number(&self, window: PageWindow) -> Option<u64> {
        match self {
            Positions::Parameter { unit, origin, .. } => Some(window.index(*unit) + origin),
            Positions::Links(_) => None,
        }
    }

    /// The vendor's link or cursor that the target for `window` is made of.
    pub fn link(&self, window: PageWindow) -> Option<&Next> {
        match self {
            Positions::Parameter { template, .. } => template.as_ref(),
            Positions::Links(links) => {
                let page_before = window.index(Unit::Page).checked_sub(1)?;
                links.get(page_before as usize)
            }
        }
    }

    /// The target that asks for `window`.
    pub fn target(&self, address: &PageAddress, window: PageWindow) -> String {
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
    pub fn note_link(&mut self, window: PageWindow, next: Next) -> Result<(), String> {
        let Positions::Links(links) = self else {
            return Ok(());
        };
        let index = window.index(Unit::Page) as usize;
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
