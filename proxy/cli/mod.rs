//! The command line. Each command has a file of its name.
//!
//! `check --connect` has three more: `connect.rs` tries one upstream, `get.rs` makes the request of `--get`, and
//! `steps.rs` prints the results. `vendors.rs` is `demo --vendors-only`.
//!
//! A command's results go to standard output, and the log to standard error. A command that fails returns a
//! message that is ready to print, and the process exits with 1.

mod check;
mod connect;
mod demo;
mod explain;
mod get;
mod init;
mod reload;
mod run;
mod steps;
mod vendors;

use crate::config::Files;
use clap::{Parser, Subcommand};
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

/// An outbound API gateway: central login, exact rate budgets, caching and whole lists.
#[derive(Parser)]
#[command(name = "sluicegate", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The config file
    #[arg(
        long,
        short,
        value_name = "FILE",
        env = "SLUICEGATE_CONFIG",
        default_value = "sluicegate.toml"
    )]
    config: PathBuf,
    /// Lines of NAME=value, which go before the environment. A reload reads them again
    #[arg(long, value_name = "FILE")]
    env_file: Option<PathBuf>,
}

impl ConfigFile {
    /// What the config is to be read through.
    fn files(&self) -> Result<Files, String> {
        let mut files = Files::beside(&self.config);
        if let Some(path) = &self.env_file {
            files.read_env_file(path)?;
        }
        Ok(files)
    }
}

#[derive(Subcommand)]
enum Command {
    /// Serve in the foreground; logs go to stderr
    Run(ConfigFile),
    /// Validate a config as start-up would, binding nothing
    Check(check::CheckOptions),
    /// Say what the gateway would do with a request, from the config alone
    Explain(explain::ExplainOptions),
    /// Have the running gateway read its config again, and print what changed
    Reload(reload::ReloadOptions),
    /// Run the gateway in front of local stand-ins for three vendors
    Demo(demo::DemoOptions),
    /// Write a commented starter config
    Init {
        /// Where to write it, or - for standard output
        #[arg(
            long,
            short,
            value_name = "FILE",
            env = "SLUICEGATE_CONFIG",
            default_value = "sluicegate.toml"
        )]
        config: PathBuf,
    },
    /// Print the config's JSON Schema, for editors
    Schema,
}

/// Errors are ready to print.
type Outcome = Result<(), String>;

pub fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Run(file) => run::run(&file),
        Command::Check(options) => check::check(&options),
        Command::Explain(options) => explain::explain(&options),
        Command::Reload(options) => reload::reload(&options),
        Command::Demo(options) => demo::demo(&options),
        Command::Init { config } => init::init(&config),
        Command::Schema => {
            say(crate::config::schema().trim_end());
            Ok(())
        }
    };
    crate::telemetry::log::flush();
    if let Err(error) = outcome {
        let _ = writeln!(std::io::stderr(), "error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Unlike `println!`, does not panic when the reader has gone.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

/// Runs `work` to its end on this thread.
fn block_on(work: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(64)
        .build()
        .map_err(|error| format!("cannot start threads: {error}"))?;
    let outcome = runtime.block_on(work);
    // The process is about to end. Shutting down would wait for a name look-up that hangs, and take
    // sockets and timers from under the workers.
    std::mem::forget(runtime);
    outcome
}
