//! How a vendor writes its header names. HTTP says that case does not matter, but a program that
//! looks a header up in a plain map finds only the spelling that it was written against.

use serde::{Deserialize, Serialize};

/// Further names, and longer ones, keep the usual capitals.
const MAX_NAMES: usize = 256;
const MAX_NAME_LEN: usize = 128;

/// Header names, each in one spelling. This is stored, as format spelling-1.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Spelling {
    /// Sorted without regard to case.
    names: Vec<String>,
}

/// The name in one line of an HTTP/1 head. A line that continues the one before has none.
fn name_in(line: &[u8]) -> Option<&str> {
    let name = line.get(..memchr::memchr(b':', line)?)?.trim_ascii_end();
    if name.first()?.is_ascii_whitespace() {
        return None;
    }
    str::from_utf8(name).ok()
}

impl Spelling {
    /// The header names in an HTTP/1 head, as they are written there.
    pub fn names_in(head: &[u8]) -> impl Iterator<Item = &str> {
        let lines = head.split(|byte| *byte == b'\n');
        lines.skip(1).filter_map(name_in)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    /// Where `name` is, or else where it belongs.
    fn place_of(&self, name: &str) -> Result<usize, usize> {
        let lower = |byte: u8| byte.to_ascii_lowercase();
        self.names
            .binary_search_by(|known| known.bytes().map(lower).cmp(name.bytes().map(lower)))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        let place = self.place_of(name).ok()?;
        self.names.get(place).map(String::as_str)
    }

    fn has_room_for(&self, name: &str) -> bool {
        self.names.len() < MAX_NAMES && name.len() <= MAX_NAME_LEN
    }

    /// Whether `name` is not here in any spelling, and could be added.
    pub fn lacks(&self, name: &str) -> bool {
        self.get(name).is_none() && self.has_room_for(name)
    }

    /// Adds `name`, in place of any other spelling of it.
    pub fn set(&mut self, name: &str) {
        match self.place_of(name) {
            Ok(place) => self.names[place] = name.to_owned(),
            Err(place) => {
                if self.has_room_for(name) {
                    self.names.insert(place, name.to_owned());
                }
            }
        }
    }

    /// Rewrites the names in an HTTP/1 head. Only the case of letters changes.
    pub fn apply(&self, head: &mut [u8]) {
        for line in head.split_mut(|byte| *byte == b'\n').skip(1) {
            if let Some(spelt) = name_in(line).and_then(|name| self.get(name))
                && let Some(name) = line.get_mut(..spelt.len())
            {
                name.copy_from_slice(spelt.as_bytes());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_line_and_a_folded_value_hold_no_name() {
        let head = b"HTTP/1.1 200 a: b\r\nx-total : 1\r\n folded: on\r\nETag: x\r\n\r\n";
        let names: Vec<&str> = Spelling::names_in(head).collect();
        assert_eq!(names, ["x-total", "ETag"]);
    }

    #[test]
    fn a_vendor_that_makes_names_up_fills_only_the_bound() {
        let mut spelling = Spelling::default();
        for number in 0..MAX_NAMES * 2 {
            spelling.set(&format!("x-trace-{number}"));
        }
        assert_eq!(spelling.names().count(), MAX_NAMES);
    }
}
