//! Every secret is planted, every path is walked, and then everything that came out is searched.

use crate::support::redis::{RedisServer, free_port};
use crate::support::*;
use base64::prelude::*;
use parking_lot::Mutex;
use std::sync::Arc;

const KEY: &str = "planted-caller-key";
const ADMIN: &str = "planted-admin-key";
const OTHERS: [&str; 4] = [
    "planted-next-secret",
    "planted-jwt-secret-of-thirty-two-bytes",
    "planted-store-secret",
    "planted-redis-password",
];

/// Makes the vendor repeat whatever credentials it is sent, in headers and bodies, as careless ones do.
fn echo(vendor: &Vendor, broken: Arc<Mutex<bool>>) {
    hook(vendor, move |world, asked| {
        let token = format!(
            "{}{}",
            asked.header("authorization"),
            asked.header("x-auth-token")
        );
        let (status, body) = match asked.path() {
            path if path.contains("token") && *broken.lock() => {
                (500, format!("{asked:?} {:?}", world.secrets))
            }
            "/echo" => (200, json!({ "you sent": token }).to_string()),
            "/stream" => (200, format!("<p>{}", token.repeat(20_000))),
            "/error" => (
                400,
                json!({ "you sent": token, "expected": world.secrets }).to_string(),
            ),
            _ => return None,
        };
        let mut reply = answer(status, &body)?;
        for name in ["x-auth-token", "x-echo", "location", "set-cookie"] {
            reply
                .headers_mut()
                .insert(name, format!("/x?t={token}").parse().ok()?);
        }
        Some(reply)
    });
}

async fn everything_said(
    kind: Kind,
    redis: Option<&RedisServer>,
    format: &str,
) -> (String, Vec<String>) {
    let (vendor, table) = roomy(kind);
    let broken = Arc::new(Mutex::new(false));
    echo(&vendor, broken.clone());
    let [next, jwt, store, password] = OTHERS;
    let store = redis.map(|redis| {
        format!(
            "[store]\nredis_url = '{}'\nsecret = '{store}'",
            redis.url().replace("//", &format!("//:{password}@"))
        )
    });
    let config = format!(
        "admin_key = '{ADMIN}'\nlog_format = '{format}'\n{table}auth.next_secret = '{next}'\nretries = 0\n\
         [callers.a]\nkey = '{KEY}'\nallow = ['* **']\n[jwt]\nissuer = 'i'\naudience = 'a'\nsecret = '{jwt}'\n{}",
        store.unwrap_or_default()
    );
    let mut gateway = Gateway::start(&config).await;
    let secret = vendor.world().secrets[0].clone();
    let mut planted = vec![
        BASE64_STANDARD.encode(format!("gateway-account:{secret}")),
        secret,
        KEY.into(),
        ADMIN.into(),
    ];
    planted.extend(OTHERS.map(String::from));
    let mut said = String::new();
    let mut hear = |got: Got| said += &format!("{:?}{}", got.headers, got.text());

    for round in 0..3 {
        *broken.lock() = round == 2;
        for path in [list_of(kind), "/echo", "/stream", "/error", "/missing"] {
            hear(
                gateway
                    .up(path)
                    .key(KEY)
                    .header("cache-control", "no-cache")
                    .await,
            );
            hear(gateway.post(path, json!({})).key(KEY).await);
        }
        hear(
            gateway
                .up("/stream")
                .key(KEY)
                .header("sluicegate-flatten", "off")
                .header("cache-control", "no-store")
                .await,
        );
        planted.extend(vendor.world().tokens.drain().map(|(token, _)| token));
    }
    hear(gateway.up(&format!("/a?access_token={KEY}")).await);
    hear(gateway.up("/a").key(&format!("{KEY}-mistyped")).await);
    hear(
        gateway
            .ask(
                "POST",
                &format!("/up/oauth/token?client_id=b&client_secret={KEY}"),
            )
            .await,
    );
    if kind == Kind::Firewall {
        let token = gateway
            .ask("POST", "/up/api/tokenservices")
            .basic("a", KEY)
            .await
            .header("x-auth-token");
        hear(
            gateway
                .ask("DELETE", &format!("/up/api/tokenservices/{token}"))
                .await,
        );
        hear(
            gateway
                .ask("DELETE", &format!("/api/tokenservices/{token}"))
                .await,
        );
        planted.push(token);
    }
    let printed = [
        gateway.site.run(&["check", "--print", "--connect"]).await.1,
        client::raw(&gateway.ports[0], format!("GET /\0 {KEY}\r\n\r\n")).await,
    ];
    gateway
        .site
        .configure(&config.replace("\nkey =", "\nkye ="));
    for (method, path) in [
        ("POST", "/reload"),
        ("GET", "/"),
        ("GET", "/status"),
        ("GET", "/metrics"),
    ] {
        hear(gateway.admin(method, path).key(ADMIN).await);
    }
    // The logout fails too, and its URL holds the token.
    gateway::signal(&gateway.child, "TERM");
    gateway.until_exited().await;
    gateway.until_logged("stopped").await;
    assert!(
        vendor
            .world()
            .log
            .iter()
            .all(|asked| !format!("{asked:?}").contains(KEY))
    );
    (said + &printed.concat() + &gateway.log(), planted)
}

#[tokio::test]
async fn no_secret_shows_in_any_response_log_metric_status_or_error() {
    let redis = RedisServer::start(free_port(), &format!("requirepass {}", OTHERS[3])).await;
    let runs = [
        (Kind::Intra, Some(&redis), "json"),
        (Kind::Okta, None, "text"),
        (Kind::Firewall, None, "json"),
    ];
    for (kind, redis, format) in runs {
        let (said, planted) = everything_said(kind, redis, format).await;
        assert!(planted.len() >= 10, "{kind:?}, {format}");
        for text in [
            "you sent",
            "login_failed",
            "bad_config",
            "sluicegate_logins_total",
        ] {
            assert!(
                said.contains(text),
                "{kind:?}: no `{text}` in what was searched"
            );
        }
        assert!(
            kind != Kind::Firewall || said.contains("could not log out"),
            "{kind:?}, {format}"
        );
        for secret in planted {
            let place = said
                .find(&secret)
                .map(|at| &said[at.saturating_sub(200)..at + secret.len()]);
            assert_eq!(place, None, "{kind:?}");
        }
    }
}

#[tokio::test]
async fn a_credential_in_a_fixed_header_is_blanked_too() {
    let play =
        |asked: &Asked, _| script::reply("403", format!("bad key {}", asked.header("x-api-key")));
    let (_script, gateway) = Script::behind("headers.X-Api-Key = 'planted'", play).await;
    assert_eq!(gateway.up("/a").await.text(), "bad key *******");
}
