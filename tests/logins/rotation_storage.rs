//! `auth.refresh_token`: a token that rotates is never lost, and never used twice.

use crate::support::redis::{RedisServer, free_port};
use crate::support::script::reply;
use crate::support::*;
use parking_lot::Mutex;
use std::sync::Arc;

const AUTH: &str = "auth = { token_url = '/token', client_id = 'a', client_secret = 'b', refresh_token = 'refresh-0' }\ncache.enabled = false\n";

#[derive(Default)]
struct Issuer {
    rotations: u32,
    reuses: u32,
    is_live: bool,
    /// The state folder, which is moved away during the next login.
    to_break: Option<Site>,
    /// The next login gets no answer, and is not carried out.
    stalls: bool,
}

async fn issuer() -> (Script, Arc<Mutex<Issuer>>) {
    let shared = Arc::new(Mutex::new(Issuer::default()));
    let issuer = shared.clone();
    let script = Script::start(move |asked, _| {
        let mut issuer = issuer.lock();
        let n = issuer.rotations;
        if asked.path() != "/token" {
            let is_good =
                issuer.is_live && asked.header("authorization") == format!("Bearer access-{n}");
            return reply(if is_good { "200" } else { "401" }, "");
        }
        if asked.body
            != format!(
                "grant_type=refresh_token&refresh_token=refresh-{n}&client_id=a&client_secret=b"
            )
        {
            issuer.reuses += 1;
            return reply("400", r#"{"error":"invalid_grant"}"#);
        }
        if std::mem::take(&mut issuer.stalls) {
            return vec![Act::Stall];
        }
        if let Some(site) = issuer.to_break.take() {
            std::fs::rename(site.path("state"), site.path("away")).unwrap();
        }
        issuer.rotations += 1;
        issuer.is_live = true;
        let n = issuer.rotations;
        let tokens = json!({ "access_token": format!("access-{n}"), "refresh_token": format!("refresh-{n}") });
        reply("200", tokens.to_string())
    });
    (script.await, shared)
}

#[track_caller]
fn assert_rotated_without_reuse(issuer: &Mutex<Issuer>, rotations: u32) {
    let issuer = issuer.lock();
    assert_eq!(issuer.rotations, rotations, "rotations");
    assert_eq!(issuer.reuses, 0, "uses of a spent refresh token");
}

#[tokio::test]
async fn a_rotated_token_survives_kill_9_a_rename_and_check() {
    let (script, issuer) = issuer().await;
    let site = Site::new(&script.table(AUTH));
    let (passed, said) = site.run(&["check", "--connect", "--print"]).await;
    assert!(passed, "{said}");
    assert!(said.contains("skipped"), "{said}");
    assert!(!said.contains("refresh-0"), "{said}");
    let mut gateway = site.start().await;
    for _ in 0..3 {
        gateway.up("/a").await.is(200);
        issuer.lock().is_live = false;
        gateway = gateway.crash().start().await;
    }
    let changed = format!("{AUTH}headers.User-Agent = 'new'");
    let table = script.table(&changed);
    let twins = script.table_named("twin", &changed) + &table;
    gateway.reconfigure(&twins).await;
    for got in together([gateway.get("/twin/a"), gateway.up("/a")]).await {
        got.is(200);
    }
    assert_rotated_without_reuse(&issuer, 4);

    let (passed, said) = site.run(&["check", "--connect", "--get", "up/a"]).await;
    assert!(!passed, "{said}");
    assert!(said.contains("through the running gateway"), "{said}");
    let other_scope = "auth = { token_url = '/token', scope = 'other', client_id = 'a', client_secret = 'b', refresh_token = 'refresh-0' }
cache.enabled = false\nheaders.User-Agent = 'new'";
    site.configure(&(script.table_named("twin", other_scope) + &table));
    let (passed, said) = site.run(&["check"]).await;
    assert!(!passed, "{said}");
    assert!(said.contains("would be used twice"), "{said}");
    assert_rotated_without_reuse(&issuer, 4);
}

#[tokio::test]
async fn a_fleet_uses_each_token_once_even_after_redis_is_emptied() {
    let (script, issuer) = issuer().await;
    let redis = RedisServer::start(free_port(), "").await;
    let config = script.table(AUTH) + &store_table(&redis);
    let gateways = futures_util::future::join_all((0..3).map(|_| Gateway::start(&config))).await;
    for round in 0..5 {
        if round == 3 {
            let mut connection = ::redis::Client::open(redis.url())
                .unwrap()
                .get_connection()
                .unwrap();
            ::redis::cmd("FLUSHALL").exec(&mut connection).unwrap();
        }
        for got in together((0..9).map(|n| gateways[n % 3].up(&format!("/{n}")))).await {
            got.is(200);
        }
        issuer.lock().is_live = false;
    }
    assert_rotated_without_reuse(&issuer, 5);
}

#[tokio::test]
async fn another_replica_takes_over_from_one_that_dies_during_its_refresh() {
    let (script, issuer) = issuer().await;
    let redis = RedisServer::start(free_port(), "").await;
    let auth = "auth = { token_url = '/token', timeout = '2s', client_id = 'a', client_secret = 'b', refresh_token = 'refresh-0' }
cache.enabled = false";
    let config = script.table(auth) + &store_table(&redis);
    let [dying, other] = [Gateway::start(&config).await, Gateway::start(&config).await];
    dying.up("/a").await.is(200);
    issuer.lock().is_live = false;
    issuer.lock().stalls = true;
    tokio::spawn(dying.up("/a").try_send());
    until("the refresh is under way", async || !issuer.lock().stalls).await;
    dying.crash();
    until("the other replica has a token", async || {
        other.up("/a").await.status == 200
    })
    .await;
    assert_rotated_without_reuse(&issuer, 2);
}

#[tokio::test]
async fn a_rotation_that_cannot_be_saved_is_not_relied_on_and_is_saved_later() {
    let (script, issuer) = issuer().await;
    let gateway = Gateway::start(&script.table(AUTH)).await;
    let site = gateway.site.clone();
    issuer.lock().to_break = Some(site.clone());
    for _ in 0..2 {
        gateway
            .up("/a")
            .await
            .is_problem(503, "store_unavailable", "cannot write");
    }
    assert_eq!(script.targets(), ["/token"]);
    std::fs::rename(site.path("away"), site.path("state")).unwrap();
    until("the rotation is saved", async || {
        let files = std::fs::read_dir(site.path("state")).unwrap().flatten();
        let mut states =
            files.filter(|file| file.path().extension().is_some_and(|end| end == "state"));
        states.any(|file| {
            std::fs::read_to_string(file.path())
                .unwrap()
                .contains("refresh-1")
        })
    })
    .await;
    gateway.crash().start().await.up("/a").await.is(200);
    assert_rotated_without_reuse(&issuer, 2);
}

#[tokio::test]
async fn a_spent_token_is_named_and_a_new_one_takes_over() {
    let (script, issuer) = issuer().await;
    issuer.lock().rotations = 7;
    let gateway = Gateway::start(&script.table(AUTH)).await;
    gateway
        .up("/a")
        .await
        .is_problem(502, "login_failed", "a new one in `auth.refresh_token`");
    let renewed = "auth = { token_url = '/token', client_id = 'a', client_secret = 'b', refresh_token = 'refresh-7' }
cache.enabled = false";
    gateway.reconfigure(&script.table(renewed)).await;
    gateway.up("/a").await.is(200);
}

#[tokio::test]
async fn a_described_login_keeps_credentials_that_have_the_names_of_later_keys() {
    let auth = "[upstreams.up.auth]\ntoken_url = '/in/{probe_path}'\nprobe_path = 'p'\nrefresh_token = 'r'\nexpired = 'e'\nsign_in = 's'\n\
        login = { form = { a = '{refresh_token}', b = '{expired}', c = '{sign_in}' }, token_field = 't' }";
    let (script, gateway) = Script::behind(auth, |_, _| reply("200", r#"{"t":"x"}"#)).await;
    gateway.up("/a").await.is(200);
    assert_eq!(script.targets(), ["/in/p", "/a"]);
    assert_eq!(script.asked()[0].body, "a=r&b=e&c=s");
    assert!(gateway.site.run(&["check", "--print"]).await.0);
}
