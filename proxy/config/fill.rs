//! Fills in `${NAME}`, `${NAME:-default}` and `${file:PATH}`. `$${` is a literal `${`.

use super::fault::{Fault, Key};
use super::files::{Files, decode};
use serde_json::Value;
use std::path::Path;

#[derive(Default)]
pub struct Filling {
    /// Variables that are unset or empty, and where each is wanted.
    pub missing: Vec<(Key, String)>,
    /// Where a variable was found.
    pub found: Vec<Key>,
    pub filled: Vec<(Key, String)>,
    pub faults: Vec<Fault>,
    pub warnings: Vec<Fault>,
}

/// Calls `visit` on every string under `value`, with its key.
pub fn each_string(value: &mut Value, key: &mut Key, visit: &mut impl FnMut(&Key, &mut String)) {
    let children: Vec<(String, &mut Value)> = match value {
        Value::String(text) => return visit(key, text),
        Value::Array(items) => items
            .iter_mut()
            .enumerate()
            .map(|(index, item)| (index.to_string(), item))
            .collect(),
        Value::Object(table) => table
            .iter_mut()
            .map(|(name, item)| (name.clone(), item))
            .collect(),
        _ => return,
    };
    for (name, child) in children {
        key.push(name);
        each_string(child, key, visit);
        key.pop();
    }
}

pub fn fill(root: &mut Value, files: &mut Files) -> Filling {
    let mut filling = Filling::default();
    each_string(
        root,
        &mut Vec::new(),
        &mut |key, text| match filling.expand(key, text, files) {
            Ok(expanded) => *text = expanded,
            Err(message) => filling.faults.push(Fault::at_key(key.clone(), message)),
        },
    );
    filling
}

/// Whether `key` takes a `ProxyUrl`. Variables are filled in before values have their types.
fn is_proxy(key: &Key) -> bool {
    match key.as_slice() {
        [table, _, name] => table == "upstreams" && name == "proxy",
        [table, name] => table == "jwt" && name == "jwks_proxy",
        _ => false,
    }
}

fn is_invisible(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
}

impl Filling {
    fn expand(&mut self, key: &Key, text: &str, files: &mut Files) -> Result<String, String> {
        let mut out = String::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once("${") {
            out.push_str(before);
            if before.ends_with('$') {
                out.push('{');
                rest = after;
                continue;
            }
            let (reference, after) = after
                .split_once('}')
                .ok_or("`${` is not closed; write `$${` for a literal one")?;
            let value = match reference.strip_prefix("file:") {
                Some(path) => self.file(key, path.trim(), files)?,
                None => self.variable(
                    key,
                    reference,
                    before.is_empty() && after.is_empty() && out.is_empty(),
                    files,
                )?,
            };
            let value = value.trim_end_matches(['\r', '\n']);
            out.push_str(value);
            self.filled.push((key.clone(), value.to_owned()));
            rest = after;
        }
        out.push_str(rest);
        if out.contains('\u{fffd}') {
            return Err(
                "this value is not UTF-8, and its code page cannot be known; save it as UTF-8"
                    .into(),
            );
        }
        Ok(out)
    }

    /// What cannot be seen at the end of a file may yet be part of a password, so it stays.
    fn file(&mut self, key: &Key, path: &str, files: &mut Files) -> Result<String, String> {
        let text = decode(&files.read(Path::new(path))?);
        let last = text.trim_end_matches('\n').chars().next_back();
        if let Some(last) = last.filter(|last| is_invisible(*last)) {
            let message = format!(
                "{path} ends in a space or an invisible character (U+{:04X}), which is taken as part of the value; remove it",
                u32::from(last)
            );
            self.warnings.push(Fault::at_key(key.clone(), message));
        }
        Ok(text)
    }

    /// `is_whole` says that the reference is all of the value.
    fn variable(
        &mut self,
        key: &Key,
        reference: &str,
        is_whole: bool,
        files: &Files,
    ) -> Result<String, String> {
        let (name, default) = reference
            .split_once(":-")
            .map_or((reference, None), |(name, rest)| (name, Some(rest)));
        let name = name.trim();
        if name.is_empty()
            || !name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        {
            return Err(
                "expected `${NAME}` or `${file:PATH}`; write `$${` for a literal `${`".into(),
            );
        }
        let value = files.variable(name).filter(|value| !value.is_empty());
        if let Some(value) = value {
            // A machine's proxy is set for all programs, so it does not bring an optional upstream in.
            if !is_proxy(key) {
                self.found.push(key.clone());
            }
            return Ok(value.to_string_lossy().into_owned());
        }
        // A machine may have no proxy.
        let may_be_unset = default.is_some() || (is_proxy(key) && is_whole);
        if !may_be_unset {
            self.missing.push((key.clone(), name.to_owned()));
        }
        Ok(default.unwrap_or_default().to_owned())
    }

    /// The variables that the table at `prefix` reads, if there are some and none of them is set.
    pub fn unset_in(&self, prefix: &[String]) -> Option<Vec<String>> {
        if self.found.iter().any(|key| key.starts_with(prefix)) {
            return None;
        }
        let missing = self
            .missing
            .iter()
            .filter(|(key, _)| key.starts_with(prefix));
        let names: Vec<String> = missing.map(|(_, name)| name.clone()).collect();
        if names.is_empty() { None } else { Some(names) }
    }

    /// For a table that is left out.
    pub fn forget(&mut self, prefix: &[String]) {
        self.missing.retain(|(key, _)| !key.starts_with(prefix));
        self.faults.retain(|fault| !fault.key.starts_with(prefix));
        self.warnings.retain(|fault| !fault.key.starts_with(prefix));
    }

    pub fn into_faults(self) -> Vec<Fault> {
        let unset = |(key, name)| {
            let message = format!("the environment variable {name} is not set, or is empty");
            Fault::at_key(key, message)
        };
        let missing = self.missing.into_iter().map(unset);
        missing.chain(self.faults).collect()
    }
}
