//! Calls queue for the budget, by priority and in turns. The arithmetic is tested on a simulated clock, in
//! `proxy/budget/`.

use crate::support::script::{held, reply};
use crate::support::*;
use std::time::Duration;

/// One call at a time, with the first held so that the test can fill the queue.
async fn blocked(more: &str) -> (Script, Gateway, tokio::task::JoinHandle<Got>) {
    let play = |_: &Asked, _| held(reply("200|Cache-Control: max-age=60", "body"));
    let (script, gateway) =
        Script::behind(&format!("budget.concurrency = 1\n{more}{CALLERS}"), play).await;
    let first = gateway.up("/first").key("a").spawn();
    script.until_asked(1).await;
    (script, gateway, first)
}

#[tokio::test]
async fn a_spent_budget_is_refused_at_once_with_the_time_to_come_back() {
    let (script, gateway) = Script::behind("budget.limits = ['3/h']", |_, _| {
        reply("200|Cache-Control: max-age=600", "")
    })
    .await;
    together((0..3).map(|n| gateway.up(&format!("/{n}")))).await;
    let refused = gateway.up("/3").await;
    let wait: u32 = refused
        .is_problem(429, "budget_exhausted", "max_wait")
        .header("retry-after")
        .parse()
        .unwrap();
    assert!((3540..=3601).contains(&wait), "{wait}");
    assert_eq!(gateway.up("/0").await.is(200).calls(), 0);
    assert_eq!(script.count(), 3);
    assert_eq!(
        gateway
            .metric("sluicegate_budget_limit", &["upstream='up'", "window='1h'"])
            .await,
        3.0
    );
}

#[tokio::test]
async fn prefer_wait_shortens_the_wait_and_calls_otherwise_queue() {
    let (_script, gateway) =
        Script::behind("budget.limits = ['1/4s']", |_, _| reply("200", "")).await;
    gateway.up("/a").header("prefer", "wait=0").await.is(200);
    gateway
        .up("/b")
        .header("prefer", "wait=0")
        .await
        .is_problem(429, "budget_exhausted", "Prefer");
    assert!(
        !gateway
            .up("/c")
            .await
            .is(200)
            .header("server-timing")
            .starts_with("queue;dur=0.")
    );
}

#[tokio::test]
async fn the_queue_goes_by_priority_and_callers_take_turns() {
    let (script, gateway, _first) = blocked("").await;
    let mut waiting = Vec::new();
    for (n, key) in (1..).zip(["low", "a", "a", "a", "b", "b", "high"]) {
        waiting.push(gateway.up(&format!("/{key}{n}")).key(key).spawn());
        gateway.until_queued(n).await;
    }
    script.release();
    futures_util::future::join_all(waiting).await;
    assert_eq!(
        script.targets()[1..],
        ["/high7", "/a2", "/b5", "/a3", "/b6", "/a4", "/low1"]
    );
}

#[tokio::test]
async fn a_long_walk_takes_turns_with_its_own_callers_other_work() {
    let vendor = unlimited(Kind::Intra);
    vendor.world().max_page = 10;
    let gateway = Gateway::start(&table_of(&vendor, "up", &["1/200ms"])).await;
    let walk = gateway.up(USERS).spawn();
    until("the walk is under way", async || seen(&vendor).calls > 3).await;
    gateway.up("/v2/users/1").await.is(200);
    assert!(!walk.is_finished());
    assert_eq!(walk.await.unwrap().items().len(), 250);
}

#[tokio::test]
async fn a_caller_that_hangs_up_spends_nothing() {
    let (script, gateway, first) = blocked("budget.limits = ['10/h']").await;
    let leaving = [
        gateway.up("/gone").key("a").spawn(),
        gateway.post("/gone", json!({})).key("a").spawn(),
        gateway.up("/h2").key("b").http2().spawn(),
    ];
    gateway.until_queued(3).await;
    leaving.iter().for_each(|task| task.abort());
    gateway.until_queued(0).await;
    script.release();
    first.await.unwrap();
    gateway.up("/last").key("a").await.is(200);
    assert_eq!(script.targets(), ["/first", "/last"]);
    assert_eq!(gateway.left().await, 8);
}

#[tokio::test]
async fn a_fetch_that_others_joined_outlives_its_first_caller_and_takes_their_priority() {
    let (script, gateway, _first) = blocked("").await;
    let leader = gateway.up("/shared").key("low").spawn();
    gateway.until_queued(1).await;
    let other = gateway.up("/other").key("a").spawn();
    let joiner = gateway.up("/shared").key("high").spawn();
    until("all are waiting", async || {
        gateway.metric("sluicegate_joined_requests", &[]).await == 1.0
    })
    .await;
    gateway.until_queued(2).await;
    leader.abort();
    script.release();
    assert_eq!(joiner.await.unwrap().is(200).cache(), "fwd=miss; collapsed");
    other.await.unwrap();
    assert_eq!(script.targets(), ["/first", "/shared", "/other"]);
}

#[tokio::test]
async fn the_queue_is_bounded() {
    let (script, gateway, _first) = blocked("budget.max_queue = 1").await;
    let waiting = gateway.up("/a").key("a").spawn();
    gateway.until_queued(1).await;
    gateway
        .up("/b")
        .key("a")
        .await
        .is_problem(503, "overloaded", "budget.max_queue");
    script.release();
    waiting.await.unwrap().is(200);
}

#[tokio::test]
async fn low_priority_may_not_spend_the_reserve() {
    let (_script, gateway) = Script::behind(
        &format!("budget = {{ limits = ['10/h'], reserve = '30%' }}{CALLERS}"),
        |_, _| reply("200", ""),
    )
    .await;
    for (key, served) in [("low", 7), ("a", 3)] {
        let answers = together((0..10).map(|n| gateway.up(&format!("/{n}")).key(key))).await;
        assert_eq!(
            answers.iter().filter(|got| got.status == 200).count(),
            served,
            "{key}"
        );
    }
    assert_eq!(
        gateway
            .metric("sluicegate_caller_calls_total", &["caller='low'"])
            .await,
        7.0
    );
}

#[tokio::test]
async fn the_firewall_gets_two_calls_at_once_and_one_write() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    vendor.world().latency = Duration::from_millis(100);
    let reads = (1..=8).map(|n| gateway.up(&format!("{OBJECTS}/host-{n}")));
    let answers =
        together(reads.chain((0..6).map(|n| gateway.post(OBJECTS, json!({ "name": n }))))).await;
    assert!(answers.iter().all(|got| got.status < 300));
    assert_eq!(seen(&vendor).open[1], 2);
    assert_eq!(seen(&vendor).open_writes[1], 1);
    assert_eq!(seen(&vendor).writes, 6);
}

#[tokio::test]
async fn upstreams_can_share_a_named_budget() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let budget = "budget = { name = 'account', limits = ['3/h'] }";
    let config = script.table_named("twin", budget) + &script.table(budget);
    let gateway = Gateway::start(&config).await;
    for (target, status) in [
        ("/up/1", 200),
        ("/twin/2", 200),
        ("/up/3", 200),
        ("/twin/4", 429),
    ] {
        gateway.get(target).await.is(status);
    }
}

#[tokio::test]
async fn what_somebody_else_spent_lowers_our_budget() {
    let vendor = vendor(Kind::Okta);
    let now = vendor.world().now();
    (0..9980).for_each(|_| assert!(Limit::admit(&mut vendor.world().limits, now)));
    let gateway = Gateway::start(&format!("[upstreams.up]\n{}", vendor.upstream_table())).await;
    let answers = together((1..=40).map(|n| gateway.up(&format!("{PROJECTS}/project-{n}")))).await;
    assert_eq!(answers.iter().filter(|got| got.status == 200).count(), 19);
    assert_eq!(seen(&vendor).throttled, 0);
}

#[tokio::test]
async fn a_higher_announced_limit_is_shown_and_followed_only_on_request() {
    let vendor = vendor(Kind::Okta);
    vendor.world().limits = vec![Limit::new(50_000, 3600, Windows::Anchored)];
    let table = format!("[upstreams.up]\n{}", vendor.upstream_table());
    let gateway = Gateway::start(&table).await;
    gateway.up(PROJECTS).await.is(200);
    assert_eq!(
        gateway
            .metric("sluicegate_budget_announced_limit", &[])
            .await,
        50_000.0
    );
    assert_eq!(gateway.left().await, 9996);
    gateway
        .reconfigure(&format!("{table}budget.follow_vendor = true"))
        .await;
    assert_eq!(gateway.left().await, 49_996);
}

#[tokio::test]
async fn a_pause_longer_than_the_wait_is_passed_on_as_the_time_to_come_back() {
    let (script, gateway) = Script::behind("", |_, _| reply("429|Retry-After: 600", "")).await;
    for target in ["/a", "/b"] {
        let wait: u32 = gateway
            .up(target)
            .await
            .is_problem(429, "budget_exhausted", "answered 429")
            .header("retry-after")
            .parse()
            .unwrap();
        assert!((540..=600).contains(&wait), "{target}");
    }
    assert_eq!(script.count(), 1);
}
