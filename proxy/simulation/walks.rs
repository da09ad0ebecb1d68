//! Promise 6, with lists of 9,000 items: no call is thrown away, and what was admitted is finished.

use super::{Got, HOUR, Simulation};
use crate::clock::{self, SECOND};
use futures_util::future::join_all;
use std::time::Duration;

const LEN: u64 = 9000;
/// The calls of one walk that need not overlap.
const WALK: usize = 90;
const FRONT_ONLY: &str = "lists.overlap = false\n";
const PATHS: [&str; 10] = [
    "/v2/a", "/v2/b", "/v2/c", "/v2/d", "/v2/e", "/v2/f", "/v2/g", "/v2/h", "/v2/i", "/v2/j",
];

async fn with_lists(count: usize, more: &str) -> Simulation {
    let lists: Vec<_> = PATHS[..count].iter().map(|path| (*path, LEN)).collect();
    Simulation::start(&lists, &format!("{FRONT_ONLY}{more}")).await
}

async fn retry(
    simulation: &Simulation,
    path: &str,
    timeout: Duration,
    pause: Duration,
    tries: u32,
) -> Option<Got> {
    for _ in 0..tries {
        match simulation.ask(&format!("GET {path}"), &[], timeout).await {
            Some(got) => return Some(got),
            None => tokio::time::sleep(pause).await,
        }
    }
    None
}

#[tokio::test(start_paused = true)]
async fn a_client_with_any_timeout_gets_the_list_for_one_walk() {
    for (timeout, pause) in [(5, 0), (5, 60), (30, 0), (30, 60)] {
        let simulation = with_lists(1, "").await;
        let began = clock::now();
        let got = retry(&simulation, PATHS[0], SECOND * timeout, SECOND * pause, 20)
            .await
            .unwrap();
        assert_eq!(
            (
                got.items().len() as u64,
                got.header("sluicegate-list"),
                simulation.calls()
            ),
            (LEN, "complete", WALK)
        );
        assert!(
            got.header("age").parse::<u64>().unwrap() + 2 >= clock::now().since(began).as_secs()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_paused_walk_spends_nothing_gives_its_calls_back_and_waits_ten_minutes() {
    for (minutes, calls) in [(9, WALK), (11, WALK + 9)] {
        let simulation = with_lists(1, "").await;
        retry(&simulation, PATHS[0], SECOND * 9 / 2, SECOND, 1).await;
        let spent = simulation.calls();
        tokio::time::sleep(SECOND * 60 * minutes).await;
        assert_eq!((simulation.calls(), simulation.reserved()), (spent, 0));
        simulation.get(PATHS[0]).await.items();
        assert!(
            simulation.calls().abs_diff(calls) <= 1,
            "{} calls",
            simulation.calls()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn of_four_lists_with_budget_for_two_two_finish_and_two_are_refused_at_once() {
    let simulation = with_lists(4, "budget.limits = ['2/s', '200/h utc']").await;
    let crowding = async {
        tokio::time::sleep(SECOND * 10).await;
        let mut served = 0;
        while simulation
            .get(&format!("/v2/users/{}", served + 1))
            .await
            .status
            == 200
        {
            served += 1;
        }
        served
    };
    let (lists, singles) = tokio::join!(
        join_all(PATHS[..4].iter().map(|path| simulation.get(path))),
        crowding
    );
    let (whole, refused): (Vec<_>, Vec<_>) = lists.iter().partition(|got| got.status == 200);
    assert_eq!(
        (whole.len(), singles, simulation.calls()),
        (2, 17, 2 * WALK + 2 + 17)
    );
    assert!(
        refused
            .iter()
            .all(|got| got.status == 429 && got.took < SECOND * 4)
    );
    let wait: u32 = refused[0].header("retry-after").parse().unwrap();
    tokio::time::sleep(
        SECOND * wait - (lists.iter().map(|got| got.took).max().unwrap() - refused[0].took),
    )
    .await;
    assert!(
        join_all(PATHS[..4].iter().map(|path| simulation.get(path)))
            .await
            .iter()
            .filter(|got| got.status == 200)
            .count()
            >= 2
    );
}

#[tokio::test(start_paused = true)]
async fn ten_lists_finish_one_after_another_and_short_reads_do_not_wait_for_them() {
    let simulation = with_lists(10, "").await;
    let beside = async {
        tokio::time::sleep(SECOND * 20).await;
        (
            simulation.get("/v2/users/1").await.took,
            simulation.get("/v2/users").await.took,
        )
    };
    let (lists, (single, short)) =
        tokio::join!(join_all(PATHS.map(|path| simulation.get(path))), beside);
    assert!(
        lists
            .iter()
            .all(|got| got.header("sluicegate-list") == "complete")
    );
    let mean = lists.iter().map(|got| got.took).sum::<Duration>() / 10;
    println!("ten lists: {mean:?} on average; a single read {single:?}; three pages {short:?}");
    assert!(mean <= SECOND * 270 && single <= SECOND * 2 && short <= SECOND * 5);
}

#[tokio::test(start_paused = true)]
async fn five_readers_between_writes_cost_two_walks() {
    let simulation = with_lists(1, "").await;
    let reader = async |n: u32| {
        tokio::time::sleep(SECOND * 8 * n).await;
        assert_eq!(
            simulation
                .ask(&format!("DELETE /v2/a/{}", n + 1), &[], HOUR)
                .await
                .unwrap()
                .status,
            204
        );
        assert!(
            simulation
                .get(PATHS[0])
                .await
                .items()
                .iter()
                .all(|item| item["id"] != n + 1)
        );
    };
    join_all((0..5).map(reader)).await;
    println!("five readers: {} calls", simulation.calls() - 5);
    assert!(simulation.calls() - 5 < WALK * 5 / 2);
}

#[tokio::test(start_paused = true)]
async fn an_sdk_pages_through_a_cached_list_for_nothing_and_the_ttl_counts_from_the_end() {
    let simulation = with_lists(1, "").await;
    let whole = simulation.get(PATHS[0]).await.items();
    tokio::time::sleep(SECOND * 55).await;
    let mut paged = Vec::new();
    for page in 1..=91 {
        paged.extend(
            simulation
                .get(&format!("/v2/a?page={page}&per_page=100"))
                .await
                .items(),
        );
    }
    assert_eq!((paged == whole, simulation.calls()), (true, WALK));
    simulation
        .ask("GET /v2/a", &[("cache-control", "max-age=70")], HOUR)
        .await;
    assert_eq!(
        simulation.calls(),
        2 * WALK,
        "its oldest page was 100 s old"
    );
}

#[tokio::test(start_paused = true)]
async fn a_polled_walk_goes_on_and_one_that_is_no_longer_polled_pauses() {
    let simulation = with_lists(2, "").await;
    let poll = async |path: &str| {
        simulation
            .ask(
                &format!("GET {path}"),
                &[("prefer", "respond-async")],
                SECOND,
            )
            .await
            .unwrap()
    };
    let mut got = poll(PATHS[0]).await;
    while got.status == 202 {
        tokio::time::sleep(SECOND * got.header("retry-after").parse::<u32>().unwrap()).await;
        got = poll(PATHS[0]).await;
    }
    assert_eq!((got.items().len() as u64, simulation.calls()), (LEN, WALK));
    poll(PATHS[1]).await;
    tokio::time::sleep(SECOND * 300).await;
    assert!(simulation.calls() < 2 * WALK);
}

/// Clients have timeouts of 5 s to two minutes, and retry at once or after a minute. Two of fifty give up for good.
#[tokio::test(start_paused = true)]
async fn over_a_day_hardly_a_call_goes_to_a_walk_that_nobody_gets() {
    let simulation = with_lists(5, "").await;
    let mut rng = fastrand::Rng::with_seed(14);
    let clients = (0..50).map(|n| {
        let start = SECOND * rng.u32(..86_400);
        let path = PATHS[rng.usize(..5)];
        let gives_up = n % 25 == 0;
        let timeout = SECOND * rng.u32(if gives_up { 5..20 } else { 5..120 });
        let pause = if rng.bool() {
            SECOND * 60
        } else {
            Duration::ZERO
        };
        let simulation = &simulation;
        async move {
            tokio::time::sleep(start).await;
            let got = retry(
                simulation,
                path,
                timeout,
                pause,
                if gives_up { 1 } else { 100 },
            )
            .await?;
            let age = got.header("age").parse::<u64>().unwrap();
            // A walk is known by its list and the minute in which it began.
            (got.status == 200).then(|| (path, (clock::now().secs() - age) / 60))
        }
    });
    let walks: std::collections::BTreeSet<_> =
        join_all(clients).await.into_iter().flatten().collect();
    let wasted = simulation.calls() - walks.len() * WALK;
    println!(
        "a day: {wasted} of {} calls wasted, {} walks delivered",
        simulation.calls(),
        walks.len()
    );
    assert!(walks.len() > 40 && wasted * 50 < simulation.calls());
}

#[tokio::test(start_paused = true)]
async fn a_hit_gives_todays_rate_figures() {
    let simulation = with_lists(0, "cache.ttl = '2h'").await;
    assert_eq!(
        simulation
            .get("/v2/users/1")
            .await
            .header("x-hourly-ratelimit-remaining"),
        "1198"
    );
    simulation.get("/v2/users").await;
    assert_eq!(
        simulation
            .get("/v2/users/1")
            .await
            .header("x-hourly-ratelimit-remaining"),
        "1195"
    );
    tokio::time::sleep(HOUR).await;
    for path in ["/v2/users/1", "/v2/users", "/v2/users?page=2"] {
        assert_eq!(
            simulation
                .get(path)
                .await
                .header("x-hourly-ratelimit-remaining"),
            "1200"
        );
    }
}
