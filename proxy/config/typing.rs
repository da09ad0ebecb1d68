//! Gives a config's values their types, and finds all that have none.

use super::account::Account;
use super::auth::Auth;
use super::fault::{Fault, FaultKind, Faults, Key, suggest};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// The search for faults ends after so many.
const MAX_FAULTS: usize = 1000;

/// What is left of a table once its faulty values are taken out.
pub struct Typed<T> {
    /// `None` if the rest lacks a value that it needs.
    pub value: Option<T>,
    /// The values that were taken out, in order, each by the key that it had then.
    pub removed: Vec<Key>,
}

/// Records every fault. Serde stops at the first, so each faulty value is taken out before another try.
pub fn typed<T: DeserializeOwned>(mut root: Value, faults: &mut Faults) -> Typed<T> {
    let mut removed: Vec<Key> = Vec::new();
    while removed.len() < MAX_FAULTS {
        let fault = match attempt(&mut root) {
            Ok(value) => {
                let value = Some(value);
                return Typed { value, removed };
            }
            Err(fault) => fault,
        };
        let key = as_written(&fault.key, &removed);
        // A table lacks what was taken out of it, or what was misspelt there.
        let is_consequence = fault.kind == FaultKind::MissingKey
            && faults.0.iter().any(|earlier| earlier.key.starts_with(&key));
        if !is_consequence {
            faults.add(Fault {
                key,
                ..fault.clone()
            });
        }
        if remove(&mut root, &fault.key).is_none() {
            break;
        }
        removed.push(fault.key);
    }
    Typed {
        value: None,
        removed,
    }
}

/// A number or a switch may be given as text, which is all that `${NAME}` can give.
fn attempt<T: DeserializeOwned>(root: &mut Value) -> Result<T, Fault> {
    loop {
        let error = match serde_path_to_error::deserialize(&*root) {
            Ok(typed) => return Ok(typed),
            Err(error) => error,
        };
        let key = error.path().iter().map(|segment| match segment {
            serde_path_to_error::Segment::Seq { index } => index.to_string(),
            other => other.to_string(),
        });
        let mut fault = Fault {
            key: key.collect(),
            ..reword(&error.inner().to_string())
        };
        let Some(value) = value_at(root, &fault.key) else {
            return Err(fault);
        };
        if fault.kind != FaultKind::ExpectedNumberOrSwitch {
            fault.key.extend(faulty_credential(&fault.key, value));
            return Err(fault);
        }
        let plain = value
            .as_str()
            .and_then(|text| text.to_lowercase().parse::<Value>().ok());
        *value = plain
            .filter(|plain| plain.is_u64() || plain.is_boolean())
            .ok_or(fault)?;
    }
}

/// Credentials may have any name, and of a fault in one serde names only the table. So each is tried alone.
fn faulty_credential(key: &Key, table: &Value) -> Option<String> {
    let key: Vec<&str> = key.iter().map(String::as_str).collect();
    let is_faulty: fn(Value) -> bool = match key[..] {
        ["upstreams", _, "auth"] => |table| serde_json::from_value::<Auth>(table).is_err(),
        ["callers", _, "accounts", _] => |table| serde_json::from_value::<Account>(table).is_err(),
        _ => return None,
    };
    let mut entries = table.as_object()?.iter();
    let (name, _) = entries.find(|(name, value)| is_faulty(json!({ *name: value })))?;
    Some(name.clone())
}

fn value_at<'a>(root: &'a mut Value, key: &[String]) -> Option<&'a mut Value> {
    key.iter().try_fold(root, |value, name| match value {
        Value::Array(items) => items.get_mut(name.parse::<usize>().ok()?),
        other => other.get_mut(name),
    })
}

fn remove(root: &mut Value, key: &[String]) -> Option<Value> {
    let (name, parent) = key.split_last()?;
    match value_at(root, parent)? {
        Value::Array(items) => {
            let index: usize = name.parse().ok()?;
            items.get(index)?;
            Some(items.remove(index))
        }
        other => other.as_object_mut()?.shift_remove(name),
    }
}

/// Taking an item out of an array has moved the later ones up. This moves `key` back.
pub fn as_written(key: &Key, removed: &[Key]) -> Key {
    let mut key = key.clone();
    for (name, array) in removed.iter().rev().filter_map(|gone| gone.split_last()) {
        if key.starts_with(array)
            && let Some(segment) = key.get_mut(array.len())
            && let (Ok(gone), Ok(index)) = (name.parse::<usize>(), segment.parse::<usize>())
            && index >= gone
        {
            *segment = (index + 1).to_string();
        }
    }
    key
}

/// Puts serde's message in the file's terms, and drops the values that it quotes. Serde's errors are
/// only text, so this is the one place that reads a fault's kind from its wording.
fn reword(message: &str) -> Fault {
    let mut quoted = quoted_in(message);
    let given = quoted.next().unwrap_or_default();
    let expected = message.rsplit_once(", expected ").map(|(_, rest)| rest);
    if message.starts_with("unknown field") {
        return Fault::unknown_key(given, quoted);
    }
    if message.starts_with("unknown variant") {
        let hint = suggest(given, quoted_in(expected.unwrap_or_default()));
        return Fault::at("", format!("unknown value; {hint}"));
    }
    if message.starts_with("missing field") {
        return Fault {
            kind: FaultKind::MissingKey,
            ..Fault::at("", format!("`{given}` is missing"))
        };
    }
    match expected {
        Some(expected) if message.starts_with("invalid ") => wrong_type(expected),
        _ => Fault::at("", message),
    }
}

fn quoted_in(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// `expected` is serde's name for the type that was wanted.
fn wrong_type(expected: &str) -> Fault {
    let (kind, wanted) = match expected {
        "u16" | "u32" | "u64" | "usize" => (
            FaultKind::ExpectedNumberOrSwitch,
            "a whole number from 0 up",
        ),
        "a boolean" => (FaultKind::ExpectedNumberOrSwitch, "true or false"),
        "a sequence" => (
            FaultKind::Other,
            "a list in square brackets, or [[double brackets]] around a table's name",
        ),
        "path string" => (FaultKind::Other, "a path in quotes"),
        table if table.starts_with("struct") || table == "a map" => {
            (FaultKind::ExpectedTable, "a table")
        }
        other => (FaultKind::Other, other),
    };
    Fault {
        kind,
        ..Fault::at("", format!("expected {wanted}"))
    }
}
