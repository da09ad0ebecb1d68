//! Writes a JSON object again with some of its fields changed, and all else byte for byte.

use crate::lists::parse::json::{self, quoted};
use crate::message::Buffer;
use crate::problem::Problem;

pub enum Edit<'a> {
    /// Sets the field, and adds it if it is not there.
    Put(Vec<&'a [u8]>),
    /// Sets the field if it is there.
    Replace(String),
    Omit,
}

/// Each edit comes after its dotted path, and the first for a path counts. The path "" is the whole body.
pub fn write(out: &mut Buffer, body: &str, edits: &[(&str, Edit)]) -> Result<(), Problem> {
    let added = edits.iter().map(|(_, edit)| match edit {
        Edit::Put(pieces) => pieces.iter().map(|piece| piece.len()).sum(),
        Edit::Replace(text) => text.len(),
        Edit::Omit => 0,
    });
    out.reserve(body.len() + added.sum::<usize>());
    if let Some((_, Edit::Put(pieces))) = edits.iter().find(|(path, _)| path.is_empty()) {
        return pieces.iter().try_for_each(|piece| out.push(piece));
    }
    let edits: Vec<(&str, &Edit)> = edits.iter().map(|(path, edit)| (*path, edit)).collect();
    write_object(out, body, &edits)
}

/// The pieces of an array of `items`.
pub fn array<'a>(items: impl Iterator<Item = &'a [u8]>) -> Edit<'a> {
    let separated = items.flat_map(|item| [&b","[..], item]).skip(1);
    Edit::Put(
        [&b"["[..]]
            .into_iter()
            .chain(separated)
            .chain([&b"]"[..]])
            .collect(),
    )
}

fn write_object(out: &mut Buffer, object: &str, edits: &[(&str, &Edit)]) -> Result<(), Problem> {
    let mut members = json::members(object).unwrap_or_default();
    for (path, _) in edits
        .iter()
        .filter(|(_, edit)| matches!(edit, Edit::Put(_)))
    {
        let top = path.split('.').next().unwrap_or(path);
        if !members.iter().any(|(name, _)| name == top || name == path) {
            members.push((top.into(), "{}"));
        }
    }
    out.push(b"{")?;
    let mut comma = "";
    for (name, value) in &members {
        let edit = edits
            .iter()
            .find(|(path, _)| path == name)
            .map(|(_, edit)| *edit);
        if matches!(edit, Some(Edit::Omit)) {
            continue;
        }
        out.push(format!("{}{}:", std::mem::replace(&mut comma, ","), quoted(name)).as_bytes())?;
        let inner: Vec<(&str, &Edit)> = edits
            .iter()
            .filter_map(|(path, edit)| {
                Some((path.strip_prefix(&**name)?.strip_prefix('.')?, *edit))
            })
            .collect();
        match edit {
            Some(Edit::Put(pieces)) => pieces.iter().try_for_each(|piece| out.push(piece))?,
            Some(Edit::Replace(text)) => out.push(text.as_bytes())?,
            _ if !inner.is_empty() && value.starts_with('{') => write_object(out, value, &inner)?,
            _ => out.push(value.as_bytes())?,
        }
    }
    out.push(b"}")
}
