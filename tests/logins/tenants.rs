//! A token belongs to everything that its login asked for, whatever becomes of the config.

use crate::support::redis::{RedisServer, free_port};
use crate::support::script::reply;
use crate::support::*;

/// Its token tells all that the login asked for, and its reads tell the token.
async fn vendor() -> Script {
    Script::start(|asked, _| {
        if asked.method == "POST" {
            let body = String::from_utf8_lossy(&asked.body);
            let all = format!("{}{body}{}", asked.target, asked.header("x-tenant"));
            let token = if all.contains("alpha") {
                "alpha"
            } else {
                "bravo"
            };
            return reply("200", json!({ "access_token": token }).to_string());
        }
        reply("200", asked.header("authorization").replace("Bearer ", ""))
    })
    .await
}

const BY_URL: &str = "auth = { token_url = '/TENANT/token', client_id = 'a', client_secret = 'b' }";

fn table(script: &Script, login: &str, name: &str, tenant: &str) -> String {
    let login = login.replace("TENANT", tenant);
    script.table_named(name, &format!("cache.ttl = '1h'\n{login}"))
}

fn config(script: &Script, login: &str, tenants: &[&str]) -> String {
    tenants
        .iter()
        .map(|name| table(script, login, name, name))
        .collect()
}

fn logins(script: &Script) -> usize {
    script
        .asked()
        .iter()
        .filter(|asked| asked.method == "POST")
        .count()
}

async fn assert_each_is_itself(gateway: &Gateway, tenants: &[&str]) {
    for name in tenants {
        let ask = gateway
            .get(&format!("/{name}/me"))
            .header("cache-control", "no-cache");
        assert_eq!(ask.await.is(200).text(), *name, "{name}");
    }
}

#[tokio::test]
async fn no_removal_or_new_order_gives_one_tenant_anothers_token() {
    for login in [
        BY_URL,
        "auth = { token_url = '/t', client_id = 'a', client_secret = 'b', login.form.audience = 'TENANT' }",
        "auth = { token_url = '/t', client_id = 'a', client_secret = 'b', scope = 'TENANT' }",
        "auth = { token_url = '/t', client_id = 'a', client_secret = 'b' }\nheaders.X-Tenant = 'TENANT'",
        "auth = { token_url = '/{region}/t', region = 'eu', password = 'TENANT', login = { json.key = '{password}', token_field = 'access_token' } }",
    ] {
        let script = vendor().await;
        let mut gateway = Gateway::start(&config(&script, login, &["alpha", "bravo"])).await;
        assert_each_is_itself(&gateway, &["alpha", "bravo"]).await;
        for tenants in [
            &["bravo"][..],
            &["bravo", "alpha"],
            &["alpha"],
            &["alpha", "bravo"],
        ] {
            gateway.reconfigure(&config(&script, login, tenants)).await;
            assert_each_is_itself(&gateway, tenants).await;
            gateway = gateway.crash().start().await;
            assert_each_is_itself(&gateway, tenants).await;
        }
        assert_eq!(logins(&script), 2, "{login}");
    }
}

#[tokio::test]
async fn another_login_under_the_same_name_gets_neither_the_token_nor_the_cache() {
    let redis = RedisServer::start(free_port(), "").await;
    for store in [String::new(), store_table(&redis)] {
        let script = vendor().await;
        let config = |tenant| table(&script, BY_URL, "up", tenant) + &store;
        let gateway = Gateway::start(&config("alpha")).await;
        assert_eq!(gateway.up("/me").await.text(), "alpha", "store {store:?}");
        for tenant in ["bravo", "alpha", "bravo"] {
            gateway.reconfigure(&config(tenant)).await;
            assert_eq!(
                gateway.up("/me").await.text(),
                tenant,
                "store {store:?}, {tenant}"
            );
        }
        let gateway = gateway.crash().start().await;
        assert_eq!(gateway.up("/me").await.text(), "bravo", "store {store:?}");
        assert_eq!(logins(&script), 2, "store {store:?}");
    }
}

/// Makes every session what release 0.1 writes: the same key, and no field that it does not know.
fn as_release_one_wrote(site: &Site) {
    for entry in std::fs::read_dir(site.path("state")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        if !name.starts_with("session") {
            continue;
        }
        let name = format!("state/{name}");
        let text = std::fs::read_to_string(site.path(&name)).unwrap();
        let mut record: Value = serde_json::from_str(text.lines().nth(1).unwrap()).unwrap();
        let known = ["grant", "lease", "trouble", "preferred", "secret_expires"];
        record
            .as_object_mut()
            .unwrap()
            .retain(|key, _| known.contains(&key.as_str()));
        let record = record.to_string();
        let sum = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, record.as_bytes());
        site.write(
            &name,
            format!("sluicegate-state 1 {}\n{record}", hex::encode(sum)),
        );
    }
}

#[tokio::test]
async fn sessions_of_release_one_carry_over_where_it_is_clear_whose_they_are() {
    for (used, after, total) in [
        (&["alpha", "bravo"][..], &["alpha", "bravo"][..], 2),
        (&["alpha", "bravo"], &["bravo"], 2),
        (&["alpha", "bravo"], &["bravo", "alpha"], 3),
        (&["alpha"], &["bravo", "alpha"], 3),
    ] {
        let script = vendor().await;
        let gateway = Gateway::start(&config(&script, BY_URL, &["alpha", "bravo"])).await;
        assert_each_is_itself(&gateway, used).await;
        let site = gateway.crash();
        as_release_one_wrote(&site);
        site.configure(&config(&script, BY_URL, after));
        assert_each_is_itself(&site.start().await, after).await;
        assert_eq!(logins(&script), total, "{used:?}, then {after:?}");
    }
}
