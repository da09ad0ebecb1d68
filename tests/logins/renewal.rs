//! Promise 1: a caller never sees a 401 that a new token would have cured, and no account is hammered.

use crate::support::script::{held, reply};
use crate::support::*;
use std::time::Duration;

const SERIAL: &str = "/api/monitoring/serialnumber";

fn item(n: u32) -> String {
    format!("{PROJECTS}/project-{n}")
}

#[tokio::test]
async fn fifty_concurrent_401s_cause_one_login() {
    let (vendor, gateway) = pair(Kind::Intra, "").await;
    gateway.up("/v2/campus").await.is(200);
    vendor.world().tokens.clear();
    // Each is sent before the first 401 is back.
    vendor.world().latency = Duration::from_millis(1500);
    let answers = together((1..=50).map(|id| gateway.up(&format!("{USERS}/{id}")))).await;
    assert!(answers.iter().all(|got| got.status == 200));
    assert_eq!(seen(&vendor).unauthorized, 50);
    assert_eq!(seen(&vendor).logins, 2);
}

#[tokio::test]
async fn a_repeated_token_is_used_to_its_end_with_no_loop_and_never_after() {
    let (vendor, gateway) = pair(Kind::Intra, "cache.enabled = false").await;
    vendor.world().token_seconds = 4;
    let mut tokens = std::collections::HashSet::new();
    until("the third token is in use", async || {
        gateway.up("/v2/users/1").await.is(200);
        tokens.extend(vendor.world().tokens.keys().cloned());
        tokens.len() == 3
    })
    .await;
    assert_eq!(seen(&vendor).logins, 3);
    assert_eq!(seen(&vendor).unauthorized, 0);
}

#[tokio::test]
async fn a_token_in_use_is_refreshed_ahead_of_time_even_when_the_vendors_clock_is_off() {
    let (vendor, gateway) = pair(Kind::Okta, "cache.enabled = false").await;
    vendor.world().token_seconds = 8;
    vendor.world().skew = 300_000_000;
    gateway.up(&item(1)).await.is(200);
    until("it logs in again", async || {
        assert_eq!(
            gateway.up(&item(1)).await.is(200).calls(),
            1,
            "no caller waits for the login"
        );
        seen(&vendor).logins == 2
    })
    .await;
    assert_eq!(seen(&vendor).unauthorized, 0);
    assert_eq!(vendor.world().tokens.len(), 2);
}

#[tokio::test]
async fn a_token_that_expires_while_calls_queue_is_not_sent() {
    let vendor = vendor(Kind::Intra);
    vendor.world().token_seconds = 3;
    let gateway = Gateway::start(&format!(
        "[upstreams.up]\n{}budget.guard = '5s'",
        vendor.upstream_table()
    ))
    .await;
    assert!(
        together((1..=8).map(|id| gateway.up(&format!("{USERS}/{id}"))))
            .await
            .iter()
            .all(|got| got.status == 200)
    );
    assert!(seen(&vendor).logins > 1);
    assert_eq!(seen(&vendor).unauthorized, 0);
    assert_eq!(seen(&vendor).throttled, 0);
}

#[tokio::test]
async fn thirty_401s_about_permission_cost_at_most_two_logins() {
    for (distinct, has_probe) in [(false, false), (true, false), (true, true)] {
        let (vendor, gateway) = pair(Kind::Okta, "").await;
        vendor.world().forbidden.push(format!("{PROJECTS}/"));
        gateway
            .up(if has_probe { PROJECTS } else { "/v1/none" })
            .await;
        for n in 1..=30 {
            assert_eq!(
                gateway
                    .up(&item(if distinct { n } else { 1 }))
                    .await
                    .is(401)
                    .json()["type"],
                "authorization_error",
                "distinct: {distinct}, has_probe: {has_probe}, request {n}"
            );
        }
        assert!(seen(&vendor).logins <= 3, "{} logins", seen(&vendor).logins);
        vendor.world().tokens.clear();
        gateway.up("/v1/teams/example/groups").await.is(200);
    }
}

#[tokio::test]
async fn a_dead_token_is_told_from_a_denial_that_looks_the_same_and_no_session_leaks() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    vendor.world().forbidden.push(format!("{OBJECTS}/"));
    gateway.up(SERIAL).await.is(200);
    for n in 1..=30 {
        gateway.up(&format!("{OBJECTS}/host-{n}")).await.is(401);
    }
    until("the replaced session is ended", async || {
        vendor.world().tokens.len() == 1
    })
    .await;
    assert_eq!(seen(&vendor).logins, 2);
    vendor.world().tokens.clear();
    assert_eq!(gateway.up(OBJECTS).await.items().len(), 250);
}

#[tokio::test]
async fn refused_credentials_are_tried_once_and_again_when_the_secret_changes() {
    let (vendor, table) = roomy(Kind::Firewall);
    let right = vendor.world().secrets[0].clone();
    let site = Site::new(&table.replace(&right, "${file:password}"));
    site.write("password", "wrong\n");
    let mut gateway = site.start().await;
    for _ in 0..3 {
        for got in together((0..10).map(|_| gateway.up(SERIAL))).await {
            got.is_problem(
                502,
                "login_failed",
                "refused the credentials (401). Check `auth.password`",
            );
        }
        gateway = gateway.crash().start().await;
    }
    assert_eq!(seen(&vendor).calls, 1);
    assert_eq!(gateway.metric("sluicegate_login_failing", &[]).await, 1.0);
    site.write("password", format!("{right}\n"));
    until("it logs in", async || {
        gateway.up(SERIAL).await.status == 200
    })
    .await;
    assert_eq!(seen(&vendor).refused_logins, 1);
    assert_eq!(gateway.metric("sluicegate_login_failing", &[]).await, 0.0);
}

#[tokio::test]
async fn a_reload_that_ops_ask_for_ends_the_pause() {
    let (vendor, gateway) = pair(Kind::Okta, "").await;
    let secrets = std::mem::take(&mut vendor.world().secrets);
    gateway.up(PROJECTS).await.is(502);
    vendor.world().secrets = secrets;
    gateway
        .up(PROJECTS)
        .await
        .is_problem(502, "login_failed", "The next try is in");
    gateway.admin("POST", "/reload").await.is(200);
    gateway.up(PROJECTS).await.is(200);
}

#[tokio::test]
async fn each_kind_of_bad_login_reply_has_its_own_cause() {
    let table =
        "auth = { token_url = '/token', client_id = 'a', client_secret = 'b', timeout = '500ms' }";
    for (acts, cause) in [
        (reply("200", ""), "is empty"),
        (reply("200", "{}"), "has no `access_token`"),
        (
            reply("403|Content-Type: text/html", "<html>"),
            "an HTML page (403)",
        ),
        (reply("500", "oops"), "got 500"),
        (
            reply("400", r#"{"error":"invalid_scope"}"#),
            "(400 invalid_scope)",
        ),
        (
            reply("200", r#"{"access_token":"a\nb"}"#),
            "no header can hold",
        ),
        (
            reply("200", r#"{"access_token":"a","expires_in":0}"#),
            "already expired",
        ),
        (held(Vec::new()), "no reply within 500ms"),
        (vec![Act::Reset], "broke off"),
    ] {
        let (script, gateway) = Script::behind(table, move |_, _| acts.clone()).await;
        gateway
            .up("/a")
            .await
            .is_problem(502, "login_failed", cause);
        assert_eq!(script.targets(), ["/token"], "{cause}");
    }
}

#[tokio::test]
async fn a_full_firewall_and_a_missing_agent_are_named() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    vendor
        .world()
        .tokens
        .extend((0..25).map(|n| (n.to_string(), u64::MAX)));
    gateway
        .up(SERIAL)
        .await
        .is_problem(502, "login_failed", "25 sessions");
    vendor.world().tokens.clear();
    until("it recovers unaided", async || {
        gateway.up(SERIAL).await.status == 200
    })
    .await;

    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    hook(&vendor, |_, _| answer(404, "<html>"));
    gateway
        .up(SERIAL)
        .await
        .is_problem(502, "login_failed", "REST agent is not enabled");
}

#[tokio::test]
async fn the_next_secret_takes_over_and_the_old_one_is_not_tried_again() {
    let (vendor, gateway) = pair(
        Kind::Intra,
        "auth.next_secret = 'the next one'\ncache.enabled = false",
    )
    .await;
    gateway.up("/v2/users/1").await.is(200);
    let expiry = gateway
        .metric(
            "sluicegate_secret_expiry_timestamp_seconds",
            &["upstream='up'"],
        )
        .await;
    assert!((expiry - (vendor.world().now() / 1_000_000 + 30 * 86_400) as f64).abs() < 60.0);
    vendor.world().secrets = vec!["the next one".into()];
    for _ in 0..3 {
        vendor.world().tokens.clear();
        gateway.up("/v2/users/1").await.is(200);
    }
    assert_eq!(seen(&vendor).refused_logins, 1);
    assert_eq!(gateway.status().await["login"]["using_next_secret"], true);
}

#[tokio::test]
async fn basic_on_every_call_works_and_a_wrong_password_stops_short_of_the_lockout() {
    let (vendor, gateway) = pair(Kind::Firewall, "auth.type = 'basic'").await;
    assert_eq!(gateway.up(OBJECTS).await.calls(), 3);
    assert_eq!(seen(&vendor).logins, 0);
    vendor.world().secrets.clear();
    for _ in 0..10 {
        gateway.up(SERIAL).await;
    }
    gateway
        .up(SERIAL)
        .await
        .is_problem(502, "login_failed", "keeps refusing");
    assert_eq!(seen(&vendor).refused_logins, 2);
}

#[tokio::test]
async fn a_fixed_header_is_sent_and_rotates() {
    let table = "auth = { header = 'X-Api-Key', value = 'old', next_secret = 'new' }";
    let (script, gateway) = Script::behind(table, |asked, _| {
        reply(
            if asked.header("x-api-key") == "new" {
                "200"
            } else {
                "401"
            },
            "",
        )
    })
    .await;
    for _ in 0..2 {
        gateway
            .up("/a")
            .header("x-api-key", "the caller's")
            .await
            .is(200);
    }
    assert_eq!(
        script
            .asked()
            .iter()
            .map(|asked| asked.header("x-api-key"))
            .collect::<Vec<_>>(),
        ["old", "new", "new"]
    );
}

#[tokio::test]
async fn the_token_endpoint_may_be_another_server_and_still_costs_budget() {
    let issuer = Script::start(|_, _| {
        reply(
            "200",
            r#"{"access_token":"from-elsewhere","expires_in":"3600"}"#,
        )
    })
    .await;
    let auth = format!(
        "auth = {{ token_url = '{}/t?v=2', client_id = 'a b', client_secret = 'c&d', scope = 'read' }}",
        issuer.url
    );
    let (script, gateway) = Script::behind(&format!("{auth}\nbudget.limits = ['10/h']"), |_, _| {
        reply("200", "")
    })
    .await;
    gateway.up("/a").await.is(200);
    assert_eq!(
        issuer.asked()[0].body,
        "grant_type=client_credentials&client_id=a+b&client_secret=c%26d&scope=read"
    );
    assert_eq!(issuer.targets()[0], "/t?v=2");
    assert_eq!(
        script.asked()[0].header("authorization"),
        "Bearer from-elsewhere"
    );
    assert_eq!(gateway.left().await, 8);
}

#[tokio::test]
async fn a_denial_for_one_context_hides_no_dead_token_from_another() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    hook(&vendor, |_, asked| {
        if asked.target.ends_with("denied") {
            answer(401, "")
        } else {
            None
        }
    });
    gateway.up(OBJECTS).await.is(200);
    gateway
        .up(&format!("{SERIAL}?context=denied"))
        .await
        .is(401);
    // The probes overlap, so some go out with the token that the first one earned.
    for _ in 0..5 {
        vendor.world().tokens.clear();
        let answers = together((0..8).map(|n| gateway.up(&format!("{SERIAL}?context={n}")))).await;
        assert!(answers.iter().all(|got| got.status == 200));
    }
}

#[tokio::test]
async fn losing_every_permission_costs_two_logins_and_no_401_is_passed_on_without_evidence() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    gateway.up(SERIAL).await.is(200);
    vendor.world().forbidden.push("/api".into());
    for n in 1..=30 {
        let got = gateway.up(&format!("{OBJECTS}/host-{n}")).await;
        if n <= 2 {
            got.is(401);
        } else {
            got.is_problem(502, "login_failed", "the account's permissions");
        }
    }
    assert_eq!(seen(&vendor).logins, 3);
    vendor.world().forbidden.clear();
    gateway.up(SERIAL).await.is(200);
    vendor.world().tokens.clear();
    gateway.up(SERIAL).await.is(200);
}

#[tokio::test]
async fn after_a_denial_a_token_that_dies_again_and_again_is_replaced_each_time() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    vendor.world().forbidden.push(format!("{OBJECTS}/denied"));
    gateway.up(SERIAL).await.is(200);
    gateway.up(&format!("{OBJECTS}/denied")).await.is(401);
    for _ in 0..5 {
        vendor.world().tokens.clear();
        gateway.post(OBJECTS, json!({})).await.is(201);
    }
}
