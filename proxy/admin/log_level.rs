//! `POST /log`: another log level, for a while.

use crate::config::{LogLevel, Span};
use crate::message::{Reply, query};
use crate::problem::{Code, Problem};
use crate::telemetry::level;
use http::StatusCode;
use serde_json::json;
use std::time::Duration;

const USUAL: Duration = Duration::from_secs(600);
const LONGEST: Duration = Duration::from_secs(24 * 3600);

/// The level holds only on the replica that was asked.
pub fn set(target: &str) -> Result<Reply, Problem> {
    if query::pairs(target).any(|(name, _)| name != "level" && name != "for") {
        return Err(Code::BadRequest.because("/log takes only `level` and `for`."));
    }
    let name = query::get(target, "level").unwrap_or_default();
    let wanted: LogLevel = serde_json::from_value(name.into())
        .map_err(|_| Code::BadRequest.because("`level` must be error, warn, info or debug."))?;
    let span = match query::get(target, "for") {
        None => USUAL,
        Some(text) => match text.parse() {
            Ok(Span(span)) if span <= LONGEST => span,
            _ => {
                return Err(
                    Code::BadRequest.because("`for` must be a time such as 30s or 1h, up to 24h.")
                );
            }
        },
    };
    level::set_for(wanted, span);
    let answer = json!({ "level": wanted, "for_seconds": span.as_secs() });
    Ok(Reply::json(StatusCode::OK, &answer))
}
