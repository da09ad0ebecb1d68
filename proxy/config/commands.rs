//! A route's `commands`: which of the commands in a POST's body only read.
//!
//! A device's command line has more syntax than anybody has written down: words can be shortened, a pipe
//! can write a file, and a line break starts another command. So nothing here looks for what is harmful.
//! A command reads only if all of it is known, and every other command is a write.

use super::fault::Faults;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What a command may hold besides ASCII letters, digits, spaces and one `|`.
const MARKS: &str = "_-.:/,^$*+()[]=@";
/// The same for a word that stands in the place of a `*`.
const MARKS_OF_A_NAME: &str = "_-.:/";

/// The tables of all routes that match a path add up.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Commands {
    /// The only field of the JSON body, which holds a list of commands.
    pub field: Option<String>,
    /// Whole commands that only read. `*` stands for one word.
    pub read: Vec<String>,
    /// Whole commands that only read, but show secrets.
    pub secret: Vec<String>,
    /// The words that may follow a `|`, because they only filter the output.
    pub filters: Vec<String>,
}

/// What a request that only reads may show. The greater needs more permission.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reading {
    Plain,
    Secret,
}

impl Commands {
    pub(super) fn validate(&self) -> Result<(), Faults> {
        let mut faults = Faults::default();
        for (key, commands) in [("read", &self.read), ("secret", &self.secret)] {
            for (index, command) in commands.iter().enumerate() {
                let starts_with_word = command.starts_with(|c: char| c.is_ascii_alphabetic());
                let mut words = command.split_ascii_whitespace();
                faults.ensure(
                    starts_with_word && words.all(|word| word == "*" || is_name(word)),
                    &format!("{key}.{index}"),
                    "write a whole command without a `|`; after its first word, `*` stands for one word",
                );
            }
        }
        faults.into_result()
    }
}

/// `None` if `command` may write. A command that any table calls secret is secret.
pub fn reading_of(command: &str, tables: &[&Commands]) -> Option<Reading> {
    let (base, filter) = match command.split_once(" | ") {
        Some((base, filter)) => (base, Some(filter)),
        None => (command, None),
    };
    if !is_plain_text(base) || filter.is_some_and(|filter| !only_filters(filter, tables)) {
        return None;
    }
    let is_in = |listed: &[String]| listed.iter().any(|pattern| matches(pattern, base));
    if tables.iter().any(|table| is_in(&table.secret)) {
        Some(Reading::Secret)
    } else if tables.iter().any(|table| is_in(&table.read)) {
        Some(Reading::Plain)
    } else {
        None
    }
}

/// A further `|` may be part of the filter's pattern, or a pipe into a file. It is not plain text.
fn only_filters(filter: &str, tables: &[&Commands]) -> bool {
    let name = filter.split(' ').next().unwrap_or_default();
    let mut known = tables.iter().flat_map(|table| &table.filters);
    is_plain_text(filter) && known.any(|known| known == name)
}

fn is_plain_text(text: &str) -> bool {
    text.chars()
        .all(|c| c.is_ascii_alphanumeric() || c == ' ' || MARKS.contains(c))
}

fn is_name(word: &str) -> bool {
    word.chars()
        .all(|c| c.is_ascii_alphanumeric() || MARKS_OF_A_NAME.contains(c))
}

fn matches(pattern: &str, command: &str) -> bool {
    let mut words = command.split_ascii_whitespace();
    let has_each_word = pattern.split_ascii_whitespace().all(|wanted| {
        let word = words.next();
        if wanted == "*" {
            word.is_some_and(is_name)
        } else {
            word == Some(wanted)
        }
    });
    has_each_word && words.next().is_none()
}
