//! Who shares a budget, what pauses it, and what ends a pause.

use crate::support::script::reply;
use crate::support::*;

#[tokio::test]
async fn upstreams_on_one_account_share_a_budget_and_all_their_limits_hold() {
    let vendor = vendor(Kind::Intra);
    let table = vendor.upstream_table();
    let config = format!(
        "[upstreams.up]\n{table}budget.guard = '2s'\n[upstreams.twin]\n{table}budget.limits = ['50/h utc']"
    );
    let gateway = Gateway::start(&config).await;
    let asks = (1..=3)
        .flat_map(|id| ["up", "twin"].map(|name| gateway.get(&format!("/{name}/v2/users/{id}"))));
    assert!(together(asks).await.iter().all(|got| got.status == 200));
    assert_eq!(seen(&vendor).throttled, 0);
    assert_eq!(gateway.left().await, 50 - seen(&vendor).calls as u64);
    assert!(
        gateway
            .site
            .run(&["check"])
            .await
            .1
            .contains("all hold: 2/s, 50/h utc")
    );
}

#[tokio::test]
async fn different_api_keys_at_one_url_are_different_accounts() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let table = |name, key| {
        script.table_named(
            name,
            &format!("auth.value = '{key}'\nbudget.limits = ['1/h']"),
        )
    };
    let gateway = Gateway::start(&(table("up", "one") + &table("other", "two"))).await;
    gateway.up("/a").await.is(200);
    gateway.get("/other/a").await.is(200);
}

#[tokio::test]
async fn naming_a_budget_during_a_walk_draws_no_429() {
    let vendor = vendor(Kind::Intra);
    vendor.world().max_page = 50;
    let config = format!(
        "[upstreams.up]\n{}budget.guard = '2s'\n",
        vendor.upstream_table()
    );
    let gateway = Gateway::start(&config).await;
    let walk = gateway.up(USERS).spawn();
    until("it walks", async || targets(&vendor).len() > 1).await;
    gateway
        .reconfigure(&format!("{config}budget.name = 'ours'"))
        .await;
    together((1..=4).map(|id| gateway.up(&format!("{USERS}/{id}")))).await;
    assert_eq!(walk.await.unwrap().items().len(), 250);
    assert_eq!(seen(&vendor).throttled, 0);
}

#[tokio::test]
async fn retry_after_on_a_403_or_503_pauses_until_ops_end_it_and_no_write_is_replayed() {
    for status in ["403", "503", "429"] {
        let play = move |_: &Asked, n| {
            reply(
                &if n == 0 {
                    format!("{status}|Retry-After: 6457")
                } else {
                    "200".into()
                },
                "",
            )
        };
        let (script, gateway) = Script::behind("budget.limits = ['100/h']", play).await;
        gateway
            .post("/a", json!({}))
            .await
            .is(status.parse().unwrap());
        gateway
            .up("/b")
            .await
            .is_problem(429, "budget_exhausted", "paused");
        let gateway = gateway.stop().await.start().await;
        gateway.up("/b").await.is(429);
        let page = gateway.admin("GET", "/").await.text();
        assert!(page.contains("so all are paused for"), "{page}");
        assert_eq!(
            gateway.admin("POST", "/resume?upstream=up").await.json(),
            json!({ "resumed": ["up"] }),
            "status {status}"
        );
        gateway.up("/b").await.is(200);
        assert_eq!(script.targets(), ["/a", "/b"], "status {status}");
    }
}

#[tokio::test]
async fn a_request_that_keeps_drawing_429_backs_off_alone() {
    let (script, gateway) = Script::behind("", |asked, _| {
        reply(if asked.path() == "/bad" { "429" } else { "200" }, "")
    })
    .await;
    let _bad = gateway.up("/bad").spawn();
    script.until_asked(1).await;
    gateway.up("/good").await.is(200);
    until("it has drawn two more", async || {
        script
            .targets()
            .iter()
            .filter(|target| *target == "/bad")
            .count()
            == 3
    })
    .await;
    gateway.up("/good").header("prefer", "wait=0").await.is(200);
    gateway
        .up("/bad?again")
        .header("prefer", "wait=0")
        .await
        .is_problem(429, "budget_exhausted", "to this request");
}

#[tokio::test]
async fn a_routes_limits_hold_on_top_of_the_upstreams_and_through_a_restart() {
    let route = "budget.limits = ['5/h']\n[[upstreams.up.routes]]\npath = '/search/**'\nbudget.limits = ['2/h']";
    let (script, gateway) = Script::behind(route, |_, _| reply("200", "")).await;
    together(["/search/a", "/search/b"].map(|path| gateway.up(path))).await;
    let gateway = gateway.stop().await.start().await;
    gateway
        .up("/search/c")
        .await
        .is_problem(429, "budget_exhausted", "");
    gateway.up("/other").await.is(200);
    assert_eq!(script.count(), 3);
    assert_eq!(gateway.left().await, 2);
}

/// Moves every time in the saved ledger, which is what a step of the clock the other way looks like.
fn move_saved_times(site: &Site, seconds: i64, keeps_clock: bool) {
    let is_ledger = |path: &std::path::PathBuf| {
        path.file_name()
            .unwrap()
            .to_string_lossy()
            .starts_with("budget-")
    };
    let path = std::fs::read_dir(site.path("state"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .find(is_ledger)
        .unwrap();
    let mut saved: Value = serde_json::from_str(
        std::fs::read_to_string(&path)
            .unwrap()
            .split_once('\n')
            .unwrap()
            .1,
    )
    .unwrap();
    saved
        .as_object_mut()
        .unwrap()
        .retain(|name, _| keeps_clock || name != "clock");
    let moved = |word: &str| match word.trim_end_matches(|c: char| !c.is_ascii_digit()) {
        time if time.len() == 16 => word.replace(
            time,
            &(time.parse::<i64>().unwrap() + seconds * 1_000_000).to_string(),
        ),
        _ => word.to_owned(),
    };
    let text: String = saved
        .to_string()
        .split_inclusive(|c: char| !c.is_ascii_digit())
        .map(moved)
        .collect();
    let sum = hex::encode(aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA256,
        text.as_bytes(),
    ));
    std::fs::write(path, format!("sluicegate-state 1 {sum}\n{text}")).unwrap();
}

#[tokio::test]
async fn a_step_of_the_clock_neither_blocks_the_budget_nor_renews_it() {
    for (seconds, keeps_clock) in [
        (600, true),
        (600, false),
        (-7200, cfg!(target_os = "linux")),
    ] {
        let (_script, gateway) =
            Script::behind("budget.limits = ['2/s', '100/h']", |_, _| reply("200", "")).await;
        together(["/a", "/b"].map(|path| gateway.up(path))).await;
        let site = gateway.stop().await;
        move_saved_times(&site, seconds, keeps_clock);
        let gateway = site.start().await;
        gateway.up("/c").await.is(200);
        assert_eq!(gateway.left().await, 97, "{seconds} s");
    }
}

/// Two upstreams with a limit of three calls an hour, two of them on `/search`, which differ only in `header`.
fn twins(script: &Script, header: &str) -> String {
    let table = |name, value| {
        format!(
            "[upstreams.{name}]
            url = '{}'
            headers.{header} = '{value}'
            budget.limits = ['3/h']
            routes = [{{ path = '/search', budget.limits = ['2/h'] }}]\n",
            script.url
        )
    };
    table("up", "one") + &table("twin", "two")
}

#[tokio::test]
async fn only_a_header_that_holds_a_credential_makes_another_account() {
    for (header, calls) in [
        ("X-Design", 3),
        ("X-Author", 3),
        ("X-LicenseKey", 6),
        ("X-Bypass-Cache", 3),
        ("X-Api-Key", 6),
        ("X-AccessToken", 6),
    ] {
        let script = Script::start(|_, _| reply("200", "")).await;
        let gateway = Gateway::start(&twins(&script, header)).await;
        let asks =
            (0..4).flat_map(|n| ["up", "twin"].map(|name| gateway.get(&format!("/{name}/{n}"))));
        together(asks).await;
        assert_eq!(script.count(), calls, "calls with two values of {header}");
    }
}

#[tokio::test]
async fn what_was_spent_apart_counts_once_upstreams_prove_to_be_one_account() {
    let script = Script::start(|_, _| reply("200", "")).await;
    // This stores the two ledgers that earlier releases also kept for `X-Design`.
    let gateway = Gateway::start(&twins(&script, "X-Api-Key")).await;
    gateway.up("/search").await.is(200);
    gateway.get("/twin/search").await.is(200);
    let site = gateway.stop().await;
    site.configure(&twins(&script, "X-Design"));
    let gateway = site.start().await.stop().await.start().await;
    assert_eq!(gateway.left().await, 1, "the account's, after two starts");
    gateway.up("/search").await.is(429);
    gateway.up("/other").await.is(200);
}
