//! `--env-file`: lines of `NAME=value`.
//!
//! A value is taken as it is written, apart from one pair of quotes around it. The dotenv libraries
//! expand `$word` and cut at `#`, which would change a password, and their errors quote the line.

use std::collections::BTreeMap;

/// The error is the number of the line that cannot be read.
pub fn parse(text: &str) -> Result<BTreeMap<String, String>, usize> {
    let mut variables = BTreeMap::new();
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        let line = line.strip_prefix("export ").unwrap_or(line);
        let (name, value) = line.split_once('=').ok_or(number)?;
        let name = name.trim();
        let is_name = name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if name.is_empty() || !is_name {
            return Err(number);
        }
        let value = unquoted(value.trim()).ok_or(number)?;
        variables.insert(name.to_owned(), value.to_owned());
    }
    Ok(variables)
}

/// `None` if a quote is opened and not closed.
fn unquoted(value: &str) -> Option<&str> {
    for quote in ['"', '\''] {
        if let Some(rest) = value.strip_prefix(quote) {
            return rest.strip_suffix(quote);
        }
    }
    Some(value)
}
