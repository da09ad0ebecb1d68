//! Users' own tokens: the gateway vouches for no user, and no user sees another's reply.

use crate::support::django::Django;
use crate::support::redis::{RedisServer, free_port};
use crate::support::script::reply;
use crate::support::*;

const FORM: &str = "application/x-www-form-urlencoded";
const CALLERS: &str = "[callers.app]\nkey = 'app-key'\nallow = ['* up/**']\n\
    [callers.other]\nkey = 'other-key'\nallow = ['POST up/oauth/token', 'GET up/v2/me']\n\
    [callers.reader]\nkey = 'reader-key'\nallow = ['GET up/**']\n";
const INTRA: &str = "preset = '42'\nauth.client_id = 'real-id'\nauth.client_secret = 'real-secret'\nbudget.limits = ['1000/h']\n";

fn field(asked: &Asked, wanted: &str) -> String {
    let mut pairs = form_urlencoded::parse(&asked.body);
    let found = pairs.find(|(name, _)| name == wanted);
    found.map_or(String::new(), |(_, value)| value.into_owned())
}

/// An OAuth server at which the code `alice` is alice's, and which says whose token it was sent.
fn oauth(asked: &Asked, _: usize) -> Vec<Act> {
    let json = "200|Content-Type: application/json";
    let token = asked.header("authorization").replace("Bearer ", "");
    if asked.path() != "/oauth/token" {
        return match token.replace("vendor-access-", "").as_str() {
            "revoked" => reply("401", r#"{"error":"revoked"}"#),
            user => reply(json, json!({ "login": user }).to_string()),
        };
    }
    if field(asked, "client_secret") == "expired-secret" {
        return reply("401", r#"{"error":"invalid_client"}"#);
    }
    let user = field(asked, "code") + &field(asked, "refresh_token").replace("vendor-refresh-", "");
    match user.as_str() {
        "invented" => reply(
            "400",
            json!({ "error": "invalid_grant", "sent": field(asked, "client_secret") }).to_string(),
        ),
        "reset" => vec![Act::Reset],
        "busy" => reply("503", "busy"),
        user => {
            let tokens = json!({
                "access_token": format!("vendor-access-{user}"),
                "refresh_token": format!("vendor-refresh-{user}"),
                "expires_in": if user == "brief" { 2 } else { 7200 },
            });
            reply(json, tokens.to_string())
        }
    }
}

async fn signing_in(more: &str) -> (Script, Gateway) {
    Script::behind(&format!("{INTRA}auth.sign_in = true\n{more}"), oauth).await
}

fn grant(gateway: &Gateway, caller: &str, form: &str) -> Ask {
    let ask = gateway
        .ask("POST", "/up/oauth/token")
        .body(FORM, form.to_owned());
    ask.basic(caller, &format!("{caller}-key"))
}

/// The access token and the refresh token.
async fn sign_in(gateway: &Gateway, caller: &str, code: &str) -> [String; 2] {
    let form = format!("grant_type=authorization_code&code={code}");
    let body = grant(gateway, caller, &form).await.is(200).json();
    ["access_token", "refresh_token"].map(|name| body[name].as_str().unwrap().to_owned())
}

#[tokio::test]
async fn a_published_client_signs_users_in_at_django_oauth_toolkit() {
    let django = Django::start().await;
    django.reset(1).await;
    let table = format!(
        "[upstreams.up]\nurl = '{}'\n{}auth.sign_in = true\ncache = {{ ttl = '1h', invalidate = 'upstream' }}\nbudget.limits = ['100/h']\n{CALLERS}",
        django.url,
        django.sign_in_auth()
    );
    let gateway = Gateway::start(&table).await;
    let base = format!("http://{}/up", gateway.ports[0]);
    let users = python_client("sign_in.py", &[&base, &django.url, "app", "app-key"]).await;
    assert_eq!(users["alice"]["seen_as"], json!(["alice", "alice"]));
    assert_eq!(users["bob"]["seen_as"], json!(["bob", "bob"]));
    assert_eq!(gateway.left().await, 92, "two grants and two reads each");

    let gateway = gateway.crash().start().await;
    let token = |user: &str| users[user]["access_token"].as_str().unwrap();
    for (user, cache) in [
        ("alice", "fwd=miss"),
        ("bob", "fwd=miss"),
        ("alice", "hit"),
        ("bob", "hit"),
    ] {
        let got = gateway.up("/me/").key(token(user)).await;
        assert_eq!(got.json()["username"], json!(user), "{user}, {cache}");
        assert_eq!(got.cache(), cache, "{user}, {cache}");
    }
    let thing = || gateway.up("/pages/1/").key(token("bob"));
    assert_eq!(thing().await.json()["count"], 7);
    let write = gateway
        .ask("PATCH", "/up/pages/1/")
        .json(json!({ "count": 8 }));
    write.key(token("alice")).await.is(200);
    assert_eq!(thing().await.json()["count"], 8);

    let revoked = users["alice"]["replaced"].as_str().unwrap();
    assert_eq!(gateway.up("/me/").key(revoked).await.is(401).calls(), 1);
    django.ask("GET", "/me/").key(token("alice")).await.is(401);
    let invented = gateway.ask("POST", "/up/o/token/").basic("app", "app-key");
    let invented = invented.body(FORM, "grant_type=authorization_code&code=invented");
    assert_eq!(invented.await.is(400).json()["error"], "invalid_grant");
}

#[tokio::test]
async fn the_gateway_answers_no_grant_but_client_credentials() {
    for callers in [CALLERS, ""] {
        let (script, gateway) = Script::behind(&format!("{INTRA}{callers}"), oauth).await;
        for form in [
            "grant_type=authorization_code&code=invented",
            "grant_type=refresh_token&refresh_token=invented",
            "grant_type=password&username=alice&password=guess",
            "grant_type=client_credentials&grant_type=authorization_code",
            "grant_type=urn:ietf:params:oauth:grant-type:device_code",
            "grant_type=&code=invented",
            "code=invented",
            "username=alice&password=guess",
            r#"{"code":12345}"#,
        ] {
            let body = grant(&gateway, "app", form).await.is(400).json();
            assert_eq!(body["error"], "unsupported_grant_type", "{form}");
            assert!(
                body["error_description"]
                    .as_str()
                    .unwrap()
                    .contains("auth.sign_in"),
                "callers {callers:?}, {form}"
            );
        }
        grant(&gateway, "app", "grant_type=client_credentials")
            .await
            .is(200);
        assert_eq!(script.count(), 0, "callers {callers:?}");
    }
}

#[tokio::test]
async fn the_browser_is_sent_to_the_vendor_with_the_real_id_for_free() {
    for callers in [CALLERS, ""] {
        let (script, gateway) = signing_in(callers).await;
        let rest =
            "response_type=code&redirect_uri=https%3A%2F%2Fapp.example%2Fcb&code_challenge=x";
        for path in ["/oauth/authorize", "/v2/oauth/authorize"] {
            let ask = gateway.up(&format!("{path}?client_id=app&{rest}"));
            assert_eq!(
                ask.header("sec-fetch-site", "cross-site")
                    .await
                    .is(302)
                    .header("location"),
                format!("{}/oauth/authorize?client_id=real-id&{rest}", script.url),
                "callers {callers:?}, {path}"
            );
        }
        let implicit = gateway.up("/oauth/authorize?response_type=token").await;
        implicit.is_problem(400, "bad_request", "response_type=code");
        assert_eq!(script.count(), 0, "callers {callers:?}");
        assert_eq!(gateway.left().await, 1000, "callers {callers:?}");
    }
}

#[tokio::test]
async fn a_grant_needs_a_rule_and_is_sent_once_and_its_refusal_passes_without_the_secret() {
    let (script, gateway) = signing_in(CALLERS).await;
    let code = |caller, code| {
        grant(
            &gateway,
            caller,
            &format!("grant_type=authorization_code&code={code}&code_verifier=v"),
        )
    };
    code("reader", "alice")
        .await
        .is_problem(403, "not_allowed", "callers.reader.allow");
    code("stranger", "alice").await.is(401);
    assert_eq!(script.count(), 0);
    assert_eq!(
        code("app", "invented").await.is(400).json(),
        json!({ "error": "invalid_grant", "sent": "***********" })
    );
    assert_eq!(
        script.asked()[0].body,
        "grant_type=authorization_code&code=invented&code_verifier=v&client_id=real-id&client_secret=real-secret"
    );
    code("app", "reset")
        .await
        .is_problem(502, "upstream_unreachable", "may have been carried out");
    code("app", "busy").await.is(503);
    assert_eq!(script.count(), 3);
    assert!(
        !code("app", "alice")
            .await
            .is(200)
            .text()
            .contains("vendor-")
    );
}

#[tokio::test]
async fn a_grant_is_sent_again_after_a_429_and_with_the_next_secret() {
    let table = "preset = '42'\nauth.client_id = 'real-id'\nauth.client_secret = 'expired-secret'\nbudget.limits = ['1000/h']
auth.next_secret = 'real-secret'\nauth.sign_in = true";
    let play = |asked: &Asked, n| match n {
        0 => reply("429|Retry-After: 0", ""),
        _ => oauth(asked, n),
    };
    let (script, gateway) = Script::behind(table, play).await;
    let [access, _] = sign_in(&gateway, "app", "alice").await;
    assert_eq!(script.count(), 3);
    let rotated = script.table(&format!("{INTRA}auth.sign_in = true"));
    gateway.reconfigure(&rotated).await;
    assert_eq!(
        gateway.up("/v2/me").key(&access).await.json()["login"],
        "alice"
    );
}

#[tokio::test]
async fn sealed_tokens_keep_to_their_caller_their_use_and_their_life() {
    let (script, gateway) = signing_in(CALLERS).await;
    let [access, refresh] = sign_in(&gateway, "other", "alice").await;
    gateway.up("/v2/me").key(&access).await.is(200);
    gateway.up("/v2/users").key(&access).await.is(403);
    let sent = script.count();
    for wrong in [&refresh, &format!("{access}A"), "vendor-access-alice"] {
        gateway.up("/v2/me").key(wrong).await.is(401);
    }
    let refreshing = |caller, token| {
        grant(
            &gateway,
            caller,
            &format!("grant_type=refresh_token&refresh_token={token}"),
        )
    };
    for (caller, token) in [
        ("app", &*refresh),
        ("other", &access),
        ("other", "vendor-refresh-alice"),
    ] {
        assert_eq!(
            refreshing(caller, token).await.is(400).json()["error"],
            "invalid_grant",
            "{caller}, {token}"
        );
    }
    assert_eq!(script.count(), sent);
    refreshing("other", &refresh).await.is(200);

    let [brief, _] = sign_in(&gateway, "app", "brief").await;
    until("it has expired, though its reply is cached", async || {
        gateway.up("/v2/me").key(&brief).await.status == 401
    })
    .await;
    let config = script.table(&format!("{INTRA}auth.sign_in = true\n{CALLERS}"));
    gateway
        .reconfigure(&config.replace("other-key", "new-key"))
        .await;
    gateway
        .up("/v2/me")
        .key(&access)
        .await
        .is_problem(401, "unauthenticated", "key was removed");
}

#[tokio::test]
async fn a_users_401_is_passed_on_and_never_replayed_with_the_applications_token() {
    let (script, gateway) = signing_in(CALLERS).await;
    let [revoked, _] = sign_in(&gateway, "app", "revoked").await;
    gateway.up("/v2/users/1").key("app-key").await.is(200);
    let sent = script.count();
    let in_query = gateway
        .up(&format!("/v2/users/1?access_token={revoked}"))
        .key("app-key");
    for (case, ask) in [
        gateway.up("/v2/users/1").key(&revoked),
        gateway.post("/v2/users", json!({})).key(&revoked),
        in_query,
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(ask.await.is(401).json()["error"], "revoked", "case {case}");
    }
    assert_eq!(script.count(), sent + 3);
}

#[tokio::test]
async fn no_replica_gives_one_user_anothers_reply() {
    let redis = RedisServer::start(free_port(), "").await;
    let script = Script::start(oauth).await;
    let config = script.table(&format!(
        "{INTRA}auth.sign_in = true\n{CALLERS}{}",
        store_table(&redis)
    ));
    let gateways = [Gateway::start(&config).await, Gateway::start(&config).await];
    let mut tokens = vec![("", "app-key".to_owned())];
    for user in ["alice", "bob"] {
        let [access, _] = sign_in(&gateways[0], "app", user).await;
        tokens.push((user, access));
    }
    for _ in 0..2 {
        let asks = (0..12).map(|n| gateways[n % 2].up("/v2/me").key(&tokens[n % 3].1));
        for (n, got) in together(asks).await.iter().enumerate() {
            assert_eq!(got.is(200).json()["login"], tokens[n % 3].0, "request {n}");
        }
    }
}

#[tokio::test]
async fn without_callers_a_placeholder_works_except_where_the_answer_is_about_its_owner() {
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    gateway.up("/v2/users/1").key("invented").await.is(200);
    for path in [
        "/oauth/token/info",
        "/v2/me",
        "/V2/me.json",
        "/v2/me/projects",
    ] {
        gateway.up(path).key("invented").await.is(401);
        gateway
            .up(&format!("{path}?access_token=invented"))
            .await
            .is(401);
    }
    let own = grant(&gateway, "any", "grant_type=client_credentials")
        .await
        .json();
    gateway
        .up("/oauth/token/info")
        .key(own["access_token"].as_str().unwrap())
        .await
        .is(200);
    gateway.up("/v2/users/1").key("sgu1_damaged").await.is(401);
}
