//! Signing in at a real Rails and Doorkeeper, with published clients too.

use crate::support::rails::{CLIENT_ID, Rails, SECRET};
use crate::support::redis::{RedisServer, free_port};
use crate::support::*;

const FORM: &str = "application/x-www-form-urlencoded";
const SIGN_IN: &str = "auth.sign_in = true\n\
    [callers.portal]\nkey = 'portal-key'\nallow = ['POST up/oauth/token', 'GET up/v2/me']\n\
    [callers.wiki]\nkey = 'wiki-key'\nallow = ['POST up/oauth/token', 'GET up/v2/me']\n\
    [callers.reader]\nkey = 'reader-key'\nallow = ['GET up/**']\n";

fn with_next(secret: &str) -> String {
    format!("auth.next_secret = '{secret}'\n{SIGN_IN}")
}

fn as_caller(gateway: &Gateway, caller: &str, path: &str, form: String) -> Ask {
    let ask = gateway.ask("POST", &format!("/up/oauth/{path}"));
    ask.body(FORM, form).basic(caller, &format!("{caller}-key"))
}

/// Takes `user`'s browser through the gateway to Rails, and returns the form that redeems the code.
async fn authorize(rails: &Rails, gateway: &Gateway, caller: &str, user: &str) -> String {
    let back = format!("redirect_uri=http://127.0.0.1/{caller}");
    let page = format!("/oauth/authorize?response_type=code&client_id={caller}&{back}");
    let at_rails = gateway
        .up(&page)
        .await
        .is(302)
        .header("location")
        .replace(&rails.url, "");
    let landed = rails.ask("GET", &at_rails).header("x-user", user).await;
    let landed = landed.is(302).header("location");
    format!(
        "grant_type=authorization_code&{back}&{}",
        landed.split_once('?').unwrap().1
    )
}

struct User {
    name: &'static str,
    access: String,
    refresh: String,
}

impl User {
    fn of(name: &'static str, got: &Got) -> User {
        let body = got.is(200).json();
        let token = |field: &str| body[field].as_str().unwrap().to_owned();
        User {
            name,
            access: token("access_token"),
            refresh: token("refresh_token"),
        }
    }

    async fn sign_in(rails: &Rails, gateway: &Gateway, name: &'static str) -> User {
        let form = authorize(rails, gateway, "portal", name).await;
        User::of(name, &as_caller(gateway, "portal", "token", form).await)
    }

    fn refreshing(&self, gateway: &Gateway) -> Ask {
        let form = format!("grant_type=refresh_token&refresh_token={}", self.refresh);
        as_caller(gateway, "portal", "token", form)
    }

    /// Uses both tokens, and returns the user with the next pair.
    async fn is_still_signed_in(&self, gateway: &Gateway) -> User {
        let me = gateway.up("/v2/me").key(&self.access).await;
        assert_eq!(me.is(200).json()["login"], self.name);
        User::of(self.name, &self.refreshing(gateway).await)
    }
}

#[tokio::test]
async fn authlib_and_passport_42_work_unchanged() {
    let rails = Rails::start().await;
    let gateway = Gateway::start(&rails.table(SECRET, SIGN_IN)).await;
    let base = format!("http://{}/up", gateway.ports[0]);
    let arguments = [&base, "portal", "portal-key", "reader", "reader-key"];
    assert_eq!(
        python_client("authlib_sign_in.py", &arguments).await,
        json!({
            "signed_in": "alice",
            "refreshed": "alice",
            "revoked": 200,
            "challenge": "Bearer realm=\"sluicegate\", error=\"invalid_token\"",
            "refresh_after": "invalid_grant",
            "wrong_key": "invalid_client",
            "no_rule": "unauthorized_client",
        })
    );
    // Browsers come to the gateway, or else go straight to the vendor with the real id.
    for (page, client_id) in [(&base, "portal"), (&rails.url, CLIENT_ID)] {
        let page = format!("{page}/oauth/authorize");
        let user = node_client("passport.cjs", &[&page, &base, client_id, "portal-key"]).await;
        assert_eq!(user["login"], "alice", "{page}");
        assert!(
            user["accessToken"].as_str().unwrap().starts_with("sgu1_"),
            "{client_id}"
        );
    }
    let wrong_key = gateway
        .ask("POST", "/up/oauth/token")
        .basic(CLIENT_ID, SECRET)
        .await;
    assert_eq!(
        wrong_key.is(401).header("www-authenticate"),
        "Basic realm=\"sluicegate\""
    );
}

#[tokio::test]
async fn a_user_who_is_away_during_a_rotation_and_a_restart_stays_signed_in() {
    let rails = Rails::start().await;
    let gateway = Gateway::start(&rails.table(SECRET, SIGN_IN)).await;
    let away = User::sign_in(&rails, &gateway, "alice").await;
    gateway
        .reconfigure(&rails.table(SECRET, &with_next("second-secret")))
        .await;
    let present = User::sign_in(&rails, &gateway, "bob").await;
    rails.change_secret("second-secret").await;
    let present = present.is_still_signed_in(&gateway).await;
    gateway
        .reconfigure(&rails.table("second-secret", SIGN_IN))
        .await;
    let gateway = gateway.crash().start().await;
    away.is_still_signed_in(&gateway).await;
    present.is_still_signed_in(&gateway).await;
}

#[tokio::test]
async fn a_token_needs_no_state_whichever_of_the_two_secrets_stays() {
    let rails = Rails::start().await;
    let gateway = Gateway::start(&rails.table(SECRET, &with_next("mistyped"))).await;
    let alice = User::sign_in(&rails, &gateway, "alice").await;
    // Each start has a state folder of its own.
    let corrected = Gateway::start(&rails.table(SECRET, &with_next("second-secret"))).await;
    let alice = alice.is_still_signed_in(&corrected).await;
    rails.change_secret("second-secret").await;
    let rotated = Gateway::start(&rails.table("second-secret", SIGN_IN)).await;
    alice.is_still_signed_in(&rotated).await;
}

#[tokio::test]
async fn users_stay_signed_in_while_each_step_has_reached_only_one_replica() {
    let rails = Rails::start().await;
    let redis = RedisServer::start(free_port(), "").await;
    let config = |secret: &str, more: &str| rails.table(secret, more) + &store_table(&redis);
    let behind = Gateway::start(&config(SECRET, SIGN_IN)).await;
    let ahead = Gateway::start(&config(SECRET, &with_next("mistyped"))).await;
    let alice = User::sign_in(&rails, &ahead, "alice").await;
    assert!(
        alice.access.starts_with("sgu1_"),
        "an earlier release could not open it"
    );
    let alice = alice.is_still_signed_in(&behind).await;
    let bob = User::sign_in(&rails, &ahead, "bob").await;

    for replica in [&ahead, &behind] {
        replica
            .reconfigure(&config(SECRET, &with_next("second-secret")))
            .await;
    }
    rails.change_secret("second-secret").await;
    let new = Gateway::start(&config("second-secret", SIGN_IN)).await;
    alice
        .is_still_signed_in(&new)
        .await
        .is_still_signed_in(&behind)
        .await;
    bob.is_still_signed_in(&new).await;
}

#[tokio::test]
async fn a_refused_secret_is_a_pause_and_a_502_and_signs_nobody_out() {
    let rails = Rails::start().await;
    let gateway = Gateway::start(&rails.table(SECRET, SIGN_IN)).await;
    let alice = User::sign_in(&rails, &gateway, "alice").await;
    rails.change_secret("second-secret").await;
    let mut calls = 0;
    for _ in 0..20 {
        let got = alice.refreshing(&gateway).await;
        got.is_problem(502, "login_failed", "auth.client_secret");
        assert_eq!(got.json()["error"], "server_error");
        calls += got.calls();
    }
    assert_eq!(calls, 1);
    let gateway = gateway.crash().start().await;
    assert_eq!(gateway.status().await["login"]["state"], "failing");
    gateway
        .reconfigure(&rails.table("second-secret", SIGN_IN))
        .await;
    alice.is_still_signed_in(&gateway).await;
}

#[tokio::test]
async fn a_code_is_for_the_caller_that_asked_and_sharing_an_application_is_warned_of() {
    let rails = Rails::start().await;
    let gateway = Gateway::start(&rails.table(SECRET, SIGN_IN)).await;
    gateway
        .until_logged("callers portal, wiki sign users in as one application")
        .await;
    let of_wiki = authorize(&rails, &gateway, "wiki", "bob").await;
    let of_portal = authorize(&rails, &gateway, "portal", "alice").await;
    let gateway = gateway.crash().start().await;
    // Doorkeeper takes the second too.
    for stolen in [of_portal.clone(), of_portal.replace("/portal", "/portal?x")] {
        let got = as_caller(&gateway, "wiki", "token", stolen.clone()).await;
        assert_eq!(got.is(400).json()["error"], "invalid_grant", "{stolen}");
        assert_eq!(got.calls(), 0, "{stolen}");
    }
    as_caller(&gateway, "portal", "token", of_portal)
        .await
        .is(200);
    as_caller(&gateway, "wiki", "token", of_wiki).await.is(200);
}

#[tokio::test]
async fn a_forged_visit_to_the_authorize_path_neither_takes_nor_blocks_a_callers_codes() {
    let rails = Rails::start().await;
    let forged = "/oauth/authorize?client_id=wiki&redirect_uri=http://127.0.0.1/portal";
    let gateway = Gateway::start(&rails.table(SECRET, SIGN_IN)).await;
    User::sign_in(&rails, &gateway, "bob").await;
    let of_portal = authorize(&rails, &gateway, "portal", "alice").await;
    gateway.up(forged).await.is(302);
    as_caller(&gateway, "wiki", "token", of_portal.clone())
        .await
        .is(400);
    as_caller(&gateway, "portal", "token", of_portal)
        .await
        .is(200);

    // This one never sees portal's browsers.
    let unseen = Gateway::start(&rails.table(SECRET, SIGN_IN)).await;
    for _ in 0..2 {
        let form = authorize(&rails, &gateway, "portal", "alice").await;
        as_caller(&unseen, "portal", "token", form).await.is(200);
        unseen.up(forged).await.is(302);
    }
}

#[tokio::test]
async fn revoking_a_sealed_token_revokes_the_real_one() {
    let rails = Rails::start().await;
    let config = rails.table(SECRET, &with_next("second-secret"));
    let gateway = Gateway::start(&config).await;
    let other = Gateway::start(&config).await;
    let alice = User::sign_in(&rails, &gateway, "alice").await;
    let bob = User::sign_in(&rails, &gateway, "bob").await;
    let revoke =
        |caller, token: &str| as_caller(&gateway, caller, "revoke", format!("token={token}"));
    revoke("reader", &alice.refresh).await.is(403);
    assert_eq!(
        revoke("wiki", &alice.refresh).await.is(400).json()["error"],
        "invalid_grant"
    );
    assert_eq!(revoke("portal", "invented").await.is(200).calls(), 0);

    rails.change_secret("second-secret").await;
    for (user, token) in [(&alice, &alice.refresh), (&bob, &bob.access)] {
        gateway.up("/v2/me").key(&user.access).await.is(200);
        revoke("portal", token).await.is(200);
        gateway
            .up("/v2/me")
            .key(&user.access)
            .await
            .is_problem(401, "unauthenticated", "revoked");
        let at_vendor = other.up("/v2/me").key(&user.access).await;
        assert_eq!(at_vendor.is(401).calls(), 1);
        assert!(
            at_vendor
                .header("www-authenticate")
                .contains("invalid_token")
        );
    }
}
