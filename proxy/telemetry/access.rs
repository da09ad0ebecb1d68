//! One log line for each request.
//!
//! The line looks like those of `tracing`. Every hit has one, so it is written straight into the log's buffer.

use super::log;
use crate::clock::{self, WallTime};
use crate::config::LogFormat;
use crate::context::Cost;
use serde::Serialize;
use std::borrow::Cow;
use std::cell::RefCell;
use std::io::Write;

const MAX_PATH: usize = 1024;
/// How a JWT starts: `{"` in base64.
const JWT_START: &str = "eyJ";

#[derive(Serialize)]
pub struct Access<'a> {
    pub id: &'a str,
    pub peer: &'a str,
    pub caller: &'a str,
    pub upstream: &'a str,
    pub method: &'a str,
    /// Never with its query, which may hold a credential.
    pub path: Cow<'a, str>,
    pub status: u16,
    pub outcome: &'a str,
    pub calls: u32,
    pub bytes: u64,
    pub micros: u64,
    #[serde(flatten)]
    pub spending: Option<Spending>,
    /// Why the cache could not answer, or could not store the reply.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<&'a str>,
}

/// Where the time and the calls went, for a request that queued or called.
#[derive(Serialize)]
pub struct Spending {
    queue_micros: u64,
    vendor_micros: u64,
    #[serde(serialize_with = "by_purpose")]
    calls_for: Cost,
}

impl Spending {
    pub fn of(cost: Cost) -> Option<Spending> {
        if cost.calls == 0 && cost.queue.is_zero() {
            return None;
        }
        Some(Spending {
            queue_micros: clock::micros(cost.queue),
            vendor_micros: clock::micros(cost.vendor),
            calls_for: cost,
        })
    }

    fn write_text(&self, out: &mut Vec<u8>) {
        let queue = self.queue_micros as f64 / 1000.0;
        let vendor = self.vendor_micros as f64 / 1000.0;
        let _ = write!(out, " queue={queue:.1}ms vendor={vendor:.1}ms");
        for (purpose, calls) in self.calls_for.purposes() {
            let _ = write!(out, " calls_for.{purpose}={calls}");
        }
    }
}

fn by_purpose<S: serde::Serializer>(cost: &Cost, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(cost.purposes())
}

/// A path that is safe to log: of bounded length, and without any segment that looks like a JWT.
pub fn loggable(path: &str) -> Cow<'_, str> {
    if path.len() <= MAX_PATH && !path.contains(JWT_START) {
        return path.into();
    }
    let segments: Vec<&str> = path
        .split('/')
        .map(|segment| {
            if segment.contains(JWT_START) {
                "{token}"
            } else {
                segment
            }
        })
        .collect();
    segments.join("/").chars().take(MAX_PATH).collect()
}

thread_local! {
    /// The time up to its seconds, which is costly to format and seldom changes.
    static SECOND: RefCell<(u64, String)> = const { RefCell::new((0, String::new())) };
}

fn write_time(out: &mut Vec<u8>, now: WallTime) {
    SECOND.with_borrow_mut(|(second, text)| {
        if *second != now.secs() {
            *second = now.secs();
            *text = now.rfc3339(chrono::SecondsFormat::Secs).replace('Z', ".");
        }
        out.extend_from_slice(text.as_bytes());
    });
    // The leading 1 keeps the zeros of the six digits, and is then left out.
    let mut buffer = itoa::Buffer::new();
    let micros = buffer.format(1_000_000 + now.0 % 1_000_000);
    out.extend_from_slice(&micros.as_bytes()[1..]);
    out.push(b'Z');
}

impl Access<'_> {
    pub fn log(&self) {
        let now = clock::wall();
        log::line(|out| match log::format() {
            LogFormat::Json => self.write_json(out, now),
            LogFormat::Text => self.write_text(out, now),
        });
    }

    fn write_json(&self, out: &mut Vec<u8>, now: WallTime) {
        out.extend_from_slice(br#"{"timestamp":""#);
        write_time(out, now);
        out.extend_from_slice(br#"","level":"INFO","message":"request""#);
        // The fields go on in the same object, so their opening brace becomes a comma.
        let brace = out.len();
        let _ = serde_json::to_writer(&mut *out, self);
        if let Some(opening) = out.get_mut(brace) {
            *opening = b',';
        }
        out.push(b'\n');
    }

    fn write_text(&self, out: &mut Vec<u8>, now: WallTime) {
        let Access {
            id,
            peer,
            caller,
            method,
            path,
            status,
            outcome,
            calls,
            bytes,
            ..
        } = self;
        write_time(out, now);
        let path = path.escape_debug();
        let millis = self.micros as f64 / 1000.0;
        let _ = write!(
            out,
            "  INFO {caller} {method} {path} {status} {outcome} calls={calls} {bytes}B {millis:.1}ms peer={peer} id={id}"
        );
        if let Some(spending) = &self.spending {
            spending.write_text(out);
        }
        if let Some(reason) = self.reason {
            let _ = write!(out, " reason={reason}");
        }
        if let Some(stored) = self.stored {
            let _ = write!(out, " stored={stored}");
        }
        for (name, text) in [("trace", self.trace), ("detail", self.detail)] {
            if let Some(text) = text {
                let _ = write!(out, " {name}={text:?}");
            }
        }
        out.push(b'\n');
    }
}
