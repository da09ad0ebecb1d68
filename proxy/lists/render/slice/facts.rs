//! What a walk saw of how the vendor pages a list. No I/O.

use crate::config::Lists;
use crate::lists::parse::json;
use crate::lists::parse::page::{Page, text_of};
use crate::lists::parse::signs::{PagingSign, SignKind, SignPlace};
use crate::message::link;
use serde::{Deserialize, Serialize};

/// It is stored with the list, so the names of its fields must stay.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PagingFacts {
    items_at: String,
    /// No page was longer. `None` if the first page held everything.
    pub(super) largest: Option<u64>,
    /// The page size when a request names none.
    pub(super) default_size: Option<u64>,
    /// The size header repeats what was asked for, even above the largest size.
    pub(super) echoes_size: bool,
    /// The relations in the first page's `Link`.
    relations: Vec<String>,
    /// Fields with the URL of the next or previous page, and flags that say there is more.
    pub(super) next_fields: Vec<String>,
    pub(super) previous_fields: Vec<String>,
    pub(super) more_fields: Vec<String>,
}

impl PagingFacts {
    /// For a list of `count` items. `names_size` says whether the request for its `first` page named a size.
    /// `None` where a page has parts that the whole list does not tell.
    pub fn of(config: &Lists, first: &Page, count: u64, names_size: bool) -> Option<PagingFacts> {
        if !config.is_positional() {
            return None;
        }
        let envelope = json::members(text_of(&first.body)?).unwrap_or_default();
        let mut page_parts = config.unite.iter().chain(&config.omit);
        if page_parts.any(|path| json::find(&envelope, path).is_some()) {
            return None;
        }
        if !first
            .signs
            .iter()
            .all(|sign| can_be_rewritten(sign, config, count))
        {
            return None;
        }

        let has_more_pages = count > first.len();
        let largest = if has_more_pages {
            Some(first.len())
        } else {
            None
        };
        let shown_default = if names_size { None } else { largest };
        let relations = ["next", "last", "first"]
            .into_iter()
            .filter(|relation| link::all(&first.headers).any(|link| link.is(relation)));
        let mut more_fields = fields_of(first, SignKind::More);
        more_fields.extend(config.more_field.clone());
        Some(PagingFacts {
            items_at: first.items_at.clone()?,
            largest,
            default_size: config.default_size().or(shown_default),
            echoes_size: has_more_pages && first.size.is_some_and(|echo| echo > first.len()),
            relations: relations.map(str::to_owned).collect(),
            next_fields: fields_of(first, SignKind::Next),
            previous_fields: fields_of(first, SignKind::Previous),
            more_fields,
        })
    }

    pub fn items_at(&self) -> &str {
        &self.items_at
    }

    /// Whether the first page's `Link` had `relation`.
    pub(super) fn has_link(&self, relation: &str) -> bool {
        self.relations.iter().any(|given| given == relation)
    }
}

/// The paths of the signs of one kind in `page`'s body.
fn fields_of(page: &Page, kind: SignKind) -> Vec<String> {
    let in_body = page.signs.iter().filter(|sign| !sign.in_header());
    in_body
        .filter(|sign| sign.kind == kind)
        .map(|sign| sign.name.clone())
        .collect()
}

/// Whether it is known what `sign` says on every page of a list of `count` items.
fn can_be_rewritten(sign: &PagingSign, config: &Lists, count: u64) -> bool {
    let value = sign.value.as_deref();
    match sign.kind {
        // A link can be made for any page. A cursor or a number in an unknown style cannot.
        SignKind::Next => match sign.place {
            SignPlace::LinkHeader => true,
            SignPlace::Field => value.is_none_or(|text| text.contains('?')),
            SignPlace::ContentRange | SignPlace::OtherHeader => false,
        },
        SignKind::More | SignKind::Previous => !sign.in_header() || is_described(sign, config),
        SignKind::Total => {
            // `Content-Range` says where the page is too, and a field such as `count` may count the page.
            let is_of_list = sign.place != SignPlace::ContentRange
                && value.is_none_or(|total| total == count.to_string());
            is_of_list || is_described(sign, config)
        }
        SignKind::OfThisPage | SignKind::Cursor => is_described(sign, config),
    }
}

/// Whether the config names `sign` as a size, a position or a total.
fn is_described(sign: &PagingSign, config: &Lists) -> bool {
    let described = [
        &config.size_header,
        &config.position_header,
        &config.total_header,
        &config.size_field,
        &config.position_field,
        &config.total_field,
    ];
    let mut names = described.into_iter().flatten();
    names.any(|name| name.eq_ignore_ascii_case(&sign.name))
}
