//! An expired entry is revalidated, or served stale where the config allows that.

use crate::support::script::{held, reply};
use crate::support::*;

#[tokio::test]
async fn an_expired_entry_is_revalidated_by_etag() {
    let (vendor, gateway) = pair(Kind::Intra, "cache.ttl = '0s'").await;
    for target in ["/v2/users/1", "/v2/campus"] {
        let first = gateway.up(target).await;
        let second = gateway.up(target).await;
        assert_eq!(second.is(200).body, first.body, "{target}");
        assert_eq!(second.cache(), "fwd=stale; fwd-status=304", "{target}");
        assert_eq!(second.header("etag"), first.header("etag"), "{target}");
    }
    assert_eq!(seen(&vendor).not_modified, 2);
    vendor.world().lists.get_mut(USERS).unwrap().truncate(100);
    gateway.up(USERS).await;
    vendor
        .world()
        .lists
        .get_mut(USERS)
        .unwrap()
        .push(json!({ "id": 0 }));
    assert_eq!(
        gateway.up(USERS).await.items().len(),
        101,
        "an unchanged full first page says nothing of the rest"
    );
}

#[tokio::test]
async fn stale_if_error_covers_a_failure_a_failed_login_and_a_spent_budget_but_never_a_write() {
    let is_stale = |got: Got| {
        got.is(200)
            .cache()
            .starts_with("fwd=stale; detail=stale-if-error; ttl=-")
            && got.headers.contains_key("age")
    };
    let vendor = unlimited(Kind::Intra);
    let user = "/v2/users/1";
    let config = |limits| {
        table_of(&vendor, "up", limits)
            + "retries = 0\ncache = { ttl = '1ms', stale_if_error = '1h' }\n"
    };
    let gateway = Gateway::start(&config(AMPLE)).await;
    gateway.up(user).await.is(200);
    hook(&vendor, |_, asked| {
        if asked.method == "GET" {
            answer(503, "{}")
        } else {
            None
        }
    });
    assert!(is_stale(gateway.up(user).await));
    gateway.reconfigure(&config(&["1/h"])).await;
    assert!(is_stale(gateway.up(user).await));
    gateway.reconfigure(&config(AMPLE)).await;
    hook(&vendor, |_, _| answer(401, "{}"));
    assert!(is_stale(gateway.up(user).await));
    hook(&vendor, |_, asked| {
        if asked.method == "GET" {
            answer(503, "{}")
        } else {
            None
        }
    });
    gateway.reconfigure(&config(AMPLE)).await;
    gateway.post(USERS, json!({})).await.is(201);
    gateway.up(user).await.is(503);
}

#[tokio::test]
async fn stale_while_revalidate_refreshes_once_and_at_low_priority() {
    let table = "cache = { ttl = '1ms', stale_while_revalidate = '1h' }\nbudget = { limits = ['4/h'], reserve = '50%' }";
    let (script, gateway) = Script::behind(table, |_, n| {
        if n == 1 {
            held(reply("200", "new"))
        } else {
            reply("200", "old")
        }
    })
    .await;
    gateway.up("/a").await;
    until("it is stale", async || {
        gateway
            .up("/a")
            .await
            .cache()
            .starts_with("hit; detail=stale; ttl=-")
    })
    .await;
    assert!(
        together(vec![gateway.up("/a"); 20])
            .await
            .iter()
            .all(|got| got.text() == "old" && got.calls() == 0)
    );
    script.release();
    until("it is refreshed", async || {
        gateway.up("/a").await.text() == "new"
    })
    .await;
    together(vec![gateway.up("/a"); 20]).await;
    gateway.up("/b").await.is(200);
    assert_eq!(
        script.targets(),
        ["/a", "/a", "/b"],
        "refreshes leave the reserve alone"
    );
}
