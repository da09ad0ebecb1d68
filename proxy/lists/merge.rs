//! Builds the whole list in the vendor's own envelope, as if it had been one page.

use super::json;
use super::page::{Item, Page, text_of};
use crate::config::{Lists, Paging};
use crate::digest::sha256;
use crate::message::{Body, Buffer, Memory, Reply, link, names, value};
use crate::problem::Problem;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use indexmap::IndexMap;
use std::sync::Arc;

pub struct Merge<'a> {
    config: &'a Lists,
    first: Arc<Page>,
    memory: &'a Arc<Memory>,
    /// The items, with commas between.
    items: Buffer,
    count: u64,
    pages: u64,
    united: Vec<Union>,
    united_bytes: usize,
    cache_control: Vec<HeaderValue>,
}

/// A map's members by name, or an array's elements by their own text.
#[derive(Default)]
struct Union {
    brackets: Option<[&'static str; 2]>,
    parts: IndexMap<String, String>,
}

enum Edit<'a> {
    Put(Vec<&'a [u8]>),
    Replace(&'a str),
    Omit,
}

impl<'a> Merge<'a> {
    pub fn new(config: &'a Lists, first: Arc<Page>, memory: &'a Arc<Memory>) -> Merge<'a> {
        let items = memory.buffer();
        let united = config.unite.iter().map(|_| Union::default()).collect();
        Merge {
            config,
            first,
            memory,
            items,
            count: 0,
            pages: 0,
            united,
            united_bytes: 0,
            cache_control: Vec::new(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.items.len() + self.united_bytes
    }

    pub fn add(&mut self, page: &Page, items: &[Item]) -> Result<(), Problem> {
        for item in items {
            self.items.push(if self.count == 0 { b"" } else { b"," })?;
            self.items.push(&item.bytes)?;
            self.count += 1;
        }
        self.pages += 1;
        for said in page.headers.get_all(header::CACHE_CONTROL) {
            if !self.cache_control.contains(said) && self.cache_control.len() < 8 {
                self.cache_control.push(said.clone());
            }
        }
        let wanted = !self.united.is_empty() && !page.items_at.is_empty();
        let Some(envelope) = wanted
            .then(|| json::members(text_of(&page.body)?))
            .flatten()
        else {
            return Ok(());
        };
        for (path, union) in self.config.unite.iter().zip(&mut self.united) {
            let found = json::find(&envelope, path).unwrap_or_default();
            let (brackets, parts): (_, Vec<(String, String)>) =
                if let Some(members) = json::members(found) {
                    (
                        ["{", "}"],
                        members
                            .iter()
                            .map(|(name, value)| {
                                (name.to_string(), format!("{}:{value}", quoted(name)))
                            })
                            .collect(),
                    )
                } else if let Some(elements) = json::elements(found) {
                    (
                        ["[", "]"],
                        elements
                            .iter()
                            .map(|element| (identity(element), (*element).to_owned()))
                            .collect(),
                    )
                } else {
                    continue;
                };
            if *union.brackets.get_or_insert(brackets) == brackets {
                for (key, part) in parts {
                    union.parts.entry(key).or_insert_with(|| {
                        self.united_bytes += part.len();
                        part
                    });
                }
            }
        }
        Ok(())
    }

    pub fn finish(self, complete: bool) -> Result<Reply, Problem> {
        let untouched = self.pages == 1 && self.first.total.is_none_or(|total| total == self.count);
        let body = if untouched {
            self.first.body.clone()
        } else {
            self.envelope()?.freeze()
        };
        let mut headers = self.headers();
        headers.insert(
            header::ETAG,
            value(format!("\"{}\"", hex::encode(&sha256(&body)[..16]))),
        );
        headers.insert(
            names::LIST,
            HeaderValue::from_static(if complete { "complete" } else { "shifted" }),
        );
        if !complete {
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
        Ok(Reply {
            status: StatusCode::OK,
            headers,
            body: Body::Full(body),
        })
    }

    fn first_position(&self) -> u64 {
        if self.config.paging == Paging::Page {
            self.config.first_page
        } else {
            0
        }
    }

    fn envelope(&self) -> Result<Buffer, Problem> {
        let config = self.config;
        let mut out = self.memory.buffer();
        let items: Vec<&[u8]> = vec![b"[", self.items.as_ref(), b"]"];
        if self.first.items_at.is_empty() {
            return items
                .iter()
                .try_for_each(|piece| out.push(piece))
                .map(|()| out);
        }
        let count = self.count.to_string();
        let position = self.first_position().to_string();
        let joined = |union: &Union| {
            union
                .parts
                .values()
                .map(String::as_str)
                .collect::<Vec<_>>()
                .join(",")
        };
        let united: Vec<String> = self.united.iter().map(joined).collect();
        let mut edits = vec![(self.first.items_at.as_str(), Edit::Put(items))];
        for ((path, union), text) in config.unite.iter().zip(&self.united).zip(&united) {
            edits.extend(union.brackets.map(|[open, close]| {
                (
                    &**path,
                    Edit::Put(vec![open.as_bytes(), text.as_bytes(), close.as_bytes()]),
                )
            }));
        }
        let replaced = [
            (&config.total_field, &*count),
            (&config.size_field, &count),
            (&config.position_field, &position),
            (&config.cursor_field, "null"),
        ];
        edits.extend(
            replaced
                .into_iter()
                .filter_map(|(path, text)| Some((path.as_deref()?, Edit::Replace(text)))),
        );
        edits.extend(config.omit.iter().map(|path| (&**path, Edit::Omit)));
        let edits: Vec<(&str, &Edit)> = edits.iter().map(|(path, edit)| (*path, edit)).collect();
        write_object(
            &mut out,
            text_of(&self.first.body).unwrap_or_default(),
            &edits,
        )
        .map(|()| out)
    }

    fn headers(&self) -> HeaderMap {
        let mut headers = without_paging(self.config, &self.first.headers);
        let described = [
            (&self.config.total_header, self.count),
            // Clients divide by the page size.
            (&self.config.size_header, self.count.max(1)),
            (&self.config.position_header, self.first_position()),
        ];
        for (name, number) in described {
            let name = name
                .as_deref()
                .and_then(|name| name.parse::<HeaderName>().ok());
            headers.extend(
                name.filter(|name| self.first.headers.contains_key(name))
                    .map(|name| (name, number.into())),
            );
        }
        headers.remove(header::CACHE_CONTROL);
        for said in &self.cache_control {
            headers.append(header::CACHE_CONTROL, said.clone());
        }
        headers
    }
}

/// The first page's headers, less those that are true only of that page.
pub fn without_paging(config: &Lists, first: &HeaderMap) -> HeaderMap {
    let mut headers = first.clone();
    let paging = [
        &config.total_header,
        &config.size_header,
        &config.position_header,
    ]
    .into_iter()
    .flatten()
    .map(String::as_str);
    for name in paging.chain([
        "link",
        "etag",
        "last-modified",
        "content-length",
        "content-md5",
        "content-digest",
        "digest",
        "content-location",
    ]) {
        headers.remove(name);
    }
    for link in link::all(first).filter(|link| !link.is_paging()) {
        headers.append(
            header::LINK,
            value(format!("<{}>{}", link.target, link.parameters)),
        );
    }
    headers
}

fn quoted(name: &str) -> String {
    serde_json::Value::from(name).to_string()
}

/// JSON:API names a resource by type and id. Anything else is the same only if its text is.
fn identity(element: &str) -> String {
    let named = json::members(element).and_then(|members| {
        Some(format!(
            "{} {}",
            json::find(&members, "type")?,
            json::find(&members, "id")?
        ))
    });
    named.unwrap_or_else(|| element.to_owned())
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
