//! The settings in force for one path: the upstream's, under the preset's route, under the user's.

use super::upstream::{Route, Scope, Upstream};
use crate::message::path::NormalizedPath;
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub cache: bool,
    pub ttl: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub ignore_no_store: bool,
    pub invalidate: Scope,
    pub flatten: bool,
    pub max_pages: u64,
    pub max_stream_pages: u64,
    pub max_list_bytes: usize,
    pub max_wait: Duration,
}

impl Upstream {
    pub fn rules_for(&self, path: &NormalizedPath) -> Rules {
        let Upstream { cache, lists, .. } = self;
        let mut rules = Rules {
            cache: cache.enabled,
            ttl: cache.ttl.map(|span| span.0),
            stale_if_error: cache.stale_if_error.map(|span| span.0),
            stale_while_revalidate: cache.stale_while_revalidate.map(|span| span.0),
            ignore_no_store: cache.ignore_no_store,
            invalidate: cache.invalidate,
            flatten: lists.flatten,
            max_pages: lists.max_pages,
            max_stream_pages: lists.max_stream_pages,
            max_list_bytes: lists.max_bytes.0,
            max_wait: self.budget.max_wait.0,
        };
        for routes in [&self.preset_routes, &self.routes] {
            if let Some(route) = routes.iter().find(|route| route.path.pattern.covers(path)) {
                rules.overlay(route);
            }
        }
        rules.cache &= !cache.never.iter().any(|rule| rule.pattern.covers(path));
        rules
    }
}

impl Rules {
    fn overlay(
        &mut self,
        Route {
            cache,
            lists,
            budget,
            ..
        }: &Route,
    ) {
        self.cache = cache.enabled.unwrap_or(self.cache || cache.ttl.is_some());
        self.ttl = cache.ttl.map(|span| span.0).or(self.ttl);
        self.stale_if_error = cache
            .stale_if_error
            .map(|span| span.0)
            .or(self.stale_if_error);
        self.stale_while_revalidate = cache
            .stale_while_revalidate
            .map(|span| span.0)
            .or(self.stale_while_revalidate);
        self.invalidate = cache.invalidate.unwrap_or(self.invalidate);
        self.flatten = lists.flatten.unwrap_or(self.flatten);
        self.max_pages = lists.max_pages.unwrap_or(self.max_pages);
        self.max_stream_pages = lists.max_stream_pages.unwrap_or(self.max_stream_pages);
        self.max_list_bytes = lists.max_bytes.map_or(self.max_list_bytes, |size| size.0);
        self.max_wait = budget.max_wait.map_or(self.max_wait, |span| span.0);
    }
}
