//! A campus at the 42 stand-in that changes as time passes. Its sizes and rates are assumptions.

use crate::support::sandbox::seats::{self, LOCATIONS};
use crate::support::sandbox::timestamp;
use crate::support::*;
use std::cell::RefCell;
use std::time::Duration;

/// In microseconds, as the stand-in's clock counts.
pub const SECOND: u64 = 1_000_000;
pub const MINUTE: u64 = 60 * SECOND;
pub const DAY: u64 = 1440 * MINUTE;

const SEATED: u64 = 850;
/// As many leave, so a session lasts about three hours.
const ARRIVALS_A_MINUTE: u32 = 5;
/// Sessions that ended in the last three days.
const HISTORY: u64 = 9000;

/// The lists with `updated_at`: the path, the length, and the changes a minute.
const LISTS: [(&str, u64, u32); 9] = [
    ("/v2/users", 3000, 5),
    ("/v2/cursus_users", 1500, 1),
    ("/v2/coalitions_users", 900, 1),
    ("/v2/projects_users", 2000, 2),
    ("/v2/teams", 600, 1),
    ("/v2/scale_teams", 500, 1),
    ("/v2/cursus/21/projects", 150, 0),
    ("/v2/campus/1/events", 40, 0),
    ("/v2/campus/1/exams", 10, 0),
];

/// One item came or changed.
pub struct Change {
    pub at: u64,
    pub path: &'static str,
    pub id: u64,
    /// `None` for a new item.
    pub before: Option<Value>,
}

pub struct Campus {
    pub vendor: Vendor,
    /// Oldest first. It grows by about twenty a minute, for the length of one run.
    pub changes: RefCell<Vec<Change>>,
}

/// The fields that items at `path` have beside the id and the timestamps.
fn fields_of(path: &str, id: u64, now: u64) -> Value {
    let user = json!({ "id": id, "login": format!("user{id}") });
    match path.rsplit('/').next().unwrap() {
        "users" => {
            json!({ "login": user["login"], "email": format!("user{id}@example.org"), "_campus_id": 1 })
        }
        "cursus_users" => json!({ "cursus_id": 21, "level": 4.2, "user": user, "_campus_id": 1 }),
        "coalitions_users" => json!({ "coalition_id": id % 3 + 1, "user_id": id }),
        "projects_users" => json!({
            "occurrence": 0, "project": { "id": id % 20 + 1 }, "user": user, "_campus_id": 1, "_cursus_id": 21,
        }),
        "teams" => json!({ "project_id": id % 20 + 1, "_campus_id": 1 }),
        "scale_teams" => json!({ "scale_id": 1, "_campus_id": 1 }),
        "events" | "exams" => {
            let end_at = timestamp(now + id * DAY);
            json!({ "kind": "event", "visible": true, "end_at": end_at })
        }
        _ => json!({}),
    }
}

fn history(now: u64) -> impl Iterator<Item = Value> {
    (1..=HISTORY).map(move |back| {
        let begin_at = now - 3 * 60 * MINUTE - back * 69 * 60 * MINUTE / HISTORY;
        let end_at = begin_at + 170 * MINUTE;
        seats::location(100_000 - back, 1, begin_at, Some(end_at))
    })
}

impl Campus {
    /// The history makes every call slower to answer, so it is there only if a program reads it.
    pub fn new(has_history: bool) -> Campus {
        let vendor = vendor(Kind::Intra);
        let mut world = vendor.world();
        world.latency = Duration::from_millis(100);
        let now = world.now();
        let mut random = fastrand::Rng::with_seed(1);
        for (path, length, _) in LISTS {
            let item = |id: u64| {
                let mut item = fields_of(path, id, now);
                item["id"] = id.into();
                item["created_at"] = timestamp(now - 400 * DAY + id * MINUTE).into();
                item["updated_at"] = timestamp(now - random.u64(..30 * DAY)).into();
                item
            };
            let items = (1..=length).rev().map(item).collect();
            world.lists.insert(path.into(), items);
        }
        for (path, length) in [("/v2/cursus", 20), ("/v2/coalitions", 3)] {
            let items = (1..=length).rev().map(|id| json!({ "id": id }));
            world.lists.insert(path.into(), items.collect());
        }
        for path in ["/v2/coalitions/1/scores", "/v2/titles_users"] {
            world.lists.insert(path.into(), Vec::new());
        }
        seats::fill(&mut world, SEATED);
        if has_history {
            world.lists.get_mut(LOCATIONS).unwrap().extend(history(now));
        }
        drop(world);
        hook(&vendor, add_score);
        Campus {
            vendor,
            changes: RefCell::default(),
        }
    }

    pub fn now(&self) -> u64 {
        self.vendor.world().now()
    }

    /// Makes the same seeded changes in every setup, until it is dropped.
    pub async fn live(&self) {
        let mut random = fastrand::Rng::with_seed(2);
        let mut seconds = tokio::time::interval(Duration::from_secs(1));
        loop {
            seconds.tick().await;
            self.pass_a_second(&mut random);
        }
    }

    fn pass_a_second(&self, random: &mut fastrand::Rng) {
        let mut world = self.vendor.world();
        let at = world.now();
        let note = |path, id, before| {
            let change = Change {
                at,
                path,
                id,
                before,
            };
            self.changes.borrow_mut().push(change);
        };
        if random.u32(..60) < ARRIVALS_A_MINUTE {
            note(LOCATIONS, seats::arrive(&mut world), None);
        }
        if random.u32(..60) < ARRIVALS_A_MINUTE {
            let before = seats::leave(&mut world, random).unwrap();
            note(LOCATIONS, before["id"].as_u64().unwrap(), Some(before));
        }
        for (path, _, changes_a_minute) in LISTS {
            if random.u32(..60) < changes_a_minute {
                let item = random.choice(world.lists.get_mut(path).unwrap()).unwrap();
                note(path, item["id"].as_u64().unwrap(), Some(item.clone()));
                item["updated_at"] = timestamp(at).into();
            }
        }
    }
}

/// A new score changes the coalitions, which are at another path.
fn add_score(world: &mut World, asked: &Asked) -> Option<Answer> {
    if asked.method == "POST" && asked.path().ends_with("/scores") {
        for coalition in world.lists.get_mut("/v2/coalitions")? {
            coalition["score"] = (coalition["score"].as_u64().unwrap_or(0) + 1).into();
        }
    }
    None
}
