//! Many firewalls behind one gateway, and Okta Privileged Access.

mod checksum;
mod commands;
mod faults;
mod like;
mod privileged_access;
mod replies;

use crate::support::*;

/// A POST of `commands` to the firewall called `up`.
fn cli(gateway: &Gateway, commands: &[&str]) -> Ask {
    gateway.post("/api/cli", json!({ "commands": commands }))
}

fn objects(count: usize) -> Vec<Value> {
    let object = |n| json!({ "objectId": format!("host-{n}"), "name": format!("host-{n}") });
    (0..count).map(object).collect()
}

/// Whether `check` takes the config, and what it prints.
async fn check(config: &str) -> (bool, String) {
    let site = Site::new("");
    site.write("sluicegate.toml", config);
    site.run(&["check"]).await
}
