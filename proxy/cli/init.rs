//! `sluicegate init`.

use super::{Outcome, say};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const STARTER: &str = include_str!("../../config/sluicegate.toml");

pub fn init(path: &Path) -> Outcome {
    if path == Path::new("-") {
        say(STARTER.trim_end());
        return Ok(());
    }
    let name = path.display();
    let file = std::fs::OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path);
    file.and_then(|mut file| file.write_all(STARTER.as_bytes()))
        .map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => {
                format!("{name} exists and was left as it is; name another file with --config")
            }
            _ => format!("cannot write {name}: {error}"),
        })?;
    say(format!(
        "Wrote {name}. Set the variables that it names for a vendor, then run:\n  sluicegate check --connect --config {name}"
    ));
    Ok(())
}
