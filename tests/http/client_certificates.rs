//! Client certificates, and the cause that each failed handshake is given. The server is OpenSSL's.

use crate::support::gateway::output;
use crate::support::pki::Authority;
use crate::support::redis::free_port;
use crate::support::script::reply;
use crate::support::*;
use std::process::{Command, Stdio};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const OWN: &str = "tls.cert = 'gw.crt'\ntls.key = 'gw.key'";

/// `openssl s_server` with a new key of `bits`, and a site whose config pins it. `more` continues that config.
async fn openssl(bits: u32, options: &str, callers: &Authority, more: &str) -> (Running, Site) {
    let site = Site::new("");
    let address = format!("127.0.0.1:{}", free_port());
    site.write("callers.pem", callers.pem());
    let command = |arguments: String| {
        let mut command = Command::new("openssl");
        command
            .args(arguments.split_whitespace())
            .current_dir(site.path(""));
        command
    };
    let (made, printed) = output(command(format!(
        "req -x509 -newkey rsa:{bits} -nodes -subj /CN=vendor -keyout v.key -out v.crt"
    )))
    .await;
    assert!(made, "{printed}");
    let (_, pin) = output(command("x509 -in v.crt -noout -fingerprint -sha256".into())).await;
    let mut server = command(format!(
        "s_server -www -accept {address} -cert v.crt -key v.key -CAfile callers.pem {options}"
    ));
    let server = Running(
        server
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    until("OpenSSL is up", async || {
        TcpStream::connect(&address).await.is_ok()
    })
    .await;
    site.configure(&format!(
        "[upstreams.up]\nurl = 'https://{address}'\ntls.pin_sha256 = '{}'\n{more}",
        pin.trim()
    ));
    (server, site)
}

async fn both_say(gateway: &Gateway, cause: &str) {
    gateway
        .up("/")
        .await
        .is_problem(502, "upstream_unreachable", cause);
    let (passed, printed) = gateway.site.run(&["check", "--connect"]).await;
    assert!(!passed, "{printed}");
    assert!(printed.contains(cause), "{printed}");
}

#[tokio::test]
async fn a_client_certificate_is_shown_and_a_new_one_is_taken_live() {
    for version in ["-tls1_2", "-tls1_3"] {
        let trusted = Authority::create();
        let (_server, site) = openssl(
            2048,
            &format!("{version} -Verify 1 -verify_return_error"),
            &trusted,
            OWN,
        )
        .await;
        Authority::create().issue("stranger").install(&site);
        let gateway = site.start().await;
        both_say(&gateway, "refused the client certificate").await;
        trusted.issue("gateway").install(&site);
        until("the new certificate is shown", async || {
            gateway.up("/").await.status == 200
        })
        .await;
        let (passed, printed) = site.run(&["check", "--connect"]).await;
        assert!(passed, "{printed}");
        assert!(printed.contains("shown, and not refused"), "{printed}");
    }
}

#[tokio::test]
async fn each_failed_handshake_names_its_cause_and_remedy() {
    for (bits, options, cause) in [
        (
            2048,
            "-tls1_2 -Verify 1",
            "demands a client certificate. Set `tls.cert`",
        ),
        (
            2048,
            "-tls1_3 -Verify 1",
            "demands a client certificate. Set `tls.cert`",
        ),
        (1024, "-cipher DEFAULT@SECLEVEL=0", "RSA key of 1024 bits"),
        (
            2048,
            "-tls1_2 -cipher AES128-SHA",
            "share no cipher. Enable",
        ),
        (
            2048,
            "-tls1_1 -cipher DEFAULT@SECLEVEL=0",
            "neither TLS 1.2 nor 1.3",
        ),
    ] {
        let (_server, site) = openssl(bits, options, &Authority::create(), "").await;
        both_say(&site.start().await, cause).await;
    }
    let plain = Script::behind("", |_, _| reply("200", "")).await.1;
    both_say(
        &Gateway::start(&format!(
            "[upstreams.up]\nurl = 'https://{}'",
            plain.ports[0]
        ))
        .await,
        "does not speak TLS",
    )
    .await;
}

#[tokio::test]
async fn a_certificate_that_cannot_be_used_is_a_config_error() {
    let authority = Authority::create();
    for (scheme, more, cause) in [
        ("https", "tls.cert = 'gw.crt'", "give both"),
        (
            "https",
            "tls = { cert = 'gw.crt', key = 'other.key' }",
            "do not work together",
        ),
        (
            "https",
            "tls = { cert = 'gw.key', key = 'gw.key' }",
            "holds no PEM certificate",
        ),
        ("http", OWN, "needs an https:// URL"),
    ] {
        let site = Site::new(&format!(
            "[upstreams.up]\nurl = '{scheme}://127.0.0.1:1'\n{more}"
        ));
        authority.issue("gateway").install(&site);
        site.write("other.key", authority.issue("other").key);
        let (valid, printed) = site.run(&["check"]).await;
        assert!(!valid, "{printed}");
        assert!(printed.contains(cause), "{printed}");
    }
}

#[tokio::test]
async fn a_reset_during_the_handshake_is_retried_and_costs_no_budget() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let table = format!(
        "[upstreams.up]\nurl = 'https://{}'\ntls.verify = false\nbudget.limits = ['10/h']\n",
        listener.local_addr().unwrap()
    );
    let acceptor = Authority::create().issue("127.0.0.1").acceptor();
    tokio::spawn(async move {
        for _ in 0..3 {
            let (mut tcp, _) = listener.accept().await.unwrap();
            tcp.read_u8().await.unwrap();
            tcp.set_zero_linger().unwrap();
        }
        let mut stream = acceptor
            .accept(listener.accept().await.unwrap().0)
            .await
            .unwrap();
        stream.read_u8().await.unwrap();
        stream
            .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
            .await
            .unwrap();
        stream.read_to_end(&mut Vec::new()).await
    });
    let once = Gateway::start(&format!("{table}retries = 0")).await;
    once.up("/a")
        .await
        .is_problem(502, "upstream_unreachable", "during the TLS handshake");
    let gateway = Gateway::start(&table).await;
    gateway.up("/a").await.is(200);
    assert_eq!(gateway.left().await, 9);
}
