//! Kept lists, at real sizes.

use super::*;
use crate::cache::Outdated;
use crate::sandbox::{Answer, Asked, World};
use tokio::time::sleep;

pub const USERS: &str = "/v2/campus/1/users";
pub const MINUTE: Duration = Duration::from_secs(60);

pub fn keep(path: &str, full_every: &str) -> String {
    let full_every = if full_every.is_empty() {
        String::new()
    } else {
        format!("full_every = '{full_every}'")
    };
    format!("[[upstreams.up.keep]]\npath = '{path}'\nevery = '1m'\n{full_every}")
}

/// Returns just after the first refresh by changes.
pub async fn synced(len: u64) -> Simulation {
    let simulation = Simulation::start(&[(USERS, len)], &keep(USERS, "6h")).await;
    sleep(MINUTE + SECOND * 10).await;
    simulation
}

pub fn kept_status(simulation: &Simulation) -> Value {
    serde_json::to_value(
        simulation.gateway.snapshot().upstreams[0]
            .lists
            .kept
            .status(),
    )
    .unwrap()[0]
        .take()
}

pub fn refuse(status: u16) -> Option<Answer> {
    http::Response::builder()
        .status(status)
        .body(Default::default())
        .ok()
}

/// The calls for the next `minutes`, after which the list must be the vendor's.
pub async fn calls_to_catch_up(simulation: &Simulation, path: &str, minutes: u32) -> usize {
    let before = simulation.calls();
    sleep(MINUTE * minutes).await;
    let got = simulation.get(path).await;
    assert!(
        simulation.is_current(path, &got),
        "{:?}",
        kept_status(simulation)
    );
    assert_eq!(got.took, Duration::ZERO);
    simulation.calls() - before
}

#[tokio::test(start_paused = true)]
#[ignore = "takes minutes unless optimised; `make simulate` runs it"]
async fn a_day_of_9000_items() {
    hours_of_changes(9000, 24).await;
}

#[tokio::test(start_paused = true)]
async fn an_hour_of_9000_items_fresh_to_the_minute() {
    hours_of_changes(9000, 1).await;
}

/// Each hour has 30 stamped changes, of which 5 are inserts, and 2 deletions and a silent change.
async fn hours_of_changes(len: u64, hours: u32) {
    let simulation = synced(len).await;
    let mut random = fastrand::Rng::with_seed(42);
    let mut silent: Vec<(Value, Moment)> = Vec::new();
    let mut spent = Vec::new();
    let mut least_verified = 0;
    let mut slowest_silent = Duration::ZERO;
    for hour in 0..hours {
        let before = simulation.calls();
        for minute in 0..60 {
            let serial = u64::from(hour * 60 + minute) + 1;
            simulation.edit(USERS, |users, now| {
                let at = random.usize(..users.len());
                if minute == 11 || minute == 41 {
                    users.remove(at);
                } else if minute == 25 {
                    users[at]["login"] = "silent".into();
                    silent.push((users[at]["id"].clone(), clock::now()));
                } else if minute % 12 == 0 {
                    users.insert(0, member(len + serial));
                    users[0]["updated_at"] = now;
                } else if minute % 2 == 0 {
                    users[at]["wallet"] = serial.into();
                    users[at]["updated_at"] = now;
                }
            });
            sleep(MINUTE).await;
            let got = simulation.get(USERS).await;
            assert_eq!(
                (
                    got.took,
                    got.header("cache-status"),
                    got.header("sluicegate-list")
                ),
                (Duration::ZERO, "sluicegate; hit", "synced")
            );
            least_verified = least_verified.max(got.header("sluicegate-verified").parse().unwrap());
            let items = got.items();
            let world = simulation.vendor.world();
            let truth = &world.lists[USERS];
            assert_eq!(items.len(), truth.len(), "at {hour}:{minute}");
            let wrong: Vec<&Value> = items
                .iter()
                .zip(truth)
                .filter(|(ours, theirs)| ours != theirs)
                .map(|(_, theirs)| &theirs["id"])
                .collect();
            silent.retain(|(id, _)| wrong.contains(&id));
            assert_eq!(wrong.len(), silent.len(), "at {hour}:{minute}");
            slowest_silent = silent
                .iter()
                .map(|(_, at)| clock::now().since(*at))
                .fold(slowest_silent, Duration::max);
        }
        spent.push(simulation.calls() - before);
    }
    println!(
        "calls an hour: {spent:?}; largest Sluicegate-Verified: {least_verified} s; slowest silent change: {slowest_silent:?}"
    );
    assert!(spent.iter().all(|calls| *calls <= 120));
    assert!(least_verified <= 6 * 3600u64 && slowest_silent <= HOUR * 6);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_finds_nothing_costs_one_call_and_rewrites_nothing() {
    let simulation = synced(9000).await;
    let first = simulation.get(USERS).await;
    let largest_file = || {
        let files = std::fs::read_dir(simulation.folder.path().join("state/lists")).unwrap();
        let largest = files
            .map(|file| file.unwrap().metadata().unwrap())
            .max_by_key(std::fs::Metadata::len)
            .unwrap();
        std::os::unix::fs::MetadataExt::ino(&largest)
    };
    let stored = largest_file();
    assert_eq!(calls_to_catch_up(&simulation, USERS, 1).await, 1);
    let second = simulation.get(USERS).await;
    assert_eq!(first.header("etag"), second.header("etag"));
    assert_eq!(first.body.as_ptr(), second.body.as_ptr());
    assert_eq!(stored, largest_file());
}

#[tokio::test(start_paused = true)]
async fn hundreds_of_equal_timestamps_are_read_through_and_then_left_behind() {
    let simulation = synced(9000).await;
    simulation.edit(USERS, |users, now| {
        users
            .iter_mut()
            .step_by(20)
            .for_each(|user| user["updated_at"] = now.clone())
    });
    assert!(calls_to_catch_up(&simulation, USERS, 1).await <= 6);
    sleep(MINUTE * 3).await;
    assert!(calls_to_catch_up(&simulation, USERS, 1).await <= 2);
}

#[tokio::test(start_paused = true)]
async fn the_vendors_clock_counts_and_not_ours() {
    let simulation = Simulation::start(&[(USERS, 900)], &keep(USERS, "6h")).await;
    simulation.vendor.world().skew = -3_600_000_000;
    sleep(MINUTE + SECOND * 10).await;
    simulation.edit(USERS, |users, now| {
        users
            .iter_mut()
            .step_by(4)
            .for_each(|user| user["updated_at"] = now.clone())
    });
    assert!(calls_to_catch_up(&simulation, USERS, 1).await <= 4);
}

#[tokio::test(start_paused = true)]
async fn a_few_deletions_are_found_by_bisecting_and_many_by_a_whole_read() {
    let simulation = synced(9000).await;
    for at in [0, 4499, 4500, 8996] {
        simulation.edit(USERS, |users, _| users.remove(at));
        let calls = calls_to_catch_up(&simulation, USERS, 1).await;
        assert!(calls <= 10, "{calls} calls for a deletion at {at}");
    }
    simulation.edit(USERS, |users, _| {
        users.retain(|user| user["id"].as_u64().unwrap() % 100 != 7)
    });
    assert!(calls_to_catch_up(&simulation, USERS, 2).await <= 108);
}

#[tokio::test(start_paused = true)]
async fn an_old_id_that_joins_without_a_stamp_is_found_by_the_total() {
    let simulation = synced(9000).await;
    let user = simulation.edit(USERS, |users, _| users.remove(3333));
    sleep(MINUTE).await;
    simulation.edit(USERS, |users, _| users.insert(3333, user));
    assert!(calls_to_catch_up(&simulation, USERS, 1).await <= 10);
}

#[tokio::test(start_paused = true)]
async fn a_list_that_cannot_be_sorted_is_asked_for_a_range() {
    let path = "/v2/projects_users";
    let simulation = Simulation::start(&[(path, 3000)], &keep(path, "6h")).await;
    sleep(MINUTE + SECOND * 10).await;
    simulation.edit(path, |users, now| {
        users
            .iter_mut()
            .step_by(20)
            .for_each(|user| user["updated_at"] = now.clone())
    });
    assert!(calls_to_catch_up(&simulation, path, 1).await <= 4);
    assert_eq!(kept_status(&simulation)["method"], "changes");
}

#[tokio::test(start_paused = true)]
async fn a_query_that_is_refused_or_ignored_falls_back_on_whole_reads_and_says_so() {
    for (sort, cause) in [
        ("sort=-no_such_field", "refuses"),
        ("no_such_parameter=1", "ignores"),
    ] {
        let route = format!(
            "[[upstreams.up.routes]]\npath = '{USERS}'\nlists.changes = {{ field = 'updated_at', sort = '{sort}' }}\n"
        );
        let simulation = Simulation::start(&[(USERS, 450)], &(route + &keep(USERS, "6h"))).await;
        sleep(SECOND * 10).await;
        simulation.edit(USERS, |users, _| users[300]["wallet"] = 1.into());
        calls_to_catch_up(&simulation, USERS, 1).await;
        let status = kept_status(&simulation);
        assert_eq!(status["method"], "fallback");
        assert!(
            status["last_error"]["message"]
                .as_str()
                .unwrap()
                .contains(cause),
            "{status}"
        );
        let got = simulation.get(USERS).await;
        assert_eq!(
            (
                got.header("sluicegate-list"),
                got.header("sluicegate-verified")
            ),
            ("complete", "")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_after_a_write_waits_for_a_refresh_that_reads_the_written_item() {
    let simulation = synced(9000).await;
    let before = simulation.calls();
    simulation.edit(USERS, |users, _| users[5000]["wallet"] = 1.into());
    assert_eq!(
        simulation
            .ask(&format!("PATCH {USERS}/4000"), &[], HOUR)
            .await
            .unwrap()
            .status,
        204
    );
    assert!(simulation.is_current(USERS, &simulation.get(USERS).await));
    assert_eq!(
        simulation
            .ask(&format!("DELETE {USERS}/17"), &[], HOUR)
            .await
            .unwrap()
            .status,
        204
    );
    assert!(simulation.is_current(USERS, &simulation.get(USERS).await));
    assert!(
        simulation.calls() - before <= 8,
        "{:#?}",
        simulation
            .vendor
            .world()
            .log
            .iter()
            .skip(before)
            .map(|asked| &asked.target)
            .collect::<Vec<_>>()
    );
}

#[tokio::test(start_paused = true)]
async fn no_cache_waits_for_a_refresh_and_a_purge_forces_a_whole_read() {
    let simulation = synced(3000).await;
    simulation.edit(USERS, |users, now| users[2000]["updated_at"] = now);
    let before = simulation.calls();
    let got = simulation
        .ask(
            &format!("GET {USERS}"),
            &[("cache-control", "no-cache")],
            HOUR,
        )
        .await
        .unwrap();
    assert!(simulation.is_current(USERS, &got));
    assert_eq!(simulation.calls() - before, 1);
    simulation.edit(USERS, |users, _| users[1500]["wallet"] = 1.into());
    simulation.gateway.snapshot().upstreams[0]
        .lists
        .purge(&Outdated::Prefix("/v2/campus".into()))
        .await
        .unwrap();
    assert!(simulation.is_current(USERS, &simulation.get(USERS).await));
    assert_eq!(calls_to_catch_up(&simulation, USERS, 2).await, 2);
}

#[tokio::test(start_paused = true)]
async fn while_refreshes_fail_the_last_good_list_is_served_stale_for_an_hour() {
    let simulation = synced(300).await;
    simulation.vendor.world().hook = Some(Box::new(|_: &mut World, _: &Asked| refuse(500)));
    sleep(MINUTE * 55).await;
    let got = simulation.get(USERS).await;
    assert_eq!(got.items().len(), 300);
    assert!(
        got.header("cache-status").contains("stale-if-error; ttl=-"),
        "{:?}",
        got.headers
    );
    assert_eq!(kept_status(&simulation)["state"], "failing");
    sleep(MINUTE * 10).await;
    assert_eq!(simulation.get(USERS).await.status, 502);
    simulation.vendor.world().hook = None;
    calls_to_catch_up(&simulation, USERS, 2).await;
    assert_eq!(kept_status(&simulation)["state"], "fresh");
}

#[tokio::test(start_paused = true)]
async fn a_first_read_spans_budget_windows_and_ignores_max_pages() {
    let config = format!(
        "budget.limits = ['2/s', '60/h utc']\nlists.max_pages = 5\n{}",
        keep(USERS, "")
    );
    let simulation = Simulation::start(&[(USERS, 9000)], &config).await;
    sleep(MINUTE * 5).await;
    assert_eq!(kept_status(&simulation)["state"], "waiting_for_budget");
    assert_eq!(simulation.get("/v2/users/1").await.status, 200);
    sleep(HOUR).await;
    let got = simulation.get(USERS).await;
    assert_eq!(
        (got.items().len(), got.header("sluicegate-list")),
        (9000, "complete")
    );
    let warning = simulation.gateway.snapshot().upstreams[0]
        .lists
        .kept
        .shortfall();
    assert!(
        warning
            .unwrap()
            .contains("the budget has 54 for low priority")
    );
}
