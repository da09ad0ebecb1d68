//! Tells a POST that only reads from one that may write. Any doubt makes it a write.
//!
//! A route says so with `reads`, or with `commands`, which lists the commands that only read. Then the body
//! must be a small JSON object whose one field is the list of commands, and each command must be listed.
//!
//! Such a POST outdates nothing, does not count against `budget.write_concurrency`, and is retried like a
//! GET. Its reply is never cached.

use super::method_override::PostBody;
use crate::config::{self, Commands, Reading};
use crate::message::query;
use serde::de::{Deserializer, Error, MapAccess, Visitor};

/// A longer list of commands is not looked at.
const MAX_BODY: usize = 64 << 10;

/// `target` is the path and query as the caller wrote them. `None` is a write.
pub fn reading_of(upstream: &config::Upstream, target: &str, body: &PostBody) -> Option<Reading> {
    let routes = upstream.reading_routes(query::path_of(target));
    if routes.is_empty() {
        return None;
    }
    let tables: Vec<&Commands> = routes
        .iter()
        .filter_map(|route| route.commands.as_ref())
        .collect();
    // Where any route lists commands, another's `reads` does not lift that.
    if tables.is_empty() {
        return Some(Reading::Plain);
    }
    let field = tables.iter().find_map(|table| table.field.as_deref())?;
    let is_in_query = query::pairs(target).any(|(name, _)| name.eq_ignore_ascii_case(field));
    if is_in_query || !is_plain_json(body) {
        return None;
    }
    let mut most = None;
    for command in commands_in(body.bytes, field)? {
        most = most.max(Some(config::reading_of(&command, &tables)?));
    }
    most
}

/// Under another type, charset or coding, the vendor may find other commands in the same bytes.
fn is_plain_json(body: &PostBody) -> bool {
    let [kind] = body.types[..] else {
        return false;
    };
    let kind = kind.to_str().unwrap_or_default().to_ascii_lowercase();
    let is_json = matches!(
        kind.replace("; ", ";").as_str(),
        "application/json" | "application/json;charset=utf-8"
    );
    is_json && !body.has_coding && body.bytes.len() <= MAX_BODY
}

fn commands_in(body: &[u8], field: &str) -> Option<Vec<String>> {
    let mut json = serde_json::Deserializer::from_slice(body);
    let commands = json.deserialize_map(OnlyField(field)).ok()?;
    json.end().ok()?;
    Some(commands)
}

/// Reads an object that has this field once, and no other. Parsers differ on which of two counts.
struct OnlyField<'a>(&'a str);

impl<'de> Visitor<'de> for OnlyField<'_> {
    type Value = Vec<String>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("an object with one list of commands")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Vec<String>, A::Error> {
        let first = object.next_entry::<String, Vec<String>>()?;
        let second = object.next_key::<String>()?;
        match (first, second) {
            (Some((name, commands)), None) if name == self.0 => Ok(commands),
            _ => Err(Error::custom("the object has other fields")),
        }
    }
}
