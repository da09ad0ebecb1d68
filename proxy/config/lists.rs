//! An upstream's `lists` table: how the vendor pages.

use super::changes::Changes;
use super::checksum::Checksum;
use super::columns::{COLUMN, Column};
use super::fault::Faults;
use super::units::Size;
use crate::message::path::glob;
use http::HeaderName;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Taken to ask for one page where links are followed and the config names no parameter.
const USUAL_PARAMS: [&str; 8] = [
    "page", "per_page", "page[*]", "offset", "limit", "count", "prev", "cursor",
];

/// Fields of a body are named by dotted paths, such as "rangeInfo.total".
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Lists {
    pub paging: Paging,
    /// Whether a GET without paging parameters returns the whole list.
    pub flatten: bool,
    pub max_pages: u64,
    /// The page limit for NDJSON.
    pub max_stream_pages: u64,
    pub max_bytes: Size,
    /// Where the items may be; "" is a body that is a bare array.
    pub items: super::OneOrMany<String>,
    /// The field that tells one item from another.
    pub id_field: Option<String>,
    /// The order of the items is part of the list's meaning.
    pub ordered: bool,
    /// The vendor answers a path alike with and without a slash at its end.
    pub ignores_trailing_slash: bool,
    /// The query parameter that takes the page number, offset or cursor.
    pub position_param: Option<String>,
    /// Other names for `position_param`.
    pub position_aliases: Vec<String>,
    /// The number of the first page, or the offset of the first item. Default: 1 for pages, 0 for offsets.
    pub first_page: Option<u64>,
    /// Send `position_param` with the first request too, for vendors that page only when asked.
    pub position_on_first_page: bool,
    pub size_param: Option<String>,
    /// Other names for `size_param`.
    pub size_aliases: Vec<String>,
    /// The largest page that the vendor gives.
    pub page_size: Option<u64>,
    /// The page size when a request names none. It lets such pages be cut from a whole list in the cache.
    pub default_page_size: Option<u64>,
    /// `false` sends the first request as the caller wrote it, for vendors that reject unknown parameters.
    pub size_on_first_page: bool,
    /// Further parameters that ask for one page; `*` is a wildcard.
    pub params: Vec<String>,
    /// Read pages so that each shares an item with the one before. `false` trusts a steady total instead. Default: true.
    pub overlap: Option<bool>,
    /// For numbered pages of a list that gains items only at its front: overlap only under these parameters.
    pub overlap_params: Vec<String>,
    pub total_header: Option<String>,
    pub total_field: Option<String>,
    /// Gives the page size in force.
    pub size_header: Option<String>,
    /// Gives the number of items in this page.
    pub size_field: Option<String>,
    /// Echoes the page number or offset.
    pub position_header: Option<String>,
    pub position_field: Option<String>,
    /// Holds the next cursor or, without `position_param`, the next URL.
    pub cursor_field: Option<String>,
    /// The same in a header.
    pub cursor_header: Option<String>,
    /// The next cursor is this field of the page's last item.
    pub cursor_item_field: Option<String>,
    /// Says whether there is another page.
    pub more_field: Option<String>,
    /// Maps or arrays beside the items that are united across pages.
    pub unite: Vec<String>,
    /// Fields that speak of one page only, and are left out of a whole list.
    pub omit: Vec<String>,
    /// How to ask what changed, for a kept list with `full_every`.
    pub changes: Option<Changes>,
    /// How to ask whether anything changed, for a kept list with `full_every` where there is no `changes`.
    pub checksum: Option<Checksum>,
    /// The parameter that selects items by a column's values, which are joined by commas: "filter[{column}]".
    pub filter_param: Option<String>,
    /// The parameter that takes a column's least and greatest value, joined by a comma: "range[{column}]".
    pub range_param: Option<String>,
    /// The parameter that takes the columns to sort by, joined by commas; `-` is falling.
    pub sort_param: Option<String>,
    /// The columns that the items show, by their names in a query. A kept list with `queries` answers by them.
    pub columns: BTreeMap<String, Column>,
}

impl Default for Lists {
    fn default() -> Lists {
        Lists {
            paging: Paging::None,
            flatten: true,
            max_pages: 100,
            max_stream_pages: 10_000,
            max_bytes: Size::mib(64),
            items: super::OneOrMany::One(String::new()),
            id_field: None,
            ordered: false,
            ignores_trailing_slash: false,
            position_param: None,
            position_aliases: Vec::new(),
            first_page: None,
            position_on_first_page: false,
            size_param: None,
            size_aliases: Vec::new(),
            page_size: None,
            default_page_size: None,
            size_on_first_page: true,
            params: Vec::new(),
            overlap: None,
            overlap_params: Vec::new(),
            total_header: None,
            total_field: None,
            size_header: None,
            size_field: None,
            position_header: None,
            position_field: None,
            cursor_field: None,
            cursor_header: None,
            cursor_item_field: None,
            more_field: None,
            unite: Vec::new(),
            omit: Vec::new(),
            changes: None,
            checksum: None,
            filter_param: None,
            range_param: None,
            sort_param: None,
            columns: BTreeMap::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Paging {
    None,
    Link,
    Page,
    Offset,
    Cursor,
}

impl Lists {
    /// The number or offset with which the vendor's lists begin.
    pub fn first_position(&self) -> u64 {
        self.first_page
            .unwrap_or(u64::from(self.paging != Paging::Offset))
    }

    /// The `default_page_size`. Earlier releases accepted 0, which no page has, so that counts as not given.
    pub fn default_size(&self) -> Option<u64> {
        self.default_page_size.filter(|size| *size > 0)
    }

    /// Whether a query parameter asks for one page.
    pub fn is_paging_param(&self, name: &str) -> bool {
        let names_none = self.position_param.is_none() && self.params.is_empty();
        let mut named = self
            .position_param
            .iter()
            .chain(&self.position_aliases)
            .chain(&self.size_param)
            .chain(&self.size_aliases)
            .chain(&self.params);
        named.any(|param| glob(param, name))
            || (names_none && USUAL_PARAMS.iter().any(|param| glob(param, name)))
    }

    /// The `checksum`, if that is what `full_every` goes by.
    pub fn checksum_in_force(&self) -> Option<&Checksum> {
        if self.changes.is_some() {
            return None;
        }
        self.checksum.as_ref()
    }

    pub fn is_positional(&self) -> bool {
        matches!(self.paging, Paging::Page | Paging::Offset)
    }

    pub(super) fn validate(&self) -> Result<(), Faults> {
        let mut faults = Faults::default();
        faults.ensure(
            self.max_pages > 0 && self.max_stream_pages > 0,
            "max_pages",
            "a page limit must be at least 1",
        );
        let cursors = [
            &self.cursor_field,
            &self.cursor_header,
            &self.cursor_item_field,
        ]
        .into_iter()
        .flatten()
        .count();
        let describes_paging =
            self.position_param.is_some() || cursors > 0 || self.items.as_slice() != [""];
        faults.ensure(
            !(describes_paging && self.flatten && self.paging == Paging::None),
            "paging",
            "say how this API pages (link, page, offset or cursor), or set `lists.flatten = false`",
        );
        faults.ensure(self.page_size != Some(0), "page_size", "must be at least 1");
        faults.ensure(
            self.size_param.is_none() || self.page_size.is_some(),
            "page_size",
            "give the size to send in `size_param`",
        );
        let has_position = self.position_param.is_some();
        faults.ensure(
            has_position || !self.is_positional(),
            "position_param",
            "name the parameter that takes the page number or offset",
        );
        if self.paging == Paging::Cursor {
            faults.ensure(
                cursors == 1,
                "cursor_field",
                "name the field that holds the next cursor, or else give one of `cursor_header` and `cursor_item_field`",
            );
            faults.ensure(
                has_position || self.cursor_item_field.is_none(),
                "position_param",
                "name the parameter that takes the cursor",
            );
        }
        faults.ensure(
            !self.items.as_slice().is_empty(),
            "items",
            "say where the items are; \"\" is a bare array",
        );
        if let Some(changes) = &self.changes {
            faults.record_under(&["changes"], changes.validate());
        }
        if let Some(checksum) = &self.checksum {
            faults.record_under(&["checksum"], checksum.validate());
        }
        for (key, pattern) in named([
            ("filter_param", &self.filter_param),
            ("range_param", &self.range_param),
        ]) {
            faults.ensure(
                pattern.matches(COLUMN).count() == 1,
                key,
                "write the parameter's name, with `{column}` where it names the column",
            );
        }
        for (key, name) in self.headers() {
            faults.ensure(
                name.parse::<HeaderName>().is_ok(),
                key,
                "this is not a header name",
            );
        }
        faults.into_result()
    }

    /// The reply headers that the table names, each after its key.
    pub fn headers(&self) -> impl Iterator<Item = (&'static str, &str)> {
        named([
            ("total_header", &self.total_header),
            ("size_header", &self.size_header),
            ("position_header", &self.position_header),
            ("cursor_header", &self.cursor_header),
        ])
    }

    /// The fields beside the items that the table names, each after its key.
    pub fn fields(&self) -> impl Iterator<Item = (&'static str, &str)> {
        named([
            ("total_field", &self.total_field),
            ("size_field", &self.size_field),
            ("position_field", &self.position_field),
            ("cursor_field", &self.cursor_field),
            ("more_field", &self.more_field),
        ])
    }
}

fn named<'a, const N: usize>(
    keys: [(&'static str, &'a Option<String>); N],
) -> impl Iterator<Item = (&'static str, &'a str)> {
    keys.into_iter()
        .filter_map(|(key, name)| Some((key, name.as_deref()?)))
}
