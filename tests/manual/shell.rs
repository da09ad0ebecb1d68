//! Follows a page's steps in one shell, in an empty folder, as its reader would.
//!
//! Only the ports differ from the page, so that examples can run side by side. Nothing is run
//! unless all of its addresses are on loopback.

use super::page::Step;
use crate::support::gateway::BINARY;
use crate::support::redis::free_port;
use crate::support::*;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// The ports on which the manual's examples listen. Each run has free ports in their place.
const WRITTEN_PORTS: [&str; 7] = ["8080", "9180", "8081", "9181", "8443", "6390", "8888"];
/// The variables in which `demo --vendors-only` prints the stand-ins' addresses.
const STAND_INS: [&str; 4] = ["FT_URL", "ASA_URL", "PAM_URL", "FW_URL"];
/// Printed after each step.
const DIVIDER: &str = "<next step>";

/// The error says which step went wrong, and what it printed.
pub async fn follow(steps: &[Step]) -> Result<(), String> {
    steps.iter().try_for_each(stays_on_loopback)?;
    let ports = Ports::new();
    let site = Site::new("");
    let mut script = String::new();
    for step in steps {
        script += &ports.replace_in(&shell_text(step));
        script += &format!("\necho '{DIVIDER}'\n");
    }
    Shell::start(&site, &script).finish().await;

    let read = |name| std::fs::read_to_string(site.path(name)).unwrap_or_default();
    compare(steps, &read("printed"), &ports)
        .map_err(|fault| format!("{fault}\ngateway.log:\n{:.3000}", read("gateway.log")))
}

/// Refuses a step that could reach another host. Above all, a preset without a `url` calls the
/// real vendor.
pub fn stays_on_loopback(step: &Step) -> Result<(), String> {
    let text = match step {
        Step::Save(config) => {
            upstreams_are_stand_ins(config)?;
            config
        }
        Step::Run { command, .. } => {
            let makes_a_config = command.contains("sluicegate init") || command.contains("preset");
            if makes_a_config {
                return Err(format!("`{command}` makes a config that is not checked"));
            }
            command
        }
    };
    // With this option curl connects to loopback, whatever host a URL names.
    if text.contains("--connect-to ::127.0.0.1:") {
        return Ok(());
    }
    let mut addresses = text.split("://").skip(1);
    if addresses.all(|address| address.starts_with("127.0.0.1:")) {
        Ok(())
    } else {
        Err(format!("this names a host other than loopback:\n{text}"))
    }
}

fn upstreams_are_stand_ins(config: &str) -> Result<(), String> {
    let config: toml::Table = config.parse().map_err(|error| format!("{error}"))?;
    let upstreams = config.get("upstreams").and_then(toml::Value::as_table);
    for (name, upstream) in upstreams.into_iter().flatten() {
        let url = upstream.get("url").and_then(toml::Value::as_str);
        let url = url.unwrap_or_default();
        let is_stand_in = STAND_INS.iter().any(|name| url == format!("${{{name}}}"));
        if !is_stand_in {
            return Err(format!("upstreams.{name}.url must be one of {STAND_INS:?}"));
        }
    }
    Ok(())
}

fn shell_text(step: &Step) -> String {
    let config = match step {
        Step::Run { command, .. } => return command.clone(),
        Step::Save(config) => with_default_ports(config),
    };
    // The shell stops before it saves a config, unless each variable holds a loopback address.
    let mut text = String::new();
    for name in STAND_INS {
        text += &format!("echo \"{name}=${name}\" | grep -Eq '=https?://127.0.0.1:[0-9]+$'\n");
    }
    text + &format!("cat > sluicegate.toml <<'END'\n{config}\nEND")
}

/// Writes the default ports out, so that they can be replaced like any other.
fn with_default_ports(config: &str) -> String {
    const SERVER: &str = "[server]\nlisten = '127.0.0.1:8080'\nadmin = '127.0.0.1:9180'\n";
    let table: toml::Table = config.parse().unwrap();
    let Some(server) = table.get("server") else {
        return format!("{SERVER}{config}");
    };
    if server.get("listen").is_some() {
        return config.to_owned();
    }
    config.replace("[server]\n", SERVER)
}

/// A free port for each of [`WRITTEN_PORTS`].
struct Ports([u16; WRITTEN_PORTS.len()]);

impl Ports {
    fn new() -> Ports {
        Ports(WRITTEN_PORTS.map(|_| free_port()))
    }

    fn replace_in(&self, text: &str) -> String {
        let mut replaced = String::new();
        let is_same_kind = |a: &u8, b: &u8| a.is_ascii_digit() == b.is_ascii_digit();
        for run in text.as_bytes().chunk_by(is_same_kind) {
            let run = str::from_utf8(run).unwrap();
            match WRITTEN_PORTS.iter().position(|port| *port == run) {
                Some(index) => replaced += &self.0[index].to_string(),
                None => replaced += run,
            }
        }
        replaced
    }
}

/// A shell in a process group of its own, so that its background jobs end with it.
struct Shell(Child);

impl Shell {
    /// The shell stops at the first command that fails. Its output goes to the file `printed`.
    fn start(site: &Site, script: &str) -> Shell {
        let binaries = Path::new(BINARY).parent().unwrap().display();
        let path = format!("{binaries}:{}", std::env::var("PATH").unwrap());
        let mut command = Command::new("sh");
        command
            .args(["-ec", &format!("exec > printed 2>&1\n{script}")])
            .current_dir(site.path("."))
            // No credentials, proxies or configs of the person who runs the tests get in.
            .env_clear()
            .env("PATH", path)
            .env("HOME", site.path("."))
            .env("TMPDIR", site.path("."))
            .stdin(Stdio::null())
            .process_group(0);
        Shell(command.spawn().unwrap())
    }

    /// Waits for the last command, or until patience runs out.
    async fn finish(mut self) {
        let exited = async {
            while self.0.try_wait().unwrap().is_none() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        let _ = tokio::time::timeout(PATIENCE, exited).await;
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let kill_group = format!("kill -s KILL -- -{} 2> /dev/null", self.0.id());
        let _ = Command::new("sh").args(["-c", &kill_group]).status();
        let _ = self.0.wait();
    }
}

fn compare(steps: &[Step], printed: &str, ports: &Ports) -> Result<(), String> {
    let mut rest = printed;
    for step in steps {
        let (name, shown) = match step {
            Step::Save(_) => ("saving the config for the stand-ins", &[][..]),
            Step::Run { command, shown } => (command.as_str(), &shown[..]),
        };
        let Some((output, later)) = rest.split_once(DIVIDER) else {
            return Err(format!("`{name}` failed or did not end:\n{rest:.2000}"));
        };
        for line in shown {
            let expected = ports.replace_in(line);
            if !output.lines().any(|line| fits(line, &expected)) {
                return Err(format!("`{name}` did not print `{line}`:\n{output:.2000}"));
            }
        }
        rest = later;
    }
    Ok(())
}

/// `…` in `shown` stands for any text.
fn fits(line: &str, shown: &str) -> bool {
    let Some((start, more)) = shown.split_once('…') else {
        return line == shown;
    };
    let Some(rest) = line.strip_prefix(start) else {
        return false;
    };
    (0..=rest.len())
        .filter_map(|at| rest.get(at..))
        .any(|rest| fits(rest, more))
}
