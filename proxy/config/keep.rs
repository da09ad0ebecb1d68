//! Checks an upstream's `[[keep]]` tables.

use super::fault::{Fault, Faults, ensure};
use super::lists::{Lists, Paging};
use super::rules::Rules;
use super::upstream::{Keep, Route, Upstream};
use crate::message::path::NormalizedPath;
use crate::message::query;
use std::sync::Arc;
use std::time::Duration;

const MAX_KEPT: usize = 256;

impl Upstream {
    /// `tables` are the [`Upstream::routed_lists`]. If those have faults it is empty, and what a kept
    /// list needs of its table is not checked.
    pub fn validate_keep(&self, tables: &[Arc<Lists>]) -> Result<(), Faults> {
        let mut faults = Faults::default();
        faults.ensure(
            self.keep.len() <= MAX_KEPT,
            "keep",
            "an upstream can keep at most 256 lists",
        );
        for (index, keep) in self.keep.iter().enumerate() {
            let table = ["keep", &index.to_string()];
            let is_repeat = self.keep[..index]
                .iter()
                .any(|other| other.path == keep.path);
            let is_unique = ensure(!is_repeat, "path", "an earlier table keeps this list");
            faults.record_under(&table, is_unique);
            faults.record_under(&table, keep.validate(self, tables));
        }
        faults.into_result()
    }

    /// Takes out the kept lists that a route forbids to cache, and returns their paths. They are no
    /// error, because a preset may gain such a route after the config was written.
    pub fn drop_forbidden_keeps(&mut self) -> Vec<String> {
        let is_forbidden = |keep: &Keep| {
            let path = NormalizedPath::read(query::path_of(&keep.path));
            path.is_ok_and(|path| self.has_route(&path, Route::forbids_caching))
        };
        let (dropped, kept): (Vec<Keep>, Vec<Keep>) =
            self.keep.iter().cloned().partition(is_forbidden);
        self.keep = kept;
        dropped.into_iter().map(|keep| keep.path).collect()
    }

    /// Says so if kept lists that need `calls_an_hour` would take all that low priority may spend.
    pub fn keep_shortfall(&self, calls_an_hour: f64) -> Option<String> {
        let hourly =
            |rate: &super::Rate| f64::from(rate.limit) * 3600.0 / rate.period.as_secs_f64();
        let room =
            self.budget.limits.iter().map(hourly).reduce(f64::min)? * (1.0 - self.budget.reserve.0);
        if calls_an_hour <= room {
            return None;
        }
        Some(format!(
            "the kept lists need {calls_an_hour:.0} calls an hour, and the budget has {room:.0} for low priority; lengthen `every`, or set `full_every`"
        ))
    }
}

impl Keep {
    pub fn refreshes_an_hour(&self) -> f64 {
        3600.0 / self.every.0.as_secs_f64()
    }

    fn validate(&self, upstream: &Upstream, tables: &[Arc<Lists>]) -> Result<(), Faults> {
        let mut faults = Faults::default();
        faults.ensure(
            self.every.0 >= Duration::from_secs(1),
            "every",
            "must be at least 1s",
        );
        if let Some(full_every) = self.full_every {
            faults.ensure(
                full_every.0 > self.every.0,
                "full_every",
                "must be longer than `every`",
            );
        }
        if let Some(rules) = faults.record(self.rules_of_path(upstream))
            && let Some(lists) = tables.get(rules.lists)
        {
            faults.record(self.validate_paging(lists));
            faults.ensure(
                !self.queries || !lists.columns.is_empty(),
                "queries",
                "nothing says which columns this path has; remove this, or give a route `lists.columns`",
            );
            if self.full_every.is_some() {
                faults.record(validate_partial_refresh(lists));
            }
        }
        faults.into_result()
    }

    /// Fails unless `path` is one path that may be read and cached.
    fn rules_of_path(&self, upstream: &Upstream) -> Result<Rules, Fault> {
        let is_target = self.path.starts_with('/')
            && self.path.parse::<http::uri::PathAndQuery>().is_ok()
            && !self.path.contains('#');
        ensure(
            is_target,
            "path",
            "write the path and query as they follow the upstream's name, starting with `/`",
        )?;
        let raw = query::path_of(&self.path);
        ensure(
            !raw.contains('*'),
            "path",
            "this is one list, so it cannot have a wildcard",
        )?;
        let path = NormalizedPath::read(raw)
            .map_err(|what| Fault::at("path", format!("this holds {what}")))?;
        ensure(
            !upstream.deny.iter().any(|rule| rule.pattern.covers(&path)),
            "path",
            "this is in `deny`",
        )?;
        let rules = upstream.rules_for(&path);
        ensure(
            rules.cache,
            "path",
            "this is in `cache.never`, or its cache is turned off, so it cannot be kept",
        )?;
        Ok(rules)
    }

    fn validate_paging(&self, lists: &Lists) -> Result<(), Fault> {
        ensure(
            lists.paging != Paging::None,
            "path",
            "say how this list pages, in `lists`",
        )?;
        let is_page = query::pairs(&self.path).any(|(name, _)| lists.is_paging_param(&name));
        ensure(
            !is_page,
            "path",
            "this asks for one page; leave the paging parameters out",
        )
    }
}

/// With `full_every`, the refreshes between two whole reads go by a checksum or by changes.
fn validate_partial_refresh(lists: &Lists) -> Result<(), Fault> {
    if lists.checksum_in_force().is_some() {
        return Ok(());
    }
    ensure(
        lists.changes.is_some(),
        "full_every",
        "nothing says how to ask this path for changes; check that `path` does not start with the upstream's name, or else remove this or give a route `lists.changes`",
    )?;
    let has_total = lists.total_header.is_some() || lists.total_field.is_some();
    let can_sync = lists.is_positional()
        && lists.size_param.is_some()
        && lists.id_field.is_some()
        && has_total;
    ensure(
        can_sync,
        "full_every",
        "this needs paging by `page` or `offset`, with `size_param`, `id_field` and a total",
    )
}
