//! Writes a list for a caller: whole, as one page, or as lines.
//!
//! The *envelope* is the vendor's JSON around the items. A page's *figures* are the total, size and
//! position that it gives, in that envelope or in headers.
//!
//! # Invariants
//!
//! - Items keep their bytes, and so do the fields of the envelope that do not speak of paging.
//! - A body that the gateway has written never carries the vendor's validators or digests.
//! - A version that may lack items is given only whole, where a header can say so.
//! - A page is cut only where it is known what the vendor would have given.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `envelope.rs` | The one writer of bodies: other items in an envelope, with its figures corrected |
//! | `merge.rs` | A whole list, from a walk's pages or from a kept list's items |
//! | `unite.rs` | Fields beside the items that are joined across pages |
//! | `slice/` | One page, cut from a whole list |
//! | `lines.rs` | NDJSON |

mod envelope;
pub mod lines;
pub mod merge;
pub mod slice;
mod unite;

use super::Lists;
use super::parse::index::ItemIndex;
use super::parse::reply::PageReply;
use super::slot::Offer;
use super::version::Version;
use crate::cache::{CacheOutcome, CacheResponse, Read, conditions, narrowed};
use crate::clock;
use crate::config::Rules;
use crate::message::{Reply, names};
use crate::problem::Problem;
use slice::{Cut, PageRequest, WholeList};
use std::sync::Arc;

pub enum ListForm {
    Whole,
    Lines,
}

impl Lists {
    /// `None` if only the vendor can give the list in this form.
    pub(super) async fn render(
        &self,
        read: &Read,
        version: &Version,
        form: &ListForm,
        outcome: CacheOutcome,
    ) -> Option<CacheResponse> {
        let entry = &version.entry;
        let served = match form {
            ListForm::Whole => self.cache.serve(read, entry, outcome).await,
            ListForm::Lines => {
                let index = self.items_of(read, version).await?;
                let response = lines::of_whole(entry, index.clone()).into();
                let (calls, now) = (entry.facts.calls, clock::now());
                self.cache
                    .describe(response, entry, calls, &read.rules, outcome, now)
            }
        };
        Some(version.with_verified(served))
    }

    /// `None` for a list that may lack items, which neither a page nor lines could say.
    async fn items_of<'a>(&self, read: &Read, version: &'a Version) -> Option<&'a Arc<ItemIndex>> {
        let was_indexed = version.is_indexed();
        let index = version.index().await?;
        if version.is_shifted() {
            return None;
        }
        if !was_indexed {
            self.cache.reweigh(read);
        }
        Some(index)
    }

    /// `None` unless `target` asks for one page by number or offset, in a way that leaves no doubt.
    pub fn page_request(&self, target: &str, rules: &Rules) -> Option<PageRequest> {
        PageRequest::of(self.table(rules), target)
    }

    /// One page of `version`. `None` if only the vendor can tell what it looks like.
    pub(super) async fn cut(
        &self,
        read: &Read,
        version: &Version,
        page: &PageRequest,
    ) -> Result<Option<Reply>, Problem> {
        let not_cut = |reason: &str| {
            tracing::debug!(
                id = read.context.id(),
                reason,
                "the page is not cut from the whole list"
            );
            Ok(None)
        };
        let Some(index) = self.items_of(read, version).await else {
            return not_cut("the list may lack items, or cannot be taken apart");
        };
        let Some(paging) = &version.list.paging else {
            return not_cut("the vendor's pages have parts that the whole list does not tell");
        };
        let list = WholeList {
            headers: &version.entry.head.headers,
            body: &version.entry.body,
            index,
            paging,
        };
        // The page's target has the base path in it already.
        let origin = self.cache.origin();
        let url = origin.to_string();
        let without_base = url.strip_suffix(&origin.base).unwrap_or(&url);
        match Cut::new(self.table(&read.rules), page, list, without_base) {
            Ok(cut) => cut.reply(&self.memory).map(Some),
            Err(reason) => not_cut(reason),
        }
    }

    /// One page from the vendor, as lines. A reply that is no page is passed on as it is.
    pub(super) async fn page_as_lines(&self, read: &Read) -> Result<CacheResponse, Problem> {
        let config = self.table(&read.rules);
        let call = read.unconditional();
        let given = self.send_for_page(read, &call, &|_, _| 0).await?;
        let as_lines = match PageReply::decoded(&given, config, &self.memory).await {
            Ok(page) => lines::of_page(&page, config).await?,
            Err(_) => None,
        };
        let response = as_lines.unwrap_or(given).into();
        Ok(CacheResponse::new(response, CacheOutcome::Bypass))
    }

    /// The response for a page that was cut from the version on offer.
    pub(super) fn present_page(
        &self,
        read: &Read,
        offer: &Offer,
        mut page: Reply,
    ) -> CacheResponse {
        // Nothing else would tell the caller that its query was not put to the vendor.
        if offer.version.list.is_selection
            && let Some(kept) = offer.version.kept_facts()
        {
            page.headers.insert(names::LIST, kept.list_header());
        }

        let len = page.body.bytes().map(|body| body.len());
        let wanted = conditions::wanted(&read.call.headers, page.status, &page.headers, len);
        let response = narrowed(page, wanted).into();
        let Offer {
            version,
            rules,
            outcome,
        } = offer;
        let served =
            self.cache
                .describe(response, &version.entry, 1, rules, *outcome, clock::now());
        version.with_verified(served)
    }
}
