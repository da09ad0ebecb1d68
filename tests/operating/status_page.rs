//! The status page, in headless Chromium. Screenshots are left in `target/tmp/`.

use crate::support::redis::free_port;
use crate::support::*;
use base64::prelude::*;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

struct Browser {
    driver: Running,
    address: String,
    session: String,
}

impl Browser {
    async fn open(site: &Site) -> Browser {
        let port = free_port();
        let mut command = Command::new("chromedriver");
        command
            .arg(format!("--port={port}"))
            .process_group(0)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let driver = Running(
            command
                .spawn()
                .expect("chromedriver, which `make test` installs"),
        );
        let mut browser = Browser {
            driver,
            address: format!("127.0.0.1:{port}"),
            session: String::new(),
        };
        until("the driver is up", async || {
            Ask::new("GET", &browser.address, "/status")
                .try_send()
                .await
                .is_ok()
        })
        .await;
        let profile = format!("--user-data-dir={}", site.path("profile").display());
        let mut arguments = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-sync",
            "--disable-component-update",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            &profile,
        ];
        // Chromium will not start as root with its sandbox on.
        let is_root = site.path("").metadata().unwrap().uid() == 0;
        if is_root {
            arguments.push("--no-sandbox");
        }
        let wanted = json!({ "goog:chromeOptions": { "args": arguments }, "goog:loggingPrefs": { "browser": "WARNING" } });
        let made = browser
            .call("", json!({ "capabilities": { "alwaysMatch": wanted } }))
            .await;
        browser.session = format!("/{}", made["sessionId"].as_str().unwrap());
        browser
    }

    async fn call(&self, path: &str, body: Value) -> Value {
        Ask::new(
            "POST",
            &self.address,
            &format!("/session{}{path}", self.session),
        )
        .json(body)
        .await
        .is(200)
        .json()["value"]
            .take()
    }

    async fn devtools(&self, command: &str, params: Value) -> Value {
        self.call(
            "/goog/cdp/execute",
            json!({ "cmd": command, "params": params }),
        )
        .await
    }

    async fn value(&self, expression: &str) -> Value {
        self.call(
            "/execute/sync",
            json!({ "script": format!("return {expression}"), "args": [] }),
        )
        .await
    }

    async fn until_showing(&self, text: &str) {
        until(&format!("the page shows {text}"), async || {
            self.value("document.body.innerText")
                .await
                .as_str()
                .unwrap()
                .contains(text)
        })
        .await;
    }
}

impl Drop for Browser {
    /// The browser is in the driver's process group.
    fn drop(&mut self) {
        let _ = Command::new("sh")
            .args(["-c", &format!("kill -KILL -{}", self.driver.0.id())])
            .status();
    }
}

#[tokio::test]
async fn the_page_updates_live_keeps_text_as_text_and_fits_light_dark_and_a_phone() {
    let intra = unlimited(Kind::Intra);
    let okta = unlimited(Kind::Okta);
    let firewall = unlimited(Kind::Firewall);
    let tables = [
        table_of(&intra, "intra", &["60/h"]),
        table_of(&okta, "okta", AMPLE),
        table_of(&firewall, "firewall", AMPLE),
    ];
    let config = tables.concat() + "[callers.reports]\nkey = 'r'\nallow = ['GET **']";
    let gateway = Gateway::start(&config).await;
    let browser = Browser::open(&gateway.site).await;
    browser
        .call(
            "/url",
            json!({ "url": format!("http://{}/", gateway.ports[1]) }),
        )
        .await;
    browser.until_showing("not logged in").await;
    browser.value("window.sameLoad = true").await;
    let _caller = std::net::TcpStream::connect(&gateway.ports[0]).unwrap();
    browser.until_showing("1 connection ·").await;

    firewall.world().secrets.clear();
    together((1..50).map(|id| gateway.get(&format!("/intra/v2/users/{id}")).key("r"))).await;
    for target in [
        format!("/okta{PROJECTS}"),
        format!("/okta{PROJECTS}"),
        format!("/firewall{OBJECTS}"),
    ] {
        gateway.get(&target).key("r").await;
    }
    gateway
        .site
        .configure(&format!("{config}\n'<img src=x>' = 1"));
    for text in [
        "99,996 left",
        "resets in",
        "reports\t49",
        "login failing",
        "refused the credentials",
        "Secret expires in",
        "<img src=x>",
    ] {
        browser.until_showing(text).await;
    }
    assert_eq!(seen(&intra).calls, 50);
    assert_eq!(
        browser
            .value("[window.sameLoad, document.images.length, document.querySelectorAll('.graph rect').length > 2]")
            .await,
        json!([true, 0, true])
    );
    assert_eq!(
        browser
            .value("performance.getEntriesByType('resource').every(entry => entry.name.startsWith(location.origin))")
            .await,
        true
    );
    assert_eq!(
        browser.call("/se/log", json!({ "type": "browser" })).await,
        json!([])
    );

    for (name, scheme, width, background) in [
        ("light", "light", 1200, "243, 245, 247"),
        ("dark", "dark", 1200, "16, 21, 26"),
        ("phone", "light", 360, "243, 245, 247"),
    ] {
        browser
            .devtools(
                "Emulation.setEmulatedMedia",
                json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
            )
            .await;
        browser
            .devtools(
                "Emulation.setDeviceMetricsOverride",
                json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500 }),
            )
            .await;
        let look = browser
            .value("[getComputedStyle(document.body).backgroundColor, document.documentElement.scrollWidth]")
            .await;
        assert_eq!(look[0], format!("rgb({background})"), "{name}: {look}");
        assert!(look[1].as_u64().unwrap() <= width, "{name}: {look}");
        let shot = browser.devtools("Page.captureScreenshot", json!({})).await;
        let path = format!("{}/status-{name}.png", env!("CARGO_TARGET_TMPDIR"));
        std::fs::write(
            path,
            BASE64_STANDARD
                .decode(shot["data"].as_str().unwrap())
                .unwrap(),
        )
        .unwrap();
    }
    let _site = gateway.crash();
    browser.until_showing("gateway unreachable").await;
}
