//! One wrong password draws fewer than three refusals, however many firewalls and replicas have it.

use crate::support::redis::{RedisServer, free_port};
use crate::support::script::{held, reply};
use crate::support::*;

const SERIAL: &str = "/api/monitoring/serialnumber";
const RIGHT: &str = "the right password";
const BASIC: &str = "auth.type = 'basic'";

/// Firewalls that share an account, and are `fw0`, `fw1` and so on.
struct Network(Vec<Vendor>);

impl Network {
    fn of(count: usize) -> Network {
        let network = Network((0..count).map(|_| vendor(Kind::Firewall)).collect());
        network.set_password(RIGHT);
        network
    }

    fn set_password(&self, password: &str) {
        for device in &self.0 {
            device.world().secrets = vec![password.into()];
            device.world().tokens.clear();
        }
    }

    /// `more` continues each upstream's table.
    fn config(&self, password: &str, more: &str) -> String {
        let table = |(n, device): (usize, &Vendor)| {
            let table = device.upstream_table();
            let lines: Vec<&str> = table
                .lines()
                .filter(|line| !line.starts_with("auth.password"))
                .collect();
            format!(
                "[upstreams.fw{n}]\n{}\nauth.password = '{password}'\n{more}\n",
                lines.join("\n")
            )
        };
        self.0.iter().enumerate().map(table).collect()
    }

    fn refusals(&self) -> usize {
        self.0
            .iter()
            .map(|device| seen(device).refused_logins)
            .sum()
    }

    /// Reads from every firewall at once, and returns the statuses.
    async fn read_all(&self, gateway: &Gateway) -> Vec<u16> {
        let reads = (0..self.0.len()).map(|n| gateway.get(&format!("/fw{n}{SERIAL}")));
        together(reads).await.iter().map(|got| got.status).collect()
    }
}

#[tokio::test]
async fn a_mistyped_password_is_refused_twice_and_the_pause_survives_a_restart() {
    for kind in ["", BASIC] {
        let network = Network::of(12);
        let mut gateway = Gateway::start(&network.config("mistyped", kind)).await;
        for _ in 0..3 {
            network.read_all(&gateway).await;
            gateway = gateway.crash().start().await;
        }
        assert_eq!(network.refusals(), 2, "{kind}");
        assert_eq!(network.read_all(&gateway).await, [502; 12], "{kind}");
        assert_eq!(
            gateway.metric("sluicegate_login_failing", &[]).await,
            12.0,
            "{kind:?}"
        );
        let got = gateway.get(&format!("/fw11{SERIAL}")).await;
        got.is_problem(502, "login_failed", "might lock the account");

        gateway.site.configure(&network.config(RIGHT, kind));
        until("the right password is in use", async || {
            network.read_all(&gateway).await == [200; 12]
        })
        .await;
        assert_eq!(network.refusals(), 2, "{kind}");
    }
}

#[tokio::test]
async fn check_and_kept_lists_try_a_mistyped_password_on_two_of_forty() {
    let network = Network::of(40);
    let keep = format!("keep = [{{ path = '{OBJECTS}', every = '1h' }}]");
    let site = Site::new(&network.config("mistyped", &keep));
    let (passed, said) = site.run(&["check", "--connect"]).await;
    assert!(!passed, "{said}");
    assert_eq!(said.matches("they are not sent here").count(), 38, "{said}");
    assert_eq!(network.refusals(), 2);

    let gateway = site.start().await;
    until("every login is failing", async || {
        gateway.metric("sluicegate_login_failing", &[]).await == 40.0
    })
    .await;
    assert_eq!(network.refusals(), 4);
}

#[tokio::test]
async fn replicas_share_the_two_tries_and_a_reload_at_one_ends_the_pause_for_all() {
    let network = Network::of(6);
    let redis = RedisServer::start(free_port(), "").await;
    let config = network.config("not set yet", "") + &store_table(&redis);
    let replicas = [Gateway::start(&config).await, Gateway::start(&config).await];
    tokio::join!(
        network.read_all(&replicas[0]),
        network.read_all(&replicas[1])
    );
    assert_eq!(network.refusals(), 2);

    network.set_password("not set yet");
    replicas[0].admin("POST", "/reload").await.is(200);
    assert_eq!(network.read_all(&replicas[0]).await, [200; 6]);
    until("the other replica works", async || {
        network.read_all(&replicas[1]).await == [200; 6]
    })
    .await;
}

#[tokio::test]
async fn a_password_that_is_changed_centrally_is_refused_twice() {
    let network = Network::of(12);
    let gateway = Gateway::start(&network.config(RIGHT, "")).await;
    assert_eq!(network.read_all(&gateway).await, [200; 12]);
    network.set_password("changed");
    assert_eq!(network.read_all(&gateway).await, [502; 12]);
    gateway.stop().await;
    assert_eq!(network.refusals(), 2, "logouts carry the password too");
}

#[tokio::test]
async fn logouts_stop_at_the_first_that_a_new_password_is_refused_for() {
    let network = Network::of(12);
    let gateway = Gateway::start(&network.config(RIGHT, "")).await;
    assert_eq!(network.read_all(&gateway).await, [200; 12]);
    gateway.reconfigure(&network.config("mistyped", "")).await;
    gateway.stop().await;
    assert_eq!(network.refusals(), 1);
}

#[tokio::test]
async fn a_firewall_with_its_own_password_stops_no_other() {
    for kind in ["", BASIC] {
        let network = Network::of(12);
        network.0[0].world().secrets = vec!["its own".into()];
        let gateway = Gateway::start(&network.config(RIGHT, kind)).await;
        for _ in 0..3 {
            assert_ne!(
                gateway.get(&format!("/fw0{SERIAL}")).await.status,
                200,
                "{kind:?}"
            );
        }
        for _ in 0..3 {
            assert_eq!(network.read_all(&gateway).await[1..], [200; 11], "{kind}");
        }
        assert!(network.refusals() <= 2, "{kind}: {}", network.refusals());
    }
}

#[tokio::test]
async fn one_forbidden_request_to_each_firewall_pauses_none() {
    let network = Network::of(12);
    let gateway = Gateway::start(&network.config(RIGHT, BASIC)).await;
    for device in &network.0 {
        device.world().forbidden.push(OBJECTS.into());
    }
    for got in together((0..36).map(|n| gateway.get(&format!("/fw{}{OBJECTS}/{n}", n % 12)))).await
    {
        got.is(401);
    }
    assert_eq!(network.read_all(&gateway).await, [200; 12]);
}

/// `/version` checks nothing, `/forbidden/…` refuses everybody, and the rest wants `ops:right`.
fn basic_api(asked: &Asked, _: usize) -> Vec<Act> {
    let is_right = asked.header("authorization") == "Basic b3BzOnJpZ2h0";
    match asked.path() {
        path if path.starts_with("/version") => reply("200", ""),
        path if !is_right || path.starts_with("/forbidden") => reply("401", ""),
        path if path.starts_with("/slow") => held(reply("200", "")),
        _ => reply("200", ""),
    }
}

fn wrong_passwords(script: &Script) -> usize {
    let is_wrong =
        |asked: &&Asked| !["", "Basic b3BzOnJpZ2h0"].contains(&asked.header("authorization"));
    let asked = script.asked();
    asked
        .iter()
        .filter(is_wrong)
        .filter(|asked| !asked.path().starts_with("/version"))
        .count()
}

#[tokio::test]
async fn a_path_that_checks_no_password_does_not_vouch_for_a_wrong_one() {
    for at_once in [false, true] {
        let auth = "auth = { username = 'ops', password = 'wrong' }";
        let (script, gateway) = Script::behind(auth, basic_api).await;
        gateway.up("/version").await.is(200);
        let reads = (0..30).map(|n| gateway.up(&format!("/things/{n}")));
        if at_once {
            together(reads).await;
        } else {
            for read in reads {
                read.await;
                gateway.up("/version").await;
            }
        }
        assert_eq!(wrong_passwords(&script), 2, "at once: {at_once}");

        let gateway = gateway.crash().start().await;
        gateway
            .up("/things/1")
            .await
            .is_problem(502, "login_failed", "keeps refusing");
        assert_eq!(wrong_passwords(&script), 2, "at once: {at_once}");
    }
}

#[tokio::test]
async fn with_a_probe_path_no_number_of_public_paths_vouches_for_a_wrong_password() {
    let auth = "auth = { username = 'ops', password = 'wrong', probe_path = '/me' }";
    let (script, gateway) = Script::behind(auth, basic_api).await;
    gateway.post("/version", json!({})).await.is(200);
    for n in 0..3 {
        gateway.up(&format!("/version/{n}")).await;
    }
    together((0..30).map(|n| gateway.up(&format!("/things/{n}")))).await;
    assert_eq!(wrong_passwords(&script), 2);
}

#[tokio::test]
async fn a_vendor_that_says_403_to_a_wrong_password_is_found_out_by_the_probe() {
    let auth = "auth = { username = 'ops', password = 'wrong', probe_path = '/me' }";
    let (script, gateway) = Script::behind(auth, |_, _| reply("403", "")).await;
    for n in 0..20 {
        gateway.up(&format!("/things/{n}")).await;
    }
    assert_eq!(script.targets(), ["/things/0", "/me"]);
}

#[tokio::test]
async fn calls_go_side_by_side_once_the_password_has_worked() {
    let auth = "auth = { username = 'ops', password = 'right' }";
    let (script, gateway) = Script::behind(auth, basic_api).await;
    gateway.up("/things/1").await.is(200);
    let reads: Vec<_> = (0..30)
        .map(|n| gateway.up(&format!("/slow/{n}")).spawn())
        .collect();
    // The first read, its control call, and the thirty.
    script.until_asked(32).await;
    script.release();
    for read in reads {
        read.await.unwrap().is(200);
    }
    assert_eq!(script.count(), 32);
}

#[tokio::test]
async fn calls_that_lack_a_permission_do_not_try_the_next_password() {
    let auth = "auth = { username = 'ops', password = 'right', next_secret = 'not set yet' }";
    let (script, gateway) = Script::behind(auth, basic_api).await;
    gateway.up("/things/1").await.is(200);
    for n in 0..20 {
        gateway.up(&format!("/forbidden/{n}")).await.is(401);
    }
    for got in together((0..20).map(|n| gateway.up(&format!("/forbidden/{n}")))).await {
        got.is(401);
    }
    assert_eq!(wrong_passwords(&script), 0);
    gateway.up("/things/2").await.is(200);
}

#[tokio::test]
async fn a_probe_or_control_call_that_the_vendor_fails_pauses_no_password() {
    // The third call is the probe, and the fourth its control call.
    for (unlucky, status) in [(2, "500"), (3, "500"), (3, "429|Retry-After: 1")] {
        let auth = "auth = { username = 'ops', password = 'right' }";
        let (script, gateway) = Script::behind(auth, move |asked, count| {
            if count == unlucky {
                reply(status, "")
            } else {
                basic_api(asked, count)
            }
        })
        .await;
        gateway.up("/things/1").await.is(200);
        for n in 0..4 {
            gateway.up(&format!("/forbidden/{n}")).await.is(401);
        }
        gateway.up("/things/2").await.is(200);
        assert_eq!(
            script.targets()[unlucky],
            "/things/1",
            "{status} at call {unlucky}"
        );
    }
}

#[tokio::test]
async fn the_next_password_takes_over_on_every_firewall_after_two_refusals_at_most() {
    for kind in ["", BASIC] {
        let network = Network::of(12);
        let config = network.config(
            "the old one",
            &format!("{kind}\nauth.next_secret = '{RIGHT}'"),
        );
        let gateway = Gateway::start(&config).await;
        assert_eq!(network.read_all(&gateway).await, [200; 12], "{kind}");
        assert_eq!(network.refusals(), 2, "{kind}");
    }
}
