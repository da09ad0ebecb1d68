//! Promise 4, and the cache under a `ttl`.

use crate::support::script::{held, reply};
use crate::support::*;
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

const TTL: &str = "cache.ttl = '1h'\ncache.invalidate = 'upstream'\n";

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
    assert_eq!(
        (
            seen(&vendor).calls,
            answers.iter().map(Got::calls).sum::<u32>()
        ),
        (4, 4)
    );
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
                .all(|got| got.status == status)
        );
        assert_eq!(script.count(), 1);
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

#[tokio::test]
async fn any_write_outdates_the_whole_upstream_and_no_other() {
    let ((_firewall, table), (_intra, other)) = (roomy(Kind::Firewall), roomy(Kind::Intra));
    let gateway = Gateway::start(&(other.replace(".up]", ".other]") + &table)).await;
    together([gateway.up(OBJECTS), gateway.get("/other/v2/users")]).await;
    gateway
        .post("/api/cli", json!({ "commands": [] }))
        .await
        .is(200);
    assert_eq!(
        [
            gateway.up(OBJECTS).await.cache(),
            gateway.get("/other/v2/users").await.cache()
        ],
        ["fwd=miss", "hit"]
    );
}

#[tokio::test]
async fn a_write_can_be_set_to_outdate_only_its_path() {
    let (_vendor, gateway) = pair(Kind::Intra, "cache.invalidate = 'path'").await;
    let targets = [USERS, "/v2/users?page=2", "/v2/campus"];
    together(targets.map(|target| gateway.up(target))).await;
    gateway.post(USERS, json!({})).await.is(201);
    assert_eq!(
        together(targets.map(|target| gateway.up(target)))
            .await
            .iter()
            .map(Got::cache)
            .collect::<Vec<_>>(),
        ["fwd=miss", "fwd=miss", "hit"]
    );
}

#[tokio::test]
async fn a_fetch_begun_before_a_write_is_neither_joined_nor_stored() {
    let (script, gateway) = Script::behind(TTL, |_, n| {
        if n == 0 {
            held(reply("200", "before"))
        } else {
            reply("200", "after")
        }
    })
    .await;
    let early = gateway.up("/a").spawn();
    script.until_asked(1).await;
    gateway.post("/b", json!({})).await.is(200);
    assert_eq!(gateway.up("/a").await.text(), "after");
    script.release();
    assert_eq!(
        [early.await.unwrap().text(), gateway.up("/a").await.text()],
        ["before", "after"]
    );
}

#[tokio::test]
async fn a_write_whose_fate_is_unknown_outdates_too_and_one_that_was_never_sent_does_not() {
    let play = |asked: &Asked, _| match asked.path() {
        "/reset" => vec![Act::Reset],
        "/slow" => held(reply("200", "")),
        _ => reply("200", ""),
    };
    let (script, gateway) = Script::behind(&format!("{TTL}budget.limits = ['5/h']"), play).await;
    gateway.up("/a").await;
    gateway.post("/reset", json!({})).await.is(502);
    assert_eq!(gateway.up("/a").await.cache(), "fwd=miss");
    let abandoned = gateway.post("/slow", json!({})).spawn();
    script.until_asked(4).await;
    abandoned.abort();
    script.release();
    until("the abandoned write has outdated it", async || {
        gateway.up("/a").await.cache() == "fwd=miss"
    })
    .await;
    gateway.post("/b", json!({})).await.is(429);
    assert_eq!(gateway.up("/a").await.cache(), "hit");
}

#[tokio::test]
async fn an_expired_entry_is_revalidated_by_etag() {
    let (vendor, gateway) = pair(Kind::Intra, "cache.ttl = '0s'").await;
    for target in ["/v2/users/1", "/v2/campus"] {
        let (first, second) = (gateway.up(target).await, gateway.up(target).await);
        assert_eq!(
            (
                &second.is(200).body,
                &*second.cache(),
                second.header("etag")
            ),
            (
                &first.body,
                "fwd=stale; fwd-status=304",
                first.header("etag")
            )
        );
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
        answer(200, "{}").filter(|_| !asked.path().ends_with("service_token"))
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
            "fwd=bypass"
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
        assert_eq!((&*got.cache(), got.items().len()), (cache, items));
    }
}

#[tokio::test]
async fn stale_if_error_covers_a_failure_a_failed_login_and_a_spent_budget_but_never_a_write() {
    let is_stale = |got: Got| {
        got.is(200)
            .cache()
            .starts_with("fwd=stale; detail=stale-if-error; ttl=-")
            && got.headers.contains_key("age")
    };
    let ((vendor, table), user) = (roomy(Kind::Intra), "/v2/users/1");
    let config = format!("{table}retries = 0\ncache = {{ ttl = '1ms', stale_if_error = '1h' }}\n");
    let gateway = Gateway::start(&config).await;
    gateway.up(user).await.is(200);
    hook(&vendor, |_, asked| {
        answer(503, "{}").filter(|_| asked.method == "GET")
    });
    assert!(is_stale(gateway.up(user).await));
    gateway
        .reconfigure(&config.replace("100000/h", "1/h"))
        .await;
    assert!(is_stale(gateway.up(user).await));
    gateway.reconfigure(&config).await;
    hook(&vendor, |_, _| answer(401, "{}"));
    assert!(is_stale(gateway.up(user).await));
    hook(&vendor, |_, asked| {
        answer(503, "{}").filter(|_| asked.method == "GET")
    });
    gateway.reconfigure(&config).await;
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

#[tokio::test]
async fn the_key_holds_the_raw_target_and_the_credential() {
    let script = Script::start(|asked, _| {
        reply(
            "200",
            format!("{} {}", asked.target, asked.header("x-key").len()),
        )
    })
    .await;
    let table = |key: &str| {
        script.table(&format!(
            "{TTL}auth = {{ header = 'X-Key', value = '{key}' }}"
        ))
    };
    let gateway = Gateway::start(&table("a")).await;
    for target in ["/a?x=1&y=2", "/a?y=2&x=1", "/A", "/%61", "/a"] {
        assert_eq!(gateway.up(target).await.text(), format!("{target} 1"));
    }
    gateway.reconfigure(&table("bb")).await;
    assert_eq!(gateway.up("/a").await.text(), "/a 2");
}

#[tokio::test]
async fn large_json_is_compressed_for_those_who_ask() {
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    let plain = gateway
        .up(USERS)
        .header("accept-encoding", "gzip;q=0, br")
        .await;
    let before = gateway.metric("sluicegate_cache_bytes", &[]).await;
    let answers = together(vec![
        gateway.up(USERS).header("accept-encoding", "br, GZIP");
        5
    ])
    .await;
    for zipped in &answers {
        let mut text = String::new();
        flate2::read::GzDecoder::new(&zipped.body[..])
            .read_to_string(&mut text)
            .unwrap();
        assert_eq!(
            (text, zipped.header("etag"), &*zipped.header("vary")),
            (
                plain.text(),
                plain.header("etag")[..33].to_owned() + "+sluicegate-gzip\"",
                "Accept-Encoding"
            )
        );
    }
    assert_eq!(
        gateway.metric("sluicegate_cache_bytes", &[]).await - before,
        answers[0].body.len() as f64,
        "it is kept with the entry"
    );
    assert_eq!(
        gateway
            .up("/v2/users/1")
            .header("accept-encoding", "gzip")
            .await
            .json()["id"],
        1
    );
}

#[tokio::test]
async fn purge_takes_an_upstream_and_a_prefix() {
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    let outcomes = async || {
        [
            gateway.up("/v2/users/1").await.cache(),
            gateway.up("/v2/campus").await.cache(),
        ]
    };
    outcomes().await;
    for prefix in ["/v2/users", "/up/v2/users", "/v2/users/**", "/v2/us*"] {
        gateway
            .admin("POST", &format!("/purge?upstream=up&prefix={prefix}"))
            .await
            .is(200);
        assert_eq!(outcomes().await, ["fwd=miss", "hit"]);
    }
    gateway
        .admin("POST", "/purge?upstream=&prefix=")
        .await
        .is(200);
    assert_eq!(outcomes().await, ["fwd=miss", "fwd=miss"]);
    gateway
        .admin("POST", "/purge?upstream=none")
        .await
        .is_problem(404, "unknown_upstream", "");
    gateway
        .admin("POST", "/purge?prefx=/a")
        .await
        .is_problem(400, "bad_request", "");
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
    assert_eq!(
        [
            gateway.up("/59").await.cache(),
            gateway.up("/0").await.cache()
        ],
        ["hit", "fwd=miss"]
    );
    size.store(200_000, SeqCst);
    gateway.up("/huge").await;
    let again = gateway.up("/huge").await;
    assert_eq!((again.body.len(), again.calls()), (200_000, 1));
}

#[tokio::test]
async fn the_tag_of_a_compressed_reply_works_in_every_condition() {
    let body = format!("\"{}\"", "x".repeat(9000));
    let (script, gateway) = Script::behind(TTL, move |_, _| {
        reply("200|Content-Type: application/json|ETag: \"v1\"", &body)
    })
    .await;
    let read = gateway.up("/a").header("accept-encoding", "gzip");
    let tag = read.clone().await.header("etag");
    assert_eq!(
        read.header("if-none-match", &tag)
            .await
            .is(304)
            .header("etag"),
        tag
    );
    gateway
        .post("/a", json!({}))
        .header("if-match", &tag)
        .await
        .is(200);
    assert_eq!(
        (script.asked()[1].header("if-match"), tag != "\"v1\""),
        ("\"v1\"", true)
    );
}

#[tokio::test]
async fn a_write_within_the_same_second_is_not_hidden_by_a_304() {
    let date = "Wed, 01 Jan 2020 00:00:00 GMT";
    let (_script, gateway) = Script::behind(TTL, move |_, n| {
        reply(&format!("200|Date: {date}"), n.to_string())
    })
    .await;
    gateway.up("/a").await;
    gateway.post("/a", json!({})).await;
    assert_eq!(
        gateway
            .up("/a")
            .header("if-modified-since", date)
            .await
            .is(200)
            .text(),
        "2"
    );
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
        assert_eq!(gateway.up(path).await.cache(), "fwd=bypass");
    }
}
