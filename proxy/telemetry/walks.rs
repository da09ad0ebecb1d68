//! The walks that are under way, for the status page.

use crate::context::Progress;
use parking_lot::Mutex;
use serde::Serialize;
use std::sync::{Arc, Weak};

/// Further walks go on unshown.
const MAX_SHOWN: usize = 64;

#[derive(Default)]
pub struct Walks(Mutex<Vec<Weak<ShownWalk>>>);

pub struct ShownWalk {
    path: String,
    caller: Arc<str>,
    /// `None` until it is known to have more pages.
    progress: Mutex<Option<Progress>>,
}

#[derive(Serialize)]
pub struct WalkStatus {
    pub path: String,
    pub caller: Arc<str>,
    #[serde(flatten)]
    pub progress: Progress,
}

impl ShownWalk {
    pub fn set(&self, progress: Progress) {
        *self.progress.lock() = Some(progress);
    }
}

impl Walks {
    pub fn show(&self, path: &str, caller: &Arc<str>) -> Arc<ShownWalk> {
        let walk = Arc::new(ShownWalk {
            path: path.to_owned(),
            caller: caller.clone(),
            progress: Mutex::default(),
        });
        let mut walks = self.0.lock();
        walks.retain(|walk| walk.strong_count() > 0);
        if walks.len() < MAX_SHOWN {
            walks.push(Arc::downgrade(&walk));
        }
        walk
    }

    pub fn status(&self) -> Vec<WalkStatus> {
        let status = |walk: Arc<ShownWalk>| {
            Some(WalkStatus {
                path: walk.path.clone(),
                caller: walk.caller.clone(),
                progress: (*walk.progress.lock())?,
            })
        };
        self.0
            .lock()
            .iter()
            .filter_map(Weak::upgrade)
            .filter_map(status)
            .collect()
    }
}
