//! Spent budget and live tokens outlast the process.

use crate::support::script::{held, reply};
use crate::support::*;

const SERIAL: &str = "/api/monitoring/serialnumber";

fn state_files(site: &Site, kind: &str) -> Vec<std::path::PathBuf> {
    let paths = std::fs::read_dir(site.path("state"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .filter(|path| {
            path.file_name()
                .unwrap()
                .to_str()
                .unwrap()
                .starts_with(kind)
        })
        .collect()
}

#[tokio::test]
async fn a_clean_restart_is_exact_and_a_crash_overcounts_by_two_percent_at_most() {
    let vendor = unlimited(Kind::Intra);
    let gateway = Gateway::start(&table_of(&vendor, "up", &["1200/h"])).await;
    gateway.up(USERS).await.is(200);
    let mut gateway = gateway.stop().await.start().await;
    assert_eq!(gateway.left().await, 1196);
    for calls in [1, 13, 60] {
        let before = gateway.left().await;
        together((1..=calls).map(|id| gateway.up(&format!("{USERS}/{id}")))).await;
        gateway = gateway.crash().start().await;
        let overcount = (before - calls)
            .checked_sub(gateway.left().await)
            .expect("an undercount");
        assert!(overcount <= 24, "{overcount}");
    }
    assert_eq!(seen(&vendor).logins, 1);
}

#[tokio::test]
async fn calls_do_not_each_write_to_the_disk() {
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    gateway.up("/v2/users/1").await.is(200);
    let file = state_files(&gateway.site, "budget").remove(0);
    let before = std::fs::read(&file).unwrap();
    together((2..200).map(|id| gateway.up(&format!("{USERS}/{id}")))).await;
    assert!(std::fs::read(&file).unwrap() == before);
}

#[tokio::test]
async fn a_crash_loop_holds_one_firewall_session_and_a_clean_stop_ends_it() {
    let (vendor, mut gateway) = pair(Kind::Firewall, "").await;
    for _ in 0..30 {
        gateway.up(SERIAL).await.is(200);
        gateway = gateway.crash().start().await;
    }
    assert_eq!(seen(&vendor).logins, 1);
    let site = gateway.stop().await;
    assert!(vendor.world().tokens.is_empty());
    site.start().await.up(SERIAL).await.is(200);
    assert_eq!(seen(&vendor).unauthorized, 0);
}

#[tokio::test]
async fn sigterm_finishes_open_requests_and_exits_once_idle() {
    let script = Script::start(|_, _| held(reply("200", "finished"))).await;
    let mut gateway = Gateway::start(&format!("drain_timeout = '1h'\n{}", script.table(""))).await;
    let _idle = tokio::net::TcpStream::connect(&gateway.ports[0])
        .await
        .unwrap();
    let open = [gateway.up("/a").spawn(), gateway.up("/b").http2().spawn()];
    script.until_asked(2).await;
    gateway::signal(&gateway.child, "TERM");
    until("it is not ready", async || {
        gateway.admin("GET", "/readyz").await.status == 503
    })
    .await;
    script.release();
    for request in open {
        assert_eq!(request.await.unwrap().is(200).text(), "finished");
    }
    gateway.until_exited().await;
}

#[tokio::test]
async fn a_state_folder_that_is_taken_newer_or_unusable_stops_start_up() {
    let (_vendor, gateway) = pair(Kind::Intra, "").await;
    let refuses = async |site: &Site, cause: &str| {
        let (started, said) = site.run(&["run"]).await;
        assert!(!started, "{said}");
        assert!(said.contains(cause), "{said}");
    };
    refuses(
        &gateway.site,
        "another sluicegate is using the state folder",
    )
    .await;
    let site = gateway.stop().await;
    site.write("state/budget-x.state", "sluicegate-state 2 0\n{}");
    refuses(&site, "has format 2, from a newer sluicegate").await;
    std::fs::remove_dir_all(site.path("state")).unwrap();
    site.write("state", "");
    refuses(&site, "server.state_dir").await;
}

#[tokio::test]
async fn a_damaged_ledger_counts_as_spent_until_the_vendor_says_otherwise() {
    let damaged = async |table: String, target: &str| {
        let gateway = Gateway::start(&table).await;
        gateway.up(target).await.is(200);
        let site = gateway.stop().await;
        for file in [state_files(&site, "budget"), state_files(&site, "session")].concat() {
            std::fs::write(file, "rubbish").unwrap();
        }
        let gateway = site.start().await;
        assert!(
            gateway
                .log()
                .contains("is damaged, so its budget counts as spent")
        );
        gateway
    };
    let (_firewall, table) = roomy(Kind::Firewall);
    let gateway = damaged(table, SERIAL).await;
    gateway
        .up(SERIAL)
        .await
        .is_problem(429, "budget_exhausted", "");
    gateway.stop().await.start().await.up(SERIAL).await.is(429);

    let okta = vendor(Kind::Okta);
    let gateway = damaged(
        format!(
            "[upstreams.up]\n{}cache.persist = false",
            okta.upstream_table()
        ),
        PROJECTS,
    )
    .await;
    gateway.up(PROJECTS).await.is(200);
    assert_eq!(gateway.left().await, 9992);
}

#[tokio::test]
async fn a_store_that_cannot_be_written_stops_calls_until_it_can() {
    let (script, gateway) = Script::behind("budget.limits = ['10/h']", |_, _| {
        reply("200|Cache-Control: max-age=600", "")
    })
    .await;
    gateway.up("/cached").await.is(200);
    std::fs::rename(gateway.site.path("state"), gateway.site.path("away")).unwrap();
    gateway
        .up("/new")
        .await
        .is_problem(503, "store_unavailable", "cannot write in");
    assert_eq!(gateway.up("/cached").await.is(200).calls(), 0);
    assert_eq!(script.count(), 1);
    std::fs::rename(gateway.site.path("away"), gateway.site.path("state")).unwrap();
    until("it recovers unaided", async || {
        gateway.up("/new").await.status == 200
    })
    .await;
}

#[tokio::test]
async fn a_login_that_is_under_way_at_sigterm_is_waited_for_and_logged_out() {
    let table =
        "auth = { token_url = '/in', client_id = 'a', client_secret = 'b', logout.path = '/out' }";
    let (script, mut gateway) =
        Script::behind(table, |_, _| held(reply("200", r#"{"access_token":"t"}"#))).await;
    let caller = gateway.up("/a").spawn();
    script.until_asked(1).await;
    caller.abort();
    gateway.until_logged("caller_gone").await;
    gateway::signal(&gateway.child, "TERM");
    gateway.until_logged("draining").await;
    script.release();
    gateway.until_exited().await;
    assert_eq!(script.targets(), ["/in", "/out"]);
}
