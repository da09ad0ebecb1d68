//! The config's text: parses it, and shows a fault on its line without showing a secret.

use super::fault::{Fault, Faults, Key};
use super::secret::HIDDEN;
use serde_json::Value;
use std::collections::BTreeMap;
use toml::de::{DeTable, DeValue};

pub struct Source {
    name: String,
    text: String,
    /// The byte at which each key is written.
    places: BTreeMap<Key, usize>,
    /// Values that came from the environment or a file, any of which may be a secret.
    pub filled: Vec<(Key, String)>,
    /// What is odd about those values.
    pub warnings: Vec<Fault>,
}

impl Source {
    pub fn parse(name: String, text: String) -> Result<(Source, Value), String> {
        let text = plain_spaces(&text);
        let mut source = Source {
            name,
            text,
            places: BTreeMap::new(),
            filled: Vec::new(),
            warnings: Vec::new(),
        };
        let syntax = |error: toml::de::Error| {
            let at = error.span().map_or(0, |span| span.start);
            let message = format!(
                "{}{}",
                error.message().trim_end(),
                syntax_hint(source.line_at(at).1)
            );
            source.show(&message, Some(at), false)
        };
        let table = DeTable::parse(&source.text).map_err(syntax)?;
        let value = toml::from_str(&source.text).map_err(syntax)?;
        let mut places = BTreeMap::new();
        note_places(
            &DeValue::Table(table.into_inner()),
            &mut Vec::new(),
            &mut places,
        );
        source.places = places;
        Ok((source, value))
    }

    /// The value at `to` is a copy of the one at `from`, so it was written there and is as secret.
    /// A table's own keys are noted one by one.
    pub fn note_copy(&mut self, from: &[String], to: &[String]) {
        let is_array = self.places.contains_key(&[from, &["0".into()]].concat());
        let moved = |key: &Key| {
            let rest = key.strip_prefix(from)?;
            if !rest.is_empty() && !is_array {
                return None;
            }
            Some([to, rest].concat())
        };
        let places = self.places.iter();
        let places: Vec<_> = places
            .filter_map(|(key, at)| Some((moved(key)?, *at)))
            .collect();
        self.places.extend(places);
        let filled = self.filled.iter();
        let filled: Vec<_> = filled
            .filter_map(|(key, value)| Some((moved(key)?, value.clone())))
            .collect();
        self.filled.extend(filled);
    }

    /// Where the value at `key` is written, or else the nearest table around it.
    fn place_of(&self, key: &Key) -> Option<usize> {
        let mut lengths = (1..=key.len()).rev();
        lengths.find_map(|length| self.places.get(&key[..length]).copied())
    }

    pub fn is_written(&self, key: &Key) -> bool {
        self.places.contains_key(key)
    }

    pub fn is_same_place(&self, one: &Fault, other: &Fault) -> bool {
        self.place_of(&one.key) == self.place_of(&other.key)
    }

    /// In the order of the file. A fault that several upstreams took over by `like` is shown once.
    pub fn explain_all(&self, faults: &Faults) -> String {
        let mut distinct = BTreeMap::new();
        for fault in &faults.0 {
            let identity = (self.place_of(&fault.key), &fault.message, fault.key.last());
            distinct.entry(identity).or_insert(fault);
        }
        let lines: Vec<String> = distinct.values().map(|fault| self.explain(fault)).collect();
        lines.join("\n")
    }

    pub fn explain(&self, fault: &Fault) -> String {
        let mut message = fault.message.clone();
        if self.filled.iter().any(|(key, _)| *key == fault.key) {
            message = hide_quoted(&message, &self.filled, &fault.key);
        }
        if !fault.key.is_empty() {
            message = format!("{}: {message}", fault.key.join("."));
        }
        let may_be_secret = fault.kind.may_be_at_a_secret() || is_sensitive(&fault.key.join("."));
        self.show(&message, self.place_of(&fault.key), !may_be_secret)
    }

    fn line_at(&self, at: usize) -> (usize, &str) {
        let number = self
            .text
            .bytes()
            .take(at)
            .filter(|byte| *byte == b'\n')
            .count();
        (
            number + 1,
            self.text.lines().nth(number).unwrap_or_default().trim(),
        )
    }

    fn show(&self, message: &str, at: Option<usize>, with_value: bool) -> String {
        let Some(at) = at else {
            return format!("{}: {message}", self.name);
        };
        let (number, line) = self.line_at(at);
        let shown = if with_value && !is_sensitive(line) {
            line.to_owned()
        } else {
            without_value(line)
        };
        let shown: String = shown
            .chars()
            .filter(|c| !c.is_control())
            .take(200)
            .collect();
        format!("{}:{number}: {message}\n{number:>5} | {shown}", self.name)
    }
}

/// A line's key or table header alone. A line that is neither may be a pasted secret, and is hidden.
fn without_value(line: &str) -> String {
    let is_key = |text: &str| {
        text.chars()
            .all(|c| c.is_alphanumeric() || " \t._-\"".contains(c))
    };
    if let Some((key, value)) = line.split_once('=') {
        // Base64 ends in `=`, so a line with nothing after that has no key.
        let has_value = !value.trim_matches(['=', ' ']).is_empty();
        if is_key(key) && has_value {
            return format!("{key}= …");
        }
    } else if line.starts_with('[') && is_key(line.trim_matches(['[', ']'])) {
        return line.to_owned();
    }
    "…".to_owned()
}

/// Whether text names or holds something that may be a credential.
///
/// This goes by substrings, because it is asked of text that has no type: a line that did not parse,
/// or a name that the user chose for a header. It decides only what is hidden, and errs on that side.
pub fn is_sensitive(text: &str) -> bool {
    let text = text.to_lowercase();
    [
        "auth", "secret", "pass", "key", "token", "redis", "sentinel", "header", "cookie", "sig",
        "session", "proxy", "accounts", "@", "?",
    ]
    .iter()
    .any(|word| text.contains(word))
}

/// Hides the parts of `message` that quote a filled-in value, or a piece of one.
fn hide_quoted(message: &str, filled: &[(Key, String)], key: &Key) -> String {
    let values: Vec<String> = filled
        .iter()
        .filter(|(at, _)| at == key)
        .map(|(_, value)| value.to_lowercase())
        .collect();
    let pieces = message.split('`').enumerate().map(|(index, piece)| {
        let lower = piece.to_lowercase();
        let quotes = index % 2 == 1
            && values
                .iter()
                .any(|value| value.contains(&lower) || lower.contains(value));
        if quotes { HIDDEN } else { piece }
    });
    pieces.collect::<Vec<_>>().join("`")
}

/// Text pasted from a web page has no-break spaces around its keys.
fn plain_spaces(text: &str) -> String {
    if text.contains("\"\"\"") || text.contains("'''") {
        return text.to_owned();
    }
    let lines = text.split('\n').map(|line| {
        let (before, rest) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
        before.replace('\u{a0}', " ") + rest.trim_end_matches(['\u{a0}', ' '])
    });
    lines.collect::<Vec<_>>().join("\n")
}

fn syntax_hint(line: &str) -> &'static str {
    if line.contains(['“', '”', '‘', '’']) {
        "; this line has typographic quotes, and TOML needs straight ones"
    } else if line.contains('\u{fffd}') {
        "; this line is not UTF-8, so save the file as UTF-8"
    } else if line.split('"').step_by(2).any(|bare| bare.contains("${")) && !line.contains('\'') {
        "; put a variable in quotes, as in \"${NAME}\""
    } else if line.contains('\\') {
        "; put text with backslashes in 'single quotes'"
    } else if line.contains(": ") && !line.contains('=') {
        "; the file is TOML, so write key = \"value\""
    } else {
        ""
    }
}

fn note_places(value: &DeValue, key: &mut Key, places: &mut BTreeMap<Key, usize>) {
    let children: Vec<(String, usize, &DeValue)> = match value {
        DeValue::Table(table) => table
            .iter()
            .map(|(name, value)| {
                (
                    name.get_ref().to_string(),
                    name.span().start,
                    value.get_ref(),
                )
            })
            .collect(),
        DeValue::Array(array) => array
            .iter()
            .enumerate()
            .map(|(index, value)| (index.to_string(), value.span().start, value.get_ref()))
            .collect(),
        _ => return,
    };
    for (name, at, child) in children {
        key.push(name);
        places.insert(key.clone(), at);
        note_places(child, key, places);
        key.pop();
    }
}
