//! A write that the vendor refused with 401 or 429 is sent again, and is carried out once.

use crate::support::*;

#[tokio::test]
async fn a_429_pauses_the_whole_upstream_and_the_write_is_then_replayed() {
    let (vendor, gateway) = pair(Kind::Okta, "").await;
    vendor.world().skew = -240_000_000;
    gateway.up(PROJECTS).await.is(200);
    let mut once = true;
    hook(&vendor, move |_, asked| {
        if !std::mem::take(&mut once) {
            return None;
        }
        let mut refusal = answer(429, "{}")?;
        refusal
            .headers_mut()
            .insert("x-ratelimit-retry-at", (asked.at / 1_000_000 + 3).into());
        Some(refusal)
    });
    let write = gateway.post(PROJECTS, json!({ "name": "once" })).spawn();
    gateway.until_queued(1).await;
    gateway.up("/v1/teams/example/groups").await.is(200);
    assert_eq!(write.await.unwrap().is(201).calls(), 2);
    assert_eq!(seen(&vendor).writes, 1);
    let times: Vec<u64> = vendor
        .world()
        .log
        .iter()
        .skip(4)
        .map(|asked| asked.at / 1_000_000)
        .collect();
    assert!(times[1..].iter().all(|at| *at >= times[0] + 3), "{times:?}");
    assert_eq!(
        gateway
            .metric("sluicegate_upstream_throttled_total", &[])
            .await,
        1.0
    );
}

#[tokio::test]
async fn a_megabyte_post_is_carried_out_once_across_a_token_expiry() {
    for kind in KINDS {
        let (vendor, gateway) = pair(kind, "").await;
        gateway.up(list_of(kind)).await.is(200);
        vendor.world().tokens.clear();
        let padding = "x".repeat(1_000_000);
        assert_eq!(
            gateway
                .post(list_of(kind), json!({ "name": "big", "padding": padding }))
                .await
                .is(201)
                .calls(),
            3,
            "{kind:?}"
        );
        assert_eq!(seen(&vendor).writes, 1, "{kind:?}");
        assert_eq!(seen(&vendor).logins, 2, "{kind:?}");
        assert_eq!(
            gateway
                .up(list_of(kind))
                .await
                .items()
                .iter()
                .filter(|item| item["padding"] == *padding)
                .count(),
            1,
            "{kind:?}"
        );
    }
}
