//! `sluicegate demo`: the real gateway in front of the stand-in vendors.

use super::{Outcome, block_on, run, say};
use crate::config::{Address, Files};
use crate::gateway::CheckedConfig;
use crate::handler::Port;
use crate::sandbox::{Kind, Vendor, member, timestamp};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;
use tokio::io::AsyncWriteExt;

/// Ten minutes of traffic, which leaves most of the hour's budget to try things with.
const REQUESTS: u32 = 2400;
const PACE: Duration = Duration::from_millis(250);

/// A second application at 42, so that its first read does not hold up the other examples.
const KEEPING: &str = "campus";
const KEPT: &str = "/v2/campus/1/users";
const MEMBERS: u64 = 2000;

#[derive(clap::Args)]
pub struct DemoOptions {
    /// Send ten minutes of mixed requests, so that the status page has something to show
    #[arg(long)]
    traffic: bool,
    /// Start only the stand-ins, and print the variables that reach them
    #[arg(long, conflicts_with_all = ["traffic", "listen", "admin"])]
    vendors_only: bool,
    /// Where callers connect [default: 127.0.0.1:8080, or any free port]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<Address>,
    /// Where the status page is [default: 127.0.0.1:9180, or any free port]
    #[arg(long, value_name = "ADDRESS")]
    admin: Option<Address>,
}

/// The address that was given, or else `port` on loopback, or any free port if that one is taken.
fn or_free(given: Option<Address>, port: u16) -> String {
    if let Some(address) = given {
        return address.to_string();
    }
    let is_free = TcpListener::bind(("127.0.0.1", port)).is_ok();
    let port = if is_free { port } else { 0 };
    format!("127.0.0.1:{port}")
}

pub fn demo(options: &DemoOptions) -> Outcome {
    if options.vendors_only {
        return block_on(super::vendors::serve());
    }
    block_on(serve(options))
}

async fn serve(options: &DemoOptions) -> Outcome {
    let failed = |error: std::io::Error| format!("cannot set the demo up: {error}");
    let mut config = server_table(options);
    let vendors = start_vendors(&mut config).map_err(failed)?;
    let folder = tempfile::tempdir().map_err(failed)?;
    let path = folder.path().join("sluicegate.toml");
    std::fs::write(&path, config).map_err(failed)?;
    let mut files = Files::beside(&path);
    let checked = CheckedConfig::load(&path, &mut files, None)?;
    let listening = |ports: &[Port]| {
        let [main, admin, ..] = ports else { return };
        crate::telemetry::log::flush();
        let config = path.display().to_string();
        say(guide(main.address, admin.address, &vendors[0].url, &config));
        if options.traffic {
            tokio::spawn(traffic(main.address));
        }
    };
    run::serve(checked, &path, files, listening).await
}

fn server_table(options: &DemoOptions) -> String {
    let listen = or_free(options.listen, 8080);
    let admin = or_free(options.admin, 9180);
    let access_log = !options.traffic;
    format!(
        r#"[server]
listen = "{listen}"
admin = "{admin}"
state_dir = "state"
log_format = "text"
access_log = {access_log}
"#
    )
}

/// Starts the stand-ins, and adds an upstream for each to `config`.
fn start_vendors(config: &mut String) -> std::io::Result<Vec<Arc<Vendor>>> {
    let mut vendors = Vec::new();
    for (name, kind) in [
        ("intra", Kind::Intra),
        ("okta", Kind::Okta),
        ("firewall", Kind::Firewall),
        (KEEPING, Kind::Intra),
    ] {
        let vendor = Arc::new(Vendor::start(kind)?);
        vendor.world().latency = Duration::from_millis(40);
        *config += &format!("\n[upstreams.{name}]\n{}", vendor.upstream_table());
        if name == KEEPING {
            let members = (1..=MEMBERS).rev().map(member).collect();
            vendor.world().lists.insert(KEPT.into(), members);
            tokio::spawn(change_members(vendor.clone()));
            *config += &format!(
                "\n[[upstreams.{name}.keep]]\npath = \"{KEPT}\"\nevery = \"15s\"\nfull_every = \"1h\"\n"
            );
        }
        vendors.push(vendor);
    }
    Ok(vendors)
}

fn guide(gateway: SocketAddr, admin: SocketAddr, vendor: &str, config: &str) -> String {
    let quiet = "curl -s -D - -o /dev/null";
    format!(
        "
Sluicegate is running in front of local stand-ins for 42 Intra, Okta ASA and a Cisco ASA.
Status page: http://{admin}/

  # 250 users in one request: Sluicegate-Calls says 4, a login and three pages. Again, it says 0.
  {quiet} http://{gateway}/intra/v2/users

  # 2,000 users that keep changing, kept fresh in the background. After a first read of 15 s, always a hit.
  {quiet} http://{gateway}/{KEEPING}{KEPT}

  # One page, as the vendor gives it.
  curl -s 'http://{gateway}/intra/v2/users?page=2&per_page=3'

  # A whole list, streamed one item a line.
  curl -s -H 'Accept: application/x-ndjson' http://{gateway}/okta/v1/teams/example/projects

  # A write, and then a read that sees it.
  curl -s -i -H 'Content-Type: application/json' -d '{{\"name\":\"web-1\"}}' http://{gateway}/firewall/api/objects/networkobjects
  curl -s http://{gateway}/firewall/api/objects/networkobjects/web-1

  # Ten at once against a limit of 2 a second. They queue, and the vendor counts no 429.
  curl --no-progress-meter -Z --parallel-immediate 'http://{gateway}/intra/v2/users/[1-10]'
  curl -s {vendor}/_seen

Edit {config} to see a live reload. Ctrl-C stops it.
"
    )
}

async fn change_members(vendor: Arc<Vendor>) {
    loop {
        tokio::time::sleep(Duration::from_secs(10)).await;
        let mut world = vendor.world();
        let now = timestamp(world.now());
        if let Some(user) = world
            .lists
            .get_mut(KEPT)
            .and_then(|users| fastrand::choice(users.iter_mut()))
        {
            user["wallet"] = fastrand::u16(..).into();
            user["updated_at"] = now.into();
        }
    }
}

/// A method and a path.
fn random_request() -> (&'static str, String) {
    match fastrand::u8(..20) {
        0..3 => ("GET", "intra/v2/users".to_owned()),
        3..7 => ("GET", format!("intra/v2/users/{}", fastrand::u8(1..60))),
        7..10 => ("GET", "okta/v1/teams/example/projects".to_owned()),
        10..13 => (
            "GET",
            format!(
                "okta/v1/teams/example/projects/project-{}",
                fastrand::u8(1..40)
            ),
        ),
        13..17 => ("GET", "firewall/api/objects/networkobjects".to_owned()),
        17..19 => ("GET", "firewall/api/monitoring/arp".to_owned()),
        _ => (
            "PUT",
            "firewall/api/objects/networkobjects/host-1".to_owned(),
        ),
    }
}

async fn traffic(gateway: SocketAddr) {
    for _ in 0..REQUESTS {
        let (method, path) = random_request();
        let body = if method == "PUT" {
            "{\"description\":\"demo\"}"
        } else {
            ""
        };
        let head = format!(
            "Host: localhost\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: {}",
            body.len()
        );
        let request = format!("{method} /{path} HTTP/1.1\r\n{head}\r\n\r\n{body}");
        tokio::spawn(async move {
            let mut stream = tokio::net::TcpStream::connect(gateway).await?;
            stream.write_all(request.as_bytes()).await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        });
        tokio::time::sleep(PACE).await;
    }
}
