//! Writes a list for a caller: whole, as one page, or as lines.

pub mod edit;
pub mod lines;
pub mod merge;
pub mod slice;

use super::Lists;
use super::version::Version;
use crate::cache::{CacheResponse, Outcome, Read, conditions, narrowed};
use crate::clock;
use crate::problem::Problem;
use slice::{PageRequest, WholeList};

pub enum Form {
    Whole,
    Lines,
    Page(PageRequest),
}

impl Lists {
    /// `None` if only the vendor can give the list in this form.
    pub(super) async fn render(
        &self,
        read: &Read,
        version: &Version,
        form: &Form,
        outcome: Outcome,
    ) -> Result<Option<CacheResponse>, Problem> {
        let entry = &version.entry;
        if let Form::Whole = form {
            let served = self.cache.serve(read, entry, outcome).await;
            return Ok(Some(version.with_verified(served)));
        }
        // Neither a page nor lines could say that the list may lack items.
        let was_indexed = version.is_indexed();
        let (false, Some(index)) = (version.is_shifted(), version.index().await) else {
            return Ok(None);
        };
        if !was_indexed {
            self.cache.reweigh(read);
        }
        let (reply, calls) = match (form, &version.list.paging) {
            (Form::Page(_), None) => return Ok(None),
            (Form::Page(page), Some(paging)) => {
                let list = WholeList {
                    headers: &entry.head.headers,
                    body: &entry.body,
                    index,
                    paging,
                };
                let Some(reply) = self.cut_page(&read.rules, page, &list)? else {
                    return Ok(None);
                };
                let len = reply.body.bytes().map(|body| body.len());
                let wanted =
                    conditions::wanted(&read.call.headers, reply.status, &reply.headers, len);
                (narrowed(reply, wanted), 1)
            }
            (Form::Whole | Form::Lines, _) => {
                (lines::of_whole(entry, index.clone()), entry.facts.calls)
            }
        };
        let served = (self.cache).describe(
            reply.into(),
            entry,
            calls,
            &read.rules,
            outcome,
            clock::now(),
        );
        Ok(Some(version.with_verified(served)))
    }
}
