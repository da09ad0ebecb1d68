//! The log: a bounded buffer that a thread of its own empties to stderr.

use super::level;
use super::metrics::METRICS;
use crate::config::LogFormat;
use parking_lot::{Condvar, Mutex};
use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;
use std::time::Duration;
use tracing::subscriber::set_global_default;
use tracing_subscriber::layer::SubscriberExt;

/// When stderr falls this far behind, lines are dropped and counted.
const MAX_PENDING: usize = 4 << 20;
/// The writer rests this long after a batch, so that a busy gateway makes few system calls.
const BATCH: Duration = Duration::from_millis(20);

struct PendingLines {
    lines: Vec<u8>,
    /// Set from when a line is added until the writer finds nothing left. Meanwhile it needs no waking.
    writing: bool,
}

static PENDING: Mutex<PendingLines> = Mutex::new(PendingLines {
    lines: Vec::new(),
    writing: false,
});
static FILLED: Condvar = Condvar::new();
static EMPTIED: Condvar = Condvar::new();
static FORMAT: OnceLock<LogFormat> = OnceLock::new();

/// Without a `format`, a terminal gets text and anything else JSON.
///
/// Libraries' own `log` records are not taken in: pingora's quote raw requests.
pub fn start(format: Option<LogFormat>) {
    let format = format.unwrap_or(if io::stderr().is_terminal() {
        LogFormat::Text
    } else {
        LogFormat::Json
    });
    if FORMAT.set(format).is_err() {
        return;
    }
    std::thread::spawn(write_out);
    let filtered = tracing_subscriber::registry().with(level::filter());
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(|| Sink)
        .with_target(false);
    let _ = match format {
        LogFormat::Json => set_global_default(filtered.with(lines.json().flatten_event(true))),
        LogFormat::Text => set_global_default(filtered.with(lines)),
    };
}

pub fn format() -> LogFormat {
    FORMAT.get().copied().unwrap_or(LogFormat::Json)
}

/// Adds the line that `compose` writes.
pub fn line(compose: impl FnOnce(&mut Vec<u8>)) {
    let mut pending = PENDING.lock();
    if pending.lines.len() > MAX_PENDING {
        METRICS.log_dropped.inc();
        return;
    }
    compose(&mut pending.lines);
    if !pending.writing {
        pending.writing = true;
        FILLED.notify_one();
    }
}

/// Waits, for at most a second, until everything is written.
pub fn flush() {
    EMPTIED.wait_while_for(
        &mut PENDING.lock(),
        |pending| pending.writing,
        crate::clock::SECOND,
    );
}

fn write_out() {
    let mut batch = Vec::new();
    loop {
        let mut pending = PENDING.lock();
        while pending.lines.is_empty() {
            pending.writing = false;
            EMPTIED.notify_all();
            FILLED.wait(&mut pending);
        }
        std::mem::swap(&mut pending.lines, &mut batch);
        drop(pending);
        let _ = io::stderr().write_all(&batch);
        batch.clear();
        std::thread::sleep(BATCH);
    }
}

struct Sink;

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        line(|lines| lines.extend_from_slice(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
