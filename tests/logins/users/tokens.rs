//! A user's token is noticed wherever it is put, is good only where it was given, and is never shown.

use crate::support::script::reply;
use crate::support::*;

const FORM: &str = "application/x-www-form-urlencoded";
const SIGN_IN: &str = "preset = '42'\nbudget.limits = ['1000/h']\n\
    auth = { client_id = 'real-id', client_secret = 'the-real-secret', sign_in = true }\n";
const ACCESS: &str = "the-users-access-token";
const REFRESH: &str = "the-users-refresh-token";

fn vendor_that_repeats_itself(asked: &Asked, _: usize) -> Vec<Act> {
    if asked.path() != "/oauth/token" {
        return reply("200", "{}");
    }
    let tokens = json!({
        "access_token": ACCESS,
        "refresh_token": REFRESH,
        "secret_valid_until": 2_000_000_000,
        "user": { "tokens": [ACCESS, format!("/refresh?t={REFRESH}")] },
        "client_secret": "the-real-secret",
    });
    reply("200", tokens.to_string())
}

fn grant(gateway: &Gateway, upstream: &str) -> Ask {
    let ask = gateway.ask("POST", &format!("/{upstream}/oauth/token"));
    ask.body(FORM, "grant_type=authorization_code&code=1")
}

async fn access_token(gateway: &Gateway, upstream: &str) -> String {
    let body = grant(gateway, upstream).await.is(200).json();
    body["access_token"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_grants_other_fields_are_masked_and_its_date_is_kept() {
    let (_script, gateway) = Script::behind(SIGN_IN, vendor_that_repeats_itself).await;
    let got = grant(&gateway, "up").await;
    for secret in [ACCESS, REFRESH, "the-real-secret"] {
        assert!(!got.is(200).text().contains(secret), "{}", got.text());
    }
    assert_eq!(got.json()["user"]["tokens"][0], "*".repeat(ACCESS.len()));
    let gateway = gateway.crash().start().await;
    let expiry = gateway
        .metric("sluicegate_secret_expiry_timestamp_seconds", &[])
        .await;
    assert_eq!(expiry, 2e9);
}

#[tokio::test]
async fn a_request_with_a_users_token_is_never_made_as_the_application() {
    let (script, gateway) = Script::behind(SIGN_IN, vendor_that_repeats_itself).await;
    let token = access_token(&gateway, "up").await;
    let post = |query: &str| gateway.ask("POST", &format!("/up/v2/slots{query}"));
    let part =
        format!("--b\r\nContent-Disposition: form-data; name=access_token\r\n\r\n{token}\r\n--b--");
    for ask in [
        post("").body(FORM, format!("a=1&access_token={token}")),
        post("").body(FORM, "access_token=sgu1_damaged"),
        post("").json(json!({ "access_token": token })),
        post("").body("multipart/form-data; boundary=b", part),
        post(&format!("?bearer_token={token}")),
    ] {
        ask.await
            .is_problem(401, "unauthenticated", "Authorization: Bearer");
    }
    assert_eq!(script.count(), 1);
    for (case, ask) in [
        post(&format!("?access_token=other&access_token={token}")),
        post("").basic(&token, ""),
        post("").header("authorization", &format!("Token token=\"{token}\"")),
    ]
    .into_iter()
    .enumerate()
    {
        ask.await.is(200);
        let sent = script.asked().pop().unwrap();
        assert_eq!(
            sent.header("authorization"),
            format!("Bearer {ACCESS}"),
            "case {case}"
        );
    }
    assert_eq!(script.count(), 4, "the application has logged in");
}

#[tokio::test]
async fn a_token_is_for_its_tenant_and_outlasts_a_new_name_or_a_new_header() {
    let script = Script::start(vendor_that_repeats_itself).await;
    let table = |name: &str, headers: &str| {
        format!(
            "[upstreams.{name}]\nurl = '{}'\n{SIGN_IN}headers = {{ {headers} }}\n",
            script.url
        )
    };
    let other = table("other", "X-Tenant = 'b'");
    let gateway = Gateway::start(&(table("up", "X-Tenant = 'a'") + &other)).await;
    let token = access_token(&gateway, "up").await;
    gateway.get("/other/v2/me").key(&token).await.is(401);
    for (name, headers) in [
        ("up", "X-Tenant = 'a', X-New = '1'"),
        ("renamed", "X-Tenant = 'a'"),
    ] {
        gateway.reconfigure(&(table(name, headers) + &other)).await;
        gateway
            .get(&format!("/{name}/v2/me"))
            .key(&token)
            .await
            .is(200);
    }
}

#[tokio::test]
async fn every_failure_at_the_token_path_has_an_error_field() {
    let callers = "[callers.app]\nkey = 'key'\nallow = ['* **']\nlimit = '3/h'";
    let (_script, gateway) = Script::behind(&format!("{SIGN_IN}{callers}"), |_, n| match n {
        0 => reply("403|Content-Type: text/html", "<html>"),
        1 => reply("503", r#"{"message":"down"}"#),
        _ => vec![Act::Reset],
    })
    .await;
    for (status, error) in [
        (403, "invalid_request"),
        (503, "temporarily_unavailable"),
        (502, "server_error"),
        (429, "temporarily_unavailable"),
    ] {
        let got = grant(&gateway, "up").basic("app", "key").await;
        assert_eq!(got.is(status).json()["error"], error, "status {status}");
    }
}

#[tokio::test]
async fn the_revocation_endpoint_can_be_named_and_gets_the_real_token() {
    let auth = "auth = { token_url = '/oauth/token', revoke_url = '/end', client_id = 'a', client_secret = 'b', sign_in = true }";
    let (script, gateway) = Script::behind(auth, vendor_that_repeats_itself).await;
    let token = access_token(&gateway, "up").await;
    let revoke = gateway
        .ask("POST", "/up/end")
        .body(FORM, format!("token={token}"));
    revoke.await.is(200);
    assert_eq!(script.targets(), ["/oauth/token", "/end"]);
    assert_eq!(
        script.asked()[1].body,
        format!("token={ACCESS}&token_type_hint=access_token&client_id=a&client_secret=b")
    );
}

#[tokio::test]
async fn bad_codes_that_get_a_bare_401_pause_nobody() {
    let (_script, gateway) = Script::behind(SIGN_IN, |asked, n| match n {
        1..=3 => reply("401", r#"{"message":"bad code"}"#),
        _ => vendor_that_repeats_itself(asked, n),
    })
    .await;
    grant(&gateway, "up").await.is(200);
    for _ in 0..3 {
        assert_eq!(
            grant(&gateway, "up").await.is(401).json()["error"],
            "invalid_grant"
        );
    }
    grant(&gateway, "up").await.is(200);
}
