//! Lists that are refreshed in the background, so that callers get a hit.
//!
//! `keeper` says when, `refresh` makes the next `version`, `serve` answers callers from that,
//! and `notes` tells the keeper of writes and purges.

mod keeper;
mod notes;
mod refresh;
mod serve;
mod status;
pub(crate) mod version;

pub use status::KeptStatus;

use super::Cache;
use crate::clock::Moment;
use crate::config::{self, Rules};
use crate::context::RequestContext;
use crate::message::path::NormalizedPath;
use crate::message::query;
use crate::problem::Problem;
use crate::telemetry::LastError;
use keeper::Keeper;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use version::Version;

const DEFAULT_STALE_IF_ERROR: Duration = Duration::from_secs(3600);

/// One `[[keep]]` table of one config.
#[derive(Clone)]
pub struct KeptList {
    config: config::Keep,
    key: String,
    /// As the vendor sees it.
    target: String,
    path: NormalizedPath<'static>,
    rules: Rules,
    shared: Arc<Shared>,
}

/// What a keeper and callers share. A reload carries it over.
#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    /// A caller waits for a refresh.
    wanted: Notify,
    /// A refresh has ended.
    ended: Notify,
    /// Held by the keeper, so that the one after a reload waits for it.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    version: Option<Arc<Version>>,
    activity: Activity,
    /// How the last refresh failed.
    failure: Option<Failure>,
    last_error: Option<LastError>,
    /// A caller waits for a refresh that begins at this time or later.
    wanted_from: Option<Moment>,
    /// A write or purge could not be noted at this time, so only a later whole read will do.
    unnoted: Option<Moment>,
    /// The store's era when the notes were last read.
    notes_era: Option<u64>,
    /// How often in a row the query for changes has been of no use.
    fallbacks: u32,
    /// The calls of each minute of the last hour, by its number.
    spent: VecDeque<(u64, u32)>,
    /// Ends the latest keeper.
    stop: CancellationToken,
}

#[derive(Clone, Default)]
enum Activity {
    #[default]
    Resting,
    Refreshing(Arc<RequestContext>),
    /// Another replica refreshes it.
    Following,
}

#[derive(Clone)]
struct Failure {
    problem: Problem,
    began: Moment,
    ended: Moment,
    /// The vendor's answer is no list, or no whole one. Callers are better served by that answer.
    is_about_the_path: bool,
    /// Every page was paid for, and the next try will probably end alike.
    was_read_whole: bool,
}

impl KeptList {
    /// `earlier` are the lists of the config before.
    pub(super) fn all_of(
        upstream: &config::Upstream,
        base: &str,
        namespace: &str,
        earlier: &[KeptList],
    ) -> Vec<KeptList> {
        let list = |config: &config::Keep| {
            let path = NormalizedPath::read(query::path_of(&config.path))
                .ok()?
                .into_owned();
            let target = format!("{base}{}", config.path);
            let key = format!("{namespace}\nkept:{target}");
            let mut rules = upstream.rules_for(&path);
            rules.ttl = Some(config.every.0);
            rules.stale_while_revalidate = None;
            rules.stale_if_error.get_or_insert(DEFAULT_STALE_IF_ERROR);
            let shared = earlier
                .iter()
                .find(|list| list.key == key)
                .map(|list| list.shared.clone())
                .unwrap_or_default();
            Some(KeptList {
                config: config.clone(),
                key,
                target,
                path,
                rules,
                shared,
            })
        };
        upstream.keep.iter().filter_map(list).collect()
    }

    fn version(&self) -> Option<Arc<Version>> {
        self.shared.state.lock().version.clone()
    }
}

impl Cache {
    pub fn start_keeping(self: &Arc<Self>) {
        let mut keepers = Vec::new();
        for list in &self.kept {
            let earlier = std::mem::replace(
                &mut list.shared.state.lock().stop,
                self.stop_keeping.clone(),
            );
            if earlier != self.stop_keeping {
                keepers.push(Keeper::new(self.clone(), list.clone()));
            }
        }
        let cache = self.clone();
        tokio::spawn(async move {
            cache.note_config().await;
            for keeper in keepers {
                tokio::spawn(keeper.run());
            }
        });
    }

    /// Calls that queue are given up, and a walk pauses.
    pub fn stop_keeping(&self) {
        self.stop_keeping.cancel();
    }
}
