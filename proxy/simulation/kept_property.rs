//! Holds a kept list against the vendor's own through random changes, failures, writes and crashes.

use super::kept::{MINUTE, keep};
use super::*;
use crate::sandbox::{Asked, World};
use fastrand::Rng;
use serde_json::json;
use tokio::time::sleep;

const FULL_EVERY: u32 = 12;

/// By id, by a field that changes, and by a range.
const PATHS: [&str; 3] = ["/v2/campus/1/users", "/v2/events", "/v2/projects_users"];

fn put_in_order(items: &mut [Value]) {
    items.sort_by_key(|item| std::cmp::Reverse((item["begin_at"].as_u64(), item["id"].as_u64())));
}

/// Returns whether a timestamp or the total is sure to show it.
fn change(items: &mut Vec<Value>, now: Value, random: &mut Rng, may_be_silent: bool) -> bool {
    let at = random.usize(..items.len());
    let is_stamped = !may_be_silent || random.bool();
    match random.u8(..10) {
        0..2 => {
            items.remove(at);
            return true;
        }
        2..4 => {
            let id = random.u64(1..3000);
            if items.iter().all(|item| item["id"] != id) {
                let mut item = member(id);
                if let Some(begin_at) = items[at].get("begin_at") {
                    item["begin_at"] = begin_at.clone();
                }
                items.insert(at, item);
            }
        }
        4 if items[at].get("begin_at").is_some() => {
            items[at]["begin_at"] = random.u64(..500).into()
        }
        _ => items[at]["wallet"] = random.u32(..).into(),
    }
    if is_stamped {
        items[at]["updated_at"] = now;
    }
    put_in_order(items);
    is_stamped
}

#[tokio::test(start_paused = true)]
async fn a_kept_list_comes_to_be_the_vendors_in_the_promised_time() {
    hold_against_the_vendor(0..3).await;
}

#[tokio::test(start_paused = true)]
#[ignore = "takes minutes unless optimised; `make simulate` runs it"]
async fn the_same_for_sixty_more_seeds() {
    hold_against_the_vendor(3..63).await;
}

async fn hold_against_the_vendor(seeds: std::ops::Range<u64>) {
    for seed in seeds {
        let mut random = Rng::with_seed(seed);
        let path = PATHS[seed as usize % PATHS.len()];
        let mut simulation =
            Simulation::start(&[(path, 800)], &keep(path, &format!("{FULL_EVERY}m"))).await;
        simulation.edit(path, |items, _| {
            items.retain(|_| random.u8(..5) > 0);
            if path == "/v2/events" {
                items
                    .iter_mut()
                    .for_each(|item| item["begin_at"] = json!(random.u64(..500)));
            }
            put_in_order(items);
        });
        for round in 0..5 {
            let may_be_silent = round % 2 == 1;
            let mut is_shown = true;
            for _ in 0..random.u8(4..14) {
                match random.u8(..10) {
                    0 => simulation.crash().await,
                    1 => {
                        let mut failures = random.u8(1..8);
                        simulation.vendor.world().hook =
                            Some(Box::new(move |_: &mut World, asked: &Asked| {
                                if asked.method != "GET" {
                                    return None;
                                }
                                failures = failures.checked_sub(1)?;
                                http::Response::builder()
                                    .status(500)
                                    .body(Default::default())
                                    .ok()
                            }));
                    }
                    2 => write_then_read(&simulation, path, &mut random).await,
                    _ => {
                        is_shown &= simulation.edit(path, |items, now| {
                            change(items, now, &mut random, may_be_silent)
                        })
                    }
                }
                // Many of these fall in the middle of a refresh.
                sleep(Duration::from_millis(if random.bool() {
                    random.u64(..1500)
                } else {
                    random.u64(..60_000)
                }))
                .await;
            }
            simulation.vendor.world().hook = None;
            let minutes = if is_shown { 1 } else { FULL_EVERY };
            sleep(MINUTE * minutes + SECOND * 20).await;
            let got = simulation.get(path).await;
            assert!(
                simulation.is_current(path, &got),
                "seed {seed}, round {round}"
            );
            assert_eq!(
                got.header("sluicegate-list"),
                "synced",
                "seed {seed}, round {round}"
            );
            assert_eq!(got.header("x-total"), got.items().len().to_string());
        }
    }
}

/// The read may fail, but never shows the item as it was.
async fn write_then_read(simulation: &Simulation, path: &str, random: &mut Rng) {
    let item = simulation.edit(path, |items, _| {
        let item = random.choice(items.iter_mut()).unwrap();
        item["wallet"] = random.u32(..).into();
        item.clone()
    });
    let written = simulation
        .ask(&format!("PATCH {path}/{}", item["id"]), &[], HOUR)
        .await
        .unwrap();
    assert_eq!(written.status, 204);
    let got = simulation.get(path).await;
    assert!(got.status == 502 || got.status == 500 || got.items().contains(&item));
}
