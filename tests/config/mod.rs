//! `check`, `init` and config errors, as ops read them.

mod all_faults;
mod commands;
mod faults;
mod files;

use crate::support::*;

const PLAIN: &str = "[upstreams.up]\nurl = 'https://api.example.com'\n";

async fn check(file: impl AsRef<[u8]>, flags: &[&str]) -> (bool, String) {
    let site = Site::new("");
    site.write("sluicegate.toml", file);
    site.run(&[&["check", "--config", "sluicegate.toml"], flags].concat())
        .await
}
