//! Three real processes and a real Redis look like one client to the vendor.

use crate::support::fleet::{command, fleet, intra, replicas, store};
use crate::support::gateway::signal;
use crate::support::redis::{RedisServer, free_port};
use crate::support::script::{held, reply};
use crate::support::*;
use futures_util::future::join_all;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

const SERIAL: &str = "/api/monitoring/serialnumber";

/// Keeps every replica's queue full until it is dropped.
struct Load {
    addresses: Arc<Mutex<Vec<String>>>,
    served: Arc<[AtomicUsize; 3]>,
    _workers: tokio::task::JoinSet<()>,
}

impl Load {
    fn on(gateways: &[Gateway]) -> Load {
        let addresses = Arc::new(Mutex::new(
            gateways
                .iter()
                .map(|gateway| gateway.ports[0].clone())
                .collect::<Vec<_>>(),
        ));
        let served: Arc<[AtomicUsize; 3]> = Arc::default();
        let workers = (0..6).map(|worker| {
            let addresses = addresses.clone();
            let served = served.clone();
            async move {
                for n in 0..10_000 {
                    let ask = Ask::new(
                        "GET",
                        &addresses.lock()[worker % 3],
                        &format!("/up/v2/users/1?n={worker}-{n}"),
                    );
                    match ask.try_send().await {
                        Ok(got) if got.status == 200 => {
                            served[worker % 3].fetch_add(1, SeqCst);
                        }
                        _ => tokio::time::sleep(Duration::from_millis(50)).await,
                    }
                }
            }
        });
        Load {
            _workers: workers.collect(),
            addresses,
            served,
        }
    }

    async fn until_each_is_served(&self, replicas: &[usize]) {
        let before = self.served.each_ref().map(|served| served.load(SeqCst));
        until("each replica is served twice more", async || {
            replicas
                .iter()
                .all(|at| self.served[*at].load(SeqCst) >= before[*at] + 2)
        })
        .await;
    }

    async fn replace(&self, gateways: &mut Vec<Gateway>, at: usize, site: Site) {
        gateways.insert(at, site.start().await);
        self.addresses.lock()[at].clone_from(&gateways[at].ports[0]);
    }
}

async fn assert_one_client(vendor: &Vendor, load: Load, gateway: &Gateway) {
    let made = seen(vendor).calls as u64;
    load.until_each_is_served(&[0, 1, 2]).await;
    assert!(
        gateway.left().await <= 1200 - made,
        "spent budget was forgotten"
    );
    assert_eq!(seen(vendor).logins, 1);
    assert_eq!(seen(vendor).throttled, 0);
    assert_eq!(seen(vendor).unauthorized, 0);
}

#[tokio::test]
async fn one_login_and_no_429_through_a_kill_and_a_rolling_restart() {
    let (vendor, table) = intra();
    let (_redis, mut gateways) = fleet(&table, "").await;
    let load = Load::on(&gateways);
    load.until_each_is_served(&[0, 1, 2]).await;
    let site = gateways.remove(0).crash();
    load.until_each_is_served(&[1, 2]).await;
    load.replace(&mut gateways, 0, site).await;
    for at in 0..3 {
        let site = gateways.remove(at).stop().await;
        load.replace(&mut gateways, at, site).await;
    }
    assert_one_client(&vendor, load, &gateways[0]).await;
}

#[tokio::test]
async fn one_login_and_no_429_while_redis_is_frozen_killed_and_restarted_empty() {
    let (vendor, table) = intra();
    let (redis, mut gateways) = fleet(&table, "").await;
    let load = Load::on(&gateways);
    load.until_each_is_served(&[0, 1, 2]).await;
    let all_refuse = async |gateways: &[Gateway]| {
        for gateway in gateways {
            until("it refuses", async || {
                gateway
                    .up("/v2/users/2")
                    .header("cache-control", "no-cache")
                    .await
                    .status
                    == 503
            })
            .await;
            gateway
                .up("/v2/users/3")
                .await
                .is_problem(503, "store_unavailable", "Redis");
        }
    };
    signal(&redis.child, "STOP");
    all_refuse(&gateways).await;
    signal(&redis.child, "CONT");
    load.until_each_is_served(&[0, 1, 2]).await;

    let port = redis.port;
    drop(redis);
    all_refuse(&gateways).await;
    // This one comes back knowing nothing, and has to learn it all from the others.
    let site = gateways.remove(0).crash();
    load.replace(&mut gateways, 0, site).await;
    let _redis = RedisServer::start(port, "").await;
    assert_one_client(&vendor, load, &gateways[0]).await;
}

#[tokio::test]
async fn one_login_and_no_429_through_a_sentinel_failover() {
    let (vendor, table) = intra();
    let master = RedisServer::start(free_port(), "").await;
    let standby =
        RedisServer::start(free_port(), &format!("replicaof 127.0.0.1 {}", master.port)).await;
    until("it replicates", async || {
        command::<String>(&standby, &["INFO"])
            .await
            .is_some_and(|info| info.contains("link_status:up"))
    })
    .await;
    let watch = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 3000",
        master.port
    );
    let sentinel = RedisServer::start(free_port(), &watch).await;
    let sentinels = format!("sentinels = ['redis://127.0.0.1:1', '{}']", sentinel.url());
    let gateways = replicas(&(table + &store("redis://main", &sentinels))).await;
    let load = Load::on(&gateways);
    load.until_each_is_served(&[0, 1, 2]).await;
    // The standby misses the last writes, as it may in a real failure.
    signal(&standby.child, "STOP");
    command::<u32>(&master, &["CLIENT", "KILL", "TYPE", "replica"])
        .await
        .unwrap();
    load.until_each_is_served(&[0]).await;
    drop(master);
    signal(&standby.child, "CONT");
    gateways[0]
        .until_logged(&format!(
            "\"connected to Redis\",\"address\":\"127.0.0.1:{}",
            standby.port
        ))
        .await;
    assert_one_client(&vendor, load, &gateways[0]).await;
}

#[tokio::test]
async fn the_firewalls_caps_and_its_one_session_hold_across_the_fleet() {
    let (vendor, table) = roomy(Kind::Firewall);
    vendor.world().latency = Duration::from_millis(50);
    let (_redis, mut gateways) = fleet(
        &format!("{table}[callers.sdk]\nkey = 'k'\nallow = ['* **']"),
        "",
    )
    .await;
    let token = gateways[0]
        .ask("POST", "/up/api/tokenservices")
        .basic("sdk", "k")
        .await
        .header("x-auth-token");
    let asks = gateways.iter().flat_map(|gateway| {
        [
            vec![gateway.up(SERIAL); 5],
            vec![gateway.post(OBJECTS, json!({})); 5],
        ]
        .concat()
    });
    assert!(
        together(asks.map(|ask| ask.header("x-auth-token", &token)))
            .await
            .iter()
            .all(|got| got.status < 300)
    );
    assert_eq!(seen(&vendor).open[1], 2);
    assert_eq!(seen(&vendor).open_writes[1], 1);
    assert_eq!(seen(&vendor).writes, 15);
    assert!(
        gateways[1]
            .admin("GET", "/")
            .await
            .text()
            .contains("(this one)")
    );
    assert_eq!(gateways[1].metric("sluicegate_replicas", &[]).await, 3.0);
    gateways.remove(0).stop().await;
    gateways[0].up(SERIAL).key("k").await.is(200);
    assert_eq!(seen(&vendor).logins, 1);
    assert_eq!(seen(&vendor).logouts, 0);
    vendor.world().tokens.clear();
    assert!(
        together(
            gateways
                .iter()
                .flat_map(|gateway| vec![gateway.up(SERIAL).key("k"); 5])
        )
        .await
        .iter()
        .all(|got| got.status == 200)
    );
    assert_eq!(seen(&vendor).logins, 2);
}

#[tokio::test]
async fn a_dead_replicas_login_lease_and_permit_pass_to_another() {
    let play = |asked: &Asked, n| match asked.path() {
        "/token" if n == 0 => held(Vec::new()),
        "/token" => reply("200", r#"{"access_token":"t"}"#),
        _ => reply("200", ""),
    };
    let script = Script::start(play).await;
    let table =
        script.table("budget.concurrency = 1\nauth = { token_url = '/token', client_id = 'a', client_secret = 'b' }");
    let (_redis, mut gateways) = fleet(&table, "").await;
    let _lost = tokio::spawn(gateways[0].up("/a").try_send());
    script.until_asked(1).await;
    let others = [gateways[1].up("/a").spawn(), gateways[2].up("/b").spawn()];
    gateways.remove(0).crash();
    assert!(
        join_all(others)
            .await
            .iter()
            .all(|got| got.as_ref().unwrap().status == 200)
    );
    assert_eq!(
        script
            .targets()
            .iter()
            .filter(|target| *target == "/token")
            .count(),
        2
    );
}

#[tokio::test]
async fn redis_can_need_tls_and_a_password_and_a_replica_with_another_secret_spends_nothing() {
    let authority = pki::Authority::create();
    let files = Site::new("");
    let port = free_port();
    authority.issue("127.0.0.1").install(&files);
    files.write("ca.pem", authority.pem());
    let [cert, key, ca] =
        ["gw.crt", "gw.key", "ca.pem"].map(|name| files.path(name).display().to_string());
    let config = format!(
        "port 0\ntls-port PORT\ntls-cert-file {cert}\ntls-key-file {key}\ntls-auth-clients no\nrequirepass opener"
    );
    let _redis = RedisServer::start(port, &config).await;
    let script = Script::start(|_, _| reply("200", "")).await;
    let config = |password: &str, trust: &str, secret: &str| {
        let store = format!(
            "[store]\nredis_url = 'rediss://127.0.0.1:{port}'\npassword = '{password}'\nsecret = '{secret}'\n{trust}"
        );
        script.table("") + &store
    };
    let trust = format!("ca_file = '{ca}'");
    let secret = "sixteen characters";
    let right = Gateway::start(&config("opener", &trust, secret)).await;
    right.up("/a").await.is(200);
    assert!(right.site.run(&["check", "--connect"]).await.0);
    for (wrong, cause) in [
        (config("wrong", &trust, secret), "cannot reach Redis"),
        (config("opener", "", secret), "certificate"),
        (
            config("opener", &trust, "seventeen characters"),
            "store.secret",
        ),
    ] {
        Gateway::start(&wrong)
            .await
            .up("/a")
            .await
            .is_problem(503, "store_unavailable", cause);
    }
    assert_eq!(script.count(), 1);
}

#[tokio::test]
async fn a_refusal_is_shared_and_so_is_its_end() {
    let (vendor, table) = roomy(Kind::Firewall);
    let (_redis, gateways) = fleet(&table, "").await;
    let secrets = std::mem::take(&mut vendor.world().secrets);
    for gateway in &gateways {
        gateway.up(SERIAL).await.is(502);
    }
    vendor.world().secrets = secrets;
    gateways[0].admin("POST", "/reload").await.is(200);
    gateways[0].up(SERIAL).await.is(200);
    until("the others know", async || {
        gateways[1].status().await["login"]["state"] == "logged_in"
    })
    .await;
    vendor.world().tokens.clear();
    gateways[1].up(SERIAL).await.is(200);
    assert_eq!(seen(&vendor).refused_logins, 1);
}
