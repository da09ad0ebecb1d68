//! A pattern or key that does nothing is named by `check`, at start-up and on the status page.

use crate::support::*;

const UPSTREAM: &str = "[upstreams.up]\nurl = 'http://127.0.0.1:1/base'\n";
const STRONG: &str = "4f1c9be2a7d03658c1e4";

/// What `check` warns of in a config that is valid. `--strict` must fail exactly if there is anything.
async fn warnings(config: &str) -> String {
    let site = Site::new(config);
    let (is_valid, printed) = site.run(&["check"]).await;
    assert!(is_valid, "{printed}");
    let warnings: Vec<&str> = printed
        .lines()
        .filter(|line| line.starts_with("warning"))
        .collect();
    let (is_strictly_valid, _) = site.run(&["check", "--strict"]).await;
    assert_eq!(is_strictly_valid, warnings.is_empty(), "{printed}");
    warnings.join("\n")
}

#[tokio::test]
async fn a_pattern_that_matches_nothing_gets_its_right_spelling() {
    for (written, right) in [
        ("DELETE /v2/users/**", "/v2/users/**"),
        ("https://api.example.com/base/v2/users/**", "/v2/users/**"),
        ("^/v2/users/.*", "/v2/users/**"),
        (r"/v2/users/\d+/points$", "/v2/users/*/points"),
        ("/v2/users/[^/]+/points", "/v2/users/*/points"),
        ("/v2/users/<int:id>", "/v2/users/*"),
        ("/v2/users/{id:int}/{{name}}/$id/%s", "/v2/users/*/*/*/*"),
        ("DELETE:/v2/users", "/v2/users"),
        ("/base/v2/users", "/v2/users"),
        ("/objects/10.0.0.0%2F24", "/objects/10.0.0.0/24"),
    ] {
        for setting in [
            format!("deny = ['{written}']"),
            format!("cache.never = ['{written}']"),
            format!("routes = [{{ path = '{written}', cache.ttl = '1m' }}]"),
        ] {
            let said = warnings(&format!("{UPSTREAM}{setting}")).await;
            assert!(
                said.ends_with(&format!("write `{right}`")),
                "{setting}: {said}"
            );
        }
    }
    let rule = format!("{UPSTREAM}[callers.app]\nkey = '{STRONG}'\nallow = ['GET up/v2/.*']");
    let said = warnings(&rule).await;
    assert!(said.ends_with("write `GET up/v2/**`"), "{said}");
    for written in ["/a, /b", "/a/../b", "/a/{b,c}", "/(a|b)/c"] {
        let said = warnings(&format!("{UPSTREAM}deny = ['{written}']")).await;
        assert!(said.contains(written), "{written}: {said}");
    }
}

#[tokio::test]
async fn sound_patterns_and_the_presets_get_no_warning() {
    let patterns = "deny = ['/$metadata', '/Users(1)', '/report.*', '/a/Lab Printers', '/a/:id', '/a/{id}.json', '/**']";
    let presets = "[upstreams.a]\npreset = '42'\nurl = 'http://127.0.0.1:1'\nauth = { client_id = 'a', client_secret = 'b' }\n\
        [upstreams.b]\npreset = 'cisco-asa'\nurl = 'http://127.0.0.1:2'\nauth = { username = 'a', password = 'pa$word' }\n\
        [upstreams.c]\npreset = 'okta-asa'\nurl = 'http://127.0.0.1:3'\nauth = { team = 'a', key_id = 'b', key_secret = 'c' }\n";
    let caller =
        format!("[callers.app]\nkey = '{STRONG}'\nallow = ['GET, POST up/10.0.0.0%2F24', '* **']");
    assert_eq!(
        warnings(&format!("{UPSTREAM}{patterns}\n{presets}{caller}")).await,
        ""
    );
}

#[tokio::test]
async fn a_placeholder_is_named_wherever_it_stands_and_is_not_quoted() {
    let caller = |key: &str| format!("{UPSTREAM}[callers.app]\nkey = '{key}'\nallow = ['* **']");
    let long = "$A_VARIABLE_WITH_A_NAME_OF_32_CHARACTERS";
    let mut cases = vec![
        (
            format!("admin_key = '{long}'\n{UPSTREAM}"),
            "server.admin_key",
            long,
        ),
        (
            format!("{UPSTREAM}[store]\nredis_url = 'redis://127.0.0.1:1'\nsecret = '{long}'"),
            "store.secret",
            long,
        ),
        (
            format!(
                "{}\n[jwt]\nissuer = 'a'\naudience = 'b'\nsecret = '{long}'",
                caller(STRONG)
            ),
            "jwt.secret",
            long,
        ),
        (
            format!("{UPSTREAM}headers.Authorization = 'Bearer {long}'"),
            "headers.Authorization",
            long,
        ),
    ];
    for key in [
        "$(KEY)",
        "{{ name }}",
        "{env.KEY}",
        "$FT42_SERVICES_KEY",
        "file:/run/secrets/key",
        "%KEY%",
        "$AdminKeyForGateway",
    ] {
        cases.push((caller(key), "callers.app.key", key));
    }
    for (config, setting, value) in cases {
        let said = warnings(&config).await;
        assert!(
            said.contains(&format!("{setting} is taken as written")),
            "{value}: {said}"
        );
        assert!(said.contains("${NAME}"), "{said}");
        assert!(!said.contains(value), "{said}");
    }
}

#[tokio::test]
async fn a_key_that_is_weak_or_used_twice_is_named() {
    let caller = format!("[callers.app]\nkey = '{STRONG}'\nallow = ['* **']");
    for (config, expected) in [
        (
            format!("admin_key = 'admin'\n{UPSTREAM}"),
            "server.admin_key is easy to guess",
        ),
        (
            format!("admin_key = '{}'\n{UPSTREAM}", "ab".repeat(20)),
            "server.admin_key is easy to guess",
        ),
        (
            format!("admin_key = '{STRONG}'\n{UPSTREAM}{caller}"),
            "callers.app.key is the same as server.admin_key",
        ),
        (
            format!("{UPSTREAM}auth.value = '{STRONG}'\n{caller}"),
            "callers.app.key is the same as upstreams.up.auth.value",
        ),
    ] {
        let said = warnings(&config).await;
        assert!(said.contains(expected), "{said}");
    }
}

#[tokio::test]
async fn a_blank_admin_key_admits_nobody() {
    let gateway = Gateway::start(&format!("admin_key = ' '\n{UPSTREAM}")).await;
    gateway.until_logged("server.admin_key is blank").await;
    for password in ["", " "] {
        gateway
            .admin("POST", "/purge")
            .basic("a", password)
            .await
            .is(401);
    }
}

#[tokio::test]
async fn start_up_and_the_status_page_warn_until_the_config_is_put_right() {
    let gateway = Gateway::start(&format!("{UPSTREAM}deny = ['/users/<b>']")).await;
    gateway.until_logged("write `/users/*`").await;
    let page = gateway.admin("GET", "/").await.text();
    assert!(page.contains("`/users/&lt;b&gt;`"), "{page}");
    let listed = async || gateway.admin("GET", "/status").await.json()["warnings"].take();
    assert_eq!(listed().await.as_array().unwrap().len(), 1);
    gateway
        .reconfigure(&format!("{UPSTREAM}deny = ['/users/*']"))
        .await;
    assert_eq!(listed().await, json!([]));
}
