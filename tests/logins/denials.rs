//! Promise 1 at its edges: a 401 is passed on only with evidence, and logins are read as vendors send them.

use crate::support::pki::Authority;
use crate::support::script::{held, reply};
use crate::support::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const SERIAL: &str = "/api/monitoring/serialnumber";
const OAUTH: &str = "auth.token_url = '/token'\nauth.client_id = 'a'\nauth.client_secret = 'b'\n";

fn token(n: usize) -> Vec<Act> {
    reply(
        "200",
        json!({ "access_token": format!("t{n}") }).to_string(),
    )
}

async fn firewall_after_denials(count: u32) -> (Vendor, Gateway) {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    vendor.world().forbidden.push(format!("{OBJECTS}/"));
    for n in 1..=count {
        gateway.up(&format!("{OBJECTS}/host-{n}")).await.is(401);
    }
    (vendor, gateway)
}

#[tokio::test]
async fn a_session_that_expires_after_denials_and_before_any_read_costs_no_write_a_401() {
    let (vendor, gateway) = firewall_after_denials(2).await;
    vendor.world().tokens.clear();
    for n in 0..32 {
        gateway.post(OBJECTS, json!({ "n": n })).await.is(201);
    }
    assert_eq!(seen(&vendor).logins, 3);
    assert_eq!(seen(&vendor).writes, 32);
}

#[tokio::test]
async fn a_probe_that_fails_otherwise_shows_nothing() {
    for status in [503, 404, 403] {
        let (vendor, gateway) = firewall_after_denials(1).await;
        vendor.world().tokens.clear();
        hook(&vendor, move |_, asked| {
            if asked.path() == SERIAL {
                answer(status, "")
            } else {
                None
            }
        });
        gateway.post(OBJECTS, json!({})).await.is(201);
        assert!(
            targets(&vendor).contains(&SERIAL.to_owned()),
            "status {status}"
        );
    }
}

#[tokio::test]
async fn a_request_that_worked_earns_a_login_whatever_its_error_says() {
    let (vendor, gateway) = pair(Kind::Okta, "cache.enabled = false").await;
    let groups = "/v1/teams/example/groups";
    gateway.up(groups).await.is(200);
    vendor.world().forbidden.push(PROJECTS.into());
    gateway.up(PROJECTS).await.is(401);
    let logins = seen(&vendor).logins;
    hook(&vendor, move |world, asked| {
        let has_lapsed = world.seen.logins == logins && asked.path() == groups;
        if has_lapsed {
            answer(401, r#"{"type":"authorization_error"}"#)
        } else {
            None
        }
    });
    for _ in 0..40 {
        gateway.up(groups).await.is(200);
    }
    assert_eq!(seen(&vendor).logins, logins + 1);
}

#[tokio::test]
async fn a_401_whose_login_is_refused_takes_the_token_from_nobody() {
    for kind in [Kind::Okta, Kind::Firewall] {
        let (vendor, gateway) = pair(kind, "cache.enabled = false").await;
        let denied = format!("{}/denied", list_of(kind));
        gateway.up(list_of(kind)).await.is(200);
        vendor.world().forbidden.push(denied.clone());
        vendor.world().secrets.clear();
        for _ in 0..3 {
            gateway.up(&denied).await.is(401);
            gateway.up(list_of(kind)).await.is(200);
        }
        vendor.world().tokens.clear();
        gateway
            .up(list_of(kind))
            .await
            .is_problem(502, "login_failed", "refused the credentials");
        assert_eq!(seen(&vendor).refused_logins, 1, "{kind:?}");
    }
}

#[tokio::test]
async fn the_others_go_on_while_the_login_that_a_401_caused_hangs() {
    let (script, gateway) = Script::behind(OAUTH, |asked, n| match asked.path() {
        "/token" if n == 0 => token(n),
        "/token" => held(token(n)),
        "/denied" => reply("401", ""),
        _ => reply("200", ""),
    })
    .await;
    let denied = gateway.up("/denied").spawn();
    script.until_asked(3).await;
    gateway.up("/other").await.is(200);
    script.release();
    denied.await.unwrap().is(401);
}

#[tokio::test]
async fn a_refusal_counts_however_its_body_ends() {
    for (case, end) in [Act::Close, Act::Stall].into_iter().enumerate() {
        let cut = |status| {
            vec![
                Act::Write(format!("HTTP/1.1 {status} No\r\nContent-Length: 9\r\n\r\n{{").into()),
                end.clone(),
            ]
        };
        let unauthorized = cut(401);
        let throttled = cut(429);
        let refused = unauthorized.clone();
        let (script, gateway) = Script::behind(OAUTH, move |asked, n| match (asked.path(), n) {
            ("/token", _) => token(n),
            (_, 1) => unauthorized.clone(),
            (_, 3) => throttled.clone(),
            _ => reply("201", ""),
        })
        .await;
        gateway.post("/a", json!({})).await.is(201);
        assert_eq!(
            script.targets(),
            ["/token", "/a", "/token", "/a", "/a"],
            "case {case}"
        );

        let (_script, gateway) = Script::behind(OAUTH, move |_, _| refused.clone()).await;
        gateway
            .up("/a")
            .await
            .is_problem(502, "login_failed", "refused the credentials");
    }
}

#[tokio::test]
async fn a_401_and_a_login_that_end_without_close_notify_are_both_taken() {
    let authority = Authority::create();
    let acceptor = authority.issue("127.0.0.1").acceptor();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    let serving = tokio::spawn(async move {
        for rest in [
            "200 OK\r\n\r\n{\"access_token\":\"dead\"}",
            "401 Unauthorized\r\n\r\nexpired",
            "200 OK\r\n\r\n{\"access_token\":\"live\"}",
            "200 OK\r\nContent-Length: 2\r\n\r\nok",
        ] {
            let mut stream = acceptor
                .accept(listener.accept().await.unwrap().0)
                .await
                .unwrap();
            assert!(stream.read(&mut [0; 4096]).await.unwrap() > 0, "{rest:?}");
            stream
                .write_all(format!("HTTP/1.1 {rest}").as_bytes())
                .await
                .unwrap();
            stream.flush().await.unwrap();
        }
    });
    let site = Site::new(&format!(
        "[upstreams.up]\nurl = '{url}'\ntls.ca_file = 'ca.pem'\n{OAUTH}"
    ));
    site.write("ca.pem", authority.pem());
    assert_eq!(site.start().await.up("/a").await.is(200).text(), "ok");
    serving.await.unwrap();
}

#[tokio::test]
async fn a_login_is_read_as_vendors_send_it() {
    for (field, body, expected) in [
        ("access_token", "\u{feff}{\"access_token\":\"abc\"}", "abc"),
        ("access_token", "access_token=abc&expires_in=60", "abc"),
        ("access_token", r#"{"access_token":"Bearer abc"}"#, "abc"),
        ("data.0.id", r#"{"data":[{"id":1234}]}"#, "1234"),
        ("", "YWJj==\n", "YWJj=="),
        ("", "\"abc\"", "abc"),
        (
            "",
            "123456789012345678901234567890",
            "123456789012345678901234567890",
        ),
    ] {
        let table = format!("{OAUTH}auth.type = 'oauth2'\nauth.login.token_field = '{field}'");
        let (script, gateway) = Script::behind(&table, move |_, _| reply("200", body)).await;
        gateway.up("/a").await.is(200);
        assert_eq!(
            script.asked()[1].header("authorization"),
            format!("Bearer {expected}"),
            "{field}"
        );
    }
}

#[tokio::test]
async fn a_login_keeps_its_own_type_and_may_encode_its_basic() {
    let table = "auth.token_url = '/token'\nauth.client_id = 'a'\nauth.client_secret = 'b +:%'
auth.login.basic_encoded = true\nheaders.Content-Type = 'application/json'";
    let (script, gateway) = Script::behind(table, |_, n| token(n)).await;
    gateway.up("/a").await.is(200);
    let asked = script.asked();
    assert_eq!(
        asked[0].header("content-type"),
        "application/x-www-form-urlencoded"
    );
    // a:b+%2B%3A%25
    assert_eq!(
        asked[0].header("authorization"),
        "Basic YTpiKyUyQiUzQSUyNQ=="
    );
    assert_eq!(asked[1].header("content-type"), "application/json");
}

#[tokio::test]
async fn a_failed_login_blames_the_secret_only_if_the_vendor_did() {
    let firewall = "preset = 'cisco-asa'\nauth = { username = 'a', password = 'b' }";
    for (table, acts, cause) in [
        (
            OAUTH,
            reply("400", r#"{"error":"invalid_scope"}"#),
            "Check `auth.scope`",
        ),
        (
            OAUTH,
            reply("401", r#"{"error":"unauthorized_client"}"#),
            "may not use this grant",
        ),
        (
            OAUTH,
            reply("301|Location: /token/?client_secret=b", ""),
            "redirected (301) to /token/,",
        ),
        (firewall, reply("400", "{}"), "REST agent is not enabled"),
        (
            firewall,
            reply("400", "<html>"),
            "REST agent is not enabled",
        ),
    ] {
        let (_script, gateway) = Script::behind(table, move |_, _| acts.clone()).await;
        let text = gateway
            .up("/a")
            .await
            .is_problem(502, "login_failed", cause)
            .text();
        assert!(!text.contains("client_secret"), "{text}");
        assert!(!text.contains("auth.password"), "{text}");
    }
}

#[tokio::test]
async fn a_reply_that_says_expired_earns_a_login_and_is_never_cached() {
    const EXPIRED: &str = r#"{"error":{"code":"expired"}}"#;
    let table = format!(
        "{OAUTH}auth.expired = [{{ status = 200, field = 'error.code', value = 'expired' }}, {{ status = 440 }}]\n\
         cache = {{ ttl = '1h', ignore_no_store = true, invalidate = 'path' }}"
    );
    let (script, gateway) = Script::behind(&table, |asked, n| match (asked.path(), n) {
        ("/token", _) => token(n),
        ("/always", _) | (_, 1) => reply("200", EXPIRED),
        (_, 4) => reply("440", ""),
        _ => reply("200", r#"{"error":{"code":"other"}}"#),
    })
    .await;
    assert_eq!(gateway.up("/a").await.json()["error"]["code"], "other");
    assert_eq!(
        gateway.post("/b", json!({})).await.json()["error"]["code"],
        "other"
    );
    assert_eq!(
        script.targets(),
        ["/token", "/a", "/token", "/a", "/b", "/token", "/b"]
    );
    assert_eq!(gateway.up("/a").await.cache(), "hit");
    for _ in 0..3 {
        let got = gateway.up("/always").await;
        assert_eq!(got.text(), EXPIRED);
        assert!(got.calls() > 0, "{got:?}");
    }
}

#[tokio::test]
async fn new_keys_that_cannot_work_are_named() {
    for (line, cause) in [
        ("auth.expired = [{ status = 200 }]", "add a `field`"),
        (
            "auth.expired = [{ status = 403, value = 'x' }]",
            "needs a `field`",
        ),
        ("auth.probe_path = 'me'", "starts with `/`"),
        (
            "auth.sign_in = true\nauth.authorize_url = 'page'",
            "auth.authorize_url",
        ),
    ] {
        let site = Site::new(&format!(
            "[upstreams.up]\nurl = 'http://127.0.0.1:1'\n{OAUTH}{line}"
        ));
        let (passed, said) = site.run(&["check"]).await;
        assert!(!passed, "{said}");
        assert!(said.contains(cause), "{said}");
    }
}

#[tokio::test]
async fn data_that_only_looks_like_a_credential_or_a_login_is_left_alone() {
    let table = "headers = { X-Auth-Email = 'ops@example.com', X-Auth-Key = 'a-real-secret-key' }";
    let play = |asked: &Asked, _| reply(&asked.path()[1..], "ops@example.com a-real-secret-key");
    let (_script, gateway) = Script::behind(table, play).await;
    for path in ["/200", "/404"] {
        assert_eq!(
            gateway.up(path).await.text(),
            "ops@example.com *****************",
            "{path}"
        );
    }
    for (kind, path) in [
        (
            Kind::Okta,
            "/v1/teams/example/service_users/service_token.ci",
        ),
        (Kind::Firewall, "/api/objects/networkobjects/tokenservices"),
    ] {
        let (vendor, gateway) = pair(kind, "").await;
        gateway.up(path).await.is(404);
        assert_eq!(vendor.world().log.back().unwrap().path(), path, "{path}");
    }
}

#[tokio::test]
async fn a_denial_that_new_tokens_met_is_passed_on_even_where_no_probe_works() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    vendor.world().forbidden.push("/api".into());
    for _ in 0..30 {
        gateway.up(OBJECTS).await.is(401);
    }
    assert_eq!(seen(&vendor).logins, 3);

    let play = |asked: &Asked, n| match asked.path() {
        "/token" => token(n),
        _ => reply("401", ""),
    };
    let (script, gateway) = Script::behind(OAUTH, play).await;
    for n in 0..30 {
        gateway.up(&format!("/{}", n % 2)).await.is(401);
    }
    gateway
        .up("/new")
        .await
        .is_problem(502, "login_failed", "`auth.probe_path`");
    let targets = script.targets();
    assert_eq!(
        targets.iter().filter(|target| *target == "/token").count(),
        3
    );
}

#[tokio::test]
async fn two_new_tokens_that_die_at_once_do_not_stop_the_requests_that_worked() {
    let (vendor, gateway) = pair(Kind::Firewall, "").await;
    for _ in 0..2 {
        vendor.world().tokens.clear();
        gateway.up(SERIAL).await.is(200);
    }
    hook(&vendor, |world, _| {
        world.tokens.clear();
        None
    });
    for n in 1..=2 {
        gateway.up(&format!("{OBJECTS}/host-{n}")).await.is(401);
    }
    vendor.world().hook = None;
    gateway.up(SERIAL).await.is(200);
}
