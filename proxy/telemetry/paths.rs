//! The paths that spend the budget, and the config that would save most on each. No I/O.

use crate::clock::Moment;
use crate::message::{Call, Purpose, query};
use serde::Serialize;
use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::time::Duration;

/// When more paths are seen, the path that has spent least makes room.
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

/// The calls to one path, with its ids as `*`.
#[derive(Default)]
struct Row {
    calls: u64,
    /// Callers' reads, without their further pages.
    reads: u64,
    /// Reads whose target is in `recent`.
    repeats: u64,
    /// The further pages of those reads.
    pages: u64,
    /// Hashes of the targets that were read last.
    recent: VecDeque<u64>,
    /// The path of the last walk, with its ids.
    walked: String,
    /// The list that a caller last paged through by itself, with its query, and when.
    paged: Option<(String, Moment)>,
    /// Whether that list was paged through twice within [`EVERY`].
    is_paged_often: bool,
    /// A path was cut short or held a `*`, so as a pattern the row's name would cover other paths.
    is_misnamed: bool,
}

/// What would save a path's calls, if the config allows it.
pub enum Saving {
    /// Keeping this list, which callers page through. It has its query.
    KeepPaged(String),
    /// Keeping this list, which callers read whole. Its query is not known.
    KeepWalked(String),
    CacheLonger,
}

#[derive(Serialize)]
pub struct PathStatus {
    /// Ids are `*`.
    pub path: String,
    pub calls: u64,
    #[serde(skip)]
    pub saving: Option<Saving>,
    /// Lines for the config, which `admin::advice` makes of `saving`.
    pub advice: Option<String>,
}

/// A segment with a digit is an id, unless it is a version such as `v2`, or a name with a version such as
/// `auditsV2`.
fn is_id(segment: &str) -> bool {
    let is_version = segment.len() <= 3 && segment.starts_with('v');
    let is_versioned_name = segment.rsplit_once('V').is_some_and(|(name, number)| {
        number.len() == 1 && name.bytes().all(|byte| byte.is_ascii_alphabetic())
    });
    let has_digit = segment.bytes().any(|byte| byte.is_ascii_digit());
    has_digit && !is_version && !is_versioned_name
}

fn covers(pattern: &str, path: &str) -> bool {
    let is_as_long = pattern.split('/').count() == path.split('/').count();
    let mut segments = pattern.split('/').zip(path.split('/'));
    is_as_long && segments.all(|(wanted, given)| wanted == "*" || wanted == given)
}

/// A guess from the parameters' names. It errs on the safe side, since a wrong guess only withholds advice.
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
            self.make_room();
            self.rows.insert(self.folded.clone(), Row::default());
        }
        let Some(row) = self.rows.get_mut(&self.folded) else {
            return;
        };
        row.calls += 1;
        let is_read = call.method.is_safe() && !call.is_write();
        // A user's replies are that user's alone, so no kept list would answer them.
        let is_shared_read = is_read && call.user.is_none();
        if is_kept || !is_shared_read {
            return;
        }
        // The cut is at the start of a character, which takes up to four bytes.
        let may_be_cut = path.len() + 4 > MAX_PATH_BYTES;
        row.is_misnamed |= may_be_cut || path.contains('*');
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

    fn make_room(&mut self) {
        if self.rows.len() >= MAX_PATHS
            && let Some((least, _)) = self.rows.iter().min_by_key(|(_, row)| row.calls)
        {
            self.rows.remove(&least.clone());
        }
    }

    /// Writes `path` to `folded`, with each id as `*`.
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

    /// A `*` stands for ids here, but in a route it would match every name in that place too.
    fn saving_for(&self, path: &str, row: &Row) -> Option<Saving> {
        let saving = row.saving()?;
        let mut others = self.rows.keys().filter(|other| *other != path);
        let is_too_wide = path.starts_with("/*") || others.any(|other| covers(path, other));
        match saving {
            Saving::CacheLonger if is_too_wide => None,
            saving => Some(saving),
        }
    }

    pub fn top(&self) -> Vec<PathStatus> {
        let mut rows: Vec<(&String, &Row)> = self.rows.iter().collect();
        rows.sort_by_key(|(path, row)| (std::cmp::Reverse(row.calls), *path));
        let status = |(path, row): (&String, &Row)| PathStatus {
            path: path.clone(),
            calls: row.calls,
            saving: self.saving_for(path, row),
            advice: None,
        };
        rows.into_iter().take(SHOWN).map(status).collect()
    }
}

impl Row {
    /// Nothing saves a read that is made only once.
    fn saving(&self) -> Option<Saving> {
        if self.is_misnamed {
            return None;
        }
        // Advice is shown on the status page, so it has no query that may hold a secret.
        if let Some((target, _)) = &self.paged
            && self.is_paged_often
            && !may_hold_secret(target)
        {
            return Some(Saving::KeepPaged(target.clone()));
        }
        // Advice is worth giving if at least a third of the reads are repeats.
        if self.repeats == 0 || self.repeats * 3 < self.reads {
            return None;
        }
        // These are lists of three pages or more, on average.
        if self.pages >= self.reads * 2 {
            return Some(Saving::KeepWalked(self.walked.clone()));
        }
        Some(Saving::CacheLonger)
    }
}
