//! What does not count as evidence that a token is alive.

use crate::support::script::{held, reply};
use crate::support::*;
use parking_lot::Mutex;
use std::sync::Arc;

const OAUTH: &str = "auth = { token_url = '/token', client_id = 'a', client_secret = 'b' }\n";

#[tokio::test]
async fn a_read_that_needs_no_token_hides_no_dead_one() {
    let live = Arc::new(Mutex::new(String::new()));
    let at_vendor = live.clone();
    let (_script, gateway) = Script::behind(OAUTH, move |asked, n| match asked.path() {
        "/version" => reply("200", ""),
        "/token" => {
            *at_vendor.lock() = format!("Bearer t{n}");
            reply(
                "200",
                json!({ "access_token": format!("t{n}") }).to_string(),
            )
        }
        path if path == "/denied" || asked.header("authorization") != *at_vendor.lock() => {
            reply("401", "")
        }
        _ => reply("200", ""),
    })
    .await;
    gateway.up("/version").await.is(200);
    gateway.up("/denied").await.is(401);
    *live.lock() = "none".into();
    for n in 0..10 {
        gateway.up("/version").await.is(200);
        gateway.up(&format!("/things/{n}")).await.is(200);
    }
}

#[tokio::test]
async fn a_login_that_began_before_the_401_and_repeats_the_token_cures_nothing() {
    let token = |value: &str| reply("200", json!({ "access_token": value }).to_string());
    let (script, gateway) = Script::behind(OAUTH, move |asked, n| match (asked.path(), n) {
        ("/token", 0) => token("first"),
        ("/token", 2) => held(token("first")),
        ("/token", _) => token("second"),
        ("/other", _) if asked.header("authorization") == "Bearer second" => reply("200", ""),
        _ => reply("401", ""),
    })
    .await;
    let denied = gateway.up("/denied").spawn();
    script.until_asked(3).await;
    let other = gateway.up("/other").spawn();
    until("the other read has its 401", async || {
        gateway.status().await["calls_by_caller"]["anonymous"] == 2
    })
    .await;
    script.release();
    other.await.unwrap().is(200);
    denied.await.unwrap().is(401);
}
