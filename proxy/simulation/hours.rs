//! What happens to a campus's users in an hour. The benchmark `kept-hours` includes this file too, so
//! that it and the simulation measure the same hours.

use crate::sandbox::{Answer, Asked, World, member};
use serde_json::Value;

#[derive(Clone, Copy)]
pub struct Hour {
    pub changes: u32,
    pub deletions: u32,
    pub inserts: u32,
}

pub const CALM: Hour = Hour {
    changes: 30,
    deletions: 2,
    inserts: 0,
};

pub const BUSY: Hour = Hour {
    changes: 600,
    deletions: 20,
    inserts: 60,
};

impl Hour {
    /// Makes the edits that fall into `minute` if they are spread evenly, and stamps them with `now`.
    pub fn edit(
        self,
        users: &mut Vec<Value>,
        minute: u32,
        now: &Value,
        random: &mut fastrand::Rng,
        last_id: &mut u64,
    ) {
        let due = |in_all: u32| in_all * (minute + 1) / 60 - in_all * minute / 60;
        for _ in 0..due(self.deletions) {
            users.remove(random.usize(..users.len()));
        }
        for _ in 0..due(self.changes) {
            let at = random.usize(..users.len());
            users[at]["wallet"] = (minute + 1000).into();
            users[at]["updated_at"] = now.clone();
        }
        for _ in 0..due(self.inserts) {
            *last_id += 1;
            users.insert(0, member(*last_id));
            users[0]["updated_at"] = now.clone();
        }
    }
}

/// Answers with the page that was asked for, and a total that is one too high.
pub fn count_one_too_many(world: &mut World, asked: &Asked) -> Option<Answer> {
    let mut users: Vec<&Value> = world.lists.get(asked.path())?.iter().collect();
    if asked.param("sort").is_some() {
        users.sort_by_key(|user| std::cmp::Reverse(user["updated_at"].as_str()));
    }
    let size = asked.number("per_page")?;
    let start = (asked.number("page").unwrap_or(1) - 1) * size;
    let page: Vec<_> = users.iter().skip(start).take(size).collect();
    let reply = http::Response::builder().header("content-type", "application/json");
    let reply = reply.header("x-total", users.len() + 1);
    reply.body(serde_json::to_vec(&page).ok()?.into()).ok()
}
