//! Answers from a cached whole list in other shapes: one page, for SDKs that page by themselves, or NDJSON.

use super::directives::Directives;
use super::entry::{Entry, narrowed};
use super::freshness::Verdict;
use super::{Cache, CacheResponse, Outcome, Read, Request, conditions, is_cacheable};
use crate::clock;
use crate::context::RequestContext;
use crate::lists::{self, PageRequest, Shape, WholeList};
use crate::problem::Problem;
use http::{HeaderValue, header};
use std::sync::Arc;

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
        let mut whole = request.clone();
        whole.call.target.clone_from(&page.whole);
        whole.shape = WHOLE;
        let key = self.key_of(&whole.call, WHOLE);
        let of_whole = Read {
            request: &whole,
            key: &key,
            ..*read
        };
        match self.indexed_list(&of_whole, generation).await {
            Some(list) => self.cut_page(read, &page, &list, Outcome::Hit).await,
            None => Ok(None),
        }
    }

    /// `None` unless the whole list is at hand and fresh.
    pub(super) async fn lines_of_whole_list(
        &self,
        request: &Request,
        context: &Arc<RequestContext>,
    ) -> Option<CacheResponse> {
        let mut whole = request.clone();
        whole.shape = WHOLE;
        // This is what a stream's pages are asked for with.
        let json = HeaderValue::from_static("application/json");
        whole.call.headers.insert(header::ACCEPT, json);
        let call = &whole.call;
        if !call.body.is_empty() || !is_cacheable(&call.method, &call.headers, &whole.rules, WHOLE)
        {
            return None;
        }
        let read = Read {
            request: &whole,
            key: &self.key_of(call, WHOLE),
            asked: &Directives::of_request(&call.headers),
            context,
        };
        let generation = self.writes.current().await.ok()?;
        let list = self.indexed_list(&read, generation).await?;
        self.as_lines(&read, &list, list.facts.items_at()?, Outcome::Hit)
            .await
    }

    /// The whole list that `read` asks for, if it is fresh here or in the shared cache.
    async fn indexed_list(&self, read: &Read<'_>, generation: u64) -> Option<Arc<Entry>> {
        let mut fill = self.fill_for(read, generation);
        let is_fresh =
            |entry: &Arc<Entry>| entry.judge(&read.request.rules, read.asked) == Verdict::Fresh;
        let list = match fill.stored.clone().filter(is_fresh) {
            Some(list) => list,
            None => self.load_shared(&mut fill).await?,
        };
        if !list.is_indexed() {
            list.index(list.facts.items_at()?).await;
            self.entries.reweigh(read.key);
        }
        Some(list)
    }

    pub(super) async fn as_lines(
        &self,
        read: &Read<'_>,
        whole: &Entry,
        items_at: &str,
        outcome: Outcome,
    ) -> Option<CacheResponse> {
        let items = whole.index(items_at).await?.slices(&whole.body);
        self.meters.saved.inc_by(whole.facts.pages);
        let reply = lists::lines_of_whole(whole.head.headers.clone(), items);
        Some(self.describe(
            reply.into(),
            whole,
            &read.request.rules,
            outcome,
            clock::now(),
        ))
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
