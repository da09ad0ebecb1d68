//! Lists in the state folder and in Redis: through restarts, between replicas, and with no room.

use crate::support::campus::*;
use crate::support::fleet::command;
use crate::support::redis::{RedisServer, free_port};
use crate::support::*;
use std::os::unix::fs::PermissionsExt;

#[tokio::test]
async fn lists_survive_a_reload_a_stop_and_a_kill_in_owner_only_files() {
    let (vendor, table) = campus(950);
    let config = format!("{table}cache.ttl = '1h'\n{SYNCED}");
    let gateway = Gateway::start(&config).await;
    until_fresh(&gateway).await;
    gateway.up(USERS).await.is(200);
    let spent = targets(&vendor).len();
    let keep = "keep = [{ path = '/v2/campus/1/users', every = '1h', full_every = '500h' }]";
    gateway
        .reconfigure(&format!("{table}cache.ttl = '1h'\n{keep}"))
        .await;
    assert_eq!(gateway.up(MEMBERS).await.cache(), "hit");
    let site = gateway.stop().await.start().await.crash();
    let gateway = site.start().await;
    assert_eq!(gateway.up(MEMBERS).await.items(), truth(&vendor));
    let page = gateway.up("/v2/users?page=2&per_page=100").await;
    assert_eq!(page.items().len(), 100);
    assert_eq!(page.calls(), 0);
    assert_eq!(gateway.up(USERS).await.items().len(), 250);
    assert_eq!(targets(&vendor).len(), spent);
    for file in std::fs::read_dir(site.path("state/lists")).unwrap() {
        let file = file.unwrap();
        assert_eq!(
            file.metadata().unwrap().permissions().mode() & 0o777,
            0o600,
            "{file:?}"
        );
    }

    gateway.ask("DELETE", "/up/v2/users/7").await.is(204);
    let gateway = gateway.crash().start().await;
    assert_eq!(gateway.up(USERS).await.items().len(), 249);

    vendor.world().lists.get_mut(MEMBERS).unwrap()[700]["wallet"] = 1.into();
    gateway.admin("POST", "/purge").await.is(200);
    let gateway = gateway.crash().start().await;
    assert_eq!(gateway.up(MEMBERS).await.items(), truth(&vendor));
}

#[tokio::test]
async fn a_walk_that_shutdown_cuts_is_taken_up_by_the_next_process() {
    let (vendor, _) = campus(3000);
    let config = format!(
        "drain_timeout = '10ms'\n{}",
        table_of(&vendor, "up", &["2/100ms", "1000/h"])
    );
    let gateway = Gateway::start(&config).await;
    let cut = tokio::spawn(gateway.up(MEMBERS).try_send());
    until("half is read", async || targets(&vendor).len() >= 17).await;
    assert_eq!(gateway.status().await["walks"][0]["total"], 3000);
    let gateway = gateway.stop().await.start().await;
    cut.abort();
    let got = gateway.up(MEMBERS).await;
    assert_eq!(got.items(), truth(&vendor));
    assert_eq!(got.header("sluicegate-list"), "complete");
    assert!(got.calls() > 0, "{:?}", targets(&vendor));
    assert!(targets(&vendor).len() <= 34 + 4, "{:?}", targets(&vendor));
}

#[tokio::test]
async fn a_disk_without_room_for_lists_costs_only_their_storing() {
    let (vendor, table) = campus(950);
    let gateway = Gateway::start(&format!("lists_on_disk = '32KiB'\n{table}{SYNCED}")).await;
    assert_eq!(gateway.up(MEMBERS).await.items(), truth(&vendor));
    let error = gateway.status().await["kept"][0]["last_error"].to_string();
    assert!(error.contains("server.lists_on_disk"), "{error}");
    let files = std::fs::read_dir(gateway.site.path("state/lists")).unwrap();
    assert!(
        files
            .filter_map(|file| Some(file.ok()?.metadata().ok()?.len()))
            .sum::<u64>()
            <= 32 << 10
    );
}

#[tokio::test]
async fn a_fleet_refreshes_a_list_once_and_keeps_it_in_redis_past_16_mib() {
    let (vendor, table) = campus(600);
    vendor
        .world()
        .lists
        .get_mut(MEMBERS)
        .unwrap()
        .iter_mut()
        .for_each(|user| user["notes"] = "x".repeat(30_000).into());
    let redis = RedisServer::start(free_port(), "").await;
    let config = format!(
        "{table}headers.Accept-Encoding = 'identity'\n{SYNCED}{}",
        store_table(&redis)
    );
    let (one, other) = tokio::join!(Gateway::start(&config), Gateway::start(&config));
    let tag = one.up(MEMBERS).await.is(200).header("etag");
    assert_eq!(other.up(MEMBERS).await.header("etag"), tag);
    let walks = || {
        targets(&vendor)
            .iter()
            .filter(|target| target.ends_with("users?per_page=100"))
            .count()
    };
    assert_eq!(walks(), 1, "{}{}", one.log(), other.log());

    one.ask("PATCH", &format!("/up{MEMBERS}/300"))
        .json(json!({ "wallet": 5 }))
        .await
        .is(204);
    assert_eq!(other.up(MEMBERS).await.items()[300]["wallet"], 5);
    assert_eq!(one.up(MEMBERS).await.items()[300]["wallet"], 5);
    drop((one, other));
    let spent = targets(&vendor).len();
    assert_eq!(
        Gateway::start(&config).await.up(MEMBERS).await.items()[300]["wallet"],
        5
    );
    assert_eq!(walks(), 1);
    assert_eq!(targets(&vendor).len(), spent);
}

#[tokio::test]
async fn a_write_whose_note_redis_has_lost_is_in_the_list() {
    let (vendor, table) = campus(950);
    let redis = RedisServer::start(free_port(), "").await;
    let gateway = Gateway::start(&format!("{table}{SYNCED}{}", store_table(&redis))).await;
    until_fresh(&gateway).await;
    let write = gateway.ask("PATCH", &format!("/up{MEMBERS}/250"));
    write.json(json!({ "wallet": 5 })).await.is(204);
    // It leaves no new timestamp.
    vendor.world().lists.get_mut(MEMBERS).unwrap()[700]["updated_at"] =
        sandbox::member(250)["updated_at"].take();
    command::<()>(&redis, &["FLUSHALL"]).await.unwrap();
    let got = gateway
        .up(MEMBERS)
        .header("cache-control", "no-cache")
        .await;
    assert_eq!(got.items()[700]["wallet"], 5);
}

#[tokio::test]
async fn an_unchanged_list_is_stored_again_in_a_redis_that_has_lost_it() {
    let (vendor, table) = campus(950);
    let redis = RedisServer::start(free_port(), "").await;
    let config = format!("{table}{SYNCED}{}", store_table(&redis));
    let gateway = Gateway::start(&config).await;
    until_fresh(&gateway).await;
    command::<()>(&redis, &["FLUSHALL"]).await.unwrap();
    let refreshed = gateway.up(MEMBERS).header("cache-control", "no-cache");
    refreshed.await.is(200);
    gateway.stop().await;
    let spent = targets(&vendor).len();
    let got = Gateway::start(&config).await.up(MEMBERS).await;
    assert_eq!(got.items(), truth(&vendor));
    assert_eq!(targets(&vendor)[spent..], [""; 0]);
}

#[tokio::test]
async fn a_kept_list_that_redis_has_no_room_for_is_served_and_leaves_the_ledger_alone() {
    let (vendor, table) = campus(200);
    for user in vendor.world().lists.get_mut(MEMBERS).unwrap() {
        user["notes"] = "x".repeat(30_000).into();
    }
    let redis = RedisServer::start(free_port(), "maxmemory 4mb").await;
    let gateway = Gateway::start(&format!(
        "{table}headers.Accept-Encoding = 'identity'\n{SYNCED}{}",
        store_table(&redis)
    ))
    .await;
    assert_eq!(gateway.up(MEMBERS).await.items().len(), 200);
    gateway.until_logged("`maxmemory`").await;
    gateway
        .ask("PATCH", &format!("/up{MEMBERS}/100"))
        .json(json!({ "wallet": 5 }))
        .await
        .is(204);
    assert_eq!(gateway.up(MEMBERS).await.items()[100]["wallet"], 5);
}
