//! The paths that spend the budget, and the config that would save most on each. No I/O.

use crate::clock::Moment;
use crate::message::{Call, Purpose, query};
use serde::Serialize;
use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::time::Duration;

/// When more are seen, the one that has spent least makes room.
const MAX_PATHS: usize = 256;
const MAX_PATH_BYTES: usize = 256;
const SHOWN: usize = 10;
/// Reads that are remembered for each path, to tell whether one is a repeat.
const REMEMBERED: usize = 64;
/// The `every` that is advised. Keeping a list saves calls only if callers page through it more often.
const EVERY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct PathTally {
    rows: foldhash::HashMap<String, Row>,
    /// Reused, so that counting a call allocates nothing.
    folded: String,
}

#[derive(Default)]
struct Row {
    calls: u64,
    /// Callers' reads, those of them that repeat an earlier one, and their further pages.
    reads: u64,
    repeats: u64,
    pages: u64,
    recent: VecDeque<u64>,
    /// The path of the last walk, with its ids.
    walked: String,
    /// The list that a caller last paged through by itself, with its query, and when.
    paged: Option<(String, Moment)>,
    /// It was paged through twice within [`EVERY`].
    is_paged_often: bool,
}

#[derive(Serialize)]
pub struct PathStatus {
    /// Ids are `*`.
    pub path: String,
    pub calls: u64,
    /// Lines for the config.
    pub advice: Option<String>,
}

/// A version such as `v2` is none.
fn is_id(segment: &str) -> bool {
    let is_version = segment.len() <= 3 && segment.starts_with('v');
    !is_version && segment.bytes().any(|byte| byte.is_ascii_digit())
}

fn may_hold_secret(target: &str) -> bool {
    query::pairs(target).any(|(name, _)| {
        let name = name.to_ascii_lowercase();
        ["key", "token", "secret", "pass", "sig", "auth", "cred"]
            .iter()
            .any(|word| name.contains(word))
    })
}

impl PathTally {
    /// `path` is the call's, as the config would name it. Calls for a kept list get no advice.
    pub fn count(&mut self, path: &str, call: &Call, is_kept: bool) {
        let path = &path[..path.floor_char_boundary(MAX_PATH_BYTES)];
        self.fold(path);
        if !self.rows.contains_key(&self.folded) {
            if self.rows.len() >= MAX_PATHS {
                let least = self
                    .rows
                    .iter()
                    .min_by_key(|(_, row)| row.calls)
                    .map(|(path, _)| path.clone());
                self.rows.remove(&least.unwrap_or_default());
            }
            self.rows.insert(self.folded.clone(), Row::default());
        }
        let Some(row) = self.rows.get_mut(&self.folded) else {
            return;
        };
        row.calls += 1;
        if is_kept || call.is_write() {
            return;
        }
        if call.purpose == Purpose::Page {
            row.pages += 1;
            path.clone_into(&mut row.walked);
            return;
        }
        row.reads += 1;
        let read = foldhash::fast::FixedState::default().hash_one(&call.target);
        if row.recent.contains(&read) {
            row.repeats += 1;
        } else {
            row.recent.truncate(REMEMBERED - 1);
            row.recent.push_front(read);
        }
    }

    fn fold(&mut self, path: &str) {
        self.folded.clear();
        for segment in path.split('/').filter(|segment| !segment.is_empty()) {
            self.folded
                .extend(["/", if is_id(segment) { "*" } else { segment }]);
        }
    }

    /// A caller pages through the list `target` by itself.
    pub fn note_pass(&mut self, target: &str, now: Moment) {
        self.fold(query::path_of(target));
        if target.len() <= MAX_PATH_BYTES
            && let Some(row) = self.rows.get_mut(&self.folded)
        {
            let earlier = row.paged.replace((target.to_owned(), now));
            row.is_paged_often =
                earlier.is_some_and(|(same, at)| same == target && now < at + EVERY);
        }
    }

    pub fn top(&self, upstream: &str) -> Vec<PathStatus> {
        let mut rows: Vec<(&String, &Row)> = self.rows.iter().collect();
        rows.sort_by_key(|(path, row)| (std::cmp::Reverse(row.calls), *path));
        let status = |(path, row): (&String, &Row)| PathStatus {
            path: path.clone(),
            calls: row.calls,
            advice: row.advice(upstream, path),
        };
        rows.into_iter().take(SHOWN).map(status).collect()
    }
}

impl Row {
    /// Nothing saves a read that is made only once.
    fn advice(&self, upstream: &str, folded: &str) -> Option<String> {
        // Advice is shown on the status page, so it has no query that may hold a secret.
        let paged = self
            .paged
            .as_ref()
            .filter(|(target, _)| self.is_paged_often && !may_hold_secret(target));
        if paged.is_none() && (self.repeats == 0 || self.repeats * 3 < self.reads) {
            return None;
        }
        let quoted = |text: &str| toml::Value::from(text).to_string();
        let upstream = if upstream.contains('.') {
            quoted(upstream)
        } else {
            upstream.to_owned()
        };
        Some(if let Some((target, _)) = paged {
            format!(
                "[[upstreams.{upstream}.keep]]\n# Callers page through this list, and get their pages from the copy.\npath = {}\nevery = \"10m\"",
                quoted(target)
            )
        } else if self.pages >= self.reads * 2 {
            format!(
                "[[upstreams.{upstream}.keep]]\n# Add the callers' query, if any.\npath = {}\nevery = \"10m\"",
                quoted(&self.walked)
            )
        } else {
            format!(
                "[[upstreams.{upstream}.routes]]\npath = {}\ncache.ttl = \"10m\"",
                quoted(folded)
            )
        })
    }
}
