//! Cuts one page from a whole list, as the vendor would have given it. No I/O.

use super::envelope::{self as edit, Edit};
use crate::config::{self, Paging, Rules};
use crate::lists::Lists;
use crate::lists::parse::index::ItemIndex;
use crate::lists::parse::json;
use crate::lists::parse::page::{Page, text_of};
use crate::lists::parse::signs::{Kind, Sign};

use crate::message::{Body, Reply, link, names, query, value};
use crate::problem::Problem;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode, header};
use serde::{Deserialize, Serialize};

/// These count beside the configured names, where `lists.params` covers them.
const JSON_API_NUMBER: &str = "page[number]";
const USUAL_NUMBER: &str = "page";
const USUAL_SIZES: [&str; 2] = ["page[size]", "per_page"];

/// What a walk saw of how the vendor pages this list.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PagingFacts {
    items_at: String,
    /// No page was longer. `None` if the first page held everything.
    largest: Option<u64>,
    default_size: Option<u64>,
    /// The size header repeats what was asked for, even above the largest size.
    echoes_size: bool,
    /// The relations in the first page's `Link`.
    relations: Vec<String>,
    /// Fields with the URL of the next or previous page, and flags that say there is more.
    next_fields: Vec<String>,
    previous_fields: Vec<String>,
    more_fields: Vec<String>,
}

/// A request for one page.
#[derive(Clone)]
pub struct PageRequest {
    /// The target of the whole list.
    pub whole: String,
    pub target: String,
    position_name: String,
    /// The page's number or offset, and that of the first page.
    pub position: u64,
    first: u64,
    is_numbered: bool,
    pub size: Option<u64>,
}

impl PageRequest {
    pub fn is_first(&self) -> bool {
        self.position == self.first
    }

    /// How many items stand before it, where pages have `size` items.
    pub fn start(&self, size: u64) -> Option<u64> {
        (self.position - self.first).checked_mul(if self.is_numbered { size } else { 1 })
    }

    /// The start of a page that holds the item at `position`.
    pub fn page_start(&self, position: u64, size: u64) -> u64 {
        if self.is_numbered {
            position / size * size
        } else {
            position
        }
    }

    /// The same request for the page that starts at `start`.
    pub fn at(&self, start: u64, size: u64) -> PageRequest {
        let name = &self.position_name;
        let position = self.first
            + if self.is_numbered {
                start / size
            } else {
                start
            };
        let mut target = query::without(&self.target, |other| other == name).into_owned();
        query::push(&mut target, name, position);
        PageRequest {
            target,
            position,
            ..self.clone()
        }
    }
}

impl PagingFacts {
    /// For a list of `count` items. `names_size` if the request for its `first` page did.
    /// `None` where a page has parts that the whole list does not tell.
    pub fn of(
        config: &config::Lists,
        first: &Page,
        count: u64,
        names_size: bool,
    ) -> Option<PagingFacts> {
        let envelope = json::members(text_of(&first.body)?).unwrap_or_default();
        let has_page_parts = config
            .unite
            .iter()
            .chain(&config.omit)
            .any(|path| json::find(&envelope, path).is_some());
        let is_link = |sign: &&Sign| sign.value.as_ref().is_none_or(|text| text.contains('?'));
        let nexts = || {
            first
                .signs
                .0
                .iter()
                .filter(|sign| sign.kind == Kind::Next && sign.name != "Link")
        };
        if !config.is_positional()
            || has_page_parts
            || first
                .signs
                .0
                .iter()
                .any(|sign| is_unexplained(sign, config, count))
            || nexts().any(|sign| sign.in_header || !is_link(&sign))
        {
            return None;
        }
        let fields = |kind| {
            first
                .signs
                .0
                .iter()
                .filter(move |sign| sign.kind == kind && !sign.in_header)
                .map(|sign| sign.name.clone())
        };
        let largest = (count > first.len()).then_some(first.len());
        let relations = ["next", "last", "first"]
            .into_iter()
            .filter(|relation| link::all(&first.headers).any(|link| link.is(relation)));
        Some(PagingFacts {
            items_at: first.items_at.clone()?,
            default_size: config.default_page_size.or(largest.filter(|_| !names_size)),
            echoes_size: first
                .size
                .is_some_and(|echo| largest.is_some_and(|largest| echo > largest)),
            relations: relations.map(str::to_owned).collect(),
            next_fields: fields(Kind::Next).collect(),
            previous_fields: fields(Kind::Previous).collect(),
            more_fields: fields(Kind::More)
                .chain(config.more_field.clone())
                .collect(),
            largest,
        })
    }

    pub fn items_at(&self) -> &str {
        &self.items_at
    }
}

/// Whether a header or field may differ from page to page, in a way that the config does not describe.
fn is_unexplained(sign: &Sign, config: &config::Lists, count: u64) -> bool {
    let described = [
        &config.size_header,
        &config.position_header,
        &config.total_header,
        &config.size_field,
        &config.position_field,
        &config.total_field,
    ];
    if described
        .into_iter()
        .flatten()
        .any(|name| name.eq_ignore_ascii_case(&sign.name))
    {
        return false;
    }
    match sign.kind {
        Kind::OfThisPage | Kind::Cursor => true,
        // `count` may be that of the page, and `Content-Range` says where the page is.
        Kind::Total => {
            sign.name == header::CONTENT_RANGE.as_str()
                || sign
                    .value
                    .as_ref()
                    .is_some_and(|total| *total != count.to_string())
        }
        Kind::More | Kind::Previous => sign.in_header,
        Kind::Next => false,
    }
}

impl Lists {
    /// `None` unless `target` asks for one page by number or offset, in a way that leaves no doubt.
    pub fn page_request(&self, target: &str, rules: &Rules) -> Option<PageRequest> {
        let config = self.table(rules);
        // Links that carry a page number are pages by number to a caller that writes its own.
        let position_name = match config.paging {
            Paging::Page | Paging::Offset => config.position_param.clone()?,
            Paging::Link if config.is_paging_param(USUAL_NUMBER) => USUAL_NUMBER.into(),
            Paging::Link | Paging::Cursor | Paging::None => return None,
        };
        let whole = query::without(target, |name| config.is_paging_param(name)).into_owned();
        let mut request = PageRequest {
            whole,
            target: target.to_owned(),
            position_name,
            position: config.first_position(),
            first: config.first_position(),
            is_numbered: config.paging != Paging::Offset,
            size: None,
        };
        let mut has_position = false;
        for (name, _) in query::pairs(target).filter(|(name, _)| config.is_paging_param(name)) {
            let number: u64 = query::get(target, &name)?.parse().ok()?;
            let is_among = |names: &[String]| names.iter().any(|other| *other == name);
            let is_size = USUAL_SIZES.contains(&&*name)
                || is_among(config.size_param.as_slice())
                || is_among(&config.size_aliases);
            let is_position = name == JSON_API_NUMBER
                || name == request.position_name
                || is_among(&config.position_aliases);
            if is_size && request.size.is_none() && number > 0 {
                request.size = Some(number);
            } else if is_position && !has_position && number >= config.first_position() {
                has_position = true;
                request.position = number;
                request.position_name = name.into_owned();
            } else {
                return None;
            }
        }
        Some(request)
    }

    /// `None` if only the vendor can tell what this page looks like.
    pub fn cut_page(
        &self,
        rules: &Rules,
        request: &PageRequest,
        whole: &WholeList,
    ) -> Result<Option<Reply>, Problem> {
        let origin = self.cache.origin().to_string();
        let origin = origin
            .strip_suffix(&self.cache.origin().base)
            .unwrap_or(&origin);
        let config = self.table(rules);
        let Some(cut) = Cut::new(config, request, whole, origin) else {
            return Ok(None);
        };
        let mut body = self.memory.buffer();
        edit::write(&mut body, whole.index.envelope(), &cut.edits())?;
        let body = body.freeze();
        let mut headers = cut.headers();
        headers.insert(header::ETAG, super::merge::tag_of(&body));
        Ok(Some(Reply {
            status: StatusCode::OK,
            headers,
            body: Body::Full(body),
        }))
    }
}

pub struct WholeList<'a> {
    pub headers: &'a HeaderMap,
    pub body: &'a Bytes,
    pub index: &'a ItemIndex,
    pub paging: &'a PagingFacts,
}

struct Cut<'a> {
    config: &'a config::Lists,
    request: &'a PageRequest,
    whole: &'a WholeList<'a>,
    origin: &'a str,
    start: u64,
    size: u64,
    total: u64,
}

impl<'a> Cut<'a> {
    fn new(
        config: &'a config::Lists,
        request: &'a PageRequest,
        whole: &'a WholeList,
        origin: &'a str,
    ) -> Option<Cut<'a>> {
        let paging = whole.paging;
        let total = whole.index.count() as u64;
        let asked = request.size.or(paging.default_size)?;
        let is_clamped = paging
            .largest
            .zip(config.page_size)
            .is_some_and(|(largest, most)| largest < most);
        let most = paging.largest.or(config.page_size)?;
        // Above the configured size, the vendor may give more than a walk ever asked for.
        let size = if asked <= most || is_clamped {
            asked.min(most)
        } else {
            return None;
        };
        let start = request.start(size)?;
        // A list of one page has shown no links. One with links in its body may answer 404 past the end.
        let hides_links = paging.largest.is_none() && total > size;
        let may_be_missing = start >= total.max(1) && !paging.next_fields.is_empty();
        (!hides_links && !may_be_missing).then_some(Cut {
            config,
            request,
            whole,
            origin,
            start,
            size,
            total,
        })
    }

    fn has_more(&self) -> bool {
        self.start.saturating_add(self.size) < self.total
    }

    fn link(&self, start: u64) -> String {
        format!(
            "{}{}",
            self.origin,
            self.request.at(start, self.size).target
        )
    }

    fn next(&self) -> Option<String> {
        self.has_more().then(|| self.link(self.start + self.size))
    }

    fn previous(&self) -> Option<String> {
        (self.start > 0).then(|| self.link(self.start.saturating_sub(self.size)))
    }

    fn edits(&self) -> Vec<(&'a str, Edit<'a>)> {
        let WholeList {
            body,
            index,
            paging,
            ..
        } = self.whole;
        let start = self.start.min(self.total);
        let end = (start + self.size).min(self.total);
        let mut edits = vec![(
            &*paging.items_at,
            edit::array(index.items(body, start as usize..end as usize)),
        )];
        let url = |link: Option<String>| link.map_or("null".into(), |link| json::quoted(&link));
        for (paths, text) in [
            (self.config.size_field.as_slice(), (end - start).to_string()),
            (
                self.config.position_field.as_slice(),
                self.request.position.to_string(),
            ),
            (&paging.next_fields[..], url(self.next())),
            (&paging.previous_fields[..], url(self.previous())),
            (&paging.more_fields[..], self.has_more().to_string()),
        ] {
            edits.extend(
                paths
                    .iter()
                    .map(|path| (&**path, Edit::Replace(text.clone()))),
            );
        }
        edits
    }

    fn headers(&self) -> HeaderMap {
        let paging = self.whole.paging;
        let mut headers = self.whole.headers.clone();
        for name in super::merge::OF_THE_BODY {
            headers.remove(name);
        }
        headers.remove(names::LIST);
        let size = self
            .request
            .size
            .filter(|_| paging.echoes_size)
            .unwrap_or(self.size);
        for (name, number) in [
            (&self.config.size_header, size),
            (&self.config.position_header, self.request.position),
        ] {
            let name = name
                .as_ref()
                .and_then(|name| name.parse::<HeaderName>().ok());
            if let Some(name) = name.filter(|name| headers.contains_key(name)) {
                headers.insert(name, number.into());
            }
        }
        let gives = |relation: &str| paging.relations.iter().any(|given| given == relation);
        let links = [
            (
                "last",
                (gives("last") && self.has_more())
                    .then(|| self.link((self.total - 1) / self.size * self.size)),
            ),
            ("next", self.next().filter(|_| gives("next"))),
            (
                "first",
                (gives("first") || (gives("last") && self.start > 0)).then(|| self.link(0)),
            ),
            ("prev", self.previous().filter(|_| gives("next"))),
        ];
        let links: Vec<String> = links
            .iter()
            .filter_map(|(relation, link)| {
                Some(format!("<{}>; rel=\"{relation}\"", link.as_ref()?))
            })
            .collect();
        if !links.is_empty() {
            headers.append(header::LINK, value(links.join(", ")));
        }
        headers
    }
}
