//! How much is logged: `server.log_level`, or for a while what ops asked for.
//!
//! A `debug!` that is off costs one atomic load, and its arguments are not evaluated.
//! [`RequestContext::id`](crate::context::RequestContext::id) says how a line names its request.

use crate::clock::{self, Moment};
use crate::config::LogLevel;
use parking_lot::Mutex;
use std::sync::OnceLock;
use std::time::Duration;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::{Registry, reload};

struct Levels {
    configured: LogLevel,
    /// With the time at which it ends.
    temporary: Option<(LogLevel, Moment)>,
}

static LEVELS: Mutex<Levels> = Mutex::new(Levels {
    configured: LogLevel::Info,
    temporary: None,
});
static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

impl Levels {
    fn in_force(&self) -> LogLevel {
        self.temporary.map_or(self.configured, |(level, _)| level)
    }

    fn apply(&self) {
        if let Some(filter) = FILTER.get() {
            let _ = filter.reload(targets(self.in_force()));
        }
    }
}

/// Libraries never log below `info`, since they do not know what is secret.
fn targets(level: LogLevel) -> Targets {
    let own = match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    Targets::new()
        .with_target(env!("CARGO_CRATE_NAME"), own)
        .with_default(own.min(LevelFilter::INFO))
}

/// The subscriber's filter, which the other functions here change.
pub(super) fn filter() -> reload::Layer<Targets, Registry> {
    let (layer, handle) = reload::Layer::new(targets(in_force()));
    let _ = FILTER.set(handle);
    layer
}

pub fn in_force() -> LogLevel {
    LEVELS.lock().in_force()
}

/// A temporary level stays in force until its time is up.
pub fn configure(level: LogLevel) {
    let mut levels = LEVELS.lock();
    levels.configured = level;
    levels.apply();
}

pub fn set_for(level: LogLevel, span: Duration) {
    let mut levels = LEVELS.lock();
    levels.temporary = Some((level, clock::now() + span));
    levels.apply();
}

/// Goes back to the configured level if a temporary one has had its time.
pub fn expire() {
    let mut levels = LEVELS.lock();
    if levels.temporary.is_some_and(|(_, end)| clock::now() >= end) {
        levels.temporary = None;
        levels.apply();
        drop(levels);
        tracing::info!("the log is back at server.log_level");
    }
}
