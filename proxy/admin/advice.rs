//! Lines for the config that would save a path's calls.
//!
//! People paste advice unread. So it is given only if it would load, would take effect, and would not cache
//! what the preset or the config leaves uncached. Text with `${` in it gets none, since the config would read
//! that as a variable.

use crate::config;
use crate::message::path::{NormalizedPath, Pattern};
use crate::message::query;
use crate::telemetry::{PathStatus, Saving};
use serde_json::json;
use std::time::Duration;

/// The `ttl` and the `every` that are advised.
const LIFETIME: config::Span = config::Span(Duration::from_secs(600));

pub struct Adviser<'a> {
    pub name: &'a str,
    /// The table under `[upstreams]`, which is where the lines go for a caller's own account too.
    pub table: &'a config::Upstream,
    /// The caller whose own account has spent the calls.
    pub owner: Option<&'a str>,
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

impl Adviser<'_> {
    pub fn lines_for(&self, spent: &PathStatus) -> Option<String> {
        match spent.saving.as_ref()? {
            Saving::KeepPaged(target) => self.keep_table(
                target,
                "Callers page through this list, and get their pages from the copy.",
            ),
            Saving::KeepWalked(path) => self.keep_table(path, "Add the callers' query, if any."),
            Saving::CacheLonger => self.route_table(&spent.path),
        }
    }

    /// The upstream's name as a part of a table's header.
    fn toml_key(&self) -> String {
        if self.name.contains('.') {
            quoted(self.name)
        } else {
            self.name.to_owned()
        }
    }

    /// A `keep` table for the list `target`. It is tried on a copy of the config first.
    fn keep_table(&self, target: &str, comment: &str) -> Option<String> {
        let path = NormalizedPath::read(query::path_of(target)).ok()?;
        if !self.table.rules_for(&path).cache || target.contains("${") {
            return None;
        }
        let mut tried = self.table.clone();
        let keep = json!({ "path": target, "every": LIFETIME });
        tried.keep.push(serde_json::from_value(keep).ok()?);
        tried.validate_keep(&tried.routed_lists().ok()?).ok()?;
        let mut lines = format!(
            "[[upstreams.{}.keep]]\n# {comment}\npath = {}\nevery = \"{LIFETIME}\"",
            self.toml_key(),
            quoted(target)
        );
        if let Some(caller) = self.owner {
            lines += "\n# The list is read with the upstream's account, so this caller sees what that account sees.";
            lines += &format!("\nshared_with = [{}]", quoted(caller));
        }
        Some(lines)
    }

    /// A route that gives `pattern` a longer `ttl`.
    fn route_table(&self, pattern: &str) -> Option<String> {
        Pattern::parse(pattern).ok()?;
        let path = NormalizedPath::read(pattern).ok()?;
        let rules = self.table.rules_for(&path);
        let is_long_already = rules.ttl.is_some_and(|ttl| ttl >= LIFETIME.0);
        // The first route that matches wins, so a later one would never be reached.
        let mut routes = self.table.routes.iter();
        let has_route = routes.any(|route| route.path.pattern.covers(&path));
        let would_take_effect = rules.cache && !is_long_already && !has_route;
        if !would_take_effect || pattern.contains("${") {
            return None;
        }
        Some(format!(
            "[[upstreams.{}.routes]]\npath = {}\ncache.ttl = \"{LIFETIME}\"",
            self.toml_key(),
            quoted(pattern)
        ))
    }
}
