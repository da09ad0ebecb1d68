//! A campus's locations, which have no `updated_at`, kept by when they begin and end.

use super::{HOUR, Simulation};
use crate::clock::{self, SECOND};
use crate::sandbox::seats::{self, LOCATIONS};
use crate::sandbox::{World, listed};
use serde_json::Value;
use std::time::Duration;
use tokio::time::sleep;

const MINUTE: Duration = Duration::from_secs(60);
const ACTIVE: &str = "/v2/campus/1/locations?filter[active]=true";

/// Returns halfway between the whole read and the first refresh by changes.
async fn keeping(target: &str, seated: u64, full_every: &str) -> Simulation {
    let keep =
        format!("keep = [{{ path = '{target}', every = '1m', full_every = '{full_every}' }}]");
    let simulation = Simulation::start(&[], &keep).await;
    seats::fill(&mut simulation.vendor.world(), seated);
    sleep(MINUTE / 2).await;
    simulation
}

fn truth(simulation: &Simulation, target: &str) -> Vec<Value> {
    let world = simulation.vendor.world();
    let items = listed(&world.lists, target).unwrap().unwrap();
    items.into_iter().cloned().collect()
}

fn by_id(mut items: Vec<Value>) -> Vec<Value> {
    items.sort_by_key(|item| item["id"].as_u64());
    items
}

fn come_and_go(world: &mut World, random: &mut fastrand::Rng) {
    if random.bool() {
        seats::arrive(world);
    } else {
        seats::leave(world, random);
    }
}

/// Up to twenty people come or leave before each refresh. `arrange` is applied to both sides before
/// the kept list is compared with the vendor's. Returns the most calls that a refresh took.
async fn follow(
    simulation: &Simulation,
    target: &str,
    minutes: u32,
    arrange: fn(Vec<Value>) -> Vec<Value>,
) -> usize {
    let mut random = fastrand::Rng::with_seed(42);
    let mut most = 0;
    for minute in 0..minutes {
        let next = clock::now() + MINUTE;
        let before = simulation.calls();
        for _ in 0..random.u8(..=20) {
            come_and_go(&mut simulation.vendor.world(), &mut random);
            sleep(SECOND).await;
        }
        clock::sleep_until(next).await;
        let kept = arrange(simulation.get(target).await.items());
        assert!(
            kept == arrange(truth(simulation, target)),
            "{target} differs in minute {minute}"
        );
        most = most.max(simulation.calls() - before);
    }
    most
}

#[tokio::test(start_paused = true)]
async fn a_refresh_takes_three_calls_at_most_whatever_the_number_of_seats() {
    for (seated, full_every) in [(0, "1h"), (100, "1h"), (850, "1h"), (4000, "2h")] {
        let simulation = keeping(ACTIVE, seated, full_every).await;
        let most = follow(&simulation, ACTIVE, 20, |items| items).await;
        assert!(most <= 3, "{most} calls for {seated} seats");
    }
}

#[tokio::test(start_paused = true)]
async fn the_queries_of_other_applications_are_refreshed_as_cheaply() {
    for target in [
        "/v2/locations?filter[active]=true",
        "/v2/locations?filter[campus_id]=1&sort=begin_at&filter[end]=false",
        "/v2/campus/1/locations?sort=begin_at&filter[active]=true&filter[primary]=true&range[begin_at]=2023-01-01T00:00:00Z,2500-01-01T00:00:00Z",
        "/v2/campus/1/locations",
    ] {
        let simulation = keeping(target, 450, "1h").await;
        let most = follow(&simulation, target, 12, |items| items).await;
        assert!(most <= 3, "{most} calls for {target}");
    }
}

/// Every active location has the same `end_at`, so this sort leaves the vendor free to choose any order.
#[tokio::test(start_paused = true)]
async fn a_list_in_no_order_has_the_right_items() {
    let target = "/v2/campus/1/locations?sort=-end_at&filter[active]=true";
    let simulation = keeping(target, 450, "1h").await;
    let most = follow(&simulation, target, 12, by_id).await;
    assert!(most <= 3, "{most} calls");
}

#[tokio::test(start_paused = true)]
async fn people_who_come_and_leave_between_the_calls_of_a_refresh_cost_no_call() {
    let simulation = keeping(ACTIVE, 850, "1h").await;
    let mut random = fastrand::Rng::with_seed(7);
    simulation.vendor.world().hook = Some(Box::new(move |world, _| {
        come_and_go(world, &mut random);
        None
    }));
    for minute in 0..130 {
        let before = simulation.calls();
        sleep(MINUTE).await;
        let calls = simulation.calls() - before;
        assert!(calls <= 3, "{calls} calls in minute {minute}");
        let got = simulation.get(ACTIVE).await;
        let verified: u64 = got.header("sluicegate-verified").parse().unwrap();
        assert!(verified <= 3600, "an item was not read for {verified} s");
    }
    simulation.vendor.world().hook = None;
    sleep(MINUTE).await;
    assert!(simulation.get(ACTIVE).await.items() == truth(&simulation, ACTIVE));
}

#[tokio::test(start_paused = true)]
async fn a_location_that_is_deleted_is_gone_after_the_next_refresh() {
    let simulation = keeping(ACTIVE, 850, "1h").await;
    simulation.edit(LOCATIONS, |locations, _| locations.remove(500));
    seats::leave(
        &mut simulation.vendor.world(),
        &mut fastrand::Rng::with_seed(1),
    );
    sleep(MINUTE).await;
    assert!(simulation.get(ACTIVE).await.items() == truth(&simulation, ACTIVE));
}

#[tokio::test(start_paused = true)]
async fn a_change_with_no_time_shows_within_full_every() {
    let simulation = keeping(ACTIVE, 850, "1h").await;
    simulation.edit(LOCATIONS, |locations, _| {
        locations[800]["host"] = "moved".into()
    });
    sleep(HOUR).await;
    assert!(simulation.get(ACTIVE).await.items() == truth(&simulation, ACTIVE));
}

#[tokio::test(start_paused = true)]
async fn nobody_is_lost_when_an_exam_ends_and_hundreds_leave() {
    let simulation = keeping(ACTIVE, 850, "1h").await;
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..250 {
        seats::leave(&mut simulation.vendor.world(), &mut random);
    }
    sleep(MINUTE).await;
    assert!(simulation.get(ACTIVE).await.items() == truth(&simulation, ACTIVE));
}

#[tokio::test(start_paused = true)]
async fn a_vendor_that_ignores_the_range_of_ends_empties_no_seat() {
    let simulation = keeping(ACTIVE, 450, "1h").await;
    simulation.vendor.world().hook = Some(Box::new(|world, asked| {
        asked.param("range[end_at]")?;
        let page = serde_json::to_vec(&world.lists[LOCATIONS][..100]).unwrap();
        let reply = http::Response::builder().header("x-total", 100);
        reply.body(page.into()).ok()
    }));
    sleep(MINUTE).await;
    assert!(simulation.get(ACTIVE).await.items() == truth(&simulation, ACTIVE));
}

#[tokio::test(start_paused = true)]
async fn those_who_left_during_a_restart_are_found_without_a_whole_read() {
    let mut simulation = keeping(ACTIVE, 850, "1h").await;
    follow(&simulation, ACTIVE, 2, |items| items).await;
    seats::leave(
        &mut simulation.vendor.world(),
        &mut fastrand::Rng::with_seed(1),
    );
    let before = simulation.calls();
    simulation.crash().await;
    sleep(MINUTE).await;
    assert!(simulation.get(ACTIVE).await.items() == truth(&simulation, ACTIVE));
    let calls = simulation.calls() - before;
    assert!(calls <= 6, "{calls} calls for two refreshes at most");
}
