//! The settings in force for one path: the upstream's, under the preset's route, under the user's.

use super::units::PathRule;
use super::upstream::{Route, Scope, Upstream};
use crate::message::path::NormalizedPath;
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// Whether a request here writes, whatever its method.
    pub writes: bool,
    /// Whether a POST here may turn out to only read.
    pub may_read: bool,
    /// Whether replies here hold secrets.
    pub secret: bool,
    pub cache: bool,
    pub ttl: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub ignore_no_store: bool,
    pub max_wait: Duration,
    /// Which of [`Upstream::routed_lists`] applies.
    pub lists: usize,
}

impl Upstream {
    pub fn rules_for(&self, path: &NormalizedPath) -> Rules {
        let cache = &self.cache;
        let mut rules = Rules {
            writes: self.has_route(path, |route| route.writes),
            may_read: self.has_route(path, Route::has_reading_posts),
            secret: self.has_route(path, |route| route.secret),
            cache: cache.enabled,
            ttl: cache.ttl.map(|span| span.0),
            stale_if_error: cache.stale_if_error.map(|span| span.0),
            stale_while_revalidate: cache.stale_while_revalidate.map(|span| span.0),
            ignore_no_store: cache.ignore_no_store,
            max_wait: self.budget.max_wait.0,
            lists: 0,
        };
        for routes in [&self.preset_routes, &self.routes] {
            let matching = routes
                .iter()
                .position(|route| route.path.pattern.covers(path));
            // `routed_lists` has, for each choice of a preset's route, one table for each choice of the user's.
            rules.lists = rules.lists * (routes.len() + 1) + matching.map_or(0, |index| index + 1);
            if let Some(index) = matching {
                rules.overlay(&routes[index]);
            }
        }
        rules.cache &= !self.never_caches(path);
        rules
    }

    /// The routes by which a POST to the path `raw` may only read, the preset's first.
    ///
    /// Such a route grants something, so the path must match both as it is written and in its most lenient
    /// reading. A route with `commands` also restricts, so one that matches only leniently makes it a write.
    pub fn reading_routes(&self, raw: &str) -> Vec<&Route> {
        let Ok(path) = NormalizedPath::read(raw) else {
            return Vec::new();
        };
        let mut found = Vec::new();
        for route in self.preset_routes.iter().chain(&self.routes) {
            if !route.has_reading_posts() || !route.path.pattern.covers(&path) {
                continue;
            }
            if route.path.pattern.grants(raw) {
                found.push(route);
            } else if route.commands.is_some() {
                return Vec::new();
            }
        }
        found
    }

    /// Whether no setting can have replies from `path` cached.
    pub fn never_caches(&self, path: &NormalizedPath) -> bool {
        let is_listed = self
            .cache
            .never
            .iter()
            .any(|rule| rule.pattern.covers(path));
        is_listed || self.has_route(path, Route::forbids_caching)
    }

    /// Whether any route that `is_wanted` matches, and not just the first. No route lifts another's protection.
    pub(super) fn has_route(
        &self,
        path: &NormalizedPath,
        is_wanted: impl Fn(&Route) -> bool,
    ) -> bool {
        let mut routes = self.preset_routes.iter().chain(&self.routes);
        routes.any(|route| is_wanted(route) && route.path.pattern.covers(path))
    }

    pub fn has_ttl(&self) -> bool {
        self.cache.ttl.is_some()
            || !self.keep.is_empty()
            || self.routes.iter().any(|route| route.cache.ttl.is_some())
    }

    pub fn outdates_by_caller(&self) -> bool {
        let of_routes = self
            .preset_routes
            .iter()
            .chain(&self.routes)
            .map(|route| route.cache.invalidate);
        of_routes
            .chain([self.cache.invalidate])
            .any(|scope| scope == Some(Scope::Caller))
    }

    /// What a write to `path` outdates: everything, or its own path and these.
    pub fn outdated_by_write(&self, path: &NormalizedPath) -> (Scope, &[PathRule]) {
        let mut scope = self.cache.invalidate.unwrap_or(if self.has_ttl() {
            Scope::Upstream
        } else {
            Scope::Path
        });
        let mut others = &[][..];
        for routes in [&self.preset_routes, &self.routes] {
            let Some(Route { cache, .. }) =
                routes.iter().find(|route| route.path.pattern.covers(path))
            else {
                continue;
            };
            if let Some(declared) = &cache.outdates {
                // What a write outdates for the others is named here. Its own caller still sees it everywhere.
                if scope == Scope::Upstream {
                    scope = Scope::Path;
                }
                others = declared;
            }
            scope = cache.invalidate.unwrap_or(scope);
        }
        (scope, others)
    }
}

impl Route {
    pub(super) fn forbids_caching(&self) -> bool {
        self.writes || self.secret || self.cache.never
    }

    fn has_reading_posts(&self) -> bool {
        self.reads || self.commands.is_some()
    }
}

impl Rules {
    fn overlay(&mut self, Route { cache, budget, .. }: &Route) {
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
        self.max_wait = budget.max_wait.map_or(self.max_wait, |span| span.0);
    }
}
