//! Finds the items in a whole list's body. No I/O.

use super::json;
use super::page::text_of;
use aws_lc_rs::digest::{Context, SHA256};
use std::ops::Range;

/// Where the items are in a whole list's body.
#[derive(Default)]
pub struct ItemIndex {
    /// The body with no items.
    envelope: String,
    items: Vec<Range<u32>>,
}

/// `part` is a slice of `whole`.
fn offset_in(whole: &[u8], part: &str) -> usize {
    part.as_ptr().addr() - whole.as_ptr().addr()
}

fn range_in(whole: &[u8], part: &str) -> Option<Range<u32>> {
    let start = offset_in(whole, part);
    let end = start + part.len();
    Some(u32::try_from(start).ok()?..u32::try_from(end).ok()?)
}

impl ItemIndex {
    /// `None` if `body` has nothing at `items_at`.
    pub fn of(body: &[u8], items_at: &str) -> Option<ItemIndex> {
        let text = text_of(body)?;
        let array = if items_at.is_empty() {
            text
        } else {
            json::find(&json::members(text)?, items_at)?
        };
        let elements = json::elements(array).unwrap_or_default();
        let items = elements.into_iter().map(|item| range_in(body, item));
        let start = offset_in(text.as_bytes(), array);
        let (before, after) = (&text[..start], &text[start + array.len()..]);
        Some(ItemIndex {
            items: items.collect::<Option<_>>()?,
            envelope: format!("{before}[]{after}"),
        })
    }

    /// The body with an empty array in place of its items.
    pub fn envelope(&self) -> &str {
        &self.envelope
    }

    pub fn count(&self) -> usize {
        self.items.len()
    }

    /// An `ETag` for the envelope and items of `body`. The space between the items does not count, since a
    /// list that is put together has none.
    pub fn tag(&self, body: &[u8]) -> String {
        let mut context = Context::new(&SHA256);
        context.update(self.envelope.as_bytes());
        for item in self.items(body, 0..usize::MAX) {
            context.update(item);
            context.update(b",");
        }
        format!("\"{}\"", hex::encode(&context.finish().as_ref()[..16]))
    }

    pub fn weight(&self) -> usize {
        self.envelope.len() + self.items.len() * size_of::<Range<u32>>()
    }

    /// The items of `body` at the positions `span`, as far as there are any.
    pub fn items<'a>(
        &'a self,
        body: &'a [u8],
        span: Range<usize>,
    ) -> impl Iterator<Item = &'a [u8]> {
        let end = span.end.min(self.items.len());
        let ranges = self.items[span.start.min(end)..end].iter();
        ranges.filter_map(|range| body.get(range.start as usize..range.end as usize))
    }
}
