//! What ships beside the binary: configs, the docs' examples, the schema and `deploy/`.

use crate::support::gateway::{BINARY, output};
use crate::support::pki::Authority;
use crate::support::redis::free_port;
use crate::support::script::reply;
use crate::support::*;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

fn read(path: &str) -> String {
    std::fs::read_to_string(in_project(path)).unwrap()
}

async fn passes(program: impl AsRef<Path>, arguments: &[&str]) -> String {
    let mut command = Command::new(program.as_ref());
    command.args(arguments).current_dir(in_project(""));
    let (passed, printed) = output(command).await;
    assert!(passed, "{arguments:?}: {printed}");
    printed
}

fn toml_blocks(markdown: &str) -> Vec<String> {
    markdown
        .split("```toml\n")
        .skip(1)
        .map(|block| block.split("```").next().unwrap().to_owned())
        .collect()
}

/// With a value in place of each variable and file.
fn filled(config: &str) -> String {
    let mut parts = config.split("${");
    let mut text = parts.next().unwrap().to_owned();
    for part in parts {
        let (variable, rest) = part.split_once('}').unwrap();
        text += &value_for(variable);
        text += rest;
    }
    text
}

/// Its default, or else a value of the kind that its name suggests.
fn value_for(variable: &str) -> String {
    if let Some((_, default)) = variable.split_once(":-") {
        return default.to_owned();
    }
    let name = variable.to_lowercase();
    if name.contains("redis") {
        "redis://127.0.0.1:1".to_owned()
    } else if name.contains("url") {
        "https://127.0.0.1:1".to_owned()
    } else if name.ends_with("_pin") {
        "ab".repeat(32)
    } else {
        format!("a-value-that-is-long-enough-for-{name}")
    }
}

fn pages() -> Vec<PathBuf> {
    let docs = std::fs::read_dir(in_project("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .chain(["README.md", "CONTRIBUTING.md"].map(in_project))
        .collect()
}

#[tokio::test]
async fn every_shipped_config_and_example_passes_check_and_the_schema() {
    let shipped = [
        "config",
        "deploy/container/config",
        "deploy/kubernetes/single",
        "deploy/kubernetes/fleet",
    ];
    let mut configs: Vec<String> = shipped
        .iter()
        .map(|folder| read(&format!("{folder}/sluicegate.toml")))
        .collect();
    configs.push(
        configs[0]
            .replace("# [", "[")
            .lines()
            .map(|line| {
                line.strip_prefix("# ")
                    .filter(|line| line.contains(" = ") && !line.contains("..."))
                    .unwrap_or(line)
            })
            .collect::<Vec<_>>()
            .join("\n"),
    );
    configs.extend(
        pages()
            .iter()
            .flat_map(|page| toml_blocks(&std::fs::read_to_string(page).unwrap())),
    );
    assert!(configs.len() > 10);
    let (site, authority) = (Site::new(""), Authority::create());
    authority.issue("127.0.0.1").install(&site);
    site.write("ca.pem", authority.pem());
    let mut files = Vec::new();
    for (n, config) in configs.iter().enumerate() {
        // An example may show only the table that it is about.
        let missing = ["intra", "okta", "firewall"]
            .into_iter()
            .filter(|name| !config.contains(&format!("[upstreams.{name}]")));
        let others: Vec<String> = missing
            .map(|name| format!("\n[upstreams.{name}]\nurl = 'https://127.0.0.1:1'"))
            .collect();
        let name = format!("{n}.toml");
        site.write(
            &name,
            filled(config)
                .replace(
                    "/var/run/secrets/kubernetes.io/serviceaccount/ca.crt",
                    "ca.pem",
                )
                .replace("/run/secrets/sluicegate/client.", "gw.")
                + &others.concat(),
        );
        let (valid, printed) = site.run(&["check", "--config", &name]).await;
        assert!(valid, "{config}\n{printed}");
        files.push(site.path(&name).display().to_string());
    }
    let schema = ["--schemafile", "config/sluicegate.schema.json"];
    passes(
        tool("venv/bin/check-jsonschema"),
        &[
            &schema[..],
            &files.iter().map(String::as_str).collect::<Vec<_>>(),
        ]
        .concat(),
    )
    .await;
}

/// The names by which a link reaches a page's headings.
fn anchors(markdown: &str) -> Vec<String> {
    let anchor = |heading: &str| {
        let title = heading.trim_start_matches('#').trim().to_lowercase();
        title.replace(' ', "-").replace(
            |letter: char| !letter.is_alphanumeric() && !"-_".contains(letter),
            "",
        )
    };
    markdown
        .lines()
        .filter(|line| line.starts_with('#'))
        .map(anchor)
        .collect()
}

#[test]
fn every_link_in_the_manual_leads_to_a_file_and_a_heading() {
    for page in pages() {
        let markdown = std::fs::read_to_string(&page).unwrap();
        let links = markdown
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.parent().unwrap().join(file)
            };
            assert!(target.exists(), "{page:?}: {link}");
            if !anchor.is_empty() {
                let headings = anchors(&std::fs::read_to_string(target).unwrap());
                assert!(headings.contains(&anchor.to_owned()), "{page:?}: {link}");
            }
        }
    }
}

#[tokio::test]
async fn the_schema_is_current_and_the_reference_names_every_key() {
    let schema = passes(BINARY, &["schema"]).await;
    assert!(
        schema == read("config/sluicegate.schema.json"),
        "run: cargo run -- schema > config/sluicegate.schema.json"
    );
    let (schema, reference): (Value, _) = (
        serde_json::from_str(&schema).unwrap(),
        read("docs/config.md"),
    );
    let tables = schema["$defs"]
        .as_object()
        .unwrap()
        .values()
        .filter_map(|table| table["properties"].as_object());
    let named = |key: &&String| {
        ["`", "."].iter().any(|before| {
            ["`", "."]
                .iter()
                .any(|after| reference.contains(&format!("{before}{key}{after}")))
        })
    };
    assert_eq!(
        tables
            .flat_map(|table| table.keys())
            .filter(|key| !named(key))
            .collect::<Vec<_>>(),
        [""; 0]
    );
}

#[tokio::test]
async fn the_fourth_api_of_the_docs_works_by_config_alone() {
    let play = |asked: &Asked, _| match (
        asked.path(),
        asked.header("x-session"),
        asked.param("cursor"),
    ) {
        ("/v1/sessions", ..) if asked.body.starts_with(br#"{"user":"#) => {
            reply("201", r#"{"session":{"id":"s-1","ttl":900}}"#)
        }
        ("/v1/sessions/current", "s-1", _) => reply("204", ""),
        ("/v1/tickets", "s-1", None) => reply(
            "200|X-Quota-Left: 50",
            r#"{"tickets":[{"id":1}],"page":{"next":"c2"}}"#,
        ),
        ("/v1/tickets", "s-1", Some(_)) => reply(
            "200|X-Quota-Left: 49",
            r#"{"tickets":[{"id":2}],"page":{"next":null}}"#,
        ),
        _ => reply("401", ""),
    };
    let desk = Script::start(play).await;
    let examples = toml_blocks(&read("docs/fourth-api.md"));
    let written_url = "https://desk.example.com";
    let example = examples.iter().find(|block| block.contains(written_url));
    let config = filled(example.unwrap()).replace(written_url, &desk.url);
    let gateway = Gateway::start(&config).await;
    assert_eq!(
        gateway.get("/desk/v1/tickets").await.text(),
        r#"{"tickets":[{"id":1},{"id":2}],"page":{"next":null}}"#
    );
    assert_eq!(gateway.get("/desk/v1/tickets").await.calls(), 0);
    assert_eq!(
        gateway
            .metric("sluicegate_budget_remaining", &["window='1m'"])
            .await,
        49.0
    );
    gateway.stop().await;
    assert_eq!(
        desk.targets(),
        [
            "/v1/sessions",
            "/v1/tickets?limit=200",
            "/v1/tickets?cursor=c2&limit=200",
            "/v1/sessions/current"
        ]
    );
}

#[tokio::test]
async fn the_manifests_and_the_compose_file_fit_their_schemas() {
    let manifests = [
        "secret.example.yaml",
        "single/sluicegate.yaml",
        "fleet/sluicegate.yaml",
    ]
    .map(|name| format!("deploy/kubernetes/{name}"));
    let printed = passes(
        tool("venv/bin/kubernetes-validate"),
        &[&["--strict"][..], &manifests.each_ref().map(String::as_str)].concat(),
    )
    .await;
    assert_eq!(
        printed.matches("passed for resource").count(),
        10,
        "{printed}"
    );
    passes(
        tool("venv/bin/check-jsonschema"),
        &[
            "--builtin-schema",
            "vendor.compose-spec",
            "deploy/container/compose.yaml",
        ],
    )
    .await;
}

#[test]
fn the_pods_have_every_folder_and_variable_that_an_example_names() {
    let examples: Vec<String> = pages()
        .iter()
        .flat_map(|page| toml_blocks(&std::fs::read_to_string(page).unwrap()))
        .collect();
    let is_file = |text: &&str| {
        ["/var/", "/run/", "/etc/"]
            .iter()
            .any(|root| text.starts_with(root))
    };
    let files: Vec<&str> = examples
        .iter()
        .flat_map(|example| example.split(['"', '\'', ':']))
        .filter(is_file)
        .collect();
    assert!(files.len() >= 4);
    for kind in ["single", "fleet"] {
        let manifest = read(&format!("deploy/kubernetes/{kind}/sluicegate.yaml"));
        let mut mounts: Vec<&str> = manifest
            .split("mountPath: ")
            .skip(1)
            .filter_map(|rest| rest.split([',', '}']).next())
            .collect();
        if manifest.contains("automountServiceAccountToken: true") {
            mounts.push("/var/run/secrets/kubernetes.io/serviceaccount");
        }
        for file in files.iter().chain(&["/var/lib/sluicegate/lists"]) {
            assert!(
                mounts
                    .iter()
                    .any(|mount| Path::new(file).starts_with(mount)),
                "{kind}: {file}"
            );
        }
        assert!(manifest.contains("secretRef: {name: sluicegate-env"));
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn systemd_accepts_the_unit() {
    let site = Site::new("");
    let unit =
        read("deploy/systemd/sluicegate.service").replace("/usr/local/bin/sluicegate", BINARY);
    site.write("sluicegate.service", unit);
    let printed = passes(
        "systemd-analyze",
        &["verify", site.path("sluicegate.service").to_str().unwrap()],
    )
    .await;
    assert!(!printed.contains("sluicegate.service"), "{printed}");
}

#[tokio::test]
async fn the_alerts_fire_when_they_should() {
    passes(
        "promtool",
        &["check", "config", "deploy/prometheus/prometheus.yml"],
    )
    .await;
    passes(
        "promtool",
        &["test", "rules", "deploy/prometheus/alerts.test.yml"],
    )
    .await;
}

#[tokio::test]
async fn prometheus_scrapes_the_gateway_and_every_dashboard_query_has_data() {
    let redis = redis::RedisServer::start(free_port(), "").await;
    let (vendor, table) = roomy(Kind::Intra);
    vendor
        .world()
        .lists
        .insert("/v2/campus/1/users".into(), vec![sandbox::member(1)]);
    let gateway = Gateway::start(&format!(
        "{table}keep = [{{ path = '/v2/campus/1/users', every = '1h', full_every = '6h' }}]\n[store]\nredis_url = '{}'\nsecret = 'sixteen characters'",
        redis.url()
    ))
    .await;
    gateway.up("/v2/campus/1/users").await.is(200);
    gateway.up(USERS).await.is(200);
    until("the request is counted", async || {
        gateway.metric("sluicegate_requests_total", &[]).await > 0.0
    })
    .await;
    let metrics = gateway.admin("GET", "/metrics").await.text();
    gateway.site.write("metrics", &metrics);
    passes(
        "sh",
        &[
            "-c",
            &format!(
                "promtool check metrics < {}",
                gateway.site.path("metrics").display()
            ),
        ],
    )
    .await;
    assert!(!metrics.contains(USERS), "a label holds a caller's path");
    let operations = read("docs/operations.md");
    for name in metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE sluicegate_")?.split(' ').next())
    {
        assert!(
            operations.contains(&format!("`{name}`")),
            "{name} is not in the docs"
        );
    }
    let alerts = read("deploy/prometheus/alerts.yml");
    for name in alerts
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("sluicegate_"))
    {
        assert!(
            metrics.contains(&format!("# TYPE {name} ")),
            "an alert uses {name}"
        );
    }

    let address = format!("127.0.0.1:{}", free_port());
    gateway.site.write(
        "prometheus.yml",
        read("deploy/prometheus/prometheus.yml")
            .replace("15s", "200ms")
            .replace("sluicegate:9180", &gateway.ports[1]),
    );
    gateway.site.write("alerts.yml", alerts);
    let mut command = Command::new("prometheus");
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address={address}"),
    ]);
    let _prometheus = Running(
        command
            .current_dir(gateway.site.path(""))
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let dashboard: Value = serde_json::from_str(&read("deploy/grafana/dashboard.json")).unwrap();
    for target in dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        let query = target["expr"]
            .as_str()
            .unwrap()
            .replace("$upstream", ".*")
            .replace("$__rate_interval", "1m");
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("query", &query)
            .finish();
        let ask = Ask::new("POST", &address, "/api/v1/query")
            .body("application/x-www-form-urlencoded", form);
        until(&format!("{query} has data"), async || {
            let got = ask
                .clone()
                .try_send()
                .await
                .ok()
                .filter(|got| got.status != 503);
            got.is_some_and(|got| got.is(200).json()["data"]["result"][0].is_object())
        })
        .await;
    }
}
