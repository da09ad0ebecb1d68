//! Identical reads that arrive together share one fetch, where they may.

use super::TTL;
use crate::support::script::{held, reply};
use crate::support::*;
use std::time::Duration;

#[tokio::test]
async fn a_joined_read_shares_an_error_only_if_it_asked_alike() {
    let play = |asked: &Asked, _| {
        held(reply(
            if asked.header("accept").contains("xml") {
                "406"
            } else {
                "200"
            },
            "",
        ))
    };
    let (script, gateway) = Script::behind("cache.ttl = '1h'", play).await;
    let ask = |accept| gateway.up("/a").header("accept", accept).spawn();
    let leader = ask("application/xml");
    script.until_asked(1).await;
    let all = [leader, ask("application/xml"), ask("application/json")];
    until("both have joined", async || {
        gateway.status().await["joined_requests"] == 2
    })
    .await;
    script.release();
    let statuses: Vec<u16> = futures_util::future::join_all(all)
        .await
        .into_iter()
        .map(|got| got.unwrap().status)
        .collect();
    assert_eq!(statuses, vec![406, 406, 200]);
    assert_eq!(script.count(), 2);
}

async fn until_joined(gateway: &Gateway, count: u32) {
    until("the others have joined", async || {
        gateway.metric("sluicegate_joined_requests", &[]).await == f64::from(count)
    })
    .await;
}

/// Sends `count` copies of `ask`, and lets the server answer once all have joined the first.
async fn joined(script: &Script, gateway: &Gateway, ask: Ask, count: u32) -> Vec<Got> {
    let answers = tokio::spawn(together(vec![ask; count as usize]));
    until_joined(gateway, count - 1).await;
    script.release();
    answers.await.unwrap()
}

#[tokio::test]
async fn a_hundred_identical_gets_cause_one_walk() {
    let (vendor, gateway) = pair(Kind::Okta, "").await;
    vendor.world().latency = Duration::from_millis(100);
    let answers = together(vec![gateway.up(PROJECTS); 100]).await;
    assert!(answers.iter().all(|got| got.items().len() == 250));
    assert_eq!(seen(&vendor).calls, 4);
    assert_eq!(answers.iter().map(Got::calls).sum::<u32>(), 4);
    assert_eq!(
        gateway.metric("sluicegate_calls_saved_total", &[]).await,
        99.0 * 3.0
    );
}

#[tokio::test]
async fn those_who_joined_share_a_failure_without_a_stampede() {
    for (acts, status) in [(reply("503", "down"), 503), (vec![Act::Reset], 502)] {
        let (script, gateway) = Script::behind("retries = 0", move |_, _| held(acts.clone())).await;
        assert!(
            joined(&script, &gateway, gateway.up("/a"), 20)
                .await
                .iter()
                .all(|got| got.status == status),
            "status {status}"
        );
        assert_eq!(script.count(), 1, "status {status}");
    }
}

#[tokio::test]
async fn those_who_joined_never_share_what_may_not_be_stored() {
    for head in [
        "200|Cache-Control: private, max-age=60",
        "200|Cache-Control: no-store",
        "200|Cache-Control: no-cache|ETag: \"a\"",
        "200",
    ] {
        let (script, gateway) =
            Script::behind("", move |_, n| held(reply(head, n.to_string()))).await;
        let bodies: std::collections::HashSet<String> =
            joined(&script, &gateway, gateway.up("/a"), 5)
                .await
                .iter()
                .map(Got::text)
                .collect();
        assert_eq!(bodies.len(), 5, "{head}");
    }
}

#[tokio::test]
async fn those_who_joined_get_their_own_variant() {
    let (script, gateway) = Script::behind(TTL, |asked, _| {
        held(reply("200|Vary: X-Tongue", asked.header("x-tongue")))
    })
    .await;
    let tongues = ["en", "fr", "en", "fr", "fr"];
    let answers = tokio::spawn(together(
        tongues.map(|tongue| gateway.up("/a").header("x-tongue", tongue)),
    ));
    until_joined(&gateway, 4).await;
    script.release();
    assert_eq!(
        answers
            .await
            .unwrap()
            .iter()
            .map(Got::text)
            .collect::<Vec<_>>(),
        tongues
    );
    assert_eq!(script.count(), 2);
}
