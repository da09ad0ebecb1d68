//! One page of a whole list: its items, its envelope and its links. No I/O.

use super::{PageRequest, PagingFacts};
use crate::config::Lists;
use crate::lists::parse::index::ItemIndex;
use crate::lists::parse::json;
use crate::lists::render::envelope::{Envelope, PageFigures};
use crate::lists::render::merge;
use crate::message::{Memory, Reply, names, value};
use crate::problem::Problem;
use bytes::Bytes;
use http::{HeaderMap, header};
use std::sync::Arc;

pub struct WholeList<'a> {
    pub headers: &'a HeaderMap,
    pub body: &'a Bytes,
    pub index: &'a ItemIndex,
    pub paging: &'a PagingFacts,
}

/// The `size` items from `start`, in a list of `total`.
pub struct Cut<'a> {
    config: &'a Lists,
    request: &'a PageRequest,
    whole: WholeList<'a>,
    /// What stands before the target in the vendor's links.
    origin: &'a str,
    start: u64,
    size: u64,
    total: u64,
}

/// The size of page that the vendor would give for `request`. The error says why that is not known.
fn page_size(
    config: &Lists,
    request: &PageRequest,
    paging: &PagingFacts,
) -> Result<u64, &'static str> {
    // An earlier release may have stored a default size of zero with the list.
    let default_size = paging.default_size.filter(|size| *size > 0);
    let asked = request.size.or(default_size);
    let asked = asked.ok_or("the vendor's default page size is not known")?;
    let most = paging.largest.or(config.page_size);
    let most = most.ok_or("the vendor's largest page size is not known")?;
    let vendor_clamps = config.page_size.is_some_and(|configured| most < configured);
    // Above the configured size, the vendor may give more than a walk ever asked for.
    if asked > most && !vendor_clamps {
        return Err("the page is larger than any that the walk asked for");
    }
    Ok(asked.min(most))
}

impl<'a> Cut<'a> {
    /// The error says why only the vendor can tell what this page looks like.
    pub fn new(
        config: &'a Lists,
        request: &'a PageRequest,
        whole: WholeList<'a>,
        origin: &'a str,
    ) -> Result<Cut<'a>, &'static str> {
        let paging = whole.paging;
        let total = whole.index.count() as u64;
        let size = page_size(config, request, paging)?;
        let start = request.start(size).ok_or("the page number is too large")?;
        if paging.largest.is_none() && total > size {
            return Err("the list came as one page, which showed no links");
        }
        let is_past_the_end = start >= total.max(1);
        if is_past_the_end && !paging.next_fields.is_empty() {
            return Err("a vendor with links in its body may answer 404 past the end");
        }
        Ok(Cut {
            config,
            request,
            whole,
            origin,
            start,
            size,
            total,
        })
    }

    pub fn reply(&self, memory: &Arc<Memory>) -> Result<Reply, Problem> {
        let WholeList {
            body,
            index,
            paging,
            ..
        } = self.whole;
        let start = self.start.min(self.total);
        let end = (start + self.size).min(self.total);
        let figures = PageFigures {
            total: None,
            len: end - start,
            size: self.announced_size(),
            position: Some(self.request.position),
        };
        let items = index.items(body, start as usize..end as usize);
        let mut envelope = Envelope::with_items(index.envelope(), paging.items_at(), items);
        envelope.set_figures(self.config, figures);
        envelope.replace(&paging.next_fields, url_or_null(self.next()));
        envelope.replace(&paging.previous_fields, url_or_null(self.previous()));
        envelope.replace(&paging.more_fields, self.has_more());

        let mut reply = merge::reply_with(self.whole.headers.clone(), envelope.write(memory)?);
        reply.headers.remove(names::LIST);
        figures.correct(self.config, &mut reply.headers);
        let links = self.links();
        if !links.is_empty() {
            reply.headers.append(header::LINK, value(links.join(", ")));
        }
        Ok(reply)
    }

    /// What the vendor's size header would say.
    fn announced_size(&self) -> u64 {
        match self.request.size {
            Some(asked) if self.whole.paging.echoes_size => asked,
            _ => self.size,
        }
    }

    /// The members of `Link`. Only the first page's relations are known. A vendor that gives `next` there
    /// is taken to give `prev` later, and a vendor that gives `last` is taken to give `first`.
    fn links(&self) -> Vec<String> {
        let paging = self.whole.paging;
        let mut links = Vec::new();
        let mut add =
            |relation: &str, url: String| links.push(format!("<{url}>; rel=\"{relation}\""));
        if paging.has_link("last") && self.has_more() {
            let last_start = (self.total - 1) / self.size * self.size;
            add("last", self.url(last_start));
        }
        if paging.has_link("next")
            && let Some(url) = self.next()
        {
            add("next", url);
        }
        let mirrors_last = paging.has_link("last") && self.start > 0;
        if paging.has_link("first") || mirrors_last {
            add("first", self.url(0));
        }
        if paging.has_link("next")
            && let Some(url) = self.previous()
        {
            add("prev", url);
        }
        links
    }

    fn has_more(&self) -> bool {
        self.start.saturating_add(self.size) < self.total
    }

    /// The vendor's URL of the page that starts at `start`.
    fn url(&self, start: u64) -> String {
        let page = self.request.at(start, self.size);
        format!("{}{}", self.origin, page.target)
    }

    fn next(&self) -> Option<String> {
        if !self.has_more() {
            return None;
        }
        Some(self.url(self.start + self.size))
    }

    fn previous(&self) -> Option<String> {
        if self.start == 0 {
            return None;
        }
        Some(self.url(self.start.saturating_sub(self.size)))
    }
}

fn url_or_null(url: Option<String>) -> String {
    match url {
        Some(url) => json::quoted(&url),
        None => "null".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lists::parse::page::Page;

    /// Why `target` is not cut from a list of three items, which the vendor gave in pages of two.
    fn refusal(target: &str) -> Option<&'static str> {
        let table = "paging = 'page'\nposition_param = 'page'\ndefault_page_size = 0\nsize_param = 'size'\npage_size = 2";
        let config: Lists = toml::from_str(table).unwrap();
        let headers = HeaderMap::new();
        let first = Page::read(&config, &headers, &"[1,2]".into(), None).unwrap();
        let body = Bytes::from("[1,2,3]");
        let whole = WholeList {
            headers: &headers,
            body: &body,
            index: &ItemIndex::of(&body, "").unwrap(),
            paging: &PagingFacts::of(&config, &first, 3, true).unwrap(),
        };
        let request = PageRequest::of(&config, target).unwrap();
        Cut::new(&config, &request, whole, "").err()
    }

    #[test]
    fn a_default_page_size_of_zero_leaves_the_page_to_the_vendor() {
        assert_eq!(
            refusal("/a?page=2"),
            Some("the vendor's default page size is not known")
        );
        assert_eq!(refusal("/a?page=2&size=2"), None, "a request with a size");
    }
}
