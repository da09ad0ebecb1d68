//! Vendors behind a real forward proxy, tinyproxy.

use crate::support::gateway::output;
use crate::support::pki::Authority;
use crate::support::script::reply;
use crate::support::tinyproxy::{PASSWORD, Tinyproxy};
use crate::support::*;
use tokio::net::{TcpListener, TcpStream};

#[tokio::test]
async fn calls_go_through_a_tunnel_and_the_pin_is_checked_end_to_end() {
    let proxy = Tinyproxy::start("").await;
    let (firewall, table) = roomy(Kind::Firewall);
    let table = format!("{table}proxy = '{}'", proxy.url());
    let impostor =
        Gateway::start(&table.replace(firewall.pin.as_ref().unwrap(), &"ab".repeat(32))).await;
    impostor
        .up(OBJECTS)
        .await
        .is_problem(502, "upstream_unreachable", "pin the new one");
    assert_eq!(seen(&firewall).calls, 0);

    let gateway = Gateway::start(&table).await;
    assert_eq!(gateway.up(OBJECTS).await.items().len(), 250);
    assert!(proxy.tunnels_to(&firewall.url) >= 2);
    let (passed, printed) = gateway.site.run(&["check", "--connect", "--print"]).await;
    assert!(passed, "{printed}");
    assert!(
        printed.contains(&format!("a tunnel through {}", proxy.address)),
        "{printed}"
    );
    assert!(!printed.contains("planted"));
    assert!(!gateway.log().contains("planted"));
}

#[tokio::test]
async fn a_plain_vendor_and_a_login_on_another_server_are_tunnelled_too() {
    let proxy = Tinyproxy::start("").await;
    let login = Script::start(|_, _| reply("200", r#"{"access_token":"t"}"#)).await;
    let more = format!(
        "proxy = '{}'\nauth = {{ token_url = '{}/token', client_id = 'a', client_secret = 'b' }}",
        proxy.url(),
        login.url
    );
    let (script, gateway) = Script::behind(&more, |_, _| reply("200", "")).await;
    for _ in 0..3 {
        gateway.up("/a").await.is(200);
    }
    assert_eq!(proxy.tunnels_to(&login.url), 1);
    assert_eq!(proxy.tunnels_to(&script.url), 1);
    assert!(
        script
            .asked()
            .iter()
            .chain(&login.asked())
            .all(|asked| asked.header("proxy-authorization").is_empty())
    );
}

#[tokio::test]
async fn a_refusal_names_the_proxy_costs_no_budget_and_shows_no_password() {
    let proxy = Tinyproxy::start("").await;
    let strict = Tinyproxy::start("ConnectPort 443").await;
    let script = Script::start(|_, _| reply("200", "")).await;
    let address = &*proxy.address;
    let nobody = "127.0.0.1:1";
    for (url, vendor, named, cause) in [
        (
            address.to_owned(),
            &*script.url,
            address,
            "wants a login (407)",
        ),
        (
            format!("http://ops:planted-wrong@{address}"),
            &script.url,
            address,
            "refused the user and password",
        ),
        (
            strict.url(),
            &script.url,
            &strict.address,
            "refused a tunnel",
        ),
        (
            proxy.url(),
            "http://127.0.0.1:1",
            address,
            "could not open a tunnel",
        ),
        (
            format!("http://ops:{PASSWORD}@{nobody}"),
            &script.url,
            nobody,
            "gave no connection",
        ),
    ] {
        let gateway = Gateway::start(&format!(
            "[upstreams.up]\nurl = '{vendor}'\nproxy = '{url}'\nbudget.limits = ['10/h']"
        ))
        .await;
        let got = gateway.post("/a", json!({})).await;
        got.is_problem(
            502,
            "upstream_unreachable",
            &format!("The proxy {named} {cause}"),
        );
        assert!(got.text().contains("Nothing was sent"), "{cause}");
        assert_eq!(gateway.left().await, 10, "{cause}");
        let (passed, printed) = gateway.site.run(&["check", "--connect"]).await;
        assert!(!passed, "{printed}");
        assert!(printed.contains(cause), "{printed}");
        let shown = [
            got.text(),
            printed,
            gateway.log(),
            gateway.status().await.to_string(),
        ]
        .concat();
        assert!(!shown.contains("planted"), "{shown}");
    }
    assert_eq!(script.count(), 0);
}

#[tokio::test]
async fn a_proxy_that_cannot_be_read_is_refused_without_being_shown() {
    for url in [
        "socks5://ops:planted@127.0.0.1:1",
        "http://ops:1/planted@127.0.0.1:1",
        "http://ops:planted",
        "http://ops:planted#@127.0.0.1:1",
    ] {
        let site = Site::new(&format!(
            "[upstreams.up]\nurl = 'http://127.0.0.1:1'\nproxy = '{url}'"
        ));
        let (valid, printed) = site.run(&["check"]).await;
        assert!(!valid, "{printed}");
        assert!(printed.contains("upstreams.up.proxy"), "{printed}");
        assert!(!printed.contains("planted"), "{printed}");
    }
}

#[tokio::test]
async fn the_environment_counts_only_where_the_config_names_it_and_empty_means_none() {
    let proxy = Tinyproxy::start("").await;
    let named = "proxy = '${HTTPS_PROXY}'";
    for (more, value, tunnels) in [
        ("", Some(proxy.url()), 0),
        (named, Some(String::new()), 0),
        (named, None, 0),
        (named, Some(proxy.url()), 1),
    ] {
        let script = Script::start(|_, _| reply("200", "")).await;
        let unused =
            format!("[upstreams.other]\noptional = true\nurl = '${{NO_SUCH_URL}}'\n{named}");
        let site = Site::new(&(script.table(more) + &unused));
        let mut command = site.command(&["run"]);
        command.env_remove("HTTPS_PROXY");
        if let Some(value) = &value {
            command.envs(
                ["HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY", "http_proxy"].map(|name| (name, value)),
            );
        }
        site.launch(command).await.up("/a").await.is(200);
        assert_eq!(
            proxy.tunnels_to(&script.url),
            tunnels,
            "{more:?}, {value:?}"
        );
    }
}

#[tokio::test]
async fn a_proxy_can_itself_be_reached_over_tls() {
    let proxy = Tinyproxy::start("").await;
    let authority = Authority::create();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://ops:{PASSWORD}@{}", listener.local_addr().unwrap());
    let acceptor = authority.issue("127.0.0.1").acceptor();
    let behind = proxy.address.clone();
    tokio::spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            let Ok(mut outer) = acceptor.accept(tcp).await else {
                continue;
            };
            let mut inner = TcpStream::connect(&behind).await.unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut outer, &mut inner).await },
            );
        }
    });
    let (_firewall, table) = roomy(Kind::Firewall);
    let site = Site::new(&format!("{table}proxy = '{url}'"));
    let (passed, printed) = site.run(&["check", "--connect"]).await;
    assert!(!passed, "{printed}");
    assert!(printed.contains("The proxy"), "{printed}");
    assert!(printed.contains("is not trusted"), "{printed}");
    site.write("roots.pem", authority.pem());
    let mut command = site.command(&["run"]);
    command.env("SSL_CERT_FILE", site.path("roots.pem"));
    assert_eq!(
        site.launch(command).await.up(OBJECTS).await.items().len(),
        250
    );
}

#[tokio::test]
async fn the_key_set_is_fetched_through_its_own_proxy() {
    let proxy = Tinyproxy::start("").await;
    let key = json!({ "kty": "OKP", "crv": "Ed25519", "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo" });
    let issuer =
        Script::start(move |_, _| reply("200", json!({ "keys": [key] }).to_string())).await;
    let vendor = Script::start(|_, _| reply("200", "")).await;
    for (url, said) in [
        (proxy.url(), "keys: 1"),
        (proxy.address.clone(), "Write `jwt.jwks_proxy` as"),
    ] {
        let jwt = format!(
            "[callers.a]\njwt_subject = 'a'\nallow = ['GET **']\n[jwt]\nissuer = 'i'\naudience = 'a'\njwks_url = '{}/keys'\njwks_proxy = '{url}'",
            issuer.url
        );
        let site = Site::new(&(vendor.table("") + &jwt));
        let (_, printed) = output(site.command(&["check", "--connect"])).await;
        assert!(printed.contains(said), "{printed}");
    }
    assert_eq!(issuer.count(), 1);
    assert_eq!(proxy.tunnels_to(&issuer.url), 2);
    assert_eq!(proxy.tunnels_to(&vendor.url), 0);
}
