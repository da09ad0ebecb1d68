//! What a network team's pollers, kept lists and forty firewalls cost.

use crate::support::pki::Authority;
use crate::support::*;
use crate::{megabytes, table};

const POLLERS: &str = "5";
const ITEMS: usize = 5000;
const KEPT: [&str; 3] = [
    OBJECTS,
    "/api/objects/networkservices",
    "/api/objects/networkobjectgroups",
];
const REFRESHES: usize = 5;
const FIREWALLS: usize = 40;

pub async fn run() {
    pollers().await;
    kept_lists().await;
    forty().await;
}

async fn poll(address: &str, user: &str, password: &str, headers: Value) -> Value {
    let port = address.rsplit(':').next().unwrap();
    python_client(
        "poller.py",
        &[port, user, password, POLLERS, &headers.to_string()],
    )
    .await
}

async fn pollers() {
    let direct = vendor(Kind::Firewall);
    let password = direct.world().secrets[0].clone();
    // The device refuses a call without these, which the driver does not send. The gateway adds them.
    let headers = json!({ "User-Agent": "REST API Agent", "Accept": "application/json" });
    let expected = poll(&direct.url, sandbox::world::ACCOUNT, &password, headers).await;

    let device = vendor(Kind::Firewall);
    let site = Site::new(&format!(
        "[upstreams.fw]\n{}
[callers.poller]
key = 'poller-key'
allow = ['READ fw/api/**', 'READ_SECRETS fw/api/cli']
[[listeners]]
listen = '127.0.0.1:0'
upstream = 'fw'
tls = {{ cert = 'gw.crt', key = 'gw.key' }}",
        device.upstream_table()
    ));
    Authority::create().issue("127.0.0.1").install(&site);
    let gateway = site.start().await;
    let answers = poll(&gateway.ports[2], "poller", "poller-key", json!({})).await;
    assert_eq!(answers, expected, "the answers are those of the device");
    table("napalm-asa pollers | Device calls, direct | Through the gateway");
    println!(
        "| {POLLERS} | {} | {} |",
        seen(&direct).calls,
        seen(&device).calls
    );
}

async fn kept_lists() {
    const EVERY: u64 = 2;
    let device = vendor(Kind::Firewall);
    let mut config = format!("[upstreams.up]\n{}", device.upstream_table());
    for path in KEPT {
        let object = |n| json!({ "objectId": format!("object-{n}") });
        device
            .world()
            .lists
            .insert(path.into(), (0..ITEMS).map(object).collect());
        config += &format!(
            "[[upstreams.up.keep]]\npath = '{path}'\nevery = '{EVERY}s'\nfull_every = '1h'\n"
        );
    }
    let gateway = Gateway::start(&config).await;
    for path in KEPT {
        assert_eq!(gateway.up(path).await.items().len(), ITEMS);
    }
    let first = seen(&device).calls;
    let until_refreshed = async |rounds: usize| {
        let wanted = (rounds * KEPT.len()) as f64;
        let refreshes = async || gateway.metric("sluicegate_kept_refreshes_total", &[]).await;
        until("the lists are refreshed", async || {
            refreshes().await >= wanted
        })
        .await;
        seen(&device).calls
    };
    // The first reads end at different times, and the lists fall into step after them.
    let before = until_refreshed(3).await;
    let after = until_refreshed(3 + REFRESHES).await;
    table(
        "Kept lists | Calls to log in and read them | Refreshes of each, unchanged | Calls for those",
    );
    println!(
        "| {} of {ITEMS} | {first} | {REFRESHES} | {} |",
        KEPT.len(),
        after - before
    );
}

async fn forty() {
    let devices: Vec<Vendor> = (0..FIREWALLS).map(|_| vendor(Kind::Firewall)).collect();
    let mut config = format!("[upstreams.fw1]\n{}", devices[0].upstream_table());
    for (index, device) in devices.iter().enumerate().skip(1) {
        device.world().secrets = devices[0].world().secrets.clone();
        let (number, url, pin) = (index + 1, &device.url, device.pin.as_ref().unwrap());
        config += &format!(
            "\n[upstreams.fw{number}]\nlike = 'fw1'\nurl = '{url}'\ntls.pin_sha256 = '{pin}'\n"
        );
    }
    config += "
[callers.poller]
key = 'poller-key'
allow = ['READ fw*/api/**']

[[listeners]]
listen = '127.0.0.1:0'
upstream_from_host = true
tls = { cert = 'gw.crt', key = 'gw.key' }
";
    let site = Site::new(&config);
    Authority::create().issue("*.gw.example.net").install(&site);
    let gateway = site.start().await;
    let started = megabytes(&gateway.child, "VmRSS");
    for number in 1..=FIREWALLS {
        let ask = gateway.get(&format!("/fw{number}{OBJECTS}"));
        ask.key("poller-key").await.is(200);
    }
    let used = megabytes(&gateway.child, "VmRSS");
    let lines = config.lines().filter(|line| !line.is_empty()).count();
    let build = if cfg!(debug_assertions) {
        "debug"
    } else {
        "release"
    };
    table("Firewalls | Lines of config | Idle, MB | After a list from each, MB | Build");
    println!("| {FIREWALLS} | {lines} | {started:.1} | {used:.1} | {build} |");
}
