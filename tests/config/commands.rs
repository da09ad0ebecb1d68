//! `check --print`, `check --connect` and `init`.

use super::{PLAIN, check};
use crate::support::*;

#[tokio::test]
async fn the_printed_config_expands_presets_and_hides_secrets() {
    let (firewall, table) = roomy(Kind::Firewall);
    let (valid, printed) = check(
        format!("{table}headers.X-Api-Key = 'hunter2'\n[callers.a]\nkey = 'hunter2'"),
        &["--print"],
    )
    .await;
    assert!(
        valid
            && [
                "REST API Agent",
                "write_concurrency = 1",
                "/api/monitoring/**",
                "password = \"<hidden>\""
            ]
            .iter()
            .all(|text| printed.contains(text)),
        "{printed}"
    );
    assert!(
        !printed.contains("hunter2")
            && !printed.contains(&firewall.world().secrets[0])
            && seen(&firewall).calls == 0
    );
}

#[tokio::test]
async fn check_binds_nothing_and_runs_beside_the_gateway() {
    let site = Site::new(&format!(
        "listen = '127.0.0.1:{}'\n{PLAIN}",
        redis::free_port()
    ));
    assert!(site.run(&["check"]).await.0 && !site.path("state").exists());
    let _running = site.start().await;
    assert!(site.run(&["check"]).await.0);
}

#[tokio::test]
async fn check_connect_goes_step_by_step_and_names_the_one_that_fails() {
    let (firewall, table) = roomy(Kind::Firewall);
    let steps = async |table: &str| {
        let (passed, printed) = check(table, &["--connect"]).await;
        let steps = printed
            .lines()
            .filter(|line| line.starts_with("  "))
            .map(|line| {
                line.split_whitespace()
                    .take(2)
                    .collect::<Vec<_>>()
                    .join(" ")
            });
        (
            passed,
            steps.collect::<Vec<_>>().join(", "),
            printed.to_lowercase().replace(':', ""),
        )
    };
    let (passed, list, printed) = steps(&table).await;
    assert_eq!(
        (passed, &*list),
        (
            true,
            "name ok, connection ok, certificate ok, login ok, logout ok"
        )
    );
    assert!(printed.contains(firewall.pin.as_ref().unwrap()) && firewall.world().tokens.is_empty());
    let (passed, list, printed) = steps(&table.replace("tls.pin", "# tls.pin")).await;
    assert!(
        !passed
            && list.ends_with("certificate FAILED")
            && printed.contains(firewall.pin.as_ref().unwrap()),
        "{printed}"
    );
    assert!(
        steps(&table.replace("secret-", "wrong-"))
            .await
            .1
            .ends_with("login FAILED")
    );
    assert!(
        steps(&table.replace(&firewall.url, "https://127.0.0.1:1"))
            .await
            .1
            .ends_with("connection FAILED")
    );
}

#[tokio::test]
async fn the_starter_works_with_credentials_for_one_vendor() {
    let site = Site::new("");
    assert!(
        site.run(&["init"])
            .await
            .1
            .contains("exists and was left as it is")
    );
    assert!(site.run(&["init", "--config", "new.toml"]).await.0);
    let mut named = site.command(&["init"]);
    named.env("SLUICEGATE_CONFIG", "named.toml");
    assert!(gateway::output(named).await.0 && site.path("named.toml").exists());
    let with = async |variables: &[(&str, &str)]| {
        let mut command = site.command(&["check", "--config", "new.toml"]);
        command
            .env_clear()
            .env("HOME", site.path(""))
            .envs(variables.iter().copied());
        gateway::output(command).await
    };
    let (valid, printed) = with(&[("FT_CLIENT_ID", "a"), ("FT_CLIENT_SECRET", "b")]).await;
    assert!(
        valid && printed.contains("Upstreams: intra.") && printed.contains("`okta` is left out"),
        "{printed}"
    );
    let (valid, printed) = with(&[("FT_CLIENT_ID", "a")]).await;
    assert!(
        !valid && printed.contains("FT_CLIENT_SECRET is not set"),
        "{printed}"
    );
    let (valid, printed) = with(&[]).await;
    assert!(
        !valid && printed.contains("for firewall, set FW_URL, FW_USERNAME, FW_PASSWORD"),
        "{printed}"
    );
}
