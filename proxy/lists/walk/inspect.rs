//! `check --connect --get`: the start of a walk, told step by step. No item is ever shown.

use super::address::PageAddress;
use super::steps::{Conclusion, Walk, WalkFailure, WalkOpening};
use super::verdict::ListVerdict;
use crate::budget::QueuePlace;
use crate::config::{self, Paging, Priority, Rules};
use crate::context::RequestContext;
use crate::lists::parse::page::Page;
use crate::lists::parse::reply::PageReply;
use crate::lists::parse::suggest;
use crate::lists::{Lists, MAX_PAGE_BYTES};
use crate::message::{Call, Purpose};
use crate::problem::Code;
use http::Method;
use std::sync::Arc;

const MAX_CALLS: usize = 3;

pub struct Inspection {
    pub lines: Vec<String>,
    /// The list would neither fail nor be `shifted`, and every name in the config was in some reply.
    pub is_sound: bool,
}

pub(super) struct Inspector<'a> {
    lists: &'a Lists,
    rules: &'a Rules,
    config: &'a Arc<config::Lists>,
    lines: Vec<String>,
    calls: usize,
    pages: Vec<Page>,
}

impl<'a> Inspector<'a> {
    pub fn new(lists: &'a Lists, rules: &'a Rules) -> Inspector<'a> {
        Inspector {
            lists,
            rules,
            config: lists.table(rules),
            lines: Vec::new(),
            calls: 0,
            pages: Vec::new(),
        }
    }

    pub async fn run(mut self, target: &str) -> Inspection {
        let outcome = match self.config.paging {
            Paging::None => self.suggest(target).await,
            _ => self.walk(target).await,
        };
        let unmatched = self.unmatched();
        let is_sound = outcome.is_ok() && unmatched.is_empty();
        let mut lines = self.lines;
        let (Ok(verdict) | Err(verdict)) = outcome;
        lines.push(format!("verdict: {verdict}"));
        for (key, name) in unmatched {
            lines.push(format!("never matched: lists.{key} = {name:?}"));
        }
        Inspection { lines, is_sound }
    }

    /// Makes one call, and tells of it in two lines.
    async fn read(&mut self, target: String) -> Result<PageReply, String> {
        self.calls += 1;
        self.lines.push(format!("GET {target}"));
        let call = Call::new(Method::GET, target, Purpose::Page);
        let (context, _interest) = RequestContext::own(Priority::High, None);
        let place = QueuePlace::new(&context, self.rules.max_wait);
        let reply = self
            .lists
            .session
            .send(&call, place, &|_, _| MAX_PAGE_BYTES)
            .await
            .map_err(|problem| problem.detail)?;
        let reply = PageReply::decoded(&reply, self.config, &self.lists.memory)
            .await
            .map_err(|problem| match problem.code {
                Code::ListIncomplete => format!("the reply {}", problem.detail),
                _ => problem.detail,
            })?;
        let page = reply
            .body
            .as_ref()
            .and_then(|body| Page::read(self.config, &reply.headers, body, None).ok());
        let description = match &page {
            Some(page) if self.config.paging != Paging::None => describe(page),
            _ => String::new(),
        };
        self.lines.push(format!("  {}{description}", reply.status));
        self.pages.extend(page);
        Ok(reply)
    }

    async fn suggest(&mut self, target: &str) -> Result<String, String> {
        let reply = self.read(target.to_owned()).await?;
        if reply.status != 200 {
            return Err(format!("the vendor answered {}", reply.status));
        }
        Ok(match reply.body.and_then(|body| suggest::lines(target, &reply.headers, &body)) {
            Some(lines) => format!("no `lists` is configured. These lines fit this reply:\n{}", lines.join("\n")),
            None => "no `lists` is configured, and this reply shows no paging. Try a list of more than one page.".into(),
        })
    }

    async fn walk(&mut self, target: &str) -> Result<String, String> {
        let mut address = PageAddress::new(self.config.clone(), target);
        let mut walk = loop {
            let reply = self.read(address.first()).await?;
            match Walk::open(self.config.clone(), address, &reply) {
                WalkOpening::List(walk) => break walk,
                WalkOpening::Again(plainer) => address = plainer,
                WalkOpening::NoList(_) => {
                    return Err("no list, so it would be passed on as it is".into());
                }
                WalkOpening::Unusable(cause) => {
                    return Err(format!("502, since the first page {cause}"));
                }
            }
        };
        while self.calls < MAX_CALLS
            && let Some(target) = walk.wanted(0).pop()
        {
            let reply = self.read(target).await?;
            if let Err(WalkFailure::Page(cause) | WalkFailure::Walk(cause)) =
                walk.accept(walk.parser().parse(reply))
            {
                return Err(format!("502, since that page {cause}"));
            }
        }
        let count = walk.count();
        match walk.conclusion() {
            Some(Conclusion::List(verdict @ ListVerdict::Complete(..))) => {
                Ok(format!("{count} items, {verdict}"))
            }
            Some(Conclusion::List(verdict)) => Err(format!("{count} items, {verdict}")),
            Some(Conclusion::Record) => Err("a record, so it would be passed on as it is".into()),
            None if walk.total().is_some() => Ok(format!(
                "{count} items so far; the rest takes {} more calls",
                walk.calls_left()
            )),
            None => Ok(format!("{count} items so far, and the list goes on")),
        }
    }

    /// The keys whose header or field was in no reply, each with what it names.
    fn unmatched(&self) -> Vec<(&'static str, &'a str)> {
        let config = self.config;
        if self.pages.is_empty() || config.paging == Paging::None {
            return Vec::new();
        }
        let is_matched = |key| self.pages.iter().any(|page| page.matched.contains(&key));
        let mut unmatched: Vec<_> = config
            .headers()
            .chain(config.fields())
            .filter(|(key, _)| !is_matched(*key))
            .collect();
        let lacks_items = self.pages.iter().all(|page| page.items_at.is_none());
        if lacks_items && let Some(place) = config.items.as_slice().first() {
            unmatched.push(("items", place));
        }
        let items = || self.pages.iter().flat_map(|page| &page.items);
        if items().next().is_none() {
            return unmatched;
        }
        for (key, path) in [
            ("id_field", &config.id_field),
            ("cursor_item_field", &config.cursor_item_field),
        ] {
            if let Some(path) = path
                && items().all(|item| item.field(path).is_none())
            {
                unmatched.push((key, path));
            }
        }
        unmatched
    }
}

fn describe(page: &Page) -> String {
    let mut parts = vec![match page.items_at.as_deref() {
        None => "no items where `lists.items` says".to_owned(),
        Some("") => format!("{} items", page.len()),
        Some(place) => format!("{} items in `{place}`", page.len()),
    }];
    for (name, number) in [
        ("total", page.total),
        ("position", page.position),
        ("page size", page.size),
    ] {
        parts.extend(number.map(|number| format!("{name} {number}")));
    }
    if page.next.is_some() {
        parts.push("a next link or cursor".into());
    } else if page.says_more() {
        parts.push("says that there is more".into());
    }
    format!(": {}", parts.join(", "))
}
