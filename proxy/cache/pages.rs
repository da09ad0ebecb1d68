//! Answers a request for one page from the whole list, for SDKs that page by themselves.

use super::entry::{Entry, narrowed};
use super::freshness::Verdict;
use super::{Cache, CacheResponse, Outcome, Read, conditions};
use crate::clock;
use crate::lists::{PageRequest, Shape, WholeList};
use crate::message::Call;
use crate::problem::Problem;

pub const WHOLE: Shape = Shape {
    whole: true,
    lines: false,
};

impl Cache {
    /// `None` unless the whole list is at hand and fresh.
    pub(super) async fn page_of_whole_list(
        &self,
        read: &Read<'_>,
        generation: u64,
    ) -> Result<Option<CacheResponse>, Problem> {
        let request = read.request;
        let page = if request.shape.whole {
            None
        } else {
            self.lists
                .page_request(&request.call.target, &request.rules)
        };
        let Some(page) = page else { return Ok(None) };
        let key = self.key_of(
            &Call {
                target: page.whole.clone(),
                ..request.call.clone()
            },
            WHOLE,
        );
        let mut fill = self.fill_for(&Read { key: &key, ..*read }, generation);
        let is_fresh =
            |entry: &&_| Entry::judge(entry, &request.rules, read.asked) == Verdict::Fresh;
        let whole = match fill.stored.as_deref().filter(is_fresh) {
            Some(_) => fill.stored.take(),
            None => self.load_shared(&mut fill).await,
        };
        let Some(whole) = whole else { return Ok(None) };
        let was_indexed = whole.is_indexed();
        let response = self.cut_page(read, &page, &whole, Outcome::Hit).await;
        if !was_indexed {
            self.entries.reweigh(&key);
        }
        response
    }

    pub(super) async fn cut_page(
        &self,
        read: &Read<'_>,
        page: &PageRequest,
        whole: &Entry,
        outcome: Outcome,
    ) -> Result<Option<CacheResponse>, Problem> {
        let request = read.request;
        let Some(paging) = &whole.facts.paging else {
            return Ok(None);
        };
        let Some(index) = whole.index(paging.items_at()).await else {
            return Ok(None);
        };
        let list = WholeList {
            headers: &whole.head.headers,
            body: &whole.body,
            index,
            paging,
        };
        let origin = self.origin.to_string();
        let origin = origin.strip_suffix(&self.origin.base).unwrap_or(&origin);
        let Some(reply) = self.lists.cut_page(&request.rules, page, &list, origin)? else {
            return Ok(None);
        };
        let len = reply.body.bytes().map(|body| body.len());
        let wanted = conditions::wanted(&request.call.headers, reply.status, &reply.headers, len);
        self.meters.saved.inc();
        Ok(Some(self.describe(
            narrowed(reply, wanted).into(),
            whole,
            &request.rules,
            outcome,
            clock::now(),
        )))
    }
}
