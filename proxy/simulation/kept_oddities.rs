//! Kept lists at a vendor that is a little odd: none goes wrong in silence, and none spends the hour.

use super::kept::{MINUTE, USERS, calls_to_catch_up, keep, kept_status, refuse, synced};
use super::*;
use crate::sandbox::{Answer, Asked, World, timestamp};
use tokio::time::sleep;

/// The preset asks this list for a range of time.
const RANGED: &str = "/v2/projects_users";

fn hook(
    simulation: &Simulation,
    hook: impl FnMut(&mut World, &Asked) -> Option<Answer> + Send + 'static,
) {
    simulation.vendor.world().hook = Some(Box::new(hook));
}

fn asks_for_changes(asked: &Asked) -> bool {
    asked
        .param("sort")
        .or(asked.param("range[updated_at]"))
        .is_some()
}

fn change(user: &mut Value, stamp: Value) {
    user["wallet"] = (user["wallet"].as_u64().unwrap() + 1).into();
    user["updated_at"] = stamp;
}

async fn ranged(overlap: &str) -> Simulation {
    let route = format!(
        "[[upstreams.up.routes]]\npath = '{RANGED}'\nlists.changes = {{ field = 'updated_at', \
         range = 'range[updated_at]={{since}},{{until}}', ids = 'filter[id]={{ids}}', \
         overlap = '{overlap}' }}\n"
    );
    let simulation = Simulation::start(&[(RANGED, 950)], &(route + &keep(RANGED, "600h"))).await;
    sleep(MINUTE * 2 + SECOND * 10).await;
    simulation
}

#[tokio::test(start_paused = true)]
async fn a_change_that_the_query_missed_makes_it_reach_further_back() {
    for lag in [MINUTE * 5, HOUR * 5] {
        let simulation = ranged("60s").await;
        let lagging = |simulation: &Simulation| {
            timestamp(simulation.vendor.world().now() - clock::micros(lag))
        };
        let stamp = lagging(&simulation);
        // Each refresh reads the first page for the total.
        simulation.edit(RANGED, |users, _| {
            change(&mut users[5], stamp.clone().into());
            change(&mut users[700], stamp.clone().into());
        });
        calls_to_catch_up(&simulation, RANGED, 1).await;
        let warning = kept_status(&simulation)["last_error"]["message"].to_string();
        assert!(warning.contains("missed a change"), "{warning}");

        let stamp = lagging(&simulation);
        simulation.edit(RANGED, |users, _| change(&mut users[800], stamp.into()));
        assert_eq!(
            calls_to_catch_up(&simulation, RANGED, 1).await,
            2,
            "{lag:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_during_a_slow_query_is_in_the_next() {
    let simulation = ranged("1s").await;
    simulation.vendor.world().latency = SECOND * 20;
    let mut is_first = true;
    hook(&simulation, move |world, asked| {
        if !asks_for_changes(asked) || !std::mem::take(&mut is_first) {
            return None;
        }
        // The answer is from the start of the call, and its `Date` is of the end.
        let began = world.now() - clock::micros(world.latency);
        let user = &mut world.lists.get_mut(RANGED).unwrap()[700];
        change(user, timestamp(began + 1000).into());
        let reply = http::Response::builder().header("content-type", "application/json");
        reply.header("x-total", 0).body("[]".into()).ok()
    });
    calls_to_catch_up(&simulation, RANGED, 4).await;
}

#[tokio::test(start_paused = true)]
async fn without_a_date_a_written_item_hides_no_earlier_change() {
    let simulation = ranged("1s").await;
    simulation.vendor.world().sends_date = false;
    sleep(MINUTE).await;
    simulation.edit(RANGED, |users, now| change(&mut users[700], now));
    sleep(SECOND * 20).await;
    simulation.edit(RANGED, |users, now| {
        change(users.iter_mut().find(|user| user["id"] == 7).unwrap(), now);
    });
    let write = format!("PATCH {RANGED}/7");
    simulation.ask(&write, &[], MINUTE).await.unwrap();
    assert!(simulation.is_current(RANGED, &simulation.get(RANGED).await));
}

#[tokio::test(start_paused = true)]
async fn one_refusal_of_the_query_costs_one_call() {
    let simulation = synced(950).await;
    let mut has_refused = false;
    hook(&simulation, move |_, asked| {
        let refuses = asks_for_changes(asked) && !std::mem::replace(&mut has_refused, true);
        refuses.then(|| refuse(400)).flatten()
    });
    let calls = calls_to_catch_up(&simulation, USERS, 13).await;
    assert_eq!(calls, 13 + 1, "one for each refresh, and the refused one");
    assert_eq!(kept_status(&simulation)["method"], "changes");
}

#[tokio::test(start_paused = true)]
async fn an_item_without_a_time_does_not_stop_the_query() {
    let simulation = synced(950).await;
    simulation.edit(USERS, |users, _| users[400]["updated_at"] = Value::Null);
    // The stand-in sorts nulls last, and PostgreSQL sorts them first.
    hook(&simulation, |world, asked| {
        asked.param("sort")?;
        let mut users = world.lists[USERS].clone();
        users.sort_by_key(|user| {
            std::cmp::Reverse(user["updated_at"].as_str().unwrap_or("~").to_owned())
        });
        let page = serde_json::to_vec(&users[..100]).unwrap();
        let reply = http::Response::builder().header("content-type", "application/json");
        reply.header("x-total", users.len()).body(page.into()).ok()
    });
    simulation.edit(USERS, |users, now| change(&mut users[700], now));
    let calls = calls_to_catch_up(&simulation, USERS, 8).await;
    assert!(calls <= 10, "{calls} calls");
}

#[tokio::test(start_paused = true)]
async fn a_list_that_never_adds_up_is_read_ever_more_rarely() {
    let simulation = Simulation::start(&[(USERS, 950)], &keep(USERS, "")).await;
    hook(&simulation, |world, asked| {
        let size = asked.number("per_page")?;
        let start = (asked.number("page").unwrap_or(1) - 1) * size;
        let users: Vec<&Value> = world
            .lists
            .get(asked.path())?
            .iter()
            .skip(start)
            .take(size)
            .collect();
        let reply = http::Response::builder().header("content-type", "application/json");
        reply
            .header("x-total", 951)
            .body(serde_json::to_vec(&users).unwrap().into())
            .ok()
    });
    sleep(MINUTE * 14).await;
    assert_eq!(kept_status(&simulation)["state"], "failing");
    assert!(simulation.calls() <= 50, "{} calls", simulation.calls());
}

#[tokio::test(start_paused = true)]
async fn inserts_at_the_front_do_not_undo_the_search_for_a_deletion() {
    let simulation = synced(6000).await;
    simulation.edit(USERS, |users, _| drop(users.remove(4321)));
    let mut calls = 0;
    hook(&simulation, move |world, asked| {
        calls += 1;
        if calls % 3 == 0 && calls <= 60 {
            let mut user = member(6000 + calls);
            user["updated_at"] = timestamp(asked.at).into();
            world.lists.get_mut(USERS).unwrap().insert(0, user);
        }
        None
    });
    let before = simulation.calls();
    sleep(MINUTE + SECOND * 40).await;
    let calls = simulation.calls() - before;
    assert!(calls <= 35, "{calls} calls");
    simulation.vendor.world().hook = None;
    calls_to_catch_up(&simulation, USERS, 1).await;
}

#[tokio::test(start_paused = true)]
async fn an_insert_between_two_pages_of_the_query_hides_no_deletion() {
    let simulation = synced(3000).await;
    simulation.edit(USERS, |users, now| {
        users[..150]
            .iter_mut()
            .for_each(|user| change(user, now.clone()));
        users.remove(2500);
    });
    let mut is_due = true;
    hook(&simulation, move |world, asked| {
        if asks_for_changes(asked) && asked.number("page") == Some(2) && std::mem::take(&mut is_due)
        {
            let mut user = member(3001);
            user["updated_at"] = timestamp(asked.at).into();
            world.lists.get_mut(USERS).unwrap().insert(0, user);
        }
        None
    });
    sleep(SECOND * 20).await;
    calls_to_catch_up(&simulation, USERS, 1).await;
}

#[tokio::test(start_paused = true)]
async fn an_item_that_is_listed_twice_changes_in_both_places() {
    let simulation = Simulation::start(&[(USERS, 950)], &keep(USERS, "6h")).await;
    simulation.edit(USERS, |users, _| users.insert(451, users[450].clone()));
    sleep(MINUTE + SECOND * 10).await;
    let changed = simulation.edit(USERS, |users, now| {
        users[450..=451]
            .iter_mut()
            .for_each(|user| change(user, now.clone()));
        users[450].clone()
    });
    sleep(MINUTE).await;
    let mut copies = simulation.get(USERS).await.items();
    copies.retain(|user| user["id"] == changed["id"]);
    copies.dedup();
    assert_eq!(copies, [changed]);
}

#[tokio::test(start_paused = true)]
async fn changes_are_published_although_a_page_cannot_be_read_again() {
    let simulation = Simulation::start(&[(USERS, 3000)], &keep(USERS, "12m")).await;
    sleep(MINUTE).await;
    hook(&simulation, |_, asked| {
        let is_reread = asked.path() == USERS && !asks_for_changes(asked);
        is_reread.then(|| refuse(500)).flatten()
    });
    sleep(MINUTE * 20).await;
    simulation.edit(USERS, |users, now| change(&mut users[2500], now));
    calls_to_catch_up(&simulation, USERS, 2).await;
    let verified: u64 = simulation
        .get(USERS)
        .await
        .header("sluicegate-verified")
        .parse()
        .unwrap();
    assert!(verified > 20 * 60, "verified {verified} s ago");
}

#[tokio::test(start_paused = true)]
async fn an_old_paused_walk_never_replaces_a_newer_version() {
    let simulation = synced(3000).await;
    let refusing = |query: bool, later_pages: bool| {
        hook(&simulation, move |_, asked| {
            if asks_for_changes(asked) {
                return query.then(|| refuse(400)).flatten();
            }
            let is_late = later_pages && asked.number("page").is_some_and(|page| page >= 26);
            is_late.then(|| refuse(500)).flatten()
        });
    };
    refusing(true, true);
    sleep(MINUTE * 2).await;
    refusing(false, true);
    simulation.edit(USERS, |users, now| {
        change(&mut users[10], now);
        users.remove(20);
    });
    calls_to_catch_up(&simulation, USERS, 3).await;
    refusing(true, false);
    for _ in 0..24 {
        sleep(SECOND * 5).await;
        let got = simulation.get(USERS).await;
        assert!(simulation.is_current(USERS, &got), "the list went back");
    }
}

#[tokio::test(start_paused = true)]
async fn one_page_after_a_purge_does_not_wait_for_the_whole_read() {
    let simulation = synced(3000).await;
    let lists = simulation.gateway.snapshot().upstreams[0].lists.clone();
    lists
        .purge(&crate::cache::Outdated::Everything)
        .await
        .unwrap();
    let page = simulation.get(&format!("{USERS}?page=1&per_page=30")).await;
    assert_eq!(page.items().len(), 30);
    assert_eq!(page.header("sluicegate-calls"), "1");
}
