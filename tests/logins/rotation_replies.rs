//! A rotating refresh token is not lost to a wrapped reply, a late reply or idleness.

use crate::support::script::reply;
use crate::support::*;

const AUTH: &str = "auth.token_url = '/token'\nauth.client_id = 'a'\nauth.client_secret = 'b'\nauth.refresh_token = 'refresh-0'\n";

fn tokens(n: usize) -> Value {
    json!({ "access_token": format!("access-{n}"), "refresh_token": format!("refresh-{n}") })
}

fn refresh_tokens_sent(script: &Script) -> Vec<String> {
    let token_in = |asked: Asked| {
        let mut fields = form_urlencoded::parse(&asked.body).into_owned();
        fields
            .find(|(name, _)| name == "refresh_token")
            .map(|(_, token)| token)
    };
    script.asked().into_iter().filter_map(token_in).collect()
}

#[tokio::test]
async fn the_next_token_is_taken_from_beside_a_wrapped_access_token() {
    let table = format!("{AUTH}auth.login.token_field = 'body.access_token'");
    let (script, gateway) = Script::behind(&table, |asked, n| match (asked.path(), n) {
        ("/token", _) => {
            let mut body = tokens(n + 1);
            body["expires_in"] = 3600.into();
            reply("200", json!({ "status": 0, "body": body }).to_string())
        }
        (_, 1) => reply("401", ""),
        _ => reply("200", ""),
    })
    .await;
    gateway.up("/a").await.is(200);
    assert_eq!(refresh_tokens_sent(&script), ["refresh-0", "refresh-1"]);
    assert!(gateway.status().await["login"]["token_expires"].is_u64());
}

#[tokio::test]
async fn a_rotation_whose_reply_is_lost_is_asked_for_again_within_the_same_request() {
    for (case, lost) in [vec![Act::Stall], vec![Act::Reset], reply("504", "")]
        .into_iter()
        .enumerate()
    {
        let table = format!("{AUTH}auth.timeout = '2s'");
        let (script, gateway) = Script::behind(&table, move |asked, n| match (asked.path(), n) {
            (_, 0) => lost.clone(),
            ("/token", _) => reply("200", tokens(1).to_string()),
            _ => reply("200", ""),
        })
        .await;
        gateway.up("/a").await.is(200);
        assert_eq!(
            refresh_tokens_sent(&script),
            ["refresh-0", "refresh-0"],
            "case {case}"
        );
    }
}

#[tokio::test]
async fn a_token_that_would_expire_unused_is_renewed_with_no_caller_and_after_a_restart() {
    let (script, gateway) = Script::behind(AUTH, |_, n| {
        let mut body = tokens(n + 1);
        body["expires_in"] = 3600.into();
        body["refresh_token_expires_in"] = 6.into();
        reply("200", body.to_string())
    })
    .await;
    gateway.up("/a").await.is(200);
    let _restarted = gateway.stop().await.start().await;
    script.until_asked(4).await;
    assert_eq!(
        refresh_tokens_sent(&script)[..3],
        ["refresh-0", "refresh-1", "refresh-3"]
    );
}
