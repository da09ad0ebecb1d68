//! What the black-box tests and the benchmarks share: the real binary, clients and scripted servers.

pub mod campus;
pub mod chaos;
pub mod client;
pub mod django;
pub mod fleet;
pub mod gateway;
pub mod pki;
pub mod rails;
pub mod redis;
pub mod relay;
#[path = "../../proxy/sandbox/mod.rs"]
pub mod sandbox;
pub mod script;
pub mod tinyproxy;

pub use client::{Ask, Got};
pub use gateway::{Gateway, Site};
pub use sandbox::{Answer, Asked, Kind, Limit, Vendor, Windows, World};
pub use script::{Act, Script};
pub use serde_json::{Value, json};

use std::time::Duration;

/// How long a test waits for anything before it fails.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub const KINDS: [Kind; 3] = [Kind::Intra, Kind::Okta, Kind::Firewall];

pub const USERS: &str = "/v2/users";
pub const PROJECTS: &str = "/v1/teams/example/projects";
pub const OBJECTS: &str = "/api/objects/networkobjects";

/// Four callers who may do anything, each with its name for a key. `a` and `b` have normal priority.
pub const CALLERS: &str = "
[callers.high]\nkey = 'high'\nallow = ['* **']\npriority = 'high'
[callers.a]\nkey = 'a'\nallow = ['* **']
[callers.b]\nkey = 'b'\nallow = ['* **']
[callers.low]\nkey = 'low'\nallow = ['* **']\npriority = 'low'";

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    assert!(
        tokio::time::timeout(PATIENCE, waiting).await.is_ok(),
        "gave up waiting until {what}"
    );
}

/// Sends them all at once.
pub async fn together(asks: impl IntoIterator<Item = Ask>) -> Vec<Got> {
    futures_util::future::join_all(asks.into_iter().map(IntoFuture::into_future)).await
}

/// A stand-in with the real vendor's limits.
pub fn vendor(kind: Kind) -> Vendor {
    Vendor::start(kind).unwrap()
}

/// A budget that no test exhausts.
pub const AMPLE: &[&str] = &["100000/h"];

/// A stand-in that never answers 429.
pub fn unlimited(kind: Kind) -> Vendor {
    let vendor = vendor(kind);
    vendor.world().limits.clear();
    vendor
}

/// The table that reaches a stand-in as the upstream `name`, with `limits` as its budget.
pub fn table_of(vendor: &Vendor, name: &str, limits: &[&str]) -> String {
    format!(
        "[upstreams.{name}]\n{}budget.limits = {limits:?}\n",
        vendor.upstream_table()
    )
}

/// An unlimited stand-in, and the table that reaches it as `up` with an ample budget.
pub fn roomy(kind: Kind) -> (Vendor, String) {
    let vendor = unlimited(kind);
    let table = table_of(&vendor, "up", AMPLE);
    (vendor, table)
}

/// A roomy stand-in with a gateway in front. `more` continues the upstream's table.
pub async fn pair(kind: Kind, more: &str) -> (Vendor, Gateway) {
    let (vendor, table) = roomy(kind);
    (vendor, Gateway::start(&format!("{table}{more}")).await)
}

/// The path of the stand-in's list of 250.
pub fn list_of(kind: Kind) -> &'static str {
    match kind {
        Kind::Intra => USERS,
        Kind::Okta => PROJECTS,
        Kind::Firewall => OBJECTS,
    }
}

pub fn answer(status: u16, body: &str) -> Option<Answer> {
    let kind = if body.starts_with('<') {
        "text/html"
    } else {
        "application/json"
    };
    http::Response::builder()
        .status(status)
        .header("content-type", kind)
        .body(body.to_owned().into())
        .ok()
}

/// Has the stand-in run `hook` before each call.
pub fn hook(
    vendor: &Vendor,
    hook: impl FnMut(&mut World, &Asked) -> Option<Answer> + Send + 'static,
) {
    vendor.world().hook = Some(Box::new(hook));
}

pub fn seen(vendor: &Vendor) -> sandbox::world::Seen {
    vendor.world().seen.clone()
}

/// The targets that the stand-in was asked for, apart from logins and logouts.
pub fn targets(vendor: &Vendor) -> Vec<String> {
    vendor
        .world()
        .log
        .iter()
        .filter(|asked| !asked.path().contains("token"))
        .map(|asked| asked.target.clone())
        .collect()
}

pub fn in_project(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Something that `make test` installs into `.tools`.
pub fn tool(path: &str) -> std::path::PathBuf {
    in_project(".tools").join(path)
}

/// The `[store]` table that reaches `redis`.
pub fn store_table(redis: &redis::RedisServer) -> String {
    let url = redis.url();
    format!("\n[store]\nredis_url = '{url}'\nsecret = 'sixteen characters'\n")
}

/// Runs a script of `tests/clients` with the Python that `make test` sets up.
pub async fn python_client(script: &str, arguments: &[&str]) -> Value {
    let mut python = std::process::Command::new(tool("venv/bin/python"));
    python
        .arg(in_project(&format!("tests/clients/{script}")))
        .args(arguments);
    printed_json(python).await
}

/// The same with Node.
pub async fn node_client(script: &str, arguments: &[&str]) -> Value {
    let mut node = std::process::Command::new("node");
    node.arg(in_project(&format!("tests/clients/{script}")))
        .args(arguments)
        .env("NODE_PATH", tool("node/node_modules"));
    printed_json(node).await
}

async fn printed_json(command: std::process::Command) -> Value {
    let (worked, printed) = gateway::output(command).await;
    assert!(worked, "{printed}");
    serde_json::from_str(printed.lines().next().unwrap()).unwrap()
}

/// A process that ends with the test.
pub struct Running(pub std::process::Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
