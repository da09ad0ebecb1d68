//! What is stored under a `ttl`, and what never is.

use super::TTL;
use crate::support::script::reply;
use crate::support::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

#[tokio::test]
async fn refusals_failures_and_no_store_are_not_stored_under_a_ttl() {
    let play = |asked: &Asked, _| {
        reply(
            &format!(
                "{}|Retry-After: 0|Cache-Control: {}",
                &asked.path()[1..4],
                &asked.path()[5..]
            ),
            "",
        )
    };
    let (_script, gateway) = Script::behind(&format!("{TTL}retries = 0"), play).await;
    for target in [
        "/401/max-age=60",
        "/403/max-age=60",
        "/429/max-age=60",
        "/500/max-age=60",
        "/501/max-age=60",
        "/200/no-store",
    ] {
        gateway.up(target).await;
        assert_eq!(gateway.up(target).await.cache(), "fwd=miss", "{target}");
    }
}

#[tokio::test]
async fn never_cache_paths_hold_in_any_spelling_and_under_a_users_route() {
    let routes =
        "[[upstreams.up.routes]]\npath = '/v1/teams/example/projects/**'\ncache.ttl = '1h'";
    let (vendor, gateway) = pair(Kind::Okta, routes).await;
    hook(&vendor, |_, asked| {
        if !asked.path().ends_with("service_token") {
            answer(200, "{}")
        } else {
            None
        }
    });
    for (path, cache) in [
        ("projects/p/server_enrollment_tokens", "fwd=bypass"),
        ("projects/p//Server_Enrollment_%74okens.json", "fwd=bypass"),
        ("gateway_setup_tokens/1/token", "fwd=bypass"),
        ("auditsV2", "fwd=bypass"),
        ("mfa_approvals/1", "fwd=bypass"),
        ("groups/g/sync_status", "fwd=bypass"),
        ("gateways/g/status", "fwd=bypass"),
        ("checked_out_resources", "fwd=bypass"),
        ("access_reports", "fwd=bypass"),
        ("gateways/g", "hit"),
    ] {
        gateway.up(&format!("/v1/teams/example/{path}")).await;
        assert_eq!(
            gateway
                .up(&format!("/v1/teams/example/{path}"))
                .await
                .cache(),
            cache,
            "{path}"
        );
    }
    for (kind, path) in [
        (Kind::Intra, "/oauth/token/info"),
        (Kind::Firewall, "/api/monitoring/arp"),
    ] {
        assert_eq!(
            pair(kind, "").await.1.up(path).await.is(200).cache(),
            "fwd=bypass",
            "{path}"
        );
    }
}

#[tokio::test]
async fn the_first_matching_route_wins_and_the_users_before_the_presets() {
    let route =
        |path: &str, keys: &str| format!("[[upstreams.up.routes]]\npath = '{path}'\n{keys}\n");
    let routes = [
        route("/api/monitoring/arp", "cache.ttl = '1h'"),
        route("/api/**", "lists.flatten = false"),
        route("/**", "cache.enabled = false"),
    ];
    let (_vendor, gateway) = pair(Kind::Firewall, &routes.concat()).await;
    for (path, cache, items) in [
        ("/api/monitoring/arp", "hit", 130),
        ("/api/monitoring/serialnumber", "fwd=bypass", 0),
        (OBJECTS, "hit", 100),
    ] {
        gateway.up(path).await;
        let got = gateway.up(path).await;
        assert_eq!(got.cache(), cache, "{path}");
        assert_eq!(got.items().len(), items, "{path}");
    }
}

#[tokio::test]
async fn the_cache_keeps_to_its_size_and_a_huge_reply_streams_past_it() {
    let size = Arc::new(AtomicU32::new(50_000));
    let wanted = size.clone();
    let script =
        Script::start(move |_, _| reply("200", vec![b'x'; wanted.load(SeqCst) as usize])).await;
    let gateway = Gateway::start(&format!(
        "cache_size = '1MiB'\n{}",
        script.table(&format!("{TTL}cache.max_entry = '100kB'"))
    ))
    .await;
    for n in 0..60 {
        gateway.up(&format!("/{n}")).await;
    }
    assert!(
        (900_000.0..=1_048_576.0).contains(&gateway.metric("sluicegate_cache_bytes", &[]).await)
    );
    assert_eq!(gateway.up("/59").await.cache(), "hit");
    assert_eq!(gateway.up("/0").await.cache(), "fwd=miss");
    size.store(200_000, SeqCst);
    gateway.up("/huge").await;
    let again = gateway.up("/huge").await;
    assert_eq!(again.body.len(), 200_000);
    assert_eq!(again.calls(), 1);
}

#[tokio::test]
async fn a_users_own_protections_add_to_the_presets() {
    let (_vendor, gateway) = pair(
        Kind::Intra,
        "deny = ['/v2/campus']\ncache.never = ['/v2/users/1']",
    )
    .await;
    for path in ["/v2/campus", "/oauth/revoke"] {
        gateway
            .up(path)
            .await
            .is_problem(403, "not_allowed", "`deny`");
    }
    for path in ["/v2/users/1", "/oauth/token/info"] {
        assert_eq!(gateway.up(path).await.cache(), "fwd=bypass", "{path}");
    }
}
