//! Many firewalls run behind one gateway, and their SDKs get the replies that they expect.

mod checksum;
mod commands;
mod config_faults;
mod like;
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
