//! People who sit down at a campus's computers, and leave. 42 calls such a session a location.
#![allow(
    dead_code,
    reason = "only tests and benchmarks have people come and go"
)]

use super::{World, timestamp};
use serde_json::{Value, json};

/// The locations of every campus, latest first. `/v2/campus/N/locations` is a part of them.
pub const LOCATIONS: &str = "/v2/locations";

/// A location has no `updated_at`. One in fifty is somebody's second computer.
pub fn location(id: u64, campus: u64, begin_at: u64, end_at: Option<u64>) -> Value {
    let user = id * 7 % 3000 + 1;
    json!({
        "id": id, "begin_at": timestamp(begin_at), "end_at": end_at.map(timestamp),
        "primary": !id.is_multiple_of(50), "host": format!("e{}r{}p{}", id % 3, id % 13, id % 23),
        "campus_id": campus, "user": { "id": user, "login": format!("user{user}") },
    })
}

/// Gives campus 1 `count` people who sat down ten seconds apart, the last of them five minutes ago.
pub fn fill(world: &mut World, count: u64) {
    let last = world.now() - 300_000_000;
    let seated = |id| location(id, 1, last - (count - id) * 10_000_000, None);
    let locations = (1..=count).rev().map(seated).collect();
    world.lists.insert(LOCATIONS.into(), locations);
}

/// Somebody sits down at campus 1. Returns the new location's id.
pub fn arrive(world: &mut World) -> u64 {
    let now = world.now();
    world.serial += 1;
    let locations = world.lists.entry(LOCATIONS.into()).or_default();
    locations.insert(0, location(world.serial, 1, now, None));
    world.serial
}

/// One of those who are seated leaves. Returns the location as it was before.
pub fn leave(world: &mut World, random: &mut fastrand::Rng) -> Option<Value> {
    let now = timestamp(world.now());
    let locations = world.lists.get_mut(LOCATIONS)?.iter_mut();
    let seated: Vec<&mut Value> = locations.filter(|one| one["end_at"].is_null()).collect();
    let location = random.choice(seated)?;
    let before = location.clone();
    location["end_at"] = now.into();
    Some(before)
}
