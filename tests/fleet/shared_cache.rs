//! Replicas share replies and fetches, and see each other's writes.

use crate::support::fleet::{command, fleet};
use crate::support::script::{held, reply};
use crate::support::*;

#[tokio::test]
async fn a_write_through_one_replica_is_seen_at_once_through_the_others() {
    let (_vendor, table) = roomy(Kind::Intra);
    let (_redis, gateways) = fleet(&table, "cache_lease = '500ms'").await;
    for round in 0..6 {
        together(gateways.iter().map(|gateway| gateway.up("/v2/users/1"))).await;
        assert!(
            together(gateways.iter().map(|gateway| gateway.up("/v2/users/1")))
                .await
                .iter()
                .all(|got| got.cache() == "hit"),
            "round {round}"
        );
        gateways[round % 3]
            .ask("PATCH", "/up/v2/users/1")
            .json(json!({ "round": round }))
            .await
            .is(204);
        assert!(
            together(gateways.iter().map(|gateway| gateway.up("/v2/users/1")))
                .await
                .iter()
                .all(|got| got.json()["round"] == round),
            "round {round}"
        );
    }
    gateways[0].admin("POST", "/purge").await.is(200);
    assert_eq!(gateways[1].up("/v2/users/1").await.cache(), "fwd=miss");
}

#[tokio::test]
async fn one_walk_serves_every_replica_and_a_restarted_one_and_nothing_is_stored_in_the_clear() {
    let (vendor, table) = roomy(Kind::Okta);
    let (redis, mut gateways) = fleet(&table, "prefix = 'team-a:'").await;
    let answers = together(
        gateways
            .iter()
            .flat_map(|gateway| vec![gateway.up(PROJECTS); 10]),
    )
    .await;
    assert!(answers.iter().all(|got| got.items().len() == 250));
    let restarted = gateways.remove(0).crash().start().await;
    let again = restarted.up(PROJECTS).await;
    assert_eq!(again.cache(), "hit");
    assert_eq!(again.body, answers[0].body);
    assert_eq!(seen(&vendor).calls, 4);

    let token = vendor.world().tokens.keys().next().unwrap().clone();
    let mut values = 0;
    for key in command::<Vec<String>>(&redis, &["KEYS", "*"])
        .await
        .unwrap()
    {
        let Some(Some(value)) = command::<Option<Vec<u8>>>(&redis, &["GET", &key]).await else {
            continue;
        };
        let text = String::from_utf8_lossy(&value);
        assert!(key.starts_with("team-a:"), "{key}");
        assert_eq!(value[0], 1, "the format byte of {key}");
        assert!(!text.contains("project-"), "{key}");
        assert!(!text.contains(&token), "{key}");
        values += 1;
    }
    assert!(values >= 4);
}

#[tokio::test]
async fn a_replica_that_dies_in_a_write_still_outdates_the_cache() {
    let script = Script::start(|asked, _| {
        if asked.method == "POST" {
            held(Vec::new())
        } else {
            reply("200", "")
        }
    })
    .await;
    let (_redis, mut gateways) = fleet(&script.table("cache.ttl = '1h'"), "").await;
    gateways[1].up("/a").await.is(200);
    let _lost = tokio::spawn(gateways[0].post("/a", json!({})).try_send());
    script.until_asked(2).await;
    gateways.remove(0).crash();
    for _ in ["at once", "and again, since the write may still land"] {
        until("it is outdated", async || {
            gateways[0].up("/a").await.cache() == "fwd=miss"
        })
        .await;
    }
}

#[tokio::test]
async fn without_redis_cached_entries_are_served_stale_where_that_is_allowed() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let table = script.table(
        "cache.ttl = '1h'\n[[upstreams.up.routes]]\npath = '/lenient'\ncache.stale_if_error = '1h'",
    );
    let (redis, gateways) = fleet(&table, "").await;
    together([gateways[0].up("/lenient"), gateways[0].up("/strict")]).await;
    drop(redis);
    until("its lease is over", async || {
        gateways[0].up("/strict").await.status == 503
    })
    .await;
    assert!(
        gateways[0]
            .up("/lenient")
            .await
            .is(200)
            .cache()
            .contains("stale-if-error")
    );
    gateways[0]
        .post("/a", json!({}))
        .await
        .is_problem(503, "store_unavailable", "");
    assert_eq!(script.count(), 2);
    assert_eq!(gateways[0].metric("sluicegate_store_up", &[]).await, 0.0);
}

#[tokio::test]
async fn a_high_priority_read_does_not_wait_for_another_replicas_low_priority_fetch() {
    let script = Script::start(|_, n| {
        if n == 0 {
            held(Vec::new())
        } else {
            reply("200", "")
        }
    })
    .await;
    let (_redis, gateways) = fleet(
        &script.table(&format!("cache.ttl = '1h'\ntimeout = '1h'{}", CALLERS)),
        "",
    )
    .await;
    let _low = tokio::spawn(gateways[0].up("/a").key("low").try_send());
    script.until_asked(1).await;
    gateways[1].up("/a").key("high").await.is(200);
}
