//! Writes a list for a caller: whole, as one page, or as lines.

pub mod envelope;
pub mod lines;
pub mod merge;
pub mod slice;

use super::Lists;
use super::parse::index::ItemIndex;
use super::slot::Offer;
use super::version::Version;
use crate::cache::{CacheResponse, Outcome, Read, conditions, narrowed};
use crate::clock;
use crate::message::{Reply, names};
use crate::problem::Problem;
use slice::{PageRequest, WholeList};
use std::sync::Arc;

pub enum Form {
    Whole,
    Lines,
}

impl Lists {
    /// `None` if only the vendor can give the list in this form.
    pub(super) async fn render(
        &self,
        read: &Read,
        version: &Version,
        form: &Form,
        outcome: Outcome,
    ) -> Option<CacheResponse> {
        let entry = &version.entry;
        let served = match form {
            Form::Whole => self.cache.serve(read, entry, outcome).await,
            Form::Lines => {
                let reply = lines::of_whole(entry, self.items_of(read, version).await?.clone());
                (self.cache).describe(
                    reply.into(),
                    entry,
                    entry.facts.calls,
                    &read.rules,
                    outcome,
                    clock::now(),
                )
            }
        };
        Some(version.with_verified(served))
    }

    /// `None` for a list that may lack items, which neither a page nor lines could say.
    async fn items_of<'a>(&self, read: &Read, version: &'a Version) -> Option<&'a Arc<ItemIndex>> {
        let was_indexed = version.is_indexed();
        let index = version.index().await.filter(|_| !version.is_shifted())?;
        if !was_indexed {
            self.cache.reweigh(read);
        }
        Some(index)
    }

    /// One page of `version`. `None` if only the vendor can tell what it looks like.
    pub(super) async fn cut(
        &self,
        read: &Read,
        version: &Version,
        page: &PageRequest,
    ) -> Result<Option<Reply>, Problem> {
        let (Some(paging), Some(index)) =
            (&version.list.paging, self.items_of(read, version).await)
        else {
            return Ok(None);
        };
        let list = WholeList {
            headers: &version.entry.head.headers,
            body: &version.entry.body,
            index,
            paging,
        };
        self.cut_page(&read.rules, page, &list)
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
            && let Some(about) = offer.version.about()
        {
            page.headers.insert(names::LIST, about.word());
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
            (self.cache).describe(response, &version.entry, 1, rules, *outcome, clock::now());
        version.with_verified(served)
    }
}
