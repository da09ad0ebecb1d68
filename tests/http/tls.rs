//! No credential is written to a server that has not proved itself.

use crate::support::pki::{Authority, Issued};
use crate::support::sandbox::Identity;
use crate::support::*;

/// The stand-in's table with `trust` in place of its pin.
fn trusting(vendor: &Vendor, trust: &str) -> String {
    named_trusting("up", vendor, trust)
}

fn named_trusting(name: &str, vendor: &Vendor, trust: &str) -> String {
    let table = vendor.upstream_table();
    format!(
        "[upstreams.{name}]\n{}{trust}\n",
        table.split("tls.").next().unwrap()
    )
}

async fn refused(vendor: &Vendor, gateway: &Gateway, cause: &str) {
    let got = gateway.up(OBJECTS).await;
    assert!(
        got.is_problem(502, "upstream_unreachable", cause)
            .text()
            .to_lowercase()
            .replace(':', "")
            .contains(vendor.pin.as_ref().unwrap())
    );
    assert_eq!(seen(vendor).calls, 0);
}

#[tokio::test]
async fn a_wrong_certificate_is_refused_before_any_request() {
    let firewall = vendor(Kind::Firewall);
    refused(
        &firewall,
        &Gateway::start(&trusting(&firewall, "")).await,
        "its certificate",
    )
    .await;
    let wrong = format!("tls.pin_sha256 = '{}'", "ab".repeat(32));
    refused(
        &firewall,
        &Gateway::start(&trusting(&firewall, &wrong)).await,
        "does not match `tls.pin_sha256`",
    )
    .await;
}

#[tokio::test]
async fn a_pin_works_with_colons_and_among_several() {
    let firewall = vendor(Kind::Firewall);
    let pairs: Vec<String> = hex::decode(firewall.pin.as_ref().unwrap())
        .unwrap()
        .iter()
        .map(|byte| format!("{byte:02X}"))
        .collect();
    let pins = format!(
        "tls.pin_sha256 = ['{}', 'sha256 Fingerprint={}']",
        "ab".repeat(32),
        pairs.join(":")
    );
    Gateway::start(&trusting(&firewall, &pins))
        .await
        .up(OBJECTS)
        .await
        .is(200);
}

#[tokio::test]
async fn the_pinned_certificate_is_no_use_without_its_key() {
    let real = Identity::self_signed().unwrap();
    let other = Identity::self_signed().unwrap();
    let impostor = Vendor::start_as(
        Kind::Firewall,
        Some(Identity {
            certificate: real.certificate,
            key: other.key,
        }),
    )
    .unwrap();
    let gateway = Gateway::start(&format!("[upstreams.up]\n{}", impostor.upstream_table())).await;
    gateway
        .up(OBJECTS)
        .await
        .is_problem(502, "upstream_unreachable", "handshake failed");
    assert_eq!(seen(&impostor).calls, 0);
}

#[tokio::test]
async fn an_authority_is_checked_with_the_ip_address_and_for_one_upstream_only() {
    let ours = Authority::create();
    let other = Authority::create();
    for (issued, cause) in [
        (ours.issue("127.0.0.1"), None),
        (ours.issue("127.0.0.2"), Some("not valid for name")),
        (
            other.issue("127.0.0.1"),
            Some("not signed by a trusted authority"),
        ),
    ] {
        let firewall = Vendor::start_as(Kind::Firewall, issued.identity()).unwrap();
        let untrusting = named_trusting("untrusting", &firewall, "");
        let site = Site::new(&(trusting(&firewall, "tls.ca_file = 'ca.pem'") + &untrusting));
        site.write("ca.pem", ours.pem());
        let gateway = site.start().await;
        match cause {
            Some(cause) => refused(&firewall, &gateway, cause).await,
            None => assert_eq!(gateway.up(OBJECTS).await.items().len(), 250, "{cause:?}"),
        }
        gateway.get(&format!("/untrusting{OBJECTS}")).await.is(502);
    }
}

#[tokio::test]
async fn the_systems_roots_are_trusted_by_default() {
    let authority = Authority::create();
    let firewall =
        Vendor::start_as(Kind::Firewall, authority.issue("localhost").identity()).unwrap();
    let site = Site::new(&trusting(&firewall, "").replace("127.0.0.1", "localhost"));
    site.write("roots.pem", authority.pem());
    let mut command = site.command(&["run"]);
    command.env("SSL_CERT_FILE", site.path("roots.pem"));
    site.launch(command).await.up(OBJECTS).await.is(200);
}

#[tokio::test]
async fn turning_the_check_off_works_and_warns() {
    let firewall = vendor(Kind::Firewall);
    let gateway = Gateway::start(&trusting(&firewall, "tls.verify = false")).await;
    gateway.up(OBJECTS).await.is(200);
    assert!(
        gateway
            .log()
            .lines()
            .any(|line| line.contains("WARN") && line.contains("upstreams.up.tls.verify is false"))
    );
}

async fn made_by_openssl(site: &Site, script: &str) -> Issued {
    let mut shell = std::process::Command::new("sh");
    shell.args(["-ec", script]).current_dir(site.path(""));
    let (worked, printed) = gateway::output(shell).await;
    assert!(worked, "{printed}");
    let read = |name| std::fs::read_to_string(site.path(name)).unwrap();
    Issued {
        certificate: read("fw.crt"),
        key: read("fw.key"),
    }
}

#[tokio::test]
async fn certificates_as_appliances_and_openssl_make_them_work() {
    let site = Site::new("");
    let request = "openssl req -newkey rsa:2048 -nodes -keyout fw.key -subj /CN=asa";
    let no_extensions = made_by_openssl(
        &site,
        &format!("{request} -out fw.csr; openssl x509 -req -in fw.csr -signkey fw.key -out fw.crt"),
    )
    .await;
    let firewall = Vendor::start_as(Kind::Firewall, no_extensions.identity()).unwrap();
    Gateway::start(&format!("[upstreams.up]\n{}", firewall.upstream_table()))
        .await
        .up(OBJECTS)
        .await
        .is(200);

    for (address, status) in [("127.0.0.1", 200), ("127.0.0.2", 502)] {
        let own_authority = made_by_openssl(
            &site,
            &format!("{request} -x509 -addext subjectAltName=IP:{address} -out fw.crt"),
        )
        .await;
        let firewall = Vendor::start_as(Kind::Firewall, own_authority.identity()).unwrap();
        site.configure(&trusting(&firewall, "tls.ca_file = 'fw.crt'"));
        site.start().await.up(OBJECTS).await.is(status);
    }
}

#[tokio::test]
async fn every_listener_can_speak_tls_and_takes_a_new_certificate_live() {
    let (_vendor, table) = roomy(Kind::Intra);
    let first = Authority::create();
    let second = Authority::create();
    let tls = "tls = { cert = 'gw.crt', key = 'gw.key' }";
    let site = Site::new(&format!(
        "{tls}\nadmin_{tls}\n{table}[[listeners]]\nlisten = '127.0.0.1:0'\nupstream = 'up'\n{tls}"
    ));
    first.issue("127.0.0.1").install(&site);
    let gateway = site.start().await;
    gateway
        .admin("GET", "/healthz")
        .tls(&first.pem())
        .await
        .is(200);
    assert_eq!(
        gateway
            .up(USERS)
            .tls(&first.pem())
            .http2()
            .await
            .items()
            .len(),
        250
    );
    let page = Ask::new("GET", &gateway.ports[2], "/v2/users?page=2")
        .tls(&first.pem())
        .await;
    assert!(
        page.header("link")
            .contains(&format!("<https://{}/v2/users?page=3>", gateway.ports[2]))
    );
    assert!(gateway.up(USERS).try_send().await.is_err());

    second.issue("127.0.0.1").install(&site);
    until("the new certificate is served", async || {
        gateway
            .up(USERS)
            .tls(&second.pem())
            .try_send()
            .await
            .is_ok()
    })
    .await;
}
