//! `callers.NAME.accounts`: each application keeps its own token, budget and cache.

mod authentication;
mod config_checks;
mod operating;
mod separation;
mod user_sign_in;

use crate::applications::registry::*;
use crate::support::*;

const USER: &str = "/v2/users/7";

const LOGIN: &str = "/oauth/token";

async fn start(more: &str) -> (Registry, Gateway) {
    let registry = Registry::start();
    let gateway = Gateway::start(&registry.config(more)).await;
    (registry, gateway)
}

async fn rename_user(gateway: &Gateway, token: &str, login: &str) {
    let change = gateway.ask("PATCH", &format!("/up{USER}"));
    change
        .json(json!({ "login": login }))
        .key(token)
        .await
        .is(204);
}

async fn user_name(gateway: &Gateway, token: &str) -> Value {
    gateway.up(USER).key(token).await.is(200).json()["login"].take()
}

/// Reads until the gateway refuses, and returns the refusal.
async fn spend_the_hour(gateway: &Gateway, token: &str) -> Got {
    for id in 100..=100 + HOURLY {
        let got = gateway.up(&format!("{USERS}/{id}")).key(token).await;
        if got.status != 200 {
            return got;
        }
    }
    panic!("more calls were made than the hour has");
}
