//! Joins a field beside the items, as `lists.unite` names it, across all pages. No I/O.

use crate::lists::parse::json::{self, quoted};
use crate::lists::parse::page::text_of;
use crate::lists::walk::collected::ItemBatch;
use indexmap::IndexMap;

#[derive(Clone, Copy, PartialEq)]
enum Container {
    Object,
    Array,
}

/// A member or an element.
struct Part {
    /// Two parts with the same identity are one.
    identity: String,
    json: String,
}

/// The JSON of the field at `path` in a page's or a whole list's `body`.
pub fn field_in<'a>(body: &'a [u8], path: &str) -> Option<&'a str> {
    json::find(&json::members(text_of(body)?)?, path)
}

/// An object's members or an array's elements from all pages, each once. The first page that has the
/// field decides which of the two it is. `None` if no page has it.
pub fn united(path: &str, batches: &[ItemBatch]) -> Option<String> {
    let mut all: IndexMap<String, String> = IndexMap::new();
    let mut container = None;
    for batch in batches {
        let Some((found, parts)) = field_in(&batch.page.body, path).and_then(parts_of) else {
            continue;
        };
        if *container.get_or_insert(found) != found {
            continue;
        }
        for part in parts {
            all.entry(part.identity).or_insert(part.json);
        }
    }
    let joined = all.into_values().collect::<Vec<_>>().join(",");
    match container? {
        Container::Object => Some(format!("{{{joined}}}")),
        Container::Array => Some(format!("[{joined}]")),
    }
}

fn parts_of(value: &str) -> Option<(Container, Vec<Part>)> {
    if let Some(members) = json::members(value) {
        let parts = members.iter().map(|(name, value)| Part {
            identity: name.to_string(),
            json: format!("{}:{value}", quoted(name)),
        });
        return Some((Container::Object, parts.collect()));
    }
    let parts = json::elements(value)?.into_iter().map(|element| Part {
        identity: resource_name(element).unwrap_or_else(|| element.to_owned()),
        json: element.to_owned(),
    });
    Some((Container::Array, parts.collect()))
}

/// JSON:API names a resource by type and id. Any other element is the same only if its text is.
fn resource_name(element: &str) -> Option<String> {
    let members = json::members(element)?;
    let kind = json::find(&members, "type")?;
    let id = json::find(&members, "id")?;
    Some(format!("{kind} {id}"))
}
