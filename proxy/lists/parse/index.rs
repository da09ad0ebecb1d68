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

impl ItemIndex {
    pub fn of(body: &[u8], items_at: &str) -> Option<ItemIndex> {
        let text = text_of(body)?;
        let array = if items_at.is_empty() {
            text
        } else {
            json::find(&json::members(text)?, items_at)?
        };
        let offset = |part: &str, within: &[u8]| part.as_ptr().addr() - within.as_ptr().addr();
        let range = |item: &str| {
            Some(
                u32::try_from(offset(item, body)).ok()?
                    ..u32::try_from(offset(item, body) + item.len()).ok()?,
            )
        };
        let items = json::elements(array)
            .unwrap_or_default()
            .into_iter()
            .map(range)
            .collect::<Option<_>>()?;
        let start = offset(array, text.as_bytes());
        Some(ItemIndex {
            envelope: format!("{}[]{}", &text[..start], &text[start + array.len()..]),
            items,
        })
    }

    pub fn envelope(&self) -> &str {
        &self.envelope
    }

    pub fn count(&self) -> usize {
        self.items.len()
    }

    /// Stands for the items of `body`. The space between them does not count, since a list that is put together has none.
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
