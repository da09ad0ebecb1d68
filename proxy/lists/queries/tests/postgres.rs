//! A real PostgreSQL in single-user mode, which reads statements from a file and opens no socket.

use std::fs::File;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// PostgreSQL does not run as root, so root runs it as this user.
const NOBODY: u32 = 65_534;

/// Debian keeps the server's programs off the `PATH`.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let programs = versions.map(|version| version.path().join("bin").join(name));
    let newest = programs.filter(|program| program.exists()).max();
    newest.unwrap_or(name.into())
}

fn output(mut command: Command, folder: &Path, is_root: bool) -> String {
    if is_root {
        command.uid(NOBODY).gid(NOBODY);
    }
    let output = command
        .current_dir(folder)
        .output()
        .expect("PostgreSQL, which `scripts/need.sh postgres` installs");
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && !complaints.contains("ERROR"),
        "{complaints:.2000}"
    );
    String::from_utf8(output.stdout).unwrap()
}

/// Runs `statements` in an empty database, and returns every value of a column called `answer`.
pub fn answers(statements: &[String]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let is_root = folder.metadata().unwrap().uid() == 0;
    if is_root {
        chown(folder, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    let mut initdb = Command::new(program("initdb"));
    initdb.args(["--no-sync", "--no-locale", "--encoding=UTF8", "data"]);
    output(initdb, folder, is_root);

    let script = folder.join("script");
    std::fs::write(&script, statements.join("\n") + "\n").unwrap();
    let mut postgres = Command::new(program("postgres"));
    postgres.args(["--single", "-F", "-D", "data", "postgres"]);
    postgres.stdin(File::open(script).unwrap());
    let printed = output(postgres, folder, is_root);
    let values = printed.split("answer = \"").skip(1);
    values
        .map(|rest| rest.split('"').next().unwrap().to_owned())
        .collect()
}
