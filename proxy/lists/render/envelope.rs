//! Puts other items into a vendor's envelope, and corrects the fields that speak of them. No I/O.
//!
//! Every body that the gateway makes of a list is written here: a whole list, a page that is cut from
//! one, a page that is fitted to a pass, and a kept list after its changes. Items, and the fields that
//! are not edited, keep their bytes.

use crate::config::Lists;
use crate::lists::parse::json::{self, quoted};
use crate::message::{Buffer, Memory};
use crate::problem::Problem;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use std::sync::Arc;

/// A body that is to be written again with edits. Fields are named by dotted paths. Of several edits for
/// one path, the first counts.
pub struct Envelope<'a> {
    body: &'a str,
    edits: Vec<(&'a str, Edit<'a>)>,
}

enum Edit<'a> {
    /// Sets the field to these pieces of JSON, and adds it if it is not there.
    Put(Vec<&'a [u8]>),
    /// Sets the field if it is there.
    Replace(String),
    Omit,
}

/// The numbers that a reply gives about itself, for the fields and headers that the config names.
#[derive(Clone, Copy)]
pub struct PageFigures {
    /// The items in the whole list. `None` leaves the total as it is.
    pub total: Option<u64>,
    /// The items in this reply, for `lists.size_field`.
    pub len: u64,
    /// The page size in force, for `lists.size_header`.
    pub size: u64,
    /// The page number or offset. `None` leaves it as it is.
    pub position: Option<u64>,
}

impl PageFigures {
    /// For a reply that holds all `count` items of its list.
    pub fn of_whole(count: u64, position: Option<u64>) -> PageFigures {
        PageFigures {
            total: Some(count),
            len: count,
            // Clients divide by the page size.
            size: count.max(1),
            position,
        }
    }

    /// The corrected headers. A header that `given` lacks is not added.
    pub fn headers(self, config: &Lists, given: &HeaderMap) -> Vec<(HeaderName, HeaderValue)> {
        let figures = [
            (&config.total_header, self.total),
            (&config.size_header, Some(self.size)),
            (&config.position_header, self.position),
        ];
        let mut corrected = Vec::new();
        for figure in figures {
            let (Some(name), Some(number)) = figure else {
                continue;
            };
            if let Ok(name) = name.parse::<HeaderName>()
                && given.contains_key(&name)
            {
                corrected.push((name, number.into()));
            }
        }
        corrected
    }

    /// Corrects those of `headers` that give a figure.
    pub fn correct(self, config: &Lists, headers: &mut HeaderMap) {
        for (name, value) in self.headers(config, headers) {
            headers.insert(name, value);
        }
    }
}

impl<'a> Envelope<'a> {
    /// `body` with `items` at `items_at`. The path "" is the whole body, which then is a bare array.
    pub fn with_items<'item: 'a>(
        body: &'a str,
        items_at: &'a str,
        items: impl Iterator<Item = &'item [u8]>,
    ) -> Envelope<'a> {
        let mut pieces: Vec<&[u8]> = Vec::with_capacity(2 * items.size_hint().0 + 2);
        pieces.push(b"[");
        for (index, item) in items.enumerate() {
            if index > 0 {
                pieces.push(b",");
            }
            pieces.push(item);
        }
        pieces.push(b"]");
        Envelope {
            body,
            edits: vec![(items_at, Edit::Put(pieces))],
        }
    }

    /// Sets a field, and adds it if it is not there.
    pub fn put(&mut self, path: &'a str, json: &'a str) {
        self.edits.push((path, Edit::Put(vec![json.as_bytes()])));
    }

    /// Sets those of the fields at `paths` that are there.
    pub fn replace(&mut self, paths: impl IntoIterator<Item = &'a String>, json: impl ToString) {
        for path in paths {
            self.edits.push((path, Edit::Replace(json.to_string())));
        }
    }

    pub fn omit(&mut self, path: &'a str) {
        self.edits.push((path, Edit::Omit));
    }

    /// Corrects the fields that give a figure.
    pub fn set_figures(&mut self, config: &'a Lists, figures: PageFigures) {
        if let Some(total) = figures.total {
            self.replace(&config.total_field, total);
        }
        self.replace(&config.size_field, figures.len);
        if let Some(position) = figures.position {
            self.replace(&config.position_field, position);
        }
    }

    /// The new body, which counts against `memory`.
    pub fn write(&self, memory: &Arc<Memory>) -> Result<Bytes, Problem> {
        let mut out = memory.buffer();
        let added: usize = self.edits.iter().map(|(_, edit)| edit.added_bytes()).sum();
        out.reserve(self.body.len() + added);
        let edits: Vec<PathEdit> = self
            .edits
            .iter()
            .map(|(path, edit)| (*path, edit))
            .collect();
        match edit_for("", &edits) {
            Some(Edit::Put(pieces)) => write_pieces(&mut out, pieces)?,
            _ => write_object(&mut out, self.body, &edits)?,
        }
        Ok(out.freeze())
    }
}

impl Edit<'_> {
    fn added_bytes(&self) -> usize {
        match self {
            Edit::Put(pieces) => pieces.iter().map(|piece| piece.len()).sum(),
            Edit::Replace(text) => text.len(),
            Edit::Omit => 0,
        }
    }
}

/// An edit, after its path from the object that is being written.
type PathEdit<'a> = (&'a str, &'a Edit<'a>);

fn edit_for<'a>(name: &str, edits: &[PathEdit<'a>]) -> Option<&'a Edit<'a>> {
    let (_, edit) = edits.iter().find(|(path, _)| *path == name)?;
    Some(edit)
}

/// The edits inside the member `name`, with their paths from there.
fn edits_within<'a>(name: &str, edits: &[PathEdit<'a>]) -> Vec<PathEdit<'a>> {
    let within = |(path, edit): &PathEdit<'a>| {
        let inner_path = path.strip_prefix(name)?.strip_prefix('.')?;
        Some((inner_path, *edit))
    };
    edits.iter().filter_map(within).collect()
}

fn write_pieces(out: &mut Buffer, pieces: &[&[u8]]) -> Result<(), Problem> {
    pieces.iter().try_for_each(|piece| out.push(piece))
}

fn write_object(out: &mut Buffer, object: &str, edits: &[PathEdit]) -> Result<(), Problem> {
    let mut members = json::members(object).unwrap_or_default();
    // A field that is to be put and is not there starts as an empty object, which its edit then fills.
    for (path, edit) in edits {
        let top = path.split('.').next().unwrap_or(path);
        let is_there = members.iter().any(|(name, _)| name == top || name == path);
        if matches!(edit, Edit::Put(_)) && !is_there {
            members.push((top.into(), "{}"));
        }
    }
    members.retain(|(name, _)| !matches!(edit_for(name, edits), Some(Edit::Omit)));

    out.push(b"{")?;
    for (index, (name, value)) in members.iter().enumerate() {
        let comma = if index == 0 { "" } else { "," };
        out.push(format!("{comma}{}:", quoted(name)).as_bytes())?;
        write_member(out, name, value, edits)?;
    }
    out.push(b"}")
}

/// Writes the value of the member `name`, which was `value`.
fn write_member(
    out: &mut Buffer,
    name: &str,
    value: &str,
    edits: &[PathEdit],
) -> Result<(), Problem> {
    match edit_for(name, edits) {
        Some(Edit::Put(pieces)) => return write_pieces(out, pieces),
        Some(Edit::Replace(text)) => return out.push(text.as_bytes()),
        Some(Edit::Omit) | None => {}
    }
    let inner = edits_within(name, edits);
    if value.starts_with('{') && !inner.is_empty() {
        write_object(out, value, &inner)
    } else {
        out.push(value.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_two_items<'a>(body: &'a str, items_at: &'a str) -> Envelope<'a> {
        Envelope::with_items(body, items_at, [&b"1.0"[..], b"{ }"].into_iter())
    }

    fn written(envelope: &Envelope) -> Bytes {
        envelope.write(&Memory::new(usize::MAX)).unwrap()
    }

    #[test]
    fn a_bare_array_is_only_its_items() {
        assert_eq!(written(&with_two_items("[7]", "")), "[1.0,{ }]");
    }

    #[test]
    fn the_items_are_added_where_a_page_left_them_out() {
        let envelope = with_two_items(r#"{"ok": 1e0}"#, "data.rows");
        assert_eq!(
            written(&envelope),
            r#"{"ok":1e0,"data":{"rows":[1.0,{ }]}}"#
        );
    }

    #[test]
    fn only_fields_that_are_there_are_replaced_and_the_first_edit_counts() {
        let paths = ["took", "meta.next", "absent"].map(String::from);
        let body = r#"{"took":3,"rows":[],"meta":{"next":"b"}}"#;
        let mut envelope = with_two_items(body, "rows");
        envelope.omit("took");
        envelope.replace(&paths, "null");
        assert_eq!(
            written(&envelope),
            r#"{"rows":[1.0,{ }],"meta":{"next":null}}"#
        );
    }
}
