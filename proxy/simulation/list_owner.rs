//! Everybody who wants a list shares its one walk, and a refresh holds up no other work.

use super::kept::{MINUTE, USERS, keep, kept_status};
use super::*;
use futures_util::future::join_all;
use tokio::time::sleep;

const GET: &str = "GET /v2/campus/1/users";
const POLL: &[(&str, &str)] = &[("prefer", "respond-async")];
const STREAM: &[(&str, &str)] = &[("accept", "application/x-ndjson")];
/// A walk of 3,000 users, whose pages overlap.
const WALK: usize = 34;

async fn poll_to_the_end(simulation: &Simulation) -> Got {
    loop {
        let got = simulation.ask(GET, POLL, HOUR).await.unwrap();
        if got.status != 202 {
            return got;
        }
    }
}

fn line_count(got: &Got) -> usize {
    got.body.iter().filter(|byte| **byte == b'\n').count()
}

#[tokio::test(start_paused = true)]
async fn a_get_a_poll_and_a_stream_share_one_walk_whichever_comes_first() {
    for late in [[0, 1, 2], [1, 0, 2], [2, 1, 0]] {
        let simulation = Simulation::start(&[(USERS, 3000)], "").await;
        let after = async |turn: usize| sleep(SECOND * 3 * late[turn]).await;
        let (whole, polled, streamed) = tokio::join!(
            async {
                after(0).await;
                simulation.get(USERS).await
            },
            async {
                after(1).await;
                poll_to_the_end(&simulation).await
            },
            async {
                after(2).await;
                simulation.ask(GET, STREAM, HOUR).await.unwrap()
            },
        );
        assert!(
            simulation.is_current(USERS, &whole),
            "the GET, in order {late:?}"
        );
        assert!(
            simulation.is_current(USERS, &polled),
            "the poll, in order {late:?}"
        );
        assert_eq!(line_count(&streamed), 3000, "the stream, in order {late:?}");
        assert_eq!(simulation.calls(), WALK, "calls, in order {late:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_goes_on_from_a_gets_paused_pages_and_the_reverse() {
    for (first, second) in [(&[][..], STREAM), (STREAM, &[][..])] {
        let simulation = Simulation::start(&[(USERS, 3000)], "").await;
        assert!(simulation.ask(GET, first, SECOND * 8).await.is_none());
        sleep(MINUTE).await;
        assert!(simulation.calls() < WALK, "the walk has paused");
        assert_eq!(simulation.ask(GET, second, HOUR).await.unwrap().status, 200);
        assert!(simulation.is_current(USERS, &simulation.get(USERS).await));
        assert_eq!(simulation.calls(), WALK, "after {first:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_goes_on_where_a_get_beside_it_is_refused_as_too_large() {
    let simulation = Simulation::start(&[(USERS, 3000)], "lists.max_pages = 10").await;
    let (whole, streamed) = tokio::join!(simulation.get(USERS), simulation.ask(GET, STREAM, HOUR));
    assert_eq!(whole.status, 422);
    assert_eq!(line_count(&streamed.unwrap()), 3000);
    assert_eq!(simulation.calls(), WALK);
    assert_eq!(
        simulation.get(USERS).await.status,
        422,
        "the stream has cached nothing"
    );
}

#[tokio::test(start_paused = true)]
async fn readers_of_a_kept_list_share_its_first_refresh() {
    let simulation = Simulation::start(&[(USERS, 3000)], &keep(USERS, "6h")).await;
    let (whole, polled, streamed) = tokio::join!(
        simulation.get(USERS),
        poll_to_the_end(&simulation),
        simulation.ask(GET, STREAM, HOUR)
    );
    assert!(simulation.is_current(USERS, &whole), "the GET");
    assert!(simulation.is_current(USERS, &polled), "the poll");
    assert_eq!(line_count(&streamed.unwrap()), 3000);
    assert_eq!(simulation.calls(), WALK);
}

#[tokio::test(start_paused = true)]
async fn a_list_that_is_polled_between_writes_arrives_with_all_of_them() {
    let simulation = Simulation::start(&[(USERS, 3000)], "").await;
    let mut writes = 0;
    let got = loop {
        let got = simulation.ask(GET, POLL, HOUR).await.unwrap();
        if got.status != 202 {
            break got;
        }
        sleep(SECOND * 5).await;
        writes += 1;
        assert!(writes < 7, "no list after {} calls", simulation.calls());
        simulation
            .ask(&format!("DELETE {USERS}/{}", 3001 - writes), &[], HOUR)
            .await;
    };
    assert!(simulation.is_current(USERS, &got));
    assert!(simulation.calls() <= 80, "{} calls", simulation.calls());
}

#[tokio::test(start_paused = true)]
async fn a_reader_lends_no_priority_to_a_walk_that_would_spend_the_reserve_in_vain() {
    // The reader comes before the first page, during the walk, and when the walk waits for the next hour.
    for seconds in [0, 5, 120] {
        let config = format!("budget.limits = ['2/s', '60/h utc']\n{}", keep(USERS, ""));
        let simulation = Simulation::start(&[(USERS, 9000)], &config).await;
        sleep(SECOND * seconds).await;
        let got = simulation.get(USERS).await;
        assert_eq!(got.status, 429, "after {seconds} s");
        assert!(got.took < SECOND * 2, "refused after {:?}", got.took);
        sleep(MINUTE * 2).await;
        let booking = simulation
            .ask(&format!("POST {USERS}"), &[], HOUR)
            .await
            .unwrap();
        assert_eq!(booking.status, 201, "after {seconds} s");
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_kept_list_stays_fresh_beside_a_large_one() {
    const SMALL: &str = "/v2/campus/2/users";
    let config = format!(
        "budget.limits = ['100/20s']\n{}\n[[upstreams.up.keep]]\npath = '{SMALL}'\nevery = '5s'",
        keep(USERS, "")
    );
    let simulation = Simulation::start(&[(USERS, 30_000), (SMALL, 300)], &config).await;
    simulation.vendor.world().limits.clear();
    simulation.vendor.world().latency = SECOND / 100;
    for round in 0..8 {
        simulation.edit(SMALL, |users, _| users[7]["wallet"] = round.into());
        sleep(SECOND * 7).await;
        assert_eq!(
            kept_status(&simulation)["items"],
            Value::Null,
            "the large list is still being read"
        );
        assert!(
            simulation.is_current(SMALL, &simulation.get(SMALL).await),
            "in round {round}"
        );
    }
    sleep(MINUTE).await;
    assert_eq!(kept_status(&simulation)["items"], 30_000);
}

#[tokio::test(start_paused = true)]
async fn a_kept_list_takes_half_of_the_budget_at_most_and_says_so() {
    let simulation = Simulation::start(&[(USERS, 1500)], &keep(USERS, "")).await;
    sleep(HOUR).await;
    let calls = simulation.calls();
    assert!(
        (550..=600 + 18).contains(&calls),
        "{calls} calls, and one read takes 18 at most"
    );
    let warning = simulation.gateway.snapshot().upstreams[0]
        .lists
        .kept
        .shortfall()
        .unwrap();
    assert!(warning.contains("refreshes it only every"), "{warning}");
    let states = join_all((0..12).map(|step| {
        let simulation = &simulation;
        async move {
            sleep(SECOND * 10 * step).await;
            kept_status(simulation)["state"].take()
        }
    }));
    assert!(states.await.contains(&"waiting_for_budget".into()));
}
