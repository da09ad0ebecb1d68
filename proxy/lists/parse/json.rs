//! Finds parts of a JSON text without rewriting them, so that items keep their bytes.

use serde::Deserialize;
use serde::de::{Deserializer, Error, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::borrow::Cow;

/// An object with more is not taken apart, since each member takes several times the bytes of a short one.
const MAX_MEMBERS: usize = 1 << 16;

/// An object's members in their order: each name, decoded, with its value's JSON.
pub type Members<'a> = Vec<(Cow<'a, str>, &'a str)>;

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

struct InOrder;

impl<'de> Visitor<'de> for InOrder {
    type Value = Members<'de>;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Members<'de>, A::Error> {
        let mut members = Vec::with_capacity(16);
        while let Some((Name(name), value)) = map.next_entry::<Name, &RawValue>()? {
            if members.len() == MAX_MEMBERS {
                return Err(A::Error::custom("too many members"));
            }
            members.push((name, value.get()));
        }
        Ok(members)
    }
}

/// `None` unless `object` is one JSON object and nothing else.
pub fn members(object: &str) -> Option<Members<'_>> {
    let mut reader = serde_json::Deserializer::from_str(object);
    let members = reader.deserialize_map(InOrder).ok()?;
    reader.end().ok()?;
    Some(members)
}

/// The JSON of each element. `None` unless `array` is one JSON array.
pub fn elements(array: &str) -> Option<Vec<&str>> {
    serde_json::from_str::<Vec<&RawValue>>(array)
        .ok()
        .map(|items| items.into_iter().map(RawValue::get).collect())
}

/// How many elements an array has, found without allocating. Anything else has none.
pub fn count(array: &str) -> usize {
    serde_json::from_str::<Vec<IgnoredAny>>(array).map_or(0, |elements| elements.len())
}

/// The value at a dotted `path`. A name that itself holds dots, such as `@odata.nextLink`, is found too.
pub fn find<'a>(object: &Members<'a>, path: &str) -> Option<&'a str> {
    object.iter().find_map(|(name, value)| {
        let rest = path.strip_prefix(&**name)?;
        if rest.is_empty() {
            return Some(*value);
        }
        let inner_path = rest.strip_prefix('.')?;
        find(&members(value)?, inner_path)
    })
}

/// A string's content or a number's digits.
pub fn scalar(value: &str) -> Option<String> {
    if value.starts_with('"') {
        serde_json::from_str(value).ok()
    } else {
        value.parse::<f64>().ok().map(|_| value.to_owned())
    }
}

/// `text` as a JSON string.
pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
