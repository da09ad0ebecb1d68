//! A changed config takes effect without dropping a request or forgetting what was spent.

use crate::support::script::{held, reply};
use crate::support::*;

const SERIAL: &str = "/api/monitoring/serialnumber";

#[tokio::test]
async fn budget_session_and_cache_carry_over() {
    let vendor = unlimited(Kind::Firewall);
    let gateway = Gateway::start(&table_of(&vendor, "up", &["10/h"])).await;
    gateway.up(OBJECTS).await.is(200);
    gateway
        .reconfigure(&format!(
            "{}cache.ttl = '5 min'",
            table_of(&vendor, "up", &["20/2h"])
        ))
        .await;
    assert_eq!(gateway.up(OBJECTS).await.calls(), 0);
    assert_eq!(gateway.up(SERIAL).await.calls(), 1);
    assert_eq!(gateway.left().await, 15);
    gateway
        .reconfigure(&table_of(&vendor, "renamed", AMPLE))
        .await;
    gateway.get(&format!("/renamed{SERIAL}")).await.is(200);
    assert_eq!(seen(&vendor).logins, 1);
    assert_eq!(seen(&vendor).logouts, 0);
}

#[tokio::test]
async fn renaming_or_removing_an_upstream_grants_no_fresh_burst() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let table = script.table("budget.limits = ['2/h']");
    let gateway = Gateway::start(&table).await;
    gateway.up("/a").await.is(200);
    gateway
        .reconfigure(&script.table_named("renamed", "budget.limits = ['2/h']"))
        .await;
    gateway.get("/renamed/a").await.is(200);
    gateway.get("/renamed/a").await.is(429);
    gateway
        .reconfigure("[upstreams.other]\nurl = 'http://127.0.0.1:1'")
        .await;
    gateway.reconfigure(&table).await;
    gateway.up("/a").await.is(429);
    gateway
        .reconfigure(&format!("{table}budget.name = 'shared'"))
        .await;
    gateway.up("/a").await.is(429);
}

#[tokio::test]
async fn a_new_url_starts_afresh_and_the_old_session_is_logged_out() {
    let (old, gateway) = pair(Kind::Firewall, "").await;
    let (new, table) = roomy(Kind::Firewall);
    gateway.up(OBJECTS).await.is(200);
    gateway.reconfigure(&table).await;
    assert_eq!(gateway.up(OBJECTS).await.calls(), 4);
    assert_eq!(seen(&new).calls, 4);
    until("the old session has ended", async || {
        old.world().tokens.is_empty()
    })
    .await;
}

#[tokio::test]
async fn open_and_queued_requests_go_on_and_gain_from_a_raised_limit() {
    let (script, gateway) =
        Script::behind("budget.concurrency = 1", |_, _| held(reply("200", ""))).await;
    let answers = tokio::spawn(together(
        (0..5)
            .map(|n| gateway.up(&format!("/{n}")))
            .collect::<Vec<_>>(),
    ));
    gateway.until_queued(4).await;
    gateway
        .reconfigure(&script.table("budget.concurrency = 3"))
        .await;
    script.until_asked(3).await;
    gateway.until_queued(2).await;
    script.release();
    assert!(answers.await.unwrap().iter().all(|got| got.status == 200));
}

#[tokio::test]
async fn no_request_is_dropped_through_many_reloads() {
    let (vendor, table) = roomy(Kind::Firewall);
    let gateway = Gateway::start(&table).await;
    for round in 0..20 {
        let config = format!("{table}cache.ttl = '{round}s'");
        let (answers, _) = tokio::join!(
            together(vec![gateway.up(SERIAL); 10]),
            gateway.reconfigure(&config)
        );
        assert!(answers.iter().all(|got| got.status == 200), "round {round}");
    }
    assert_eq!(seen(&vendor).logins, 1);
    assert!(seen(&vendor).open[1] <= 2);
}

#[tokio::test]
async fn sighup_and_a_saved_file_both_reload() {
    let (vendor, table) = roomy(Kind::Intra);
    let gateway = Gateway::start(&table).await;
    gateway::signal(&gateway.child, "HUP");
    gateway.until_logged("reloaded").await;
    gateway.site.configure(&table_of(&vendor, "second", AMPLE));
    until("the saved file is in force", async || {
        gateway.get("/second/v2/users/1").await.status == 200
    })
    .await;
    assert_eq!(
        gateway
            .metric("sluicegate_reloads_total", &["result='ok'"])
            .await,
        2.0
    );
}

#[tokio::test]
async fn a_secret_swapped_as_kubernetes_does_it_is_noticed() {
    let script = Script::start(|_, _| reply("200", "")).await;
    let site = Site::new(&script.table("[callers.a]\nkey = '${file:key}'\nallow = ['GET up/**']"));
    let publish = |version: &str| {
        std::fs::create_dir(site.path(version)).unwrap();
        site.write(&format!("{version}/key"), version);
        std::os::unix::fs::symlink(version, site.path("..data_tmp")).unwrap();
        std::fs::rename(site.path("..data_tmp"), site.path("..data")).unwrap();
    };
    publish("first");
    std::os::unix::fs::symlink("..data/key", site.path("key")).unwrap();
    let gateway = site.start().await;
    gateway.up("/a").key("first").await.is(200);
    publish("second");
    until("the new key works", async || {
        gateway.up("/a").key("second").await.status == 200
    })
    .await;
    gateway.up("/a").key("first").await.is(401);
}

#[tokio::test]
async fn a_bad_file_leaves_the_old_config_serving() {
    let (_vendor, table) = roomy(Kind::Intra);
    let gateway = Gateway::start(&table).await;
    gateway.site.configure(&format!("{table}budget.limts = []"));
    gateway
        .admin("POST", "/reload")
        .await
        .is_problem(422, "bad_config", "did you mean `limits`?");
    gateway.until_logged("the old config goes on serving").await;
    gateway.up(USERS).await.is(200);
    assert_eq!(
        gateway
            .metric("sluicegate_config_last_reload_successful", &[])
            .await,
        0.0
    );
    assert!(
        gateway
            .metric("sluicegate_reloads_total", &["result='failed'"])
            .await
            >= 1.0
    );
    gateway.site.configure(&table);
    until("the mended file is in force", async || {
        gateway
            .metric("sluicegate_config_last_reload_successful", &[])
            .await
            == 1.0
    })
    .await;
}

#[tokio::test]
async fn keys_that_need_a_restart_are_named_and_cannot_open_a_running_port() {
    let table = "[upstreams.up]\nurl = 'http://127.0.0.1:1'\n";
    let callers = "[callers.a]\nkey = 'a'";
    let gateway = Gateway::start(&format!("listen = '0.0.0.0:0'\n{table}{callers}")).await;
    let reloaded = gateway
        .reconfigure(&format!("threads = 7\n{table}{callers}"))
        .await;
    assert_eq!(
        reloaded["needs_restart"],
        json!(["server.listen", "server.threads"])
    );
    gateway.site.configure(table);
    gateway
        .admin("POST", "/reload")
        .await
        .is_problem(422, "bad_config", "not loopback");
    gateway.up("/a").await.is(401);
}
